"""Run parts of a model's graph on many draws at once, in NumPy, with nothing to compile.

A family therefore writes its equations once. Residuals, replicates and forecasts all read the
arguments of the observed variable from the same graph that was sampled.
"""

import functools
import logging
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.moments.means import mean
from pymc.exceptions import UndefinedMomentException
from pytensor.compile.mode import Mode
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.type import RandomGeneratorType
from pytensor.tensor.type import TensorType
from scipy import special

from bayes_rs.deferred import Tensor
from bayes_rs.engine.graph.count_distributions import Distribution
from bayes_rs.engine.graph.ops import DistributionVariable
from bayes_rs.errors import InputError
from bayes_rs.tables.rows import Rows

INTERPRETED = Mode(linker="py", optimizer=None)

type Draws = Mapping[str, np.ndarray]
"""Values of named variables, each after one axis of draws."""


def run(outputs: Sequence[Tensor], given: Mapping[Tensor, np.ndarray]) -> list[np.ndarray]:
    """Return each output after an axis of draws, of length 1 if the draws do not affect it."""
    function = _for_draws(tuple(outputs), tuple(given), threading.get_ident())
    with np.errstate(all="ignore"):  # as compiled code does, in the unused branch of a switch
        results = function(*given.values())
    return [
        result if result.ndim > output.ndim else result[None]
        for result, output in zip(results, outputs, strict=True)
    ]


@functools.lru_cache(maxsize=8)
def _for_draws(outputs: tuple[Tensor, ...], inputs: tuple[Tensor, ...], thread: int) -> Any:
    """Return the graph as a function of many draws.

    It is cached for each thread, as reports rerun it.
    """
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
    """Return PyMC's prior predictive draws, without compiling."""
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
    """Return one draw of the named variables, with others held at the fixed values."""
    givens = {model[name]: pt.constant(value, dtype="float64") for name, value in fixed.items()}
    outputs = clone_replace([model[name] for name in names], givens, rebuild_strict=False)
    with np.errstate(all="ignore"):
        values = pm.draw(outputs, random_seed=rng, mode=INTERPRETED)
    return dict(zip(names, values, strict=True))


def free_shapes(model: pm.Model) -> dict[str, tuple[int, ...]]:
    with np.errstate(all="ignore"):
        shapes = pm.draw([x.shape for x in model.free_RVs], random_seed=0, mode=INTERPRETED)
    return {x.name: tuple(shape) for x, shape in zip(model.free_RVs, shapes, strict=True)}


# The distribution of an outcome that one of PyMC's own distributions observes, a row at a time.

_REPLICATES = 200


