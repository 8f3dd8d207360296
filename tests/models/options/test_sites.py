"""Site effects, dispersion terms and severities, against sums over a fine grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_rs as brs
from bayes_rs.core.fit import inference_of
from bayes_rs.engine import graph
from bayes_rs.engine.kernels import sites as sites_kernel
from tests.helpers import assert_gradient_matches_differences, fit_at_one_point, log_likelihood_at
from tests.models.options import harness

GRID = np.linspace(-8, 8, 3201)[:, None]
WEIGHTS = stats.norm.pdf(GRID[:, 0]) / stats.norm.pdf(GRID).sum()


def network(level, sizes=(1, 2, 3, 3, 3, 4, 5, 15)):
    rng, site = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    table = pd.DataFrame({"site": site, "x": rng.normal(size=len(site))})
    table["length"] = rng.uniform(0.3, 2, len(sizes))[site]
    table["y"] = rng.poisson(
        level * np.exp(0.3 * table["x"] + rng.normal(0, 0.7, len(sizes))[site])
    )
    table["serious"] = rng.binomial(table["y"], 0.4)
    return table.assign(fatal=rng.binomial(table["serious"], 0.5))


@harness.pairwise(
    lambda c: c["random"] or (c["dispersion"] and c["family"] != "poisson"),
    family=["poisson", "negative_binomial"],
    random=[(), ("Intercept",), ("Intercept", "length")],
    dispersion=[(), ("log(length)",)],
    level=[0.4, 8, 300],
)
def test_site_effects_are_integrated_out(case):
    table = network(case["level"]).drop(index=[4, 20] if case["gaps"] else [])
    options = {name: case[name] for name in ("family", "random", "dispersion")}
    model = brs.CountRegression("y ~ x + length", group="site", **options)
    fit, value = harness.fitted_at(model, table.assign(seen=True, future=False))
    eta = value["Intercept"] + table[["x", "length"]].to_numpy() @ value["beta"]
    w = np.log(table["length"]) - np.log(table["length"]).mean()
    factor = np.exp(value.get("dispersion_beta", [0])[0] * w.to_numpy())
    sds = np.append(value.get("sd", []), [0, 0])
    sd = np.sqrt(factor * (sds[0] ** 2 + (sds[1] * table["length"].to_numpy()) ** 2))
    wholes, left_out, means = [], [], []
    for own in table.groupby("site").indices.values():
        mu = np.exp(eta[own] + sd[own] * GRID)
        law = harness.count_distribution(mu, value.get("dispersion", 0) * factor[own[0]])
        logs = law.logpmf(table["y"].to_numpy()[own])
        total = logs.sum(axis=1, keepdims=True) + np.log(WEIGHTS)[:, None]
        wholes.append(special.logsumexp(total))
        left_out += list(wholes[-1] - special.logsumexp(total - logs, axis=0))
        means.append(np.exp(total[:, 0] - wholes[-1]) @ np.log(mu[:, 0]))

    assert log_likelihood_at(model, table, value) == pytest.approx(
        sum(wholes), abs=1e-3 * len(wholes)
    )
    law = next(inference_of(fit).distributions(1))
    np.testing.assert_allclose(law.site_log_likelihood()[0], wholes, atol=2e-3)
    np.testing.assert_allclose(law.log_likelihood()[0], left_out, atol=0.01)
    drawn = next(inference_of(fit).distributions()).posterior_log_means(np.random.default_rng(1))
    drawn = drawn[:, law.first > 0]
    assert (
        abs(drawn.mean(axis=0) - means) < 1e-6 + 4.5 * drawn.std(axis=0) / len(drawn) ** 0.5
    ).all()


def test_the_gradient_of_a_model_with_everything():
    options = {"random": ["Intercept"], "dispersion": ["length"], "severity": ["fatal", "serious"]}
    model = brs.CountRegression("y ~ x", group="site", **options)
    assert_gradient_matches_differences(model.build(network(8)))


@pytest.mark.parametrize("group", ["site", None])
def test_each_severity_is_a_binomial_share_of_the_next(group):
    table = network(3)
    model = brs.CountRegression("y ~ x", group=group, severity=["fatal", "serious"])
    fit = fit_at_one_point(model, table, 4)
    value = {name: draws[0] for name, draws in inference_of(fit).draws(1).items()}
    site = table["site"] if group else table.index
    X = np.c_[table["x"], np.log1p(table["y"].groupby(site).transform("mean"))]
    X, expected = X - np.average(X, axis=0, weights=table["y"]), 0
    for k, (whole, part) in enumerate([("y", "serious"), ("serious", "fatal")]):
        eta = value["severity_intercept"][k] + X @ value["severity_beta"][2 * k : 2 * k + 2]
        p = special.expit(eta + value["severity_sd"][k] * GRID)
        logs = stats.binom(table[whole], p).logpmf(table[part])
        for own in table.groupby(site).indices.values():
            expected += special.logsumexp(logs[:, own].sum(axis=1), b=WEIGHTS)
    built = model.build(table)
    found = graph.evaluate(
        built,
        [
            built["severity"].owner.op.log_density(
                built["severity_observed"], *built["severity"].owner.inputs[2:]
            )
        ],
        inference_of(fit).draws(1),
    )
    assert found[0][0] == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("sd", [1e-4, 0.3, 1.2, 4])
@pytest.mark.parametrize("alpha", [1e-3, 2])
def test_each_sites_integral_whatever_sites_it_is_batched_with(sd, alpha):
    rng = np.random.default_rng(0)
    lengths = np.r_[rng.integers(1, 7, 150), 40]
    site = np.repeat(np.arange(len(lengths)), lengths)
    eta = rng.uniform(-5, 3, len(lengths))[site] + rng.normal(0, 0.3, len(site))
    y, first = rng.poisson(np.exp(eta)).astype(float), 1.0 * (np.diff(site, prepend=-1) > 0)
    u = np.linspace(-9, 9, 6001) * sd
    each = stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * np.exp(eta + u[:, None])))
    logs = np.add.reduceat(each, np.flatnonzero(first), 1) + stats.norm.logpdf(u, 0, sd)[:, None]
    found = sites_kernel.negative_binomial(y, eta, 0 * y + sd**2, 0 * y + alpha, first)[0]
    expected = special.logsumexp(logs, 0) + np.log(u[1] - u[0])
    np.testing.assert_allclose(found[first > 0], expected, atol=1e-4, rtol=0)
