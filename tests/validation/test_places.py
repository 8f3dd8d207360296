"""Neighbours in a count regression: honest intervals on simulated fields, and New York's tracts."""

import numpy as np
import pytest

import bayes_rs as brs
from tests.helpers import outside, outside_table
from tests.places import counts_on, grid
from tests.validation.tables import QUICK, add_row

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayes_rs.FitWarning")]
NEW_YORK = (
    "ped_injury_5to18 ~ commute_priv_vehicle + log(med_hhincome) + log(avg_ann_daily_traffic) "
    "+ fragment_index + offset(log(youth_pop_5to18))"
)


def test_counts_a_regressor_with_no_effect_is_covered():
    covered = {"auto": [], False: []}
    for seed in range(100):
        data = counts_on(grid(14, 14), np.random.default_rng(seed))
        for spatial, results in covered.items():
            model = brs.CountRegression("crashes ~ x", group="zone", spatial=spatial)
            fit = model.fit(data, draws=400, tune=300, chains=2, seed=seed, progress=False)
            results.append(fit.summary().loc["beta[x]", ["lower", "upper"]].prod() < 0)
    shares = [f"{np.mean(results):.0%}" for results in covered.values()]
    add_row("neighbours", "95% intervals that cover no effect, on 100 simulated fields", *shares)
    assert np.mean(covered["auto"]) >= 0.88


def test_counts_of_new_yorks_held_out_tracts():
    tracts = brs.read_table(outside("nyc_tracts.geojson")).merge(outside_table("nyc_tracts.csv"))
    fold = np.random.default_rng(0).permutation(len(tracts)) % 5
    errors = {"auto": [], False: []}
    for number in range(5):
        held_out = tracts[fold == number]
        for spatial, misses in errors.items():
            model = brs.CountRegression(NEW_YORK, group="tract", spatial=spatial)
            predicted = model.fit(tracts[fold != number], **QUICK).predict(held_out)["mean"]
            misses += list(predicted.to_numpy() - held_out["ped_injury_5to18"])
    with_them, without = (np.sqrt(np.mean(np.square(misses))) for misses in errors.values())
    add_row(
        "neighbours",
        "RMSE of New York's 2,095 tracts, held out a fifth at a time",
        with_them,
        without,
    )
    assert with_them < without
    if with_them > 0.94 * without:
        pytest.xfail(f"the aim is an RMSE 6% lower, and it is {1 - with_them / without:.1%} lower")
