"""Join crash records to a road inventory by route and milepost, or to shapes by coordinates."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.arguments import checked
from bayes_rs.errors import DataWarning, InputError, listing, warn
from bayes_rs.tables.axis import CALENDAR
from bayes_rs.tables.columns import (
    Table,
    as_names,
    as_numbers,
    as_table,
    column_names,
    find_column,
    row_locator,
    unified,
)
from bayes_rs.tables.coverage import CHANCE
from bayes_rs.tables.names import slug
from bayes_rs.tables.provenance import INPUTS, PART_PERIODS, Provenance, Question
from bayes_rs.tables.records import (
    Records,
    Severity,
    empty_years,
    part_periods,
    plain_code,
    refuse_stray_dates,
)
from bayes_rs.tables.shapes import (
    geo,
    geometry_columns,
    geometry_of,
    is_on_the_globe,
    lengths_in_km,
)
from bayes_rs.tables.spacing import read_times
from bayes_rs.tables.zoning import shape_of_each, sites_of

# A road inventory, cut into pieces that keep their ends from year to year.


@dataclass(frozen=True, eq=False)
class Pieces:
    """Each piece of road in each year that the inventory has it, in order along the routes.

    A place is one whole number, which orders routes and the mileposts within them. The road is cut
    wherever a segment of any year begins or ends, so a piece lies within one segment of each year.
    """

    cuts: np.ndarray
    """Places. Piece k runs from cut k to cut k + 1."""
    years: int
    cells: np.ndarray
    """For each row: its piece times `years`, plus its year."""
    segment: np.ndarray
    """The inventory's row that it lies in."""
    overlapping: np.ndarray
    """The inventory's rows that share some road with another of their year."""

    @classmethod
    def from_segments(
        cls, begins: np.ndarray, ends: np.ndarray, year: np.ndarray, years: int
    ) -> Pieces:
        """Cut the road into pieces. Where segments overlap, a piece goes to the first listed."""
        cuts = np.unique([begins, ends])
        first, last = np.searchsorted(cuts, begins), np.searchsorted(cuts, ends)
        count = last - first
        segment = np.repeat(np.arange(len(begins)), count)
        piece = np.arange(len(segment)) + np.repeat(first - np.cumsum(count) + count, count)
        cells, kept, place, times = np.unique(
            piece * years + year[segment],
            return_index=True,
            return_inverse=True,
            return_counts=True,
        )
        return cls(cuts, years, cells, segment[kept], np.unique(segment[times[place] > 1]))

    @property
    def piece(self) -> np.ndarray:
        return self.cells // self.years

    def row_of(self, places: np.ndarray, year: np.ndarray) -> np.ndarray:
        """Return each place's row, or -1.

        A boundary is in the piece that begins there, if any does.
        """
        piece = np.searchsorted(self.cuts, places, "right") - 1
        within, before = (
            self._row(candidate * self.years + year) for candidate in (piece, piece - 1)
        )
        return np.where((within < 0) & (self.cuts[piece] == places), before, within)

    def _row(self, cells: np.ndarray) -> np.ndarray:
        rows = np.minimum(np.searchsorted(self.cells, cells), len(self.cells) - 1)
        return np.where(self.cells[rows] == cells, rows, -1)


type Name = str | Sequence[str]

POINT, AT_POINT = "busiest_point", "crashes_at_point"
_TRAFFIC = re.compile(r"(^|_)(a?adt|dtv|imd|tmja|traffic|volume)(_|\d|$)")
# Mileposts that agree to this many decimals are one place.
_DECIMALS = 6
# A crash's number among the routes or years, if it has none. -1 is one that the inventory lacks.
_NONE = -2


class _Years(NamedTuple):
    column: str
    labels: np.ndarray
    of_segments: np.ndarray
    of_crashes: np.ndarray
    """Each one's number among the labels."""
    partial: tuple[str, ...] = ()
    """Those that the records cover only in part."""


