"""The time axis: periods counted as consecutive integers, and named again for people."""

import datetime as dt
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError, listing
from bayes_rs.tables.columns import Locator
from bayes_rs.tables.periods import Period, Unit, find_day_first, parse_period

PER_YEAR: dict[Unit, float] = {
    "year": 1,
    "quarter": 4,
    "month": 12,
    "week": 365.25 / 7,
    "day": 365.25,
}
_EPOCH = dt.date(1970, 1, 1)


@dataclass(frozen=True)
class TimeAxis:
    """Counts periods. A year's count is the year itself; weeks begin on one `weekday`."""

    unit: Unit
    weekday: int = 0

    @property
    def per_year(self) -> float:
        return PER_YEAR[self.unit]

    @property
    def season(self) -> float:
        """The length of the seasonal cycle in periods: a week for daily data, else a year."""
        return 7 if self.unit == "day" else self.per_year

    @property
    def _first_weekday(self) -> int:
        return (self.weekday - _EPOCH.weekday()) % 7

    def count(self, day: dt.date) -> int:
        """The period that holds a day."""
        if self.unit == "day":
            return (day - _EPOCH).days
        if self.unit == "week":
            return ((day - _EPOCH).days - self._first_weekday) // 7
        return (day.year * 12 + day.month - 1) // int(12 // self.per_year)

    def locate(self, value: object, *, end: bool = False) -> int:
        """The period that a user's value names: its last one, with `end`, if it spans several."""
        if self.unit == "year" and isinstance(value, int | np.integer):
            return int(value)
        period = parse_period(value)
        if period is None:
            raise InputError(f"{value!r} is not a period. Write it as 1983, '1983-02' or '1983Q1'.")
        return self.count(period.end if end else period.start)

    def labels(self, counts: np.ndarray) -> np.ndarray:
        """Years as integers, and other periods as the date of their first day."""
        counts = np.asarray(counts, dtype=np.int64)
        if self.unit == "year":
            return counts
        if self.unit in ("week", "day"):
            days = counts if self.unit == "day" else counts * 7 + self._first_weekday
            return days.astype("datetime64[D]").astype("datetime64[ns]")
        months = counts * int(12 // self.per_year) - 1970 * 12
        return months.astype("datetime64[M]").astype("datetime64[ns]")

    def text(self, count: int) -> str:
        if self.unit == "year":
            return str(count)
        if self.unit == "quarter":
            return f"{count // 4}Q{count % 4 + 1}"
        return str(self.labels(np.array(count)))[: 7 if self.unit == "month" else 10]

    def years(self, counts: np.ndarray) -> np.ndarray:
        """The start of each period in fractional years."""
        if self.unit in ("week", "day"):
            return 1970 + self.labels(counts).astype("datetime64[D]").astype(float) / 365.25
        return np.asarray(counts) / self.per_year


def read_axis(
    column: pd.Series, locate: Locator, axis: TimeAxis | None = None
) -> tuple[np.ndarray, TimeAxis]:
    """Count the periods of a time column, on the given axis or the one that its spacing shows."""
    codes, values = pd.factorize(column)
    if (codes < 0).any():
        raise InputError(
            f"Column {column.name!r} has no period in {locate(codes < 0)}. "
            "Fill in the period, or remove the row."
        )
    steps = column.dtype.kind in "iuf" and (values % 1 == 0).all() and abs(values).max() < 10_000
    if steps and (axis is None or axis.unit == "year"):
        return column.to_numpy(np.int64), TimeAxis("year")
    if column.dtype.kind == "f" and values.min() > 1000 and values.max() < 10_000:
        months = 12 * values.to_numpy(float)  # R writes February 1983 as 1983.083
        if (values % 1 > 0).any() and abs(months - months.round()).max() < 0.045:
            values = pd.Index(TimeAxis("month").labels(months.round().astype(int)))

    day_first = find_day_first(values, f"Column {column.name!r}")
    parsed = [parse_period(value, day_first) for value in values]
    periods = [period for period in parsed if period]
    if len(periods) < len(parsed):
        unread = np.array([period is None for period in parsed])
        raise InputError(
            f"Column {column.name!r} has values that are not periods: "
            f"{listing(map(repr, map(str, values[unread])), 3)} in {locate(unread[codes])}. "
            "Write them as 1983, 1983-02, 1983Q1 or 1983-02-14."
        )
    units = {period.unit for period in periods}
    if axis is not None and any(PER_YEAR[unit] < axis.per_year for unit in units):
        raise InputError(f"Column {column.name!r} must name a {axis.unit}, not a longer period.")
    if axis is None and len(units) > 1:
        examples = {period.unit: str(value) for period, value in zip(periods, values, strict=True)}
        raise InputError(
            f"Column {column.name!r} mixes periods of different lengths "
            f"({listing(examples.values())}). Keep the rows of one kind."
        )
    axis = axis or _infer_axis(periods)
    return np.array([axis.count(period.start) for period in periods])[codes], axis


def _infer_axis(periods: list[Period]) -> TimeAxis:
    first = periods[0]
    if first.unit != "day":
        return TimeAxis(first.unit, first.start.weekday() if first.unit == "week" else 0)
    days = pd.DatetimeIndex(sorted({period.start for period in periods}))
    gaps = np.diff(days.to_numpy()).astype("timedelta64[D]").astype(int)
    if len(days) == 1:
        return TimeAxis("month")
    same_day = days.day.nunique() == 1 or days.is_month_end.all()
    if not same_day and (gaps % 7 == 0).all():
        return TimeAxis("week", first.start.weekday())
    if not same_day and np.median(gaps) < 28:
        return TimeAxis("day")
    months = np.gcd.reduce(np.diff(days.year * 12 + days.month))
    return TimeAxis("year" if months % 12 == 0 else "quarter" if months % 3 == 0 else "month")
