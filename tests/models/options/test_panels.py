"""A panel's own options, against dense matrices and exact integrals."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_rs as brs
from bayes_rs.core.fit import inference_of
from tests.helpers import assert_gradient_matches_differences, classic, log_likelihood_at, series_of
from tests.models.options import harness
from tests.models.options.harness import Oracle, Shocks, pairwise, product, quarters
from tests.models.options.test_state_space import structural, waves


@pairwise(
    random=[("law",), ("log(x)", "seasonal"), ("seasonal",)],
    seasonal=["fixed", "stochastic"],
    slope=[None, "damped"],
    response=["log(y)", "y"],
)
def test_each_group_has_its_own_coefficients(case):
    table = quarters(22, ("a", "b"), case["gaps"])
    options = {name: case[name] for name in ("random", "seasonal", "slope")}
    model = classic(f"{case['response']} ~ log(x) + law", "date", group="g", **options)
    fit, values = harness.fitted_at(model, table)
    link, group = np.log if case["response"] != "y" else np.array, 1 * (table["g"] == "b")
    oracle = structural(model, table, link(table["y"].to_numpy()), 0, values)
    oracle.transform = lambda y, rows: link(y)
    if "own_beta" in values:
        x = table["law"] if "law" in model.random else np.log(table["x"])
        within = x - table["g"].map(x[table["seen"]].groupby(table["g"]).mean())
        oracle.mean += within.to_numpy() * values["own_beta"][group, 0]
    if "own_seasonal" in values:
        oracle.mean += (waves(table["t"]) * values["own_seasonal"][group]).sum(axis=1)
    harness.assert_normal_series(fit, values, table, oracle)


@pytest.mark.long
def test_own_coefficients_have_the_prior_that_is_stated():
    table = quarters(22, ("a", "b", "c")).query("seen")
    priors = {"sd": "LogNormal(-1, 1e-6)"}
    model = classic(
        "log(y) ~ law",
        "date",
        seasonal="fixed",
        group="g",
        random=["law", "seasonal"],
        priors=priors,
    )
    prior = model.prior_predictive(table, draws=2000, seed=1)["prior"]
    harness.assert_moments(prior["own_beta"].to_numpy().reshape(2000, -1), 0, np.exp(-2))
    variances = np.tile(np.exp(-2) / np.array([1, 1, 4]), 3)
    harness.assert_moments(prior["own_seasonal"].to_numpy().reshape(2000, -1), 0, variances)
    assert_gradient_matches_differences(replace(model, priors={}).build(table))


@product()
def test_catching_up_is_its_recursion(case):
    """level[t+1] = level[t] + slope - catch_up * (log deaths per person, above the common path)."""
    table = quarters(22, ("a", "b"), case["gaps"]).assign(people=lambda t: 1e5 * (1 + 0.0 * t["t"]))
    table["people"] *= np.where(table["g"] == "a", 1, 5)
    model = classic("log(y) ~ 1", "date", slope="fixed", group="g", catch_up="people")
    data = table[table["seen"]]
    changes = np.random.default_rng(0).normal(0, 0.02, 21)
    values = {"slope": -0.01, "slope_sd": 0.004, "catch_up": 0.07, "sigma_level": 0.03}
    values |= {"sigma_irregular": 0.05, "volatility": [0.8, 1.3], "shared_change": changes}
    rates = np.log(data["y"] / data["people"]).to_numpy()
    dummies = np.c_[pd.get_dummies(data["g"]), pd.get_dummies(data["t"]).iloc[:, 1:]]
    typical = np.linalg.lstsq(dummies.astype(float), rates)[0][:2].mean()
    start, expected = series_of(model, data).scales.level, 0
    for size, (_, own) in zip(values["volatility"], data.groupby("g"), strict=True):
        shocks, t, logs = Shocks(), own["t"].to_numpy(), np.log(own["y"].to_numpy())
        people, own_slope = np.log(own["people"].iloc[0]), shocks.new(0.004)
        means, weights = [logs.mean() + 0.01 * t.mean()], [shocks.new(start)]
        for period in range(21):
            excess = means[-1] - people - (typical - 0.01 * period)
            means.append(means[-1] - 0.01 - 0.07 * excess)
            weights.append(0.93 * weights[-1] + own_slope + shocks.new(size * 0.03))
        mean, weights = (np.add(means, np.cumsum([0, *changes])))[t], np.array(weights)[t]
        covariance = weights @ weights.T + (size * 0.05) ** 2 * np.eye(len(t))
        expected += stats.multivariate_normal(mean, covariance).logpdf(logs) - logs.sum()
    assert log_likelihood_at(model, data, values) == pytest.approx(expected)
    assert_gradient_matches_differences(model.build(data))


def test_a_marked_break_is_a_step_and_a_freak_period_a_pulse():
    table = quarters(40, ("a", "b", "c"))
    step, pulse = table.eval("g == 'a' and t >= 20"), table.eval("g == 'c' and t == 12")
    table["y"] *= np.exp(1.5 * step - 1.5 * pulse)
    model = classic("log(y) ~ log(x) + law", "date", seasonal="fixed", group="g")
    fit, values = harness.fitted_at(model, table)
    assert fit.posterior["mark"].to_numpy().tolist() == ["a 2006Q1 step", "c 2004Q1 pulse"]
    oracle = structural(model, table, np.log(table["y"].to_numpy()), 0, values)
    oracle.mean += np.c_[-1 * table.eval("g == 'a' and t < 20"), pulse] @ values["shift"]
    harness.assert_normal_series(fit, values, table, oracle)
    unmarked = replace(model, find_breaks=False)
    assert "shift" not in unmarked.build(table.query("seen")).named_vars


def test_few_panels_without_a_break_get_a_mark():
    model, marked = classic("log(y) ~ 1", "year", slope="damped", group="g"), 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        logs = np.cumsum(rng.normal(-0.02, 0.05, (8, 30)), axis=1) + np.linspace(1, 9, 8)[:, None]
        table = pd.DataFrame(rng.poisson(np.exp(logs))).stack().rename_axis(["g", "year"])
        table = table.rename("y").reset_index().eval("year = year + 1990")
        marked += len(series_of(model, table).marks)
    assert marked <= 10  # of 9,280 changes


@pytest.mark.parametrize("size", [3, 30, 3000])
def test_a_counted_panel_is_near_the_exact_poisson_integral(size):
    """With a level that does not move, the integral is one over the level and one a row."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"g": np.repeat(["a", "b"], 12), "year": np.tile(range(2000, 2012), 2)})
    table["y"] = rng.poisson(size * np.exp(rng.normal(0, 0.1, 24)))
    model = classic("log(y) ~ 1", "year", level="fixed", group="g")
    scales, expected = series_of(model, table).scales, 0
    for centre, (_, own) in zip(scales.centres, table.groupby("g"), strict=True):
        levels = centre + np.linspace(-1.5, 1.5, 601)
        rows = [harness.mixed(levels, 0.1**2, 0, "pmf", y) for y in own["y"]]
        density = np.prod(rows, axis=0) * stats.norm(centre, scales.level).pdf(levels)
        expected += np.log(np.trapezoid(density, levels))
    values = {"sigma_irregular": 0.1, "volatility": [1.0, 1.0]}
    assert log_likelihood_at(model, table, values) == pytest.approx(expected, abs=0.02 * len(table))


