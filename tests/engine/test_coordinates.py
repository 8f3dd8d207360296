"""The sampler's coordinates change no model: each has the right Jacobian, and can be undone."""

import numpy as np
import pytest

import bayes_rs as brs
from bayes_rs.engine.graph.evaluation import run
from bayes_rs.engine.sampling.chains import compile_model
from bayes_rs.engine.sampling.target import Coordinates
from tests.cases import CASES, seatbelts

OHIO = brs.load_dataset("us_states").query("state == 'Ohio'")
POLAND = brs.load_dataset("poland_simulated")
MODELS = {
    "a slope": (brs.StateSpace("log(fatalities) ~ 1", "year", slope="damped"), OHIO),
    "a drift": (brs.Arima("log(fatalities) ~ 1", "year", (1, 1, 1), drift=True), OHIO),
    "a mean": (brs.Arima("log(fatalities) ~ 1", "year", (2, 0, 0), drift=True), OHIO),
    "a gradual effect": (brs.StateSpace("log(fatalities) ~ gradual(step(1990))", "year"), OHIO),
    "pooled means": (CASES["smeed"]().model, CASES["smeed"]().data.query("year < 1980")),
    "a saturation and a positive rate": (brs.Growth("cars", "year", period=30), POLAND),
    "spreads that compete": (
        brs.CountRegression("freq ~ expose + cpm", random=["expose", "cpm"], correlated=True),
        brs.load_dataset("washington_segments"),
    ),
    "columns in another order": (
        brs.BoxCox("bc(drivers) ~ bc(kms) + law", "date", [1, 3]),
        seatbelts()[140:].drop(index=150),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_jacobians_inverses_and_the_tapes_variables(name):
    model, data = MODELS[name]
    built = model.build(data)
    target, free = compile_model(built), built.free_RVs
    point = target.starting_point(1)

    def values(points):
        found = Coordinates.variables(target, points)
        return np.hstack([found[own.name].reshape(len(points), -1) for own in free])

    steps = 1e-5 * np.eye(target.size)
    slopes = (values(point + steps) - values(point - steps)) / 2e-5
    (plain,) = run([built.logp(jacobian=False)], target.split(point[None]))
    jacobian = target.log_density(point)[0] - plain[0]
    assert jacobian == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-4)

    bent = [own for own in free if built.rvs_to_transforms[own]]
    back = [built.rvs_to_transforms[own].forward(own, *own.owner.inputs) for own in bent]
    given = target.split(point[None])
    for own, found in zip(bent, run(built.replace_rvs_by_values(back), given), strict=True):
        np.testing.assert_allclose(found, given[built.rvs_to_values[own]], atol=1e-6)

    expected = Coordinates.variables(target, point[None])
    for key, found in target.variables(point[None]).items():
        np.testing.assert_allclose(found, expected[key], rtol=1e-9, atol=1e-12)
