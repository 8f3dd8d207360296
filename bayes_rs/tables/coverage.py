"""What a table's figures cover: provisional counts, where records end, and sums of groups."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.deferred import special
from bayes_rs.errors import InputError
from bayes_rs.tables.axis import TimeAxis
from bayes_rs.tables.columns import as_numbers, find_column
from bayes_rs.tables.names import find_name
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import classes_of

type Complete = Mapping[Any, float | tuple[float, float]] | str
"""By period, the share of the final count that is known so far, or its range. Or a column."""


class Shares(NamedTuple):
    """Of each row's final count, the least and the most that may be known so far."""

    low: np.ndarray
    high: np.ndarray

    @property
    def middle(self) -> np.ndarray:
        return (self.low + self.high) / 2

    @property
    def provisional(self) -> np.ndarray:
        return self.low < 1


def check_shares(complete: Complete) -> None:
    for period, share in () if isinstance(complete, str) else complete.items():
        low, high = share if isinstance(share, tuple) else (share, share)
        if not 0 <= low <= high <= 1:
            raise InputError(
                f"In `complete`, {period} has {share}. Give a share from 0 to 1, such as 0.6 for "
                "60%, or a range with the lower end first, such as (0.5, 0.7)."
            )


def with_shares(rows: Rows, table: pd.DataFrame, complete: Complete, outcome: str) -> Rows:
    """Return the rows with their shares. A count of which nothing is known yet becomes a gap."""
    low, high = np.ones((2, len(rows)))
    if isinstance(complete, str):
        given = as_numbers(find_column(table, complete).iloc[rows.position], rows.locate)
        remedy = "Give a share such as 0.6 for 60%, and 1 or nothing where the count is final."
        rows.refuse((given < 0) | (given > 1), f"Column {complete!r} is not from 0 to 1", remedy)
        low = high = np.nan_to_num(given, nan=1.0)
    else:
        for period, share in complete.items():
            chosen = rows.time == _one_period(rows, period, outcome)
            low[chosen], high[chosen] = np.broadcast_to(share, 2)
    counts = np.where(high > 0, rows.columns[outcome], np.nan)
    shares = pd.DataFrame({"low": low, "high": high}, _cells(rows))[low < 1]
    return replace(rows, columns={**rows.columns, outcome: counts}, shares=shares)


def _one_period(rows: Rows, period: str, outcome: str) -> int:
    axis, times = rows.calendar, rows.time[~rows.missing(outcome)]
    if axis.locate(period) != axis.locate(period, end=True):
        raise InputError(f"In `complete`, {period} is more than one {axis.unit}. Name each one.")
    if axis.locate(period) not in times:
        raise InputError(
            f"`complete` names {period}, for which the table has no {outcome}. Its last "
            f"{axis.unit} is {axis.text(times.max())}."
        )
    return axis.locate(period)


def _cells(rows: Rows) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([np.array(rows.groups or [""])[rows.group], rows.time])


def shares_of(rows: Rows) -> Shares:
    """Return each row's share that is in so far. A row to predict is of the final count."""
    shares = rows.shares
    if shares is None or shares.empty:
        return Shares(np.ones(len(rows)), np.ones(len(rows)))
    of_rows = shares.reindex(_cells(rows), fill_value=1.0)
    return Shares(*(np.where(rows.known, of_rows[end], 1.0) for end in Shares._fields))


def final_figures(rows: Rows) -> np.ndarray:
    """Return the outcome, with each provisional count scaled up by its middle share."""
    return rows.outcome / shares_of(rows).middle


def groups_named(rows: Rows, key: str) -> list[str]:
    """Return the group of that name, or all those that have that value in one of their columns."""
    parts = () if key in rows.groups else rows.group_parts.values()
    sharing = [name for name in rows.groups if any(part[name] == key for part in parts)]
    return sharing or [str(find_name(key, rows.groups, "group"))]


