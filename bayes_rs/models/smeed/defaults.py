"""Smeed's default priors, and the tables that cannot inform them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from bayes_rs.core.family import require_rows
from bayes_rs.errors import InputError, listing
from bayes_rs.formulas.priors import (
    POSITIVE,
    REAL,
    SIGNED_UNIT,
    Parameter,
    Prior,
    half_normal,
    normal,
)
from bayes_rs.models.regression import BREADTH, coefficients
from bayes_rs.models.smeed.coordinates import Guesses
from bayes_rs.models.smeed.options import Options
from bayes_rs.tables.rows import Rows

_FEWEST_UNPOOLED = 4
_LEAST_LEVEL_SCALE = 0.1


def parameters(model: Options, rows: Rows) -> list[Parameter]:
    require_rows(rows, 5)
    pooled = model.pooling == "partial" and len(rows.groups) > 1
    _refuse_thin(model, rows, pooled)
    guesses, unit = Guesses.of(model, rows), model.error_unit(rows)
    slope, level, size = guesses.lines()

    def each(name: str, priors: list[Prior], support: tuple = REAL, **options: Any) -> Parameter:
        priors = priors * (max(len(rows.groups), 1) // len(priors))
        if not model.group:
            return Parameter(name, priors[0], support, **options)
        return Parameter(
            name, dict(zip(rows.groups, priors, strict=True)), support, "group", **options
        )

    shifts = dict.fromkeys(model.before_breaks(rows), normal(0, 0.5))
    found = [Parameter("shift", shifts, dim="break")]
    if model.regressors:
        X = model.terms.regressors(rows)
        X.refuse_redundant({"motorisation": np.log(model.motorisation(rows))})
        gamma = coefficients(X, 1 / BREADTH, rows)
        found.append(replace(gamma, name="gamma", start=guesses.gamma))
    if model.errors != "iid":
        name, start = ("phi", 0.5) if model.errors == "ar1" else ("omega", -0.3)
        found.append(each(name, [Prior("Uniform", lower=-1, upper=1)], SIGNED_UNIT, start=start))
    if model.pooling == "complete":
        return [
            Parameter("log_risk", normal(guesses.y.mean(), 2), step=0.05),
            Parameter(
                "beta", normal(0, 3), start=np.polyfit(guesses.x, guesses.y, 1)[0], step=0.05
            ),
            Parameter("sigma", half_normal(unit[0]), POSITIVE),
            *found,
        ]
    if pooled:
        # With no floor, like countries would make an unlike one pass for a very long error.
        scale = Prior("TruncatedNormal", mu=0, sigma=1, lower=_LEAST_LEVEL_SCALE)
        return [
            Parameter("log_risk_mean", normal(guesses.y.mean(), 2)),
            Parameter("log_risk_sd", half_normal(1) if rows.earlier_rules else scale, POSITIVE),
            Parameter("beta_mean", normal(0, 3), start=np.median(slope)),
            Parameter("beta_sd", half_normal(1.5), POSITIVE),
            Parameter("log_sigma_mean", normal(np.log(0.1), 1.5)),
            Parameter("log_sigma_sd", half_normal(1), POSITIVE),
            *found,
        ]
    if any(key.startswith("alpha") for key in model.priors):
        log_alpha = level - slope * model.centre(rows)
        family, support = ("Normal", REAL) if model.form == "log" else ("LogNormal", POSITIVE)
        risk = each("alpha", [Prior(family, mu=mu, sigma=5) for mu in log_alpha], support)
    else:
        typical = rows.group_means(guesses.y)
        risk = each("log_risk", [normal(mu, 0.5) for mu in typical], start=typical)
    return [
        risk,
        each("beta", [normal(0, 5)], start=slope),
        each("sigma", [half_normal(0.5 * u) for u in unit], POSITIVE, start=size * unit),
        *found,
    ]


def _refuse_thin(model: Options, rows: Rows, pooled: bool) -> None:
    x = model.design_arrays(rows)["log_motorisation"]
    series = {"": np.arange(len(rows))} if model.pooling == "complete" else rows.series()
    if len(rows) == len(rows.groups) and (model.pooling, model.errors) != ("complete", "iid"):
        raise InputError(
            f"Each {model.group} has one row, which gives it no curve and no errors over time of "
            "its own. Leave out `pooling` and `errors`, to fit one curve through them all."
        )
    if all(np.ptp(x[numbers]) < 1e-9 for numbers in series.values()):
        raise InputError(f"{model.vehicles} per person is constant, so beta cannot be estimated.")
    thin = [name for name, numbers in series.items() if len(numbers) < _FEWEST_UNPOOLED]
    if thin and not pooled:
        raise InputError(
            f"Too few rows for {listing(thin)}: an unpooled fit needs {_FEWEST_UNPOOLED} in "
            "each group. Use pooling='partial', or leave them out."
        )
