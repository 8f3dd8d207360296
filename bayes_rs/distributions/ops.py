"""Numba kernels as PyTensor operations."""

import importlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.inner_function import link_only_mode
from pytensor.compile.mode import Mode
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.graph.replace import _vectorize_node
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayes_rs.deferred import Tensor
from bayes_rs.kernels.compiling import fingerprint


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
            found = self.reverse(*inputs, *filled, return_list=True)
            gradients = dict(zip(self.reverse.like, found, strict=True))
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
    """For PyTensor's compiler. Its cache is told of any change to the kernel's source."""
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
    """PyTensor would otherwise compile it in C, and call that once for each draw."""
    return [_exprel(x)]


def box_cox(logs: Tensor, power: Tensor) -> Tensor:
    """The Box-Cox transform of exp(logs), smooth through a power of 0."""
    scaled = power * logs
    x = scaled.type()
    return logs * Exprel([x], [_exprel(x)], inline=True)(scaled)
