"""A series whose transformed outcome is a mean plus errors from a linear state space system."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_rs.distributions.distribution import Distribution
from bayes_rs.distributions.system import System
from bayes_rs.kernels import box_cox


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
    def _one_step(self) -> np.ndarray:
        return self.system.one_step(self.e)

    @cached_property
    def _left_out(self) -> np.ndarray:
        return self.system.left_out(self.e)

    def normal_form(self) -> tuple[System, np.ndarray]:
        """A system, and errors that follow it."""
        return self.system, self.e

    def log_likelihood(self) -> np.ndarray:
        u, D = self._left_out
        return 0.5 * (np.log(D / (2 * np.pi)) - u**2 / D) + self._log_jacobian

    def joint_log_likelihood(self) -> np.ndarray:
        v, F = self._one_step
        return np.nansum(self._log_jacobian - 0.5 * (np.log(2 * np.pi * F) + v**2 / F), axis=-1)

    def replicate(self, rng: np.random.Generator) -> np.ndarray:
        u, D = self._left_out
        return self._outcome(self.e - u / D + rng.standard_normal(u.shape) / np.sqrt(D))

    def residuals(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        v, F = self._one_step
        return self._outcome(self.e - v), v / np.sqrt(F)

    def one_step(self, rng: np.random.Generator) -> np.ndarray:
        v, F = self._one_step
        return self._outcome(self.e - v + np.sqrt(F) * rng.standard_normal(v.shape))

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        return self._outcome(self.system.simulate(self.draws, rng))

    def predict(self, rng: np.random.Generator) -> np.ndarray:
        return self._outcome(self.system.draw_unseen(self.e, rng))

    def predicted_mean(self, rng: np.random.Generator) -> np.ndarray:
        pair = self.system.mirrored(self.e, self.system.draw_unseen(self.e, rng))
        return self._outcome(pair).mean(axis=0)

    def predict_beneath(self, added: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """`predict`, jointly with the observed rows less so much of their noise's variance."""
        return self._outcome(self.system.draw_beneath(self.e, added, rng))
