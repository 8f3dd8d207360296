"""Counts whose log means share a normal effect within each site."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_rs.deferred import special
from bayes_rs.engine.kernels import counts, sites
from bayes_rs.engine.kernels.sites import draw_effects, left_out

# What an outcome's distribution provides. Arrays are draws by rows, on the scale of the data.

ADDED_TERM = "added_term"
"""The variable of a term that the user added to the mean, in each row."""


class Distribution(ABC):
    """The distribution of the outcome under each of a batch of parameter draws."""

    @property
    def discrete(self) -> bool:
        return False

    @abstractmethod
    def log_likelihood(self) -> np.ndarray:
        """Return the log-density of each row given all the others: what leave-one-out needs."""

    def joint_log_likelihood(self) -> np.ndarray:
        """Return the log-density of all rows together, for each draw."""
        return self.log_likelihood().sum(axis=-1)

    @abstractmethod
    def replicate(self, rng: np.random.Generator) -> np.ndarray:
        """Return a draw of each row from the distribution that `log_likelihood` scores."""

    @abstractmethod
    def residuals(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return fitted values, and residuals that are independent N(0, 1) under the model."""

    def one_step(self, rng: np.random.Generator) -> np.ndarray:
        """Return a draw of each row from the distribution that its residual is measured against."""
        return self.replicate(rng)

    @abstractmethod
    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        """Return a whole new data set, whatever was observed."""

    def predict(self, rng: np.random.Generator) -> np.ndarray:
        """Return a joint draw of the rows that were not observed, given those that were."""
        return self.simulate(rng)

    @abstractmethod
    def predicted_mean(self, rng: np.random.Generator) -> np.ndarray:
        """Return the mean of what `predict` draws, with little or no Monte Carlo noise."""


# Counts that are independent given their log means, each of which may be uncertain.

# Priors can suggest means that no integer holds.
_LARGEST_MEAN = 1e15
_LARGEST_LOG = 300.0
_POISSON = 1e-9


