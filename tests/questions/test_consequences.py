"""A check counts against a report only where allowing for it would change a finding."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from bayes_rs.core.findings import Topic
from bayes_rs.presentation.labels import Labels
from bayes_rs.questions.checks.consequences import shifts_by_odd_periods, width_for_coverage
from bayes_rs.questions.forecasts.plausibility import implausibility_checks
from bayes_rs.reporting.contents import Contents
from bayes_rs.reporting.layouts import bearing
from tests.cases import seatbelts
from tests.helpers import fit_at_some_points

FORMULA = "drivers ~ log(petrol_price) + law"


def doubts(fit, *results):
    return [check.name for check in bearing(Contents.from_fit(fit, results).checks)]


@pytest.mark.long
def test_a_step_far_from_the_law_is_judged_as_a_refit_would_judge_it():
    fit = brs.StateSpace(FORMULA, "date").fit(seatbelts(), seed=1)
    refit = brs.StateSpace(f"{FORMULA} + step('1974-12')", "date").fit(seatbelts(), seed=1)
    names = ["beta[law]", "beta[log(petrol_price)]"]
    before, after = (one.summary().loc[names] for one in (fit, refit))
    moved = abs(after["mean"] - before["mean"]) / before["sd"]
    foreseen = shifts_by_odd_periods(fit, np.array([71]), np.array([True]))[names]
    np.testing.assert_allclose(foreseen, moved, atol=0.25)
    (odd,) = (check for check in Contents.from_fit(fit).checks if check.name == "Odd periods")
    assert not odd.passed and odd.topic is Topic.NONE and not doubts(fit)


@pytest.mark.long
@pytest.mark.parametrize(("date", "factor"), [("1983-06", 0.75), ("1982-11", 0.8)])
def test_a_step_beside_the_law_is_caught(date, factor):
    data = seatbelts()
    data["drivers"] = (data["drivers"] * np.where(data["date"] >= date, factor, 1)).round()
    assert "A step nearby" in doubts(brs.StateSpace(FORMULA, "date").fit(data, seed=1))


@pytest.mark.long
def test_a_step_that_passes_for_a_build_up_is_caught():
    months = np.arange(144)
    table = pd.DataFrame({"date": pd.date_range("2008-01", periods=144, freq="MS")})
    table["law"] = 1 * (months >= 84)
    table["deaths"] = np.random.default_rng(2).poisson(600 * 0.8 ** (table["law"] + (months >= 90)))
    assert "A step nearby" in doubts(brs.StateSpace("deaths ~ law", "date").fit(table, seed=1))


def test_a_group_that_has_ended_has_no_forecast_to_judge():
    table = pd.MultiIndex.from_product([list("ABC"), range(2005, 2020)]).to_frame(False, ["g", "t"])
    table = table.assign(deaths=np.random.default_rng(0).poisson(90, 45)).query(
        "g != 'B' or t < 2018"
    )
    fit = fit_at_some_points(brs.StateSpace("deaths ~ 1", "t", group="g", ended={"B": 2017}), table)
    assert not any("for B" in x.text for x in implausibility_checks(fit.forecast(3), Labels(), ""))


def test_the_width_that_a_coverage_calls_for():
    sizes = abs(np.random.default_rng(0).normal(0, 1.4, 200_000))
    assert width_for_coverage((sizes < 1.645).mean()) == pytest.approx(1.4, abs=0.01)


@pytest.mark.parametrize(
    ("centre", "spread", "is_absurd"),
    [(280, 0.15, False), (170, 0.25, False), (280, 1.2, True), (3000, 0.15, True)],
)
def test_a_forecast_is_held_against_its_history(centre, spread, is_absurd):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"year": range(1995, 2020), "deaths": rng.poisson(300, 25)})
    forecast = fit_at_some_points(brs.StateSpace("deaths ~ 1", "year"), table, 500).forecast(10)
    draws = np.round(centre * rng.lognormal(0, spread, (1000, 10, 1)))
    changed = replace(forecast, draws=forecast.draws.copy(data=draws.reshape(forecast.draws.shape)))
    checks = list(implausibility_checks(changed, Labels(), "it"))
    assert bool(checks) is is_absurd


@pytest.mark.long
def test_an_absurd_band_is_never_trusted():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"year": range(1990, 2020), "deaths": rng.poisson(100, 30)})
    fit = brs.Arima("log(deaths) ~ 1", "year", (0, 2, 0)).fit(table, seed=1)
    assert "Beside the history" in doubts(fit, fit.forecast(10))
    usual = brs.StateSpace("deaths ~ 1", "year").fit(table, seed=1)
    assert not doubts(usual, usual.forecast(10))