def declared_ends(rows: Rows, ended: Mapping[Any, int | str]) -> dict[str, int]:
    """Return the last period of each group that `ended` names. The rows are those with figures."""
    ends = {}
    for key, period in ended.items():
        for name in groups_named(rows, key):
            ends[name] = rows.calendar.locate(period, end=True)
            rows.refuse(
                (rows.group == rows.groups.index(name)) & (rows.time > ends[name]),
                f"`ended` says that {name} ended in {period}, but it has figures",
                "Give its last period, or remove those rows.",
            )
    if ends and all(ends.get(name, np.inf) <= rows.time.max() for name in rows.groups):
        raise InputError("`ended` names every group, so there is none left to forecast.")
    return ends


def with_ends(rows: Rows, ends: Mapping[str, int], split_off: Collection[str] = ()) -> Rows:
    """Return the rows with their groups' ends, and the starts of those that took their place.

    A group that `split_off` from another was nothing before, too.
    """
    history = rows.with_set_aside()
    ends = {name: ends[name] for name in ends if name in rows.groups}
    firsts = pd.Series(history.time).groupby(history.group).min()
    starts = {
        rows.groups[code]: int(first)
        for code, first in firsts.items()
        if first > history.time.min()
        and (first - 1 in ends.values() or (rows.groups[code] in split_off))
    }
    return replace(rows, ends=ends, starts=starts)


