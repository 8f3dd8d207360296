"""With no options, a series gets the model that we would advise."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_rs as brs
from bayes_rs.core.door import resolve
from bayes_rs.core.fit import inference_of
from bayes_rs.reporting.contents import Contents
from tests.helpers import classic, fit_at_one_point, outside_table, series_of

QUICK = {"seed": 1, "progress": False}
YEARS, MONTHS = np.arange(1990, 2020), pd.date_range("2008", "2019-12", freq="MS")


def counts(times, means, seed=1, **columns):
    deaths = np.random.default_rng(seed).poisson(means + np.zeros(len(times)))
    return pd.DataFrame({"t": times, "deaths": deaths, **columns})


def chosen(formula, table, **options):
    return series_of(brs.StateSpace(formula, "t", **options), table).model


def marks(formula, table, **options):
    series = series_of(brs.StateSpace(formula, "t", **options), table)
    return [mark.label(series.rows) for mark in series.marks]


# What is chosen.


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("deaths ~ 1", "poisson_lognormal"),
        ("log(deaths) ~ 1", "poisson_lognormal"),
        ("I(deaths + hurt) ~ 1", "poisson_lognormal"),
        ("deaths ~ offset(log(people))", "poisson_lognormal"),
        ("deaths ~ offset(hurt)", "normal"),
        ("log(deaths / people) ~ 1", "lognormal"),
        ("I(deaths / people) ~ 1", "normal"),
        ("vehicles ~ 1", "lognormal"),  # whole numbers, and far steadier than counts
    ],
)
def test_the_likelihood_follows_the_outcome(formula, family):
    others = {"hurt": 300 + YEARS**2 % 37, "people": 1e6 * 1.01 ** (YEARS - 1990)}
    table = counts(YEARS, 200, **others, vehicles=np.round(500 * 1.03 ** (YEARS - 1990)))
    assert chosen(formula, table).family == family


@pytest.mark.parametrize(
    ("terms", "slope", "waves"),
    [
        ("1", "damped", 11),
        ("number", None, 11),
        ("harmonics(2)", "damped", 7),
        ("C(month)", "damped", 0),
    ],
)
def test_a_slope_and_a_season_are_there_unless_terms_stand_for_them(terms, slope, waves):
    table = counts(MONTHS, 80, number=np.arange(len(MONTHS)), month=MONTHS.month)
    series = series_of(brs.StateSpace(f"deaths ~ {terms}", "t"), table)
    assert (series.model.slope, len(series.waves.names)) == (slope, waves)
    assert series.model.seasonal == ("fixed" if waves else None)


def test_options_are_honoured_and_the_chosen_model_is_kept_and_saved(tmp_path):
    table = counts(MONTHS, 80)
    given = {"slope": None, "seasonal": None, "family": "normal"}
    assert chosen("deaths ~ 1", table, **given).arguments().items() >= given.items()
    assert brs.StateSpace("deaths ~ 1", "t", slope=False).slope is None  # as in a study
    fit = brs.StateSpace("deaths ~ 1", "t").fit(table, **QUICK)
    assert "auto" not in fit.model.arguments().values()
    assert "a fixed seasonal pattern" in " ".join(fit.model.describe(table).split())
    fit.save(tmp_path / "fit.nc")
    again = brs.load(tmp_path / "fit.nc")
    assert again.model == fit.model
    pd.testing.assert_frame_equal(again.forecast(3).table(), fit.forecast(3).table())


def test_a_rate_whose_straight_line_would_cross_zero_is_logged():
    table = counts(YEARS, 900 * 0.95 ** (YEARS - 1990), people=1e6 * 1.01 ** (YEARS - 1990))
    assert chosen("I(deaths / people) ~ 1", table).family == "lognormal"


def test_a_count_gets_the_same_fit_with_and_without_log():
    table = counts(YEARS, 2)
    fits = (brs.StateSpace(f"{y} ~ 1", "t").fit(table, **QUICK) for y in ("deaths", "log(deaths)"))
    assert table["deaths"].min() == 0
    pd.testing.assert_frame_equal(*(fit.summary() for fit in fits))


# Trends, seasons and counts.


def test_a_steady_fall_goes_on():
    fit = brs.StateSpace("deaths ~ 1", "t").fit(
        counts(YEARS, 3000 * 0.95 ** (YEARS - 1990)), **QUICK
    )
    forecast = fit.forecast(11)
    assert brs.target(forecast, by=2030, percent_below=30, baseline=2019).probability > 0.6
    last = forecast.table().iloc[-1]
    assert last["lower"] < 3000 * 0.95**40 < last["upper"]


def test_spains_penalty_points():
    model = brs.StateSpace("deaths ~ step('2006-07')", "date")
    effects = brs.effects(model.fit(outside_table("spain_monthly.csv"), **QUICK))
    assert -16 < effects.xs("percent_change", level="measure")["median"].item() < -9


def test_a_strong_season_in_small_counts_is_as_under_the_exact_likelihood():
    """Motorcyclists in the north: next to none in winter, and twelve a month in summer."""
    means = 2 * np.exp(-1.8 * np.cos(2 * np.pi * (MONTHS.month.to_numpy() - 1) / 12))
    table = counts(MONTHS, means * 0.7 ** (MONTHS.year > 2014), law=1 * (MONTHS.year > 2014))
    model = brs.StateSpace("deaths ~ law", "t", slope=None)
    fit, exact = (one.fit(table, **QUICK) for one in (model, replace(model, family="poisson")))
    laws = [one.summary().loc["beta[law]", ["mean", "sd"]] for one in (fit, exact)]
    np.testing.assert_allclose(*laws, atol=0.02)
    months = [one.forecast(12, {"law": 1}).table()["mean"] for one in (fit, exact)]
    np.testing.assert_allclose(*months, rtol=0.1, atol=0.05)


def test_a_dummy_for_summer_keeps_its_meaning():
    summer = 1 * MONTHS.month.isin([6, 7, 8])
    fit = brs.StateSpace("deaths ~ summer", "t").fit(
        counts(MONTHS, 400 * 1.3**summer, summer=summer), **QUICK
    )
    effect = brs.effects(fit).loc["summer", "percent_change"]
    assert 24 < effect["lower"] < 30 < effect["upper"] < 36


@pytest.mark.long
def test_days_get_their_week_and_their_year_and_weather_bends_no_trend():
    days, rng = pd.date_range("2014", "2018-12-31"), np.random.default_rng(0)
    weather = np.convolve(rng.normal(0, 0.07, len(days)), 0.7 ** np.arange(20), "same")
    year = 0.2 * np.sin(2 * np.pi * days.day_of_year.to_numpy() / 365.25)
    pattern = 150 * np.exp(0.25 * (days.day_of_week == 4) + year)
    table = counts(days, pattern * np.exp(weather))[:-365]
    forecast = brs.StateSpace("deaths ~ 1", "t").fit(table, **QUICK).forecast(365)
    np.testing.assert_allclose(forecast.table()["median"], pattern[-365:], rtol=0.1)
    total = forecast.annual().table().iloc[0]
    assert total["lower"] < pattern[-365:].sum() < total["upper"] < 1.3 * total["lower"]


@pytest.mark.parametrize(
    "model", [classic("deaths ~ 1", "t", slope="fixed"), brs.Arima("deaths ~ 1", "t", drift=True)]
)
def test_no_model_forecasts_an_amount_below_zero(model):
    fit = model.fit(counts(YEARS, 300 * 0.91 ** (YEARS - 1990)), **QUICK)
    assert fit.forecast(11).draws.min() == 0


@pytest.mark.long
@pytest.mark.parametrize(
    "surge", [[1, 3, 10, 24], [4, 9, 14, 25, 38, 55, 90, 120], [10, 30, 100, 240]]
)
def test_a_small_groups_surge_does_not_explode_the_total(surge):
    years = np.arange(2005, 2020)
    tables = [
        counts(years, n * 0.98 ** (years - 2005), n, user=str(n)) for n in (900, 300, 150, 250)
    ]
    tables.append(pd.DataFrame({"t": years[-len(surge) :], "deaths": surge, "user": "new"}))
    fit = brs.StateSpace("deaths ~ 1", "t", group="user").fit(pd.concat(tables), **QUICK)
    last = fit.forecast(11).total().table().iloc[-1]
    assert last["mean"] < 2500 and last["upper"] < 6000


@pytest.mark.long
@pytest.mark.parametrize("gaps", [[], [5, 200]])
def test_weather_that_all_groups_share_does_not_widen_their_total(gaps):
    weather = np.exp(np.random.default_rng(0).normal(0, 0.07, len(MONTHS)))
    table = pd.concat(
        [counts(MONTHS, n * weather, n, user=str(n)) for n in (900, 500, 300)], ignore_index=True
    )
    whole = table.groupby("t", as_index=False)["deaths"].sum()
    pooled = brs.StateSpace("deaths ~ 1", "t", group="user").fit(table.drop(index=gaps), **QUICK)
    fits = pooled, brs.StateSpace("deaths ~ 1", "t").fit(whole, **QUICK)
    years = [fit.forecast(24).total().annual().table().iloc[-1] for fit in fits]
    assert pooled.diagnose().ok
    assert np.divide(*(year["upper"] - year["lower"] for year in years)) == pytest.approx(
        1, abs=0.3
    )


# Breaks.


def test_one_series_has_its_breaks_and_freak_periods_marked():
    rng = np.random.default_rng(0)
    level = 2000 * np.exp(np.cumsum(rng.normal(-0.02, 0.03, 30)))
    assert marks("deaths ~ 1", counts(YEARS, level)) == []
    table = counts(YEARS, level * 1.5 ** (YEARS >= 2010) * 0.6 ** (YEARS == 1999))
    assert marks("deaths ~ 1", table) == ["1999 pulse", "2010 step"]
    assert marks("deaths ~ step(2010)", table) == ["1999 pulse"]
    assert marks("deaths ~ 1", table, find_breaks=False) == []


def test_a_step_between_months_shows_in_the_months_around_it():
    """It is under three sds of one month's change."""
    table = counts(MONTHS, 80 * 1.5 ** (MONTHS >= "2014-07"))
    assert marks("deaths ~ 1", table) == ["2014-07 step"]


