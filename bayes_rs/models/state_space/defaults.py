"""StateSpace's default priors, and its equations in words."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bayes_rs.core.model import require_rows
from bayes_rs.core.priors import POSITIVE, UNIT, Parameter, Prior, half_normal, normal
from bayes_rs.models.regression import coefficients, dispersion_parameter
from bayes_rs.models.state_space.scales import counting_noise
from bayes_rs.models.state_space.structure import seasonal_waves, wave_matrix
from bayes_rs.tables.rows import Rows

if TYPE_CHECKING:
    from bayes_rs.models.state_space.model import StateSpace

SCALARS = (
    "slope", "slope_sd", "damping", "sigma_irregular", "dispersion", "sigma_level", "sigma_slope",
    "sigma_seasonal", "log_volatility_sd",
)  # fmt: skip


def sigma(name: str, scale: float, may_vanish: bool = True) -> Parameter:
    return Parameter(name, half_normal(scale), POSITIVE, start=scale / 5, may_vanish=may_vanish)


def parameters(model: StateSpace, rows: Rows) -> list[Parameter]:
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
    drifting = model.slope in ("stochastic", "damped")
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
    if model.seasonal == "fixed":
        weights = dict.fromkeys(seasonal_waves(rows), normal(0, scales.spread))
        found.append(Parameter("seasonal", weights, dim="wave"))
    if model.seasonal == "stochastic":
        found.append(sigma("sigma_seasonal", step / (4 * rows.calendar.season)))
    if panel:
        found += [sigma("slope_sd", scales.slope / 4)] * bool(model.slope)
        found += [sigma("log_volatility_sd", 0.5, False)] * (moving or model.family == "normal")
        found += [sigma("sigma_shared_level", step / 2)] * (moving and len(rows.groups) > 1)
        found += [sigma("sigma_shared_slope", bend)] * (drifting and len(rows.groups) > 1)
    drifts = {
        X.labels[i]: half_normal(step / (4 * X.spreads[i] * np.sqrt(per_year)))
        for i in model.varying_columns(rows)
    }
    return [*found, Parameter("sigma_beta", drifts, POSITIVE, "varying", may_vanish=True)]


def equations(model: StateSpace, rows: Rows) -> list[str]:
    scales, names = model.scales(rows), {p.name for p in parameters(model, rows)}
    level = (
        "Intercept" if model.level == "fixed" and not (model.slope or model.group) else "level[t]"
    )
    parts = (
        [level]
        + ["shared[t]"] * ("sigma_shared_level" in names)
        + ["seasonal[t]"] * bool(model.seasonal)
    )
    right = " + ".join(parts + model.right_side(rows))
    lines = {
        "normal": [f"{model.parsed.response.text} = {right} + Normal(0, sigma_irregular)"],
        "poisson": [f"{rows.name} ~ Poisson(mu)", f"log(mu) = {right}"],
        "negative_binomial": [
            f"{rows.name} ~ NegativeBinomial(mu, dispersion)",
            f"log(mu) = {right}",
        ],
    }[model.family]
    slope = {None: "", "fixed": " + slope"}.get(model.slope, " + slope[t]")
    if model.level == "stochastic" or model.group:
        shock = " + Normal(0, sigma_level)" * (model.level == "stochastic")
        centre = "the group's mean" if model.group else f"{scales.centres[0]:.5g}"
        lines.append(f"level[t+1] = level[t]{slope}{shock}")
        lines.append(f"level[1] ~ Normal({centre}, {scales.level:.3g}), at the regressors' means")
    elif model.slope:
        lines.append(f"level[t+1] = level[t]{slope}, from level[0] = Intercept")
    if model.slope == "stochastic":
        start = "" if model.group else f", from {normal(0, scales.slope)}"
        lines.append(f"slope[t+1] = slope[t] + Normal(0, sigma_slope){start}")
    if model.slope == "damped":
        lines.append("slope[t+1] = slope + damping * (slope[t] - slope) + Normal(0, sigma_slope)")
    if model.seasonal:
        waves = f"a weighted sum of {len(seasonal_waves(rows))} sine and cosine waves"
        drift = "; each weight is a random walk with sd sigma_seasonal"
        lines.append(f"seasonal[t] = {waves}{drift * (model.seasonal == 'stochastic')}")
    labels = model.parsed.regressors(rows).labels
    for term in (labels[i] for i in model.varying_columns(rows)):
        lines.append(f"beta[{term}] is the start of a random walk with sd sigma_beta[{term}]")
    pooled = {
        "slope_sd": "each group's own slope ~ Normal(slope, slope_sd)",
        "log_volatility_sd": "its sigmas scale with volatility ~ LogNormal(0, log_volatility_sd)",
        "sigma_shared_level": "shared[t] is a level of the same form, common to all groups",
    }
    lines += [line for name, line in pooled.items() if name in names]
    if model.group and model.family == "normal" and model.logged and counting_noise(rows).any():
        lines.append("as these are counts, the irregular's variance also has a term 1 / count")
    return lines
