"""Smeed's equations, and its method in words."""

from __future__ import annotations

import itertools

import numpy as np

from bayes_rs.core.abilities import Problem
from bayes_rs.models import prose
from bayes_rs.models.prose import Say
from bayes_rs.models.smeed.first_years import ODD_SD
from bayes_rs.models.smeed.options import TAIL_DEGREES, Options
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import in_words


def equations(model: Options, rows: Rows) -> list[str]:
    ratio = f"{model.vehicles} / {model.population}"
    curve = f"risk = alpha * ({ratio}) ** beta"
    if model.form == "log":
        curve = f"log(risk) = alpha + beta * log({ratio})"
    if labels := model.terms.regressors(rows).labels:
        terms = " + ".join(f"gamma[{label}] * ({label} - its mean)" for label in labels)
        curve += f" + {terms}" if model.form == "log" else f" * exp({terms})"
    memory = {"ar1": "phi * z[t-1] + e[t]", "ma1": "e[t] - omega * e[t-1]", "iid": "e[t]"}
    start = "the first year as given" if model.conditions else "z stationary"
    lines = [
        f"risk = {model.fatalities} per {model.per:,g} {model.vehicles}",
        f"{curve} + z[t]",
        f"z[t] = {memory[model.errors]}, with e[t] ~ Normal(0, sigma) and {start}",
        *[f"the first error{_of_whom(model, rows)} has a further sd of {ODD_SD} times the risk"]
        * ("odd" in model.first_years(rows)),
    ]
    if model.pooling == "partial" and len(rows.groups) > 1:
        relative = "sigma / mean risk" if model.form == "nonlinear" else "sigma"
        return [
            *lines,
            f"log_risk, the curve's log at {ratio} = {np.exp(model.centre(rows)):.3g}, "
            f"~ {'Normal(' if rows.earlier_rules else f'StudentT({TAIL_DEGREES}, '}log_risk_mean, "
            "log_risk_sd)",
            "beta ~ Normal(beta_mean, beta_sd)",
            f"log({relative}) ~ Normal(log_sigma_mean, log_sigma_sd)",
        ]
    return [*lines, f"log_risk is the curve's log at the mean of log({ratio})"]


def _of_whom(model: Options, rows: Rows) -> str:
    names = list(itertools.compress(rows.groups, model.first_years(rows) == "odd"))
    return f" of {in_words(names, 12)}" if names else ""


def method(model: Options, rows: Rows, say: Say) -> str:
    errors = {"ar1": "first-order autoregressive", "ma1": "moving-average", "iid": "independent"}
    pooled = {"partial": "partially pooled", "none": "estimated separately"}.get(
        model.pooling, "taken to be one"
    )
    return prose.sentences(
        f"We modelled the ratio of {say(model.fatalities)} to {say(model.vehicles)} as a power of "
        f"{say(model.vehicles)} per person (Smeed's law), in its {model.form} form and with "
        f"{errors[model.errors]} errors (Yannis et al. 2011).",
        "The likelihood was conditional on the first year." if model.conditions else "",
        f"The first year{_of_whom(model, rows)} lay far from the curve, and was given little "
        "weight." * ("odd" in model.first_years(rows)),
        prose.regressors(model.terms, say),
        f"The curves of the {len(rows.groups)} series were {pooled}."
        if len(rows.groups) > 1
        else "",
    )


def remedy(model: Options, rows: Rows, problem: Problem) -> str:
    if problem == "correlation":
        if model.errors != "ar1":
            return "Try errors='ar1'."
        return "For standing and forecasts, compare a pooled StateSpace with slope='damped'."
    return "Try form='log'." if model.form == "nonlinear" else ""
