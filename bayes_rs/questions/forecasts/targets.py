"""Will the target be met?"""

from __future__ import annotations

import html
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.arguments import Count, Period, checked
from bayes_rs.core.forecast import Forecast
from bayes_rs.core.inference import Inference
from bayes_rs.core.results import Result, Source
from bayes_rs.deferred import plots
from bayes_rs.engine.sampling.trace import interval
from bayes_rs.errors import DataWarning, InputError
from bayes_rs.questions.forecasts.outlook import are_counts, study_forecast, trial_forecast
from bayes_rs.questions.requests import Request, Setup
from bayes_rs.wording import cell, chance, estimate, in_words, number

TOTAL = "Total"
# So that 7 meets a target of 30% below 10, however that product is rounded.
_ROUNDING = 1e-12
_SMALL_COUNT = 50


@dataclass(frozen=True, eq=False, repr=False)
class Target(Result):
    """What `target` returns.

    Attributes:
        probability: That of meeting the target: for the group that was named, or else the total.
    """

    forecast: Forecast
    """Of the measure that the target is set on, such as a rolling average of annual sums."""
    by: str
    limits: dict[str, float]
    """The number to get down to, for the headline series first and then for each group."""
    wording: str
    """What the target is, with fields for the words of the `outcome` and of any `group`."""
    trend: Forecast
    """The forecast before any rolling average, which would mix its trend with the past."""
    given: Forecast
    """The forecast as it was given."""
    arguments: Mapping[str, Any]
    """Those that set the target, but for the group."""
    baselines: dict[str, float] = field(default_factory=dict)
    estimated: dict[str, float] = field(default_factory=dict)
    """For each series whose baseline is not in the data, the probability of meeting the target."""
    group: str | None = None
    goal: str = ""
    """Such as "50% below the level of 2019", where there is a baseline."""
    baseline_times: tuple[int, ...] = ()

    _listed = ("probability", "table", "plot")

    @property
    def source(self) -> Source | None:  # type: ignore[override]
        return self.given.source

    def for_report(self, inference: Inference) -> Result:
        self.given.for_report(inference)
        return self

    def related_results(self) -> list[Result]:
        return [self.given]

    def for_subtotals(self, column: str) -> Target:
        """Return the same % below the baseline, for each value of one of the columns of groups."""
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # they are the same
            return target(self.given.over_groups(column), **self.arguments)

    def series(self, name: str) -> Forecast:
        return self._headline if name == next(iter(self.limits)) else self.forecast.select(name)

    @cached_property
    def _headline(self) -> Forecast:
        return self.forecast.over_groups()

    def _trend_of(self, name: str) -> Forecast:
        if self.trend is self.forecast:
            return self.series(name)
        headline = name == next(iter(self.limits))
        return self.trend.over_groups() if headline else self.trend.select(name)

    @property
    def notes(self) -> tuple[str, ...]:
        """Return what was guessed, estimated or left out in adding up."""
        return self._headline.notes

    @property
    def probability(self) -> float:
        return float(self.table()["probability"].iloc[0])

    @checked
    def table(self, prob: float = 0.95) -> pd.DataFrame:
        """Return the target beside the forecast, and the yearly % falls needed and expected.

        Args:
            prob: The probability that each interval holds.

        Returns:
            A row for the total, and for each group that has a baseline.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
            >>> model = brs.StateSpace("fatalities ~ 1", "year")
            >>> forecast = model.fit(data, seed=1).forecast(10)
            >>> goal = brs.target(forecast, by=2014, percent_below=50, baseline=2004)
            >>> len(goal.table())
            1
        """
        return self._usual_table.copy() if prob == 0.95 else self._table(prob)

    @cached_property
    def _usual_table(self) -> pd.DataFrame:
        return self._table(0.95)

    def _table(self, prob: float) -> pd.DataFrame:
        records, axis = {}, self.forecast.axis
        end = axis.locate(self.by)
        for name, limit in self.limits.items():
            draws, (start, latest) = self.draws(name), self.latest(name)
            bounds = interval(draws, prob)
            records[name] = {
                "target": limit,
                "probability": self.estimated.get(name, _share_within(draws, limit)),
                "latest": latest,
                "latest_period": "" if np.isnan(start) else axis.text(int(start)),
                **{key: bounds[key] for key in ("median", "lower", "upper")},
                "fall_needed": _yearly_fall(limit, latest, (end - start) / axis.per_year),
                "fall_expected": _trend(
                    self._trend_of(name), self.trend.axis.locate(self.by, end=True)
                ),
            }
            if self.baselines:
                records[name]["baseline"] = self.baselines[name]
                records[name]["baseline_estimated"] = name in self.estimated
        return pd.DataFrame.from_dict(records, orient="index").rename_axis("series")

    def draws(self, name: str) -> np.ndarray:
        return self.series(name).at(self.by).to_numpy().ravel()

    def latest(self, name: str) -> tuple[float, float]:
        """Return the last period that was observed and not excluded, and its value."""
        return _latest(self.series(name), self.forecast.axis.locate(self.by))

    def plot(self, **options: Any) -> Any:
        """Plot the forecast beside the path to the target, as `plots.target`.

        Args:
            **options: Any arguments of that function, such as `labels`.

        Returns:
            A matplotlib Figure.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
            >>> model = brs.StateSpace("fatalities ~ 1", "year")
            >>> forecast = model.fit(data, seed=1).forecast(10)
            >>> goal = brs.target(forecast, by=2014, percent_below=50, baseline=2004)
            >>> figure = goal.plot()
        """
        return plots.target(self, **options)

    def __repr__(self) -> str:
        ends = self.given.late.get(self.group or "")
        caveat = f", but that rests on an estimate, as its data end in {ends}" if ends else ""
        return f"{self.claim(self.forecast.name, str(self.group))}{caveat}. {self.detail()}"

    def claim(self, outcome: str, group: str) -> str:
        """Return the headline with these words for the outcome and the group, and no full stop."""
        wording = self.wording.format(outcome=outcome, group=group)
        return f"The probability that {wording} by {self.by} is {chance(self.probability)}"

    def figures(self, name: str, size: float = 1) -> str:
        """Return a series' target and forecast, multiplied by the `size` of their unit."""
        limit = size * self.limits[name]
        limit = whole_target(limit, self.draws(name)) if size == 1 else limit
        digits = (
            3 if name in self.estimated else len(f"{limit:.0f}") + (limit % 1 > 0 and limit < 1000)
        )
        shown = number(limit, max(digits, 3))
        forecast = estimate(size * self.draws(name), against=float(shown.replace(",", "")))
        return f"The target is {shown}, and the forecast {forecast}."

    def detail(self, size: float = 1) -> str:
        name, row = next(self.table().iterrows())
        text = self.figures(name, size)
        note = " The baseline is estimated where its figures are not all in." * (
            name in self.estimated
        )
        first = (
            int(self.forecast.axis.text(min(self.baseline_times))[:4]) if self.baselines else np.inf
        )
        if gone := [group for group, last in self.forecast.ended.items() if last >= first]:
            note += (
                f" The baseline includes {in_words(gone)}, which ended since, so that compares "
                "like with like only if the others took its place."
            )
        return text + _pace(row) + note + estimated_part(self._headline, self.by)

    def _repr_html_(self) -> str:
        table = self.table().to_html(float_format=cell, max_rows=10)
        return f"<p>{html.escape(repr(self))}</p>{table}"


