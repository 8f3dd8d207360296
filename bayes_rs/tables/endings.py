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
_SDS, _SURE = 3.5, 6.0
# The periods before an unfinished one are at least this share of the usual.
_STEADY = 0.72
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
    limit = _SDS + 0.3 * np.log(values.shape[1])
    # A longer run of low figures than this is a lasting change, and not a delay in reporting.
    longest = {"year": 1, "day": 7}.get(axis.unit, 3)

    def sds(figure: np.ndarray, centre: np.ndarray, k: int) -> np.ndarray:
        roots = [np.sqrt(x + 0.375 * counts) for x in (figure, centre)]  # Anscombe's, for a 0
        return 2 * (roots[0] - roots[1]) / np.sqrt(chance + spread[k] * centre)

    found = []
    for k in range(values.shape[1]):
        seen = np.flatnonzero(~np.isnan(values[:, k]))[::-1][: 3 * longest + 1]  # latest first
        last = int(seen[0]) if len(seen) else 0
        figure, floor, centre = values[last, k], least[last, k], usual[last, k]
        with np.errstate(invalid="ignore", divide="ignore"):
            shares = values[seen, k] / least[seen, k]
            below, run = sds(values[seen, k], least[seen, k], k), np.cumprod(shares < UNFINISHED)
            before = pd.Series(shares[run.sum() :][:longest]).mean()
            is_low = (below[run > 0] < -limit).any()
            is_unfinished = is_low and run.sum() <= longest and not before < _STEADY
            # A lasting change settles at its new level. Late reports leave less and less.
            earlier = floor * pd.Series(shares[1:][:longest]).mean()
            slides = is_low and figure < UNFINISHED * earlier and sds(figure, earlier, k) < -limit
            is_lower = (shares[:2] < DOUBTFUL).tolist() == [True, False]
            is_doubtful = not is_unfinished and (slides or (is_lower and below[0] < -_SURE))
            is_too_high = DOUBTFUL * figure > centre and sds(figure, centre, k) > limit
        found.append(Ending(last, centre, run.sum() * is_unfinished, is_doubtful, is_too_high))
    return found


def _usual(figures: pd.DataFrame, axis: TimeAxis) -> np.ndarray:
    """Return what the periods before each suggest for it. Medians pass over a freak period."""
    season = round(axis.season)
    if season == 1:
        growth = (figures / figures.shift(1)).rolling(5, 2).median().shift(1).clip(0.5, 1.15)
        return _low_median([figures.shift(k) * growth.fillna(1) ** k for k in (1, 2, 3)])
    level = figures.rolling(max(season, 3), (max(season, 3) + 1) // 2).mean().shift(1)
    ratios = (figures + 1) / (level + 1)
    earlier = [ratios.shift(season * k) for k in range(1, _SEASONS + 1)]
    is_alone = sum(ratio.notna() for ratio in earlier) < 2  # then a high one may be a freak
    usual = level * np.where(is_alone, np.fmin(earlier[0], 1), _low_median(earlier))
    if axis.unit == "day":  # a holiday is low every year
        years = [(figures / usual).shift(round(axis.per_year) + k) for k in (0, 1)]
        least = np.fmin.reduce(np.array(years))
        usual *= np.where(least < _STEADY, least, 1)
    return usual.to_numpy()


def _low_median(tables: list[pd.DataFrame]) -> np.ndarray:
    """Return the middle one in each cell, or the lower of two, among those that are not NaN."""
    ordered = np.sort(np.array(tables), axis=0)
    middle = np.maximum((~np.isnan(ordered)).sum(axis=0) - 1, 0) // 2
    return np.take_along_axis(ordered, middle[None], axis=0)[0]


def _spread(figures: pd.DataFrame, usual: np.ndarray, axis: TimeAxis, chance: float) -> np.ndarray:
    """Return the relative variance of each series' earlier misses, beyond that of counting."""
    misses = 2 * (figures**0.5 - usual**0.5)
    # Four in five squares of a standard normal are under 1.64.
    beyond = (misses**2 / 1.64 - chance) / np.where(usual > 0, usual, np.nan)
    tells = ~axis.in_pandemic(figures.index.to_numpy())
    if len(tells) > 3 * axis.season:  # in a shorter series, the season itself is a miss
        tells[: 2 * round(axis.season)] = False
    earlier = beyond[tells].iloc[-round(_YEARS * axis.per_year) : -1]
    # A few periods show no spread, and are given that of a series which moves a good deal.
    return earlier.quantile(0.8).clip(0.03**2).where(earlier.count() > 2, 0.15**2).to_numpy()


def _left_by_lockdowns(times: np.ndarray, axis: TimeAxis) -> np.ndarray:
    if axis.unit == "year":
        return np.where(axis.in_pandemic(times), _LEFT_OF_A_YEAR, 1.0)
    left = np.where(axis.years(times) < 2020.49, _LEFT_IN_SPRING, _LEFT_LATER)
    return np.where(axis.in_pandemic(times), left, 1.0)


def idle_stretches(counts: np.ndarray) -> np.ndarray:
    """Return the runs of zeros that are too long for chance, as where records stop."""
    idle = np.zeros(counts.shape, bool)
    for k in np.flatnonzero((counts == 0).any(axis=0)):
        rows = np.flatnonzero(~np.isnan(counts[:, k]))
        series = counts[rows, k]
        edges = np.flatnonzero(np.diff(series == 0, prepend=False, append=False)).reshape(-1, 2)
        for first, end in edges[np.ptp(edges, axis=1) * series.max() >= _LEAST_LOST]:
            sides = [series[max(first - 24, 0) : first], series[end : end + 24][::-1]]
            others = np.delete(series, slice(first, end))
            if surprises := [_surprise(end - first, near, others) for near in sides if len(near)]:
                idle[rows[first:end], k] = min(surprises) > CHANCE + np.log(counts.shape[1])
    return idle


def _surprise(zeros: int, near: np.ndarray, others: np.ndarray) -> float:
    """Return minus the log of the chance of so many zeros, after the `near` figures."""
    mean = min(near.mean(), near[-3:].mean())  # a series that is dwindling has its latest mean
    zeros = min(zeros, len(near))  # a short record vouches for no more
    # The chance of one 0 allows for bursts and seasons, and is at least their share elsewhere.
    chance = max(1 / (1 + mean / 3) ** 3, (near == 0).mean(), (others == 0).mean())
    is_seasonal = (others == 0).sum() >= zeros and mean > 10  # as where a road shuts each winter
    return 0.0 if zeros * mean < _LEAST_LOST or is_seasonal else -zeros * np.log(chance)
