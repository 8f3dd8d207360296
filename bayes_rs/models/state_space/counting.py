"""Tell when an outcome is a count, how large its mean is, and where it comes in bursts."""

import numpy as np

from bayes_rs.deferred import special
from bayes_rs.models.state_space.changes import FEWEST_ROWS, LEAST_COUNT
from bayes_rs.tables.coverage import shares_of
from bayes_rs.tables.rows import Rows

# A mean of this many deaths is good to a tenth. A wider window than this would blur the trend.
_ENOUGH, _WIDEST = 100, 7
# Counts come in bursts if their dispersion is above this, and is beyond chance at this level.
_BURSTY, _CHANCE = 0.1, 0.02
# In logs: a usual yearly trend, and the usual change that makes even large counts bursts.
_USUAL_TREND, _WILD = 0.04, 0.5


def are_counts(values: np.ndarray) -> bool:
    """Most are whole numbers. Some may be counts that were scaled to a common definition."""
    values = values[~np.isnan(values)]
    return bool((values % 1 == 0).mean() >= 0.5)


def is_steadier_than_counts(rows: Rows) -> bool:
    """Return True for whole numbers that plainly lack counting noise, as rounded traffic does."""
    middle = np.flatnonzero((rows.steps[1:-1] == 1) & (rows.steps[2:] == 1)) + 1
    if not len(middle) or rows.outcome.min() <= 0:
        return False
    # Under a Poisson, a second difference has six times the mean for its variance. Neighbouring
    # ones overlap, so they have about half their number of degrees of freedom.
    y, degrees = rows.outcome, len(middle) / 2
    ratio = np.mean((y[middle - 1] - 2 * y[middle] + y[middle + 1]) ** 2 / (6 * y[middle]))
    return bool(ratio < 0.4 and special.chdtr(degrees, degrees * ratio) < 0.001)


def local_means(rows: Rows) -> np.ndarray:
    """The mean of the fewest rows around each that hold enough deaths. 1 in a row to predict."""
    seen = np.flatnonzero(rows.known)
    group, running = rows.group[seen], np.append(0, np.cumsum(rows.outcome[seen]))
    share = shares_of(rows).middle[seen]
    periods = np.append(0, np.cumsum(share))
    first, end = (np.searchsorted(group, group, side) for side in ("left", "right"))
    means, at = np.ones(len(rows)), np.arange(len(seen))
    for reach in range(_WIDEST, -1, -1):
        low, high = np.maximum(at - reach, first), np.minimum(at + reach + 1, end)
        totals = running[high] - running[low]
        chosen = (totals >= _ENOUGH) | (reach == _WIDEST)
        means[seen[chosen]] = (share * np.maximum(totals, 0.5) / (periods[high] - periods[low]))[
            chosen
        ]
    return means


def find_bursts(rows: Rows, X: np.ndarray, offset: np.ndarray) -> dict[str, float]:
    """The dispersion of each small group whose counts scatter widely about a smooth trend.

    Such counts cannot tell a burst from a turn of the trend. Taken for turns, bursts would carry
    the group's forecast to any height.
    """
    found = {}
    for name, series in rows.series().items():
        y, years = rows.outcome[series], rows.calendar.years(rows.time[series])
        if len(y) < FEWEST_ROWS or not y.any():
            continue
        if np.median(y) >= LEAST_COUNT and np.median(abs(np.diff(np.log1p(y)))) < _WILD:
            continue
        span = np.ptp(years)
        trend = np.vander(2 * (years - years.mean()) / span, 2 + int(span // 20))
        trend[:, :-1] *= _USUAL_TREND * span / 2
        terms = X[series][:, np.ptp(X[series], axis=0) > 0]
        terms = terms if terms.shape[1] < len(y) / 3 else terms[:, :0]
        design = np.c_[trend, (terms - terms.mean(axis=0)) / terms.std(axis=0)]
        mean, left = _poisson_means(y, design, offset[series]), len(y) - design.shape[1]
        squares = (y - mean) ** 2
        dispersion = (squares.sum() * len(y) / left - mean.sum()) / (mean**2).sum()
        if dispersion > _BURSTY and special.chdtrc(left, (squares / (mean + 0.1)).sum()) < _CHANCE:
            found[name] = float(dispersion)
    return found


def _poisson_means(y: np.ndarray, X: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """By Newton's method from a constant rate, with a Normal(0, 1) prior on each departure."""
    start, beta = offset + np.log(y.sum()) - special.logsumexp(offset), np.zeros(X.shape[1])
    for _ in range(25):
        mean = np.exp(start + X @ beta)
        step = np.linalg.solve((X.T * mean) @ X + np.eye(len(beta)), X.T @ (y - mean) - beta)
        beta += np.clip(step, -0.5, 0.5)
    return np.exp(start + X @ beta)
