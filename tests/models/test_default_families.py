"""The other families are right on their defaults, and in any units."""

import importlib
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import stats

import bayes_rs as brs
from bayes_rs.core.fit import inference_of
from bayes_rs.engine import graph
from bayes_rs.formulas.priors import Prior
from tests.helpers import (
    assert_gradient_matches_differences,
    assert_recovered,
    fit_at_one_point,
    fit_at_some_points,
    log_density_changes,
    log_likelihood_at,
)

QUICK = {"seed": 1, "progress": False}
long = pytest.mark.long


def series(count=144, freq="MS", fall=0.06, season=0.2, law=0.0, seed=1):
    """Deaths that fall steadily and peak in summer, with a law from July of the middle year."""
    dates = pd.date_range("2005-01-01", periods=count, freq=freq)
    years = (dates - dates[0]).days.to_numpy() / 365.25
    is_on = years > np.floor(years[-1] / 2) + 0.48
    logs = np.log(300) - fall * years - season * np.cos(2 * np.pi * years) + law * is_on
    deaths = np.random.default_rng(seed).poisson(np.exp(logs))
    return pd.DataFrame({"date": dates, "deaths": deaths, "law": 1 * is_on})


OVER_TIME = [
    brs.CountRegression("deaths ~ law", time="date"),
    brs.BoxCox("bc(deaths) ~ law", "date"),
    brs.Arima("log(deaths) ~ law", "date"),
]


@long
@pytest.mark.parametrize("model", OVER_TIME, ids=lambda model: model.kind)
@pytest.mark.parametrize("law", [0, -0.25])
def test_a_trend_and_a_season_are_not_credited_to_a_law(model, law):
    table = series(156, law=law)
    fit = model.fit(table[:144], **QUICK)
    effect = brs.effects(fit).loc[("law", "percent_change")]
    assert fit.diagnose().ok and effect["lower"] < 100 * np.expm1(law) < effect["upper"]
    assert effect["upper"] - effect["lower"] < 22
    forecast = fit.forecast(12, {"law": 1}).table()
    assert np.log(forecast["median"] / table["deaths"][144:].to_numpy()).abs().mean() < 0.12
    parts = brs.explain(fit, 2005, 2016).table()["percent"]
    assert parts["trend"] < -30 and abs(parts["chance"]) < 5


@pytest.mark.parametrize(
    ("table", "options", "seasonal_order", "drift", "added"),
    [
        (series(), {}, (0, 1, 1, 12), False, ""),
        (series(48, "QS"), {}, (0, 1, 1, 4), False, ""),
        (series(30, "YS"), {}, None, True, ""),
        (series(300, "W"), {}, None, True, " + harmonics(6)"),
        (series(30), {}, None, True, " + harmonics(3)"),
        (series(), {"order": (1, 1, 0)}, None, False, " + harmonics(6)"),
        (series(season=0), {"order": (1, 1, 0)}, None, False, ""),
        (series(), {"seasonal_order": None, "drift": False}, None, False, ""),
    ],
)
def test_arimas_default_follows_the_calendar(table, options, seasonal_order, drift, added):
    model = brs.Arima("log(deaths) ~ 1", "date", **options).resolved(table)
    assert (model.seasonal_order, model.drift) == (seasonal_order, drift)
    assert model.formula == f"log(deaths) ~ 1{added}" and model.resolved(table) == model


@pytest.mark.parametrize("model", OVER_TIME, ids=lambda model: model.kind)
@pytest.mark.parametrize("term", ["summer", "harmonics(1)"])
def test_a_season_is_left_to_the_terms_that_stand_for_it(model, term):
    table = series().assign(summer=lambda rows: rows["date"].dt.month.isin([6, 7, 8]))
    model = replace(model, formula=f"{model.formula} + {term}")
    chosen = model.resolved(table)
    assert chosen.formula == model.formula and not getattr(chosen, "seasonal_order", None)


