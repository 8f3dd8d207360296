"""Joint draws of future paths."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from bayes_rs.arguments import checked, require_whole
from bayes_rs.deferred import xr
from bayes_rs.errors import InputError, listing, suggest
from bayes_rs.sampling.summaries import interval
from bayes_rs.tables.axis import TimeAxis
from bayes_rs.tables.names import find_name
from bayes_rs.tables.periods import parse_period
from bayes_rs.tables.rows import Rows


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What `fit.forecast` returns. `forecast["risk"]` is the forecast of another outcome."""

    draws: xr.DataArray
    """Paths on the natural scale, with dims chain, draw, time, and group if there are groups."""
    history: xr.DataArray
    """What was observed before them, by time and group."""
    axis: TimeAxis
    others: Mapping[str, Forecast] = field(default_factory=dict)
    exposure: str | None = None
    """Which of the others is the traffic that drives this outcome."""
    excluded: frozenset[int] = frozenset()
    """The past periods that the model was told to pass over."""
    group_parts: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """Where two columns name a group: for each of them, each group's value."""
    starting_at: Callable[[int], Forecast] | None = None
    """Of a panel: gives this forecast from a past period on, with draws where a group has a gap."""

    @property
    def name(self) -> str:
        return str(self.draws.name)

    @property
    def outcomes(self) -> list[str]:
        return [self.name, *self.others]

    @property
    def groups(self) -> list[str]:
        return self.draws["group"].to_numpy().tolist() if "group" in self.draws.dims else []

    @checked
    def __getitem__(self, outcome: str) -> Forecast:
        if outcome not in self.outcomes:
            raise InputError(f"There is no outcome {outcome!r}. {suggest(outcome, self.outcomes)}")
        return self.others.get(outcome, self)

    @checked
    def table(self, prob: float = 0.95) -> pd.DataFrame:
        """The mean, median and equal-tailed interval of each period, and group if any."""
        draws = self.draws.transpose("chain", "draw", ..., "time")
        keys = pd.MultiIndex.from_product([draws.indexes[dim] for dim in draws.dims[2:]])
        flat = draws.to_numpy().reshape(-1, len(keys))
        table = keys.to_frame(index=False)[list(self.draws.dims[2:])]
        for column, values in self.group_parts.items():
            if column not in table:
                table[column] = table["group"].map(values)
        return table.assign(**interval(flat, prob))

    @checked
    def probability(
        self,
        *,
        below: float | None = None,
        above: float | None = None,
        time: object = None,
        group: str | int | None = None,
    ) -> float | pd.Series:
        """The probability of a value below, above or between limits, at `time` (the last period).

        A year, for a forecast by month, means that year's sum. With groups it is a Series, unless
        `group` names one. See `total()` for their sum.
        """
        if below is None and above is None:
            raise InputError("Give a limit: below=, above= or both.")
        below, above = np.inf if below is None else below, -np.inf if above is None else above
        chosen = self.select(group) if group is not None else self
        values = chosen.summed_for(time).at(time)
        share = ((above < values) & (values < below)).mean(("chain", "draw"))
        return share.to_series().rename("probability") if chosen.groups else float(share)

    def select(self, group: str | int) -> Forecast:
        """The forecast of one group."""
        name = find_name(str(group), self.groups, "group")
        return replace(
            self,
            draws=self.draws.sel(group=name, drop=True),
            history=self.history.sel(group=name, drop=True),
            others={key: other.select(group) for key, other in self.others.items()},
            group_parts={},
            starting_at=self._then(partial(Forecast.select, group=group)),
        )

    @checked
    def total(self, by: str | None = None) -> Forecast:
        """The sum over groups, draw by draw. A past period that lacks a group has no total.

        Where two columns name the groups, `by` is the one to keep: a total for each of its values.
        """
        if by is not None and not self.group_parts:
            raise InputError("`by` needs a model whose `group` is two columns.")
        if not self.groups:
            return self
        summed: list[xr.DataArray] = []
        for array in (self.draws, self.history):
            if by is None:
                summed.append(array.sum("group", skipna=False))
                continue
            values = self.group_parts[str(find_name(by, list(self.group_parts)))]
            kept = xr.DataArray([values[name] for name in self.groups], dims="group", name="kept")
            totals = array.groupby(kept).sum(skipna=False).rename(kept="group")
            summed.append(totals.transpose(*array.dims))
        return Forecast(
            summed[0],
            summed[1],
            self.axis,
            excluded=self.excluded,
            starting_at=self._then(partial(Forecast.total, by=by)),
        )

    def _then(self, step: Callable[[Forecast], Forecast]) -> Callable[[int], Forecast] | None:
        return self.starting_at and partial(_stepped, self.starting_at, step)

    def annual(self) -> Forecast:
        """Each whole year's sum. A year that has begun includes what was observed of it."""
        axis, yearly = self.axis, self.axis.yearly
        if axis.unit == "year":
            return self
        # With one more period at each end, whose years are the ones that are not whole.
        counts = np.arange(self.times[0] - len(self.history) - 1, self.times[-1] + 2)
        years, shares = axis.year_shares(counts)
        whole = np.arange(years[0] + 1 + (shares[0] < 1), years[-1])
        weights = np.where(years == whole[:, None], shares, 0.0)
        weights = np.where(years + 1 == whole[:, None], 1 - shares, weights)[:, 1:-1]
        to_come = weights[:, len(self.history) :].any(axis=1)
        if not to_come.any():
            raise InputError("The forecast does not reach the end of a year. Lengthen the horizon.")

        def sums(values: xr.DataArray, chosen: np.ndarray, weights: np.ndarray) -> xr.DataArray:
            totals = values.isel(time=np.zeros(chosen.sum(), int)).assign_coords(time=whole[chosen])
            for year, own in zip(whole[chosen], weights[chosen], strict=True):
                part = values.isel(time=np.flatnonzero(own)) * xr.DataArray(
                    own[own > 0], dims="time"
                )
                totals.loc[{"time": year}] = part.sum("time", skipna=False)
            return totals

        first = int(np.flatnonzero(weights[to_come].any(axis=0))[0])
        recent = self._whole(max(len(self.history) - first, 0))
        draws = sums(recent, to_come, weights[:, -recent.sizes["time"] :])
        history = sums(self.history, ~to_come, weights[:, : len(self.history)])
        touched = weights[:, np.isin(counts[1:-1], list(self.excluded))].any(axis=1)
        return self._checked(draws, history, yearly, frozenset(whole[touched].tolist()))

    def rolling(self, periods: int) -> Forecast:
        """The average of each period and those just before it, observed or forecast."""
        require_whole("rolling", periods, 1)
        if periods == 1:
            return self
        if periods > len(self.history):
            raise InputError(f"An average of {periods} periods needs that many past ones.")
        draws, history = (
            values.rolling(time=periods).mean() for values in (self._whole(periods), self.history)
        )
        return self._checked(
            draws.isel(time=slice(periods, None)), history, self.axis, self.excluded
        )

    def _whole(self, past: int) -> xr.DataArray:
        """The last so many past periods, then the future, for every draw."""
        history = self.history[len(self.history) - past :]
        others = {dim: self.draws[dim] for dim in ("chain", "draw")}
        return xr.concat([history.expand_dims(others), self.draws], "time").rename(self.name)

    def _checked(
        self, draws: xr.DataArray, history: xr.DataArray, axis: TimeAxis, excluded: frozenset[int]
    ) -> Forecast:
        """Drop the first periods if they take in a gap in the history."""
        draws = draws.dropna("time")
        if not draws.sizes["time"]:
            raise InputError("That takes in past periods that have no value. Lengthen the horizon.")
        return Forecast(draws, history, axis, excluded=excluded)

    def __repr__(self) -> str:
        table = self.table().to_string(index=False, float_format="{:.5g}".format, max_rows=40)
        return f"Forecast of {self.name}, with 95% intervals\n{table}"

    def _repr_html_(self) -> str:
        table = self.table().rename_axis(columns=f"{self.name} (95% interval)")
        return table.to_html(float_format="{:.5g}".format, max_rows=24)

    # The rest serves families and analyses.

    @property
    def times(self) -> np.ndarray:
        return np.array([self.axis.locate(label) for label in self.draws["time"].to_numpy()])

    @property
    def past_times(self) -> np.ndarray:
        labels = self.history["time"].to_numpy()
        return np.arange(len(labels)) + (self.axis.locate(labels[0]) if len(labels) else 0)

    def summed_for(self, time: object, averaged: bool = False) -> Forecast:
        """By year, if `time` names one. Otherwise it must name one period, or an average's last."""
        if time is None or self.axis.locate(time) == self.axis.locate(time, end=True):
            return self
        period = parse_period(time)
        if period and period.unit == "year":
            return self.annual()
        if averaged:
            return self
        raise InputError(
            f"{time!r} is more than one {self.axis.unit}. Name one, or a year for its sum; or "
            "take an average with `rolling`."
        )

    def at(self, time: object) -> xr.DataArray:
        """The draws of one period: the last that `time` spans, or the last of all."""
        times = self.times
        count = times[-1] if time is None else self.axis.locate(time, end=True)
        if count not in times:
            raise InputError(
                f"{time!r} is outside the forecast, which runs from {self.axis.text(times[0])} to "
                f"{self.axis.text(times[-1])}. Lengthen the horizon."
            )
        return self.draws.isel(time=int(count - times[0]))

    def paths_at(
        self, axis: TimeAxis, times: np.ndarray, group: str, draws: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Whole paths in a random order, to be another model's scenario."""
        if axis != self.axis:
            raise InputError(f"The scenario is by {self.axis.unit}, and the model by {axis.unit}.")
        if absent := [axis.text(time) for time in np.setdiff1d(times, self.times)]:
            raise InputError(
                f"The forecast of {self.name} that is the scenario lacks {listing(absent)}."
            )
        paths = (self.select(group) if self.groups else self).draws.to_numpy()
        paths = paths.reshape(-1, paths.shape[-1])[:, times - self.times[0]]
        return paths[np.resize(rng.permutation(len(paths)), draws)]


def _stepped(
    starting_at: Callable[[int], Forecast], step: Callable[[Forecast], Forecast], first: int
) -> Forecast:
    return step(starting_at(first))


def make_forecast(
    name: str, shape: tuple[int, int], future: Rows, paths: np.ndarray, past: Rows, seen: np.ndarray
) -> Forecast:
    """Label paths (draws by future rows, group by group) and what was seen in the past rows."""
    axis, groups = future.calendar, list(future.groups) or [""]
    values = np.broadcast_to(paths, (math.prod(shape), len(future))).astype(float)
    values = values.reshape(*shape, len(groups), -1).swapaxes(2, 3)
    coords = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    coords |= {"time": axis.labels(np.unique(future.time)), "group": np.array(groups)}
    times = np.arange(past.time.min(), future.time.min())
    history = np.full((len(times), len(groups)), np.nan)
    column = pd.Index(groups).get_indexer(past.groups or [""])[past.group]
    kept = (column >= 0) & ~np.isnan(seen)
    history[past.time[kept] - times[0], column[kept]] = seen[kept]
    arrays = [
        xr.DataArray(values, coords, tuple(coords), name=name),
        xr.DataArray(history, {"time": axis.labels(times), "group": groups}, name=name),
    ]
    draws, before = (a if future.groups else a.squeeze("group", drop=True) for a in arrays)
    return Forecast(draws, before, axis, excluded=past.excluded, group_parts=past.group_parts)
