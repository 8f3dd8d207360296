"""Standing, progress and targets for every group of a panel."""

import dataclasses
import functools
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from bayes_rs.core.fit import inference_of
from bayes_rs.questions.countries.rates import usual_denominator
from bayes_rs.reporting.contents import Contents
from tests.cases import fitted, uses
from tests.helpers import assert_recovered, fit_at_one_point, outside_table

pytestmark = pytest.mark.filterwarnings("ignore::bayes_rs.DataWarning")
QUICK = {"seed": 1, "progress": False}
TREND = brs.StateSpace("log(deaths) ~ 1", "year", slope="damped", group="land")
# People, deaths per million in 2019, and the yearly change.
LANDS = {
    "big": (8e7, 40, -0.02), "bigger": (2e8, 50, -0.05), "worst": (5e7, 120, 0.01),
    "best": (3e7, 20, -0.03), "tiny": (4e4, 45, -0.03), "small": (4e5, 45, -0.03),
    "ended": (1e7, 70, -0.03), "new": (6e6, 60, -0.03),
}  # fmt: skip


@functools.cache
def lands():
    rng, years, tables = np.random.default_rng(4), np.arange(2000, 2022), []
    for land, (people, rate, trend) in LANDS.items():
        walk = np.cumsum(rng.normal(trend, 0.02, len(years)))
        deaths = rng.poisson(people * rate / 1e6 * np.exp(walk - walk[19]))
        tables.append(
            pd.DataFrame({"land": land, "year": years, "deaths": deaths, "people": people})
        )
    table = pd.concat(tables, ignore_index=True)
    table.loc[table.eval("land == 'tiny' and year == 2019"), "deaths"] = 0
    return table.query("(land != 'ended' or year < 2017) and (land != 'new' or year == 2021)")


@functools.cache
def pooled():
    return replace(TREND, pandemic=False).fit(lands(), **QUICK)


def raw(year):
    table = lands().query("year == @year").set_index("land")
    return table["deaths"] / table["people"]


@pytest.mark.long
@uses("lands")
def test_large_groups_stand_where_their_raw_rates_put_them():
    table, large = brs.rank(pooled(), at=2019, per="people"), ["best", "big", "bigger", "worst"]
    assert pooled().diagnose().ok
    assert [name for name in table.index if name in large] == large
    np.testing.assert_allclose(table.loc[large, "median"], raw(2019)[large], rtol=0.06)
    np.testing.assert_allclose(table.loc[large, "observed"], raw(2019)[large])
    assert table.loc["worst", ["rank_lower", "rank_upper"]].tolist() == [8, 8]
    assert table.at["worst", "ratio_lower"] > 1 > table.at["best", "ratio_upper"]


@uses("lands")
@pytest.mark.long
def test_a_year_without_deaths_does_not_make_a_tiny_group_the_safest():
    table = brs.rank(pooled(), at=2019, per="people", top=1)
    assert table.at["tiny", "p_safest"] < 0.5 and table.at["tiny", "lower"] > 0
    assert table.at["tiny", "rank_upper"] - table.at["tiny", "rank_lower"] >= 2


@uses("lands")
def test_groups_without_data_in_the_period_are_estimated_and_marked():
    table = brs.rank(pooled(), at=2019, per="people")
    assert set(table.index[table["extrapolated"]]) == {"ended", "new"}
    assert table.at["ended", "last_period"] == 2016
    assert table.at["ended", "median"] == pytest.approx(raw(2016)["ended"] * 0.97**3, rel=0.08)
    widths = np.log(table["upper"] / table["lower"])
    assert widths["ended"] > 2 * widths["worst"]


@uses("lands")
def test_progress_is_the_change_in_the_rate():
    table, large = brs.rank(pooled(), at=2019, per="people", since=2010), ["big", "bigger", "worst"]
    change = 100 * (raw(2019) / raw(2010) - 1)
    np.testing.assert_allclose(table.loc[large, "median"], change[large], atol=3)
    safer = brs.probability_safer(pooled(), at=2019, per="people", since=2010)
    assert safer.at["bigger", "worst"] == 1 and safer.at["worst", "bigger"] == 0
    assert np.allclose((safer + safer.T).to_numpy() + np.eye(len(safer)), 1)


