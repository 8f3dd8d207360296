"""CountRegression's equations, as `describe` prints them."""

from __future__ import annotations

import itertools

from bayes_rs.models.counts.options import Options
from bayes_rs.models.counts.parts import shares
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
    if labels := model.spread.regressors(rows).labels:
        terms = " + ".join(f"dispersion_beta[{label}] * {label}" for label in labels)
        lines.append(f"a site's dispersion and variances are times exp({terms}), about their means")
    if own := shares(model, rows):
        terms = "".join(f" + severity_beta[part: {label}] * {label}" for label in own.labels)
        lines += [
            f"{part} ~ Binomial({whole}, p)" for whole, part in itertools.pairwise(own.counts)
        ]
        lines.append(f"logit(p) = severity_intercept[part]{terms}, about their means,")
        lines.append(f"    plus an effect for {unit}, Normal(0, severity_sd[part])")
    return lines
