import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from bayes_rs.cli import main
from bayes_rs.core.forecast import make_forecast
from bayes_rs.core.scenario import future_rows
from bayes_rs.study.templates import demos
from tests.cases import SEATBELT_SCENARIO, fitted, seatbelts, uses


@uses("panel")
def test_for_the_total_each_group_and_a_rolling_average():
    fit = fitted("panel")
    forecast, deaths = (
        fit.forecast(6),
        fit.data.pivot(index="year", columns="state", values="fatalities"),
    )
    result = brs.target(forecast, by=2010, percent_below=10, baseline=2003)
    table, limit = result.table(), 0.9 * deaths.loc[2003].sum()
    assert result.probability == float((forecast.draws.sel(time=2010).sum("group") <= limit).mean())
    latest = deaths.loc[2004].fillna(deaths.loc[2003]).sum()
    assert table.at["Total", "latest"] == pytest.approx(latest, rel=0.01)
    assert table.at["Total", "fall_needed"] == pytest.approx(
        100 - 100 * (limit / table.at["Total", "latest"]) ** (1 / 6)
    )
    own = 0.9 * deaths.at[2003, "Florida"]
    assert table.at["Florida", "probability"] == forecast.probability(below=own, group="Florida")

    five = brs.target(forecast, by=2006, below=3200, group="Florida", rolling=5)
    mean = (
        deaths.loc[2002:, "Florida"].sum()
        + forecast.draws.sel(group="Florida")[..., :2].sum("time")
    ) / 5
    assert 0.05 < five.probability == float((mean <= 3200).mean()) < 0.95
    assert "5-year average of fatalities for Florida" in repr(five)
    assert brs.plots.target(five).axes[0].get_ylabel() == "fatalities"


@uses("state_space")
def test_a_years_sum_includes_the_months_already_seen():
    fit = fitted("state_space").model.fit(seatbelts()[:-4], seed=1, progress=False)
    forecast = fit.forecast(18, SEATBELT_SCENARIO)
    annual, seen = forecast.annual(), seatbelts()["drivers"][-12:-4].sum()
    assert annual.table()["time"].tolist() == [1984, 1985]
    np.testing.assert_allclose(annual.at(1984), seen + forecast.draws[..., :4].sum("time"))
    result = brs.target(forecast, by=1985, percent_below=15, baseline=[1981, 1982])
    assert result.table()["target"].iloc[0] == pytest.approx(
        0.85 * seatbelts()["drivers"][144:168].sum() / 2
    )


@uses("panel")
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": 2030, "below": 1}, "outside the forecast"),
        ({"by": 2006}, "either `below`"),
        ({"by": 2006, "percent_below": 0.5, "baseline": 2000}, "a percentage, such as 50"),
        (
            {"by": 2006, "percent_below": 50, "baseline": 1979},
            "1979, is not in the data.* The first whole year is 1980",
        ),
        ({"by": 2006, "below": 1, "group": "Florda"}, "Did you mean 'Florida'"),
    ],
)
def test_bad_targets(arguments, message):
    with pytest.raises(brs.InputError, match=message):
        brs.target(fitted("panel").forecast(3), **arguments)


def one_state_study(path, extra=""):
    text = demos()["target"].read_text().replace('group = "state"\n', "")
    path.write_text(text.replace("[model]", 'filter = { state = "Ohio" }\n[model]') + extra)
    return str(path)


@pytest.mark.long
def test_a_studys_target_is_the_first_finding(tmp_path, capsys):
    assert main(["run", one_state_study(tmp_path / "ohio.toml"), "--out", str(tmp_path)]) == 0
    assert capsys.readouterr().out.startswith("- The probability that the number of deaths will be")
    assert pd.read_csv(tmp_path / "target.csv").at[0, "target"] == pytest.approx(0.8 * 1286)


