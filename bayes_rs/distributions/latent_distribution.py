"""Counts whose log mean carries a hidden Gaussian series."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_rs.distributions.counts_distribution import CountDistribution, poisson_means
from bayes_rs.distributions.distribution import Distribution
from bayes_rs.distributions.system import System


@dataclass(eq=False)
class LatentCountDistribution(Distribution):
    """log(mu) = mean + latent, where `system` is the latent's prior. NaN marks what to predict."""

    outcome: np.ndarray
    draws: int
    mean: np.ndarray
    latent: np.ndarray
    dispersion: np.ndarray
    system: System

    discrete = True

    def _counts(self, latent: np.ndarray, variance: np.ndarray | float = 0.0) -> CountDistribution:
        eta = self.mean + latent
        return CountDistribution(
            self.outcome, self.draws, eta, np.asarray(variance), self.dispersion
        )

    @cached_property
    def _left_out(self) -> CountDistribution:
        """With each row's own latent value integrated out, which keeps leave-one-out stable."""
        u, D = self.system.left_out(self.latent)
        return self._counts(self.latent - u / D, 1 / D)

    @property
    def e(self) -> np.ndarray:
        return self.latent

    def normal_form(self) -> tuple[System, np.ndarray]:
        """The normal model that best matches the counts near this draw, and its errors."""
        mu = np.exp(self.mean + self.latent)
        return self.system._replace(H=1 / mu + self.dispersion), self.latent + self.outcome / mu - 1

    @cached_property
    def _ahead(self) -> CountDistribution:
        """Given earlier rows."""
        system, working = self.normal_form()
        v, F = system.one_step(working)
        return self._counts(working - v, np.maximum(F - system.H, 0))

    def log_likelihood(self) -> np.ndarray:
        return self._left_out.log_likelihood()

    def joint_log_likelihood(self) -> np.ndarray:
        return self._counts(self.latent).joint_log_likelihood()

    def replicate(self, rng: np.random.Generator) -> np.ndarray:
        return self._left_out.simulate(rng)

    def one_step(self, rng: np.random.Generator) -> np.ndarray:
        return self._ahead.simulate(rng)

    def residuals(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return np.exp(self._ahead.eta), self._ahead.residuals(rng)[1]

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        return self._counts(self.latent).simulate(rng)

    def predict(self, rng: np.random.Generator) -> np.ndarray:
        return self._counts(self.system.draw_unseen(self.latent, rng)).simulate(rng)

    def predicted_mean(self, rng: np.random.Generator) -> np.ndarray:
        pair = self.system.mirrored(self.latent, self.system.draw_unseen(self.latent, rng))
        return np.exp(self.mean + pair).mean(axis=0)

    def predict_with_rates(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """`predict`, jointly with the Poisson mean that each observed count came from."""
        latent = self.system.draw_beneath(self.latent, 0.0, rng)
        rates = poisson_means(np.exp(self.mean + latent), self.dispersion, self.outcome, rng)
        return self._counts(latent).simulate(rng), rates
