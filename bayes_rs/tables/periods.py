"""Read periods as people write them: 1983, 1983-02, 02/1983, Feb 1983, 1983Q1, 1983/84."""

import calendar
import datetime as dt
import re
import statistics
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError
from bayes_rs.tables.names import slug

# The months' names and their short forms, in the languages of most European road statistics.

_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar marz april mai juni juli august september oktober november dezember",
    "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro dezembro",
    "januari februari maart april mei juni juli augustus september oktober november december",
    "januari februari mars april maj juni juli augusti september oktober november december",
    "styczen luty marzec kwiecien maj czerwiec lipiec sierpien wrzesien "
    "pazdziernik listopad grudzien",
)
_SPELLINGS = {
    (spelling, number)
    for language in _NAMES
    for number, name in enumerate(language.split(), start=1)
    for spelling in (name, name[:3], name[:4])
    if spelling != "jui"  # June or July
}
_MONTHS = dict(_SPELLINGS) | {
    "janner": 1,
    "mrz": 3,
    "mrt": 3,
    "marts": 3,
    "des": 12,
    "desember": 12,
}


def month_number(name: str) -> int | None:
    """
    >>> [month_number(name) for name in ("Feb", "März", "août", "paź", "total")]
    [2, 3, 8, 10, None]
    """
    return _MONTHS.get(slug(name))


# What a column's name says of it, in the languages whose months can be read.

PARTS = {
    "year": (
        "year", "yr", "jahr", "annee", "an", "ano", "anyo", "anno", "jaar", "rok", "ar", "aar",
    ),
    "month": (
        "month", "mon", "monat", "mois", "mes", "mese", "maand", "miesiac", "manad", "maned",
        "maaned",
    ),
    "quarter": ("quarter", "qtr", "quartal", "trimestre", "kwartaal", "kwartal", "kvartal"),
    "day": ("day", "day_of_month", "tag", "jour", "dia", "giorno", "dag", "dzien"),
}  # fmt: skip
_DATE = {"date", "datum", "dato", "fecha", "data", "period", "time", "time_period", "year_month"}
_CODES = (
    "id|code|codes|cod|codigo|codice|kod|key|num|no|nr|ref|index|zip|postcode|plz|fips|insee|ags|"
    "nuts|state|county|region|district|province|municipality|city|u?land|u?regbez|u?kreis|"
    "u?gemeinde|dep|com|road|route|site|station|segment|section|type|class|hrmn|time"
)


def is_time_name(name: object) -> bool:
    words = slug(name)
    return words in (*PARTS["year"], *PARTS["month"], *_DATE) or words.endswith("_date")


def is_year_name(name: object) -> bool:
    return bool(set(slug(name).split("_")) & set(PARTS["year"]))


def is_code_name(name: object) -> bool:
    return bool(re.search(rf"(^|_)({_CODES})(_|$)|(code|[^aeiou]id)$", slug(name)))


def is_place_name(name: object) -> bool:
    """Return True for a name such as `route` or `ward_no`, but not `route_length`."""
    return bool(re.search(rf"(^|_)({_CODES}|ward|zone)s?$(?<!time)(?<!index)", slug(name)))


def may_hold_instants(name: object) -> bool:
    """Return True for the name of a time, or one such as `ReportDate` or `timestamp`."""
    return is_time_name(name) or bool(re.search("date|datum|fecha|timestamp", slug(name)))


def date_parts(names: Iterable[str]) -> dict[str, str]:
    """The columns of a date's parts. Their names may share an affix, as in crash_year or UMONAT."""
    found: dict[str, dict[str, str]] = {"": {}}
    for name in names:
        plain = slug(name)
        for part, words in PARTS.items():
            for word in words:
                for affix in (plain.removeprefix(word), plain.removesuffix(word)):
                    if affix != plain and (not affix or len(word) > 2) and affix not in ("s", "ly"):
                        found.setdefault(affix.strip("_"), {}).setdefault(part, name)
    dated = [own for own in found.values() if "year" in own and {"month", "quarter"} & set(own)]
    return dated[0] if dated else {}


# Read periods as people write them: 1983, 1983-02, 02/1983, Feb 1983, 1983Q1, 1983/84.

type Unit = Literal["year", "half-year", "quarter", "month", "week", "day"]

