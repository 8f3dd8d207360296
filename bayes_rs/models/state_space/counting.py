"""Tell when a panel's outcome is a count, and roughly how large its mean is in each row."""

import numpy as np

from bayes_rs.tables.rows import Rows

# A mean of this many deaths is good to a tenth. A wider window than this would blur the trend.
_ENOUGH, _WIDEST = 100, 7


def are_counts(values: np.ndarray) -> bool:
    """Most are whole numbers. Some may be counts that were scaled to a common definition."""
    values = values[~np.isnan(values)]
    return bool((values % 1 == 0).mean() >= 0.5)


def local_means(rows: Rows) -> np.ndarray:
    """The mean of the fewest rows around each that hold enough deaths. 1 in a row to predict."""
    seen = np.flatnonzero(rows.known)
    group, running = rows.group[seen], np.append(0, np.cumsum(rows.outcome[seen]))
    first, end = (np.searchsorted(group, group, side) for side in ("left", "right"))
    means, at = np.ones(len(rows)), np.arange(len(seen))
    for reach in range(_WIDEST, -1, -1):
        low, high = np.maximum(at - reach, first), np.minimum(at + reach + 1, end)
        totals = running[high] - running[low]
        chosen = (totals >= _ENOUGH) | (reach == _WIDEST)
        means[seen[chosen]] = (np.maximum(totals, 0.5) / (high - low))[chosen]
    return means
