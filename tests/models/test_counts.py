"""CountRegression against dense integration, published fits and simulated truth."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats

import bayes_rs as brs
from bayes_rs.core.fit import inference_of
from bayes_rs.engine.graph.count_distributions import CountDistribution
from bayes_rs.engine.kernels import counts
from tests.cases import WASHINGTON_FORMULA, fitted, seatbelts, uses
from tests.helpers import (
    assert_gradient_matches_differences,
    assert_recovered,
    distribution_at,
    log_likelihood_at,
    outside_table,
)

QUICK = {"seed": 1, "progress": False}
pytestmark = uses("count_regression")


def washington():
    return brs.load_dataset("washington_segments")


def mixture(y, eta, sd, alpha):
    """The log joint density of y and log(mu), on a dense grid."""
    grid = np.linspace(
        min(eta - 9 * sd, np.log(y + 1) - 1), max(eta + 9 * sd, np.log(y + 1) + 1), 30_001
    )
    mu = np.exp(grid)
    given = (
        stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * mu))
        if alpha
        else stats.poisson.logpmf(y, mu)
    )
    return grid, given + stats.norm.logpdf(grid, eta, sd) + np.log(grid[1] - grid[0])


@pytest.mark.parametrize("alpha", [0.0, 0.01, 0.3, 5.0])
def test_quadrature_matches_dense_integration(alpha):
    cases = itertools.product(
        [0, 1, 2, 7, 60, 1000], [-4.0, -1, 1, 3, 7], [0.03, 0.12, 0.34, 0.6, 0.9, 1.3, 2, 3]
    )
    y, eta, sd = np.array(list(cases)).T.copy()
    ours = counts.pointwise(y, eta, sd**2, np.array([alpha]))[0]
    dense = [special.logsumexp(mixture(*case, alpha)[1]) for case in zip(y, eta, sd, strict=True)]
    np.testing.assert_allclose(ours, dense, atol=1e-3, rtol=0)


@pytest.mark.parametrize("alpha", [0.0, 1e-12, 1e-4, 0.5, 30.0])
def test_without_a_random_term_it_is_scipys(alpha):
    y = np.array([0.0, 1, 47, 48, 49, 1000, 50_000])
    mu = 1.1 * y + 0.3
    ours = counts.pointwise(y, np.log(mu), 0 * y, np.array([alpha]))[0]
    theirs = (
        stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * mu))
        if alpha > 1e-9
        else stats.poisson.logpmf(y, mu)
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_the_books_estimates_give_its_log_likelihood():
    book = {
        "Intercept": 2.88190,
        "beta": [-0.41734, -0.05080, -0.05048, -0.01281, 2.50802, 0.16909, -0.17775],
        "sd": [0.83830, 0.51164, 0.03133],
        "dispersion": 1 / 2.96187,
    }
    model = brs.CountRegression(WASHINGTON_FORMULA, random=["expose", "intpm", "cpm"])
    assert log_likelihood_at(model, washington(), book) == pytest.approx(-962.231, abs=0.002)


@pytest.mark.parametrize(("y", "sd", "alpha"), [(0, 3.0, 0.0), (40, 0.5, 0.0), (3, 1.0, 0.5)])
def test_site_draws_and_quantile_residuals_follow_the_model(y, sd, alpha):
    rng = np.random.default_rng(1)
    drawn = counts.draw_log_means(*np.tile([[y], [1.0], [sd**2]], 5000), alpha, rng)
    grid, joint = mixture(y, 1.0, sd, alpha)
    cumulative = np.cumsum(special.softmax(joint))
    assert stats.kstest(drawn, lambda x: np.interp(x, grid, cumulative)).pvalue > 0.001
    parameters = (1, np.ones(1), np.array([sd**2]), np.array([alpha]))
    outcome = CountDistribution(np.zeros(3000), *parameters).simulate(rng)[0]
    assert (
        stats.kstest(CountDistribution(outcome, *parameters).residuals(rng)[1][0], "norm").pvalue
        > 0.001
    )


@pytest.mark.parametrize("group", [None, "site"])
@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.long
def test_gradient_and_the_predictor_that_analyses_use(group, correlated):
    data = washington()[:40].assign(site=np.arange(40) // 4)
    arguments = {"random": ["1", "expose", "hisnow"], "correlated": correlated, "group": group}
    model = brs.CountRegression("freq ~ expose + hisnow + offset(log(length))", **arguments)
    assert_gradient_matches_differences(model.build(data))
    prior = model.prior_predictive(data, draws=1, seed=1)["prior"]
    values = {name: prior[name].to_numpy()[0] for name in prior.data_vars}
    graph_law = distribution_at(model, data, {name: x[0] for name, x in values.items()})
    own_law = model.predictor(model.rows(data)).distribution(values, fitted_sites=True)
    np.testing.assert_allclose(own_law.log_likelihood(), graph_law.log_likelihood())


@pytest.mark.long
def test_washington_agrees_with_brms_and_has_a_valid_loo():
    fit = fitted("count_regression")
    brms = [2.83, -0.412, -0.056, -0.050, -0.0124, 2.62, 0.161, -0.182, 1.12, 0.56, 0.09]
    assert_recovered(fit, dict(zip(fit.summary().index, brms, strict=False)), sds=0.5)
    assert (fit.loo().pareto_k > 0.7).mean() <= 0.01
    evidence = brs.heterogeneity(fit)["bayes_factor"]
    assert evidence["sd[intpm]"] > 20 and evidence["sd[cpm]"] < 1


@pytest.mark.long
def test_fixed_models_match_statsmodels():
    data = washington()
    poisson, fixed = (
        brs.CountRegression(WASHINGTON_FORMULA, f).fit(data, **QUICK)
        for f in ("poisson", "negative_binomial")
    )
    assert brs.goodness_of_fit(poisson).at["log_likelihood", "value"] == pytest.approx(
        -1930.447, abs=0.02
    )
    theirs = smf.negativebinomial(WASHINGTON_FORMULA, data).fit(disp=0, maxiter=200)
    assert_recovered(fixed, dict(zip(fixed.summary().index, theirs.params, strict=True)), sds=0.5)
    statistics = brs.goodness_of_fit(fixed)["value"]
    assert statistics["null_log_likelihood"] == pytest.approx(theirs.llnull, abs=0.01)
    assert statistics[["aic", "bic"]].tolist() == pytest.approx([theirs.aic, theirs.bic], abs=0.5)
    effects = brs.effects(fixed)["median"]
    for at, measure in (("overall", "marginal_effect"), ("mean", "marginal_effect_at_average")):
        expected = theirs.get_margeff(at, dummy=True).margeff
        np.testing.assert_allclose(
            effects.xs(measure, level="measure"), expected, rtol=0.12, atol=0.1
        )
    ranking = brs.compare(
        {"poisson": poisson, "fixed": fixed, "random": fitted("count_regression")}
    )
    assert list(ranking.index) == ["random", "fixed", "poisson"]
    table = brs.screen(fixed)
    np.testing.assert_allclose(table["expected"], table["eb_expected"], rtol=0.06, atol=0.1)
    with pytest.raises(brs.InputError, match="no site differs"):
        brs.screen(poisson)


def test_intersections_match_glm_nb():
    model = brs.CountRegression("accident ~ state + aadt2 + median + drive + offset(log(aadt1))")
    fit = model.fit(outside_table("intersections.csv"), **QUICK)
    published = [-8.988, -0.2737, 0.000568, -0.0633, 0.0598, 1 / 2.192]
    assert_recovered(fit, dict(zip(fit.summary().index, published, strict=True)), sds=0.75)


@pytest.mark.slow
def test_table_6_is_recovered_from_simulated_ramps():
    from data.simulate import autobahn_ramps

    truth = (
        brs.load_dataset("garnowski_estimates").query("model == 'random'").set_index("parameter")
    )
    terms = [name[5:-1] for name in truth.index if name.startswith("beta")]
    random = [name[3:-1] for name in truth.index if name.startswith("sd")]
    model = brs.CountRegression("accidents ~ " + " + ".join(terms), random=random)
    fit = model.fit(autobahn_ramps(1500, seed=1), **QUICK)
    assert fit.diagnose().ok
    assert_recovered(fit, truth["estimate"].to_dict())
    other_sign = brs.effects(fit).loc[("steeper", "percent_other_sign")]
    assert other_sign["lower"] < 35 < other_sign["upper"]  # the paper's figure


@pytest.mark.parametrize(("mean", "dispersion"), [(8, 0.001), (8, 12.0), (0.05, 0.5)])
def test_default_priors_suit_awkward_counts_and_raw_traffic(mean, dispersion):
    sites = pd.DataFrame({"aadt": np.random.default_rng(1).uniform(5_000, 90_000, 1500)})
    model = brs.CountRegression("crashes ~ aadt")
    truth = {"Intercept": np.log(mean) - 1, "beta[aadt]": 2e-5, "dispersion": dispersion}
    fit = model.fit(model.simulate(sites, truth, seed=1), **QUICK)
    assert fit.diagnose().ok
    assert_recovered(fit, truth)


@pytest.mark.long
def test_a_panel_shares_a_sites_parameters_and_screening_finds_the_bad_sites():
    rng = np.random.default_rng(1)
    panel = pd.DataFrame({"site": np.repeat(range(60), 5), "x": rng.normal(size=300)})
    levels = rng.normal(0, 0.6, 60)
    panel["crashes"] = rng.poisson(np.exp(2 + levels[panel["site"]] + 0.3 * panel["x"]))
    fit = brs.CountRegression("crashes ~ x", "poisson", ["Intercept"], group="site").fit(
        panel, **QUICK
    )
    assert fit.diagnose().ok
    assert_recovered(fit, {"Intercept": 2, "beta[x]": 0.3, "sd[Intercept]": 0.6})
    table = brs.screen(fit, top=5)
    assert table["p_worst"].sum() == pytest.approx(5)
    assert len(set(table.index[:5].astype(int)) & set(np.argsort(-levels)[:5])) >= 4
    worst, new = fit.predict(pd.DataFrame({"site": [table.index[0], "new"], "x": 0}))["median"]
    assert worst > 2 * new


def test_monthly_counts_get_tests_over_time_and_forecasts():
    model = brs.CountRegression("drivers_killed ~ harmonics(2) + law", time="date")
    fit = model.fit(seatbelts(), **QUICK)
    assert brs.residual_tests(fit).at["ljung_box", "p_value"] < 0.05  # the trend is left out
    median = fit.forecast(12, {"law": 1}).table()["median"]
    assert median[10] > 1.2 * median[3]


def test_loo_by_blocks_of_rows_is_loo_of_all(monkeypatch):
    whole = fitted("count_regression")
    monkeypatch.setattr("bayes_rs.core.inference._MOST_CELLS", 100_000)
    monkeypatch.setattr("bayes_rs.models.counts.findings.BLOCK", 200_000)
    thinned = brs.Fit(replace(inference_of(whole)))
    assert thinned.idata["log_likelihood"].sizes["draw"] < 100
    np.testing.assert_allclose(thinned.loo().elpd_i, whole.loo().elpd_i)
    assert thinned.loo().se == pytest.approx(whole.loo().se)


def test_threshold_search_finds_a_real_step_and_doubts_a_false_one():
    rng = np.random.default_rng(1)
    sites = pd.DataFrame({"x": rng.uniform(0, 10, 400), "noise": rng.uniform(0, 10, 400)})
    sites["crashes"] = rng.poisson(np.exp(1 + 0.6 * (sites["x"] > 6)))
    model = brs.CountRegression("crashes ~ 1")
    real, false = (
        brs.threshold_search(model, sites, x, [2, 4, 6, 8], seed=1) for x in ("x", "noise")
    )
    assert real.at[6, "probability"] > 0.99 and real.at[6, "lower"] < 0.6 < real.at[6, "upper"]
    assert false["plausible"].sum() >= 3 and false["bayes_factor"].max() < 1


def picked_sites(seed, factor, reference):
    """The 30 worst of 300 sites are treated. Traffic grows, and the periods differ in length."""
    rng = np.random.default_rng(seed)
    aadt = rng.lognormal(9, 0.5, 600)
    rate = 0.002 * aadt**0.7 * rng.gamma(2, 0.5, 600)
    table = pd.DataFrame(
        {"site": range(600), "aadt": aadt, "years": 3, "after": 0, "crashes": rng.poisson(3 * rate)}
    )
    worst = table[:300].nlargest(30, "crashes").index
    table["treated"] = table.index.isin(worst)
    later = table.loc[worst].assign(aadt=1.2 * aadt[worst], years=2, after=1)
    later["crashes"] = rng.poisson(2 * factor * 1.2**0.7 * rate[worst])
    table = (
        table[:300] if reference == "remainder" else table.drop(table[:300].index.difference(worst))
    )
    return pd.concat([table, later], ignore_index=True)


def modification_factor(seed, factor, reference):
    return brs.before_after(
        "crashes ~ log(aadt) + offset(log(years))",
        picked_sites(seed, factor, reference),
        site="site",
        treated="treated",
        after="after == 1",
        reference=reference,
        seed=seed,
        progress=False,
    )


@pytest.mark.long
@pytest.mark.parametrize("reference", ["representative", "remainder"])
def test_before_after_is_not_fooled_by_regression_to_the_mean(reference):
    tables = [modification_factor(seed, 0.7, reference) for seed in range(6)]
    means = pd.concat(tables).groupby("method")["cmf"].mean()
    assert means[["bayes", "empirical_bayes"]].tolist() == pytest.approx([0.7, 0.7], abs=0.06)
    assert means["naive"] < 0.95 * 1.2**0.7 * means["bayes"]


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("freq", -1, "freq is negative in row 7"),
        ("freq", 1.5, "freq is a fraction in row 7"),
        ("length", 0, "log of length.* in row 7"),
        ("length", np.nan, "'length' is missing in row 7"),
    ],
)
def test_bad_counts_name_their_rows(column, value, message):
    data = washington().astype(float)
    data.loc[7, column] = value
    with pytest.raises(brs.InputError, match=message):
        brs.CountRegression("freq ~ cpm + offset(log(length))").fit(data)


def test_categories_interactions_and_an_unseen_category():
    data = washington().assign(area=lambda d: d["urban"].map({0: "rural", 1: "town"}))
    fit = brs.CountRegression("freq ~ area * expose").fit(data, **QUICK)
    assert "beta[area[town]:expose]" in fit.summary().index
    assert brs.effects(fit).at[("expose", "marginal_effect"), "lower"] > 0
    with pytest.raises(brs.InputError, match="has not seen, 'moon', in row 3"):
        fit.predict(data[3:4].assign(area="moon"))
