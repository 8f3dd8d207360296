"""CountRegression's default priors."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from bayes_rs.core.family import require_rows
from bayes_rs.errors import InputError
from bayes_rs.formulas.priors import POSITIVE, UNIT, Parameter, Prior, half_normal, normal
from bayes_rs.models.counts import parts
from bayes_rs.models.counts.options import NO_SPREAD, Options
from bayes_rs.models.regression import coefficients, dispersion_parameter
from bayes_rs.tables.rows import Rows


def parameters(model: Options, rows: Rows) -> list[Parameter]:
    X = model.parsed.regressors(rows)
    require_rows(rows, len(X.columns) + len(model.random_terms()) + 4)
    X.refuse_redundant()
    # On a log scale, 1 is a natural spread whatever the counts are.
    centre = np.log(rows.outcome.sum() / np.exp(model.parsed.offset(rows)).sum())
    found = [model.intercept_parameter(centre, 1.0), coefficients(X, 1.0, rows)]
    if model.family == "negative_binomial":
        found.append(dispersion_parameter())
    predictor = model.predictor(rows)
    sizes = np.sqrt((predictor.Z**2).mean(axis=0))
    sds = {
        name: half_normal(1.5 / size) for name, size in zip(predictor.random, sizes, strict=True)
    }
    found.append(Parameter("sd", sds, POSITIVE, "random", 0.3 / sizes, may_vanish=True))
    if model.dispersion and model.family == "poisson" and not sds:
        raise InputError(NO_SPREAD)
    if model.correlated:
        # These make the correlation matrix LKJ(2) (Lewandowski, Kurowicka and Joe 2009).
        shapes = {
            f"{a}, {b}": 2 + (len(sds) - 2 - predictor.random.index(a)) / 2
            for a, b in itertools.combinations(predictor.random, 2)
        }
        partial = {pair: Prior("Beta", alpha=s, beta=s) for pair, s in shapes.items()}
        found.append(Parameter("partial_correlation", partial, UNIT, "pair"))
    found += predictor.sharing.parameters()
    if model.dispersion:
        found.append(_dispersion_terms(model, rows))
    if shares := parts.shares(model, rows):
        found += parts.parameters(shares)
    return found


def _dispersion_terms(model: Options, rows: Rows) -> Parameter:
    W, predictor = model.spread.regressors(rows), model.predictor(rows)
    if predictor.is_sampled:
        raise InputError(
            "`dispersion` needs random terms that do not change within a site. Use each site's "
            "mean of such a term, or take it out of `random`."
        )
    replace(W, values=predictor.W, fitted=predictor.W[rows.known]).refuse_redundant()
    priors = {label: normal(0, 1 / sd) for label, sd in zip(W.labels, W.spreads, strict=True)}
    return Parameter("dispersion_beta", priors, dim="dispersion_term")
