"""What every family owes its users."""

import dataclasses
import pickle
import re

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from pytensor.link.c.op import COp

import bayes_rs as brs
from bayes_rs.core.fit import inference_of
from bayes_rs.core.specification import KINDS, from_dict
from bayes_rs.engine.graph.evaluation import INTERPRETED
from tests.cases import CASES, EVERY_CASE, fitted

pytestmark = pytest.mark.parametrize("name", EVERY_CASE)


def test_model_is_an_immutable_value(name):
    model = CASES[name]().model
    assert set(KINDS) <= set(CASES)
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.priors = {}
    assert from_dict(model.to_dict()) == model == pickle.loads(pickle.dumps(model))
    assert hash(model) == hash(CASES[name]().model)


def test_converges_on_defaults_and_leaves_the_data_alone(name):
    fit = fitted(name)
    assert fit.diagnose().ok
    pd.testing.assert_frame_equal(fit.data, CASES[name]().data)
    summary = fit.summary(prob=0.9)
    assert list(summary) == ["mean", "sd", "lower", "upper", "r_hat", "ess_bulk", "ess_tail"]
    assert np.isfinite(summary).all(axis=None)
    assert (summary["lower"] > fit.summary()["lower"]).all()
    assert "Priors" in fit.model.describe(fit.data)


def test_is_a_generative_pymc_model(name):
    case, fit = CASES[name](), fitted(name)
    built = case.model.build(case.data)
    assert not built.potentials
    used = {dim for dims in built.named_vars_to_dims.values() for dim in dims}
    assert all(dim in used for dim, labels in built.coords.items() if labels is None)
    observed = [variable.name for variable in built.observed_RVs]
    prior = case.model.prior_predictive(case.data, draws=5, seed=1)
    few = xr.DataTree.from_dict({"posterior": fit.posterior.isel(draw=slice(2))})
    options = {"progressbar": False, "compile_kwargs": {"mode": INTERPRETED}, "random_seed": 1}
    after = pm.sample_posterior_predictive(few, built, **options)
    for variable in observed:
        rows = fit.idata["observed_data"][variable].size
        assert prior["prior_predictive"][variable].shape == (1, 5, rows)
        assert np.isfinite(after["posterior_predictive"][variable]).all()


def test_prior_draws_and_simulations_wait_for_no_c_compiler(name, monkeypatch):
    case, compiled = CASES[name](), []
    monkeypatch.setattr(COp, "make_c_thunk", lambda op, *_: compiled.append(op))
    case.model.prior_predictive(case.data, draws=1, seed=1)
    case.model.simulate(case.data, fitted(name).summary()["mean"].to_dict(), seed=1)
    assert not compiled


@pytest.mark.slow
def test_pymc_compiles_and_samples_it(name):
    case = CASES[name]()
    built = case.model.build(case.data)
    options = {"chains": 1, "random_seed": 1, "compute_convergence_checks": False}
    drawn = pm.sample(100, tune=200, model=built, progressbar=False, **options)["posterior"]
    ours = fitted(name).posterior
    variable = inference_of(fitted(name)).reported[-1]
    distance = drawn[variable].median(["chain", "draw"]) - ours[variable].median(["chain", "draw"])
    assert (abs(distance) < 2 * ours[variable].std(["chain", "draw"])).all()


def test_pointwise_groups_and_loo(name):
    fit = fitted(name)
    loo = fit.loo()
    assert np.isfinite(loo.elpd)
    assert loo.elpd_i.size == sum(y.size for y in fit.idata["observed_data"].values())
    assert (loo.pareto_k > 0.7).mean() < 0.15
    assert 0.6 < fit.residuals()["residual"].std() < 1.3
    assert brs.residual_tests(fit)["posterior_p"].dropna().between(0, 1).all()
    figures = brs.goodness_of_fit(fit)["value"]
    assert np.isfinite(figures).all()
    hidden = name in ("risk_decay", "panel", "vans", "smeed")
    assert ("aic" in figures.index.get_level_values("statistic")) != hidden


def test_arviz_finds_what_it_looks_for(name):
    fit = fitted(name)
    assert {"constant_data", "observed_data", "log_likelihood"} <= set(fit.idata.children)
    assert float(az.bfmi(fit.idata)["energy"].min()) >= fit.diagnose().min_bfmi > 0.3
    names = inference_of(fit).reported
    _, found = az.diagnose(
        fit.idata, var_names=names, show_diagnostics=False, return_diagnostics=True
    )
    assert found["treedepth"]["n_max"] <= fit.diagnose().max_treedepth_hits == 0


def test_a_used_fit_pickles_and_shows_only_what_the_manual_lists(name):
    fit = fitted(name)
    assert np.isfinite(fit.loo().elpd) and len(brs.effects(fit).columns)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).residuals(), fit.residuals())
    methods = {"summary", "plot", "diagnose", "residuals", "predict", "loo", "forecast", "save"}
    attributes = set(re.findall(r"(?m)^ +([a-z_]+): ", brs.Fit.__doc__))
    assert {key for key in dir(fit) if key[0] != "_"} == methods | attributes


@pytest.mark.long
def test_a_loaded_fit_does_what_a_fresh_one_does(name, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path / "fit.nc")
    loaded = brs.load(tmp_path / "fit.nc")
    assert (loaded.model, loaded.seed, loaded.versions) == (fit.model, fit.seed, fit.versions)
    pd.testing.assert_frame_equal(loaded.data, fit.data[list(loaded.data)])
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_frame_equal(loaded.residuals(), fit.residuals())
    pd.testing.assert_frame_equal(brs.effects(loaded), brs.effects(fit))
    rows = fit.data.dropna().tail(3)
    predicted = fit.predict(rows)
    pd.testing.assert_frame_equal(loaded.predict(rows), predicted)
    assert list(predicted.index) == list(rows.index)
    assert (predicted["lower"] < predicted["upper"]).all()


@pytest.mark.long
def test_forecast_and_report(name, tmp_path):
    fit, forecast = fitted(name), None
    if fit.model.is_series:
        forecast = fit.forecast(3, CASES[name]().scenario)
        keys = ["time", "group"] if inference_of(fit).rows.groups else ["time"]
        assert forecast.draws.dims == ("chain", "draw", *keys)
        assert list(forecast.table()) == [*keys, "mean", "median", "lower", "upper"]
        assert np.isfinite(forecast.draws).all()
        ratio = forecast.table()["median"].median() / np.nanmedian(forecast.history[-12:])
        assert 0.4 < ratio < 2.5
    page = brs.report(fit, tmp_path / "page.html", title="<b>A & B</b>", forecast=forecast)
    html = page.read_text(encoding="utf-8")
    assert "&lt;b&gt;A &amp; B" in html
    assert html.index("Findings") < html.index("be trusted") < html.index("<img")
    assert not re.search(r"(src|href)=\"(?!data:)|\bnan\b", re.sub('base64,[^"]*', "", html))
    assert ("are simulated" in html) == bool(fit.data.attrs.get("simulated"))


def test_simulate_is_seeded_and_returns_a_table_to_fit(name):
    case = CASES[name]()
    means = fitted(name).summary()["mean"].to_dict()
    first, again, other = (case.model.simulate(case.data, means, seed=s) for s in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again)
    assert not first.equals(other)
    assert len(case.model.rows(first)) == len(case.model.rows(case.data))
    with pytest.raises(brs.InputError, match="no parameter 'nonsense'"):
        case.model.simulate(case.data, {"nonsense": 1})
