"""Walk a PyTensor graph and record it.

Whatever depends on the data alone is worked out here, once, in NumPy. An operation that only
rearranges elements is run on their addresses, so it costs the sampler nothing.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Apply, Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, elemwise, extra_ops, math, subtensor
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from bayes_rs.core.deferred import Tensor
from bayes_rs.core.graph.ops import Exprel, Kernel
from bayes_rs.core.graph.recording import Recorder
from bayes_rs.core.graph.slots import Slots, Value, identity
from bayes_rs.kernels.tape import FUNCTIONS

# Operations that rearrange, and which of their inputs hold elements rather than indices.
_REARRANGING: dict[type, slice] = {
    elemwise.DimShuffle: slice(1),
    Reshape: slice(1),
    SpecifyShape: slice(1),
    basic.Alloc: slice(1),
    basic.Join: slice(None),
    basic.MakeVector: slice(None),
    subtensor.Subtensor: slice(1),
    subtensor.AdvancedSubtensor: slice(1),
}
_ONE = np.ones(())


class Tracer:
    def __init__(self, recorder: Recorder, known: dict[Tensor, Any]) -> None:
        """`known` gives a variable's value, or another variable that stands for it."""
        self.recorder, self.known = recorder, known
        self._calls: dict[tuple, list[Slots]] = {}

    def value(self, variable: Tensor) -> Value:
        if variable in self.known:
            found = self.known[variable]
            return self.value(found) if hasattr(found, "owner") else found
        if isinstance(variable, Constant):
            return variable.data
        if isinstance(variable, SharedVariable):
            return variable.get_value(borrow=True)
        node = variable.owner
        if isinstance(node.op, ViewOp | CheckAndRaise):  # transforms keep parameters in range
            return self.value(node.inputs[0])
        if (inside := _within_range(node)) is not None:
            return self.value(inside)
        outputs = self._apply(node, [self.value(source) for source in node.inputs])
        self.known.update(zip(node.outputs, outputs, strict=True))
        return self.known[variable]

    def _apply(self, node: Apply, inputs: list[Any]) -> list[Any]:
        op, record = node.op, self.recorder
        if isinstance(op, Exprel) and isinstance(inputs[0], Slots):
            return [record.element("exprel", inputs[0])]
        if isinstance(op, OpFromGraph):
            inner = Tracer(record, dict(zip(op.inner_inputs, inputs, strict=True)))
            return [inner.value(output) for output in op.inner_outputs]
        if not any(isinstance(value, Slots) for value in inputs):
            return _perform(node, inputs)
        if isinstance(op, Shape | Shape_i):
            return _perform(node, [inputs[0].at])
        if type(op) in _REARRANGING:
            held = _REARRANGING[type(op)]
            inputs[held] = [record.lift(value).at.astype(float) for value in inputs[held]]
            return [Slots(np.asarray(_perform(node, inputs)[0], np.int64))]
        if isinstance(op, elemwise.Elemwise):
            return [self._elementwise(op.scalar_op, *inputs)]
        if isinstance(op, math.Sum):
            axes = range(inputs[0].at.ndim) if op.axis is None else op.axis
            return [record.total(inputs[0], list(axes))]
        if isinstance(op, extra_ops.CumOp) and op.mode == "add":
            return [record.running_total(inputs[0], op.axis or 0)]
        if isinstance(getattr(op, "core_op", op), math.Dot):
            return [self._product(*inputs)]
        if isinstance(op, Kernel):
            # A transform and its Jacobian call one kernel with the same arguments.
            key = (op, *(identity(value) for value in inputs))
            if key not in self._calls:
                reverse = op.pullback_address(node)
                self._calls[key] = record.call(op.address(node), inputs, op.like, reverse)
            return self._calls[key]
        raise NotImplementedError(
            f"{op} cannot be recorded. Build the graph from other operations."
        )

    def _product(self, a: Value, b: Value) -> Slots:
        if isinstance(b, Slots) and not isinstance(a, Slots):
            return Slots(np.transpose([self.recorder.matrix(a, Slots(x)).at for x in b.at.T]))

        def spread(x: Value, axis: int) -> Value:
            return (
                Slots(np.expand_dims(x.at, axis))
                if isinstance(x, Slots)
                else np.expand_dims(x, axis)
            )

        products = self.recorder.element("mul", spread(a, -1), spread(b, -3))
        return self.recorder.total(products, [products.at.ndim - 2])

    def _elementwise(self, scalar: Any, *inputs: Any) -> Value:
        f, (x, *others) = self.recorder.element, inputs
        name = getattr(scalar, "name", None) or type(scalar).__name__
        name = {"truediv": "true_div"}.get(name.lower(), name.lower())
        y: Any = others[0] if others else None
        if isinstance(scalar, ps.Cast | ps.Identity):
            return x
        if isinstance(scalar, ps.Second):
            held = y.at if isinstance(y, Slots) else y
            filled = np.broadcast_to(held, np.broadcast_shapes(x.shape, y.shape))
            return Slots(filled) if isinstance(y, Slots) else filled
        if name in ("add", "mul"):
            return functools.reduce(functools.partial(self._arithmetic, name), inputs)
        if name == "pow":
            if isinstance(y, Slots):
                return f("exp", f("mul", y, f("log", x)))
            return f("mul", x, x) if (y == 2).all() else f("pow", x, y)
        if name == "true_div" and (not isinstance(y, Slots) or np.ptp(y.at) == 0):
            with np.errstate(divide="ignore"):
                return self._arithmetic(
                    "mul", x, f(name, _ONE, y) if isinstance(y, Slots) else 1 / y
                )
        if name in FUNCTIONS:
            return f(name, x, y)
        derived: dict[str, Callable[[], Value]] = {
            "neg": lambda: f("mul", x, -_ONE),
            "sqr": lambda: f("mul", x, x),
            "reciprocal": lambda: f("true_div", _ONE, x),
            "gt": lambda: f("lt", y, x),
            "ge": lambda: f("le", y, x),
            "neq": lambda: f("eq", f("eq", x, y)),
            "invert": lambda: f("eq", x),
            "and": lambda: f("mul", x, y),
            "or": lambda: f("lt", 0 * _ONE, f("add", x, y)),
            "switch": lambda: f("add", f("keep", y, x), f("keep", inputs[2], f("eq", x))),
            "maximum": lambda: self._elementwise(ps.switch, f("lt", x, y), y, x),
            "minimum": lambda: self._elementwise(ps.switch, f("lt", x, y), x, y),
        }
        if name.strip("_") not in derived:
            raise NotImplementedError(f"{scalar} cannot be recorded. Use other operations.")
        return derived[name.strip("_")]()

    def _arithmetic(self, name: str, x: Value, y: Value) -> Value:
        """A sum or a product, with nothing recorded for adding 0 or multiplying by 1."""
        if not isinstance(x, Slots):
            x, y = y, x
        if not isinstance(x, Slots):
            return np.asarray(x + y if name == "add" else x * y)
        if not isinstance(y, Slots) and (y == (name == "mul")).all():
            return Slots(np.broadcast_to(x.at, np.broadcast_shapes(x.shape, y.shape)))
        return self.recorder.element(name, x, y)


def _within_range(node: Apply) -> Tensor | None:
    """Of a switch to a log-density of -inf, the other branch: transforms keep values in range."""
    if isinstance(getattr(node.op, "scalar_op", None), ps.Switch):
        for inside, outside in (node.inputs[1:], node.inputs[:0:-1]):
            while outside.owner and isinstance(outside.owner.op, elemwise.DimShuffle):
                outside = outside.owner.inputs[0]
            impossible = isinstance(outside, Constant) and np.all(outside.data == -np.inf)
            if impossible and inside.broadcastable == node.outputs[0].broadcastable:
                return inside
    return None


def _perform(node: Apply, inputs: list[Any]) -> list[Any]:
    outputs: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.prepare_node(node, None, None, "py")
    with np.errstate(all="ignore"):
        node.op.perform(node, inputs, outputs)
    return [output[0] for output in outputs]
