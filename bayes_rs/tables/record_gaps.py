"""Signs that crash records do not cover all the time or all the roads that they are counted in."""

import contextlib
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError, listing
from bayes_rs.tables.axis import CALENDAR
from bayes_rs.tables.endings import CHANCE
from bayes_rs.tables.provenance import DATES
from bayes_rs.tables.spacing import read_times


def part_periods(dates: pd.Series, period: str, first: int, last: int) -> dict[str, str]:
    """Return a note for each end period that the records fall too far short of for chance."""
    for step in (CALENDAR["day"], CALENDAR["month"]):
        with contextlib.suppress(InputError):  # the dates may not give the day
            times = read_times(dates, str, step, series=False).counts
            break
    else:
        return {}
    axis, distinct, found = CALENDAR[period], np.unique(times), {}
    if step.unit == "day" and (pd.DatetimeIndex(step.labels(distinct)).day == 1).all():
        months = pd.Series(step.labels(times))
        step = CALENDAR["month"]
        times = read_times(months, str, step, series=False).counts
        distinct = np.unique(times)
    # The longest that is usually empty: as a weekend is, or the winter of most years.
    lulls, years = np.sort(np.diff(distinct, prepend=distinct[0])), np.ptp(times) / step.per_year
    usual = max(np.quantile(lulls, 0.99), lulls[-int(years // 2) - 1 :][0] * (years > 2)) - 1
    rate = len(times) / (np.ptp(times) + 1)
    ends = ((first, distinct[0], 1, "begin"), (last, distinct[-1], -1, "stop"))
    for time, edge, inwards, verb in ends:
        text = axis.text(time)
        opens, closes = step.locate(text), step.locate(axis.text(time + 1)) - 1
        empty, length = edge - opens if inwards > 0 else closes - edge, closes - opens + 1
        if max(usual, CHANCE / rate, 0.02 * length) < empty < length:
            share = 1 - empty / length
            found[text] = (
                f"The records {verb} at {step.text(edge)}, so they cover only {share:.0%} of "
                f"{text}. A model leaves it out, unless `complete` gives that share."
            )
    return found


def empty_years(counts: pd.DataFrame) -> Iterator[str]:
    """Each row's name, with the years (its columns) in which it has none, beyond chance."""
    totals, some = counts.sum().to_numpy(), (counts > 0).to_numpy()
    expected = np.outer(counts.sum(axis=1) / np.maximum(some @ totals, 1), totals)
    odd = (counts == 0).to_numpy() & (expected > CHANCE + np.log(counts.size))
    for row in np.flatnonzero(odd.any(axis=1)):
        yield f"{counts.index[row]} in {listing(counts.columns[odd[row]])}"


def with_unfiltered_ends(table: pd.DataFrame, dates: pd.Series) -> pd.Series:
    """Return the dates, and the file's first and last where a filter left those rows out.

    A file of casualties that is filtered to deaths still covers a month in which nobody died.
    """
    spans = table.attrs.get(DATES, {}).get(dates.name, {}).get("spans")
    if not spans or dates.dtype.kind != "M" or dates.isna().all():
        return dates
    rate = len(dates) / ((dates.max() - dates.min()).days + 1)
    ends = []
    for end, in_file, when_read in zip((dates.min(), dates.max()), *spans, strict=True):
        # Not if the table was cut since, or if so long without a crash shows a filter on the time.
        is_as_read = end.normalize() == pd.Timestamp(when_read)
        if is_as_read and abs((pd.Timestamp(in_file) - end).days) * rate < 2 * CHANCE:
            ends.append(pd.Timestamp(in_file))
    return pd.concat(
        [dates, pd.Series(ends, dtype=dates.dtype, name=dates.name)], ignore_index=True
    )
