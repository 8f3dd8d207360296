"""What several test files share."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytensor
import pytest

import bayes_rs as brs
from bayes_rs.core.door import resolve
from bayes_rs.core.family import assemble, resolve_priors
from bayes_rs.core.inference import Inference, join_traces
from bayes_rs.engine import graph
from bayes_rs.engine.graph.evaluation import INTERPRETED
from bayes_rs.engine.sampling.chains import label
from bayes_rs.engine.sampling.target import Coordinates
from bayes_rs.engine.sampling.trace import Trace
from bayes_rs.engine.tape import record
from bayes_rs.models.state_space.series import Series
from bayes_rs.tables.columns import as_table

ROOT = Path(__file__).parent.parent
OUTSIDE = ROOT.parent / "shared" / "data"


def outside(name):
    """The path of a third party's file, which the project may not hold."""
    if not (OUTSIDE / name).exists():
        pytest.skip(f"{name} is third-party data, kept in ../shared/data")
    return OUTSIDE / name


def outside_table(name):
    return pd.read_csv(outside(name))


def classic(formula, time, level="stochastic", **options):
    """A StateSpace with no part but those that are named, as in the papers."""
    bare = {"slope": None, "seasonal": None, "family": "normal", "random": (), "builds_up": ()}
    searches = {"pandemic": False, "find_breaks": bool(options.get("group"))}
    return brs.StateSpace(formula, time, level, **bare | searches | options)


def series_of(model, data):
    """What a StateSpace makes of a table."""
    model, table = resolve(model, data)
    return Series(model, model.rows(table))


def distribution_at(model, data, values, rows=None, copies=1):
    """The observation law at fixed parameter values."""
    model = resolve(model, data)[0]
    fitted = model.rows(data)
    rows = fitted if rows is None else rows
    built = assemble(model, rows, resolve_priors(model, fitted))
    draws = {name: np.repeat(np.array(v, float)[None], copies, 0) for name, v in values.items()}
    return graph.observation_distribution(built, rows, draws)


def as_sampled(model, data):
    """The PyMC model without `mu`, which only `build` adds."""
    model, table = resolve(model, data)
    rows = model.rows(table)
    return assemble(model, rows, resolve_priors(model, rows))


def fit_at_one_point(model, data, copies=1, seed=1):
    """A fit whose every draw is one of the points where a chain may start."""
    model = resolve(model, data)[0]
    target = Coordinates(model.build(data) if model.parts else as_sampled(model, data))
    posterior, stats = label(
        target, target.starting_point(seed)[None, None], {"diverging": np.zeros((1, 1), bool)}
    )
    posterior = posterior.isel(draw=[0] * copies).assign_coords(draw=range(copies))
    return brs.Fit(Inference(model, as_table(data), Trace(posterior, stats), seed))


def fit_at_some_points(model, data, draws=12):
    """A fit of two chains, whose draws are points where a chain may start. Nothing is sampled."""
    model, traces = resolve(model, data)[0], {}
    for name, part in (model.parts or {"": model}).items():
        target = Coordinates(as_sampled(part, data))
        points = np.array([target.starting_point(seed) for seed in range(2 * draws)])
        stats = {"diverging": np.zeros((2, draws), bool)}
        traces[name] = Trace(*label(target, points.reshape(2, draws, -1), stats))
    trace = join_traces(traces) if model.parts else traces[""]
    return brs.Fit(Inference(model, as_table(data), trace, 1))


def log_density_changes(built):
    """How the log posterior changes between starting points, which no constant affects."""
    target = record(built)
    return np.diff([target.log_density(target.starting_point(seed))[0] for seed in (1, 2, 3)])


def log_likelihood_at(model, data, values):
    """The log-likelihood that NUTS sees, from the PyMC graph."""
    built = model.build(data)
    node = built["y"].owner
    density = node.op.log_density(built["outcome"], *node.op.dist_params(node)).sum()
    draws = {name: np.array(value, float)[None] for name, value in values.items()}
    return float(graph.evaluate(built, [density], draws)[0][0])


def assert_gradient_matches_differences(built):
    """And that the recorded density, which is what NUTS runs, is PyMC's."""
    target = record(built)
    flat = 0.7 * target.starting_point(1) + 0.3 * target.starting_point(2)
    point = {value.name: x for value, x in target.split(flat).items()}
    value, gradient = target.log_density(flat)
    logp = built.compile_logp(mode=INTERPRETED)
    assert value == pytest.approx(logp(point), rel=1e-9)
    slopes = pytensor.grad(built.logp(), built.value_vars)
    slopes = built.compile_fn(slopes, inputs=built.value_vars, mode=INTERPRETED)(point)
    np.testing.assert_allclose(gradient, np.concatenate(slopes, axis=None), 1e-6, 1e-7)
    steps = 1e-5 * np.eye(len(flat))
    differences = [target.log_density(flat + h)[0] - target.log_density(flat - h)[0] for h in steps]
    np.testing.assert_allclose(gradient, np.array(differences) / 2e-5, rtol=2e-4, atol=2e-4)


def assert_recovered(fit, truth, sds=3.5):
    summary = fit.summary()
    distance = {n: (summary.at[n, "mean"] - v) / summary.at[n, "sd"] for n, v in truth.items()}
    assert max(map(abs, distance.values())) < sds, distance
