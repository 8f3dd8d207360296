"""The distribution of Poisson counts around a normal series."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_rs.deferred import special
from bayes_rs.distributions.counts_distribution import CountDistribution, poisson_means
from bayes_rs.distributions.distribution import Distribution
from bayes_rs.distributions.system import System


@dataclass(eq=False)
class CountedDistribution(Distribution):
    """log(mu) = mean + errors, where `prior` is the errors' own system."""

    outcome: np.ndarray
    draws: int
    mean: np.ndarray
    size: np.ndarray
    logs: np.ndarray
    dispersion: np.ndarray
    """Of each row: its counts are Poisson around a lognormal multiple of mu, with mean 1."""
    prior: System

    @cached_property
    def _chance(self) -> np.ndarray:
        """The variance that counting adds to an observed row."""
        return np.where(np.isnan(self.outcome), 0.0, 1 / self.size + self.dispersion)

    @cached_property
    def system(self) -> System:
        return self.prior._replace(H=self.prior.H + self._chance)

    @cached_property
    def e(self) -> np.ndarray:
        working = self.logs + self.outcome / self.size - 1
        return np.broadcast_to(working - self.mean, (self.draws, len(self.outcome)))

    def normal_form(self) -> tuple[System, np.ndarray]:
        return self.system, self.e

    @cached_property
    def _one_step(self) -> np.ndarray:
        return self.system.one_step(self.e)

    def _counts(self, errors: np.ndarray, variance: np.ndarray) -> CountDistribution:
        whole, poisson = np.round(self.outcome), np.zeros((1, 1))
        extra = np.log1p(self.dispersion)
        eta = self.mean + errors - extra / 2
        return CountDistribution(whole, self.draws, eta, np.maximum(variance, 0) + extra, poisson)

    @cached_property
    def _left_out(self) -> CountDistribution:
        u, D = self.system.left_out(self.e)
        return self._counts(self.e - u / D, 1 / D - self._chance)

    def log_likelihood(self) -> np.ndarray:
        return self._left_out.log_likelihood()

    def joint_log_likelihood(self) -> np.ndarray:
        (v, F), y, size = self._one_step, self.outcome, self.size
        poisson = y * np.log(size) - size - special.gammaln(y + 1)
        return (poisson - 0.5 * (np.log(F * size) + v**2 / F - (y - size) ** 2 / size)).sum(axis=-1)

    def replicate(self, rng: np.random.Generator) -> np.ndarray:
        return self._left_out.simulate(rng).astype(float)

    def residuals(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        v, F = self._one_step
        return np.exp(self.mean + self.e - v), v / np.sqrt(F)

    def one_step(self, rng: np.random.Generator) -> np.ndarray:
        v, F = self._one_step
        return self._counts(self.e - v, F - self._chance).simulate(rng)

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        errors = self.prior.simulate(self.draws, rng)
        return self._counts(errors, np.zeros(1)).simulate(rng).astype(float)

    def _unseen(self, rng: np.random.Generator) -> np.ndarray:
        """The log mean's errors. A row in a period that was seen is drawn as if it were not."""
        errors = self.system.signal(self.system.draw_states(self.e, rng))
        errors += np.sqrt(self.prior.H) * rng.standard_normal(errors.shape)
        if len(again := self.system.repeated(self.e)):
            u, D = self.system.left_out(self.e)[..., again]
            spread = np.sqrt(np.maximum(1 / D - self._chance[again], 0))
            errors[:, again + 1] = rng.normal(self.e[:, again] - u / D, spread)
        return errors

    def predict(self, rng: np.random.Generator) -> np.ndarray:
        return self._counts(self._unseen(rng), np.zeros(1)).simulate(rng).astype(float)

    def predicted_mean(self, rng: np.random.Generator) -> np.ndarray:
        return np.exp(self.mean + self.system.mirrored(self.e, self._unseen(rng))).mean(axis=0)

    def predict_with_rates(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """`predict`, jointly with the Poisson mean that each observed count came from."""
        errors = self.system.draw_beneath(self.e, self._chance, rng)
        rates = poisson_means(np.exp(self.mean + errors), self.dispersion, self.outcome, rng)
        return self._counts(errors, np.zeros(1)).simulate(rng).astype(float), rates
