"""One date from separate columns of years, months and days."""

import datetime as dt
import itertools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_rs.errors import DataWarning, InputError, listing, warn
from bayes_rs.tables.names import find_name, slug
from bayes_rs.tables.periods import PARTS, date_parts, month_number

_SAMPLE = 2000


def with_joined_date(
    table: pd.DataFrame, given: Sequence[str], lines: np.ndarray, notes: list[str]
) -> dict[str, dict[str, str]]:
    """Add a `date` to the table, if it has the parts. Gives its entry under DATES.

    `given` names the year, the month or quarter, and any day. `lines` are the rows in the file.
    """
    parts = _named(table, given) if given else _guessed(table)
    if not parts:
        return {}
    size, part = (1, parts["month"]) if "month" in parts else (3, parts["quarter"])
    years, months = _numbers(table[parts["year"]]), (_numbers(table[part]) - 1) * size + 1
    short = bool(
        (years < 100).all() and (given or "day" in parts or _have_two_digits(table[parts["year"]]))
    )
    if short:
        years = years + np.where(years <= dt.date.today().year % 100, 2000, 1900)
    valid = (months >= 1) & (months <= 12) & (years >= 1000) & (years <= 9999)
    if not valid.any() or (valid.mean() < 0.75 and not given):
        odd = table.loc[~valid, [parts["year"], part]][:100].drop_duplicates().to_numpy()
        problem = (
            f"No date is made from {parts['year']!r} and {part!r}, because of "
            f"{listing((f'{year} {month}' for year, month in odd), 3)}."
        )
        if given:
            raise InputError(problem)
        notes.append(problem)
        return {}
    if not given and _is_financial(parts["year"], years, months):
        _say(
            f"No date is made from {parts['year']!r} and {part!r}: the years seem to be financial "
            "ones. Give the table a column of dates; or if they are calendar years, name both as "
            "`date`.",
            notes,
        )
        return {}
    if short:
        table[parts["year"]] = years.astype(np.int64)
        _say(
            f"The two-digit years in {parts['year']!r} are read as {years.min():.0f} to "
            f"{years.max():.0f}.",
            notes,
        )
    starts = month_starts(years, months)
    days = _numbers(table[parts["day"]]) if "day" in parts and size == 1 else np.full(1, np.nan)
    # The days of the week have names, or never pass 7.
    by_day = bool((days > 7).any() or ((days > 0).any() and (given or len(table) < 10)))
    used = [parts["year"], part, *([parts["day"]] if by_day else [])]
    name = "date_" if "date" in table else "date"
    notes.append(f"{name!r} is made from {listing(map(repr, used))}.")
    if not by_day and (days > 0).any():
        notes.append(
            f"{parts['day']!r} never passes 7, and is taken for the day of the week. If it is that "
            "of the month, name all three as `date`."
        )
    dates = starts.astype("datetime64[D]")
    if by_day:
        dates = dates + (np.clip(np.nan_to_num(days), 0, 99) - 1).astype(int).astype(
            "timedelta64[D]"
        )
        dates[dates.astype("datetime64[M]") != starts] = np.datetime64("NaT", "D")
    if (lacking := np.flatnonzero(np.isnat(dates))).size:
        _say(
            f"{name!r} is empty in row {listing(pd.unique(lines[lacking]))}, which has no full "
            "date. A crash whose month is known can still be counted by month.",
            notes,
        )
    table[name] = dates.astype("datetime64[us]")
    precision = "day" if by_day else "month" if size == 1 else "quarter"
    return {
        name: {"precision": precision} | ({"year": used[0], "month": used[1]} if by_day else {})
    }


def _have_two_digits(years: pd.Series) -> bool:
    return bool((years.drop_duplicates().astype(str).str.len() > 1).all())


def _is_financial(name: str, years: np.ndarray, months: np.ndarray) -> bool:
    """By its name; or because the months are in order, and January follows December in one year."""
    if re.search(r"financial|fiscal|^fy", slug(name)):
        return True
    years, months = years[:_SAMPLE], months[:_SAMPLE]
    steps = np.diff(months)
    turns, moves = steps == -11, np.count_nonzero(steps)
    in_order = np.count_nonzero((steps == 1) | turns) >= 0.8 * moves
    return bool(months[0] != 1 and in_order and turns.any() and not np.diff(years)[turns].any())


def month_starts(years: np.ndarray, months: np.ndarray) -> np.ndarray:
    """NaT where they are no month."""
    valid = (months >= 1) & (months <= 12) & (years >= 1000) & (years <= 9999)
    counts = np.where(valid, 12 * (years - 1970) + months - 1, 0).astype(np.int64)
    return np.where(valid, counts.astype("datetime64[M]"), np.datetime64("NaT", "M"))


def known_months(table: pd.DataFrame, about: dict[str, str]) -> np.ndarray:
    return month_starts(_numbers(table[about["year"]]), _numbers(table[about["month"]]))


def _say(text: str, notes: list[str]) -> None:
    notes.append(text)
    warn(text, DataWarning)


def _named(table: pd.DataFrame, given: Sequence[str]) -> dict[str, str]:
    if len(given) > 3:
        raise InputError(
            "`date` lists the columns of the year, the month and the day, in that order."
        )
    names = [str(find_name(str(name), list(table))) for name in given]
    values = table[names[1]][:100].astype(str)
    quarters = slug(names[1]) in PARTS["quarter"] or values.str.fullmatch(r"(?i)q[1-4]").all()
    return dict(zip(("year", "quarter" if quarters else "month", "day"), names, strict=False))


def _guessed(table: pd.DataFrame) -> dict[str, str]:
    """By their names; or else a column of years, and then one of months' names."""
    if "date" in map(slug, table):
        return {}
    if parts := date_parts(map(str, table)):
        return {} if any(table[name].dtype.kind == "M" for name in parts.values()) else parts
    for year, month in itertools.pairwise(table):
        years = table[year].dtype.kind == "i" and table[year][:100].between(1800, 2200).all()
        if years and all(month_number(str(cell)) for cell in table[month][:100]):
            return {"year": year, "month": month}
    return {}


def _numbers(column: pd.Series) -> np.ndarray:
    """Of 3, '03', 'M03', 'Q3' or 'March'. NaN for anything else."""
    if column.dtype.kind in "iuf":
        values = column.to_numpy(float, na_value=np.nan)
        return values if column.dtype.kind != "f" else np.where(values % 1 == 0, values, np.nan)

    def number(cell: object) -> float:
        digits = re.fullmatch(r"[mq]?([0-9]{1,4})(\.0)?", text := str(cell).lower().rstrip("."))
        return int(digits[1]) if digits else month_number(text) or np.nan

    codes, values = pd.factorize(column)
    return np.array([*map(number, values), np.nan])[codes]
