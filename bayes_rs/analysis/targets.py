"""Will the target be met?"""

from __future__ import annotations

import html
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.core.diagnostics import interval
from bayes_rs.core.forecast import Forecast
from bayes_rs.core.wording import chance, estimate, number
from bayes_rs.errors import InputError, listing

TOTAL = "Total"


@dataclass(frozen=True, eq=False, repr=False)
class Target:
    """What `target` returns. `probability` is that of the group named, or else of the total."""

    forecast: Forecast
    """Of the measure that the target is set on, such as a rolling average of annual sums."""
    by: str
    limits: dict[str, float]
    """The number to get below, for the headline series first and then for each group."""
    wording: str

    def series(self, name: str) -> Forecast:
        own = name in self.forecast.groups and name != next(iter(self.limits))
        return self.forecast.select(name) if own else self.forecast.total()

    @property
    def probability(self) -> float:
        return float(self.table()["probability"].iloc[0])

    def table(self, prob: float = 0.95) -> pd.DataFrame:
        """The target beside the forecast, and the yearly % falls from the latest value."""
        records = {}
        for name, limit in self.limits.items():
            draws, latest, years = self._figures(name)
            bounds = interval(draws, prob)
            records[name] = {
                "target": limit,
                "probability": (draws < limit).mean() if limit == limit else np.nan,
                "latest": latest,
                **{key: bounds[key] for key in ("median", "lower", "upper")},
                "fall_needed": _yearly_fall(limit, latest, years),
                "fall_expected": _yearly_fall(bounds["median"], latest, years),
            }
        return pd.DataFrame.from_dict(records, orient="index").rename_axis("series")

    def _figures(self, name: str) -> tuple[np.ndarray, float, float]:
        """The draws at the date, the latest observed value, and the years between them."""
        series = self.series(name)
        seen, axis = series.history.dropna("time"), series.axis
        if not len(seen):
            return series.at(self.by).to_numpy().ravel(), np.nan, np.nan
        periods = axis.locate(self.by) - axis.locate(seen["time"].to_numpy()[-1])
        return series.at(self.by).to_numpy().ravel(), float(seen[-1]), periods / axis.per_year

    def __repr__(self) -> str:
        name, row = next(self.table().iterrows())
        text = (
            f"The probability that {self.wording} by {self.by} is {chance(row['probability'])}. "
            f"The target is {number(row['target'], 4)}, and the forecast "
            f"{estimate(self._figures(name)[0])}."
        )
        if np.isnan(row["fall_needed"]):
            return text
        needed, expected = (
            f"a {'fall' if fall >= 0 else 'rise'} of {abs(fall):.1f}% a year"
            for fall in row[["fall_needed", "fall_expected"]]
        )
        verb = "needs" if row["fall_needed"] >= 0 else "allows"
        return f"{text} It {verb} {needed}, and {expected} is expected."

    def _repr_html_(self) -> str:
        table = self.table().to_html(float_format="{:,.5g}".format, max_rows=10)
        return f"<p>{html.escape(repr(self))}</p>{table}"


def _yearly_fall(end: Any, start: float, years: float) -> float:
    return 100 * (1 - (end / start) ** (1 / years)) if start > 0 and end >= 0 else np.nan


def target(
    forecast: Forecast,
    *,
    by: Any,
    below: float | None = None,
    percent_below: float | None = None,
    baseline: Any = None,
    group: str | None = None,
    rolling: int = 1,
) -> Target:
    """The probability of being under a number, or a % below a baseline, at a date.

    Args:
        by: The target's period. A year, for a forecast by month, means that year's sum.
        below: The number to be under.
        percent_below: Or, such as 50 for a halving, how far below the baseline to be.
        baseline: A past period, or a list of them to average.
        group: One group. By default the total; and with a baseline, a row for each group too.
        rolling: Set the target on the average of this many periods, ending at the date.
    """
    if not isinstance(forecast, Forecast):
        raise InputError("A target needs a forecast. Call fit.forecast(horizon) first.")
    if (below is None) == (percent_below is None) or (percent_below is None) != (baseline is None):
        raise InputError("Give either `below`, or `percent_below` and `baseline`.")
    if percent_below is not None and not (percent_below == 0 or 1 <= percent_below < 100):
        raise InputError(f"`percent_below` is a percentage, such as 50, not {percent_below!r}.")
    measure = forecast.select(group) if group is not None else forecast
    if measure.axis.unit != "year" and str(by).isdigit() and len(str(by)) == 4:
        measure = measure.annual()
    measure, axis = measure.rolling(rolling), measure.axis
    measure.at(by)
    total = TOTAL + " (all)" * (TOTAL in measure.groups)
    headline = total if measure.groups else group or forecast.name
    subject = (
        f"{forecast.name} in {group}"
        if group
        else f"total {forecast.name}"
        if measure.groups
        else forecast.name
    )
    subject = f"the {rolling}-{axis.unit} average of {subject}" if rolling > 1 else subject
    date = axis.text(axis.locate(by, end=True))
    if below is not None:
        return Target(measure, date, {headline: float(below)}, f"{subject} will be under {below:,}")

    listed = [
        axis.locate(p, end=True)
        for p in (baseline if isinstance(baseline, list | tuple | range) else [baseline])
    ]
    past = measure.history.reindex(time=axis.labels(np.array(listed))).mean("time", skipna=False)
    periods, share = listing(map(axis.text, listed)), 1 - float(percent_below or 0) / 100
    if past.isnull().any():
        lacking = (
            f" for {listing(past['group'].to_numpy()[past.isnull().to_numpy()])}"
            if measure.groups
            else ""
        )
        raise InputError(f"The baseline, {periods}, is not in the data{lacking}. Choose another.")
    limits = {headline: share * float(past.sum())}
    limits |= {name: share * float(past.sel(group=name)) for name in measure.groups}
    level = f"the average of {periods}" if len(listed) > 1 else f"the level of {periods}"
    return Target(measure, date, limits, f"{subject} will be {percent_below:g}% below {level}")
