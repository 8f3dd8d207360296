"""BoxCox's default priors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_rs.core.family import require_rows
from bayes_rs.formulas.priors import POSITIVE, Parameter, half_normal, normal
from bayes_rs.formulas.regressors import is_spanned
from bayes_rs.models.drag.options import OWN, Options
from bayes_rs.models.regression import BREADTH, coefficients
from bayes_rs.models.shapes import half_lives
from bayes_rs.models.state_space.scales import damping_parameter, level_prior, slope_prior
from bayes_rs.models.state_space.trend import LEVEL_SD, SLOPE_SD
from bayes_rs.tables.rows import Rows

_LAMBDA = normal(0.5, 1)
_SLOPE_SD = 0.03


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
        replace(coefficients(terms.X, size, rows), name="beta_scaled"),
        half_lives(terms.X),
        Parameter("rho", {str(lag): normal(0, 0.5) for lag in model.ar}, dim="lag"),
        Parameter("delta_scaled", deltas, dim="variance_term"),
        Parameter(
            "sigma_scaled",
            half_normal(size),
            POSITIVE,
            start=size / 2,
            may_vanish=model.trend is True,
        ),
        *(_of_the_trend(terms.X.fitted, rows) if model.trend else ()),
    ]


def _of_the_trend(X: np.ndarray, rows: Rows) -> list[Parameter]:
    """Return StateSpace's priors, which suit a scaled outcome as they do its logarithm.

    The long-run slope is about 0, as traffic rises where deaths fall.
    """
    per_year = rows.calendar.per_year
    slope = Parameter("slope", normal(0, _SLOPE_SD / per_year))
    return [
        *[slope] * (not is_spanned(rows.time, X)),
        Parameter("sigma_level", level_prior(LEVEL_SD, per_year), POSITIVE),
        Parameter("sigma_slope", slope_prior(SLOPE_SD, per_year), POSITIVE),
        damping_parameter(per_year),
    ]
