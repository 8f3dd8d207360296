"""The Poisson and negative binomial likelihoods, with a normal term integrated out."""

import numpy as np
import pytensor.tensor as pt

from bayes_rs.deferred import Tensor
from bayes_rs.distributions.counts_distribution import CountDistribution
from bayes_rs.distributions.gaussian import SYSTEM_SIGNATURE
from bayes_rs.distributions.latent_distribution import LatentCountDistribution
from bayes_rs.distributions.ops import Kernel
from bayes_rs.distributions.parameters import data
from bayes_rs.distributions.system import System
from bayes_rs.distributions.vectors import DistributionVariable, observe
from bayes_rs.kernels import counts as kernels
from bayes_rs.tables.rows import Rows

_density = Kernel(kernels.log_likelihood, like=(None, 1, 2, 3))


class CountsRV(DistributionVariable):
    name = "counts"
    signature = "(n),(n),()->(n)"
    dtype = "int64"
    _print_name = ("Counts", r"\operatorname{Counts}")

    def distribution(
        self, outcome: np.ndarray, draws: int, *values: np.ndarray
    ) -> CountDistribution:
        eta, variance, dispersion = values
        return CountDistribution(outcome, draws, eta, variance, dispersion[:, None])

    def log_density(self, y: Tensor, *values: Tensor) -> Tensor:
        eta, variance, dispersion = values
        return _density(y, eta, variance, dispersion[None])[0][0]


def counts(
    rows: Rows, log_mean: Tensor, dispersion: Tensor = 0.0, variance: Tensor = 0.0
) -> Tensor:
    """Observe counts whose log mean is Normal(log_mean, variance). Dispersion 0 is the Poisson."""
    ones = data(np.ones(len(rows)))
    return observe(CountsRV(), (log_mean * ones, variance * ones, pt.as_tensor(dispersion)), rows)


class LatentCountsRV(DistributionVariable):
    name = "latent_counts"
    signature = f"(n),(n),(),{SYSTEM_SIGNATURE}->(n)"
    dtype = "int64"
    _print_name = ("LatentCounts", r"\operatorname{LatentCounts}")

    def distribution(
        self, outcome: np.ndarray, draws: int, *values: np.ndarray
    ) -> LatentCountDistribution:
        mean, latent, dispersion, *matrices = values
        system = System(*matrices)
        # A trace of noise, since a part that does not move is known exactly from its past.
        system = system._replace(H=system.H + 1e-10)
        return LatentCountDistribution(outcome, draws, mean, latent, dispersion[:, None], system)

    def log_density(self, y: Tensor, *values: Tensor) -> Tensor:
        mean, latent, dispersion, *matrices = values
        return _density(y, mean + latent, pt.zeros_like(System(*matrices).steps), dispersion[None])[
            0
        ][0]


def latent_counts(
    rows: Rows, log_mean: Tensor, latent: Tensor, prior: System, dispersion: Tensor = 0.0
) -> Tensor:
    """Observe counts with mean exp(log_mean + latent). `prior` carries the latent forward."""
    mean = log_mean * data(np.ones(len(rows)))
    return observe(LatentCountsRV(), (mean, latent, pt.as_tensor(dispersion), *prior), rows)
