"""Groups learn from each other: through any columns, in level, trend and path."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_rs as brs
from bayes_rs.core.fit import inference_of
from bayes_rs.engine.graph.evaluation import INTERPRETED
from bayes_rs.engine.kernels.sites import negative_binomial
from bayes_rs.engine.tape import record
from bayes_rs.presentation.labels import labels_for
from bayes_rs.questions.countries.standings import _USUAL_SCATTER, each_above_the_others
from bayes_rs.reporting.contents import Contents
from bayes_rs.tables.totals import repeated_sizes
from tests.helpers import (
    assert_gradient_matches_differences,
    assert_recovered,
    fit_at_one_point,
    series_of,
)

QUICK = {"seed": 1, "progress": False}
long = pytest.mark.long


def cells(years, **columns):
    """Every combination of so many values of each column, in each year."""
    values = [[f"{name}{i}" for i in range(count)] for name, count in columns.items()]
    return pd.DataFrame(itertools.product(*values, years), columns=[*columns, "year"])


def by(table, columns, sd, rng):
    """A normal effect for each value of those columns, in each row."""
    numbers = table.groupby(columns).ngroup().to_numpy()
    return rng.normal(0, sd, numbers.max() + 1)[numbers]


def headlines(fit):
    inference = inference_of(fit)
    labels = labels_for(fit.model, inference.table, inference.rows, None)
    return Contents.from_fit(fit, labels=labels).findings


def nested(years=range(2010, 2016)):
    table = cells(years, region=2, district=2, town=2)
    table["district"] = table["region"] + table["district"]
    return table.assign(town=table["district"] + table["town"])


# The densities, against dense normals.


def integrated(built, linear):
    """The log-density with the `linear` variables integrated out, less the others' priors.

    It is quadratic in their coordinates, so its gradients at the unit vectors give its curvature.
    """
    target = record(built)
    point = target.starting_point(3)
    places = target.split(np.arange(target.size))
    is_linear = {value: linear(built.values_to_rvs[value].name) for value in places}
    which = np.concatenate([np.ravel(places[value]) for value in places if is_linear[value]])
    point[which] = 0
    height, gradient = target.log_density(point)
    moved = (target.log_density(point + np.eye(target.size)[i])[1] for i in which)
    curvature = np.array([(gradient - slope)[which] for slope in moved])
    height += gradient[which] @ np.linalg.solve(curvature, gradient[which]) / 2
    height -= np.linalg.slogdet(curvature / (2 * np.pi))[1] / 2
    others = [built.values_to_rvs[value] for value in places if not is_linear[value]]
    prior = built.compile_fn(
        built.logp(others), inputs=built.value_vars, mode=INTERPRETED, on_unused_input="ignore"
    )({value.name: x for value, x in target.split(point).items()})
    return height - prior, {name: x[0] for name, x in target.variables(point[None]).items()}


@pytest.mark.parametrize(
    ("table", "columns", "gathering"),
    [
        (nested(), ["region", "district", "town"], ["district", "region"]),
        (cells(range(2010, 2016), age=3, user=2), ["age", "user"], ["age", "user"]),
    ],
)
def test_a_panel_is_the_normal_that_its_equations_describe(table, columns, gathering):
    rng = np.random.default_rng(1)
    table = table.assign(x=rng.normal(size=len(table)), trait=by(table, columns, 1, rng))
    table = table.assign(population=np.exp(10 + by(table, columns, 1, rng)))
    table["y"] = table["population"] * np.exp(rng.normal(-5, 0.2, len(table)))
    table = table.drop(index=[0, 9])  # a late start and a gap
    priors = {
        "beta": "Normal(0.1, 0.5)",
        "between": "Normal(0, 0.3)",
        "level_mean": "Normal(-4, 2)",
        "slope": "Normal(-0.02, 0.03)",
    }
    options = {"slope": "fixed", "find_breaks": False, "outcome_kind": "amount", "priors": priors}
    built = brs.StateSpace("log(y) ~ x + trait", "year", group=columns, **options).build(table)
    names = ("beta", "between", "level_mean", "slope", "shared_change_raw")
    ours, value = integrated(
        built, lambda x: x in names or (x.startswith("column_") and x.endswith("_raw"))
    )

    group, t = table.groupby(columns).ngroup().to_numpy(), table["year"].to_numpy() - 2010
    first = table.groupby(columns)[["x", "year"]].transform("first")
    age, same = (table["year"] - first["year"]).to_numpy(), group[:, None] == group
    volatility = value["volatility"][group]

    def capped(sd, most):
        return sd / (1 + (sd / most) ** 4) ** 0.25

    walk = capped(volatility * value["sigma_level"], 0.3) ** 2 * np.minimum.outer(age, age)
    V = same * (value["level_sd"] ** 2 + value["slope_sd"] ** 2 * np.outer(age, age) + walk)
    V += np.diag(capped(volatility * value["sigma_irregular"], 100) ** 2)
    V += value["sigma_shared_level"] ** 2 * np.minimum.outer(t, t)
    for i, column in enumerate(gathering):
        shared = value["column_level_sd"][i] ** 2 + value["column_slope_sd"][i] ** 2 * np.outer(
            t, t
        )
        shared += value["sigma_column_level"][i] ** 2 * np.minimum.outer(t, t)
        V += (table[column].to_numpy()[:, None] == table[column].to_numpy()) * shared
    middle = pd.Series(t).groupby(group).mean().mean()
    X = np.c_[
        table["x"] - first["x"],
        table["trait"] - table["trait"].mean(),
        first["x"] - table["x"].mean(),
        np.ones(len(t)),
        t - middle,
    ]
    mean = X @ [0.1, 0.1, 0, -4, -0.02] + np.log(table["population"])
    V += X @ np.diag([0.5, 0.5, 0.3, 2, 0.03]) ** 2 @ X.T
    logs = np.log(table["y"])
    assert ours == pytest.approx(stats.multivariate_normal(mean, V).logpdf(logs) - logs.sum())
    assert_gradient_matches_differences(built)


def test_what_sites_share_has_the_prior_that_its_equations_describe():
    table = nested(range(2000, 2020)).assign(crashes=np.arange(160) % 7)
    priors = {"sigma_level": "Gamma(1e6, 1e7)", "sigma_period": "Gamma(1e6, 5e6)"}
    priors |= {"column_level_sd": "Gamma(1e6, 2e6)"}
    model = brs.CountRegression("crashes ~ 1", group=list(table)[:3], time="year", priors=priors)
    prior = model.prior_predictive(table, draws=4000, seed=1)["prior"]
    t, centring = np.arange(20), np.eye(20) - 1 / 20
    V = 0.1**2 * np.minimum.outer(t, t) + 0.2**2 * np.eye(20) + 0.03**2 * np.outer(t, t)
    np.testing.assert_allclose(
        np.cov(prior["period_effect"][0].T), centring @ V @ centring, atol=0.015
    )
    np.testing.assert_allclose(np.cov(prior["column_level"][0].T), 0.25 * np.eye(6), atol=0.02)
    assert_gradient_matches_differences(model.build(table))


def test_later_periods_go_on_from_the_fitted_ones_as_a_dense_normal_does():
    table = cells(range(2010, 2016), site=5).assign(crashes=np.arange(30) % 7)
    fit = fit_at_one_point(brs.CountRegression("crashes ~ 1", group="site", time="year"), table)
    periods = fit.model.predictor(inference_of(fit).rows).sharing.periods
    effects, t = np.array([0.2, 0.1, 0.15, -0.1, -0.2, -0.15]), np.arange(8)
    one = {"period_effect": effects, "slope": -0.02, "sigma_level": 0.1, "sigma_period": 0.07}
    draws = {name: np.repeat([x], 40_000, axis=0) for name, x in one.items()}
    later = periods.extended(draws, 8, np.random.default_rng(1))[:, 6:]
    V, line = 1e4 + 0.1**2 * np.minimum.outer(t, t) + 0.07**2 * np.eye(8), -0.02 * t
    gain = V[6:, :6] @ np.linalg.inv(V[:6, :6])
    np.testing.assert_allclose(later.mean(0), line[6:] + gain @ (effects - line[:6]), atol=3e-3)
    np.testing.assert_allclose(np.cov(later.T), V[6:, 6:] - gain @ V[:6, 6:], rtol=0.04)


@pytest.mark.parametrize("alpha", [1e-4, 0.2])
def test_a_large_count_at_a_site_has_the_negative_binomials_density(alpha):
    y, ones = np.array([47.0, 49, 300, 250_000]), np.ones(4)
    values = negative_binomial(y, np.log(1.01 * y), 0 * ones, alpha * ones, ones)[0]
    right = stats.nbinom(1 / alpha, 1 / (1 + alpha * 1.01 * y)).logpmf(y)
    np.testing.assert_allclose(values, right, atol=1e-3)


def test_each_group_against_the_others_is_one_regression_without_it():
    rng = np.random.default_rng(1)
    X, logs = rng.normal(size=(9, 2)), np.tile(rng.normal(size=9), (40_000, 1))
    together = each_above_the_others(logs, X, rng)[:, 0]
    design, gaps = np.c_[np.ones(8), (X[1:] - X[0]) / X.std(axis=0)], logs[0, 1:] - logs[0, 0]
    inverse = np.linalg.inv(design.T @ design + np.diag([0, 1, 1]) * _USUAL_SCATTER**2)
    line = inverse @ design.T @ gaps
    variance = (gaps @ (gaps - design @ line) + _USUAL_SCATTER**2) / 6
    alone = stats.t(6, -line[0], np.sqrt(variance * inverse[0, 0]))
    levels = [0.1, 0.5, 0.9]
    np.testing.assert_allclose(np.quantile(together, levels), alone.ppf(levels), atol=0.02)


# What is recovered.


@pytest.fixture(scope="module")
def crossed():
    rng, table = np.random.default_rng(2), cells(range(2008, 2020), region=6, age=4, user=3)
    slopes = table["age"].map({"age0": -0.07, "age1": -0.03, "age2": 0, "age3": 0.03})
    logs = 1.5 + by(table, "region", 0.6, rng) + by(table, "user", 0.4, rng)
    logs += by(table, ["region", "age", "user"], 0.15, rng) + slopes * (table["year"] - 2008)
    table = table.assign(mean=np.exp(logs), deaths=rng.poisson(np.exp(logs)))
    model = brs.StateSpace("deaths ~ 1", "year", group=["region", "age", "user"])
    return table, model.fit(table, **QUICK)


@long
@pytest.mark.xdist_group("crossed")
def test_crossed_columns_are_recovered(crossed):
    table, fit = crossed
    assert fit.diagnose().ok
    assert_recovered(fit, {"level_sd": 0.15})
    tiers = brs.hierarchy(fit)
    assert tiers["trend_share"].idxmax() == "age" and tiers["level_share"].idxmax() in (
        "region",
        "user",
    )
    groups = brs.hierarchy(fit, by="group")
    truth = table.groupby(["region", "age", "user"])["mean"].mean().to_numpy()
    assert np.mean((groups["lower"] <= truth) & (truth <= groups["upper"])) >= 0.88
    errors = groups[["median", "observed"]].div(truth, axis=0).map(np.log).std()
    assert errors["median"] < 0.85 * errors["observed"]
    assert groups["median"].sum() == pytest.approx(groups["observed"].sum(), rel=0.02)


@long
@pytest.mark.xdist_group("crossed")
def test_every_breakdown_adds_up_to_one_total_and_keeps_its_trend(crossed):
    _, fit = crossed
    forecast = fit.forecast(10)
    for column in ("region", "age", "user"):
        np.testing.assert_allclose(
            forecast.total(column).draws.sum("group"), forecast.total().draws
        )
    ages = forecast.total("age").draws.mean(("chain", "draw"))
    yearly = np.log(ages[-1] / ages[0]).to_numpy() / 9
    np.testing.assert_allclose(yearly, [-0.07, -0.03, 0, 0.03], atol=0.025)
    assert brs.rank(fit, since=2009, by="age").index[0] == "age0"


@long
def test_a_trait_predicts_a_level_and_what_else_differs_does_not_bias_a_regressor():
    rng, table = np.random.default_rng(3), cells(range(2010, 2020), country=30)
    rich, level = by(table, "country", 1, rng) > 0, by(table, "country", 0.2, rng)
    # Across countries x goes with the level, though within one it does nothing.
    table = table.assign(income=np.where(rich, "rich", "poor"), people=1e7)
    table["x"] = 5 * level + rng.normal(0, 0.1, len(table))
    table["deaths"] = rng.poisson(1000 * np.exp(level - 0.7 * rich))
    model = brs.StateSpace("deaths ~ income + x + offset(log(people))", "year", group="country")
    fit = model.fit(table, **QUICK)
    assert_recovered(fit, {"beta[income[rich]]": -0.7, "beta[x]": 0, "between[x]": 0.2})
    with pytest.warns(brs.DataWarning, match="people is held at its last value"):
        held = fit.forecast(2, {"x": "last"})
    given = fit.forecast(2, {"x": "last", "people": "last", "income": "last"})
    assert held.draws.equals(given.draws) and held.notes and not given.notes


def test_a_term_that_names_each_group_is_refused():
    table = cells(range(2010, 2020), country=4).assign(deaths=50 + np.arange(40) ** 2 % 17)
    with pytest.raises(brs.InputError, match="collinear"):
        brs.StateSpace("deaths ~ country", "year", group="country").describe(table)


def test_seasonal_traffic_is_held_at_last_years_months():
    table = brs.load_dataset("uk_seatbelts")
    fit = fit_at_one_point(brs.StateSpace("drivers ~ offset(log(kms))", "date"), table)
    with pytest.warns(brs.DataWarning, match="last year's"):
        assert fit.forecast(12).draws.equals(fit.forecast(12, {"kms": "last_year"}).draws)


# Ranks.


def areas(column, count=50):
    rng, table = np.random.default_rng(4), cells(range(2011, 2016), area=count)
    table[column] = np.round(2.7e5 * np.exp(by(table, "area", 0.8, rng)))
    return table.assign(deaths=rng.poisson(2e-6 * table[column]))


@long
@pytest.mark.parametrize(
    ("formula", "column"),
    [
        ("deaths ~ 1", "population"),
        ("deaths ~ 1", "people"),
        ("deaths ~ offset(log(people))", "people"),
    ],
)
def test_small_areas_of_one_risk_get_about_one_rate(formula, column):
    table = areas(column)
    fit = brs.StateSpace(formula, "year", group="area").fit(table, **QUICK)
    ranking = brs.rank(fit, per=column)
    assert ranking["median"].max() < 2 * ranking["median"].min()
    assert ((ranking["lower"] < 2e-6) & (ranking["upper"] > 2e-6)).mean() >= 0.9
    total = fit.forecast(5).total().table()["mean"]
    assert total.between(*np.array([0.7, 1.3]) * table["deaths"].sum() / 5).all()


def regions(change):
    """Eight regions whose rates all fall 3% a year. `change` has its way with C from 2015."""
    rng, table = np.random.default_rng(5), cells(range(2000, 2020), region=8)
    table["population"] = (
        1e7 * np.exp(by(table, "region", 0.3, rng)) * 1.003 ** (table["year"] - 2000)
    )
    table["mean"] = table["population"] * 8e-5 * np.exp(-0.03 * (table["year"] - 2000))
    table.loc[(table["region"] == "region2") & (table["year"] >= 2015), change] *= 1.4
    return table.assign(deaths=rng.poisson(table.pop("mean")))


@long
@pytest.mark.parametrize("formula", ["deaths ~ 1", "deaths ~ offset(log(population))"])
@pytest.mark.parametrize(
    "change", [["population"], ["population", "mean"]], ids=["rebased", "merged"]
)
def test_a_jump_in_population_is_no_progress(formula, change):
    fit = brs.StateSpace(formula, "year", group="region").fit(regions(change), **QUICK)
    row = brs.rank(fit, per="population", since=2009).loc["region2"]
    assert row.get("without_breaks", row["median"]) == pytest.approx(100 * np.expm1(-0.3), abs=7)
    assert ("without_breaks" in row) == (change == ["population"])


@long
@pytest.mark.parametrize("nothing", [0, np.nan])
def test_a_group_with_no_people_is_left_out_by_name(nothing):
    table = regions([])
    empty = table.query("region == 'region0'").assign(region="Sea", population=nothing, deaths=0)
    fit = brs.StateSpace("deaths ~ 1", "year", group="region").fit(
        pd.concat([table, empty]), **QUICK
    )
    with pytest.warns(brs.DataWarning, match="Sea"):
        ranking = brs.rank(fit)
    assert len(ranking) == 8 and (ranking["ratio_upper"] / ranking["ratio_lower"]).max() < 1.4
    assert any("leaves out Sea" in text for text in headlines(fit))


@long
def test_bounds_last_over_the_years_in_ranks_totals_and_targets():
    table = regions([]).eval("low = 0.7 * deaths").eval("high = 1.2 * deaths")
    fit, plain = (
        brs.StateSpace("deaths ~ 1", "year", group="region", family="lognormal", bounds=bounds).fit(
            table, **QUICK
        )
        for bounds in (("low", "high"), None)
    )
    ranking = brs.rank(fit)
    np.testing.assert_allclose(ranking["lower"] / ranking["median"], 0.7, atol=0.04)
    np.testing.assert_allclose(ranking["upper"] / ranking["median"], 1.2, atol=0.04)
    progress = [brs.rank(x, since=2009).sort_index()[["lower", "upper"]] for x in (fit, plain)]
    np.testing.assert_allclose(*progress)

    wide, narrow = fit.forecast(5), plain.forecast(5)
    assert wide.total().history.equals(narrow.total().history)
    variances = [float(np.log(x.total().at(2020)).var()) for x in (wide, narrow)]
    assert variances[0] - variances[1] == pytest.approx(0.138**2 / 8, rel=0.3)
    chances = [
        brs.target(x, by=2024, percent_below=14, baseline=2019).probability for x in (wide, narrow)
    ]
    assert 0.1 < chances[1] < 0.9 and chances[0] == pytest.approx(chances[1], abs=0.03)


def test_bounds_that_miss_their_estimate_are_refused():
    table = regions([]).eval("low = 0.7 * deaths").eval("high = 1.2 * deaths")
    with pytest.raises(brs.InputError, match="between its bounds"):
        brs.StateSpace("deaths ~ 1", "year", group="region", bounds=("high", "low")).describe(table)
    model = brs.StateSpace("deaths ~ 1", "year", group="region", bounds=("low", "high"))
    assert series_of(model, table).model.family == "lognormal"


# Count regressions.


@pytest.mark.parametrize(
    ("formula", "options", "random", "periods"),
    [
        ("crashes ~ 1", {"group": "site", "time": "year"}, ("Intercept",), True),
        ("crashes ~ C(year)", {"group": "site", "time": "year"}, ("Intercept",), False),
        ("crashes ~ site", {"group": "site"}, (), False),
        ("crashes ~ 1", {}, (), False),
    ],
)
def test_sites_and_periods_get_levels_unless_terms_give_them(formula, options, random, periods):
    table = cells(range(2010, 2016), site=5).assign(crashes=np.arange(30) % 7)
    model = brs.CountRegression(formula, **options).resolved(table)
    assert (model.random, model.period_effects) == (random, periods)


@long
def test_sites_within_counties_over_good_and_bad_years():
    rng, table = np.random.default_rng(6), cells(range(2010, 2020), county=12, site=10)
    table["site"], table["lit"] = (
        table["county"] + table["site"],
        by(table, ["county", "site"], 1, rng) > 0,
    )
    level, shocks = (
        by(table, "county", 0.5, rng) + by(table, "site", 0.3, rng),
        by(table, "year", 0.1, rng),
    )
    table["crashes"] = rng.poisson(np.exp(2.5 + level + shocks - 0.2 * table["lit"]))
    model = brs.CountRegression("crashes ~ lit + year", group=["county", "site"], time="year")
    fit = model.fit(table, **QUICK)
    truth = {
        "beta[lit]": -0.2,
        "beta[year]": 0,
        "sd[Intercept]": 0.3,
        "column_level_sd[county]": 0.5,
    }
    assert fit.diagnose().ok
    assert_recovered(fit, truth)
    assert fit.summary().at["beta[year]", "sd"] > 0.7 * 0.1 / np.sqrt(82.5)
    levels = brs.effects(fit, by="group").reset_index().query("term == 'level'")
    truths = pd.Series(level).groupby(table["county"] + " / " + table["site"]).first()
    assert np.corrcoef(np.log1p(levels["median"] / 100), truths[levels["group"]])[0, 1] > 0.97

    later = table.query("year == 2019").assign(year=2021)
    known, new_site, new_county = (
        fit.predict(later.assign(**names))
        for names in (
            {},
            {"site": later["site"] + "x"},
            {"site": later["site"] + "x", "county": "x"},
        )
    )
    widths = [np.log(x["upper"] / x["median"]).mean() for x in (known, new_site, new_county)]
    assert widths == sorted(widths)
    assert known["mean"].sum() == pytest.approx(table["crashes"].sum() / 10, rel=0.25)


@long
def test_each_sites_own_coefficient():
    rng, table = np.random.default_rng(7), cells(range(2010, 2020), site=20)
    slopes, table["x"] = by(table, "site", 0.3, rng), rng.normal(size=len(table))
    table["crashes"] = rng.poisson(np.exp(4 + slopes * table["x"]))
    fit = brs.CountRegression("crashes ~ x", random=["x"], group="site").fit(table, **QUICK)
    each = brs.effects(fit, by="group").reset_index().query("measure.str.startswith('percent')")
    truths = pd.Series(slopes).groupby(table["site"]).first()[each["group"]]
    assert len(each) == 20 and np.corrcoef(each["median"], truths)[0, 1] > 0.95


@long
def test_a_report_on_countries_does_not_screen_them_as_sites():
    names = [
        "Norway",
        "France",
        "Kenya",
        "Peru",
        "Japan",
        "Chile",
        "Ghana",
        "India",
        "Spain",
        "Nepal",
        "Italy",
        "Egypt",
    ]
    rng, gdp = np.random.default_rng(8), np.geomspace(500, 6e4, 12)
    deaths = rng.negative_binomial(20, 20 / (20 + 3e4 * gdp**-0.4))
    table = pd.DataFrame({"name": names, "gdp": gdp, "deaths": deaths}, index=range(1530, 1542))
    fit = brs.CountRegression("deaths ~ log(gdp)").fit(table, **QUICK)
    assert "gdp" in headlines(fit)[0] and "site" not in " ".join(headlines(fit))
    asked = Contents.from_fit(fit, [brs.screen(fit, top=3)]).findings[0]
    assert asked.split()[0] in names and "similar countries" in asked


# Smeed's law.


@long
def test_a_cross_section_is_least_squares_on_logs_and_ranks_by_the_residual():
    rng, count = np.random.default_rng(9), 60
    table = pd.DataFrame({"country": [f"C{i}" for i in range(count)], "people": 2e7})
    table["year"], table["cars"] = (
        rng.integers(2013, 2017, count),
        2e7 * np.exp(rng.uniform(-4, 0, count)),
    )
    x, misses = np.log(table["cars"] / 2e7), rng.normal(0, 0.3, count)
    table["deaths"] = rng.poisson(3e-4 * table["cars"] * np.exp(misses - 2 / 3 * x))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = brs.Smeed("deaths", "cars", "people", "year", "country").fit(table, **QUICK)
    line, beta = (
        stats.linregress(x, np.log(table["deaths"] / table["cars"])),
        fit.summary().loc["beta"],
    )
    assert beta["mean"] == pytest.approx(line.slope, abs=0.1 * line.stderr)
    assert beta["sd"] == pytest.approx(line.stderr, rel=0.1)
    ranking = brs.rank(fit).loc[table["country"]]
    for column in ("median", "ratio"):
        assert np.corrcoef(np.log(ranking[column]), misses)[0, 1] > 0.97
    assert f"C{misses.argmin()} " in headlines(fit)[0]


@long
@pytest.mark.parametrize("factor", [0.6, 0.25, 2])
def test_a_country_far_from_the_rest_keeps_its_own_level(factor):
    rng, table = np.random.default_rng(10), cells(range(1980, 2005), country=12)
    ends = np.exp(by(table, "country", 0.1, rng))
    motorisation = ends * (0.2 + 0.011 * (table["year"] - 1980))
    risk = 0.1 * motorisation**-1.5 * np.exp(rng.normal(0, 0.04, len(table)))
    risk *= np.where(table["country"] == "country0", factor, 1)
    table = table.assign(
        people=2e7, cars=2e7 * motorisation, deaths=rng.poisson(2e4 * risk * motorisation)
    )
    fit = brs.Smeed("deaths", "cars", "people", "year", "country").fit(table, **QUICK)
    row = brs.rank(fit).loc["country0"]
    assert fit.diagnose().ok
    assert row["median"] == pytest.approx(0.1 * factor * row["motorisation"] ** -1.5, rel=0.1)


@pytest.mark.parametrize(
    "sizes, total",
    [([5, 5, 9, 10, 14, 15], 58), ([5, 5, 9, 9, 14, 14], 28), ([7, 7, 7, 7, 7, 7], 7)],
    ids=["equal by chance", "shared in each region", "the nation's"],
)
def test_a_population_counts_once_only_if_a_whole_column_shares_it(sizes, total):
    table = cells([2020], region=3, sex=2)
    groups = list(table["region"] + table["sex"])
    parts = {name: dict(zip(groups, table[name], strict=True)) for name in ("region", "sex")}
    repeated = repeated_sizes(np.array([sizes], float), np.zeros(6, int), groups, parts)
    assert np.array(sizes)[~repeated].sum() == total


@long
@pytest.mark.filterwarnings("ignore::bayes_rs.DataWarning")
def test_a_merger_is_no_change_in_its_region_nor_in_the_group_that_goes_on():
    rng, table = np.random.default_rng(2), cells(range(2008, 2020), region=3, district=4)
    table["district"] = table["region"] + table["district"]
    table["population"] = 2e7 * np.exp(by(table, "district", 0.2, rng))
    rate = 1e-4 * (1 + (table["district"] == "region2district1")) * 0.98 ** (table["year"] - 2008)
    table["deaths"] = rng.poisson(table["population"] * rate)
    merged = (table["district"] == "region2district1") & (table["year"] >= 2015)
    table.loc[merged, "district"] = "region2district0"
    table = table.groupby(["region", "district", "year"], as_index=False).sum()
    fit = brs.StateSpace("deaths ~ 1", "year", group=["region", "district"]).fit(table, **QUICK)
    for options in ({"by": "region"}, {"per": "population"}):
        ranking = brs.rank(fit, since=2009, **options)
        changes = ranking.get("without_breaks", ranking["median"])
        assert changes.to_numpy() == pytest.approx(-18.3, abs=6)


@long
@pytest.mark.filterwarnings("ignore::bayes_rs.DataWarning")
def test_bulletins_and_explanations_add_up_by_any_column():
    months = pd.date_range("2014-01", "2018-06", freq="MS")
    table = cells(months, district=3, mode=2).rename(columns={"year": "month"})
    means = np.where((table["mode"] == "mode1") & (table["month"] >= "2018-04"), 45, 30)
    table["deaths"] = np.random.default_rng(1).poisson(means)
    model = brs.StateSpace("deaths ~ 1", "month", group=["district", "mode"])
    bulletin = brs.monitor(model, table, **QUICK)
    quarter = bulletin.table(by="mode").xs("quarter", level="window")
    sums = table.query("month >= '2018-04'").groupby("mode")["deaths"].sum()
    assert quarter["observed"].tolist() == [sums.sum(), *sums]
    assert quarter["signal"].tolist() == ["high", "", "high"]
    changes = brs.explain(bulletin.fit, 2014, 2016).table(by="district").xs("total", level="part")
    years = table.groupby([table["month"].dt.year, "district"])["deaths"].sum()
    assert changes["mean"].tolist() == pytest.approx(list(years[2016] - years[2014]))


def test_a_total_names_the_groups_that_could_not_be_fitted():
    table = regions([]).assign(rural=lambda x: by(x, "region", 1, np.random.default_rng(1)))
    table.loc[table["region"] == "region3", "rural"] = np.nan
    fit = fit_at_one_point(brs.StateSpace("deaths ~ rural", "year", group="region"), table)
    with pytest.warns(brs.DataWarning, match="total leaves out region3"):
        fit.forecast(2, {"rural": "last"}).total()
