"""Stretches of road, and the appraisal of measures on them."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize

import bayes_rs as brs
from bayes_rs.cli import main
from bayes_rs.questions.roads.budgets import funded
from bayes_rs.questions.roads.sites import Road
from bayes_rs.reporting.contents import Contents
from tests.cases import uses

QUICK = {"seed": 1, "progress": False, "draws": 300, "tune": 300, "chains": 2}
MODEL = brs.CountRegression(
    "crashes ~ log(aadt) + log(length)", "poisson", ["Intercept"], group="site", time="year",
    dispersion=["log(length)"], severity=["serious"],
)  # fmt: skip
COSTS = {"serious": 900e3, "crashes": 20e3}
MEASURES = [
    brs.Measure("Strips", 0.9, where="lanes == 2", cost={"length": 120e3}, life=7),
    brs.Measure("Lights", (0.6, 0.9), share=0.3, cost=250e3, life=15),
]


@functools.cache
def sites():
    crashes, roads = map(brs.load_dataset, ("crashes_simulated", "roads_simulated"))
    names = ("route", "milepost", "begin", "end", "date", {"serious": ["K", "A"]})
    return brs.place_crashes(crashes, roads, *names)


@functools.cache
def fitted():
    return MODEL.fit(sites(), **QUICK)


def sites_in(stretch):
    each = brs.screen(fitted(), costs=COSTS, keep=["route", "begin", "end", "lanes", "length"])
    return each[each["route"] == stretch.route].query("@stretch.begin <= begin < @stretch.end")


def test_a_stretch_spans_no_gap_and_no_two_routes():
    route, begin = np.array(list("AAAAABB")), np.array([0, 1, 2, 4, 5, 6, 7.0])
    road, order = Road(route, begin, begin + 1), np.array([3, 6, 0, 5, 1, 4, 2])
    values, expected = np.array([0, 1, 9, 9, 3, 8, 0]), np.array([-1, 1, 1, 0, 0, 2, 2])
    assert road.take(order).stretches(1.5, values[order]).tolist() == expected[order].tolist()
    with pytest.raises(brs.InputError, match="No unbroken piece"):
        road.windows(4)
    with pytest.raises(brs.InputError, match="overlap, on route A at 1"):
        Road(route, begin, begin + 1.5).windows(2)


@uses("stretches")
def test_a_stretch_is_the_sum_of_its_sites():
    table = brs.screen(fitted(), costs=COSTS, window=0.5)
    assert (table["length"] >= 0.5).all() and table["excess_rate"].is_monotonic_decreasing
    assert table["p_worst"].sum() == pytest.approx(10)
    for stretch in table.head(3).itertuples():
        own = sites_in(stretch)[["length", "observed", "expected", "eb_expected"]].sum()
        np.testing.assert_allclose(own, table.loc[stretch.Index, own.index].astype(float), 1e-4)
        crashes = brs.load_dataset("crashes_simulated")
        at = crashes.query("route == @stretch.route and @stretch.begin <= milepost < @stretch.end")
        assert at["milepost"].value_counts(normalize=True).max() == stretch.share_at_point
    assert (
        Contents.from_fit(fitted(), [table])
        .findings[0]
        .startswith(f"Route {table['route'].iloc[0]}, ")
    )
    drawn = brs.plots.screening(table).table()
    assert drawn["X"].iloc[0] == pytest.approx(table["excess_rate"].iloc[0])


@uses("stretches")
def test_the_strip_chart_holds_the_routes_crashes():
    drawn = brs.plots.route(fitted(), "B2", window=1).table()
    edges = drawn.query("Series == 'Similar roads'")["X"].dropna().unique()
    rates = drawn.query("Series == 'Observed'")["Y"]
    crashes = sites().query("route == 'B2'")["crashes"].sum()
    assert 3 * rates @ np.diff(edges) == pytest.approx(crashes)


@uses("stretches")
@pytest.mark.parametrize("window", [None, 0.5])
def test_an_appraisal_is_a_sum_made_by_hand(window):
    found = brs.appraise(fitted(), MEASURES, COSTS, 2e6, 0.05, window=window)
    table = found.table()
    strips, lights = (table.xs(name, level="measure") for name in ("Strips", "Lights"))
    row, annuity = next(strips.itertuples()), sum(1.05**-year for year in range(1, 16))
    own = sites_in(row) if window else brs.screen(fitted(), costs=COSTS, keep=["length", "lanes"])
    own = own.query("lanes == 2") if window else own.loc[[row.Index]]
    assert row.benefit == pytest.approx(own["expected"].sum() / 3 * 0.1 * annuity, rel=1e-4)
    assert row.cost == pytest.approx(120e3 * own["length"].sum())
    serious = brs.screen(fitted(), of="serious")["expected"][own.index].sum()
    assert row.avoided_serious == pytest.approx(serious / 3 * 0.1 * 15, rel=1e-4)
    np.testing.assert_allclose(lights["cost"], 250e3)
    assert table["cost"][table["funded"]].sum() <= 2e6
    assert table["funded"].groupby(level=0).sum().max() == 1
    assert found.benefit.mean() == pytest.approx(table["benefit"][table["funded"]].sum(), rel=1e-4)
    assert "nan" not in " ".join(Contents.from_fit(fitted(), [found]).findings)


@uses("stretches")
def test_one_draw_of_a_factor_serves_all_sites():
    benefit = brs.appraise(fitted(), brs.Measure("A", (0.6, 0.9), cost=1, life=1), COSTS).benefit
    low, high = np.quantile(benefit, [0.025, 0.975])
    assert high / low == pytest.approx(0.4 / 0.1, rel=0.3)


@pytest.mark.parametrize("seed", range(5))
def test_the_list_is_the_best_of_every_combination(seed):
    rng, place = np.random.default_rng(seed), np.repeat(np.arange(6), 2)
    net, cost = rng.normal(1, 1, 12), rng.uniform(1, 4, 12)
    lists = (np.ravel(own) for own in itertools.product([(0, 0), (1, 0), (0, 1)], repeat=6))
    best = max((own for own in lists if cost @ own <= 7), key=net.__matmul__)
    assert funded(net, cost, place, 7)[0].tolist() == best.astype(bool).tolist()


@uses("stretches")
@pytest.mark.parametrize(
    ("measure", "options", "words"),
    [
        ({"cost": 1}, {}, "needs its `life`"),
        ({"life": 5}, {}, "`cost` is a sum"),
        ({"life": 5, "cost": 1, "where": "lanes == 7"}, {}, "no site has"),
        ({"life": 5, "cost": 1, "where": ["x"]}, {}, "no such site"),
        ({"life": 5, "cost": 1}, {"discount": 3}, "0.03 for 3%"),
        ({"life": 5, "cost": 1}, {"window": 500}, "No unbroken piece"),
    ],
)
def test_a_bad_appraisal(measure, options, words):
    with pytest.raises(brs.InputError, match=words):
        brs.appraise(fitted(), brs.Measure("A", 0.8, **measure), COSTS, **options)


def test_empirical_bayes_is_that_of_statsmodels():
    table = brs.load_dataset("washington_segments")
    formula = "freq ~ intpm + friction"
    theirs = smf.negativebinomial(formula, table).fit(disp=0, maxiter=300)
    weight = 1 / (1 + theirs.params["alpha"] * theirs.predict())
    found = brs.screen(brs.CountRegression(formula).fit(table, **QUICK)).sort_index()
    by_hand = weight * theirs.predict() + (1 - weight) * table["freq"]
    np.testing.assert_allclose(found["eb_expected"], by_hand, rtol=1e-3)


@pytest.mark.long
def test_a_backtest_scores_each_forecasters_own_stretches():
    result = brs.backtest(MODEL, sites(), window=0.5, top=0.2, **QUICK)
    own = result.forecasts.query("forecaster == 'counts' and stretch >= 0")
    sums = own.groupby("stretch")[["size", "observed", "predicted"]].sum()
    assert sums["size"].min() >= 0.5 - 1e-9
    assert (sums["predicted"] / sums["size"]).round(9).is_monotonic_decreasing
    later = sites().query("year == 2024")[["length", "crashes"]].sum().to_numpy()
    caught = np.interp(0.2, *(sums[["size", "observed"]].cumsum() / later).to_numpy().T)
    assert result.scores().at["counts", "caught"] == pytest.approx(caught, abs=0.01)


@pytest.mark.long
def test_one_study_goes_from_the_records_to_a_funded_list(tmp_path, capsys):
    assert main(["demo", "network", "--out", str(tmp_path)]) == 0
    projects = pd.read_csv(tmp_path / "appraisal.csv").query("funded")
    assert 1.5e6 < projects["cost"].sum() <= 2e6 and (tmp_path / "report.xlsx").exists()
    assert main(["init", "count_regression"]) == 0 and "[data.inventory]" in capsys.readouterr().out


def test_a_large_budget_problem_is_within_its_stated_distance_of_the_best():
    rng = np.random.default_rng(0)
    place, cost = np.repeat(np.arange(400), 3), rng.lognormal(0, 1, 1200)
    net = cost * rng.normal(1, 1, 1200)
    chosen, shortfall = funded(net, cost, place, 90)
    uses = np.vstack([cost, np.eye(400)[:, place]])
    limits = optimize.LinearConstraint(uses, ub=np.append(90, np.ones(400)))
    best = -optimize.milp(-net, constraints=limits, integrality=1, bounds=(0, 1)).fun
    assert cost[chosen].sum() <= 90 and np.bincount(place[chosen]).max() == 1
    assert net[chosen].sum() >= (1 - shortfall - 1e-9) * best and shortfall < 1e-3
