"""Columns of periods and dates."""

import datetime as dt
import re
import time
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_rs.errors import InputError, listing
from bayes_rs.tables.calendar_names import PARTS, is_time_name, is_year_name, may_hold_instants
from bayes_rs.tables.midnight import local_days
from bayes_rs.tables.names import slug
from bayes_rs.tables.periods import financial_form, find_day_first, parse_period
from bayes_rs.tables.reading.cells import SAMPLE, found_in
from bayes_rs.tables.reading.numbers import EXACT
from bayes_rs.tables.reading.remedies import Unclear

_CLOCK = r"[ T](\d{1,2}):(\d\d)(?::(\d\d))?\S*?(?: ?([AaPp])[Mm])?$"
_SHORT_YEAR = r"[A-Za-z]{3,9}[- ]\d\d|\d{1,2}[-/.](\d{1,2}|[A-Za-z]{3})[-/.]\d\d(?: \d\d?:.*)?"
_DAY_NUMBER = r"^[1-7]\d{4}(\.\d+(e\+0)?)?$"
_INSTANT = "datetime64[us]"
_ONE_KIND = "To have dates, keep one kind of period with `filter`."


class Dates(NamedTuple):
    values: np.ndarray
    """NaT for a text that is not a date."""
    precision: str
    """The period that each names, such as "month"."""


def as_dates(
    name: str, values: pd.Series, day_first: bool | None, notes: list[str], named: bool = False
) -> Dates | None:
    """From a column's distinct texts; None if it holds no dates. Years are left to be numbers."""
    named, sample = named or is_time_name(name), values[:SAMPLE]
    if financial_form(values):
        notes.append(f"{name!r} holds financial years, and is kept as it is written.")
        return None
    if found_in(sample, r"^[\d.,]+(e\+0)?$").all() and not found_in(sample, r"\..*\.\d{4}$").any():
        if may_hold_instants(name) and (instants := _since_1970(name, values, notes)):
            return instants
        if not named or slug(name) == "data":
            return None
        serial = pd.to_numeric(values, errors="coerce")
        if slug(name) not in (*PARTS["year"], "time") and serial.between(10_000, 80_000).all():
            notes.append(f"{name!r} is read as a spreadsheet's day numbers.")
            return Dates(_from_day_numbers(serial), "day")
        if not values.str.fullmatch(r"\d\d?\.\d{4}|\d{6}|\d{8}").all():
            return None
    if (numbered := found_in(values, _DAY_NUMBER)).any() and not numbered.all():
        written = as_dates(name, values[~numbered], day_first, notes, named)
        is_likely = named or numbered.mean() < 0.8
        return _with_day_numbers(name, values, written, notes) if written and is_likely else None
    if named and found_in(values, f"^({_SHORT_YEAR})$").all():
        raise Unclear(
            f"{name!r} has two-digit years, such as {values.iloc[0]!r}.",
            [{"date_format": form} for form in _formats_that_fit(values)] or [{"text": [name]}],
            "Or write the years in four digits.",
        )
    periods = [parse_period(value, True) or parse_period(value, False) for value in values[:50]]
    if sum(own is not None and own.unit != "year" for own in periods) <= len(periods) / 2:
        if named and len({own.unit for own in periods if own}) > 1:
            raise Unclear(
                f"{name!r} mixes years with other periods.", [{"text": [name]}], _ONE_KIND
            )
        return None
    if not named and len(values) == 1:  # such as the day that the file was made
        return None
    return _parsed(name, values, day_first, named, notes)


def _from_day_numbers(numbers: pd.Series) -> np.ndarray:
    dates = pd.to_datetime(numbers, unit="D", origin="1899-12-30")
    return dates.dt.round("s").to_numpy(_INSTANT)


def _with_day_numbers(name: str, values: pd.Series, written: Dates, notes: list[str]) -> Dates:
    """Read a column of which a spreadsheet has turned all but the `written` into day numbers."""
    numbered = found_in(values, _DAY_NUMBER)
    days = pd.DatetimeIndex(_from_day_numbers(pd.to_numeric(values[numbered])))
    notes.append(f"In {name!r}, numbers of five digits are read as a spreadsheet's day numbers.")
    # One that expects the other order leaves 1/14/2023 as text, and takes 1/12 for 1 December.
    left_as_text = pd.DatetimeIndex(written.values).dropna().day > 12
    has_either_order = found_in(values[~numbered], r"^\d\d?[-/.]\d\d?[-/.]\d{4}").all()
    if has_either_order and left_as_text.all() and (days.day <= 12).all() and len(days) >= 6:
        days = pd.DatetimeIndex([day.replace(month=day.day, day=day.month) for day in days])
        notes.append(f"In {name!r}, the spreadsheet had swapped their days and months.")
    dates = np.empty(len(values), _INSTANT)
    dates[numbered], dates[~numbered] = days, written.values
    return Dates(dates, written.precision)


