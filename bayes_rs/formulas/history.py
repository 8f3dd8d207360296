"""A table's columns in other periods than a row's own, for the terms that look back."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_rs.tables.rows import Rows


def is_intervention(values: np.ndarray) -> bool:
    """Off (0) and on (1), but for a few fractions where it began or ended within a period."""
    if values.dtype == object:
        return False
    values = values[~np.isnan(values)]
    whole = (values == 0) | (values == 1)
    return bool(len(values) and values.min() == 0 and values.max() == 1 and whole.mean() >= 0.75)


def elsewhere(
    rows: Rows, names: Iterable[str], group: np.ndarray, time: np.ndarray, known: np.ndarray
) -> Rows:
    """Rows for these groups and periods, with the table's values of these columns, or NaN.

    Those that are not `known` see the values of any rows to predict, in place of the table's.
    """
    table, new = whole_table(rows), rows.take(~rows.known)
    in_new = np.where(known, -1, _numbers(new, group, time))
    columns = {}
    for name in names:
        columns[name] = _from_table(table, name, group, time)
        if (in_new >= 0).any():
            columns[name] = np.where(in_new >= 0, new.columns[name][..., in_new], columns[name])
    blank = rows.take(np.zeros(len(time), int))
    outcome = np.where(known, 1.0, np.nan)
    return replace(
        blank,
        columns=columns,
        group=group,
        time=time,
        outcome=outcome,
        to_predict=None,
        table=table,
    )


def whole_table(rows: Rows) -> Rows:
    return rows if rows.table is None else rows.table.in_groups_of(rows)


def _numbers(rows: Rows, group: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Which of the rows has each group and period, or -1."""
    width = max(len(rows.groups), 1)
    numbers = pd.Series(np.arange(len(rows)), rows.time * width + rows.group)
    numbers = numbers[~numbers.index.duplicated()]
    return numbers.reindex(time * width + group, fill_value=-1).to_numpy()


def _from_table(table: Rows, name: str, group: np.ndarray, time: np.ndarray) -> np.ndarray:
    """An intervention is also known before it began, and between two periods that agree."""
    table = table.take(~table.missing(name)).in_time_order()
    values = table.columns[name]
    found = np.append(values, np.nan)[_numbers(table, group, time)]
    if not is_intervention(values):
        return found
    for code in np.unique(group[np.isnan(found)]):
        own, lacking = table.group == code, np.isnan(found) & (group == code)
        around = np.concatenate([[0], values[own], [np.nan]])
        before = np.searchsorted(table.time[own], time[lacking])
        found[lacking] = np.where(around[before] == around[before + 1], around[before], np.nan)
    return found
