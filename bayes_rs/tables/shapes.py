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
from bayes_rs.tables.names import slug
from bayes_rs.tables.records import plain_code

DEGREES = "EPSG:4326"
# Shapes touch if they are within this share of a typical one's size, as simplified borders are.
_TOLERANCE = 0.02
_NEAREST_POINTS = 4
# In the Earth's radii: about 300 km, over which a projection is true to 1 part in 1,000.
_REGION = 0.05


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
    if are_degrees(x, y) and (np.nanmax(abs(y)) > 90 or slug(columns[0]).startswith("lat")):
        x, y = y, x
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


def is_on_the_globe(shapes: Any) -> bool:
    """Return True if the shapes' projection says where on the Earth they are."""
    return bool(shapes.crs and shapes.crs.geodetic_crs)


def in_metres(shapes: Any) -> Any:
    """Return the shapes in a projection that is true to distance about the middle one of them."""
    places = _directions(shapes)
    middle = places[np.nanargmin(np.linalg.norm(places - np.nanmedian(places, axis=0), axis=1))]
    east, north = np.degrees([np.arctan2(middle[1], middle[0]), np.arcsin(middle[2])])
    return shapes.to_crs(f"+proj=aeqd +lon_0={east} +lat_0={north} +datum=WGS84")


def regions(shapes: Any) -> list[np.ndarray]:
    """Return the shapes' numbers, in sets that are small enough to measure in one projection."""
    cubes = pd.DataFrame(np.round(_directions(shapes) / _REGION))
    return list(cubes.groupby([0, 1, 2]).indices.values())


def _directions(shapes: Any) -> np.ndarray:
    """Return a point of each shape as a direction from the Earth's centre, which has no seam."""
    shapely = geo("shapely")
    corners, owners = shapely.get_coordinates(shapes.array, return_index=True)
    owners, firsts = np.unique(owners, return_index=True)
    to_degrees = geo("pyproj").Transformer.from_crs(shapes.crs, DEGREES, always_xy=True)
    east, north = np.radians(to_degrees.transform(*corners[firsts].T.tolist()))
    if not (abs(north) <= np.pi / 2).all():
        raise InputError(
            f"The shapes are said to be in {shapes.crs.name}, and their coordinates cannot be. "
            "Save them with their true projection, or use set_crs(..., allow_override=True)."
        )
    places = np.full((len(shapes), 3), np.nan)
    places[owners] = np.c_[
        np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    ]
    return places


def lengths_in_km(shapes: Any) -> np.ndarray:
    lengths = np.full(len(shapes), np.nan)
    for numbers in regions(shapes):
        lengths[numbers] = in_metres(shapes.iloc[numbers]).length / 1000
    return lengths


@functools.lru_cache(maxsize=4)
def neighbour_pairs(shapes: tuple[bytes | None, ...], crs: str) -> np.ndarray:
    """Return two rows of numbers: the shapes that touch or, if few do, those that are nearest.

    The shapes are in well-known binary. Each pair is listed once, with the lower number first.
    """
    from scipy.spatial import KDTree

    shapely, series = geo("shapely"), geo().GeoSeries.from_wkb(list(shapes), crs=crs or None)
    series = series[series.notna() & ~series.is_empty]
    if len(series) < 2:
        return np.empty((2, 0), int)
    series = in_metres(series) if series.crs and series.crs.is_geographic else series
    sizes = np.where(series.area > 0, np.sqrt(series.area), series.length)
    reach = _TOLERANCE * np.median(sizes)
    pairs = shapely.STRtree(series.array).query(series.array, "dwithin", reach)
    if not reach or len(np.unique(pairs[0, pairs[0] != pairs[1]])) < len(series) / 2:
        places = series.centroid.get_coordinates().to_numpy()
        nearest = KDTree(places).query(places, min(_NEAREST_POINTS + 1, len(places)))[1]
        pairs = np.array([np.repeat(np.arange(len(places)), nearest.shape[1]), nearest.ravel()])
    pairs = np.sort(series.index.to_numpy()[pairs], axis=0)
    return np.unique(pairs[:, pairs[0] < pairs[1]], axis=1)


