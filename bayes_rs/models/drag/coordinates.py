"""BoxCox is sampled on variables that are divided by their geometric means.

These are its coordinates there, and the ways between them and the user's units.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_rs.core import graph
from bayes_rs.deferred import Tensor, pm, pt
from bayes_rs.errors import InputError, listing
from bayes_rs.formulas.priors import Priors
from bayes_rs.kernels import box_cox
from bayes_rs.models.drag.options import Options
from bayes_rs.tables.rows import Rows

if TYPE_CHECKING:
    from bayes_rs.distributions.blocks import Columns


def scaled_coefficients(
    model: Options,
    rows: Rows,
    priors: Priors,
    X: Columns,
    power: Tensor,
    sigma: Tensor,
    scale: Tensor,
    ar: Mapping[int, Tensor],
) -> Tensor:
    """`Intercept_scaled` and then `beta_scaled`, standardised by a regression with those errors."""
    specs = [priors[name] for name in ("Intercept_scaled", "beta_scaled") if name in priors]
    if model.trend:  # which is like no short autoregression, so the sampler's metric has to do
        return pt.concatenate([pt.atleast_1d(graph.parameter(spec)) for spec in specs])
    unit = model.typical(rows)
    y = graph.box_cox(np.log(np.nan_to_num(rows.outcome, nan=unit) / unit), power)
    if model.variance:
        X, y = X.weighted(1 / scale), y / scale
    intercept, *beta = graph.linear_block(specs, X, y, graph.autoregressive(rows.time, ar, sigma))
    return pt.concatenate([intercept[None], *beta])


def stationary_rho(model: Options, priors: Priors) -> Tensor:
    free = graph.parameter(replace(priors["rho"], name="rho_raw"))
    gently = not any(
        name.startswith("rho") for name in model.priors
    )  # the user's is meant as it is
    return pm.Deterministic("rho", graph.made_stationary(free, model.ar, gently), dims="lag")


def report_in_own_units(model: Options, rows: Rows, power: Tensor, powers: Tensor) -> None:
    """Add `Intercept`, `beta` and `sigma`: the same equation as the paper writes it."""
    scaled, terms, log_unit = pm.modelcontext(None), model.terms(rows), np.log(model.typical(rows))
    stretch, shifts = pt.exp(power * log_unit), pt.zeros(1)
    if terms.X.columns:
        slopes = scaled["beta_scaled"] / pt.exp(powers * np.log(terms.typical))
        shifts = terms.origins @ (slopes * graph.box_cox(np.log(terms.typical), powers))
        pm.Deterministic("beta", stretch * (slopes - shifts[1:]), dims="term")
    origin = graph.box_cox(log_unit, power)
    pm.Deterministic("Intercept", origin + stretch * (scaled["Intercept_scaled"] - shifts[0]))
    pm.Deterministic("sigma", stretch * scaled["sigma_scaled"])


def graph_values(
    model: Options, rows: Rows, priors: Priors, reported: Mapping[str, Any]
) -> dict[str, Any]:
    """Values in the user's units, as the scaled ones that the graph is built on."""
    if not {"Intercept", "beta", "sigma", "delta"} & set(reported):
        return {}
    if absent := [name for name in priors if "lambda" in name and name not in reported]:
        raise InputError(
            f"Values in the data's units depend on the lambdas: give {listing(absent)}."
        )
    terms, named, unit = model.terms(rows), model.lambdas(reported, priors), model.typical(rows)
    power, powers = named.get(str(model.power), model.power), np.array(terms.lambdas(named))
    found, stretch, shifts = {}, unit**power, np.zeros(len(powers) + 1)
    if "beta" in reported:
        shifts = (
            terms.origins @ (reported["beta"] * box_cox.transform(terms.typical, powers)) / stretch
        )
        found["beta_scaled"] = (reported["beta"] / stretch + shifts[1:]) * terms.typical**powers
    if "Intercept" in reported:
        origin = box_cox.transform(np.array(unit), power)
        found["Intercept_scaled"] = (reported["Intercept"] - origin) / stretch + shifts[0]
    if "sigma" in reported:
        found["sigma_scaled"] = reported["sigma"] / stretch
    if "delta" in reported:
        spread = model.variance_terms(rows)
        found["delta_scaled"] = reported["delta"] * spread.typical ** np.array(
            spread.lambdas(named)
        )
    return {name: value for name, value in found.items() if name not in reported}
