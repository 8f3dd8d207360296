"""Tables with geometry: their shapes, which of them are neighbours, and which holds a point.

All geometry is GeoPandas' and Shapely's. They are imported only for a table that has shapes.
"""

import functools
import importlib
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError, listing
from bayes_rs.tables.columns import as_names, as_numbers, find_column, row_locator

DEGREES = "EPSG:4326"
# Shapes touch if they are within this share of a typical one's size, as simplified borders are.
_TOLERANCE = 0.02
_NEAREST_POINTS = 4


def geo(module: str = "geopandas") -> Any:
    """Return a library of the `geo` extra."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            "Shapes and maps need GeoPandas: install bayes_rs with its [geo] extra."
        ) from None


def geometry_columns(table: pd.DataFrame) -> list[Any]:
    """Return the names of the columns of shapes, with a GeoDataFrame's active one first."""
    names = [name for name, dtype in table.dtypes.items() if dtype.name == "geometry"]
    return sorted(names, key=lambda name: name != getattr(table, "active_geometry_name", None))


def geometry_of(table: pd.DataFrame) -> Any:
    """Return the table's shapes as a GeoSeries, or None if it has none."""
    names = geometry_columns(table)
    return geo().GeoSeries(table[names[0]]) if names else None


def points_at(table: pd.DataFrame, columns: tuple[str, ...]) -> Any:
    """Return the points of two columns of coordinates: in degrees, if they can be."""
    x, y = coordinates(table, columns)
    points = geo().points_from_xy(x, y, crs=DEGREES if are_degrees(x, y) else None)
    points[np.isnan(x + y) | ((x == 0) & (y == 0))] = None
    return geo().GeoSeries(points, table.index)


def coordinates(table: pd.DataFrame, columns: Any) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(columns, str) or len(columns) != 2:
        raise InputError('Coordinates are two columns, east first: ("longitude", "latitude").')
    x, y = (as_numbers(find_column(table, name), row_locator(table)) for name in columns)
    return x, y


def are_degrees(x: np.ndarray, y: np.ndarray) -> bool:
    """Return True if most of the coordinates that are given could be degrees, in either order."""
    sizes = np.fmax(abs(x), abs(y))
    return bool((sizes[sizes > 0] <= 180).sum() > (sizes > 180).sum())


def in_metres(shapes: Any) -> Any:
    """Return the shapes in a projection that is true to distance about their middle."""
    west, south, east, north = shapes.total_bounds
    middle = geo().points_from_xy([(west + east) / 2], [(south + north) / 2], crs=shapes.crs)
    (point,) = middle.to_crs(DEGREES)
    return shapes.to_crs(f"+proj=aeqd +lon_0={point.x} +lat_0={point.y} +datum=WGS84")


@functools.lru_cache(maxsize=4)
def neighbour_pairs(shapes: tuple[bytes | None, ...], crs: str) -> np.ndarray:
    """Return two rows of numbers: the shapes that touch, or the points that are nearest.

    The shapes are in well-known binary. Each pair is listed once, with the lower number first.
    """
    from scipy.spatial import KDTree

    shapely, series = geo("shapely"), geo().GeoSeries.from_wkb(list(shapes), crs=crs or None)
    series = series[series.notna() & ~series.is_empty]
    if len(series) < 2:
        return np.empty((2, 0), int)
    series = in_metres(series) if series.crs and series.crs.is_geographic else series
    sizes = np.where(series.area > 0, np.sqrt(series.area), series.length)
    if sizes.any():
        reach = _TOLERANCE * np.median(sizes[sizes > 0])
        pairs = shapely.STRtree(series.array).query(series.array, "dwithin", reach)
    else:
        places = series.centroid.get_coordinates().to_numpy()
        nearest = KDTree(places).query(places, min(_NEAREST_POINTS + 1, len(places)))[1]
        pairs = np.array([np.repeat(np.arange(len(places)), nearest.shape[1]), nearest.ravel()])
    pairs = np.sort(series.index.to_numpy()[pairs], axis=0)
    return np.unique(pairs[:, pairs[0] < pairs[1]], axis=1)


def near_pairs(points: Any, shapes: Any, metres: float) -> pd.DataFrame:
    """Return each `point` and `shape` that are within so many metres, with their `distance`.

    A point in a zone is judged in the zones' own projection, where a border is exactly drawn.
    """
    shapely, pairs = geo("shapely"), []
    points = points.to_crs(shapes.crs) if shapes.crs else points
    if (shapely.area(shapes.array) > 0).any():
        shape, point = shapely.STRtree(points.array).query(shapes.array, "intersects")
        pairs.append(pd.DataFrame({"point": points.index[point], "shape": shape, "distance": 0.0}))
        points = points.drop(points.index[np.unique(point)])
    if shapes.crs:
        shapes = in_metres(shapes)
        points = points.to_crs(shapes.crs)
    # A centimetre keeps a point on the outer border, which another projection may round off it.
    reach = max(metres, 0.01 * bool(shapes.crs))
    shape, point = shapely.STRtree(points.array).query(shapes.array, "dwithin", reach)
    distance = shapely.distance(points.array[point], shapes.array[shape]).round(3)
    pairs.append(pd.DataFrame({"point": points.index[point], "shape": shape, "distance": distance}))
    return pd.concat(pairs)


def shapes_named(names: Any, shapes: pd.DataFrame, column: str | None = None) -> Any:
    """Return the shape of each name, or None, by the column of `shapes` that has most of them."""
    from bayes_rs.tables.countries import country_name
    from bayes_rs.tables.records import plain_code

    if (geometry := geometry_of(shapes)) is None:
        raise InputError("The shapes must be a GeoDataFrame, as brs.read_table gives for GeoJSON.")
    number, distinct = pd.factorize(as_names(pd.Series(names)))
    spellings = [list(map(plain_code, distinct))]
    if any(codes := [len(name) == 3 and name.isupper() and name.isalpha() for name in distinct]):
        pairs = zip(distinct, codes, strict=True)
        spellings.append([plain_code((is_code and country_name(x)) or x) for x, is_code in pairs])
    others = shapes.drop(columns=geometry_columns(shapes))
    others = others.reset_index() if any(shapes.index.names) else others
    candidates = [find_column(shapes, column)] if column else [x for _, x in others.items()]
    options = [(pd.Index(map(plain_code, as_names(x))), y) for x in candidates for y in spellings]
    keys, wanted = max(
        options, key=lambda x: len(x[0].intersection(x[1])), default=(pd.Index([]), [])
    )
    if not set(keys) & set(wanted):
        raise InputError(f"No column of the shapes has any of {listing(distinct, 4)}.")
    by_key = geo().GeoDataFrame(geometry=geometry.set_axis(keys))
    by_key = by_key if keys.is_unique else by_key.dissolve(level=0)  # as islands may be apart
    return by_key.geometry.reindex([*wanted, None]).iloc[number].reset_index(drop=True)
