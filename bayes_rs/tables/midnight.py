"""Dates that are local midnights stored in another time zone: 1 January as 31 December, 23:00."""

import re

import numpy as np
import pandas as pd

_ZONED = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d[\d:.]*(Z|\+00:?00)")
_STAMPED = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d[\d:.]*")
_DAY = 24 * 60
# Midnight is at this minute of the day before, in UTC, or later, in every zone east of Greenwich.
_EARLIEST = 10 * 60


def local_days(values: pd.Index, subject: str) -> tuple[pd.Index, list[str]]:
    """The values, moved to the local day if their clock times show one; and a note if so."""
    stamps = _as_stamps(values)
    if stamps is None:
        return values, []
    clock = stamps.tz_localize(None)
    # A period's last instant, 23:59:59, is a midnight too, but belongs to the day before it.
    ends = bool((clock.second == 59).all())
    rounded = clock.ceil("min")
    minutes = (60 * rounded.hour + rounded.minute).to_numpy()
    offsets = np.where(minutes < _EARLIEST, minutes, minutes - _DAY)
    if (offsets % 15).any() or np.ptp(offsets) > 60 or (minutes == 12 * 60).all():
        return values, []
    days = rounded - pd.to_timedelta(offsets + _DAY * ends, unit="min")
    if (days == clock.normalize()).all() or _same_months(days, clock):
        return values, []
    moved = np.flatnonzero(days != clock.normalize())[0]
    example = f"{subject} has times such as {stamps[moved]}"
    if stamps.tz is None and np.ptp(offsets) == 0:  # no zone, and no summer time to give it away
        return values, [
            f"{example}, which are read as they stand. If they are local midnights stored in "
            "UTC, convert them to local time first."
        ]
    return days, [
        f"{example}, which is read as a midnight in another time zone: {days[moved].date()}. "
        "If that is wrong, give dates without a time."
    ]


def _as_stamps(values: pd.Index) -> pd.DatetimeIndex | None:
    if isinstance(values, pd.DatetimeIndex):
        return values
    for form in (_ZONED, _STAMPED):
        if all(isinstance(value, str) and form.fullmatch(value) for value in values):
            stamps = pd.to_datetime(values, format="ISO8601", errors="coerce")
            return None if stamps.hasnans else stamps
    return None


def _same_months(days: pd.DatetimeIndex, clock: pd.DatetimeIndex) -> bool:
    """Whether these name months or longer periods, and the same ones either way."""
    monthly = clock.day.nunique() == 1 or days.is_month_end.all()
    return len(days) > 1 and monthly and bool((days.month == clock.month).all())
