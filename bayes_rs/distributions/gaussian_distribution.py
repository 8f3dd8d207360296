"""A series whose transformed outcome is a mean plus errors from a linear state space system."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_rs.distributions.distribution import Distribution
from bayes_rs.kernels import box_cox, kalman


class System(NamedTuple):
    """The arguments of `kernels.kalman`, as tensors, or as arrays after an axis of draws."""

    Z: Any
    H: Any
    steps: Any
    T: Any
    pattern: Any
    Q: Any
    P0: Any

    def each(self, kernel: Callable[..., Any], *leading: np.ndarray) -> list[Any]:
        return _each(kernel, *leading, *self)

    def errors(self, e: np.ndarray) -> np.ndarray:
        """v, F, u and D of `kalman.errors`, each draws by rows."""
        return np.array(self.each(kalman.errors, e)).swapaxes(0, 1)

    def signal(self, states: np.ndarray) -> np.ndarray:
        return np.einsum("...nm,...nm->...n", self.Z, states)

    def propagate(self, shocks: np.ndarray) -> np.ndarray:
        return np.array(_each(kalman.propagate, self.steps, self.T, self.pattern, shocks))

    def simulate(self, draws: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Shocks and measurement noise."""
        steps = self.steps[0].astype(int)
        group = np.repeat(np.cumsum(steps < 0) - 1, abs(steps))
        starts = np.repeat(steps < 0, abs(steps))
        shocks = rng.standard_normal((draws, len(group), self.Z.shape[-1]))
        root_P0, root_Q = _root(self.P0), _root(self.Q)
        for g in range(self.Q.shape[1]):
            for chosen, root in ((starts, root_P0), (~starts, root_Q)):
                moves = np.flatnonzero(chosen & (group == g))
                shocks[:, moves] = shocks[:, moves] @ root[:, g].mT
        return shocks, np.sqrt(self.H) * rng.standard_normal((draws, len(steps)))

    def draw_states(self, e: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """States given the errors e, by the simulation smoother of Durbin and Koopman (2002)."""
        shocks, noise = self.simulate(len(e), rng)
        simulated = self.signal(self.propagate(shocks)) + noise
        return self.propagate(shocks + np.array(self.each(kalman.smoothed_shocks, e - simulated)))

    def draw_left_out(self, e: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Each error given all the others."""
        _, _, u, D = self.errors(e)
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
        mean = self.signal(self.propagate(np.array(self.each(kalman.smoothed_shocks, e))))
        if len(again := self.repeated(e)):
            _, _, u, D = (x[:, again] for x in self.errors(e))
            mean[:, again + 1] = e[:, again] - u / D
        return np.array([drawn, 2 * mean - drawn])


def _each(kernel: Callable[..., Any], *batches: np.ndarray) -> list[Any]:
    """Run a kernel on each draw. An argument with one draw serves them all."""
    ready = [np.require(batch, float, ["C", "W"]) for batch in batches]
    draws = max(map(len, ready))
    return [kernel(*(batch[i % len(batch)] for batch in ready)) for i in range(draws)]


def _root(covariance: np.ndarray) -> np.ndarray:
    """A square root that allows for singular covariances."""
    if not np.any(covariance * (1 - np.eye(covariance.shape[-1]))):
        return np.sqrt(covariance)
    sizes, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(np.maximum(sizes, 0))[..., None, :]


@dataclass(eq=False)
class GaussianDistribution(Distribution):
    """link(y / unit) = mean + scale * errors, where the link is the identity or Box-Cox."""

    outcome: np.ndarray
    draws: int
    link: str
    mean: np.ndarray
    scale: np.ndarray
    unit: np.ndarray
    power: np.ndarray
    system: System

    def to_data_scale(self, z: np.ndarray) -> np.ndarray:
        if self.link == "identity":
            return z * self.unit
        return box_cox.inverse(z, self.power[:, None]) * self.unit

    def _outcome(self, errors: np.ndarray) -> np.ndarray:
        return self.to_data_scale(self.mean + self.scale * errors)

    @cached_property
    def e(self) -> np.ndarray:
        z = self.outcome / self.unit
        if self.link != "identity":
            z = box_cox.transform(z, self.power[:, None])
        return np.broadcast_to((z - self.mean) / self.scale, (self.draws, self.outcome.shape[-1]))

    @cached_property
    def _log_jacobian(self) -> np.ndarray:
        jacobian = -np.log(self.unit * self.scale)
        if self.link == "identity":
            return jacobian
        return jacobian + (self.power[:, None] - 1) * np.log(self.outcome / self.unit)

    @cached_property
    def errors(self) -> np.ndarray:
        return self.system.errors(self.e)

    def normal_form(self) -> tuple[System, np.ndarray]:
        """A system, and errors that follow it."""
        return self.system, self.e

    def log_likelihood(self) -> np.ndarray:
        _, _, u, D = self.errors
        return 0.5 * (np.log(D / (2 * np.pi)) - u**2 / D) + self._log_jacobian

    def joint_log_likelihood(self) -> np.ndarray:
        v, F, _, _ = self.errors
        return np.nansum(self._log_jacobian - 0.5 * (np.log(2 * np.pi * F) + v**2 / F), axis=-1)

    def replicate(self, rng: np.random.Generator) -> np.ndarray:
        _, _, u, D = self.errors
        return self._outcome(self.e - u / D + rng.standard_normal(u.shape) / np.sqrt(D))

    def residuals(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        v, F, _, _ = self.errors
        return self._outcome(self.e - v), v / np.sqrt(F)

    def one_step(self, rng: np.random.Generator) -> np.ndarray:
        v, F, _, _ = self.errors
        return self._outcome(self.e - v + np.sqrt(F) * rng.standard_normal(v.shape))

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        shocks, noise = self.system.simulate(self.draws, rng)
        return self._outcome(self.system.signal(self.system.propagate(shocks)) + noise)

    def predict(self, rng: np.random.Generator) -> np.ndarray:
        return self._outcome(self.system.draw_unseen(self.e, rng))

    def predicted_mean(self, rng: np.random.Generator) -> np.ndarray:
        pair = self.system.mirrored(self.e, self.system.draw_unseen(self.e, rng))
        return self._outcome(pair).mean(axis=0)

    def predict_beneath(self, added: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """`predict`, jointly with the observed rows less so much of their noise's variance."""
        return self._outcome(self.system.draw_beneath(self.e, added, rng))
