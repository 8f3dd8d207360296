"""Findings carry their caveats, keep names and comparisons, and fit in a brief."""

import dataclasses
import functools
import re

import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from bayes_rs.core.fit import inference_of
from bayes_rs.presentation.document import Bullets, Picture, Table
from bayes_rs.presentation.labels import labels_for
from bayes_rs.reporting import word
from bayes_rs.reporting.contents import Contents
from bayes_rs.reporting.layouts import document_of
from bayes_rs.wording import rounded
from tests.cases import EVERY_CASE, SEATBELT_SCENARIO, fitted, seatbelts, uses
from tests.helpers import fit_at_some_points

QUICK = {"draws": 300, "tune": 300, "chains": 2, "seed": 1, "progress": False}
JARGON = (
    r"(?i)posterior|\bpriors?\b|r-hat|ljung|residual|pareto|\bESS\b|CRPS|leave-one-out|\bp [=<]|"
    r"divergen|converge|credible|condition index|standard error|`|="
)


def contents(fit, *results, focus=None):
    labels = labels_for(fit.model, fit.data, inference_of(fit).rows, {}, focus)
    return Contents.from_fit(fit, results, labels)


def quoted(said, words):
    """The one sentence that has those words."""
    sentences = [
        own for finding in said.findings for own in re.split(r"(?<=\.) (?=[A-Z])", finding)
    ]
    (found,) = (own for own in sentences if words in own)
    return found


@functools.cache
def countries():
    """All fall by 4% a year, but France by 1%. Türkiye's count doubles, and Greece's stops."""
    rng, records = np.random.default_rng(0), []
    sizes = {"AUT": 500, "FRA": 4000, "GRC": 1500, "ITA": 4000, "LIE": 4, "NOR": 200, "TUR": 4000}
    for country, size in sizes.items():
        for year in range(1998, 2010 if country == "GRC" else 2021):
            mean = size * (0.99 if country == "FRA" else 0.96) ** (year - 2005)
            mean *= np.exp(rng.normal(0, 0.01)) * (2 if country == "TUR" and year >= 2015 else 1)
            records.append((country, year, 1 + rng.poisson(mean), 2e4 * size))
    table = pd.DataFrame(records, columns=["country", "year", "deaths", "population"])
    model = brs.StateSpace("log(deaths) ~ 1", "year", slope="damped", group="country")
    return model.fit(table, **QUICK)


@uses("caveats")
def test_progress_is_given_with_and_without_a_marked_step():
    table = brs.rank(countries(), at=2019, since=2010, per="population")
    fall = 0.96**9
    assert table.at["TUR", "median"] == pytest.approx(100 * (2 * fall - 1), abs=6)
    assert table.at["TUR", "without_breaks"] == pytest.approx(100 * (fall - 1), abs=5)
    assert table.at["FRA", "without_breaks"] == table.at["FRA", "median"]
    said = contents(countries(), table)
    assert quoted(said, "did worst").startswith("France")
    assert re.search(r"rise of \d.*fall of \d.* in 2015.*definition", quoted(said, "Türkiye had"))
    assert "Liechtenstein" not in quoted(said, "did worst")
    assert said.tables["progress"].rows[-1][0].text == "France"
    assert "without_breaks" not in brs.rank(countries(), at=2019, since=2015)


@uses("caveats")
@pytest.mark.parametrize(
    ("since", "at", "counted"),
    [
        (2010, 2019, "5 larger countries with figures at both ends,"),
        (2000, 2009, "6 larger countries."),
    ],
)
def test_a_fall_is_counted_only_where_there_are_figures(since, at, counted):
    table = brs.rank(countries(), at=at, since=since, per="population")
    assert counted in quoted(contents(countries(), table), "clear fall")


@uses("caveats")
@pytest.mark.parametrize(
    ("focus", "caveat"),
    [("GRC", "as its data end in 2009"), ("TUR", "a break in its figures in 2015"), ("ITA", "")],
)
def test_a_groups_chance_of_the_target_has_its_caveat_in_the_same_sentence(focus, caveat):
    target = brs.target(countries().forecast(10), by=2030, percent_below=50, baseline=2012)
    said = contents(countries(), target, focus=focus)
    sentence = quoted(said, ", the probability")
    assert said.findings[0].startswith(sentence) and caveat in sentence
    assert "pandemic" not in sentence, "the model takes it for a passing dip"
    assert bool(re.search("break|estimate", sentence)) == bool(caveat)
    assert "Greece (2009) end early" in quoted(said, "in total")
    assert "forecast" in said.tables, "a target brings its forecast"


