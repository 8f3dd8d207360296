"""Smeed's equations, as `describe` prints them."""

from __future__ import annotations

import numpy as np

from bayes_rs.models.smeed.options import Options
from bayes_rs.tables.rows import Rows


def equations(model: Options, rows: Rows) -> list[str]:
    ratio = f"{model.vehicles} / {model.population}"
    curve = f"risk = alpha * ({ratio}) ** beta"
    if model.form == "log":
        curve = f"log(risk) = alpha + beta * log({ratio})"
    if labels := model.terms.regressors(rows).labels:
        terms = " + ".join(f"gamma[{label}] * ({label} - its mean)" for label in labels)
        curve += f" + {terms}" if model.form == "log" else f" * exp({terms})"
    memory = {"ar1": "phi * z[t-1] + e[t]", "ma1": "e[t] - omega * e[t-1]", "iid": "e[t]"}
    lines = [
        f"risk = {model.fatalities} per {model.per:,g} {model.vehicles}",
        f"{curve} + z[t]",
        f"z[t] = {memory[model.errors]}, with e[t] ~ Normal(0, sigma) and z stationary",
    ]
    if model.pooling == "partial" and len(rows.groups) > 1:
        relative = "sigma / mean risk" if model.form == "nonlinear" else "sigma"
        return [
            *lines,
            f"log_risk, the curve's log at {ratio} = {np.exp(model.centre(rows)):.3g}, "
            "~ Normal(log_risk_mean, log_risk_sd)",
            "beta ~ Normal(beta_mean, beta_sd)",
            f"log({relative}) ~ Normal(log_sigma_mean, log_sigma_sd)",
        ]
    return [*lines, f"log_risk is the curve's log at the mean of log({ratio})"]
