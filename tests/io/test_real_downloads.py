"""Agency downloads, untouched, against their known values."""

import pandas as pd
import pytest

import bayes_rs as brs
from bayes_rs.cli import main
from tests.helpers import ROOT, outside, outside_table

TOTAL = {"freq": "A", "sex": "T", "age": "TOTAL", "unit": "NR", "pers_cat": "TOTAL"}
DEATHS = {"SUBJECT": "DEATH", "MEASURE": "NBR"}
CARS = {"Measurement": "absolute value", "Vehicle category": "Passenger cars"}


@pytest.mark.filterwarnings("ignore::bayes_rs.DataWarning")
@pytest.mark.parametrize(
    ("file", "rows", "expected"),
    [
        ("oecd_road_accidents.csv", DEATHS, {("DEU", 1970): 19193, ("NLD", 2019): 661}),
        (
            "eurostat_deaths_sdmx.csv",
            {"tra_infr": "Total"},
            {("DEU", 2019): 3046, ("POL", 2022): 1896},
        ),
        ("eurostat_deaths_resaved.csv", TOTAL, {("DEU", 1999): 7772, ("GBR", 2019): None}),
        ("eurostat_deaths_damaged.csv", TOTAL | {"geo": "DE"}, {("DEU", 1999): 7772}),
        ("eurostat_population.tsv", {}, {("DEU", 2019): 83019213, ("DEU", 2011): 80222065}),
        ("eurostat_cars_per_1000.xlsx", {}, {("DEU", 2014): 547, ("SRB", 2014): None}),
        ("worldbank_population.zip", {}, {("DEU", 1960): 72814900, ("NLD", 2022): 17703090}),
        ("unece_fleet.csv", CARS, {("FRA", 1993): 24385000}),
    ],
)
def test_known_values(file, rows, expected):
    panel = brs.read_panel({"x": {"file": outside(f"exports/{file}"), "filter": rows}})
    values = panel.set_index(["country", "year"])["x"].dropna()
    assert {key: values.get(key) for key in expected} == expected


def test_flags_damage_and_stacked_rows_are_named():
    population = brs.read_table(
        outside("exports/eurostat_population.tsv"), filter={"geo": "DE", "year": 2011}
    )
    assert population["flag"].tolist() == ["b"]
    with pytest.raises(brs.InputError, match=r"PM' \(row \d+, \d{4}\).* and 118 more"):
        brs.read_table(outside("exports/eurostat_deaths_damaged.csv"))
    with pytest.raises(brs.InputError, match=r"tra_infr \(Motorways.*Total"):
        brs.read_panel({"deaths": outside("exports/eurostat_deaths_sdmx.csv")})


def test_a_workbook_with_summary_rows_above_its_header():
    table = brs.read_table(outside("exports/intersections_workbook.xlsx")).rename(columns=str.lower)
    pd.testing.assert_frame_equal(table, outside_table("intersections.csv"))


@pytest.mark.long
def test_the_manuals_study_joins_three_sources_in_one_command(tmp_path):
    blocks = (ROOT / "docs/smeed.md").read_text(encoding="utf-8").split("```")
    study = next(block for block in blocks if "[data.sources" in block).removeprefix("toml")
    for name in ("oecd_road_accidents.csv", "unece_fleet.csv", "worldbank_population.zip"):
        (tmp_path / name).symlink_to(outside(f"exports/{name}"))
    (tmp_path / "study.toml").write_text(study)
    assert main(["run", str(tmp_path / "study.toml"), "--out", str(tmp_path)]) == 0
    assert len(pd.read_csv(tmp_path / "ranking.csv")) == 17
