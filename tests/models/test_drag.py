"""BoxCox against NumPy and statsmodels; the layered system; and preparing monthly data."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats
from statsmodels.tsa.arima_process import arma_acovf
from statsmodels.tsa.statespace.sarimax import SARIMAX

import bayes_rs as brs
from bayes_rs.core.family import resolve_priors
from bayes_rs.core.fit import inference_of
from bayes_rs.core.inference import effects_of
from bayes_rs.engine.kernels import box_cox
from bayes_rs.engine.kernels.arma import radius
from tests.cases import SEATBELT_SCENARIO, fitted, seatbelts, uses
from tests.helpers import assert_gradient_matches_differences, assert_recovered, log_likelihood_at

QUICK = {"seed": 1, "progress": False}
pytestmark = uses("drag")


def months():
    data = seatbelts()[110:].reset_index(drop=True)
    return data.assign(snow=np.maximum(data["van_killed"] - 6, 0))


def in_users_units(model, data, values):
    rows = model.rows(data)
    values = {name: np.array(value, float) for name, value in values.items()}
    return values | model.graph_values(rows, resolve_priors(model, rows), values)


@pytest.mark.parametrize("lambda_y", [-0.7, 0.0, 1e-7, 0.4])
def test_log_density_is_equations_3_to_7(lambda_y):
    data = months().drop(index=[20, 21])
    formula = "bc(drivers) ~ bc(kms, 'a') + bc(front, 'a') + bc(petrol_price, 0.5) + bc(snow) + law"
    model = brs.BoxCox(formula, "date", [1, 2, 12], ["bc(rear)", "law"])
    z = special.boxcox(data["drivers"], lambda_y)
    columns = [special.boxcox(data[name], 0.3) for name in ("kms", "front")]
    columns += [
        special.boxcox(data["petrol_price"], 0.5),
        special.boxcox(data["snow"].clip(1), -0.2),
    ]
    X, beta = (
        np.transpose([*columns, data["snow"] > 0, data["law"]]),
        z.std() * np.array([0.01, 0.1, -1, 0.2, 0.3, -1]),
    )
    intercept = (z - X @ beta).mean()
    drivers = 0.02 * (
        special.boxcox(data["rear"], 0.6) - special.boxcox(stats.gmean(data["rear"]), 0.6)
    )
    scale = np.exp((drivers + 0.5 * (data["law"] - data["law"].mean())) / 2).to_numpy()
    autocovariance = arma_acovf([1, -0.4, -0.1, *[0] * 9, -0.3], [1], 82, z.var())
    covariance = linalg.toeplitz(autocovariance)[np.ix_(data.index, data.index)] * np.outer(
        scale, scale
    )
    expected = stats.multivariate_normal(intercept + X @ beta, covariance).logpdf(z)
    expected += (lambda_y - 1) * np.log(data["drivers"]).sum()
    values = {
        "lambda_y": lambda_y,
        "lambda_x": [0.3, -0.2],
        "lambda_z": [0.6],
        "rho": [0.4, 0.1, 0.3],
    }
    values |= {"Intercept": intercept, "beta": beta, "delta": [0.02, 0.5], "sigma": z.std()}
    assert log_likelihood_at(model, data, in_users_units(model, data, values)) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("power", [0, 1])
def test_at_lambda_0_and_1_it_is_regression_with_ar_errors(power):
    data = months()
    y, x = (special.boxcox(data[name].to_numpy(float), power) for name in ("drivers", "kms"))
    best = SARIMAX(y, np.c_[np.ones(len(y)), x], order=([1, 12], 0, 0)).fit(disp=0)
    values = {
        "Intercept": best.params[0],
        "beta": best.params[1:2],
        "rho": best.params[2:4],
        "sigma": best.params[4] ** 0.5,
    }
    model = brs.BoxCox(f"bc(drivers, {power}) ~ bc(kms, {power})", "date", [1, 12])
    expected = best.llf + (power - 1) * np.log(data["drivers"]).sum()
    assert log_likelihood_at(model, data, in_users_units(model, data, values)) == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    "formula", ["bc(drivers, 'a') ~ bc(kms, 'a') + bc(snow) + law", "log(drivers) ~ 1"]
)
@pytest.mark.long
def test_gradient_and_reported_units(formula):
    model, data = brs.BoxCox(formula, "date", [1, 3], "bc(rear)"), months().drop(index=5)
    assert_gradient_matches_differences(model.build(data))
    prior = model.prior_predictive(data, draws=1, seed=1)["prior"]
    drawn = {name: prior[name].to_numpy()[0, 0] for name in prior.data_vars}
    derived = in_users_units(model, data, {k: v for k, v in drawn.items() if "scaled" not in k})
    for name in (name for name in drawn if "scaled" in name):
        np.testing.assert_allclose(derived[name], drawn[name], rtol=1e-5)


def test_radius_is_numpys_and_prior_draws_are_stationary():
    rng = np.random.default_rng(1)
    for _ in range(300):
        rho = rng.normal(0, 0.6, 12) * (rng.uniform(size=12) < 0.3)
        assert radius(rho)[0][0] == pytest.approx(abs(np.roots([1, *-rho])).max())
    prior = brs.BoxCox("bc(drivers) ~ 1", "date", [1, 2, 12]).prior_predictive(
        months(), draws=100, seed=1
    )
    for a, b, c in prior["prior"]["rho"].to_numpy()[0]:
        assert abs(np.roots([1, -a, -b, *[0] * 9, -c])).max() < 1 + 1e-9


def test_the_inverse_outside_the_transforms_range():
    assert box_cox.inverse(np.array([-3.0, 3.0]), np.array([0.5, -0.5])).tolist() == [
        0,
        box_cox.LIMIT,
    ]


@pytest.mark.long
def test_rescaling_a_column_changes_no_lambda_or_elasticity():
    model = brs.BoxCox("bc(drivers) ~ bc(kms) + bc(snow) + law", "date")
    first, second = (
        model.fit(d, **QUICK)
        for d in (months(), months().eval("kms = kms * 1e6").eval("drivers = drivers / 50"))
    )
    a, b = (fit.summary().filter(regex="lambda|scaled", axis=0) for fit in (first, second))
    assert (abs(a["mean"] - b["mean"]) < 0.1 * a["sd"]).all()
    table = brs.effects(first, categories={"Weather": ["snow"], "Laws": ["law"]})
    assert list(table.loc["bc(snow)"].index) == [
        "elasticity",
        "percent_change",
        "percent_if_present",
    ]
    assert list(dict.fromkeys(table["category"])) == ["Weather", "Laws", "Other"]


@pytest.mark.long
def test_recovers_lambdas_in_the_users_units():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        {"date": seatbelts()["date"], "x": rng.lognormal(3, 0.8, 192), "z": rng.normal(size=192)}
    )
    truth = {
        "lambda_y": 0.5,
        "lambda_x[x]": 0.8,
        "Intercept": 10,
        "beta[bc(x)]": 0.6,
        "rho[1]": 0.5,
        "delta[z]": 0.6,
        "sigma": 1.0,
    }
    model = brs.BoxCox("bc(y) ~ bc(x)", "date", [1], ["z"])
    fit = model.fit(model.simulate(data, truth, seed=1), **QUICK)
    assert fit.diagnose().ok
    assert_recovered(fit, truth)
    y, x = stats.gmean(fit.data["y"]), stats.gmean(data["x"])
    change = (
        special.inv_boxcox(
            special.boxcox(y, 0.5) + 0.6 * np.diff(special.boxcox([x, 1.1 * x], 0.8)), 0.5
        )
        / y
    )
    effect = brs.effects(fit).loc[("bc(x)", "percent_change")]
    assert effect["median"] == pytest.approx(100 * (change[0] - 1), rel=0.06)


def test_belsley_names_the_variables_involved():
    data = months().assign(
        twin=lambda d: d["kms"] * np.random.default_rng(1).normal(1, 0.002, len(d))
    )
    fit = brs.BoxCox("log(drivers) ~ log(kms) + law + log(twin)", "date", trend=False).fit(
        data, **QUICK
    )
    table = brs.collinearity(fit)
    assert table.at[0, "involved"] == "log(kms), log(twin)"
    correlation = np.corrcoef([np.log(data["kms"]), data["law"], np.log(data["twin"])])
    assert table.at[0, "condition_index"] == pytest.approx(np.linalg.cond(correlation) ** 0.5)


@pytest.mark.long
def test_layers_multiply_and_effects_split():
    fit = fitted("drag")
    forecast = fit.forecast(2, SEATBELT_SCENARIO)
    product = forecast["drivers"].draws * forecast["drivers_killed / drivers"].draws
    np.testing.assert_allclose(forecast.draws, product)
    np.testing.assert_allclose(forecast.history, fit.data["drivers_killed"])
    assert forecast["kms"].draws.std("draw").min() > 0
    assert (fit.forecast(2, SEATBELT_SCENARIO | {"kms": 20_000})["kms"].draws == 20_000).all()
    draws = {
        (e.outcome, e.term, e.measure): 1 + e.draws / 100 for e in effects_of(inference_of(fit))
    }
    total, direct, through = (
        draws["victims", "petrol_price", f"percent_{m}"]
        for m in ("change", "direct", "through_exposure")
    )
    np.testing.assert_allclose(total, direct * through)
    np.testing.assert_allclose(direct, draws["drivers", "petrol_price", "percent_change"])
    traffic, expected = draws["kms", "petrol_price", "percent_change"], 1.0
    for layer in ("accidents", "severity"):  # each is at its geometric means
        own = inference_of(fit.parts[layer]).draws()
        power = own["lambda_x"][:, 0] if layer == "accidents" else 0
        shift = own["beta_scaled"][:, 0] * special.boxcox(traffic, power)
        if layer == "accidents":
            shift += own["beta_scaled"][:, 1] * special.boxcox(1.1, own["lambda_x"][:, 1])
        expected = expected * special.inv_boxcox(shift, own["lambda_y"])
    np.testing.assert_allclose(total, expected)


def test_a_variable_in_two_terms_acts_through_both():
    model = brs.Drag(
        brs.BoxCox("bc(kms, 0) ~ law", "date"),
        brs.BoxCox("bc(drivers, 0) ~ log(kms) + kms + law", "date"),
    )
    fit = model.fit(months(), **QUICK)
    beta = inference_of(fit.parts["accidents"]).draws()["beta_scaled"]
    draws = {
        (e.outcome, e.term, e.measure): 1 + e.draws / 100 for e in effects_of(inference_of(fit))
    }
    first, second = 1.1 ** beta[:, 0], np.exp(beta[:, 1] * 0.1 * stats.gmean(months()["kms"]))
    np.testing.assert_allclose(draws["drivers", "log(kms)", "percent_change"], first)
    np.testing.assert_allclose(draws["drivers", "kms", "percent_change"], first * second)
    np.testing.assert_allclose(draws["drivers, in all", "kms", "percent_change"], first * second)


@pytest.mark.parametrize("term", ["bc(kms / 1000)", "kms:law"])
def test_exposure_must_be_a_term_of_its_own(term):
    with pytest.raises(brs.InputError, match="cannot be traced through kms"):
        brs.Drag(brs.BoxCox("bc(kms) ~ law", "date"), brs.BoxCox(f"bc(drivers) ~ {term}", "date"))


@pytest.mark.parametrize(("term", "own"), [("bc(kms)", True), ("bc(kms, 'a')", False)])
def test_a_variance_term_has_its_own_lambda_unless_it_names_the_means(term, own):
    model = brs.BoxCox(f"bc(drivers) ~ {term}", "date", variance=[term])
    assert ("lambda_z" in model.build(months()).named_vars) == own


@pytest.mark.long
def test_a_layer_may_hold_several_equations():
    def equation(response):
        return brs.BoxCox(f"log({response}) ~ belt_law", "date")

    accidents = {"injury": equation("injury_accidents"), "fatal": equation("fatal_accidents")}
    with pytest.raises(brs.InputError, match="which accidents"):
        brs.Drag(accidents=accidents, severity=equation("deaths / fatal_accidents"))
    model = brs.Drag(accidents=accidents, severity={"fatal": equation("deaths / fatal_accidents")})
    data = brs.load_dataset("california_monthly").eval(
        "deaths = fatal_accidents + weekend_days * 3"
    )
    fit = model.fit(data, **QUICK)
    assert "accidents.injury.beta[belt_law]" in fit.summary().index
    assert fit.forecast(1, {"belt_law": 1}).outcomes[:3] == [
        "victims.fatal",
        "injury_accidents",
        "fatal_accidents",
    ]
    assert brs.models.from_dict(model.to_dict()) == model


def test_annual_figures_to_monthly():
    kms = seatbelts().set_index("date")["kms"]
    annual = kms.groupby(kms.index.year).sum()
    np.testing.assert_allclose(brs.to_monthly(annual, kms / 7), kms)
    smooth = brs.to_monthly(annual, keep="mean")
    np.testing.assert_allclose(smooth.groupby(smooth.index.year).mean(), annual)
    assert smooth.diff().abs().max() < annual.diff().abs().max() / 6
    with pytest.raises(brs.InputError, match="no figure for 1975"):
        brs.to_monthly(annual.drop(1975))


def test_calendar_days_fill_each_month():
    days = brs.calendar_days(2020, 2021, "GB", "ENG").set_index("date")
    assert (days.sum(axis=1) == days.index.days_in_month).all()
    assert days.loc["2021-04-01"].tolist() == [20, 8, 2]


@pytest.mark.parametrize("lags", [[1], [12]])
def test_a_prior_on_rho_is_that_of_the_reported_rho(lags):
    model = brs.BoxCox("bc(drivers) ~ 1", "date", lags, priors={"rho": "Uniform(0.9, 0.99)"})
    prior = model.prior_predictive(months(), draws=200, seed=1)["prior"]
    np.testing.assert_allclose(prior["rho"].to_numpy(), prior["rho_raw"].to_numpy(), atol=1e-3)
