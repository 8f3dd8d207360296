"""Counts at fitted and new sites, without building a graph."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_rs.core.abilities import Prediction
from bayes_rs.core.inference import BLOCK, Inference, blocks
from bayes_rs.distributions.counts_distribution import CountDistribution
from bayes_rs.distributions.sites_distribution import SiteDistribution
from bayes_rs.errors import FitWarning, InputError, warn
from bayes_rs.models.counts.options import Options
from bayes_rs.models.counts.predictor import Predictor
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import number

# A predicted total of this many times the observed one is off the scale.
_FAR = 2


def _whole_sites(model: Options, inference: Inference) -> Iterator[Predictor]:
    predictor, size = model.predictor(inference.rows), 2 * BLOCK // math.prod(inference.shape)
    starts = np.flatnonzero(predictor.first)
    edges = starts[np.diff(starts // max(size, 1), prepend=-1) > 0]
    for low, high in itertools.pairwise([*edges, len(inference.rows)]):
        yield predictor.take(slice(low, high))


def distributions_by_rows(model: Options, inference: Inference) -> Iterator[CountDistribution]:
    draws = inference.draws()
    return (own.distribution(draws, own_sites=True) for own in _whole_sites(model, inference))


def group_log_likelihoods(model: Options, inference: Inference) -> Iterator[np.ndarray]:
    draws = inference.draws()
    for own in _whole_sites(model, inference):
        if own.is_sampled:
            raise InputError("A site cannot be held out where a random term changes within it.")
        dist = own.distribution(draws)
        if isinstance(dist, SiteDistribution):
            yield dist.site_log_likelihood()
        else:
            yield np.add.reduceat(dist.log_likelihood(), np.flatnonzero(own.first), axis=1)


def extend_draws(
    model: Options, inference: Inference, rows: Rows, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    return model.predictor(rows.first_draw()).sharing.extended(inference.draws(), rng)


def predict_rows(model: Any, inference: Inference, new: Rows) -> Prediction:
    """A site that the fit has seen keeps what its own counts say of it. Others are new."""
    fitted, rng = inference.rows, inference.rng("predict")
    none = dict.fromkeys([*model.severity], np.zeros(len(new)))
    rows = fitted.join(replace(new, columns={**new.columns, **none}))
    predictor, shares = model.predictor(rows), model.shares(rows)
    # The new rows and the fitted rows of their sites, site by site, with the fitted ones first.
    chosen = np.flatnonzero(np.isin(predictor.site, predictor.site[len(fitted) :]))
    chosen = chosen[np.argsort(predictor.site[chosen], kind="stable")]
    predictor, wanted = predictor.take(chosen), np.argsort(chosen)[-len(new) :]
    shares, seen = shares and shares.take(chosen), predictor.has_history
    means, counts = [], []
    parts: dict[str, list[Prediction]] = {name: [] for name in (shares.parts if shares else ())}
    draws = predictor.sharing.extended(inference.draws(inference.affordable(len(chosen))), rng)
    for block in blocks(draws, len(chosen)):
        dist = predictor.distribution_given_history(block, rng)
        means.append(dist.mean[:, wanted])
        counts.append(dist.simulate(rng)[:, wanted])
        if shares:
            own, alike = (
                shares.own(block, rng),
                shares.typical(block, predictor.distribution(block)),
            )
            larger, before = counts[-1], np.ones(1)
            for name in shares.parts:
                share = np.where(seen, own[name], alike[name])[:, wanted]
                larger = rng.binomial(larger, np.clip(share / np.maximum(before, 1e-300), 0, 1))
                parts[name].append(Prediction(larger, means[-1] * share))
                before = share
    whole = Prediction(np.concatenate(counts), np.concatenate(means))
    if model.random:
        _warn_of_a_far_total(model, inference)
    return whole._replace(parts={name: Prediction.joined(own) for name, own in parts.items()})


def _warn_of_a_far_total(model: Options, inference: Inference) -> None:
    rows, dist = inference.rows, model.predictor(inference.rows).distribution(inference.draws(40))
    if (times := np.median(dist.mean.sum(axis=1)) / rows.outcome.sum()) > _FAR:
        warn(
            f"At new sites like the fitted ones, this model's mean is {number(times, 2)} times the "
            f"observed {rows.name}, as its random terms make it rest on rare, extreme sites. Use "
            "the median, or fit again without `random`.",
            FitWarning,
        )
