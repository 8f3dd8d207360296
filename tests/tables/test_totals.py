"""Every total against one that is made by hand, over outcomes' kinds, gaps and groups."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from bayes_rs.core.fit import inference_of
from bayes_rs.presentation.labels import Labels
from bayes_rs.questions.forecasts.words import headline
from tests.helpers import fit_at_some_points

pytestmark = pytest.mark.filterwarnings("ignore::bayes_rs.DataWarning")
QUARTERS = pd.date_range("2015-01", "2020-04", freq="QS")
OUTCOMES = {"amount": "deaths", "ratio": "1000 * deaths / people", "column": "deaths_per_1000"}


def regions(seed=0, names="ABCD", dates=QUARTERS):
    rng, tables = np.random.default_rng(seed), []
    for name in names:
        people = np.round(rng.uniform(2, 30) * 1e4 * 1.01 ** np.arange(len(dates)))
        deaths = rng.poisson(people * rng.uniform(1, 3) / 1000)
        tables.append(
            pd.DataFrame({"region": name, "date": dates, "deaths": deaths, "people": people})
        )
    table = pd.concat(tables, ignore_index=True)
    return table.assign(deaths_per_1000=1000 * table["deaths"] / table["people"])


def panel(table, outcome="deaths", group="region", **options):
    return fit_at_some_points(
        brs.StateSpace(f"log({outcome}) ~ 1", "date", group=group, **options), table
    )


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("kind", OUTCOMES)
@pytest.mark.parametrize("seed", range(6))
def test_totals_are_sums_made_by_hand(kind, seed):
    rng, whole = np.random.default_rng(seed), regions(seed)
    whole = whole[~((whole["region"] == "D") & (whole["date"] > "2018-10") & bool(seed % 2))]
    options = {"ended": {"D": "2018Q4"}} if seed % 2 else {}
    table, late = whole.copy(), (whole["region"] == "B") & (whole["date"] == QUARTERS[-1])
    gap = (rng.random(len(table)) < 0.1 * (seed > 1)) & (table["region"] != "A") | late & (seed > 2)
    table.loc[gap, ["deaths", "deaths_per_1000"]] = np.nan
    fit = panel(table, OUTCOMES[kind], **options)
    forecast = fit.forecast(6, None if kind == "amount" else {"people": {"growth": 0.2}})

    # One record for each group, quarter and draw, from the table and the forecast's own draws.
    past, records = forecast.past, []
    for row in table.itertuples():
        value = row.deaths if kind == "amount" else row.deaths_per_1000
        if np.isnan(value):
            cell = QUARTERS.get_loc(row.date), forecast.every_group.index(row.region)
            assert past.columns[cell] >= 0
            value = past.draws[:, past.columns[cell]]
        records.append((row.region, row.date, value + np.zeros(24), row.people, gap[row.Index]))
    for region in forecast.groups:
        seen = table[(table["region"] == region) & ~gap].iloc[-1]
        for date in forecast.draws.indexes["time"]:
            years = (date.year - seen["date"].year) + (date.month - seen["date"].month) / 12
            paths = forecast.draws.sel(group=region, time=date).to_numpy().ravel()
            records.append((region, date, paths, seen["people"] * 1.2**years, False))
    cells = pd.DataFrame(records, columns=["region", "date", "draws", "people", "estimated"])

    def by_hand(chosen):
        weights = np.ones(len(chosen)) if kind == "amount" else chosen["people"].to_numpy()
        parts = weights[:, None] * np.stack(chosen["draws"])
        share = parts[chosen["estimated"]].sum() / parts.sum()
        return parts.sum(axis=0) / (1 if kind == "amount" else weights.sum()), share

    years = cells["date"].dt.year
    for found in (forecast.total().annual(), forecast.annual().total()):
        table_of = found.table().set_index("time")
        assert list(table_of.index) == [2020, 2021]
        for year in (2020, 2021):
            draws, share = by_hand(cells[years == year])
            np.testing.assert_allclose(found.at(year).to_numpy().ravel(), draws)
            assert table_of.get("estimated", 0 * table_of["mean"])[year] == pytest.approx(share)
        for i, year in enumerate(range(2015, 2020)):
            np.testing.assert_allclose(
                found.past.values([i])[:, 0], by_hand(cells[years == year])[0]
            )
    last = forecast.draws.indexes["time"][-1]
    np.testing.assert_allclose(
        forecast.total().at(None).to_numpy().ravel(), by_hand(cells[cells["date"] == last])[0]
    )
    own = cells[(cells["region"] == "B") & (years == 2020)]
    np.testing.assert_allclose(
        forecast.select("B").annual().at(2020).to_numpy().ravel(), by_hand(own)[0]
    )
    means = np.mean([by_hand(cells[years == year])[0] for year in (2019, 2020, 2021)], axis=0)
    np.testing.assert_allclose(
        forecast.total().annual().rolling(3).at(2021).to_numpy().ravel(), means
    )

    baseline, end = (by_hand(cells[years == year])[0] for year in (2018, 2021))
    goal = brs.target(pickle.loads(pickle.dumps(forecast)), by=2021, percent_below=1, baseline=2018)
    assert goal.probability == (end <= 0.99 * baseline).mean()
    assert goal.baselines["Total"] == pytest.approx(np.median(baseline))


@pytest.mark.parametrize(
    "outcome", ["risk_index", "deaths - people / 1000 + sqrt(people)", "deaths_per_million"]
)
def test_a_rate_with_no_known_parts_has_no_total(outcome, tmp_path):
    table = regions().assign(risk_index=lambda x: 50 + x["deaths_per_1000"] ** 2)
    table["deaths_per_million"] = np.random.default_rng(0).integers(40, 60, len(table))
    fit = panel(table, outcome, outcome_kind="rate" if "million" in outcome else None)
    forecast = fit.forecast(6)
    for call in (
        forecast.total,
        forecast.annual,
        lambda: brs.target(forecast, by="2021Q4", below=1),
    ):
        with pytest.raises(brs.InputError, match=r"cannot be added up.*ratio of its parts"):
            call()
    assert 0 <= brs.target(forecast, by="2021Q4", below=50, group="A", rolling=4).probability <= 1
    assert headline(forecast) is None


def test_a_held_denominator_is_said_and_an_unknown_kind_is_asked():
    table = regions()
    assert (
        "people is held at its last value"
        in said(panel(table, "deaths / people").forecast(2).total)[1]
    )
    assert not said(panel(table, "deaths / people").forecast(2, {"people": "last"}).total)[1]
    assert "in proportion to deaths / people" in panel(table, "deaths_per_1000").model.describe(
        table
    )
    unknown = table.assign(y=table["deaths"] ** 0.5)
    with pytest.raises(brs.InputError, match="outcome_kind"):
        panel(unknown, "y").forecast(2).total()
    assert not said(panel(unknown, "y", outcome_kind="amount").forecast(2).total)[1]
    assert not said(panel(table).forecast(2).total().annual)[1]


def test_a_group_that_stops_is_named_unless_it_has_ended():
    table = regions(dates=pd.date_range("2000", "2019", freq="YS"))
    merged = table["region"].isin(["A", "B"]) & (table["date"] >= "2012")
    table = table.assign(region=table["region"].mask(merged, "AB"))
    table = table.groupby(["region", "date"], as_index=False)[["deaths", "people"]].sum()
    _, text = said(panel(table, accept=["merger"]).forecast(2).total)
    assert "A (2011), B (2011)" in text and "ended=" in text
    fit = panel(table, ended={"A": 2011, "B": 2011})
    total, text = said(fit.forecast(2).total)
    assert not text and fit.forecast(2).groups == ["AB", "C", "D"]
    np.testing.assert_allclose(total.history, table.groupby("date")["deaths"].sum())
    assert set(brs.rank(fit, at=2019, per="people").index) == {"AB", "C", "D"}
    assert set(brs.probability_safer(fit, at=2005, per="people")) == set("ABCD")
    for ended, problem in (({"A": 2005}, "it has figures"), ({"Z": 2011}, "no group")):
        with pytest.raises(brs.InputError, match=problem):
            panel(table, ended=ended)


def test_sums_are_found_within_each_of_two_group_columns():
    parts = regions(names="ABCDEF").drop(columns=["people", "deaths_per_1000"])
    parts["user"] = parts["region"].map(
        dict(zip("ABCDEF", ["foot", "bike", "car"] * 2, strict=True))
    )
    parts["region"] = np.where(parts["region"] < "D", "North", "South")
    every = parts.groupby(["region", "date"], as_index=False)["deaths"].sum().assign(user="any")
    forecast = panel(
        pd.concat([parts, every], ignore_index=True), group=["region", "user"]
    ).forecast(2)
    np.testing.assert_allclose(forecast.total().history, parts.groupby("date")["deaths"].sum())
    by_region = parts.pivot_table("deaths", "date", "region", "sum")
    np.testing.assert_allclose(forecast.total("region").history, by_region)
    assert forecast.total("user").groups == ["bike", "car", "foot"]


def test_an_excluded_period_that_counts_in_a_year_is_said():
    fit = fit_at_some_points(
        brs.StateSpace("log(deaths) ~ 1", "date", exclude=["2020Q2"]), regions(names="A")
    )
    assert "excludes 2020Q2" in said(fit.forecast(2).annual)[1].replace("-Q", "Q").replace(
        " Q", "Q"
    )


def test_a_ranking_pools_a_ratio_over_the_year_and_divides_no_rate_again():
    table = regions().rename(columns={"people": "population"})
    year = table[table["date"].dt.year == 2019].groupby("region")[["deaths", "population"]].sum()
    pooled = 1000 * year["deaths"] / year["population"]
    found = brs.rank(panel(table, "1000 * deaths / population"), at=2019)["observed"]
    np.testing.assert_allclose(found.sort_index(), pooled)
    rounded = table.assign(per_million=(1000 * table["deaths_per_1000"]).round()).drop(
        columns="deaths"
    )
    found = brs.rank(panel(rounded, "per_million", outcome_kind="rate"), at=2019)
    np.testing.assert_allclose(found["observed"].sort_index(), 1000 * pooled, rtol=0.01)


def test_what_a_law_avoided_of_a_ratio_is_pooled():
    table = regions().assign(law=lambda x: 1 * (x["date"] >= "2018"))
    fit = fit_at_some_points(
        brs.StateSpace("log(deaths / people) ~ law", "date", group="region"), table
    )
    after, beta = table[table["law"] == 1], inference_of(fit).draws()["beta"][:, 0]
    expected = (after["deaths"].sum() / after["people"].sum() * np.expm1(-beta)).mean()
    assert brs.effects(fit).loc[("law", "avoided_on_average"), "mean"] == pytest.approx(expected)
    assert brs.contrast(fit, after.assign(law=0)).loc["change", "mean"] == pytest.approx(expected)


def test_the_risk_of_a_monthly_model_is_pooled_over_its_own_traffic():
    model = brs.LatentRisk("drivers", "kms", "date")
    forecast = fit_at_some_points(model, brs.load_dataset("uk_seatbelts").iloc[-40:-5]).forecast(5)
    deaths, traffic, risk = (forecast[name].annual().draws for name in ("drivers", "kms", "risk"))
    np.testing.assert_allclose(risk, deaths / traffic)


def test_sites_are_ranked_on_their_average_for_a_period():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        [(f"S{i}", year) for i in range(30) for year in range(2012, 2020)], columns=["site", "year"]
    )
    table["crashes"] = rng.poisson(np.repeat(rng.gamma(6, 2, 30), 8))
    table.loc[len(table)] = ["New", 2019, 70]
    model = brs.CountRegression("crashes ~ 1", "poisson", ["Intercept"], group="site", time="year")
    found = brs.screen(model.fit(table, draws=200, chains=2, seed=1, progress=False), top=1)
    assert found.index[0] == "New" and found["p_worst"].iloc[0] > 0.95
    assert found["expected"].iloc[0] < found["expected"].median()


def test_a_panel_keeps_the_population_of_a_year_that_lacks_deaths(tmp_path):
    rows = pd.DataFrame(
        [(c, y) for c in ("FRA", "ITA", "MAR") for y in range(2000, 2010)],
        columns=["country", "year"],
    )
    rows.assign(value=1e7 + 1e5 * (rows["year"] - 2000)).to_csv(
        tmp_path / "people.csv", index=False
    )
    rows.query("country != 'MAR' or year < 2004").assign(value=900).to_csv(
        tmp_path / "deaths.csv", index=False
    )
    table = brs.read_panel({name: tmp_path / f"{name}.csv" for name in ("deaths", "people")})
    last = table.set_index(["country", "year"]).loc["MAR", 2009]
    assert last["people"] == 1.09e7 and np.isnan(last["deaths"])


def test_a_denominator_that_groups_share_counts_once():
    table = pd.concat(
        [
            regions().assign(user="car"),
            regions().assign(user="foot", deaths=lambda x: x["deaths"] // 3 + 7),
        ]
    )
    forecast = panel(table, "deaths / people", ["region", "user"]).forecast(6, {"people": "last"})
    deaths, people = (
        table.pivot_table("deaths", "date", "region", "sum"),
        regions().pivot_table("people", "date", "region"),
    )
    total, text = said(forecast.total)
    assert "only once" in text
    np.testing.assert_allclose(total.history, deaths.sum(axis=1) / people.sum(axis=1))
    np.testing.assert_allclose(forecast.total("region").history, deaths / people)
    by_year = [x.sum(axis=1).groupby(x.index.year).sum()[:-1] for x in (deaths, people)]
    np.testing.assert_allclose(total.annual().history, by_year[0] / by_year[1])
    on_foot = table[table["user"] == "foot"].groupby("date")["deaths"].sum()
    np.testing.assert_allclose(
        forecast.total("user").select("foot").history, on_foot / people.sum(axis=1)
    )


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("killed_mio_inhabitants", "unknown"),
        ("deaths100k", "unknown"),
        ("rate", "unknown"),
        ("deaths_per_quarter", "amount"),
        ("KilledPerCapita", "unknown"),
    ],
)
def test_a_columns_kind(name, kind):
    table = (
        regions(names="A")
        .drop(columns="deaths_per_1000")
        .assign(people=lambda x: 1e5 + 50 * x.index)
    )
    table[name] = (1e6 * table["deaths"] / table["people"]).round()
    found = brs.StateSpace(f"log({name}) ~ 1", "date").rows(table).kind
    assert ("unknown" if found.is_unknown else found.of) == kind


def test_a_target_says_what_its_figures_are():
    table = regions(names="A")
    model = brs.StateSpace("log(100000 * deaths / people) ~ 1", "date", exclude=["2018Q2"])
    forecast = fit_at_some_points(model, table).forecast(6, {"people": "last"})
    goal = brs.target(forecast, by=2021, percent_below=10, baseline=2018)
    assert "in an average quarter" in repr(goal)
    assert Labels().name(forecast.name) == "deaths per 100,000 people"
    assert Labels().unit(forecast.name).size == 1
    table = regions().query("region != 'D' or date < '2019'")
    forecast = panel(table, ended={"D": 2018}).forecast(6)
    assert "includes D" in repr(brs.target(forecast, by=2021, percent_below=10, baseline=2018))
    assert "includes D" not in repr(brs.target(forecast, by=2021, percent_below=10, baseline=2019))
