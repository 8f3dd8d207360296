"""CountRegression's default priors."""

from __future__ import annotations

import itertools

import numpy as np

from bayes_rs.core.family import require_rows
from bayes_rs.formulas.priors import POSITIVE, UNIT, Parameter, Prior, half_normal
from bayes_rs.models.counts.options import Options
from bayes_rs.models.regression import coefficients, dispersion_parameter
from bayes_rs.tables.rows import Rows


def parameters(model: Options, rows: Rows) -> list[Parameter]:
    X = model.parsed.regressors(rows)
    require_rows(rows, len(X.columns) + len(model.random) + 4)
    X.refuse_redundant()
    # On a log scale, 1 is a natural spread whatever the counts are.
    centre = np.log(rows.outcome.sum() / np.exp(model.parsed.offset(rows)).sum())
    found = [model.intercept_parameter(centre, 1.0), coefficients(X, 1.0)]
    if model.family == "negative_binomial":
        found.append(dispersion_parameter())
    predictor = model.predictor(rows)
    sizes = np.sqrt((predictor.Z**2).mean(axis=0))
    sds = {
        name: half_normal(1.5 / size) for name, size in zip(predictor.random, sizes, strict=True)
    }
    found.append(Parameter("sd", sds, POSITIVE, "random", 0.3 / sizes, may_vanish=True))
    if model.correlated:
        # These make the correlation matrix LKJ(2) (Lewandowski, Kurowicka and Joe 2009).
        shapes = {
            f"{a}, {b}": 2 + (len(sds) - 2 - predictor.random.index(a)) / 2
            for a, b in itertools.combinations(predictor.random, 2)
        }
        partial = {pair: Prior("Beta", alpha=s, beta=s) for pair, s in shapes.items()}
        found.append(Parameter("partial_correlation", partial, UNIT, "pair"))
    return found