@uses("lands")
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"at": 2030, "per": "people"}, "the data run from 2000 to 2021"),
        ({"at": 2010, "since": 2015}, "must be before"),
        ({"at": 2019}, "Give `per`"),
        ({"at": 2019, "per": "peeple"}, "people"),
        ({"at": 2019, "motorisation": 0.4}, "to compare curves"),
    ],
)
def test_a_question_that_cannot_be_answered_is_refused(arguments, message):
    with pytest.raises(brs.InputError, match=message):
        brs.rank(pooled(), **arguments)


@pytest.mark.long
@uses("lands")
def test_one_target_table_holds_every_group():
    forecast = pickle.loads(pickle.dumps(pooled().forecast(9)))
    table = brs.target(forecast, by=2030, percent_below=30, baseline=2019).table()
    assert set(table.index) == {"Total", *LANDS}
    assert set(table.index[table["baseline_estimated"]]) == {"Total", "ended", "new"}
    assert table.at["big", "target"] == pytest.approx(0.7 * raw(2019)["big"] * 8e7)
    assert table.at["ended", "baseline"] == pytest.approx(700, rel=0.2)
    assert 0.05 < table.at["ended", "probability"] < 0.95
    alone = brs.target(forecast, by=2030, percent_below=30, baseline=2019, group="ended")
    assert alone.probability == pytest.approx(table.at["ended", "probability"])
    with pytest.raises(brs.InputError, match="1995, is not in the data"):
        brs.target(forecast, by=2030, percent_below=30, baseline=1995)


@uses("lands")
def test_a_group_with_one_year_is_forecast_from_the_others():
    table = pooled().forecast(9).table().query("group == 'new'")
    assert table["median"].iloc[0] == pytest.approx(raw(2021)["new"] * 6e6, rel=0.1)
    assert 0.6 < table["median"].iloc[-1] / table["median"].iloc[0] < 1


@pytest.mark.long
@uses("lands")
def test_a_report_leads_with_standing_and_progress(tmp_path):
    goal = brs.target(pooled().forecast(9), by=2030, percent_below=50, baseline=2019)
    asked = {"at": 2019, "per": "people", "since": 2010}
    page = brs.report(pooled(), tmp_path / "r.html", target=goal, rank=asked).read_text("utf-8")
    phrases = ["In 2019, best had the lowest", "ended (data end in 2016)", "From 2010 to 2019"]
    places = [
        page.index(phrase) for phrase in (*phrases, "The baseline is estimated for", "Funnel")
    ]
    assert places == sorted(places) and "deaths per million people" in page


def road_users():
    """Two kinds of road user in three states: opposite seasons, and a law that suits one."""
    rng, tables = np.random.default_rng(2), []
    dates = pd.date_range("2012-01-01", periods=32, freq="QS")
    for state in "xyz":
        for user, summer, effect in (("rider", 0.4, -0.5), ("walker", -0.3, 0.0)):
            law = 1 * (dates.year >= 2016)
            logs = 5 + summer * np.cos(np.pi * np.arange(32) / 2) + effect * law
            keys = {"state": state, "user": user, "date": dates, "law": law}
            tables.append(pd.DataFrame(keys | {"deaths": rng.poisson(np.exp(logs))}))
    return pd.concat(tables, ignore_index=True)


