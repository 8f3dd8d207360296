"""Will the target be met?"""

from __future__ import annotations

import html
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.arguments import checked
from bayes_rs.core.forecast import Forecast
from bayes_rs.errors import InputError
from bayes_rs.sampling.summaries import interval
from bayes_rs.tables.axis import TimeAxis
from bayes_rs.wording import chance, estimate, in_words, number

TOTAL = "Total"
# So that 7 meets a target of 30% below 10, however that product is rounded.
_ROUNDING = 1e-12
_SMALL_COUNT = 50


@dataclass(frozen=True, eq=False, repr=False)
class Target:
    """What `target` returns. `probability` is that of the group named, or else of the total."""

    forecast: Forecast
    """Of the measure that the target is set on, such as a rolling average of annual sums."""
    by: str
    limits: dict[str, float]
    """The number to get down to, for the headline series first and then for each group."""
    wording: str
    """What the target is, with fields for the words of the `outcome` and of any `group`."""
    trend: Forecast
    """The forecast before any rolling average, which would mix its trend with the past."""
    baselines: dict[str, float] = field(default_factory=dict)
    estimated: dict[str, float] = field(default_factory=dict)
    """For each series whose baseline is not in the data, the probability of meeting the target."""
    latest_total: tuple[float, float] | None = None
    """The last period and its total, where that has to be estimated for some groups."""
    group: str | None = None
    goal: str = ""
    """Such as "50% below the level of 2019", where there is a baseline."""

    def series(self, name: str) -> Forecast:
        return self._of(self.forecast, name)

    def _of(self, forecast: Forecast, name: str) -> Forecast:
        own = name in forecast.groups and name != next(iter(self.limits))
        return forecast.select(name) if own else forecast.total()

    @property
    def probability(self) -> float:
        return float(self.table()["probability"].iloc[0])

    @checked
    def table(self, prob: float = 0.95) -> pd.DataFrame:
        """The target beside the forecast, and the yearly % falls needed and expected."""
        records, axis = {}, self.forecast.axis
        end = axis.locate(self.by)
        for name, limit in self.limits.items():
            draws, (start, latest) = self._draws(name), self.latest(name)
            bounds = interval(draws, prob)
            records[name] = {
                "target": limit,
                "probability": self.estimated.get(name, _share_within(draws, limit)),
                "latest": latest,
                "latest_period": "" if np.isnan(start) else axis.text(int(start)),
                **{key: bounds[key] for key in ("median", "lower", "upper")},
                "fall_needed": _yearly_fall(limit, latest, (end - start) / axis.per_year),
                "fall_expected": _trend(
                    self._of(self.trend, name), self.trend.axis.locate(self.by, end=True)
                ),
            }
            if self.baselines:
                records[name]["baseline"] = self.baselines[name]
                records[name]["baseline_estimated"] = name in self.estimated
        return pd.DataFrame.from_dict(records, orient="index").rename_axis("series")

    def _draws(self, name: str) -> np.ndarray:
        return self.series(name).at(self.by).to_numpy().ravel()

    def latest(self, name: str) -> tuple[float, float]:
        """The last period that was observed and not excluded, and its value."""
        if self.latest_total and name == next(iter(self.limits)):
            return self.latest_total
        return _latest(self.series(name), self.forecast.axis.locate(self.by))

    def __repr__(self) -> str:
        return self.sentences(self.forecast.name, str(self.group))

    def sentences(self, outcome: str, group: str, size: float = 1) -> str:
        """With these words for them, and with figures multiplied by the `size` of their unit."""
        name, row = next(self.table().iterrows())
        wording = self.wording.format(outcome=outcome, group=group)
        limit = size * row["target"]
        digits = 3 if name in self.estimated else max(len(f"{limit:.0f}"), 3)
        text = (
            f"The probability that {wording} by {self.by} is {chance(row['probability'])}. The "
            f"target is {number(limit, digits)}, and "
            f"the forecast {estimate(size * self._draws(name))}."
        )
        estimated = name in self.estimated
        note = " The baseline is estimated where the data lack it." if estimated else ""
        return text + _pace(row) + note

    def _repr_html_(self) -> str:
        table = self.table().to_html(float_format="{:,.5g}".format, max_rows=10)
        return f"<p>{html.escape(repr(self))}</p>{table}"


def _pace(row: pd.Series) -> str:
    needed, expected = (
        f"a {'fall' if fall >= 0 else 'rise'} of {abs(fall):.1f}% a year"
        for fall in row[["fall_needed", "fall_expected"]]
    )
    has_trend = not np.isnan(row["fall_expected"])
    if np.isnan(row["fall_needed"]) or row["target"] == 0:
        return f" The trend is {expected}." if has_trend else ""
    verb = "needs" if row["fall_needed"] >= 0 else "allows"
    text = f" Meeting it {verb} {needed} from {row['latest_period']}"
    return f"{text}, and {expected} is expected." if has_trend else f"{text}."


def _share_within(draws: Any, limit: Any) -> float:
    return float((draws <= limit + _ROUNDING * abs(limit)).mean())


def _latest(series: Forecast, end: int) -> tuple[float, float]:
    """Of the periods in the same part of the year as `end`, where a year has a whole number."""
    times, values = series.past_times, series.history.to_numpy()
    usable = ~np.isnan(values) & ~np.isin(times, list(series.excluded))
    usable &= (end - times) % _cycle(series) == 0
    return (
        (float(times[usable][-1]), float(values[usable][-1])) if usable.any() else (np.nan, np.nan)
    )


def _cycle(series: Forecast) -> int:
    return round(series.axis.season)


