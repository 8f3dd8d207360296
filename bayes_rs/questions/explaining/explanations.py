"""Why did the outcome change between two periods?"""

from __future__ import annotations

import html
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.arguments import Period, checked
from bayes_rs.core.expectation import totals_of_rows
from bayes_rs.core.family import Family
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.inference import Inference, expectation_of
from bayes_rs.core.results import Result, Source
from bayes_rs.deferred import plots
from bayes_rs.engine.sampling.trace import interval, tails
from bayes_rs.errors import DataWarning, InputError, listing, suggest, warn
from bayes_rs.formulas.formula import label
from bayes_rs.models.change import CHANCE, MIX, SEASON, TREND, Part, exposure_of, parts_of_change
from bayes_rs.questions.countries.rates import Grouping, subtotal_column
from bayes_rs.questions.effects.effects import Categories, CategoriesRequest
from bayes_rs.questions.requests import Request, Setup
from bayes_rs.tables.coverage import final_figures, is_nothing, shares_of
from bayes_rs.tables.names import find_term
from bayes_rs.tables.rows import Rows, spanned
from bayes_rs.tables.totals import add_up, sums_into
from bayes_rs.wording import cell, in_words

BREAKS, TOTAL = Part("breaks"), "total"
_RESERVED = (SEASON.name, TREND.name, CHANCE.name, MIX.name, TOTAL, "breaks", "pandemic")
# Two parts cannot be told apart if their draws are this closely opposed.
_OPPOSED = -0.8


@checked
def explain(fit: Fit, start: Any, end: Any, *, categories: Categories | None = None) -> Explanation:
    """Split the change between two periods or years among the variables, the trend and chance.

    In every draw the parts add up to the observed change, and their order does not matter. A part
    is an association, as an effect is. In a panel the change is that of the total, and an
    exposure's part is split into its growth and its `mix` among the groups.

    Args:
        fit: What `model.fit` returned.
        start: The earlier period, such as 2014 or "2019-01". A year means its sum, and a list of
            periods their average.
        end: The later one, likewise.
        categories: Variables to count together, as in {"Weather": ["rain", "snow"]}.

    Returns:
        An `Explanation`, with `table()` and `plot()`.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("uk_seatbelts")
        >>> model = brs.StateSpace("drivers ~ log(kms) + law", "date")
        >>> fit = model.fit(data, seed=1)
        >>> why = brs.explain(fit, 1982, 1984)
        >>> why.table().index[-3:].tolist()
        ['trend', 'chance', 'total']
    """
    inference = inference_of(fit)
    if not fit.model.is_series:
        raise InputError("`explain` needs a time series. For sites, see brs.contrast.")
    rows, grouped = expectation_of(inference).rows, _categorised(fit.model, categories or {})
    rows.kind.refuse_a_guessed_rate()
    ends = _as_periods(start), _as_periods(end)
    couples, left_out, notes = _spans(rows, *ends)
    for note in notes:
        warn(note, DataWarning)
    # The parts of a change between two averages are the averages of the parts of its couples.
    each = [_parts_between(inference, rows, *couple, grouped) for couple in couples]
    parts: dict[Part, np.ndarray] = {}
    for part, draws in (item for *_, of_couple in each for item in of_couple.items()):
        parts[part] = parts.get(part, 0) + draws / len(each)
    levels, unsure = (np.mean([couple[k] for couple in each], axis=0) for k in (0, 1))
    exposure = exposure_of(fit.model)
    exposure = exposure if any(part.name == exposure for part in parts) else None
    return Explanation(
        Source.from_fit(inference), rows, ends, levels, unsure, parts, exposure, left_out, notes
    )


def _parts_between(
    inference: Inference,
    rows: Rows,
    before: np.ndarray,
    after: np.ndarray,
    grouped: Mapping[str, str],
) -> tuple[np.ndarray, np.ndarray, dict[Part, np.ndarray]]:
    """Return the `levels`, what is `unsure` and the `parts`, for the rows of two periods."""
    first, last = _paired(rows, before, after)
    weights, y = _weights(rows, before) + _weights(rows, after), final_figures(rows)
    weights[before] *= _scale_for_weeks(rows, before, after)
    by_group = sums_into(rows.group[first], max(len(rows.groups), 1))
    parts: dict[Part, np.ndarray] = {}
    for part, draws in parts_of_change(inference, first, last).items():
        part = _named(part, grouped)
        group_parts = add_up(draws * (weights[first] + weights[last]) / 2, by_group)
        parts[part] = parts.get(part, 0) + group_parts
    levels = np.array(
        [np.bincount(rows.group[x], (weights * y)[x], by_group.shape[0]) for x in (before, after)]
    )
    # What is left is a leap day; or for a ratio, a shift between its rows' weights.
    left = levels[1] - levels[0] - sum(parts.values())
    part = SEASON if rows.kind.of == "amount" else MIX
    # A group that ended or began moves figures between groups, as a change of definition does.
    moved = left * np.isin(rows.groups or [""], [*rows.ends, *rows.starts]) * (part is SEASON)
    parts[part] = parts.get(part, 0) + left - moved
    if moved.any():
        parts[BREAKS] = parts.get(BREAKS, 0) + moved
    rng, count = inference.rng("unreported"), len(left)
    unsure = _unreported(rows, after, count, rng) - _unreported(rows, before, count, rng)
    if unsure.any():
        parts[CHANCE] = parts.get(CHANCE, 0) + unsure
    return levels, unsure, parts


