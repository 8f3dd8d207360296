"""What the options that are "auto" become on a table, and the search of its rows before a fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from bayes_rs.deferred import special
from bayes_rs.formulas.formula import with_build_up
from bayes_rs.formulas.history import is_intervention
from bayes_rs.models.state_space.breaks import (
    marks_from_changes,
    marks_from_residuals,
    shared_marks,
)
from bayes_rs.models.state_space.changes import FEWEST_ROWS, Changes
from bayes_rs.models.state_space.counting import find_bursts, is_steadier_than_counts
from bayes_rs.models.state_space.likelihoods import PoissonLognormal
from bayes_rs.models.state_space.marks import Break
from bayes_rs.models.state_space.options import SEASONAL, StateSpaceOptions
from bayes_rs.models.state_space.pilot import GroupComparison, rough_mean_counts
from bayes_rs.models.state_space.series import Series
from bayes_rs.models.state_space.waves import Waves
from bayes_rs.tables.rows import Rows

# The data plainly say so at this level, once a test's variance is raised for heavy tails.
_PLAINLY, _HEAVY_TAILS = 0.005, 1.2


def is_a_count(model: StateSpaceOptions, rows: Rows) -> bool:
    """Return True if the outcome counts events, as the door found or as a sum of columns shows."""
    parsed, outcome = model.parsed, rows.outcome
    if model.outcome_kind or model.complete:
        return model.outcome_kind in ("count", None)
    if parsed.outcome.text in rows.columns:
        return rows.kind.is_count and rows.kind.of == "amount"
    is_a_sum = rows.kind.of == "amount" and not set("*/") & set(parsed.outcome.text)
    return is_a_sum and bool((outcome % 1 == 0).all() and outcome.min() >= 0)


def family_for(model: StateSpaceOptions, rows: Rows) -> str:
    """Return the likelihood: a count has a log link and counting noise, with or without log()."""
    # An offset that is no logarithm shows that the user means the terms to add up to the count.
    is_additive = not model.logged and any(
        "log" not in offset.functions and offset.text not in rows.logarithms
        for offset in model.parsed.offsets
    )
    if is_additive or not is_a_count(model, rows):
        return "lognormal" if model.logged else "normal"
    is_declared = model.outcome_kind or model.complete
    return "poisson_lognormal" if is_declared or not is_steadier_than_counts(rows) else "lognormal"


def trend_and_season(model: StateSpaceOptions, rows: Rows) -> dict[str, Any]:
    """Return a damped slope and a fixed seasonal, unless the formula's terms stand for them."""
    X, axis = model.parsed.regressors(rows).fitted, rows.calendar
    both = np.c_[rows.time, X].astype(float)
    both -= np.transpose([rows.group_means(column) for column in both.T])[rows.group]
    time, X = both[:, 0], both[:, 1:] / np.maximum(both[:, 1:].std(axis=0), 1e-300)
    has_a_trend = X.size and (time - X @ np.linalg.lstsq(X, time)[0]).std() < 1e-6 * time.std()
    waves = Waves.beside(model.parsed.regressors(rows).fitted, rows) if axis.season > 1 else Waves()
    # Priors that are scaled to the data cannot tell a season from a trend without two of them.
    is_too_short = model.family == "normal" and np.ptp(rows.time) + 1 < 2 * axis.season
    is_wanted = SEASONAL in model.differing or (waves.names and not is_too_short)
    return {"slope": None if has_a_trend else "damped", "seasonal": "fixed" if is_wanted else None}


