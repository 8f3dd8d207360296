"""A panel's changes from row to row, less what the regressors, the other groups and a group's own
recent trend explain. The search for breaks and the test of a common effect both start from these.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_rs.deferred import special
from bayes_rs.tables.rows import Rows

MAD = 1.4826
# Smaller counts are too skewed to be judged so, and a break would have to be huge to show in them.
LEAST_COUNT = 20
FEWEST_ROWS = 8
_FEWEST_GROUPS, _TREND_ROWS = 5, 9
# A regressor that changes no more often than this in a group is an intervention there.
_MOST_MOVES = 4
# Jumps differ at this level, once their variance is taken to be so many times the robust one.
_CHANCE, _HEAVY_TAILS = 0.01, 1.2


@dataclass(frozen=True, eq=False)
class Changes:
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
    def of(
        cls,
        rows: Rows,
        response: np.ndarray,
        chance: np.ndarray,
        X: np.ndarray,
        own: np.ndarray,
        format_2: bool = False,
    ) -> Changes:
        """`chance` is each row's known variance. Groups share X's coefficients, and not `own`'s.

        `format_2` is for fits that were saved in it. It knew an intervention only by its being
        rare in the whole table, and let it into the changes that groups share.
        """
        later = np.flatnonzero(rows.steps > 0)
        group, time, steps = rows.group[later], rows.time[later], rows.steps[later]
        changes, moves = response[later] - response[later - 1], X[later] - X[later - 1]
        noise = chance[later] + chance[later - 1]
        changes = _unexplained(changes, moves, 1 / (noise + np.median(changes**2) + 1e-300))
        for members in pd.Series(group).groupby(group).indices.values() if own.size else ():
            if len(members) > 3 * own.shape[1]:
                at = later[members]
                changes[members] = _unexplained(
                    changes[members], own[at] - own[at - 1], np.ones(len(at))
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
        variances = steps * _usual_variance(changes, noise, group) + noise
        return cls(later, changes, variances, large, jumps, common)

    def differ(self, rows: Rows, column: int) -> bool:
        """Whether the groups' jumps at an intervention are too unlike for one coefficient."""
        # One at which another intervention moves too could be either's.
        own = (self.jumps[:, column] != 0) & ((self.jumps != 0).sum(axis=1) == 1)
        group, jumps = rows.group[self.later][own], self.jumps[own, column]
        precision = np.bincount(group, jumps**2 / self.variances[own])
        score = np.bincount(group, jumps * self.sizes[own] / self.variances[own])[precision > 0]
        precision = precision[precision > 0]
        if len(score) < 2:
            return False
        spread = (score**2 / precision).sum() - score.sum() ** 2 / precision.sum()
        return bool(special.chdtrc(len(score) - 1, spread / _HEAVY_TAILS) < _CHANCE)


def _unexplained(changes: np.ndarray, moves: np.ndarray, weights: np.ndarray) -> np.ndarray:
    design, root = np.c_[moves, np.ones(len(moves))], np.sqrt(weights)
    return changes - moves @ np.linalg.lstsq(design * root[:, None], changes * root)[0][:-1]


def _common_changes(changes: np.ndarray, time: np.ndarray, steps: np.ndarray) -> pd.Series:
    """The median change into each period that enough groups have, about its usual value."""
    by_period = pd.Series(changes[steps == 1]).groupby(time[steps == 1])
    medians = by_period.median()[by_period.size() >= _FEWEST_GROUPS]
    return medians - medians.median()


def _running_median(values: pd.Series) -> pd.Series:
    """Of the rows around, but not of the row itself, which would make some differences 0."""
    reach, padded = (
        _TREND_ROWS // 2,
        np.pad(values.to_numpy(), _TREND_ROWS // 2, constant_values=np.nan),
    )
    windows = np.delete(
        np.lib.stride_tricks.sliding_window_view(padded, _TREND_ROWS), reach, axis=1
    )
    return pd.DataFrame(windows, values.index).median(axis=1).fillna(values)


def _usual_variance(changes: np.ndarray, noise: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Of a group's changes, beyond chance: its own, drawn towards the median group's."""
    sizes = pd.Series(abs(changes))
    capped = sizes.clip(upper=3 * MAD * sizes.groupby(group).transform("median"))
    table = pd.DataFrame({"square": capped**2, "noise": noise}).groupby(group)
    own = (table["square"].mean() - table["noise"].median()).clip(lower=0)
    typical = max(own.median(), 1e-2 * np.mean(changes**2), 1e-300)
    shrunk = (table.size() * own + FEWEST_ROWS * typical) / (table.size() + FEWEST_ROWS)
    return np.maximum(shrunk.reindex(group).to_numpy(), typical / 2)
