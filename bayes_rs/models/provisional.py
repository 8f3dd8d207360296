"""Counts that are not all in yet: what `complete` adds to a model of a series.

Each event of a provisional period has been reported with a probability, the share. So the count so
far has that share of the usual mean, and the chance of which events came in on top of its noise.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bayes_rs.deferred import Tensor, pt
from bayes_rs.engine import graph
from bayes_rs.formulas.priors import UNIT, Parameter, Prior, Priors
from bayes_rs.tables.coverage import shares_of
from bayes_rs.tables.rows import Rows

# So that a range from 0 has a logarithm.
_LEAST = 1e-3


def shortfall(rows: Rows, logged: bool, share: np.ndarray | None = None) -> np.ndarray:
    """Return what a row lacks, on the scale where the terms add up.

    By default at its middle share.
    """
    share = shares_of(rows).middle if share is None else share
    return -np.log(share) if logged else np.nan_to_num(rows.outcome) * (1 / share - 1)


def reporting_variance(rows: Rows, logged: bool) -> np.ndarray:
    """Return the variance that incomplete reporting adds to each row."""
    share, count = shares_of(rows).middle, np.fmax(rows.outcome, 1)
    return (1 - share) / count if logged else (1 - share) * count / share**2


def _ranges(rows: Rows) -> dict[str, np.ndarray]:
    """Return the rows of each period whose share is a range."""
    shares = shares_of(rows)
    uncertain = shares.low < shares.high
    times = np.unique(rows.time[uncertain])
    return {rows.calendar.text(time): uncertain & (rows.time == time) for time in times}


def share_parameter(rows: Rows) -> Parameter:
    """Return `share`, for each period whose share is a range. All groups have the same."""
    low, high = shares_of(rows)
    priors = {
        period: Prior(
            "Uniform", lower=max(low[members][0], _LEAST * high[members][0]), upper=high[members][0]
        )
        for period, members in _ranges(rows).items()
    }
    return Parameter("share", priors, UNIT, "provisional")


def beyond_the_middle(rows: Rows, priors: Priors, logged: bool) -> Tensor:
    """Return what the sampled shares add to the mean, beyond their middles in its offset."""
    share = graph.parameter(priors["share"])
    in_period = np.column_stack(list(_ranges(rows).values()))
    middles = shares_of(rows).middle[in_period.argmax(axis=0)]
    if logged:
        return graph.data(1.0 * in_period) @ (pt.log(share) - np.log(middles))
    return graph.data(in_period * np.nan_to_num(rows.outcome)[:, None]) @ (1 / middles - 1 / share)


def drawn_shares(rows: Rows, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return each row's share, as draws by rows, or one by rows if none is a range."""
    shares = shares_of(rows).middle[None]
    for i, in_period in enumerate(_ranges(rows).values()):
        shares = np.where(in_period, draws["share"][:, [i]], shares)
    return shares
