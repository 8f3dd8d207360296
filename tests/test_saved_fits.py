"""Fits that earlier releases saved."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bayes_rs as brs
from bayes_rs.core.fit import inference_of
from bayes_rs.core.model import description_of
from tests.helpers import ROOT, fit_at_some_points

FIXTURES = ROOT / "tests" / "fixtures" / "format-1"
SAVED = json.loads((FIXTURES / "results.json").read_text())


def stored_log_likelihood(path):
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        return tree["log_likelihood"].to_dataset().load()


def log_likelihood(fit):
    return inference_of(fit).collect(lambda law: law.log_likelihood())


@pytest.mark.parametrize("kind", SAVED)
def test_a_fit_of_format_1_opens_whole(kind):
    with warnings.catch_warnings(action="error", category=brs.FitWarning):
        fit, expected = brs.load(FIXTURES / f"{kind}.nc"), SAVED[kind]
    means = fit.summary()["mean"]
    assert means[list(expected["means"])].to_dict() == pytest.approx(expected["means"])
    stored = stored_log_likelihood(FIXTURES / f"{kind}.nc")
    for name, part in (fit.parts or {"": fit}).items():
        y = f"{name}.y".lstrip(".")
        np.testing.assert_allclose(
            log_likelihood(part), fit.idata["log_likelihood"][y][0], atol=1e-6
        )
        if name != "severity":  # whose independent errors that release scored as a random walk
            np.testing.assert_allclose(log_likelihood(part), stored[y][0], atol=1e-6)
    if fit.model.is_series:
        assert np.isfinite(fit.forecast(2, expected["scenario"]).draws).all()


@pytest.mark.parametrize("name", ["panel", "smeed"])
def test_a_fit_of_format_2_opens_whole(name):
    path = FIXTURES.with_name("format-2") / f"{name}.nc"
    fit = brs.load(path)
    np.testing.assert_allclose(log_likelihood(fit), stored_log_likelihood(path)["y"][0], atol=1e-6)
    assert len(brs.rank(fit, at=1990, per="population")) == 3


@pytest.mark.parametrize(
    ("name", "marks", "bursts", "sd"),
    [("format-2/law_and_bursts", 2, [], 10), ("format-3/law_and_bursts", 1, ["other"], 3)],
)
def test_a_panel_keeps_what_was_found_when_it_was_sampled(name, marks, bursts, sd, tmp_path):
    """One table has a law's large jump, a true break and a bursty group. Format 2 marked both."""
    path = FIXTURES.parent / f"{name}.nc"
    brs.load(path).save(tmp_path / "again.nc")
    for fit in (brs.load(path), brs.load(tmp_path / "again.nc")):
        inference = inference_of(fit)
        stored = stored_log_likelihood(path)["y"][0]
        np.testing.assert_allclose(log_likelihood(fit), stored, atol=1e-6)
        found = [mark.label(inference.rows) for mark in fit.model.marks(inference.rows)]
        assert found == list(fit.posterior["mark"]) and len(found) == marks
        assert list(fit.model.bursts(inference.rows)) == bursts
        beta, own = (inference.priors[x].priors[f"{x}[law]"].arguments for x in ("beta", "sd"))
        assert own["sigma"] == pytest.approx(beta["sigma"] / sd)
        assert all(f"shift[{mark}]" in description_of(inference) for mark in found)


def test_opening_a_fit_of_format_3_searches_for_nothing(monkeypatch):
    monkeypatch.setattr(brs.StateSpace, "changes", None)
    assert len(brs.effects(brs.load(FIXTURES.with_name("format-3") / "law_and_bursts.nc"))) == 2


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("gap", "random walk"),
        ("half_years", "by quarter"),
        ("financial_years", "by month"),
        ("utc", "by month from 2014-12"),
        ("twice_a_month", "by day"),
        ("square", r"as the terms log\(x\) \+ x"),
        ("codes", "'1.1' and '1.10'"),
    ],
)
def test_a_fit_from_a_fault_opens_and_says_so_for_good(name, fault, tmp_path):
    path = FIXTURES / "faults" / f"{name}.nc"
    with pytest.warns(brs.FitWarning, match=f"should be refitted.*{fault}"):
        fit = brs.load(path)
    if name != "gap":
        np.testing.assert_allclose(
            log_likelihood(fit), stored_log_likelihood(path)["y"][0], atol=1e-6
        )
    fit.save(tmp_path / "again.nc")
    with pytest.warns(brs.FitWarning, match="should be refitted"):
        again = brs.load(tmp_path / "again.nc")
    pd.testing.assert_frame_equal(again.residuals(), fit.residuals())
    pd.testing.assert_frame_equal(again.data, fit.data)
    assert not fit.data.attrs


@pytest.mark.filterwarnings("error::bayes_rs.FitWarning")
def test_sound_draws_get_right_results_and_no_warning():
    dummy = brs.load(FIXTURES / "faults" / "sound_booleans.nc")
    assert "beta[law]" in dummy.summary().index
    assert len(dummy.forecast(2, {"law": True}).table()) == 2
    fit = brs.load(FIXTURES / "faults" / "sound_independent.nc")
    draws, data = (
        {name: x.reshape(-1, 1) for name, x in inference_of(fit).draws().items() if x[0].size == 1},
        fit.data,
    )
    mean = draws["Intercept"] + draws["beta"] * data["x"].to_numpy()
    expected = stats.lognorm(draws["sigma"], scale=np.exp(mean)).logpdf(data["y"])
    np.testing.assert_allclose(fit.idata["log_likelihood"]["y"][0], expected, atol=1e-6)


def test_a_large_fit_is_saved_small_and_opens_whole(tmp_path):
    model = brs.CountRegression("freq ~ log(aadt)")
    fit = fit_at_some_points(model, pd.concat([brs.load_dataset("washington_segments")] * 20), 200)
    fit.save(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc") as saved:
        assert set(fit.idata.children) < set(saved.children)
        assert (saved.posterior.sizes["draw"], saved.log_likelihood.sizes["draw"]) == (200, 100)
    xr.testing.assert_equal(
        brs.load(tmp_path / "fit.nc").idata.log_likelihood, fit.idata.log_likelihood
    )
