"""What a fit of Smeed's law shows, and what `rank` asks of it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayes_rs.core.findings import Cause, Caution, Effect
from bayes_rs.core.inference import Inference
from bayes_rs.core.predictive import fitted_curve
from bayes_rs.models.effects import term_effects
from bayes_rs.models.smeed.options import Options


def components(model: Options, inference: Inference) -> dict[str, np.ndarray]:
    return {"trend": fitted_curve(inference)}


def effects(model: Options, inference: Inference) -> list[Effect]:
    draws = inference.draws()
    X, others = model.terms.regressors(inference.rows), []
    if model.regressors:
        others = term_effects(X, draws["gamma"], inference.rows, logged=True)
    if "beta_mean" not in draws and model.group:
        return others
    beta, cause = draws.get("beta_mean", draws["beta"]), Cause("rise_per_person", model.vehicles)
    change = Effect(
        "motorisation", "percent_change", 100 * (1.1**beta - 1), "%", subject="risk", cause=cause
    )
    if model.group:
        change = replace(change, scope=("typical_group",))
    return [Effect("motorisation", "elasticity", beta), change, *others]


def group_effects(model: Options, inference: Inference) -> list[Effect]:
    beta = inference.draws()["beta"]
    change = Effect("motorisation", "percent_change", 100 * (1.1**beta - 1), "%")
    return [Effect("motorisation", "elasticity", beta), change]


def cautions(model: Options, inference: Inference) -> list[Caution]:
    found = [Caution("motorisation_follows_time")]
    asked = model.breaks.values() if isinstance(model.breaks, Mapping) else [model.breaks]
    count = sum(len(periods) if isinstance(periods, tuple) else 1 for periods in asked)
    if left := count - len(model.before_breaks(inference.rows)):
        found.append(Caution("breaks_left_out", {"count": left}))
    return found


def risk_at(model: Options, inference: Inference, motorisation: float) -> np.ndarray:
    """Each group's risk on its curve, with any regressors at their means, as draws by groups."""
    draws = inference.draws()
    log_alpha = draws["alpha"] if model.form == "log" else np.log(draws["alpha"])
    return np.exp(log_alpha + draws["beta"] * np.log(motorisation))
