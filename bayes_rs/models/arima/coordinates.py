"""The sampler's coordinates for the drift and the mean. They do not change the model."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bayes_rs.core import graph
from bayes_rs.deferred import Tensor
from bayes_rs.formulas.priors import Parameter, Priors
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
    if len(model.differences) > 1:
        information = ar_sum * (ar_sum + 2 / span) / (spread * season**2 + ma_sum**2 / span)
    else:  # near a unit root, the two ends of the series say most
        ends = ar_sum * span**2 / 2 + span * sum(lag * value for lag, value in ar.items()) ** 2
        information = (ar_sum**2 / spread + ends) / (ma_sum**2 + 1 / span)
    return graph.guided(spec, guess * season, information / sigma**2)


def centre(
    model: Options, rows: Rows, priors: Priors, ar: Polynomial, ma: Polynomial, sigma: Tensor
) -> Tensor | None:
    """`Intercept_centred`, if there is one. Near a unit root the data say little of it."""
    if "Intercept_centred" not in priors:
        return None
    response, ar_sum = model.response(rows), sum(ar.values())
    information = (
        ar_sum * (ar_sum * len(response) + 2) / (sum(ma.values()) ** 2 + 1 / len(response))
    )
    return graph.guided(priors["Intercept_centred"], response.mean(), information / sigma**2)