@pytest.mark.long
@uses("road users")
def test_groups_of_two_columns_with_their_own_laws_and_seasons():
    table, options = road_users(), {"group": ["state", "user"], "random": ["law", "seasonal"]}
    fit = brs.StateSpace("log(deaths) ~ law", "date", seasonal="fixed", **options).fit(
        table, **QUICK
    )
    assert fit.diagnose().ok and {"beta[law]", "sd[law]"} <= set(fit.summary().index)
    effects = brs.effects(fit, by="group")["median"]
    assert effects["x / rider", "law", "percent_change"] == pytest.approx(-39, abs=7)
    assert effects["x / walker", "law", "percent_change"] == pytest.approx(0, abs=9)
    assert effects["y / rider", "seasonal[1]", "percent_change"] == pytest.approx(49, abs=10)
    assert effects["y / walker", "seasonal[1]", "percent_change"] == pytest.approx(-26, abs=8)
    avoided = brs.effects(fit, by="group")["mean"].xs("avoided", level="measure").sum()
    assert avoided == pytest.approx(brs.effects(fit).at[("law", "avoided"), "mean"])

    forecast = fit.forecast(4, {"law": 1})
    riders = forecast.draws.sel(group=[f"{state} / rider" for state in "xyz"]).sum("group")
    np.testing.assert_array_equal(forecast.total("user").select("rider").draws, riders)
    assert forecast.total(by="state").groups == list("xyz")
    assert {"state", "user"} <= set(forecast.table())
    goal = brs.target(forecast.total("user"), by=2020, percent_below=20, baseline=2015).table()
    assert goal.at["rider", "probability"] > 0.9 > 0.1 > goal.at["walker", "probability"]


@uses("smeed")
def test_a_smeed_fit_is_ranked_in_a_period_and_against_its_peers():
    fit = fitted("smeed")
    year, model = int(fit.data["year"].max()), fit.model
    last = fit.data.query("year == @year").set_index(model.group)
    table = brs.rank(fit, at=year, per=model.vehicles).loc[last.index]
    rates = last[model.fatalities] / last[model.vehicles]
    assert (abs(table["median"] / rates - 1) < 2 / np.sqrt(last[model.fatalities])).all()
    curves = brs.rank(fit)
    assert curves["ratio"].min() < 1 < curves["ratio"].max()
    assert curves["period"].between(fit.data["year"].min(), year).all()


@pytest.mark.long
def test_expected_deaths_are_the_peers_line_at_a_groups_own_motorisation():
    """Deaths per person fall with motorisation and with time, and one group has 50% more."""
    rng, tables, years = np.random.default_rng(0), [], np.arange(2000, 2012)
    for i, level in enumerate(np.geomspace(0.1, 0.6, 9)):
        cars, gdp = level * np.exp(0.02 * (years - 2000)), np.exp(rng.normal(0, 0.3, 12))
        rate = (
            1e-4 * cars**-0.5 * np.exp(-0.03 * (years - 2000)) * gdp**0.3 * (1.5 if i == 2 else 1)
        )
        columns = {"land": f"L{i}", "year": years, "cars": 1e8 * cars, "people": 1e8, "gdp": gdp}
        tables.append(pd.DataFrame(columns | {"deaths": rng.poisson(1e8 * rate)}))
    model = brs.Smeed("deaths", "cars", "people", "year", "land", "log", regressors=["log(gdp)"])
    fit = model.fit(pd.concat(tables, ignore_index=True), **QUICK)
    assert_recovered(fit, {"gamma[log(gdp)]": 0.3})
    for table in (brs.rank(fit), brs.rank(fit, at=2011)):
        assert table.at["L2", "ratio"] == pytest.approx(1.5, abs=0.06)
        assert table.at["L2", "expected"] == pytest.approx(table.at["L2", "actual"] / 1.5, rel=0.05)
    last = fit.data.query("year == 2011").set_index("land")
    X = np.c_[np.ones(9), np.log(last["cars"]), np.log(last["gdp"])]
    for i, (land, deaths) in enumerate(last["deaths"].items()):
        line = np.linalg.lstsq(np.delete(X, i, 0), np.log(last["deaths"].drop(land)))[0]
        assert table.at[land, "ratio"] == pytest.approx(deaths / np.exp(X[i] @ line), rel=0.03)


def test_the_break_finder_finds_german_unification():
    table = outside_table("germany_monthly.csv")
    fit = brs.StateSpace("log(accidents) ~ 1", "date", seasonal="fixed").fit(table, **QUICK)
    found = brs.auxiliary_residuals(fit)["suggestion"]
    assert [term for term in found if term.startswith("step")] == ["step('1991-01')"]


