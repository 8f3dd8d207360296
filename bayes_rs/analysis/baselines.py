"""The simple forecasts that a model has to beat, and the scores that decide whether it does."""

import numpy as np
from scipy import stats

_QUANTILES = (np.arange(1000) + 0.5) / 1000


def random_walks(
    time: np.ndarray, values: np.ndarray, future: np.ndarray, season: int
) -> dict[str, np.ndarray]:
    """Quantiles by future periods for `naive` and `drift`; NaN where the past is too short.

    Each walks from the last value of the same season. The drift's own uncertainty is included.
    The walk is in logs, unless the series has a value of 0 or less.
    """
    logged = (values > 0).all()
    z = np.log(values) if logged else values
    changes, spans = [], []
    last, ahead = np.full(len(future), np.nan), np.ones(len(future))
    for phase in np.unique(time % season):
        mine, theirs = time % season == phase, future % season == phase
        changes += list(np.diff(z[mine]))
        spans += list(np.diff(time[mine]) / season)
        last[theirs], ahead[theirs] = z[mine][-1], (future[theirs] - time[mine][-1]) / season
    if len(changes) < 2:
        return dict.fromkeys(("naive", "drift"), np.full((len(_QUANTILES), len(future)), np.nan))
    change, span = np.array(changes), np.array(spans)
    drift = change.sum() / span.sum()
    variance = ((change - drift * span) ** 2 / span).sum() / (len(change) - 1)
    normals = {
        "naive": (last, np.mean(change**2 / span) * ahead),
        "drift": (last + drift * ahead, variance * ahead * (1 + ahead / span.sum())),
    }
    unit = stats.norm.ppf(_QUANTILES)[:, None]
    paths = {name: mean + np.sqrt(spread) * unit for name, (mean, spread) in normals.items()}
    floor = 0 if (values >= 0).all() else -np.inf
    return {name: np.exp(z) if logged else np.maximum(z, floor) for name, z in paths.items()}


def crps(draws: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score of each column of draws. Lower is better.

    >>> crps(np.array([[0.0], [2.0]]), np.array([1.0]))
    array([0.5])
    """
    count = len(draws)
    weights = (2 * np.arange(1, count + 1) - count - 1) / count**2
    return abs(draws - observed).mean(axis=0) - weights @ np.sort(draws, axis=0)
