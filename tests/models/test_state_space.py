"""StateSpace against statsmodels, finite differences and the published figures."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.structural import UnobservedComponents

import bayes_rs as brs
from bayes_rs.core.scenario import future_rows
from tests.cases import SEATBELT_FORMULA, SEATBELT_SCENARIO, fitted, seatbelts, uses
from tests.helpers import (
    assert_gradient_matches_differences,
    assert_recovered,
    classic,
    distribution_at,
    log_likelihood_at,
    outside_table,
    series_of,
)

MIXES = list(
    itertools.product(
        ["stochastic", "fixed"],
        [None, "fixed", "stochastic", "damped"],
        [None, "fixed", "stochastic"],
    )
)
VALUES = {
    "Intercept": 6.8, "beta": [-0.3, -0.2], "slope": -0.001, "damping": 0.8,
    "sigma_irregular": 0.06, "sigma_level": 0.02, "sigma_slope": 0.002, "sigma_seasonal": 0.003,
    "sigma_beta": [0.01], "seasonal": np.linspace(-0.05, 0.05, 11),
}  # fmt: skip
HORIZON = 5


def series(gaps):
    data = seatbelts().iloc[132:].reset_index(drop=True)
    if gaps:
        data.loc[[7, 8, 30], "drivers"] = np.nan
    return data


def oracle(model, data, varying):
    """The same model in statsmodels, whose seasonal rotates where ours has fixed waves."""
    scales, n = series_of(model, data).scales, len(data) + HORIZON
    y = np.append(np.log(data["drivers"]), [np.nan] * HORIZON)
    X = np.c_[np.log(data["petrol_price"]), data["law"]]
    means = X[~np.isnan(y[: len(X)])].mean(axis=0)
    X, t = np.vstack([X, [[np.log(0.12), 1]] * HORIZON]), np.arange(n)
    if model.level == "fixed":
        mean = VALUES["Intercept"] + X @ VALUES["beta"]
        mean += VALUES["slope"] * (t + 1) * (model.slope in ("fixed", "damped"))
    else:
        mean = scales.centres[0] + (X - means) @ VALUES["beta"]
        mean += (
            VALUES["slope"] * (t - t[~np.isnan(y)].mean()) * (model.slope in ("fixed", "damped"))
        )
    if model.seasonal == "fixed":
        waves = [f(2 * np.pi * k * t / 12) for k in range(1, 7) for f in (np.cos, np.sin)]
        mean += np.transpose(waves[:-1]) @ VALUES["seasonal"]

    parts = UnobservedComponents(y, "local linear trend", freq_seasonal=[{"period": 12}]).ssm
    moving, seasonal = model.level == "stochastic", model.seasonal == "stochastic"
    T, Z = np.eye(15), np.zeros((1, 15, n))
    T[:14, :14], Z[0, :14], Z[0, 14] = parts["transition"], parts["design"].T, X[:, 0] - means[0]
    T[1, 1] = VALUES["damping"] if model.slope == "damped" else 1
    slope = {"stochastic": (0.002, scales.slope), "damped": (0.002, 0.002 / 0.6)}
    sds = [(0.02 * moving, scales.level * moving), slope.get(model.slope, (0, 0))]
    sds += [(0.003 * seasonal, scales.spread * seasonal)] * 12 + [(0.01 * varying, 0)]
    shocks, starts = np.transpose(sds) ** 2
    reference = MLEModel(y - mean, k_states=15)
    reference["design"], reference["transition"], reference["selection"] = Z, T, np.eye(15)
    reference["state_cov"], reference["obs_cov"] = np.diag(shocks), [[0.06**2]]
    reference.ssm.initialize_known(np.zeros(15), np.diag(starts))
    return reference.ssm.smooth(), mean, y


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(("level", "slope", "seasonal"), MIXES)
def test_agrees_with_statsmodels(level, slope, seasonal, gaps):
    data, varying = series(gaps), gaps and seasonal != "fixed"
    terms = ["log(petrol_price)"] * varying
    model = classic(SEATBELT_FORMULA, "date", level, slope=slope, seasonal=seasonal, varying=terms)
    reference, mean, y = oracle(model, data, varying)
    seen = ~np.isnan(y)
    data = data.drop(index=30) if gaps else data  # an absent period, beside two missing values
    expected = reference.llf - y[seen].sum()
    assert log_likelihood_at(model, data, VALUES) == pytest.approx(expected, abs=1e-6)

    past = model.rows(data)
    rows = past.join(future_rows(model, past, HORIZON, SEATBELT_SCENARIO))
    law, where = distribution_at(model, data, VALUES, rows), rows.time - rows.time[0]
    states = law.system.mean_states(law.e)
    np.testing.assert_allclose(states[0, :, 0], reference.smoothed_state[0, where], atol=1e-8)
    signal = law.mean + law.system.signal(states)
    np.testing.assert_allclose(
        signal[0], (reference.smoothed_forecasts[0] + mean)[where], atol=1e-8
    )
    variances = law.system.one_step(law.e)[1][0]
    np.testing.assert_allclose(variances, reference.forecasts_error_cov[0, 0, where], rtol=1e-7)


def test_simulation_smoother_and_forecast_draws_have_the_right_moments():
    data = series(gaps=True)
    model = classic(SEATBELT_FORMULA, "date", slope="damped", seasonal="stochastic")
    reference, mean, _ = oracle(model, data, varying=False)
    past = model.rows(data)
    rows = past.join(future_rows(model, past, HORIZON, SEATBELT_SCENARIO))
    law, where = distribution_at(model, data, VALUES, rows, copies=4000), rows.time - rows.time[0]
    rng = np.random.default_rng(1)
    level = law.system.draw_states(law.e, rng)[..., 0]
    future = np.log(law.predict(rng)[:, -HORIZON:])
    for draws, centre, variance in (
        (level, reference.smoothed_state[0, where], reference.smoothed_state_cov[0, 0, where]),
        (
            future,
            (reference.forecasts[0] + mean)[-HORIZON:],
            reference.forecasts_error_cov[0, 0, -HORIZON:],
        ),
    ):
        assert (abs(draws.mean(axis=0) - centre) < 4.5 * np.sqrt(variance / 4000)).all()
        np.testing.assert_allclose(draws.var(axis=0), variance, rtol=0.1)


def test_pointwise_log_likelihood_is_that_of_each_row_given_the_others():
    data, model = series(gaps=False), classic("log(drivers) ~ 1", "date", slope="stochastic")
    law = distribution_at(model, data, VALUES)
    for row in (0, 17, 59):
        without = np.where(np.arange(60) == row, np.nan, law.outcome)
        rest = type(law)(**vars(distribution_at(model, data, VALUES)) | {"outcome": without})
        difference = law.joint_log_likelihood() - rest.joint_log_likelihood()
        assert law.log_likelihood()[0, row] == pytest.approx(difference[0])


@pytest.mark.parametrize(
    ("level", "slope", "seasonal"),
    [
        ("stochastic", None, "fixed"),
        ("fixed", "stochastic", None),
        ("stochastic", "damped", "stochastic"),
    ],
)
def test_gradient(level, slope, seasonal):
    model = classic(
        SEATBELT_FORMULA, "date", level, slope=slope, seasonal=seasonal, varying=["law"]
    )
    assert_gradient_matches_differences(model.build(series(gaps=True)))


@functools.cache
def papers_fit():
    model = brs.StateSpace(SEATBELT_FORMULA, "date", slope=None, seasonal="fixed", family="normal")
    return model.fit(seatbelts(), seed=1, progress=False)


@pytest.mark.long
@uses("state_space")
def test_seat_belt_law():
    fit = papers_fit()
    summary, effects = fit.summary(), brs.effects(fit)
    assert summary.at["beta[law]", "mean"] == pytest.approx(-0.236, abs=0.005)
    assert summary.at["beta[law]", "sd"] == pytest.approx(0.049, abs=0.004)
    assert summary.at["beta[log(petrol_price)]", "mean"] == pytest.approx(-0.27, abs=0.012)
    assert summary.at["sigma_irregular", "mean"] == pytest.approx(0.0632, abs=0.001)
    assert summary.at["sigma_level", "mean"] == pytest.approx(0.018, abs=0.001)
    assert effects.at[("law", "percent_change"), "mean"] == pytest.approx(-21, abs=0.6)
    during = fit.data.query("law == 1")["drivers"].sum()
    assert effects.at[("law", "avoided"), "median"] == pytest.approx(during * 0.267, rel=0.03)


@pytest.mark.long
@uses("state_space")
def test_recovers_simulated_parameters():
    truth = {
        "beta[law]": -0.4,
        "beta[log(petrol_price)]": 0.5,
        "sigma_level": 0.03,
        "sigma_irregular": 0.04,
    }
    model = fitted("state_space").model
    data = model.simulate(seatbelts(), truth, seed=2)
    assert_recovered(model.fit(data, seed=2, progress=False), truth)


@uses("state_space")
@pytest.mark.long
def test_units_and_row_order_change_nothing():
    fit = papers_fit()
    data = seatbelts().eval("drivers = drivers * 1000").eval("petrol_price = petrol_price * 100")
    again = fit.model.fit(data.sample(frac=1, random_state=1), seed=1, progress=False)
    difference = (again.summary()["mean"] - fit.summary()["mean"]) / fit.summary()["sd"]
    assert abs(difference).max() < 0.1


@uses("state_space")
@pytest.mark.parametrize(("frequency", "season"), [("QS", 4), ("W", 365.25 / 7), ("D", 7)])
@pytest.mark.long
def test_other_frequencies(frequency, season):
    rng, t = np.random.default_rng(1), np.arange(160)
    signal = 100 * np.exp(0.3 * np.sin(2 * np.pi * t / season))
    data = pd.DataFrame({"date": pd.date_range("1980-01-01", periods=160, freq=frequency)})
    data = data.assign(x=rng.normal(size=160), y=signal * np.exp(rng.normal(0, 0.02, 160)))
    model = classic("log(y) ~ x", time="date", seasonal="fixed")
    table = model.fit(data[:150], seed=1, progress=False).forecast(10, data[150:]).table()
    np.testing.assert_allclose(table["median"], signal[150:], rtol=0.04)
    assert list(table["time"]) == list(data["date"][150:])


@uses("norway")
def test_norway_shows_why_regression_misleads():
    data = outside_table("europe_annual.csv").query("country == 'NOR' and year <= 2009")
    line, level = (
        classic("log(fatalities) ~ 1", "year", level, slope="fixed").fit(
            data, seed=1, progress=False
        )
        for level in ("fixed", "stochastic")
    )
    assert line.diagnose().ok and level.diagnose().ok
    assert line.summary().at["Intercept", "mean"] == pytest.approx(6.2949, abs=0.003)
    assert line.summary().at["slope", "mean"] == pytest.approx(-0.02112, abs=0.0002)
    assert line.summary().at["slope", "sd"] == pytest.approx(0.0013, abs=0.00015)
    assert level.summary().at["slope", "sd"] == pytest.approx(0.01, abs=0.003)
    p_values = ["p_value", "posterior_p"]
    assert (brs.residual_tests(line).loc["ljung_box", p_values] < 0.05).all()
    assert (brs.residual_tests(level).loc["ljung_box", p_values] > 0.05).all()
    assert brs.compare({"line": line, "level": level}).index[0] == "level"
