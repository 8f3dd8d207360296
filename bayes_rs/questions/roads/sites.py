"""Sites and stretches of road: what each is expected to have, by our model and by the manual's."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.inference import blocks
from bayes_rs.errors import DataWarning, InputError, listing, warn
from bayes_rs.formulas.formula import Formula
from bayes_rs.questions.checks.counts import site_predictor
from bayes_rs.tables.columns import as_names, as_numbers, find_column, row_locator, unified
from bayes_rs.tables.names import find_name, slug
from bayes_rs.tables.placing import AT_POINT, POINT
from bayes_rs.tables.provenance import Question
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.shapes import geo
from bayes_rs.tables.totals import sums_into

# The Highway Safety Manual's empirical Bayes estimate, which ours is set beside.

_LENGTH = re.compile(r"length|(^|_)(seg)?len(_|$)|^(miles|km)$")


def length_column(formula: Formula) -> str | None:
    """Return the column of a term or an offset such as log(length), by its name."""
    factors = [*(term[0] for term in formula.terms if len(term) == 1), *formula.offsets]
    names = (name for factor in factors if factor.function == "log" for name in factor.variables)
    return next((name for name in names if _LENGTH.search(slug(name))), None)


def empirical_bayes(
    predictor: Any, starts: np.ndarray, counts: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each site's expected count, and that predicted for sites like it."""
    mean, shape = like_sites_by_the_manual(predictor, starts, counts, lengths)
    return mean * (shape + counts) / (shape + mean), mean


