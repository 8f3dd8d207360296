"""Counts at fitted and new sites, without building a graph."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayes_rs.core.inference import BLOCK, Inference, blocks
from bayes_rs.distributions.counts_law import CountLaw
from bayes_rs.distributions.sites_law import SiteLaw
from bayes_rs.errors import InputError
from bayes_rs.models.counts.options import Options
from bayes_rs.models.counts.predictor import Predictor
from bayes_rs.tables.rows import Rows


def _whole_sites(model: Options, inference: Inference) -> Iterator[Predictor]:
    predictor, size = model.predictor(inference.rows), 2 * BLOCK // math.prod(inference.shape)
    starts = np.flatnonzero(predictor.first)
    edges = starts[np.diff(starts // max(size, 1), prepend=-1) > 0]
    for low, high in itertools.pairwise([*edges, len(inference.rows)]):
        yield predictor.take(slice(low, high))


def laws_by_rows(model: Options, inference: Inference) -> Iterator[CountLaw]:
    draws = inference.draws()
    return (own.law(draws, own_sites=True) for own in _whole_sites(model, inference))


def group_log_likelihoods(model: Options, inference: Inference) -> Iterator[np.ndarray]:
    draws = inference.draws()
    for own in _whole_sites(model, inference):
        if own.is_sampled:
            raise InputError("A site cannot be held out where a random term changes within it.")
        law = own.law(draws)
        if isinstance(law, SiteLaw):
            yield law.site_log_likelihood()
        else:
            yield np.add.reduceat(law.log_likelihood(), np.flatnonzero(own.first), axis=1)


def predict_rows(model: Options, inference: Inference, new: Rows) -> np.ndarray:
    """A site that the fit has several rows of keeps its own coefficients. Others are new."""
    predictor, fitted = model.predictor(inference.rows.join(new)), len(inference.rows)
    chosen = np.arange(fitted, fitted + len(new))
    if predictor.by_site:  # with the fitted rows that share an effect with them
        site = np.unique(np.c_[predictor.site, predictor.Z], axis=0, return_inverse=True)[1]
        predictor, chosen = (
            replace(predictor, site=site),
            np.flatnonzero(np.isin(site, site[fitted:])),
        )
        chosen = chosen[np.argsort(site[chosen], kind="stable")]
    predictor, wanted = predictor.take(chosen), np.argsort(chosen)[-len(new) :]
    draws, rng = inference.draws(inference.affordable(len(new))), inference.rng("predict")
    laws = (predictor.law(block, own_sites=True) for block in blocks(draws, len(chosen)))
    return np.concatenate([law.predict(rng)[:, wanted] for law in laws])
