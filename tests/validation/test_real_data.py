"""Defaults converge, and three seeds agree, on every bundled study and every real table."""

import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from bayes_rs.core.family import time_column
from bayes_rs.core.fit import inference_of
from bayes_rs.engine.sampling.trace import scalars
from bayes_rs.models import from_dict
from bayes_rs.study.plan import study_table
from bayes_rs.study.schema import read_study
from bayes_rs.study.templates import demos
from tests.cases import seatbelts
from tests.helpers import outside_table
from tests.validation.tables import QUICK, RANKINGS, add_row, europe, fourteen

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayes_rs.DataWarning")]


def three_seeds(name, model, data):
    fits = [model.fit(data, seed=seed, progress=False) for seed in (1, 2, 3)]
    summaries = [fit.summary() for fit in fits]
    # As ranks, since some posteriors have several modes or long tails.
    draws = [scalars(fit.posterior, inference_of(fit).reported) for fit in fits]
    apart = max(
        np.ptp([(own[row] < np.median(draws[0][row])).mean() for own in draws])
        for row in summaries[0].index
    )
    found = [fit.diagnose() for fit in fits]
    add_row(
        "convergence",
        name,
        sum(d.ok for d in found),
        f"{max(d.max_r_hat for d in found):.3f}",
        f"{min(d.min_ess for d in found):,.0f}",
        max(fit.sample_stats.attrs["attempts"] for fit in fits),
        f"{apart:.2f}",
    )
    assert all(d.ok for d in found)
    assert apart < 0.12


@pytest.mark.parametrize("name", sorted(set(demos()) - {"oecd", "before_after"}))
def test_bundled_studies(name):
    """But for the one that needs the network, and the one that is not a plain fit."""
    study = read_study(demos()[name])
    model = from_dict(study.model)
    three_seeds(
        f"demo `{name}`",
        model,
        study_table(study.data, demos()[name].parent, time_column(model), None),
    )


@pytest.mark.parametrize("pooling", ["partial", "none"])
@pytest.mark.parametrize("errors", ["iid", "ar1"])
@pytest.mark.parametrize("form", ["nonlinear", "log"])
def test_smeed(form, errors, pooling):
    model = brs.Smeed("fatalities", "cars", "population", "year", "country", form, errors, pooling)
    three_seeds(f"Smeed, 14 countries: {form}, {errors}, pooling {pooling}", model, fourteen())


def long_series(name):
    if name == "USA":
        return (
            outside_table("usa_annual.csv")
            .query("year >= 1946")
            .rename(columns={"vehicle_miles_billions": "cars"})
        )
    return europe(f"country == '{name[:3]}' and year <= {1995 if name.endswith('1995') else 2021}")


@pytest.mark.parametrize("period", [(30, 38.5), ((20, 60), (20, 60))], ids=["fixed", "range"])
@pytest.mark.parametrize("name", ["POL to 1995", "POL", "NLD", "ESP", "GRC", "USA"])
def test_prognosis(name, period):
    model = brs.Prognosis(
        brs.Growth("cars", "year", period=period[0], errors="iid"),
        brs.RiskDecay("fatalities", "cars", "year", period=period[1], errors="iid"),
    )
    three_seeds(
        f"Prognosis, {name}, period {'range' if period[0] != 30 else 'fixed'}",
        model,
        long_series(name),
    )


def brazil():
    fuels = ["diesel_m3", "ethanol_m3", "petrol_m3"]
    data = outside_table("brazil_monthly.csv").dropna(subset=[*fuels, "fed_accidents"])
    layers = (
        "bc(fuel) ~ bc(gdp_usd) + bc(fleet_total) + harmonics(2)",
        "bc(fed_accidents) ~ bc(fuel) + step('2015-07') + step('2018-01') + harmonics(2)",
        "bc(fed_deaths / fed_accidents) ~ bc(fuel) + step('2015-07') + step('2018-01')",
    )
    return brs.Drag(*(brs.BoxCox(formula, "date", [1]) for formula in layers)), data.assign(
        fuel=data[fuels].sum(axis=1)
    )


def with_table(model, name, query="index == index"):
    return lambda: (model, outside_table(name).query(query))