def like_sites_by_the_manual(
    predictor: Any,
    starts: np.ndarray,
    counts: np.ndarray,
    lengths: np.ndarray,
    is_fitted: np.ndarray | bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the gamma's shape of the counts at sites like each one.

    A negative binomial with the predictor's terms and a dispersion of k / length is fitted to the
    sites' counts by maximum likelihood. `starts` has each site's first row.
    """
    X = (predictor.X - predictor.X.mean(axis=0)) / np.maximum(predictor.X.std(axis=0), 1e-300)
    X = np.linalg.qr(X)[0] * np.sqrt(len(X))  # as a square lies close to its own variable
    X, rows = np.column_stack([np.ones(len(X)), X]), np.diff(starts, append=len(X))

    def moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        by_row = np.exp(predictor.offset + X @ values[1:])
        shape = np.exp(values[0]) * lengths / np.median(lengths)
        return by_row, np.add.reduceat(by_row, starts), shape

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        by_row, mean, shape = moments(values)
        log_weight = -np.log1p(mean / shape)
        density = special.gammaln(counts + shape) - special.gammaln(shape) + shape * log_weight
        density += special.xlogy(counts, mean / (shape + mean))
        pull = (counts - mean) / (shape + mean)
        of_shape = special.digamma(counts + shape) - special.digamma(shape) + log_weight - pull
        of_terms = (np.repeat(is_fitted * shape * pull / mean, rows) * by_row) @ X
        gradient = np.append(shape @ (is_fitted * of_shape), of_terms)
        return -(is_fitted * density).mean(), -gradient / len(counts)

    start = np.zeros(1 + X.shape[1])
    start[1] = np.log((counts.sum() + 0.5) / np.exp(predictor.offset).sum())
    bounds = [(-10, 12)] + [(value - 15, value + 15) for value in start[1:]]
    best = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-10)
    return moments(best.x)[1:]


# Draws of each site's own long-run count, and of that at sites like it.

_UNITS = {"years": 1, "yrs": 1, "months": 12, "weeks": 365.25 / 7, "days": 365.25}
# An offset that is so named is no duration, and the user is not asked.
_EXTENT = re.compile(r"len|mile|popul|(^|_)pop(_|$)|aa?dt|traffic|volume|(^|_)(v?km|vmt|vkt|area)")


def site_starts(rows: Rows) -> np.ndarray:
    """Return each site's first row. A site is a group if there are groups, or else a row."""
    return np.flatnonzero(np.diff(rows.group, prepend=-1)) if rows.groups else np.arange(len(rows))


def site_sizes(table: pd.DataFrame, rows: Rows, per: str | None) -> np.ndarray:
    """Return each site's sum of a column over its rows, such as its mile-years.

    With none, its rows.
    """
    values = np.ones(len(rows))
    if per is not None:
        values = as_numbers(find_column(table, per).iloc[rows.position], rows.locate)
        rows.refuse(~(values > 0), f"Column {per!r} is missing or not above 0", "Correct it.")
    return np.add.reduceat(values, site_starts(rows))


def duration_column(formula: Formula) -> str | None:
    """Return the column in an offset that is named for a unit of time, such as `years`."""
    names = (name for offset in formula.offsets for name in offset.variables)
    return next((name for name in names if name.lower() in _UNITS), None)


def offset_question(model: Any, rows: Rows, per: str | None = None) -> Question | None:
    """Ask of an offset that may be how long each site was observed, which changes their order."""
    names = [name for offset in model.parsed.offsets for name in offset.variables]
    names = [name for name in names if name != per and np.ptp(rows.columns[name]) > 0]
    unknown = [name for name in names if not (name.lower() in _UNITS or _EXTENT.search(slug(name)))]
    # Zones are counted over one span, so what differs between them is their exposure.
    are_zones = rows.shapes is not None and geo().GeoSeries.from_wkb(rows.shapes[:50]).area.any()
    if rows.axis or not unknown or are_zones or "unknown_offset" in model.accept:
        return None
    return Question(
        "unknown_offset",
        f"Sites are ranked for an equal time, and {unknown[0]!r}, in the offset, may be a length "
        "or a duration. If it is how long each row was observed, name the column years, months, "
        f"weeks or days. If it is a length, give per={unknown[0]!r}.",
    )


def worth(
    names: Sequence[str], of: str | None, costs: Mapping[str, float] | None
) -> dict[str, float]:
    """Return what one more in each count adds.

    `names` are the whole, then its parts from the largest.
    """
    if of is not None and costs is not None:
        raise InputError("Give `of` or `costs`, not both.")
    for name in [of] if of is not None else costs or ():
        try:
            find_name(name, names)
        except InputError:
            raise InputError(
                f"{name!r} is not one of this model's counts, {listing(names)}. A part of the "
                "outcome must be listed in `severity`."
            ) from None
    if costs is None:
        return {names[0] if of is None else str(find_name(of, names)): 1.0}
    given = {find_name(name, names): cost for name, cost in costs.items()}
    if not (given and all(0 <= cost < np.inf for cost in given.values())):
        raise InputError("`costs` gives the cost of one crash, 0 or more, for some of the counts.")
    extras, milder = {}, 0.0
    for name in names:  # a part with no cost of its own has that of the count that holds it
        extras[name], milder = given.get(name, milder) - milder, given.get(name, milder)
    if cheaper := [name for name, extra in extras.items() if extra < 0]:
        text = (
            f"A crash among {listing(cheaper)} costs less than a milder one. Are `costs` swapped?"
        )
        warn(text, DataWarning)
    return extras


def last_rows(table: pd.DataFrame, rows: Rows) -> pd.DataFrame:
    """Return each site's latest row of the table."""
    return table.iloc[rows.position[np.append(site_starts(rows)[1:], len(rows)) - 1]]


def counts_of(model: Any, rows: Rows) -> dict[str, np.ndarray]:
    """Return the whole, then its parts from the largest."""
    shares = model.shares(rows)
    return shares.counts if shares else {rows.name: rows.outcome}


@dataclass(frozen=True, eq=False)
class SiteTotals:
    """Each site's totals over the fitted periods, of a weighted sum of its counts."""

    rows: Rows
    weights: Mapping[str, float]
    observed: Mapping[str, np.ndarray]
    """Each count, by site."""
    means: Mapping[str, np.ndarray]
    """The mean of `expected` for each count that has a weight."""
    expected: np.ndarray
    """Draws by sites."""
    excess: np.ndarray
    duration: str | None
    """The column of how long each row was observed, if there is one."""

    @classmethod
    def from_fit(cls, fit: Fit, of: str | None, costs: Mapping[str, float] | None) -> SiteTotals:
        inference, predictor = inference_of(fit), site_predictor(fit)
        if not {"dispersion", "sd"} & set(inference.reported):
            raise InputError(
                "In a Poisson model with no random term, no site differs from sites like it. Use "
                "family='negative_binomial', or random=['Intercept']."
            )
        rows, rng = inference.rows, inference.rng("screen")
        shares = fit.model.shares(rows)
        starts = site_starts(rows)
        counts = counts_of(fit.model, rows)
        weights = worth(list(counts), of, costs)
        has_parts = set(weights) != {rows.name}

        def by_site(whole: np.ndarray, parts: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {
                name: np.add.reduceat(whole * parts.get(name, 1.0), starts, axis=-1)
                for name in weights
            }

        draws = inference.draws(max(inference.max_draws_in_memory(len(rows)), 200))
        count, done = len(draws["Intercept"]), 0
        expected, excess = (np.zeros((count, len(starts)), np.float32) for _ in range(2))
        means = {name: np.zeros(len(starts)) for name in weights}
        for block in blocks(draws, len(rows)):
            now = slice(done, done := done + len(block["Intercept"]))
            dist = predictor.at_similar_sites(block)
            at_sites = by_site(
                predictor.long_run_means(block, rng),
                shares.at_these_sites(block, rng) if has_parts else {},
            )
            alike = by_site(dist.mean, shares.typical(block, dist) if has_parts else {})
            for name, weight in weights.items():
                expected[now] += weight * at_sites[name]
                excess[now] += weight * (at_sites[name] - alike[name])
                means[name] += at_sites[name].sum(axis=0) / count
        observed = {
            name: np.add.reduceat(count_rows, starts) for name, count_rows in counts.items()
        }
        return cls(
            rows, weights, observed, means, expected, excess, duration_column(fit.model.parsed)
        )

    @cached_property
    def row_counts(self) -> np.ndarray:
        return np.diff(site_starts(self.rows), append=len(self.rows))

    @cached_property
    def periods(self) -> np.ndarray:
        """Return each site's number of rows; or if their lengths differ, their time in periods."""
        if self.duration is None or not np.ptp(self.rows.columns[self.duration]):
            return self.row_counts
        return self.years * (self.rows.axis.per_year if self.rows.axis else 1)

    @property
    def years(self) -> np.ndarray:
        """Return each site's years.

        With no time column and no `duration`, a row is taken for one.
        """
        if self.duration is None:
            return self.row_counts / (self.rows.axis.per_year if self.rows.axis else 1)
        total = np.add.reduceat(self.rows.columns[self.duration], site_starts(self.rows))
        return total / _UNITS[self.duration.lower()]

    @property
    def names(self) -> pd.Index:
        rows = self.rows
        index = pd.Index(rows.groups, name="site") if rows.groups else rows.index
        return index.set_names(index.names if any(index.names) else ["row"])

    def weighted(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.sum([weight * values[name] for name, weight in self.weights.items()], axis=0)

    def for_one_period(self, by: str) -> np.ndarray:
        """Return draws of "expected" or "excess" for one period, so that sites compare."""
        return getattr(self, by) / self.periods.astype(np.float32)


# Stretches of road: runs of adjoining sites that are long enough to build on.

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
    def from_sites(cls, sites: pd.DataFrame, along: Sequence[str]) -> Road:
        """Read the route and mileposts from a table that has a row for each site."""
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
        """Find each shortest run of adjoining sites that is at least so long.

        Returns the sites in order along the road; and in that order, each run's first site and the
        one after its last.
        """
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
        """Return each site's stretch, from 0 for the worst, or -1 if it is in none.

        The window with the most of those values for its length comes first, then the worst that
        does not overlap it, and so on.
        """
        order, firsts, stops = self.windows(least)
        sums, lengths = (
            np.append(0, np.cumsum(by_site[order])) for by_site in (values, self.lengths)
        )
        rates = (sums[stops] - sums[firsts]) / (lengths[stops] - lengths[firsts])
        stretch, count = np.full(len(order), -1), 0
        for window in np.argsort(-rates, kind="stable"):
            sites = order[firsts[window] : stops[window]]
            if (stretch[sites] < 0).all():
                stretch[sites], count = count, count + 1
        return stretch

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
        """Add up the last axis of the values, from sites to places."""
        return values @ sums_into(self.of_sites).T.astype(values.dtype)

    def first(self, values: np.ndarray) -> np.ndarray:
        """Return the value of each place's first site."""
        places, sites = np.unique(self.of_sites, return_index=True)
        return values[sites[places >= 0]]


def busiest_points(rows: pd.DataFrame, stretch: np.ndarray, crashes: np.ndarray) -> pd.DataFrame:
    """Return each stretch's milepost with the most crashes, and its share of them.

    Only rows that `place_crashes` made have mileposts. Others give no columns.
    """
    if not {POINT, AT_POINT} <= set(rows):
        return pd.DataFrame()
    counts = rows[AT_POINT].groupby([stretch, rows[POINT].to_numpy()]).sum()
    counts = counts.rename_axis(["stretch", POINT]).sort_values(ascending=False, kind="stable")
    best = counts.reset_index().drop_duplicates("stretch").set_index("stretch")
    share = best.pop(AT_POINT) / pd.Series(crashes).groupby(stretch).sum()
    return best.assign(share_at_point=share).reindex(range(stretch.max() + 1))
