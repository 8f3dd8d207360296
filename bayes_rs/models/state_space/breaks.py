"""Find the changes of definition and the freak periods in a panel, before it is fitted.

Each gets a coefficient of its own, so that it bends neither its group's trend nor the sds that all
groups share. The search looks at changes from row to row, less what the regressors, the other
groups and the group's own recent trend explain.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.tables.rows import Rows

# A change is odd at this many robust sds. Normal errors give one in 16,000.
LIMIT = 4.0
_MAD = 1.4826
# Smaller counts are too skewed to be judged so, and a break would have to be huge to show in them.
_LEAST_COUNT = 20
_FEWEST_ROWS, _FEWEST_GROUPS, _TREND_ROWS = 8, 5, 9


class Mark(NamedTuple):
    group: int
    """-1 for a shock that all groups share."""
    time: int
    kind: Literal["step", "pulse"]
    size: float
    """Roughly how far the response moved."""

    def label(self, rows: Rows) -> str:
        return f"{rows.groups[self.group]} {rows.calendar.text(self.time)} {self.kind}"

    def column(self, rows: Rows) -> np.ndarray:
        """A step is -1 before it, so that the level is that of the series as it is now."""
        own = rows.group == self.group
        if self.kind == "pulse":
            return (own & (rows.time == self.time)).astype(float)
        return -(own & (rows.time < self.time)).astype(float)


def find_marks(
    rows: Rows, response: np.ndarray, chance: np.ndarray, X: np.ndarray, own: np.ndarray
) -> tuple[Mark, ...]:
    """`chance` is each row's known variance. Groups share X's coefficients, and not `own`'s."""
    later = np.flatnonzero(rows.steps > 0)
    if len(later) < _FEWEST_ROWS:
        return ()
    group, time, steps = rows.group[later], rows.time[later], rows.steps[later]
    changes, moves = response[later] - response[later - 1], X[later] - X[later - 1]
    luck = chance[later] + chance[later - 1]
    changes = _unexplained(changes, moves, 1 / (luck + np.median(changes**2) + 1e-300))
    for members in pd.Series(group).groupby(group).indices.values() if own.size else ():
        if len(members) > 3 * own.shape[1]:
            at = later[members]
            changes[members] = _unexplained(
                changes[members], own[at] - own[at - 1], np.ones(len(at))
            )

    large = luck <= 2 / _LEAST_COUNT
    common = _common_changes(changes[large], time[large], steps[large])
    changes = pd.Series(changes - common.reindex(time, fill_value=0).to_numpy() * (steps == 1))
    trend = (changes / steps).groupby(group).transform(_running_median)
    changes = (changes - steps * trend).to_numpy()
    luck = luck * (1 + np.pi / 2 / (_TREND_ROWS - 1))  # the running median has chance in it too
    scores = changes / np.sqrt(steps * _usual_variance(changes, luck, group) + luck)
    scores[~large] = 0

    # Where an intervention begins or ends, the change is for its own coefficient to explain.
    scores[np.any((moves != 0) & ((moves != 0).mean(axis=0) < 0.1), axis=1)] = 0
    scores[np.bincount(group)[group] < _FEWEST_ROWS] = 0
    return (*_shared_marks(common), *_group_marks(rows, later, changes, scores))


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


def _usual_variance(changes: np.ndarray, luck: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Of a group's changes, beyond chance: its own, drawn towards the median group's."""
    sizes = pd.Series(abs(changes))
    capped = sizes.clip(upper=3 * _MAD * sizes.groupby(group).transform("median"))
    table = pd.DataFrame({"square": capped**2, "luck": luck}).groupby(group)
    own = (table["square"].mean() - table["luck"].median()).clip(lower=0)
    typical = max(own.median(), 1e-2 * np.mean(changes**2), 1e-300)
    shrunk = (table.size() * own + _FEWEST_ROWS * typical) / (table.size() + _FEWEST_ROWS)
    return np.maximum(shrunk.reindex(group).to_numpy(), typical / 2)


def _shared_marks(common: pd.Series) -> list[Mark]:
    if len(common) < _FEWEST_ROWS:
        return []
    odd = common[abs(common) > LIMIT * _MAD * abs(common).median()]
    return [Mark(-1, int(time), "step", float(size)) for time, size in odd.items()]


def _group_marks(
    rows: Rows, later: np.ndarray, changes: np.ndarray, scores: np.ndarray
) -> list[Mark]:
    """A jump that the next row mostly undoes, or that mostly undoes the last, is a pulse."""
    found, left = [], abs(scores)
    while left.max() > LIMIT:
        i = int(left.argmax())
        row, group, left[i] = later[i], int(rows.group[later[i]]), 0
        near = [j for j in (i - 1, i + 1) if 0 <= j < len(later) and abs(later[j] - row) == 1]
        undoing = [j for j in near if changes[j] / changes[i] < -0.5 and left[j]]
        if undoing:
            j = min(undoing, key=lambda j: changes[j] / changes[i])
            first, left[j] = min(i, j), 0
            found.append(Mark(group, int(rows.time[later[first]]), "pulse", float(changes[first])))
            continue
        found.append(Mark(group, int(rows.time[row]), "step", float(changes[i])))
        if i + 1 not in near:  # the last row, which only time can tell from a pulse
            found.append(found[-1]._replace(kind="pulse"))
    return sorted(found)
