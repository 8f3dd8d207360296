"""Find the changes of definition and the freak periods in a panel, before it is fitted.

Each gets a coefficient of its own, so that it bends neither its group's trend nor the sds that all
groups share.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.models.state_space.changes import FEWEST_ROWS, MAD, Changes
from bayes_rs.tables.rows import Rows

# A change is odd at this many robust sds. Normal errors give one in 16,000.
LIMIT = 4.0


class Break(NamedTuple):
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


def find_breaks_in(rows: Rows, changes: Changes) -> tuple[Break, ...]:
    group, scores = rows.group[changes.later], changes.sizes / np.sqrt(changes.variances)
    scores[~changes.large | (np.bincount(group)[group] < FEWEST_ROWS)] = 0
    # Where an intervention begins or ends, the change is for its own coefficient to explain.
    scores[changes.jumps.any(axis=1)] = 0
    own = _group_marks(rows, changes.later, changes.sizes, scores)
    return (*_shared_marks(changes.common), *own)


def _shared_marks(common: pd.Series) -> list[Break]:
    if len(common) < FEWEST_ROWS:
        return []
    odd = common[abs(common) > LIMIT * MAD * abs(common).median()]
    return [Break(-1, int(time), "step", float(size)) for time, size in odd.items()]


def _group_marks(
    rows: Rows, later: np.ndarray, changes: np.ndarray, scores: np.ndarray
) -> list[Break]:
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
            found.append(Break(group, int(rows.time[later[first]]), "pulse", float(changes[first])))
            continue
        found.append(Break(group, int(rows.time[row]), "step", float(changes[i])))
        if i + 1 not in near:  # the last row, which only time can tell from a pulse
            found.append(found[-1]._replace(kind="pulse"))
    return sorted(found)
