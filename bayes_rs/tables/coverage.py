"""What a table's figures cover: provisional counts, groups that ended, and sums of other groups."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError, listing
from bayes_rs.tables.columns import as_numbers, find_column
from bayes_rs.tables.names import find_name
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import sums_of_others

type Complete = Mapping[Any, float | tuple[float, float]] | str
"""By period, the share of the final count that is known so far, or its range. Or a column."""


class Shares(NamedTuple):
    """Of each row's final count, the least and the most that may be known so far."""

    low: np.ndarray
    high: np.ndarray

    @property
    def middle(self) -> np.ndarray:
        return (self.low + self.high) / 2

    @property
    def provisional(self) -> np.ndarray:
        return self.low < 1


def check_shares(complete: Complete) -> None:
    for period, share in () if isinstance(complete, str) else complete.items():
        low, high = share if isinstance(share, tuple) else (share, share)
        if not 0 <= low <= high <= 1:
            raise InputError(
                f"In `complete`, {period} has {share}. Give a share from 0 to 1, such as 0.6 for "
                "60%, or a range with the lower end first, such as (0.5, 0.7)."
            )


def with_shares(rows: Rows, table: pd.DataFrame, complete: Complete, outcome: str) -> Rows:
    """With `constants["shares"]`. A count of which nothing is known yet becomes a gap."""
    low, high = np.ones((2, len(rows)))
    if isinstance(complete, str):
        given = as_numbers(find_column(table, complete).iloc[rows.position], rows.locate)
        remedy = "Give a share such as 0.6 for 60%, and 1 or nothing where the count is final."
        rows.refuse((given < 0) | (given > 1), f"Column {complete!r} is not from 0 to 1", remedy)
        low = high = np.nan_to_num(given, nan=1.0)
    else:
        for period, share in complete.items():
            chosen = rows.time == _one_period(rows, period, outcome)
            low[chosen], high[chosen] = np.broadcast_to(share, 2)
    counts = np.where(high > 0, rows.columns[outcome], np.nan)
    shares = pd.DataFrame({"low": low, "high": high}, _cells(rows))[low < 1]
    columns, constants = {**rows.columns, outcome: counts}, {**rows.constants, "shares": shares}
    return replace(rows, columns=columns, constants=constants)


def _one_period(rows: Rows, period: str, outcome: str) -> int:
    axis, times = rows.calendar, rows.time[~rows.missing(outcome)]
    if axis.locate(period) != axis.locate(period, end=True):
        raise InputError(f"In `complete`, {period} is more than one {axis.unit}. Name each one.")
    if axis.locate(period) not in times:
        raise InputError(
            f"`complete` names {period}, for which the table has no {outcome}. Its last "
            f"{axis.unit} is {axis.text(times.max())}."
        )
    return axis.locate(period)


def _cells(rows: Rows) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([np.array(rows.groups or [""])[rows.group], rows.time])


def shares_of(rows: Rows) -> Shares:
    """A row to predict is of the final count."""
    shares = rows.constants.get("shares")
    if shares is None or shares.empty:
        return Shares(np.ones(len(rows)), np.ones(len(rows)))
    found = shares.reindex(_cells(rows), fill_value=1.0)
    return Shares(*(np.where(rows.known, found[end], 1.0) for end in Shares._fields))


def groups_named(rows: Rows, key: str) -> list[str]:
    """A group; or where two columns name them, all those that have this value in one."""
    parts = () if key in rows.groups else rows.group_parts.values()
    sharing = [name for name in rows.groups if any(part[name] == key for part in parts)]
    return sharing or [str(find_name(key, rows.groups, "group"))]


def with_ends(rows: Rows, ended: Mapping[Any, int | str]) -> Rows:
    """With `constants["ends"]`: the last period of each group that has ended."""
    ends, history = {}, rows.with_set_aside()
    named = {name: period for key, period in ended.items() for name in groups_named(rows, key)}
    for name, period in named.items():
        ends[name] = rows.calendar.locate(period, end=True)
        history.refuse(
            (history.group == rows.groups.index(name)) & (history.time > ends[name]),
            f"`ended` says that {name} ended in {period}, but it has figures",
            "Give its last period, or remove those rows.",
        )
    if all(ends.get(name, np.inf) <= history.time.max() for name in rows.groups):
        raise InputError("`ended` names every group, so there is none left to forecast.")
    firsts = {name: history.time[own[0]] for name, own in history.series().items()}
    # A group that begins as others end has taken their place, and was nothing before.
    starts = {name: int(first) for name, first in firsts.items() if first - 1 in ends.values()}
    starts = {name: first for name, first in starts.items() if first > history.time.min()}
    notes = [
        f"{listing(starts)} began as others ended, and so counts as nothing in earlier totals."
    ]
    constants = {**rows.constants, "ends": ends, "starts": starts}
    return replace(rows, constants=constants, notes=(*rows.notes, *notes[: len(starts)]))


def is_nothing(rows: Rows, groups: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Whether those groups, by name, did not exist in those periods. The two are broadcast."""
    ends, starts = (rows.constants.get(key, {}) for key in ("ends", "starts"))
    last = np.array([ends.get(name, np.inf) for name in groups])
    first = np.array([starts.get(name, -np.inf) for name in groups])
    return (times > last) | (times < first)


def with_sums(rows: Rows) -> Rows:
    """With `constants["sums"]`: the groups that are the sum of others."""
    history = rows.with_set_aside()
    times, period = np.unique(history.time, return_inverse=True)
    figures = np.where(is_nothing(rows, np.array(rows.groups), times[:, None]), 0, np.nan)
    figures[period, history.group] = history.outcome
    if not (sums := sums_of_others(figures, rows.groups, rows.group_parts)[None]):
        return rows
    note = (
        f"Totals leave out {listing(sums)}, as the sum of other groups. The model still takes such "
        "a sum for one more group: it is better to remove its rows."
    )
    return replace(rows, constants={**rows.constants, "sums": sums}, notes=(*rows.notes, note))


def in_a_total(rows: Rows, which: np.ndarray) -> np.ndarray:
    """Of those rows, the ones whose group is not the sum of others; or all, if that leaves none."""
    is_sum = np.isin(rows.groups or [""], rows.constants.get("sums", []))[rows.group[which]]
    return which if is_sum.all() else which[~is_sum]