def test_box_coxs_trend_is_the_normal_that_its_equations_describe():
    table = series(30, "YS").drop(index=[4, 5])
    model, t = brs.BoxCox("bc(deaths) ~ law", "date"), table.index.to_numpy()
    values = {"lambda_y": 0.4, "Intercept_scaled": 0.1, "beta_scaled": [-0.2], "slope": -0.05}
    values |= {"sigma_scaled": 0.07, "sigma_level": 0.03, "sigma_slope": 0.02, "damping": 0.6}
    logs, every = np.log(table["deaths"]), np.arange(30)
    adds_up, logs = 1.0 * (every[:, None] > every), logs - logs.mean()
    swings = 0.02**2 / (1 - 0.36) * 0.6 ** abs(every[:, None] - every)
    V = np.var(logs) + adds_up @ (swings + 0.03**2 * np.eye(30)) @ adds_up.T + 0.07**2 * np.eye(30)
    mean = 0.1 - 0.2 * table["law"] - 0.05 * (t - t.mean())
    right = stats.multivariate_normal(mean, V[np.ix_(t, t)]).logpdf(np.expm1(0.4 * logs) / 0.4)
    right += (0.4 * logs - np.log(table["deaths"])).sum()
    assert log_likelihood_at(model, table, values) == pytest.approx(right)
    assert_gradient_matches_differences(model.build(table))


def test_explain_takes_a_season_that_has_no_variable():
    data = brs.load_dataset("uk_seatbelts")
    model = brs.Drag(
        exposure=brs.BoxCox("bc(kms) ~ ramp(1969) + harmonics(2)", "date", ar=[1]),
        accidents=brs.BoxCox("bc(drivers) ~ bc(kms) + law + harmonics(2)", "date", ar=[1]),
        severity=brs.BoxCox("bc(drivers_killed / drivers) ~ law", "date"),
    )
    means = brs.explain(fit_at_some_points(model, data), 1978, 1984).table()["mean"]
    assert means.drop("total").sum() == pytest.approx(means["total"])


def test_cycles_keep_the_errors_that_give_honest_forecasts():
    assert brs.Growth("cars", "year", cycles=1).errors == "drifting"
    assert brs.RiskDecay("deaths", "cars", "year", period=20).errors == "drifting"


@long
@pytest.mark.parametrize("form", ["nonlinear", "log"])
def test_an_odd_first_year_does_not_bend_smeeds_curve(form):
    rng, tables = np.random.default_rng(2), []
    for country in "ABC":
        motorisation = np.geomspace(0.16, 0.45, 25)
        risk = 0.1 * motorisation**-1.9 * np.exp(rng.normal(0, 0.02, 25))
        risk[0] *= 0.7 if country == "A" else 1
        columns = {"year": range(1970, 1995), "cars": 8e6 * motorisation, "people": 8e6}
        tables.append(
            pd.DataFrame(columns | {"country": country, "deaths": 8e3 * risk * motorisation})
        )
    model = brs.Smeed("deaths", "cars", "people", "year", form=form)
    alone = model.fit(tables[0], **QUICK)
    assert alone.model.first_year == "odd" and alone.diagnose().ok
    assert alone.summary().at["beta", "mean"] == pytest.approx(-1.9, abs=0.1)
    panel = replace(model, group="country").resolved(pd.concat(tables))
    assert panel.first_year["A"] == "odd"


def study(fall, picked, seed=4):
    rng, count = np.random.default_rng(seed), 600
    aadt = np.exp(rng.normal(9, 0.5, count))
    mean = aadt / 2000 * rng.gamma(3, 1 / 3, count)
    before, draw = rng.poisson(mean), rng.random(count)
    is_treated = (
        (before / aadt > np.quantile(before / aadt, 0.8)) & (draw < 0.8) if picked else draw < 0.2
    )
    sites = pd.DataFrame({"site": range(count), "aadt": aadt, "treated": 1 * is_treated})
    later = sites.assign(when="after", crashes=rng.poisson(mean * (1 - fall)))
    table = pd.concat([sites.assign(when="before", crashes=before), later], ignore_index=True)
    return table, {"site": "site", "treated": "treated", "after": "when == 'after'"} | QUICK


