"""What a bulletin is to be made from, checked before anything is sampled."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.core.door import settled
from bayes_rs.core.family import for_part, read_distinct
from bayes_rs.core.findings import Check, worth_knowing
from bayes_rs.core.model import Model
from bayes_rs.core.predictive import every_group
from bayes_rs.core.scenario import IN_THE_TABLE, Scenario, future_rows
from bayes_rs.errors import InputError, listing
from bayes_rs.questions.forecasts.targets import Target, check_goal
from bayes_rs.tables.axis import TimeAxis
from bayes_rs.tables.names import find_name
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import in_words


@dataclass(frozen=True, eq=False)
class Inputs:
    model: Model
    table: pd.DataFrame
    """Up to the bulletin's period, and any later rows that have no outcome yet. It is settled."""
    rows: Rows
    scenario: Scenario | None
    checks: tuple[Check, ...]

    @classmethod
    def checked(
        cls, model: Model, data: pd.DataFrame, at: Any, scenario: Scenario | None
    ) -> Inputs:
        if not model.is_series:
            raise InputError("`monitor` needs a model of a time series, such as a StateSpace.")
        if at is not None:  # which is then taken to be final
            data = _as_known_at(model, data, at)
            model = replace(for_part(model, data), accept=(*model.accept, "unfinished_period"))
        table = settled(model, data)
        rows = model.rows(table)
        if rows.calendar.per_year < 2 or rows.unrecorded:
            raise InputError(
                "`monitor` needs data for the whole year, by quarter, month, week or day. For "
                "annual data, see fit.forecast and brs.target."
            )
        if rows.kind.is_unknown:
            raise InputError(rows.kind.reason)
        if rows.kind.of != "amount":
            raise InputError(
                f"`monitor` adds periods up, and {rows.name} is a rate. Model the counts, with "
                f"their exposure as an offset(log(...)). {rows.kind.reason}".strip()
            )
        inputs = cls(model, table, rows, scenario, ())
        inputs._require_regressors()
        inputs._require_history()
        return inputs._with_a_scenario()

    @property
    def axis(self) -> TimeAxis:
        return self.rows.calendar

    @property
    def at(self) -> int:
        return int(self.rows.with_set_aside().time.max())

    @property
    def year(self) -> np.ndarray:
        """Return the periods of the year that the bulletin is in."""
        return periods_of_year(self.axis, self.at)

    @property
    def windows(self) -> dict[str, np.ndarray]:
        at, per_year = self.at, self.axis.per_year
        lengths = {
            "period": 1,
            "quarter": max(round(per_year / 4), 1),
            "year_to_date": at - self.year[0] + 1,
            "12_months": round(per_year),
        }
        return {name: np.arange(at - length + 1, at + 1) for name, length in lengths.items()}

    def earlier(self) -> tuple[Model, pd.DataFrame]:
        """Return what is fitted: all that comes before the longest window."""
        last = min(times[0] for times in self.windows.values()) - 1
        table = _up_to(self.model, self.table, last)
        return for_part(self.model, table), table

    def future(self, fitted: Rows, draws: int = 1, seed: int = 0) -> Rows:
        """Return the fitted groups' rows up to the year's end, with the regressors so far."""
        first, ends = fitted.with_set_aside().time.max() + 1, fitted.ends
        rows = every_group(self.model, self.table, fitted, np.arange(first, self.at + 1))
        if horizon := int(self.year[-1] - self.at):
            ahead = future_rows(self.model, self.rows, horizon, self.scenario, draws, seed)
            rows = rows.join(ahead.only(self.model.inputs).in_groups_of(fitted)).in_time_order()
        over = [ends.get(name, np.inf) < first for name in fitted.groups or [""]]
        return rows.keeping(~np.array(over)[rows.group]) if any(over) else rows

    def _require_regressors(self) -> None:
        given = read_distinct(self.model, self.table)
        seen = ~np.any([given.missing(name) for name in self.model.outcomes], axis=0)
        recent = given.take(
            seen & (given.time >= self.windows["12_months"][0]) & (given.time <= self.at)
        )
        for name in self.model.inputs:
            recent.refuse(
                recent.missing(name),
                f"Column {name!r} is missing",
                "What is expected of a period needs its regressors. Fill in an estimate, leave "
                f"{name!r} out of the model, or give an earlier `at`.",
            )

    def _require_history(self) -> None:
        axis, start = self.axis, min(times[0] for times in self.windows.values())
        needed = round(max(axis.per_year, min(24, 3 * axis.per_year)))
        if (count := len(np.unique(self.rows.time[self.rows.time < start]))) < needed:
            raise InputError(
                f"There is too little history: the model is fitted to the {axis.unit}s before "
                f"{axis.text(start)}, and needs {needed} of them, where there are {count}. Add "
                "earlier data."
            )
        try:
            model, table = self.earlier()
            model.describe(table)
        except InputError as error:
            raise InputError(
                f"`monitor` fits the model to the data before {axis.text(start)}, and there it "
                f"fails. {error} If a term began since then, leave it out: the bulletin then shows "
                "whether the figures have moved."
            ) from None

    def _with_a_scenario(self) -> Inputs:
        completed, inputs = self, self.model.inputs
        if inputs and self.scenario is None and self.at < self.year[-1]:
            completed = replace(self, scenario=dict.fromkeys(inputs, IN_THE_TABLE))
            try:
                future_rows(self.model, self.rows, int(self.year[-1] - self.at), None)
            except InputError:
                text = f"For the rest of the year, the last value of {in_words(inputs)} is held."
                advice = "A `scenario` can give others."
                completed = replace(
                    completed, checks=(worth_knowing("Scenario", text, "the year's end", advice),)
                )
        model, table = completed.earlier()
        fitted = model.rows(table)
        model.design_arrays(fitted.join(completed.future(fitted)))
        if new := [name for name in self.rows.groups if name not in fitted.groups]:
            text = f"{listing(new)} began within the last year, and so is left out of the bulletin."
            left = worth_knowing("New groups", text, "the total", "Add it to an older group.")
            completed = replace(completed, checks=(*completed.checks, left))
        return completed


