"""Run parts of a model's graph on many draws at once, in NumPy, with nothing to compile.

A family therefore writes its equations once. Residuals, replicates and forecasts all read the
arguments of the observed variable from the same graph that was sampled.
"""

import functools
import logging
import threading
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.replace import clone_replace, vectorize_graph

from bayes_rs.deferred import Tensor

INTERPRETED = Mode(linker="py", optimizer=None)

type Draws = Mapping[str, np.ndarray]
"""Values of named variables, each after one axis of draws."""


def run(outputs: Sequence[Tensor], given: Mapping[Tensor, np.ndarray]) -> list[np.ndarray]:
    """Each output after an axis of draws, which has length 1 if the draws do not affect it."""
    function = _for_draws(tuple(outputs), tuple(given), threading.get_ident())
    with np.errstate(all="ignore"):  # as compiled code does, in the unused branch of a switch
        results = function(*given.values())
    return [
        result if result.ndim > output.ndim else result[None]
        for result, output in zip(results, outputs, strict=True)
    ]


@functools.lru_cache(maxsize=8)
def _for_draws(outputs: tuple[Tensor, ...], inputs: tuple[Tensor, ...], thread: int) -> Any:
    """Kept, since a report runs one graph many times. Threads cannot share one."""
    batched = {
        key: pt.tensor(
            dtype=key.dtype, shape=(None, *(1 if b else None for b in key.broadcastable))
        )
        for key in inputs
    }
    return pytensor.function(
        list(batched.values()),
        vectorize_graph(list(outputs), batched),
        mode=INTERPRETED,
        on_unused_input="ignore",
    )


def evaluate(model: pm.Model, outputs: Sequence[Tensor], draws: Draws) -> list[np.ndarray]:
    """Evaluate outputs with the model's named variables (parameters or data) set to the draws."""
    return run(outputs, {model[name]: draws[name] for name in draws if name in model.named_vars})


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


def free_shapes(model: pm.Model) -> dict[str, tuple[int, ...]]:
    with np.errstate(all="ignore"):
        shapes = pm.draw([x.shape for x in model.free_RVs], random_seed=0, mode=INTERPRETED)
    return {x.name: tuple(shape) for x, shape in zip(model.free_RVs, shapes, strict=True)}