def total_name(groups: Sequence[str]) -> str:
    return f"{TOTAL} (all)" if TOTAL in groups else TOTAL


def whole_target(limit: float, draws: np.ndarray) -> float:
    """Return a target for a count as the largest whole number that meets it."""
    return float(np.floor(limit * (1 + _ROUNDING))) if are_counts(draws) else limit


def estimated_part(series: Forecast, time: object) -> str:
    """Return a sentence on how much of a period stands for past figures that are not all in."""
    period = series.times[-1] if time is None else series.axis.locate(time, end=True)
    share = series.cells.estimated[len(series.history) + period - series.times[0], 0]
    if not share:
        return ""
    return (
        f" Of that forecast, {'under 1%' if share < 0.005 else f'about {share:.0%}'} is an "
        "estimate of past figures that are missing, late or provisional."
    )


def _pace(row: pd.Series) -> str:
    needed, expected = (
        f"a {'fall' if fall >= 0 else 'rise'} of {abs(fall):.1f}% a year"
        if not abs(fall) < 0.05
        else "no change"
        for fall in row[["fall_needed", "fall_expected"]]
    )
    has_trend = not np.isnan(row["fall_expected"])
    if np.isnan(row["fall_needed"]) or row["target"] == 0:
        return f" The trend is {expected}." if has_trend else ""
    verb = "needs" if row["fall_needed"] >= 0 else "allows"
    text = f" Meeting it {verb} {needed} from {row['latest_period']}"
    return f"{text}, and the forecast's own trend is {expected}." if has_trend else f"{text}."


