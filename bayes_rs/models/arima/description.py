"""Arima's equations, as `describe` prints them."""

from __future__ import annotations

from bayes_rs.models import shapes
from bayes_rs.models.arima.options import Options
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
