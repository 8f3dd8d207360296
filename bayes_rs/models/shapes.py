"""The part of a model that belongs to its gradual() and fading() terms.

The design matrix holds each at a typical half-life, which is what priors are scaled to. The graph
adds how far the column departs from that at the half-life that is sampled.
"""

from __future__ import annotations

import numpy as np

from bayes_rs.core import graph
from bayes_rs.core.checks import Check, worth_knowing
from bayes_rs.core.inference import Inference
from bayes_rs.deferred import Tensor, pm, pt
from bayes_rs.formulas.formula import Formula
from bayes_rs.formulas.priors import POSITIVE, Parameter, Prior, Priors
from bayes_rs.formulas.regressors import Regressors

# The data have told a half-life if they leave this share of its prior's sd, in logs, or less.
_TOLD = 0.6


def half_lives(X: Regressors) -> Parameter:
    """In periods. A half-life as long as the follow-up could not be seen, so it is unlikely."""
    priors = {
        X.labels[i]: Prior("Exponential", lam=np.log(2) / shape.typical_half_life)
        for i, shape in X.shapes.items()
    }
    return Parameter("half_life", priors, POSITIVE, "shaped")


def departures(X: Regressors, priors: Priors) -> dict[int, Tensor]:
    """By the number of each shaped column."""
    if not X.shapes:
        return {}
    built = pm.modelcontext(None)
    added = "half_life" in built.named_vars
    half_life, found = built["half_life"] if added else graph.parameter(priors["half_life"]), {}
    for k, (i, shape) in enumerate(X.shapes.items()):
        left = pt.exp(-np.log(2) * np.arange(shape.ages.max() + 1) / half_life[k])
        found[i] = graph.data(shape.level - shape.at(shape.typical_half_life))
        for weights, ages in zip(shape.weights.T, shape.ages.T, strict=True):
            found[i] = found[i] + graph.data(weights) * graph.by_row(left, ages)
    return found


def equations(X: Regressors) -> list[str]:
    forms = {
        "gradual": "gradual(x)[t] = d * gradual(x)[t-1] + (1 - d) * x[t]",
        "fading": "fading(x)[t] = d * fading(x)[t-1] + any rise in x[t]",
    }
    used = dict.fromkeys(str(X.columns[i].function) for i in X.shapes)
    return [f"{forms[name]}, where d = 0.5 ** (1 / half_life)" for name in used]


def unsettled(formula: Formula, inference: Inference) -> list[Check]:
    """Return a check for each term whose shape the data do not settle."""
    X, added = formula.regressors(inference.rows), dict(formula.build_ups)
    found, unit = [], inference.rows.calendar.unit if X.shapes else ""
    for k, (i, shape) in enumerate(X.shapes.items()):
        logs = np.log(inference.draws()["half_life"][:, k])
        low, high = half_lives(X).priors[f"half_life[{X.labels[i]}]"].quantile([0.16, 0.84])
        if np.median(logs) > np.log(shape.follow_up / 3):
            reason = (
                f"they end {shape.follow_up} {unit}s after its start, too soon to see it level off"
            )
        elif X.labels[i] not in added and logs.std() > _TOLD * np.log(high / low) / 2:
            reason = "its half-life rests mostly on the prior"
        else:
            continue
        name = f"the effect of {added[X.labels[i]]}" if X.labels[i] in added else X.labels[i]
        problem = f"The data cannot tell the shape of {name}: {reason}."
        advice = "Quote its average effect while in force, and not its half-life or lasting effect."
        affects = "its first and lasting effects, and the forecast"
        found.append(worth_knowing("Shape of the effect", problem, affects, advice))
    return found
