"""Counts whose log means share a normal effect within each site."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_rs.deferred import special
from bayes_rs.distributions.counts_distribution import CountDistribution
from bayes_rs.kernels import site_effects, sites


def of_each_site(values: np.ndarray, first: np.ndarray) -> np.ndarray:
    """In every row, the value of its site's first row."""
    return values[..., np.flatnonzero(first)[np.cumsum(first > 0) - 1]]


@dataclass(eq=False)
class SiteDistribution(CountDistribution):
    """As in `kernels.sites`. Each row has its own dispersion. NaN marks a row to predict."""

    first: np.ndarray

    def _terms(self) -> Iterator[tuple[np.ndarray, ...]]:
        """For each draw, the kernel's y, c, s, v and first."""
        seen, y = ~np.isnan(self.outcome), np.nan_to_num(self.outcome)
        for eta, variance, dispersion in zip(self.eta, self.variance, self.dispersion, strict=True):
            alpha = dispersion + sites.POISSON
            yield y, seen * (y + 1 / alpha), alpha * np.exp(eta), np.array(variance), self._first

    @cached_property
    def _first(self) -> np.ndarray:
        return np.array(self.first, float)

    @cached_property
    def _left_out(self) -> tuple[np.ndarray, CountDistribution]:
        """Each row's log-density given its site's other rows, and u's distribution given them."""
        terms, means, variances = np.stack(
            [site_effects.left_out(*own) for own in self._terms()], axis=1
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
        """Draws by sites."""
        shape = self.eta.shape
        arrays = (
            np.broadcast_to(x, shape).copy() for x in (self.eta, self.variance, self.dispersion)
        )
        each = (
            sites.negative_binomial(self.outcome, *x, self._first)
            for x in zip(*arrays, strict=True)
        )
        return np.array([found[0][self._first > 0] for found in each])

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

    def own_log_means(self, rng: np.random.Generator) -> np.ndarray:
        return self.eta + np.array([site_effects.draw_effects(*own, rng) for own in self._terms()])
