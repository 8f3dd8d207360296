"""A group against what the other groups have, at the same time and in the same circumstances."""

from typing import Protocol, runtime_checkable

import numpy as np

from bayes_rs.tables.rows import Rows

# Groups scatter about their peers' line by about this much in logs. It counts as one more peer.
_USUAL_SCATTER = 0.3


@runtime_checkable
class HasCircumstances(Protocol):
    def circumstances(self, rows: Rows) -> np.ndarray:
        """Rows by the things, such as log motorisation, that a fair comparison allows for."""


def above_peers(
    gaps: np.ndarray, differences: np.ndarray, spreads: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draws of how far a group's log rate lies above its peers' line, at its own circumstances.

    `gaps` is draws by peers of their log rate less the group's, and `differences` is peers by
    circumstances, likewise. The line's intercept is then the answer. Each slope has the prior
    Normal(0, 1 / its circumstance's spread), so that a few peers give a wide answer and no error.
    """
    draws, peers = gaps.shape
    if not peers:
        return np.full(draws, np.nan)
    X = np.c_[np.ones(peers), differences / np.where(spreads > 0, spreads, 1)]
    ridge = np.diag([0.0] + [_USUAL_SCATTER**2] * differences.shape[1])
    inverse = np.linalg.inv(X.T @ X + ridge)
    lines = gaps @ X @ inverse
    squares = ((gaps - lines @ X.T) ** 2).sum(axis=1) + _USUAL_SCATTER**2
    variance = squares / rng.chisquare(max(peers - X.shape[1], 0) + 1, draws)
    noise = np.sqrt(variance * inverse[0, 0]) * rng.standard_normal(draws)
    return -lines[:, 0] + noise.clip(-50, 50)  # with one peer, its tails are a Cauchy's


def each_above_the_others(logs: np.ndarray, X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return `above_peers` for every group at once, from one regression and its leverages.

    `logs` is draws by groups, and X is groups by circumstances.
    """
    draws, peers = len(logs), len(X) - 1
    if peers < 1:
        return np.full(logs.shape, np.nan)
    spreads = X.std(axis=0)
    X = np.c_[np.ones(len(X)), (X - X.mean(axis=0)) / np.where(spreads > 0, spreads, 1)]
    ridge = np.diag([0.0] + [_USUAL_SCATTER**2] * len(spreads))
    solver = X @ np.linalg.inv(X.T @ X + ridge)
    leverage, misses = (solver * X).sum(axis=1), logs - logs @ solver @ X.T
    squares = (logs * misses).sum(axis=1, keepdims=True) - misses**2 / (1 - leverage)
    degrees = max(peers - X.shape[1], 0) + 1
    variance = (np.maximum(squares, 0) + _USUAL_SCATTER**2) / rng.chisquare(degrees, (draws, 1))
    noise = np.sqrt(variance * leverage / (1 - leverage)) * rng.standard_normal(logs.shape)
    return misses / (1 - leverage) + noise.clip(-50, 50)
