"""Counts whose log mean carries a hidden Gaussian series."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_rs.deferred import special
from bayes_rs.engine.graph.count_distributions import CountDistribution, Distribution, poisson_means
from bayes_rs.engine.graph.linear_system import System
from bayes_rs.engine.kernels import box_cox

# A series whose transformed outcome is a mean plus errors from a linear state space system.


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


# The distribution of Poisson counts around a normal series.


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


# Counts whose log mean carries a hidden Gaussian series.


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