@pytest.mark.long
def test_dask_gives_the_serial_results_and_one_failed_study_loses_no_other(tmp_path, capsys):
    import distributed

    study = one_state_study(
        tmp_path / "ohio.toml", "\n[backtest]\norigins = [1998, 2001]\nhorizon = 3\n"
    )
    (tmp_path / "bad.toml").write_text("nonsense = 1")
    serial = brs.run_studies([study], tmp_path / "serial")
    options = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**options) as cluster:
        address = ["--scheduler", cluster.scheduler_address]
        assert main(["run", study, "--out", str(tmp_path / "folds" / "ohio"), *address]) == 0
        assert (
            main(
                [
                    "run",
                    str(tmp_path / "bad.toml"),
                    study,
                    "--out",
                    str(tmp_path / "batch"),
                    *address,
                ]
            )
            == 2
        )
    assert serial["ohio"].ok and "Error in bad" in capsys.readouterr().err
    for name in ("backtest.csv", "summary.csv"):
        assert (
            len(
                {
                    (tmp_path / run / "ohio" / name).read_text()
                    for run in ("serial", "folds", "batch")
                }
            )
            == 1
        )


def made_forecast(past, paths, start="2001", frequency="YS", exclude=()):
    """A forecast whose history and draws are given."""
    dates = pd.date_range(start, periods=len(past), freq=frequency)
    model = brs.StateSpace("y ~ 1", "date", exclude=exclude)
    rows = model.rows(pd.DataFrame({"date": dates, "y": past}))
    future, seen = future_rows(model, rows, np.shape(paths)[1], None), rows.with_set_aside()
    return make_forecast("y", (1, len(paths)), future, np.array(paths), seen, seen.outcome)


def test_landing_on_the_target_meets_it():
    forecast = made_forecast([10, 0, 6], [[0], [0], [3], [7], [8]])
    assert brs.target(forecast, by=2004, percent_below=50, baseline=2002).probability == 0.4
    assert brs.target(forecast, by=2004, percent_below=30, baseline=2001).probability == 0.8
    assert brs.target(forecast, by=2004, below=3).probability == 0.6
    text = repr(brs.target(forecast, by=2004, percent_below=50, baseline=2003))
    assert "The target is 3, and the forecast 3 (95% interval 0 to 8)" in text


@pytest.mark.parametrize("rolling", [1, 3])
def test_the_fall_expected_is_the_trend_whatever_the_last_year_was(rolling):
    paths = [[1000 * 0.97**k for k in range(2, 7)]]
    forecast = made_forecast([1100, 1050, 1020, 1000, 600], paths, exclude=[2005])
    row = brs.target(forecast, by=2010, below=500, rolling=rolling).table().iloc[0]
    assert row["fall_expected"] == pytest.approx(3)
    if rolling == 1:
        assert (row["latest"], row["fall_needed"]) == pytest.approx(
            (1000, 100 - 100 * 0.5 ** (1 / 6))
        )


@pytest.mark.parametrize("horizon", [2, 11])
def test_a_season_is_no_trend(horizon):
    values = 500 * np.resize([1, 2, 3, 1.5], 8 + horizon) * 0.9 ** (np.arange(8 + horizon) / 4)
    forecast = made_forecast(values[:8], [values[8:]], frequency="QS")
    by = forecast.axis.text(forecast.times[-1])
    row = brs.target(forecast, by=by, below=values[-1]).table().iloc[0]
    assert (row["fall_needed"], row["fall_expected"]) == pytest.approx((10, 10))


def test_several_periods_are_summed_or_refused_and_never_taken_for_their_last():
    forecast = made_forecast([100] * 24, [[90] * 12, [110] * 12], frequency="MS")
    for year in (2003, 2003.0, "2003"):
        assert brs.target(forecast, by=year, below=1200).probability == 0.5
        assert forecast.probability(below=1200, time=year) == 0.5
    for wrong in (
        {"by": "2003Q4", "below": 300},
        {"by": "2003-06", "percent_below": 5, "baseline": 2002},
    ):
        with pytest.raises(brs.InputError, match="more than one month"):
            brs.target(forecast, **wrong)


def test_a_year_of_53_weeks_is_no_trend():
    forecast = made_forecast([100] * 209, [[100] * 110], "2014-01-06", "7D")
    assert brs.target(forecast, by=2019, below=5250).table()["fall_expected"].iloc[0] == 0


@pytest.mark.long
@uses("panel")
def test_a_rolling_baseline_is_called_an_average_and_needs_its_whole_window():
    forecast = fitted("panel").forecast(6)
    options = {"by": 2010, "percent_below": 10, "rolling": 3}
    assert "below that up to 2003" in repr(brs.target(forecast, baseline=2003, **options))
    with pytest.raises(brs.InputError, match="takes the 3 years up to it"):
        brs.target(forecast, baseline=1981, **options)
