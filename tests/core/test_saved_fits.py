"""Fits that earlier releases saved."""

import json
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bayes_rs as brs
from bayes_rs.core.fit import inference_of
from bayes_rs.core.model import description_of
from bayes_rs.models.state_space.series import Series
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
        found = [mark.label(inference.rows) for mark in Series(fit.model, inference.rows).marks]
        assert found == list(fit.posterior["mark"]) and len(found) == marks
        assert list(inference.rows.search.bursts) == bursts
        beta, own = (inference.priors[x].priors[f"{x}[law]"].arguments for x in ("beta", "sd"))
        assert own["sigma"] == pytest.approx(beta["sigma"] / sd)
        assert all(f"shift[{mark}]" in description_of(inference) for mark in found)


SAVED_IN_3 = json.loads((FIXTURES.with_name("format-3") / "results.json").read_text())


@pytest.mark.parametrize("name", SAVED_IN_3)
def test_a_fit_of_format_3_opens_as_the_model_that_it_was(name, tmp_path):
    path, expected = FIXTURES.with_name("format-3") / f"{name}.nc", SAVED_IN_3[name]
    brs.load(path).save(tmp_path / "again.nc")
    for fit in (brs.load(path), brs.load(tmp_path / "again.nc")):
        assert len(inference_of(fit).rows) == expected["rows"]
        means = fit.summary()["mean"][list(expected["means"])]
        assert means.to_dict() == pytest.approx(expected["means"])
        stored = stored_log_likelihood(path)["y"][0]
        np.testing.assert_allclose(log_likelihood(fit), stored, atol=1e-6)
        if expected.get("total"):
            medians = fit.forecast(2).total().table()["median"]
            np.testing.assert_allclose(medians, expected["total"], rtol=1e-6)


def test_opening_a_fit_of_format_3_searches_for_nothing(monkeypatch):
    monkeypatch.setattr("bayes_rs.models.state_space.choices.find_marks", None)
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
    fit.save(tmp_path / "again.nc", keep="all")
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
        for name in ("posterior", "sample_stats", "log_likelihood", "posterior_predictive"):
            assert saved[name]["draw"].to_numpy().tolist() == list(range(0, 200, 2))
        sensitivity = az.psense(saved.load(), group="likelihood", var_names=["beta"])
        assert np.isfinite(sensitivity["beta"]).all()
    opened = brs.load(tmp_path / "fit.nc")
    xr.testing.assert_equal(opened.posterior, fit.posterior)
    xr.testing.assert_equal(opened.idata.log_likelihood, fit.idata.log_likelihood)


@pytest.mark.filterwarnings("ignore::bayes_rs.DataWarning")
def test_a_saved_fit_holds_no_cell_that_it_does_not_use(tmp_path):
    data = brs.load_dataset("us_states").query("state in ('Ohio', 'Utah', 'Iowa')")
    data = data[["state", "year", "fatalities", "population", "vehicle_miles"]].assign(
        officer=[f"SECRET {i}" for i in range(75)],
        badge=["077123"] * 75,
        age=["30"] * 74 + ["SECRET"],
        unit=["SECRET unit"] * 75,
    )
    (tmp_path / "t.csv").write_text(data.to_csv(index=False) + "\nSource: SECRET\n")
    table = brs.read_table(tmp_path / "t.csv", filter={"unit": "SECRET unit"}).set_index("officer")
    table["state"] = pd.Categorical(table["state"], ["Ohio", "Utah", "Iowa", "SECRET"])
    table.attrs["mine"] = "SECRET"
    fit = fit_at_some_points(brs.StateSpace("log(fatalities) ~ 1", "year", group="state"), table)

    fit.save(tmp_path / "fit.nc")
    opened = brs.load(tmp_path / "fit.nc")
    assert list(opened.data) == ["state", "year", "fatalities", "population"]
    everything = repr([opened.data.attrs, opened.data.index, opened.data["state"].cat.categories])
    for text in ("SECRET", "77123", str(tmp_path)):
        assert text not in everything and text.encode() not in (tmp_path / "fit.nc").read_bytes()
    pd.testing.assert_frame_equal(brs.rank(opened), brs.rank(fit))
    with pytest.raises(brs.InputError, match=r"keep=\['vehicle_miles'\]"):
        brs.rank(opened, per="vehicle_miles")

    fit.save(tmp_path / "fit.nc", keep=["vehicle_miles"])
    brs.load(tmp_path / "fit.nc").save(tmp_path / "fit.nc")
    assert len(brs.rank(brs.load(tmp_path / "fit.nc"), per="vehicle_miles")) == 3
    fit.save(tmp_path / "fit.nc", keep="all")
    assert list(brs.load(tmp_path / "fit.nc").data.reset_index()) == list(table.reset_index())
