"""Bring a forecast up to date with what has been reported since, without a new fit.

This is the ensemble Kalman filter (Evensen 1994). Across the forecast's joint paths, a later value
is regressed on the earlier ones. Each path is then moved by what that regression makes of the gap
between the reported figures and its own. It needs only paths, so it serves every family, and
coefficients and a panel's shared trend learn from the new figures as the levels do.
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
    def _gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """The reported less each path, or else 0; and the groups' mean of that, by precision."""
        gaps = np.nan_to_num(self._linear(self.reported) - self._linear(self.paths))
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
        found = np.empty(values.shape)
        for group in range(values.shape[-1]):
            X, own = np.hstack([gaps[:, :known, group] @ spans, *shared]), values[..., group]
            found[..., group] = self._moved(own.reshape(len(X), -1), X, rng).reshape(own.shape)
        return found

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
