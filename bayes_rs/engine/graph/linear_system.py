"""A linear state space system: its errors, and draws of its states, under many parameter draws."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayes_rs.engine.kernels import smoothing

# Enough to fill the processor's vectors, and few enough for the covariances to stay in its cache.
_DRAWS_AT_ONCE = 32


class System(NamedTuple):
    """The arguments of `kernels.kalman`, as tensors, or as arrays after an axis of draws."""

    Z: Any
    H: Any
    steps: Any
    T: Any
    pattern: Any
    Q: Any
    P0: Any

    def one_step(self, e: np.ndarray) -> np.ndarray:
        """v and F, each draws by rows. Given the earlier rows, e is N(e - v, F)."""
        return self._in_batches(
            lambda own, e: np.stack(smoothing.filtered(e, *own)[:2]), e
        ).swapaxes(0, 1)

    def left_out(self, e: np.ndarray, summed: np.ndarray | None = None) -> np.ndarray:
        """u and D, each draws by rows. Given all the other rows, e is N(e - u / D, 1 / D).

        With `summed`, which marks some rows, the variance of the sum of their u from each row on.
        """
        marks = np.zeros(e.shape[-1]) if summed is None else summed.astype(float)

        def of(own: System, e: np.ndarray) -> np.ndarray:
            filtered = (*smoothing.filtered(e, *own), own.Z, own.steps, own.T, own.pattern)
            u, _ = smoothing.smoothed(*filtered, own._moves)
            D, of_sums = smoothing.variances(*filtered, marks)
            return np.stack([u, D] if summed is None else [u, D, of_sums])

        return self._in_batches(of, e).swapaxes(0, 1)

    def signal(self, states: np.ndarray) -> np.ndarray:
        return np.einsum("...nm,...nm->...n", self.Z, states)

    def simulate(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Errors, whatever was observed."""
        unseen = np.broadcast_to(np.nan, (draws, self.steps.shape[-1]))
        return self._in_batches(lambda own, _: own._simulated(rng)[1], unseen)

    def mean_states(self, e: np.ndarray) -> np.ndarray:
        """Given the errors e."""
        return self._in_batches(System._smoothed_states, e)

    def draw_states(self, e: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """States given the errors e, by the simulation smoother of Durbin and Koopman (2002)."""

        def of(own: System, e: np.ndarray) -> np.ndarray:
            states, simulated = own._simulated(rng)
            return states + own._smoothed_states(e - simulated)

        return self._in_batches(of, e)

    def draw_left_out(self, e: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Each error given all the others."""
        u, D = self.left_out(e)
        D = np.where(np.isnan(e), np.nan, D)
        return e - u / D + rng.standard_normal(e.shape) / np.sqrt(D)

    def repeated(self, e: np.ndarray) -> np.ndarray:
        """The observed rows that are followed by one to predict, of the same series and period."""
        again = (self.steps[0, 1:] == 0) & np.isnan(e[0, 1:]) & ~np.isnan(e[0, :-1])
        return np.flatnonzero(again & (self.Z[0, 1:] == self.Z[0, :-1]).all(axis=-1))

    def draw_unseen(self, e: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The errors that are NaN. One in a period that was observed is drawn as if it were not."""
        drawn = self.signal(self.draw_states(e, rng))
        drawn += np.sqrt(self.H) * rng.standard_normal(e.shape)
        if len(again := self.repeated(e)):
            drawn[:, again + 1] = self.draw_left_out(e, rng)[:, again]
        return drawn

    def draw_beneath(
        self, e: np.ndarray, added: np.ndarray | float, rng: np.random.Generator
    ) -> np.ndarray:
        """Every error, jointly. An observed one is drawn less so much of its noise's variance."""
        signal, seen = self.signal(self.draw_states(e, rng)), ~np.isnan(e)
        kept = np.where(seen, np.maximum(self.H - added, 0) / np.maximum(self.H, 1e-300), 0.0)
        variance = np.where(seen, kept * added, self.H)
        return rng.normal(signal + kept * np.nan_to_num(e - signal), np.sqrt(variance))

    def mirrored(self, e: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        """A draw of the unseen errors, and its mirror image about their mean.

        An average over the two has none of the draw's noise to first order.
        """
        mean = self.signal(self.mean_states(e))
        if len(again := self.repeated(e)):
            u, D = self.left_out(e)[..., again]
            mean[:, again + 1] = e[:, again] - u / D
        return np.array([drawn, 2 * mean - drawn])

    def _in_batches(
        self, compute: Callable[[System, np.ndarray], np.ndarray], e: np.ndarray
    ) -> np.ndarray:
        """Run it on a few draws at a time, with the draws last, as `kernels.smoothing` has them."""
        steps, pattern = (np.array(x[0], float) for x in (self.steps, self.pattern))
        if not e.shape[1] == self.Z.shape[1] == self.H.shape[1] == len(steps):
            raise ValueError(
                "The outcome and the state space system differ in their numbers of rows."
            )
        draws, found = max(len(x) for x in (e, *self)), []
        for first in range(0, draws, _DRAWS_AT_ONCE):
            own, Z, H, T, Q, P0 = (
                _draws_last(x, draws, first) for x in (e, self.Z, self.H, self.T, self.Q, self.P0)
            )
            found.append(np.moveaxis(compute(System(Z, H, steps, T, pattern, Q, P0), own), -1, 0))
        return np.concatenate(found)

    # These are of one such batch.

    @property
    def _moves(self) -> int:
        return int(abs(self.steps).sum())

    def _simulated(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """States, and the errors that they give."""
        shocks = rng.standard_normal((self._moves, *self.Z.shape[1:]))
        states = smoothing.propagated(
            shocks, self.steps, self.T, self.pattern, _root(self.P0), _root(self.Q)
        )
        noise = np.sqrt(self.H) * rng.standard_normal(self.H.shape)
        return states, np.einsum("nmd,nmd->nd", self.Z, states) + noise

    def _smoothed_states(self, e: np.ndarray) -> np.ndarray:
        """The mean of the shocks is P0 r, and then Q r (Durbin and Koopman 2012, section 4.6.2)."""
        structure = (self.steps, self.T, self.pattern)
        _, r = smoothing.smoothed(*smoothing.filtered(e, *self), self.Z, *structure, self._moves)
        return smoothing.propagated(r, *structure, self.P0, self.Q)


def _draws_last(values: np.ndarray, draws: int, first: int) -> np.ndarray:
    """One batch. An array with one draw serves them all."""
    batch = np.broadcast_to(values, (draws, *values.shape[1:]))[first : first + _DRAWS_AT_ONCE]
    return np.array(np.moveaxis(batch, 0, -1), float, order="C")


def _root(covariance: np.ndarray) -> np.ndarray:
    """A square root that allows for singular covariances. The draws are last."""
    if not np.any(covariance * (1 - np.eye(covariance.shape[1]))[..., None]):
        return np.sqrt(covariance)
    sizes, directions = np.linalg.eigh(np.moveaxis(covariance, -1, 0))
    roots = directions * np.sqrt(np.maximum(sizes, 0))[..., None, :]
    return np.ascontiguousarray(np.moveaxis(roots, 0, -1))
