"""BoxCox's equations, and its method in words."""

from __future__ import annotations

from bayes_rs.core.abilities import Problem
from bayes_rs.models import prose, shapes
from bayes_rs.models.drag.options import Options
from bayes_rs.models.prose import Say
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import in_words


def equations(model: Options, rows: Rows) -> list[str]:
    labels = model.terms(rows).X.labels
    right = " + ".join(["Intercept", *(f"beta[{x}] * {x}" for x in labels), "u[t]"])
    drivers = " + ".join(f"delta[{z}] * {z}" for z in model.variance_terms(rows).X.labels)
    memory = "level[t] + " if model.trend else "".join(f"rho[{x}] * v[t-{x}] + " for x in model.ar)
    trend = [
        "level[t+1] = level[t] + slope[t] + Normal(0, sigma_level), in scaled units",
        "slope[t+1] = slope + damping * (slope[t] - slope) + Normal(0, sigma_slope)",
    ]
    return [
        f"{model.parsed.response.text} = {right}",
        "bc(x) = (x ** lambda - 1) / lambda, which is log(x) at lambda = 0",
        f"u[t] = v[t] * exp(({drivers}) / 2), from typical values" if drivers else "u[t] = v[t]",
        f"v[t] = {memory}Normal(0, sigma)",
        *(trend if model.trend else ()),
        *shapes.equations(model.terms(rows).X),
        "_scaled: with each bc() variable over its geometric mean, so beta is an elasticity",
    ]


def method(model: Options, rows: Rows, say: Say) -> str:
    errors = (
        f" Its errors were autoregressive at lag{'s' if len(model.ar) > 1 else ''} "
        f"{in_words(model.ar, 20)}."
        if model.ar
        else ""
    )
    spread = in_words(prose.terms(model.variance_formula, say))
    return prose.sentences(
        f"We modelled {say(rows.name)} by a Box-Cox regression (Box and Cox 1964).{errors}",
        "Its errors were noise about a damped trend." if model.trend else "",
        prose.regressors(model.parsed, say),
        spread and f"The variance depended on {spread}.",
    )


def remedy(model: Options, rows: Rows, problem: Problem) -> str:
    if problem == "correlation" and not model.trend:
        wanted = [lag for lag in (1, 2, round(rows.calendar.season), 3) if lag not in model.ar]
        return f"Try ar={sorted({*model.ar, *wanted[:1]})}." if wanted else ""
    if problem == "spread" and not model.variance:
        return "Give `variance` a term that changes over the series, such as a ramp()."
    return ""