def differences_between_groups(model: StateSpaceOptions, rows: Rows) -> dict[str, tuple[str, ...]]:
    """Return the laws that build up, and what differs by group, where a panel plainly shows it.

    A model that always allowed for both would double the width of every law's interval. `model`
    has neither yet, and its rows have not been searched.
    """
    X = model.parsed.regressors(rows)
    shaped = {X.columns[i].factors[0].argument().text for i in X.shapes}
    left_alone = {*shaped, *model.parsed.find_terms(model.varying, "varying")}
    laws = {
        column.term: i
        for i, (column, values) in enumerate(zip(X.columns, X.fitted.T, strict=True))
        if column.term not in left_alone and column.label == column.term
        if is_intervention(values) and not column.shape and _switches(values, rows).max() <= 4
    }
    lasting = [
        term
        for term, i in laws.items()
        if len(X.columns[i].factors) == 1 and X.columns[i].function in (None, "step")
        if _switches(X.fitted[:, i], rows).max() == 1
    ]
    if len(rows.groups) < 2 or (rows.steps > 0).sum() < 3 * FEWEST_ROWS:
        return {"builds_up": (), "random": ()}
    if not (laws or model.seasonal):
        return {"builds_up": (), "random": ()}

    series = Series(model, searched(model, rows))
    build_ups = with_build_up(model.formula, tuple(lasting)).regressors(rows).fitted
    waves, count = series.waves.at(rows.time), len(X.columns)
    regression = GroupComparison(series, np.c_[X.fitted, build_ups[:, count:], waves])
    builds_up, random = [], []
    for term, i in laws.items():
        steps = regression.differences([i])
        differs = _is_plain(*steps)
        if term in lasting:
            gradual = count + lasting.index(term)
            builds_unevenly = _is_plain(*regression.differences([i, gradual]) - steps)
            if builds_unevenly or _is_plain(regression.z[gradual] ** 2, 1):
                builds_up.append(term)
            differs = differs or builds_unevenly
        random += [term] * differs
    of_waves = list(range(count + len(lasting), len(regression.z)))
    if model.seasonal == "fixed" and of_waves and _is_plain(*regression.differences(of_waves)):
        random.append(SEASONAL)
    return {"builds_up": tuple(builds_up), "random": tuple(random)}


def _switches(values: np.ndarray, rows: Rows) -> np.ndarray:
    """Return how often a dummy goes on or off in each group."""
    return np.bincount(rows.group, (np.diff(values > 0, prepend=False) != 0) & (rows.steps > 0))


def _is_plain(chi_square: float, degrees: float) -> bool:
    return bool(degrees >= 1 and special.chdtrc(degrees, chi_square / _HEAVY_TAILS) < _PLAINLY)


def searched(model: StateSpaceOptions, rows: Rows) -> Rows:
    """Return the rows with their bursts, then their marks, and then their rough mean counts."""

    def having(rows: Rows, **findings: Any) -> Rows:
        return replace(rows, search=replace(rows.search, **findings))

    if model.has_counts(rows) and len(rows.groups) > 1:
        series = Series(model, rows)
        is_calm = series.dip_variance == 0
        design, offset = _search_design(series)[is_calm], model.offset(rows)[is_calm]
        rows = having(rows, bursts=find_bursts(rows.take(is_calm), design, offset))
    rows = having(rows, marks=find_marks(Series(model, rows)))
    series = Series(model, rows)
    if isinstance(series.likelihood, PoissonLognormal):
        rows = having(rows, mean_counts=tuple(rough_mean_counts(series).tolist()))
    return rows


def find_marks(series: Series, format_2: bool = False) -> tuple[Break, ...]:
    """Return the breaks and freak periods. `format_2` gives those of a fit that was saved in it."""
    rows, likelihood, design = series.rows, series.likelihood, _search_design(series)
    if not series.model.find_breaks or np.count_nonzero(rows.steps > 0) < FEWEST_ROWS:
        return ()
    changes = Changes.of(
        rows,
        likelihood.working_response,
        likelihood.sampling_variance,
        design,
        series.waves.at(rows.time),
        series.dip_variance,
        format_2,
    )
    if format_2 or (len(rows.groups) > 1 and rows.calendar.per_year == 1):
        return (*shared_marks(changes), *marks_from_changes(rows, changes))
    # One change is too noisy to show a step between months, and one series' are too few.
    return (*shared_marks(changes), *marks_from_residuals(series, design, changes))


def _search_design(series: Series) -> np.ndarray:
    """Return the regressors followed by the seasonal waves."""
    rows, factors = series.rows, series.model.parsed.factors
    # The start of a gradual term is left to its coefficient, as that of a plain one is.
    starts = [factor.argument() for factor in factors if factor.function == "gradual"]
    columns = [np.nan_to_num(start.numbers(rows)) for start in starts]
    return np.column_stack([series.X.values, *columns, series.waves.at(rows.time)])
