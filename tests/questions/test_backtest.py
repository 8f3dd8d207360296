from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_rs as brs
from bayes_rs.core.family import read
from bayes_rs.questions.forecasts import backtesting
from bayes_rs.questions.forecasts.backtesting import crps, random_walks
from tests.cases import CASES, EVERY_CASE, SEATBELT_FORMULA, seatbelts
from tests.helpers import outside_table

TREND = brs.StateSpace("log(fatalities) ~ 1", time="year", slope="fixed")
QUICK = {"seed": 1, "progress": False}


def ohio():
    return brs.load_dataset("us_states").query("state == 'Ohio'")


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::bayes_rs.FitWarning", "ignore::bayes_rs.DataWarning")
@pytest.mark.parametrize("name", EVERY_CASE)
def test_nothing_after_an_origin_reaches_its_fit(name):
    case = CASES[name]()
    if not case.model.is_series:
        with pytest.raises(brs.InputError, match="needs a time series"):
            brs.backtest(case.model, case.data)
        return
    time = read(case.model, case.data).time
    changed = case.data.copy()
    for column in set(case.model.outcomes) - set(case.model.inputs):
        changed[column] = changed[column] * np.where(time > time.max() - 3, 3, 1)
    first, second = (
        brs.backtest(case.model, data, horizon=3, draws=20, tune=40, chains=2, **QUICK).forecasts
        for data in (case.data, changed)
    )
    pd.testing.assert_frame_equal(first[["median", "upper"]], second[["median", "upper"]])
    assert (second["observed"] > first["observed"]).any()


@pytest.mark.long
def test_scores_are_labelled_and_split():
    level = brs.StateSpace("log(fatalities) ~ log(vehicle_miles)", time="year")
    result = brs.backtest(
        {"trend": TREND, "level": level}, ohio(), origins=[1998, 2002], horizon=3, **QUICK
    )
    scores = result.scores()
    assert list(scores.index) == ["trend", "level", "naive", "drift"]
    assert (scores["forecasts"] == 5).all() and (scores["ahead"] == "1 to 3 steps ahead").all()
    assert scores["regressors"].tolist() == ["none", "taken as known", "none", "none"]
    assert result.scores("horizon").at[("naive", 1), "ahead"] == "one step ahead"
    deaths = ohio().set_index("year")["fatalities"]
    errors = [1 - deaths[o] / deaths[t] for o, t in [(1998, 1999), (2002, 2003)]]
    assert result.scores("horizon").at[("naive", 1), "mape"] == pytest.approx(np.abs(errors).mean())
    assert len(brs.plots.backtest(result).axes[0].lines) == 4


@pytest.mark.long
def test_an_executor_gives_the_serial_result_and_a_failed_fold_loses_no_other():
    model = brs.StateSpace(SEATBELT_FORMULA, time="date", seasonal="fixed")
    options = {"origins": ["1980-12", "1983-12", "1984-06"], "horizon": 2, **QUICK}
    with pytest.warns(brs.FitWarning, match="to 1980-12 failed. law is constant"):
        serial = brs.backtest(model, seatbelts(), **options)
        with ThreadPoolExecutor(2) as executor:
            parallel = brs.backtest(model, seatbelts(), **options, executor=executor)
    pd.testing.assert_frame_equal(serial.forecasts, parallel.forecasts)
    assert serial.folds["ok"].tolist() == [False, True, True]
    naive = serial.forecasts.query("forecaster == 'naive'")["median"].iloc[0]
    assert naive == pytest.approx(seatbelts().set_index("date").at["1983-01-01", "drivers"])


def test_bad_origins():
    with pytest.raises(brs.InputError, match="between 1981 and 2003. These do not: 2004"):
        brs.backtest(TREND, ohio(), origins=[2000, 2004])


def test_crps_matches_the_closed_form_for_a_normal():
    draws = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]
    exact = 0.7 * (2 * stats.norm.cdf(0.7) - 1) + 2 * stats.norm.pdf(0.7) - 1 / np.sqrt(np.pi)
    assert crps(draws, np.array([0.7]))[0] == pytest.approx(exact, rel=1e-3)


def test_drift_spans_gaps():
    time = np.array([0, 1, 4, 5, 6])
    walks = random_walks(time, np.exp(0.1 * time), np.array([9]), 1)
    assert np.median(walks["drift"]) == pytest.approx(np.exp(0.9))


def test_drift_reproduces_the_reference_baseline():
    data = outside_table("europe_annual.csv").query(
        "year <= 2019 and country not in ['DEU', 'LUX']"
    )
    rows = brs.Smeed("fatalities", "year", "year", "year", "country").rows(data)
    table = pd.concat(backtesting._baselines(rows, origin, 10) for origin in range(1994, 2015, 5))
    drift = table.query("forecaster == 'drift'")
    assert len(drift) == 675
    assert drift["crps_log"].mean() == pytest.approx(0.1350, abs=0.0005)
