"""What a report says."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from bayes_rs.core.findings import Check, Topic, Verdict
from bayes_rs.core.fit import inference_of
from bayes_rs.presentation.context import Context
from bayes_rs.presentation.labels import Labels, labels_for
from bayes_rs.questions.checks.words import prior_check
from bayes_rs.questions.countries.ranking import standing_and_progress
from bayes_rs.questions.effects.words import adds_up
from bayes_rs.reporting import methods
from bayes_rs.reporting.contents import Contents
from bayes_rs.reporting.layouts import trust
from bayes_rs.wording import rounded
from tests.cases import EVERY_CASE, SEATBELT_SCENARIO, fitted, seatbelts, uses
from tests.helpers import fit_at_some_points

BELTS = {
    "drivers": "drivers killed or seriously injured",
    "law": "seat belt law",
    "petrol_price": "the price of petrol",
}


def contents(name, labels=None, focus=None, results=()):
    fit = fitted(name)
    groups = inference_of(fit).rows.groups
    return Contents.from_fit(fit, results, Labels.from_words(labels, groups, "country", focus))


@uses("state_space")
def test_the_headline_is_the_law_and_agrees_with_the_table():
    headline, *others = contents("state_space", BELTS).findings
    row = brs.effects(fitted("state_space")).loc[("law", "percent_change")]
    median, low, high = (f"{-row[key]:.0f}%" for key in ("median", "upper", "lower"))
    assert headline.startswith(
        f"After the seat belt law, there were {median} fewer drivers killed or seriously injured "
        f"than would have been expected (95% interval {low} to {high})."
    )
    assert others[0].startswith("A 10% rise in the price of petrol goes with")


@uses("state_space")
def test_a_yearly_forecast_is_set_against_the_last_years_sum():
    forecast = fitted("state_space").forecast(12, SEATBELT_SCENARIO)
    text = " ".join(contents("state_space", BELTS, results=[forecast]).findings)
    assert f"against {seatbelts()['drivers'][-12:].sum():,} in 1984" in text


@pytest.mark.parametrize("name", EVERY_CASE)
def test_each_failure_says_what_it_affects_and_the_methods_cite_what_they_list(name):
    said = contents(name)
    for check in (own for own in said.checks if not own.passed and own.name != "Data"):
        assert (check.affects and check.advice) or check.topic is Topic.NONE
        assert "logs" not in check.advice or "log(" not in repr(fitted(name).model)
    text = methods.methods(said.context, said.extent, [])
    cited = set(re.findall(r"\b(?:19|20)\d\d(?=[;)])", text))
    listed = {re.search(r"\((\d{4})\)", own.text)[1] for own in methods.references(text)}
    assert listed <= cited and {"2014", "2017", "2023"} <= listed
    assert not re.search(r"[a-z]_[a-z]|  |\bnan\b|\bNone\b(?! of)", " ".join(said.findings))


def test_a_fit_that_did_not_converge_is_not_to_be_used():
    fit = brs.StateSpace("log(drivers) ~ law", "date").fit(
        seatbelts(), draws=20, tune=20, chains=2, seed=1, progress=False
    )
    checks = Contents.from_fit(fit).checks
    assert (checks[0].name, checks[0].level) == ("Convergence", Verdict.DO_NOT_USE)
    assert trust(checks).text.startswith("No.")


def test_the_line_on_trust_counts_only_what_bears_on_the_findings():
    passed = Check("A", Verdict.PASSED, "Fine.")
    aside = Check("B", Verdict.WORTH_KNOWING, "Hm.", "other things", "Look.", Topic.NONE)
    assert trust([passed, aside]).text.startswith("Yes")
    assert trust([passed, dataclasses.replace(aside, topic=Topic.SOME)]).text.startswith(
        "With care"
    )
    grave = Check("C", Verdict.DO_NOT_USE, "Bad.", "the forecast", "Mend it.")
    assert trust([grave, passed]).text == "Only in part: do not use the forecast. Bad."


@uses("state_space")
@pytest.mark.parametrize(("parameter", "passed"), [("sigma_level", True), ("beta[law]", False)])
def test_only_a_prior_that_moves_a_finding_is_an_alarm(parameter, passed):
    check = prior_check(pd.Series({parameter: 0.5}), Context(fitted("state_space")))
    assert check.passed == passed


@uses("panel")
def test_a_group_in_focus_leads_and_is_marked_in_tables():
    rankings = standing_and_progress(fitted("panel"), {"per": "population"})
    said = contents("panel", {"fatalities": "deaths"}, "Florida", rankings)
    assert said.findings[0].startswith("In 2004, Florida had an underlying rate of")
    rate = float(re.search(r"of (\d+) deaths per million people", said.findings[0])[1])
    raw = fitted("panel").data.query("state == 'Florida' and year == 2004").iloc[0]
    assert rate == pytest.approx(1e6 * raw["fatalities"] / raw["population"], rel=0.03)
    table = said.tables["standing"]
    assert [table.rows[i][0].text for i in table.focus] == ["Florida"]


@pytest.mark.long
@uses("panel")
def test_a_group_in_focus_is_given_its_own_chance_of_the_target():
    target = brs.target(fitted("panel").forecast(6), by=2010, percent_below=20, baseline=2004)
    chance = target.table().at["Florida", "probability"]
    assert (
        contents("panel", focus="Florida", results=[target])
        .findings[0]
        .startswith(
            "For Florida, the probability that the number of fatalities will be at least 20% below "
            f"the level of 2004 by 2010 is {chance:.0%}."
        )
    )


@uses("panel")
def test_slips_in_labels_and_focus_are_named(tmp_path):
    with pytest.raises(brs.InputError, match="Florida"):
        brs.report(fitted("panel"), tmp_path / "a.html", focus="Flordia")
    with pytest.raises(brs.InputError, match="must be some words"):
        brs.report(fitted("panel"), tmp_path / "a.html", labels={"fatalities": " "})
    unused = pytest.warns(brs.DataWarning, match="'fatalaties' names no.*fatalities")
    with unused, pytest.raises(brs.InputError, match="not a group"):
        brs.report(fitted("panel"), tmp_path / "a.html", labels={"fatalaties": "x"}, focus=1)
    assert not list(tmp_path.iterdir())


@uses("count_regression")
def test_a_long_table_shows_its_head_and_says_so():
    table = contents("count_regression").tables["screening"]
    assert len(table.rows) < 30 and len(table.whole) == 275 and "275" in table.left_out


@uses("growth")
def test_a_year_has_no_thousands_separator():
    table = contents("growth").tables["summary"]
    (row,) = (own for own in table.rows if own[0].text == "inflection")
    assert re.fullmatch(r"\d{4}(\.\d)?", row[1].text)


@pytest.mark.long
@uses("drag")
def test_a_share_is_averaged_and_equations_are_checked_together():
    fit = fitted("drag")
    table = brs.effects(fit.parts["severity"]).loc["law"]
    assert "avoided" not in table.index
    assert (
        abs(table.at["avoided_on_average", "median"])
        < 0.3 * inference_of(fit.parts["severity"]).rows.outcome.mean()
    )
    passed = [check.name for check in contents("drag").checks if check.passed]
    assert len(passed) == len(set(passed)) and not any("(" in name for name in passed)


@uses("latent_risk")
def test_an_intervention_is_named_in_words():
    text = " ".join(contents("latent_risk").findings)
    assert "Through risk, after the change in 1987," in text
    assert "trend in vehicle miles" in text


def test_a_level_of_a_category_is_measured_from_a_named_one():
    data = seatbelts().assign(belts=lambda d: d["law"].map({0: "optional", 1: "required"}))
    fit = fit_at_some_points(brs.StateSpace("log(drivers) ~ belts", "date"), data, 25)
    table = Contents.from_fit(fit).tables["effects"]
    assert table.rows[0][0].text == "Belts required, against belts optional"


def test_rounding_keeps_what_the_interval_supports():
    rng = np.random.default_rng(0)
    for _ in range(500):
        centre, width = rng.normal() * 10 ** rng.uniform(-3, 5), 10 ** rng.uniform(-3, 4)
        values = [centre, centre - width / 2, centre + width / 2]
        shown = [float(text.replace(",", "")) for text in rounded(values)]
        assert np.abs(np.subtract(shown, values)).max() <= width / 10
        assert shown[1] <= shown[0] <= shown[2]


@pytest.mark.parametrize(
    ("typical", "per", "labels", "expected"),
    [
        (1.32e-5, "thousand_miles", {}, (1.32, "deaths per 100 million miles")),
        (13.2, "vmt", {"vmt": "traffic (billion miles)"}, (1.32, "deaths per 100 million miles")),
        (4.5e-5, "population", {}, (45, "deaths per million people")),
        (0.045, "pop", {"pop": "population (thousands)"}, (45, "deaths per million people")),
        (0.005, "vkm", {"vkm": "traffic (million km)"}, (5, "deaths per billion km")),
        (0.2, "cars", {"cars": "cars (thousands)"}, (2, "deaths per 10,000 cars")),
    ],
)
def test_rates_are_in_the_fields_units(typical, per, labels, expected):
    factor, words = Labels.from_words(labels).rate(typical, "deaths", per)
    assert (typical * factor, words) == (pytest.approx(expected[0]), expected[1])


def test_codes_become_countries_only_where_they_surely_are():
    assert Labels.from_words({}, ["NLD", "GBR", "AUT"], "code").place("GBR") == "the United Kingdom"
    assert Labels.from_words({}, ["DE", "FR"], "country").group("DE") == "Germany"
    assert Labels.from_words({}, ["CA", "DE", "GA"], "state").group("DE") == "DE"
    assert Labels.from_words({"DE": "Delaware"}, ["CA", "DE"], "state").group("DE") == "Delaware"


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("log(petrol_price)", "petrol price"),
        ("step('1983-02')", "the change in February 1983"),
        ("lag(RainDays, 2)", "rain days 2 periods earlier"),
    ],
)
def test_names_are_readable_without_labels(term, words):
    assert Labels().name(term) == words


@uses("count_regression")
def test_a_label_does_not_rename_a_tables_own_columns():
    said = contents("count_regression", {"median": "median width"})
    assert "Estimate" in said.tables["effects"].header


@pytest.mark.long
def test_a_rate_has_no_total_avoided_and_cannot_go_below_0():
    table = seatbelts().assign(rate=lambda t: t["van_killed"] / t["kms"] * 1000)
    fit = brs.StateSpace("rate ~ law", "date").fit(table, seed=1, progress=False)
    said = Contents.from_fit(fit, [fit.forecast(24, {"law": 1})])
    assert not adds_up(said.context)
    assert "Avoided in all" not in [row[1].text for row in said.tables["effects"].rows]
    assert fit.forecast(24, {"law": 1}).draws.min() >= 0


def test_a_month_is_not_taken_for_a_financial_year():
    model = brs.StateSpace("log(drivers) ~ 1", "date")
    table = seatbelts().assign(date=lambda t: t["date"] + pd.DateOffset(years=30))
    rows = model.rows(table)
    assert labels_for(model, table, rows, {}).name("step('2006-07')") == "the change in July 2006"
    assert Labels().name("step('2006-07')") == "the change in 2006-07"


def test_a_ratio_is_per_one_of_its_units():
    labels = Labels.from_words({"vmt": "distance driven (billion miles)"})
    assert labels.name("deaths / vmt") == "deaths per billion miles"
    assert labels.name("deaths / crashes") == "deaths per crash"


@uses("prognosis")
def test_the_prior_to_change_is_one_of_the_equation_that_moved():
    moves = pd.Series({("risk", "dispersion"): 0.9, ("growth", "inflection"): 0.5})
    check = prior_check(moves, Context(fitted("prognosis")))
    assert not check.passed and "risk" not in check.advice
