"""Growth, RiskDecay and Prognosis against the paper's equations and simulated truth."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_rs as brs
from bayes_rs.core.fit import inference_of
from bayes_rs.engine import graph
from bayes_rs.engine.sampling.chains import run_chains
from bayes_rs.engine.sampling.settings import Run
from bayes_rs.engine.sampling.slices import log_evidence
from bayes_rs.engine.tape import record
from bayes_rs.models.prognosis.options import rival_periods
from bayes_rs.presentation.labels import Labels
from bayes_rs.questions.forecasts.outlook import alternatives
from tests.cases import fitted, uses
from tests.helpers import (
    assert_gradient_matches_differences,
    assert_recovered,
    classic,
    distribution_at,
    log_likelihood_at,
)

QUICK = {"seed": 1, "progress": False}
NOISES = {"proportional": 0.02, "chi2": 1.0, "constant": 20.0}
CYCLES = {"amplitude": [0.04, 0.03], "peak": [1970, 1976]}
pytestmark = uses("prognosis")


def poland():
    return brs.load_dataset("poland_simulated")


def waves(years):
    return 0.04 * np.cos(2 * np.pi * (years - 1970) / 32) + 0.03 * np.cos(
        2 * np.pi * (years - 1976) / 16
    )


@pytest.mark.parametrize("noise", NOISES)
def test_growth_is_equation_1a_under_each_criterion(noise):
    data, (a, b, c) = poland(), (-0.10203, 202.5324, 0.549)
    curve = 12887.6 * (1 + np.exp(a * data["year"] + b - waves(data["year"]))) ** (-1 / c)
    oracle = {
        "proportional": stats.lognorm(0.3, scale=curve),
        "chi2": stats.norm(curve, 0.3 * np.sqrt(curve)),
        "constant": stats.norm(curve, 0.3),
    }[noise]
    values = {"saturation": 12887.6, "rate": -a, "inflection": (np.log(c) - b) / a, "asymmetry": c}
    model = brs.Growth("cars", "year", "richards", 2, 32, noise, "iid")
    density = log_likelihood_at(model, data, values | CYCLES | {"sigma": 0.3})
    assert density == pytest.approx(oracle.logpdf(data["cars"]).sum())


@pytest.mark.parametrize(("curve", "asymmetry"), [("gompertz", 1e-8), ("logistic", 1.0)])
def test_richards_has_the_other_curves_as_limits(curve, asymmetry):
    values = {
        "saturation": 2e4,
        "rate": 0.05,
        "inflection": 1998,
        "asymmetry": asymmetry,
        "sigma": 0.1,
    }
    special_case, richards = (
        distribution_at(brs.Growth("cars", "year", name, 2, 32), poland(), values | CYCLES).mean
        for name in (curve, "richards")
    )
    np.testing.assert_allclose(richards, special_case, atol=1e-5)


def test_risk_is_equation_2():
    data, (alpha, beta, s) = poland(), (-0.02691, 58.3476, 0.4685)
    mu = data["cars"] ** s * np.exp(alpha * data["year"] + beta + waves(data["year"]))
    log_risk = beta + alpha * 1974 + (s - 1) * np.log(data["cars"]).mean()
    values = {"log_risk": log_risk, "rate": alpha, "power": s, "dispersion": 0.05} | CYCLES
    model = brs.RiskDecay("fatalities", "cars", "year", "estimate", 2, 32, "iid")
    expected = stats.nbinom.logpmf(data["fatalities"], 20, 20 / (20 + mu)).sum()
    assert log_likelihood_at(model, data, values) == pytest.approx(expected)


@pytest.mark.parametrize(
    "model",
    [
        brs.Growth("cars", "year", "richards", noise="chi2", errors="ar1"),
        brs.Growth("cars", "year", cycles=0, priors={"inflection": "Normal(2000, 5)"}),
        brs.Growth("cars", "year", cycles=1, priors={"rate": "LogNormal(-3, 1)"}),
        brs.RiskDecay("fatalities", "cars", "year", "estimate", errors="ar1"),
    ],
)
@pytest.mark.long
def test_gradient(model):
    assert_gradient_matches_differences(model.build(poland().query("year != 1970")))


def test_the_latent_errors_have_the_density_of_an_autoregression():
    data = poland().query("year != 1970")
    built = brs.RiskDecay("fatalities", "cars", "year", cycles=0, errors="ar1").build(data)
    node, z = built["latent"].owner, np.random.default_rng(1).normal(0, 0.1, len(data))
    density = node.op.log_density(z, *node.op.dist_params(node))
    values = {"phi": [0.7], "sigma": [0.1], "log_risk": [0.0], "rate": [0.0]}
    ours = graph.evaluate(built, [density], {k: np.array(v) for k, v in values.items()})
    lags = abs(data["year"].to_numpy()[:, None] - data["year"].to_numpy())
    assert ours[0][0] == pytest.approx(
        stats.multivariate_normal(cov=0.01 / 0.51 * 0.7**lags).logpdf(z)
    )


@pytest.mark.parametrize(
    ("curve", "noise"),
    [
        pytest.param(curve, noise, marks=[pytest.mark.slow] * (i != j))
        for i, curve in enumerate(["gompertz", "richards", "logistic"])
        for j, noise in enumerate(NOISES)
    ],
)
@pytest.mark.long
def test_growth_recovers_simulated_parameters(curve, noise):
    truth = {
        "saturation": 10_000,
        "rate": 0.07,
        "inflection": 1970,
        "amplitude[1]": 0.08,
        "sigma": NOISES[noise],
    }
    truth |= {"asymmetry": 0.5} if curve == "richards" else {}
    model = brs.Growth("cars", "year", curve, cycles=1, period=20, noise=noise)
    fit = model.fit(
        model.simulate(pd.DataFrame({"year": range(1955, 2020)}), truth, seed=1), **QUICK
    )
    assert fit.diagnose().ok
    assert_recovered(fit, truth)


@pytest.mark.long
@pytest.mark.parametrize(
    ("errors", "noise"),
    [
        ("iid", {"dispersion": 0.004}),
        pytest.param("ar1", {"phi": 0.6, "sigma": 0.05}, marks=pytest.mark.slow),
    ],
)
def test_risk_recovers_simulated_parameters_and_its_period(errors, noise):
    truth = {
        "log_risk": 1.5,
        "rate": -0.05,
        "power": 0.7,
        "period": 14,
        "amplitude[1]": 0.25,
    } | noise
    model = brs.RiskDecay("fatalities", "cars", "year", "estimate", 1, (10, 25), errors)
    fit = model.fit(model.simulate(poland(), truth, seed=1), **QUICK)
    assert fit.diagnose().ok
    assert_recovered(fit, truth)


@pytest.mark.long
@pytest.mark.parametrize("period", [14, (12, 17)])
def test_a_peak_half_a_period_from_mid_data_is_not_reported_at_the_trough(period):
    years = np.arange(1960, 2021)
    deaths = 2000 * np.exp(0.2 * np.cos(2 * np.pi * (years - 1997) / 14))
    counts = np.random.default_rng(1).poisson(deaths)
    data = pd.DataFrame({"year": years, "cars": 1000, "fatalities": counts})
    fit = brs.RiskDecay("fatalities", "cars", "year", cycles=1, period=period).fit(data, **QUICK)
    peak = fit.summary().loc["peak[1]"]
    assert abs(peak["mean"] - 1990) == pytest.approx(7, abs=0.2) and peak["sd"] < 0.3
    np.testing.assert_allclose(fit.residuals()["fitted"], deaths, rtol=0.02)


def test_bridge_sampling_matches_the_exact_evidence():
    data = poland()[:12].assign(y=lambda d: np.log(d["cars"]))
    priors = {"sigma_irregular": "HalfNormal(1)", "sigma_level": "HalfNormal(1)"}
    model = classic("y ~ 1", "year", priors=priors)
    sds = np.meshgrid(*[(np.arange(120) + 0.5) / 120 * 0.8] * 2)
    draws = {name: sd.ravel() for name, sd in zip(priors, sds, strict=True)}
    law = graph.observation_distribution(model.build(data), model.rows(data), draws)
    prior = sum(stats.halfnorm.logpdf(sd) for sd in draws.values())
    exact = special.logsumexp(law.joint_log_likelihood() + prior) + 2 * np.log(0.8 / 120)
    target = record(model.build(data))
    points, statistics = run_chains(target, Run(1000, 300, 4, 0.9, 1, False), False)
    estimates = log_evidence(target, points, statistics["logp"], np.random.default_rng(1))
    np.testing.assert_allclose(estimates, exact, atol=0.1)


@pytest.mark.long
def test_rival_periods_are_weighed_alike_from_any_seed():
    t = np.arange(60)
    mu = 2000 * np.exp(0.1 * np.cos(2 * np.pi * t / 12) + 0.1 * np.cos(2 * np.pi * t / 20))
    data = pd.DataFrame({"year": 1960 + t, "cars": 1000, "fatalities": mu.round()})
    model = brs.RiskDecay("fatalities", "cars", "year", cycles=1, period=(9, 30), errors="iid")
    fits = [model.fit(data, seed=seed, progress=False) for seed in (1, 2)]
    shares = [float((fit.posterior["period"] < 15).mean()) for fit in fits]
    assert all(fit.diagnose().ok for fit in fits)
    assert 0.02 < shares[0] < 0.98 and shares[0] == pytest.approx(shares[1], abs=0.05)


@pytest.mark.long
def test_a_period_and_its_double_are_named_as_rivals():
    t, rng = np.arange(1970, 2021), np.random.default_rng(5)
    logs = 7.3 - 0.03 * (t - 1995) + 0.12 * np.cos(2 * np.pi * t / 12) + rng.normal(0, 0.04, 51)
    data = pd.DataFrame({"year": t, "cars": 1000, "fatalities": rng.poisson(np.exp(logs))})
    fit = brs.RiskDecay("fatalities", "cars", "year", cycles=2, period=(10, 28), errors="iid").fit(
        data, **QUICK
    )
    said = {check.name: check.text for check in fit.model.checks(inference_of(fit), Labels())}
    found = re.findall(r"about ([\d.]+) years \(probability (\d+)%", said["Rival periods"])
    periods, percents = np.array(found, float).T
    np.testing.assert_allclose(periods, [12, 24], rtol=0.03)
    assert percents[0] == pytest.approx(100 * float((fit.posterior["period"] < 18).mean()), abs=1)


def test_one_hump_has_no_rival_however_wide_or_skewed():
    rng = np.random.default_rng(1)
    for draws in (rng.normal(30, 1, 4000), rng.uniform(20, 60, 4000), rng.lognormal(3, 1, 4000)):
        assert rival_periods(draws) is None


def test_saturation_per_person_and_the_caution_before_the_inflection():
    priors = {"saturation_per_person": "LogNormal(-0.7, 0.02)"}
    model = brs.Growth("cars", "year", cycles=0, population="people", priors=priors)
    fit = model.fit(poland()[:30].assign(people=38_000), **QUICK)
    assert fit.summary().at["saturation", "mean"] == pytest.approx(0.5 * 38_000, rel=0.05)
    assert (
        "may stop before growth is at" in next(fit.model.checks(inference_of(fit), Labels())).text
    )


def test_cycles_that_the_data_cannot_show_are_refused():
    with pytest.raises(brs.InputError, match="shortest cycle would last 1.88 years"):
        brs.Growth("cars", "year", cycles=5, period=30).fit(poland())
    with pytest.raises(brs.InputError, match="Too few rows.*13 parameters"):
        brs.Growth("cars", "year", cycles=3).fit(poland()[:12])


@pytest.mark.long
def test_prognosis_carries_growth_into_deaths():
    fit = fitted("prognosis")
    forecast, fixed = fit.forecast(30), fit.forecast(30, {"cars": {"growth": 0.02}})
    np.testing.assert_allclose(forecast["risk"].draws, forecast.draws / forecast["cars"].draws)
    assert 0.02 < brs.uncertainty_shares(forecast)["growth"].iloc[-1] < 0.98
    assert brs.uncertainty_shares(fixed)["growth"].max() < 1e-6
    peak, record = brs.peak(forecast), fit.data["fatalities"].max()
    assert peak["probability"].sum() == pytest.approx(1)
    assert peak["probability"].iloc[0] == float((forecast.draws.max("time") <= record).mean())
    ends = alternatives(forecast).iloc[-1]
    assert (ends.idxmax(), ends.idxmin()) == ("high growth, high risk", "low growth, low risk")
    assert len(brs.plots.alternatives(forecast).axes[0].lines) == 5


@pytest.mark.long
def test_a_growth_forecast_is_a_scenario_whose_uncertainty_carries_through():
    cars = fitted("prognosis").parts["growth"].forecast(25)
    smeed = brs.Smeed("fatalities", "cars", "people", "year", form="log", errors="iid")
    fit = smeed.fit(poland().assign(people=38_000), **QUICK)
    uncertain, known = (
        np.log(fit.forecast(25, {"cars": path, "people": "last"})["risk"].draws[..., -1]).var()
        for path in (cars, cars.table()["median"].to_numpy())
    )
    added = fit.summary().at["beta", "mean"] ** 2 * np.log(cars.draws[..., -1]).var()
    assert float(uncertain - known) == pytest.approx(float(added), rel=0.5)
    with pytest.raises(brs.InputError, match="lacks 2021"):
        fit.forecast(26, {"cars": cars, "people": "last"})


def test_the_papers_form_has_to_be_asked_for():
    def settings(model):
        return model.cycles, model.errors, getattr(model, "power", None)

    assert settings(brs.Growth("cars", "year")) == (0, "drifting", None)
    assert settings(brs.RiskDecay("y", "cars", "year")) == (0, "drifting", "estimate")
    assert settings(brs.Growth("cars", "year", period=30)) == (3, "drifting", None)
    assert settings(brs.RiskDecay("y", "cars", "year", cycles=4, errors="iid")) == (4, "iid", 1)
    priors = {"dispersion": "Gamma(1, 9)"}
    assert settings(brs.RiskDecay("y", "cars", "year", priors=priors)) == (0, "iid", 1)


@pytest.mark.long
def test_default_growth_recovers_its_parameters_and_goes_on_from_the_latest_value():
    truth = {"rate": 0.08, "inflection": 1975, "sigma": 0.01, "sigma_slope": 0.004, "damping": 0.7}
    years = pd.DataFrame({"year": range(1950, 2020)})
    model = brs.Growth("cars", "year")
    data = model.simulate(years, truth | {"saturation": 900}, seed=1)
    with warnings.catch_warnings(action="error", category=brs.FitWarning):
        fit = model.fit(data, seed=1, progress=False)
    assert_recovered(fit, truth | {"saturation": 900})
    assert fit.forecast(1).table()["median"][0] == pytest.approx(data["cars"].iloc[-1], rel=0.025)


@pytest.mark.long
def test_default_risk_decay_recovers_its_parameters():
    truth = {"rate": -0.05, "power": 0.6, "sigma": 0.04, "sigma_slope": 0.01, "damping": 0.7}
    model = brs.RiskDecay("fatalities", "cars", "year")
    fit = model.fit(model.simulate(poland(), truth, seed=1), seed=1, progress=False)
    assert fit.diagnose().ok
    assert_recovered(fit, truth)


def test_a_saturation_far_beyond_the_data_and_errors_that_carry_over_are_warned_of():
    early = pd.DataFrame({"year": range(1990, 2015)}).assign(
        cars=lambda d: 100 * np.exp(0.06 * d.index + 0.03 * np.sin(d.index / 2))
    )
    with pytest.warns(brs.FitWarning) as said:
        brs.Growth("cars", "year", errors="iid").fit(early, seed=1, progress=False)
    text = " ".join(str(warning.message) for warning in said)
    assert "times the highest value so far" in text and "errors='drifting'" in text
