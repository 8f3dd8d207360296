"""Maps, in plots, reports and studies."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from bayes_rs.cli import main
from bayes_rs.reporting.contents import Contents
from bayes_rs.tables.shapes import shapes_named
from tests.helpers import fit_at_some_points
from tests.places import counts_on, grid

KINDS = {
    "zones": lambda x: x.geometry,
    "lines": lambda x: x.exterior,
    "points": lambda x: x.centroid,
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("column", ["excess", "expected", "rank"])
def test_a_map_shows_the_screening(kind, column):
    data = counts_on(grid(4, 4), np.random.default_rng(0))
    model = brs.CountRegression("crashes ~ x", group="zone")
    fit = fit_at_some_points(model, data.set_geometry(KINDS[kind](data)))
    drawn, table = brs.plots.map(fit, column=column).table(), brs.screen(fit)
    assert drawn["Name"].tolist() == table.index.tolist()
    np.testing.assert_allclose(drawn["X"], table[column])
    is_clear = table["excess_lower"] * table["excess_upper"] > 0
    assert (drawn["Series"] == "Clear").tolist() == is_clear.tolist()


def test_each_value_is_painted_on_the_shape_of_its_name():
    table = pd.DataFrame({"country": ["NOR", "SWE", "FIN"], "rate": [1.0, 9.0, 5.0]})
    shapes = grid(3, 1).assign(name=["Sweden", "Denmark", "Norway"])
    with pytest.warns(brs.DataWarning, match="no shape for FIN"):
        painted = brs.plots.map(table, shapes, "rate").axes[0].collections[-1]
    lefts = [path.vertices[:, 0].min() for path in painted.get_paths()]
    assert lefts == [421_000, 420_000]
    lightness = painted.get_facecolor()[:, :3].sum(axis=1)
    assert lightness[0] > lightness[1]
    with pytest.raises(brs.InputError, match="one row for each shape"):
        brs.plots.map(pd.concat([table, table]), shapes, "rate")


def test_numbered_zones_are_not_joined_to_another_column_of_numbers():
    shapes = grid(3, 1).assign(objectid=[1, 2, 3], zone=[3, 1, 2])[["objectid", "zone", "geometry"]]
    joined = shapes_named(pd.Series([1, 2, 3], name="zone"), shapes)
    assert joined.geom_equals(shapes.geometry[[1, 2, 0]], align=False).all()
    with pytest.raises(brs.InputError, match="'objectid' and 'zone' both"):
        shapes_named(pd.Series([1, 2, 3], name="area"), shapes)


def test_a_ranking_of_regions_gets_a_map_and_one_of_road_users_none(tmp_path):
    shapes = grid(3, 2)
    levels = [shapes["zone"], ["Car", "Foot"], range(2005, 2020)]
    table = pd.MultiIndex.from_product(levels).to_frame(False, ["zone", "user", "year"])
    table = table.assign(deaths=np.random.default_rng(0).poisson(80, len(table)), population=1e6)
    model = brs.StateSpace("deaths ~ 1", "year", group=["zone", "user"])

    def maps(contents):
        pictures = (x for section in contents.sections for x in section.pictures)
        return [set(x.figure.table()["Name"]) for x in pictures if x.title.startswith("Map")]

    with_geometry = maps(Contents.from_fit(fit_at_some_points(model, shapes.merge(table))))
    assert with_geometry and all(names == set(shapes["zone"]) for names in with_geometry)
    fit = fit_at_some_points(model, table)
    assert not maps(Contents.from_fit(fit))
    assert maps(Contents.from_fit(fit, shapes=shapes)) == with_geometry
    with pytest.raises(brs.InputError, match="No column of the shapes"):
        brs.report(fit, tmp_path / "r.html", shapes=shapes.assign(zone=list("abcdef")))


@pytest.mark.long
def test_the_town_demo_writes_its_screening_for_a_gis(tmp_path):
    assert main(["demo", "town", "--out", str(tmp_path)]) == 0
    screened = gpd.read_file(tmp_path / "screening.geojson").set_index("site")
    zones, crashes = (brs.load_dataset(f"town{name}_simulated") for name in ("", "_crashes"))
    worst = zones.set_index("zone").geometry[screened.index[0]]
    inside = gpd.GeoSeries.from_xy(crashes["longitude"], crashes["latitude"]).within(worst)
    assert screened.geometry.iloc[0].equals(worst) and screened["observed"].iloc[0] == inside.sum()
    assert "Map of the zones" in (tmp_path / "report.html").read_text("utf-8")
    assert len(brs.plots.map(brs.load(tmp_path / "fit.nc")).table()) == len(zones)
