"""The plain table: each group's figure beside last year's, and whether that is more than chance."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_rs as brs
from bayes_rs.questions.monitoring.year_on_year import (
    _p_of_no_change,
    lacking_groups,
    last_usual_period,
    latest_period,
    year_on_year,
    year_to_date,
)


def panel(times, rng, mean=40.0, regions="ABC", users=("Car", "Foot")):
    table = pd.MultiIndex.from_product([list(regions), users, times]).to_frame(
        index=False, name=["region", "user", "date"]
    )
    return table.assign(deaths=rng.poisson(mean, len(table)))


def rows_of(table, **options):
    return brs.StateSpace("deaths ~ 1", "date", group=["region", "user"], **options).rows(table)


def compared(rows, by=None):
    return year_on_year(rows, year_to_date(rows, last_usual_period(rows)), by)


def test_the_figures_are_the_tables_own_and_add_up():
    table = panel(pd.date_range("2012-01", "2018-05", freq="MS"), np.random.default_rng(0))
    rows = rows_of(table)
    so_far = table[table["date"].dt.month <= 5]
    sums = so_far.groupby(["user", so_far["date"].dt.year])["deaths"].sum().unstack()
    result = compared(rows, "user")
    assert result.loc[["Car", "Foot"], ["observed", "last_year"]].to_numpy().tolist() == (
        sums[[2018, 2017]].to_numpy().tolist()
    )
    assert result.at["Total", "percent"] == pytest.approx(
        100 * (sums[2018].sum() / sums[2017].sum() - 1)
    )
    month = year_on_year(rows, latest_period(rows, last_usual_period(rows)), "region")
    assert month.at["Total", "observed"] == table[table["date"] == "2018-05"]["deaths"].sum()
    assert month["observed"].iloc[1:].sum() == month.at["Total", "observed"]


@pytest.mark.parametrize(("now", "before"), [(30, 15), (0, 7), (5, 5), (120, 150), (3, 0)])
def test_the_test_is_the_binomial_one(now, before):
    ours = _p_of_no_change(pd.Series([float(now)]), pd.Series([float(before)]), 0.5)
    assert ours[0] == pytest.approx(stats.binomtest(now, now + before).pvalue)


@pytest.mark.parametrize("per_crash", [1, 3])
def test_chance_is_seldom_called_a_change_and_a_doubling_is(per_crash):
    rng, false_alarms, caught = np.random.default_rng(per_crash), [], []
    rows = rows_of(panel(range(1995, 2019), rng))
    doubled = (rows.group == 0) & (rows.time == rows.time.max())
    for _ in range(150):
        counts = 1.0 * per_crash * rng.poisson(np.where(doubled, 240, 120))
        verdicts = compared(type(rows)(**vars(rows) | {"outcome": counts}))["change"]
        caught.append(verdicts.iloc[1] == "rise")
        false_alarms.append((verdicts.iloc[2:] != "chance").any())
    assert np.mean(caught) > 0.95 and np.mean(false_alarms) < 0.1


def test_a_late_group_is_left_out_of_both_years():
    table = panel(range(2005, 2019), np.random.default_rng(1))
    table = table.query("not (region == 'C' and user == 'Car' and date == 2018)")
    rows = rows_of(table)
    assert lacking_groups(rows, year_to_date(rows, last_usual_period(rows))) == ["C / Car"]
    others = table.query("not (region == 'C' and user == 'Car') and date == 2017")
    assert compared(rows, "user").at["Total", "last_year"] == others["deaths"].sum()


def test_a_merger_is_no_rise():
    table = panel(range(2005, 2019), np.random.default_rng(4), 400, users=["Car"])
    table.loc[(table["region"] == "A") & (table["date"] == 2018), "deaths"] *= 2
    rows = rows_of(table.query("region != 'B' or date < 2018"), ended={"B": 2017})
    assert compared(rows, "region")["change"].tolist() == ["chance", "merger", "ended", "chance"]


def test_a_provisional_count_is_no_fall():
    table = panel(range(2005, 2019), np.random.default_rng(2), 400)
    table.loc[table["date"] == 2018, "deaths"] //= 2
    total = compared(rows_of(table, complete={2018: 0.5})).loc["Total"]
    assert abs(total["percent"]) < 8 and total["change"] == "provisional"


def test_a_53rd_week_is_no_rise():
    table = panel(pd.date_range("2013-01-07", "2015-12-28", freq="W-MON"), np.random.default_rng(3))
    total = compared(rows_of(table.assign(deaths=500 + table["deaths"] % 2))).loc["Total"]
    assert total["observed"] / total["last_year"] == pytest.approx(53 / 52, abs=0.001)
    assert abs(total["percent"]) < 0.1 and total["change"] == "chance"
