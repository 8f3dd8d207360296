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
from bayes_rs.tables.file_rows import FILE_ROWS
from bayes_rs.tables.provenance import DATES, PART_PERIODS
from bayes_rs.tables.record_gaps import CHANCE, part_periods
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
    first = counts.min() if start is None else axis.locate(start)
    last = counts.max() if end is None else axis.locate(end, end=True)
    inside, groups = (first <= counts) & (counts <= last), len(examples)
    if not inside.any():
        raise InputError(f"No crash falls between {start} and {end}.")
    cell, periods = (
        (number * (last - first + 1) + counts - first)[inside],
        np.arange(first, last + 1),
    )
    counted = {
        name: np.repeat(np.array(own.groups)[own.group[examples]], len(periods))
        for name, own in zip(by, each, strict=True)
    }
    counted[time] = np.tile(axis.labels(periods), groups)
    counted["crashes"] = np.bincount(cell, minlength=groups * len(periods))
    notes, what = [], "crashes"
    if id is not None:
        ids = pd.factorize(find_column(table, id))[0]
        rows.refuse((ids < 0) & inside, f"Column {id!r} is empty", "Every row needs its crash.")
        # Many files number their crashes afresh each year.
        crash = (ids * (pd.factorize(dates)[0].max() + 1) + pd.factorize(dates)[0])[inside]
        once = ~pd.DataFrame({"crash": crash, "cell": cell}).duplicated().to_numpy()
        counted["records"], what = counted["crashes"], "rows"
        counted["crashes"] = np.bincount(cell[once], minlength=groups * len(periods))
        figures = {name: rows.columns[name][inside] for name in totals}
        notes = _doubts(crash, int(once.sum()), figures)
    notes += _widened(dates[inside], start, end, period)
    partial = part_periods(dates[inside], period, first, last)
    notes += [
        f'{own.text} Give {own.argument}="{own.nearest_whole}" to leave it out, or give the model '
        f'complete={{"{name}": {own.share:.2f}}}. Only the periods from `start=` to `end=` are '
        "counted."
        for name, own in partial.items()
    ]
    by_group = counted["crashes"].reshape(groups, -1)
    names = [" / ".join(own.groups[own.group[row]] for own in each) for row in examples]
    notes += _idle(by_group, names, [axis.text(time) for time in periods])
    for name in totals:
        rows.refuse(
            rows.missing(name) & inside,
            f"Column {name!r} is empty",
            "Write 0 where there were none.",
        )
        counted[name] = np.bincount(cell, rows.columns[name][inside], groups * len(periods))
    result = pd.DataFrame(counted)
    for note in notes:
        warn(note, DataWarning)
    notes.append(
        f"{inside.sum():,} of {len(table):,} {what} are counted, with 0 where there were none."
    )
    result.attrs = {
        key: value for key, value in table.attrs.items() if key not in (DATES, FILE_ROWS)
    }
    result.attrs["notes"] = [*table.attrs.get("notes", []), *notes]
    result.attrs[PART_PERIODS] = list(partial)
    return result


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


def _idle(counts: np.ndarray, names: list[str], periods: list[str]) -> list[str]:
    """Notes on the groups whose last or first periods are 0, where their counts make that odd."""
    notes = []
    for order, verb, side in ((1, "stop early", "after"), (-1, "begin late", "before")):
        found = []
        for name, own in zip(names, counts[:, ::order], strict=True):
            if seen := np.flatnonzero(own).max(initial=-1) + 1:
                near = own[max(seen - 24, 0) : seen]
                # The chance of one 0: by the Poisson, or as often as it had none nearby.
                chance = max(np.exp(-near.mean()), (near == 0).mean(), 1e-9)
                if (len(own) - seen) * -np.log(chance) > CHANCE + np.log(len(names)):
                    found.append(f"{name!r} ({side} {periods[::order][seen - 1]})")
        if found:
            notes.append(
                f"The records of {listing(found, 20)} seem to {verb}, and the other periods are "
                "counted as 0. If they are late or incomplete, remove those rows, so that a model "
                "estimates them; or give `start=` or `end=`."
            )
    return notes


def _doubts(crash: np.ndarray, counted: int, figures: dict[str, np.ndarray]) -> list[str]:
    found, sizes = [], pd.Series(crash).groupby(crash).transform("size").to_numpy()
    if extra := counted - len(np.unique(crash)):
        found.append(
            f"A crash is counted in each group that it has a row in, so the groups add up to "
            f"{extra:,} more crashes than there were."
        )
    for name, values in figures.items():
        shared = pd.Series(values[sizes > 1]).groupby(crash[sizes > 1])
        if (shared.nunique() == 1).all() and (values[sizes > 1] > 1).any():
            found.append(
                f"{name!r} is the same in all the rows of a crash. If it is that crash's total, "
                "adding it up counts it several times: keep one row a crash for that."
            )
    return found


def _names(given: str | Sequence[str] | None) -> list[str]:
    several = [given] if isinstance(given, str) else [] if given is None else given
    return list(dict.fromkeys(map(str, several)))
