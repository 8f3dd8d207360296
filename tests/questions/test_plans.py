"""`plan`, against sums made by hand."""

import docx
import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from bayes_rs.questions.measures import as_measures
from bayes_rs.reporting.contents import Contents
from tests.cases import EVERY_CASE, SEATBELT_SCENARIO, fitted, seatbelts, uses
from tests.helpers import classic, fit_at_one_point, fit_at_some_points

CAMERAS = brs.Measure("Cameras", 0.8, share=0.5)


@pytest.mark.parametrize("name", EVERY_CASE)
def test_in_every_family_measures_multiply(name):
    if not (fit := fitted(name)).model.is_series:
        return
    forecast = fit.forecast(4, dict.fromkeys(fit.model.inputs, "last"))
    found = brs.plan(forecast, [CAMERAS, brs.Measure("Barriers", 0.5, share=0.4)])
    whole = float(forecast.draws.mean(("chain", "draw")).sum())
    table = found.table()
    assert table.at["total", "mean"] == pytest.approx(whole * (1 - 0.9 * 0.8))
    assert table["mean"][:2].sum() == pytest.approx(table.at["total", "mean"])
    assert table["alone"][:2].tolist() == pytest.approx([0.1 * whole, 0.2 * whole])
    assert float(found.forecast.draws.mean() / forecast.draws.mean()) == pytest.approx(
        0.72, rel=0.01
    )
    assert (found.forecast.draws % 1 == 0).all() == (forecast.draws % 1 == 0).all()
    assert len(found.plot().table()) and "nan" not in " ".join(
        Contents.from_fit(fit, [found]).findings
    )


def test_a_measure_starts_phases_in_and_has_its_interval():
    model = classic("log(drivers) ~ 1", "date")  # counts would be thinned at random
    forecast = fit_at_one_point(model, seatbelts(), 4000).forecast(48).annual()
    measure = brs.Measure("Limits", (0.6, 0.9), start=1986, full_by=1987, life=2.5)
    ratios = (
        (brs.plan(forecast, [measure]).forecast.draws / forecast.draws).to_numpy().reshape(-1, 4)
    )
    np.testing.assert_allclose(np.quantile(ratios[:, 2], [0.025, 0.975]), [0.6, 0.9], rtol=0.02)
    np.testing.assert_allclose(1 - ratios, np.outer(1 - ratios[:, 2], [0, 0.5, 1, 0.5]), atol=1e-12)


@uses("panel")
def test_where_and_the_cut_that_is_still_needed():
    forecast = fitted("panel").forecast(6)
    goal = {"by": 2010, "percent_below": 30, "baseline": 2004}
    found = brs.plan(forecast, [brs.Measure("Law", 0.7, where="florida")], target=goal)
    others = [name for name in forecast.groups if name != "Florida"]
    assert found.forecast.draws.sel(group=others).equals(forecast.draws.sel(group=others))
    row = found.against().iloc[1]
    assert row["probability"] == brs.target(found.forecast, **goal).probability
    for key, chance in (("cut_for_even", 0.5), ("cut_for_80", 0.8)):
        further = brs.plan(found.forecast, [brs.Measure("More", 1 - row[key] / 100)])
        assert brs.target(further.forecast, **goal).probability == pytest.approx(chance, abs=0.02)
    text = " ".join(Contents.from_fit(fitted("panel"), [found]).findings)
    assert "counted twice" in text and "multiplied" in text


@uses("state_space")
def test_a_table_of_measures_and_last_years_values():
    table = pd.DataFrame(
        {
            "Name": ["A", "B"],
            "factor": [0.8, None],
            "lower": [None, 0.7],
            "upper": [None, 0.9],
            "start": [1986, None],
        }
    )
    fit = fitted("state_space")
    forecast = fit.forecast(24, {"law": 1, "petrol_price": "last_year"})
    assert brs.plan(forecast, table).measures == (
        brs.Measure("A", 0.8, 1986),
        brs.Measure("B", (0.7, 0.9)),
    )
    by_hand = fit.forecast(
        24, {"law": 1, "petrol_price": np.tile(seatbelts()["petrol_price"][-12:], 2)}
    )
    assert forecast.draws.equals(by_hand.draws)


@uses("state_space")
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"factor": 0}, "above 0"),
        ({"factor": 20}, "not a percentage"),
        ({"factor": (0.9, 0.7)}, "wrong way round"),
        ({"factor": 0.8, "share": 30}, "from 0 to 1"),
        ({"factor": 0.8, "start": 1980}, "outside the forecast"),
        ({"factor": 0.8, "start": 1999}, "outside the forecast"),
        ({"factor": 0.8, "start": 1986, "full_by": 1985}, "before its start"),
        ({"factor": 0.8, "where": "Wales"}, "no groups"),
    ],
)
def test_bad_measures(arguments, words):
    with pytest.raises(brs.InputError, match=words):
        brs.plan(
            fitted("state_space").forecast(24, SEATBELT_SCENARIO), [brs.Measure("A", **arguments)]
        )


