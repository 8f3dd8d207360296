"""Run parts of a model's graph on many draws at once, in NumPy, with nothing to compile.

A family therefore writes its equations once. Residuals, replicates and forecasts all read the
arguments of the observed variable from the same graph that was sampled.
"""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import MeasurableOp, _logprob
from pytensor.compile.mode import Mode
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.tensor.random.op import RandomVariable

from bayes_rs.core.deferred import Tensor
from bayes_rs.core.laws.base import Law
from bayes_rs.tables.rows import Rows

INTERPRETED = Mode(linker="py", optimizer=None)
OBSERVED = "y"

type Draws = Mapping[str, np.ndarray]
"""Values of named variables, each after one axis of draws."""


class VectorVariable(RandomVariable):
    """A random vector as long as its first argument, with a density and a way to draw it."""

    def log_density(self, y: Tensor, *values: Tensor) -> Tensor:
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, *values: np.ndarray) -> np.ndarray:
        """Draws by rows. Each argument has one leading axis of draws."""
        raise NotImplementedError

    def given(self, *values: Tensor) -> Tensor:
        return self(*values, rng=pt.random.shared_rng(seed=None), return_next_rng=True)[1]

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        *values, size = arguments
        shapes = [np.shape(value) for value in values]
        cores = [s[len(s) - n :] for s, n in zip(shapes, self.ndims_params, strict=True)]
        batches = [s[: len(s) - len(core)] for s, core in zip(shapes, cores, strict=True)]
        batch = np.broadcast_shapes(*batches, size or ())
        flat = [
            np.broadcast_to(value, batch + core).reshape(int(np.prod(batch)), *core)
            for value, core in zip(values, cores, strict=True)
        ]
        return self.draw(rng, *flat).reshape(batch + cores[0])


class LawVariable(VectorVariable):
    """An observed variable, with a `Law` for all that follows sampling."""

    def law(self, outcome: np.ndarray, draws: int, *values: np.ndarray) -> Law:
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, *values: np.ndarray) -> np.ndarray:
        draws, rows = values[0].shape
        return self.law(np.full(rows, np.nan), draws, *values).simulate(rng)


MeasurableOp.register(VectorVariable)


@_logprob.register(VectorVariable)
def _vector_logprob(op: VectorVariable, values: list[Tensor], *inputs: Tensor, **_: Any) -> Tensor:
    return op.log_density(values[0], *inputs[2:])


@_support_point.register(VectorVariable)
def _vector_support_point(op: VectorVariable, variable: Tensor, *inputs: Tensor) -> Tensor:
    return pt.zeros_like(inputs[2])


def observe(op: LawVariable, values: Sequence[Tensor], rows: Rows) -> Tensor:
    """Add the observed variable, on the scale of the data, to the model that is being built."""
    model = pm.modelcontext(None)
    if (dim := "row") not in model.coords:
        model.add_coord(dim, length=len(rows))
    observed = pm.Data("outcome", np.nan_to_num(rows.outcome, nan=1.0).astype(op.dtype), dims=dim)
    return model.register_rv(op.given(*values), OBSERVED, observed=observed, dims=(dim,))


def run(outputs: Sequence[Tensor], given: Mapping[Tensor, np.ndarray]) -> list[np.ndarray]:
    """Each output after an axis of draws, which has length 1 if the draws do not affect it."""
    batched = {
        key: pt.tensor(
            dtype=key.dtype, shape=(None, *(1 if b else None for b in key.broadcastable))
        )
        for key in given
    }
    function = pytensor.function(
        list(batched.values()),
        vectorize_graph(list(outputs), batched),
        mode=INTERPRETED,
        on_unused_input="ignore",
    )
    with np.errstate(all="ignore"):  # as compiled code does, in the unused branch of a switch
        results = function(*given.values())
    return [
        result if result.ndim > output.ndim else result[None]
        for result, output in zip(results, outputs, strict=True)
    ]


def evaluate(model: pm.Model, outputs: Sequence[Tensor], draws: Draws) -> list[np.ndarray]:
    """Evaluate outputs with the model's named variables (parameters or data) set to the draws."""
    return run(outputs, {model[name]: draws[name] for name in draws if name in model.named_vars})


def observation_law(model: pm.Model, rows: Rows, draws: Draws) -> Law:
    node = model[OBSERVED].owner
    values = evaluate(model, node.op.dist_params(node), draws)
    return node.op.law(rows.outcome, len(next(iter(draws.values()))), *values)


def prior_predictive(model: pm.Model, draws: int, seed: int | None) -> Any:
    """PyMC's prior predictive draws, without compiling."""
    options = {"mode": INTERPRETED}
    log = logging.getLogger("pymc.sampling.forward")  # it lists the variables that it draws
    level = log.level
    log.setLevel(logging.WARNING)
    try:
        with np.errstate(all="ignore"):
            return pm.sample_prior_predictive(
                draws, model, random_seed=seed, compile_kwargs=options
            )
    finally:
        log.setLevel(level)


def simulate(
    model: pm.Model, names: Sequence[str], fixed: Mapping[str, np.ndarray], rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """One draw of the named variables, with others held at the fixed values."""
    givens = {model[name]: pt.constant(value, dtype="float64") for name, value in fixed.items()}
    outputs = clone_replace([model[name] for name in names], givens, rebuild_strict=False)
    with np.errstate(all="ignore"):
        values = pm.draw(outputs, random_seed=rng, mode=INTERPRETED)
    return dict(zip(names, values, strict=True))
