"""From records of crashes or casualties to counts."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.arguments import checked
from bayes_rs.errors import DataWarning, InputError, listing, suggest, warn
from bayes_rs.tables.axis import CALENDAR
from bayes_rs.tables.columns import Locator, Table, as_names, as_table, find_column, row_locator
from bayes_rs.tables.coverage import CHANCE, idle_stretches
from bayes_rs.tables.names import folded, slug
from bayes_rs.tables.periods import known_months, parse_period
from bayes_rs.tables.provenance import COUNTED, DATES, FILE_ROWS, PART_PERIODS, Question
from bayes_rs.tables.spacing import read_times
from bayes_rs.tables.validation import read_rows

# Signs that crash records do not cover all the time or all the roads that they are counted in.


def part_periods(dates: pd.Series, period: str, first: int, last: int) -> dict[str, str]:
    """Return a note for each end period that the records fall too far short of for chance."""
    for step in (CALENDAR["day"], CALENDAR["month"]):
        with contextlib.suppress(InputError):  # the dates may not give the day
            times = read_times(dates, str, step, series=False).counts
            break
    else:
        return {}
    axis, distinct, notes = CALENDAR[period], np.unique(times), {}
    if step.unit == "day" and (pd.DatetimeIndex(step.labels(distinct)).day == 1).all():
        months = pd.Series(step.labels(times))
        step = CALENDAR["month"]
        times = read_times(months, str, step, series=False).counts
        distinct = np.unique(times)
    # The longest that is usually empty: as a weekend is, or the winter of most years.
    lulls, years = np.sort(np.diff(distinct, prepend=distinct[0])), np.ptp(times) / step.per_year
    usual = max(np.quantile(lulls, 0.99), lulls[-int(years // 2) - 1 :][0] * (years > 2)) - 1
    rate = len(times) / (np.ptp(times) + 1)
    ends = ((first, distinct[0], 1, "begin"), (last, distinct[-1], -1, "stop"))
    for time, edge, inwards, verb in ends:
        text = axis.text(time)
        opens, closes = step.locate(text), step.locate(axis.text(time + 1)) - 1
        empty, length = edge - opens if inwards > 0 else closes - edge, closes - opens + 1
        if max(usual, CHANCE / rate, 0.02 * length) < empty < length:
            share = 1 - empty / length
            notes[text] = (
                f"The records {verb} at {step.text(edge)}, so they cover only {share:.0%} of "
                f"{text}. A model leaves it out, unless `complete` gives that share."
            )
    return notes


def empty_years(counts: pd.DataFrame) -> Iterator[str]:
    """Yield each row's name, with the years (its columns) in which it has none, beyond chance."""
    totals, some = counts.sum().to_numpy(), (counts > 0).to_numpy()
    expected = np.outer(counts.sum(axis=1) / np.maximum(some @ totals, 1), totals)
    odd = (counts == 0).to_numpy() & (expected > CHANCE + np.log(counts.size))
    for row in np.flatnonzero(odd.any(axis=1)):
        yield f"{counts.index[row]} in {listing(counts.columns[odd[row]])}"


def with_unfiltered_ends(table: pd.DataFrame, dates: pd.Series) -> pd.Series:
    """Return the dates, and the file's first and last where a filter left those rows out.

    A file of casualties that is filtered to deaths still covers a month in which nobody died.
    """
    spans = table.attrs.get(DATES, {}).get(dates.name, {}).get("spans")
    if not spans or dates.dtype.kind != "M" or dates.isna().all():
        return dates
    rate = len(dates) / ((dates.max() - dates.min()).days + 1)
    ends = []
    for end, in_file, when_read in zip((dates.min(), dates.max()), *spans, strict=True):
        # Not if the table was cut since, or if so long without a crash shows a filter on the time.
        is_as_read = end.normalize() == pd.Timestamp(when_read)
        if is_as_read and abs((pd.Timestamp(in_file) - end).days) * rate < 2 * CHANCE:
            ends.append(pd.Timestamp(in_file))
    return pd.concat(
        [dates, pd.Series(ends, dtype=dates.dtype, name=dates.name)], ignore_index=True
    )


type Severity = Mapping[str, Any] | Sequence[Any]
"""The codes that each count holds; or a pair of the codes' column and those."""

