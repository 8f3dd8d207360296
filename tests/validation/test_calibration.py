"""Simulation-based calibration (Talts et al. 2018): is the truth a fair draw from the posterior?"""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_rs as brs
from bayes_rs.core import graph
from bayes_rs.core.fit import inference_of
from bayes_rs.sampling.summaries import scalars
from tests.validation.tables import add_row

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayes_rs.FitWarning")]
SETS = 200


def table(periods, groups=1):
    rng, t = np.random.default_rng(0), np.tile(np.arange(periods), groups)
    return pd.DataFrame(
        {
            "year": 1960 + t,
            "country": np.repeat(list("ABCDE"[:groups]), periods),
            "x": rng.lognormal(0, 0.6, len(t)),
            "on": rng.integers(2, size=len(t)),
            "people": 1e7,
            "cars": 2e6 * (1 + 1.5 * t / periods) * np.exp(rng.normal(0, 0.02, len(t))),
            "y": (1000 * np.exp(t / periods + rng.normal(0, 0.1, len(t)))).round(),
        }
    )


def smeed(**arguments):
    return brs.Smeed("y", "cars", "people", "year", **arguments)


SMEED = {
    "log_risk": "Normal(0, 0.2)",
    "beta": "Normal(-1, 0.3)",
    "sigma": "Gamma(8, 200)",
    "phi": "Uniform(-0.3, 0.85)",
}
WAVES = {"cosine": "Normal(0, 0.08)", "sine": "Normal(0, 0.08)"}
CURVE = {
    "saturation": "LogNormal(9, 0.4)",
    "rate": "HalfNormal(0.08)",
    "midway": "Normal(-0.3, 0.4)",
    "sigma": "Gamma(6, 200)",
}
GROWTH = CURVE | WAVES
FAMILIES = {
    "StateSpace": (
        brs.StateSpace(
            "log(y) ~ on",
            "year",
            slope="fixed",
            priors={
                "beta": "Normal(0, 0.2)",
                "slope": "Normal(0, 0.03)",
                "sigma_level": "HalfNormal(0.08)",
                "sigma_irregular": "Gamma(4, 60)",
            },
        ),
        table(30),
    ),
    "Arima": (
        brs.Arima(
            "log(y) ~ on",
            "year",
            (1, 1, 1),
            drift=True,
            priors={
                "beta": "Normal(0, 0.2)",
                "drift": "Normal(0, 0.03)",
                "sigma": "Gamma(4, 60)",
                "ar": "Uniform(-0.8, 0.8)",
            },
        ),
        table(40),
    ),
    "LatentRisk": (
        brs.LatentRisk(
            "y",
            "cars",
            "year",
            on_risk=["on"],
            priors={
                "beta_risk": "Normal(0, 0.2)",
                "sigma_irregular": "Gamma(4, 100)",
                "sigma_level": "HalfNormal(0.04)",
                "sigma_slope": "HalfNormal(0.01)",
            },
        ),
        table(20),
    ),
    "Smeed": (smeed(priors=SMEED), table(25)),
    "Growth": (brs.Growth("y", "year", cycles=1, period=15, priors=GROWTH), table(30)),
    "Growth, AR errors": (
        brs.Growth("y", "year", cycles=0, errors="ar1", priors=CURVE),
        table(30),
    ),
    "Growth, drifting errors": (brs.Growth("y", "year", priors=CURVE), table(30)),
    "RiskDecay, drifting errors": (
        brs.RiskDecay(
            "y",
            "cars",
            "year",
            priors={"log_risk": "Normal(-8, 0.3)", "rate": "Normal(-0.03, 0.02)"},
        ),
        table(30),
    ),
    "RiskDecay": (
        brs.RiskDecay(
            "y",
            "cars",
            "year",
            cycles=1,
            period=12,
            errors="ar1",
            priors=WAVES
            | {
                "log_risk": "Normal(-8, 0.5)",
                "rate": "Normal(-0.04, 0.02)",
                "phi": "Uniform(0, 0.85)",
                "sigma": "HalfNormal(0.08)",
            },
        ),
        table(24),
    ),
    "BoxCox": (
        brs.BoxCox(
            "bc(y) ~ bc(x)",
            "year",
            [1],
            priors={
                "lambda_y": "Normal(0.3, 0.4)",
                "lambda_x": "Normal(0.3, 0.4)",
                "Intercept_scaled": "Normal(0, 0.03)",
                "beta_scaled": "Normal(0, 0.12)",
                "rho": "Normal(0.3, 0.2)",
                "sigma_scaled": "Gamma(8, 100)",
            },
        ),
        table(40),
    ),
    "CountRegression": (
        brs.CountRegression(
            "y ~ log(x) + on",
            random=["on"],
            priors={
                "Intercept_centred": "Normal(1.5, 0.7)",
                "beta": "Normal(0, 0.5)",
                "sd": "HalfNormal(0.6)",
                "dispersion": "Gamma(0.5, 1.5)",
            },
        ),
        table(60),
    ),
    "Smeed, pooled": (
        smeed(
            group="country",
            form="log",
            priors={
                "log_risk_mean": "Normal(0, 0.5)",
                "log_risk_sd": "HalfNormal(0.4)",
                "beta_mean": "Normal(-1, 0.5)",
                "beta_sd": "HalfNormal(0.5)",
                "log_sigma_mean": "Normal(-3, 0.3)",
                "log_sigma_sd": "HalfNormal(0.3)",
                "phi": "Uniform(-0.3, 0.85)",
            },
        ),
        table(12, 4),
    ),
    "RiskDecay, period range": (
        brs.RiskDecay(
            "y",
            "cars",
            "year",
            cycles=1,
            period=(6, 16),
            priors=WAVES
            | {
                "log_risk": "Normal(-8, 0.5)",
                "rate": "Normal(-0.04, 0.02)",
                "dispersion": "Gamma(0.5, 100)",
            },
        ),
        table(24),
    ),
    "StateSpace, counts": (
        brs.StateSpace(
            "y ~ on",
            "year",
            family="poisson",
            priors={"beta": "Normal(0, 0.3)", "sigma_level": "HalfNormal(0.1)"},
        ),
        table(30).eval("y = y // 150"),
    ),
    "StateSpace, pooled": (
        brs.StateSpace(
            "log(y) ~ 1",
            "year",
            slope="damped",
            group="country",
            priors={
                "slope": "Normal(0, 0.03)",
                "slope_sd": "HalfNormal(0.02)",
                "sigma_irregular": "Gamma(4, 100)",
                "sigma_level": "HalfNormal(0.04)",
                "sigma_slope": "HalfNormal(0.01)",
                "sigma_shared_level": "HalfNormal(0.03)",
                "sigma_shared_slope": "HalfNormal(0.01)",
                "log_volatility_sd": "HalfNormal(0.3)",
            },
        ),
        table(10, 3).eval("y = y + 0.5"),
    ),
}


