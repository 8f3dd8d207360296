"""Walk a PyTensor graph and record it, or refuse it.

Whatever depends on the data alone is worked out here, once, in NumPy. An operation that only
rearranges elements is run on their addresses, so it costs the sampler nothing. Operations are
known by their exact type, as a subclass may do something else.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Apply, Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, elemwise, extra_ops, math, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.type import RandomGeneratorType
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from bayes_rs.deferred import Tensor
from bayes_rs.engine.graph.ops import Exprel, Kernel
from bayes_rs.engine.tape.machine import address
from bayes_rs.engine.tape.recording import Recorder, Slots, Value, identity, rearranged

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
# Scalar operations that are one instruction of the interpreter's.
_INSTRUCTIONS: dict[type, str] = {
    ps.Sub: "sub", ps.Sqrt: "sqrt", ps.Exp: "exp", ps.Log: "log", ps.Log1p: "log1p",
    ps.Expm1: "expm1", ps.Abs: "abs", ps.Sigmoid: "sigmoid", ps.Softplus: "softplus",
    ps.Sin: "sin", ps.Cos: "cos", ps.ArcTan2: "arctan2", ps.LT: "lt", ps.LE: "le", ps.EQ: "eq",
}  # fmt: skip
_ZERO, _ONE, _IMPOSSIBLE = np.zeros(()), np.ones(()), np.array(-np.inf)


class Refused(NotImplementedError):
    """The tape cannot be sure of reproducing this model."""


class Tracer:
    def __init__(self, recorder: Recorder, known: dict[Tensor, Any]) -> None:
        """Start a trace.

        `known` gives a variable's value, or another variable that stands for it.
        """
        self.recorder, self.known = recorder, known
        self._calls: dict[tuple, list[Slots]] = {}

    def value(self, variable: Tensor) -> Value:
        if variable in self.known:
            known = self.known[variable]
            return self.value(known) if hasattr(known, "owner") else known
        if isinstance(variable.type, RandomGeneratorType):
            raise Refused("the log-density depends on a random variable that is not in the model")
        if isinstance(variable, Constant):
            return variable.data
        if isinstance(variable, SharedVariable):
            return variable.get_value(borrow=True)
        node = variable.owner
        outputs = self._apply(node, [self.value(source) for source in node.inputs])
        self.known.update(zip(node.outputs, outputs, strict=True))
        return self.known[variable]

    def _apply(self, node: Apply, inputs: list[Any]) -> list[Any]:
        op, kind, record = node.op, type(node.op), self.recorder
        varying = [isinstance(value, Slots) for value in inputs]
        if kind in (ViewOp, basic.ScalarFromTensor, basic.TensorFromScalar):
            return inputs
        if kind is CheckParameterValue:  # which PyMC turns into a log-density of -inf
            return [functools.reduce(self._unless_impossible, inputs)]
        if kind is Exprel and varying[0]:
            return [record.element("exprel", inputs[0])]
        if isinstance(op, OpFromGraph):
            inner = Tracer(record, dict(zip(op.inner_inputs, inputs, strict=True)))
            return [inner.value(output) for output in op.inner_outputs]
        if not any(varying):
            return _perform(node, inputs)
        if isinstance(op, CheckAndRaise) and not any(varying[1:]):
            _perform(node, [np.zeros(inputs[0].shape), *inputs[1:]])
            return inputs[:1]
        if kind in (Shape, Shape_i):
            return _perform(node, [inputs[0].at])
        if kind in _REARRANGING and sum(varying[_REARRANGING[kind]]) == sum(varying):
            return [self._rearranged(node, inputs)]
        if kind is elemwise.Elemwise and len(node.outputs) == 1:
            _require_same_shapes(node, inputs)
            return [self._elementwise(node, *inputs)]
        if kind in (math.Sum, math.All, math.Any):
            return [self._reduced(op, inputs[0])]
        if (
            kind is extra_ops.CumOp
            and op.mode == "add"
            and (op.axis is not None or node.inputs[0].ndim == 1)
        ):
            return [record.running_total(inputs[0], op.axis or 0)]
        if type(op.core_op if kind is Blockwise else op) is math.Dot and all(
            x.ndim == 2 for x in node.inputs
        ):
            return [self._product(*inputs)]
        if kind is Kernel:
            return self._call(node, inputs)
        raise Refused(f"it cannot record {op}")

    def _unless_impossible(self, density: Value, condition: Value) -> Value:
        return self._switch(condition, density, _IMPOSSIBLE)

    def _rearranged(self, node: Apply, inputs: list[Any]) -> Slots:
        held = _REARRANGING[type(node.op)]
        inputs[held] = [self.recorder.lift(value).at.astype(float) for value in inputs[held]]
        if node.outputs[0].dtype != "float64":  # to which the addresses would be rounded
            floats = [x.astype("float64") for x in node.inputs[held]]
            others = node.inputs[len(floats) :]
            op = basic.MakeVector("float64") if type(node.op) is basic.MakeVector else node.op
            node = op.make_node(*floats, *others)
        return Slots(np.asarray(_perform(node, inputs)[0], np.int64))

    def _reduced(self, op: Any, x: Slots) -> Slots:
        record, axes = self.recorder, list(range(x.at.ndim) if op.axis is None else op.axis)
        if type(op) is math.Sum:
            return record.total(x, axes)
        false = record.element("eq", x)
        if type(op) is math.All:
            return record.element("eq", record.total(false, axes))
        return record.element("lt", _ZERO, record.total(record.element("eq", false), axes))

    def _call(self, node: Apply, inputs: list[Value]) -> list[Slots]:
        """Return a transform and its Jacobian call one kernel with the same arguments."""
        op, key = node.op, (node.op, *(identity(value) for value in inputs))
        if key not in self._calls:
            # The interpreter cannot raise, so the kernel checks these shapes now.
            _perform(node, [np.zeros(x.shape) if isinstance(x, Slots) else x for x in inputs])
            ndims = tuple(x.ndim for x in node.inputs)
            both = ndims + tuple(x.ndim for x in node.outputs)
            if max(both) > 3:
                raise Refused("it cannot give a kernel more than three axes")
            reverse = op.reverse and (address(op.reverse, both), op.reverse.like)
            self._calls[key] = self.recorder.call(address(op, ndims), inputs, op.like, reverse)
        return self._calls[key]

    def _product(self, a: Value, b: Value) -> Slots:
        if a.shape[1] != b.shape[0]:
            raise ValueError(f"Matrices of shapes {a.shape} and {b.shape} cannot be multiplied.")
        if isinstance(b, Slots) and not isinstance(a, Slots):
            return Slots(np.transpose([self.recorder.matrix(a, Slots(x)).at for x in b.at.T]))
        left, right = rearranged(a, lambda x: x[:, :, None]), rearranged(b, lambda x: x[None])
        return self.recorder.total(self.recorder.element("mul", left, right), [1])

    def _elementwise(self, node: Apply, *inputs: Any) -> Value:
        f, kind, (x, *others) = self.recorder.element, type(node.op.scalar_op), inputs
        y: Any = others[0] if others else None
        result, logical = node.outputs[0].dtype, all(v.dtype == "bool" for v in node.inputs)
        exact = kind in (ps.Switch, ps.Second) or (logical and kind is ps.Cast)
        if result not in ("float64", "bool") and not exact:
            raise Refused(f"it cannot record {node.op} of type {result}")
        if kind is ps.Identity or (kind is ps.Cast and (result == "float64" or logical)):
            return x
        if kind is ps.Second:
            return rearranged(
                y, lambda held: np.broadcast_to(held, np.broadcast_shapes(x.shape, y.shape))
            )
        if kind is ps.Mul or (kind is ps.Add and not logical):
            name = "mul" if kind is ps.Mul else "add"
            return functools.reduce(functools.partial(self._arithmetic, name), inputs)
        if kind in _INSTRUCTIONS:
            return f(_INSTRUCTIONS[kind], x, y)
        derived: dict[type, Callable[[], Value]] = {
            ps.Pow: lambda: self._power(x, y),
            ps.TrueDiv: lambda: self._quotient(x, y),
            ps.Neg: lambda: f("mul", x, -_ONE),
            ps.Sqr: lambda: f("mul", x, x),
            ps.Reciprocal: lambda: f("true_div", _ONE, x),
            ps.GT: lambda: f("lt", y, x),
            ps.GE: lambda: f("le", y, x),
            ps.NEQ: lambda: f("eq", f("eq", x, y)),
            ps.Switch: lambda: self._switch(*inputs),
            ps.Maximum: lambda: self._either(x, y, f("lt", x, y), f("le", y, x)),
            ps.Minimum: lambda: self._either(x, y, f("lt", y, x), f("le", x, y)),
        }
        if logical:
            derived |= {
                ps.Invert: lambda: f("eq", x),
                ps.AND: lambda: f("mul", x, y),
                ps.OR: lambda: f("lt", _ZERO, f("add", x, y)),
            }
        if kind not in derived or (
            kind in (ps.Maximum, ps.Minimum, ps.AND, ps.OR) and len(inputs) > 2
        ):
            raise Refused(f"it cannot record {node.op}")
        return derived[kind]()

    def _switch(self, condition: Value, yes: Value, no: Value) -> Value:
        f, shape = self.recorder.element, np.broadcast_shapes(condition.shape, yes.shape, no.shape)
        if not isinstance(condition, Slots) and np.all(condition) == np.any(condition):
            return rearranged(yes if np.all(condition) else no, lambda x: np.broadcast_to(x, shape))
        return f("add", f("keep", yes, condition), f("keep", no, f("eq", condition)))

    def _either(self, x: Value, y: Value, y_wins: Value, x_wins: Value) -> Value:
        """Return where one is NaN neither wins, and so the result is NaN too."""
        f = self.recorder.element
        return f("add", f("keep", x, f("eq", y_wins)), f("keep", y, f("eq", x_wins)))

    def _power(self, x: Value, y: Value) -> Value:
        f = self.recorder.element
        if not isinstance(y, Slots):
            shape = np.broadcast_shapes(x.shape, y.shape)
            squared = (y == 2).all()
            return rearranged(
                f("mul", x, x) if squared else f("pow", x, y), lambda z: np.broadcast_to(z, shape)
            )
        if isinstance(x, Slots) or not (x > 0).all():
            raise Refused("it cannot record a power whose base may not be positive")
        return f("exp", f("mul", y, np.log(np.asarray(x, float))))

    def _quotient(self, x: Value, y: Value) -> Value:
        """Divide by one division and many products, which is quicker than many divisions."""
        if not isinstance(y, Slots):
            with np.errstate(divide="ignore"):
                return self._arithmetic("mul", x, 1 / np.asarray(y, float))
        if y.at.size and np.ptp(y.at) == 0:
            return self._arithmetic("mul", x, self.recorder.element("true_div", _ONE, y))
        return self.recorder.element("true_div", x, y)

    def _arithmetic(self, name: str, x: Value, y: Value) -> Value:
        """Return a sum or a product, with nothing recorded for adding 0 or multiplying by 1."""
        if not isinstance(x, Slots):
            x, y = y, x
        if not isinstance(x, Slots):
            x, y = np.asarray(x, float), np.asarray(y, float)
            return np.asarray(x + y if name == "add" else x * y)
        if name == "add" and isinstance(y, Slots) and x.shape == y.shape and _is_scattered(y):
            # It is added where it lies, with no copy that is evenly spaced.
            return self.recorder.total(Slots(np.stack([x.at, y.at])), [0])
        if not isinstance(y, Slots) and (y == (name == "mul")).all():
            return Slots(np.broadcast_to(x.at, np.broadcast_shapes(x.shape, y.shape)))
        return self.recorder.element(name, x, y)


def _is_scattered(value: Slots) -> bool:
    return value.at.size > 1 and bool(np.ptp(np.diff(value.at.ravel())))


def _require_same_shapes(node: Apply, inputs: list[Any]) -> None:
    """Refuse a broadcast that PyTensor would: of an axis that it did not know to have length 1."""
    shape = np.broadcast_shapes(*(value.shape for value in inputs))
    for variable, value in zip(node.inputs, inputs, strict=True):
        for known, length, full in zip(variable.broadcastable, value.shape, shape, strict=True):
            if length != full and not known:
                raise Refused(f"the inputs of {node.op} differ in shape")


def _perform(node: Apply, inputs: list[Any]) -> list[Any]:
    outputs: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.prepare_node(node, None, None, "py")
    with np.errstate(all="ignore"):
        node.op.perform(node, inputs, outputs)
    return [output[0] for output in outputs]
