"""A fitted structural model's components, effects and trend."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes_rs.core.abilities import components_of
from bayes_rs.core.findings import Effect, Finding
from bayes_rs.core.inference import Inference
from bayes_rs.models.effects import term_effects, trend
from bayes_rs.models.state_space.components import DRAWS, draw_states
from bayes_rs.models.state_space.options import Options
from bayes_rs.models.state_space.structure import wave_matrix
from bayes_rs.sampling.summaries import interval


def components(model: Options, inference: Inference) -> dict[str, np.ndarray]:
    rows, draws, (signal, irregular, states) = (
        inference.rows,
        inference.draws(DRAWS),
        draw_states(inference),
    )
    labels, found = model.parsed.regressors(rows).labels, {"trend": signal}
    if model.slope_moves or model.groups_have_slopes:
        found["slope"] = draws.get("slope", np.zeros(1))[:, None]
    if "shared_slope" in draws:
        periods = np.minimum(rows.time - rows.time.min(), draws["shared_slope"].shape[1] - 1)
        found["slope"] = found["slope"] + draws["shared_slope"][:, periods]
    if model.seasonal == "fixed":
        found["seasonal"] = draws["seasonal"] @ wave_matrix(rows).T
    for loading, state in zip(model.loadings(rows), np.moveaxis(states, -1, 0), strict=True):
        if loading.component == "slope":
            found["slope"] = found["slope"] + state
        elif loading.component == "seasonal":
            found["seasonal"] = found.get("seasonal", 0) + state * loading.values
        elif loading.component == "beta":
            found[f"beta[{labels[loading.column]}]"] = draws["beta"][:, [loading.column]] + state
    level = signal - found.get("seasonal", 0)
    found["trend"] = np.exp(level) if model.logged else level
    if model.family == "normal":
        found["irregular"] = irregular
    return found


def effects(model: Options, inference: Inference) -> list[Effect]:
    X = model.parsed.regressors(inference.rows)
    if not X.columns:
        return []
    beta = inference.draws(DRAWS if model.varying else None)["beta"]
    if model.varying:
        beta = np.repeat(beta[:, None], len(inference.rows), axis=1)
        for i in model.varying_columns(inference.rows):
            beta[..., i] = components_of(inference)[f"beta[{X.labels[i]}]"]
    return term_effects(X, beta, inference.rows, model.logged)


def tables(model: Options, inference: Inference) -> dict[str, pd.DataFrame]:
    if not (model.group and model.slope):
        return {}
    ends = [series[-1] for series in inference.rows.series().values()]
    yearly = components_of(inference)["slope"][:, ends] * inference.rows.calendar.per_year
    change = 100 * np.expm1(yearly) if model.logged else yearly
    table = pd.DataFrame(interval(change), pd.Index(inference.rows.groups, name="group"))
    table.attrs["unit"] = "%" if model.logged else ""
    return {"current_trend": table.sort_values("median")}


def main_findings(model: Options, inference: Inference) -> list[Finding]:
    if model.groups_have_slopes:
        measure, slope = "typical_trend", inference.draws()["slope"]
    elif model.group or not model.slope:
        return []
    elif model.slope == "fixed":
        measure, slope = "mean_trend", inference.draws()["slope"]
    else:
        measure, slope = "latest_trend", components_of(inference)["slope"][:, -1]
    rows = inference.rows
    return [trend(rows.name, measure, slope * rows.calendar.per_year, model.logged)]