def _since_1970(name: str, values: pd.Series, notes: list[str]) -> Dates | None:
    """Read milliseconds or seconds since 1970, as map services give them."""
    numbers, soon = pd.to_numeric(values, errors="coerce"), time.time() + 366 * 86400
    if found_in(values, r"^(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d([0-5]\d)?$").all():
        return None  # such as 202101311430
    for unit, size in (("milliseconds", 1000), ("seconds", 1)):
        if numbers.between(3e8 * size, soon * size).all():
            notes.append(f"{name!r} is read as {unit} since 1970, in UTC.")
            instants = pd.DatetimeIndex(pd.to_datetime(numbers / size, unit="s").dt.round("ms"))
            days, moved = local_days(instants.tz_localize("UTC"), repr(name))
            notes += moved
            return Dates(days.tz_localize(None).to_numpy(_INSTANT), "day")
    return None


def _formats_that_fit(values: pd.Series) -> list[str]:
    """Of dates with two-digit years."""
    mark = re.findall(r"[-/. ]", values.iloc[0])[0]
    orders = ("dmy", "mdy", "ymd", "dby", "by", "By")
    clocks = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
    forms = (
        mark.join(f"%{part}" for part in order) + clock for order in orders for clock in clocks
    )
    sample = values[:SAMPLE]
    return [
        own for own in forms if pd.to_datetime(sample, format=own, errors="coerce").notna().all()
    ]


def _parsed(
    name: str, values: pd.Series, day_first: bool | None, named: bool, notes: list[str]
) -> Dates | None:
    which_day, days, clocks = _apart(values)
    if day_first is None and (day_first := find_day_first(days, f"column {name!r}")) is not None:
        notes.append(f"{name!r} is read as {'day/month' if day_first else 'month/day'}/year.")
    periods = [parse_period(day, day_first) for day in days]
    examples = {own.unit: day for own, day in zip(periods, days, strict=True) if own}
    if len(examples) != 1:
        problem = f"{name!r} mixes periods of different lengths ({listing(examples.values())})."
        if named:
            raise Unclear(problem, [{"text": [name]}], _ONE_KIND)
        notes.append(f"{problem} It is kept as text.")
        return None
    starts = np.array([own and own.start for own in periods], "datetime64[D]").astype(_INSTANT)
    return Dates(starts[which_day] + clocks, next(iter(examples)))


def _apart(values: pd.Series) -> tuple[np.ndarray, list[str], np.ndarray]:
    """Each value's number among the days; the days; and its time of day. Few of either differ."""
    texts, first = pa.array(values), re.search(_CLOCK, values.iloc[0])
    if not pc.any(pc.match_substring(texts, ":")).as_py():
        return np.arange(len(values)), values.tolist(), np.zeros(len(values), "timedelta64[s]")
    colons = pc.min_max(pc.find_substring(texts, ":")).as_py()
    if first and colons["min"] == colons["max"] and first.end(1) - first.start() == 3:
        cut = first.start()
        day, clock = pc.utf8_slice_codeunits(texts, 0, cut), pc.utf8_slice_codeunits(texts, cut)
    else:
        parts = pc.extract_regex(texts, r"(?s)^(?P<day>.*?)(?P<clock>(?:[ T]\d\d?:\d\d.*)?)$")
        day, clock = pc.struct_field(parts, 0), pc.struct_field(parts, 1)
    (which_day, days), (which_clock, clocks) = (
        pd.factorize(pd.array(x, "str")) for x in (day, clock)
    )
    fields = pd.Series(clocks).str.extract(f"^{_CLOCK}")
    hours, minutes, seconds = (fields[i].astype(float).fillna(0) for i in range(3))
    hours = hours.where(fields[3].isna(), hours % 12 + 12 * (fields[3].str.lower() == "p"))
    # 24:00 and 99:99 would move a crash to another day.
    total = (3600 * hours + 60 * minutes + seconds).where((hours < 24) & (minutes < 60), 0)
    total = total.mask(fields[0].isna() & (pd.Series(clocks) != ""))
    return which_day, list(days), pd.to_timedelta(total, unit="s").to_numpy()[which_clock]


def by_format(name: str, values: pd.Series, form: str, named: bool | None) -> Dates | None:
    """`named` is whether the user said that it is the column of dates, if they named one.

    Bare numbers may fit a format such as %y by chance, so their column's name must say so too.
    """
    if form == "%Y.%m" and values.str.endswith(EXACT).all():  # a spreadsheet makes October 2021.1
        values = values.astype(float).map("{:.2f}".format)
    if values[:SAMPLE].str.fullmatch(r"[\d.]+").all() and not re.search(r"%\w\.%\w\.", form):
        whole = is_time_name(name) and slug(name) not in PARTS["month"]
        if not (
            whole or is_year_name(name) or (is_time_name(name) and "%m" in form)
            if named is None
            else named
        ):
            return None
    try:
        if pd.to_datetime(
            values[:SAMPLE], format=form, errors="coerce", utc=True
        ).count() * 2 < len(values[:SAMPLE]):
            return None
        dates = pd.to_datetime(values, format=form, errors="coerce").dt.tz_localize(None)
    except (ValueError, re.error) as error:
        raise InputError(f"`date_format` {form!r} cannot be used: {error}") from None
    if "%y" in form:  # records are of the past
        dates = dates.mask(
            dates.dt.year > dt.date.today().year + 10, dates - pd.DateOffset(years=100)
        )
    units = {"day": "%[dejwuaAxcFD]", "month": "%[mbB]", "year": ""}
    return Dates(
        dates.to_numpy(_INSTANT), next(u for u, mark in units.items() if re.search(mark, form))
    )