@dataclass(eq=False)
class CountDistribution(Distribution):
    """The distribution of `kernels.counts`. `dispersion` is draws by 1, and 0 for the Poisson.

    It may be draws by rows for all that does not call that kernel.
    """

    outcome: np.ndarray
    draws: int
    eta: np.ndarray
    variance: np.ndarray
    dispersion: np.ndarray

    discrete = True

    def __post_init__(self) -> None:
        shape = (self.draws, len(self.outcome))
        self.eta, self.variance = (np.broadcast_to(x, shape) for x in (self.eta, self.variance))
        self.dispersion = np.broadcast_to(self.dispersion, (self.draws, self.dispersion.shape[-1]))
        self.outcome = np.array(self.outcome, float)

    @property
    def mean(self) -> np.ndarray:
        return np.exp(np.minimum(self.eta + self.variance / 2, _LARGEST_LOG))

    def log_likelihood(self) -> np.ndarray:
        arrays = (np.array(x, order="C") for x in (self.eta, self.variance, self.dispersion))
        return np.array([counts.pointwise(self.outcome, *x)[0] for x in zip(*arrays, strict=True)])

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        log_mean = self.eta
        if self.variance.any():
            log_mean = log_mean + np.sqrt(self.variance) * rng.standard_normal(log_mean.shape)
        mean = np.exp(np.minimum(log_mean, np.log(_LARGEST_MEAN)))
        if self.dispersion.any():
            alpha = np.maximum(self.dispersion, _POISSON)
            mean = mean * rng.gamma(1 / alpha, alpha, mean.shape)
        return rng.poisson(np.minimum(mean, _LARGEST_MEAN))

    def replicate(self, rng: np.random.Generator) -> np.ndarray:
        return self.simulate(rng)

    def predicted_mean(self, rng: np.random.Generator) -> np.ndarray:
        return self.mean

    def posterior_log_means(self, rng: np.random.Generator) -> np.ndarray:
        """Return the log means with their normal term drawn, given the counts."""
        arrays = (np.array(x, order="C") for x in (self.eta, self.variance))
        each = zip(*arrays, self.dispersion[:, 0], strict=True)
        return np.array([counts.draw_log_means(self.outcome, *draw, rng) for draw in each])

    def residuals(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return self.mean, self.quantile_residuals(self.log_likelihood(), rng)

    def quantile_residuals(self, log_densities: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return randomised quantile residuals, after Dunn and Smyth (1996)."""
        cumulative, some = np.exp(log_densities), self.outcome > 0
        below = rng.uniform(size=len(self.outcome)) * cumulative
        cumulative[:, some] = self._of_rows(some)._cumulative()  # that of a 0 is its density
        return special.ndtri(np.clip(cumulative - below, 1e-12, 1 - 1e-12))

    def _of_rows(self, which: np.ndarray) -> "CountDistribution":
        dispersion = self.dispersion[:, which] if self.dispersion.shape[1] > 1 else self.dispersion
        eta, variance = self.eta[:, which], self.variance[:, which]
        return CountDistribution(self.outcome[which], self.draws, eta, variance, dispersion)

    def _cumulative(self) -> np.ndarray:
        y, shape = self.outcome + 1, 1 / np.maximum(self.dispersion, _POISSON)

        def given(log_mean: np.ndarray) -> np.ndarray:
            if not self.dispersion.any():
                return special.gammaincc(y, np.exp(log_mean))
            return special.betainc(shape, y, shape / (shape + np.exp(log_mean)))

        if not self.variance.any():
            return given(self.eta)
        nodes, weights = np.polynomial.hermite_e.hermegauss(11)
        sd, weights = np.sqrt(self.variance), weights / weights.sum()
        summed = sum(w * given(self.eta + sd * x) for x, w in zip(nodes, weights, strict=True))
        # The count is y or less when the log mean is below a log ratio of gammas. Where that ratio
        # is much the narrower, the sum above is coarse, and a normal stands in for the ratio well.
        centre = special.digamma(y) - special.digamma(shape) + np.log(shape)
        spread = special.polygamma(1, y) + special.polygamma(1, shape)
        normal = special.ndtr((centre - self.eta) / np.sqrt(spread + self.variance))
        return np.where(self.variance > 4 * spread, normal, summed)


def poisson_means(
    mean: np.ndarray, dispersion: np.ndarray, counts: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw the Poisson mean behind each negative binomial count."""
    shape = 1 / np.maximum(dispersion, 1e-9)
    return mean * rng.gamma(shape + np.nan_to_num(counts), 1 / (shape + mean))


# Counts whose log means share a normal effect within each site.


def of_each_site(values: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Return, in every row, the value of its site's first row."""
    return values[..., np.flatnonzero(first)[np.cumsum(first > 0) - 1]]


@dataclass(eq=False)
class SiteDistribution(CountDistribution):
    """As in `kernels.sites`. Each row has its own dispersion. NaN marks a row to predict."""

    first: np.ndarray

    def _terms(self) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield the kernel's y, c, s, v and first, for each draw."""
        seen, y = ~np.isnan(self.outcome), np.nan_to_num(self.outcome)
        for eta, variance, dispersion in zip(self.eta, self.variance, self.dispersion, strict=True):
            alpha = dispersion + sites.POISSON
            yield y, seen * (y + 1 / alpha), alpha * np.exp(eta), np.array(variance), self._first

    @cached_property
    def _first(self) -> np.ndarray:
        return np.array(self.first, float)

    @cached_property
    def _left_out(self) -> tuple[np.ndarray, CountDistribution]:
        """Return each row's log-density and u's distribution, given its site's other rows."""
        terms, means, variances = np.stack(
            [left_out(*arguments) for arguments in self._terms()], axis=1
        )
        some = np.flatnonzero(self.outcome > 1)
        y, alpha = self.outcome[some], np.broadcast_to(self.dispersion, terms.shape)[:, some]
        size = 1 / (alpha + sites.POISSON)
        terms[:, some] -= special.betaln(size, y) + np.log(y) + y * np.log(size)
        dist = CountDistribution(
            self.outcome, self.draws, self.eta + means, variances, self.dispersion
        )
        return terms + self.outcome * self.eta, dist

    def log_likelihood(self) -> np.ndarray:
        return self._left_out[0]

    def site_log_likelihood(self) -> np.ndarray:
        """Return draws by sites."""
        shape = self.eta.shape
        arrays = (
            np.broadcast_to(x, shape).copy() for x in (self.eta, self.variance, self.dispersion)
        )
        each = (
            sites.negative_binomial(self.outcome, *x, self._first)
            for x in zip(*arrays, strict=True)
        )
        return np.array([outputs[0][self._first > 0] for outputs in each])

    def joint_log_likelihood(self) -> np.ndarray:
        return self.site_log_likelihood().sum(axis=1)

    def replicate(self, rng: np.random.Generator) -> np.ndarray:
        return self._left_out[1].simulate(rng)

    def residuals(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        densities, dist = self._left_out
        return dist.mean, dist.quantile_residuals(densities, rng)

    def _given(self, log_means: np.ndarray) -> CountDistribution:
        return CountDistribution(self.outcome, self.draws, log_means, np.zeros(1), self.dispersion)

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        effects = np.sqrt(self.variance) * rng.standard_normal(self.eta.shape)
        return self._given(self.eta + of_each_site(effects, self._first)).simulate(rng)

    def posterior_log_means(self, rng: np.random.Generator) -> np.ndarray:
        return self.eta + np.array([draw_effects(*arguments, rng) for arguments in self._terms()])
