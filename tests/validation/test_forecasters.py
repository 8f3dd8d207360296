"""Every forecaster on one protocol: 15 countries, five origins, one to ten years ahead."""

import itertools

import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from bayes_rs.questions.forecasts.backtesting import crps
from tests.helpers import classic, outside_table
from tests.validation.tables import QUICK, add_row, europe
from tests.validation.test_incomplete_data import monthly_series

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayes_rs.DataWarning")]
PROTOCOL = {"origins": range(1994, 2015, 5), "horizon": 10, **QUICK}
TREND = "log(fatalities) ~ 1"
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


def panel(name):
    if name == "Europe":
        return countries(), PROTOCOL
    if name == "US states":
        table = brs.load_dataset("us_states").rename(columns={"state": "country"})
        return table, PROTOCOL | {"origins": [1989, 1994, 1999]}
    if name == "Indian states":
        table = outside_table("india_annual.csv").rename(columns={"state": "country"})
        return table.query("country != 'All India'"), PROTOCOL | {"origins": [2008, 2009]}
    world = outside_table("world_annual.csv").query("year <= 2019")
    return world[~world["country"].isin(countries()["country"])], PROTOCOL


def each_alone(model, table, protocol):
    """Every series has seeds of its own, or their Monte Carlo errors would add up."""
    results = {}
    for seed, (name, rows) in enumerate(table.dropna(subset="fatalities").groupby("country")):
        years = rows["year"]
        origins = [x for x in protocol["origins"] if (years <= x).sum() >= 5 and x < years.max()]
        if origins:
            options = protocol | {"origins": origins, "seed": seed}
            results[name] = brs.backtest(model, rows, **options)
    forecasts = pd.concat(result.forecasts.assign(group=name) for name, result in results.items())
    return forecasts, pd.concat(result.folds for result in results.values())


@pytest.mark.filterwarnings("ignore::bayes_rs.FitWarning")
@pytest.mark.parametrize(
    ("name", "least_gain"),
    [("Europe", 0.07), ("other countries", 0.22), ("US states", 0.15), ("Indian states", 0.15)],
)
def test_the_default_beats_drift_and_pooling_helps(name, least_gain):
    table, protocol = panel(name)
    forecasts, folds = each_alone(brs.StateSpace(TREND, "year"), table, protocol)
    gain, coverage = record(f"{name}, each alone", forecasts, folds)
    pooled = brs.backtest(brs.StateSpace(TREND, "year", group="country"), table, **protocol)
    keys = ["origin", "time", "group"]
    same = pooled.forecasts.merge(forecasts[keys].drop_duplicates(), on=keys)
    pooled_gain, _ = record(f"{name}, pooled", same, pooled.folds)
    assert gain >= least_gain and 0.85 <= round(coverage, 2) <= 0.96
    assert pooled_gain >= gain and pooled.folds["ok"].all()


@pytest.mark.parametrize("name", ["Europe", "other countries"])
def test_catching_up(name):
    table, protocol = panel(name)
    model = brs.StateSpace(TREND, "year", group="country", catch_up="population")
    result = brs.backtest(model, table, **protocol)
    gain, coverage = record(f"{name}, pooled, `catch_up`", result.forecasts, result.folds)
    assert gain >= 0.2 and result.folds["ok"].all()
    assert name != "Europe" or 0.86 <= coverage <= 0.94


def scored(draws, observed):
    """The mean CRPS of log(1 + count), and the share that the 90% intervals cover."""
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    inside = (low <= observed) & (observed <= high)
    return crps(np.log1p(draws), np.log1p(observed)).mean(), inside.mean()


@pytest.mark.filterwarnings("ignore::bayes_rs.FitWarning")
def test_the_next_twelve_months():
    """From every other December of each series' last eight years before 2020."""
    found, seeds = {"the default": [], "priors scaled to the data": []}, itertools.count()
    for table in monthly_series().values():
        years = table["date"].dt.year.where(table["date"] < "2020")
        for origin in range(int(years.max()) - 1, int(years.min()) + 3, -2)[:4]:
            past, future = table[years.between(origin - 11, origin)], table[years == origin + 1]
            if past["count"].min() == 0:  # the rival cannot take its logarithm
                continue
            rival = classic("log(count) ~ 1", "date", slope="damped", seasonal="fixed")
            for name, model in zip(
                found, (brs.StateSpace("count ~ 1", "date"), rival), strict=True
            ):
                fit, y = (
                    model.fit(past, seed=next(seeds), progress=False),
                    future["count"].to_numpy(),
                )
                draws = fit.forecast(12).draws.to_numpy().reshape(-1, 12)
                found[name].append(
                    [*scored(draws, y), *scored(draws.sum(axis=1)[:, None], y.sum())]
                )
    means = {name: np.mean(scores, axis=0) for name, scores in found.items()}
    for name, figures in means.items():
        cells = (f"{score:.4f}, {inside:.0%}" for score, inside in figures.reshape(2, 2))
        add_row("monthly_forecasts", name, len(found[name]), *cells)
    months, _, year, _ = np.divide(*means.values())
    assert months <= 1 and year <= 0.95


@pytest.mark.filterwarnings("ignore::bayes_rs.FitWarning")
@pytest.mark.parametrize("pandemic", [True, False])
def test_2022_from_data_that_end_in_2020(pandemic):
    table = outside_table("exports/eurostat_deaths_sdmx.csv").query("tra_infr == 'Total'")
    model, found = brs.StateSpace("OBS_VALUE ~ 1", "TIME_PERIOD", pandemic=pandemic), []
    for seed, (_, rows) in enumerate(table.dropna(subset="OBS_VALUE").groupby("geo")):
        deaths, past = rows.set_index("TIME_PERIOD")["OBS_VALUE"], rows["TIME_PERIOD"] <= 2020
        if {2020, 2022} <= set(deaths.index) and past.sum() > 5:
            fit = model.fit(rows.loc[past, ["TIME_PERIOD", "OBS_VALUE"]], seed=seed, progress=False)
            draws = fit.forecast(2).at(2022).to_numpy().reshape(-1, 1)
            error = np.log1p(np.median(draws)) - np.log1p(deaths[2022])
            found.append([*scored(draws, deaths[2022]), error])
    score, inside, bias = np.mean(found, axis=0)
    name = "a passing dip" if pandemic else "an ordinary year (`pandemic=False`)"
    add_row(
        "pandemic_forecasts",
        name,
        len(found),
        f"{score:.3f}, {inside:.0%}",
        f"{np.expm1(bias):+.0%}",
    )
    assert abs(bias) < 0.03 if pandemic else bias < -0.08


def test_pooled_smeed():
    result = brs.backtest(
        brs.Smeed("fatalities", "cars", "population", "year", "country", "log"),
        countries(),
        **PROTOCOL,
    )
    record("pooled Smeed, log, cars known", result.forecasts, result.folds)
    assert result.folds["ok"].all()


ALONE = {
    "ARIMA(0,1,1) with drift": brs.Arima(TREND, "year", drift=True),
    "LatentRisk, on cars": brs.LatentRisk("fatalities", "cars", "year"),
    "Prognosis": PROGNOSIS,
}


@pytest.mark.filterwarnings("ignore::bayes_rs.FitWarning")
@pytest.mark.parametrize("name", ALONE)
def test_each_country_alone(name):
    forecasts, folds = each_alone(ALONE[name], countries(), PROTOCOL)
    record(name, forecasts, folds)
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
