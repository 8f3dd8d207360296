"""Sampling, saving and forecasts, on the seat belt model."""

import warnings

import h5py
import numba
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import bayes_rs as brs
from tests.cases import SEATBELT_FORMULA, SEATBELT_SCENARIO, fitted, seatbelts, uses

pytestmark = uses("state_space")


def model(**arguments):
    return brs.StateSpace(SEATBELT_FORMULA, time="date", seasonal="fixed", **arguments)


def test_one_seed_gives_the_same_draws():
    again, other = (model().fit(seatbelts(), seed=seed, progress=False) for seed in (1, 2))
    xr.testing.assert_equal(again.posterior, fitted("state_space").posterior)
    assert not other.posterior.equals(again.posterior)


@pytest.mark.long
def test_another_model_on_other_data_compiles_nothing():
    model(slope="stochastic").fit(seatbelts(), seed=1, progress=False)  # a trend's own filter
    other = brs.StateSpace(
        "log(front) ~ law", "date", slope="damped", priors={"beta": "Laplace(0, 1)"}
    )
    with numba.core.event.install_recorder("numba:compile") as compiled:
        assert other.fit(seatbelts()[60:], seed=1, progress=False).diagnose().ok
    assert not compiled.buffer


@pytest.mark.long
@pytest.mark.parametrize("sampler", ["nutpie", pytest.param("pymc", marks=pytest.mark.slow)])
def test_pymc_samples_the_built_model_to_the_same_posterior(sampler):
    options = {"nuts_sampler": sampler, "cores": 1, "random_seed": 1, "progressbar": False}
    draws = pm.sample(400, tune=400, chains=2, model=model().build(seatbelts()), **options)
    ours = fitted("state_space").posterior
    for name in ("beta", "sigma_level"):
        difference = draws["posterior"][name].mean(["chain", "draw"]) - ours[name].mean(
            ["chain", "draw"]
        )
        assert (abs(difference) < 0.25 * ours[name].std(["chain", "draw"])).all()


@pytest.mark.long
def test_a_short_run_warns_and_its_report_says_so_first(tmp_path):
    with pytest.warns(brs.FitWarning, match="did not converge.*draws=1000"):
        fit = model().fit(seatbelts(), draws=30, tune=30, seed=1, progress=False)
    html = brs.report(fit, tmp_path / "page.html").read_text(encoding="utf-8")
    assert html.index("Do not rely") < html.index("Findings")


def test_missing_values_are_named():
    data = seatbelts().assign(drivers=lambda d: d["drivers"].mask(d.index == 3))
    with pytest.warns(brs.DataWarning, match="'drivers' is missing in 1 of 192 rows.*1969-04"):
        fit = model().fit(data, seed=1, progress=False)
    low, high = fit.predict(data[3:4]).iloc[0][["lower", "upper"]]
    assert low < seatbelts().at[3, "drivers"] < high


def test_a_prior_that_drives_a_result_is_warned_of():
    with warnings.catch_warnings(action="error", category=brs.FitWarning):
        table = brs.prior_sensitivity(fitted("state_space"))
    assert (table.filter(like="beta", axis=0)["diagnosis"] == "data decide").all()
    fit = model(priors={"beta[law]": "Normal(0, 0.02)"}).fit(seatbelts(), seed=1, progress=False)
    with pytest.warns(brs.FitWarning, match=r"prior drives the result for .*beta\[law\]"):
        brs.prior_sensitivity(fit)


@pytest.mark.long
def test_scenarios_as_constants_lists_and_tables_agree():
    fit = fitted("state_space")
    expected = fit.forecast(2, SEATBELT_SCENARIO)
    table = pd.DataFrame({"date": ["1985-02", "1985-01", "1985-03"], **SEATBELT_SCENARIO})
    for scenario in (
        {"law": "last", "petrol_price": [0.12, 0.12]},
        table,
        table.drop(columns="date"),
    ):
        xr.testing.assert_allclose(fit.forecast(2, scenario).draws, expected.draws)
    repealed = fit.forecast(2, SEATBELT_SCENARIO | {"law": 0})
    assert float((expected.draws / repealed.draws).median()) == pytest.approx(0.79, abs=0.01)
    upper = expected.table(prob=0.8)["upper"][0]
    above, at_or_above = (expected.probability(above=upper - x, time="1985-01") for x in (0, 1))
    assert above <= 0.1 <= at_or_above


def test_damaged_and_newer_files_are_named(tmp_path):
    path = tmp_path / "fit.nc"
    fitted("state_space").save(path)
    (tmp_path / "cut.nc").write_bytes(path.read_bytes()[:100_000])
    with pytest.raises(brs.InputError, match="truncated or damaged"):
        brs.load(tmp_path / "cut.nc")
    with h5py.File(path, "r+") as file:
        file.attrs["bayes_rs_format"] = 99
    with pytest.raises(brs.InputError, match="newer bayes_rs.*Upgrade"):
        brs.load(path)


@pytest.mark.long
def test_awkward_names_survive_saving_and_stay_text(tmp_path):
    name = "a/b] $x_$ <i>"
    data = seatbelts().rename(columns={"law": name}).assign(note=["x", 1] * 96).set_index("date")
    awkward = brs.StateSpace(f"log(drivers) ~ `{name}`", time="date", seasonal="fixed")
    awkward.fit(data, seed=1, progress=False).save(tmp_path / "fit.nc")
    loaded = brs.load(tmp_path / "fit.nc")
    assert f"beta[{name}]" in loaded.summary().index
    assert "<i>" not in brs.report(loaded, tmp_path / "page.html").read_text(encoding="utf-8")
