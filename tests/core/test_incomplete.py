"""Counts that are not all in: `complete=` against a dense covariance matrix."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_rs as brs
from bayes_rs.core.fit import inference_of
from tests.helpers import (
    classic,
    fit_at_one_point,
    fit_at_some_points,
    log_likelihood_at,
    series_of,
)
from tests.models.options.harness import assert_moments

MONTHS = pd.date_range("2020-01", "2023-11", freq="MS")
SHARES = {"2023-10": 0.85, "2023-11": 0.6}
KNOWN = np.r_[np.ones(len(MONTHS) - 2), 0.85, 0.6]


def thinned(mean=400, seed=0, known=KNOWN):
    rng = np.random.default_rng(seed)
    final = rng.poisson(mean * np.exp(rng.normal(0, 0.02, len(MONTHS)).cumsum()))
    return pd.DataFrame({"date": MONTHS, "deaths": rng.binomial(final, known), "share": known})


def values_of(fit):
    return {name: draws[0] for name, draws in inference_of(fit).draws().items()}


@pytest.mark.parametrize("logged", [True, False])
@pytest.mark.parametrize("family", ["state_space", "arima"])
@pytest.mark.parametrize("complete", [SHARES, "share", SHARES | {"2023-11": (0.4, 0.8)}])
def test_likelihood_and_final_counts_are_those_of_a_dense_normal(logged, family, complete):
    table, formula = thinned(), "log(deaths) ~ 1" if logged else "deaths ~ 1"
    model = brs.Arima(formula, "date", (1, 0, 0), complete=complete)
    if family == "state_space":
        model = classic(formula, "date", complete=complete)
    fit = fit_at_one_point(model, table, copies=3000)
    value, y, t = values_of(fit), table["deaths"].to_numpy(), np.arange(len(table) + 1)
    if family == "arima":
        phi, mean = value["ar"][0], value["Intercept"]
        K = value["sigma"] ** 2 / (1 - phi**2) * phi ** abs(t[:, None] - t)
    else:
        scales = series_of(model, table).scales
        K = scales.level**2 + value["sigma_level"] ** 2 * np.minimum(t[:, None], t)
        K, mean = K + value["sigma_irregular"] ** 2 * np.eye(len(t)), scales.centres[0]
    share = np.r_[KNOWN[:-1], value.get("share", [0.6])]
    z = np.log(y / share) if logged else y / share
    seen = K[:-1, :-1] + np.diag((1 - KNOWN) / y if logged else (1 - KNOWN) * y / KNOWN**2)
    density = stats.multivariate_normal(np.full(len(y), mean), seen).logpdf(z)
    free = {v.name: value[v.name] for v in model.build(table).free_RVs if v.name in value}
    found = log_likelihood_at(model, table, value | free)
    assert found == pytest.approx(density - logged * np.log(y).sum(), abs=1e-6)

    gain = K[-3:, :-1] @ np.linalg.inv(seen)
    centre, spread = mean + gain @ (z - mean), K[-3:, -3:] - gain @ K[:-1, -3:]
    forecast = fit.forecast(1)
    draws = forecast.cells.values(t[-3:])
    assert (draws[:, :2] >= y[-2:]).all()
    on_scale = np.log(draws) if logged else draws
    assert_moments(
        np.c_[on_scale, on_scale.sum(1)],
        np.r_[centre, centre.sum()],
        np.r_[np.diag(spread), spread.sum()],
    )
    np.testing.assert_allclose(
        forecast.annual().at(2023).to_numpy().ravel(), y[-11:-2].sum() + draws.sum(1)
    )


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_what_is_still_to_come_of_a_count_is_the_other_share_of_its_mean(family):
    table = thinned(20)
    model = classic("deaths ~ 1", "date", "fixed", family=family, complete=SHARES)
    fit = fit_at_one_point(model, table, copies=4000)
    value, y = values_of(fit), table["deaths"].to_numpy()
    mu, alpha = np.exp(value["Intercept"]), value.get("dispersion", 1e-9)
    law = stats.nbinom(1 / alpha, 1 / (1 + alpha * mu * KNOWN))
    assert log_likelihood_at(model, table, value) == pytest.approx(law.logpmf(y).sum(), abs=1e-3)
    # Bayes' rule, over every final count.
    final = np.arange(400)[:, None]
    weights = stats.nbinom.pmf(final, 1 / alpha, 1 / (1 + alpha * mu)) * stats.binom.pmf(
        y[-2:], final, KNOWN[-2:]
    )
    mean, square = ((final**k * weights).sum(0) / weights.sum(0) for k in (1, 2))
    assert_moments(fit.forecast(1).past.values([len(y) - 2, len(y) - 1]), mean, square - mean**2)


@pytest.mark.filterwarnings("ignore::bayes_rs.FitWarning")
def test_a_panel_recovers_an_uncertain_share_and_keeps_it_when_saved(tmp_path):
    table = pd.concat(
        [thinned(300, seed).assign(state=seed) for seed in range(4)], ignore_index=True
    )
    model = classic(
        "log(deaths) ~ 1", "date", group="state", complete=SHARES | {"2023-11": (0.3, 0.9)}
    )
    fit = model.fit(table, draws=300, chains=2, seed=1, progress=False)
    share = fit.summary().loc["share[2023-11]"]
    assert abs(share["mean"] - 0.6) < 3 * share["sd"] < 0.12
    assert "breaks" not in model.tables(inference_of(fit))
    ranked = brs.rank(fit, at="2023-11", per="share")
    assert ranked["extrapolated"].all() and ranked["actual"].isna().all()
    before = table[table["date"] == "2023-09"].set_index("state")["deaths"]
    np.testing.assert_allclose(0.6 * ranked["median"].sort_index(), before, rtol=0.2)
    fit.save(tmp_path / "fit.nc")
    assert (
        brs.load(tmp_path / "fit.nc")
        .forecast(1)
        .total()
        .annual()
        .table()
        .equals(fit.forecast(1).total().annual().table())
    )


def test_a_year_whose_last_period_is_provisional_has_a_forecast():
    table = thinned().assign(date=MONTHS + pd.DateOffset(months=1))
    fit = fit_at_some_points(classic("log(deaths) ~ 1", "date", complete="share"), table)
    year = fit.forecast(1).annual().table().iloc[0]
    assert year["time"] == 2023 and year["lower"] > table["deaths"].iloc[-12:].sum()
    assert year["estimated"] == pytest.approx(0.55 / 12, rel=0.3)


def test_a_backtest_scores_no_provisional_count():
    model = classic("log(deaths) ~ 1", "date", complete=SHARES)
    found = brs.backtest(model, thinned(), horizon=5, draws=300, chains=2, seed=1, progress=False)
    assert found.forecasts["horizon"].max() == 3


@pytest.mark.parametrize(
    ("make", "problem"),
    [
        (lambda: brs.Arima("deaths ~ 1", "date", complete={"2023-11": 60}), "from 0 to 1"),
        (lambda: brs.Arima("deaths ~ 1", "date", complete={"2023-11": (0.7, 0.5)}), "lower end"),
        (lambda: brs.Arima("deaths ~ 1", "date", complete={"2023-12": 0.5}), "has no deaths"),
        (lambda: brs.Arima("deaths ~ 1", "date", complete={2023: 0.5}), "more than one month"),
        (lambda: brs.Arima("deaths ~ 1", "date", complete="deaths"), "not from 0 to 1"),
        (lambda: brs.Arima("deaths ~ 1", "date", complete=SHARES, exclude=["2023-11"]), "both"),
        (lambda: brs.Arima("log(deaths / share) ~ 1", "date", complete=SHARES), "for a count"),
        (lambda: brs.StateSpace("deaths ~ 1", "date", ended={"A": 2020}), "for a panel"),
    ],
)
def test_refusals(make, problem):
    with pytest.raises(brs.InputError, match=problem):
        make().describe(thinned())
