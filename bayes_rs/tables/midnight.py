"""Dates that are local midnights stored in another time zone: 1 January as 31 December, 23:00."""

import datetime as dt
import functools
import re
import zoneinfo

import numpy as np
import pandas as pd

from bayes_rs.tables.periods import find_day_first, parse_period

_CLOCK = re.compile(r"[ T](\d{1,2})(:\d\d[\d:.]*(?:Z|[+-]\d\d:?\d\d)?)$")
_SAMPLE = 40


def local_days(values: pd.Index, subject: str) -> tuple[pd.Index, list[str]]:
    """The values, moved to the local day if their clock times show one; and a note if so."""
    found = _clock_and_utc(values, subject)
    if found is None or (found[0] == found[0].normalize()).all():
        return values, []
    (clock, utc), zone = found, None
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
    """The times as they are written, and in UTC if their zone is known."""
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
    """A real zone in which each begins a day. Noon is never taken for a midnight."""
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
    """Whether these name months or longer periods, and the same ones either way."""
    monthly = clock.day.nunique() == 1 or days.is_month_end.all()
    return len(days) > 1 and monthly and bool((days.month == clock.month).all())
