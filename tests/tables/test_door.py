"""What is found in a table is acted on, or refused with the argument that settles it."""

import contextlib
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from tests.helpers import fit_at_some_points, outside_table

pytestmark = pytest.mark.filterwarnings("ignore::bayes_rs.DataWarning")


def months(mean=300, start="2010-01", end="2017-12", seed=0):
    rng, dates = np.random.default_rng(seed), pd.date_range(start, end, freq="MS")
    season = 1 + 0.2 * np.sin(2 * np.pi * dates.month / 12)
    table = pd.DataFrame({"date": dates, "deaths": rng.poisson(mean * season)})
    return table.assign(traffic=rng.normal(100, 8, len(dates)).round(1))


def panel(sizes, years=range(2000, 2020), seed=0):
    rng = np.random.default_rng(seed)
    table = pd.MultiIndex.from_product([sizes, years]).to_frame(False, ["area", "year"])
    return table.assign(deaths=rng.poisson(table["area"].map(sizes) * 0.98 ** (table.year - 2000)))


def sites(count=500):
    rng = np.random.default_rng(0)
    aadt, road = rng.lognormal(8.5, 0.7, count), rng.choice([*"abc"], count)
    crashes = rng.poisson((aadt / 5000) ** 0.8 * rng.gamma(4, 0.25, count))
    return pd.DataFrame({"aadt": aadt, "road": road, "crashes": crashes})


def scaled(table, rows, share):
    deaths = table["deaths"].to_numpy().copy()
    deaths[rows] = deaths[rows] * share
    return table.assign(deaths=deaths)


def left_out(model, table):
    return sorted(set(range(len(table))) - set(model.rows(table).position))


def series(formula="log(deaths) ~ 1", **options):
    return brs.StateSpace(formula, "date", **options)


def areas(**options):
    return brs.StateSpace("deaths ~ 1", "year", group="area", **options)


