"""What would planned measures avoid, and would they reach the target?"""

from __future__ import annotations

import html
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.arguments import Keys, checked
from bayes_rs.core.forecast import Forecast
from bayes_rs.core.inference import Inference
from bayes_rs.core.results import Result, Source
from bayes_rs.deferred import plots
from bayes_rs.engine.sampling.settings import generator
from bayes_rs.engine.sampling.trace import interval, tails
from bayes_rs.errors import DataWarning, InputError, suggest
from bayes_rs.io.read_table import read_table
from bayes_rs.questions.forecasts import targets
from bayes_rs.questions.forecasts.outlook import rescaled, study_forecast, trial_forecast
from bayes_rs.questions.forecasts.targets import Target, TargetRequest
from bayes_rs.questions.measures import Measure, Measures, as_measures
from bayes_rs.questions.requests import Request, Setup
from bayes_rs.tables.names import match_names
from bayes_rs.wording import number

WITHOUT, WITH = "without the measures", "with the measures"


@checked
def plan(
    forecast: Forecast,
    measures: Measures,
    *,
    target: Target | Mapping[str, Any] | None = None,
    name: str = "",
) -> Plan:
    """Apply measures to a forecast, draw by draw.

    Each multiplies the outcome by 1 - share x (1 - factor), so that overlap counts once. A trend
    already holds the usual pace of new measures: list only what goes beyond that.

    Args:
        forecast: What `fit.forecast` returned.
        measures: A list of `Measure`s; or a table with a row for each, whose columns are their
            arguments, with an interval in `lower` and `upper`.
        target: The result of `brs.target`, or its arguments, to set the plan against.
        name: For a report that sets several plans side by side.

    Returns:
        A `Plan`, with `forecast`, `table()`, `against()` and `plot()`.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
        >>> model = brs.StateSpace("fatalities ~ 1", "year")
        >>> forecast = model.fit(data, seed=1).forecast(10)
        >>> plan = brs.plan(forecast, [brs.Measure("Cameras", (0.8, 0.9), start=2006)])
        >>> plan.table().index.tolist()
        ['Cameras', 'total']
    """
    chosen = as_measures(measures)
    result = Plan(
        name, forecast, tuple(chosen), [_reach(measure, forecast) for measure in chosen], None
    )
    return result if target is None else result.with_target(target)


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Result):
    """What `plan` returns.

    Attributes:
        forecast: With the measures. It has none of the baseline's other outcomes, such as risk.
    """

    name: str
    baseline: Forecast
    measures: Sequence[Measure]
    reaches: Sequence[np.ndarray]
    """The share of each cell that each measure acts on, as periods by any groups."""
    target: Target | None
    """Without the measures."""

    _listed = ("forecast", "table", "against", "plot")

    @cached_property
    def forecast(self) -> Forecast:
        """Return the forecast with the measures. It has no other outcomes, such as risk."""
        factors = np.exp(
            sum(map(self._log_factor, range(len(self.measures))), np.zeros(self._paths.shape))
        )
        paths = rescaled(self._paths, factors, generator(self._seed, "plan"))
        names = (*self.baseline.measures, *(measure.name for measure in self.measures))
        return replace(self._holding(paths), measures=names)

    @checked
    def table(self, prob: float = 0.95) -> pd.DataFrame:
        """Return what each measure avoids over the whole forecast, and their `total`.

        Where measures overlap, each has its share, so that they add up. `alone` is the mean of what
        one would avoid with no other. For a rate, these are averages over the periods.

        Args:
            prob: The probability that each interval holds.

        Returns:
            A row for each measure.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
            >>> model = brs.StateSpace("fatalities ~ 1", "year")
            >>> forecast = model.fit(data, seed=1).forecast(10)
            >>> plan = brs.plan(forecast, [brs.Measure("Cameras", (0.8, 0.9), start=2006)])
            >>> bool(plan.table().at["Cameras", "lower"] > 0)
            True
        """
        tails(prob)
        draws = self.avoided
        table = pd.DataFrame(
            [interval(avoided, prob) for avoided in draws.values()], pd.Index(draws, name="measure")
        )
        alone = (-self._paths * np.expm1(self._log_factor(i)) for i in range(len(self.measures)))
        table["alone"] = [
            *(self._in_all(self._holding(avoided)).mean() for avoided in alone),
            np.nan,
        ]
        return table

    @checked
    def against(self, target: Target | Mapping[str, Any] | None = None) -> pd.DataFrame:
        """Return the chance of meeting a target, without and with the measures.

        `cut_for_even` and `cut_for_80` are the further % by which all that is still to come must
        fall for that chance to be 50% and 80%. Above 100, the target has been missed already.

        Args:
            target: The result of `brs.target`, or its arguments. By default, the plan's own.

        Returns:
            A row without the measures, and one with them.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
            >>> model = brs.StateSpace("fatalities ~ 1", "year")
            >>> forecast = model.fit(data, seed=1).forecast(10)
            >>> plan = brs.plan(forecast, [brs.Measure("Cameras", (0.8, 0.9), start=2006)])
            >>> plan.against({"by": 2014, "below": 1000})["probability"].is_monotonic_increasing
            True
        """
        if not (goal := self.target if target is None else target):
            raise InputError("Give a target: the result of brs.target, or its arguments.")
        records = {}
        for name, forecast in ((WITHOUT, self.baseline), (WITH, self.forecast)):
            result = _again(goal, forecast)
            series, row = next(result.table().iterrows())
            draws = result.draws(series)
            to_come = draws - _again(goal, self._holding(0 * self._paths)).draws(series)
            over = np.maximum(draws - row["target"], 0)
            needed = 100 * over / np.maximum(to_come, 1e-9 * over + 1e-300)
            cuts = np.quantile(needed, [0.5, 0.8], method="inverted_cdf")
            records[name] = dict(row[["target", "probability", "median", "lower", "upper"]])
            records[name] |= {"cut_for_even": cuts[0], "cut_for_80": cuts[1]}
        return pd.DataFrame.from_dict(records, orient="index").rename_axis("forecast")

    def plot(self, **options: Any) -> Any:
        """Plot the baseline, each measure's wedge and any gap to the target, as `plots.wedges`.

        Args:
            **options: Any arguments of that function, such as `labels`.

        Returns:
            A matplotlib Figure.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
            >>> model = brs.StateSpace("fatalities ~ 1", "year")
            >>> forecast = model.fit(data, seed=1).forecast(10)
            >>> plan = brs.plan(forecast, [brs.Measure("Cameras", (0.8, 0.9), start=2006)])
            >>> figure = plan.plot()
        """
        return plots.wedges(self, **options)

    def __repr__(self) -> str:
        tables = (table.to_string(float_format=number) for table in self._tables)
        return "\n".join([self._heading, *tables])

    def _repr_html_(self) -> str:
        tables = "".join(table.to_html(float_format=number) for table in self._tables)
        return f"<p>{html.escape(self._heading)}</p>{tables}"

    # The rest serves reports and plots.

    @property
    def source(self) -> Source | None:  # type: ignore[override]
        return self.baseline.source

    def for_report(self, inference: Inference) -> Result:
        self.baseline.for_report(inference)
        return self

    @property
    def adds_measures(self) -> bool:
        return bool(self.measures)

    def related_results(self) -> list[Result]:
        return [*filter(None, [self.target]), self.baseline]

    def with_target(self, target: Target | Mapping[str, Any]) -> Plan:
        return replace(self, target=_again(target, self.baseline))

    @cached_property
    def avoided(self) -> dict[str, np.ndarray]:
        """Return draws of what each measure avoids, and of their total."""
        draws = {name: self._in_all(wedge) for name, wedge in self.wedges()}
        return draws | {"total": sum(draws.values(), np.zeros(len(self._paths)))}

    def wedges(self) -> Iterator[tuple[str, Forecast]]:
        """Yield what each measure avoids, one at a time, as each is as large as the forecast.

        A cell's fall is shared in proportion to the logs of the factors.
        """
        whole = sum(map(self._log_factor, range(len(self.measures))), np.zeros(self._paths.shape))
        each = -self._paths * np.divide(
            np.expm1(whole), whole, out=np.ones(whole.shape), where=whole != 0
        )
        for i, measure in enumerate(self.measures):
            yield measure.name, self._holding(each * self._log_factor(i))

    @property
    def _paths(self) -> np.ndarray:
        draws = self.baseline.draws.to_numpy()
        return draws.reshape(-1, *draws.shape[2:])

    @property
    def _seed(self) -> int:
        return (self.source and self.source.seed) or 0

    def _log_factor(self, i: int) -> np.ndarray:
        factors = self.measures[i].factors(len(self._paths), self._seed)
        shares, places = np.unique(self.reaches[i], return_inverse=True)  # of which there are few
        return np.log1p(-np.multiply.outer(1 - factors, shares))[:, places]

    def _holding(self, paths: np.ndarray) -> Forecast:
        draws = self.baseline.draws.copy(data=paths.reshape(self.baseline.draws.shape))
        return replace(self.baseline, draws=draws, others={}, exposure=None)

    @staticmethod
    def _in_all(avoided: Forecast) -> np.ndarray:
        known = replace(
            avoided.kind, is_unknown=False
        )  # what was avoided is in the outcome's units
        whole = avoided if avoided.kind.of == "rate" else replace(avoided, kind=known).over_groups()
        draws = whole.draws.to_numpy().reshape(math.prod(whole.draws.shape[:2]), -1)
        return draws.sum(axis=1) if avoided.kind.of == "amount" else draws.mean(axis=1)

    @property
    def _tables(self) -> list[pd.DataFrame]:
        return [self.table(), *([self.against()] if self.target else [])]

    @property
    def _heading(self) -> str:
        first, last = map(self.baseline.axis.text, self.baseline.times[[0, -1]])
        return f"{self.baseline.name} avoided from {first} to {last}, with 95% intervals"