@checked
def place_crashes(
    crashes: Table,
    inventory: Table,
    route: Name | None = None,
    at: Name | None = None,
    begin: str | None = None,
    end: str | None = None,
    time: Name | None = None,
    severity: Severity | None = None,
    unplaced: bool = False,
    *,
    id: str | None = None,
    accept: Sequence[str] = (),
    within: float | None = None,
    crs: str | int | None = None,
) -> pd.DataFrame:
    """Return a row for each site and year, with its `crashes` and the inventory's columns.

    The road is cut wherever a segment of any year begins or ends, so that a site keeps its ends. A
    crash on a boundary goes to the site that begins there; or at a road's end, to the one that
    ends. `busiest_point` is the milepost with most of a site's crashes, and `crashes_at_point`
    counts those.

    With no `route`, the inventory is a GeoDataFrame. Each crash goes to the zone that it is in, or
    to the nearest segment or junction; or on a border, to the one that is listed first.

    Args:
        crashes: A row for each crash.
        inventory: A row for each segment of road or each shape, and perhaps year.
        route: The column of routes. A name that differs is a pair: the crashes', the inventory's.
        at: The crashes' column of mileposts; or their two of coordinates, east first.
        begin: The inventory's column of the mileposts where segments begin.
        end: That of where they end.
        time: The column of years or dates, or a pair. An inventory without it serves every year.
        severity: The codes that each count holds, as {"fatal": ["K"], "serious": ["K", "A"]}, of
            the column `severity`; or a pair of another column and those.
        unplaced: Return the crashes that cannot be placed instead, each with its `reason`.
        id: Where a row is a casualty or a vehicle, the column that names its crash. A crash is then
            in a count of `severity` if any of its rows is.
        accept: What may be found and is to be taken as it is, such as ["divided_road"].
        within: How far a crash may be from a shape, in metres. By default 30, or 0 for zones.
        crs: The projection of the coordinates, such as "EPSG:27700". By default they are degrees
            if they can be, and otherwise in the shapes' projection.

    Returns:
        A table of `site`, `route`, `begin`, `end`, `length`, `crashes` and the other columns. Of
        shapes, a GeoDataFrame of `site`, `crashes` and the other columns.

    Examples:
        >>> import bayes_rs as brs
        >>> import pandas as pd
        >>> roads = pd.DataFrame({"road": "A", "from": [0, 1], "to": [1, 3]})
        >>> records = pd.DataFrame({"road": "A", "km": [0.5, 1, 3]})
        >>> brs.place_crashes(records, roads, "road", "km", "from", "to")["crashes"].tolist()
        [1, 2]
    """
    crashes, inventory, notes = as_table(crashes), as_table(inventory), list[str]()
    if crashes.empty or inventory.empty:
        raise InputError("Both the crashes and the inventory need at least one row.")
    if route is None and geometry_columns(inventory):
        arguments = at, within, crs, time, severity, unplaced, id, accept
        return _on_shapes(crashes, inventory, *arguments)
    if route is None or not isinstance(at, str) or begin is None or end is None or within or crs:
        raise InputError(
            "A road inventory needs `route`, `at`, `begin` and `end`, and no `within` or `crs`. "
            "Shapes need a GeoDataFrame, as brs.read_table gives, and no `route`."
        )
    sources, (of_crashes, of_roads) = (crashes, inventory), _pair(route, "route")
    inventory, (year_name, years, segment_year, crash_year, partial) = _dated(
        crashes, inventory, time, accept, notes
    )
    routes, segment_route, low, high = _segments(inventory, of_roads, begin, end, notes)
    crash_route = _routes_of(find_column(crashes, of_crashes), routes, notes)
    milepost = _mileposts(crashes, at)
    keys = [of_crashes, at, *([] if time is None else _pair(time, "time")[:1])]
    records = Records.from_table(
        crashes, [find_column(crashes, key) for key in keys], id, severity, accept, notes
    )
    _refuse_odd_segments(inventory, routes[segment_route], low, high, segment_year, accept)

    posts = np.unique(np.concatenate([low, high, milepost]))
    begins, ends = (segment_route * len(posts) + np.searchsorted(posts, x) for x in (low, high))
    pieces = Pieces.from_segments(begins, ends, segment_year, len(years))
    if len(pieces.overlapping):
        where = _named(inventory, pieces.overlapping, routes[segment_route], low, high)
        notes.append(f"Segments overlap: {where}. The shared road has the first one's columns.")
    on_a_route = np.isin(
        crash_route * len(years) + crash_year, segment_route * len(years) + segment_year
    )
    row = pieces.row_of(crash_route * len(posts) + np.searchsorted(posts, milepost), crash_year)
    reasons = {
        "no route, milepost or year": np.isnan(milepost)
        | (crash_route == _NONE)
        | (crash_year == _NONE),
        "a year that the inventory lacks": crash_year < 0,
        "a route that the inventory lacks": (crash_route < 0) | ~on_a_route,
        "a milepost outside the inventory's segments": row < 0,
    }
    reason = np.select(list(reasons.values()), list(reasons), "")
    if unplaced:
        return crashes.assign(reason=reason)[reason != ""]

    placed, piece = reason == "", pieces.piece
    site, row = np.unique(piece, return_inverse=True)[1], np.where(placed, row, -1)
    first, last = (posts[pieces.cuts[cut] % len(posts)] for cut in (piece, piece + 1))
    columns = {"site": site, "route": routes[segment_route[pieces.segment]]}
    columns |= {"begin": first, "end": last, "length": (last - first).round(_DECIMALS)}
    columns |= {year_name: years[pieces.cells % len(years)]} if year_name else {}
    if taken := set(records.severities) & {*columns, POINT, AT_POINT}:
        raise InputError(f"A severity cannot be named {listing(taken)}. Give it another name.")
    columns |= records.counts(row, len(site))
    counted = records.once(row, placed)
    columns |= _busiest_points(site, row[counted], milepost[counted])
    used = [find_column(inventory, name).name for name in (of_roads, begin, end)]
    others = inventory.drop(columns=[*used, year_name], errors="ignore").iloc[pieces.segment]
    others = others.rename(columns={name: f"{name}_in_inventory" for name in columns})
    table = pd.concat([pd.DataFrame(columns), others.reset_index(drop=True)], axis=1)

    notes += [
        *_unplaced_note(reason),
        *_traffic_note(table),
        *_gap_notes(table, year_name, list(records.severities)),
    ]
    for note in notes:
        warn(note, DataWarning)
    notes.append(
        f"{placed.sum():,} of {len(crashes):,} crashes are placed on {site[-1] + 1:,} sites. One "
        "on a boundary goes to the site that begins there, or at a road's end to the one that ends."
    )
    return _with_provenance(table, sources, notes, partial)