@long
@pytest.mark.parametrize("picked", [False, True])
def test_a_general_fall_is_not_credited_to_a_treatment(picked):
    table, roles = study(0.3, picked)
    if picked:
        with pytest.raises(brs.InputError, match="reference='remainder'"):
            brs.before_after("crashes ~ log(aadt)", table, **roles)
        roles["reference"] = "remainder"
    row = brs.before_after("crashes ~ log(aadt)", table, **roles).loc["bayes"]
    assert row["lower"] < 1 < row["upper"]


@pytest.mark.filterwarnings("ignore::bayes_rs.DataWarning")
def test_measures_of_unequal_lives_are_compared_over_one_period():
    data = brs.load_dataset("washington_segments")
    fit = fit_at_some_points(brs.CountRegression("freq ~ log(aadt)", group="segment"), data)
    site = [str(data.loc[data["freq"].idxmax(), "segment"])]
    paint = brs.Measure("Paint", 0.7, cost=1000, life=3, where=site)
    kerbs = brs.Measure("Kerbs", 0.9, cost=8000, life=21, where=site)
    table = brs.appraise(fit, [paint, kerbs], {"freq": 2e4}).table().droplevel(0)
    alone = brs.appraise(fit, [paint], {"freq": 2e4}).table().iloc[0]
    assert table["funded"].to_dict() == {"Paint": True, "Kerbs": False}
    assert table.at["Paint", "renewals"] == pytest.approx(sum(1000 / 1.03 ** np.arange(3, 21, 3)))
    assert table.at["Paint", "avoided"] == pytest.approx(3 * table.at["Kerbs", "avoided"])
    assert table.at["Paint", "ratio"] == pytest.approx(alone["ratio"])


# Units.


def places():
    rng, table = np.random.default_rng(5), series(60, season=0)
    table["gdp"], table["urban"] = rng.lognormal(9, 1, 60), rng.integers(0, 2, 60)
    table["kind"], table["year"] = rng.choice(list("abc"), 60), table["date"].dt.year
    return table.assign(cars=rng.lognormal(13, 0.3, 60), people=2e6)


TERMS = [
    "log(gdp) + I(log(gdp)^2)",
    "log(gdp) * urban",
    "log(gdp) * kind",
    "log(gdp) * log(cars)",
    "log(gdp) + I(log(gdp)^2) + I(log(gdp)^3)",
    "gdp * urban + threshold(urban, 0.5):log(cars) + log(cars)",
    "year * urban",
]
FAMILIES = {
    "counts": lambda terms: brs.CountRegression(f"deaths ~ {terms}"),
    "counts over time": lambda terms: brs.CountRegression(f"deaths ~ {terms}", time="date"),
    "state space": lambda terms: brs.StateSpace(f"deaths ~ {terms}", "date", seasonal=None),
    "arima": lambda terms: brs.Arima(f"log(deaths) ~ {terms}", "date", (0, 1, 1)),
    "smeed": lambda terms: brs.Smeed(
        "deaths", "cars", "people", "date", form="log", regressors=[terms]
    ),
    "random slope": lambda terms: brs.CountRegression(
        f"deaths ~ {terms}", random=[terms.split()[0]]
    ),
}


