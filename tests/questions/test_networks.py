"""Screening a network by severity and cost, testing that ranking, and before-after studies."""

import functools
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from bayes_rs.cli import main
from bayes_rs.questions.checks.counts import calibration_factor, cure_outside, overdispersion
from bayes_rs.questions.roads.treatments import Sites
from tests.cases import uses
from tests.helpers import assert_recovered

QUICK = {"seed": 1, "progress": False}
MODEL = brs.CountRegression(
    "crashes ~ log(aadt) + log(length)", "poisson", ["Intercept"], group="site", time="year",
    dispersion=["log(length)"], severity=["fatal", "serious"], period_effects=False,
)  # fmt: skip
TRUTH = {
    "Intercept_centred": 0.8, "beta[log(aadt)]": 0.7, "beta[log(length)]": 0.8,
    "sd[Intercept]": 0.6,
    "dispersion_beta[log(length)]": -0.6, "severity_intercept[serious]": -1.0,
    "severity_intercept[fatal]": -1.5, "severity_beta": [-0.5, 0, 0, 0, 0, 0],
    "severity_sd[serious]": 0.5, "severity_sd[fatal]": 0.2,
}  # fmt: skip


@functools.cache
def network():
    rng = np.random.default_rng(0)
    sites = pd.DataFrame(
        {"aadt": rng.lognormal(9, 0.6, 300), "length": rng.lognormal(-1, 0.8, 300)}
    )
    sites = sites.assign(site=sites.index, route=[f"R{i % 7}" for i in sites.index])
    table = sites.merge(pd.Series(range(2015, 2021), name="year"), "cross")
    return MODEL.simulate(table, TRUTH, seed=1)


@functools.cache
def fitted():
    return MODEL.fit(network(), **QUICK)


@pytest.mark.long
@uses("network")
def test_known_parameters_are_recovered():
    assert fitted().diagnose().ok
    assert network().eval("fatal <= serious <= crashes").all()
    shown = {name: x for name, x in TRUTH.items() if name in fitted().summary().index}
    assert_recovered(fitted(), shown | {"severity_beta[serious: log(aadt)]": -0.5})
    assert fitted().loo(by="group").n_data_points == 300
    assert cure_outside(fitted())[0] <= cure_outside(fitted())[1]


@pytest.mark.long
@uses("network")
def test_screening_by_severity_cost_and_length():
    totals = network().groupby("site")[["crashes", "serious", "fatal", "length"]].sum()
    totals.index = totals.index.astype(str)
    each = {name: brs.screen(fitted(), of=name).loc[totals.index] for name in totals.columns[:3]}
    for name, table in each.items():
        assert table["observed"].tolist() == totals[name].tolist()
        assert table["expected"].sum() == pytest.approx(totals[name].sum(), rel=0.05)
        assert table["predicted"].sum() == pytest.approx(totals[name].sum(), rel=0.1)
    costs = brs.screen(fitted(), costs={"fatal": 100, "serious": 10, "crashes": 1}).loc[
        totals.index
    ]
    worth = (
        each["crashes"]["expected"]
        + 9 * each["serious"]["expected"]
        + 90 * each["fatal"]["expected"]
    )
    np.testing.assert_allclose(costs["expected"], worth, rtol=0.06)

    table = brs.screen(fitted(), of="serious", per="length", by="expected", top=0.1, keep=["route"])
    np.testing.assert_allclose(
        table["expected_rate"], table["expected"] / totals["length"][table.index]
    )
    assert table["expected_rate"].is_monotonic_decreasing and table.at["8", "route"] == "R1"
    assert 0.09 < table["p_worst"] @ totals["length"] / totals["length"].sum() <= 0.1
    with pytest.raises(brs.InputError, match="not one of this model's counts"):
        brs.screen(fitted(), of="slight")


@pytest.mark.long
@uses("network")
def test_a_known_site_is_predicted_from_its_own_years():
    last = network().query("year == 2020").assign(year=2021).iloc[::-1]
    own = brs.screen(fitted())["expected"][last["site"].astype(str)] / 6
    np.testing.assert_allclose(fitted().predict(last)["mean"], own, rtol=0.1, atol=0.05)


