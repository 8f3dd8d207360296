"""What a bulletin is to be made from, checked before anything is sampled."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.core.abilities import design_arrays_of
from bayes_rs.core.checks import Check, worth_knowing
from bayes_rs.core.family import for_part, read_distinct
from bayes_rs.core.incomplete import odd_endings
from bayes_rs.core.model import Model
from bayes_rs.core.predictive import every_group
from bayes_rs.core.scenario import Scenario, future_rows
from bayes_rs.errors import InputError, listing
from bayes_rs.tables.axis import TimeAxis
from bayes_rs.tables.coverage import shares_of
from bayes_rs.tables.provenance import Provenance
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import in_words

# A last figure under this share of the usual one is taken to be unfinished.
_UNFINISHED = 0.4


@dataclass(frozen=True, eq=False)
class Inputs:
    model: Model
    table: pd.DataFrame
    """Up to the bulletin's period, without any figure that is unfinished."""
    rows: Rows
    scenario: Scenario | None
    doubtful: bool
    """Whether the last figures are low enough to be incomplete, and were kept all the same."""
    checks: tuple[Check, ...]

    @classmethod
    def checked(
        cls, model: Model, data: pd.DataFrame, at: Any, scenario: Scenario | None
    ) -> Inputs:
        if not model.is_series:
            raise InputError("`monitor` needs a model of a time series, such as a StateSpace.")
        rows = model.rows(data)
        if rows.calendar.per_year < 2:
            raise InputError(
                "`monitor` needs data by quarter, month, week or day, and these are annual. For "
                "annual data, see fit.forecast and brs.target."
            )
        if rows.kind.of != "amount":
            raise InputError(
                f"`monitor` adds periods up, and {rows.name} is a rate. {rows.kind.guess} Model "
                "the counts, with their exposure as an offset(log(...))."
            )
        table, checks = _up_to(model, data, _period(rows, at)), list[Check]()
        if at is None:
            table, checks = _without_unfinished(model, table)
        model = for_part(model, table)
        rows = model.rows(table)
        doubtful = any(not own.provisional for own in odd_endings(model, rows))
        found = cls(model, table, rows, scenario, doubtful, tuple(checks))
        found._require_regressors()
        found._require_history()
        return found._with_a_scenario()

    @property
    def axis(self) -> TimeAxis:
        return self.rows.calendar

    @property
    def at(self) -> int:
        return int(self.rows.with_set_aside().time.max())

    @property
    def year(self) -> np.ndarray:
        """The periods of the year that the bulletin is in."""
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
        """What is fitted: all that comes before the longest window."""
        last = min(times[0] for times in self.windows.values()) - 1
        table = _up_to(self.model, self.table, last)
        model = for_part(self.model, table)
        if model.takes_shares and not model.complete and odd_endings(model, model.rows(table)):
            end = self.axis.text(model.rows(table).time.max())  # it is low, and long since final
            model = replace(model, complete={end: 1})
        return model, table

    def future(self, fitted: Rows, draws: int = 1, seed: int = 0) -> Rows:
        """The fitted groups from then to the year's end, with the table's regressors so far."""
        first, ends = fitted.with_set_aside().time.max() + 1, fitted.constants.get("ends", {})
        rows = every_group(self.model, self.table, fitted, np.arange(first, self.at + 1))
        if horizon := int(self.year[-1] - self.at):
            ahead = future_rows(self.model, self.rows, horizon, self.scenario, draws, seed)
            rows = rows.join(ahead.only(self.model.inputs).in_groups_of(fitted)).in_time_order()
        over = [ends.get(name, np.inf) < first for name in fitted.groups or [""]]
        return rows.keeping(~np.array(over)[rows.group]) if any(over) else rows

    def _require_regressors(self) -> None:
        given = read_distinct(self.model, self.table)
        seen = ~np.any([given.missing(name) for name in self.model.outcomes], axis=0)
        recent = given.take(seen & (given.time >= self.windows["12_months"][0]))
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
        found, inputs = self, self.model.inputs
        if inputs and self.scenario is None and self.at < self.year[-1]:
            text = f"For the rest of the year, the last value of {in_words(inputs)} is held."
            held = worth_knowing(
                "Scenario", text, "the year's end", "A `scenario` can give others."
            )
            scenario = dict.fromkeys(inputs, "last")
            found = replace(self, scenario=scenario, checks=(*self.checks, held))
        model, table = found.earlier()
        fitted = model.rows(table)
        design_arrays_of(model, fitted.join(found.future(fitted)))
        if new := [name for name in self.rows.groups if name not in fitted.groups]:
            text = f"{listing(new)} began within the last year, and so is left out of the bulletin."
            left = worth_knowing("New groups", text, "the total", "Add it to an older group.")
            found = replace(found, checks=(*found.checks, left))
        return found


def periods_of_year(axis: TimeAxis, time: int) -> np.ndarray:
    near = np.arange(time - round(axis.per_year) - 1, time + round(axis.per_year) + 2)
    years = axis.year_shares(near)[0]
    return near[years == years[near == time]]


def _period(rows: Rows, at: Any) -> int:
    axis, times = rows.calendar, rows.with_set_aside().time
    time = int(times.max()) if at is None else axis.locate(at, end=True)
    if time not in times:
        raise InputError(
            f"`at` is {at!r}, and the table has no figure for {axis.text(time)}: it runs from "
            f"{axis.text(times.min())} to {axis.text(times.max())}."
        )
    return time


def _up_to(model: Model, data: pd.DataFrame, last: int) -> pd.DataFrame:
    rows = read_distinct(model, data)
    return data.iloc[np.sort(rows.position[rows.time <= last])]


def _without_unfinished(model: Model, table: pd.DataFrame) -> tuple[pd.DataFrame, list[Check]]:
    """Last figures that are plainly not all in, and whose share the model does not have."""
    rows = for_part(model, table).rows(table)
    axis, last = rows.calendar, int(rows.time.max())
    period, declared = axis.text(last), shares_of(rows).provisional[rows.time == last].any()
    if period in Provenance.of(table).part_periods and not declared:
        text = f"The records cover only a part of {period}, so it is incomplete, and is left out."
        return _up_to(model, table, last - 1), [_left_out(text, period)]
    odd = odd_endings(for_part(model, table), rows)
    odd = [own for own in odd if own.ratio < _UNFINISHED and not own.provisional]
    if not odd:
        return table, []
    gone = np.zeros(len(rows), bool)
    for own in odd:
        # Records that stopped some time ago leave a run of zeros.
        for series in (np.flatnonzero(rows.group == group) for group in own.groups):
            zeros = np.cumprod(rows.outcome[series][::-1] == 0).sum()
            gone[series[-max(zeros, 1) :]] = True
    text = (
        f"The last figure of {rows.name} is so low that it is taken to be incomplete, and is left "
        f"out: {listing((own.text for own in odd), 4)}."
    )
    kept = np.setdiff1d(np.arange(len(table)), rows.position[gone])
    return table.iloc[kept], [_left_out(text, odd[0].period)]


def _left_out(text: str, period: str) -> Check:
    advice = (
        f'To use it, give the model the share that is known so far, as complete={{"{period}": '
        f'0.5}}; or if it is final, give at="{period}".'
    )
    return worth_knowing("Incomplete data", text, "the latest figures", advice)