@long
@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("family", FAMILIES)
def test_units_change_no_posterior_and_no_answer(family, terms):
    if family == "smeed" and "cars" in terms:
        terms = terms.replace("cars", "deaths_lag")
    table = places().assign(deaths_lag=lambda rows: rows["cars"][::-1].to_numpy())
    other = table.assign(gdp=table["gdp"] / 1000, year=table["year"] - 60)
    model = FAMILIES[family](terms)
    np.testing.assert_allclose(
        *(log_density_changes(model.build(x)) for x in (table, other)), rtol=1e-5, atol=1e-5
    )
    fits = [fit_at_some_points(model, x) for x in (table, other)]
    answers = [brs.effects(fit).query("measure == 'elasticity'")["mean"] for fit in fits]
    whole = answers[0].index.get_level_values("term") == "gdp"
    np.testing.assert_allclose(answers[0][whole], answers[1][whole], rtol=1e-4)
    predicted = [fit.predict(fit.data)["mean"] for fit in fits]
    np.testing.assert_allclose(*predicted, rtol=1e-4)
    if not model.is_series:
        np.testing.assert_allclose(*(brs.heterogeneity(fit)["bayes_factor"] for fit in fits), 1e-3)
        pd.testing.assert_frame_equal(*(brs.screen(fit) for fit in fits), rtol=1e-3)
    else:
        totals = [brs.explain(fit, 2005, 2009).table()["mean"][["chance", "total"]] for fit in fits]
        np.testing.assert_allclose(*totals, rtol=1e-4, atol=1e-6)


@long
def test_a_quadratic_in_dollars_is_near_maximum_likelihood_on_the_users_scale():
    rng = np.random.default_rng(6)
    x = rng.normal(9, 0.8, 200)
    table = pd.DataFrame(
        {"gdp": np.exp(x), "deaths": rng.poisson(500 * np.exp(-0.4 * (x - 9) ** 2))}
    )
    fit = brs.CountRegression("deaths ~ log(gdp) + I(log(gdp)^2)").fit(table, **QUICK)
    best = sm.GLM(table["deaths"], np.c_[np.ones(200), x, x**2], sm.families.Poisson()).fit()
    assert (abs(fit.summary()["mean"].to_numpy()[:3] - best.params) < 0.3 * best.bse).all()
    assert brs.prior_sensitivity(fit).filter(like="beta", axis=0)["prior"].max() < 0.05


def test_a_product_whose_meaning_depends_on_the_unit_is_refused():
    with pytest.raises(brs.InputError, match="depends on the unit of gdp"):
        brs.CountRegression("deaths ~ log(gdp) + log(gdp):urban").describe(places())


def test_a_marginal_effect_is_for_one_more_of_the_variable_in_any_model():
    table = places()
    for formula, term in (("deaths ~ log(gdp)", "log(gdp)"), ("deaths ~ log(gdp) * urban", "gdp")):
        fit = fit_at_one_point(brs.CountRegression(formula), table)
        more, as_is = (fit.predict(table.assign(gdp=table["gdp"] + x))["mean"] for x in (0.1, 0))
        effect = brs.effects(fit).at[(term, "marginal_effect"), "mean"]
        assert effect == pytest.approx((more - as_is).mean() / 0.1, rel=1e-3)


def test_the_share_with_the_other_sign_counts_each_sites_own_mean_slope():
    table = places().assign(width=lambda rows: np.log(rows["gdp"]) - 9)
    fit = fit_at_one_point(brs.CountRegression("deaths ~ width * urban", random=["width"]), table)
    value = {name: x[0] for name, x in inference_of(fit).draws().items()}
    slopes = value["beta"][0] + value["beta"][2] * table["urban"]
    right = 100 * stats.norm.cdf(-np.sign(slopes.mean()) * slopes / value["sd"][0]).mean()
    assert brs.effects(fit).at[("width", "percent_other_sign"), "mean"] == pytest.approx(right)


# For people who extend a model.