@uses("caveats")
def test_a_forecast_by_another_model_says_so_and_has_its_own_caveats():
    model = dataclasses.replace(countries().model, exclude=[2020])
    forecast = fit_at_some_points(model, countries().data).forecast(3)
    sentence = quoted(contents(countries(), forecast), "The forecast of")
    assert "another model" in sentence and "pandemic" not in sentence


@uses("caveats")
def test_a_chance_that_is_all_noise_makes_no_headline():
    target = brs.target(countries().forecast(10), by=2030, percent_below=30, baseline=2019)
    said = contents(countries(), target, focus="LIE")
    assert "in total" in said.findings[0] and "matter of chance" in quoted(said, "For Liech")
    assert "Liechtenstein" not in quoted(said, "The likeliest")


@uses("caveats")
@pytest.mark.parametrize("year", [2019, 2020])
def test_a_standing_in_the_pandemic_says_so(year):
    said = contents(countries(), brs.rank(countries(), at=year))
    assert ("pandemic" in quoted(said, "had the highest")) == (year == 2020)


@uses("caveats")
def test_counts_other_than_deaths_are_not_compared_between_countries_in_silence():
    table = countries().data.rename(columns={"deaths": "injuries"})
    fit = fit_at_some_points(
        brs.StateSpace("log(injuries) ~ 1", "year", group="country"), table, 25
    )
    with pytest.warns(brs.DataWarning, match="do not compare between countries"):
        standing = brs.rank(fit, at=2005)
    assert "do not compare" in quoted(contents(fit, standing), "underlying rate")
    assert "do not compare" not in " ".join(contents(countries()).findings)


@pytest.mark.parametrize("has_a_dip", [False, True])
def test_a_model_with_no_dip_says_what_falls_in_the_pandemic(has_a_dip):
    table = seatbelts().assign(date=lambda t: t["date"] + pd.DateOffset(years=37))
    fit = fit_at_some_points(brs.StateSpace("drivers ~ law", "date", pandemic=has_a_dip), table, 25)
    text = " ".join(contents(fit, fit.forecast(12, {"law": 1})).findings)
    assert ("falls in the pandemic" in text) == ("from the pandemic" in text) != has_a_dip


@functools.cache
def road_users():
    rng, people = np.random.default_rng(0), {"North": 1e6, "South": 4e6, "West": 2e6}
    records = [
        (state, user, year, rng.poisson(rate * size * (1 + (state == "West"))), size)
        for state, size in people.items()
        for user, rate in (("Driver", 3e-4), ("Walker", 1e-4))
        for year in range(2005, 2020)
    ]
    table = pd.DataFrame(records, columns=["state", "user", "year", "deaths", "population"])
    return brs.StateSpace("log(deaths) ~ 1", "year", group=["state", "user"]).fit(table, **QUICK)


@uses("road_users")
def test_a_ranking_by_one_of_two_columns_counts_each_population_once():
    last = road_users().data.query("year == 2019")
    people = last.groupby("state")["population"].first()
    by_hand = {
        "state": last.groupby("state")["deaths"].sum() / people,
        "user": last.groupby("user")["deaths"].sum() / people.sum(),
    }
    for by, rates in by_hand.items():
        table = brs.rank(road_users(), by=by).sort_index()
        np.testing.assert_allclose(table["observed"], rates)
        np.testing.assert_allclose(table["median"], rates, rtol=0.1)
    with pytest.raises(brs.InputError, match="Did you mean 'state'"):
        brs.rank(road_users(), by="stat")


