"""Read periods as people write them: 1983, 1983-02, 02/1983, Feb 1983, 1983Q1, 1983/84."""

import calendar
import datetime as dt
import itertools
import re
import statistics
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.errors import DataWarning, InputError, listing, warn
from bayes_rs.tables.names import find_name, slug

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
    """Return the number of the month that has that name, in any of those languages.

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
    """Return the columns of a date's parts.

    Their names may share an affix, as in crash_year or UMONAT.
    """
    by_affix: dict[str, dict[str, str]] = {"": {}}
    for name in names:
        plain = slug(name)
        for part, words in PARTS.items():
            for word in words:
                for affix in (plain.removeprefix(word), plain.removesuffix(word)):
                    if affix != plain and (not affix or len(word) > 2) and affix not in ("s", "ly"):
                        by_affix.setdefault(affix.strip("_"), {}).setdefault(part, name)
    dated = [
        parts
        for parts in by_affix.values()
        if "year" in parts and {"month", "quarter"} & set(parts)
    ]
    return dated[0] if dated else {}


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
    """Return the year that a label such as 2004/05, 2004-2005, 200405 or FY2005 can name.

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
    """Return how the values write financial years, if all do. 2004-05 alone is May 2004."""
    years, first = [], None
    for value in values:
        if not (year := financial_year(value)):
            return None
        years.append(year)
        first = first or value
    if not years or (len(years) == 1 and parse_period(first)):
        return None
    return statistics.mode(sorted(year.form for year in years))


def parse_period(value: object, day_first: bool | None = None) -> Period | None:
    """Return one period, or None if the value is not one.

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
    """Return whether dates such as 03/04/2020 put the day first, or None if there are none."""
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
    """Return True if the name says so, or January follows December within one year."""
    if re.search(r"financial|fiscal|^fy", slug(name)):
        return True
    years, months = years[:_SAMPLE], months[:_SAMPLE]
    steps = np.diff(months)
    turns, moves = steps == -11, np.count_nonzero(steps)
    in_order = np.count_nonzero((steps == 1) | turns) >= 0.8 * moves
    return bool(months[0] != 1 and in_order and turns.any() and not np.diff(years)[turns].any())


def month_starts(years: np.ndarray, months: np.ndarray) -> np.ndarray:
    """Return the first day of each month, or NaT where the numbers name none."""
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
    """Find the columns of a date's parts: by name, or as years and then months' names."""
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
    """Return the number in 3, '03', 'M03', 'Q3' or 'March', and NaN for anything else."""
    if column.dtype.kind in "iuf":
        values = column.to_numpy(float, na_value=np.nan)
        return values if column.dtype.kind != "f" else np.where(values % 1 == 0, values, np.nan)

    def number(cell: object) -> float:
        digits = re.fullmatch(r"[mq]?([0-9]{1,4})(\.0)?", text := str(cell).lower().rstrip("."))
        return int(digits[1]) if digits else month_number(text) or np.nan

    codes, values = pd.factorize(column)
    return np.array([*map(number, values), np.nan])[codes]
