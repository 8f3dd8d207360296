"""Numba kernels as PyTensor operations."""

import importlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import MeasurableOp, _logprob
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.inner_function import link_only_mode
from pytensor.compile.mode import Mode
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.graph.replace import _vectorize_node
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.tensor.random.op import RandomVariable

from bayes_rs.deferred import Tensor
from bayes_rs.engine.graph.count_distributions import ADDED_TERM, Distribution
from bayes_rs.engine.kernels.compiling import fingerprint
from bayes_rs.tables.rows import Rows


class Kernel(Op):
    """A kernel from float arrays to a tuple of them, each shaped as the input that `like` names.

    In `like`, None stands for an array of one element. If there is no `reverse`, the first output
    is a log-density, and the others are its gradients for the inputs that they are shaped like.
    Otherwise `reverse` takes the inputs and then the outputs' adjoints, and gives the gradients.
    """

    __props__ = ("module", "function", "like", "reverse")

    def __init__(
        self,
        kernel: Callable[..., Any],
        like: tuple[int | None, ...],
        reverse: "Kernel | None" = None,
    ) -> None:
        self.module, self.function = kernel.__module__, kernel.__name__
        self.like, self.reverse = like, reverse

    @property
    def kernel(self) -> Any:
        return getattr(importlib.import_module(self.module), self.function)

    def make_node(self, *inputs: Tensor) -> Apply:
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        shapes = [(1,) if i is None else tensors[i].type.shape for i in self.like]
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def infer_shape(self, *context: Any) -> list[Any]:
        return [(1,) if i is None else context[-1][i] for i in self.like]

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[Any]]) -> None:
        results = self.kernel(*(np.require(value, float, ["C", "W"]) for value in inputs))
        for output, result in zip(outputs, results, strict=True):
            output[0] = result

    def pullback(self, inputs: list[Tensor], outputs: list[Tensor], seeds: list[Tensor]) -> list:
        unused = [isinstance(seed.type, DisconnectedType) for seed in seeds]
        if self.reverse:
            filled = (
                pt.zeros_like(o) if u else s for o, s, u in zip(outputs, seeds, unused, strict=True)
            )
            adjoints = self.reverse(*inputs, *filled, return_list=True)
            gradients = dict(zip(self.reverse.like, adjoints, strict=True))
        elif all(unused[1:]):
            gradients = {i: seeds[0] * g for i, g in zip(self.like[1:], outputs[1:], strict=True)}
        else:
            raise NotImplementedError("Kernels have no second derivatives.")
        return [
            gradients[i] if i in gradients else grad_not_implemented(self, i, value)
            for i, value in enumerate(inputs)
        ]


@register_funcify_default_op_cache_key(Kernel)
def _funcify(op: Kernel, node: Apply, **_: Any) -> Any:
    """Give PyTensor's compiler the kernel, with a key that changes when its source does."""
    names = [f"x{i}" for i in range(len(node.inputs))]
    arrays = ", ".join(f"{name}.copy()" for name in names)  # contiguous and writable
    source = f"def call({', '.join(names)}): return kernel({arrays})"
    if len(op.like) == 1:
        source += "[0]"
    scope = {"kernel": op.kernel, "__name__": __name__}
    return numba_njit(compile_numba_function_src(source, "call", scope)), int(
        fingerprint(op.module), 16
    )


class Subgraph(OpFromGraph):
    """Interpreted where the graph around it is. PyTensor's own compiles each step in C."""

    @property
    def derivative_op_type(self) -> type[OpFromGraph]:
        return Subgraph

    def link_mode(self, impl: str | None) -> Mode:
        return link_only_mode("py") if impl == "py" else super().link_mode(impl)


class Exprel(Subgraph):
    """(exp(x) - 1) / x. Near 0 a series keeps the gradient exact."""


def _exprel(x: Tensor) -> Tensor:
    small = pt.abs(x) < 1e-3
    safe = pt.switch(small, 1.0, x)
    return pt.switch(small, 1 + x / 2 * (1 + x / 3 * (1 + x / 4)), pt.expm1(safe) / safe)


@_vectorize_node.register(Exprel)
def _on_all_draws(op: Exprel, node: Apply, x: Tensor) -> list[Tensor]:
    """Vectorise it, or PyTensor would compile it in C and call that once for each draw."""
    return [_exprel(x)]


def box_cox(logs: Tensor, power: Tensor) -> Tensor:
    """Return the Box-Cox transform of exp(logs), smooth through a power of 0."""
    scaled = power * logs
    x = scaled.type()
    return logs * Exprel([x], [_exprel(x)], inline=True)(scaled)


# Random vectors with a density and a way to draw them, as PyMC distributions.


class VectorVariable(RandomVariable):
    """A random vector as long as its first argument, with a density and a way to draw it."""

    def log_density(self, y: Tensor, *values: Tensor) -> Tensor:
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, *values: np.ndarray) -> np.ndarray:
        """Return draws by rows. Each argument has one leading axis of draws."""
        raise NotImplementedError

    def support_point(self, *values: Tensor) -> Tensor:
        """Return where `pm.sample` starts it."""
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
