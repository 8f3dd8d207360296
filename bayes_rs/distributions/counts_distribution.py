"""Counts that are independent given their log means, each of which may be uncertain."""

from dataclasses import dataclass

import numpy as np

from bayes_rs.deferred import special
from bayes_rs.distributions.distribution import Distribution
from bayes_rs.kernels import counts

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

    def own_log_means(self, rng: np.random.Generator) -> np.ndarray:
        """With the normal term drawn, given the counts."""
        arrays = (np.array(x, order="C") for x in (self.eta, self.variance))
        each = zip(*arrays, self.dispersion[:, 0], strict=True)
        return np.array([counts.draw_log_means(self.outcome, *draw, rng) for draw in each])

    def residuals(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return self.mean, self.quantile_residuals(self.log_likelihood(), rng)

    def quantile_residuals(self, log_densities: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Randomised, after Dunn and Smyth (1996)."""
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
    """Draws of the gamma multiple of its mean behind each negative binomial count, times that."""
    shape = 1 / np.maximum(dispersion, 1e-9)
    return mean * rng.gamma(shape + np.nan_to_num(counts), 1 / (shape + mean))