@pytest.mark.long
def test_a_study_sets_plans_from_a_spreadsheet_side_by_side(tmp_path):
    pd.DataFrame({"name": ["A", "B"], "factor": [0.8, 0.9]}).to_excel(
        tmp_path / "m.xlsx", index=False
    )
    (tmp_path / "study.toml").write_text(
        'length = "brief"\nformats = ["docx"]\n[data]\ndataset = "uk_seatbelts"\n[model]\n'
        'kind = "state_space"\nformula = "log(drivers) ~ law"\ntime = "date"\nseasonal = "fixed"\n'
        "[forecast]\nscenario = { law = 1 }\n[target]\nby = 1987\nbelow = 14000\n"
        '[plan]\nmeasures = "m.xlsx"\n[plan.alternatives]\nBoth = {}\nOne = { measures = ["B"] }\n'
        "Repeal = { measures = [], scenario = { law = 0 } }"
    )
    folder = brs.run_studies([tmp_path / "study.toml"], tmp_path)["study"].folder
    medians = pd.read_csv(folder / "plans.csv", index_col="plan")["median"]
    ratios = (medians / medians["No new measures"])[["Both", "One", "Repeal"]]
    np.testing.assert_allclose(ratios, [0.72, 0.9, 1.27], rtol=0.03)
    assert "Repeal" in [
        row.cells[0].text for row in docx.Document(folder / "report.docx").tables[0].rows
    ]


@uses("state_space")
def test_the_further_cut_is_of_what_is_still_to_come():
    data = seatbelts()[:-3]
    forecast = fit_at_some_points(fitted("state_space").model, data).forecast(3, SEATBELT_SCENARIO)
    so_far, rest = data["drivers"][-9:].sum(), forecast.draws.sum("time").median().item()
    cuts = [
        brs.plan(forecast, []).against({"by": 1984, "below": below})["cut_for_even"].iloc[0]
        for below in (so_far + 0.7 * rest, so_far - 1)
    ]
    assert cuts[0] == pytest.approx(30, abs=1) and cuts[1] > 100


def test_a_factor_that_its_interval_contradicts_is_named():
    table = pd.DataFrame({"name": ["A", "B"], "factor": [0.7, 0.95], "lower": 0.5, "upper": 0.96})
    with pytest.raises(brs.InputError, match="'B' has a factor of 0.95"):
        as_measures(table)


def test_a_pair_names_one_group_of_two_columns():
    cells = pd.MultiIndex.from_product([["N", "S"], ["bike", "car"], range(2000, 2012)])
    table = cells.to_frame(index=False, name=["region", "user", "year"])
    table["deaths"] = np.random.default_rng(0).poisson(200, len(table))
    model = brs.StateSpace("log(deaths) ~ 1", "year", group=["region", "user"])
    forecast = fit_at_some_points(model, table).forecast(1)
    for where, count in ((("N", "bike"), 1), ([("N", "bike")], 1), (["N", "bike"], 3)):
        assert brs.plan(forecast, brs.Measure("A", 0.5, where=where)).reaches[0].sum() == count


def test_a_measure_names_values_of_any_column():
    levels = [
        ["North", "South"],
        ["Young", "Unknown"],
        ["Car", "Foot", "Unknown"],
        range(2005, 2020),
    ]
    table = pd.MultiIndex.from_product(levels).to_frame(False, ["region", "age", "user", "year"])
    table["deaths"] = np.random.default_rng(0).poisson(50, len(table))
    model = brs.StateSpace("deaths ~ 1", "year", group=["region", "age", "user"])
    forecast = fit_at_some_points(model, table).forecast(2)

    def reached(where):
        (reach,) = brs.plan(forecast, [brs.Measure("A", 0.5, where=where)]).reaches
        return np.array(forecast.groups)[reach[-1] > 0].tolist()

    assert reached("Foot") == [name for name in forecast.groups if name.endswith("Foot")]
    on_foot_in_north = ["North / Unknown / Foot", "North / Young / Foot"]
    assert sorted(reached({"user": "Foot", "region": "North"})) == on_foot_in_north
    assert sorted(reached(("North", "Foot"))) == on_foot_in_north
    assert reached(("South", "Unknown", "Unknown")) == ["South / Unknown / Unknown"]
    assert len(reached({"age": "Unknown", "user": ["Car", "Foot"]})) == 4
    assert len(reached(["North", "Foot"])) == 8
    with pytest.raises(brs.InputError, match="both 'age' and 'user'"):
        reached("Unknown")