@pytest.mark.long
@uses("network")
def test_a_ranking_is_scored_on_later_years(tmp_path):
    asked = {"of": "serious", "per": "length"}
    result = brs.backtest(MODEL, network(), origins=2017, horizon=3, top=0.1, **asked, **QUICK)
    scores = result.scores()
    assert scores.at["model", "log_score"] > scores.at["empirical_bayes", "log_score"]
    assert scores.at["model", "total_ratio"] == pytest.approx(1, abs=0.1)
    own = result.forecasts.query("forecaster == 'model'").eval("rate = predicted / size")
    reached = own.sort_values("rate", ascending=False)[["size", "observed"]].cumsum()
    caught = np.interp(0.1, *(reached / reached.iloc[-1]).to_numpy().T)
    assert scores.at["model", "caught"] == pytest.approx(caught)
    screened = brs.screen(fitted(), **asked, keep=["route"])
    page = brs.report(fitted(), tmp_path / "r.html", results=[result, screened])
    said = r"Site \d+ \(route R.*? more serious .*? It is the worst for its length"
    assert re.search(said, page.read_text("utf-8"))


def test_a_part_that_exceeds_its_whole_is_refused():
    table = network().assign(fatal=lambda t: t["fatal"].mask(t.index == 7, t["serious"] + 1))
    with pytest.raises(brs.InputError, match="fatal is more than serious in 1 2016"):
        MODEL.describe(table)


def test_with_a_lasting_dispersion_the_two_expected_counts_agree():
    rng, site = np.random.default_rng(3), np.repeat(np.arange(150), 4)
    table = pd.DataFrame({"site": site, "y": rng.poisson(rng.gamma(0.7, 2, 150)[site])})
    found = brs.screen(brs.CountRegression("y ~ 1", random=[], group="site").fit(table, **QUICK))
    np.testing.assert_allclose(found["expected"], found["eb_expected"], rtol=0.1)


def test_sites_that_differ_are_overdispersed_whatever_the_dispersion():
    rng, site = np.random.default_rng(3), np.repeat(np.arange(60), 5)
    table = pd.DataFrame({"site": site, "y": rng.poisson(3 * rng.lognormal(0, 1, 60)[site])})
    fit = brs.CountRegression("y ~ 1", random=["Intercept"], group="site").fit(table, **QUICK)
    assert overdispersion(fit) == 1 and brs.heterogeneity(fit).at["dispersion", "probability"] < 0.5


def test_a_model_that_predicts_too_many_is_flagged():
    rng = np.random.default_rng(3)
    length = rng.lognormal(-2.5, 1.3, 500)
    table = pd.DataFrame(
        {"length": length, "y": rng.poisson(10 * length**0.5 * rng.gamma(1, 1, 500))}
    )
    wrong = brs.CountRegression("y ~ offset(log(length))").fit(table, **QUICK)
    assert calibration_factor(wrong) < 0.7 and cure_outside(wrong)[0] > cure_outside(wrong)[1]
    right = brs.CountRegression("y ~ log(length)").fit(table, **QUICK)
    assert calibration_factor(right) == pytest.approx(1, abs=0.1)


def untouched(count=600, picked=30, fall=1.0):
    """The worst sites are picked, and nothing is done to them."""
    rng = np.random.default_rng(5)
    rate = 2 * rng.gamma(2, 0.5, count)
    before = rng.poisson(rate)
    treated = np.argsort(np.argsort(-before, kind="stable")) < picked
    columns = {"site": np.tile(range(count), 2), "treated": np.tile(1 * treated, 2)}
    columns |= {"after": np.repeat([0, 1], count), "x": np.tile(rng.normal(size=count), 2)}
    return pd.DataFrame(columns | {"y": np.r_[before, rng.poisson(fall * rate)]})


