"""A fitted LatentRisk's hidden trends, and its expected deaths."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from bayes_rs.core.abilities import components_of
from bayes_rs.core.findings import Anatomy, Finding
from bayes_rs.core.inference import Inference
from bayes_rs.formulas.formula import parse_formula
from bayes_rs.models.effects import trend
from bayes_rs.models.equation import Equation, Terms
from bayes_rs.models.latent_risk.options import DEATHS, PARTS, Options
from bayes_rs.models.state_space.smoothing import Smoothed, from_states
from bayes_rs.tables.rows import Rows

_RECENT_YEARS = 10


def components(model: Options, inference: Inference) -> dict[str, np.ndarray]:
    return from_states(inference, partial(_components, model, inference.rows))


def _components(model: Options, rows: Rows, smoothed: Smoothed) -> dict[str, np.ndarray]:
    draws, states = smoothed.draws, smoothed.states
    arrays, logs, slopes = model.design_arrays(rows), {}, {}
    for i, (part, scales) in enumerate(model.scales(rows).items()):
        beta = draws.get(f"beta_{part}", np.empty((1, 0)))
        long_run = draws.get("slope", np.zeros((1, 2)))[:, [i]]
        logs[part] = scales.centres[0] + states[..., 2 * i] + beta @ arrays[f"X_{part}"].T
        logs[part] += long_run * (rows.time - scales.middles[0])
        if dip := model.dip(rows, part):
            logs[part] += dip.drawn(draws)
        slopes[part] = long_run + states[..., 2 * i + 1]
    return {
        "trend": np.exp(logs["exposure"] + (rows.measure == DEATHS) * logs["risk"]),
        **{f"log {part}": logs[part] for part in PARTS},
        **{f"slope of {part}": slopes[part] for part in PARTS},
    }


def expectation(model: Options, inference: Inference) -> Equation:
    """Of deaths. Other figures for traffic change them in proportion, as risk is held."""
    deaths, draws = inference.rows.take(inference.rows.measure == DEATHS), inference.draws()
    terms = [Terms(model.terms(x), deaths, draws.get(f"beta_{x}"), part=x) for x in PARTS]
    terms[0] = replace(terms[0], traffic=range(len(terms[0].factors)))
    formula = parse_formula(f"__deaths__ ~ offset(log(`{model.exposure}`))")
    traffic = Terms(formula, deaths, None, traffic=[0])
    kept = inference.kept(inference.affordable(len(deaths)))
    return Equation(deaths, [*terms, traffic], True, kept)


def anatomy(model: Options, inference: Inference, draws: int) -> Anatomy:
    """Traffic's part is that of the hidden exposure, less what its own terms explain."""
    rows, parts, values = inference.rows, components_of(inference), inference.draws(draws)
    deaths, exposure = rows.measure == DEATHS, parts["log exposure"]
    if "beta_exposure" in values:
        exposure = exposure - values["beta_exposure"] @ model.design_arrays(rows)["X_exposure"].T
    season = sum(
        values[f"seasonal_{part}"] @ model.waves(rows, part).at(rows.time[deaths]).T
        for part in PARTS
        if f"seasonal_{part}" in values
    )
    return Anatomy(parts["trend"][:, deaths], season, {model.exposure: exposure[:, deaths]})


def main_findings(model: Options, inference: Inference) -> list[Finding]:
    """How traffic and risk changed in the last decade of the data, and where they are heading."""
    parts, time, per_year = (
        components_of(inference),
        inference.rows.time,
        inference.rows.calendar.per_year,
    )
    first, found = int(np.argmax(time >= time[-1] - _RECENT_YEARS * per_year)), []
    for part in PARTS:
        change = parts[f"log {part}"][:, -1] - parts[f"log {part}"][:, first]
        found.append(Finding(part, "change", 100 * np.expm1(change), "%", since=int(time[first])))
    return found + [
        trend(part, "latest_trend", parts[f"slope of {part}"][:, -1] * per_year, logged=True)
        for part in PARTS
    ]
