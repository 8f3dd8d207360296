"""`explain`, against sums made by hand."""

import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from bayes_rs.reporting.contents import Contents
from tests.cases import EVERY_CASE, fitted, seatbelts, uses
from tests.helpers import classic, fit_at_some_points

QUICK = {"draws": 400, "tune": 400, "chains": 2, "seed": 1, "progress": False}


def log_mean(first, last):
    return (last - first) / np.log(last / first)


def year(table, number):
    return table[table["date"].dt.year == number].reset_index(drop=True)


def beta(fit, term):
    return float(fit.posterior["beta"].sel(term=term).mean())


@pytest.mark.parametrize("name", EVERY_CASE)
def test_in_every_family_the_parts_add_up_to_the_observed_change(name):
    fit = fitted(name)
    if not fit.model.is_series:
        with pytest.raises(brs.InputError, match="needs a time series"):
            brs.explain(fit, 1, 2)
        return
    history = fit.forecast(1, dict.fromkeys(fit.model.inputs, "last")).history
    history = (
        (history.sum("group", skipna=False) if "group" in history.dims else history)
        .to_series()
        .dropna()
    )
    first, last = history.index[[len(history) // 2, -1]]
    found = brs.explain(
        fit, *(f"{x:%Y-%m}" if isinstance(x, pd.Timestamp) else x for x in (first, last))
    )
    change = history[last] - history[first]
    assert list(found.table().index[-3:]) == ["trend", "chance", "total"]
    np.testing.assert_allclose(found.draws.drop(columns="total").sum(axis=1), change, rtol=1e-6)
    assert found.table().at["total", "mean"] == pytest.approx(change)
    assert len(found.plot().table()) and "nan" not in " ".join(
        Contents.from_fit(fit, [found]).findings
    )


@pytest.mark.parametrize(
    "model",
    [
        classic("log(drivers) ~ log(petrol_price) + law", "date", seasonal="fixed"),
        brs.Arima("log(drivers) ~ law + log(petrol_price)", "date", (0, 1, 1), (0, 1, 1, 12)),
        brs.Arima("log(drivers) ~ log(petrol_price) + law", "date", (1, 0, 0), None),
    ],
    ids=["state_space", "integrated", "stationary"],
)
def test_a_part_is_the_logarithmic_mean_times_its_terms_change(model):
    fit, (then, now) = (
        fit_at_some_points(model, seatbelts()),
        (year(seatbelts(), x) for x in (1978, 1984)),
    )
    table, weights = (
        brs.explain(fit, 1978, 1984).table()["mean"],
        log_mean(then["drivers"], now["drivers"]),
    )
    petrol = (
        weights
        @ np.log(now["petrol_price"] / then["petrol_price"])
        * beta(fit, "log(petrol_price)")
    )
    assert table["petrol_price"] == pytest.approx(petrol) and "season" not in table
    assert table["law"] == pytest.approx(weights.sum() * beta(fit, "law"))
    if isinstance(model, brs.Arima):
        assert table["trend" if model.order[1] == 0 else "chance"] == 0
    assert ("season" in brs.explain(fit, "1984-06", "1984-12").table().index) == (
        "(1, 0, 0)" not in repr(model)
    )


def test_an_interaction_is_split_along_the_straight_path_and_categories_add():
    table = seatbelts().assign(x=lambda t: t["kms"] / 1e4, z=lambda t: 10 * t["petrol_price"])
    fit = fit_at_some_points(brs.StateSpace("drivers ~ x * z + offset(rear)", "date"), table)
    then, now = year(table, 1970), year(table, 1980)
    found = brs.explain(fit, 1970, 1980).table()["mean"]
    slope = beta(fit, "x") + beta(fit, "x:z") * (then["z"] + now["z"]) / 2
    assert found["x"] == pytest.approx(slope @ (now["x"] - then["x"]))
    assert found["rear"] == pytest.approx(now["rear"].sum() - then["rear"].sum())
    both = brs.explain(fit, 1970, 1980, categories={"Both": ["x", "z"]}).table()["mean"]
    assert both["Both"] == pytest.approx(found["x"] + found["z"])


def test_a_drag_follows_a_factor_through_traffic_accidents_and_severity():
    model = brs.Drag(
        brs.BoxCox("log(kms) ~ log(petrol_price)", "date"),
        brs.BoxCox("log(drivers) ~ log(kms) + log(petrol_price)", "date"),
        brs.BoxCox("log(drivers_killed / drivers) ~ log(petrol_price)", "date"),
    )
    fit = fit_at_some_points(model, seatbelts())
    then, now = (seatbelts().set_index("date").loc[x] for x in ("1972-03-01", "1982-03-01"))
    found = brs.explain(fit, "1972-03", "1982-03").table(by="route")["mean"]
    size = log_mean(then["drivers_killed"], now["drivers_killed"]) * np.log(
        now["petrol_price"] / then["petrol_price"]
    )
    slopes = {name: part.posterior["beta"] for name, part in fit.parts.items()}
    by_hand = {
        "traffic": slopes["exposure"].values[..., 0] * slopes["accidents"].values[..., 0],
        "accidents": slopes["accidents"].values[..., 1],
        "severity": slopes["severity"].values[..., 0],
    }
    for route, elasticity in by_hand.items():
        assert found[route, "petrol_price"] == pytest.approx(size * elasticity.mean())


@pytest.mark.parametrize(
    "name", [own for own in EVERY_CASE if own.values[0] in ("smeed", "prognosis", "latent_risk")]
)
def test_traffic_is_split_from_risk(name):
    fit = fitted(name)
    years = np.sort(fit.data["year"].unique())[[2, -3]].tolist()
    deaths, traffic = fit.model.outcomes[0], {"latent_risk": "vehicle_miles"}.get(name, "cars")
    if name == "prognosis":
        deaths = "fatalities"
    then, now = (fit.data[fit.data["year"] == own].reset_index() for own in years)
    by_hand = log_mean(then[deaths], now[deaths]) @ np.log(now[traffic] / then[traffic])
    power = float(fit.posterior["risk.power"].mean()) if name == "prognosis" else 1
    found = brs.explain(fit, *years).table(by="route")["mean"]
    assert found["traffic", "total"] == pytest.approx(power * by_hand, rel=0.12)


@uses("panel")
def test_a_panel_gives_each_groups_part():
    found = brs.explain(fitted("panel"), 1995, 2004)
    deaths = fitted("panel").data.pivot(index="state", columns="year", values="fatalities")
    table = found.table(by="group")["mean"].unstack()
    np.testing.assert_allclose(table["total"], (deaths[2004] - deaths[1995])[table.index])
    assert table["trend"].sum() == pytest.approx(found.table().at["trend", "mean"])


def test_the_true_parts_of_a_simulated_change_are_recovered():
    rng, t = np.random.default_rng(0), np.arange(120)
    x, z = 0.004 * t + rng.normal(0, 0.1, (2, 120))
    logs = {"x": 0.8 * x, "z": -0.5 * z, "trend": -0.003 * t}
    table = pd.DataFrame({"date": pd.date_range("2005", periods=120, freq="MS"), "x": x, "z": z})
    table["deaths"] = np.exp(7 + sum(logs.values()) + rng.normal(0, 0.03, 120))
    fit = brs.StateSpace("log(deaths) ~ x + z", "date", slope="fixed").fit(table, **QUICK)
    found, y = brs.explain(fit, 2006, 2014), table["deaths"].to_numpy()
    for name, path in logs.items():
        truth, row = (
            log_mean(y[12:24], y[108:]) @ (path[108:] - path[12:24]),
            found.table(0.99).loc[name],
        )
        assert row["lower"] < truth < row["upper"] and row["upper"] - row["lower"] < abs(truth)


def test_what_cannot_be_explained_or_told_apart_is_said_first():
    rng, t = np.random.default_rng(0), np.arange(60)
    table = pd.DataFrame(
        {
            "year": 1950 + t,
            "x": t / 60 + rng.normal(0, 0.004, 60),
            "z": t / 60,
            "w": rng.normal(0, 1, 60),
        }
    )
    table["deaths"] = np.exp(7 - table["z"] + rng.normal(0, 0.03, 60))
    for formula, slope, words in (
        ("x + z", None, "cannot be told apart"),
        ("w", "fixed", "is unexplained"),
    ):
        fit = brs.StateSpace(f"log(deaths) ~ {formula}", "year", "fixed", slope).fit(table, **QUICK)
        contents = Contents.from_fit(fit, [brs.explain(fit, 1955, 2005)])
        assert words in contents.statements[0].more.split(". ")[0]


@uses("state_space")
@pytest.mark.parametrize(
    ("periods", "words"),
    [
        ((1960, 1980), "does not have all of 1960"),
        ((1984, 1980), "must be before"),
        (("1980-01", 1984), "differ in length"),
    ],
)
def test_bad_periods(periods, words):
    with pytest.raises(brs.InputError, match=words):
        brs.explain(fitted("state_space"), *periods)


def test_a_provisional_figure_leaves_the_change_itself_uncertain():
    dates = pd.date_range("2018-01", periods=42, freq="MS")
    table = pd.DataFrame({"date": dates, "deaths": [*[100] * 41, 50]})
    model = brs.StateSpace("log(deaths) ~ 1", "date", complete={"2021-06": 0.5})
    draws = brs.explain(fit_at_some_points(model, table, 400), "2020-06", "2021-06").draws
    np.testing.assert_allclose(draws.drop(columns="total").sum(axis=1), draws["total"], atol=1e-6)
    assert draws["total"].mean() == pytest.approx(0, abs=1e-6)
    assert draws["total"].std() == pytest.approx(np.sqrt(50 * 0.5) / 0.5, rel=0.15)


def two_kinds_of_road():
    """Traffic grows by a tenth and moves to the safer roads, whose risks do not change."""
    years = np.arange(2005, 2020)
    share = np.linspace(0.3, 0.6, len(years))
    total = 1000 * np.linspace(1, 1.1, len(years))
    parts = {"Motorway": (total * share, 1.0), "Rural": (total * (1 - share), 4.0)}
    tables = [
        pd.DataFrame({"road": road, "year": years, "km": km, "deaths": np.round(risk * km)})
        for road, (km, risk) in parts.items()
    ]
    return pd.concat(tables, ignore_index=True)


@pytest.mark.long
def test_an_exposure_is_split_into_its_growth_and_its_mix():
    data = two_kinds_of_road()
    fit = brs.StateSpace("deaths ~ offset(log(km))", "year", group="road").fit(data, seed=1)
    table = brs.explain(fit, 2005, 2019).table()["mean"]
    first, last = (data.query(f"year == {year}").set_index("road") for year in (2005, 2019))
    weights = (last["deaths"] - first["deaths"]) / np.log(last["deaths"] / first["deaths"])
    mix = weights @ np.log(last["km"] / first["km"] / 1.1)
    assert table["km"] == pytest.approx(weights.sum() * np.log(1.1), rel=0.03)
    assert table["mix"] == pytest.approx(mix, rel=0.03)
    assert abs(table["trend"] + table["chance"]) < 0.03 * abs(mix)


@pytest.mark.parametrize("end", [[2017, 2018, 2019], [2018, 2019], 2019])
def test_the_ends_may_be_averages(end):
    data = two_kinds_of_road()
    fit = fit_at_some_points(brs.StateSpace("deaths ~ offset(log(km))", "year", group="road"), data)
    sums, start = data.groupby("year")["deaths"].sum(), [2005, 2006, 2007]
    table = brs.explain(fit, start, end).table()["mean"]
    assert table["total"] == pytest.approx(sums[np.atleast_1d(end)].mean() - sums[start].mean())
    assert table.drop("total").sum() == pytest.approx(table["total"])
    with pytest.raises(brs.InputError, match="must be before"):
        brs.explain(fit, [2005, 2019], end)