@pytest.mark.parametrize("model", OVER_TIME, ids=lambda model: model.kind)
def test_mu_is_the_mean_and_a_term_adds_to_it(model):
    table = series(48)[::-1]
    model = replace(model, formula=model.formula.replace("bc(", "log("))
    draws = inference_of(fit_at_one_point(model, table)).draws()
    plain = model.build(table)
    extended = model.build(
        table, lambda rows: pm.Normal("gamma") * rows["date"].dt.month.to_numpy()
    )
    before, after = (
        graph.evaluate(x, [x["mu"]], draws | {"gamma": np.full(1, 0.1)})[0][0]
        for x in (plain, extended)
    )
    np.testing.assert_allclose(np.log(after / before), 0.1 * (np.arange(48) % 12 + 1))
    assert 100 < np.median(before) < 700


@long
@pytest.mark.filterwarnings("ignore::bayes_rs.FitWarning")
def test_results_follow_a_term_that_was_added(tmp_path):
    rng = np.random.default_rng(7)
    table = pd.DataFrame({"x": rng.normal(size=80), "z": rng.normal(size=80)})
    table["crashes"] = rng.poisson(np.exp(4 + 0.3 * table["x"] + 0.5 * table["z"]))
    model = brs.CountRegression("crashes ~ x", family="poisson")
    with model.build(table, lambda rows: pm.Normal("gamma") * rows["z"].to_numpy()):
        idata = pm.sample(500, tune=500, chains=2, cores=1, random_seed=1, progressbar=False)
    model.adopt(table, idata).save(tmp_path / "fit.nc")
    fit = brs.load(tmp_path / "fit.nc")
    assert_recovered(fit, {"beta[x]": 0.3, "gamma": 0.5})
    assert "mu" not in fit.posterior and fit.residuals()["residual"].std() < 1.3
    with pytest.raises(brs.InputError, match="no new values"):
        fit.predict(table)


@pytest.mark.parametrize(
    "text",
    [
        "Normal(mu=1, sigma=2)", "StudentT(nu=4, mu=1, sigma=2)", "Cauchy(alpha=1, beta=2)",
        "Laplace(mu=1, b=2)", "HalfNormal(sigma=2)", "HalfStudentT(nu=4, sigma=2)",
        "HalfCauchy(beta=2)", "Exponential(lam=4)", "Gamma(alpha=3, beta=4)",
        "InverseGamma(alpha=3, beta=4)", "LogNormal(mu=1, sigma=2)", "Beta(alpha=3, beta=4)",
        "Uniform(lower=1, upper=3)", "TruncatedNormal(mu=1, sigma=2, lower=0)",
    ],
)  # fmt: skip
@pytest.mark.parametrize("library", ["pymc", "preliz"])
def test_a_prior_may_be_a_distribution(library, text):
    prior, module = Prior.parse(text), importlib.import_module(library)
    make = getattr(module, prior.family)
    arguments = {name: x for name, x in prior.arguments.items() if np.isfinite(x)}
    given = make.dist(**arguments) if library == "pymc" else make(**arguments)
    assert repr(Prior.parse(brs.Arima("y ~ 1", "t", priors={"a": given}).priors["a"])) == text


def test_a_distribution_that_cannot_be_saved_is_refused():
    for given in (pm.Weibull.dist(1, 2), pm.Normal.dist(pm.Normal.dist()), pm.Normal.dist([0, 1])):
        with pytest.raises(brs.InputError, match="cannot be saved"):
            brs.Arima("y ~ 1", "t", priors={"sigma": given})


@long
def test_periods_of_unequal_length_do_not_stand_for_a_general_fall():
    table, roles = study(0.3, False)
    is_before = table["when"] == "before"
    table["years"] = np.where(is_before, 1.5, 1)
    table.loc[is_before, "crashes"] += np.random.default_rng(1).binomial(table["crashes"], 0.5)[
        is_before
    ]
    row = brs.before_after("crashes ~ log(aadt) + offset(log(years))", table, **roles).loc["bayes"]
    assert row["lower"] < 1 < row["upper"]


def test_a_distribution_with_no_parameters_is_refused():
    with pytest.raises(brs.InputError, match="plain number"):
        brs.StateSpace("y ~ x", "date", priors={"x": pytest.importorskip("preliz").Normal()})
