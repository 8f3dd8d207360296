"""Crashes placed on shapes by their coordinates, and files of shapes."""

import shutil
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

import bayes_rs as brs
from tests.helpers import outside_table
from tests.places import BRITISH_GRID, grid

DEGREES = ("longitude", "latitude")
pytestmark = pytest.mark.filterwarnings("ignore::bayes_rs.DataWarning")


def crashes_at(*places):
    """Crashes at so many metres from the grid's corner, with both kinds of coordinates."""
    x, y = (np.array(places, float) + np.array([420_000, 425_000])).T
    points = gpd.GeoSeries.from_xy(x, y, crs=BRITISH_GRID).to_crs(4326)
    return pd.DataFrame({"east": x, "north": y, "longitude": points.x, "latitude": points.y})


@pytest.mark.parametrize("at", [DEGREES, ("east", "north")])
def test_a_crash_on_a_border_is_placed_once(at):
    crashes = crashes_at((100, 100), (500, 100), (500, 500), (0, 700), (900, 900))
    table = brs.place_crashes(crashes, grid(2, 2), at=at)
    assert isinstance(table, gpd.GeoDataFrame) and table["crashes"].sum() == 5
    assert at == DEGREES or table["crashes"].tolist() == [3, 0, 1, 1]


@pytest.mark.parametrize("crs", [BRITISH_GRID, 4326, 3857, "+proj=utm +zone=30 +units=ft"])
def test_within_is_in_metres_whatever_the_projection(crs):
    x, y = 420_000, 425_000
    shapes = [shapely.LineString([(x, y + k), (x + 1000, y + k)]) for k in (0, 50)]
    roads = gpd.GeoDataFrame(geometry=[*shapes, shapely.Point(x, y + 500)], crs=BRITISH_GRID)
    crashes = crashes_at((9, 20), (9, 27), (9, -29), (9, -31), (20, 520), (25, 525))
    table = brs.place_crashes(crashes, roads.to_crs(crs), at=DEGREES, within=30)
    assert table["crashes"].tolist() == [2, 1, 1]
    assert table["length_km"].tolist() == pytest.approx([1, 1, 0], abs=0.002)


def test_a_junction_has_its_crashes_and_a_ward_those_of_its_city():
    x, y = 420_000, 425_000
    shapes = [shapely.LineString([(x, y), (x + 900, y)]), shapely.Point(x + 500, y)]
    roads = gpd.GeoDataFrame(geometry=[*shapes, shapely.box(0, 0, 9, 9)], crs=BRITISH_GRID)
    crashes = crashes_at((502, 1), (500, 0), (100, 5))
    assert brs.place_crashes(crashes, roads, at=DEGREES)["crashes"].tolist() == [1, 2, 0]
    zones = pd.concat([grid(1, 1, 1000), grid(2, 2)]).set_index("zone").assign(date="2011-05-01")
    crashes = crashes_at((100, 100), (700, 700)).assign(date=["2019-05-01", "2020-05-01"])
    table = brs.place_crashes(crashes, zones, at=DEGREES, time="date")
    assert table.query("crashes > 0")[["zone", "year"]].to_numpy().tolist() == [
        ["Z0", 2019],
        ["Z3", 2020],
    ]
    assert table.query("site == 0")["crashes"].sum() == 0


def test_distances_hold_on_far_islands_and_across_the_date_line():
    geod, starts = pyproj.Geod(ellps="WGS84"), [(2.3, 48.8), (55.5, -21.1), (179.996, -16.8)]
    lines = [shapely.LineString([start, geod.fwd(*start, 90, 1000)[:2]]) for start in starts]
    places = [geod.fwd(*start, 0, metres)[:2] for start in starts for metres in (29, 31)]
    roads = gpd.GeoDataFrame(geometry=lines, crs=4326)
    table = brs.place_crashes(pd.DataFrame(places, columns=DEGREES), roads, at=DEGREES)
    assert table["crashes"].tolist() == [1, 1, 1]
    assert table["length_km"].tolist() == pytest.approx([1, 1, 1], abs=0.001)


