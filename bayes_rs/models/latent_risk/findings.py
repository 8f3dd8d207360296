"""A fitted LatentRisk's hidden trends, and its terms' effects."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_rs.core.abilities import components_of
from bayes_rs.core.findings import Effect, Finding
from bayes_rs.core.inference import Inference
from bayes_rs.models.effects import term_effects, trend
from bayes_rs.models.latent_risk.options import DEATHS, PARTS, Options
from bayes_rs.models.state_space.components import DRAWS, draw_states


def components(model: Options, inference: Inference) -> dict[str, np.ndarray]:
    rows, draws, (_, _, states) = inference.rows, inference.draws(DRAWS), draw_states(inference)
    arrays, logs = model.design_arrays(rows), {}
    for i, (part, scales) in enumerate(model.scales(rows).items()):
        beta = draws.get(f"beta_{part}", np.empty((1, 0)))
        logs[part] = scales.centres[0] + states[..., 2 * i] + beta @ arrays[f"X_{part}"].T
    return {
        "trend": np.exp(logs["exposure"] + (rows.measure == DEATHS) * logs["risk"]),
        "log exposure": logs["exposure"],
        "log risk": logs["risk"],
        "slope of exposure": states[..., 1],
        "slope of risk": states[..., 3],
    }


def effects(model: Options, inference: Inference) -> list[Effect]:
    deaths, found = inference.rows.take(inference.rows.measure == DEATHS), []
    for part in (part for part in PARTS if f"beta_{part}" in inference.posterior):
        X, beta = model.terms(part).regressors(deaths), inference.draws()[f"beta_{part}"]
        for effect in term_effects(X, beta, deaths, logged=True):
            found.append(replace(effect, term=f"{effect.term} on {part}", through=part))
    return found


def main_findings(model: Options, inference: Inference) -> list[Finding]:
    slopes, per_year = components_of(inference), inference.rows.calendar.per_year
    return [
        trend(part, "latest_trend", slopes[f"slope of {part}"][:, -1] * per_year, logged=True)
        for part in PARTS
    ]