OTHERS = {
    "Smeed, 17 countries to 2019": with_table(
        brs.Smeed("fatalities", "cars", "population", "year", "country"),
        "europe_annual.csv",
        "year <= 2019",
    ),
    "Smeed, `us_states`, nonlinear": lambda: (
        brs.Smeed("fatalities", "vehicle_miles", "population", "year", "state"),
        brs.load_dataset("us_states"),
    ),
    "Drag, Brazil": brazil,
    "LatentRisk, USA from 1950": with_table(
        brs.LatentRisk("fatalities", "vehicle_miles_billions", "year"),
        "usa_annual.csv",
        "year >= 1950",
    ),
    "StateSpace, Finland": with_table(
        brs.StateSpace("log(finland_fatalities) ~ 1", "year", slope="stochastic"),
        "norway_finland_annual.csv",
    ),
    "StateSpace, UK van drivers": lambda: (
        brs.StateSpace("van_killed ~ law", "date", seasonal="fixed", family="poisson"),
        seatbelts(),
    ),
    "StateSpace, Linz seniors": with_table(
        brs.StateSpace(
            "seniors_accidents ~ offset(log(seniors_exposure))",
            "date",
            seasonal="fixed",
            family="negative_binomial",
        ),
        "linz_monthly.csv",
    ),
    "CountRegression, Washington panel": with_table(
        brs.CountRegression(
            "total_crashes ~ log(aadt) + speed50 + offset(log(length))",
            random=["Intercept"],
            group="id",
        ),
        "washington_panel.csv",
    ),
    "CountRegression, intersections": with_table(
        brs.CountRegression("accident ~ state + aadt2 + median + drive + offset(log(aadt1))"),
        "intersections.csv",
    ),
    "CountRegression, signal reference sites": with_table(
        brs.CountRegression("kabco ~ log(max_aadt) + log(min_aadt) + offset(log(years))"),
        "signal_before_after.csv",
        "group == 'reference'",
    ),
    "CountRegression, Michigan": with_table(
        brs.CountRegression("crashes ~ lnaadt + rtshd + lane + speed + lftshd + offset(lnseglen)"),
        "michigan_segments.csv",
    ),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_tables(name):
    three_seeds(name, *OTHERS[name]())


def test_a_system_of_the_drag_papers_size_is_recovered():
    """180 months and 19 regressors, with the % effects of its Table 2."""
    effects = {
        "injury": [7.16, -2.77, -1.94, -2.34, 0.09, 0.15, 0.15, 0.42, 0.4, -1.97, 0.66, 8.71,
                   -0.12, -0.04, -2.09, -0.27, 0.9, 0.8, -14],
        "fatal": [7.66, -0.38, 2.23, -2.87, 0.04, -0.05, -0.39, 0.18, 4.17, -1.07, 1.71, 9.05,
                  -0.65, -1.38, -3.59, -0.69, 0.96, -4.4, -12.3],
    }  # fmt: skip
    rng = np.random.default_rng(1)
    logs = np.cumsum(rng.normal(0, 0.015, (180, 17)), axis=0) + rng.normal(0, 0.1, (180, 17))
    data = (
        pd.DataFrame(np.exp(logs))
        .add_prefix("x")
        .assign(date=pd.date_range("1990", periods=180, freq="MS"))
    )
    terms = [f"bc(x{i})" for i in range(17)] + ["step('1999-05')", "step('1992-06')"]
    layers = {
        name: brs.BoxCox(f"bc({name}) ~ {' + '.join(terms)}", "date", [1, 2, 12])
        for name in effects
    }
    values = {}
    for name, percents in effects.items():
        own = {
            "lambda_y": 0,
            "lambda_x": 0,
            "rho": [0.3, 0.1, 0.2],
            "Intercept_scaled": 0,
            "sigma_scaled": 0.04,
        }
        own["beta_scaled"] = np.log1p(np.array(percents) / 100) / ([np.log(1.1)] * 17 + [1, 1])
        values |= {f"accidents.{name}.{key}": value for key, value in own.items()}
    model = brs.Drag(accidents=layers)
    fit = model.fit(model.simulate(data, values, seed=1), seed=1, progress=False)
    table = brs.effects(fit).xs("percent_change", level="measure")
    truth = np.concatenate(list(effects.values()))
    z = (table["median"] - truth) / ((table["upper"] - table["lower"]) / 3.92)
    add_row(
        "drag_recovery",
        len(z),
        (abs(z) < 1.96).sum(),
        f"{abs(z).max():.1f}",
        "yes" if fit.diagnose().ok else "no",
    )
    assert fit.diagnose().ok and abs(z).max() < 3.5


def test_the_worst_miles_catch_later_serious_crashes():
    table = outside_table("washington_network.csv.gz")
    table["speed_limit"] = table["speed_limit"].fillna(table["speed_limit"].median())
    model = brs.CountRegression(
        "crashes ~ log(aadt) + log(length) + speed_limit + lanes", random=["Intercept"],
        group="site", time="year", dispersion=["log(length)"], severity=["fatal", "serious"],
    )  # fmt: skip
    result = brs.backtest(
        model, table, origins=2008, horizon=3, of="serious", per="length", **QUICK
    )
    scores = result.scores()
    for name, title in RANKINGS.items():
        caught, score, ratio = scores.loc[name, ["caught", "log_score", "total_ratio"]]
        score = f"{score:.3f}" if np.isfinite(score) else "none, as it predicts zeros"
        add_row("network", title, f"{caught:.0%}", score, f"{ratio:.2f}")
    assert result.folds["ok"].all()
    assert scores.at["model", "caught"] >= 0.37 and scores.at["model", "log_score"] >= -0.232
