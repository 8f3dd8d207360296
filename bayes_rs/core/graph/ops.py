"""Numba kernels as PyTensor operations."""

import functools
import importlib
from collections.abc import Callable, Sequence
from typing import Any

import llvmlite.binding
import numba
import numpy as np
import pytensor.tensor as pt
from numba.core import cgutils
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.graph.traversal import toposort
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayes_rs.core.deferred import Tensor


class Kernel(Op):
    """A kernel from float arrays to a tuple of them, each shaped as the input that `like` names.

    In `like`, None stands for an array of one element.
    """

    __props__ = ("module", "function", "like")

    def __init__(self, kernel: Callable[..., Any], like: tuple[int | None, ...]) -> None:
        self.module, self.function, self.like = kernel.__module__, kernel.__name__, like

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

    def link(self, node: Apply) -> Any:
        """Make the kernel's machine code available to compiled graphs, and return its caller."""
        return _link(self.kernel, tuple(value.ndim for value in node.inputs))


class Density(Kernel):
    """A kernel that returns a log-density, then its gradient for the inputs that `like` names."""

    def pullback(self, inputs: list[Tensor], outputs: list[Tensor], seeds: list[Tensor]) -> list:
        if not all(isinstance(seed.type, DisconnectedType) for seed in seeds[1:]):
            raise NotImplementedError("Kernels have no second derivatives.")
        gradients = dict(zip(self.like[1:], outputs[1:], strict=True))
        return [
            seeds[0] * gradients[i] if i in gradients else grad_not_implemented(self, i, value)
            for i, value in enumerate(inputs)
        ]


def link_kernels(model: Any) -> None:
    """Link every kernel that a model's density calls, as cached code will expect to find them."""
    roots = list(model.basic_RVs)
    for variable in model.basic_RVs:
        node, value = variable.owner, model.rvs_to_values[variable]
        if hasattr(node.op, "log_density"):
            roots.append(node.op.log_density(variable, *node.inputs[2:]))
        if transform := model.rvs_to_transforms.get(variable):
            roots.append(transform.backward(value, *node.inputs))
    for node in toposort(roots):
        if isinstance(node.op, Kernel):
            node.op.link(node)


@functools.cache
def _link(kernel: Any, ndims: tuple[int, ...]) -> Any:
    """Call a kernel by a symbol's name.

    An ordinary call would copy the kernel into each caller, and optimise it again in each of the
    wrappers around a graph, which takes longer than compiling the graph itself.
    """
    types = tuple(numba.types.Array(numba.float64, ndim, "C") for ndim in ndims)
    kernel.compile(types)
    compiled = kernel.overloads[types]
    returns = compiled.signature.return_type
    symbol = f"{kernel.__module__}.{kernel.__name__}"
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    llvmlite.binding.add_symbol(symbol, address)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        convention = context.call_conv
        function_type = convention.get_function_type(returns, types)
        function = cgutils.get_or_insert_function(builder.module, function_type, symbol)
        arrays = cgutils.unpack_tuple(builder, arguments[0])
        status, result = convention.call_function(builder, function, returns, types, arrays)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    @numba.extending.intrinsic
    def call(context: Any, arrays: Any) -> Any:
        return returns(arrays), generate

    return call


@register_funcify_default_op_cache_key(Kernel)
def _funcify(op: Kernel, node: Apply, **_: Any) -> Any:
    names = [f"x{i}" for i in range(len(node.inputs))]
    arrays = ", ".join(f"np.ascontiguousarray({name})" for name in names)
    source = f"def kernel({', '.join(names)}): return call(({arrays},))"
    scope = {"np": np, "call": op.link(node), "__name__": __name__}
    return numba_njit(compile_numba_function_src(source, "kernel", scope))
