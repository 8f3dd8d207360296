"""Published figures beside ours."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from bayes_rs.deferred import pm
from bayes_rs.engine import graph
from bayes_rs.formulas.priors import POSITIVE, Parameter, half_normal, normal
from tests.cases import SEATBELT_FORMULA, WASHINGTON_FORMULA, seatbelts
from tests.helpers import assert_recovered, classic, outside_table
from tests.models.test_counts import modification_factor
from tests.validation.tables import QUICK, add_row, europe, fourteen

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayes_rs.DataWarning")]


def uk_arima(terms):
    return brs.Arima(
        f"log(drivers) ~ {terms}", "date", (2, 0, 0), (0, 1, 1, 12), drift=True
    ), seatbelts()


def norway(level):
    return classic("log(fatalities) ~ 1", "year", level, slope="fixed"), europe(
        "country == 'NOR' and year <= 2009"
    )


PETROL, LAW = "beta[log(petrol_price)]", "beta[law]"
PUBLISHED = {
    "UK, fixed seasonal": (
        lambda: (classic(SEATBELT_FORMULA, "date", seasonal="fixed"), seatbelts()),
        {
            LAW: -0.2376,
            PETROL: -0.2767,
            "sigma_irregular": 0.00403**0.5,
            "sigma_level": 0.00027**0.5,
        },
    ),
    "UK, stochastic seasonal": (
        lambda: (classic(SEATBELT_FORMULA, "date", seasonal="stochastic"), seatbelts()),
        {
            LAW: -0.2377,
            PETROL: -0.2914,
            "sigma_irregular": 0.003786**0.5,
            "sigma_level": 0.000268**0.5,
            "sigma_seasonal": 1.16e-6**0.5,
        },
    ),
    "Norway, regression": (lambda: norway("fixed"), {"Intercept": 6.2958, "slope": -0.02114}),
    "Norway, local level": (
        lambda: norway("stochastic"),
        {"slope": -0.02334, "sigma_irregular": 0.00381**0.5, "sigma_level": 0.00347**0.5},
    ),
    "Norway, ARIMA": (
        lambda: (
            brs.Arima("log(norway_fatalities) ~ 1", "year", drift=True),
            outside_table("norway_finland_annual.csv"),
        ),
        {"ma[1]": -0.432, "drift": -0.02},
    ),
    "UK, ARIMA, three regressors": (
        lambda: uk_arima("log(kms) + log(petrol_price) + law"),
        {
            "ar[1]": 0.283,
            "ar[2]": 0.235,
            "seasonal_ma[1]": -0.857,
            "drift": -0.015,
            "beta[log(kms)]": 0.21,
            PETROL: -0.297,
            LAW: -0.163,
        },
    ),
    "UK, ARIMA, law": (
        lambda: uk_arima("law"),
        {"ar[1]": 0.378, "ar[2]": 0.279, "seasonal_ma[1]": -0.889, LAW: -0.184},
    ),
    "UK, ARIMA, no regressor": (
        lambda: uk_arima("1"),
        {"ar[1]": 0.429, "ar[2]": 0.298, "seasonal_ma[1]": -0.898},
    ),
    "Washington, random NB (brms)": (
        lambda: (
            brs.CountRegression(WASHINGTON_FORMULA, random=["expose", "intpm", "cpm"]),
            brs.load_dataset("washington_segments"),
        ),
        {
            "Intercept": 2.83,
            "beta[lowpre]": -0.412,
            "beta[expose]": 2.62,
            "beta[intpm]": 0.161,
            "beta[cpm]": -0.182,
            "sd[expose]": 1.12,
            "sd[intpm]": 0.56,
            "sd[cpm]": 0.09,
            "dispersion": 1 / 4.8,
        },
    ),
    "Intersections, NB (glm.nb)": (
        lambda: (
            brs.CountRegression("accident ~ state + aadt2 + median + drive + offset(log(aadt1))"),
            outside_table("intersections.csv"),
        ),
        {
            "Intercept": -8.988,
            "beta[state]": -0.2737,
            "beta[aadt2]": 0.000568,
            "beta[median]": -0.0633,
            "beta[drive]": 0.0598,
            "dispersion": 1 / 2.192,
        },
    ),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_fits_are_within_one_sd(name):
    make, published = PUBLISHED[name]
    model, data = make()
    fit = model.fit(data, **QUICK)
    for row, value in published.items():
        add_row(
            "published",
            (name, f"`{row}`"),
            f"{value:.4g}",
            "{:.4g} ({:.2g})".format(*fit.summary().loc[row, ["mean", "sd"]]),
        )
    assert fit.diagnose().ok
    assert_recovered(fit, published, sds=1)


def smeed(form="nonlinear", errors="ar1", pooling="none", family=brs.Smeed):
    return family("fatalities", "cars", "population", "year", "country", form, errors, pooling)


FOUR = {
    f"{form}, {errors}": smeed(form, errors)
    for form in ("nonlinear", "log")
    for errors in ("iid", "ar1")
}


def test_smeed_beside_the_paper():
    fits = {name: model.fit(fourteen(), **QUICK) for name, model in FOUR.items()}
    paper = brs.load_dataset("yannis_estimates").set_index(["country", "form", "errors"])
    for code, own in {"BEL": "BE", "FRA": "FR", "GRC": "EL", "NLD": "NL"}.items():
        for name in ("log, iid", "nonlinear, ar1"):
            theirs, summary = paper.loc[(own, *name.split(", "))], fits[name].summary()
            rows = [p for p in ("alpha", "beta", "phi") if f"{p}[{code}]" in summary.index]
            ours = (
                "{:.3f} ({:.3f})".format(*summary.loc[f"{p}[{code}]", ["mean", "sd"]]) for p in rows
            )
            add_row(
                "smeed_estimates",
                (code, name),
                " / ".join(f"{theirs[p]:.3f}" for p in rows),
                " / ".join(ours),
            )
    failing = {}
    for name, fit in fits.items():
        p = brs.residual_tests(fit, lags=12)["p_value"].xs("ljung_box", level="test")
        failing[name] = (p < 0.05).sum()
        add_row("smeed_ljung_box", name, failing[name], ", ".join(p.index[p < 0.05]))
    assert (
        failing["log, ar1"] < failing["log, iid"]
        and failing["nonlinear, ar1"] < failing["nonlinear, iid"]
    )
    ranking = brs.rank(smeed(pooling="partial").fit(fourteen(), **QUICK))
    places = (
        f"{c} {r.rank_lower}-{r.rank_upper}{'*' * r.extrapolated}" for c, r in ranking.iterrows()
    )
    add_row(
        "smeed_ranking",
        "pooled, nonlinear",
        f"{ranking['motorisation'].iloc[0]:.2f}",
        ", ".join(places),
    )
    # With no model: each country's risk in the year when it was nearest that motorisation.
    data = fourteen().dropna(subset=["cars", "fatalities"]).eval("risk = 1000 * fatalities / cars")
    away = abs(data["cars"] / data["population"] - ranking["motorisation"].iloc[0])
    seen = data.loc[away.groupby(data["country"]).idxmin()].set_index("country")["risk"]
    assert ranking["median"].corr(seen, method="spearman") > 0.7


@pytest.mark.parametrize(("origins", "horizon"), [(range(1994, 2002), 1), (1994, 8)])
def test_smeed_forecasts_beside_drift(origins, horizon):
    result = brs.backtest(FOUR, fourteen(2002), origins=origins, horizon=horizon, **QUICK)
    rmspe = result.scores("group")["rmspe"].groupby("forecaster", sort=False).mean()
    ahead = "one step ahead" if horizon == 1 else f"1 to {horizon} steps ahead"
    add_row("smeed_rmspe", ahead, *rmspe[[*FOUR, "drift"]])
    assert rmspe["log, ar1"] < rmspe["log, iid"]


class PooledPhi(brs.Smeed):
    """The choice that was not made: phi from a population too, on Fisher's z scale."""

    def parameters(self, rows):
        hyper = [Parameter("z_mean", normal(0.5, 1)), Parameter("z_sd", half_normal(0.5), POSITIVE)]
        return super().parameters(rows) + hyper

    def graph(self, rows, priors):
        def parameter(spec, plain=graph.parameter):
            return self.pooled_phi(rows, priors) if spec.name == "phi" else plain(spec)

        with mock.patch.object(graph, "parameter", parameter):
            super().graph(rows, priors)

    def pooled_phi(self, rows, priors):
        mean, sd = graph.parameter(priors["z_mean"]), graph.parameter(priors["z_sd"])
        z = graph.pooled("phi", mean, sd, mean + np.zeros(len(rows.groups)), 3.0)
        return pm.Deterministic("phi", 2 * pm.math.sigmoid(2 * z) - 1, dims="group")


