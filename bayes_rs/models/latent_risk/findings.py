"""A fitted LatentRisk's hidden trends, and its expected deaths."""

from __future__ import annotations

import numpy as np

from bayes_rs.core.abilities import components_of
from bayes_rs.core.findings import Finding
from bayes_rs.core.inference import Inference
from bayes_rs.formulas.formula import parse_formula
from bayes_rs.models.effects import trend
from bayes_rs.models.equation import Equation, Terms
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


def expectation(model: Options, inference: Inference) -> Equation:
    """Of deaths. Other figures for traffic change them in proportion, as risk is held."""
    deaths, draws = inference.rows.take(inference.rows.measure == DEATHS), inference.draws()
    terms = [Terms(model.terms(x), deaths, draws.get(f"beta_{x}"), part=x) for x in PARTS]
    traffic = Terms(parse_formula(f"__deaths__ ~ offset(log(`{model.exposure}`))"), deaths, None)
    kept = inference.kept(inference.affordable(len(deaths)))
    return Equation(deaths, [*terms, traffic], True, kept)


def main_findings(model: Options, inference: Inference) -> list[Finding]:
    slopes, per_year = components_of(inference), inference.rows.calendar.per_year
    return [
        trend(part, "latest_trend", slopes[f"slope of {part}"][:, -1] * per_year, logged=True)
        for part in PARTS
    ]
