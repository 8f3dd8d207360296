"""The bulletin, replayed month by month over real series."""

import dataclasses

import numpy as np
import pytest

import bayes_rs as brs
from bayes_rs.questions.monitoring.bulletin import judge_span
from tests.helpers import outside_table
from tests.validation.tables import add_row
from tests.validation.test_incomplete_data import monthly_series

pytestmark = pytest.mark.slow
# The last twelve years at most are fitted, once there are five.
HISTORY, FEWEST, RISES = 144, 60, (1.1, 1.2)
MODEL = brs.StateSpace("count ~ 1", "date")


def with_a_rise(bulletin, factor, months, rng):
    """Whether any window is high, had the last months been so much higher. The fit is the same."""
    rows, watch = bulletin.watch.rows, bulletin.watch
    more = rng.poisson((factor - 1) * rows.outcome) * (rows.time > bulletin.inputs.at - months)
    risen = dataclasses.replace(watch, rows=dataclasses.replace(rows, outcome=rows.outcome + more))
    risen.__dict__["paths"] = watch.paths
    high = (
        judge_span(risen, own, own)["signal"].iloc[0] == "high"
        for own in bulletin.inputs.windows.values()
    )
    y = risen.rows.outcome
    return any(high), y[-3:].sum() > 1.1 * y[-15:-12].sum()


def replayed(table, rng):
    table = table[table["date"] < "2020"].reset_index(drop=True)
    years = table.groupby(table["date"].dt.year)["count"].agg(["sum", "size"])
    for last in range(FEWEST + 12, len(table)):
        known, date = table[max(last - HISTORY - 11, 0) : last + 1], table.at[last, "date"]
        sampling = {"draws": 250, "tune": 250, "chains": 2, "seed": last, "progress": False}
        bulletin = brs.monitor(MODEL, known, at=date, **sampling)
        record = (bulletin.table()["signal"] != "").to_dict() | {"month": date.month}
        if date.month < 12 and years.at[date.year, "size"] == 12:
            end = bulletin.year_end.table(0.9).iloc[0]
            record["covered"] = end["lower"] <= years.at[date.year, "sum"] <= end["upper"]
        record[1.0, 0] = with_a_rise(bulletin, 1.0, 0, rng)
        if last >= len(table) - 48:
            record |= {
                (f, k): with_a_rise(bulletin, f, k, rng) for f in RISES for k in range(1, 13)
            }
        yield record


def months_to_notice(records, factor, rule):
    """For a rise from each of the last months: the first of twelve when the rule fires, or 13."""
    records, found = records[-48:], []
    for start in range(len(records) - 11):
        fired = [records[start + k - 1][factor, k][rule] for k in range(1, 13)]
        found.append(fired.index(True) + 1 if any(fired) else 13)
    return found


@pytest.mark.filterwarnings("ignore::bayes_rs.FitWarning", "ignore::bayes_rs.DataWarning")
def test_signals_are_as_rare_as_they_should_be_and_rises_are_noticed(monkeypatch):
    monkeypatch.setattr("bayes_rs.questions.monitoring.watch._PATHS", 2000)  # for a thousand fits
    rng, windows = np.random.default_rng(0), ["period", "quarter", "year_to_date", "12_months"]
    single = {name: own for name, own in monthly_series().items() if "Australia" not in name}
    each = {name: list(replayed(table, rng)) for name, table in single.items()}
    each = {name: records for name, records in each.items() if records}
    every = [record for records in each.values() for record in records]
    shares = []
    for key, title in [
        *((key, f"`{key}` signals") for key in windows),
        ("covered", "the year's end is covered"),
    ]:
        share, *single = (
            np.mean([own[key] for own in records if key in own])
            for records in (every, *each.values())
        )
        meant, spread = (
            "90%" if key == "covered" else "5%",
            f"{min(single):.1%} to {max(single):.1%}",
        )
        add_row("monitor_replay", title, meant, f"{share:.1%}", spread)
        shares.append(share)
    assert all(0.02 <= share <= 0.08 for share in shares[:4]) and 0.85 <= shares[4] <= 0.97
    for rule, title in enumerate(
        ("any window is high", "the last three months are 10% over last year's")
    ):
        figures = [f"{np.mean([record[1.0, 0][rule] for record in every]):.1%}"]
        for factor in RISES:
            waits = np.concatenate([months_to_notice(own, factor, rule) for own in each.values()])
            figures.append(f"{np.median(waits):g}; {np.mean(waits <= 12):.0%}")
        add_row("monitor_rises", title, *figures)


def test_new_jersey():
    table = outside_table("new_jersey_monthly.csv")
    model = brs.StateSpace("deaths ~ 1", "date")
    found = brs.monitor(model, table, at="2021-11", seed=1, progress=False).table()
    assert "high" in set(found["signal"]) and found.at["year_to_date", "p_higher"] < 0.05
    with pytest.warns(brs.DataWarning, match="unfinished"):
        latest = brs.monitor(model, table, seed=1, progress=False)
    assert latest.inputs.axis.text(latest.inputs.at) == "2025-12"
    provisional = dataclasses.replace(model, complete={"2026-01": (0.1, 0.4)})
    assert not brs.monitor(provisional, table, seed=1, progress=False).table()["signal"].any()
