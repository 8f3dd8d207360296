"""Joint draws of future paths."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.arguments import checked, require_whole
from bayes_rs.core.paths import Cells, Paths, arrays_of
from bayes_rs.deferred import plots, sparse, xr
from bayes_rs.engine.sampling.trace import interval
from bayes_rs.errors import DataWarning, InputError, listing, suggest, warn
from bayes_rs.tables.axis import TimeAxis
from bayes_rs.tables.coverage import is_nothing
from bayes_rs.tables.names import find_name
from bayes_rs.tables.periods import parse_period
from bayes_rs.tables.rows import Rows


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Paths):
    """Joint draws of future paths, as `fit.forecast` returns them.

    `forecast["risk"]` is the forecast of another of its `outcomes`.

    Attributes:
        draws: Paths on the scale of the data, by chain, draw, time and any group.
        history: The final figures before them.
        name: The outcome.
        outcomes: That, and all else that was forecast with it.
        groups: Their names, in a panel.
        notes: What was guessed, estimated or left out in adding it up.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
        >>> model = brs.StateSpace("fatalities ~ 1", "year")
        >>> forecast = model.fit(data, seed=1).forecast(10)
        >>> forecast.draws.dims
        ('chain', 'draw', 'time')
    """

    _listed = (
        "table",
        "plot",
        "probability",
        "select",
        "total",
        "annual",
        "rolling",
        "draws",
        "history",
        "outcomes",
        "groups",
        "name",
        "notes",
    )

    @checked
    def __getitem__(self, outcome: str) -> Forecast:
        if outcome not in self.outcomes:
            raise InputError(f"There is no outcome {outcome!r}. {suggest(outcome, self.outcomes)}")
        return self.others.get(outcome, self)

    @checked
    def table(self, prob: float = 0.95) -> pd.DataFrame:
        """Return the mean, median and equal-tailed interval of each period, and group if any.

        Where a total takes in past figures that are missing, late or provisional, `estimated` is
        the share of it that stands for them.

        Args:
            prob: The probability that each interval holds.

        Returns:
            A row for each period and group.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
            >>> model = brs.StateSpace("fatalities ~ 1", "year")
            >>> forecast = model.fit(data, seed=1).forecast(10)
            >>> list(forecast.table())
            ['time', 'mean', 'median', 'lower', 'upper']
        """
        draws = self.draws.transpose("chain", "draw", ..., "time")
        keys = pd.MultiIndex.from_product([draws.indexes[dim] for dim in draws.dims[2:]])
        flat = draws.to_numpy().reshape(-1, len(keys))
        table = keys.to_frame(index=False)[list(self.draws.dims[2:])]
        for column, values in self.group_parts.items():
            if column not in table:
                table[column] = table["group"].map(values)
        table = table.assign(**interval(flat, prob))
        shares = self._gaps.estimated[len(self.history) :, self._continuing].T.ravel()
        return table.assign(estimated=shares) if shares.any() else table

    @checked
    def probability(
        self,
        *,
        below: float | None = None,
        above: float | None = None,
        time: object = None,
        group: str | int | None = None,
    ) -> float | pd.Series:
        """Return the probability of a value below, above or between limits.

        Args:
            below: The upper limit.
            above: The lower limit.
            time: By default, the last period. A year, for a forecast by month, means that year's
                sum.
            group: One group, in place of all.

        Returns:
            A number; or with groups and no `group`, a Series. See `total()` for their sum.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
            >>> model = brs.StateSpace("fatalities ~ 1", "year")
            >>> forecast = model.fit(data, seed=1).forecast(10)
            >>> forecast.probability(below=2000, time=2010) > 0.95
            True
        """
        if below is None and above is None:
            raise InputError("Give a limit: below=, above= or both.")
        below, above = np.inf if below is None else below, -np.inf if above is None else above
        chosen = self.select(group) if group is not None else self
        values = chosen.summed_for(time).at(time)
        share = ((above < values) & (values < below)).mean(("chain", "draw"))
        return share.to_series().rename("probability") if chosen.groups else float(share)

    def select(self, group: str | int) -> Forecast:
        """Return the forecast of one group.

        Args:
            group: Its name.

        Returns:
            A `Forecast` with no groups.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("us_states").query("state < 'D'")
            >>> model = brs.StateSpace("fatalities ~ 1", "year", group="state")
            >>> fit = model.fit(data, seed=1)
            >>> fit.forecast(5).select("Arizona").groups
            []
        """
        name = str(find_name(str(group), self.groups, "group"))
        return replace(
            self,
            draws=self.draws.sel(group=name, drop=True),
            history=self.history.sel(group=name, drop=True),
            others={key: other.select(group) for key, other in self.others.items()},
            group_parts={},
            denominator=self.denominator and self.denominator.select(name),
            gaps=self._gaps.take(groups=[self.every_group.index(name)]).compacted(),
            late={},
            sums=(),
            unfitted=(),
            ended={},
            selected=name,
        )

    @checked
    def total(self, by: str | None = None) -> Forecast:
        """Return the sum over groups, draw by draw. A ratio is pooled, and a bare rate is refused.

        A group's past gaps are estimated. A group that is the sum of others is left out.

        Args:
            by: Of several columns of groups, the one to keep: a total for each of its values.

        Returns:
            A `Forecast`.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("us_states").query("state < 'D'")
            >>> model = brs.StateSpace("fatalities ~ 1", "year", group="state")
            >>> fit = model.fit(data, seed=1)
            >>> len(fit.forecast(5).total().table())
            5
        """
        return self._with_warnings(self.over_groups(by))

    def annual(self) -> Forecast:
        """Return each whole year's sum, or a ratio pooled over it.

        A year that has begun includes what was observed of it, and an estimate of any period that
        is missing or provisional.

        Returns:
            A `Forecast` by year.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("uk_seatbelts")
            >>> model = brs.StateSpace("drivers ~ log(kms) + law", "date")
            >>> fit = model.fit(data, seed=1)
            >>> forecast = fit.forecast(24, {"law": 1, "kms": "last_year"})
            >>> forecast.annual().table()["time"].tolist()
            [1985, 1986]
        """
        return self._with_warnings(self.by_year())

    def rolling(self, periods: int) -> Forecast:
        """Return the average of each period and those just before it, observed or forecast.

        Args:
            periods: How many are averaged.

        Returns:
            A `Forecast` of those averages.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
            >>> model = brs.StateSpace("fatalities ~ 1", "year")
            >>> forecast = model.fit(data, seed=1).forecast(10)
            >>> len(forecast.rolling(3).table())
            10
        """
        require_whole("rolling", periods, 1)
        if periods == 1:
            return self
        if periods > len(self.history):
            raise InputError(f"An average of {periods} periods needs that many past ones.")
        count = len(self._every_time)
        band = sparse.csr_array(np.tri(count) - np.tri(count, k=-periods))
        cells = self.cells.added(band, self._each_group).divided(periods).unknown_until(periods - 1)
        averages = self.holding(cells, self.axis, self._every_time, len(self.history))
        return replace(averages, denominator=self.denominator and self.denominator.rolling(periods))

    def _with_warnings(self, result: Forecast) -> Forecast:
        for note in result.notes[len(self.notes) :]:
            warn(note, DataWarning)
        return result

    def plot(self, **options: Any) -> Any:
        """Plot the recent past and the forecast, as `plots.forecast`.

        Args:
            **options: Any arguments of that function, such as `labels`.

        Returns:
            A matplotlib Figure.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
            >>> model = brs.StateSpace("fatalities ~ 1", "year")
            >>> forecast = model.fit(data, seed=1).forecast(10)
            >>> figure = forecast.plot()
        """
        return plots.forecast(self, **options)

    def __repr__(self) -> str:
        table = self.table().to_string(index=False, float_format="{:.5g}".format, max_rows=40)
        return f"Forecast of {self.name}{self.in_an_average_period}, with 95% intervals\n{table}"

    def _repr_html_(self) -> str:
        table = self.table().rename_axis(
            columns=f"{self.name}{self.in_an_average_period} (95% interval)"
        )
        return table.to_html(float_format="{:.5g}".format, max_rows=24)

    # The rest serves families and analyses.

    @property
    def paths(self) -> np.ndarray:
        """Return the draws of one series, as draws by periods."""
        return self.draws.to_numpy().reshape(-1, len(self.times))

    def summed_for(self, time: object, averaged: bool = False) -> Forecast:
        """Return the forecast by year if `time` names a year, and refuse any other span."""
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
        """Return the draws of one period: the last that `time` spans, or the last of all."""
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
        """Return whole paths in a random order, to be another model's scenario."""
        if axis != self.axis:
            raise InputError(f"The scenario is by {self.axis.unit}, and the model by {axis.unit}.")
        if absent := [axis.text(time) for time in np.setdiff1d(times, self.times)]:
            raise InputError(
                f"The forecast of {self.name} that is the scenario lacks {listing(absent)}."
            )
        paths = (self.select(group) if self.groups else self).draws.to_numpy()
        paths = paths.reshape(-1, paths.shape[-1])[:, times - self.times[0]]
        return paths[np.resize(rng.permutation(len(paths)), draws)]


