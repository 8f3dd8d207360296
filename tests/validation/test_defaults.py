"""Each family with only its required arguments, on real tables: are its intervals honest?"""

import numpy as np
import pytest

import bayes_rs as brs
from tests.helpers import outside_table
from tests.validation.tables import add_row, europe

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::bayes_rs.FitWarning", "ignore::bayes_rs.DataWarning"),
]
LAWS, LEAST_COVERED = 20, 0.85
OF_LAWS = {
    "StateSpace": brs.StateSpace("count ~ law", "date"),
    "Arima": brs.Arima("log(count) ~ law", "date"),
    "BoxCox": brs.BoxCox("bc(count) ~ law", "date"),
    "CountRegression": brs.CountRegression("count ~ law", time="date"),
}
GROWTH, RISK = brs.Growth("cars", "year"), brs.RiskDecay("fatalities", "cars", "year")
OF_YEARS = {
    "LatentRisk": brs.LatentRisk("fatalities", "cars", "year"),
    "Smeed": brs.Smeed("fatalities", "cars", "population", "year"),
    "Drag": brs.Drag(
        exposure=brs.BoxCox("bc(cars) ~ 1", "year"),
        accidents=brs.BoxCox("bc(fatalities) ~ bc(cars)", "year"),
    ),
    "Growth": GROWTH,
    "RiskDecay": RISK,
    "Prognosis": brs.Prognosis(GROWTH, RISK),
    "Growth, `cycles=1`": brs.Growth("cars", "year", cycles=1),
    "RiskDecay, `cycles=1`": brs.RiskDecay("fatalities", "cars", "year", cycles=1),
}


def months(place):
    if place == "Germany":
        return (
            outside_table("germany_monthly.csv").query("date >= '1992'").eval("count = accidents")
        )
    return outside_table("new_jersey_monthly.csv").query("date < '2020'").eval("count = deaths")


@pytest.mark.parametrize("name", OF_LAWS)
def test_a_false_law_is_covered(name):
    """Each is in the middle half of eight years that are taken at random."""
    cells, rng, covered = [], np.random.default_rng(1), []
    for place in ("Germany", "New Jersey"):
        table, results = months(place), []
        for seed in range(LAWS):
            first = rng.integers(len(table) - 96)
            rows = table[first : first + 96].assign(law=1 * (np.arange(96) >= rng.integers(24, 72)))
            fit = OF_LAWS[name].fit(rows, seed=seed, progress=False)
            effect = brs.effects(fit).loc[("law", "percent_change")]
            results.append([effect["lower"] < 0 < effect["upper"], fit.diagnose().ok])
        cells.append(f"{np.mean(results, axis=0)[0]:.0%}")
        covered += results
    add_row("defaults_of_laws", name, *cells, f"{np.sum(covered, axis=0)[1]} of {len(covered)}")
    assert np.mean(covered, axis=0)[0] >= LEAST_COVERED


def years(place):
    """Tables of up to 30 years, each with the ten years that followed."""
    if place == "Europe":
        tables = [rows for _, rows in europe("country not in ['DEU', 'LUX']").groupby("country")]
        origins = [1999 + 5 * (i % 3) for i in range(len(tables))]
    else:
        origins = range(1960, 2009, 8)
        tables = [outside_table("usa_annual.csv").eval("cars = vehicle_miles_billions")] * len(
            origins
        )
    for table, origin in zip(tables, origins, strict=True):
        table = table[["year", "fatalities", "cars", "population"]].interpolate().round()
        later = table.query(f"{origin} < year <= {origin + 10}")
        yield table.query(f"{origin - 30} < year <= {origin}").dropna(), later


@pytest.mark.parametrize("name", OF_YEARS)
def test_the_next_ten_years_are_covered(name):
    model, cells, covered = OF_YEARS[name], [], []
    for place in ("Europe", "the US"):
        results = []
        for seed, (past, later) in enumerate(years(place)):
            fit = model.fit(past, seed=seed, progress=False)
            forecast = fit.forecast(10, later[["year", *model.inputs]] if model.inputs else None)
            table, truth = forecast.table(), later[forecast.name].to_numpy()
            inside = (table["lower"] <= truth) & (truth <= table["upper"])
            results.append([inside.mean(), fit.diagnose().ok])
        cells.append(f"{np.mean(results, axis=0)[0]:.0%}")
        covered += results
    add_row("defaults_of_years", name, *cells, f"{np.sum(covered, axis=0)[1]:g} of {len(covered)}")
    assert np.mean(covered, axis=0)[0] >= LEAST_COVERED
