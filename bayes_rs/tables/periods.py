"""Read periods as people write them: 1983, 1983-02, 02/1983, Feb 1983, 1983M02, 1983Q1."""

import calendar
import datetime as dt
import re
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError
from bayes_rs.tables.months import month_number

type Unit = Literal["year", "quarter", "month", "week", "day"]

_CLOCK = r"(?:[ t]\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?(?:z|[+-]\d\d:?\d\d)?)?"
_DAY_AND_MONTH = re.compile(rf"(\d{{1,2}})[-/.] ?(\d{{1,2}})[-/.] ?(\d{{4}}){_CLOCK}")
_FORMS: list[tuple[Any, re.Pattern[str]]] = [
    (unit, re.compile(pattern))
    for unit, pattern in (
        ("year", r"(?P<y>\d{4})(?:[.,]0+)?"),
        ("quarter", r"(?P<y>\d{4})[-/ ]?q(?P<q>[1-4])"),
        ("quarter", r"q(?P<q>[1-4])[-/ ]?(?P<y>\d{4})"),
        ("month", r"(?P<y>\d{4})(?:[-/]|[- ]?m)(?P<m>\d{1,2})"),
        ("month", r"(?P<y>[12]\d{3})(?P<m>\d\d)"),
        ("month", r"(?P<m>\d{1,2})[-/.](?P<y>\d{4})"),
        ("month", r"(?P<m>[^\W\d_]+)\.?[-/,]? ?(?P<y>\d{4})"),
        ("month", r"(?P<y>\d{4})[-/ ](?P<m>[^\W\d_]+)\.?"),
        ("week", r"(?P<y>\d{4})[- ]?w(?P<w>\d{1,2})"),
        ("day", rf"(?P<y>\d{{4}})[-/.](?P<m>\d{{1,2}})[-/.](?P<d>\d{{1,2}}){_CLOCK}"),
        ("day", r"(?P<y>[12]\d{3})(?P<m>\d\d)(?P<d>\d\d)"),
        ("day", rf"(?P<d>\d{{1,2}})\.?[-/ ](?P<m>[^\W\d_]+)[-/ .,]+(?P<y>\d{{4}}){_CLOCK}"),
        ("day", rf"(?P<m>[^\W\d_]+)\.? (?P<d>\d{{1,2}}),? (?P<y>\d{{4}}){_CLOCK}"),
    )
]
_PANDAS_UNITS: dict[str, Unit] = {"Y": "year", "Q": "quarter", "M": "month", "W": "week"}


class Period(NamedTuple):
    start: dt.date
    unit: Unit

    @property
    def end(self) -> dt.date:
        if self.unit in ("week", "day"):
            return self.start + dt.timedelta(6 if self.unit == "week" else 0)
        extra = {"year": 11, "quarter": 2, "month": 0}[self.unit]
        year, month = divmod(self.start.year * 12 + self.start.month - 1 + extra, 12)
        return dt.date(year, month + 1, calendar.monthrange(year, month + 1)[1])


def parse_period(value: object, day_first: bool | None = None) -> Period | None:
    """One period, or None if the value is not one.

    >>> parse_period("Feb 1983") == parse_period("1983M02")
    True
    """
    if isinstance(value, pd.Period):
        return Period(value.start_time.date(), _PANDAS_UNITS.get(value.freqstr[0], "day"))
    if isinstance(value, dt.date | np.datetime64):
        return None if pd.isna(value) else Period(pd.Timestamp(value).date(), "day")
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    text = " ".join(str(value).lower().split()).replace(" de ", " ")
    try:
        if match := _DAY_AND_MONTH.fullmatch(text):
            first, second, year = map(int, match.groups())
            if day_first is None:
                day_first = find_day_first([text], "The date")
            day, month = (first, second) if day_first else (second, first)
            return Period(dt.date(year, month, day), "day")
        for unit, form in _FORMS:
            if match := form.fullmatch(text):
                return Period(_first_day(match.groupdict()), unit)
    except InputError:
        raise
    except ValueError:  # the 30th of February, or a word that is no month
        return None
    return None


def _first_day(parts: dict[str, str]) -> dt.date:
    year = int(parts["y"])
    if "w" in parts:
        return dt.date.fromisocalendar(year, int(parts["w"]), 1)
    if "q" in parts:
        return dt.date(year, 3 * int(parts["q"]) - 2, 1)
    month = parts.get("m", "1")
    number = int(month) if month.isdigit() else month_number(month) or 0
    return dt.date(year, number, int(parts.get("d", 1)))


def find_day_first(values: Iterable[object], subject: str) -> bool | None:
    """Whether dates such as 03/04/2020 put the day first; None if there are no such dates."""
    matches = (_DAY_AND_MONTH.fullmatch(" ".join(str(value).lower().split())) for value in values)
    dates = {match[0]: (int(match[1]), int(match[2])) for match in matches if match}
    if not dates:
        return None
    firsts, seconds = (set(numbers) for numbers in zip(*dates.values(), strict=True))
    if max(firsts) > 12 and max(seconds) > 12:
        raise InputError(f"{subject} mixes day/month and month/day. Write dates as 2020-04-03.")
    if max(firsts) > 12 or max(seconds) > 12:
        return max(firsts) > 12
    if all(first == second for first, second in dates.values()):
        return True
    # A series of months has one day and many months; nobody records only 1-12 January.
    if firsts == {1} and len(seconds) > 2:
        return True
    if seconds == {1} and len(firsts) > 2:
        return False
    example = next(text for text, (first, second) in dates.items() if first != second)
    raise InputError(
        f"{subject} is ambiguous: {example} could be day/month or month/day. Write dates as "
        "2020-04-03, or give `day_first` (true or false) when reading the file."
    )