def make_forecast(
    name: str, shape: tuple[int, int], future: Rows, paths: np.ndarray, past: Rows, seen: np.ndarray
) -> Forecast:
    """Label paths (draws by the future's rows) and what was seen in the past rows.

    The future may have rows in past periods too, for figures that are missing or provisional.
    """
    axis, last, ends = future.calendar, past.time.max(), past.ends
    groups = list(dict.fromkeys([*future.groups, *ends]))
    starts = past.starts.values()
    names, times = np.array(groups or [""]), np.arange(past.time.min(), future.time.max() + 1)
    figures = np.full((len(times), len(names)), np.nan)
    column = pd.Index(names).get_indexer(past.groups or [""])[past.group]
    figures[past.time[column >= 0] - times[0], column[column >= 0]] = seen[column >= 0]
    nothing = is_nothing(past, names, times[:, None])
    stops = [times[has_figure].max(initial=times[0]) for has_figure in ~np.isnan(figures).T]
    late = {
        n: axis.text(t)
        for n, t in zip(names.tolist(), stops, strict=True)
        if t < last and n and n not in ends
    }

    drawn, columns = (future.time - times[0], future.group), np.full(figures.shape, -1)
    paths = np.broadcast_to(paths, (math.prod(shape), len(future))).astype(float)
    columns[drawn], estimated = np.arange(len(future)), np.zeros(figures.shape)
    with np.errstate(invalid="ignore", divide="ignore"):
        so_far = np.nan_to_num(figures[drawn] / paths.mean(axis=0))
    estimated[drawn], figures[drawn] = (future.time <= last) * (1 - so_far).clip(0, 1), np.nan
    cells = Cells(figures, columns, paths, estimated, nothing)
    return Forecast(
        **arrays_of(name, shape, cells, axis.labels(times), int(last - times[0]) + 1, groups),
        axis=axis,
        excluded=past.excluded,
        group_parts=past.group_parts,
        late=late,
        ended={n: int(axis.text(t)[:4]) for n, t in ends.items() if t + 1 not in starts},
        sums=past.sums,
        unfitted=past.unfitted,
        unrecorded=past.unrecorded,
    )
