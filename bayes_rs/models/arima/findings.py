"""A fitted Arima's effects and drift."""

from __future__ import annotations

from bayes_rs.core.findings import Effect, Finding
from bayes_rs.core.inference import Inference
from bayes_rs.models.arima.options import Options
from bayes_rs.models.effects import term_effects, trend


def effects(model: Options, inference: Inference) -> list[Effect]:
    X, draws = model.parsed.regressors(inference.rows), inference.draws()
    if not X.columns:
        return []
    half_life = draws.get("half_life")
    return term_effects(X, draws["beta"], inference.rows, model.logged, half_life=half_life)


def main_findings(model: Options, inference: Inference) -> list[Finding]:
    if not model.drift:
        return []
    yearly = inference.draws()["drift"] * inference.rows.calendar.per_year / model.drift_periods
    return [trend(inference.rows.name, "mean_trend", yearly, model.logged)]
