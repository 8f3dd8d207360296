"""StateSpace's default priors."""

from __future__ import annotations

import numpy as np

from bayes_rs.core.family import require_rows
from bayes_rs.formulas.priors import POSITIVE, UNIT, Parameter, Prior, half_normal, normal
from bayes_rs.models.provisional import share_parameter
from bayes_rs.models.regression import coefficients, dispersion_parameter
from bayes_rs.models.shapes import half_lives
from bayes_rs.models.state_space.options import SEASONAL, Options
from bayes_rs.models.state_space.structure import seasonal_waves, wave_matrix
from bayes_rs.tables.rows import Rows

SCALARS = (
    "slope_sd", "damping", "sigma_irregular", "dispersion", "sigma_level", "sigma_slope",
    "sigma_seasonal", "log_volatility_sd", "catch_up", "sigma_shared_level", "sigma_shared_slope",
)  # fmt: skip


def sigma(name: str, scale: float, may_vanish: bool = True) -> Parameter:
    return Parameter(name, half_normal(scale), POSITIVE, start=scale / 5, may_vanish=may_vanish)


def parameters(model: Options, rows: Rows) -> list[Parameter]:
    X = model.parsed.regressors(rows)
    others = {"the slope": rows.time[:, None]} if model.slope else {}
    others |= {"the seasonal": wave_matrix(rows)} if model.seasonal else {}
    require_rows(
        rows, len(X.columns) + sum(x.shape[1] for x in others.values()) + len(rows.groups) + 5
    )
    if len(rows.groups) > 1:
        others["the groups' levels"] = rows.group[:, None] == np.arange(1, len(rows.groups))
    X.refuse_redundant(others)

    scales, per_year, panel = model.scales(rows), rows.calendar.per_year, bool(model.group)
    drifting = model.slope_moves
    moving = model.level == "stochastic" or drifting
    # Small counts change mostly by chance, so their level can be expected to move less.
    step = scales.change * (2 if model.family == "normal" else 0.5)
    bend = step / (4 * per_year)
    found = [coefficients(X, scales.spread, within=rows if panel else None)]
    if model.family == "normal":
        found.append(
            sigma("sigma_irregular", step if moving else 2 * scales.spread, moving or panel)
        )
    elif model.family == "negative_binomial":
        found.append(dispersion_parameter())
    if model.level == "stochastic":
        found.append(sigma("sigma_level", step))
    elif not panel:
        found.append(model.intercept_parameter(scales.centres[0], 2 * scales.spread))
    if model.slope and (panel or model.slope != "stochastic"):
        found.append(Parameter("slope", normal(0, scales.slope)))
    if drifting:
        found.append(sigma("sigma_slope", bend))
    if model.slope == "damped":
        found.append(Parameter("damping", Prior("Beta", alpha=4 * per_year, beta=2), UNIT))
    if model.seasonal == "fixed" or SEASONAL in model.random:
        weights = dict.fromkeys(seasonal_waves(rows), normal(0, scales.spread))
        found.append(Parameter("seasonal", weights, dim="wave"))
    if model.seasonal == "stochastic":
        found.append(sigma("sigma_seasonal", step / (4 * rows.calendar.season)))
    if panel and model.slope:
        # Lasting slopes of their own would explain away the groups' catching up.
        found.append(sigma("slope_sd", 0.001 / per_year if model.catch_up else scales.slope / 4))
    if panel and (moving or model.family == "normal"):
        found.append(sigma("log_volatility_sd", 0.5, may_vanish=False))
    if moving and len(rows.groups) > 1:
        found.append(sigma("sigma_shared_level", step / 2))
    if drifting and len(rows.groups) > 1:
        found.append(sigma("sigma_shared_slope", bend))
    if model.catch_up:
        found.append(Parameter("catch_up", normal(0, 0.03 / per_year), start=0.0))
    found += [
        half_lives(X),
        _differences(model, rows, found[0]),
        _shifts(model, rows),
        share_parameter(rows),
    ]
    drifts = {
        X.labels[i]: half_normal(step / (4 * X.spreads[i] * np.sqrt(per_year)))
        for i in model.varying_columns(rows)
    }
    return [*found, Parameter("sigma_beta", drifts, POSITIVE, "varying", may_vanish=True)]


def _differences(model: Options, rows: Rows, beta: Parameter) -> Parameter:
    """Groups may differ by a good part of what a coefficient, or a seasonal, could be itself."""
    priors, kinds, sds = list(beta.priors.values()), model.parsed.regressors(rows).kinds, {}
    for i in model.random_columns(rows):
        # Under a tighter prior, a group in which a law works well passes for a volatile one.
        jumps = kinds[i] in ("indicator", "phased") and not rows.search.earlier_priors
        sds[beta.labels[i]] = priors[i].arguments["sigma"] / (3 if jumps else 10)
    if SEASONAL in model.random:
        sds[SEASONAL] = model.scales(rows).spread / 2
    starts = np.array([*sds.values()]) / 3
    chosen = {label: half_normal(sd) for label, sd in sds.items()}
    return Parameter("sd", chosen, POSITIVE, "random", starts, may_vanish=True)


def _shifts(model: Options, rows: Rows) -> Parameter:
    marks = model.marks(rows)
    priors = {mark.label(rows): normal(0, 1.5 * abs(mark.size)) for mark in marks}
    return Parameter("shift", priors, dim="mark")
