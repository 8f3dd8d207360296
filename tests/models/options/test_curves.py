"""Smeed, Growth and RiskDecay, on every pair of options."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, stats

import bayes_rs as brs
from bayes_rs.core.fit import inference_of
from bayes_rs.engine import graph
from tests.models.options import harness
from tests.models.options.harness import Oracle, Shocks, pairwise, quarters


def years(groups=("",), gaps=False):
    table = quarters(26, groups, gaps)
    growth = 900 * np.exp(-np.exp(-0.12 * (table["t"] - 8)))
    return table.assign(
        date=1980 + table["t"], cars=growth * (table["x"] / 55) ** 0.1, people=2000.0
    )


def covariance_of(errors, value, length):
    sigma = value["sigma"]
    if errors == "drifting":
        bend, damping = value["sigma_slope"], value["damping"]
        slope = bend / np.sqrt(1 - damping**2)
        weights = Shocks().trend(length, np.hypot(sigma, slope), sigma, slope, bend, damping)
        return weights @ weights.T
    if errors == "ma1":
        return sigma**2 * linalg.toeplitz(
            [1 + value["omega"] ** 2, -value["omega"], *[0] * (length - 2)]
        )
    phi = value["phi"] if errors == "ar1" else 0.0
    return sigma**2 * linalg.toeplitz(phi ** np.arange(length)) / (1 - phi**2)


def cycles(value, year):
    if "amplitude" not in value:
        return 0
    periods = value.get("period", 18) / 2.0 ** np.arange(len(value["amplitude"]))
    return (value["amplitude"] * np.cos(2 * np.pi * (year[:, None] - value["peak"]) / periods)).sum(
        axis=1
    )


@pairwise(
    form=["nonlinear", "log"], errors=["ar1", "ma1", "iid"], pooling=["partial", "none"],
    group=[None, "g"], per=[1000, 1], breaks=[False, True],
)  # fmt: skip
def test_smeed(case):
    table = years(("a", "b", "c") if case["group"] else ("",), case["gaps"])
    # Near the law, so that no forecast is cut off at 0.
    table["y"] = table["y"] ** 0.3 * (table["cars"] / 500) ** -0.2
    breaks = ({"b": [1995]} if case["group"] else [1995]) if case["breaks"] else ()
    options = {name: case[name] for name in ("group", "form", "errors", "pooling", "per")}
    fit, value = harness.fitted_at(
        brs.Smeed("y", "cars", "people", "date", **options, breaks=breaks, first_year="stationary"),
        table,
    )
    group, names = pd.factorize(table["g"])
    each = {
        n: np.atleast_1d(value[n]) for n in ("alpha", "beta", "sigma", "phi", "omega") if n in value
    }
    logged = case["form"] == "log"
    curve = (each["alpha"] if logged else np.log(each["alpha"]))[group]
    curve = curve + each["beta"][group] * np.log(table["cars"] / table["people"]).to_numpy()
    curve -= (
        np.sum(value.get("shift", 0))
        * ((table["date"] < 1995) & table["g"].isin(["", "b"])).to_numpy()
    )
    blocks = [
        covariance_of(case["errors"], {n: x[i] for n, x in each.items()}, len(table) // len(names))
        for i in range(len(names))
    ]
    unit, link = table["cars"].to_numpy() / case["per"], np.log if logged else np.array
    oracle = Oracle(
        curve if logged else np.exp(curve),
        linalg.block_diag(*blocks),
        lambda y, rows: link(y / unit[rows]),
    )
    harness.assert_normal_series(fit, value, table, oracle)


CYCLIC = {"cycles": [0, 1, 2], "period": [18, (15, 25)], "errors": ["iid", "ar1", "drifting"]}
SATURATION = [
    {},
    {"saturation": "LogNormal(7, 0.1)"},
    {"saturation_per_person": "LogNormal(-0.7, 0.1)"},
]


@pairwise(
    **CYCLIC, curve=["gompertz", "richards", "logistic"],
    noise=["proportional", "chi2", "constant"],
    prior=[0, 1, 2], inflection=[False, True],
)  # fmt: skip
def test_growth(case):
    table = years(gaps=case["gaps"]).assign(y=lambda table: table["cars"])
    priors = SATURATION[case["prior"]] | (
        {"inflection": "Normal(1989, 2)"} if case["inflection"] else {}
    )
    options = {name: case[name] for name in (*CYCLIC, "curve", "noise")}
    fit, value = harness.fitted_at(
        brs.Growth("y", "date", **options, population="people", priors=priors), table
    )
    year = table["date"].to_numpy()
    u, c = (
        -value["rate"] * (year - value["inflection"]) - cycles(value, year),
        value.get("asymmetry", 1),
    )
    shape = np.exp(-np.exp(u)) if case["curve"] == "gompertz" else (1 + c * np.exp(u)) ** (-1 / c)
    volume, covariance = (
        value["saturation"] * shape,
        covariance_of(case["errors"], value, len(year)),
    )
    assert value["saturation_per_person"] == pytest.approx(value["saturation"] / 2000)
    oracle = Oracle(np.log(volume), covariance)
    if case["noise"] != "proportional":
        scale = volume ** (0.5 * (case["noise"] == "chi2"))
        oracle = Oracle(volume, np.outer(scale, scale) * covariance, lambda y, rows: y)
    harness.assert_normal_series(fit, value, table, oracle)


@pairwise(**CYCLIC, power=[1, 0.5, "estimate"])
def test_risk_decay(case):
    table = years(gaps=case["gaps"]).assign(y=lambda table: table["y"].round())
    model = brs.RiskDecay("y", "cars", "date", **{name: case[name] for name in (*CYCLIC, "power")})
    fit, value = harness.fitted_at(model, table)
    year, seen, logs = (
        table["date"].to_numpy(),
        table["seen"].to_numpy(),
        np.log(table["cars"].to_numpy()),
    )
    mean = logs[seen].mean() + value.get("power", case["power"]) * (logs - logs[seen].mean())
    mean += value["log_risk"] + value["rate"] * (year - year[seen].mean()) + cycles(value, year)
    if case["errors"] == "iid":
        dispersion, y = value["dispersion"], table["y"].to_numpy()
        harness.assert_independent_counts(fit, value, y[seen], mean[seen], 0, dispersion)
        harness.assert_count_moments(
            harness.forecast_draws(fit, table), mean[table["future"]], 0, dispersion
        )
        return
    covariance, built = (
        covariance_of(case["errors"], value, len(year)),
        inference_of(fit).pymc_model,
    )
    others = {name: x for name, x in inference_of(fit).draws(1).items() if name != "latent"}
    (density,) = graph.evaluate(
        built, [pm.logp(built["latent"], value["latent"], warn_rvs=False)], others
    )
    expected = stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)]).logpdf(value["latent"])
    assert density[0] == pytest.approx(expected)
    harness.assert_latent_counts(fit, value, table, Oracle(mean, covariance))
