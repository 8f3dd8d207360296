from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg
from statsmodels.tsa.statespace.mlemodel import MLEModel

import bayes_rs as brs
from tests.cases import CASES, fitted, seatbelts, uses
from tests.helpers import assert_gradient_matches_differences, assert_recovered, log_likelihood_at

pytestmark = uses("latent_risk")
VALUES = {
    "sigma_irregular": [0.03, 0.01], "sigma_level": [0.015, 0.04], "sigma_slope": [0.004, 0.008],
    "beta_exposure": [-0.05], "beta_risk": [-0.1],
}  # fmt: skip


def with_gaps():
    data = CASES["latent_risk"]().data.reset_index(drop=True).astype({"fatalities": float})
    data.loc[[0, 5, 6], "vehicle_miles"] = data.loc[[6, 12], "fatalities"] = np.nan
    return data


def test_likelihood_matches_statsmodels_with_gaps_in_either_series():
    model, data = replace(CASES["latent_risk"]().model, slope="stochastic"), with_gaps()
    scales, logs = model.scales(model.rows(data)), np.log(data[["fatalities", "vehicle_miles"]])
    seen = logs.notna().sum(axis=1)
    exposure, risk = (
        scales[part].centres[0] + beta * (x - np.average(x, weights=seen))
        for part, beta, x in (
            ("exposure", -0.05, data["year"] == 1991),
            ("risk", -0.1, data["year"] >= 1987),
        )
    )
    reference = MLEModel(logs.to_numpy() - np.c_[exposure + risk, exposure], k_states=4)
    reference["design"] = [[1, 0, 1, 0], [1, 0, 0, 0]]
    reference["transition"] = linalg.block_diag(*[[[1, 1], [0, 1]]] * 2)
    reference["selection"], reference["obs_cov"] = np.eye(4), np.diag([0.03, 0.01]) ** 2
    reference["state_cov"] = np.diag([0.015, 0.004, 0.04, 0.008]) ** 2
    starts = [sd for part in scales.values() for sd in (part.level, part.slope)]
    reference.ssm.initialize_known(np.zeros(4), np.diag(starts) ** 2)
    expected = reference.ssm.loglike() - logs.sum().sum()
    assert log_likelihood_at(model, data, VALUES) == pytest.approx(expected)


def test_gradient():
    assert_gradient_matches_differences(CASES["latent_risk"]().model.build(with_gaps()))


@pytest.mark.long
def test_recovers_simulated_interventions_on_either_part():
    model = brs.LatentRisk("drivers", "kms", "date", ["step(1975)"], ["law"])
    truth = {
        "beta_exposure[step(1975)]": -0.15,
        "beta_risk[law]": -0.25,
        "sigma_irregular[drivers]": 0.05,
        "sigma_irregular[kms]": 0.02,
    }
    truth |= {
        f"sigma_{n}[{part}]": sd
        for n, sd in (("level", 0.02), ("slope", 0.001))
        for part in ("exposure", "risk")
    }
    fit = model.fit(model.simulate(seatbelts(), truth, seed=1), seed=1, progress=False)
    assert fit.diagnose().ok
    assert_recovered(fit, truth)


@pytest.mark.long
def test_it_forecasts_traffic_unless_a_scenario_gives_it():
    fit = fitted("latent_risk")
    free = fit.forecast(8)
    traffic = free["vehicle_miles"].table()["median"].to_numpy()
    same, more = (
        fit.forecast(8, {"vehicle_miles": traffic * f ** np.arange(1, 9)}) for f in (1, 1.02)
    )
    assert np.log(same.at(None)).std() < np.log(free.at(None)).std()
    assert float((more.at(None) / same.at(None)).median()) == pytest.approx(1.02**8, rel=0.02)
    np.testing.assert_allclose(same["vehicle_miles"].table()["lower"], traffic)
    carried = fit.forecast(8, {"vehicle_miles": free["vehicle_miles"]})
    assert float(np.log(carried.at(None)).std()) == pytest.approx(
        float(np.log(free.at(None)).std()), rel=0.1
    )
