"""A fitted Arima's expected outcome and drift."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes_rs.core.findings import Anatomy, Finding
from bayes_rs.core.inference import Inference
from bayes_rs.core.predictive import fitted_curve
from bayes_rs.models.arima.options import Options
from bayes_rs.models.effects import trend
from bayes_rs.models.equation import Equation, Terms
from bayes_rs.tables.coverage import shares_of


def expectation(model: Options, inference: Inference) -> Equation:
    rows, draws = inference.rows, inference.draws()
    terms = Terms(model.parsed, rows, draws.get("beta"), draws.get("half_life"))
    kept = inference.kept(inference.affordable(len(rows)))
    return Equation(rows, [terms], model.logged, kept)


def anatomy(model: Options, inference: Inference, draws: int) -> Anatomy:
    """Integrated errors are trend, and stationary ones chance."""
    rows, (_, seasonal_differences, _, season) = inference.rows, model.seasonal_terms
    final = rows.outcome / shares_of(rows).middle
    if not max(model.differences):
        return Anatomy(fitted_curve(inference, draws) / shares_of(rows).middle)
    if not seasonal_differences:
        return Anatomy(final[None])
    # The season is in the errors too. It is their mean in each of its periods, beside a trend.
    errors = inference.collect(lambda dist: dist.e, draws)
    phases, cycles = (pd.get_dummies(x).to_numpy(float) for x in np.divmod(rows.time, season)[::-1])
    weights = np.linalg.lstsq(np.c_[phases, cycles, rows.time - rows.time.mean()], errors.T)[0]
    own = weights[: phases.shape[1]]
    seasonal = (phases @ (own - own.mean(axis=0))).T
    return Anatomy(final * np.exp(-seasonal) if model.logged else final - seasonal, seasonal)


def main_findings(model: Options, inference: Inference) -> list[Finding]:
    if not model.drift:
        return []
    yearly = inference.draws()["drift"] * inference.rows.calendar.per_year / model.drift_periods
    return [trend(inference.rows.name, "mean_trend", yearly, model.logged)]
