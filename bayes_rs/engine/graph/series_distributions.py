"""Series under many draws of the parameters: a linear state space system, and outcomes on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_rs.deferred import special
from bayes_rs.engine.graph.count_distributions import CountDistribution, Distribution, poisson_means
from bayes_rs.engine.kernels import box_cox, smoothing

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
        """Return v and F, each draws by rows. Given the earlier rows, e is N(e - v, F)."""
        return self._in_batches(
            lambda batch, e: np.stack(smoothing.filtered(e, *batch)[:2]), e
        ).swapaxes(0, 1)

    def left_out(self, e: np.ndarray, summed: np.ndarray | None = None) -> np.ndarray:
        """Return u and D, each draws by rows. Given all the other rows, e is N(e - u / D, 1 / D).

        With `summed`, which marks some rows, the variance of the sum of their u from each row on.
        """
        marks = np.zeros(e.shape[-1]) if summed is None else summed.astype(float)

        def on_batch(batch: System, e: np.ndarray) -> np.ndarray:
            filtered = (
                *smoothing.filtered(e, *batch),
                batch.Z,
                batch.steps,
                batch.T,
                batch.pattern,
            )
            u, _ = smoothing.smoothed(*filtered, batch._moves)
            D, of_sums = smoothing.variances(*filtered, marks)
            return np.stack([u, D] if summed is None else [u, D, of_sums])

        return self._in_batches(on_batch, e).swapaxes(0, 1)

    def signal(self, states: np.ndarray) -> np.ndarray:
        return np.einsum("...nm,...nm->...n", self.Z, states)

    def simulate(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Simulate errors, whatever was observed."""
        unseen = np.broadcast_to(np.nan, (draws, self.steps.shape[-1]))
        return self._in_batches(lambda batch, _: batch._simulated(rng)[1], unseen)

    def mean_states(self, e: np.ndarray) -> np.ndarray:
        """Return the states' means, given the errors e."""
        return self._in_batches(System._smoothed_states, e)

    def draw_states(self, e: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw states given the errors e, by Durbin and Koopman's (2002) simulation smoother."""

        def on_batch(batch: System, e: np.ndarray) -> np.ndarray:
            states, simulated = batch._simulated(rng)
            return states + batch._smoothed_states(e - simulated)

        return self._in_batches(on_batch, e)

    def draw_left_out(self, e: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return each error given all the others."""
        u, D = self.left_out(e)
        D = np.where(np.isnan(e), np.nan, D)
        return e - u / D + rng.standard_normal(e.shape) / np.sqrt(D)

    def repeated(self, e: np.ndarray) -> np.ndarray:
        """Return the observed rows that a row to predict repeats, in series and period."""
        again = (self.steps[0, 1:] == 0) & np.isnan(e[0, 1:]) & ~np.isnan(e[0, :-1])
        return np.flatnonzero(again & (self.Z[0, 1:] == self.Z[0, :-1]).all(axis=-1))

    def draw_unseen(self, e: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the errors that are NaN.

        One in a period that was observed is drawn as if it were not.
        """
        drawn = self.signal(self.draw_states(e, rng))
        drawn += np.sqrt(self.H) * rng.standard_normal(e.shape)
        if len(again := self.repeated(e)):
            drawn[:, again + 1] = self.draw_left_out(e, rng)[:, again]
        return drawn

    def sample_latent_signal(
        self, e: np.ndarray, added: np.ndarray | float, rng: np.random.Generator
    ) -> np.ndarray:
        """Return every error, jointly.

        An observed one is drawn less so much of its noise's variance.
        """
        signal, seen = self.signal(self.draw_states(e, rng)), ~np.isnan(e)
        kept = np.where(seen, np.maximum(self.H - added, 0) / np.maximum(self.H, 1e-300), 0.0)
        variance = np.where(seen, kept * added, self.H)
        return rng.normal(signal + kept * np.nan_to_num(e - signal), np.sqrt(variance))

    def mirrored(self, e: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        """Return a draw of the unseen errors, and its mirror image about their mean.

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
        draws, results = max(len(x) for x in (e, *self)), []
        for first in range(0, draws, _DRAWS_AT_ONCE):
            errors, Z, H, T, Q, P0 = (
                _draws_last(x, draws, first) for x in (e, self.Z, self.H, self.T, self.Q, self.P0)
            )
            results.append(
                np.moveaxis(compute(System(Z, H, steps, T, pattern, Q, P0), errors), -1, 0)
            )
        return np.concatenate(results)

    # These are of one such batch.

    @property
    def _moves(self) -> int:
        return int(abs(self.steps).sum())

    def _simulated(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Simulate states, and the errors that they give."""
        shocks = rng.standard_normal((self._moves, *self.Z.shape[1:]))
        states = smoothing.propagated(
            shocks, self.steps, self.T, self.pattern, _root(self.P0), _root(self.Q)
        )
        noise = np.sqrt(self.H) * rng.standard_normal(self.H.shape)
        return states, np.einsum("nmd,nmd->nd", self.Z, states) + noise

    def _smoothed_states(self, e: np.ndarray) -> np.ndarray:
        """Return the smoothed states (Durbin and Koopman 2012, section 4.6.2).

        The mean of the shocks is P0 r, and then Q r.
        """
        structure = (self.steps, self.T, self.pattern)
        _, r = smoothing.smoothed(*smoothing.filtered(e, *self), self.Z, *structure, self._moves)
        return smoothing.propagated(r, *structure, self.P0, self.Q)


def _draws_last(values: np.ndarray, draws: int, first: int) -> np.ndarray:
    """Return one batch. An array with one draw serves them all."""
    batch = np.broadcast_to(values, (draws, *values.shape[1:]))[first : first + _DRAWS_AT_ONCE]
    return np.array(np.moveaxis(batch, 0, -1), float, order="C")


def _root(covariance: np.ndarray) -> np.ndarray:
    """Return a square root that allows for singular covariances. The draws are last."""
    if not np.any(covariance * (1 - np.eye(covariance.shape[1]))[..., None]):
        return np.sqrt(covariance)
    sizes, directions = np.linalg.eigh(np.moveaxis(covariance, -1, 0))
    roots = directions * np.sqrt(np.maximum(sizes, 0))[..., None, :]
    return np.ascontiguousarray(np.moveaxis(roots, 0, -1))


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
        """Return a system, and errors that follow it."""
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

    def predict_with_signal(self, added: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Predict jointly with the observed rows, less so much of their noise's variance."""
        return self._outcome(self.system.sample_latent_signal(self.e, added, rng))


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
        """Return the variance that counting adds to an observed row."""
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
        """Return the log mean's errors.

        A row in a period that was seen is drawn as if it were not.
        """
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
        """Predict jointly with the Poisson mean that each observed count came from."""
        errors = self.system.sample_latent_signal(self.e, self._chance, rng)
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
        """Return each count's distribution with its own latent value integrated out."""
        u, D = self.system.left_out(self.latent)
        return self._counts(self.latent - u / D, 1 / D)

    @property
    def e(self) -> np.ndarray:
        return self.latent

    def normal_form(self) -> tuple[System, np.ndarray]:
        """Return the normal model that best matches the counts near this draw, and its errors."""
        mu = np.exp(self.mean + self.latent)
        return self.system._replace(H=1 / mu + self.dispersion), self.latent + self.outcome / mu - 1

    @cached_property
    def _ahead(self) -> CountDistribution:
        """Return each count's distribution given the earlier rows."""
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
        """Predict jointly with the Poisson mean that each observed count came from."""
        latent = self.system.sample_latent_signal(self.latent, 0.0, rng)
        rates = poisson_means(np.exp(self.mean + latent), self.dispersion, self.outcome, rng)
        return self._counts(latent).simulate(rng), rates
