"""A forecast from before the last year, beside the figures that have come in since."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_rs.core.forecast import Forecast
from bayes_rs.core.inference import Inference
from bayes_rs.core.predictive import forecast_of
from bayes_rs.core.results import Source
from bayes_rs.engine.sampling.settings import generator
from bayes_rs.engine.sampling.trace import Trace
from bayes_rs.models.pandemic import in_pandemic
from bayes_rs.questions.forecasts.outlook import are_counts, rescaled
from bayes_rs.questions.monitoring.inputs import Inputs
from bayes_rs.tables.coverage import shares_of
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import add_up, sums_into

# Bring a forecast up to date with what has been reported since, without a new fit.
#
# This is the ensemble Kalman filter (Evensen 1994). Across the forecast's joint paths, a later
# value is regressed on the earlier ones. Each path is then moved by what that regression makes of
# the gap between the reported figures and its own. It needs only paths, so it serves every family,
# and coefficients and a panel's shared trend learn from the new figures as the levels do.
#
# Breaks and freak periods get the care that a fit gives them: a freak figure, such as a late batch
# of reports, teaches nothing, and after a step the paths go on from the new level.

# The latest periods count one by one, and earlier ones in spans that double.
_SINGLY = 14
# Added to a count before its logarithm is taken, so that small counts are all but linear.
_SMALL = 10.0
# A figure is odd at this many sds from its paths, as in a fit's search for breaks.
_ODD = 4.0


@dataclass(frozen=True, eq=False)
class Filter:
    paths: np.ndarray
    """Draws by periods by groups, of the figures as they would have been reported so far."""
    reported: np.ndarray
    """Periods by groups. NaN where there is no figure to learn from."""

    @cached_property
    def _shift(self) -> float | None:
        """Return what is added before the logarithm, or None if some values have none."""
        lowest = min(self.paths.min(), np.nanmin(self.reported, initial=np.inf))
        if are_counts(self.paths):
            return _SMALL
        return 0.0 if lowest > 0 else None

    def _linear(self, values: np.ndarray) -> np.ndarray:
        return values if self._shift is None else np.log(values + self._shift)

    @cached_property
    def _odd_figures(self) -> tuple[np.ndarray, dict[int, int]]:
        """Return which figures are freaks, and each group's period of any step."""
        paths = self._linear(self.paths)
        misses = (self._linear(self.reported) - paths.mean(axis=0)).T
        limits, freaks, steps = _ODD * paths.std(axis=0).T, np.zeros(misses.shape, bool), {}
        for group in np.flatnonzero((abs(misses) > limits).any(axis=1)).tolist():
            seen = np.flatnonzero(~np.isnan(misses[group]) & (limits[group] > 1e-9))
            for place, period in enumerate(seen):
                miss, later = misses[group, period], misses[group, seen[place + 1 :]]
                if abs(miss) <= limits[group, period]:
                    continue
                lasts = len(later) and min(np.median(later) / miss, later[-1] / miss) > 0.5
                if not lasts:
                    freaks[group, period] = True
                elif self._shift is not None:  # a step is taken as a ratio
                    steps[group] = int(period)
                    misses[group] -= np.median(later)
        return freaks.T, steps

    @cached_property
    def _gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the reported figures less each path, and the groups' mean of that by precision."""
        freaks, steps = self._odd_figures
        gaps = np.nan_to_num(self._linear(self.reported) - self._linear(self.paths)) * ~freaks
        for group, first in steps.items():
            gaps[:, first:, group] = 0
        variance = gaps.var(axis=0)
        weights = np.divide(1, variance, out=np.zeros_like(variance), where=variance > 1e-12)
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        return gaps, (gaps * weights).sum(axis=2)

    def given(self, known: int, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return draws of values of the same paths, given so many first periods' figures."""
        if not known:
            return values
        (gaps, common), spans = self._gaps, _spans(known)
        shared = [common[:, :known] @ spans] if values.shape[-1] > 1 else []
        updated = np.empty(values.shape)
        for group in range(values.shape[-1]):
            X = np.hstack([gaps[:, :known, group] @ spans, *shared])
            draws = self._after_any_step(values[..., group].reshape(len(X), -1), group, known, rng)
            updated[..., group] = self._moved(draws, X, rng).reshape(values.shape[:-1])
        return updated

    def _after_any_step(
        self, values: np.ndarray, group: int, known: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Return the values times the ratio of the figures since a step to each path's."""
        freaks, steps = self._odd_figures
        since = np.arange(steps.get(group, known), known)
        since = since[~np.isnan(self.reported[since, group]) & ~freaks[since, group]]
        if not len(since):
            return values
        half = 0.5 * bool(self._shift)  # so that counts of 0 have a ratio
        expected = self.paths[:, since, group].sum(axis=1, keepdims=True)
        ratios = (self.reported[since, group].sum() + half) / (expected + half)
        return rescaled(values, ratios + np.zeros(values.shape), rng)

    def _moved(self, values: np.ndarray, X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the values, moved by their regression to where the gaps X would be 0."""
        centred = X - X.mean(axis=0)
        shift = _SMALL if (values <= 0).any() else self._shift or 0.0
        linear = values if self._shift is None else np.log(values + shift)
        slopes = np.linalg.pinv(centred.T @ centred, 1e-10, True) @ (centred.T @ linear)
        if self._shift is None:
            return values - X @ slopes
        of_mean = 1 + shift / np.maximum(values.mean(axis=0), 1e-3)
        return rescaled(values, np.exp(np.clip(-X @ slopes * of_mean, -5, 5)), rng)


def _spans(count: int) -> np.ndarray:
    """Return periods by spans, with 1 where a period is in a span."""
    age = np.arange(count)[::-1]
    span = np.where(age < _SINGLY, age, _SINGLY + np.log2(np.maximum(age / _SINGLY, 1)).astype(int))
    return 1.0 * (span[:, None] == np.unique(span))


# The filter's regressions want so many paths, if those times the rows are under the second.
_PATHS, _CELLS = 8000, 5_000_000


@dataclass(frozen=True, eq=False)
class Watch:
    """A forecast and the figures since.

    Arrays are by period and group, from the forecast's start.
    """

    forecast: Forecast
    rows: Rows
    """All that are known now."""
    seed: int
    passed_over: np.ndarray
    """The periods whose figures say nothing of later ones."""

    @classmethod
    def from_fit(cls, inference: Inference, inputs: Inputs) -> Watch:
        chains, draws = inference.shape
        copies = max(min(_PATHS, _CELLS // len(inputs.rows)) // (chains * draws), 1)
        if copies > 1:
            again = {"draw": np.tile(np.arange(draws), copies)}
            inference = replace(
                inference, trace=Trace(*(dataset.isel(again) for dataset in inference.trace))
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
        """Return the groups' names, with any that have ended."""
        return self.forecast.every_group or [""]

    def table_of(self, values: np.ndarray, times: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """Return those periods by groups, from a value for each row and any set aside."""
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
        """Return those periods' figures so far: NaN if none, and 0 if the group had ended."""
        ends = [self.rows.ends.get(name, np.inf) for name in self.groups]
        return np.where(times[:, None] > ends, 0, self.table_of(self._history.outcome, times))

    @cached_property
    def shares(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the most of each final count that is known so far."""
        low, high = (self.table_of(bound, self.times, 1.0) for bound in shares_of(self._history))
        return low, high

    @property
    def share(self) -> np.ndarray:
        return np.mean(self.shares, axis=0)

    @cached_property
    def paths(self) -> np.ndarray:
        """Return draws of the final figures."""
        values = self.forecast.cells.take(slice(len(self.forecast.history), None)).values()
        return values.reshape(len(values), len(self.times), -1)

    @cached_property
    def filter(self) -> Filter:
        """Return the filter.

        A provisional count meets the part of each path that would be in by now.
        """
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
        """Return the sum over the groups, which are the last axis."""
        flat = values.reshape(-1, len(self.groups))
        return add_up(flat, sums_into(np.zeros(len(self.groups), int))).reshape(values.shape[:-1])

    def expected(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a span's figures by group, their draws from earlier data, and the part estimated.

        A provisional count is scaled up by its share, and so are its draws, which then have the
        chance of which events came in. A missing figure is the mean of its draws in both, so that
        only what has been reported is judged.
        """
        span, rng = times - self.times[0], generator(self.seed, f"span {times[0]}")
        so_far, share, paths = self.so_far(times), self.share[span], self.filter.paths[:, span]
        late = np.isnan(so_far)
        sums = np.stack([(paths / share * ~late).sum(axis=1), (paths * late).sum(axis=1)], axis=1)
        seen, missing = (self.filter.given(span[0], part, rng) for part in sums.swapaxes(0, 1))
        guess = missing.mean(axis=0).round(0 if are_counts(np.nan_to_num(so_far)) else 12)
        figures = np.nansum(so_far / share, axis=0) + guess
        return figures, seen + guess, figures - np.nansum(so_far, axis=0)

    def running_total(self, times: np.ndarray) -> np.ndarray:
        """Return draws of the total up to each period, from the data before the first."""
        span, rng = times - self.times[0], generator(self.seed, "running total")
        return np.cumsum(self.total(self.filter.given(span[0], self.paths[:, span], rng)), axis=1)

    def year_total(self, year: np.ndarray, at: int) -> np.ndarray:
        """Return draws of all groups' total of those periods, from the data up to one."""
        span, known = year - self.times[0], at - self.times[0] + 1
        so_far, to_come = self._parts(at)
        rest = self.filter.given(known, to_come[:, span].sum(axis=1), generator(self.seed, "year"))
        return self.total(rest + np.nansum(so_far[span], axis=0))

    def _parts(self, at: int) -> tuple[np.ndarray, np.ndarray]:
        """Return what had been reported up to a period, and the draws of all that had not."""
        so_far = np.where(self.times[:, None] <= at, self.so_far(self.times), np.nan)
        still = np.maximum(self.paths - self.filter.paths, 0)
        return so_far, np.where(np.isnan(so_far), self.paths, still)

    def updated(self, at: int) -> Forecast:
        """Return the forecast from the latest period, which it includes even if final."""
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
                Source.from_rows(self.rows),
                model=forecast.source.model if forecast.source else "",
                pandemic_passes=bool(forecast.source and forecast.source.pandemic_passes),
            ),
        )

    def _late(self, at: int) -> dict[str, str]:
        """Return the last period of each group that has not reported the latest."""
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
