"""CountRegression's equations, and its method in words."""

from __future__ import annotations

import itertools

from bayes_rs.core.abilities import Problem
from bayes_rs.models import prose
from bayes_rs.models.counts.options import Options
from bayes_rs.models.counts.parts import shares
from bayes_rs.models.counts.predictor import INTERCEPT
from bayes_rs.models.prose import Say
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import in_words


def equations(model: Options, rows: Rows) -> list[str]:
    dist = "Poisson(mu)"
    if model.family == "negative_binomial":
        dist = "NegativeBinomial(mu), with variance mu + dispersion * mu^2"
    sharing = model.predictor(rows).sharing
    lines = [
        f"{rows.name} ~ {dist}",
        f"log(mu) = {' + '.join([INTERCEPT, *model.right_side(rows), *sharing.terms()])}",
        *sharing.equations(),
    ]
    unit = (
        f"each {model.group}"
        if isinstance(model.group, str)
        else "each site"
        if model.group
        else "each row"
    )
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


def method(model: Options, rows: Rows, say: Say) -> str:
    dist = "Poisson" if model.family == "poisson" else "negative binomial"
    own = in_words(
        "the intercept" if name == INTERCEPT else f"the coefficient of {say(name)}"
        for name in model.random_terms()
    )
    kind = "a normal random parameter"
    if len(model.random_terms()) > 1:
        kind = f"{'correlated' if model.correlated else 'independent'} normal random parameters"
    spread, parts = in_words(prose.terms(model.spread, say)), in_words(map(say, model.severity))
    sharing = model.predictor(rows).sharing
    columns = in_words(say(column.name) for column in sharing.columns)
    return prose.sentences(
        f"We modelled {say(rows.name)} by a {dist} regression with a log link.",
        prose.regressors(model.parsed, say),
        own and f"We let {own} vary between sites, as {kind} (Garnowski and Manner 2011).",
        columns and f"Sites with the same {columns} shared a level, with partial pooling.",
        "We allowed for a trend, and for good and bad periods about it." * bool(sharing.periods),
        spread and f"The dispersion depended on {spread}.",
        parts and f"We modelled {parts} with it, as nested binomial shares.",
    )


def remedy(model: Options, rows: Rows, problem: Problem) -> str:
    if problem == "correlation":
        return f"Try a StateSpace with family={model.family!r}, whose level can move."
    if problem == "total" and (model.parsed.offsets or model.random):
        if model.parsed.offsets:
            return "If length is an offset, make it a term, and add dispersion=['log(length)']."
        return "Try the negative binomial without `random`, as a large sd can do this."
    if model.family == "poisson" and not model.random:
        return "Try family='negative_binomial'." if problem == "excess" else ""
    if not (model.dispersion or model.is_series):
        return "Try `dispersion`, with the log of the sites' length or traffic."
    return ""
