"""CountRegression's equations, as `describe` prints them."""

from __future__ import annotations

from bayes_rs.models.counts.options import Options
from bayes_rs.models.counts.predictor import INTERCEPT
from bayes_rs.tables.rows import Rows


def equations(model: Options, rows: Rows) -> list[str]:
    law = "Poisson(mu)"
    if model.family == "negative_binomial":
        law = "NegativeBinomial(mu), with variance mu + dispersion * mu^2"
    lines = [
        f"{rows.name} ~ {law}",
        f"log(mu) = {' + '.join([INTERCEPT, *model.right_side(rows)])}",
    ]
    unit = f"each {model.group}" if model.group else "each row"
    for name in model.predictor(rows).random:
        coefficient = name if name == INTERCEPT else f"beta[{name}]"
        lines.append(f"{unit} has its own {coefficient}, normal around it with sd[{name}]")
    if model.correlated:
        lines.append("they are correlated; 2 * partial_correlation - 1 are partial correlations")
    return lines