@pytest.mark.parametrize(("times", "sd"), [(YEARS[:12], 0.06), (YEARS, 0.06), (MONTHS[:48], 0.015)])
def test_few_series_without_a_break_get_a_mark(times, sd):
    walks = np.cumsum(np.random.default_rng(0).normal(0, sd, (60, len(times))), axis=1)
    tables = (counts(times, 800 * np.exp(walk), seed) for seed, walk in enumerate(walks))
    assert sum(bool(marks("deaths ~ 1", table)) for table in tables) <= 2


# The pandemic.


def with_a_dip(last, law=0.0):
    years = np.arange(1995, last + 1)
    dip = np.select([years == 2020, years == 2021], [0.8, 0.89], 1)
    means = 4000 * 0.98 ** (years - 1995) * dip * np.exp(law * (years >= 2020))
    traffic = 50 * 1.01 ** (years - 1995) * dip * (1 + 0.004 * np.sin(years))
    return counts(years, means, law=1 * (years >= 2020), traffic=traffic)


@pytest.mark.parametrize("last", [2020, 2021])
@pytest.mark.parametrize(
    "model", [brs.StateSpace("deaths ~ 1", "t"), brs.LatentRisk("deaths", "traffic", "t")]
)
def test_the_pandemic_passes(model, last):
    def in_2023(model):
        return model.fit(with_a_dip(last), **QUICK).forecast(3).table().set_index("time").loc[2023]

    truth = 4000 * 0.98**28
    assert in_2023(model)["median"] == pytest.approx(truth, rel=0.05)
    assert in_2023(replace(model, pandemic=False))["median"] != pytest.approx(truth, rel=0.05)