@pytest.mark.filterwarnings("ignore::bayes_rs.FitWarning")
def test_what_smeed_should_pool():
    models = {
        "nothing": smeed(),
        "level, beta and sigma": smeed(pooling="partial"),
        "phi too": smeed(pooling="partial", family=PooledPhi),
    }
    scores = brs.backtest(models, fourteen(2012), origins=[1994, 2004], horizon=8, **QUICK).scores()
    betas = {
        name: model.fit(fourteen(), **QUICK).summary().at["beta[FRA]", "mean"]
        for name, model in models.items()
    }
    for name in (*models, "drift"):
        own = scores.loc[name, ["rmspe", "crps_log", "coverage_90"]]
        add_row("smeed_pooling", name, *own, betas.get(name, ""))
    assert betas["nothing"] < betas["level, beta and sigma"] < betas["phi too"]
    assert scores["forecasts"].nunique() == 1


@pytest.mark.parametrize("power", [1, "estimate"])
@pytest.mark.parametrize("cycles", [True, False])
def test_poland_from_1995_against_what_happened(cycles, power):
    data = europe("country == 'POL'").set_index("year", drop=False).rename_axis(None)
    model = brs.Prognosis(
        brs.Growth("cars", "year", cycles=3 * cycles, errors="ar1"),
        brs.RiskDecay("fatalities", "cars", "year", power, cycles=4 * cycles, errors="ar1"),
    )
    fit = model.fit(data.loc[:1995], **QUICK)
    forecast = fit.forecast(26)
    deaths, cars = (f.table().set_index("time") for f in (forecast, forecast["cars"]))
    inside = data["fatalities"].loc[1996:].between(deaths["lower"], deaths["upper"]).mean()
    error = abs(np.log(deaths["median"] / data["fatalities"].loc[1996:])).mean()
    cells = [
        "{:,.0f} ({:,.0f} to {:,.0f})".format(
            *deaths.loc[y, ["median", "lower", "upper"]].round(-1)
        )
        for y in (2000, 2010, 2021)
    ]
    fleet = "{:.1f} ({:.1f} to {:.1f})".format(*cars.loc[2021, ["median", "lower", "upper"]] / 1e6)
    add_row(
        "poland",
        f"{'cycles' if cycles else 'no cycles'}, power {1 if power == 1 else 'estimated'}",
        *cells,
        fleet,
        f"{inside:.0%}",
        error,
    )
    assert fit.diagnose().ok


