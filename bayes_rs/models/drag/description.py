"""BoxCox's equations, as `describe` prints them."""

from __future__ import annotations

from bayes_rs.models import shapes
from bayes_rs.models.drag.options import Options
from bayes_rs.tables.rows import Rows


def equations(model: Options, rows: Rows) -> list[str]:
    labels = model.terms(rows).X.labels
    right = " + ".join(["Intercept", *(f"beta[{x}] * {x}" for x in labels), "u[t]"])
    drivers = " + ".join(f"delta[{z}] * {z}" for z in model.variance_terms(rows).X.labels)
    memory = "".join(f"rho[{lag}] * v[t-{lag}] + " for lag in model.ar)
    return [
        f"{model.parsed.response.text} = {right}",
        "bc(x) = (x ** lambda - 1) / lambda, which is log(x) at lambda = 0",
        f"u[t] = v[t] * exp(({drivers}) / 2), from typical values" if drivers else "u[t] = v[t]",
        f"v[t] = {memory}Normal(0, sigma)",
        *shapes.equations(model.terms(rows).X),
        "_scaled: with each bc() variable over its geometric mean, so beta is an elasticity",
    ]
