"""Follow each regressor through a DRAG system, directly and by way of exposure."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from bayes_rs.core.abilities import effects_of
from bayes_rs.core.findings import Effect
from bayes_rs.core.inference import Inference
from bayes_rs.models.drag.findings import response_of
from bayes_rs.models.drag.options import Options
from bayes_rs.models.drag.response import Response


def system_effects(
    inference: Inference, targets: Mapping[str, Sequence[str]], exposure: str | None
) -> list[Effect]:
    """The effects on each target, a product of some equations; then each equation's own."""
    responses = {
        name: response_of(cast(Options, part.model), part) for name, part in inference.parts.items()
    }
    found = [
        effect
        for outcome, names in targets.items()
        for effect in _on_target(outcome, names, responses, exposure)
    ]
    for name, part in inference.parts.items():
        response = responses[name]
        columns = response.terms.X.columns
        variables = {c.label: c.variable for c in columns if len(response.holding(c.variable)) == 1}
        for effect in effects_of(part):
            term, subject = (
                variables.get(effect.term, effect.term),
                "" if targets else effect.subject,
            )
            found.append(replace(effect, term=term, outcome=part.rows.name, subject=subject))
    return found


def _on_target(
    outcome: str, names: Sequence[str], responses: Mapping[str, Response], exposure: str | None
) -> Iterator[Effect]:
    layers = [responses[name] for name in names]
    own = [layer.factors() for layer in layers]
    on_exposure = responses["exposure"].factors() if exposure else {}
    for term in dict.fromkeys(term for factors in (*own, on_exposure) for term in factors):
        causes = [factors[term][0] for factors in (*own, on_exposure) if term in factors]
        if len({cause.kind for cause in causes}) > 1:  # 10% more in one, and a unit more in another
            continue
        direct = math.prod(factors[term][1] for factors in own if term in factors)
        total = Effect(
            term,
            "percent_change",
            np.empty(0),
            "%",
            subject=outcome,
            cause=causes[0],
            outcome=outcome,
        )
        if not exposure or term not in on_exposure:
            yield replace(total, draws=_percent(direct))
            continue
        traffic = on_exposure[term][1]
        through = math.prod(layer.to_rise(layer.holding(exposure), traffic) for layer in layers)
        yield replace(
            total, draws=_percent(direct * through), through=exposure, indirect=_percent(through)
        )
        for measure, multiplier in (
            ("percent_direct", direct * np.ones_like(through)),
            ("percent_through_exposure", through),
        ):
            yield Effect(term, measure, _percent(multiplier), "%", outcome=outcome)


def _percent(multiplier: Any) -> np.ndarray:
    return 100 * (multiplier - 1)