def test_the_pandemic_is_not_foreseen_and_can_be_moved_or_left_to_a_term():
    def spells(formula, table, **options):
        dip = series_of(brs.StateSpace(formula, "t", **options), table).dip
        return table["t"][dip.spell > 0].tolist() if dip else []

    table = with_a_dip(2024)
    assert spells("deaths ~ 1", table) == [2020, 2021]
    assert spells("deaths ~ 1", with_a_dip(2019)) == []
    assert spells("deaths ~ 1", table, pandemic=(2020, 2022)) == [2020, 2021, 2022]
    assert spells("deaths ~ pulse(2020)", table) == [2021]
    assert spells("deaths ~ window(2020, 2021)", table) == []
    assert spells("deaths ~ law", table) == [2020, 2021]
    with pytest.raises(brs.InputError, match="pandemic=False"):
        spells("deaths ~ covid", with_a_dip(2021).rename(columns={"law": "covid"}))


def test_a_years_dip_is_the_mean_of_its_months():
    dip = series_of(brs.StateSpace("deaths ~ 1", "t"), with_a_dip(2024)).dip
    months = np.array([[0, 0, 2.7, 2.7, 2.7, *[0.55] * 7], [0.55] * 12])
    np.testing.assert_allclose(dip.weights[1:], months.mean(axis=1))
    np.testing.assert_allclose(dip.noise_weights[1:], np.linalg.norm(months, axis=1) / 12)


def test_a_law_that_began_in_the_pandemic_is_not_credited_with_it():
    def interval(**options):
        fit = brs.StateSpace("deaths ~ law", "t", **options).fit(with_a_dip(2023), **QUICK)
        return brs.effects(fit).loc["law", "percent_change"][["lower", "upper"]].tolist()

    low, high = interval()
    assert low < 0 < high and interval(pandemic=False)[1] < 0


