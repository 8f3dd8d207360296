"""Count a table that has one row a crash."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.arguments import checked
from bayes_rs.errors import InputError, suggest
from bayes_rs.tables.axis import CALENDAR
from bayes_rs.tables.columns import Table, as_table, find_column
from bayes_rs.tables.spacing import read_times
from bayes_rs.tables.validation import read_rows


@checked
def count_crashes(
    table: Table,
    time: str,
    *,
    period: str = "month",
    group: str | Sequence[str] | None = None,
    totals: Sequence[str] = (),
    start: Any = None,
    end: Any = None,
) -> pd.DataFrame:
    """The number of `crashes` in every period and group, with 0 where there was none.

    Args:
        time: The column of dates.
        period: "year", "quarter", "month", "week" or "day".
        group: A column to count by, or several. Each combination that occurs is counted.
        totals: Columns to add up as well, such as the number killed.
        start, end: The periods that the records cover. By default, the first and last crash's.

    >>> crashes = pd.DataFrame({"date": ["2020-01-05", "2020-03-09", "2020-03-20"]})
    >>> count_crashes(crashes, "date")["crashes"].tolist()
    [1, 0, 2]
    """
    if period not in CALENDAR:
        raise InputError(f"{period!r} is not a period. {suggest(period, list(CALENDAR))}")
    table, axis = as_table(table), CALENDAR[period]
    totals, by = _names(totals), _names(group)
    rows = read_rows(table, numbers=totals)
    dates = find_column(table, time)
    counts = read_times(dates, rows.locate, axis, series=False).counts
    each = [read_rows(table, group=name) for name in by]
    codes = np.column_stack([own.group for own in (*each, rows)])
    combinations, number = np.unique(codes, axis=0, return_inverse=True)
    first = counts.min() if start is None else axis.locate(start)
    last = counts.max() if end is None else axis.locate(end, end=True)
    inside, groups = (first <= counts) & (counts <= last), len(combinations)
    if not inside.any():
        raise InputError(f"No crash falls between {start} and {end}.")
    cell, periods = (
        (number * (last - first + 1) + counts - first)[inside],
        np.arange(first, last + 1),
    )
    counted = {
        name: np.repeat(np.array(own.groups)[combinations[:, i]], len(periods))
        for i, (name, own) in enumerate(zip(by, each, strict=True))
    }
    counted[time] = np.tile(axis.labels(periods), groups)
    counted["crashes"] = np.bincount(cell, minlength=groups * len(periods))
    for name in totals:
        rows.refuse(
            rows.missing(name) & inside,
            f"Column {name!r} is empty",
            "Write 0 where there were none.",
        )
        counted[name] = np.bincount(cell, rows.columns[name][inside], groups * len(periods))
    result = pd.DataFrame(counted)
    note = f"{inside.sum():,} of {len(table):,} crashes are counted, with 0 where there were none."
    result.attrs = table.attrs | {"notes": [*table.attrs.get("notes", []), note]}
    return result


def _names(given: str | Sequence[str] | None) -> list[str]:
    several = [given] if isinstance(given, str) else [] if given is None else given
    return list(dict.fromkeys(map(str, several)))
