"""The bulletin."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents

import bayes_rs as brs
from bayes_rs.questions.forecasts.outlook import rescaled
from bayes_rs.questions.monitoring.bulletin import _tail
from bayes_rs.questions.monitoring.watch import Filter
from bayes_rs.questions.monitoring.year_on_year import holm
from bayes_rs.reporting.contents import Contents
from tests.cases import uses
from tests.helpers import classic

QUICK = {"draws": 300, "tune": 300, "chains": 2, "seed": 1, "progress": False}
MODEL = brs.StateSpace("log(deaths) ~ 1", "date", seasonal="fixed")
PANEL = brs.StateSpace("log(deaths) ~ 1", "date", group="state")


def series(periods=80, freq="MS", mean=300, seed=0, start="2010-01-01"):
    rng, dates = np.random.default_rng(seed), pd.date_range(start, periods=periods, freq=freq)
    return pd.DataFrame({"date": dates, "deaths": rng.poisson(mean, periods)})


def panel(groups=6):
    each = (series(56, mean=100, seed=i).assign(state=f"S{i}") for i in range(groups))
    return pd.concat(each, ignore_index=True)


@functools.cache
def usual():
    return brs.monitor(
        MODEL, series(), target={"by": 2020, "percent_below": 40, "baseline": 2014}, **QUICK
    )


def findings(bulletin):
    return Contents.from_fit(bulletin.fit, [bulletin]).findings


@uses("monitor")
def test_the_windows_are_sums_made_by_hand():
    y, table = series()["deaths"].to_numpy(), usual().table()
    assert list(table.index) == ["period", "quarter", "year_to_date", "12_months"]
    lengths = (1, 3, 8, 12)  # the table ends in August
    assert table["observed"].tolist() == [y[-n:].sum() for n in lengths]
    assert table["last_year"].tolist() == [y[-n - 12 : -12].sum() for n in lengths]
    np.testing.assert_allclose(table["median"], 300 * np.array(lengths), rtol=0.06)
    assert not table["signal"].any() and "no more than chance" in findings(usual())[0]
    assert usual().fit.data["date"].max() == pd.Timestamp("2015-08-01")


@uses("monitor")
def test_the_years_end_is_what_has_happened_plus_what_is_to_come():
    y, total = series()["deaths"], usual().year_end
    draws = total.draws.to_numpy().ravel()
    assert total.table()["time"].tolist() == [2016] and draws.min() > y[-8:].sum()
    assert draws.mean() == pytest.approx(y[-8:].sum() + 4 * 300, rel=0.015)
    moves = usual().revisions()
    assert (
        len(moves) == 9
        and (moves["upper"] - moves["lower"]).iloc[[0, 4, 8]].is_monotonic_decreasing
    )
    assert moves["p_above_last_year"].iloc[-1] == (draws > y[60:72].sum()).mean()
    assert usual().milestone.limit == pytest.approx(y[48:60].sum() * 0.6 ** (2 / 6))


@uses("monitor")
def test_what_is_expected_of_a_span_uses_only_the_data_before_it():
    table = series(90)
    table.loc[77:, "deaths"] = (table.loc[77:, "deaths"] * 1.3).round()
    risen = brs.monitor(MODEL, table, at="2016-08", **QUICK)
    expected = ["median", "lower", "upper"]
    pd.testing.assert_frame_equal(risen.table()[expected][1:], usual().table()[expected][1:])
    assert risen.table().at["period", "median"] > usual().table().at["period", "median"]
    assert risen.table().at["quarter", "signal"] == "high"
    assert "higher than chance explains" in findings(risen)[0]


def test_filtering_forward_agrees_with_the_kalman_filter():
    rng = np.random.default_rng(0)
    logs = 6 + np.cumsum(rng.normal(0, 0.04, 84)) + rng.normal(0, 0.05, 84)
    logs[76:] += 0.2
    priors = {
        "sigma_level": "Uniform(0.0399, 0.0401)",
        "sigma_irregular": "Uniform(0.0499, 0.0501)",
    }
    model = classic("log(deaths) ~ 1", "date", priors=priors)
    row = brs.monitor(model, series(84).assign(deaths=np.exp(logs)), **QUICK).table().loc["period"]
    exact = UnobservedComponents(logs[:-1], "llevel").smooth([0.05**2, 0.04**2]).get_forecast(1)
    found = np.log(row[["median", "lower", "upper"]].astype(float))
    np.testing.assert_allclose(found, [*exact.predicted_mean, *exact.conf_int()[0]], atol=0.012)


def test_groups_learn_a_shared_shock_from_each_other():
    rng = np.random.default_rng(0)
    paths = np.exp(5 + rng.normal(0, 0.2, (8000, 1, 1)) + rng.normal(0, 0.1, (8000, 2, 5)))
    reported = np.full((2, 5), np.nan)
    reported[0, 1:] = np.exp(5.3)
    logs = np.log(Filter(paths, reported).given(1, paths[:, 1], rng)[:, 0])
    weight = 0.04 / (0.04 + 0.01 / 4)
    assert logs.mean() == pytest.approx(5 + 0.3 * weight, abs=0.01)
    assert logs.var() == pytest.approx(0.01 + 0.04 * (1 - weight), rel=0.06)


@pytest.mark.parametrize("factor", [0.6, 1.5])
def test_rescaled_counts_are_those_of_the_rescaled_mean(factor):
    rng = np.random.default_rng(0)
    means = rng.gamma(20, 1.5, 100_000)
    found, exact = rescaled(1.0 * rng.poisson(means), factor, rng), rng.poisson(factor * means)
    assert (found % 1 == 0).all() and found.mean() == pytest.approx(exact.mean(), rel=0.005)
    assert found.std() == pytest.approx(exact.std(), rel=0.03)


def test_among_many_groups_false_signals_are_as_rare_as_for_one():
    rng = np.random.default_rng(0)
    draws = rng.normal(size=4000)
    both = np.vectorize(lambda y: 2 * min(_tail(draws, y), _tail(-draws, -y)))
    anywhere = np.mean([holm(both(rng.normal(size=40))).any() for _ in range(150)])
    assert anywhere < 0.09 and holm(both(np.append(rng.normal(size=399), 6)))[-1]


@uses("monitor")
def test_a_provisional_figure_is_judged_as_its_final_count():
    table = series()
    table.loc[79, "deaths"] = 150
    bulletin = brs.monitor(dataclasses.replace(MODEL, complete={"2016-08": 0.5}), table, **QUICK)
    row, final = bulletin.table().loc["period"], usual().table().loc["period"]
    assert (row["observed"], row["signal"], row["estimated"]) == (300, "", 0.5)
    assert row["upper"] - row["lower"] > 1.15 * (final["upper"] - final["lower"])
    assert "provisional" in findings(bulletin)[0].split(". ")[0]
    mean = float(bulletin.year_end.draws.mean())
    assert mean == pytest.approx(table["deaths"][72:79].sum() + 5 * 300, rel=0.015)


@uses("monitor")
def test_an_unfinished_month_is_left_out_aloud():
    table = series(81)
    table.loc[80, "deaths"] = 60
    with pytest.warns(brs.DataWarning, match="unfinished"):
        bulletin = brs.monitor(MODEL, table, **QUICK)
    assert bulletin.table()["observed"].tolist() == usual().table()["observed"].tolist()


def test_a_late_group_blocks_nothing_and_a_risen_one_signals():
    table = panel().drop(index=2 * 56 - 1)
    table.loc[(table["state"] == "S2") & (table["date"] >= "2014-06-01"), "deaths"] += 45
    bulletin = brs.monitor(PANEL, table, **QUICK)
    found, latest = bulletin.table(), table["deaths"][table["date"] == "2014-08-01"].sum()
    assert np.isnan(found.at[("S1", "period"), "observed"])
    assert found.at[("Total", "period"), "observed"] == pytest.approx(latest + 100, abs=8)
    assert found.at[("S2", "quarter"), "signal"] == "high"
    assert not found.drop(["Total", "S2"])["signal"].any()
    assert bulletin.year_end.groups == [f"S{i}" for i in range(6)]
    text = " ".join(findings(bulletin))
    assert "an estimate for S1" in text and "6 states, S2 (" in text
    drawn = bulletin.plot("signals").table()
    assert set(drawn.query("Series == 'High'")["Name"]) <= {"S2", "Total"}
    running = bulletin.plot().table().query("Series == '2014'")["Y"].iloc[7]
    assert running == pytest.approx(found.at[("Total", "year_to_date"), "observed"], rel=0.003)


@pytest.mark.parametrize(
    ("freq", "periods", "lengths"),
    [("W-MON", 180, (1, 13, 52)), ("D", 800, (1, 91, 365)), ("QS", 26, (1, 1, 4))],
)
def test_other_periods(freq, periods, lengths):
    table = series(periods, freq, 50)
    found = brs.monitor(brs.StateSpace("log(deaths) ~ 1", "date"), table, **QUICK).table()
    sums = [table["deaths"][-n:].sum() for n in lengths]
    years = table["date"].dt.isocalendar()["year"] if freq == "W-MON" else table["date"].dt.year
    sums.insert(2, table["deaths"][years == years.max()].sum())
    assert found["observed"].tolist() == sums
    np.testing.assert_allclose(found["median"][2:], sums[2:], rtol=0.2)


@pytest.mark.parametrize(
    ("model", "table", "options", "words"),
    [
        (MODEL, series(30), {}, "too little history"),
        (brs.StateSpace("log(deaths) ~ 1", "date"), series(40, "YS"), {}, "annual"),
        (MODEL, series(), {"at": "2030-01"}, "runs from 2010-01 to 2016-08"),
        (MODEL, series(), {"target": {"by": 2012, "below": 5}}, "before the bulletin's"),
        (
            brs.StateSpace("log(deaths) ~ x", "date"),
            series().assign(x=[*range(79), None]),
            {},
            "'x' is missing in 2016-08",
        ),
        (brs.StateSpace("log(deaths) ~ step('2016-03')", "date"), series(), {}, "leave it out"),
        (brs.StateSpace("log(deaths / n) ~ 1", "date"), series().assign(n=1e6), {}, "is a rate"),
    ],
)
def test_bad_input(model, table, options, words):
    with pytest.raises(brs.InputError, match=words):
        brs.monitor(model, table, **options)


@pytest.mark.long
def test_one_command_goes_from_crash_records_to_the_bulletin(tmp_path):
    rng = np.random.default_rng(0)
    days = pd.date_range("2012-01-01", "2017-06-17")
    pd.DataFrame({"date": days.repeat(rng.poisson(5, len(days)))}).to_csv(tmp_path / "crashes.csv")
    (tmp_path / "study.toml").write_text(
        'length = "brief"\n[data]\nfile = "crashes.csv"\ncount = { time = "date" }\n[model]\n'
        'kind = "state_space"\nformula = "log(crashes) ~ 1"\ntime = "date"\nseasonal = "fixed"\n'
        "[sampling]\nseed = 1\n[monitor]\ntarget = 1700"
    )
    outcome = brs.run_studies([tmp_path / "study.toml"], tmp_path)["study"]
    assert (
        outcome.findings[0].startswith("In May 2017") and "target of 1,700" in outcome.findings[-1]
    )
    assert "only part of 2017-06" in (outcome.folder / "report.html").read_text("utf-8")
    assert len(pd.read_csv(outcome.folder / "monitor.csv")) == 4


@pytest.mark.long
def test_a_total_says_which_groups_and_months_make_it_unlike_last_years():
    table = panel(4)
    gone = (table["state"] == "S0") & (table["date"] > "2014-01-01")
    new = (table["state"] == "S1") & (table["date"] < "2014-04-01")
    model = dataclasses.replace(PANEL, ended={"S0": "2014-01"}, exclude=["2014-08"])
    with pytest.warns(brs.DataWarning, match="S1"):
        bulletin = brs.monitor(model, table[~gone & ~new], target=3000, **QUICK)
    latest, *_, year, target = (own.split(". ")[0] for own in findings(bulletin)[:4])
    assert all("leaves out S1" in own for own in (latest, year, target))
    assert all("takes in S0" in own for own in (latest, year)) and "model excludes" in latest
