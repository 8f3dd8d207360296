"""Arima's default priors."""

from __future__ import annotations

import numpy as np

from bayes_rs.core.family import require_rows
from bayes_rs.formulas.priors import POSITIVE, SIGNED_UNIT, Parameter, Prior, half_normal, normal
from bayes_rs.models.arima.options import Options
from bayes_rs.models.provisional import share_parameter
from bayes_rs.models.regression import BREADTH, coefficients
from bayes_rs.models.shapes import half_lives
from bayes_rs.tables.rows import Rows


def parameters(model: Options, rows: Rows) -> list[Parameter]:
    X, lost = model.parsed.regressors(rows), max(model.differences)
    longest = model.seasonal_terms[3] * max(model.seasonal_terms[0], model.seasonal_terms[2])
    require_rows(rows, lost + longest + len(X.columns) + model.dynamic_terms(rows) + 5)
    # Differencing cannot tell a regressor from whatever it removes.
    removed = (
        {"the drift": rows.time}
        if model.drift or model.plain_terms[1] + model.seasonal_terms[1] > 1
        else {}
    )
    if model.seasonal_terms[1]:
        phase = rows.time % model.seasonal_terms[3]
        removed["the seasonal difference"] = phase[:, None] == np.unique(phase)[1:]
    X.refuse_redundant(removed)
    spread = float(model.response(rows).std())
    found = [
        coefficients(X, spread, rows),
        half_lives(X),
        share_parameter(rows),
        Parameter("sigma", half_normal(2 * spread), POSITIVE, start=spread / 2),
    ]
    if not lost:
        found.append(model.intercept_parameter(model.response(rows).mean(), 2 * spread))
    if model.drift:
        found.append(Parameter("drift", normal(0, BREADTH * spread / model.drift_time(rows).std())))
    for name, order in model.orders.items():
        flat = {str(k + 1): Prior("Uniform", lower=-1, upper=1) for k in range(order)}
        sampled = f"{name}_partial" if order > 1 else name
        found.append(Parameter(sampled, flat, SIGNED_UNIT, f"{name}_lag"))
    return found
