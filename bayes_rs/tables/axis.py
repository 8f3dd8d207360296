"""The time axis: periods counted as consecutive integers, and named again for people."""

import calendar
import datetime as dt
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError
from bayes_rs.tables.periods import Period, financial_year, parse_period

EVERY_DAY = (0, 1, 2, 3, 4, 5, 6)
_EPOCH = dt.date(1970, 1, 1)
_FIRST_MONDAY = dt.date(1969, 12, 29)


class TimeAxis(ABC):
    """Counts periods. A year's count is the year itself."""

    @property
    @abstractmethod
    def unit(self) -> str:
        """Return what one period is called."""

    @property
    @abstractmethod
    def per_year(self) -> float: ...

    @property
    def season(self) -> float:
        """Return the seasonal cycle's length in periods: a week for daily data, else a year."""
        return self.per_year

    @abstractmethod
    def span(self, period: Period) -> tuple[int, int]:
        """Return the first and the last of this axis's periods that another period names."""

    def holds(self, period: Period) -> bool:
        """Return True if the period has a place on this axis, as no Sunday has on weekdays."""
        return True

    def locate(self, value: object, *, end: bool = False) -> int:
        """Return the period that a user's value names, or with `end` the last of several."""
        if self.unit == "year" and re.fullmatch(r"-?\d{1,4}", str(value)):
            return int(str(value))
        period = parse_period(value)
        if period is None:
            raise InputError(f"{value!r} is not a period. Write it as 1983, '1983-02' or '1983Q1'.")
        first, last = self.span(period)
        return last if end else first

    def share_outside(self, value: object, *, end: bool = False) -> float:
        """Return the share of its period that comes before a date; or with `end`, after it."""
        period, count = parse_period(value), self.locate(value, end=end)
        if period is None or (days := self.days_of(count)) is None or period.unit == "year":
            return 0.0
        first, last = days
        if period.unit == "day" and period.start in days:  # either may be the period's label
            return 0.0
        outside = (last - period.end if end else period.start - first).days
        share = max(outside, 0) / ((last - first).days + 1)
        months = round(((last - first).days + 1) / 30.44)
        return (
            round(share * months) / months
            if period.unit in ("month", "quarter", "half-year") and months > 1
            else share
        )

    def days_of(self, count: int) -> tuple[dt.date, dt.date] | None:
        """Return a period's first and last day, if they are known."""
        return None

    @abstractmethod
    def labels(self, counts: np.ndarray) -> np.ndarray:
        """Return years as integers, financial years as text, and other periods as a date."""

    def positions(self, counts: np.ndarray) -> np.ndarray:
        """Return where a plot puts each period: at its label, unless that is text."""
        return self.labels(counts)

    @abstractmethod
    def text(self, count: int) -> str: ...

    def years(self, counts: np.ndarray) -> np.ndarray:
        """Return the start of each period in fractional years."""
        return np.asarray(counts) / self.per_year

    def calendar_years(self, counts: np.ndarray) -> np.ndarray:
        """Return those years by the calendar, where the axis's own do not begin in January."""
        return self.years(counts)

    def in_pandemic(self, counts: Any) -> Any:
        """Return whether each period has any of March 2020 to December 2021."""
        start = self.calendar_years(counts)
        return (start + 1 / self.per_year > 2020.2) & (start < 2021.999)

    def year_shares(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the year whose total each period adds to, and how much of it.

        The next has the rest.
        """
        return np.asarray(counts) // int(self.per_year), np.ones(len(counts))

    @property
    def yearly(self) -> "TimeAxis":
        """Return the axis of its annual totals."""
        return YEARS


@dataclass(frozen=True)
class Months(TimeAxis):
    """Periods of a whole number of months, which divides a year."""

    size: int = 1
    phase: int = 0
    """How many months after the start of the year its first period begins."""
    lead: int = 0
    """How many months before January the year begins: 9 for one that ends in March."""
    label_month: int = 0
    """How many months into a period the date that labels it lies."""
    dated: dt.date | None = field(default=None, compare=False)
    """One of the dates that stand for years, which may be calendar or financial ones."""

    @property
    def unit(self) -> str:
        names = {1: "month", 3: "quarter", 6: "half-year", 12: "year"}
        return names.get(self.size, f"{self.size}-month period")

    @property
    def per_year(self) -> float:
        return 12 // self.size

    def span(self, period: Period) -> tuple[int, int]:
        if self.dated and not (period.numbered and period.unit == "year"):
            _refuse_if_unclear(period, self.dated)
        first, last = (12 * day.year + day.month - 1 for day in (period.start, period.end))
        lead = 0 if period.numbered else self.lead  # 2005Q1 is of the axis's own year 2005
        first, last = first + lead - self.phase, last + lead - self.phase
        if self.phase and last - first + 1 >= self.size:  # the periods that begin within it
            first += self.size - 1
        return first // self.size, last // self.size

    def labels(self, counts: np.ndarray) -> np.ndarray:
        counts = np.asarray(counts, dtype=np.int64)
        if self.unit == "year":
            return counts
        months = counts * self.size + self.phase - self.lead + self.label_month - 12 * _EPOCH.year
        return months.astype("datetime64[M]").astype("datetime64[ns]")

    def days_of(self, count: int) -> tuple[dt.date, dt.date] | None:
        if self.label_month or self.lead or (self.dated and self.dated.month not in (1, 12)):
            return None
        months = (count * self.size + self.phase + step for step in (0, self.size))
        first, following = (dt.date(month // 12, month % 12 + 1, 1) for month in months)
        return first, following - dt.timedelta(1)

    def text(self, count: int) -> str:
        year, part = divmod(int(count), int(self.per_year))
        if self.unit == "year":
            return str(year)
        if self.size in (3, 6) and not self.phase:
            return f"{year}{'Q' if self.size == 3 else 'H'}{part + 1}"
        return str(self.labels(np.array(count)))[:7]

    def years(self, counts: np.ndarray) -> np.ndarray:
        return super().years(counts) + self.phase / 12

    def calendar_years(self, counts: np.ndarray) -> np.ndarray:
        return self.years(counts) - self.lead / 12

    @property
    def yearly(self) -> TimeAxis:
        return Months(12, lead=self.lead)


def _refuse_if_unclear(period: Period, dated: dt.date) -> None:
    """Refuse a date that may lie in either of two years, as when they are dated 1 April."""
    ends = (dated + dt.timedelta(1)).day == 1
    if (
        period.start.month > dated.month
        if ends
        else dated.day == 1 and period.end.month < dated.month
    ):
        raise InputError(
            f"The data's years are dated {dated:%d %B}, so it is not known which holds "
            f"{period.start}. Name the year by its own date, or by that date's year."
        )


@dataclass(frozen=True)
class Days(TimeAxis):
    """Periods of a whole number of days; or single days, on some days of the week only."""

    size: int = 1
    phase: int = 0
    """How many days after 1 January 1970 a period begins."""
    weekdays: tuple[int, ...] = EVERY_DAY
    """The days that have a period, where Monday is 0."""

    @property
    def unit(self) -> str:
        if self.weekdays != EVERY_DAY:
            return "weekday" if self.weekdays == EVERY_DAY[:5] else "recorded day"
        names = {1: "day", 7: "week", 14: "fortnight", 28: "four-week period"}
        return names.get(self.size, f"{self.size}-day period")

    @property
    def per_year(self) -> float:
        return 365.25 / self.size * len(self.weekdays) / 7

    @property
    def season(self) -> float:
        return len(self.weekdays) if self.size == 1 else self.per_year

    def holds(self, period: Period) -> bool:
        return period.unit != "day" or period.start.weekday() in self.weekdays

    def span(self, period: Period) -> tuple[int, int]:
        if self.weekdays == EVERY_DAY:
            first, last = ((day - _EPOCH).days - self.phase for day in (period.start, period.end))
            return first // self.size, last // self.size
        return self._before(period.start), self._before(period.end + dt.timedelta(1)) - 1

    def _before(self, day: dt.date) -> int:
        """Return how many recorded days come before this one."""
        weeks, weekday = divmod((day - _FIRST_MONDAY).days, 7)
        return weeks * len(self.weekdays) + sum(other < weekday for other in self.weekdays)

    def labels(self, counts: np.ndarray) -> np.ndarray:
        counts = np.asarray(counts, dtype=np.int64)
        if self.weekdays == EVERY_DAY:
            days = counts * self.size + self.phase
        else:
            weeks, place = np.divmod(counts, len(self.weekdays))
            days = (_FIRST_MONDAY - _EPOCH).days + 7 * weeks + np.array(self.weekdays)[place]
        return np.asarray(days).astype("datetime64[D]").astype("datetime64[ns]")

    def days_of(self, count: int) -> tuple[dt.date, dt.date] | None:
        first = _EPOCH + dt.timedelta(count * self.size + self.phase)
        return (first, first + dt.timedelta(self.size - 1)) if self.size > 1 else None

    def text(self, count: int) -> str:
        return str(self.labels(np.array(count)))[:10]

    def years(self, counts: np.ndarray) -> np.ndarray:
        return _EPOCH.year + self.labels(counts).astype("datetime64[D]").astype(float) / 365.25

    def year_shares(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each period's year and its share there. A week is in its fourth day's year.

        Longer ones are shared.
        """
        first = pd.DatetimeIndex(self.labels(counts)) + pd.Timedelta(days=3 * (self.size == 7))
        left = (365 + first.is_leap_year - first.day_of_year + 1).to_numpy()
        shares = np.minimum(left / self.size, 1) if self.size > 7 else np.ones(len(first))
        return first.year.to_numpy(np.int64), shares

    def day_names(self) -> list[str]:
        return [calendar.day_name[day] for day in self.weekdays]


@dataclass(frozen=True)
class FinancialYears(TimeAxis):
    """Years written as 2004/05 or FY2005, and counted by the first year in their label.

    The label does not say in which month they begin, so no date can be placed among them.
    """

    form: str
    """The label, with fields for the `year`, the `next` one, and the `short` form of that."""

    unit = "year"
    per_year = 1

    def span(self, period: Period) -> tuple[int, int]:
        if not period.numbered or period.unit != "year":
            raise InputError(
                f"The data are by financial year, and it is not known which holds {period.start}. "
                f"Name the year, as in {self.text(period.start.year)!r}."
            )
        return period.start.year, period.start.year

    def locate(self, value: object, *, end: bool = False) -> int:
        year = financial_year(value)
        return super().locate(value, end=end) if year is None else year.year

    def labels(self, counts: np.ndarray) -> np.ndarray:
        return np.vectorize(self.text, otypes=[str])(counts)

    def positions(self, counts: np.ndarray) -> np.ndarray:
        return np.asarray(counts)

    def text(self, count: int) -> str:
        return self.form.format(year=count, next=count + 1, short=f"{(count + 1) % 100:02d}")


YEARS, MONTHS = Months(12), Months(1)
CALENDAR: dict[str, TimeAxis] = {
    "year": YEARS,
    "quarter": Months(3),
    "month": MONTHS,
    "week": Days(7, (_FIRST_MONDAY - _EPOCH).days % 7),
    "day": Days(1),
}
"""The axes that a user can ask for by name."""
