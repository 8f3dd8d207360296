"""BoxCox's default priors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_rs.core.family import require_rows
from bayes_rs.formulas.priors import POSITIVE, Parameter, half_normal, normal
from bayes_rs.models.drag.options import OWN, Options
from bayes_rs.models.regression import BREADTH, coefficients
from bayes_rs.models.shapes import half_lives
from bayes_rs.tables.rows import Rows

_LAMBDA = normal(0.5, 1)


def parameters(model: Options, rows: Rows) -> list[Parameter]:
    terms, spread = model.terms(rows), model.variance_terms(rows)
    require_rows(rows, len(terms.X.columns) + len(spread.X.columns) + max(model.ar, default=0) + 6)
    terms.X.refuse_redundant()
    spread.X.refuse_redundant()
    size = float(np.log(rows.outcome).std())
    own = [name for name in terms.estimated if name != model.power]
    others = [name.removesuffix(OWN) for name in spread.estimated if name.endswith(OWN)]
    deltas = {x: normal(0, 1 / sd) for x, sd in zip(spread.X.labels, spread.X.spreads, strict=True)}
    # The constant is where every column is 0, which for a plain regressor may be far away.
    reach = BREADTH * size * np.sqrt(1 + ((terms.X.means / terms.X.spreads) ** 2).sum())
    response = [Parameter("lambda_y", _LAMBDA, step=0.3)] if isinstance(model.power, str) else []
    return [
        *response,
        Parameter("lambda_x", dict.fromkeys(own, _LAMBDA), dim="transformed"),
        Parameter("lambda_z", dict.fromkeys(others, _LAMBDA), dim="variance_transformed"),
        Parameter("Intercept_scaled", normal(0, reach)),
        replace(coefficients(terms.X, size), name="beta_scaled"),
        half_lives(terms.X),
        Parameter("rho", {str(lag): normal(0, 0.5) for lag in model.ar}, dim="lag"),
        Parameter("delta_scaled", deltas, dim="variance_term"),
        Parameter("sigma_scaled", half_normal(size), POSITIVE, start=size / 2),
    ]
