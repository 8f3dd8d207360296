"""Place crashes by their coordinates: in a zone, or at the nearest segment or junction."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError, listing
from bayes_rs.tables.shapes import (
    DEGREES,
    are_degrees,
    coordinates,
    geo,
    geometry_of,
    is_on_the_globe,
    near_pairs,
    regions,
)

# In metres: how far a crash may be from a line or a point, unless the user says.
WITHIN = 30.0
_NO_PROJECTION = (
    "The shapes do not say what their projection is. Give a shapefile its .prj, or use "
    "shapes.set_crs(...)."
)


def shape_of_each(
    crashes: pd.DataFrame,
    shapes: Any,
    at: Any,
    within: float | None,
    crs: str | int | None,
    crash_year: np.ndarray,
    shape_year: np.ndarray,
) -> tuple[np.ndarray, dict[str, np.ndarray], list[str]]:
    """Return each crash's row among the shapes or -1, the reasons for a -1, and any notes.

    A crash goes to a junction that is within reach, or else to the nearest shape of its year. In
    zones that overlap it goes to the smallest, and on a border to the first.
    """
    shapes = shapes.reset_index(drop=True)
    if within is not None and not 0 <= within < np.inf:
        raise InputError(f"`within` is a distance in metres, such as 30, not {within!r}.")
    if (lacking := shapes.isna() | shapes.is_empty).any():
        rows = listing(np.flatnonzero(lacking))
        raise InputError(f"The shapes' rows {rows}, counted from 0, have no geometry. Remove them.")
    shapely, (site, distinct) = geo("shapely"), sites_of(shapes)
    dimension = shapely.get_dimensions(distinct.array)
    metres = (
        np.where(dimension == 2, 0, WITHIN) if within is None else np.full(len(distinct), within)
    )
    west, south, east, north = shapes.total_bounds
    if shapes.crs is None and are_degrees(np.array([west, east]), np.array([south, north])):
        distinct = distinct.set_crs(DEGREES) if are_degrees(*_given(crashes, at)[:2]) else distinct
    if is_on_the_globe(distinct):
        regions(distinct)  # which refuses a projection that they cannot be in
    elif (metres.any() and not distinct.crs) or crs:
        raise InputError(_NO_PROJECTION)
    elif distinct.crs:  # a local grid
        metres = metres / distinct.crs.axis_info[0].unit_conversion_factor
    points, reasons, notes = _points(crashes, distinct, at, crs)
    usable = ~(reasons["no coordinates"] | reasons["coordinates of (0, 0)"]) & (crash_year >= 0)
    pairs = near_pairs(points[usable], distinct, metres)
    rows = pd.DataFrame({"shape": site, "year": shape_year}).drop_duplicates().reset_index()
    pairs = pairs.assign(year=crash_year[pairs["point"]]).merge(rows)
    shared = pairs[pairs["point"].duplicated(keep=False) & (pairs["distance"] == 0)]
    areas, pairs["size"] = shapely.area(distinct.array), 0.0
    if areas.any() and len(shared):
        places = points[shared["point"]]
        places = places.to_crs(distinct.crs) if is_on_the_globe(distinct) else places
        is_inside = shapely.contains(distinct.array[shared["shape"]], places.array)
        pairs.loc[shared.index[is_inside], "size"] = areas[shared["shape"]][is_inside]
        if count := shared["point"][is_inside].duplicated().sum():
            notes.append(
                f"Zones overlap at {count:,} crashes. Each is in the smallest that has it."
            )
    pairs["is_no_junction"] = dimension[pairs["shape"]] > 0
    best = pairs.sort_values(["is_no_junction", "distance", "size", "index"]).drop_duplicates(
        "point"
    )
    row = np.full(len(crashes), -1)
    row[best["point"]] = best["index"]
    reach = WITHIN if within is None else within
    reasons[f"no shape within {reach:g} m" if metres.any() else "a place outside every shape"] = (
        row < 0
    )

    return row, {reason: is_so & (row < 0) for reason, is_so in reasons.items()}, notes


def sites_of(shapes: Any) -> tuple[np.ndarray, Any]:
    """Return each row's number among the distinct shapes, and those shapes."""
    number = pd.factorize(shapes.normalize().to_wkb())[0]  # in whichever direction it was drawn
    return number, shapes.iloc[np.unique(number, return_index=True)[1]].reset_index(drop=True)


def _given(crashes: pd.DataFrame, at: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    """Return the crashes' coordinates, and their projection if the table knows it."""
    points = geometry_of(crashes)
    if at is not None:
        x, y = coordinates(crashes, at)
        are_its_own = points is not None and np.allclose(points.bounds["minx"], x, equal_nan=True)
        return x, y, points.crs if are_its_own else None
    if points is None:
        raise InputError('Name the crashes\' coordinates, as at=("longitude", "latitude").')
    shapely = geo("shapely")
    middles = shapely.centroid(points.where(~points.is_empty).array)
    return shapely.get_x(middles), shapely.get_y(middles), points.crs


def _points(
    crashes: pd.DataFrame, shapes: Any, at: Any, crs: str | int | None
) -> tuple[Any, dict[str, np.ndarray], list[str]]:
    """Return the crashes as points, which of them cannot be used and why, and any notes."""
    x, y, of_table = _given(crashes, at)
    pyproj, notes, projection = geo("pyproj"), list[str](), None
    if is_on_the_globe(shapes):
        projection = crs or of_table or (DEGREES if are_degrees(x, y) else shapes.crs)
    try:
        projection = projection and pyproj.CRS(projection)
    except pyproj.exceptions.CRSError:
        raise InputError(f'`crs` names a projection, such as "EPSG:27700", not {crs!r}.') from None

    # The shapes' box in the crashes' projection, with a margin, shows which way round they are.
    box = shapes.total_bounds
    if projection:
        box = pyproj.Transformer.from_crs(shapes.crs, projection, True).transform_bounds(*box)
    west, south, east, north = box
    margin = max(0.1 * max(east - west, north - south), 0.01 if are_degrees(x, y) else 1000)

    def in_box(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        beyond = west - margin < x, x < east + margin
        is_across = (np.logical_and if west <= east else np.logical_or)(*beyond)  # the date line
        return is_across & (south - margin < y) & (y < north + margin)

    inside = in_box(x, y)
    swapped, at_zero = in_box(y, x) & ~inside, (x == 0) & (y == 0)
    if swapped.sum() > inside.sum():
        raise InputError(
            "The coordinates are swapped. `at` takes the longitude or the easting first, and then "
            "the latitude or the northing."
        )
    if not ((inside & ~at_zero).any() or projection):
        raise InputError(f"No crash is near the shapes. {_NO_PROJECTION}")
    if not ((inside & ~at_zero).any() or crs or of_table or are_degrees(x, y)):
        raise InputError(
            "No crash is near the shapes, so the projection of the coordinates cannot be told. "
            'Give it, as crs="EPSG:27700".'
        )
    reasons: dict[str, Any] = {
        "no coordinates": np.isnan(x + y),
        "coordinates of (0, 0)": at_zero,
        "swapped coordinates": swapped,
        "a place far from all the shapes": ~inside,
    }
    return geo().GeoSeries.from_xy(x, y, crs=projection), reasons, notes
