"""StateSpace with groups, and with counts."""

import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from bayes_rs.core.fit import inference_of
from bayes_rs.engine import graph
from tests.cases import CASES, fitted, seatbelts, uses
from tests.helpers import (
    assert_gradient_matches_differences,
    assert_recovered,
    classic,
    fit_at_one_point,
    outside_table,
)

QUICK = {"seed": 1, "progress": False}


def few_states():
    return (
        brs.load_dataset("us_states")
        .query("state < 'C' and year < 1990")
        .drop(index=[0, 4, 33, 34])
    )


@pytest.mark.parametrize(
    ("response", "family", "level", "slope"),
    [
        ("log(fatalities)", "normal", "stochastic", "damped"),
        ("log(fatalities)", "normal", "fixed", "stochastic"),
        ("fatalities", "normal", "fixed", None),
        ("fatalities", "negative_binomial", "stochastic", "damped"),
        ("fatalities", "poisson", "fixed", "fixed"),
    ],
)
@pytest.mark.long
def test_gradient_of_panels(response, family, level, slope):
    model = brs.StateSpace(
        f"{response} ~ unemployment", "year", level, slope, group="state", family=family
    )
    assert_gradient_matches_differences(model.build(few_states()))


def test_sampled_states_have_the_prior_that_forecasts_carry_forward():
    data = seatbelts()[150:180].drop(index=[165, 166])
    sds = {"sigma_level": 0.05, "sigma_slope": 0.02, "sigma_seasonal": 0.02, "sigma_beta": 0.1}
    priors = {name: f"LogNormal({np.log(sd)}, 1e-6)" for name, sd in sds.items()}
    model = brs.StateSpace(
        "van_killed ~ law",
        "date",
        "stochastic",
        "stochastic",
        "stochastic",
        ["law"],
        family="poisson",
        priors=priors,
    )
    prior = model.prior_predictive(data, draws=400, seed=1)["prior"]
    draws = {name: prior[name].to_numpy()[0] for name in prior.data_vars}
    law = graph.observation_distribution(model.build(data), model.rows(data), draws)
    v, F = law.system.one_step(law.latent)
    np.testing.assert_allclose((v**2 / F).mean(axis=0), 1, atol=0.3)


@pytest.mark.slow
def test_a_panel_recovers_simulated_parameters():
    truth = {
        "slope": -0.03,
        "slope_sd": 0.015,
        "damping": 0.7,
        "sigma_level": 0.04,
        "sigma_slope": 0.01,
        "sigma_irregular": 0.03,
    }
    truth |= {"sigma_shared_level": 0.03, "sigma_shared_slope": 0.01, "log_volatility_sd": 0.3}
    model = CASES["panel"]().model
    template = (
        brs.load_dataset("us_states").query("state < 'K'").eval("fatalities = fatalities + 0.5")
    )
    assert_recovered(model.fit(model.simulate(template, truth, seed=1), **QUICK), truth)


@pytest.mark.long
@uses("panel")
def test_shared_shocks_widen_the_interval_of_a_total():
    forecast = fitted("panel").forecast(5)
    last = forecast.draws.isel(time=-1)
    assert forecast.total().draws.isel(time=-1).var() > 1.3 * last.var(["chain", "draw"]).sum()
    assert forecast.table()["time"].unique().tolist() == list(range(2005, 2010))


@pytest.mark.long
@uses("vans")
def test_van_drivers():
    model = classic("van_killed ~ law", "date", seasonal="fixed", family="poisson")
    fit = model.fit(seatbelts(), **QUICK)
    assert fit.diagnose().ok
    assert_recovered(
        fit, {"beta[law]": -0.28, "sigma_level": 0.0245}, sds=0.75
    )  # Durbin and Koopman
    assert (fit.forecast(3, {"law": 1}).draws % 1 == 0).all()