def _on_shapes(
    crashes: pd.DataFrame,
    shapes: pd.DataFrame,
    at: Name | None,
    within: float | None,
    crs: str | int | None,
    time: Name | None,
    severity: Severity | None,
    unplaced: bool,
    id: str | None,
    accept: Sequence[str],
) -> pd.DataFrame:
    sources, notes = (crashes, shapes), list[str]()
    shapes = shapes.reset_index() if any(shapes.index.names) else shapes
    # A date of the shapes' own, as of their last edit, is no period unless a shape repeats in it.
    if isinstance(time, str) and not sites_of(geometry_of(shapes))[0].max() < len(shapes) / 1.5:
        taken = [name for name in shapes if slug(name) in (slug(time), "year")]
        shapes = shapes.rename(columns={name: f"{name}_in_inventory" for name in taken})
    shapes, years = _dated(crashes, shapes, time, accept, notes)
    geometry = geometry_of(shapes)
    row, reasons, of_zones = shape_of_each(
        crashes, geometry, at, within, crs, years.of_crashes, years.of_segments
    )
    reasons = {
        "no year": years.of_crashes == _NONE,
        "a year that the shapes lack": years.of_crashes < 0,
    } | reasons
    reason = np.select(list(reasons.values()), list(reasons), "")
    if unplaced:
        return crashes.assign(reason=reason)[reason != ""]

    keys = [
        find_column(crashes, key)
        for key in (*(at or ()), *(_pair(time, "time")[:1] if time else ()))
    ]
    keys += [] if at else [geometry_of(crashes).to_wkb()]
    records = Records.from_table(crashes, keys, id, severity, accept, notes)
    if (row < 0).all():
        raise InputError(f"{' '.join(_unplaced_note(reason))} Check `at`, `crs` and `within`.")
    site, distinct = sites_of(geometry)
    columns = {} if "site" in shapes else {"site": site}
    columns |= {years.column: years.labels[years.of_segments]} if years.column else {}
    has_lines = distinct.geom_type.str.contains("Line").any()
    if has_lines and is_on_the_globe(distinct) and "length_km" not in shapes:
        columns["length_km"] = lengths_in_km(distinct).round(_DECIMALS)[site]
    columns |= records.counts(row, len(shapes))
    others = shapes.drop(columns=years.column, errors="ignore").reset_index(drop=True)
    others = others.rename(columns={name: f"{name}_in_inventory" for name in columns})
    table = pd.concat([pd.DataFrame(columns), others], axis=1)
    table = table.iloc[np.lexsort([years.of_segments, site])].reset_index(drop=True)
    if twice := pd.DataFrame({0: site, 1: years.of_segments}).duplicated().sum():
        notes.append(f"{twice:,} rows repeat an earlier row's shape, which has all its crashes.")
    notes += [*of_zones, *_unplaced_note(reason)]
    for note in notes:
        warn(note, DataWarning)
    notes.append(
        f"{(row >= 0).sum():,} of {len(row):,} rows are placed on {len(distinct):,} shapes."
    )
    table = geo().GeoDataFrame(table, geometry=geometry.name)
    return _with_provenance(table, sources, notes, years.partial)


