"""Counts and their parts at sites, with each site's normal effect integrated out."""

import numpy as np
import pymc as pm

from bayes_rs.deferred import Tensor, special
from bayes_rs.distributions.ops import Kernel
from bayes_rs.distributions.parameters import data
from bayes_rs.distributions.sites_distribution import SiteDistribution, of_each_site
from bayes_rs.distributions.vectors import DistributionVariable, VectorVariable, observe
from bayes_rs.kernels import sites as kernels
from bayes_rs.tables.rows import Rows

_counts = Kernel(kernels.log_likelihood, like=(None, 1, 2, 3))
_parts = Kernel(kernels.binomial, like=(None, 1, 2))


class SiteCountsRV(DistributionVariable):
    name = "site_counts"
    signature = "(n),(n),(n),(n)->(n)"
    dtype = "int64"
    _print_name = ("SiteCounts", r"\operatorname{SiteCounts}")

    def distribution(
        self, outcome: np.ndarray, draws: int, *values: np.ndarray
    ) -> SiteDistribution:
        eta, variance, dispersion, first = values
        return SiteDistribution(outcome, draws, eta, variance, dispersion, first[0])

    def log_density(self, y: Tensor, *values: Tensor) -> Tensor:
        return _counts(y, *values)[0][0]


def site_counts(
    rows: Rows, log_mean: Tensor, dispersion: Tensor, variance: Tensor, first: np.ndarray
) -> Tensor:
    """Observe counts whose log means share a Normal(0, variance) effect from each `first` row."""

    def by_row(value: Tensor) -> Tensor:
        if isinstance(value, float):
            return data(np.full(len(rows), value))
        return value if value.ndim else value * data(np.ones(len(rows)))

    values = (by_row(log_mean), by_row(variance), by_row(dispersion), data(first))
    return observe(SiteCountsRV(), values, rows)


class SitePartsRV(VectorVariable):
    name = "site_parts"
    signature = "(n),(n),(n),(n)->(n)"
    dtype = "int64"
    _print_name = ("SiteParts", r"\operatorname{SiteParts}")

    def log_density(self, y: Tensor, *values: Tensor) -> Tensor:
        return _parts(y, *values)[0][0]

    def draw(self, rng: np.random.Generator, *values: np.ndarray) -> np.ndarray:
        log_odds, variance, trials, first = values
        effects = of_each_site(np.sqrt(variance) * rng.standard_normal(log_odds.shape), first[0])
        return rng.binomial(trials.astype(np.int64), special.expit(log_odds + effects))


def site_parts(
    name: str,
    counts: np.ndarray,
    trials: np.ndarray,
    log_odds: Tensor,
    variance: Tensor,
    first: np.ndarray,
) -> Tensor:
    """Observe binomial counts whose log odds share such an effect."""
    model, dim = pm.modelcontext(None), f"{name}_row"
    model.add_coord(dim, length=len(counts))
    observed = pm.Data(f"{name}_observed", counts.astype(np.int64), dims=dim)
    variable = SitePartsRV().given(log_odds, variance, data(trials), data(first))
    return model.register_rv(variable, name, observed=observed, dims=(dim,))