@dataclass(eq=False)
class PlainDistribution(Distribution):
    model: pm.Model
    variable: Tensor
    outcome: np.ndarray
    parameters: Draws
    draws: int

    @property
    def discrete(self) -> bool:
        return self.variable.dtype.startswith("int")

    def _by_row(self, expression: Tensor) -> np.ndarray:
        (values,) = evaluate(self.model, [expression], self.parameters)
        return self._checked(np.broadcast_to(values, (self.draws, *values.shape[1:])))

    def _checked(self, values: np.ndarray) -> np.ndarray:
        if values.shape != (self.draws, len(self.outcome)):
            raise InputError(
                f"This needs {self.variable.name!r} to have a value and a density for each row. "
                "Observe all of rows.outcome, with a distribution of one number, or with one of "
                "the series in bayes_rs.engine.graph."
            )
        return values

    def _seen(self, less: int = 0) -> np.ndarray:
        return (self.outcome - less).astype(self.variable.dtype)

    def log_likelihood(self) -> np.ndarray:
        return self._by_row(pm.logp(self.variable, self._seen(), warn_rvs=False))

    @cached_property
    def mean(self) -> np.ndarray:
        """Return the mean; or where PyMC knows of none, a central value."""
        try:
            return self._by_row(mean(self.variable))
        except (NotImplementedError, UndefinedMomentException):
            return self._by_row(support_point(self.variable))

    def residuals(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return quantile residuals, which for counts are randomised (Dunn and Smyth 1996)."""
        share = self._share_up_to(self._seen(), rng)
        if self.discrete:
            below = self._share_up_to(self._seen(less=1), rng)
            share = below + rng.uniform(size=len(self.outcome)) * (share - below)
        return self.mean, special.ndtri(np.clip(share, 1e-12, 1 - 1e-12))

    def _share_up_to(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        try:
            return np.exp(self._by_row(pm.logcdf(self.variable, values, warn_rvs=False)))
        except NotImplementedError:  # then from replicates, of all these draws together
            rounds = range(-(-_REPLICATES // self.draws))
            below = np.concatenate([self.simulate(rng) <= values for _ in rounds])
            return np.tile((below.sum(axis=0) + 0.5) / (len(below) + 1), (self.draws, 1))

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        """Simulate the graph: what is not random for all draws at once, and the rest in turn."""
        given = [self.model[name] for name in self.parameters if name in self.model.named_vars]
        random: set[Tensor] = set()
        arguments: dict[Tensor, None] = {}
        for node in toposort([self.variable], blockers=given):
            if any(isinstance(x.type, RandomGeneratorType) or x in random for x in node.inputs):
                random.update(node.outputs)
                fixed = (x for x in node.inputs if x not in random and x.owner)
                arguments |= dict.fromkeys(x for x in fixed if isinstance(x.type, TensorType))
        values = evaluate(self.model, list(arguments), self.parameters)
        draw = pm.compile(
            list(arguments),
            self.variable,
            random_seed=int(rng.integers(2**31)),
            mode=INTERPRETED,
            on_unused_input="ignore",
        )
        drawn = [draw(*(x[i % len(x)] for x in values)) for i in range(self.draws)]
        return self._checked(np.array(drawn))

    def replicate(self, rng: np.random.Generator) -> np.ndarray:
        return self.simulate(rng)

    def predicted_mean(self, rng: np.random.Generator) -> np.ndarray:
        try:
            return self._by_row(mean(self.variable))
        except (NotImplementedError, UndefinedMomentException):
            return self.simulate(rng)


# The distribution of a model's observed variable, be it one of ours or of PyMC's own.


def observed_variable(model: pm.Model) -> Tensor:
    if len(model.observed_RVs) == 1:
        return model.observed_RVs[0]
    if "y" in (variable.name for variable in model.observed_RVs):
        return model["y"]
    raise InputError("A family's graph must observe the outcome, in a variable named 'y'.")


def has_own_distribution(model: pm.Model) -> bool:
    return isinstance(observed_variable(model).owner.op, DistributionVariable)


def _require_plain_rows(model: pm.Model, variable: Tensor, rows: Rows) -> None:
    seen = evaluate(model, [model.rvs_to_values[variable]], {})[0][0]
    if getattr(variable.owner.op, "ndim_supp", 0) or seen.shape != rows.outcome.shape:
        raise InputError(
            f"This needs {variable.name!r} to have a value and a density for each row. Observe all "
            "of rows.outcome, with a distribution of one number, or with one of the series in "
            "bayes_rs.engine.graph."
        )
    if not np.allclose(seen[rows.known], rows.outcome[rows.known], rtol=1e-6):
        raise InputError(
            f"{variable.name!r} must observe rows.outcome itself, or results are on another scale. "
            "For a model of its log, use pm.LogNormal, or graph.gaussian_series with 'log'."
        )


def observation_distribution(model: pm.Model, rows: Rows, draws: Draws) -> Distribution:
    variable, count = observed_variable(model), len(next(iter(draws.values())))
    if not has_own_distribution(model):
        _require_plain_rows(model, variable, rows)
        return PlainDistribution(model, variable, rows.outcome, draws, count)
    node = variable.owner
    return node.op.distribution(
        rows.outcome, count, *evaluate(model, node.op.dist_params(node), draws)
    )


# Several equations as one PyMC model, in which one's outcome is a later one's regressor.

type Linker = Callable[[Mapping[str, Tensor]], Mapping[str, Tensor]]
"""From the earlier equations' observed variables, by equation: what replaces named data."""


def join(parts: Mapping[str, pm.Model], links: Mapping[str, Linker]) -> pm.Model:
    """Return one model from several, with names and dims prefixed. The parts are used up."""
    joint, outcomes = pm.Model(model=None), dict[str, Tensor]()
    for prefix, part in parts.items():
        replacements = {part[name]: new for name, new in links[prefix](outcomes).items()}
        for dim, labels in part.coords.items():
            joint.add_coord(f"{prefix}.{dim}", labels, length=part.dim_lengths[dim])
        for name, variable in part.named_vars.items():
            dims = [f"{prefix}.{dim}" for dim in part.named_vars_to_dims.get(name, ())] or None
            variable.name = f"{prefix}.{name}"
            if variable in part.observed_RVs:
                # Parameters stay as they are, since only their coordinates depend on the data.
                kept = {x: x for x in (*part.free_RVs, *part.deterministics)}
                linked = _replaced(variable, kept | replacements)
                observed = part.rvs_to_values[variable]
                outcomes[prefix] = joint.register_rv(
                    linked, variable.name, observed=observed, dims=dims
                )
            elif variable in part.free_RVs:
                transform = part.rvs_to_transforms[variable]
                joint.register_rv(variable, variable.name, dims=dims, default_transform=transform)
                joint.rvs_to_values[variable].tag.__update__(part.rvs_to_values[variable].tag)
            else:
                kind = joint.deterministics if variable in part.deterministics else joint.data_vars
                kind.append(variable)
                joint.add_named_variable(variable, dims)
    return joint


def _replaced(variable: Tensor, known: dict[Tensor, Tensor]) -> Tensor:
    """Return the variable's graph with these replacements.

    What does not depend on them is not copied.
    """
    if variable not in known and variable.owner:
        node = variable.owner
        inputs = [_replaced(source, known) for source in node.inputs]
        if any(new is not old for new, old in zip(inputs, node.inputs, strict=True)):
            node = node.clone_with_new_inputs(inputs, strict=False)
        known.update(zip(variable.owner.outputs, node.outputs, strict=True))
    return known.get(variable, variable)
