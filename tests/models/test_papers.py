"""What the five papers show: Smeed's first year, cycles, DRAG's layers and the table of counts."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayes_rs as brs
from bayes_rs.presentation import style
from bayes_rs.presentation.document import Table
from bayes_rs.reporting import writing
from tests.cases import fitted, uses
from tests.helpers import fit_at_one_point, fit_at_some_points, log_likelihood_at

COLUMNS = ("deaths", "cars", "people", "year")
MOTORISATION = np.linspace(0.16, 0.43, 25)


def a_country(first=1.0, seed=0):
    risk = 0.09 * MOTORISATION**-2.05 * np.exp(np.random.default_rng(seed).normal(0, 0.04, 25))
    risk[0] *= first
    table = pd.DataFrame({"year": range(1970, 1995), "people": 7.6e6, "cars": 7.6e6 * MOTORISATION})
    return table.assign(deaths=(risk * table["cars"] / 1000).round())


@pytest.mark.parametrize("form", ["nonlinear", "log"])
def test_the_conditional_likelihood_is_equations_8_and_12(form):
    table = a_country(0.7)
    model = brs.Smeed(*COLUMNS, form=form, first_year="conditional")
    risk, differences = 1000 * table["deaths"] / table["cars"], []
    for alpha, beta, phi, sigma in (
        (0.09, -2, 0.3, 0.1),
        (0.2, -1.2, 0.9, 0.3),
        (0.1, -2, -0.4, 1),
    ):
        curve = alpha * MOTORISATION**beta
        z = (np.log(risk / curve) if form == "log" else risk - curve).to_numpy()
        paper = stats.norm(0, sigma).logpdf(z[1:] - phi * z[:-1]).sum()
        values = {"alpha": np.log(alpha) if form == "log" else alpha, "beta": beta}
        ours = log_likelihood_at(model, table, values | {"phi": phi, "sigma": sigma})
        differences.append(ours - paper)
    assert np.ptp(differences) < 1e-3


def test_an_odd_first_error_has_a_further_quarter_of_its_risk():
    table, t = a_country(0.7), np.arange(25)
    risk, model = 1000 * table["deaths"] / table["cars"], brs.Smeed(*COLUMNS)
    V = 0.1**2 / 0.75 * 0.5 ** abs(t - t[:, None]) + (risk[0] / 4) ** 2 * 0.5 ** (t + t[:, None])
    right = stats.multivariate_normal(0.09 * MOTORISATION**-2, V).logpdf(risk)
    ours = log_likelihood_at(model, table, {"alpha": 0.09, "beta": -2, "phi": 0.5, "sigma": 0.1})
    assert ours == pytest.approx(right - np.log(table["cars"] / 1000).sum())


def test_the_conditional_fit_is_least_squares_on_equation_8(tmp_path):
    table = a_country(0.7)
    fit = brs.Smeed(*COLUMNS, first_year="conditional").fit(table, seed=1)

    def equation_8(p):
        z = (1000 * table["deaths"] / table["cars"]).to_numpy() - p[0] * MOTORISATION ** p[1]
        return z[1:] - p[2] * z[:-1]

    least_squares, beta = (
        optimize.least_squares(equation_8, [0.1, -2, 0.3]).x[1],
        fit.summary().loc["beta"],
    )
    assert fit.diagnose().ok and abs(beta["mean"] - least_squares) < beta["sd"] / 2
    assert fit.residuals()["residual"].isna().tolist() == [True] + [False] * 24
    fit.save(tmp_path / "fit.nc")
    assert brs.load(tmp_path / "fit.nc").model.first_year == "conditional"
    simulated = fit.model.simulate(table, fit.summary()["mean"].to_dict(), seed=1)
    assert simulated["deaths"].between(800, 6000).all()


@pytest.mark.long
def test_an_ordinary_first_year_is_seldom_named():
    model, truth = brs.Smeed(*COLUMNS), {"alpha": 0.09, "beta": -2.05, "phi": 0.5, "sigma": 0.06}
    tables = (model.simulate(a_country(), truth, seed=seed) for seed in range(40))
    assert sum(model.resolved(table).first_year == "odd" for table in tables) <= 2


def test_a_conditional_panel_predicts_earlier_years_and_new_countries():
    table = pd.concat(a_country(seed=k).assign(land=name)[2 * k :] for k, name in enumerate("abc"))
    model = brs.Smeed(*COLUMNS, "land", "log", first_year="conditional")
    fit = fit_at_some_points(model, table)
    new = pd.concat([a_country().assign(land="c")[:2], a_country().assign(land="d")[-2:]])
    assert (fit.predict(new)["upper"] < 1e6).all()


@pytest.mark.parametrize("kind", ["growth", "risk"])
def test_the_trend_is_drawn_without_its_cycles(kind):
    data, year = brs.load_dataset("poland_simulated"), np.arange(1953, 1996)
    if kind == "growth":
        fit = fit_at_one_point(brs.Growth("cars", "year", period=30, errors="iid"), data)
        p = fit.posterior.isel(chain=0, draw=0)
        plain = p["saturation"].item() * np.exp(
            -np.exp(-p["rate"].item() * (year - p["inflection"].item()))
        )
    else:
        fit = fit_at_one_point(
            brs.RiskDecay("fatalities", "cars", "year", period=38, errors="iid"), data
        )
        p = fit.posterior.isel(chain=0, draw=0)
        plain = data["cars"] * np.exp(
            p["log_risk"].item() + p["rate"].item() * (year - year.mean())
        )
    drawn = brs.plots.components(fit).table()
    trend, whole = (
        drawn[drawn["Series"].str.startswith(own)]["Y"].to_numpy() for own in ("Trend", "With")
    )
    np.testing.assert_allclose(trend, plain)
    share = drawn[drawn["Panel"].str.contains("% of trend")]["Y"]
    np.testing.assert_allclose(share, 100 * (whole / plain - 1))
    figures, seen = brs.goodness_of_fit(fit)["value"], fit.residuals()["observed"]
    assert figures["sum_of_squares"] == pytest.approx(((seen - whole) ** 2).sum())
    assert figures["chi_square"] == pytest.approx(((seen - whole) ** 2 / whole).sum())


@uses("prognosis")
def test_high_and_low_futures_of_traffic_and_of_risk():
    forecast = fitted("prognosis").forecast(20)
    for outcome in ("cars", "risk"):
        ends = brs.plots.alternatives(forecast[outcome]).table().groupby("Series")["Y"].last()
        last = forecast[outcome].at(None)
        assert last.quantile(0.025) < ends["Low"] < last.quantile(0.35)
        assert last.quantile(0.65) < ends["High"] < last.quantile(0.975)


def test_exposure_may_be_several_equations():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"date": pd.date_range("2000", periods=60, freq="MS")})
    for name in ("price", "light", "heavy", "crashes"):
        table[name] = rng.lognormal(5, 0.2, 60)
    traffic = {own: brs.BoxCox(f"log({own}) ~ log(price)", "date") for own in ("light", "heavy")}
    model = brs.Drag(traffic, brs.BoxCox("log(crashes) ~ log(light) + log(heavy)", "date"))
    fit = fit_at_some_points(model, table)
    beta = {name: part.posterior["beta"].to_numpy() for name, part in fit.parts.items()}
    through = sum(
        beta[f"exposure.{own}"][..., 0] * beta["accidents"][..., k] for k, own in enumerate(traffic)
    )
    effects = brs.effects(fit, by="outcome")
    assert effects.at["price", ("crashes, in all", "median")] == pytest.approx(
        np.median(100 * (1.1**through - 1)), rel=1e-3
    )
    assert list(effects.columns.unique("outcome")) == [
        "crashes, in all",
        "light",
        "heavy",
        "crashes",
    ]
    given = fit.forecast(3, {"price": "last", "heavy": 99})
    assert given.outcomes == ["crashes", "light", "heavy"] and (given["heavy"].draws == 99).all()
    assert set(brs.explain(fit, 2001, 2003).table(by="route").index.unique("route")) >= {"traffic"}


def test_seven_outcomes_are_told_apart():
    assert len({style.look_of(place)[0] for place in range(7)}) == 7
    assert len({style.look_of(place) for place in range(56)}) == 56


@pytest.mark.parametrize(("frequency", "first"), [("Q", "2000-01"), ("Q-MAR", "1999-04")])
@pytest.mark.parametrize("keep", ["sum", "mean"])
def test_quarters_are_spread_over_their_own_months(frequency, first, keep):
    quarters = pd.period_range("2000Q1", periods=8, freq=frequency)
    figures = pd.Series([10.0, 12, 14, 11, 11, 13, 15, 12], quarters)
    months = brs.to_monthly(figures, keep=keep)
    assert months.index[0] == pd.Timestamp(first)
    np.testing.assert_allclose(months.groupby(months.index.to_period(frequency)).agg(keep), figures)


def test_counts_side_by_side_have_the_papers_rows():
    data = brs.load_dataset("washington_segments")
    models = {
        own: brs.CountRegression("freq ~ log(aadt)", own)
        for own in ("poisson", "negative_binomial")
    }
    fits = {name: fit_at_some_points(model, data, 25) for name, model in models.items()}
    blocks = writing._several(fits, None, [], None, None).document(None).blocks
    tables = {own.title: own.worded for own in blocks if isinstance(own, Table)}
    for k, fit in enumerate(fits.values()):
        figures = brs.goodness_of_fit(fit)["value"]
        assert (
            tables["Fit"].loc[k, ["log_likelihood", "aic"]].tolist()
            == figures[["log_likelihood", "aic"]].tolist()
        )
        np.testing.assert_allclose(tables["Parameters"][f"fit{k}_sd"].dropna(), fit.summary()["sd"])
