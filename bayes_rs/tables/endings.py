"""Tell where a series' records begin and end, from its figures alone.

Figures come as periods by series, with a row for every period, and NaN at a gap.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.tables.axis import TimeAxis

UNFINISHED, DOUBTFUL = 0.6, 0.8
"""Under the first share of its usual figure a period is unfinished. Under the second it may be."""
CHANCE = 6
"""A stretch with no crash is beyond chance if more than this many were to be expected in it."""

# How many sds a figure must lie below the usual one: to be unfinished, and to be doubtful.
_SDS, _SDS_IF_DOUBTFUL = 3.5, 6.0
# Fewer casualties than this may have come in a burst or two, and say nothing of the records.
_LEAST_LOST = 30
# The seasons that show a period's place in the season, and the years that show a series' scatter.
_SEASONS, _YEARS = 5, 15
# The least of its usual figure that lockdowns left of a period: from March to June 2020, in other
# months of the pandemic, and in a whole year.
_LEFT_IN_SPRING, _LEFT_LATER, _LEFT_OF_A_YEAR = 0.15, 0.45, 0.6


class Ending(NamedTuple):
    """A series' last figure, beside what its earlier ones suggest."""

    row: int
    usual: float
    unfinished: int
    """How many of its last periods are far too low to be whole."""
    is_doubtful: bool
    """Whether it is too low for chance, but not so low that it must be unfinished."""
    is_too_high: bool


def endings(figures: pd.DataFrame, axis: TimeAxis, counts: bool) -> list[Ending]:
    """Return each series' ending. For the beginnings, give the periods in reverse."""
    values, usual = figures.to_numpy(), _usual(figures, axis)
    least = usual * _left_by_lockdowns(figures.index.to_numpy(), axis)[:, None]
    chance, spread = 1.3 * counts, _spread(figures, usual, axis, 1.3 * counts)
    with np.errstate(invalid="ignore", divide="ignore"):
        below, above = (
            2 * (np.sqrt(values) - np.sqrt(centre)) / np.sqrt(chance + spread * centre)
            for centre in (least, usual)
        )
    limit = _SDS + 0.3 * np.log(values.shape[1])
    is_low = values < UNFINISHED * least
    # A longer run of low figures than this is a lasting change, and not a delay in reporting.
    longest = {"year": 1, "day": 7}.get(axis.unit, 3)
    found = []
    for k in range(values.shape[1]):
        seen = np.flatnonzero(~np.isnan(values[:, k]))[::-1]
        last = int(seen[0]) if len(seen) else 0
        run = seen[: np.cumprod(is_low[seen, k]).sum()]
        is_unfinished = len(run) <= longest and (below[run, k] < -limit).any()
        is_lower = values[seen[:2], k] < DOUBTFUL * least[seen[:2], k]
        is_doubtful = is_lower.tolist() == [True, False] and below[last, k] < -_SDS_IF_DOUBTFUL
        is_too_high = DOUBTFUL * values[last, k] > usual[last, k] and above[last, k] > limit
        unfinished = len(run) * is_unfinished
        found.append(
            Ending(last, usual[last, k], unfinished, is_doubtful and not unfinished, is_too_high)
        )
    return found


def _usual(figures: pd.DataFrame, axis: TimeAxis) -> np.ndarray:
    """Return the mean of the periods before each, times its season's earlier ratios to that."""
    season = round(axis.season)
    span = max(season, 3)
    usual = figures.rolling(span, (span + 1) // 2).mean().shift(1)
    if season == 1:  # a series that is falling fast goes on doing so
        before = figures.shift(1)
        return np.fmin(usual, before * ((before / figures.shift(3)) ** 0.5).clip(0.5, 1)).to_numpy()
    seen = figures.notna() & usual.notna()
    above, below = (
        sum(table.where(seen).shift(season * k).fillna(0) for k in range(1, _SEASONS + 1))
        for table in (figures, usual)
    )
    return (usual * (above + 1) / (below + 1)).to_numpy()


def _spread(figures: pd.DataFrame, usual: np.ndarray, axis: TimeAxis, chance: float) -> np.ndarray:
    """Return the relative variance of the series' earlier misses, beyond that of counting."""
    misses = 2 * (figures**0.5 - usual**0.5)
    # Four in five squares of a standard normal are under 1.64.
    beyond = (misses**2 / 1.64 - chance) / np.where(usual > 0, usual, np.nan)
    spread = beyond.rolling(round(_YEARS * axis.per_year), 3).quantile(0.8).shift(1)
    # A few periods show no spread, and are given that of a series which moves a good deal.
    return spread.clip(lower=0.03**2).fillna(0.15**2).to_numpy()


def _left_by_lockdowns(times: np.ndarray, axis: TimeAxis) -> np.ndarray:
    if axis.unit == "year":
        return np.where(axis.in_pandemic(times), _LEFT_OF_A_YEAR, 1.0)
    left = np.where(axis.years(times) < 2020.49, _LEFT_IN_SPRING, _LEFT_LATER)
    return np.where(axis.in_pandemic(times), left, 1.0)


def idle_ends(counts: np.ndarray) -> np.ndarray:
    """Return the zeros at either end of a series that are too many for chance."""
    idle = np.zeros(counts.shape, bool)
    for k in np.flatnonzero((counts == 0).any(axis=0)):
        known = np.flatnonzero(~np.isnan(counts[:, k]))
        for rows in (known, known[::-1]):
            series = counts[rows, k]
            seen = np.flatnonzero(series).max(initial=-1) + 1
            if 0 < seen < len(series):
                near = series[max(seen - 24, 0) : seen]
                # The chance of one 0: as of a geometric count, which allows for bursts and seasons,
                # or as often as it had none nearby. A series that is dwindling has its latest mean.
                mean = min(near.mean(), near[-3:].mean())
                chance = max(1 / (1 + mean / 3) ** 3, (near == 0).mean())
                zeros = min(len(series) - seen, len(near))  # a short record vouches for no more
                is_surprising = zeros * -np.log(chance) > CHANCE + np.log(counts.shape[1])
                idle[rows[seen:], k] = is_surprising and zeros * mean >= _LEAST_LOST
    return idle
