"""Counts that are not all in yet: what `complete` adds to a model of a series.

Each event of a provisional period has been reported with a probability, the share. So the count so
far has that share of the usual mean, and the chance of which events came in on top of its noise.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, cast

import numpy as np

from bayes_rs.core.inference import Inference
from bayes_rs.core.predictive import extended_distributions, floor_of
from bayes_rs.deferred import Tensor, pt
from bayes_rs.engine import graph
from bayes_rs.formulas.priors import UNIT, Parameter, Prior, Priors
from bayes_rs.tables.coverage import shares_of
from bayes_rs.tables.rows import Rows

# So that a range from 0 has a logarithm.
_LEAST = 1e-3


def shortfall(rows: Rows, logged: bool, share: np.ndarray | None = None) -> np.ndarray:
    """What a row lacks, on the scale where the terms add up. By default at its middle share."""
    share = shares_of(rows).middle if share is None else share
    return -np.log(share) if logged else np.nan_to_num(rows.outcome) * (1 / share - 1)


def reporting_variance(rows: Rows, logged: bool) -> np.ndarray:
    """Of the count so far over its share, about the final count: that of a binomial."""
    share, count = shares_of(rows).middle, np.fmax(rows.outcome, 1)
    return (1 - share) / count if logged else (1 - share) * count / share**2


def _ranges(rows: Rows) -> dict[str, np.ndarray]:
    """The rows of each period whose share is a range."""
    shares = shares_of(rows)
    uncertain = shares.low < shares.high
    times = np.unique(rows.time[uncertain])
    return {rows.calendar.text(time): uncertain & (rows.time == time) for time in times}


def share_parameter(rows: Rows) -> Parameter:
    """One for each such period, common to the groups, and anywhere in its range."""
    low, high = shares_of(rows)
    priors = {
        period: Prior("Uniform", lower=max(low[own][0], _LEAST * high[own][0]), upper=high[own][0])
        for period, own in _ranges(rows).items()
    }
    return Parameter("share", priors, UNIT, "provisional")


def beyond_the_middle(rows: Rows, priors: Priors, logged: bool) -> Tensor:
    """What the sampled shares add to the mean, which has their middles in its offset already."""
    share, own = graph.parameter(priors["share"]), np.column_stack(list(_ranges(rows).values()))
    middles = shares_of(rows).middle[own.argmax(axis=0)]
    if logged:
        return graph.data(1.0 * own) @ (pt.log(share) - np.log(middles))
    return graph.data(own * np.nan_to_num(rows.outcome)[:, None]) @ (1 / middles - 1 / share)


def drawn_shares(rows: Rows, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """Draws by rows; with one draw if no share is a range."""
    found = shares_of(rows).middle[None]
    for i, own in enumerate(_ranges(rows).values()):
        found = np.where(own, draws["share"][:, [i]], found)
    return found


def paths_and_final_counts(model: Any, inference: Inference, new: Rows) -> np.ndarray:
    rows, where, distributions = extended_distributions(inference, new)
    provisional = np.flatnonzero(shares_of(rows).provisional)
    shares, rng = drawn_shares(rows, inference.draws()), inference.rng("predict")
    variance, blocks, done = reporting_variance(rows, model.logged), [], 0
    for dist in cast(Iterator[Any], distributions):
        share = shares if len(shares) == 1 else shares[done : done + dist.draws]
        if model.has_counts(rows):
            drawn, rate = dist.predict_with_rates(rng)
            final = rows.outcome + rng.poisson(np.nan_to_num(rate * (1 / share - 1)) * (share < 1))
        else:
            drawn = dist.predict_beneath(variance, rng)
            lacking = shortfall(rows, model.logged, share)
            final = np.fmax(
                drawn * np.exp(lacking) if model.logged else drawn + lacking, rows.outcome
            )
        blocks.append(np.c_[drawn[:, where], final[:, provisional]])
        done += dist.draws
    return np.maximum(np.concatenate(blocks), floor_of(inference))