def _again(goal: Target | Mapping[str, Any], forecast: Forecast) -> Target:
    """Return the same target, of this forecast."""
    arguments = {**goal.arguments, "group": goal.group} if isinstance(goal, Target) else goal
    if isinstance(goal, Target) and goal.given is forecast:
        return goal
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # its notes keep them
            return targets.target(forecast, **arguments)
    except TypeError as error:
        raise InputError(f"`target` must hold the arguments of brs.target: {error}.") from None


def _reach(measure: Measure, forecast: Forecast) -> np.ndarray:
    axis, times, source = forecast.axis, forecast.times, forecast.source
    # A year's total that has begun holds what has happened, which no measure can change.
    begun = bool(source and source.end and axis.locate(source.end, end=True) >= times[0])
    first = times[0] + begun
    start = first if measure.start is None else axis.locate(measure.start)
    if measure.start is not None and start < first <= axis.locate(measure.start, end=True):
        start = first  # a year of which some is left
    if not first <= start <= times[-1]:
        advice = "A measure that is in force already belongs in the model."
        measure.refuse(
            f"`start` is {measure.start}, outside the forecast, which runs from {axis.text(first)} "
            f"to {axis.text(times[-1])}. {advice if start < first else 'Forecast further ahead.'}"
        )
    full = start if measure.full_by is None else axis.locate(measure.full_by)
    if measure.full_by is not None and axis.locate(measure.full_by, end=True) < start:
        measure.refuse(f"`full_by` is {measure.full_by}, which is before its start.")
    strength = np.clip((times - start + 1) / max(full - start + 1, 1), 0, 1)
    if measure.life is not None:
        strength *= np.clip(measure.life * axis.per_year - (times - start), 0, 1)
    if not forecast.groups and measure.where not in (None, forecast.selected):
        measure.refuse(f"`where` is {measure.where!r}, and this forecast has no groups.")
    reach = measure.share * strength
    return np.multiply.outer(reach, _reached(measure, forecast)) if forecast.groups else reach