def near_pairs(points: Any, shapes: Any, metres: np.ndarray) -> pd.DataFrame:
    """Return each `point` and `shape` that are within that shape's `metres`, and their `distance`.

    A point in a zone is judged in the zones' own projection, where a border is exactly drawn.
    """
    shapely, is_located = geo("shapely"), is_on_the_globe(shapes)

    def pairs(points: Any, shapes: Any, reach: np.ndarray | None) -> pd.DataFrame:
        tree, how = shapely.STRtree(points.array), "intersects" if reach is None else "dwithin"
        shape, point = tree.query(shapes.array, how, reach)
        ends = points.array[point], shapes.array[shape]
        distance = 0.0 if reach is None else shapely.distance(*ends).round(3)
        columns = {"point": points.index[point], "shape": shapes.index[shape], "distance": distance}
        return pd.DataFrame(columns)

    points, each = points.to_crs(shapes.crs) if is_located else points, []
    if (are_zones := shapely.area(shapes.array) > 0).any():
        each.append(pairs(points, shapes[are_zones], None))
        points = points.drop(each[0]["point"].unique()) if are_zones.all() else points
    if not is_located:
        return pd.concat([*each, pairs(points, shapes, metres)])
    for numbers in regions(shapes):
        some = in_metres(shapes.iloc[numbers])
        # A centimetre keeps a point on the outer border, which another projection may round off it.
        reach = np.maximum(metres[numbers], 0.01)
        west, south, east, north = some.total_bounds + reach.max() * np.array([-1, -1, 1, 1])
        there = geo("pyproj").Transformer.from_crs(points.crs, some.crs, always_xy=True)
        x, y = there.transform(points.x.to_numpy(), points.y.to_numpy())
        near = (west <= x) & (x <= east) & (south <= y) & (y <= north)
        each.append(
            pairs(geo().GeoSeries.from_xy(x[near], y[near], index=points.index[near]), some, reach)
        )
    return pd.concat(each)


def shapes_named(names: Any, shapes: pd.DataFrame) -> Any:
    """Return the shape of each name, or None.

    They are sought in the shapes' column of the same name, or else in the one that has most.
    """
    from bayes_rs.tables.countries import country_name

    if (geometry := geometry_of(shapes)) is None:
        raise InputError("The shapes must be a GeoDataFrame, as brs.read_table gives for GeoJSON.")
    number, distinct = pd.factorize(as_names(pd.Series(names)))
    codes = [len(name) == 3 and name.isupper() and name.isalpha() for name in distinct]
    in_full = [
        (is_code and country_name(x)) or x for x, is_code in zip(distinct, codes, strict=True)
    ]
    others = pd.DataFrame(shapes.drop(columns=geometry_columns(shapes)))
    others = others.reset_index() if any(shapes.index.names) else others
    joins = [
        (str(column), pd.Index(map(spelt, as_names(values))), list(map(spelt, wanted)))
        for spelt in (str, plain_code)
        for wanted in (distinct, in_full)
        for column, values in others.items()
    ]

    def merit(join: tuple[str, pd.Index, list[str]]) -> tuple[bool, int]:
        count = len(set(join[1]) & set(join[2]))
        return bool(count) and slug(join[0]) == slug(getattr(names, "name", "")), count

    if not joins or not merit(best := max(joins, key=merit))[1]:
        raise InputError(f"No column of the shapes has any of {listing(distinct, 4)}.")
    column, keys, wanted = best
    for rival in (x for x in joins if x[0] != column and merit(x) == merit(best)):
        if any(
            (rival[1] == a).tolist() != (keys == b).tolist()
            for a, b in zip(rival[2], wanted, strict=True)
        ):
            raise InputError(
                f"The shapes' columns {column!r} and {rival[0]!r} both have these names, for "
                "different shapes. Give the right one the name that it has in the table."
            )
    by_key = geo().GeoDataFrame(geometry=geometry.set_axis(keys))[keys.isin(wanted)]
    by_key = by_key if by_key.index.is_unique else by_key.dissolve(level=0)  # as a region's islands
    return by_key.geometry.reindex([*wanted, None]).iloc[number].reset_index(drop=True)