def _share_within(draws: Any, limit: Any) -> float:
    return float((draws <= limit + _ROUNDING * abs(limit)).mean())


def _latest(series: Forecast, end: int) -> tuple[float, float]:
    """Return the last usable period in the same part of the year as `end`, and its value."""
    times, past = series.past_times, series.past
    usable = ~np.isnan(past.figures) | ((past.columns >= 0) & (past.estimated < 1 - 1e-9))
    usable = usable[:, 0] & ~np.isin(times, list(series.excluded))
    (candidates,) = np.nonzero(usable & ((end - times) % _cycle(series) == 0))
    if not len(candidates):
        return np.nan, np.nan
    return float(times[candidates[-1]]), float(np.median(past.values(candidates[-1:])))


def _cycle(series: Forecast) -> int:
    return round(series.axis.season)


def _trend(series: Forecast, end: int) -> float:
    """Return the yearly % fall of the forecast itself, between like periods up to `end`.

    A forecast that has only one such period is measured from the latest value.
    """
    times, per_year = series.times, series.axis.per_year
    paths = series.paths
    alike = np.flatnonzero((times - end) % _cycle(series) == 0)
    centre = np.median(paths[:, alike], axis=0)
    if (paths % 1 == 0).all() and centre.min() < _SMALL_COUNT:  # its median moves in jumps
        centre = paths[:, alike].mean(axis=0)
    if len(alike) == 1:
        start, latest = _latest(series, end)
        return _yearly_fall(centre[0], latest, (end - start) / per_year)
    last = max(int(np.searchsorted(times[alike], end)), 1)
    return _yearly_fall(centre[last], centre[0], (times[alike[last]] - times[alike[0]]) / per_year)


def _yearly_fall(end: Any, start: float, years: float) -> float:
    return 100 * (1 - (end / start) ** (1 / years)) if start > 0 and end >= 0 else np.nan


def check_goal(below: float | None, percent_below: float | None, baseline: Any) -> None:
    if (below is None) == (percent_below is None) or (percent_below is None) != (baseline is None):
        raise InputError("Give either `below`, or `percent_below` and `baseline`.")
    if percent_below is not None and not (percent_below == 0 or 1 <= percent_below < 100):
        raise InputError(f"`percent_below` is a percentage, such as 50, not {percent_below!r}.")


