"""Tables with a known truth, on which a fit can converge and still mislead."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import bayes_rs as brs
from bayes_rs.core.fit import inference_of
from bayes_rs.reporting.contents import Contents
from tests.helpers import (
    assert_gradient_matches_differences,
    classic,
    fit_at_one_point,
    fit_at_some_points,
    series_of,
)
from tests.models.options import harness
from tests.models.options.test_state_space import structural

QUICK = {"seed": 1, "progress": False}
OWN = classic("log(deaths) ~ law", "year", group="state", random=["law"])


def states(starts, effects, years, seed=0):
    rng, tables, t = np.random.default_rng(seed), [], np.arange(years)
    shared = np.cumsum(rng.normal(-0.02, 0.015, years))
    for number, (start, effect) in enumerate(zip(starts, effects, strict=True)):
        without = 2000 * np.exp(rng.normal(0, 0.3) + np.cumsum(rng.normal(0, 0.01, years)) + shared)
        mean = without * np.exp(effect * (t >= start))
        columns = {"state": f"S{number:02d}", "year": 2000 + t, "law": 1 * (t >= start)}
        tables.append(
            pd.DataFrame(columns | {"deaths": rng.poisson(mean), "saved": without - mean})
        )
    return pd.concat(tables, ignore_index=True)


@pytest.mark.parametrize("term", ["law", "gradual(law)", "lag(law, 1)", "I(2.5 * law)"])
def test_the_search_for_breaks_leaves_a_laws_jump_and_finds_another(term):
    table = states([3, 4, 6] * 4, [-0.6, 0, 0, 0] * 3, 10)
    table.loc[table.eval("state == 'S03' and year >= 2008"), "deaths"] *= 3
    if "lag" in term:
        table["law"] = table.groupby("state")["law"].shift(-1, fill_value=1)
    model = classic(f"log(deaths) ~ {term}", "year", group="state")
    series = series_of(model, table)
    assert [mark.label(series.rows) for mark in series.marks] == ["S03 2008 step"]


@pytest.mark.parametrize("starts", [[5] * 12, [4, 7, 10, 99] * 3])
@pytest.mark.parametrize(("effects", "differs"), [([-0.3] * 12, False), ([-0.5, 0, 0] * 4, True)])
def test_an_effect_differs_by_group_where_the_jumps_do(starts, effects, differs):
    model = brs.StateSpace("deaths ~ law", "year", group="state")
    chosen = series_of(model, states(starts, effects, 14)).model
    assert chosen.random == ("law",) * differs and not chosen.builds_up


@pytest.mark.long
def test_a_law_that_works_far_better_in_some_groups_is_averaged_over_all_that_had_it():
    table = states([5] * 4 + [9] * 4 + [13] * 4 + [99] * 4, [-0.05] * 8 + [-0.6] * 8, 20)
    fit = OWN.fit(table, **QUICK)
    avoided = brs.effects(fit).loc["law", "avoided"]
    assert avoided["lower"] < table["saved"].sum() < avoided["upper"]
    found = brs.event_study(fit, "law", progress=False).loc[0:, "median"]
    np.testing.assert_allclose(found, 100 * np.expm1(np.mean([-0.05, -0.05, -0.6])), atol=3)


@pytest.mark.long
def test_an_event_study_and_placebos_follow_an_interaction():
    table = states([8, 10] * 4 + [99] * 6, [-0.4] * 4 + [0] * 10, 16)
    table["rural"] = 1 * table["state"].isin(["S00", "S01", "S02", "S03", "S08", "S09"])
    model = classic("log(deaths) ~ law + law:rural", "year", group="state")
    found = brs.event_study(fit_at_one_point(model, table), "law", progress=False)
    np.testing.assert_allclose(found.loc[0:, "median"], 100 * np.expm1(-0.2), atol=4)
    assert brs.placebo(model, table, "law", count=4, **QUICK)["z"].notna().all()


@pytest.mark.long
@pytest.mark.parametrize(
    "model",
    [
        classic("deaths ~ law", "year", level="fixed", family="poisson"),
        brs.StateSpace("deaths ~ law", "year", level="fixed", slope=None),
        brs.CountRegression("deaths ~ law", "poisson", time="year"),
    ],
)
def test_where_deaths_end_with_a_law_those_expected_were_avoided(model):
    table = pd.DataFrame({"year": range(1995, 2020), "law": [0] * 17 + [1] * 8})
    table["deaths"] = np.random.default_rng(1).poisson(6, 25) * (1 - table["law"])
    fit = model.fit(table, **QUICK)
    expected = 8 * table["deaths"][:17].mean()
    assert brs.effects(fit).at[("law", "avoided"), "median"] == pytest.approx(expected, rel=0.1)
    assert brs.plots.counterfactual(fit).axes


def road_users(other):
    rng, years = np.random.default_rng(1), np.arange(2003, 2020)
    sizes = {"driver": 780, "passenger": 400, "rider": 210, "walker": 230, "cyclist": 12}
    counts = {name: rng.poisson(x * 0.98 ** (years - 2003)) for name, x in sizes.items()}
    table = pd.DataFrame(counts | {"other": other}, pd.Index(years, name="year"))
    return table.melt(var_name="user", value_name="deaths", ignore_index=False).reset_index()


BURSTS = [9, 1, 2, 0, 0, 1, 0, 1, 3, 4, 1, 0, 2, 7, 14, 6, 3]


@pytest.mark.long
@pytest.mark.parametrize(
    ("other", "slope"),
    [(BURSTS, "stochastic"), ([0] * 16 + [12], "damped"), ([40, 5, 90, 12] * 4 + [70], "damped")],
)
def test_a_bursty_group_is_forecast_on_the_scale_of_its_counts(other, slope):
    model = brs.StateSpace("log(deaths) ~ 1", "year", slope=slope, group="user")
    fit = model.fit(road_users(other), **QUICK)
    assert list(inference_of(fit).rows.search.bursts) == ["other"]
    last = fit.forecast(11).select("other").table().iloc[-1]
    assert last["mean"] < 4 * (last["median"] + 1) and last["median"] < 2 * np.mean(other)


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_bursts_are_noise_of_that_group_alone(family):
    table = harness.quarters(22, ("a", "b"))
    table["y"] = np.where(table["g"] == "a", table["y"].round(), np.resize(BURSTS, len(table)))
    formula = f"{'y' if family == 'poisson' else 'log(y)'} ~ log(x) + law"
    model = classic(formula, "date", group="g", family=family, find_breaks=False)
    fit, values = harness.fitted_at(model, table)
    dispersion = (table["g"] == "b").to_numpy() * inference_of(fit).rows.search.bursts["b"]
    oracle = structural(model, table, np.log(table["y"].to_numpy() + 0.5), 0, values)
    assert_gradient_matches_differences(model.build(fit.data))
    if family == "poisson":
        oracle.covariance += np.diag(np.log1p(dispersion))
        return harness.assert_latent_counts(fit, values, table, oracle)
    seen, future = np.flatnonzero(table["seen"]), np.flatnonzero(table["future"])
    y = table["y"].to_numpy()[seen]
    size = np.array(inference_of(fit).rows.search.mean_counts)
    working = np.log(size) + y / size - 1
    oracle.covariance[seen, seen] += 1 / size + dispersion[seen]
    normal = stats.multivariate_normal(oracle.mean[seen], oracle.covariance[np.ix_(seen, seen)])
    at_size = stats.poisson(size).logpmf(y) - stats.norm(np.log(size), size**-0.5).logpdf(working)
    harness.assert_density(fit, values, normal.logpdf(working) + at_size.sum())
    (mean, covariance), extra = oracle.given(working, seen, future), np.log1p(dispersion[future])
    draws = harness.forecast_draws(fit, table)
    return harness.assert_count_moments(draws, mean - extra / 2, np.diag(covariance) + extra, 0)


@pytest.mark.long
@pytest.mark.parametrize(("mean", "dispersion"), [(0.05, 2), (0.2, 0.7), (0.2, 0), (300, 0.0004)])
def test_evidence_for_overdispersion_goes_with_the_likelihood_ratio(mean, dispersion):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=8000)})
    spread = rng.gamma(1 / dispersion, dispersion, 8000) if dispersion else 1
    table["y"] = rng.poisson(mean * np.exp(0.5 * table["x"]) * spread)
    mu = smf.poisson("y ~ x", table).fit(disp=0).predict()
    score = ((table["y"] - mu) ** 2 - table["y"]).sum() / np.sqrt(2 * (mu**2).sum())  # Dean's
    fit = brs.CountRegression("y ~ x").fit(table, draws=400, chains=2, **QUICK)
    factor = brs.heterogeneity(fit).at["dispersion", "bayes_factor"]
    said = any(
        "differ by more than chance and" in x and "settle" not in x
        for x in Contents.from_fit(fit).findings
    )
    assert (score > 5, factor > 10, said) == (bool(dispersion),) * 3


def test_a_report_says_when_an_effect_goes_both_ways():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.uniform(-3, 3, 200), "y": rng.poisson(3, 200)})
    model = brs.CountRegression("y ~ x + x^2", priors={"beta[I(x ** 2)]": "Normal(-0.3, 0.01)"})
    findings = Contents.from_fit(fit_at_some_points(model, table)).findings
    assert any("x is a rise for some sites and a fall for others" in text for text in findings)


def test_a_table_with_a_column_of_intervals_is_saved(tmp_path):
    table = states([5], [0], 12).assign(band=lambda t: pd.cut(t["year"], 2))
    fit_at_one_point(brs.Arima("log(deaths) ~ law", "year"), table, 4).save(
        tmp_path / "fit.nc", keep="all"
    )
    assert brs.load(tmp_path / "fit.nc").data["band"].tolist() == table["band"].map(str).tolist()
