"""Scenarios are matched by their labels, and names never merge two different things."""

import numpy as np
import pandas as pd
import polars
import pytest

import bayes_rs as brs
from bayes_rs.core.scenario import future_rows
from bayes_rs.tables.countries import country_code
from tests.helpers import fit_at_one_point, outside

YEARS = np.arange(1990, 2025)
KM = pd.Series(100.0 + (YEARS - 1990) ** 1.5, YEARS, name="km")
DATA = pd.DataFrame({"year": YEARS, "km": KM.to_numpy(), "deaths": 200 + YEARS % 5})[:30]
MODEL = brs.StateSpace("log(deaths) ~ log(km)", "year")
PANEL = pd.concat([DATA.assign(state=name, km=DATA["km"] * i) for i, name in enumerate("AB", 1)])
POOLED = brs.StateSpace("log(deaths) ~ log(km)", "year", group="state")
BY_STATE = pd.DataFrame({"B": 2 * KM, "A": KM})


def future(scenario, model=MODEL, data=DATA, name="km"):
    return future_rows(model, model.rows(data), 3, scenario).columns[name].tolist()


@pytest.mark.parametrize(
    "scenario",
    [
        KM.to_frame(),
        KM[::-1].to_frame(),
        KM.rename_axis("Year").to_frame(),
        KM.rename_axis("yr").reset_index(),
        KM.rename_axis("when").reset_index()[::-1],
        KM.set_axis(YEARS.astype(str)).to_frame(),
        KM.set_axis(pd.to_datetime(YEARS, format="%Y")).to_frame(),
        KM.set_axis(pd.period_range("1990", "2024", freq="Y")).to_frame(),
        polars.DataFrame({"period": YEARS, "km": KM.to_numpy()}),
        {"km": KM},
        {"KM": KM[::-1]},
        {"km": KM.to_dict()},
        {"km": KM.rename(str).to_dict()},
        {"km": KM.rename_axis("time").to_xarray()},
        {"km": KM.to_frame("traffic")},
        {"km": KM[30:33].reset_index(drop=True)},
        KM[30:].reset_index(drop=True).to_frame(),
        KM.reset_index(drop=True)[30:].to_frame(),
    ],
)
def test_periods_are_found_wherever_they_are(scenario):
    assert future(scenario) == KM[30:33].tolist()


@pytest.mark.parametrize(
    "scenario",
    [
        {"km": BY_STATE},
        {"km": BY_STATE.stack()},
        {"km": {"b": 2 * KM, "a": KM[::-1]}},
        BY_STATE.stack().to_frame("km"),
        BY_STATE.stack().rename_axis(["yr", "area"]).reset_index(name="km"),
    ],
)
def test_and_so_are_groups(scenario):
    assert future(scenario, POOLED, PANEL) == [*KM[30:33], *2 * KM[30:33]]


def test_a_series_by_group_is_a_constant_for_each():
    assert future({"km": pd.Series({"B": 2, "A": 1})}, POOLED, PANEL) == [1, 1, 1, 2, 2, 2]


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"km": KM[:3]}, "no row in 2020, 2021, 2022"),
        ({"km": KM[31:34]}, "no row in 2020"),
        (KM.reset_index(drop=True).to_frame(), "may begin in the past"),
        ({"km": pd.Series([1, 2, 3], ["2020F", "2021F", "2022F"])}, "not periods"),
        ({"km": pd.Series([1, 2, 3], [3, 2, 1])}, "By its index"),
        (pd.DataFrame({"horizon": [2020, 2025, 2040], "km": 1}), "no row in 2021, 2022"),
        (KM.to_frame().assign(yr=YEARS + 1), "not clear which"),
        ({"km": 1, "KM": 2}, "'KM', which the model does not use"),
        ({"km%": 1, "Km ": 2, "KM": 3}, "More than one"),
    ],
)
def test_labels_that_do_not_fit_are_refused(scenario, message):
    with pytest.raises(brs.InputError, match=message):
        future(scenario)


def test_years_do_not_label_months():
    data = brs.load_dataset("uk_seatbelts")
    parts = pd.DataFrame({"year": 1985, "month": [3, 1, 2], "law": [7, 5, 6]})
    assert future(parts, brs.Arima("drivers ~ law", "date"), data, "law") == [5, 6, 7]
    with pytest.raises(brs.InputError, match="must name a month"):
        future({"law": pd.Series(1, [1985, 1986, 1987])}, brs.Arima("drivers ~ law", "date"), data)


@pytest.mark.parametrize(
    "model",
    [
        MODEL,
        brs.Arima("log(deaths / 2) ~ km", "year"),
        brs.Smeed("deaths", "km", "people", "year"),
        brs.RiskDecay("deaths", "km", "year"),
        brs.LatentRisk("deaths", "people", "year", on_risk=["log(km)"]),
    ],
)
def test_a_forecast_starts_after_the_last_outcome(model):
    data = DATA.assign(km=DATA["km"].where(DATA["year"] < 2018), people=1e3 + DATA.index**1.1)
    forecast = fit_at_one_point(model, data).forecast(2, dict.fromkeys(model.inputs, "last"))
    assert forecast.table()["time"].tolist() == [2020, 2021]
    assert forecast.history[-1] / forecast.history[0] == pytest.approx(204 / 200)


