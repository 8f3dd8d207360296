"""Before-after studies and stretches, on Washington's network."""

import numpy as np
import pytest

import bayes_rs as brs
from tests.helpers import outside_table
from tests.validation.tables import QUICK, RANKINGS, add_row

pytestmark = pytest.mark.slow
SHORT = QUICK | {"draws": 300, "tune": 300, "chains": 2}


def false_treatment(network, seed):
    """Of 1,000 segments, the worst 50 in one half of the years. Nothing is done to them."""
    rng = np.random.default_rng(seed)
    table = network[network["site"].isin(rng.choice(network["site"].unique(), 1000, replace=False))]
    table = table.assign(after=1 * ((table["year"] > 2008) != bool(seed % 2)))
    totals = {"crashes": "sum", "aadt": "mean", "length": "first"}
    table = table.groupby(["site", "after"], as_index=False).agg(totals)
    worst = table.query("after == 0").nlargest(50, "crashes")["site"]
    return table.assign(treated=table["site"].isin(worst))


@pytest.mark.filterwarnings("ignore::bayes_rs.FitWarning")
def test_false_treatments_have_no_effect_and_true_ones_are_found():
    network, rng = outside_table("washington_network.csv.gz"), np.random.default_rng(0)

    def interval(table):
        roles = {"site": "site", "treated": "treated", "after": "after", "reference": "remainder"}
        formula = "crashes ~ log(aadt) + log(length) + after"
        return brs.before_after(formula, table, **roles, **SHORT).loc["bayes", ["lower", "upper"]]

    def thinned(table):
        share = np.where(table["treated"] & table["after"], 0.7, 1)
        return table.assign(crashes=rng.binomial(table["crashes"], share))

    false = np.array([interval(false_treatment(network, seed)) for seed in range(40)], float)
    true = np.array([interval(thinned(false_treatment(network, seed))) for seed in range(8)], float)
    counted = {}
    for truth, (lower, upper) in {1: false.T, 0.7: true.T}.items():
        counted[truth] = ((lower < truth) & (upper > truth)).sum(), (upper < 1).sum()
        add_row("false_treatments", truth, len(lower), *counted[truth])
    covers, found = counted[1][0], counted[0.7][1]
    assert covers >= 35 and found >= 7


def test_the_worst_stretches_catch_later_serious_crashes():
    table = outside_table("washington_network.csv.gz")
    table["speed_limit"] = table["speed_limit"].fillna(table["speed_limit"].median())
    model = brs.CountRegression(
        "crashes ~ log(aadt) + log(length) + speed_limit + lanes", "poisson", ["Intercept"],
        group="site", time="year", dispersion=["log(length)"], severity=["serious"],
    )  # fmt: skip
    options = {"origins": 2008, "horizon": 3, "of": "serious", "per": "length", "window": 0.3}
    caught = brs.backtest(model, table, **options, **SHORT).scores()["caught"]
    for name, title in RANKINGS.items():
        add_row("stretches", title, f"{caught[name]:.0%}")
    assert caught["model"] > caught[["counts", "empirical_bayes"]].max()