def _reached(measure: Measure, forecast: Forecast) -> np.ndarray:
    """Return whether it is for each group: by the group's name, or by its value in one column."""
    if measure.where is None:
        return np.ones(len(forecast.groups))
    given = measure.where if isinstance(measure.where, list) else [measure.where]
    reached = np.any([_named_by(entry, measure, forecast) for entry in given], axis=0)
    if not reached.any():
        measure.refuse(f"no group is {measure.where!r}.")
    if set(np.array(forecast.groups)[reached]) <= set(forecast.sums):
        measure.refuse("`where` names only a sum of other groups. Name those, or leave it out.")
    return 1.0 * reached


def _named_by(entry: Any, measure: Measure, forecast: Forecast) -> np.ndarray:
    """Return which groups an entry of `where` names.

    A mapping or a tuple names the groups that have one of its values in each column that it uses.
    """
    columns = {"": np.array(forecast.groups)} | {
        column: np.array([values[group] for group in forecast.groups])
        for column, values in forecast.group_parts.items()
    }
    if isinstance(entry, Mapping):
        if not forecast.group_parts and len(entry) == 1:
            return _named_by(next(iter(entry.values())), measure, forecast)
        for column in (column for column in entry if column not in forecast.group_parts):
            hint = suggest(column, list(forecast.group_parts))
            measure.refuse(f"`where` has {column!r}, which is no column of groups. {hint}")
        wanted = [(x, [column]) for column, values in entry.items() for x in np.atleast_1d(values)]
    else:
        wanted = [(value, list(columns)) for value in np.atleast_1d(entry)]
        parts = list(forecast.group_parts)
        if len(wanted) == len(parts) > 1:  # it may be one group, by its value in each column
            in_order = [(x, [column]) for (x, _), column in zip(wanted, parts, strict=True)]
            is_one_group = all(str(x) in columns[column] for x, (column,) in in_order)
            wanted = in_order if is_one_group else wanted
    if not wanted:
        measure.refuse("`where` names no group.")
    chosen: dict[str, np.ndarray] = {}
    for value, among in wanted:
        choices = list(dict.fromkeys(name for column in among for name in columns[column].tolist()))
        if not (match := match_names([str(value)], choices, "group").get(str(value))):
            hint = suggest(str(value), choices)
            measure.refuse(f"`where` has {str(value)!r}, which is not a group. {hint}")
        column, *others = (column for column in among if match in columns[column])
        if others:
            measure.refuse(
                f"{match!r} is a value of both {column!r} and {others[0]!r}. Say which, as in "
                f"where={{{column!r}: {match!r}}}."
            )
        chosen[column] = chosen.get(column, False) | (columns[column] == match)
    return np.all(list(chosen.values()), axis=0)


