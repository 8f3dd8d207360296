"""Count a table that has one row a crash."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError, suggest
from bayes_rs.tables.axis import PER_YEAR, TimeAxis, read_axis
from bayes_rs.tables.columns import find_column
from bayes_rs.tables.rows import read_rows


def count_crashes(
    table: pd.DataFrame,
    time: str,
    *,
    period: str = "month",
    group: str | None = None,
    totals: Sequence[str] = (),
    start: Any = None,
    end: Any = None,
) -> pd.DataFrame:
    """The number of `crashes` in every period and group, with 0 where there was none.

    Args:
        time: The column of dates.
        period: "year", "quarter", "month", "week" or "day".
        totals: Columns to add up as well, such as the number killed.
        start, end: The periods that the records cover. By default, the first and last crash's.

    >>> crashes = pd.DataFrame({"date": ["2020-01-05", "2020-03-09", "2020-03-20"]})
    >>> count_crashes(crashes, "date")["crashes"].tolist()
    [1, 0, 2]
    """
    if period not in PER_YEAR:
        raise InputError(f"{period!r} is not a period. {suggest(period, list(PER_YEAR))}")
    totals, axis = [totals] if isinstance(totals, str) else list(totals), TimeAxis(period)
    rows = read_rows(table, numbers=totals, group=group)
    counts, _ = read_axis(find_column(table, time), rows.locate, axis)
    first = counts.min() if start is None else axis.locate(start)
    last = counts.max() if end is None else axis.locate(end, end=True)
    inside, groups = (first <= counts) & (counts <= last), max(len(rows.groups), 1)
    if not inside.any():
        raise InputError(f"No crash falls between {start} and {end}.")
    cell, periods = (
        (rows.group * (last - first + 1) + counts - first)[inside],
        np.arange(first, last + 1),
    )
    counted = {group: np.repeat(rows.groups, len(periods))} if group else {}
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
