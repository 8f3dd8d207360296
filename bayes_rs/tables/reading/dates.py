"""Columns of periods and dates."""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_rs.errors import InputError, listing
from bayes_rs.tables.calendar_names import PARTS, is_time_name, is_year_name
from bayes_rs.tables.names import slug
from bayes_rs.tables.periods import financial_form, find_day_first, parse_period
from bayes_rs.tables.reading.cells import SAMPLE, found_in
from bayes_rs.tables.reading.numbers import EXACT
from bayes_rs.tables.reading.remedies import Unclear

_CLOCK = r"[ T](\d{1,2}):(\d\d)(?::(\d\d))?\S*?(?: ?([AaPp])[Mm])?$"
_SHORT_YEAR = r"[A-Za-z]{3,9}[- ]\d\d|\d{1,2}[-/.](\d{1,2}|[A-Za-z]{3})[-/.]\d\d(?: \d\d?:.*)?"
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
        if not named or slug(name) == "data":
            return None
        serial = pd.to_numeric(values, errors="coerce")
        if slug(name) not in (*PARTS["year"], "time") and serial.between(10_000, 80_000).all():
            notes.append(f"{name!r} is read as a spreadsheet's day numbers.")
            dates = pd.to_datetime(serial, unit="D", origin="1899-12-30").dt.round("s")
            return Dates(dates.to_numpy(_INSTANT), "day")
        if not values.str.fullmatch(r"\d\d?\.\d{4}|\d{6}|\d{8}").all():
            return None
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
