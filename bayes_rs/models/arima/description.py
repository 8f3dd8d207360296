"""Arima's equations, and its method in words."""

from __future__ import annotations

from bayes_rs.core.abilities import Problem
from bayes_rs.models import prose, shapes
from bayes_rs.models.arima.options import Options
from bayes_rs.models.prose import Say
from bayes_rs.tables.rows import Rows


def equations(model: Options, rows: Rows) -> list[str]:
    parts = ["Intercept"] if len(model.differences) == 1 else []
    if model.drift:
        parts.append("drift * t")
    seasonal = (
        f"{model.seasonal_terms[:3]}[{model.seasonal_terms[3]}]" if model.seasonal_order else ""
    )
    lines = [
        f"{model.parsed.response.text} = {' + '.join([*parts, *model.right_side(rows), 'z[t]'])}",
        f"z ~ ARIMA{model.order}{seasonal}, with shocks Normal(0, sigma)",
        "signs as in z[t] = ar[1] * z[t-1] + shock[t] + ma[1] * shock[t-1]",
    ]
    if model.drift:
        periods, axis = model.drift_periods, rows.calendar
        span = {axis.per_year: "year", 1: axis.unit}.get(periods, f"{periods} {axis.unit}s")
        lines.append(f"drift is per {span}")
    return lines + shapes.equations(model.parsed.regressors(rows))


def method(model: Options, rows: Rows, say: Say) -> str:
    order = "({},{},{})".format(*model.order)
    if model.seasonal_order:
        order += "({},{},{})[{}]".format(*model.seasonal_order)
    outcome = f"the logarithm of {say(rows.name)}" if model.logged else say(rows.name)
    return prose.sentences(
        f"We modelled {outcome} by a regression with {'a drift and ' if model.drift else ''}"
        f"ARIMA{order} errors (Commandeur et al. 2013), using the exact likelihood.",
        prose.regressors(model.parsed, say),
    )


def remedy(model: Options, rows: Rows, problem: Problem) -> str:
    if problem == "correlation":
        p, d, q = model.plain_terms
        return f"Try order={[p + 1, d, q]} or {[p, d, q + 1]}, and compare the fits."
    return "" if model.logged else f"Try log({rows.name}) as the response."
