"""The classical tests against statsmodels, and ArviZ's own plots on a fit."""

import warnings

import arviz as az
import matplotlib
import numpy as np
import pandas as pd
import pytest
from statsmodels.formula.api import ols
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.stats.stattools import jarque_bera
from statsmodels.tsa import stattools

import bayes_rs as brs
from bayes_rs.questions.checks.parameters import dependencies
from bayes_rs.questions.checks.residuals import predictive_check
from tests.cases import fitted, seatbelts, uses
from tests.helpers import classic

pytestmark = uses("state_space")


def test_classical_tests_match_statsmodels():
    fit = fitted("state_space")
    table, tests = fit.residuals().dropna(), brs.residual_tests(fit, lags=15)
    e = table["residual"].to_numpy()
    box = acorr_ljungbox(e, [15], boxpierce=True, model_df=3).iloc[0]
    expected = {
        "ljung_box": box[["lb_stat", "lb_pvalue"]],
        "box_pierce": box[["bp_stat", "bp_pvalue"]],
        "normality": jarque_bera(e)[:2],
        "heteroscedasticity": list(stattools.breakvar_heteroskedasticity_test(e))[:2],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(tests.loc[name, ["statistic", "p_value"]], np.array(values))
    relative = 1 - table["fitted"] / table["observed"]
    assert tests.at["rmspe", "statistic"] == pytest.approx(np.sqrt((relative**2).mean()))
    assert tests.at["mape", "statistic"] == pytest.approx(relative.abs().mean())
    found = brs.autocorrelations(fit, lags=10)
    np.testing.assert_allclose(found["acf"], stattools.acf(e, nlags=10)[1:])
    np.testing.assert_allclose(found["pacf"], stattools.pacf(e, nlags=10, method="ldb")[1:])


@pytest.mark.long
def test_loo_pit_matches_arviz_and_its_plots_draw():
    matplotlib.use("agg")
    fit = fitted("state_space")
    np.testing.assert_allclose(predictive_check(fit).pit, az.loo_pit(fit.idata)["y"], atol=0.005)
    for plot in (az.plot_ppc_dist, az.plot_ppc_interval, az.plot_loo_pit):
        assert plot(fit.idata, backend="matplotlib").viz["figure"].item().axes
    assert brs.plots.prior_predictive(fit.model, fit.data, seed=1)._repr_png_()


@pytest.mark.long
def test_compare_is_on_the_scale_of_the_data_and_refuses_other_rows():
    logged = fitted("state_space")
    plain = classic("drivers ~ log(petrol_price) + law", time="date", seasonal="fixed")
    table = brs.compare({"log": logged, "plain": plain.fit(seatbelts(), seed=1, progress=False)})
    assert abs(table["elpd"].diff().iloc[1]) < 20
    with pytest.raises(brs.InputError, match="same observations"):
        brs.compare({"a": logged, "b": plain.fit(seatbelts()[1:], seed=1, progress=False)})


def test_goodness_of_fit_of_a_regression_is_that_of_least_squares():
    data = seatbelts()
    fit = classic("drivers ~ law", "date", level="fixed").fit(data, seed=1, progress=False)
    found, classical = brs.goodness_of_fit(fit)["value"], ols("drivers ~ law", data).fit()
    assert found["explained_variance"] == pytest.approx(classical.rsquared, abs=0.002)
    assert found["log_likelihood"] == pytest.approx(classical.llf, abs=0.1)
    assert found["aic"] == pytest.approx(classical.aic + 2, abs=0.2)  # it does not count sigma


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "remedy"),
    [
        (
            brs.Arima("log(drivers) ~ law", "date", seasonal_order=None),
            r"seasonal_order=\[0, 1, 1, 12\]",
        ),
        (
            brs.CountRegression("drivers ~ law", time="date", period_effects=False),
            r"harmonics\(6\)",
        ),
    ],
)
def test_a_season_that_is_left_out_is_warned_of_at_the_fit(model, remedy):
    with pytest.warns(brs.FitWarning, match=f"season is missing.*{remedy}"):
        model.fit(brs.load_dataset("uk_seatbelts"), seed=1, progress=False)


def test_a_weekly_pattern_too_and_nothing_where_there_is_none():
    days, rng = pd.date_range("2020-01-01", periods=120), np.random.default_rng(1)
    model = brs.CountRegression("y ~ 1", "poisson", time="day")
    with pytest.warns(brs.FitWarning, match="pattern over the week"):
        model.fit(
            pd.DataFrame({"day": days, "y": rng.poisson(20 + 9 * (days.day_of_week > 4))}), seed=1
        )
    with warnings.catch_warnings(action="error", category=brs.FitWarning):
        model.fit(pd.DataFrame({"day": days, "y": rng.poisson(20, 120)}), seed=1)


def test_a_strong_dependency_involves_two_regressors_or_more():
    rng, trend = np.random.default_rng(0), np.linspace(0, 1, 180)
    noise = {"a": 0.004} | dict.fromkeys("bcdef", 0.03)
    X = pd.DataFrame({name: trend + rng.normal(0, sd, 180) for name, sd in noise.items()})
    table, involved = dependencies(X)
    assert table.at[0, "condition_index"] > 30 and "a" in involved[0] and len(involved[0]) > 1