def periods_of_year(axis: TimeAxis, time: int) -> np.ndarray:
    near = np.arange(time - round(axis.per_year) - 1, time + round(axis.per_year) + 2)
    years = axis.year_shares(near)[0]
    return near[years == years[near == time]]


def _as_known_at(model: Model, data: pd.DataFrame, at: Any) -> pd.DataFrame:
    """Return the table without the rows that have an outcome after that period."""
    rows = read_distinct(model, data)
    axis, has_outcome = rows.calendar, ~rows.missing(model.outcomes[0])
    time, times = axis.locate(at, end=True), rows.time[has_outcome]
    if time not in times:
        raise InputError(
            f"`at` is {at!r}, and the table has no figure for {axis.text(time)}: it runs from "
            f"{axis.text(times.min())} to {axis.text(times.max())}."
        )
    return data.iloc[np.sort(rows.position[(rows.time <= time) | ~has_outcome])]


def _up_to(model: Model, data: pd.DataFrame, last: int) -> pd.DataFrame:
    rows = read_distinct(model, data)
    return data.iloc[np.sort(rows.position[rows.time <= last])]


# What this year's total must be, to lie on a steady path to a target.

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
    def from_goal(cls, goal: Goal, inputs: Inputs) -> Milestone:
        """Find this year's limit on a path that falls by the same % each year.

        The path begins at the baseline, or else at last year.
        """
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
            _year(period, inputs)
            for period in np.atleast_1d(keys.get("baseline", year - 1)).tolist()
        ]
        if max(years) >= year:
            raise InputError("The target's baseline must be a year before the bulletin's.")
        level = float(np.mean([_total(period, year, group, inputs) for period in years]))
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
