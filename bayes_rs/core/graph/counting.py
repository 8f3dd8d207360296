"""The Poisson and negative binomial likelihoods, with a normal term integrated out."""

import numpy as np
import pytensor.tensor as pt

from bayes_rs.core.deferred import Tensor
from bayes_rs.core.graph.evaluation import LawVariable, observe
from bayes_rs.core.graph.ops import Kernel
from bayes_rs.core.graph.variables import data
from bayes_rs.core.laws.counts import CountLaw
from bayes_rs.kernels import counts as kernels
from bayes_rs.tables.rows import Rows

_density = Kernel(kernels.log_likelihood, like=(None, 1, 2, 3))


class CountsRV(LawVariable):
    name = "counts"
    signature = "(n),(n),()->(n)"
    dtype = "int64"
    _print_name = ("Counts", r"\operatorname{Counts}")

    def law(self, outcome: np.ndarray, draws: int, *values: np.ndarray) -> CountLaw:
        eta, variance, dispersion = values
        return CountLaw(outcome, draws, eta, variance, dispersion[:, None])

    def log_density(self, y: Tensor, *values: Tensor) -> Tensor:
        eta, variance, dispersion = values
        return _density(y, eta, variance, dispersion[None])[0][0]


def counts(
    rows: Rows, log_mean: Tensor, dispersion: Tensor = 0.0, variance: Tensor = 0.0
) -> Tensor:
    """Observe counts whose log mean is Normal(log_mean, variance). Dispersion 0 is the Poisson."""
    ones = data(np.ones(len(rows)))
    return observe(CountsRV(), (log_mean * ones, variance * ones, pt.as_tensor(dispersion)), rows)