def simulations(model, template, sets):
    """True values and tables, from PyMC's own prior predictive draws.

    A table that the model refuses, such as a volume that falls, is replaced. Choosing by the data
    alone does not change any posterior.
    """
    batches = (batch(model, template, sets, seed) for seed in itertools.count(1))
    cases = itertools.chain.from_iterable(batches)
    return itertools.islice((case for case in cases if accepts(model, case[1])), sets)


def accepts(model, data):
    try:
        return bool(model.describe(data))
    except brs.InputError:
        return False


def batch(model, template, sets, seed):
    prior, rows = model.prior_predictive(template, draws=sets, seed=seed), model.rows(template)
    names = [name for name in model.reported if name in prior["prior"] and "_scaled" not in name]
    truths = scalars(prior["prior"].to_dataset(), names)
    for i, outcome in enumerate(prior["prior_predictive"]["y"].to_numpy()[0]):
        columns = {name: outcome[rows.measure == m] for m, name in enumerate(rows.measures)}
        yield {name: values[0, i] for name, values in truths.items()}, template.assign(**columns)


def calibrate(name, model, cases):
    """Whether ranks are uniform and intervals cover, allowing 1% for chance over all parameters."""
    ranks, converged, repeated = [], [], []
    for seed, (truth, data) in enumerate(cases):
        fit = model.fit(data, seed=seed, progress=False)
        draws = scalars(fit.posterior, inference_of(fit).reported)
        ranks.append({row: (draws[row] < value).mean() for row, value in truth.items()})
        converged.append(fit.diagnose().ok)
        repeated.append(fit.sample_stats.attrs["attempts"] > 1)
    ranks = pd.DataFrame(ranks)
    level = 0.01 / (3 * ranks.shape[1])
    uniformity = min(stats.kstest(ranks[row], "uniform").pvalue for row in ranks)
    passed, cells = uniformity > level, []
    for prob in (0.5, 0.9):
        covered, band = (
            (abs(ranks - 0.5) < prob / 2).sum(),
            stats.binom.interval(1 - level, len(ranks), prob),
        )
        passed &= covered.between(*band).all()
        cells.append(
            "{:.0%}-{:.0%} ({:.0%}-{:.0%})".format(
                *np.array([covered.min(), covered.max(), *band]) / len(ranks)
            )
        )
    add_row(
        "calibration",
        name,
        len(ranks),
        ranks.shape[1],
        f"{np.mean(converged):.1%}",
        f"{np.mean(repeated):.0%}",
        *cells,
        uniformity,
        "yes" if passed else "no",
    )
    return passed, np.mean(converged)


@pytest.mark.parametrize("name", FAMILIES)
def test_calibration(name):
    model, template = FAMILIES[name]
    passed, converged = calibrate(name, model, simulations(model, template, SETS))
    assert passed
    assert converged >= 0.95


def test_calibration_fails_for_a_model_with_an_error(monkeypatch):
    model, template = FAMILIES["Smeed"]
    cases, right = list(simulations(model, template, 60)), graph.autoregression
    monkeypatch.setattr(
        graph, "autoregression", lambda rows, phi, sigma: right(rows, phi, 1.25 * sigma)
    )
    assert not calibrate("Smeed, with its errors' sd a quarter too large", model, cases)[0]
