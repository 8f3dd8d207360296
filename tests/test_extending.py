"""Families that users write, and models that they extend, in plain PyMC."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import bayes_rs as brs
from bayes_rs.core.specification import KINDS
from bayes_rs.engine import graph
from bayes_rs.engine.graph.evaluation import INTERPRETED
from bayes_rs.formulas.priors import Parameter, normal
from tests.cases import CASES, SEATBELT_SCENARIO, fitted, seatbelts, uses
from tests.helpers import fit_at_one_point

OHIO = brs.load_dataset("us_states").query("state == 'Ohio'")


@dataclass(frozen=True, repr=False)
class Falling(brs.Model):
    """Counts that must fall by over 1.3% a year, which the data alone leave in doubt."""

    deaths: str
    time: str
    likelihood: str = "negative_binomial"

    title, reported = "Falling counts", ("level", "rate", "spread")

    @property
    def outcomes(self):
        return [self.deaths]

    def with_outcome(self, rows):
        return replace(rows, outcome=rows.columns[self.deaths], measures=(self.deaths,))

    def parameters(self, rows):
        return [Parameter("level", normal(7, 1)), Parameter("rate", normal(-0.02, 0.1))]

    def graph(self, rows, priors):
        level, rate = graph.parameter(priors["level"]), graph.parameter(priors["rate"])
        spread = pm.LogNormal("spread", [5, 0], 1, shape=2)
        pm.Potential("falls", pt.switch(rate < -0.013, 0.0, -np.inf))
        mu = pt.exp(level + rate * (rows.time - rows.time[rows.known].mean()))
        if self.likelihood == "negative_binomial":
            pm.NegativeBinomial("y", mu=mu, alpha=spread[0], observed=rows.outcome)
        elif self.likelihood == "mixture":
            pm.ZeroInflatedPoisson("deaths", psi=0.8, mu=mu, observed=rows.outcome)
        elif self.likelihood == "logged":
            pm.Normal("y", pt.log(mu), 0.1, observed=np.log(rows.outcome))
        elif self.likelihood == "centred on all":
            pm.Poisson(
                "y", pt.exp(level + rate * (rows.time - rows.time.mean())), observed=rows.outcome
            )
        else:
            wander = pm.Normal("wander", shape=len(rows))
            pm.Normal("y", mu + wander, 50, observed=rows.outcome)

    def equations(self, rows):
        return ["deaths ~ NegativeBinomial(exp(level + rate * t), spread[0])"]


def assert_same_means(ours, theirs, names):
    for name in names:
        difference = ours[name].mean(["chain", "draw"]) - theirs[name].mean(["chain", "draw"])
        assert (abs(difference) < 0.2 * theirs[name].std(["chain", "draw"])).all(), name
        np.testing.assert_allclose(
            *(x[name].quantile([0.1, 0.9], ["chain", "draw"]) for x in (ours, theirs)), rtol=0.15
        )


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::bayes_rs.FitWarning")  # a hard wall makes NUTS diverge
def test_a_family_with_pymcs_own_likelihood_and_a_constraint(tmp_path, monkeypatch):
    monkeypatch.setattr(Falling, "kind", "falling", raising=False)
    monkeypatch.setitem(KINDS, "falling", Falling)
    model = Falling("fatalities", "year")
    fit = model.fit(OHIO, draws=2000, seed=1, progress=False)
    theirs = pm.sample(2000, model=model.build(OHIO), chains=4, random_seed=2, quiet=True)
    assert fit.posterior["rate"].max() < -0.013
    assert_same_means(fit.posterior, theirs["posterior"], model.reported)

    level, rate, spread = (fit.posterior[name].to_numpy()[0, 0] for name in model.reported)
    mu = np.exp(level + rate * (OHIO["year"] - 1992))
    expected = stats.nbinom(spread[0], spread[0] / (spread[0] + mu)).logpmf(OHIO["fatalities"])
    np.testing.assert_allclose(fit.idata["log_likelihood"]["y"][0, 0], expected)
    assert 0.7 < fit.residuals()["residual"].std() < 1.3

    fit.save(tmp_path / "fit.nc")
    loaded = brs.load(tmp_path / "fit.nc")
    forecast = loaded.forecast(5)
    trend = np.exp(fit.posterior["level"] + fit.posterior["rate"] * 17).mean()
    assert forecast.table()["mean"].iloc[-1] == pytest.approx(float(trend), rel=0.01)
    assert "Falling counts" in brs.report(
        loaded, tmp_path / "page.html", forecast=forecast
    ).read_text("utf-8")


@pytest.mark.long
def test_a_mixture_forecasts_and_a_value_for_each_row_cannot():
    zeros = (
        fit_at_one_point(Falling("fatalities", "year", "mixture"), OHIO, 300).forecast(4).draws == 0
    )
    assert float(zeros.mean()) == pytest.approx(0.2, abs=0.05)
    with pytest.raises(brs.InputError, match="wander would need values for the new rows"):
        fit_at_one_point(Falling("fatalities", "year", "latent"), OHIO).forecast(2)


@pytest.mark.long
@uses("state_space")
def test_an_extended_model_becomes_a_fit(tmp_path):
    plain, data = fitted("state_space"), seatbelts()
    with plain.model.build(data) as extended:
        elsewhere = pm.Normal("elsewhere", extended["beta"][1], 0.03)
        pm.Normal("study", elsewhere, 0.04, observed=-0.1)
        idata = pm.sample(chains=4, random_seed=1, quiet=True, target_accept=0.95)
    fit = plain.model.adopt(data, idata)
    before, after = (own.summary().loc["beta[law]"] for own in (plain, fit))
    weight = before["sd"] ** 2 / (before["sd"] ** 2 + 0.05**2)
    assert after["mean"] == pytest.approx(
        before["mean"] + weight * (-0.1 - before["mean"]), abs=0.005
    )
    assert (
        fit.diagnose().ok and fit.diagnose().min_bfmi > 0.3 and "elsewhere" in fit.summary().index
    )

    fit.save(tmp_path / "fit.nc")
    loaded = brs.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    with_law, without = (loaded.forecast(2, SEATBELT_SCENARIO | {"law": law}) for law in (1, 0))
    effect = float(np.log(with_law.draws / without.draws).mean())
    assert effect == pytest.approx(after["mean"], abs=0.002)  # the counts have noise of their own
    page = brs.report(loaded, tmp_path / "page.html", forecast=with_law).read_text("utf-8")
    assert "extended in PyMC" in page and "Influence of the priors" not in page
    assert "aic" not in brs.goodness_of_fit(loaded).index
    with pytest.raises(brs.InputError, match="written in PyMC"):
        brs.prior_sensitivity(loaded)


@uses("state_space")
def test_draws_of_other_data_or_another_model_are_refused():
    fit, data = fitted("state_space"), seatbelts()
    for model, table, message in (
        (fit.model, data.assign(drivers=data["drivers"] + 1), "other data"),
        (fit.model, data.assign(law=data["law"].shift(1, fill_value=0)), "'X' differs"),
        (replace(fit.model, slope="fixed"), data, "another model"),
    ):
        with pytest.raises(brs.InputError, match=message):
            model.adopt(table, fit.idata)
    partial = xr.DataTree.from_dict({"posterior": fit.posterior.drop_vars("sigma_level")})
    with pytest.raises(brs.InputError, match="they lack sigma_level"):
        fit.model.adopt(data, partial)
    with pytest.raises(brs.InputError, match="idata"):
        fit.model.adopt(data, fit.posterior)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "traffic", "deaths"),
    [
        pytest.param("drag", "exposure", "accidents", marks=uses("drag")),
        pytest.param("prognosis", "growth", "risk", marks=uses("prognosis")),
    ],
)
def test_a_model_of_several_equations_is_joint(name, traffic, deaths):
    case, fit = CASES[name](), fitted(name)
    seen = fit.idata["observed_data"][f"{traffic}.y"].to_numpy()
    few = xr.DataTree.from_dict({"posterior": fit.posterior.isel(draw=slice(20))})

    def under(factor):
        model = pm.do(case.model.build(case.data), {f"{traffic}.y": factor * seen})
        options = {"compile_kwargs": {"mode": INTERPRETED}, "random_seed": 1, "progressbar": False}
        drawn = pm.sample_posterior_predictive(few, model, var_names=[f"{deaths}.y"], **options)
        return np.log(drawn["posterior_predictive"][f"{deaths}.y"].to_numpy()).mean()

    means = few["posterior"].to_dataset().mean(["chain", "draw"])
    elasticity = means["risk.power"] if name == "prognosis" else means["accidents.beta_scaled"][0]
    assert under(1.1) - under(1) == pytest.approx(np.log(1.1) * float(elasticity), rel=0.15)

    # Its density is still that of the equations, so their draws are its own.
    built, point = case.model.build(case.data), {}
    total = 0.0
    for prefix, part in case.model.parts.items():
        own = part.build(case.data)
        start = own.initial_point()
        point |= {f"{prefix}.{key}": value for key, value in start.items()}
        total += own.compile_logp(mode=INTERPRETED)(start)
    assert built.compile_logp(mode=INTERPRETED)(point) == pytest.approx(total)
    pd.testing.assert_frame_equal(
        brs.effects(case.model.adopt(case.data, fit.idata)), brs.effects(fit)
    )


def test_the_draws_of_another_model_with_the_same_names_are_refused():
    table, formula = brs.load_dataset("washington_segments"), "freq ~ log(aadt)"
    fit = brs.CountRegression(formula).fit(table, seed=1, progress=False)
    with pytest.raises(brs.InputError, match="another model"):
        brs.CountRegression(formula, "poisson").adopt(table, fit.idata)


@pytest.mark.parametrize(
    ("likelihood", "message"),
    [("logged", "must observe rows.outcome itself"), ("centred on all", "adding rows changes")],
)
def test_a_graph_that_would_forecast_wrongly_is_refused(likelihood, message):
    fit = fit_at_one_point(Falling("fatalities", "year", likelihood), OHIO, 8)
    with pytest.raises(brs.InputError, match=message):
        fit.forecast(5)