@dataclass(frozen=True, eq=False, repr=False)
class Explanation(Result):
    """What `explain` returns."""

    source: Source
    rows: Rows
    ends: tuple[list[str], list[str]]
    """The periods that the earlier figure is the average of, and those of the later."""
    levels: np.ndarray
    """What was observed in each of the two, by group."""
    unsure: np.ndarray
    """Draws by groups of how far provisional figures, once final, will move their change."""
    parts: Mapping[Part, np.ndarray]
    """Draws by groups."""
    exposure: str | None
    """The variable in an offset, if there is one."""
    left_out: list[str]
    """The groups that lack a figure at either end."""
    notes: tuple[str, ...]

    _listed = ("table", "plot")

    @checked
    def table(self, prob: float = 0.95, *, by: str | None = None) -> pd.DataFrame:
        """Return each part, in the outcome's units, and as a `percent` of the earlier figure.

        Args:
            prob: The probability that each interval holds.
            by: "group" gives each group's own parts, and one of several columns of groups gives
                those of each of its values. "route" gives each part's ways to the outcome: through
                traffic and risk, or in a Drag through traffic, accidents and severity.

        Returns:
            A row for each part, and their `total`.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("uk_seatbelts")
            >>> model = brs.StateSpace("drivers ~ log(kms) + law", "date")
            >>> fit = model.fit(data, seed=1)
            >>> why = brs.explain(fit, 1982, 1984)
            >>> bool(why.table().at["law", "upper"] < 0)
            True
        """
        tails(prob)
        if by == "route" and by not in self.rows.group_parts:
            return self._by_route(prob)
        if by is None:
            return _summary(self.draws, self.levels[0].sum(), prob)
        if not self.rows.groups:
            raise InputError("This fit has no groups.")
        column = None if by == "group" else subtotal_column(self.rows, by)
        names, classes = Grouping.by_column(self.rows, column)
        members = {name: np.flatnonzero(classes == code) for code, name in enumerate(names)}
        tables = {
            name: _summary(self._draws_of(groups), self.levels[0, groups].sum(), prob)
            for name, groups in members.items()
            if self.levels[:, groups].any()
        }
        return pd.concat(tables, names=["group"])

    def plot(self, **options: Any) -> Any:
        """Plot the way from the earlier figure to the later one, as `plots.waterfall`.

        Args:
            **options: Any arguments of that function, such as `labels`.

        Returns:
            A matplotlib Figure.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("uk_seatbelts")
            >>> model = brs.StateSpace("drivers ~ log(kms) + law", "date")
            >>> fit = model.fit(data, seed=1)
            >>> why = brs.explain(fit, 1982, 1984)
            >>> figure = why.plot()
        """
        return plots.waterfall(self, **options)

    @cached_property
    def draws(self) -> pd.DataFrame:
        """Return a column for each part, and for their total."""
        return self._draws_of(slice(None))

    def __repr__(self) -> str:
        return f"{self._heading}\n{self.table().to_string(float_format=cell)}"

    def _repr_html_(self) -> str:
        table = self.table().to_html(float_format=cell)
        return f"<p>{html.escape(self._heading)}</p>{table}"

    # The rest serves reports and plots.

    def for_report(self, inference: Inference) -> Result:
        super().for_report(inference)
        if self.source.model != repr(inference.model):
            raise InputError(f"That explanation is of another fit: {self.source.model}.")
        return self

    @property
    def periods(self) -> tuple[str, str]:
        """Return the two ends as text, such as 2019 or 2017-2019 with a dash."""
        return _as_text(self.ends[0]), _as_text(self.ends[1])

    @property
    def is_of_averages(self) -> bool:
        return max(map(len, self.ends)) > 1

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(part.name for part in self.parts if part.is_variable))

    @property
    def switches(self) -> list[str]:
        """Return the variables that are on or off, such as a law."""
        columns = {name: x for name, x in self.rows.columns.items() if x.dtype != object}
        return [name for name, x in columns.items() if x.min() == 0 and x.max() == 1]

    @property
    def routes(self) -> list[str]:
        routes = dict.fromkeys(part.route for part in self.parts if part.route)
        return sorted(routes, key=lambda route: route != "traffic") if len(routes) > 1 else []

    def through(self, route: str) -> np.ndarray:
        return np.sum(
            [x.sum(axis=1) for part, x in self.parts.items() if part.route == route], axis=0
        )

    @property
    def entangled(self) -> list[str]:
        """Return the two variables whose parts are hardest to tell apart, if that matters."""
        draws = self.draws[self.variables]
        draws = draws.loc[:, draws.std() > 0.1 * abs(self.draws[TOTAL].mean())]
        pairs = draws.corr().stack()
        return list(pairs.idxmin()) if len(pairs) and pairs.min() < _OPPOSED else []

    def _draws_of(self, groups: Any) -> pd.DataFrame:
        columns: dict[str, Any] = dict.fromkeys(
            [*self.variables, "breaks", "pandemic", SEASON.name, MIX.name], 0.0
        )
        for part, draws in self.parts.items():
            columns[part.name] = columns.get(part.name, 0.0) + draws[:, groups].sum(axis=1)
        table, size = pd.DataFrame(columns), 1e-9 * abs(self.levels).sum()
        table = table.mask(table.abs() < size, 0.0)
        always = [*self.variables, TREND.name, CHANCE.name]
        table = table.loc[:, table.any() | table.columns.isin(always)]
        change = self.levels[1] - self.levels[0] + self.unsure
        return table.assign(**{TOTAL: change[:, groups].sum(axis=1)})

    def _by_route(self, prob: float) -> pd.DataFrame:
        if not self.routes:
            raise InputError("This model has only one way to its outcome. Leave `by` out.")
        tables = {}
        for route in self.routes:
            draws = {p.name: x.sum(axis=1) for p, x in self.parts.items() if p.route == route}
            table = pd.DataFrame(draws).filter(self.draws.columns)
            tables[route] = _summary(
                table.assign(**{TOTAL: table.sum(axis=1)}), self.levels[0].sum(), prob
            )
        return pd.concat(tables, names=["route"])

    @property
    def _heading(self) -> str:
        (start, end), (first, last) = self.periods, self.levels.sum(axis=1)
        return f"{self.rows.name} went from {first:,.6g} in {start} to {last:,.6g} in {end}."


