"""Count a table that has one row a crash."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.arguments import checked
from bayes_rs.errors import DataWarning, InputError, listing, suggest, warn
from bayes_rs.tables.axis import CALENDAR
from bayes_rs.tables.columns import Locator, Table, as_table, find_column
from bayes_rs.tables.date_parts import known_months
from bayes_rs.tables.endings import idle_stretches
from bayes_rs.tables.provenance import DATES, FILE_ROWS, PART_PERIODS
from bayes_rs.tables.records import (
    Records,
    Severity,
    part_periods,
    refuse_stray_dates,
    with_unfiltered_ends,
)
from bayes_rs.tables.spacing import read_times
from bayes_rs.tables.validation import read_rows

_MONTHS_IN = {"year": 12, "half-year": 6, "quarter": 3, "month": 1, "week": 0.2, "day": 0}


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
    id: str | None = None,
    severity: Severity | None = None,
    accept: Sequence[str] = (),
) -> pd.DataFrame:
    """The number of `crashes` in every period and group, with 0 where there was none.

    Args:
        table: A row for each crash.
        time: The column of dates.
        period: "year", "quarter", "month", "week" or "day".
        group: A column to count by, or several. Each combination that occurs is counted.
        totals: Columns to add up as well, such as the number killed.
        start: The first period that the records cover. By default, the first crash's.
        end: The last, likewise.
        id: Where a row is a casualty or a vehicle, the column that names its crash. The rows are
            then counted too, as `records`.
        severity: The codes that each further count holds, as {"killed": ["Fatal"]}, of the column
            `severity`; or a pair of another column and those. With `id`, it counts the crashes that
            have such a row.
        accept: What may be found and is to be taken as it is, such as ["casualty_rows"] to count
            casualties.

    Returns:
        A row for each period and group.

    Examples:
        >>> import bayes_rs as brs
        >>> import pandas as pd
        >>> crashes = pd.DataFrame({"date": ["2020-01-05", "2020-03-09", "2020-03-20"]})
        >>> brs.count_crashes(crashes, "date")["crashes"].tolist()
        [1, 0, 2]
    """
    if period not in CALENDAR:
        raise InputError(f"{period!r} is not a period. {suggest(period, list(CALENDAR))}")
    table, axis = as_table(table), CALENDAR[period]
    totals, by = _names(totals), _names(group)
    rows = read_rows(table, numbers=totals)
    dates = _dates(table, time, period, rows.locate)
    counts = read_times(dates, rows.locate, axis, series=False).counts
    each = [read_rows(table, group=name) for name in by]
    number = np.zeros(len(table), np.int64)
    for own in each:
        number = np.unique(number * len(own.groups) + own.group, return_inverse=True)[1]
    examples = np.unique(number, return_index=True)[1]
    if start is None or end is None:
        ranged = (start is None or counts >= axis.locate(start)) & (
            end is None or counts <= axis.locate(end, end=True)
        )
        refuse_stray_dates(
            np.where(ranged, axis.years(counts), np.nan), rows.locate, accept, of_records=True
        )
    covered = with_unfiltered_ends(table, dates)
    span = read_times(covered, str, axis, series=False).counts
    first = span.min() if start is None else axis.locate(start)
    last = span.max() if end is None else axis.locate(end, end=True)
    inside, periods = (first <= counts) & (counts <= last), np.arange(first, last + 1)
    if not inside.any():
        raise InputError(f"No crash falls between {start} and {end}.")
    cell, size = (
        np.where(inside, number * len(periods) + counts - first, -1),
        len(examples) * len(periods),
    )

    notes = _widened(dates[inside], start, end, period)
    records = Records.of(table, [dates], id, severity, accept, notes)
    counted = {
        name: np.repeat(np.array(own.groups)[own.group[examples]], len(periods))
        for name, own in zip(by, each, strict=True)
    }
    counted |= {time: np.tile(axis.labels(periods), len(examples))} | records.counts(cell, size)
    for name in totals:
        rows.refuse(
            rows.missing(name) & inside,
            f"Column {name!r} is empty",
            "Write 0 where there were none.",
        )
        counted[name] = records.total(name, rows.columns[name], cell, size, notes)
    if records.crash is not None and (
        extra := counted["crashes"].sum() - len(set(records.crash[inside]))
    ):
        notes.append(
            f"A crash is counted in each group that it has a row in, so the groups add up to "
            f"{extra:,} more crashes than there were."
        )
    partial = part_periods(covered[(first <= span) & (span <= last)], period, first, last)
    result = pd.DataFrame(counted)
    if "stopped_records" not in accept:
        result = _without_idle_stretches(result, by, [axis.text(time) for time in periods], notes)
    for note in (notes := [*notes, *partial.values()]):
        warn(note, DataWarning)
    what = "crashes" if id is None else "rows"
    notes.append(
        f"{inside.sum():,} of {len(table):,} {what} are counted, with 0 where there were none."
    )
    result.attrs = {
        key: value for key, value in table.attrs.items() if key not in (DATES, FILE_ROWS)
    }
    result.attrs["notes"] = [*table.attrs.get("notes", []), *notes]
    result.attrs[PART_PERIODS] = list(partial)
    return result


def _without_idle_stretches(
    counts: pd.DataFrame, by: list[str], periods: list[str], notes: list[str]
) -> pd.DataFrame:
    """Return the counts without the zeros of a group whose records stop early or begin late."""
    idle = idle_stretches(counts["crashes"].to_numpy(float).reshape(-1, len(periods)).T).T
    spans = []
    for code in np.flatnonzero(idle.any(axis=1)):
        name, lost = " / ".join(map(str, counts.loc[code * len(periods), by])), idle[code].nonzero()
        spans.append(f"{name or 'all'!r} ({periods[lost[0][0]]} to {periods[lost[0][-1]]})")
    if spans:
        notes.append(
            f"There seem to be no records for {listing(spans, 20)}, so those periods have no rows. "
            "If there truly were no crashes, give accept=['stopped_records']."
        )
    return counts[~idle.ravel()].reset_index(drop=True)


def _dates(table: pd.DataFrame, time: str, period: str, locate: Locator) -> pd.Series:
    """Refused if they do not say in which such period each crash was."""
    dates = find_column(table, time)
    if dates.dtype.kind != "M":
        return dates
    dates, about = dates.dt.normalize(), table.attrs.get(DATES, {}).get(dates.name, {})
    precision = about.get("precision", "day")
    # A spreadsheet, or a join in pandas, turns a month into its first day.
    if dates.count() >= 6 and dates.nunique() > 1 and (dates.dropna().dt.day == 1).all():
        months = dates.dropna().dt.month - 1
        shown = max(
            (
                unit
                for unit in ("month", "quarter", "year")
                if not (months % _MONTHS_IN[unit]).any()
            ),
            key=_MONTHS_IN.__getitem__,
        )
        precision = shown if precision == "day" else precision
    if _MONTHS_IN[precision] > _MONTHS_IN[period]:
        raise InputError(
            f"Column {time!r} gives only the {precision} of each crash, so they cannot be counted "
            f"by {period}. Give period={('year' if precision == 'half-year' else precision)!r}."
        )
    if dates.isna().any() and {about.get("year"), about.get("month")} <= set(table):
        months = pd.Series(known_months(table, about).astype(dates.dtype), dates.index)
        if _MONTHS_IN[period] >= 1:
            return dates.fillna(months)
        if (lacking := dates.isna() & months.notna()).any():
            raise InputError(
                f"Column {time!r} has no day in {locate(lacking.to_numpy())}, counted from 0. Give "
                "period='month', or remove those rows."
            )
    return dates


def _widened(dates: pd.Series, start: Any, end: Any, period: str) -> list[str]:
    """A note, if whole periods take in crashes from before `start` or after `end`."""
    day = CALENDAR["day"]
    if start is None and end is None:
        return []
    try:
        days = read_times(dates, str, day, series=False).counts
        early = (days < day.locate(start)).sum() if start is not None else 0
        late = (days > day.locate(end, end=True)).sum() if end is not None else 0
    except InputError:  # the dates do not give the day
        return []
    if not early + late:
        return []
    return [
        f"Each {period} is counted whole, with {early + late:,} from outside `start` and `end`."
    ]


def _names(given: str | Sequence[str] | None) -> list[str]:
    several = [given] if isinstance(given, str) else [] if given is None else given
    return list(dict.fromkeys(map(str, several)))