def test_a_law_just_after_the_pandemic_is_not_credited_with_what_lasted_of_it():
    months = pd.date_range("2010", "2024-12", freq="MS")
    table = counts(months, 250 * 0.85 ** (months >= "2020-03"), law=1 * (months >= "2022"))
    fit = brs.StateSpace("deaths ~ law", "t").fit(table, **QUICK)
    assert brs.effects(fit).at[("law", "percent_change"), "upper"] > 0


def test_explain_gives_the_pandemic_its_part():
    fit = brs.StateSpace("deaths ~ 1", "t").fit(with_a_dip(2024), **QUICK)
    part = brs.explain(fit, 2019, 2020).table().loc["pandemic"]
    assert part["lower"] < -0.2 * 4000 * 0.98**25 < part["upper"] < 0


# A law in a panel.


def states(effect_of, seed):
    rng, years, tables = np.random.default_rng(seed), np.arange(2000, 2020), []
    for number in range(12):
        age = years - (2006 + number % 4 if number < 8 else 9999)
        without = (3000 if number < 2 else 600) * np.exp(np.cumsum(rng.normal(0, 0.02, 20)))
        means = without * np.exp(effect_of(number, age) * (age >= 0))
        columns = {"state": f"S{number}", "law": 1 * (age >= 0), "saved": without - means}
        tables.append(counts(years, means, rng, **columns))
    return pd.concat(tables, ignore_index=True)


EFFECTS = {
    "common": (lambda number, age: -0.15, (), ()),
    "differs": (lambda number, age: -0.4 * (number < 2), ("law",), ()),
    "builds up": (lambda number, age: -0.06 * np.clip(age + 1, 0, 5), (), ("law",)),
}


@pytest.mark.long
@pytest.mark.parametrize("name", EFFECTS)
def test_what_a_law_avoided_whatever_the_shape_of_its_effect(name):
    effect_of, random, builds_up = EFFECTS[name]
    table = states(effect_of, 0)
    fit = brs.StateSpace("deaths ~ law", "t", group="state").fit(table, **QUICK)
    assert (fit.model.random, fit.model.builds_up) == (random, builds_up)
    avoided = brs.effects(fit).loc["law", "avoided"]
    assert avoided["median"] == pytest.approx(table["saved"].sum(), rel=0.3)
    assert "fewer deaths" in Contents.from_fit(fit).findings[0]


@pytest.mark.parametrize(("times", "late"), [(MONTHS, 3), (YEARS, 1)])
def test_a_law_that_acts_late_in_one_series_is_not_taken_for_a_break(times, late):
    age = np.arange(len(times)) - len(times) * 2 // 3
    table = counts(times, 900 * 0.75 ** (age >= late), law=1 * (age >= 0))
    fit = brs.StateSpace("deaths ~ law", "t").fit(table, **QUICK)
    avoided = brs.effects(fit).at[("law", "avoided"), "median"]
    assert fit.diagnose().ok and avoided == pytest.approx(225 * (age >= late).sum(), rel=0.3)


def test_a_common_step_is_seldom_taken_for_anything_else():
    models = (
        chosen("deaths ~ law", states(EFFECTS["common"][0], seed), group="state")
        for seed in range(40)
    )
    assert sum(bool(model.random or model.builds_up) for model in models) <= 2


def test_builds_up_is_a_fading_term_beside_the_plain_one():
    table, options = states(EFFECTS["builds up"][0], 0), {"group": "state", "random": ()}
    named = fit_at_one_point(
        brs.StateSpace("deaths ~ law", "t", builds_up=["law"], **options), table
    )
    written = fit_at_one_point(brs.StateSpace("deaths ~ law + fading(law)", "t", **options), table)
    effects = [brs.effects(fit) for fit in (named, written)]
    assert (
        effects[0].at[("law", "avoided"), "mean"]
        == effects[1].at[("fading(law)", "avoided"), "mean"]
    )


def test_seasons_differ_by_group_only_where_they_plainly_do():
    wave = np.cos(2 * np.pi * MONTHS.month.to_numpy() / 12)
    for sizes, random in ([0.1] * 4, ()), ([0.1, 0.1, 0.1, -0.3], ("seasonal",)):
        tables = (
            counts(MONTHS, 60 * np.exp(x * wave), i, user=str(i)) for i, x in enumerate(sizes)
        )
        assert chosen("deaths ~ 1", pd.concat(tables), group="user").random == random


