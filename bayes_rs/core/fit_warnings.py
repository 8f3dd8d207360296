"""What makes a fit's answers wrong though it converged, such as a season that is left out."""

import functools

import numpy as np

from bayes_rs.core.abilities import HasWarnings, Seasonal
from bayes_rs.core.checks import Check, fatal
from bayes_rs.core.inference import Inference
from bayes_rs.core.pointwise import rough_residuals
from bayes_rs.deferred import special
from bayes_rs.errors import InputError
from bayes_rs.formulas.formula import harmonics
from bayes_rs.tables.rows import Rows

# A pattern is strong if it is this share of the residuals' variance, and is beyond chance.
_STRONG, _CHANCE = 0.15, 0.01
_MOST_HARMONICS = 6


def warnings_of(inference: Inference) -> list[Check]:
    found = [fatal("Fitted by an earlier release", text) for text in inference.faults]
    for own in inference.equations.values():
        found += own.remember("warnings", functools.partial(_of_equation, own))
    return found


def _of_equation(inference: Inference) -> list[Check]:
    model, rows = inference.model, inference.rows
    found = list(model.warnings(inference)) if isinstance(model, HasWarnings) else []
    if not type(model).__module__.startswith("bayes_rs."):
        try:
            next(inference.distributions(1))
        except InputError as error:
            return [*found, fatal("The model", f"Only this fit's parameters can be used. {error}")]
    if model.chooses_its_season or not model.is_series or rows.calendar.per_year < 2:
        return found
    try:
        pattern = _pattern_left(rows, rough_residuals(inference))
    except InputError:  # a family of the user's whose rows have no residuals
        return found
    if pattern is None:
        return found
    cycle, share = pattern
    remedy = "Add the rows up by year, or use a model that has a seasonal."
    if isinstance(model, Seasonal):
        remedy = f"Give the model {model.seasonal_option(rows, cycle)}."
    season = (
        f"The season is missing from this model of {rows.name}, or too coarse: a pattern over the "
        f"{cycle} makes up {share:.0%} of what it leaves unexplained, so effects and forecasts may "
        "be far off."
    )
    return [fatal("Season", season, remedy), *found]


def _pattern_left(rows: Rows, residuals: np.ndarray) -> tuple[str, float] | None:
    """Whether it is over the "year" or the "week", and its share of the variance."""
    axis = rows.calendar
    for name, season in {"week": axis.season, "year": axis.per_year}.items():
        if season < 2 or (name == "week" and season == axis.per_year):
            continue
        most = min(int(season // 2), _MOST_HARMONICS)
        # A short series shows a smooth pattern sooner than it shows each month's own.
        tries = [_explained(rows, residuals, season, count) for count in {1, min(2, most), most}]
        share, chance = max(tries, key=lambda found: (found[1] < _CHANCE / len(tries), found[0]))
        if chance < _CHANCE / len(tries) and share > _STRONG:
            return name, share
    return None


def _explained(rows: Rows, residuals: np.ndarray, season: float, count: int) -> tuple[float, float]:
    """The adjusted share of variance that so many harmonics explain, and its F test's p-value."""
    explained = total = 0.0
    terms = size = 0
    for series in rows.series().values():
        used = series[np.isfinite(residuals[series])]
        waves = harmonics(rows.time[used], season, count)
        if len(used) < len(waves) + 4 or np.ptp(rows.time[used]) < 1.5 * season:
            continue
        X, y = np.column_stack(list(waves.values())), residuals[used] - residuals[used].mean()
        X = X - X.mean(axis=0)
        weights, _, rank, _ = np.linalg.lstsq(X, y)
        explained, total = explained + ((X @ weights) ** 2).sum(), total + (y**2).sum()
        terms, size = terms + int(rank), size + len(used) - 1
    if not terms or not total:
        return 0.0, 1.0
    share = explained / total
    return 1 - (1 - share) * size / (size - terms), special.betaincc(
        terms / 2, (size - terms) / 2, share
    )
