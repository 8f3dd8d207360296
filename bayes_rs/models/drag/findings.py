"""What a fitted Box-Cox equation shows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.core.checks import Check, Topic, Words, worth_knowing
from bayes_rs.core.findings import Anatomy
from bayes_rs.core.inference import Inference
from bayes_rs.core.pointwise import by_draw
from bayes_rs.core.predictive import fitted_curve
from bayes_rs.kernels import box_cox
from bayes_rs.models.drag.options import Options
from bayes_rs.wording import in_words


def components(model: Options, inference: Inference) -> dict[str, np.ndarray]:
    return {"trend": anatomy(model, inference, 1000).steady}


def anatomy(model: Options, inference: Inference, draws: int) -> Anatomy:
    """A trend in the errors is a part of the expected outcome. Autoregressive ones are chance."""
    if not model.trend:
        return Anatomy(fitted_curve(inference, draws))
    rng = inference.rng("states")

    def with_trend(dist: Any) -> np.ndarray:
        trend = dist.system.signal(dist.system.draw_states(dist.e, rng))
        return dist.to_data_scale(dist.mean + dist.scale * trend)

    return Anatomy(inference.collect(with_trend, draws))


def design_matrix(model: Options, inference: Inference) -> pd.DataFrame:
    terms, named = model.terms(inference.rows), model.lambdas(inference.draws(), inference.priors)
    return pd.DataFrame(terms.at({n: x.mean() for n, x in named.items()}), columns=terms.X.labels)


def checks(model: Any, inference: Inference, words: Words) -> Iterator[Check]:
    """Of one equation, or of all those of a system."""
    vague: list[str] = []
    for part, own in inference.equations.items():
        equation: Any = own.model
        lambdas = equation.lambdas(own.draws(), own.priors)
        vague += [name for name, values in lambdas.items() if values.std() > 0.7]
        replicated = by_draw(own, "posterior_predictive") / equation.typical(own.rows)
        if (outside := np.mean((replicated == 0) | (replicated >= box_cox.LIMIT))) > 0.001:
            yield worth_knowing(
                "Range of the transform" + (f" ({words.name(own.rows.name)})" if part else ""),
                f"{outside:.1%} of simulated values fall outside the transform's range, and are "
                f"set to 0 or to {box_cox.LIMIT:g} times the typical value.",
                "the means of forecasts",
                "Quote medians.",
            )
    if vague:
        names = in_words(map(words.name, dict.fromkeys(vague)))
        yield worth_knowing(
            "Shape of an effect",
            f"The data say little about how the effect of {names} bends, as is usual for a small "
            "effect or a narrow range.",
            "scenarios far from the usual values, and not the effects quoted here",
            f"For those, fix its lambda, as in bc({vague[0]}, 0).",
            Topic.NONE,
        )
