"""Signs that crash records do not cover all the time or all the roads that they are counted in."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError, listing
from bayes_rs.tables.axis import CALENDAR
from bayes_rs.tables.spacing import read_times

CHANCE = 6
"""A stretch with no crash is beyond chance if more than this many were to be expected in it."""


class PartPeriod(NamedTuple):
    text: str
    share: float
    argument: str
    """Either start or end."""
    nearest_whole: str


def part_periods(dates: pd.Series, period: str, first: int, last: int) -> dict[str, PartPeriod]:
    """Each end at which the records stop too far short of the period's for chance."""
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
    usual = np.quantile(np.diff(distinct, prepend=distinct[0]), 0.99) - 1  # as over a weekend
    rate = len(times) / (np.ptp(times) + 1)
    ends = ((first, distinct[0], 1, "begin", "start"), (last, distinct[-1], -1, "stop", "end"))
    for time, edge, inwards, verb, argument in ends:
        text = axis.text(time)
        opens, closes = step.locate(text), step.locate(axis.text(time + 1)) - 1
        empty, length = edge - opens if inwards > 0 else closes - edge, closes - opens + 1
        if max(usual, CHANCE / rate, 0.02 * length) < empty < length:
            share = 1 - empty / length
            words = (
                f"The records {verb} at {step.text(edge)}, so {text} is incomplete: they cover "
                f"{share:.0%} of it."
            )
            found[text] = PartPeriod(words, share, argument, axis.text(time + inwards))
    return found


def empty_years(counts: pd.DataFrame) -> Iterator[str]:
    """Each row's name, with the years (its columns) in which it has none, beyond chance."""
    totals, some = counts.sum().to_numpy(), (counts > 0).to_numpy()
    expected = np.outer(counts.sum(axis=1) / np.maximum(some @ totals, 1), totals)
    odd = (counts == 0).to_numpy() & (expected > CHANCE + np.log(counts.size))
    for row in np.flatnonzero(odd.any(axis=1)):
        yield f"{counts.index[row]} in {listing(counts.columns[odd[row]])}"