def test_names_that_differ_only_a_little_stay_apart():
    data = DATA.assign(
        KM=np.sin(DATA.index), **{"k m": np.cos(DATA.index), "x>3": 1, "x%": KM.array[:30]}
    )
    both = brs.StateSpace(
        "deaths ~ km + KM + `k m`", "year", varying=["k m"], priors={"beta[k m]": "Normal(7, 1)"}
    )
    assert future({"KM": 1, "km": 2, "k m": 3}, both, data, "KM") == [1, 1, 1]
    text = both.describe(data)
    assert text.count("mu=7") == 1 and "beta[k m] ~ Normal(mu=7" in text
    assert "sigma_beta[k m]" in text and "sigma_beta[km]" not in text
    for model, scenario in ((both, {"km": 2, "k m": 3}), (MODEL, {"KM": 1})):
        with pytest.raises(brs.InputError, match="scenario lacks"):
            future(scenario, model, data)
    with pytest.raises(brs.InputError, match="no column 'x<3'"):
        brs.StateSpace("deaths ~ `x<3`", "year").describe(data)
    with pytest.raises(brs.InputError, match="no column 'Km'"):
        brs.StateSpace("deaths ~ km + Km", "year").describe(DATA)
    assert "'x' is taken to be the column 'x%'" in brs.StateSpace("deaths ~ x", "year").describe(
        data
    )


@pytest.mark.parametrize("codes", [["1.1", "1.10", "1.20"], ["001", "01", "02"], ["1", "2", "3a"]])
def test_codes_stay_apart(codes):
    data = pd.DataFrame({"road": np.resize(codes[::-1], 60), "y": np.arange(60) % 7})
    model = brs.CountRegression(f"y ~ C(road) + I(road == '{codes[1]}')")
    X = model.parsed.regressors(model.rows(data))
    assert X.labels[:2] == [f"road[{code}]" for code in codes[1:]]
    assert X.values.sum(axis=0).tolist() == [20, 20, 20]


def test_codes_that_become_one_number_are_said(tmp_path):
    data = pd.DataFrame({"road": np.resize(["1.1", "1.10", "1.2"], 60), "y": np.arange(60) % 7})
    assert "write C(road)" in brs.CountRegression("y ~ road").describe(data)
    data.to_csv(tmp_path / "roads.csv", index=False)
    assert brs.read_table(tmp_path / "roads.csv")["road"].nunique() == 3


@pytest.mark.parametrize(
    "name",
    [
        "Lower Austria", "Central Macedonia", "Southern Africa", "New Mexico", "Indiana", "DE1",
        "Europe excluding Russia", "Northern Ireland", "West Germany", "Île-de-France",
        "Serbia and Montenegro", "Luxembourg Province", "France (metropolitan)", "Mexico City",
    ],
)  # fmt: skip
def test_a_region_is_no_country(name):
    assert country_code(name) is None


def test_the_world_banks_names_get_its_codes_or_none():
    table = brs.read_table(outside("exports/worldbank_population.zip"))
    pairs = table[["Country Name", "Country Code"]].drop_duplicates().to_numpy()
    found = [(name, code, country_code(name)) for name, code in pairs]
    assert not [row for row in found if row[2] not in (row[1], None)]
    assert len([row for row in found if row[2] is None and country_code(row[1])]) <= 3


def test_an_exact_country_wins_and_an_inexact_one_is_listed(tmp_path):
    names = ["Netherlands", "Holland", "Korea, Rep.", "Lower Austria"]
    rows = [(name, year, 100 * (i + 1)) for i, name in enumerate(names) for year in (2010, 2011)]
    pd.DataFrame(rows, columns=["country", "year", "n"]).to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(brs.DataWarning, match="Korea, Rep. as KOR(.|\n)*Holland, Lower Austria"):
        panel = brs.read_panel({"n": tmp_path / "a.csv"})
    assert panel.groupby("country")["n"].mean().to_dict() == {"KOR": 300, "NLD": 100}


def test_crashes_by_two_groups():
    crashes = pd.DataFrame(
        {"day": ["2020-01-05", "2020-02-07", "2020-02-09"], "a": [*"xyy"], "b": [*"pqp"]}
    )

    def count(table, time):
        return brs.count_crashes(table, time, group=["a", "b"])

    assert count(crashes, "day").groupby(["a", "b"])["crashes"].agg(list).to_dict() == {
        ("x", "p"): [1, 0], ("y", "p"): [0, 1], ("y", "q"): [0, 1],
    }  # fmt: skip
    pd.testing.assert_frame_equal(count(polars.from_pandas(crashes), "day"), count(crashes, "day"))
