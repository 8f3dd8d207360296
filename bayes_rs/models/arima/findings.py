"""A fitted Arima's expected outcome and drift."""

from __future__ import annotations

from bayes_rs.core.findings import Finding
from bayes_rs.core.inference import Inference
from bayes_rs.models.arima.options import Options
from bayes_rs.models.effects import trend
from bayes_rs.models.equation import Equation, Terms


def expectation(model: Options, inference: Inference) -> Equation:
    rows, draws = inference.rows, inference.draws()
    terms = Terms(model.parsed, rows, draws.get("beta"), draws.get("half_life"))
    kept = inference.kept(inference.affordable(len(rows)))
    return Equation(rows, [terms], model.logged, kept)


def main_findings(model: Options, inference: Inference) -> list[Finding]:
    if not model.drift:
        return []
    yearly = inference.draws()["drift"] * inference.rows.calendar.per_year / model.drift_periods
    return [trend(inference.rows.name, "mean_trend", yearly, model.logged)]