class ExplainRequest(Request):
    start: Period
    end: Period
    categories: dict[str, list[str]] | None = None
    """By default, the study's own."""

    def check(self, setup: Setup) -> None:
        if not setup.model.is_series:
            raise InputError("[explain] needs a model of a time series.")
        rows = setup.rows.take(setup.rows.measure == 0)
        _spans(rows, _as_periods(self.start), _as_periods(self.end))
        _categorised(setup.model, self._categories(setup))

    def run(self, setup: Setup) -> list[Result]:
        return [explain(setup.fit, self.start, self.end, categories=self._categories(setup))]

    def _categories(self, setup: Setup) -> Categories:
        if self.categories is not None:
            return self.categories
        return dict(setup.request(CategoriesRequest) or {})


def _summary(draws: pd.DataFrame, start: float, prob: float) -> pd.DataFrame:
    table = pd.DataFrame(interval(draws.to_numpy(), prob), pd.Index(draws.columns, name="part"))
    return table.assign(percent=100 * table["mean"] / start if start > 0 else np.nan)


def _named(part: Part, categories: Mapping[str, str]) -> Part:
    if not part.is_variable:
        return part
    name = categories.get(part.name, part.name)
    return part._replace(name=f"{name} (variable)" if name in _RESERVED else name)


def _categorised(model: Family, categories: Categories) -> dict[str, str]:
    """Return each variable's category. A term stands for its variables."""
    known = {name: [name] for name in [*model.inputs, *model.outcomes]}
    for formula in model.formulas:
        for term in (*formula.terms, *((offset,) for offset in formula.offsets)):
            sources = [source for factor in term for source in factor.sources]
            names = [source.key if source.key in known else source.text for source in sources]
            known |= {label(term): names} | {name: [name] for name in names}
    category_of: dict[str, str] = {}
    for category, given in categories.items():
        for name in map(str, np.atleast_1d(given)):
            if (match := find_term(name, list(known))) is None:
                hint = suggest(name, list(known))
                raise InputError(f"{name!r}, in the category {category!r}, is in no term. {hint}")
            category_of = dict.fromkeys(known[match], str(category)) | category_of
    return category_of