@uses("road_users")
def test_a_report_has_subtotals_and_its_focus_may_be_one_of_them():
    fit, forecast = road_users(), road_users().forecast(5)
    said = contents(
        fit, brs.target(forecast, by=2024, percent_below=1, baseline=2019), focus="Walker"
    )
    walkers = fit.data.query("year == 2019 and user == 'Walker'")["deaths"].sum()
    paths = sum(
        forecast.draws.sel(group=f"{state} / Walker") for state in ("North", "South", "West")
    )
    chance = float((paths.sel(time=2024) <= 0.99 * walkers).mean())
    assert re.match(rf"For Walker, .* is {chance:.0%}\.", said.findings[0])
    assert said.tables["latest_figures"].data.at[("user", "Walker"), "observed"] == walkers
    assert {"forecast_by_state", "target_by_state", "standing_by_state"} <= set(said.tables)
    assert "standing_by_user" not in said.tables, "walkers are not the safest for being fewer"


@uses("state_space")
def test_a_result_of_other_data_is_refused():
    fit, model = fitted("state_space"), fitted("state_space").model
    doubled = fit_at_some_points(model, seatbelts().assign(drivers=lambda t: 2 * t["drivers"]))
    shorter = fit_at_some_points(model, seatbelts()[:-6])
    for other, words in ((doubled, "another table of drivers"), (shorter, "ends in 1984-06")):
        with pytest.raises(brs.InputError, match=words):
            contents(fit, other.forecast(12, SEATBELT_SCENARIO))
    with pytest.raises(brs.InputError, match="another fit"):
        contents(
            fit,
            brs.effects(fit_at_some_points(brs.StateSpace("drivers ~ law", "date"), seatbelts())),
        )
    with pytest.raises(brs.InputError, match="no section for this DataFrame"):
        contents(fit, fit.summary())


def test_a_name_does_not_change_a_check():
    name = "night_shift_sigma"
    priors = {f"beta[{name}]": "Normal(mu=-0.1, sigma=0.03)"}
    model = brs.StateSpace(f"log(drivers) ~ {name}", "date", seasonal="fixed", priors=priors)
    fit = model.fit(seatbelts().rename(columns={"law": name}), **QUICK)
    (check,) = (own for own in contents(fit).checks if own.name == "Influence of the priors")
    assert not check.passed and f"`beta[{name}]`" in check.advice


def test_ids_and_mileposts_are_as_given_and_a_coefficient_keeps_its_log():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"aadt": rng.uniform(1e3, 9e3, 60), "risk": 3287.56 + np.arange(60) / 8})
    table = table.assign(crashes=rng.poisson(5, 60)).set_axis(
        pd.Index(10_001 + np.arange(60), name="id")
    )
    fit = fit_at_some_points(brs.CountRegression("crashes ~ log(aadt)"), table, 25)
    said = contents(fit, brs.screen(fit, keep=["risk"]))
    for site, milepost, *_ in said.tables["screening"].rows:
        assert float(milepost.text) == pytest.approx(table.at[int(site.text), "risk"], abs=1e-9)
    assert "beta[log(aadt)]" in [row[0].text for row in said.tables["summary"].rows]


def test_rounding_never_changes_a_comparison():
    rng = np.random.default_rng(0)
    for _ in range(500):
        values = np.sort(rng.lognormal(6, 0.5, 3))[[1, 0, 2]]
        limit = round(rng.choice(values) + rng.normal(0, 10))
        shown = [float(text.replace(",", "")) for text in rounded(values, against=limit)]
        assert (np.sign(np.subtract(shown, limit)) == np.sign(values - limit)).all()


@pytest.mark.parametrize("name", EVERY_CASE)
def test_a_brief_is_short_and_plain_and_no_heading_breaks_in_word(name):
    said = contents(fitted(name))
    brief, texts = document_of({"": said}, None, True), []
    for block in brief.blocks:
        if isinstance(block, Table):
            cells = (f"{cell.text} {cell.interval}" for row in block.rows for cell in row)
            texts += [block.title, block.caption, *block.header, *cells]
        elif isinstance(block, Picture):
            texts += [block.title, block.caption]
        else:
            texts += block.items if isinstance(block, Bullets) else [block.text]
    text = " ".join(texts)
    assert len(text.split()) < 700 and not re.findall(JARGON, text)
    assert [sum(isinstance(own, kind) for own in brief.blocks) for kind in (Picture, Table)] == [
        1,
        1,
    ]
    for table in said.tables.values():
        for columns in word._across_pages(table):
            part = table.part(range(len(table.rows)), columns)
            letters = np.array([max(map(len, heading.split())) for heading in part.header])
            assert word._widths(part).sum() < 17.01 and (word._widths(part) > 0.2 * letters).all()