_CLOCK = r"(?:[ t]\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?(?:z|[+-]\d\d(?::?\d\d)?)?)?"
_DAY_AND_MONTH = re.compile(rf"(\d{{1,2}})[-/.] ?(\d{{1,2}})[-/.] ?(\d{{4}}){_CLOCK}")
_FORMS: list[tuple[Any, re.Pattern[str]]] = [
    (unit, re.compile(pattern))
    for unit, pattern in (
        ("year", r"(?P<y>\d{4})(?:[.,]0+|jj00|[년年])?"),
        ("half-year", r"(?P<y>\d{4})[-/ ]?[hs](?P<h>[12])"),
        ("half-year", r"[hs](?P<h>[12])[-/ ]?(?P<y>\d{4})"),
        ("quarter", r"(?P<y>\d{4})(?:[-/ ]?(?:[qt]|k[vw]?) ?0?)(?P<q>[1-4])"),
        ("quarter", r"(?:[qt]|k[vw]?) ?(?P<q>[1-4])[-/ ]?(?P<y>\d{4})"),
        ("month", r"(?P<y>\d{4})(?:[-/]|[- ]?m|mm|[년年] ?)(?P<m>\d{1,2})[월月]?"),
        ("month", r"(?P<y>[12]\d{3})(?P<m>\d\d)"),
        ("month", r"(?P<m>\d{1,2})[-/.](?P<y>\d{4})"),
        ("month", r"(?P<m>[^\W\d_]+)\.?[-/,]? ?(?P<y>\d{4})"),
        ("month", r"(?P<y>\d{4})[-/ ](?P<m>[^\W\d_]+)\.?"),
        ("week", r"(?P<y>\d{4})[- ]?[wuv](?P<w>\d{1,2})"),
        ("day", rf"(?P<y>\d{{4}})[-/.](?P<m>\d{{1,2}})[-/.](?P<d>\d{{1,2}}){_CLOCK}"),
        ("day", r"(?P<y>[12]\d{3})(?P<m>\d\d)(?P<d>\d\d)"),
        ("day", rf"(?P<d>\d{{1,2}})\.?[-/ ](?P<m>[^\W\d_]+)[-/ .,]+(?P<y>\d{{4}}){_CLOCK}"),
        ("day", rf"(?P<m>[^\W\d_]+)\.? (?P<d>\d{{1,2}}),? (?P<y>\d{{4}}){_CLOCK}"),
    )
]
_PANDAS_UNITS: dict[str, Unit] = {"Y": "year", "Q": "quarter", "M": "month", "W": "week"}
_FINANCIAL = re.compile(
    r"(?P<prefix>(?:fy ?)?)(?P<year>\d{4})"
    r"(?:(?P<mark> ?[-/\u2013\u2014] ?|(?=\d\d$))(?P<next>\d{1,2}|\d{4}))?",
    re.IGNORECASE,
)


class Period(NamedTuple):
    start: dt.date
    end: dt.date
    unit: Unit
    numbered: bool = False
    """Whether it is written by its number in a year, as 2005Q1 is, whenever that year begins."""
    whole: bool = True
    """Whether the value says how long it is. A date may stand for its week, month or year."""

    @property
    def days(self) -> int:
        return (self.end - self.start).days + 1

    @classmethod
    def beginning(cls, start: dt.date, unit: Unit) -> "Period":
        if unit in ("week", "day"):
            end = start + dt.timedelta(6 if unit == "week" else 0)
            return cls(start, end, unit, whole=unit == "week")
        month = start.month + {"year": 11, "half-year": 5, "quarter": 2, "month": 0}[unit]
        end = dt.date(start.year, month, calendar.monthrange(start.year, month)[1])
        return cls(start, end, unit, numbered=unit != "month")


class FinancialYear(NamedTuple):
    year: int
    """The first year in its label."""
    form: str


def financial_year(value: object) -> FinancialYear | None:
    """The year that a label such as 2004/05, 2004-2005, 200405 or FY2005 can name.

    >>> financial_year("1999/00")
    FinancialYear(year=1999, form='{year}/{short}')
    """
    match = _FINANCIAL.fullmatch(str(value).strip())
    if not match or not (match["prefix"] or match["next"]):
        return None
    year, form = int(match["year"]), match["prefix"] + "{year}"
    if not match["next"]:
        return FinancialYear(year, form)
    if not str(year + 1).endswith(match["next"]):
        return None
    return FinancialYear(
        year, form + match["mark"] + ("{next}" if len(match["next"]) == 4 else "{short}")
    )


def financial_form(values: Iterable[object]) -> str | None:
    """How the values write financial years, if all do. 2004-05 alone is May 2004."""
    found, first = [], None
    for value in values:
        if not (year := financial_year(value)):
            return None
        found.append(year)
        first = first or value
    if not found or (len(found) == 1 and parse_period(first)):
        return None
    return statistics.mode(sorted(year.form for year in found))


def parse_period(value: object, day_first: bool | None = None) -> Period | None:
    """One period, or None if the value is not one.

    >>> parse_period("Feb 1983") == parse_period("1983M02")
    True
    """
    if isinstance(value, pd.Period):
        unit = _PANDAS_UNITS.get(value.freq.rule_code[0], "day")
        return Period(value.start_time.date(), value.end_time.date(), unit)
    if isinstance(value, dt.date | np.datetime64):
        return None if pd.isna(value) else Period.beginning(pd.Timestamp(value).date(), "day")
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    text = " ".join(str(value).lower().split()).replace(" de ", " ")
    try:
        if match := _DAY_AND_MONTH.fullmatch(text):
            first, second, year = map(int, match.groups())
            if day_first is None:
                day_first = find_day_first([text], "The date")
            day, month = (first, second) if day_first else (second, first)
            return Period.beginning(dt.date(year, month, day), "day")
        for unit, form in _FORMS:
            if match := form.fullmatch(text):
                return Period.beginning(_first_day(match.groupdict()), unit)
    except InputError:
        raise
    except ValueError:  # the 30th of February, or a word that is no month
        return None
    return None


def _first_day(parts: dict[str, str]) -> dt.date:
    year = int(parts["y"])
    if "w" in parts:
        return dt.date.fromisocalendar(year, int(parts["w"]), 1)
    if "h" in parts:
        return dt.date(year, 6 * int(parts["h"]) - 5, 1)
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
