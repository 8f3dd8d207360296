"""Every forecaster on one protocol: 15 countries, five origins, one to ten years ahead."""

import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from tests.helpers import outside_table
from tests.validation.tables import QUICK, add_row, europe

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayes_rs.DataWarning")]
PROTOCOL = {"origins": range(1994, 2015, 5), "horizon": 10, **QUICK}
TREND = "log(fatalities) ~ 1"
OPTIONS = {"catch_up": "with `catch_up`", "find_breaks": "with `find_breaks=False`"}
PROGNOSIS = brs.Prognosis(brs.Growth("cars", "year"), brs.RiskDecay("fatalities", "cars", "year"))


def countries():
    return europe("year <= 2019 and country not in ['DEU', 'LUX']")


def record(name, forecasts, folds):
    table = forecasts.assign(
        inside=forecasts["observed"].between(forecasts["lower"], forecasts["upper"])
    )
    scores = table.groupby("forecaster")[["crps_log", "inside"]].mean()
    gain = 1 - scores.at["model", "crps_log"] / scores.at["drift", "crps_log"]
    cells = [
        f"{row.crps_log:.4f}, {row.inside:.0%}"
        for _, row in scores.loc[["model", "drift", "naive"]].iterrows()
    ]
    add_row(
        "forecasters",
        name,
        len(table) // 3,
        *cells,
        f"{gain:+.0%}",
        f"{folds['ok'].sum()} of {len(folds)}",
    )
    return gain, scores.at["model", "inside"]


def test_the_recommended_forecaster_beats_drift():
    result = brs.backtest(
        brs.StateSpace(TREND, "year", slope="damped", group="country"), countries(), **PROTOCOL
    )
    gain, coverage = record("pooled damped trend", result.forecasts, result.folds)
    assert result.folds["ok"].all() and gain >= 0.12 and 0.86 <= coverage <= 0.94


def panel(name):
    if name == "`us_states`":
        table = brs.load_dataset("us_states").rename(columns={"state": "country"})
        return table, PROTOCOL | {"origins": [1989, 1994, 1999]}
    if name == "Europe":
        return countries(), PROTOCOL
    world = outside_table("world_annual.csv").query("year <= 2019")
    return world[~world["country"].isin(countries()["country"])], PROTOCOL


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("Europe", {"catch_up": "population"}),
        ("other countries", {}),
        ("other countries", {"catch_up": "population"}),
        ("other countries", {"find_breaks": False}),
        ("`us_states`", {}),
        ("`us_states`", {"catch_up": "population"}),
    ],
)
def test_the_same_on_other_panels_and_with_other_options(name, options):
    model = brs.StateSpace(TREND, "year", slope="damped", group="country", **options)
    table, protocol = panel(name)
    result = brs.backtest(model, table, **protocol)
    gain, coverage = record(
        name + "".join(f", {OPTIONS[key]}" for key in options), result.forecasts, result.folds
    )
    assert gain > 0
    if name == "Europe":
        assert gain >= 0.2 and 0.86 <= coverage <= 0.94
    assert result.folds["ok"].all()


def test_pooled_smeed():
    result = brs.backtest(
        brs.Smeed("fatalities", "cars", "population", "year", "country", "log"),
        countries(),
        **PROTOCOL,
    )
    record("pooled Smeed, log, cars known", result.forecasts, result.folds)
    assert result.folds["ok"].all()


ALONE = {
    "damped trend": brs.StateSpace(TREND, "year", slope="damped"),
    "local linear trend": brs.StateSpace(TREND, "year", slope="stochastic"),
    "ARIMA(0,1,1) with drift": brs.Arima(TREND, "year", drift=True),
    "LatentRisk, on cars": brs.LatentRisk("fatalities", "cars", "year"),
    "Prognosis": PROGNOSIS,
}


@pytest.mark.filterwarnings("ignore::bayes_rs.FitWarning")
@pytest.mark.parametrize("name", ALONE)
def test_each_country_alone(name):
    results = [
        brs.backtest(ALONE[name], rows, **PROTOCOL) for _, rows in countries().groupby("country")
    ]
    folds = pd.concat(result.folds for result in results)
    record(name, pd.concat(result.forecasts for result in results), folds)
    assert folds["ok"].mean() > 0.9


@pytest.mark.filterwarnings("ignore::bayes_rs.FitWarning")
@pytest.mark.parametrize(
    ("place", "origin"), [("Europe", 1999), ("Europe", 1989), ("Europe", 2009), ("US states", 1994)]
)
def test_default_prognosis_covers_the_long_run(place, origin):
    tables = europe("year <= 2019").groupby("country")
    if place == "US states":
        tables = (
            brs.load_dataset("us_states").rename(columns={"vehicle_miles": "cars"}).groupby("state")
        )
    inside, verdicts = {"fatalities": [], "cars": []}, []
    for _, table in tables:
        past = table[table["year"] <= origin]
        if past["cars"].count() < 10:
            continue
        fit = PROGNOSIS.fit(past, **QUICK)
        verdicts.append(fit.diagnose().ok)
        forecast = fit.forecast(
            int(table["year"].max() - past.dropna(subset="fatalities")["year"].max())
        )
        for name, found in inside.items():
            both = (
                forecast[name]
                .table()
                .merge(table.dropna(subset=name), left_on="time", right_on="year")
            )
            found += list(both[name].between(both["lower"], both["upper"]))
    shares = [np.mean(found) for found in inside.values()]
    years = f"{origin + 1}-{table['year'].max()}"
    add_row(
        "prognosis",
        (place, years),
        *(f"{s:.0%}" for s in shares),
        f"{sum(verdicts)} of {len(verdicts)}",
    )
    assert min(shares) >= 0.85
    if origin == 1999:
        assert all(verdicts) and max(shares) <= 0.99