@pytest.mark.long
@uses("vans")
@pytest.mark.parametrize(
    ("family", "extra"), [("poisson", {}), ("negative_binomial", {"dispersion": 0.3})]
)
def test_counts_recover_simulated_parameters(family, extra):
    truth = {"beta[law]": -0.7, "sigma_level": 0.06} | extra
    model = classic("van_killed ~ law", "date", family=family)
    fit = model.fit(model.simulate(seatbelts(), truth, seed=1), **QUICK)
    assert fit.diagnose().ok
    assert_recovered(fit, truth)


@pytest.mark.long
@uses("vans")
def test_small_counts_with_zeros():
    model = brs.StateSpace(
        "children_accidents ~ offset(log(children_exposure))",
        "date",
        seasonal="fixed",
        family="poisson",
    )
    fit = model.fit(outside_table("linz_monthly.csv"), **QUICK)
    assert fit.diagnose().ok
    assert brs.residual_tests(fit).at["zeros", "posterior_p"] > 0.05


def pandemic():
    years, rng = np.arange(1990, 2022), np.random.default_rng(1)
    log_deaths = 8 - 0.03 * (years - 1990) + rng.normal(0, 0.02, 32) - 0.3 * (years >= 2020)
    return pd.DataFrame({"year": years, "deaths": np.exp(log_deaths)})


@pytest.mark.parametrize("marked", [True, False])
def test_odd_years_do_not_bend_the_trend(marked):
    terms, exclude = ("window(2020, 2021)", []) if marked else ("1", [2020, 2021])
    model = classic(f"log(deaths) ~ {terms}", "year", slope="damped", exclude=exclude)
    forecast = model.fit(pandemic(), **QUICK).forecast(3)
    np.testing.assert_allclose(
        forecast.table()["median"], np.exp(8 - 0.03 * np.arange(32, 35)), rtol=0.04
    )
    np.testing.assert_allclose(forecast.history, pandemic()["deaths"])


def test_auxiliary_residuals_point_out_what_is_not_marked():
    data = seatbelts().assign(drivers=lambda d: d["drivers"].mask(d.index == 100, 2600))
    fit = classic("log(drivers) ~ log(petrol_price)", "date", seasonal="fixed").fit(data, **QUICK)
    table = brs.auxiliary_residuals(fit)
    assert table["outlier"].idxmax() == 100 and table.at[100, "suggestion"] == "pulse('1977-05')"
    assert abs(table["level_break"].idxmin() - data["law"].idxmax()) <= 1
    assert table["level_break"].min() < -3


@pytest.mark.parametrize(
    "model",
    [
        brs.StateSpace("log(drivers) ~ 1", "date", slope="damped", seasonal="stochastic"),
        brs.LatentRisk("drivers", "kms", "date"),
    ],
)
def test_auxiliary_residuals_are_the_z_scores_of_dense_regressions(model):
    fit = fit_at_one_point(model, brs.load_dataset("uk_seatbelts")[:30].drop(index=[7, 8]))
    inference = inference_of(fit)
    system, e = next(inference.distributions()).normal_form()
    rows, (Z, H, _, T, _, Q, P0) = inference.rows, (x[0] for x in system)
    ages, states = rows.time - rows.time.min(), [P0[0]]
    for _ in range(ages.max()):
        states.append(T[0] @ states[-1] @ T[0].T + Q[0])
    covariance = np.diag(H)
    for i, j in zip(*np.tril_indices(len(rows)), strict=True):
        carried = np.linalg.matrix_power(T[0], ages[i] - ages[j])
        covariance[i, j] = covariance[j, i] = (
            covariance[i, j] + Z[i] @ carried @ states[ages[j]] @ Z[j]
        )
    precision, found = np.linalg.inv(covariance), brs.auxiliary_residuals(fit)
    steps = np.tri(len(rows)) * (rows.measure[:, None] == rows.measure)
    for column, X in (("outlier", np.eye(len(rows))), ("level_break", steps)):
        expected = X.T @ precision @ e[0] / np.sqrt(np.diag(X.T @ precision @ X))
        np.testing.assert_allclose(found[column][ages > 0], expected[ages > 0], atol=1e-5)
