"""A forecast from before the last year, beside the figures that have come in since."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_rs.analysis.monitoring.filtering import Filter
from bayes_rs.analysis.monitoring.inputs import Inputs
from bayes_rs.analysis.rescaling import are_counts
from bayes_rs.core.forecast import Forecast
from bayes_rs.core.forecasting import forecast_of
from bayes_rs.core.inference import Inference
from bayes_rs.core.results import Source
from bayes_rs.models.pandemic import in_pandemic
from bayes_rs.sampling.settings import generator
from bayes_rs.sampling.trace import Trace
from bayes_rs.tables.coverage import shares_of
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import add_up, sums_into

# The filter's regressions want so many paths, if those times the rows are under the second.
_PATHS, _CELLS = 8000, 5_000_000


@dataclass(frozen=True, eq=False)
class Watch:
    """Its arrays are by period and group, from the first period that was forecast."""

    forecast: Forecast
    rows: Rows
    """All that are known now."""
    seed: int
    passed_over: np.ndarray
    """The periods whose figures say nothing of later ones."""

    @classmethod
    def of(cls, inference: Inference, inputs: Inputs) -> Watch:
        chains, draws = inference.shape
        copies = max(min(_PATHS, _CELLS // len(inputs.rows)) // (chains * draws), 1)
        if copies > 1:
            again = {"draw": np.tile(np.arange(draws), copies)}
            inference = replace(
                inference, trace=Trace(*(own.isel(again) for own in inference.trace))
            )
        future = inputs.future(inference.rows, math.prod(inference.shape), inference.seed)
        forecast = forecast_of(inference, future, inputs.scenario)
        passed_over = np.append(_unforeseen(inference, forecast.times), [*inputs.rows.excluded])
        return cls(forecast, inputs.rows, inference.seed, passed_over)

    @cached_property
    def times(self) -> np.ndarray:
        return self.forecast.times

    @property
    def groups(self) -> list[str]:
        """With any that have ended."""
        return self.forecast.every_group or [""]

    def table_of(self, values: np.ndarray, times: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """Those periods by the groups, from a value for each of the rows and any set aside."""
        rows = self._history
        names = np.array(rows.groups or [""])[rows.group]
        cells = pd.MultiIndex.from_product([times, self.groups])
        series = pd.Series(values, [rows.time, names])
        return series.reindex(cells, fill_value=fill).to_numpy().reshape(len(times), -1)

    @cached_property
    def _history(self) -> Rows:
        rows = self.rows.with_set_aside()
        return rows.take(rows.measure == 0)

    def so_far(self, times: np.ndarray) -> np.ndarray:
        """The figures of those periods as they stand: NaN if none, and 0 if the group had ended."""
        ends = [self.rows.ends.get(name, np.inf) for name in self.groups]
        return np.where(times[:, None] > ends, 0, self.table_of(self._history.outcome, times))

    @cached_property
    def shares(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most of each final count that is known so far."""
        low, high = (self.table_of(own, self.times, 1.0) for own in shares_of(self._history))
        return low, high

    @property
    def share(self) -> np.ndarray:
        return np.mean(self.shares, axis=0)

    @cached_property
    def paths(self) -> np.ndarray:
        """Draws of the final figures."""
        values = self.forecast.cells.take(slice(len(self.forecast.history), None)).values()
        return values.reshape(len(values), len(self.times), -1)

    @cached_property
    def filter(self) -> Filter:
        """A provisional count is set beside the part of each path that would be in by now."""
        (low, high), rng, paths = self.shares, generator(self.seed, "reporting"), self.paths
        if (provisional := low < 1).any():
            # One draw of a range serves all the groups, as it does in a fit.
            shares = low + (high - low) * rng.uniform(size=(len(paths), len(self.times), 1))
            whole = np.round(np.maximum(paths[:, provisional], 0)).astype(np.int64)
            paths = paths.copy()
            paths[:, provisional] = np.maximum(
                rng.binomial(whole, shares[:, provisional]), 0 if are_counts(self.paths) else 0.5
            )
        usable = ~np.isin(self.times, self.passed_over)[:, None]
        return Filter(paths, np.where(usable, self.so_far(self.times), np.nan))

    def total(self, values: np.ndarray) -> np.ndarray:
        """Over the groups, which are the last axis."""
        flat = values.reshape(-1, len(self.groups))
        return add_up(flat, sums_into(np.zeros(len(self.groups), int))).reshape(values.shape[:-1])

    def expected(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A span's figures by group; draws of them from the data before it; and the part estimated.

        A provisional count is scaled up by its share, and so are its draws, which then have the
        chance of which events came in. A missing figure is the mean of its draws in both, so that
        only what has been reported is judged.
        """
        span, rng = times - self.times[0], generator(self.seed, f"span {times[0]}")
        so_far, share, paths = self.so_far(times), self.share[span], self.filter.paths[:, span]
        late = np.isnan(so_far)
        sums = np.stack([(paths / share * ~late).sum(axis=1), (paths * late).sum(axis=1)], axis=1)
        seen, missing = (self.filter.given(span[0], own, rng) for own in sums.swapaxes(0, 1))
        guess = missing.mean(axis=0).round(0 if are_counts(np.nan_to_num(so_far)) else 12)
        figures = np.nansum(so_far / share, axis=0) + guess
        return figures, seen + guess, figures - np.nansum(so_far, axis=0)

    def running_total(self, times: np.ndarray) -> np.ndarray:
        """Draws of all groups' total up to each of the periods, from the data before the first."""
        span, rng = times - self.times[0], generator(self.seed, "running total")
        return np.cumsum(self.total(self.filter.given(span[0], self.paths[:, span], rng)), axis=1)

    def year_total(self, year: np.ndarray, at: int) -> np.ndarray:
        """Draws of all groups' total of those periods, from the data up to one."""
        span, known = year - self.times[0], at - self.times[0] + 1
        so_far, to_come = self._parts(at)
        rest = self.filter.given(known, to_come[:, span].sum(axis=1), generator(self.seed, "year"))
        return self.total(rest + np.nansum(so_far[span], axis=0))

    def _parts(self, at: int) -> tuple[np.ndarray, np.ndarray]:
        """What had been reported up to a period, and the draws of all that had not."""
        so_far = np.where(self.times[:, None] <= at, self.so_far(self.times), np.nan)
        still = np.maximum(self.paths - self.filter.paths, 0)
        return so_far, np.where(np.isnan(so_far), self.paths, still)

    def updated(self, at: int) -> Forecast:
        """The forecast from the latest period, which stays a part of it even if it is final."""
        forecast, past, known = self.forecast, len(self.forecast.history), at - self.times[0] + 1
        so_far, to_come = self._parts(at)
        open_ = np.isnan(so_far) | (self.share < 1) | (self.times[:, None] == at)
        wanted = open_.any(axis=1)
        final = self.filter.given(known, to_come[:, wanted], generator(self.seed, "the future"))
        final = (final + np.nan_to_num(so_far[wanted]))[:, open_[wanted]]
        cells = forecast.cells
        figures, columns, estimated = (
            x.copy() for x in (cells.figures, cells.columns, cells.estimated)
        )
        figures[past:], columns[past:] = np.where(open_, np.nan, so_far), -1
        columns[past:][open_] = cells.draws.shape[1] + np.arange(open_.sum())
        estimated[past : past + known] = np.where(np.isnan(so_far), 1, 1 - self.share)[:known]
        draws = np.hstack([cells.draws, final])
        cells = replace(cells, figures=figures, columns=columns, estimated=estimated, draws=draws)
        times = np.append(forecast.past_times, self.times)
        return replace(
            forecast.holding(cells, forecast.axis, times, past + known - 1),
            late=self._late(at),
            excluded=self.rows.excluded,
            source=replace(
                Source.of_rows(self.rows),
                model=forecast.source.model if forecast.source else "",
                pandemic_passes=bool(forecast.source and forecast.source.pandemic_passes),
            ),
        )

    def _late(self, at: int) -> dict[str, str]:
        """The last period of each group that has not reported the latest."""
        rows, lacks = self._history, np.isnan(self.so_far(np.array([at]))[0])
        return {
            name: rows.calendar.text(rows.time[rows.group == rows.groups.index(name)].max())
            for name in np.array(self.groups)[lacks].tolist()
        }


def _unforeseen(inference: Inference, times: np.ndarray) -> np.ndarray:
    """Return the periods of a pandemic that the model takes to pass, but was fitted before."""
    axis, pandemic = inference.rows.calendar, getattr(inference.model, "pandemic", False)
    if not pandemic or in_pandemic(pandemic, axis, inference.rows.time).any():
        return times[:0]
    return times[in_pandemic(pandemic, axis, times)]
