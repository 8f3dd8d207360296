"""Wherever two analyses state one number, they agree with each other and with the raw table."""

import itertools

import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from bayes_rs.core.model import Model
from tests.helpers import fit_at_some_points

pytestmark = pytest.mark.filterwarnings("ignore::bayes_rs.DataWarning")

OUTCOMES = {
    "count": ("deaths", {"family": "poisson"}),
    "logged": ("log(deaths)", {}),
    "amount": ("cost", {"outcome_kind": "amount"}),
    "ratio": ("log(deaths / population)", {}),
}
FEATURES = ("sum", "merger", "gaps", "two_columns")
CASES = [
    pytest.param(outcome, features, seed, id="-".join([outcome, *features]), marks=marks)
    for seed, (outcome, count) in enumerate(itertools.product(OUTCOMES, range(5)))
    for place, features in enumerate(itertools.combinations(FEATURES, count))
    for marks in [[] if (seed + place) % 5 == 0 else [pytest.mark.long]]
    if not (outcome == "ratio" and {"sum", "merger"} & set(features))
]


def tables(features, seed):
    """Return the table that a user gives, and the same casualties with each counted once."""
    rng, dates = np.random.default_rng(seed), pd.date_range("2012-01", "2017-12", freq="MS")
    users = ["car", "foot"] if "two_columns" in features else ["all"]
    cells = pd.MultiIndex.from_product([list("ABCD"), users, dates], names=["area", "user", "date"])
    table = cells.to_frame(index=False).assign(law=lambda rows: 1 * (rows["date"] >= "2015-04"))
    sizes = rng.uniform(150, 900, 4 * len(users)).repeat(len(dates))
    table["population"] = (1e4 * sizes).round()
    table["deaths"] = rng.poisson(sizes * 0.9 ** table["law"])
    table["cost"] = table["deaths"] * 1.37
    keys = ["area", "user", "date", "law"]
    if "merger" in features:
        table.loc[table["area"].isin(["A", "B"]) & (table["date"] >= "2014-07"), "area"] = "AB"
        table = table.groupby(keys, as_index=False).sum()
    given = table
    if "sum" in features:
        nation = table.assign(area="Nation").groupby(keys, as_index=False).sum()
        given = pd.concat([table, nation], ignore_index=True)
    if "gaps" in features:
        is_gap = given["area"].eq("C") & given["date"].isin(rng.choice(dates[25:35], 2))
        given = given.assign(deaths=given["deaths"].mask(is_gap), cost=given["cost"].mask(is_gap))
    return given.sample(frac=1, random_state=seed), table


def raw_total(table, outcome, year):
    rows = table[table["date"].dt.year == year]
    if outcome == "ratio":
        return rows["deaths"].sum() / rows["population"].sum()
    return rows["cost" if outcome == "amount" else "deaths"].sum()


@pytest.mark.parametrize(("outcome", "features", "seed"), CASES)
def test_every_route_gives_one_number(outcome, features, seed, monkeypatch):
    (left, options), (given, table) = OUTCOMES[outcome], tables(features, seed)
    group = ["area", "user"] if "two_columns" in features else "area"
    model = brs.StateSpace(f"{left} ~ law", "date", group=group, **options)
    fit = fit_at_some_points(model, given)

    forecast = fit.forecast(12, {"law": 1})
    total = forecast.total()
    if outcome != "ratio":
        np.testing.assert_allclose(total.draws, forecast.draws.sum("group"))
    if "two_columns" in features:
        np.testing.assert_allclose(forecast.total("user").total().draws, total.draws)
    years = total.annual()
    np.testing.assert_allclose(years.draws, forecast.annual().total().draws)
    past = dict(zip(years.past_times, years.past.values(np.arange(6)).mean(axis=0), strict=True))
    for year in (2012, 2013, 2016, 2017):
        assert past[year] == pytest.approx(raw_total(table, outcome, year))

    explained = brs.explain(fit, 2013, 2017).table()["mean"]
    assert explained["total"] == pytest.approx(past[2017] - past[2013])
    if outcome == "ratio":
        return

    avoided = brs.effects(fit).loc[("law", "avoided"), "median"]
    without = given.query("law == 1").assign(law=0)
    assert brs.contrast(fit, without).loc["change", "median"] == pytest.approx(avoided)
    by_area = brs.contrast(fit, without, by="area").xs("change", level="measure")
    assert by_area["mean"].sum() == pytest.approx(brs.contrast(fit, without).loc["change", "mean"])

    by = "area" if "two_columns" in features else None
    assert brs.rank(fit, at=2017, per="population", by=by)["actual"].sum() == pytest.approx(
        past[2017]
    )

    monkeypatch.setattr(Model, "fit", lambda model, table, **_: fit_at_some_points(model, table))
    latest = brs.monitor(model, given).table().loc[("Total", "12_months")]
    assert latest["observed"] == pytest.approx(past[2017])
    assert latest["last_year"] == pytest.approx(past[2016])
