"""The sizes in the observed series that default priors follow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_rs.errors import InputError
from bayes_rs.models.regression import BREADTH
from bayes_rs.tables.rows import Rows


@dataclass(frozen=True, eq=False)
class Scales:
    centres: np.ndarray
    """Each group's mean."""
    spread: float
    """The sd about those means."""
    change: float
    """The root mean square of the change from one period to the next."""
    middles: np.ndarray
    """Each group's mean period."""
    level: float
    slope: float

    @classmethod
    def of(cls, response: np.ndarray, rows: Rows) -> Scales:
        """From the response in the observed rows."""
        follows = rows.steps > 0
        if follows.sum() < 3:
            raise InputError(
                "Too few rows: a series needs several periods, in some group at least."
            )
        centres, middles = rows.group_means(response), rows.group_means(rows.time)
        spread = float((response - centres[rows.group]).std())
        if spread == 0:
            raise InputError(f"{rows.name} is constant over time, so there is nothing to model.")
        changes = np.diff(response, prepend=0)[follows] ** 2 / rows.steps[follows]
        slope = BREADTH * spread / float((rows.time - middles[rows.group]).std())
        # In a panel a level is measured from the shared path, which may wander far.
        level = (6 if rows.groups else 3) * spread
        return cls(centres, spread, float(np.sqrt(changes.mean())), middles, level, slope)
