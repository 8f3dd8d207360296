"""The first year of a series with autoregressive errors, which weighs heavily on its curve."""

from __future__ import annotations

import numpy as np

from bayes_rs.core import graph
from bayes_rs.deferred import stats
from bayes_rs.distributions.system import System
from bayes_rs.tables.rows import Rows

# A first error that may be this many times the risk says nothing about the curve.
_DIFFUSE = 100
ODD_SD = 0.25
"""The further sd of an odd first year's error, as a share of its risk."""
_PHI = np.linspace(-0.9, 0.99, 64)[:, None, None]
_FEWEST, _CHANCE = 10, 0.01
# With more memory than this, the later years alone do not fix the curve.
_MOST_PHI = 0.85


def with_first_years(errors: System, rows: Rows, kinds: np.ndarray, risk: np.ndarray) -> System:
    """Return the errors with a wider first one where it is "odd", or a diffuse one.

    That is for "conditional", and is equations 8 and 12. `risk` is 1 in the log form. A series that
    begins with a row to predict keeps its stationary error.
    """
    first = rows.steps < 0
    kinds = np.where(rows.known[first], kinds, "stationary")
    shares = np.select([kinds == "odd", kinds == "conditional"], [ODD_SD, _DIFFUSE])
    kept, added = kinds != "conditional", np.nan_to_num(shares * risk[first]) ** 2
    P0 = errors.P0 * graph.data(kept)[:, None, None] + graph.data(added)[:, None, None]
    return errors._replace(P0=P0)


def is_odd(log_risk: np.ndarray, x: np.ndarray, time: np.ndarray, in_logs: bool) -> bool:
    """Return True if a series' first year lies far from the curve that its later years fix.

    That is by a likelihood-ratio test, with an F distribution as for a dummy in a regression.
    """
    if (count := len(x)) < _FEWEST or np.ptp(x) < 1e-9:
        return False
    x = x - x.mean()
    betas = np.polyfit(x, log_risk, 1)[0] + np.linspace(-2, 2, 161)[:, None]
    response = log_risk - betas * x if in_logs else np.exp(log_risk)
    shape = np.ones(count) if in_logs else np.exp(betas * x)
    every, later = (_profile(response, shape, np.diff(time), first) for first in (1, 0))
    f = (count - 4) * np.expm1(2 * (later.max() - every.max()) / count)
    phi = _PHI.ravel()[later.max(axis=1).argmax()]
    return bool(stats.f.sf(f, 1, count - 4) < _CHANCE and phi < _MOST_PHI)


def _profile(
    response: np.ndarray, shape: np.ndarray, steps: np.ndarray, first: float
) -> np.ndarray:
    """Return the log-likelihood by phi and beta, at the best alpha and sigma.

    `first` is the weight of the first year's error.
    """
    carried = _PHI**steps
    variances = np.concatenate([np.ones_like(_PHI), 1 - carried**2], axis=-1) / (1 - _PHI**2)

    def innovations(z: np.ndarray) -> np.ndarray:
        later = z[..., 1:] - carried * z[..., :-1]
        start = np.broadcast_to(first * z[..., :1], (*later.shape[:-1], 1))
        return np.concatenate([start, later], axis=-1) / np.sqrt(variances)

    y, x = innovations(response), innovations(shape)
    squares = np.vecdot(y, y) - np.vecdot(x, y) ** 2 / np.vecdot(x, x)
    logs = y.shape[-1] * np.log(np.maximum(squares, 1e-300)) + np.log(variances).sum(axis=-1)
    return -logs / 2
