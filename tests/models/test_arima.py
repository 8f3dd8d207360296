"""Arima against SARIMAX, the published fits and the paper's equivalences."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tsa.statespace.sarimax import SARIMAX

import bayes_rs as brs
from bayes_rs.models import arima as arima
from tests.cases import fitted, seatbelts, uses
from tests.helpers import (
    assert_gradient_matches_differences,
    assert_recovered,
    classic,
    distribution_at,
    log_likelihood_at,
    outside_table,
)

VALUES = {"ar": [0.3, 0.2], "ma": [-0.4, 0.1], "seasonal_ar": [0.3], "seasonal_ma": [-0.8]}
ORDERS = [
    ((2, 0, 0), (0, 1, 1, 12)),
    ((0, 1, 1), (0, 1, 1, 12)),
    ((1, 1, 2), (0, 0, 0, 12)),
    ((2, 0, 1), (1, 0, 1, 12)),
    ((0, 2, 1), (0, 0, 0, 12)),
    ((0, 0, 1), (0, 0, 0, 12)),
]
pytestmark = uses("arima")


def after_burn_in(model, data, values):
    """The log-density of the logs, given the rows that differencing uses up."""
    law = distribution_at(model, data, values)
    v, F = law.system.one_step(law.e)[:, 0, model.diffuse_rows(model.rows(data)) :]
    return -0.5 * (np.log(2 * np.pi * F) + v**2 / F).sum()


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(("order", "seasonal"), ORDERS)
def test_likelihood_matches_sarimax(order, seasonal, gaps, monkeypatch):
    monkeypatch.setattr(arima, "START", 2000.0)  # as diffuse as statsmodels
    data = seatbelts()[100:].reset_index(drop=True)
    data.loc[[30, 31, 55] if gaps else [], "drivers"] = np.nan
    model = brs.Arima("log(drivers) ~ law", "date", order, seasonal)
    counts = dict(zip(VALUES, (order[0], order[2], seasonal[0], seasonal[2]), strict=True))
    values = {name: VALUES[name][:count] for name, count in counts.items() if count}
    errors = np.log(data["drivers"]) + 0.2 * data["law"] - 7.4
    reference = SARIMAX(
        errors.to_numpy(),
        order=order,
        seasonal_order=seasonal,
        use_exact_diffuse=True,
    )
    terms = reference.loglikeobs([*(x for own in values.values() for x in own), 0.08**2])
    values |= {"beta": [-0.2], "sigma": 0.08, "Intercept": 7.4}
    lost = model.diffuse_rows(model.rows(data))
    assert after_burn_in(model, data, values) == pytest.approx(terms[lost:].sum(), abs=1e-4)
    whole = distribution_at(model, data, values).joint_log_likelihood()[0]
    assert log_likelihood_at(model, data, values) == pytest.approx(whole)


@pytest.mark.parametrize("gaps", [[], [150]])
@pytest.mark.parametrize(("order", "seasonal"), ORDERS[:4])
@pytest.mark.long
def test_gradient(order, seasonal, gaps):
    model = brs.Arima(
        "log(drivers) ~ law", "date", order, seasonal, drift=order[1] + seasonal[1] < 2
    )
    assert_gradient_matches_differences(model.build(seatbelts()[130:].drop(index=gaps)))


def test_with_no_dynamics_it_is_linear_regression():
    data, values = seatbelts(), {"Intercept": 1700, "beta": [-300], "sigma": 250}
    expected = stats.norm.logpdf(data["drivers"], 1700 - 300 * data["law"], 250).sum()
    model = brs.Arima("drivers ~ law", "date", (0, 0, 0), None)
    assert log_likelihood_at(model, data, values) == pytest.approx(expected)


def test_every_prior_draw_is_stationary_and_invertible():
    prior = brs.Arima("log(drivers) ~ 1", "date", (3, 0, 3)).prior_predictive(
        seatbelts()[:30], draws=100, seed=1
    )
    for name, sign in (("ar", -1), ("ma", 1)):
        for draw in prior["prior"][name].to_numpy()[0]:
            assert abs(np.roots([1, *sign * draw])).max() < 1


@pytest.mark.parametrize("seasonal", [None, "fixed"])
def test_a_local_level_is_an_arima(seasonal, monkeypatch):
    """Section 4.4. A fixed seasonal and slope are a seasonal difference that its MA cancels."""
    monkeypatch.setattr(arima, "START", 2000.0)
    data, (noise, level) = seatbelts()[:80], (0.06, 0.03)
    q = (level / noise) ** 2
    ma = (np.sqrt(q**2 + 4 * q) - 2 - q) / 2
    twin = brs.Arima("log(drivers) ~ 1", "date", (0, 1, 1), seasonal and (0, 1, 1, 12))
    values = {"ma": [ma], "seasonal_ma": [-1.0], "sigma": noise / np.sqrt(-ma)}
    moving = seasonal and "stochastic"
    structural = classic("log(drivers) ~ 1", "date", slope=moving, seasonal=moving)
    law = distribution_at(
        structural,
        data,
        {"sigma_irregular": noise, "sigma_level": level, "sigma_seasonal": 0, "sigma_slope": 0},
    )
    law.system = law.system._replace(P0=1e6 * law.system.P0)
    first = twin.diffuse_rows(twin.rows(data))
    both = (own.system.one_step(own.e) for own in (distribution_at(twin, data, values), law))
    for ours, theirs in zip(*both, strict=True):
        np.testing.assert_allclose(ours[0, first:], theirs[0, first:], atol=1e-5)


@pytest.mark.long
def test_drift_is_per_year_after_seasonal_differencing():
    fit = fitted("arima")
    assert "drift is per year" in fit.model.describe(fit.data)
    assert brs.residual_tests(fit).at["ljung_box", "df"] == 9
    falling = fit.model.simulate(fit.data, {"drift": -0.1, "sigma": 1e-4, "beta": 0}, seed=1)
    first_years = np.log(falling["drivers"].to_numpy()[:20])
    np.testing.assert_allclose(first_years[4:] - first_years[:-4], -0.1, atol=0.004)
    # Far enough ahead for the last errors to have died away.
    years = np.log(fit.forecast(80, {"law": 1}).table()["median"].to_numpy())[-40:]
    assert np.mean(years[4:] - years[:-4]) == pytest.approx(
        fit.summary().at["drift", "mean"], abs=0.004
    )


def test_norway():
    model = brs.Arima("log(norway_fatalities) ~ 1", "year", (0, 1, 1), drift=True)
    fit = model.fit(outside_table("norway_finland_annual.csv"), seed=1, progress=False)
    assert fit.diagnose().ok
    assert_recovered(fit, {"ma[1]": -0.432, "drift": -0.02}, sds=1)


def test_recovers_simulated_parameters():
    truth = {
        "ar[1]": 0.9,
        "ar[2]": -0.4,
        "ma[1]": 0.3,
        "drift": 0.01,
        "beta[step(1950)]": -0.5,
        "sigma": 0.05,
    }
    model = brs.Arima("log(y) ~ step(1950)", "year", (2, 1, 1), drift=True)
    data = model.simulate(pd.DataFrame({"year": range(1850, 2020)}), truth, seed=1)
    assert_recovered(model.fit(data, seed=1, progress=False), truth)


def test_what_differencing_removes_is_refused():
    with pytest.raises(brs.InputError, match="collinear: the seasonal difference"):
        brs.Arima("drivers ~ harmonics(1)", "date", (1, 0, 0), (0, 1, 0, 12)).fit(seatbelts())
    with pytest.raises(brs.InputError, match="remove a drift"):
        brs.Arima("drivers ~ 1", "date", (0, 1, 1), (0, 1, 1, 12), drift=True)