# Bulletins and reports.


def test_a_late_batch_of_reports_does_not_sink_what_is_expected_next():
    table = counts(MONTHS[:-3], 60)
    late, model = table.copy(), brs.StateSpace("deaths ~ 1", "t")
    late.loc[len(late) - 4, "deaths"] += late["deaths"].iloc[-6:-4].sum()
    late.loc[late.index[-6:-4], "deaths"] = 0
    table["deaths"] = table["deaths"].mask(table.index.isin(table.index[-6:-3]))
    bulletins = (brs.monitor(model, one, **QUICK).table().loc["quarter"] for one in (late, table))
    np.testing.assert_allclose(*(row[["lower", "upper"]].astype(float) for row in bulletins), 0.04)


def test_after_a_step_in_the_last_year_a_bulletin_goes_on_from_the_new_level():
    table = counts(MONTHS[:-6], 900 * 0.6 ** (MONTHS[:-6] >= "2019-02"))
    bulletin = brs.monitor(brs.StateSpace("deaths ~ 1", "t"), table, **QUICK)
    assert bulletin.table().at["year_to_date", "signal"] == "low"
    assert bulletin.year_end.table()["median"].item() == pytest.approx(900 + 11 * 540, rel=0.03)


def test_lockdowns_neither_blind_a_later_bulletin_nor_lower_what_it_expects():
    months = pd.date_range("2017", "2024-06", freq="MS")
    means = pd.Series(70.0, months)
    means["2020-03":"2021-02"] *= [
        0.7,
        0.35,
        0.55,
        0.65,
        0.75,
        0.75,
        0.75,
        0.65,
        0.6,
        0.6,
        0.5,
        0.5,
    ]
    means["2024":] *= 1.35
    model, table = brs.StateSpace("deaths ~ 1", "t"), counts(months, means.to_numpy())
    row = brs.monitor(model, table, **QUICK).table().loc["year_to_date"]
    lowest, highest = stats.poisson(420).interval(0.95)
    assert row["signal"] == "high" and 0.85 * lowest < row["lower"] < row["upper"] < 1.15 * highest
    during = brs.monitor(model, table, at="2020-09", **QUICK).table().loc["period"]
    assert during["median"] == pytest.approx(70, rel=0.15)


@pytest.mark.usefixtures("chains_are_judged")
@pytest.mark.filterwarnings("ignore::bayes_rs.FitWarning")
def test_a_report_gives_the_diagnosis_and_no_finding_where_chains_disagree(tmp_path):
    model, table = brs.StateSpace("drivers ~ law", "date"), brs.load_dataset("uk_seatbelts")
    good, bad = model.fit(table, **QUICK), model.fit(table, draws=8, tune=3, **QUICK)
    assert inference_of(bad).diagnose().max_r_hat > 1.1
    assert list(Contents.from_fit(bad, [bad.forecast(3, {"law": 1})]).tables) == ["convergence"]
    for length in ("full", "brief"):
        texts = (
            brs.report(x, tmp_path / "r.html", length=length).read_text("utf-8")
            for x in (good, bad)
        )
        assert [("fewer drivers" in text, "did not converge" in text) for text in texts] == [
            (True, False),
            (False, True),
        ]
    with pytest.raises(brs.InputError, match="'bad' did not converge"):
        brs.report({"good": good, "bad": bad}, tmp_path / "both.html")


@pytest.mark.long
def test_a_noisy_winter_has_wider_intervals_than_the_summer():
    sds = 0.04 * np.exp(np.cos(2 * np.pi * (MONTHS.month.to_numpy() - 1) / 12))
    table = counts(MONTHS, 5000 * np.exp(np.random.default_rng(2).normal(0, sds)))
    draws = brs.StateSpace("deaths ~ 1", "t").fit(table, **QUICK).forecast(12).draws
    january, july = np.log(draws.to_numpy().reshape(-1, 12)).std(axis=0)[[0, 6]]
    assert january == pytest.approx(sds[0], rel=0.3) and july < 0.6 * january


def test_one_vast_freak_in_a_short_panel_is_marked():
    table = pd.MultiIndex.from_product([list("ABCD"), range(2010, 2020)]).to_frame(
        False, ["g", "t"]
    )
    table["deaths"] = np.random.default_rng(0).poisson(70, 40)
    table.loc[14, "deaths"] = 800
    model, table = resolve(brs.StateSpace("deaths ~ 1", "t", group="g"), table)
    assert [mark[:3] for mark in model.rows(table).search.marks] == [(1, 2014, "pulse")]
