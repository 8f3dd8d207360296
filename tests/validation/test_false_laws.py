"""Laws that did nothing, or a known amount, in 24 of the 48 states."""

import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from tests.helpers import classic, outside_table
from tests.validation.tables import QUICK, add_row

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayes_rs.FitWarning")]
TRIES = 100


def with_false_law(seed, full_effect):
    """It starts in a year of 1986-99, and its effect on log deaths grows evenly for five years."""
    rng, table = np.random.default_rng(seed), brs.load_dataset("us_states")
    states = rng.choice(table["state"].unique(), 24, replace=False)
    age = table["year"] - table["state"].map(pd.Series(rng.integers(1986, 2000, 24), states))
    shift = full_effect * ((age + 1) / 5).clip(0, 1).fillna(0)
    deaths, on = np.round(table["fatalities"] * np.exp(shift)), age >= 0
    truth = np.log(deaths[on].sum() / table["fatalities"][on].sum())
    return table.assign(law=1 * on, fatalities=deaths), truth


def two_way_fixed_effects(table):
    logs, law = (
        x
        - x.groupby(table["state"]).transform("mean")
        - x.groupby(table["year"]).transform("mean")
        + x.mean()
        for x in (np.log(table["fatalities"]), table["law"])
    )
    return (logs * law).sum() / (law**2).sum()


@pytest.mark.parametrize(
    ("term", "full_effect"), [("law", 0), ("gradual(law)", -0.1), ("law", -0.1)]
)
def test_intervals_miss_the_truth_about_as_often_as_they_say(term, full_effect):
    model, records = brs.StateSpace(f"fatalities ~ {term}", "year", group="state"), []
    for seed in range(TRIES):
        table, truth = with_false_law(seed, full_effect)
        fit = model.fit(table, chains=2, **QUICK)
        found = brs.effects(fit).loc[term, "percent_change"][["median", "lower", "upper"]]
        found = np.log1p(found / 100) - truth
        records.append([*found, two_way_fixed_effects(table) - truth, fit.diagnose().ok])
    error, lower, upper, rival, ok = np.transpose(records)
    misses, rmse = int(((lower > 0) | (upper < 0)).sum()), np.sqrt(np.mean(error**2))
    add_row(
        "false_laws",
        ("builds up" if full_effect else "none", f"`{term}`"),
        misses,
        *(f"{x:.3f}" for x in (error.mean(), rmse, np.sqrt(np.mean(rival**2)))),
        int(ok.sum()),
    )
    if full_effect == 0:
        assert misses <= 10 and rmse <= 0.015
    elif term == "law":  # where the build-up is not plain, a step takes in only its first part
        assert rmse < 0.05
    else:
        assert abs(error.mean()) < 0.02 and rmse < np.sqrt(np.mean(rival**2))


def test_the_range_of_answers_for_spain():
    table = outside_table("spain_monthly.csv")
    step = "step('2006-07')"
    formula = f"log(deaths) ~ {step}"
    models = {
        "level": classic(formula, "date", seasonal="fixed"),
        "level and slope": classic(formula, "date", slope="stochastic", seasonal="fixed"),
        "airline ARIMA": brs.Arima(formula, "date", (0, 1, 1), (0, 1, 1, 12)),
        "the default": brs.StateSpace(formula, "date"),
        "the default, `gradual`": brs.StateSpace(f"deaths ~ gradual({step})", "date"),
    }
    fits = {name: model.fit(table, **QUICK) for name, model in models.items()}
    found = brs.robustness(fits, step)
    for name, row in found.iterrows():
        add_row(
            "spain",
            name,
            "{:+.0f}% ({:+.0f}% to {:+.0f}%)".format(*row[["median", "lower", "upper"]]),
            f"{round(row['avoided'], -1):,.0f}",
            "{:.1f} ({:.1f})".format(*row[["elpd_diff", "dse"]]),
        )
    for name in ("level", "the default"):
        false = brs.placebo(models[name], table, step, **QUICK)
        add_row(
            "spain_placebos",
            name,
            len(false),
            false["claims_effect"].sum(),
            false["real_rank"].iloc[0],
        )
    # By maximum likelihood in statsmodels.
    np.testing.assert_allclose(found["median"][:3], [-15.4, -9.7, -10.8], atol=2)
    assert found["ok"].all()
