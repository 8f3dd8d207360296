"""The recorded log-density against PyTensor's own, on graphs that no family writes."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from bayes_rs.engine.graph.parameters import SoftClip
from bayes_rs.engine.kernels import elementary
from tests.helpers import assert_gradient_matches_differences


@pytest.mark.parametrize("seed", range(4))
def test_gathers_sums_and_broadcasts(seed):
    rng = np.random.default_rng(seed)
    # Long and short stretches that rise, stay put or jump, next to each other.
    pieces = [
        rng.integers(8) + step * np.arange(rng.choice([1, 3, 16, 17, 20]))
        for step in rng.choice([0, 1, 1, 2], 12)
    ]
    index = np.concatenate(pieces) % 40
    with pm.Model(coords={"long": range(40), "short": range(3)}) as model:
        x, w = pm.Normal("x", dims="long"), pm.Normal("w", dims="short")
        scale = pm.Uniform("scale", 1, 2)
        tall = pt.stack([x[index], pt.exp(x)[index[::-1]], rng.normal(size=len(index))], axis=1)
        tall = pt.concatenate([tall[:1] * scale, tall[1:] - tall[:-1] * w]) / scale
        parts = (pt.sin(tall).sum(axis=0) @ w, pt.cos((tall * w).sum(axis=1)).sum())
        pm.Potential(
            "y", sum(parts) + (pt.cumsum(x[index]) ** 2).sum() / 1e3 + (tall.T * scale).sum()
        )
    assert_gradient_matches_differences(model)


def test_the_vector_exp_and_log_are_numpys():
    for x in np.random.default_rng(1).uniform(-1, 1, 300) * np.geomspace(1e-3, 690, 300):
        assert elementary.exp(x) == pytest.approx(np.exp(x), rel=1e-13)
        assert elementary.log(np.exp(x)) == pytest.approx(np.log(np.exp(x)), rel=1e-13)


def test_a_bounded_parameter_keeps_its_prior():
    eased, points = SoftClip((-1.0, 3.0)), np.linspace(-25, 25, 2001)
    values, log_jacobian = (
        f(pt.as_tensor(points)).eval(mode="FAST_COMPILE")
        for f in (eased.backward, eased.log_jac_det)
    )
    assert np.trapezoid(np.exp(log_jacobian), points) == pytest.approx(4)
    np.testing.assert_allclose(np.gradient(values, points), np.exp(log_jacobian), atol=1e-4)
    np.testing.assert_allclose(eased.forward(values, numbers=np), points, atol=1e-4)
