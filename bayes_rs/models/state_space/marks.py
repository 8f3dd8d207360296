"""A break or a freak period. Each gets a coefficient, so that it bends no trend."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from bayes_rs.tables.rows import Rows


class Break(NamedTuple):
    group: int
    """-1 for a shock that all groups share."""
    time: int
    kind: Literal["step", "pulse"]
    size: float
    """Roughly how far the response moved."""

    def label(self, rows: Rows) -> str:
        group = f"{rows.groups[self.group]} " if rows.groups else ""
        return f"{group}{rows.calendar.text(self.time)} {self.kind}"

    def column(self, rows: Rows) -> np.ndarray:
        """A step is -1 before it, so that the level is that of the series as it is now."""
        own = rows.group == self.group
        if self.kind == "pulse":
            return (own & (rows.time == self.time)).astype(float)
        return -(own & (rows.time < self.time)).astype(float)
