"""Stretches of road: runs of adjoining sites that are long enough to build on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_rs.analysis.site_totals import SiteTotals
from bayes_rs.errors import InputError, listing
from bayes_rs.tables.columns import as_names, as_numbers, find_column, row_locator, unified
from bayes_rs.tables.placing import AT_POINT, POINT
from bayes_rs.tables.totals import sums_into

ALONG = ("route", "begin", "end")
# Ends that are closer than this share of a stretch's length meet.
_CLOSE = 1e-6


@dataclass(frozen=True, eq=False)
class Road:
    """Where each site lies."""

    route: np.ndarray
    begin: np.ndarray
    end: np.ndarray

    @classmethod
    def of(cls, sites: pd.DataFrame, along: Sequence[str]) -> Road:
        """From a row for each site."""
        if len(along) != 3:
            raise InputError("`along` names three columns: the route, and the two mileposts.")
        locate, route = row_locator(sites), unified(as_names(find_column(sites, along[0])))
        begin, end = (as_numbers(find_column(sites, name), locate) for name in along[1:])
        if (odd := pd.isna(route) | ~(begin < end)).any():
            raise InputError(
                f"Each site needs its {along[0]}, and a {along[1]} below its {along[2]}. Correct "
                f"{locate(odd)}."
            )
        return cls(route.astype(str), begin, end)

    @property
    def lengths(self) -> np.ndarray:
        return self.end - self.begin

    def take(self, sites: np.ndarray) -> Road:
        return Road(self.route[sites], self.begin[sites], self.end[sites])

    def windows(self, least: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sites in order; and in that order, the first of each shortest run that is so long,
        and the one after its last."""
        if not 0 < least < np.inf:
            raise InputError(f"`window` is a length above 0, such as 0.3, not {least!r}.")
        order = np.lexsort([self.begin, self.route])
        route, begin, end = self.route[order], self.begin[order], self.end[order]
        gaps, same = begin[1:] - end[:-1], route[1:] == route[:-1]
        if (overlap := same & (gaps < -_CLOSE * least)).any():
            places = (f"{route[i]} at {begin[i]:.10g}" for i in np.flatnonzero(overlap) + 1)
            raise InputError(
                f"Sites overlap, on route {listing(places, 3)}. Give each direction a route of its "
                "own; or if the sites changed between years, make them with brs.place_crashes."
            )
        run = np.append(0, np.cumsum(~same | (gaps > _CLOSE * least)))
        reached = np.append(0, np.cumsum(end - begin))
        stops = np.searchsorted(reached, reached[:-1] + least * (1 - _CLOSE))
        (firsts,) = np.nonzero(stops <= len(order))
        firsts = firsts[run[stops[firsts] - 1] == run[firsts]]
        if not len(firsts):
            raise InputError(
                f"No unbroken piece of road is {least:g} long. `window` is in the mileposts' units."
            )
        return order, firsts, stops[firsts]

    def stretches(self, least: float, values: np.ndarray) -> np.ndarray:
        """Each site's stretch, from 0 for the worst; or -1 where too little road is left for one.

        The window with the most of those values for its length comes first, then the worst that
        does not overlap it, and so on.
        """
        order, firsts, stops = self.windows(least)
        sums, lengths = (np.append(0, np.cumsum(own[order])) for own in (values, self.lengths))
        rates = (sums[stops] - sums[firsts]) / (lengths[stops] - lengths[firsts])
        found, count = np.full(len(order), -1), 0
        for window in np.argsort(-rates, kind="stable"):
            sites = order[firsts[window] : stops[window]]
            if (found[sites] < 0).all():
                found[sites], count = count, count + 1
        return found

    def ends_of(self, stretch: np.ndarray) -> pd.DataFrame:
        sites = pd.DataFrame(dict(zip(ALONG, (self.route, self.begin, self.end), strict=True)))
        ends = {"route": "first", "begin": "min", "end": "max"}
        table = sites.groupby(stretch).agg(ends).drop(-1, errors="ignore")
        return table.assign(length=(table["end"] - table["begin"]).round(9))


@dataclass(frozen=True, eq=False)
class Places:
    """What is ranked or appraised: the sites themselves, or stretches of them."""

    table: pd.DataFrame
    """A row for each, with a stretch's route, ends and length."""
    of_sites: np.ndarray
    """Each site's row in that, or -1."""
    site_lengths: np.ndarray

    @classmethod
    def sites(cls, totals: SiteTotals, lengths: np.ndarray) -> Places:
        return cls(pd.DataFrame(index=totals.names), np.arange(len(lengths)), lengths)

    @classmethod
    def stretches(cls, totals: SiteTotals, road: Road, window: float, by: str) -> Places:
        stretch = road.stretches(window, totals.for_one_period(by).mean(axis=0, dtype=float))
        names = pd.RangeIndex(1, stretch.max() + 2, name="stretch")
        return cls(road.ends_of(stretch).set_axis(names), stretch, road.lengths)

    @cached_property
    def lengths(self) -> np.ndarray:
        return self.added(self.site_lengths)

    def added(self, values: np.ndarray) -> np.ndarray:
        """Over the last axis, from sites to places."""
        return values @ sums_into(self.of_sites).T.astype(values.dtype)

    def first(self, values: np.ndarray) -> np.ndarray:
        """Those of each place's first site."""
        places, sites = np.unique(self.of_sites, return_index=True)
        return values[sites[places >= 0]]


def busiest_points(rows: pd.DataFrame, stretch: np.ndarray, crashes: np.ndarray) -> pd.DataFrame:
    """Each stretch's milepost with the most crashes, and its share of them, from rows that
    `place_crashes` made. Other rows give no columns."""
    if not {POINT, AT_POINT} <= set(rows):
        return pd.DataFrame()
    counts = rows[AT_POINT].groupby([stretch, rows[POINT].to_numpy()]).sum()
    counts = counts.rename_axis(["stretch", POINT]).sort_values(ascending=False, kind="stable")
    best = counts.reset_index().drop_duplicates("stretch").set_index("stretch")
    share = best.pop(AT_POINT) / pd.Series(crashes).groupby(stretch).sum()
    return best.assign(share_at_point=share).reindex(range(stretch.max() + 1))