@checked
def target(
    forecast: Forecast,
    *,
    by: Any,
    below: float | None = None,
    percent_below: float | None = None,
    baseline: Any = None,
    group: str | int | None = None,
    rolling: int = 1,
) -> Target:
    """Return the probability of being at or under a number, or a % below a baseline, at a date.

    Args:
        forecast: What `fit.forecast` returned.
        by: The target's period. A year, for a forecast by month, means that year's sum.
        below: The number to be at or under.
        percent_below: Or, such as 50 for a halving, how far below the baseline to be.
        baseline: A past period, or a list of them to average. A group that lacks it gets an
            estimate, whose uncertainty is in its probability.
        group: One group. By default the total; and with a baseline, a row for each group too.
        rolling: Set the target on the average of this many periods, ending at the date.

    Returns:
        A `Target`, with `probability`, `table()` and `plot()`.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
        >>> model = brs.StateSpace("fatalities ~ 1", "year")
        >>> forecast = model.fit(data, seed=1).forecast(10)
        >>> goal = brs.target(forecast, by=2014, percent_below=50, baseline=2004)
        >>> goal.probability < 0.1
        True
    """
    check_goal(below, percent_below, baseline)
    arguments = {"by": by, "below": below, "percent_below": percent_below, "baseline": baseline}
    arguments["rolling"] = rolling
    measure = forecast.select(group) if group is not None else forecast
    each, measure = measure, measure.summed_for(by, averaged=rolling > 1)
    # A year of 53 weeks would look like a rise, so their trend is that of the weeks themselves.
    trend = each if each.axis.unit == "week" else measure
    measure, axis = measure.rolling(rolling), measure.axis
    date = axis.text(axis.locate(by, end=True))
    measure.at(by)
    headline = total_name(measure.groups) if measure.groups else str(group or forecast.name)
    subject = "{outcome}, in total," if measure.groups else "{outcome}"
    subject += (" for {group}" if group else "") + measure.in_an_average_period
    subject = f"the {rolling}-{axis.unit} average of {subject}" if rolling > 1 else subject
    whole = measure.total()
    named = each.selected if group is not None else None
    if below is not None:
        wording = f"{subject} will be {number(below, 12)} or under"
        limits = {headline: float(below)}
        return Target(measure, date, limits, wording, trend, forecast, arguments, group=named)

    listed = [axis.locate(p, end=True) for p in (baseline if np.ndim(baseline) else [baseline])]
    for period in baseline if np.ndim(baseline) else [baseline]:
        if rolling == 1 and axis.locate(period) != axis.locate(period, end=True):
            raise InputError(
                f"The baseline {period!r} is more than one {axis.unit}, and the target is for one. "
                "Give `by` as a year, or a baseline of the same length."
            )
    if not listed:
        raise InputError("`baseline` needs at least one period.")
    periods, share = in_words(map(axis.text, listed)), 1 - float(percent_below or 0) / 100
    baselines, estimated = {}, {}
    for name in [headline, *measure.groups]:
        series = whole if name == headline else measure.select(name)
        drawn = _average(series, np.array(listed))
        if np.isnan(drawn).any() and name == headline:
            needs = f"takes the {rolling} {axis.unit}s up to it, and " if rolling > 1 else ""
            hint = "".join(
                f" The first whole {axis.unit} is {axis.text(x)}." for x in series.past_times[:1]
            )
            raise InputError(
                f"The baseline, {periods}, {needs}is not in the data, or only in part. "
                f"Choose another.{hint}"
            )
        if np.isnan(drawn).any():  # the group had not yet begun
            continue
        baselines[name] = float(np.median(drawn))
        if len(drawn) > 1:
            estimated[name] = _share_within(series.at(by).to_numpy().ravel(), share * drawn)
    limits = {name: share * value for name, value in baselines.items()}
    level = f"the average of {periods}" if len(listed) > 1 else f"the level of {periods}"
    if rolling > 1:
        level = f"that up to {periods}" + (", on average" if len(listed) > 1 else "")
    goal = f"at least {percent_below:g}% below {level}" if percent_below else f"at or below {level}"
    wording = f"{subject} will be {goal}"
    return Target(
        measure, date, limits, wording, trend, forecast, arguments, baselines, estimated, named,
        goal, tuple(listed),
    )  # fmt: skip


class TargetRequest(Request):
    by: Period
    below: float | dict[str, float] | None = None
    percent_below: float | dict[str, float] | None = None
    """Either may be a number for each of the study's outcomes."""
    baseline: Period = None
    group: str | None = None
    rolling: Count = 1

    @property
    def looks_ahead_to(self) -> Period:
        return self.by

    def for_outcome(self, outcome: str, outcomes: Sequence[str]) -> TargetRequest:
        goals = {}
        for key in ("below", "percent_below"):
            given = getattr(self, key)
            is_for_all = key == "below" and given is not None and len(outcomes) > 1
            if isinstance(given, dict) and set(given) == set(outcomes):
                goals[key] = given[outcome]
            elif isinstance(given, dict) or is_for_all:
                each = ", ".join(f"{name} = ..." for name in outcomes)
                raise InputError(f"[target] needs a number for each outcome: {key} = {{ {each} }}.")
        return self.model_copy(update=goals)

    def check(self, setup: Setup) -> None:
        target(trial_forecast(setup), **dict(self))

    def run(self, setup: Setup) -> list[Result]:
        return [target(study_forecast(setup), **dict(self))]


def _average(series: Forecast, times: np.ndarray) -> np.ndarray:
    """Return the average over past periods: one figure, draws if it is estimated, or else NaN."""
    past, cells = series.past, pd.Index(series.past_times).get_indexer(times)
    if (cells < 0).any() or past.nothing[cells].any():
        return np.full(1, np.nan)
    draws = past.values(cells).mean(axis=1)
    return draws if (past.columns[cells] >= 0).any() else draws[:1]