def _trend(series: Forecast, end: int) -> float:
    """The yearly % fall of the forecast itself, between like periods and up to `end` if it can be.

    A forecast that has only one such period is measured from the latest value.
    """
    times, per_year = series.times, series.axis.per_year
    paths = series.draws.to_numpy().reshape(-1, len(times))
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
    """The probability of being at or under a number, or a % below a baseline, at a date.

    Args:
        by: The target's period. A year, for a forecast by month, means that year's sum.
        below: The number to be at or under.
        percent_below: Or, such as 50 for a halving, how far below the baseline to be.
        baseline: A past period, or a list of them to average. A group that lacks it gets an
            estimate, whose uncertainty is in its probability.
        group: One group. By default the total; and with a baseline, a row for each group too.
        rolling: Set the target on the average of this many periods, ending at the date.
    """
    if (below is None) == (percent_below is None) or (percent_below is None) != (baseline is None):
        raise InputError("Give either `below`, or `percent_below` and `baseline`.")
    if percent_below is not None and not (percent_below == 0 or 1 <= percent_below < 100):
        raise InputError(f"`percent_below` is a percentage, such as 50, not {percent_below!r}.")
    measure = forecast.select(group) if group is not None else forecast
    each, measure = measure, measure.summed_for(by, averaged=rolling > 1)
    # A year of 53 weeks would look like a rise, so their trend is that of the weeks themselves.
    trend = each if each.axis.unit == "week" else measure
    measure, axis = measure.rolling(rolling), measure.axis
    date = axis.text(axis.locate(by, end=True))
    measure.at(by)
    total = f"{TOTAL} (all)" if TOTAL in measure.groups else TOTAL
    headline = total if measure.groups else str(group or forecast.name)
    subject = "{outcome}, in total," if measure.groups else "{outcome}"
    subject += " for {group}" if group else ""
    subject = f"the {rolling}-{axis.unit} average of {subject}" if rolling > 1 else subject
    latest = _latest_total(each, measure, by, rolling)
    named = str(group) if group else None
    if below is not None:
        wording, limits = (
            f"{subject} will be {number(below, 12)} or under",
            {headline: float(below)},
        )
        return Target(measure, date, limits, wording, trend, latest_total=latest, group=named)

    listed = [axis.locate(p, end=True) for p in (baseline if np.ndim(baseline) else [baseline])]
    for period in baseline if np.ndim(baseline) else [baseline]:
        if rolling == 1 and axis.locate(period) != axis.locate(period, end=True):
            raise InputError(
                f"The baseline {period!r} is more than one {axis.unit}, and the target is for one. "
                "Give `by` as a year, or a baseline of the same length."
            )
    if not listed:
        raise InputError("`baseline` needs at least one period.")
    past = measure.history.reindex(time=axis.labels(np.array(listed))).mean("time", skipna=False)
    periods, share = in_words(map(axis.text, listed)), 1 - float(percent_below or 0) / 100
    baselines = {headline: float(past.sum(skipna=False))}
    baselines |= {name: float(past.sel(group=name)) for name in measure.groups}
    lacking, estimated = [name for name, value in baselines.items() if np.isnan(value)], {}
    if lacking:
        if not (each.starting_at and np.isin(listed, measure.past_times[rolling - 1 :]).all()):
            needs = f"takes the {rolling} {axis.unit}s up to it, and " if rolling > 1 else ""
            raise InputError(
                f"The baseline, {periods}, {needs}is not in the data, or only in part. "
                "Choose another."
            )
        whole = _with_the_past(each, min(listed), axis, by, rolling)
        for name in lacking:
            paths = whole.sel(group=name) if name != headline else whole
            paths = paths.sum("group", skipna=False) if "group" in paths.dims else paths
            drawn = paths.sel(time=axis.labels(np.array(listed))).mean("time", skipna=False)
            reached = paths.sel(time=measure.at(by)["time"])
            baselines[name] = float(drawn.median())
            estimated[name] = _share_within(reached, share * drawn)
    limits = {name: share * value for name, value in baselines.items()}
    level = f"the average of {periods}" if len(listed) > 1 else f"the level of {periods}"
    if rolling > 1:
        level = f"that up to {periods}" + (", on average" if len(listed) > 1 else "")
    goal = f"at least {percent_below:g}% below {level}" if percent_below else f"at or below {level}"
    wording = f"{subject} will be {goal}"
    return Target(measure, date, limits, wording, trend, baselines, estimated, latest, named, goal)


def _with_the_past(each: Forecast, start: int, axis: TimeAxis, by: Any, rolling: int) -> Any:
    """Draws of the target's measure from a past period on, with the groups' gaps estimated."""
    assert each.starting_at
    first = each.axis.locate(axis.text(start - rolling + 1))
    longer = each.starting_at(max(first - (axis != each.axis), each.past_times[0]))
    return longer.summed_for(by, averaged=rolling > 1).draws.rolling(time=rolling).mean()


def _latest_total(
    each: Forecast, measure: Forecast, by: Any, rolling: int
) -> tuple[float, float] | None:
    """So that one group whose data end early does not put the total's start years back."""
    if not (measure.groups and each.starting_at):
        return None
    axis, end = measure.axis, measure.axis.locate(by, end=True)
    starts = np.array([_latest(measure.select(name), end)[0] for name in measure.groups])
    if np.isnan(starts).all() or (starts == starts[0]).all():
        return None
    last = int(np.nanmax(starts))
    totals = _with_the_past(each, last, axis, by, rolling).sum("group", skipna=False)
    return last, float(totals.sel(time=axis.labels(np.array([last]))).median())
