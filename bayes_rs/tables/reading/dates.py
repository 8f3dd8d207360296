"""Columns of periods and dates."""

import re

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError, listing
from bayes_rs.tables.months import month_number
from bayes_rs.tables.names import slug
from bayes_rs.tables.periods import financial_form, find_day_first, parse_period

_YEAR = {"year", "yr", "jahr", "annee", "ano", "anno", "jaar", "rok"}
_MONTH = {"month", "mon", "monat", "mois", "mes", "mese", "maand", "miesiac"}
_QUARTER = {"quarter", "qtr", "quartal", "trimestre"}
_DATE = {"date", "datum", "fecha", "data", "period", "time", "time_period", "year_month"}
_CLOCK = r"[ T](\d{1,2}):(\d\d)(?::(\d\d))?\S*(?: ?([AaPp])[Mm])?$"
_SHORT_YEAR = r"[A-Za-z]{3,9}[- ]\d\d|\d{1,2}[-/.](\d{1,2}|[A-Za-z]{3})[-/.]\d\d"


def is_time_name(name: object) -> bool:
    return slug(name) in _YEAR | _MONTH | _DATE or slug(name).endswith("_date")


def is_calendar_part(name: object) -> bool:
    return slug(name) in _MONTH | {"day", "week", "hour"}


def as_dates(
    cells: pd.Series, day_first: bool | None, date_format: str | None, notes: list[str]
) -> pd.Series | None:
    """The column as dates, with NaT for a cell that is not one; None if it holds no dates.

    Plain years are left to be numbers.
    """
    name, values = cells.name, pd.Series(cells.dropna().unique(), dtype="str")
    named = is_time_name(name)
    if values.empty:
        return None
    if not date_format and financial_form(values):
        notes.append(f"{name!r} holds financial years, and is kept as it is written.")
        return None
    if date_format:
        dates = pd.to_datetime(cells, format=date_format, errors="coerce")
        if dates.notna().any():
            return dates.astype("datetime64[us]")
    if (
        values.str.fullmatch(r"[\d.,]+(e\+0)?").all()
        and not values.str.contains(r"\..*\.\d{4}$").any()
    ):
        serial = pd.to_numeric(cells, errors="coerce")
        if (
            named
            and slug(name) not in _YEAR | {"time", "data"}
            and serial.dropna().between(10_000, 80_000).all()
            and serial.count() == cells.count()
        ):
            notes.append(f"{name!r} is read as a spreadsheet's day numbers.")
            return (
                pd.to_datetime(serial, unit="D", origin="1899-12-30")
                .dt.round("s")
                .astype("datetime64[us]")
            )
        if (
            not (named and values.str.fullmatch(r"\d\d?\.\d{4}|\d{6}|\d{8}").all())
            or slug(name) == "data"
        ):
            return None
    if named and values.str.fullmatch(_SHORT_YEAR).all():
        raise InputError(
            f"{name!r} has two-digit years, such as {values[0]!r}. Write four digits, or give "
            "`date_format`, such as '%b-%y' or '%d/%m/%y'."
        )
    sample = [parse_period(value, True) or parse_period(value, False) for value in values[:50]]
    if sum(period is not None and period.unit != "year" for period in sample) <= len(sample) / 2:
        if named and len({period.unit for period in sample if period}) > 1:
            raise InputError(
                f"{name!r} mixes years with other periods. Keep one kind with `filter`."
            )
        return None
    if not named and len(values) == 1:  # such as the day that the file was made
        return None
    if day_first is None and (day_first := find_day_first(values, f"column {name!r}")) is not None:
        notes.append(f"{name!r} is read as {'day/month' if day_first else 'month/day'}/year.")
    periods = [parse_period(value, day_first) for value in values]
    examples = {period.unit: value for period, value in zip(periods, values, strict=True) if period}
    if len(examples) > 1:
        raise InputError(
            f"{name!r} mixes periods of different lengths ({listing(examples.values())}). "
            "Keep one kind with `filter`."
        )
    starts = pd.Series([period and period.start for period in periods], dtype="datetime64[us]")
    clock = values.str.extract(_CLOCK)
    hours, minutes, seconds = (clock[i].astype(float).fillna(0) for i in range(3))
    hours = hours.where(clock[3].isna(), hours % 12 + 12 * (clock[3].str.lower() == "p"))
    starts += pd.to_timedelta(3600 * hours + 60 * minutes + seconds, unit="s")
    return cells.map(starts.set_axis(values)).astype("datetime64[us]")


def with_joined_date(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Add a `date` from separate columns of years and of months or quarters."""
    names = {slug(name): name for name in table}
    year, part = (
        next((names[n] for n in names if n in known), None) for known in (_YEAR, _MONTH | _QUARTER)
    )
    if year is None or part is None or "date" in names or table[part].dtype.kind == "M":
        return table
    size = 3 if slug(part) in _QUARTER else 1

    def number(cell: object) -> float:
        digits = re.fullmatch(r"[mq]?(\d\d?)(\.0)?", text := str(cell).lower().rstrip("."))
        return int(digits[1]) if digits else month_number(text) or np.nan

    months = (table[part].map(number).astype(float) - 1) * size + 1
    years = pd.to_numeric(table[year], errors="coerce")
    if not (valid := months.between(1, 12) & years.between(1000, 9999)).all():
        odd = (table[year].astype(str) + " " + table[part].astype(str))[~valid].unique()
        notes.append(f"No date is made from {year!r} and {part!r}, because of {listing(odd, 3)}.")
        return table
    days = table[names["day"]] if "day" in names and table[names["day"]].dtype.kind == "i" else 1
    dates = pd.to_datetime({"year": years, "month": months, "day": days}, errors="coerce")
    notes.append(f"'date' is made from {year!r} and {part!r}.")
    return table.assign(date=dates.astype("datetime64[us]"))
