"""Read a time column, and work out from its spacing what one period is."""

import datetime as dt
import functools
import re
import zoneinfo
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError, listing
from bayes_rs.tables.axis import EVERY_DAY, MONTHS, YEARS, Days, FinancialYears, Months, TimeAxis
from bayes_rs.tables.columns import Locator
from bayes_rs.tables.names import slug
from bayes_rs.tables.periods import PARTS, Period, financial_form, find_day_first, parse_period

# Dates that are local midnights stored in another time zone: 1 January as 31 December, 23:00.

_CLOCK = re.compile(r"[ T](\d{1,2})(:\d\d[\d:.]*(?:Z|[+-]\d\d:?\d\d)?)$")
_SAMPLE = 40


def local_days(values: pd.Index, subject: str) -> tuple[pd.Index, list[str]]:
    """Return the values, moved to the local day if their clock times show one; and a note if so."""
    times = _clock_and_utc(values, subject)
    if times is None or (times[0] == times[0].normalize()).all():
        return values, []
    (clock, utc), zone = times, None
    if utc is not None and (utc != clock).any():  # in a local zone, whose own days are meant
        days = utc if (utc == utc.normalize()).all() else clock.normalize()
    else:
        # A period's last instant, 23:59:59, is a midnight too, but belongs to the day before it.
        instants, ends = clock.ceil("min").tz_localize("UTC"), (clock.second == 59).all()
        zone = _zone_of_midnights(tuple(instants[:: -(-len(instants) // _SAMPLE)]))
        if zone is None:
            return values, []
        days = instants.tz_convert(zone).tz_localize(None).round("D") - pd.Timedelta(days=int(ends))
    moved = np.flatnonzero(days != clock.normalize())
    if not len(moved) or _same_months(days, clock):
        return values, []
    example = f"{subject} has times such as {clock[moved[0]]}"
    summer_time = clock.hour.nunique() > 1
    periodic = days.is_month_start.all() or days.is_month_end.all() or (clock.minute > 0).any()
    if zone is None or summer_time or (utc is not None and periodic):
        return days, [
            f"{example}, which is read as a midnight in another time zone: "
            f"{days[moved[0]].date()}. If that is wrong, give dates without a time."
        ]
    return values, [
        f"{example}, which are read as they stand. If they are local midnights stored in UTC, "
        "convert them to local time first."
    ]


def _clock_and_utc(
    values: pd.Index, subject: str
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex | None] | None:
    """Return the times as they are written, and in UTC if their zone is known."""
    if isinstance(values, pd.DatetimeIndex):
        return values.tz_localize(None), None if values.tz is None else values.tz_convert(None)
    matches = [_CLOCK.search(value) if isinstance(value, str) else None for value in values]
    if not all(matches):
        return None
    day_first = find_day_first(values, subject)
    clocks, offsets = [], []
    for value, match in zip(values, filter(None, matches), strict=True):
        period = parse_period(value, day_first)
        try:
            time = dt.time.fromisoformat(f"{int(match[1]):02d}{match[2]}")
        except ValueError:
            return None
        if period is None:
            return None
        clocks.append(dt.datetime.combine(period.start, time.replace(tzinfo=None)))
        offsets.append(time.utcoffset())
    clock = pd.DatetimeIndex(clocks)
    return clock, None if None in offsets else clock - pd.TimedeltaIndex(offsets)


@functools.lru_cache(maxsize=16)
def _zone_of_midnights(instants: tuple[pd.Timestamp, ...]) -> str | None:
    """Return a real zone in which each begins a day. Noon is never taken for a midnight."""
    if any(instant.minute % 15 for instant in instants) or {x.hour for x in instants} == {12}:
        return None
    stamps = [instant.to_pydatetime() for instant in instants]
    for name in sorted(zoneinfo.available_timezones()):
        zone = zoneinfo.ZoneInfo(name)
        if all(_begins_its_day(stamp.astimezone(zone)) for stamp in stamps):
            return name
    return None


def _begins_its_day(time: dt.datetime) -> bool:
    just_before = (time.astimezone(dt.UTC) - dt.timedelta(seconds=1)).astimezone(time.tzinfo)
    return just_before.date() != time.date()


def _same_months(days: pd.DatetimeIndex, clock: pd.DatetimeIndex) -> bool:
    """Return whether these name months or longer periods, and the same ones either way."""
    monthly = clock.day.nunique() == 1 or days.is_month_end.all()
    return len(days) > 1 and monthly and bool((days.month == clock.month).all())


_MONTHS_IN = {"year": 12, "half-year": 6, "quarter": 3, "month": 1}
_IN_A_YEAR = {"month": 12, "quarter": 4, "week": 53, "day": 31}
# Dates have a regular spacing if at least this share of the steps between them are one period.
_REGULAR = 0.25
# A day of the week that has no row in this many weeks is not recorded.
_WEEKS_TO_TELL = 4


class Times(NamedTuple):
    counts: np.ndarray
    axis: TimeAxis
    held: np.ndarray
    """Whether each row has a place on the axis."""
    notes: list[str]


def read_times(
    column: pd.Series,
    locate: Locator,
    axis: TimeAxis | None = None,
    *,
    groups: np.ndarray | None = None,
    observed: np.ndarray | None = None,
    series: bool = True,
) -> Times:
    """Count the periods of a time column, on the given axis or the one that its spacing shows.

    Only the `observed` rows, within their `groups`, show the spacing. Unless the rows are a
    `series` of periods they are events, whose dates are taken as they stand.
    """
    codes, values = pd.factorize(column)
    subject, everywhere = f"Column {column.name!r}", np.ones(len(column), bool)
    if (codes < 0).any():
        raise InputError(
            f"{subject} has no period in {locate(codes < 0)}. "
            "Fill in the period, or remove the row."
        )
    values = pd.Index(values.tolist()) if values.dtype.kind == "O" else values
    if _are_years(values) and (axis is None or axis.unit == "year"):
        notes = _of_steps(column.name, values, subject) if axis is None else []
        return Times(values.to_numpy(np.int64)[codes], axis or YEARS, everywhere, notes)
    if axis is None and (form := financial_form(values)):
        axis = FinancialYears(form)
    if isinstance(axis, FinancialYears):
        return Times(
            np.array([axis.locate(value) for value in values])[codes], axis, everywhere, []
        )

    values, notes = local_days(values, subject) if series else (values, [])
    periods = _parse(_from_fractional_years(values), codes, subject, locate)
    if axis is None:
        _refuse_mixed(periods, values, subject)
        shown = everywhere if observed is None or not observed.any() else observed
        groups = np.zeros(len(codes), int) if groups is None else groups
        seen = _Seen([periods[code] for code in codes[shown]], groups[shown])
        axis = seen.axis(_lead(values[0]))
        notes += seen.doubts(axis, subject) if series else []
    elif any(period.days > 1.2 * 365.25 / max(axis.per_year, 1e-9) + 0.5 for period in periods):
        raise InputError(f"{subject} must name a {axis.unit}, not a longer period.")
    counts = np.array([axis.span(period)[0] for period in periods])
    held = np.array([axis.holds(period) for period in periods])
    return Times(counts[codes], axis, held[codes], notes)


def _are_years(values: pd.Index) -> bool:
    """Return True for whole numbers, which may also be steps such as 1, 2, 3."""
    return values.dtype.kind in "iuf" and (values % 1 == 0).all() and abs(values).max() < 10_000


def _of_steps(name: object, values: pd.Index, subject: str) -> list[str]:
    """Return a note, or refuse, if whole numbers are in a column named as a shorter period."""
    words = {
        **PARTS,
        "week": ("week", "woche", "semaine", "semana", "settimana", "tydzien", "vecka", "uge"),
    }
    unit = next(
        (period for period in _IN_A_YEAR if set(slug(name).split("_")) & set(words[period])), None
    )
    if unit is None or values.max() >= 1000:
        return []
    if values.max() <= _IN_A_YEAR[unit]:
        raise InputError(
            f"{subject} numbers the {unit}s, and does not say of which year. Add a column of "
            "dates, such as 2023-01, and use that as the time."
        )
    return [
        f"{subject} seems to count {unit}s, but whole numbers are taken for years, so all that is "
        f"said of a year is true of one {unit}. For seasons and yearly figures, give dates."
    ]


def _from_fractional_years(values: pd.Index) -> pd.Index:
    """Return dates for fractional years, as R writes 1983.083 for February 1983."""
    if values.dtype.kind == "f" and values.min() > 1000 and values.max() < 10_000:
        months = 12 * values.to_numpy(float)
        if (values % 1 > 0).any() and abs(months - months.round()).max() < 0.045:
            return pd.Index(MONTHS.labels(months.round().astype(int)))
    return values


def _parse(values: pd.Index, codes: np.ndarray, subject: str, locate: Locator) -> list[Period]:
    day_first = find_day_first(values, subject)
    parsed = [parse_period(value, day_first) for value in values]
    unread = np.array([period is None for period in parsed])
    if unread.any():
        raise InputError(
            f"{subject} has values that are not periods: "
            f"{listing(map(repr, map(str, values[unread])), 3)} in {locate(unread[codes])}. "
            "Write them as 1983, 1983/84, 1983-02, 1983Q1, 1983H1 or 1983-02-14."
        )
    periods = [period for period in parsed if period]
    is_far = np.array([not 1700 < period.start.year < 2250 for period in periods])
    if (is_far := is_far & [period.unit != "year" for period in periods]).any():
        raise InputError(
            f"{subject} has the date {listing(values[is_far], 3)} in {locate(is_far[codes])}. "
            "Correct it."
        )
    if any(period.days > 366 for period in periods):
        raise InputError(f"{subject} has periods of more than a year. Give a row for each year.")
    return periods


def _refuse_mixed(periods: Sequence[Period], values: pd.Index, subject: str) -> None:
    examples = {period.unit: str(value) for period, value in zip(periods, values, strict=True)}
    if len(examples) > 1 or len({_lead(value) for value in values}) > 1:
        raise InputError(
            f"{subject} mixes periods of different lengths or calendars "
            f"({listing(examples.values())}). Keep the rows of one kind."
        )


def _lead(value: object) -> int:
    """Return how many months before January the year of a pandas period begins."""
    frequency = getattr(value, "freq", None)
    last_month = getattr(frequency, "startingMonth", getattr(frequency, "month", 12))
    return (12 - last_month) % 12


class _Seen:
    """The periods that have an observation, in order within each group."""

    def __init__(self, periods: Sequence[Period], groups: np.ndarray) -> None:
        table = pd.DataFrame({"group": groups, "period": periods}).drop_duplicates()
        table = table.sort_values(["group", "period"])
        self.periods: list[Period] = list(table["period"])
        self.follows = np.diff(table["group"]) == 0
        self.starts = pd.DatetimeIndex([period.start for period in self.periods])
        self.unit = self.periods[0].unit

    def axis(self, lead: int) -> TimeAxis:
        if self.unit == "year":
            return Months(12, lead=lead)
        if self.unit in _MONTHS_IN:
            return self._months(_MONTHS_IN[self.unit], lead)
        days = (self.starts - pd.Timestamp(0)).days.to_numpy()
        steps = np.diff(np.unique(days))
        if self.unit == "day" and not len(steps):
            return MONTHS
        size = int(np.gcd.reduce(steps)) if len(steps) else 7
        same_day = self.starts.day.nunique() == 1 or self.starts.is_month_end.all()
        about_monthly = size % 7 != 0 and np.median(steps) >= 28 and np.ptp(steps) > 0
        if self.unit == "day" and (same_day or about_monthly or size > 360):
            return self._months(1, 0)
        if size > 1:
            return Days(size, int(days[0] % size))
        weekdays = tuple(sorted(set(self.starts.day_of_week)))
        can_tell = len(steps) + 1 >= _WEEKS_TO_TELL * len(weekdays) or weekdays == EVERY_DAY[:5]
        return Days(weekdays=weekdays if can_tell and np.ptp(days) > 7 else EVERY_DAY)

    def _months(self, named: int, lead: int) -> TimeAxis:
        """Return an axis of months. `named` is the number that each label itself spans."""
        months = (12 * self.starts.year + self.starts.month - 1).to_numpy() + lead
        step = int(np.gcd.reduce(np.diff(months)))
        if self.unit != "day" and len(set(months)) < 4:  # too few to overrule their labels
            step = 0
        size = int(np.gcd(step, 12)) if step else named
        offset = int(months[0] % size)
        if size < 12 and self.unit == "day" and self.starts.is_month_end.all():
            return Months(size, (offset + 1) % size)
        if size == 12 and self.unit == "day":
            return Months(size, dated=self.periods[0].start)
        if size == 12 or not offset:
            return Months(size, lead=lead)
        if self.unit == "day" and (self.starts.day > 1).any():  # a day within a calendar period
            return Months(size)
        if offset + named == size:  # many agencies name a quarter by its last month
            return Months(size, lead=lead, label_month=offset)
        return Months(size, offset, lead)

    def doubts(self, axis: TimeAxis, subject: str) -> list[str]:
        """Return notes on what was guessed."""
        counts = np.array([axis.span(period)[0] for period in self.periods])
        steps = np.diff(counts)[self.follows]
        if axis.unit != "year" and len(steps) > 3 and (steps <= 1).mean() < _REGULAR:
            return [self._irregular(axis, steps, subject)]
        notes = []
        if text := self._guess(axis, counts):
            notes.append(f"{subject} is read as {text}.")
        return notes

    def _irregular(self, axis: TimeAxis, steps: np.ndarray, subject: str) -> str:
        problem = (
            f"{subject} has no regular spacing that can be read: rows of one series are "
            f"{listing(np.unique(steps), 4)} {axis.unit}s apart."
        )
        if self.unit == "day" and not self.periods[0].whole:
            raise InputError(
                f"{problem} Add the rows up by month or by year, on one calendar. If each is "
                f"just one {axis.unit}, write it as that period, as in '2005-01' or with pandas' "
                ".dt.to_period()."
            )
        return f"{problem} Each is taken for one {axis.unit}, and totals fill in all the others."

    def _guess(self, axis: TimeAxis, counts: np.ndarray) -> str:
        if isinstance(axis, Days) and axis.weekdays != EVERY_DAY:
            days = listing(axis.day_names(), 7)
            text = f"{days} only: other days have no rows, so forecasts and totals leave them out"
            absent = axis.per_year * (1 - len(np.unique(counts)) / (np.ptp(counts) + 1))
            if absent >= 2:
                text += (
                    f". But they count the {absent:.0f} a year that lack a row, such as holidays"
                )
            return text
        label = str(axis.labels(counts[0]))[:7]
        if isinstance(axis, Months) and (axis.label_month or axis.phase):
            how = "ends" if axis.label_month else "begins"
            return (
                f"{axis.unit}s, of which one {how} with {label}. A year's total is that of the "
                f"{axis.per_year} that {how[:-1]} in it"
            )
        dated = self.unit == "day" and not self.periods[0].whole
        if not dated and 1.5 * self.periods[0].days < 365.25 / axis.per_year and self.unit != "day":
            return f"{axis.unit}s, since that is how far apart its {self.unit}s are"
        return ""
