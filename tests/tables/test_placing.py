"""`place_crashes`, against a search of every segment for every crash."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from tests.helpers import outside_table

NAMES = {"route": "route", "at": "at", "begin": "begin", "end": "end"}


def roads(*segments):
    return pd.DataFrame(segments, columns=["route", "begin", "end"])


def placed(crashes, inventory, **options):
    with warnings.catch_warnings(record=True, action="always") as said:
        table = brs.place_crashes(pd.DataFrame(crashes), inventory, **(NAMES | options))
    return table, " ".join(str(warning.message) for warning in said)


@pytest.mark.parametrize("seed", range(3))
def test_every_crash_is_in_the_segment_that_a_search_finds(seed):
    rng, segments = np.random.default_rng(seed), []
    for route in "AB":
        for year in (2020, 2021):
            ends = np.sort(rng.choice(40, 9, replace=False)) / 10
            own = pd.DataFrame({"route": route, "year": year, "begin": ends[:-1], "end": ends[1:]})
            segments.append(own.drop(rng.integers(8)))
    inventory = pd.concat(segments, ignore_index=True).reset_index(names="segment")
    columns = {"route": list("ABC"), "year": [2020, 2021], "at": np.arange(40) * 0.1}
    crashes = pd.DataFrame({name: rng.choice(own, 300) for name, own in columns.items()})

    def search(crash):
        own = inventory[(inventory["route"] == crash.route) & (inventory["year"] == crash.year)]
        at = round(crash.at, 1)
        found = [*own.index[(own["begin"] <= at) & (at < own["end"])], *own.index[own["end"] == at]]
        return found[0] if found else -1

    truth = pd.Series(map(search, crashes.itertuples()))
    table, said = placed(crashes, inventory, time="year")
    by_segment = table.groupby("segment")[["crashes", "length"]].sum()
    assert by_segment["crashes"].tolist() == np.bincount(truth + 1, None, 29)[1:].tolist()
    np.testing.assert_allclose(by_segment["length"], inventory["end"] - inventory["begin"])
    assert (table.groupby("site")[["route", "begin", "end"]].nunique() == 1).all(axis=None)
    left, _ = placed(crashes, inventory, time="year", unplaced=True)
    assert left.index.equals(crashes.index[truth < 0]) and f"{len(left)} of 300" in said
    assert f"{(crashes['route'] == 'C').sum()} with a route that the inventory lacks" in said


def test_severities_dates_and_names_that_differ():
    crashes = {
        "rd": [5, 5, 5, 5],
        "at": [0.5, 0.5, 0.7, 2],
        "date": pd.to_datetime(["2020-03-01 10:00", "2022-01-01 00:00", *["2022-12-31 23:59"] * 2]),
        "code": ["k", "A", None, "O"],
    }
    severity = ("code", {"fatal": "K", "serious": ["K", "A"]})
    inventory = roads(("005", 0, 1), ("005", 1, 2)).assign(length=9, AADT=[100, None])
    table, said = placed(crashes, inventory, route=("rd", "route"), time="date", severity=severity)
    assert table["year"].tolist() == [2020, 2021, 2022] * 2
    counts = table[["crashes", "serious", "fatal", "crashes_at_point"]].to_numpy()
    assert counts[[0, 2, 5]].tolist() == [[1, 1, 1, 1], [2, 1, 0, 1], [1, 0, 0, 1]]
    assert table.loc[0, ["length", "length_in_inventory", "busiest_point"]].tolist() == [1, 9, 0.5]
    assert all(
        words in said for words in ("'5' for '005'", "no code", "no traffic count in 'AADT'")
    )


def test_overlaps_and_reversed_mileposts_are_named():
    inventory = roads(("A", 0, 2), ("A", 1, 3), ("A", 5, 4), ("A", 6, 6))
    table, said = placed({"route": "A", "at": [1.5, 4.5]}, inventory)
    assert table["crashes"].tolist() == [0, 1, 0, 1] and table["length"].sum() == 4
    assert "overlap: row 0 (route A, 0 to 2), row 1" in said.replace(" and ", ", ")
    assert "turned round: row 2" in said and "left out: row 3" in said


@pytest.mark.parametrize(
    ("inventory", "options", "words"),
    [
        (roads(("A", 0, None)), {}, "'end' of the inventory is empty"),
        (roads(("A", 0, 1)), {"severity": ["K"]}, "codes of each count"),
        (roads(("A", 0, 1)), {"severity": ("route", {"length": "A"})}, "cannot be named"),
        (roads(("A", 0, 1)), {"at": "post"}, "no column 'post'"),
        (roads(), {}, "at least one row"),
    ],
)
def test_bad_input(inventory, options, words):
    with pytest.raises(brs.InputError, match=words):
        placed({"route": ["A"], "at": [0.5]}, inventory, **options)


def test_washingtons_placeable_crashes_are_all_placed():
    crashes, inventory = (outside_table(f"washington_{x}.csv.gz") for x in ("crashes", "inventory"))
    names = {"route": ("rd_inv", "road_inv"), "at": "milepost", "begin": "begmp", "end": "endmp"}
    table, said = placed(crashes, inventory, time=("accyr", "year"), **names)
    assert table["crashes"].sum() == 141_809 and "25,746 with a route" in said


def records_and_roads():
    rng, days = np.random.default_rng(0), pd.date_range("2019", "2022-12-31")
    crashes = pd.DataFrame(
        {"road": rng.choice(["A", "B", "C"], 900), "km": rng.uniform(0, 18.2, 900)}
    )
    crashes = crashes.assign(date=rng.choice(days, 900), severity=rng.choice(["K", "O"], 900))
    roads = pd.DataFrame({"road": list("AABC"), "a": [0, 7.3, 0, 0], "b": [7.3, 18.2, 18.2, 18.2]})
    return crashes, roads


@pytest.mark.parametrize(
    ("kept", "words"),
    [
        ("date >= '2019-07'", "cover only 50% of 2019"),
        ("road != 'C'", "on route C, so"),
        ("road != 'C' or date < '2022'", "on route C in 2022"),
        ("severity == 'O' or date < '2021'", "a code of fatal in 2021, 2022"),
    ],
)
def test_records_that_leave_something_out_are_named(kept, words):
    crashes, roads = records_and_roads()
    with pytest.warns(brs.DataWarning, match=words):
        brs.place_crashes(
            crashes.query(kept), roads, "road", "km", "a", "b", "date", {"fatal": ["K"]}
        )


@pytest.mark.filterwarnings("error")
def test_single_precision_makes_no_slivers():
    crashes, roads = records_and_roads()
    roads["b"] = roads["b"].astype(np.float32)
    sites = brs.place_crashes(crashes, roads, "road", "km", "a", "b", "date", {"fatal": ["K"]})
    assert sites["site"].nunique() == 4
