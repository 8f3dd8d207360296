"""Simulation-based calibration (Talts et al. 2018): is the truth a fair draw from the posterior?"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_rs as brs
from bayes_rs.core.family import assemble, read, resolve_priors
from bayes_rs.core.fit import inference_of
from bayes_rs.engine import graph
from bayes_rs.engine.sampling.trace import scalars
from bayes_rs.questions.checks.residuals import predictive_check
from tests.helpers import classic
from tests.validation.tables import add_row

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayes_rs.FitWarning")]
SETS, AHEAD = 200, 3


def table(periods, groups=1):
    rng, t = np.random.default_rng(0), np.tile(np.arange(periods), groups)
    return pd.DataFrame(
        {
            "year": 1960 + t,
            "country": np.repeat(list("ABCDEFGHI"[:groups]), periods),
            "x": rng.lognormal(0, 0.6, len(t)),
            "on": rng.integers(2, size=len(t)),
            "people": 1e7,
            "cars": 2e6 * (1 + 1.5 * t / periods) * np.exp(rng.normal(0, 0.02, len(t))),
            "y": (1000 * np.exp(t / periods + rng.normal(0, 0.1, len(t)))).round(),
        }
    )


def with_columns(rows):
    number = pd.factorize(rows["country"])[0]
    return rows.assign(region=[f"R{x // 2}" for x in number], user=[f"U{x % 2}" for x in number])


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
PANEL = {
    "sigma_irregular": "Gamma(4, 100)",
    "sigma_level": "HalfNormal(0.04)",
    "sigma_shared_level": "HalfNormal(0.03)",
    "log_volatility_sd": "HalfNormal(0.3)",
}
COUNTS = {
    "Intercept_centred": "Normal(1.5, 0.7)",
    "beta": "Normal(0, 0.5)",
    "sd": "HalfNormal(0.6)",
    "dispersion": "Gamma(0.5, 1.5)",
}
# The default priors, but for those that are scaled to the data, and with a pandemic in the table.
DIP = {"pandemic": (1978, 1979)}
LEVELS = {"level_mean": "Normal(7, 0.3)", "level_sd": "HalfNormal(0.4)"}
TIERS = LEVELS | {"column_level_sd": "HalfNormal(0.4)"}
FAMILIES = {
    "StateSpace, defaults": (
        brs.StateSpace("y ~ on", "year", priors={"beta": "Normal(0, 0.2)"}, **DIP),
        table(20).eval("y = y // 8 + 30 * on"),
    ),
    "StateSpace, pooled, defaults": (
        brs.StateSpace("y ~ 1", "year", group="country", pandemic=(1968, 1969), priors=LEVELS),
        table(10, 3),
    ),
    "StateSpace, nested": (
        brs.StateSpace("y ~ 1", "year", group=["region", "country"], priors=TIERS),
        with_columns(table(7, 6)),
    ),
    "StateSpace, crossed, small counts": (
        brs.StateSpace(
            "y ~ 1",
            "year",
            group=["region", "user"],
            priors=TIERS | {"level_mean": "Normal(1.5, 0.3)"},
        ),
        with_columns(table(7, 6)).drop(columns="country"),
    ),
    "CountRegression, nested over time": (
        brs.CountRegression(
            "y ~ log(x)",
            group=["region", "country"],
            time="year",
            priors=COUNTS | {"column_level_sd": "HalfNormal(0.5)"},
        ),
        with_columns(table(6, 9)),
    ),
    "LatentRisk, defaults": (
        brs.LatentRisk("y", "cars", "year", priors={"sigma_irregular": "Gamma(4, 100)"}, **DIP),
        table(20),
    ),
    "StateSpace": (
        classic(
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
            slope="stochastic",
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
    "Growth": (
        brs.Growth("y", "year", cycles=1, period=15, errors="iid", priors=GROWTH),
        table(30),
    ),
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
    "BoxCox, defaults": (
        brs.BoxCox(
            "log(y) ~ on",
            "year",
            priors={
                "Intercept_scaled": "Normal(0, 0.03)",
                "beta_scaled": "Normal(0, 0.12)",
                "sigma_scaled": "Gamma(8, 100)",
            },
        ),
        table(25),
    ),
    "CountRegression over time, defaults": (
        brs.CountRegression(
            "y ~ on",
            time="year",
            priors={
                "Intercept_centred": "Normal(4, 0.5)",
                "beta": "Normal(0, 0.3)",
                "dispersion": "Gamma(0.5, 50)",
            },
        ),
        table(25),
    ),
    "CountRegression": (
        brs.CountRegression("y ~ log(x) + on", random=["on"], priors=COUNTS),
        table(60),
    ),
    "Smeed, pooled": (
        smeed(
            group="country",
            form="log",
            priors={
                "log_risk_mean": "Normal(0, 0.5)",
                "log_risk_sd": "HalfNormal(0.2)",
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
        classic(
            "y ~ on",
            "year",
            family="poisson",
            priors={"beta": "Normal(0, 0.3)", "sigma_level": "HalfNormal(0.1)"},
        ),
        table(30).eval("y = y // 150"),
    ),
    "StateSpace, pooled": (
        classic(
            "log(y) ~ 1",
            "year",
            slope="damped",
            group="country",
            priors=PANEL
            | {
                "slope": "Normal(0, 0.03)",
                "slope_sd": "HalfNormal(0.02)",
                "sigma_slope": "HalfNormal(0.01)",
                "sigma_shared_slope": "HalfNormal(0.01)",
            },
        ),
        table(10, 3).eval("y = y + 0.5"),
    ),
    "StateSpace, pooled coefficients": (
        classic(
            "log(y) ~ on",
            "year",
            group="country",
            random=["on"],
            priors=PANEL | {"beta": "Normal(0, 0.2)", "sd": "HalfNormal(0.08)"},
        ),
        table(10, 4).eval("y = y + 0.5"),
    ),
    "StateSpace, catching up": (
        classic(
            "log(y) ~ 1",
            "year",
            slope="fixed",
            group="country",
            catch_up="people",
            priors=PANEL | {"slope": "Normal(0, 0.1)", "catch_up": "Normal(0.01, 0.01)"},
        ),
        table(10, 4).eval("y = y + 0.5"),
    ),
    "StateSpace, gradual effect": (
        classic(
            "log(y) ~ gradual(step(1975))",
            "year",
            priors={
                "beta": "Normal(0, 0.3)",
                "half_life": "LogNormal(0.7, 0.6)",
                "sigma_level": "HalfNormal(0.03)",
                "sigma_irregular": "Gamma(4, 100)",
            },
        ),
        table(30),
    ),
    "CountRegression, site effects": (
        brs.CountRegression("y ~ log(x)", random=["Intercept"], group="site", priors=COUNTS),
        table(60).assign(site=np.arange(60) // 3),
    ),
    "CountRegression, severity": (
        brs.CountRegression(
            "y ~ log(x)",
            family="poisson",
            severity=["serious"],
            priors={
                "Intercept_centred": "Normal(2.3, 0.4)",
                "beta": "Normal(0, 0.5)",
                "severity_intercept": "Normal(-1, 0.5)",
                "severity_beta": "Normal(0, 0.4)",
                "severity_sd": "HalfNormal(0.5)",
            },
        ),
        table(60).eval("serious = y // 4"),
    ),
}
# It is that of a group at the data's own typical level, which differs from one table to the next.
NOT_DRAWN = {"StateSpace, catching up": "slope"}


class Case(NamedTuple):
    truth: dict
    data: pd.DataFrame
    future: pd.DataFrame | None


def simulations(model, template, sets):
    """True values and tables, from PyMC's own prior predictive draws.

    A table that the model refuses, such as a volume that falls, is replaced. Choosing by the data
    alone does not change any posterior.
    """
    batches = (batch(model, template, sets, seed) for seed in itertools.count(1))
    cases = itertools.chain.from_iterable(batches)
    return itertools.islice((case for case in cases if accepts(model, case.data)), sets)


def accepts(model, data):
    try:
        return bool(model.describe(data))
    except brs.InputError:
        return False


def batch(model, template, sets, seed):
    """A series is drawn with its future in one piece, which is not how it is forecast."""
    rows, later, rng = model.rows(template), template[:0], np.random.default_rng([seed, 1])
    priors = resolve_priors(model, rows)
    if model.is_series:
        later = template[template["year"] > template["year"].max() - AHEAD]
        later = later.assign(year=later["year"] + AHEAD)
        new = read(model, later.drop(columns=list(model.outcomes)), like=rows)
        new = replace(new, position=new.position + len(template))
        for measure in range(len(rows.measures)):
            rows = rows.join(replace(new, measure=new.measure + measure))
        rows = rows.in_time_order()
    prior = graph.prior_predictive(assemble(model, rows, priors), sets, seed)
    names = [name for name in model.reported if name in prior["prior"] and "_scaled" not in name]
    truths, whole = scalars(prior["prior"].to_dataset(), names), pd.concat([template, later])
    for i in range(sets):
        outcome = prior["prior_predictive"]["y"].to_numpy()[0, i]
        order = np.argsort(rows.position, kind="stable")
        columns = {
            name: outcome[order][rows.measure[order] == m] for m, name in enumerate(rows.measures)
        }
        if "severity_sd" in priors:
            values = {name: prior["prior"][name].to_numpy()[0, i] for name in priors}
            columns |= model.simulated_columns(replace(rows, outcome=outcome), values, rng)
        data = whole.assign(**columns)
        truth = {name: values[0, i] for name, values in truths.items()}
        yield Case(truth, data[: len(template)], data[len(template) :] if len(later) else None)


def place_of(value, draws, rng):
    """Its rank as a share. Ties, which counts have, are split at random."""
    return (draws < value).mean() + rng.random() * (draws == value).mean()


def forecast_rank(fit, future, rng):
    """Of the total in the last period ahead."""
    keys = ["year", *np.ravel(getattr(fit.model, "group", None) or [])]
    scenario = future[[*keys, *fit.model.inputs]] if fit.model.inputs else None
    draws = fit.forecast(AHEAD, scenario).total().at(None).to_numpy()
    return place_of(future.groupby("year")["y"].sum().iloc[-1], draws, rng)


def left_out_coverage(pits, prob):
    """Over every row, with its p-value. A table's rows are not independent, but the tables are."""
    shares = [np.mean(abs(own - 0.5) < prob / 2) for own in pits]
    return np.mean(shares), stats.ttest_1samp(shares, prob).pvalue


