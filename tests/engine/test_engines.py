"""The two engines give one posterior, and the reference takes over whenever the tape cannot."""

import contextlib
import sys

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.logprob.utils import ParameterValueError

import bayes_rs as brs
from bayes_rs.engine.graph.evaluation import INTERPRETED
from bayes_rs.engine.sampling import chains as engines
from bayes_rs.engine.tape import Refused, record
from tests.cases import CASES, EVERY_CASE, fitted
from tests.helpers import assert_gradient_matches_differences


def assert_same_density(tape, value_and_gradient):
    for seed in (1, 2):
        point = tape.starting_point(seed)
        (value, gradient), expected = tape.log_density(point), value_and_gradient(point)
        assert value == pytest.approx(expected[0], rel=1e-8)
        np.testing.assert_allclose(gradient, expected[1], rtol=1e-6, atol=1e-6)


def interpreted(tape):
    """PyTensor's own density and gradient, without the wait for its compiler."""
    model = tape.model
    function = model.compile_fn(
        [
            logp := model.logp(),
            pt.concatenate([x.ravel() for x in pytensor.grad(logp, model.value_vars)]),
        ],
        inputs=model.value_vars,
        mode=INTERPRETED,
    )
    return lambda point: function({value.name: x for value, x in tape.split(point).items()})


@pytest.mark.parametrize("name", EVERY_CASE)
@pytest.mark.long
def test_the_tape_has_pytensors_density_and_gradient(name):
    case = CASES[name]()
    tape = record(case.model.build(case.data))
    assert_same_density(tape, interpreted(tape))
    assert fitted(name).sample_stats.attrs["engine"] == "tape"


@pytest.mark.slow
@pytest.mark.parametrize("name", EVERY_CASE)
def test_and_that_of_its_compiled_code_which_gives_the_same_posterior(name, monkeypatch):
    compiled, compile_model = [], engines.compile_model

    def keeping(*arguments):
        compiled.append(compile_model(*arguments))
        return compiled[-1]

    case, ours = CASES[name](), fitted(name).summary()
    monkeypatch.setattr(engines, "compile_model", keeping)
    fit = case.model.fit(case.data, seed=2, progress=False, engine="pytensor")
    assert fit.diagnose().ok and fit.sample_stats.attrs["engine"] == "pytensor"
    for target in compiled:
        assert_same_density(record(target.model), target.log_density)
    theirs = fit.summary()
    error = np.hypot(*(table["sd"] / np.sqrt(table["ess_bulk"]) for table in (ours, theirs)))
    assert (abs(theirs["mean"] - ours["mean"]) < 4.5 * error).all()


def small(expression):
    with pm.Model() as model:
        x = pm.Normal("x", shape=3)
        pm.Potential("extra", expression(x))
    return model


RECORDED = {
    "a constraint": lambda x: pt.switch(x[0] > 0, 0.0, -np.inf),
    "a log of a truth": lambda x: pt.log((x[0] > x[1]).astype("float64")),
    "a parameter's check": lambda x: pm.logp(pm.Normal.dist(0, x[0] ** 3), 0.5),
    "a bound on a value": lambda x: pm.logp(pm.Uniform.dist(-0.5, 0.7), x),
    "a maximum of NaN": lambda x: pt.maximum(pt.sqrt(x), 0.3) + pt.minimum(x[0], x[1]),
    "logic": lambda x: pt.switch(pt.any((x > 0.5) | ~(x > -0.5)) & pt.all(x < 0.9), x, 2 * x),
    "a power": lambda x: 2.0**x + (x**2) ** 1.5,
}


@pytest.mark.parametrize("name", RECORDED)
def test_the_tape_is_impossible_just_where_pymc_is(name):
    tape = record(small(RECORDED[name]))
    logp, finite = tape.model.compile_logp(mode=INTERPRETED), 0
    for point in map(tape.starting_point, range(60)):
        expected = -np.inf
        with np.errstate(all="ignore"), contextlib.suppress(ParameterValueError):
            expected = np.nan_to_num(logp({"x": point}), nan=-np.inf, neginf=-np.inf)
        assert tape.log_density(point)[0] == pytest.approx(expected)
        finite += np.isfinite(expected)
    assert finite


@pytest.mark.parametrize(
    "expression",
    [
        lambda x: x.astype("int64") * 1.0,
        lambda x: x.astype("float32"),
        lambda x: x[(x[0] > 0).astype("int64")],
        lambda x: x ** x[0],
        lambda x: pt.gammaln(x**2),
        lambda x: pt.cumprod(x),
        lambda x: x + pm.Normal.dist(),
    ],
)
def test_and_refuses_what_it_cannot_reproduce(expression):
    with pytest.raises(Refused):
        record(small(expression))


def test_shapes_and_starts_are_pymcs_for_variables_of_its_own():
    with pm.Model() as model:
        pm.Normal("far", 5000, 1, shape=(2, 3))
        pm.LogNormal("scale", 9, 0.1)
    tape = record(model)
    np.testing.assert_allclose(tape.starting_point(1), [5000] * 6 + [9], atol=1.1)
    assert_gradient_matches_differences(model)


def test_a_kernel_checks_its_shapes():
    data = brs.load_dataset("washington_segments")
    counts = brs.CountRegression("freq ~ friction").build(data)
    series = brs.Arima("freq ~ 1", "t").build(data.assign(t=range(len(data))))
    for model in (counts, series):
        point = model.initial_point()
        pm.set_data(
            {"outcome": np.resize(data["freq"], 295)}, model=model, coords={"row": range(295)}
        )
        with pytest.raises((ValueError, Refused)):
            record(model)
        with pytest.raises((ValueError, AssertionError)):
            model.compile_logp(mode=INTERPRETED)(point)


@pytest.mark.parametrize("change", ["deleted", "fields", "version", "refusal"])
def test_auto_falls_back_and_says_why(change, monkeypatch, capsys):
    model = small(pt.gammaln if change == "refusal" else pt.sin)
    if change == "deleted":
        monkeypatch.setitem(sys.modules, "bayes_rs.engine.tape", None)
    elif change == "fields":
        monkeypatch.setattr("bayes_rs.engine.tape.CompiledPyMCModel", lambda renamed: None)
    elif change == "version":
        monkeypatch.setattr(nutpie, "__version__", "0.99.0")
    monkeypatch.setattr(engines, "Compiled", lambda model: "the reference")
    assert engines.compile_model(model, "auto", progress=True) == "the reference"
    assert "Compiling with PyTensor" in capsys.readouterr().err