def _with_provenance(
    table: pd.DataFrame, sources: Sequence[pd.DataFrame], notes: list[str], partial: Sequence[str]
) -> pd.DataFrame:
    origins = [Provenance.from_table(source) for source in sources]
    table.attrs = {
        "source": " and ".join(origin.source for origin in origins if origin.source),
        "simulated": any(origin.simulated for origin in origins),
        "notes": [*(note for origin in origins for note in origin.notes), *notes],
        PART_PERIODS: list(partial),
        INPUTS: [mark for origin in origins for mark in origin.inputs],
    }
    return table


def lacks_traffic(table: pd.DataFrame) -> pd.DataFrame:
    """Return, for each column named as traffic, whether a row has none or 0."""
    numeric = table.select_dtypes("number")
    return ~(numeric[[name for name in numeric if _TRAFFIC.search(slug(name))]].fillna(0) > 0)


def _mileposts(table: pd.DataFrame, name: str) -> np.ndarray:
    """Return mileposts without the noise of single precision, which makes 18.2 into 18.200001."""
    values = as_numbers(find_column(table, name), row_locator(table))
    near = abs(values - values.round(3)) <= 1e-6 + 1.2e-7 * abs(values)
    return np.where(near, values.round(3), values.round(_DECIMALS))


def _pair(name: Name, argument: str) -> tuple[str, str]:
    if isinstance(name, str):
        return name, name
    if len(name) != 2:
        raise InputError(f"`{argument}` is one name, or two: the crashes', then the inventory's.")
    return name[0], name[1]


def _years(column: pd.Series) -> np.ndarray:
    """Return the year of each year or date, with NaN where there is none."""
    number, values = pd.factorize(column)
    distinct = pd.Series(values, name=column.name)
    times = read_times(distinct, lambda odd: listing(values[odd]), CALENDAR["year"], series=False)
    years = {count: float(times.axis.text(count)) for count in np.unique(times.counts)}
    return np.array([*map(years.get, times.counts), np.nan])[number]


