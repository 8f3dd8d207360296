"""The equations of Growth and RiskDecay, as `describe` prints them."""

from __future__ import annotations

import numpy as np

from bayes_rs.models.prognosis.cycles import Cyclic
from bayes_rs.models.prognosis.defaults import ceiling
from bayes_rs.models.prognosis.errors import EQUATIONS
from bayes_rs.models.prognosis.options import GrowthOptions, RiskOptions
from bayes_rs.tables.rows import Rows


def of_growth(model: GrowthOptions, rows: Rows) -> list[str]:
    curve = {
        "gompertz": "exp(-exp(u))",
        "logistic": "(1 + exp(u)) ** -1",
        "richards": "(1 + asymmetry * exp(u)) ** (-1 / asymmetry)",
    }[model.curve]
    noise = {
        "proportional": "V * exp(z[t])",
        "chi2": "V + sqrt(V) * z[t]",
        "constant": "V + z[t]",
    }
    headroom = []
    if ceiling(model, rows).name == "headroom":
        headroom = [f"saturation = {rows.outcome.max():.6g} * exp(headroom)"]
    return [
        f"{model.volume} = {noise[model.noise]}",
        f"V = saturation * {curve}",
        "u = -rate * (t - inflection)" + (" - cycles" if model.cycles else ""),
        f"midway = rate * (inflection - {model.years(rows)[1]:g}), the trend's u at mid-data",
        *_cycles(model),
        *EQUATIONS[model.errors],
        *headroom,
    ]


def of_risk(model: RiskOptions, rows: Rows) -> list[str]:
    power = "power" if model.power == "estimate" else f"{model.power:g}"
    typical = np.exp(model.design_arrays(rows)["log_volume"].mean())
    exponent = f"log_risk + rate * (t - {model.years(rows)[1]:g})"
    if model.cycles:
        exponent += " + cycles"
    law, errors = "NegativeBinomial(mu), with variance mu + dispersion * mu^2", []
    if model.errors != "iid":
        law, errors = "Poisson(mu * exp(z[t]))", EQUATIONS[model.errors]
    return [
        f"{model.fatalities} ~ {law}",
        f"mu = {typical:.4g} * ({model.volume} / {typical:.4g}) ** {power} * exp({exponent})",
        *_cycles(model),
        *errors,
    ]


def _cycles(model: Cyclic) -> list[str]:
    if not model.cycles:
        return []
    period = "period" if model.searches else f"{model.period:g}"
    return [
        f"cycles = the sum, for k from 1 to {model.cycles}, of "
        f"amplitude[k] * cos(2 pi 2^(k-1) (t - peak[k]) / {period})",
        "cosine[k] and sine[k] are amplitude[k] times the cosine and sine of the cycle's phase",
    ]
