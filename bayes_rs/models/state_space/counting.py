"""Tell when an outcome is a count, how large its mean is, and where it comes in bursts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_rs.deferred import special
from bayes_rs.tables.coverage import shares_of
from bayes_rs.tables.rows import Rows

# The changes from row to row that the search for breaks judges.
#
# They are less what the regressors, the other groups and a group's own recent trend explain.

MAD = 1.4826
# Smaller counts are too skewed to be judged so, and a break would have to be huge to show in them.
LEAST_COUNT = 20
FEWEST_ROWS = 8
FEWEST_GROUPS, _TREND_ROWS = 5, 9
# A regressor that changes no more often than this in a group is an intervention there.
_MOST_MOVES = 4


@dataclass(frozen=True, eq=False)
class Changes:
    """The changes from row to row, less what regressors and trends explain."""

    later: np.ndarray
    """The row that each change leads into."""
    sizes: np.ndarray
    variances: np.ndarray
    """Those that are usual in its group."""
    large: np.ndarray
    """Whether its counts are large enough to judge it by."""
    jumps: np.ndarray
    """Changes by regressors: how far an intervention moved, where it begins or ends."""
    common: pd.Series
    """By period, the change that the groups share."""

    @classmethod
    def from_rows(
        cls,
        rows: Rows,
        response: np.ndarray,
        chance: np.ndarray,
        X: np.ndarray,
        waves: np.ndarray,
        dip: np.ndarray,
        format_2: bool = False,
    ) -> Changes:
        """Work out the changes and their usual variances.

        `chance` is each row's known variance. Groups share X's coefficients, and not `waves`'s.

        `dip` is the variance that the pandemic adds.

        `format_2` is for fits that were saved in it. It knew an intervention only by its being
        rare in the whole table, and let it into the changes that groups share.
        """
        later = np.flatnonzero(rows.steps > 0)
        group, time, steps = rows.group[later], rows.time[later], rows.steps[later]
        changes, moves = response[later] - response[later - 1], X[later] - X[later - 1]
        noise, dip = chance[later] + chance[later - 1], dip[later] + dip[later - 1]
        usual = noise + np.median(changes**2) + 1e-300
        changes = _unexplained(changes, moves, 1 / (usual + dip))
        for members in pd.Series(group).groupby(group).indices.values() if waves.size else ():
            if len(members) > 3 * waves.shape[1]:
                at = later[members]
                changes[members] = _unexplained(
                    changes[members], waves[at] - waves[at - 1], (usual / (usual + dip))[members]
                )
        rare = (moves != 0).mean(axis=0) < 0.1
        if not format_2:
            counts = pd.DataFrame(moves != 0).groupby(group).transform("sum").to_numpy()
            rare = rare | (counts <= np.minimum(_MOST_MOVES, np.bincount(group)[group, None] / 2))
        jumps, large = moves * rare, noise <= 2 / LEAST_COUNT
        plain = large if format_2 else large & ~jumps.any(axis=1)
        common = _common_changes(changes[plain], time[plain], steps[plain])
        changes = pd.Series(changes - common.reindex(time, fill_value=0).to_numpy() * (steps == 1))
        trend = (changes / steps).groupby(group).transform(_running_median)
        changes = (changes - steps * trend).to_numpy()
        noise = noise * (1 + np.pi / 2 / (_TREND_ROWS - 1))  # the running median has chance in it
        usual = _usual_variance(changes, noise, group)
        common = common[~common.index.isin(time[dip > 0])]
        return cls(later, changes, steps * usual + noise + dip, large, jumps, common)


def _unexplained(changes: np.ndarray, moves: np.ndarray, weights: np.ndarray) -> np.ndarray:
    design, root = np.c_[moves, np.ones(len(moves))], np.sqrt(weights)
    return changes - moves @ np.linalg.lstsq(design * root[:, None], changes * root)[0][:-1]


def _common_changes(changes: np.ndarray, time: np.ndarray, steps: np.ndarray) -> pd.Series:
    """Return the median change into each period that enough groups have, about its usual value."""
    by_period = pd.Series(changes[steps == 1]).groupby(time[steps == 1])
    medians = by_period.median()[by_period.size() >= FEWEST_GROUPS]
    return medians - medians.median()


def _running_median(values: pd.Series) -> pd.Series:
    """Return the median of the other rows around each row."""
    reach = _TREND_ROWS // 2
    padded = np.pad(values.to_numpy(), _TREND_ROWS // 2, constant_values=np.nan)
    windows = np.delete(
        np.lib.stride_tricks.sliding_window_view(padded, _TREND_ROWS), reach, axis=1
    )
    return pd.DataFrame(windows, values.index).median(axis=1).fillna(values)


def _usual_variance(changes: np.ndarray, noise: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Return the variance of each group's changes beyond chance, shrunk to the median's."""
    sizes = pd.Series(abs(changes))
    capped = sizes.clip(upper=3 * MAD * sizes.groupby(group).transform("median"))
    table = pd.DataFrame({"square": capped**2, "noise": noise}).groupby(group)
    excess = (table["square"].mean() - table["noise"].median()).clip(lower=0)
    typical = max(excess.median(), 1e-2 * np.mean(changes**2), 1e-300)
    shrunk = (table.size() * excess + FEWEST_ROWS * typical) / (table.size() + FEWEST_ROWS)
    return np.maximum(shrunk.reindex(group).to_numpy(), typical / 2)


# Tell when an outcome is a count, how large its mean is, and where it comes in bursts.

# A mean of this many deaths is good to a tenth. A wider window than this would blur the trend.
_ENOUGH, _WIDEST = 100, 7
# Counts come in bursts if their dispersion is above this, and is beyond chance at this level.
_BURSTY, _CHANCE = 0.1, 0.02
# In logs: a usual yearly trend, and the usual change that makes even large counts bursts.
_USUAL_TREND, _WILD = 0.04, 0.5


def look_like_counts(values: np.ndarray) -> bool:
    """Return True if the values look like counts.

    Most are whole numbers. Some may be counts that were scaled to a common definition.
    """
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
    """Return the mean of the fewest rows around each that hold enough deaths.

    1 in a row to predict.
    """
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
    """Return the dispersion of each small group whose counts scatter widely about a smooth trend.

    Such counts cannot tell a burst from a turn of the trend. Taken for turns, bursts would carry
    the group's forecast to any height.
    """
    dispersions = {}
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
            dispersions[name] = float(dispersion)
    return dispersions


def _poisson_means(y: np.ndarray, X: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Return a Poisson regression's means by Newton's method, with Normal(0, 1) priors."""
    start, beta = offset + np.log(y.sum()) - special.logsumexp(offset), np.zeros(X.shape[1])
    for _ in range(25):
        mean = np.exp(start + X @ beta)
        step = np.linalg.solve((X.T * mean) @ X + np.eye(len(beta)), X.T @ (y - mean) - beta)
        beta += np.clip(step, -0.5, 0.5)
    return np.exp(start + X @ beta)
