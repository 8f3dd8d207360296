"""Shapes, and counts on them whose truth is known."""

import geopandas as gpd
import numpy as np
import shapely

BRITISH_GRID = "EPSG:27700"


def grid(columns, rows, size=500.0, origin=(420_000, 425_000)):
    """Squares, numbered along each row from the south-west."""
    y, x = size * np.array(np.divmod(np.arange(columns * rows), columns))
    x, y = x + origin[0], y + origin[1]
    names = {"zone": [f"Z{number}" for number in range(len(x))]}
    return gpd.GeoDataFrame(names, geometry=shapely.box(x, y, x + size, y + size), crs=BRITISH_GRID)


def smooth_field(shapes, rng, reach=1500.0):
    """A Gaussian process with an sd of 1, which is not the model's own kind of field."""
    places = shapes.centroid.get_coordinates().to_numpy()
    distances = np.linalg.norm(places[:, None] - places, axis=-1)
    return np.linalg.cholesky(np.exp(-distances / reach)) @ rng.standard_normal(len(places))


def counts_on(shapes, rng, effect=0.0):
    """Counts whose risk is alike among neighbours, as the regressor `x` is."""
    x, field = smooth_field(shapes, rng), 0.6 * smooth_field(shapes, rng)
    mean = 10 * np.exp(effect * x + field + rng.normal(0, 0.2, len(shapes)))
    return shapes.assign(x=x, field=field, mean=mean, crashes=rng.poisson(mean))