@pairwise(form=["log"], errors=["iid", "ar1"], terms=[("log(x)",), ("law", "x")])
@pytest.mark.long
def test_smeeds_regressors_add_to_log_risk(case):
    table = quarters(22, ("a", "b"), case["gaps"])
    table = table.assign(cars=1e4 * np.exp(0.02 * table["t"] + np.sin(table["t"]) / 9), people=5e4)
    options = {"form": "log", "errors": case["errors"], "regressors": case["terms"]}
    model = brs.Smeed("y", "cars", "people", "date", "g", **options)
    fit, value = harness.fitted_at(model, table)
    group, t = (1 * (table["g"] == "b")).to_numpy(), table["t"].to_numpy()
    X = np.log(table[["x"]]) if len(case["terms"]) == 1 else table[["law", "x"]]
    mean = value["alpha"][group] + value["beta"][group] * np.log(table["cars"] / 5e4)
    mean += (X - X[table["seen"]].mean()) @ value["gamma"] + np.log(table["cars"] / 1000)
    phi, same = value.get("phi", np.zeros(2))[group], group == group[:, None]
    covariance = same * value["sigma"][group] ** 2 / (1 - phi**2) * phi ** abs(t - t[:, None])
    harness.assert_normal_series(fit, value, table, Oracle(mean.to_numpy(), covariance))
    assert_gradient_matches_differences(inference_of(fit).pymc_model)


@pytest.mark.long
@product()
def test_the_shared_path_has_the_prior_that_is_stated(case):
    table = quarters(12, ("a", "b"), False).query("seen").drop(index=[3] * case["gaps"])
    sds = {"sigma_shared_level": 0.03, "sigma_shared_irregular": 0.05}
    priors = {name: f"LogNormal({np.log(sd)}, 1e-6)" for name, sd in sds.items()}
    model = classic("y ~ 1", "date", group="g", family="lognormal", priors=priors)
    changes = model.prior_predictive(table, draws=2000, seed=1)["prior"]["shared_change"][
        0
    ].to_numpy()
    harness.assert_moments(changes, 0, 0.03**2 + 2 * 0.05**2)
    harness.assert_moments(changes.sum(axis=1, keepdims=True), 0, 11 * 0.03**2 + 2 * 0.05**2)
    assert_gradient_matches_differences(replace(model, priors={}).build(table))
