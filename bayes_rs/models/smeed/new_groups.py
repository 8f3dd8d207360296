"""Values for a country that the fit has not seen."""

from __future__ import annotations

import numpy as np

from bayes_rs.core.inference import Inference
from bayes_rs.core.predictive import refuse_new_groups
from bayes_rs.models.smeed.options import POOLED, TAIL_DEGREES, Options
from bayes_rs.tables.rows import Rows


def extend_draws(
    model: Options, inference: Inference, rows: Rows, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """A new country's values come from the populations, and its phi from a fitted country."""
    draws, new = inference.draws(), range(len(inference.rows.groups), len(rows.groups))
    if model.pooling == "complete" and model.errors == "iid":
        return draws
    if not new or "beta_mean" not in draws:
        refuse_new_groups(inference, rows)
        return draws
    shape = (len(draws["beta"]), len(new))
    log_risk, beta, log_sigma = (
        rng.normal(draws[f"{name}_mean"][:, None], draws[f"{name}_sd"][:, None], shape)
        for name in POOLED
    )
    if not rows.earlier_rules:
        tails = rng.standard_t(TAIL_DEGREES, shape).clip(-20, 20)
        log_risk = draws["log_risk_mean"][:, None] + draws["log_risk_sd"][:, None] * tails
    log_alpha = log_risk - beta * model.centre(inference.rows)
    added = {"alpha": log_alpha, "beta": beta, "sigma": np.exp(log_sigma)}
    if model.form == "nonlinear":
        x = model.design_arrays(rows.first_draw())["log_motorisation"]
        risk = np.exp(log_alpha + beta * [x[rows.group == g].mean() for g in new])
        added |= {"alpha": np.exp(log_alpha), "sigma": added["sigma"] * risk}
    for name in {"phi", "omega"} & set(draws):
        added[name] = np.take_along_axis(draws[name], rng.integers(new.start, size=shape), 1)
    return draws | {name: np.hstack([draws[name], values]) for name, values in added.items()}
