"""Every forecaster on one protocol: 15 countries, five origins, one to ten years ahead."""

import pandas as pd
import pytest

import bayes_rs as brs
from tests.validation.tables import QUICK, add_row, europe

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayes_rs.DataWarning")]
PROTOCOL = {"origins": range(1994, 2015, 5), "horizon": 10, **QUICK}
TREND = "log(fatalities) ~ 1"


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


def test_the_same_on_us_states():
    model = brs.StateSpace(TREND, "year", slope="damped", group="state")
    result = brs.backtest(
        model, brs.load_dataset("us_states"), **PROTOCOL | {"origins": [1989, 1994, 1999]}
    )
    assert record("the same, `us_states`", result.forecasts, result.folds)[0] > 0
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
    "Prognosis, no cycles": brs.Prognosis(
        brs.Growth("cars", "year", cycles=0, errors="ar1"),
        brs.RiskDecay("fatalities", "cars", "year", "estimate", 0, errors="ar1"),
    ),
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
