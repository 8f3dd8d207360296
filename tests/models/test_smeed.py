"""Smeed against the paper's criterion, least squares and simulated truth; and ranking."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from statsmodels.tsa.statespace.sarimax import SARIMAX

import bayes_rs as brs
from bayes_rs.core.fit import inference_of
from tests.cases import CASES, fitted, uses
from tests.helpers import (
    assert_gradient_matches_differences,
    assert_recovered,
    log_likelihood_at,
    outside_table,
)

FORMS = ["nonlinear", "log"]
pytestmark = uses("smeed")


def smeed(**arguments):
    return brs.Smeed("fatalities", "cars", "population", "year", **arguments)


def europe():
    return brs.load_dataset("europe_simulated")


def errors_and_jacobian(data, form, alpha, beta):
    risk, m = 1000 * data["fatalities"] / data["cars"], data["cars"] / data["population"]
    if form == "log":
        return (np.log(risk) - alpha - beta * np.log(m)).to_numpy(), -np.log(
            data["fatalities"]
        ).sum()
    return (risk - alpha * m**beta).to_numpy(), np.log(1000 / data["cars"]).sum()


@pytest.mark.parametrize(("form", "alpha"), [("nonlinear", 0.07), ("log", -2.7)])
def test_log_density_less_the_first_year_is_the_papers_criterion(form, alpha):
    data, values = (
        europe().query("country == 'FR'"),
        {"alpha": alpha, "beta": -2.3, "phi": 0.6, "sigma": 0.05},
    )
    z, jacobian = errors_and_jacobian(data, form, alpha, -2.3)
    squares = ((z[1:] - 0.6 * z[:-1]) ** 2).sum()  # equations 8 and 12
    criterion = -squares / (2 * 0.05**2) - (len(z) - 1) * np.log(0.05 * np.sqrt(2 * np.pi))
    first_year = stats.norm.logpdf(z[0], 0, 0.05 / 0.8)
    density = log_likelihood_at(smeed(form=form), data, values)
    assert density - jacobian - first_year == pytest.approx(criterion)


@pytest.mark.parametrize(
    ("errors", "order", "sign"), [("ar1", (1, 0, 0), 1), ("ma1", (0, 0, 1), -1)]
)
def test_errors_span_gaps_as_in_statsmodels(errors, order, sign):
    data = europe().query("country in ['FR', 'NL'] and year not in [1975, 1980, 1981]")[:-4]
    values = {"alpha": [-2.7, -4.2], "beta": [-2.3, -3.0], "sigma": [0.05, 0.08]}
    values |= dict.fromkeys(["phi", "omega"], (0.6, 0.3))
    expected = 0
    for i, (_, rows) in enumerate(data.groupby("country")):
        z, jacobian = errors_and_jacobian(rows, "log", values["alpha"][i], values["beta"][i])
        spaced = pd.Series(z, rows["year"]).reindex(range(1970, 2003)).to_numpy()
        own = [sign * values["phi"][i], values["sigma"][i] ** 2]
        expected += SARIMAX(spaced, order=order, tolerance=0).loglike(own) + jacobian
    model = smeed(group="country", form="log", errors=errors)
    assert log_likelihood_at(model, data, values) == pytest.approx(expected)


@pytest.mark.parametrize("pooling", ["partial", "none"])
@pytest.mark.parametrize(("form", "errors"), [("nonlinear", "ar1"), ("log", "ma1")])
@pytest.mark.long
def test_gradient(form, errors, pooling):
    model = smeed(group="country", form=form, errors=errors, pooling=pooling, breaks={"BE": 1990})
    assert_gradient_matches_differences(
        model.build(europe().query("country < 'D' and year != 1980"))
    )


@pytest.mark.long
def test_the_samplers_coordinates_leave_the_prior_as_stated():
    priors = {"beta_mean": "Normal(-2, 0.001)", "beta_sd": "LogNormal(-1, 0.001)"}
    model = smeed(group="country", form="log", priors=priors)
    beta = model.prior_predictive(europe()[:99], draws=300, seed=1)["prior"]["beta"]
    assert stats.kstest(beta.to_numpy().ravel(), stats.norm(-2, np.exp(-1)).cdf).pvalue > 0.001


@pytest.mark.long
@pytest.mark.parametrize("form", FORMS)
def test_independent_errors_agree_with_least_squares(form):
    data = outside_table("europe_annual.csv").query(
        "year <= 1994 and country not in ['DEU', 'LUX']"
    )
    data = data.dropna(subset=["cars", "fatalities"])
    fit = smeed(group="country", form=form, errors="iid", pooling="none").fit(
        data, seed=1, progress=False
    )
    for country, rows in data.groupby("country"):
        start = [0.1, -1.5] if form == "nonlinear" else [-2, -1.5]
        best = optimize.least_squares(
            lambda p, rows=rows: errors_and_jacobian(rows, form, *p)[0], start
        ).x
        for name, value in zip(("alpha", "beta"), best, strict=True):
            draws = fit.posterior[name].sel(group=country)
            assert abs(draws.median() - value) < 0.5 * draws.std(), (country, name)


@pytest.mark.long
@pytest.mark.parametrize(("form", "alpha"), [("nonlinear", 0.07), ("log", -2.7)])
def test_recovers_simulated_parameters_and_a_break(form, alpha):
    model = smeed(form=form, breaks=[1990])
    truth = {"alpha": alpha, "beta": -2.0, "phi": 0.5, "sigma": 0.02, "shift[1990]": 0.2}
    data = model.simulate(europe().query("country == 'FR'"), truth, seed=1)
    assert_recovered(model.fit(data, seed=1, progress=False), truth)


def test_a_prior_on_alpha_is_on_alpha():
    model = smeed(form="log", priors={"alpha": "Normal(-2.5, 0.001)"})
    fit = model.fit(europe().query("country == 'FR'"), seed=1, progress=False)
    assert fit.summary().at["alpha", "mean"] == pytest.approx(-2.5, abs=0.001)


@pytest.mark.long
def test_ragged_panels():
    data = CASES["smeed"]().data.query("country != 'AT' or year > 1992").copy()
    data.loc[data["country"] == "CY", "cars"] = np.nan
    with pytest.warns(brs.DataWarning) as caught:
        fit = smeed(group="country").fit(data, seed=1, progress=False)
    assert any("not in the fit: CY" in str(warning.message) for warning in caught)
    sd = fit.summary()["sd"]
    assert fit.diagnose().ok and sd["beta[AT]"] > 2 * sd["beta[BE]"]
    with pytest.raises(brs.InputError, match="Too few rows for AT"):
        smeed(group="country", pooling="none").fit(data)


@pytest.mark.long
def test_forecasts_of_risk_and_of_a_new_country():
    fit = fitted("smeed")
    last = fit.data.query("country == 'BE' and year == 1994").iloc[0]
    future = pd.DataFrame(
        {"country": ["BE", "New"], "year": 1995, "cars": last.cars, "population": last.population}
    )
    forecast = fit.forecast(1, future)
    np.testing.assert_allclose(forecast["risk"].draws, forecast.draws / last.cars * 1000)
    table = forecast.table().set_index("group")
    width = table["upper"] - table["lower"]
    assert width["New"] > 4 * width["BE"]
    held = fit.forecast(1, {"cars": "last", "population": "last"}).select("BE").table()
    assert held["median"][0] == pytest.approx(table.at["BE", "median"], rel=0.01)


def test_ranking_finds_the_true_order():
    fit = fitted("smeed")
    table, safer = brs.rank(fit, 0.35, top=2), brs.probability_safer(fit, 0.35)
    truth = brs.load_dataset("yannis_estimates").query("form == 'nonlinear' and errors == 'ar1'")
    truth = truth.set_index("country").eval("alpha * 0.35 ** beta")[table.index]
    np.testing.assert_allclose(table["median"], truth, rtol=0.15)
    assert truth.rank().between(table["rank_lower"], table["rank_upper"]).all()
    assert table[["p_safest", "p_least_safe"]].sum().tolist() == pytest.approx([2, 2])
    assert safer.loc[table.index[0], table.index[-1]] > 0.99
    np.testing.assert_allclose(safer + safer.T + np.eye(len(safer)), 1)
    assert (
        table.at["BE", "actual"]
        == fit.data.query("country == 'BE' and year > 1989")["fatalities"].sum()
    )
    assert brs.rank(fit, 0.9)["extrapolated"].all()


def test_comparison_plots_draw():
    pooled = fitted("smeed")
    unpooled = smeed(group="country", pooling="none").fit(pooled.data, seed=1, progress=False)
    for figure in (
        brs.plots.pooling(pooled, unpooled),
        brs.plots.ljung_box({"a": pooled, "b": unpooled}),
    ):
        assert len(figure.axes[0].get_yticklabels()) == len(inference_of(pooled).rows.groups)