def test_bad_coordinates_are_set_aside_by_name():
    crashes = crashes_at(*[(100, 100)] * 6, (1500, 100))
    crashes.loc[0, list(DEGREES)] = 0
    crashes.loc[1, list(DEGREES)] = crashes.loc[2, ["latitude", "longitude"]].to_numpy()
    crashes.loc[2, "latitude"] = np.nan
    assert brs.place_crashes(crashes, grid(2, 2), at=DEGREES, unplaced=True)["reason"].tolist() == [
        "coordinates of (0, 0)", "swapped coordinates", "no coordinates",
        "a place outside every shape",
    ]  # fmt: skip


def test_what_cannot_be_told_is_refused():
    crashes, zones = crashes_at((100, 100), (700, 100)), grid(2, 2)
    with pytest.raises(brs.InputError, match="swapped"):
        brs.place_crashes(crashes, zones, at=DEGREES[::-1])
    with pytest.raises(brs.InputError, match="cannot be told"):
        brs.place_crashes(crashes, zones.to_crs(4326), at=("east", "north"))
    with pytest.raises(brs.InputError, match="do not say what their projection is"):
        brs.place_crashes(crashes, zones.set_crs(None, allow_override=True), at=DEGREES, within=9)
    told = brs.place_crashes(crashes, zones.to_crs(4326), at=("east", "north"), crs=27700)
    assert told["crashes"].tolist() == [1, 1, 0, 0]


def test_leeds_agrees_with_a_count_by_hand():
    crashes = outside_table("leeds_crashes.csv.gz")
    origin = np.array([410_000.5, 420_000.5])  # so that no crash is on a border
    column, row = ((crashes[["easting", "northing"]] - origin) // 1000).to_numpy().T
    inside = (column >= 0) & (column < 40) & (row >= 0) & (row < 32)
    by_hand = crashes[inside].groupby([(40 * row + column)[inside], "year"]).size()
    table = brs.place_crashes(
        crashes, grid(40, 32, 1000, origin), at=("easting", "northing"), time="year"
    )
    ours = table.query("crashes > 0").set_index(["site", "year"])["crashes"]
    assert len(table) == 40 * 32 * 10 and ours.to_dict() == by_hand.to_dict()
    # The two datums differ by a metre or two, which moves a few across a border.
    in_degrees = brs.place_crashes(crashes, grid(40, 32, 1000, origin), at=DEGREES, time="year")
    assert abs(in_degrees["crashes"] - table["crashes"]).sum() < 0.02 * len(crashes)


@pytest.mark.parametrize("name", ["zones.geojson", "zones.gpkg", "zones.shp"])
@pytest.mark.parametrize("zipped", [False, True])
def test_a_file_of_shapes_is_read(name, zipped, tmp_path):
    zones, path = grid(2, 2).assign(zone=["01", "02", "Łódź", "04"]), tmp_path / "in" / name
    path.parent.mkdir()
    zones.to_file(path)
    table = brs.read_table(
        shutil.make_archive(tmp_path / "z", "zip", tmp_path, "in") if zipped else path
    )
    assert table.crs == zones.crs and table["zone"].tolist() == zones["zone"].tolist()
    assert table.geom_equals(zones).all()


def test_layers_are_chosen_and_links_are_not_followed(tmp_path):
    for layer, size in (("wards", 2), ("districts", 1)):
        grid(size, size).to_file(tmp_path / "a.gpkg", layer=layer)
    with pytest.raises(brs.InputError, match="'wards', 'districts'"):
        brs.read_table(tmp_path / "a.gpkg")
    assert len(brs.read_table(tmp_path / "a.gpkg", sheet="wards")) == 4
    crs = '"crs": {"type": "link", "properties": {"href": "projection.txt"}}'
    (tmp_path / "a.json").write_text(f'{{"type": "FeatureCollection", {crs}, "features": []}}')
    with pytest.raises(brs.InputError, match="is a link"):
        brs.read_table(tmp_path / "a.json")


def test_without_the_extra_the_error_names_it(tmp_path, monkeypatch):
    grid(1, 1).to_file(tmp_path / "zones.geojson")
    monkeypatch.setitem(sys.modules, "geopandas", None)
    with pytest.raises(brs.InputError, match=r"\[geo\] extra"):
        brs.read_table(tmp_path / "zones.geojson")