def _as_periods(given: Any) -> list[str]:
    periods = list(dict.fromkeys(map(str, given if np.ndim(given) else [given])))
    if not periods:
        raise InputError("`start` and `end` each need at least one period.")
    return sorted(periods)


def _as_text(periods: list[str]) -> str:
    are_years = len(periods) > 1 and all(map(str.isdigit, periods))
    if are_years and int(periods[-1]) - int(periods[0]) == len(periods) - 1:
        return f"{periods[0]}\u2013{periods[-1]}"
    return in_words(periods, 12)


def _spans(
    rows: Rows, starts: list[str], ends: list[str]
) -> tuple[list[tuple[np.ndarray, np.ndarray]], list[str], tuple[str, ...]]:
    """Return the rows of each couple of periods, the groups that lack some, and any notes."""
    axis, periods = rows.calendar, [*starts, *ends]
    spans, start, end = [spanned(rows, x) for x in periods], _as_text(starts), _as_text(ends)
    names = np.array(rows.groups or [""])
    present = [np.bincount(rows.group[np.isin(rows.time, x)], minlength=len(names)) for x in spans]
    # A group has all of a period if it has a figure for as long as it existed.
    whole = [
        count == len(times) - is_nothing(rows, names, times[:, None]).sum(axis=0)
        for count, times in zip(present, spans, strict=True)
    ]
    for period, times, counts in zip(periods, spans, present, strict=True):
        if not (len(times) and (counts == len(times)).any()):
            lacking = (
                listing(map(axis.text, np.setdiff1d(times, rows.time)), 3) or "some of its rows"
            )
            raise InputError(
                f"The fit does not have all of {period}: it lacks or excludes {lacking}. Its data "
                f"run from {axis.text(rows.time.min())} to {axis.text(rows.time.max())}."
            )
    count = len(starts)
    if np.concatenate(spans[:count]).max() >= np.concatenate(spans[count:]).min():
        raise InputError(f"The first period, {start}, must be before the second, {end}.")
    if max(map(len, spans)) >= 1.25 * min(map(len, spans)):
        raise InputError(f"{start} and {end} differ in length. Compare like with like.")
    kept = np.all(whole, axis=0)
    if not kept.any():
        raise InputError(f"No group has all of both {start} and {end}.")
    lost = names[~kept].tolist()
    kept &= ~np.isin(names, rows.sums)
    each = [np.flatnonzero(np.isin(rows.time, times) & kept[rows.group]) for times in spans]
    sides = each[:count], each[count:]
    couples = list(zip(*sides, strict=True) if count == len(ends) else itertools.product(*sides))
    notes = [f"The change leaves out {listing(lost)}, for lack of figures in {start} or {end}."]
    notes *= bool(lost)
    if any(_scale_for_weeks(rows, *couple) != 1 for couple in couples):
        first, last = (
            in_words(sorted({len(x) for x in side}), last="or")
            for side in (spans[:count], spans[count:])
        )
        notes.append(f"The {first} weeks of {start} are scaled to the {last} of {end}.")
    return couples, lost, tuple(notes)


def _scale_for_weeks(rows: Rows, before: np.ndarray, after: np.ndarray) -> float:
    """Return what makes the earlier year's sum that of as many weeks as the later has."""
    if rows.calendar.unit != "week" or rows.kind.of != "amount":
        return 1.0
    return len(np.unique(rows.time[after])) / len(np.unique(rows.time[before]))


def _paired(rows: Rows, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pair each group's first period of the one span with its first of the other, and so on."""
    keys = [
        pd.MultiIndex.from_arrays([rows.group[some], rows.time[some] - rows.time[some].min()])
        for some in (before, after)
    ]
    return before[keys[0].isin(keys[1])], after[keys[1].isin(keys[0])]


def _weights(rows: Rows, which: np.ndarray) -> np.ndarray:
    """Return those rows' weights in their total or their pooled ratio, and 0 for the others."""
    weights = np.zeros(len(rows))
    weights[which] = totals_of_rows(rows, which, np.zeros(len(which), int)).toarray()[0]
    return weights


def _unreported(rows: Rows, which: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Return draws by groups of those rows' final total, less its mean.

    One share serves all groups.
    """
    shares, weights = shares_of(rows), _weights(rows, which)
    which = which[shares.provisional[which]]
    low, high = shares.low[which], shares.high[which]
    share = np.maximum(low + (high - low) * rng.uniform(size=(draws, 1)), high / 100)
    to_come = weights[which] * rng.negative_binomial(rows.outcome[which] + 0.5, share)
    by_group = sums_into(rows.group[which], max(len(rows.groups), 1))
    return add_up(to_come - to_come.mean(axis=0), by_group)
