"""Poisson counts around a normal series, with the series integrated out.

Near a rough value `size` of its mean, a count tells as much as a normal observation of its log
mean would: log(size) + count / size - 1, with variance 1 / size. The Kalman filter takes those,
which is Laplace's approximation (Durbin and Koopman 2012, section 10.6). Where the mean is very
uncertain, `logs`, the mean of its logarithm, takes the place of log(size).
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_rs.deferred import Tensor
from bayes_rs.distributions.counted_distribution import CountedDistribution
from bayes_rs.distributions.gaussian import SYSTEM_SIGNATURE, Form, form_of, system_log_density
from bayes_rs.distributions.parameters import data
from bayes_rs.distributions.system import System
from bayes_rs.distributions.vectors import DistributionVariable, observe
from bayes_rs.tables.rows import Rows


class CountedSeriesRV(DistributionVariable):
    name = "counted_series"
    signature = f"(n),(n),(n),(n),{SYSTEM_SIGNATURE}->(n)"
    dtype = "float64"  # agencies scale some counts, to a common definition
    _print_name = ("CountedSeries", r"\operatorname{CountedSeries}")
    __props__ = (*DistributionVariable.__props__, "form")

    def __init__(self, *, form: Form, **options: Any) -> None:
        self.form = form
        super().__init__(**options)

    def distribution(
        self, outcome: np.ndarray, draws: int, *values: np.ndarray
    ) -> CountedDistribution:
        mean, size, logs, dispersion, *matrices = values
        return CountedDistribution(
            outcome, draws, mean, size[0], logs[0], dispersion[0], System(*matrices)
        )

    def log_density(self, y: Tensor, *values: Tensor) -> Tensor:
        mean, size, logs, dispersion, *matrices = values
        system, chance = System(*matrices), 1 / size + dispersion
        errors, noisy = logs + y / size - 1 - mean, system._replace(H=system.H + chance)
        poisson = y * pt.log(size) - size - pt.gammaln(y + 1)
        normal = 0.5 * (pt.log(size) - np.log(2 * np.pi) - (y - size) ** 2 / size)
        return system_log_density(errors, noisy, self.form) + (poisson - normal).sum()


def counted_series(
    rows: Rows,
    log_mean: Tensor,
    errors: System,
    size: np.ndarray,
    dispersion: np.ndarray | float = 0.0,
    logs: np.ndarray | None = None,
) -> Tensor:
    """Observe counts with mean mu = exp(log_mean + errors), and variance mu + dispersion * mu^2."""
    logs = np.log(size) if logs is None else logs
    known = data(size), data(logs), data(dispersion + np.zeros(len(rows)))
    values = (log_mean * pt.ones_like(errors.steps), *known, *errors)
    return observe(CountedSeriesRV(form=form_of(errors)), values, rows)