_NAMED_AN_ID = re.compile(
    r"(crash|accident|collision|case|incident|report).*(id|no|num\w*|ref\w*|index|key)$"
)
_NAMES_PEOPLE = re.compile(r"killed|deaths|dead|fatalities|casualties|injured|injuries|victims|ksi")
# Whether a column names the crashes is judged on so many rows.
_ROWS_JUDGED = 20_000


@dataclass(frozen=True, eq=False)
class Records:
    """A table's rows, each of which is a crash or belongs to one."""

    crash: np.ndarray | None
    """The number of each row's crash, where a crash may have several rows."""
    severities: dict[str, np.ndarray]
    """Whether each row has one of each count's codes."""
    counted: str = "crashes"
    """The name of the count of all kinds: "casualties", where those are what is counted."""

    @classmethod
    def from_table(
        cls,
        table: pd.DataFrame,
        when_and_where: Sequence[pd.Series],
        id: str | None,
        severity: Severity | None,
        accept: Collection[str],
        notes: list[str],
        counts_people: bool = False,
    ) -> Records:
        """Read the records. The rows of one crash must agree in the columns `when_and_where`.

        With `counts_people`, rows that are casualties are counted as such, unless there is an `id`.
        """
        keys = pd.DataFrame({i: column.to_numpy() for i, column in enumerate(when_and_where)})
        occasion = keys.groupby(list(keys), dropna=False, sort=False).ngroup().to_numpy()
        severities = _severities(table, severity, notes)
        if counts_people:
            _refuse_crashes_as_people(table, severities, accept)
        if id is None:
            are_people = "casualty_rows" in accept or _are_casualty_rows(
                table,
                occasion,
                [column.name for column in when_and_where],
                severities if counts_people else {},
            )
            return cls(
                None, severities, "casualties" if are_people and counts_people else "crashes"
            )
        ids = pd.factorize(as_names(find_column(table, id)))[0]
        if (ids < 0).any():
            where = row_locator(table)(ids < 0)
            raise InputError(f"Column {id!r} is empty in {where}. Every row needs its crash.")
        # Many files number their crashes afresh each year, so an id holds only for one occasion.
        crash = pd.factorize(ids * (occasion.max() + 1) + occasion)[0]
        for name, has_code in severities.items() if counts_people else ():
            people, crashes = has_code.sum(), len(np.unique(crash[has_code]))
            if people > crashes and _NAMES_PEOPLE.search(slug(name)) and "crash" not in slug(name):
                Question(
                    "crashes_by_severity",
                    f"With `id`, {name!r} would be the {crashes:,} crashes, and not the {people:,} "
                    "rows, that have its codes. To count people, leave `id` out. To count crashes, "
                    "give it a name such as fatal_crashes.",
                ).refuse_unless(accept)
        return cls(crash, severities)

    def once(self, cell: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Return which of the chosen rows are the first of their crash in their cell."""
        if self.crash is None:
            return chosen
        first = chosen.copy()
        first[chosen] = ~pd.DataFrame({0: self.crash[chosen], 1: cell[chosen]}).duplicated()
        return first

    def counts(self, cell: np.ndarray, size: int) -> dict[str, np.ndarray]:
        """Return the crashes in each cell, of all kinds and of each severity. -1 is in no cell."""
        inside = cell >= 0
        counts = {self.counted: np.bincount(cell[self.once(cell, inside)], minlength=size)}
        if self.crash is not None:
            counts["records"] = np.bincount(cell[inside], minlength=size)
        if taken := set(self.severities) & set(counts):
            raise InputError(f"A severity cannot be named {listing(taken)}. Give it another name.")
        for name, has_code in self.severities.items():
            counts[name] = np.bincount(cell[self.once(cell, inside & has_code)], minlength=size)
        return counts

    def total(
        self, name: str, values: np.ndarray, cell: np.ndarray, size: int, notes: list[str]
    ) -> np.ndarray:
        """Return a column's sum in each cell. A crash's total on each row counts once."""
        rows = cell >= 0
        if self.crash is not None:
            crashes = pd.Series(values[rows]).groupby(self.crash[rows]).agg(["min", "max", "size"])
            several = crashes[(crashes["size"] > 1) & (crashes["max"] > 0)]
            is_repeated = (several["min"] == several["max"]).all() and not (values[rows] == 1).all()
            if is_repeated and ((several["max"] > 1).any() or len(several) >= 5):
                notes.append(
                    f"{name!r} is the same in all the rows of a crash, so it is added once a crash."
                )
                rows = self.once(cell, rows)
        return np.bincount(cell[rows], values[rows], size)


def plain_code(code: object) -> str:
    """Return a code in a form in which 5, "005" and " 5" are one, and so are "k" and "K"."""
    text = str(int(code)) if isinstance(code, float) and code.is_integer() else str(code)
    return re.sub(r"^0+(?=\d)", "", folded(text.strip()))


def _severities(table: pd.DataFrame, given: Any, notes: list[str]) -> dict[str, np.ndarray]:
    if given is None:
        return {}
    parts = ("severity", given) if isinstance(given, Mapping) else given
    if len(parts) != 2 or not isinstance(parts[0], str) or not isinstance(parts[1], Mapping):
        raise InputError(
            '`severity` gives the codes of each count, as {"fatal": ["K"], "serious": ["K", "A"]}. '
            'If their column is not called severity, give a pair: ("kabco", {...}).'
        )
    number, codes = pd.factorize(as_names(find_column(table, parts[0])))
    severities = {}
    for name, wanted in parts[1].items():
        wanted = sorted(wanted) if isinstance(wanted, set) else np.atleast_1d(wanted).tolist()
        chosen = np.isin(list(map(plain_code, codes)), list(map(plain_code, wanted)))
        if not chosen.any():
            present = listing(map(repr, sorted(codes)))
            notes.append(f"No row has a code of {name!r}. The codes are {present}.")
        severities[name] = np.append(chosen, False)[number]
    if empty := int((number < 0).sum()):
        notes.append(f"{empty:,} rows have no {parts[0]}, and are counted under no severity.")
    return severities


def _refuse_crashes_as_people(
    table: pd.DataFrame, severities: Mapping[str, np.ndarray], accept: Collection[str]
) -> None:
    """Refuse a count that is named for people, if a column shows that its rows have several."""
    for name, has_code in severities.items():
        if not _NAMES_PEOPLE.search(slug(name)) or "crash" in slug(name):
            continue
        for key, people in table.select_dtypes("number").items():
            goes_with_it = ((people > 0) == has_code).all() and people.sum() > has_code.sum()
            if goes_with_it and _NAMES_PEOPLE.search(slug(key)):
                Question(
                    "crashes_by_severity",
                    f"{name!r} would count {has_code.sum():,} rows, in which {key!r} adds up to "
                    f"{people.sum():,.0f}. To count people, give totals=[{key!r}]. To count "
                    "crashes, give it a name such as fatal_crashes.",
                ).refuse_unless(accept)


def _are_casualty_rows(
    table: pd.DataFrame,
    occasion: np.ndarray,
    keys: Sequence[Any],
    severities: Mapping[str, np.ndarray],
) -> bool:
    """Return True if a crash has several rows, whose severities differ as people's do.

    A crash is told by a column that looks like its id. Where that repeats and the severities do
    not say what a row is, the table is refused.
    """
    sample, occasion = table.iloc[:_ROWS_JUDGED], occasion[:_ROWS_JUDGED]
    for name, column in sample.items():
        if name in keys or column.dtype.kind in "Mmb" or column.count() < 0.9 * len(sample):
            continue
        ids = pd.factorize(column.astype(str))[0]
        crashes = len(pd.unique(ids * (occasion.max() + 1) + occasion))
        repeats, distinct = len(ids) - crashes, ids.max() + 1
        if _NAMED_AN_ID.search(slug(name)):
            is_an_id = repeats > 0 and distinct >= 0.1 * crashes
        else:  # it tells crashes apart better than their dates do, and is not a finer date itself
            is_whole = column.dtype.kind != "f" and not parse_period(column.dropna().iloc[0], True)
            is_an_id = (
                repeats >= max(0.03 * len(ids), 3) and distinct >= 0.95 * crashes and is_whole
            )
            is_an_id = is_an_id and distinct > occasion.max() >= 10 and distinct > 0.2 * len(ids)
        if is_an_id:
            repeated = pd.DataFrame({0: ids, 1: occasion}).duplicated(keep=False).to_numpy()
            for has_code in severities.values():
                if pd.Series(has_code[:_ROWS_JUDGED]).groupby([ids, occasion]).nunique().max() > 1:
                    return True
            Question(
                "casualty_rows",
                f"{name!r} repeats in {row_locator(sample)(repeated)}, so a row seems to be a "
                "casualty or a vehicle, and not a crash. To count each crash once, give "
                f"id={name!r}.",
            ).refuse_unless(())
    return False


def refuse_stray_dates(
    years: np.ndarray, locate: Locator, accept: Collection[str], of_records: bool = False
) -> None:
    """Refuse a few dates that lie far from all the others, as 2091 typed for 2019 does."""
    few, known = max(2, len(years) // 200), np.sort(years[~np.isnan(years)])
    if len(known) < 8:
        return
    span, steps = known[-few - 1] - known[few], np.diff(known)
    # A long series may well begin with a lone early year, so the gap must be long beside it too.
    longest = max(15, 0.5 * span)
    if of_records and span:  # a time in which 30 were to be expected, and that has no like
        longest = min(longest, max(30 * span / len(known), 2.5 * steps[few:-few].max()))
    gaps = np.flatnonzero(steps > longest)
    first = max((known[i + 1] for i in gaps if i < few), default=-np.inf)
    last = min((known[i] for i in gaps if i >= len(known) - few - 1), default=np.inf)
    if (stray := (years < first) | (years > last)).any():
        dates = listing(dict.fromkeys(np.floor(years[stray] + 1e-3).astype(int)))
        Question(
            "stray_date",
            f"A date in {dates} lies far from all the others, in {locate(stray)}. Correct it, "
            "or remove those rows.",
        ).refuse_unless(accept)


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
    """Count the `crashes` or the `casualties` in every period and group, with 0 where none was.

    Args:
        table: A row for each crash, or for each casualty.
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
    for by_group in each:
        number = np.unique(number * len(by_group.groups) + by_group.group, return_inverse=True)[1]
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
    cell = np.where(inside, number * len(periods) + counts - first, -1)
    size = len(examples) * len(periods)

    notes = _widened(dates[inside], start, end, period)
    records = Records.from_table(table, [dates], id, severity, accept, notes, True)
    if records.counted in totals:
        raise InputError(f"The rows are counted as {records.counted!r}. Rename that column.")
    counted = {
        name: np.repeat(np.array(by_group.groups)[by_group.group[examples]], len(periods))
        for name, by_group in zip(by, each, strict=True)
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
        texts = [axis.text(time) for time in periods]
        result = _without_idle_stretches(result, records.counted, by, texts, notes)
    for note in (notes := [*notes, *partial.values()]):
        warn(note, DataWarning)

    notes.append(
        f"{inside.sum():,} of {len(table):,} rows are counted, with 0 where there were none."
    )
    result.attrs = {
        key: value for key, value in table.attrs.items() if key not in (DATES, FILE_ROWS)
    }
    result.attrs["notes"] = [*table.attrs.get("notes", []), *notes]
    result.attrs[PART_PERIODS] = list(partial)
    result.attrs[COUNTED] = [records.counted, *records.severities]
    return result


def _without_idle_stretches(
    counts: pd.DataFrame, counted: str, by: list[str], periods: list[str], notes: list[str]
) -> pd.DataFrame:
    """Return the counts without the zeros of a group whose records stop early or begin late."""
    idle = idle_stretches(counts[counted].to_numpy(float).reshape(-1, len(periods)).T).T
    spans = []
    for code in np.flatnonzero(idle.any(axis=1)):
        name, lost = " / ".join(map(str, counts.loc[code * len(periods), by])), idle[code].nonzero()
        spans.append(f"{name or 'all'!r} ({periods[lost[0][0]]} to {periods[lost[0][-1]]})")
    if spans:
        notes.append(
            f"There seem to be no records for {listing(spans, 20)}, so those periods have no rows. "
            "If there truly were none, give accept=['stopped_records']."
        )
    return counts[~idle.ravel()].reset_index(drop=True)


def _dates(table: pd.DataFrame, time: str, period: str, locate: Locator) -> pd.Series:
    """Return the dates, and refuse them if they do not say in which such period each crash was."""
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
    """Return a note, if whole periods take in crashes from before `start` or after `end`."""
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
