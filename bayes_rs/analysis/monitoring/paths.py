"""What this year's total must be, to lie on a steady path to a target."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.analysis.monitoring.inputs import Inputs, periods_of_year
from bayes_rs.analysis.targets import Target, check_goal
from bayes_rs.errors import InputError, listing
from bayes_rs.tables.names import find_name

type Goal = Target | Mapping[str, Any] | float

_KEYS = ("by", "below", "percent_below", "baseline", "group")


class Milestone(NamedTuple):
    limit: float
    """For this year."""
    final_limit: float
    by: str
    start: str
    """The year that the path begins in, unless the target is for this very year."""
    group: str | None

    @classmethod
    def of(cls, goal: Goal, inputs: Inputs) -> Milestone:
        """The path falls by the same % each year: from the baseline, or else from last year."""
        yearly, year = inputs.axis.yearly, int(inputs.axis.year_shares(inputs.year)[0][0])
        keys = _keys(goal, yearly.text(year))
        check_goal(keys.get("below"), keys.get("percent_below"), keys.get("baseline"))
        group = keys.get("group") and str(
            find_name(str(keys["group"]), inputs.rows.groups, "group")
        )
        if (by := _year(keys["by"], inputs)) < year:
            raise InputError(f"The target's year, {keys['by']}, is before the bulletin's.")
        if "below" in keys and by == year:
            return cls(keys["below"], keys["below"], yearly.text(by), "", group)
        years = [
            _year(own, inputs) for own in np.atleast_1d(keys.get("baseline", year - 1)).tolist()
        ]
        if max(years) >= year:
            raise InputError("The target's baseline must be a year before the bulletin's.")
        level = float(np.mean([_total(own, year, group, inputs) for own in years]))
        final = keys["below"] if "below" in keys else level * (1 - keys["percent_below"] / 100)
        gone = (year - np.mean(years)) / (by - np.mean(years))
        limit = level * ((final / level) ** gone if final > 0 else 1 - gone)  # to 0, by equal steps
        return cls(float(limit), final, yearly.text(by), yearly.text(round(np.mean(years))), group)


def _keys(goal: Goal, year: str) -> dict[str, Any]:
    if isinstance(goal, Target):
        goal = {**goal.arguments, "group": goal.group}
    elif not isinstance(goal, Mapping):
        goal = {"by": year, "below": goal}
    keys = {key: value for key, value in goal.items() if value is not None}
    if keys.pop("rolling", 1) != 1:
        raise InputError("`monitor` cannot follow a target that is set on a rolling average.")
    if set(keys) - set(_KEYS) or "by" not in keys:
        raise InputError(f"`target` needs `by`, and may have only {listing(_KEYS)}.")
    return keys


def _year(value: Any, inputs: Inputs) -> int:
    axis = inputs.axis
    if axis.locate(value) == axis.locate(value, end=True):
        raise InputError(
            f"`monitor` follows a target for a year's total, and {value!r} is no year."
        )
    return axis.yearly.locate(value)


def _total(year: int, this_year: int, group: str | None, inputs: Inputs) -> float:
    axis, rows = inputs.axis, inputs.rows.with_set_aside()
    middle = int(np.median(inputs.year) + round((year - this_year) * axis.per_year))
    times, rows = periods_of_year(axis, middle), rows.take(rows.measure == 0)
    chosen = np.flatnonzero(np.isin(rows.time, times))
    if group:
        chosen = chosen[rows.group[chosen] == rows.groups.index(group)]
    counts = pd.Series(rows.group[chosen]).value_counts()
    if counts.empty or (counts < len(times)).any():
        raise InputError(
            f"The target's path begins at the total of {axis.yearly.text(year)}, which is not all "
            "in the table. Choose another baseline."
        )
    return float(rows.outcome[chosen].sum())