def calibrate(name, model, cases):
    """Whether ranks are uniform and intervals cover, allowing 1% for chance over all of them."""
    ranks, pits, converged, repeated = [], [], [], []
    for seed, (truth, data, future) in enumerate(cases):
        fit, rng = model.fit(data, seed=seed, progress=False), np.random.default_rng(seed)
        draws = scalars(fit.posterior, inference_of(fit).reported)
        truth.pop(NOT_DRAWN.get(name), None)
        found = {row: place_of(value, draws[row], rng) for row, value in truth.items()}
        pits.append(np.asarray(predictive_check(fit).pit))
        found["left out"] = rng.choice(pits[-1])
        if future is not None:
            found["forecast"] = forecast_rank(fit, future, rng)
        ranks.append(found)
        converged.append(fit.diagnose().ok)
        repeated.append(fit.sample_stats.attrs["attempts"] > 1)
    parameters, ranks = list(truth), pd.DataFrame(ranks)
    level = 0.01 / (3 * ranks.shape[1])
    uniformity = ranks.apply(lambda own: stats.kstest(own, "uniform").pvalue)
    right, cells, left_out = uniformity > level, [], []
    for prob in (0.5, 0.9):
        covered = (abs(ranks - 0.5) < prob / 2).mean()
        low, high = np.array(stats.binom.interval(1 - level, len(ranks), prob)) / len(ranks)
        within = covered.between(low, high)
        share, p = left_out_coverage(pits, prob)
        within["left out"] = p > level
        right &= within
        own = covered[parameters]
        cells.append(f"{own.min():.0%}-{own.max():.0%} ({low:.0%}-{high:.0%})")
        left_out.append(f"{share:.1%}")
    cells += [f"{covered['forecast']:.0%}" if "forecast" in covered else "", ", ".join(left_out)]
    shares = [f"{np.mean(converged):.1%}", f"{np.mean(repeated):.1%}"]
    verdict = "yes" if right.all() else f"no ({', '.join(right.index[~right])})"
    add_row("calibration", name, len(parameters), *shares, *cells, uniformity.min(), verdict)
    return right.all(), np.mean(converged), np.mean(repeated)


@pytest.mark.parametrize("name", FAMILIES)
def test_calibration(name):
    model, template = FAMILIES[name]
    model = model.resolved(template)
    passed, converged, repeated = calibrate(name, model, simulations(model, template, SETS))
    assert passed
    assert converged >= 0.95
    assert repeated < 0.1


def test_calibration_fails_for_a_smeed_model_with_an_error(monkeypatch):
    model, template = FAMILIES["Smeed"]
    cases, right = list(simulations(model, template, 60)), graph.autoregression
    monkeypatch.setattr(
        graph, "autoregression", lambda rows, phi, sigma: right(rows, phi, 1.25 * sigma)
    )
    assert not calibrate("Smeed, with its errors' sd a quarter too large", model, cases)[0]