def _dated(
    crashes: pd.DataFrame,
    inventory: pd.DataFrame,
    time: Name | None,
    accept: Sequence[str],
    notes: list[str],
) -> tuple[pd.DataFrame, _Years]:
    """Give the segments and crashes their years. An inventory with none is repeated for each."""
    if time is None:
        zeros = [np.zeros(len(x), int) for x in (inventory, crashes)]
        return inventory, _Years("", np.zeros(1), zeros[0], zeros[1])
    of_crashes, of_roads = _pair(time, "time")
    when = _years(find_column(crashes, of_crashes))
    if np.isnan(when).all():
        raise InputError(f"Column {of_crashes!r} of the crashes is empty.")
    refuse_stray_dates(when, row_locator(crashes), accept, of_records=True)
    present = [slug(segment_year) for segment_year in column_names(inventory)]
    name = "year" if isinstance(time, str) and slug(time) not in present else of_roads
    if isinstance(time, str) and slug(name) not in present:
        span = np.arange(np.nanmin(when), np.nanmax(when) + 1)
        label = np.repeat(span, len(inventory))
        inventory = inventory.iloc[np.tile(np.arange(len(inventory)), len(span))]
    else:
        column = find_column(inventory, name)
        label, name = _years(column), str(column.name)
        _refuse_empty(inventory, np.isnan(label), name)
    years = np.unique(label)
    idle = years[~np.isin(years, when)].astype(int)
    if len(idle) and len(when) > CHANCE * (len(years) - len(idle)):
        notes.append(
            f"No crash is recorded in {listing(idle)}, so those rows have 0. If the records do not "
            "cover that time, remove them."
        )
    dates, partial = find_column(crashes, of_crashes).dropna(), {}
    if dates.dtype.kind not in "iuf":
        dates = dates.dt.normalize() if dates.dtype.kind == "M" else dates
        ends = int(np.nanmin(when)), int(np.nanmax(when))
        partial = part_periods(dates, "year", *ends)
        notes += partial.values()
    number = np.where(np.isnan(when), _NONE, pd.Index(years).get_indexer(when))
    return inventory, _Years(
        name, years.astype(int), np.searchsorted(years, label), number, tuple(partial)
    )


def _refuse_empty(inventory: pd.DataFrame, empty: np.ndarray, name: str) -> None:
    if empty.any():
        raise InputError(
            f"Column {name!r} of the inventory is empty in {row_locator(inventory)(empty)}. "
            "Fill it in, or remove those rows."
        )