@pytest.mark.parametrize(
    ("model", "per"),
    [
        (brs.StateSpace("log(fatalities) ~ offset(logged)", "year", group="state"), "population"),
        (brs.StateSpace("log(rate) ~ 1", "year", group="state"), None),
        (
            brs.CountRegression("fatalities ~ offset(log(miles))", group="state", time="year"),
            "miles",
        ),
    ],
)
def test_the_default_denominator_is_never_a_log_or_applied_twice(model, per):
    table = brs.load_dataset("us_states").query("state < 'C'").eval("miles = vehicle_miles")
    table = table.assign(logged=np.log(table["miles"]), rate=table["fatalities"] / table["miles"])
    assert usual_denominator(inference_of(fit_at_one_point(model, table, 4))) == per


@uses("lands")
def test_a_group_that_ends_early_does_not_move_the_totals_starting_point():
    table = brs.target(pooled().forecast(9), by=2030, below=6000).table()
    last = lands().query("year == 2021")["deaths"].sum()
    ended = lands().query("land == 'ended'")["deaths"].iloc[-1] * 0.97**5
    assert table.at["Total", "latest_period"] == "2021"
    assert table.at["Total", "latest"] - last == pytest.approx(ended, rel=0.12)
    needed = 100 * (1 - (6000 / (last + ended)) ** (1 / 9))
    assert table.at["Total", "fall_needed"] == pytest.approx(needed, abs=0.1)


@pytest.mark.parametrize(
    "model",
    [
        brs.StateSpace("log(deaths) ~ 1", "year", group="land", exclude=[2015]),
        brs.CountRegression(
            "deaths ~ offset(log(people))", time="year", group="land", exclude=[2015]
        ),
    ],
)
def test_an_excluded_year_has_no_say_in_a_rank(model):
    table = lands().query("land != 'new'")
    spoilt = table.assign(deaths=table["deaths"].where(table["year"] != 2015, 7))
    ranks = [
        brs.rank(fit_at_one_point(model, data, 50), at=2015, per="people")
        for data in (table, spoilt)
    ]
    pd.testing.assert_series_equal(ranks[0]["median"], ranks[1]["median"])
    assert ranks[1]["extrapolated"].all() and (ranks[1]["actual"] == 7).all()


def quarters():
    rng, dates = np.random.default_rng(2), pd.date_range("2010", "2019-04", freq="QS")
    table = pd.MultiIndex.from_product([["a", "b", "c"], dates], names=["land", "date"])
    table = table.to_frame(index=False).assign(population=1e7)
    table["deaths"] = rng.poisson(table["land"].map({"a": 500, "b": 900, "c": 1400}))
    return table.assign(rate=table["deaths"] / 7.3)


def test_a_quarters_rate_is_not_passed_off_as_a_years():
    model = brs.StateSpace("log(deaths) ~ 1", "date", group="land")
    fit = fit_at_one_point(model, quarters(), 50)
    assert "in a quarter" in Contents.from_fit(fit, [brs.rank(fit, at=2018)]).findings[0]
    with pytest.raises(brs.InputError, match="only part of it"):
        brs.rank(fit, at=2019)


def test_a_column_of_rates_is_ranked_as_it_is():
    model = brs.StateSpace("log(rate) ~ 1", "date", group="land")
    table = brs.rank(fit_at_one_point(model, quarters(), 50), at=2018)
    means = quarters().query("date.dt.year == 2018").groupby("land")["rate"].mean()
    np.testing.assert_allclose(table["observed"], means)
    np.testing.assert_allclose(table["median"], means, rtol=0.05)


@uses("lands")
def test_the_report_names_a_leader_whose_rate_is_estimated():
    table = lands().assign(people=lambda t: t["people"].where(t["land"] != "ended", 1e9))
    fit = brs.Fit(dataclasses.replace(inference_of(pooled()), data=table))
    lines = Contents.from_fit(fit, [brs.rank(fit, at=2019, per="people")]).findings
    quoted = lines[0].split(". ")[0]
    assert "ended had the lowest" in quoted and quoted.endswith("as its data end in 2016")