def evaluated(table, formula="y ~ x"):
    with warnings.catch_warnings(record=True, action="always") as said:
        found = brs.before_after(
            formula, table, site="site", treated="treated", after="after", **QUICK
        )
    return found.loc["bayes"], " ".join(str(warning.message) for warning in said)


@pytest.mark.long
def test_picking_the_worst_sites_is_seen_and_allowed_for():
    found, said = evaluated(untouched().query("treated == 1 or after == 0"))
    assert found["lower"] < 1 < found["upper"]
    assert "taken for the remainder" in said and "cannot be told from the treatment" in said


@pytest.mark.long
def test_a_fall_at_all_sites_is_allowed_for():
    table = untouched(fall=0.6)
    for formula in ("y ~ x", "y ~ x + after"):
        found, said = evaluated(table, formula)
        assert found["lower"] < 1 < found["upper"] and "cannot be told" not in said
    others = untouched(500, 0, 0.6).assign(x=np.nan)
    found, said = evaluated(pd.concat([table.query("treated == 1 or after == 0"), others]))
    assert found["lower"] < 1 < found["upper"] and "cannot be told" not in said


@pytest.mark.long
def test_comparison_sites_use_their_own_years_and_no_stray_row():
    table = untouched().query("treated == 1 or after == 0").assign(years=1.0)
    others = untouched(500, 0, 0.5).assign(x=np.nan, years=lambda t: 1 - 0.5 * t["after"])
    formula, both = "y ~ x + offset(log(years))", pd.concat([table, others], ignore_index=True)
    found, _ = evaluated(both, formula)
    assert found["lower"] < 1 < found["upper"]
    both.loc[both.query("treated == 0").index[0], "x"] = np.nan
    with pytest.raises(brs.InputError, match="must all have the same"):
        evaluated(both, formula)


@pytest.mark.long
def test_the_before_after_study_finds_its_simulated_factors(tmp_path):
    assert main(["demo", "before_after", "--out", str(tmp_path)]) == 0
    table = pd.read_csv(tmp_path / "modification_factors.csv", index_col=[0, 1])
    for outcome, truth in (("crashes", 0.8), ("serious", 0.6)):
        row = table.loc[outcome, "bayes"]
        assert abs(row["cmf"] - truth) < 3 * row["sd"]
    expected = table.xs("bayes", level=1)["expected_after"]
    assert expected["serious"] / expected["crashes"] == pytest.approx(0.15, rel=0.2)
    assert table.at[("crashes", "naive"), "cmf"] < table.at[("crashes", "bayes"), "cmf"]
    assert "At the 40 treated sites" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.long
def test_variation_between_periods_is_in_the_interval():
    rng, count = np.random.default_rng(0), 300
    table = pd.DataFrame({"site": np.tile(range(count), 2), "after": np.repeat([0, 1], count)})
    table["treated"], table["length"] = table["site"] < 20, np.tile(rng.uniform(1, 2, count), 2)
    table["y"] = rng.poisson(500 * table["length"] * rng.gamma(1 / 0.07, 0.07, 2 * count))
    found = brs.before_after(
        "y ~ log(length) + after", table, site="site", treated="treated", after="after", **QUICK
    )
    assert found.at["bayes", "sd"] == pytest.approx(np.sqrt(0.07 / 20), rel=0.25)
    assert "log(length)" in found.attrs["notes"][-1]


@pytest.mark.parametrize(("term", "is_a_clock"), [("C(year)", True), ("log(aadt)", False)])
def test_the_year_in_the_formula_carries_a_trend_past_staggered_treatments(term, is_a_clock):
    table = pd.MultiIndex.from_product([range(30), range(2010, 2016)], names=["site", "year"])
    table = table.to_frame(index=False).eval("treated = site < 9").assign(y=3)
    table["after"] = table["treated"] & (table["year"] > 2011 + table["site"] % 3)
    table["aadt"] = 1000 + 37 * table["site"] + table["year"]
    sites = Sites.checked(f"y ~ {term}", table, "site", "treated", "after", {}, (), ())
    assert sites.formula_has_a_clock() == is_a_clock