class Alternative(Keys):
    measures: list[str] | None = None
    """By their names. By default, all."""
    scenario: dict[str, Any] | str | None = None
    """What differs from that of [forecast]."""


class PlanRequest(Request):
    measures: list[dict[str, Any]] | str = []
    """A table for each, or the name of a spreadsheet that has a row for each."""
    alternatives: dict[str, Alternative] = {}
    """Named plans, to set side by side."""

    def check(self, setup: Setup) -> None:
        if not (self.measures or self.alternatives):
            raise InputError(
                "[plan] needs `measures`, or `alternatives` that each have a scenario."
            )
        self._plans(setup, trial=True)

    def run(self, setup: Setup) -> list[Result]:
        return [*self._plans(setup, trial=False)]

    def _plans(self, setup: Setup, trial: bool) -> list[Plan]:
        given = self.measures
        measures = as_measures(
            read_table(setup.folder / given) if isinstance(given, str) else given
        )
        by_name, plans = {measure.name: measure for measure in measures}, []
        goal = dict(setup.request(TargetRequest) or {}) or None
        make = trial_forecast if trial else study_forecast
        for name, request in (self.alternatives or {"": Alternative()}).items():
            for unknown in (key for key in request.measures or () if key not in by_name):
                hint = suggest(unknown, list(by_name))
                raise InputError(f"The plan {name!r} has {unknown!r}, which is no measure. {hint}")
            chosen = (
                measures if request.measures is None else [by_name[key] for key in request.measures]
            )
            plans.append(plan(make(setup, request.scenario), chosen, target=goal, name=name))
        return plans
