"""Bring a forecast up to date with what has been reported since, without a new fit.

This is the ensemble Kalman filter (Evensen 1994). Across the forecast's joint paths, a later value
is regressed on the earlier ones. Each path is then moved by what that regression makes of the gap
between the reported figures and its own. It needs only paths, so it serves every family, and
coefficients and a panel's shared trend learn from the new figures as the levels do.

Breaks and freak periods get the care that a fit gives them: a freak figure, such as a late batch of
reports, teaches nothing, and after a step the paths go on from the new level.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_rs.analysis.rescaling import are_counts, rescaled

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
        """What is added before the logarithm; or None, if there are values that have none."""
        lowest = min(self.paths.min(), np.nanmin(self.reported, initial=np.inf))
        if are_counts(self.paths):
            return _SMALL
        return 0.0 if lowest > 0 else None

    def _linear(self, values: np.ndarray) -> np.ndarray:
        return values if self._shift is None else np.log(values + self._shift)

    @cached_property
    def _odd_figures(self) -> tuple[np.ndarray, dict[int, int]]:
        """Which figures are freaks, by period and group; and each group's period of any step."""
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
        """The reported less each path, or else 0; and the groups' mean of that, by precision."""
        freaks, steps = self._odd_figures
        gaps = np.nan_to_num(self._linear(self.reported) - self._linear(self.paths)) * ~freaks
        for group, first in steps.items():
            gaps[:, first:, group] = 0
        variance = gaps.var(axis=0)
        weights = np.divide(1, variance, out=np.zeros_like(variance), where=variance > 1e-12)
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        return gaps, (gaps * weights).sum(axis=2)

    def given(self, known: int, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draws by anything by groups, of values of the same paths, given so many first periods."""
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
        """To where the gaps X would be 0."""
        centred = X - X.mean(axis=0)
        shift = _SMALL if (values <= 0).any() else self._shift or 0.0
        linear = values if self._shift is None else np.log(values + shift)
        slopes = np.linalg.pinv(centred.T @ centred, 1e-10, True) @ (centred.T @ linear)
        if self._shift is None:
            return values - X @ slopes
        of_mean = 1 + shift / np.maximum(values.mean(axis=0), 1e-3)
        return rescaled(values, np.exp(np.clip(-X @ slopes * of_mean, -5, 5)), rng)


def _spans(count: int) -> np.ndarray:
    """Periods by spans, with 1 where a period is in a span."""
    age = np.arange(count)[::-1]
    span = np.where(age < _SINGLY, age, _SINGLY + np.log2(np.maximum(age / _SINGLY, 1)).astype(int))
    return 1.0 * (span[:, None] == np.unique(span))
