"""Find the periods and groups in a scenario's table, wherever the user has put them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError, listing
from bayes_rs.tables import columns as col
from bayes_rs.tables.axis import Days
from bayes_rs.tables.calendar_names import is_time_name
from bayes_rs.tables.date_parts import with_joined_date
from bayes_rs.tables.months import month_number
from bayes_rs.tables.names import COLUMN_LIKENESSES, match_names, slug
from bayes_rs.tables.periods import parse_period
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.spacing import read_times
from bayes_rs.tables.validation import read_rows, refuse_duplicates

_TIME, _GROUP = "period of the scenario", "group of the scenario"
# Whole numbers this far around the data's years may be years.
_YEARS_BEFORE, _YEARS_AFTER = 50, 200


def is_unlabelled(index: pd.Index) -> bool:
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def regressor_table(name: str, value: Any) -> pd.DataFrame | None:
    """One regressor's values as a table, if they come with labels."""
    if hasattr(value, "dims") and value.ndim:  # from xarray
        value = value.to_series()
    if isinstance(value, Mapping):
        value = pd.Series(value, dtype=object).rename_axis("period")
    if isinstance(value, pd.Series):
        return None if is_unlabelled(value.index) else value.to_frame(name)
    if not col.is_table(value):
        return None
    table = col.as_table(value)
    return table.set_axis([name], axis=1) if table.shape[1] == 1 else table


def read_future(
    table: pd.DataFrame,
    names: Sequence[str],
    past: Rows,
    times: np.ndarray,
    time: str | None,
    group: str | Sequence[str] | None,
) -> Rows:
    """The table's rows. If nothing in it names periods, they are the next ones in order."""
    if time not in col.column_names(table) and "date" not in names and past.calendar.per_year > 1:
        table = table.copy(deep=False)
        with_joined_date(table, (), table.index.to_numpy(), [])
    present = col.column_names(table)
    by = [group] if isinstance(group, str) else list(group or ())
    wanted = [key for key in (*names, time, *by) if key]
    found = match_names(wanted, present, "column", COLUMN_LIKENESSES, past.unused)
    others = [col.column_at(table, label) for label in present if label not in found.values()]
    for level, label in enumerate(table.index.names):
        if label is None and not is_unlabelled(table.index):
            others.insert(0, pd.Series(table.index.get_level_values(level)))

    columns = col.find_columns(table, names, past.unused)
    if keys := [col.as_names(col.column_at(table, found[key])) for key in by if key in found]:
        if len(keys) < len(by):
            raise InputError(f"The scenario's table needs all of {listing(by)}, or none.")
        groups = pd.Series(
            [None if None in key else " / ".join(key) for key in zip(*keys, strict=True)]
        )
    else:
        groups = _groups(others, past)
    if groups is not None:
        columns[_GROUP] = pd.Series(col.unified(col.as_names(groups), past.groups))
    if time in found:
        periods = col.column_at(table, found[time])
    else:
        periods = _periods([c for c in others if c is not groups], past, times)
    if periods is not None:
        columns[_TIME] = periods
    plain = pd.DataFrame({key: values.array for key, values in columns.items()}, range(len(table)))
    if periods is not None and isinstance(past.axis, Days):  # weekends, where data have none
        plain = plain[read_times(plain[_TIME], col.row_locator(table), past.axis).held]
    time_key, group_key = (name if name in columns else None for name in (_TIME, _GROUP))
    rows = read_rows(plain, either=names, time=time_key, group=group_key, like=past)
    if periods is not None:
        refuse_duplicates(rows, str(periods.name or time), table)
        if not np.isin(times, rows.time).any():
            where = "index" if periods.name is None else f"column {periods.name!r}"
            raise InputError(
                f"By its {where}, the scenario's table has no row in "
                f"{listing(map(past.calendar.text, times))}. Add rows, or drop those labels."
            )
        return rows
    order = pd.Series(rows.group).groupby(rows.group).cumcount().to_numpy()
    if order.max() >= max(len(times), len(np.unique(past.time)) - 1):
        raise InputError(
            f"The scenario's table has {order.max() + 1} rows for {len(times)} periods, and may "
            f"begin in the past. Give it the column {time!r}, or only the periods to forecast."
        )
    return replace(rows, time=times[0] + order, axis=past.axis)


def _groups(others: list[pd.Series], past: Rows) -> pd.Series | None:
    if not past.groups:
        return None
    for column in others:
        if column.name == "group":
            return column
        is_label = col.is_text(column) or (column.name is not None and column.duplicated().any())
        if is_label and pd.Series(col.as_names(column)).isin(past.groups).mean() > 0.5:
            return column
    return None


def _periods(others: list[pd.Series], past: Rows, times: np.ndarray) -> pd.Series | None:
    """The one column or level of the index that holds periods, if any does."""
    found = [column for column in others if column.name == "time"] or [
        column for column in others if _holds_periods(column, past, times)
    ]
    if not found and not past.groups:  # an index of numbers that do not rise is no row number
        found = [c for c in others if c.name is None and not c.is_monotonic_increasing]
    if len(found) < 2:
        return found[0] if found else None
    # Of a date and its year, the date. Two that place the rows differently cannot both be right.
    readable = {}
    for column in found:
        try:
            counts = read_times(column, col.row_locator(column.to_frame()), past.axis).counts
        except InputError:
            continue
        readable[counts.tobytes()] = column
    if len(readable) != 1:
        labels = listing(repr(column.name or "the index") for column in found)
        raise InputError(
            f"It is not clear which of {labels} holds the scenario's periods. Keep one column "
            f"that names each {past.calendar.unit}."
        )
    return next(iter(readable.values()))


def _holds_periods(column: pd.Series, past: Rows, times: np.ndarray) -> bool:
    values = column.dropna().drop_duplicates()
    if values.empty:
        return False
    if is_time_name(column.name) or slug(column.name) in ("quarter", "week", "day"):
        return True
    is_index = column.name is None
    if values.dtype.kind not in "iuf":  # labels that cannot be read are refused, not passed over
        return is_index or any(_looks_like_period(value) for value in values[:20])
    years = past.calendar.years(past.time)
    if years.max() < 1000:  # the data count steps, as row numbers also do
        return bool(np.isin(times, values).all())
    if values.min() > 100_000:
        return all(parse_period(value) for value in values)
    if values.between(years.min() - _YEARS_BEFORE, years.max() + _YEARS_AFTER).all():
        consecutive = np.ptp(values) <= len(values) - 1
        to_come = np.isin(np.floor(values), np.floor(past.calendar.years(times))).any()
        return bool(is_index or consecutive or to_come)
    return False


def _looks_like_period(value: object) -> bool:
    text = str(value)
    numbers = re.search(r"(?<!\d)(19|20)\d\d(?!\d)|\d[-/.]\d+[-/.]\d", text)
    return bool(numbers) or any(map(month_number, re.findall(r"[^\W\d_]+", text)))
