"""The equations of Growth and RiskDecay, and their methods in words."""

from __future__ import annotations

import numpy as np

from bayes_rs.core.abilities import Problem
from bayes_rs.models.prognosis.cycles import Cyclic
from bayes_rs.models.prognosis.defaults import ceiling
from bayes_rs.models.prognosis.errors import EQUATIONS
from bayes_rs.models.prognosis.options import GrowthOptions, RiskOptions
from bayes_rs.models.prose import Say
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import counted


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
    dist, errors = "NegativeBinomial(mu), with variance mu + dispersion * mu^2", []
    if model.errors != "iid":
        dist, errors = "Poisson(mu * exp(z[t]))", EQUATIONS[model.errors]
    return [
        f"{model.fatalities} ~ {dist}",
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


_ERRORS = {"iid": "independent", "ar1": "first-order autoregressive", "drifting": "drifting"}


def _with_cycles(model: Cyclic) -> str:
    errors = f"{_ERRORS[model.errors]} errors (Koornstra 1996)"
    if not model.cycles:
        return f"with {errors}"
    period = "{:g} to {:g}".format(*model.period) if model.searches else f"{model.period:g}"
    length = f" of {period} years" if model.cycles == 1 else f", the longest of {period} years,"
    return f"with {counted(model.cycles, 'cycle')}{length} and {errors}"


def growth_method(model: GrowthOptions, rows: Rows, say: Say) -> str:
    curve = "logistic" if model.curve == "logistic" else model.curve.capitalize()
    return f"We modelled {say(model.volume)} by a {curve} growth curve, {_with_cycles(model)}."


def risk_method(model: RiskOptions, rows: Rows, say: Say) -> str:
    volume = say(model.volume) if model.power == 1 else f"a power of {say(model.volume)}"
    return (
        f"We modelled {say(model.fatalities)} as counts whose mean is {volume} times a risk that "
        f"decays exponentially, {_with_cycles(model)}."
    )


def remedy(model: Cyclic, rows: Rows, problem: Problem) -> str:
    if problem == "correlation":
        return "" if model.errors == "drifting" else "Try errors='drifting'."
    return "Leave out the early years, if they were recorded differently."
