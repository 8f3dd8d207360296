"""The sampler's coordinate for the drift. It does not change the model."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bayes_rs.core import graph
from bayes_rs.deferred import Tensor
from bayes_rs.formulas.priors import Parameter
from bayes_rs.models.arima.options import Options
from bayes_rs.models.regression import least_squares_slope
from bayes_rs.tables.rows import Rows

type Polynomial = Mapping[int, Tensor]


def drift(
    model: Options, rows: Rows, spec: Parameter, ar: Polynomial, ma: Polynomial, sigma: Tensor
) -> Tensor:
    """The data say most of it where the moving average nearly undoes the difference."""
    fitted, season = rows.take(rows.known), model.drift_periods
    others = [model.parsed.regressors(fitted.first_draw()).values]
    others += [fitted.time % season == phase for phase in range(1, season)]
    guess, spread = least_squares_slope(fitted, model.response(rows), others)
    ar_sum, ma_sum, span = sum(ar.values()), sum(ma.values()), np.ptp(fitted.time)
    variance = spread * season**2
    variance = variance + ma_sum**2 / span if len(model.differences) > 1 else variance
    return graph.guided(spec, guess * season, ar_sum * (ar_sum + 2 / span) / (sigma**2 * variance))