METHODS = {"bayes": "Bayes", "empirical_bayes": "empirical Bayes", "naive": "naive"}


@pytest.mark.parametrize("reference", ["representative", "remainder"])
def test_sites_picked_for_high_counts_and_left_untreated(reference):
    tables = pd.concat([modification_factor(seed, 1.0, reference) for seed in range(100)])
    covers = ((tables["lower"] < 1) & (tables["upper"] > 1)).groupby("method", sort=False).sum()
    add_row("before_after", f'`"{reference}"`', *covers[list(METHODS)])
    assert covers["bayes"] >= 89  # the 1% tail of a binomial(100, 0.95)


def test_signals():
    data = outside_table("signal_before_after.csv").query("group != 'comparison'")
    formula = "kabco ~ log(max_aadt) + log(min_aadt) + offset(log(years))"
    table = brs.before_after(
        formula, data, site="site", treated="group == 'treated'", after="period == 'after'", **QUICK
    )
    for method, row in table.iterrows():
        add_row(
            "signals",
            METHODS[method],
            "{:.2f} ({:.2f} to {:.2f})".format(*row[["cmf", "lower", "upper"]]),
        )
    assert table.at["bayes", "cmf"] == pytest.approx(table.at["empirical_bayes", "cmf"], abs=0.02)
