"""Random vectors with a density and a way to draw them, as PyMC distributions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import MeasurableOp, _logprob
from pytensor.tensor.random.op import RandomVariable

from bayes_rs.deferred import Tensor
from bayes_rs.distributions.distribution import ADDED_TERM, Distribution
from bayes_rs.tables.rows import Rows


class VectorVariable(RandomVariable):
    """A random vector as long as its first argument, with a density and a way to draw it."""

    def log_density(self, y: Tensor, *values: Tensor) -> Tensor:
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, *values: np.ndarray) -> np.ndarray:
        """Draws by rows. Each argument has one leading axis of draws."""
        raise NotImplementedError

    def support_point(self, *values: Tensor) -> Tensor:
        """Where `pm.sample` starts it."""
        return pt.zeros_like(values[0])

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


class DistributionVariable(VectorVariable):
    """An observed variable, with a `Distribution` for all that follows sampling."""

    def distribution(self, outcome: np.ndarray, draws: int, *values: np.ndarray) -> Distribution:
        raise NotImplementedError

    def mean(self, *values: Tensor) -> Tensor:
        """Return the outcome's mean apart from its errors. The first argument is its logarithm."""
        return pt.exp(values[0])

    def draw(self, rng: np.random.Generator, *values: np.ndarray) -> np.ndarray:
        draws, rows = values[0].shape
        return self.distribution(np.full(rows, np.nan), draws, *values).simulate(rng)


MeasurableOp.register(VectorVariable)


@_logprob.register(VectorVariable)
def _vector_logprob(op: VectorVariable, values: list[Tensor], *inputs: Tensor, **_: Any) -> Tensor:
    return op.log_density(values[0], *inputs[2:])


@_support_point.register(VectorVariable)
def _vector_support_point(op: VectorVariable, variable: Tensor, *inputs: Tensor) -> Tensor:
    return op.support_point(*inputs[2:])


def observe(op: DistributionVariable, values: Sequence[Tensor], rows: Rows) -> Tensor:
    """Add the observed variable, on the scale of the data, to the model that is being built."""
    model = pm.modelcontext(None)
    if (dim := "row") not in model.coords:
        model.add_coord(dim, length=len(rows))
    if (term := getattr(model, "term_to_add", None)) is not None:
        added = pm.Deterministic(ADDED_TERM, term() + pt.zeros(len(rows)), dims=dim)
        values = [values[0] + added, *values[1:]]
    observed = pm.Data("outcome", np.nan_to_num(rows.outcome, nan=1.0).astype(op.dtype), dims=dim)
    return model.register_rv(op.given(*values), "y", observed=observed, dims=(dim,))


def name_the_mean(model: pm.Model) -> None:
    """Add `mu`. Our own fits do without it, as they would store it for every row and draw."""
    for variable in model.observed_RVs:
        op, name = variable.owner.op, f"{variable.name.removesuffix('y')}mu"
        if isinstance(op, DistributionVariable) and name not in model.named_vars:
            dims = model.named_vars_to_dims[variable.name]
            pm.Deterministic(name, op.mean(*op.dist_params(variable.owner)), model, dims)


def starting_at(variable: Tensor, centre: Any = 0.0, reach: Any = 1.0) -> Tensor:
    """Let chains start within `reach` of `centre`, in the sampler's coordinates."""
    model = pm.modelcontext(None)
    dims = model.named_vars_to_dims.get(variable.name, ())
    shape = [int(model.dim_lengths[dim].get_value()) for dim in dims]
    model.rvs_to_values[variable].tag.start = (
        centre if np.ndim(centre) else np.full(shape, centre),
        reach,
    )
    return variable
