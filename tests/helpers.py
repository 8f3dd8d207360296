"""What several test files share."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bayes_rs.core import graph
from bayes_rs.core.graph.evaluation import INTERPRETED

ROOT = Path(__file__).parent.parent
OUTSIDE = ROOT.parent / "shared" / "data"


def outside(name):
    """The path of a third party's file, which the project may not hold."""
    if not (OUTSIDE / name).exists():
        pytest.skip(f"{name} is third-party data, kept in ../shared/data")
    return OUTSIDE / name


def outside_table(name):
    return pd.read_csv(outside(name))


def law_at(model, data, values, rows=None, copies=1):
    """The observation law at fixed parameter values."""
    fitted = model.rows(data)
    rows = fitted if rows is None else rows
    built = model.assemble(rows, model.resolve_priors(fitted))
    draws = {name: np.repeat(np.array(v, float)[None], copies, 0) for name, v in values.items()}
    return graph.observation_law(built, rows, draws)


def log_likelihood_at(model, data, values):
    """The log-likelihood that NUTS sees, from the PyMC graph."""
    built = model.build(data)
    node = built["y"].owner
    density = node.op.log_density(built["outcome"], *node.op.dist_params(node)).sum()
    draws = {name: np.array(value, float)[None] for name, value in values.items()}
    return float(graph.evaluate(built, [density], draws)[0][0])


def assert_gradient_matches_differences(built, seed=0):
    rng = np.random.default_rng(seed)
    point = {}
    for value in built.value_vars:
        centre, reach = getattr(value.tag, "start", (0.0, 0.5))
        variable = built.values_to_rvs[value]
        shape = [len(built.coords[dim]) for dim in built.named_vars_to_dims.get(variable.name, ())]
        point[value.name] = np.array(centre + 0.3 * reach * rng.uniform(-1, 1, shape))
    logp = built.compile_logp(mode=INTERPRETED)
    gradient = built.compile_dlogp(mode=INTERPRETED)(point)
    differences = []
    for name, value in point.items():
        for index in np.ndindex(value.shape):
            step = np.zeros(value.shape)
            step[index] = 1e-5
            ends = [logp(point | {name: np.array(value + sign * step)}) for sign in (1, -1)]
            differences.append((ends[0] - ends[1]) / 2e-5)
    np.testing.assert_allclose(gradient, differences, rtol=2e-4, atol=2e-4)


def assert_recovered(fit, truth, sds=3.5):
    summary = fit.summary()
    distance = {n: (summary.at[n, "mean"] - v) / summary.at[n, "sd"] for n, v in truth.items()}
    assert max(map(abs, distance.values())) < sds, distance