def _segments(
    inventory: pd.DataFrame, route: str, begin: str, end: str, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the routes' names, and each segment's route, lower milepost and upper milepost."""
    number, routes = pd.factorize(unified(as_names(find_column(inventory, route))), sort=True)
    first, last = _mileposts(inventory, begin), _mileposts(inventory, end)
    for name, empty in ((route, number < 0), (begin, np.isnan(first)), (end, np.isnan(last))):
        _refuse_empty(inventory, empty, name)
    if (first == last).all():
        raise InputError(f"No segment has any length: {begin!r} and {end!r} are the same.")
    for odd, problem in (
        (first > last, "have their mileposts reversed, and are turned round"),
        (first == last, "have no length, and are left out"),
    ):
        if odd.any():
            where = _named(inventory, np.flatnonzero(odd), routes[number], first, last)
            notes.append(f"These segments {problem}: {where}.")
    return routes, number, np.minimum(first, last), np.maximum(first, last)


def _refuse_odd_segments(
    inventory: pd.DataFrame,
    route: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    year: np.ndarray,
    accept: Sequence[str],
) -> None:
    lengths = high - low
    if (vast := lengths > 1000 * np.quantile(lengths[lengths > 0], 0.9, method="lower")).any():
        where = _named(inventory, np.flatnonzero(vast), route, low, high)
        text = f"These segments are over a thousand times as long as most: {where}."
        Question("long_segment", f"{text} Correct their mileposts.").refuse_unless(accept)
    ordered = pd.DataFrame({"route": route, "year": year, "low": low, "high": high})[
        lengths > 0
    ].sort_values(["low", "high"])
    reached = ordered.groupby(["route", "year"])["high"].cummax()
    before = reached.groupby([ordered["route"], ordered["year"]]).shift()
    # A slip in a milepost overlaps a little. A second carriageway lies mostly along the first.
    twice = (
        np.fmin(before, ordered["high"]) - ordered["low"] > 0.9 * (ordered["high"] - ordered["low"])
    ) & before.notna()
    if twice.any():
        where = _named(inventory, np.sort(ordered.index[twice]), route, low, high)
        Question(
            "divided_road",
            f"Some road is listed twice, as if once for each direction: {where}. Its traffic may "
            "be that of one direction or of both. Give each direction a route of its own in both "
            "tables, or keep one row with the traffic of both.",
        ).refuse_unless(accept)


def _named(
    inventory: pd.DataFrame, rows: np.ndarray, route: np.ndarray, low: np.ndarray, high: np.ndarray
) -> str:
    locate = row_locator(inventory)
    texts = (
        f"{locate(np.array([i]))} (route {route[i]}, {low[i]:.10g} to {high[i]:.10g})" for i in rows
    )
    return listing(dict.fromkeys(texts), 4)


def _routes_of(column: pd.Series, routes: np.ndarray, notes: list[str]) -> np.ndarray:
    """Return each crash's number among the routes."""
    number, names = pd.factorize(as_names(column))
    exact = pd.Index(routes).get_indexer(names)
    plain = pd.Series(range(len(routes)), list(map(plain_code, routes)))
    plain = plain[~plain.index.duplicated(keep=False)]
    alike = plain.reindex(list(map(plain_code, names)), fill_value=-1).to_numpy()
    if (guessed := (exact < 0) & (alike >= 0)).any():
        pairs = (
            f"{a!r} for {b!r}" for a, b in zip(names[guessed], routes[alike[guessed]], strict=True)
        )
        notes.append(f"The crashes' routes are written otherwise, and taken: {listing(pairs, 3)}.")
    return np.append(np.where(guessed, alike, exact), _NONE)[number]


def _busiest_points(site: np.ndarray, row: np.ndarray, milepost: np.ndarray) -> dict[str, Any]:
    """Return each site's busiest milepost over all years, so that its rows add up."""
    counts = pd.DataFrame({"site": site[row], "at": milepost}).value_counts(sort=False)
    best = counts.sort_index().sort_values(ascending=False, kind="stable").reset_index()
    point = best.drop_duplicates("site").set_index("site")["at"].reindex(site).to_numpy()
    return {POINT: point, AT_POINT: np.bincount(row[milepost == point[row]], None, len(site))}


def _unplaced_note(reason: np.ndarray) -> Iterator[str]:
    counts = pd.Series(reason[reason != ""]).value_counts()
    if len(counts):
        why = "; ".join(f"{count:,} with {text}" for text, count in counts.items())
        yield (
            f"{counts.sum():,} of {len(reason):,} crashes are not placed: {why}. `unplaced=True` "
            "returns them."
        )


def _gap_notes(table: pd.DataFrame, year: str, severities: list[str]) -> Iterator[str]:
    """Yield notes on routes, and years of a route or severity, with too few crashes for chance."""
    traffic = table[lacks_traffic(table).columns[:1]].fillna(0).prod(axis=1)
    by_route = (
        table.assign(use=table["length"] * traffic).groupby("route")[["crashes", "use"]].sum()
    )
    expected = by_route["use"] * by_route["crashes"].sum() / max(by_route["use"].sum(), 1e-300)
    idle = list(by_route.index[(by_route["crashes"] == 0) & (expected > 10 * CHANCE)])
    if year:
        counts = table.groupby(["route", year])["crashes"].sum().unstack()
        idle += empty_years(counts)
        parts = table.groupby(year)[["crashes", *severities]].sum().T
        if lacking := list(empty_years(parts)):
            yield f"No crash has a code of {listing(lacking)}. See whether the codes changed."
    if idle:
        yield (
            f"No crash is recorded on route {listing(idle)}, so those rows have 0. If the records "
            "do not cover them, remove them from the inventory."
        )


def _traffic_note(table: pd.DataFrame) -> Iterator[str]:
    for name, lacks in lacks_traffic(table).items():
        if lacks.any():
            yield (
                f"{lacks.sum():,} rows have no traffic count in {name!r}. They keep their "
                f"{table['crashes'][lacks].sum():,} crashes, but a model of log({name}) cannot use "
                "them: fill it in, or leave them out."
            )