# Unfinished periods.
@pytest.mark.parametrize(
    "model",
    [
        series(),
        series("deaths ~ 1", family="negative_binomial"),
        series("log(1000 * deaths / traffic) ~ 1"),
        brs.Arima("log(deaths) ~ 1", "date"),
        brs.BoxCox("bc(deaths) ~ bc(traffic)", "date"),
        brs.LatentRisk("deaths", "traffic", "date"),
        brs.CountRegression("deaths ~ 1", time="date"),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.parametrize("rows", [[95], [94, 95], [0]])
def test_every_family_leaves_out_the_unfinished_ends(model, rows):
    def with_deaths(table):
        found = model.rows(table)
        return sorted(set(range(96)) - set(found.position[found.measure == 0]))

    assert with_deaths(months()) == []
    assert with_deaths(scaled(months(), rows, 0.3)) == rows


def test_a_fit_without_its_unfinished_month_is_the_fit_of_the_rest(tmp_path):
    table = scaled(months(), [95], 0.2)
    fit, rest = (fit_at_some_points(series(), rows) for rows in (table, table.iloc[:-1]))
    fit.save(tmp_path / "fit.nc")
    for other in (fit, brs.load(tmp_path / "fit.nc")):
        pd.testing.assert_frame_equal(
            other.forecast(13).annual().table(), rest.forecast(13).annual().table()
        )


def test_a_low_end_stays_where_something_explains_it():
    table = scaled(months(), [95], 0.3).assign(closed=[0] * 95 + [1], days=[30] * 95 + [9])
    assert left_out(series(), table) == [95]
    assert not left_out(series(accept=["unfinished_period"]), table)
    assert not left_out(series(complete={"2017-12": 0.3}), table)
    assert not left_out(series("log(deaths) ~ closed"), table)
    assert not left_out(series("log(deaths) ~ offset(log(days))"), table)
    assert not left_out(series("log(deaths / days) ~ 1"), table)
    assert not left_out(series("log(deaths) ~ open"), table.assign(open=["yes"] * 95 + ["no"]))
    people = table.assign(people=1e6 + 1e4 * ((table.index + 1) // 12))  # it moves every year
    assert left_out(series("log(deaths) ~ log(people)"), people) == [95]
    with pytest.raises(brs.InputError, match="Check the shares"):
        series(complete={"2017-12": 0.1}).rows(table)


def test_a_last_month_with_none_of_a_usual_five_is_chance():
    table = months().assign(deaths=np.tile([4, 6, 5], 32))
    assert not left_out(series("deaths ~ 1"), scaled(table, [95], 0))


def test_a_last_figure_that_may_or_may_not_be_whole_is_refused():
    table = scaled(months(3000), [95], 0.7)
    with pytest.raises(brs.InputError, match=r"2017-12.*complete=.*accept=\['unfinished_period'\]"):
        series().rows(table)
    assert not left_out(series(accept=["unfinished_period"]), table)


def test_a_low_end_after_a_new_law_or_a_long_slide_is_refused():
    with pytest.raises(brs.InputError, match="2017-12"):
        series("log(deaths) ~ step('2017-11')").rows(scaled(months(), [95], 0.2))
    with pytest.raises(brs.InputError, match="2017-12"):
        series().rows(scaled(months(), slice(92, 96), np.array([0.55, 0.45, 0.25, 0.1])))


@pytest.mark.parametrize("seed", range(5))
def test_a_lasting_fall_a_freak_and_a_short_seasonal_series_lose_nothing(seed):
    table = months(seed=seed)
    for length in (5, 6, 8):
        assert not left_out(series(), scaled(table, slice(-length, None), 0.5))
    assert not left_out(series(), scaled(table, [83], 3))
    summery = scaled(table, np.flatnonzero(table["date"].dt.month.between(4, 10)), 4)
    assert not any(left_out(series(), summery[:length]) for length in (12, 13, 18, 24, 25))
    years = panel({"A": 400}, seed=seed)
    assert not left_out(brs.StateSpace("deaths ~ 1", "year"), scaled(years, [1, 18], 4))


@pytest.mark.parametrize("growth", [0.9, 1.0, 1.12])
def test_half_a_year_is_found_under_a_trend_and_after_the_pandemic(growth):
    years = np.arange(2005, 2024)
    means = 2000 * growth ** (years - 2015) * np.where(np.isin(years, [2020, 2021]), 0.82, 1)
    table = pd.DataFrame({"year": years, "deaths": np.random.default_rng(0).poisson(means)})
    assert not left_out(brs.StateSpace("deaths ~ 1", "year"), table)
    with contextlib.suppress(brs.InputError):  # near 60% of the usual it is asked about
        assert left_out(brs.StateSpace("deaths ~ 1", "year"), scaled(table, [18], 0.5)) == [18]


@pytest.mark.parametrize(
    ("end", "share", "stays"),
    [("2020-04", 0.35, True), ("2020-04", 0.04, False), ("2021-01", 0.5, True)],
)
def test_a_month_of_lockdown_is_whole_unless_it_is_far_lower_still(end, share, stays):
    table = scaled(months(1000, "2012-01", end), [-1], share)
    assert (not left_out(series(), table)) == stays


def test_one_late_group_and_a_year_that_is_a_little_short_everywhere():
    table = panel({"A": 400, "B": 300, "C": 500})
    assert left_out(areas(), scaled(table, [39], 0.3)) == [39]
    small = panel(dict.fromkeys(range(30), 8))
    last = np.flatnonzero(small["year"] == 2019)
    assert left_out(areas(), scaled(small, last, 0.5)) == last.tolist()


# Groups.
def test_zeros_after_a_groups_records_stop_are_gaps():
    table = scaled(panel({"A": 40, "B": 30, "tiny": 0.4}), slice(35, 40), 0)
    assert left_out(areas(), table) == list(range(35, 40))
    assert not left_out(areas(accept=["stopped_records"]), table)
    assert left_out(series("deaths ~ 1"), scaled(months(40), slice(24, 36), 0)) == [*range(24, 36)]
    shut = scaled(months(40), np.flatnonzero(months()["date"].dt.month < 4), 0)
    assert not left_out(series("deaths ~ 1"), shut)


def test_a_sum_of_other_groups_is_not_fitted():
    table = panel({"A": 400, "B": 300, "C": 500, "D": 90})
    sums = [
        rows.groupby("year", as_index=False)["deaths"].sum().assign(area=name)
        for name, rows in {"Land": table, "West": table.query("area < 'C'")}.items()
    ]
    given = pd.concat([*sums, table], ignore_index=True)
    assert areas().rows(given).groups == ("A", "B", "C", "D")
    assert len(areas(accept=["sum_of_groups"]).rows(given).groups) == 6


@pytest.mark.parametrize(
    ("old", "new"), [(["A", "B"], "AB"), (["B"], "Bee"), (["B"], "A")], ids=str
)
def test_mergers_and_renamings_are_counted_once(old, new):
    table = panel({"A": 400, "B": 300, "C": 500, "D": 200, "E": 250})
    table.loc[table["area"].isin(old) & (table["year"] > 2012), "area"] = new
    table = table.groupby(["area", "year"], as_index=False).sum()
    assert areas().rows(table).ends == dict.fromkeys(old, 2012)
    assert not areas(accept=["merger"]).rows(table).ends


def test_smooth_figures_are_not_taken_for_a_near_sum():
    table = panel({"A": 1, "B": 1, "C": 1}).assign(deaths=np.repeat([9000, 4000, 4200], 20))
    assert len(areas().rows(table.eval("deaths = deaths + 40 * (year - 2000)")).groups) == 3


def test_a_merger_that_brings_its_population_with_it_is_no_question():
    table = panel({"A": 400, "B": 300, "C": 500, "D": 200}).assign(population=1e6)
    table.loc[table["area"].eq("B") & (table["year"] > 2012), "area"] = "A"
    table = table.groupby(["area", "year"], as_index=False).sum()
    model = brs.StateSpace("log(deaths) ~ offset(log(population))", "year", group="area")
    assert model.rows(table).ends == {"B": 2012}


def test_a_group_that_split_off_is_in_no_baseline_twice():
    table = panel({"A": 500, "B": 300, "C": 400, "D": 200, "E": 250})
    table.loc[table["area"].eq("B") & (table["year"] < 2012), "area"] = "A"
    table = table.groupby(["area", "year"], as_index=False).sum()
    total = fit_at_some_points(areas(), table).forecast(2).total()
    np.testing.assert_allclose(total.history, table.groupby("year")["deaths"].sum())


def test_a_renaming_is_told_from_a_group_that_is_late_or_new():
    table = panel({"A": 400, "B": 300, "C": 500, "late": 650, "new": 1400})
    table.loc[table["area"].eq("B") & (table["year"] > 2018), "area"] = "Bee"
    table = table.query("(area != 'late' or year < 2019) and (area != 'new' or year > 2018)")
    assert areas().rows(table).ends == {"B": 2018}


def test_a_group_that_only_stops_reporting_has_not_merged():
    table = panel({"A": 400, "B": 300, "C": 500}).query("area != 'B' or year < 2013")
    assert not areas().rows(table).ends


def test_a_baseline_with_no_crash_gives_way_to_the_next_level():
    table = sites().eval("crashes = crashes * (road != 'a')")
    fit = fit_at_some_points(brs.CountRegression("crashes ~ road"), table)
    assert {"beta[road[a]]", "beta[road[c]]"} <= set(fit.summary().index)


# Time.
def test_a_forecast_takes_the_regressors_that_the_table_holds():
    table = months()
    given = table.assign(deaths=table["deaths"].mask(table.index >= 90))
    fit = fit_at_some_points(series("log(deaths) ~ log(traffic)"), given)
    asked = fit.forecast(6, {"traffic": table["traffic"].iloc[90:].tolist()})
    np.testing.assert_allclose(fit.forecast(6).draws, asked.draws)
    with pytest.raises(brs.InputError, match="lacks 'traffic'"):
        fit.forecast(7)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("step('2010-10')", [0, 0.25, 1, 1]),
        ("step(2010)", [0, 1, 1, 1]),
        ("window('2010-07', '2011-03')", [0, 0.5, 0.25, 0]),
    ],
)
def test_a_law_that_starts_within_a_period_is_that_periods_fraction(term, expected):
    model = brs.StateSpace(f"deaths ~ {term}", "year")
    values = model.parsed.regressors(model.rows(panel({"A": 400}))).values
    np.testing.assert_allclose(values[9:13, 0], expected, atol=0.005)


def test_weeks_are_added_by_iso_year_and_a_53rd_is_no_rise():
    mondays = pd.date_range("2013-12-30", "2018-12-24", freq="W-MON")
    deaths = np.random.default_rng(0).poisson(500, len(mondays))
    fit = fit_at_some_points(series(), pd.DataFrame({"date": mondays, "deaths": deaths}))
    years = fit.forecast(52).annual()
    totals = pd.Series(deaths).groupby(mondays.isocalendar()["year"].to_numpy()).sum()
    np.testing.assert_allclose(years.past.values(np.arange(5))[0], totals)
    change = brs.explain(fit, 2014, 2015).table().at["total", "mean"]
    assert abs(change) < 400 < totals[2015] - totals[2014]


def test_months_that_no_year_records_are_no_part_of_its_total():
    table = months().query("4 <= date.dt.month <= 10")
    forecast = fit_at_some_points(series(), table).forecast(14)
    summer = forecast.draws.isel(time=slice(5, 12)).sum("time")
    np.testing.assert_allclose(forecast.annual().at(2018), summer)


# Refusals.
def refusals():
    table, roads = months(), sites()
    counts = brs.CountRegression
    stray = panel({"A": 400}).replace({"year": {2019: 2091}})
    mixed = pd.concat([months(3600, "2000", "2009-12").iloc[::12], table])
    for code in (-99, 9999, 0):
        coded = table.assign(traffic=table["traffic"].mask(table.index == 92, code))
        yield "missing_code", "2017-09", series("log(deaths) ~ traffic"), coded
    coded = roads.assign(lanes=[-1, 2, 3, 4, 2] * 100)
    yield "missing_code", "'lanes' is -1", counts("crashes ~ lanes"), coded
    yield "no_zeros", "never 0", counts("crashes ~ log(aadt)"), roads.query("crashes > 0")
    for outcome in ("log(deaths + 1)", "log(0.001 + deaths)", "log1p(deaths)"):
        yield "log_of_zero", "deaths is 0 in", series(f"{outcome} ~ 1"), months(3)
    yield "offset_without_log", r"offset\(log\(aadt", counts("crashes ~ offset(aadt)"), roads
    ratio = series("log(deaths) ~ traffic / people")
    yield "nested_terms", r"I\(traffic / ", ratio, table.assign(people=table.index + 50)
    yield "stray_date", "2091", brs.StateSpace("deaths ~ 1", "year"), stray
    yield "mixed_spacing", "12 months apart", series(), mixed
    regions = panel({"A": 400, "B": 300, "C": 500, "D": 200, "unknown": 150})
    whole = regions.groupby("year", as_index=False)["deaths"].sum().assign(area="Land")
    yield "sum_of_groups", "Land", areas(), pd.concat([regions[:80], whole])
    renamed = regions.assign(area=regions["area"].mask(regions.index.isin(range(32, 40)), "Bee"))
    yield "merger", "B stops in 2010, and Bee", areas(), renamed.drop(31)
    absorbed = renamed.replace({"Bee": "A"}).groupby(["area", "year"], as_index=False).sum()
    law = brs.StateSpace("deaths ~ step(2012)", "year", group="area")
    yield "merger", "A seems to take in", law, absorbed
    yield "offset_without_log", r"log\(aadt", counts("crashes ~ offset(log10(aadt))"), roads
    yield "log_of_zero", "deaths is 0", series("log((deaths + 1) / traffic) ~ 1"), months(3)
    with_total = pd.concat([roads, roads[["aadt", "crashes"]].sum().to_frame().T])
    yield "sum_of_groups", "sum of all", counts("crashes ~ log(aadt)"), with_total


@pytest.mark.parametrize(("finding", "words", "model", "table"), list(refusals()))
def test_a_refusal_names_the_rows_and_accept_settles_it(finding, words, model, table):
    with pytest.raises(brs.InputError, match=rf"{words}.*accept=\['{finding}'\]"):
        model.fit(table)
    assert len(replace(model, accept=[finding]).rows(table))


def test_what_only_looks_like_such_a_fault_is_taken_in_silence():
    table = months().eval("change = traffic - 100").assign(snow=lambda rows: rows.change.clip(0))
    table["log_traffic"] = np.log(table["traffic"])
    for formula in (
        "log(deaths + 1) ~ snow",
        "log(deaths) ~ change + offset(log_traffic)",
        "log(deaths) ~ I(traffic / (snow + 1))",
    ):
        assert not series(formula).rows(table).notes


# Names.
NAMES = ["speed_deaths", "rate_of_x", "laenge", "mean_index", "days_open", "total", "x1"]


@pytest.mark.parametrize("turn", range(len(NAMES)))
@pytest.mark.parametrize(
    "make",
    [
        lambda y, x, z: brs.CountRegression(f"{y} ~ log({x}) + offset(log({z}))"),
        lambda y, x, z: brs.StateSpace(f"log({y}) ~ log({x})", "year", group="area"),
        lambda y, x, z: brs.StateSpace(f"{y} ~ {x}", "year", group="area", family="poisson"),
    ],
    ids=["sites", "logged", "poisson"],
)
def test_renaming_the_columns_changes_no_figure_or_gets_a_question(make, turn):
    rng, table = np.random.default_rng(0), panel({"A": 40, "B": 90, "C": 200})
    table = table.assign(aadt=rng.lognormal(8, 0.3, 60), size=rng.uniform(1, 2, 60))
    usual, other = ("deaths", "aadt", "size"), np.roll(NAMES, turn)[:3].tolist()
    renamed = table.rename(columns=dict(zip(usual, other, strict=True)))
    try:
        fit = fit_at_some_points(make(*other), renamed)
    except brs.InputError as question:
        assert "outcome_kind" in str(question)
        fit = fit_at_some_points(replace(make(*other), outcome_kind="count"), renamed)
    expected = fit_at_some_points(make(*usual), table)
    np.testing.assert_allclose(fit.idata.log_likelihood["y"], expected.idata.log_likelihood["y"])
    np.testing.assert_allclose(brs.effects(fit), brs.effects(expected))


def test_screening_asks_what_an_offset_is_unless_the_manual_names_it():
    table = sites().assign(rain_days=np.tile([100, 200], 250))
    model = brs.CountRegression("crashes ~ offset(log(rain_days))")
    with pytest.raises(brs.InputError, match="rain_days"):
        brs.screen(fit_at_some_points(model, table))
    assert len(brs.screen(fit_at_some_points(model, table), per="rain_days")) == 500


# From records to counts.
def records(first="2015-01-01", last="2019-12-31", count=3000):
    rng, days = np.random.default_rng(0), pd.date_range(first, last)
    return pd.DataFrame(
        {
            "crash_id": np.arange(count),
            "date": rng.choice(days, count),
            "route": "A",
            "at": rng.uniform(0, 20, count).round(2),
            "severity": rng.choice(["Fatal", "Slight"], count, p=[0.1, 0.9]),
        }
    )


ROADS = pd.DataFrame({"route": "A", "begin": range(20), "end": range(1, 21), "aadt": 5000})
PLACES = {name: name for name in ("route", "at", "begin", "end")} | {"time": "date"}
COUNTERS = {
    "count": lambda table, **options: brs.count_crashes(table, "date", period="year", **options),
    "place": lambda table, **options: brs.place_crashes(table, ROADS, **PLACES, **options),
}


@pytest.mark.parametrize("count", COUNTERS.values(), ids=COUNTERS)
def test_casualties_are_counted_as_crashes_by_their_id_or_refused(count):
    crashes = records()
    casualties = pd.concat([crashes, crashes.iloc[::3].assign(severity="Slight")])
    with pytest.raises(brs.InputError, match="id='crash_id'"):
        count(casualties.sort_values("crash_id"))
    counted = count(casualties, id="crash_id", severity={"fatal": ["Fatal"]})
    assert counted["crashes"].sum() == 3000
    assert counted["fatal"].sum() == crashes["severity"].eq("Fatal").sum()
    name = "casualties" if count is COUNTERS["count"] else "crashes"
    assert count(casualties, accept=["casualty_rows"])[name].sum() == 4000


def test_a_crashs_total_on_each_of_its_rows_is_added_once():
    crashes = records().assign(hurt=np.tile([1, 2, 3], 1000))
    rows = crashes.loc[crashes.index.repeat(crashes["hurt"])]
    assert COUNTERS["count"](rows, id="crash_id", totals=["hurt"])["hurt"].sum() == 6000


@pytest.mark.parametrize("count", COUNTERS.values(), ids=COUNTERS)
def test_years_that_the_records_cover_in_part_are_not_fitted(count):
    table = count(records("2015-03-01", "2019-10-31"))
    group, time = ("site", "year") if "site" in table else (None, "date")
    rows = brs.CountRegression("crashes ~ 1", group=group, time=time).rows(table)
    assert set(rows.time) == {2016, 2017, 2018}


@pytest.mark.parametrize("count", COUNTERS.values(), ids=COUNTERS)
@pytest.mark.parametrize("year", ["2091", "2009", "2023"])
def test_a_mistyped_year_is_refused(count, year):
    crashes = records()
    crashes.loc[7, "date"] = pd.Timestamp(f"{year}-05-05")
    with pytest.raises(brs.InputError, match=year):
        count(crashes)


def test_counting_says_nothing_of_whole_records_and_gives_no_zeros_after_they_stop():
    for count in (40, 3000):
        with warnings.catch_warnings(action="error"):
            for period in ("year", "month", "day"):
                brs.count_crashes(records(count=count), "date", period=period)
    crashes = pd.concat([records(), records(last="2019-06-30").assign(route="B")])
    table = brs.count_crashes(crashes.drop(columns="crash_id"), "date", group="route")
    assert table.groupby("route")["date"].max().dt.month.to_dict() == {"A": 12, "B": 6}


def test_a_filter_does_not_shorten_the_span_of_the_records(tmp_path):
    crashes = records(count=400)
    crashes.loc[crashes["date"] >= "2019-11", "severity"] = "Slight"
    crashes.to_csv(tmp_path / "crashes.csv", index=False)
    fatal = brs.read_table(tmp_path / "crashes.csv", filter={"severity": "Fatal"})
    assert len(brs.count_crashes(fatal, "date")) == 60


def test_a_road_that_is_listed_for_each_direction_is_refused():
    divided = pd.concat([ROADS.assign(way="N"), ROADS.iloc[5:9].assign(way="S")])
    with pytest.raises(brs.InputError, match=r"accept=\['divided_road'\]"):
        brs.place_crashes(records(), divided, **PLACES)


# Real tables.
FINISHED = {
    "europe_annual.csv": ("fatalities", "year", "country"),
    "world_annual.csv": ("fatalities", "year", "country"),
    "who_annual.csv.gz": ("deaths", "year", "country"),
    "england_north_annual.csv": ("deaths", "year", "authority"),
    "australia_road_users.csv": ("deaths", "date", "road_user"),
    "spain_monthly.csv": ("deaths", "date", None),
    "germany_monthly.csv": ("accidents", "date", None),
    "chile_daily.csv": ("crashes", "date", None),
    "usa_annual.csv": ("fatalities", "year", None),
    "linz_monthly.csv": ("seniors_accidents", "date", None),
    "brazil_monthly.csv": ("fed_deaths", "date", None),
}


@pytest.mark.long
@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_table_loses_no_row(name):
    table, (outcome, time, group) = outside_table(name), FINISHED[name]
    rows = brs.StateSpace(f"{outcome} ~ 1", time, group=group).rows(table)
    assert len(rows) == table[outcome].count() and not rows.ends
