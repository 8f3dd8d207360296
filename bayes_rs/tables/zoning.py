"""Place crashes by their coordinates: in a zone, or at the nearest segment or junction."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError
from bayes_rs.tables.shapes import DEGREES, are_degrees, coordinates, geo, geometry_of, near_pairs

# In metres: how far a crash may be from a line or a point, unless the user says.
WITHIN = 30.0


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

    A crash goes to the nearest shape of its year; or of several that are as near, to the first.
    """
    shapes = shapes.reset_index(drop=True)
    are_zones = bool((geo("shapely").area(shapes.array) > 0).any())
    metres = (0 if are_zones else WITHIN) if within is None else within
    if not 0 <= metres < np.inf:
        raise InputError(f"`within` is a distance in metres, such as 30, not {within!r}.")
    west, south, east, north = shapes.total_bounds
    if shapes.crs is None and are_degrees(np.array([west, east]), np.array([south, north])):
        shapes = shapes.set_crs(DEGREES) if _are_in_degrees(crashes, at) else shapes
    if shapes.crs is None and (metres or crs):
        raise InputError(
            "The shapes do not say what their projection is, so distances in metres cannot be "
            "told. Give a shapefile its .prj, or use shapes.set_crs(...)."
        )
    points, reasons, notes = _points(crashes, shapes, at, crs)
    site, distinct = sites_of(shapes)
    usable = ~np.any(list(reasons.values()), axis=0) & (crash_year >= 0)
    pairs = near_pairs(points[usable], distinct, metres)
    rows = pd.DataFrame({"shape": site, "year": shape_year}).drop_duplicates().reset_index()
    pairs = pairs.assign(year=crash_year[pairs["point"]]).merge(rows)
    best = pairs.sort_values(["distance", "index"]).drop_duplicates("point")
    row = np.full(len(crashes), -1)
    row[best["point"]] = best["index"]
    missed = f"no shape within {metres:g} m" if metres else "a place outside every shape"
    return row, reasons | {missed: row < 0}, notes


def sites_of(shapes: Any) -> tuple[np.ndarray, Any]:
    """Return each row's number among the distinct shapes, and those shapes."""
    number = pd.factorize(shapes.to_wkb(), use_na_sentinel=False)[0]
    return number, shapes.iloc[np.unique(number, return_index=True)[1]].reset_index(drop=True)


def _given(crashes: pd.DataFrame, at: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    """Return the crashes' coordinates, and their projection if the table knows it."""
    if at is not None:
        return *coordinates(crashes, at), None
    if (points := geometry_of(crashes)) is None:
        raise InputError('Name the crashes\' coordinates, as at=("longitude", "latitude").')
    shapely = geo("shapely")
    middles = shapely.centroid(points.where(~points.is_empty).array)
    return shapely.get_x(middles), shapely.get_y(middles), points.crs


def _are_in_degrees(crashes: pd.DataFrame, at: Any) -> bool:
    return are_degrees(*_given(crashes, at)[:2])


def _points(
    crashes: pd.DataFrame, shapes: Any, at: Any, crs: str | int | None
) -> tuple[Any, dict[str, np.ndarray], list[str]]:
    """Return the crashes as points, which of them cannot be used and why, and any notes."""
    x, y, of_table = _given(crashes, at)
    pyproj, notes = geo("pyproj"), []
    if not (projection := crs or of_table):
        projection = DEGREES if are_degrees(x, y) and shapes.crs else shapes.crs
        if projection is shapes.crs and shapes.crs:
            notes = [
                f"The coordinates are taken to be in the shapes' projection, {pyproj.CRS(projection).name}."
            ]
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
        is_across = (west - margin < x) & (x < east + margin)
        return is_across & (south - margin < y) & (y < north + margin)

    inside = in_box(x, y)
    swapped, at_zero = in_box(y, x) & ~inside, (x == 0) & (y == 0)
    if swapped.sum() > inside.sum():
        raise InputError(
            "The coordinates are swapped. `at` takes the longitude or the easting first, and then "
            "the latitude or the northing."
        )
    if not (inside & ~at_zero).any():
        raise InputError(
            "No crash is near the shapes, so the projection of the coordinates cannot be told. "
            'Give it, as crs="EPSG:27700".'
        )
    reasons = {
        "no coordinates": np.isnan(x + y),
        "coordinates of (0, 0)": at_zero,
        "swapped coordinates": swapped,
        "a place far from all the shapes": ~inside,
    }
    return geo().GeoSeries.from_xy(x, y, crs=projection), reasons, notes
