"""What a fitted Box-Cox equation shows."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes_rs.core.findings import Caution
from bayes_rs.core.inference import Inference
from bayes_rs.core.pointwise import by_draw
from bayes_rs.core.predictive import fitted_curve
from bayes_rs.kernels import box_cox
from bayes_rs.models.drag.options import Options


def components(model: Options, inference: Inference) -> dict[str, np.ndarray]:
    return {"trend": fitted_curve(inference)}


def design_matrix(model: Options, inference: Inference) -> pd.DataFrame:
    terms, named = model.terms(inference.rows), model.lambdas(inference.draws(), inference.priors)
    return pd.DataFrame(terms.at({n: x.mean() for n, x in named.items()}), columns=terms.X.labels)


def cautions(model: Options, inference: Inference) -> list[Caution]:
    found, lambdas = [], model.lambdas(inference.draws(), inference.priors)
    if vague := [name for name, values in lambdas.items() if values.std() > 0.7]:
        found.append(Caution("vague_lambdas", {"names": vague}))
    replicated = by_draw(inference, "posterior_predictive") / model.typical(inference.rows)
    outside = np.mean((replicated == 0) | (replicated >= box_cox.LIMIT))
    if outside > 0.001:
        found.append(Caution("outside_transform", {"share": outside, "limit": box_cox.LIMIT}))
    return found