def is_nothing(rows: Rows, groups: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return whether those groups, by name, did not exist in those periods.

    The two are broadcast.
    """
    last = np.array([rows.ends.get(name, np.inf) for name in groups])
    first = np.array([rows.starts.get(name, -np.inf) for name in groups])
    return (times > last) | (times < first)


class Merger(NamedTuple):
    ended: list[str]
    successors: list[str]
    time: int
    """The last period of those that ended."""


def mergers(figures: pd.DataFrame) -> list[Merger]:
    """Return the groups that stop as others begin, or as another rises, by about their size.

    `figures` are periods by groups. A renaming and a split are found alike.
    """
    values, seen = figures.to_numpy(), figures.notna().to_numpy()
    firsts, lasts = seen.argmax(axis=0), len(seen) - 1 - seen[::-1].argmax(axis=0)
    # The variance of each group's change in one period. A few more than none is no rise.
    usual = np.fmax(2.2 * (figures.diff() ** 2).median().to_numpy(), 4)
    merged = []
    for row in np.unique(lasts[lasts < len(seen) - 1]):
        before, after = values[row], values[row + 1]
        stop, start, goes_on = lasts == row, firsts == row + 1, seen[row] & seen[row + 1]
        # The others' change shows what the season or the year would have done.
        growths = (after[goes_on] + 1) / (before[goes_on] + 1)
        growth = np.median(growths) if len(growths) > 2 else 1.0
        rose = goes_on & (after - growth * before > 3.5 * np.sqrt(np.fmax(usual, 2 * before)))
        best, chosen = np.inf, None
        for ended, successors in _pairings(stop, start, rose):
            old, new = np.nansum(before[ended | successors]), after[successors].sum()
            size = before[goes_on & ~successors].sum() + 1
            growth = (after[goes_on & ~successors].sum() + 1) / size if size > old / 2 else 1.0
            sd = np.sqrt(old + new + (0.06 * old) ** 2 + 2 * old**2 / size * (size > old / 2) + 1)
            # Most of what stopped must turn up again, however large its successor is.
            miss, slack = growth * old - new, 0.5 * before[ended].sum() + 3 * np.sqrt(2 * new)
            score = (miss / sd) ** 2 + 3 * ((stop & ~ended) | (start & ~successors)).sum()
            if abs(miss) < min(3 * sd, slack) and score < best:
                best, chosen = score, (figures.columns[ended], figures.columns[successors])
        if chosen:
            merged.append(Merger(list(chosen[0]), list(chosen[1]), int(figures.index[row])))
    return merged


def _pairings(
    stop: np.ndarray, start: np.ndarray, rose: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield groups that may have become others. One may be only late, and one may be only new."""
    each = np.arange(len(stop))
    for ended in (stop, *(stop & (each != i) for i in np.flatnonzero(stop)[:20])):
        for new in (start, *(start & (each != i) for i in np.flatnonzero(start)[:20])):
            yield from ((ended, some) for some in (new, new | rose) if ended.any() and some.any())


def is_nearly_a_sum(whole: pd.Series, parts: pd.DataFrame) -> bool:
    """Return True for a count that follows the others' sum far more closely than chance allows."""
    rest = (whole - parts.sum(axis=1, skipna=False)).dropna()
    size = whole[rest.index].mean()
    if len(rest) < 8 or rest.min() < 0 or rest.mean() > 0.4 * size or (rest % 1).any():
        return False
    # Were it a place of its own, the rest would have the counting noise of both, about any trend.
    times = rest.index.to_numpy()
    of_rest, of_whole = (
        ((x - np.polynomial.Polynomial.fit(times, x, 2)(times)) ** 2).sum()
        for x in (rest, whole[times])
    )
    is_noisy = of_whole > max(2 * of_rest, size)  # as modelled figures and populations are not
    return bool(
        is_noisy and special.chdtr(len(rest) - 3, of_rest / (2 * size - rest.mean())) < 1e-4
    )


def sums_of_others(
    values: np.ndarray, groups: Sequence[str], parts: Mapping[str, Mapping[str, str]]
) -> list[str]:
    """Return the groups that are the sum of two or more others, as a nation is of its states.

    `values` is periods by groups. With several columns of groups, `parts` has each one's values,
    and sums are also sought among the groups that share one.
    """
    sums = set[int]()
    for names in parts.values():
        classes = classes_of(groups, names)[0]
        for code in np.unique(classes):
            sums |= set(_sums_among(values, np.flatnonzero(classes == code).tolist()))
    sums |= set(_sums_among(values, [i for i in range(len(groups)) if i not in sums]))
    return [groups[i] for i in sorted(sums)]


def _sums_among(values: np.ndarray, members: list[int]) -> list[int]:
    sizes, sums, smaller = np.nan_to_num(values[:, members]).max(axis=0), list[int](), list[int]()
    for place, i in enumerate(np.array(members)[np.argsort(sizes, kind="stable")], 1):
        is_largest = place == len(members)
        can_tell = len(smaller) > 1 and (is_largest or len(smaller) + 3 <= len(values))
        is_sum = can_tell and _is_a_sum(values[:, i], values[:, smaller], is_largest)
        (sums if is_sum else smaller).append(int(i))
    return sums


def _is_a_sum(whole: np.ndarray, parts: np.ndarray, maybe_of_all: bool) -> bool:
    """Return True for a sum of all the parts, or of some where enough periods tell which."""
    seen = ~np.isnan(whole)
    whole, parts = whole[seen], parts[seen]
    if maybe_of_all:  # in most periods, as a part may be late or have a gap
        gaps = whole - np.nansum(parts, axis=1)
        complete = ~np.isnan(parts).any(axis=1)
        if _agree(whole, gaps) or _agree(whole[complete], gaps[complete]):
            return True
    complete = ~np.isnan(parts).any(axis=1)
    if complete.sum() < parts.shape[1] + 3:
        return False
    whole, parts = whole[complete], parts[complete]
    weights = np.linalg.lstsq(parts, whole)[0].round()
    chosen = np.isin(weights, (0, 1)).all() and weights.sum() > 1
    return bool(chosen) and _agree(whole, whole - parts @ weights)


def _agree(whole: np.ndarray, gaps: np.ndarray) -> bool:
    """Return True if the gaps are within rounding, or for counts are a few of unknown place."""
    if len(whole) < 3 or whole.sum() < 30:
        return False
    if np.mean(abs(gaps) <= 0.002 * abs(whole)) >= 0.8 and np.ptp(whole) > 0:
        return True
    few = len(whole) >= 8 and (whole % 1 == 0).all() and 0 <= gaps.mean() < 0.05 * whole.mean()
    return bool(few and gaps.min() >= 0 and gaps.var() < 0.1 * whole.mean())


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

    results = []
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
        results.append(Ending(last, centre, run.sum() * is_unfinished, is_doubtful, is_too_high))
    return results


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
