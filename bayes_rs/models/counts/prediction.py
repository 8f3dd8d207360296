"""Counts at fitted and new sites, without building a graph."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bayes_rs.core.inference import BLOCK, Inference, blocks
from bayes_rs.distributions.counts_law import CountLaw
from bayes_rs.models.counts.options import Options
from bayes_rs.tables.rows import Rows


def laws_by_rows(model: Options, inference: Inference) -> Iterator[CountLaw]:
    draws, predictor = inference.draws(), model.predictor(inference.rows)
    size = max(2 * BLOCK // len(draws["Intercept"]), 1)
    for first in range(0, len(inference.rows), size):
        yield predictor.take(slice(first, first + size)).law(draws, own_sites=True)


def predict_rows(model: Options, inference: Inference, new: Rows) -> np.ndarray:
    """A site that the fit has several rows of keeps its own coefficients. Others are new."""
    predictor = model.predictor(inference.rows.join(new)).take(slice(len(inference.rows), None))
    draws, rng = inference.draws(inference.affordable(len(new))), inference.rng("predict")
    laws = (predictor.law(block, own_sites=True) for block in blocks(draws, len(new)))
    return np.concatenate([law.simulate(rng) for law in laws])
