"""Hierarchies on real tables: small areas, many crossed cells, and the world's countries."""

import numpy as np
import pytest
from scipy import stats

import bayes_rs as brs
from bayes_rs.questions.forecasts.backtesting import crps
from tests.helpers import outside_table
from tests.validation.tables import add_row

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayes_rs.DataWarning")]


def recorded(table, model, draws, truth):
    """The mean CRPS of draws by cells, which goes into the manual with their total."""
    score = crps(draws, truth).mean()
    low, middle, high = np.quantile(draws.sum(axis=1), [0.025, 0.5, 0.975])
    total = f"{middle:,.0f} ({low:,.0f} to {high:,.0f})"
    add_row("hierarchies", (table, model), f"{score:.2f}", total, f"{truth.sum():,}")
    return score


@pytest.mark.parametrize(("outcome", "limit"), [("cyclist_deaths", 1.25), ("deaths", 10.9)])
def test_small_areas(outcome, limit):
    table = outside_table("england_north_annual.csv")
    model = brs.StateSpace(f"{outcome} ~ 1", "year", group="authority")
    fit = model.fit(table.query("2006 <= year <= 2010"), seed=1, progress=False)
    draws = fit.forecast(5).draws.sum("time").stack(sample=("chain", "draw")).T.to_pandas()
    truth = table.query("year > 2010").groupby("authority")[outcome].sum()[draws.columns]
    name = f"northern England, {outcome.replace('_', ' ')}"
    assert recorded(name, "73 authorities", draws.to_numpy(), truth.to_numpy()) <= limit
    assert fit.diagnose().ok


def test_crossed_cells_forecast_their_total_about_as_well_as_it_does_alone():
    table = outside_table("queensland_annual.csv.gz")
    totals = table.groupby("year", as_index=False)["deaths"].sum()
    truth, scores = totals.query("2015 <= year <= 2019")["deaths"].to_numpy(), []
    for name, group, rows in (
        ("region by age by road user", ["region", "age", "user"], table),
        ("the total alone", None, totals),
    ):
        model = brs.StateSpace("deaths ~ 1", "year", group=group)
        fit = model.fit(rows.query("year <= 2014"), seed=1, progress=False)
        draws = fit.forecast(5).total().draws.to_numpy().reshape(-1, 5)
        scores.append(recorded("Queensland, deaths", name, draws, truth))
        assert fit.diagnose().ok
    assert scores[0] <= 1.15 * scores[1]


def test_the_worlds_estimates_keep_their_bounds():
    table = outside_table("who_annual.csv.gz")
    model = brs.StateSpace(
        "deaths ~ log(gdp_per_person) + offset(log(population))",
        "year",
        group=["region", "country"],
        bounds=("deaths_low", "deaths_high"),
    )
    fit = model.fit(table, seed=1, progress=False)
    ours = brs.rank(fit).loc["AFR / COD", ["lower", "upper"]].to_numpy(float)
    row = table.query("country == 'COD' and year == 2019").iloc[0]
    assert fit.diagnose().ok
    np.testing.assert_allclose(
        ours * row["population"], row[list(model.bounds)].astype(float), 0.03
    )


def test_smeeds_cross_section():
    table = outside_table("who_annual.csv.gz")
    table["vehicles"] = table.groupby("country")["vehicles"].transform("max")
    table = table.query("year == 2016").dropna(subset=["vehicles", "deaths_reported"])
    model = brs.Smeed("deaths_reported", "vehicles", "population", "year", group="country")
    beta = model.fit(table, seed=1, progress=False).summary().loc["beta"]
    logs = (np.log(table.eval(x)) for x in ("vehicles / population", "deaths_reported / vehicles"))
    slope = stats.linregress(*logs).slope
    add_row(
        "smeed_cross_section",
        "2016",
        f"{beta['mean']:.2f} ({beta['sd']:.2f})",
        f"{slope:.2f}",
        -0.67,
    )
    assert beta["mean"] == pytest.approx(slope, abs=0.01)
