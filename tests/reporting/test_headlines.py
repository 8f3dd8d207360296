"""Tables with a known truth and one awkward feature, followed to the report's first sentences."""

import re

import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from bayes_rs.presentation.labels import Labels
from bayes_rs.reporting.contents import Contents
from bayes_rs.reporting.layouts import trust
from tests.helpers import classic, fit_at_some_points

QUICK = {"seed": 1, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::bayes_rs.DataWarning")


def said(fit, *results, **labels):
    """The findings, and the line on trust."""
    contents = Contents.from_fit(fit, results, Labels(labels))
    return contents.findings, trust(contents.checks).text


def percent_interval(text, words):
    """Of the sentence that has those words."""
    found = re.search(rf"{words}.*?interval ([\d.]+)% to ([\d.]+)%", text)
    assert found, text
    return float(found[1]), float(found[2])


def months(mean, count=96):
    rng, law = np.random.default_rng(0), 1 * (np.arange(count) >= count // 2)
    dates = pd.date_range("2010", periods=count, freq="MS")
    table = pd.DataFrame({"date": dates, "law": law, "traffic": rng.normal(100, 8, count).round(1)})
    return table.assign(deaths=rng.poisson(mean * 0.75**law))


def test_a_repealed_law_on_a_rate():
    table = months(400).eval("law = law * (index < 80)")
    table["death_rate"] = (np.random.default_rng(0).poisson(400 * 0.75 ** table["law"]) / 37).round(
        2
    )
    fit = brs.StateSpace("log(death_rate) ~ law", "date").fit(table, **QUICK)
    (headline, *_), _ = said(fit, law="the helmet law")
    low, high = percent_interval(headline, "During the helmet law, there was a fall")
    assert low <= 25 <= high and "In all" not in headline


@pytest.mark.parametrize(
    "model",
    [
        brs.CountRegression("crashes ~ post * treated", random=["Intercept"], group="site"),
        classic("log(crashes) ~ post + post:treated", "year", group="site"),
    ],
    ids=["sites", "series"],
)
def test_a_harmful_treatment_amid_a_general_fall_is_in_the_headline(model):
    rng, index = (
        np.random.default_rng(0),
        pd.MultiIndex.from_product([range(12), range(2008, 2020)]),
    )
    table = index.to_frame(False, ["site", "year"])
    table = table.assign(treated=1 * (table["site"] < 5), post=1 * (table["year"] > 2013))
    means = rng.uniform(200, 400, 12).repeat(12) * table.eval(
        "0.6 ** post * 1.25 ** (post * treated)"
    )
    (headline, *_), _ = said(model.fit(table.assign(crashes=rng.poisson(means)), **QUICK))
    low, high = percent_interval(headline, r"With treated, there were \d+% more crashes")
    assert low <= 25 <= high < low + 15


@pytest.mark.parametrize(("column", "in_a_year"), [("years", 1), ("days", 365.25)])
def test_sites_that_were_observed_for_unequal_times(column, in_a_year):
    rng = np.random.default_rng(0)
    years, rates = np.r_[2, 6, rng.integers(1, 7, 200)], np.r_[100, 50, rng.gamma(5, 2, 200)]
    table = pd.DataFrame({column: years * in_a_year, "crashes": rng.poisson(rates * years)})
    fit = brs.CountRegression(f"crashes ~ offset(log({column}))").fit(table, **QUICK)
    worst = brs.screen(fit)
    assert list(worst.index[:2]) == [0, 1] and worst["periods"].iloc[0] == pytest.approx(2)
    assert brs.screen(fit, per=column)["expected_rate"].iloc[0] == pytest.approx(
        worst["expected"].iloc[0] / 2 / in_a_year
    )
    yearly = float(re.search(r"about (\d+) more crashes a year", said(fit)[0][0])[1])
    assert yearly == pytest.approx(worst["excess"].iloc[0] / 2, abs=3)
    halving = brs.Measure("Halving", 0.5, cost=1, life=1)
    avoided = brs.appraise(fit, [halving], {"crashes": 1}).table()["avoided"]
    assert avoided.iloc[0] == pytest.approx(worst["expected"].iloc[0] / 4, rel=0.02)


def test_smeed_leads_with_who_beats_their_motorisation():
    rng, years, tables = np.random.default_rng(0), np.arange(2000, 2020), []
    factors = {"Alba": 1, "Borea": 1, "Cira": 1, "Faro": 1.7, "Elm": 1, "Gala": 0.6, "Hesta": 1}
    factors |= {"Ibis": 1, "Juno": 1, "Kora": 1}
    for level, (name, factor) in zip(np.geomspace(0.08, 0.7, 10), factors.items(), strict=True):
        per_person = level * np.exp(0.025 * (years - 2019))
        deaths = rng.poisson(4000 * factor * per_person ** (1 / 3) * rng.lognormal(0, 0.03, 20))
        tables.append(
            pd.DataFrame(
                {"country": name, "year": years, "deaths": deaths, "cars": 2e7 * per_person}
            )
        )
    model = brs.Smeed("deaths", "cars", "people", "year", "country")
    (better, worse, *_), _ = said(model.fit(pd.concat(tables).assign(people=2e7), **QUICK))
    low, high = percent_interval(better, "Gala did better")
    assert low <= 40 <= high
    low, high = percent_interval(worse, "Faro did worse")
    assert low <= 70 <= high


def test_curves_that_cannot_be_told_apart_have_no_best_and_no_worst():
    years, tables = np.arange(2000, 2020), []
    per_person = 0.3 * np.exp(0.025 * (years - 2019))
    deaths = np.random.default_rng(0).poisson(4000 * per_person ** (1 / 3))
    for name in ("Alba", "Borea", "Cira", "Elm"):
        columns = {"country": name, "year": years, "deaths": deaths, "cars": 2e7 * per_person}
        tables.append(pd.DataFrame(columns))
    model = brs.Smeed("deaths", "cars", "people", "year", "country", form="log")
    findings, _ = said(model.fit(pd.concat(tables).assign(people=2e7), **QUICK))
    (of_curves,) = (own for own in findings if own.startswith("At the same motorisation"))
    assert "cannot be told apart" in of_curves and "Alba" not in of_curves


def test_less_traffic_and_not_less_risk():
    rng, years = np.random.default_rng(0), np.arange(1990, 2020)
    traffic = 60 * np.exp(np.where(years < 2000, 0.025, -0.02) * (years - 2000))
    deaths = rng.poisson(traffic * 50 * np.exp(-0.04 * np.minimum(years - 2000, 0)))
    surveys = np.where(years % 3 == 0, traffic * rng.lognormal(0, 0.01, 30), np.nan)
    table = pd.DataFrame({"year": years, "deaths": deaths, "traffic": surveys})
    fit = brs.LatentRisk("deaths", "traffic", "year").fit(table, **QUICK)
    (headline, *_), _ = said(fit)
    low, high = percent_interval(headline, "From 2009 to 2019, there was a fall")
    assert low <= 100 * -np.expm1(-0.2) <= high and "no clear change in risk" in headline
    assert Contents.from_fit(fit).extent.startswith("30 observations of deaths and 10 of traffic")


def test_the_record_is_not_a_year_that_was_excluded():
    table = pd.DataFrame({"year": range(2000, 2020), "deaths": 500 + 10 * np.arange(20)})
    table.loc[12, "deaths"] = 2000
    model = brs.StateSpace("log(deaths) ~ 1", "year", exclude=[2012])
    assert brs.peak(fit_at_some_points(model, table).forecast(5)).index[0] == 2019
