"""Write the instructions that `machine` runs, with the reverse pass for the gradient."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_rs.engine.tape import machine

# Arrays as the recorder sees them: numbers that are known, or addresses in the tape's memory.


@dataclass(frozen=True, eq=False)
class Slots:
    """An array that depends on the parameters: where each element and its adjoint are kept."""

    at: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.at.shape


type Value = Slots | np.ndarray

# From this length on, a loop over neighbouring addresses repays an instruction of its own.
LONG = 16


def identity(value: Value) -> tuple:
    """Return a key that is equal for two values which are the same under any parameters."""
    array = value.at if isinstance(value, Slots) else np.asarray(value)
    return (
        isinstance(value, Slots),
        array.dtype,
        array.shape,
        hashlib.sha1(array.tobytes()).digest(),
    )


def rearranged(value: Value, rearrange: Callable[[np.ndarray], np.ndarray]) -> Value:
    return Slots(rearrange(value.at)) if isinstance(value, Slots) else rearrange(np.asarray(value))


def column_of(value: Value, shape: tuple[int, ...], number: int) -> Value:
    return rearranged(value, lambda array: np.broadcast_to(array, shape)[:, number])


def unrepeated(array: np.ndarray) -> np.ndarray:
    """Return the array with length 1 on each axis along which it does not change."""
    for axis in range(array.ndim):
        if array.shape[axis] > 1 and (array == (first := array.take([0], axis))).all():
            array = first
    return array


def stretches(targets: np.ndarray, sources: np.ndarray) -> list[slice]:
    """Return the long stretches in which each list of addresses stays put or rises by 1."""
    steps = np.diff([targets, sources])
    kinds = np.where(((steps == 0) | (steps == 1)).all(axis=0), steps[0] + 2 * steps[1], 0)
    edges = np.flatnonzero(np.diff(kinds, prepend=0, append=0))
    starts, ends = edges[:-1], edges[1:]
    chosen = (ends - starts >= LONG) & (kinds[starts] > 0)
    # An element between two stretches goes to the second.
    ends = ends + (np.append(kinds, 0)[ends] == 0)
    return [slice(*bounds) for bounds in zip(starts[chosen], ends[chosen], strict=True)]


def mean_length(runs: list[slice]) -> float:
    return sum(run.stop - run.start for run in runs) / (len(runs) + 1)


# Write the instructions that `machine` runs, with the reverse pass for the gradient.


@dataclass(frozen=True)
class _Run:
    """Evenly spaced addresses. A constant has no adjoint."""

    at: int
    stride: int
    adjoint: int | None = None


class Program(NamedTuple):
    header: np.ndarray
    """What `machine.log_density` takes."""
    arrays: list[np.ndarray]
    """The header points to them, so they must live as long as it does."""


class Recorder:
    """Each method adds one operation, and remembers how to undo it for the gradient."""

    def __init__(self, size: int) -> None:
        self.extent = 0
        self.forward: list[tuple[int, ...]] = []
        self.backward: list[tuple[int, ...]] = []
        self.constants, self.indices = _Pool(float), _Pool(np.int64)
        self._blocks: list[int] = []
        self._done: dict[tuple, Slots] = {}
        self.point = self._new((size,))
        self._one, self._minus_one = (self._run(np.array(x), ()) for x in (1.0, -1.0))

    def _space(self, count: int) -> int:
        self.extent += count
        return self.extent - count

    def _new(self, shape: Sequence[int]) -> Slots:
        """Return a block of values, followed by a block of their adjoints."""
        count = math.prod(shape)
        start = self._space(2 * count)
        self._blocks += [start, count]
        return Slots(np.arange(start, start + count).reshape(shape))

    def _adjoints(self, at: np.ndarray) -> np.ndarray:
        starts, counts = np.array(self._blocks[::2]), np.array(self._blocks[1::2])
        return at + counts[np.searchsorted(starts, at, side="right") - 1]

    def _run(self, value: Value, shape: Sequence[int], *, dense: bool = False) -> _Run:
        """Return a value broadcast to a shape, copied if its elements are unevenly spaced."""
        if not isinstance(value, Slots):
            single = np.size(value) == 1 and not dense
            start = self.constants.add(value if single else np.broadcast_to(value, shape))
            return _Run(~start, int(not single))
        at = np.broadcast_to(value.at, shape).ravel()
        if not len(at):
            return _Run(0, 0)
        stride = int(dense or at[0] != at[-1])
        adjoints = self._adjoints(at[[0, -1]])
        if (np.diff(at) != stride).any() or adjoints[1] - adjoints[0] != at[-1] - at[0]:
            key = ("copy", identity(Slots(at)))
            if key not in self._done:
                self._done[key] = self._new(shape)
                self._add(self._done[key].at, at.reshape(shape))
            return self._run(Slots(self._done[key].at.reshape(shape)), shape, dense=True)
        return _Run(int(at[0]), stride, int(adjoints[0]))

    def _add(self, targets: np.ndarray, sources: np.ndarray) -> None:
        """Add each source to its target, in any order."""
        by_rows, by_columns = (stretches(targets.ravel(o), sources.ravel(o)) for o in ("C", "F"))
        if mean_length(by_columns) > mean_length(by_rows):
            targets, sources, by_rows = targets.T, sources.T, by_columns
        targets, sources = targets.ravel(), sources.ravel()
        left = np.ones(len(targets), bool)
        for run in by_rows:
            left[run], shape = False, targets[run].shape
            to, of = (self._run(Slots(at[run]), shape) for at in (targets, sources))
            self.forward.append(
                (machine.PRODUCT, *shape, to.at, to.stride, of.at, of.stride, self._one.at, 0)
            )
            self._chain(shape[0], of, to, self._one)
        if left.any():
            self._move(targets[left], sources[left])

    def _move(self, targets: np.ndarray, sources: np.ndarray) -> None:
        """Add each source to its target, one after another."""
        arrays = (targets, sources, self._adjoints(sources), self._adjoints(targets))
        to, of, back_to, back_of = map(self.indices.add, arrays)
        self.forward.append((machine.MOVE, targets.size, to, of, False))
        self.backward.append((machine.MOVE, targets.size, back_to, back_of, True))

    def _chain(self, count: int, operand: _Run, result: _Run, partial: _Run) -> None:
        """The chain rule: the operand's adjoint gains the result's, times the partial."""
        if operand.adjoint is not None and result.adjoint is not None:
            target, seed = (operand.adjoint, operand.stride), (result.adjoint, result.stride)
            self.backward.append(
                (machine.PRODUCT, count, *target, *seed, partial.at, partial.stride)
            )

    def element(self, function: str, x: Value, y: Value | None = None) -> Slots:
        y = np.zeros(()) if y is None else y
        shape = np.broadcast_shapes(x.shape, y.shape)
        # Along an axis on which neither operand changes, one result serves for all.
        x, y = (rearranged(value, unrepeated) for value in (x, y))
        key = (function, identity(x), identity(y))
        if key not in self._done:
            self._done[key] = self._element(function, x, y)
        return Slots(np.broadcast_to(self._done[key].at, shape))

    def _element(self, function: str, x: Value, y: Value) -> Slots:
        shape = np.broadcast_shapes(x.shape, y.shape)
        if len(shape) == 2 and shape[0] >= max(LONG, shape[1]) and shape[1]:
            # A column at a time, so that joining, shifting and scaling columns copies nothing.
            columns = [[column_of(v, shape, j) for v in (x, y)] for j in range(shape[1])]
            return Slots(np.column_stack([self.element(function, *pair).at for pair in columns]))
        count, a, b = math.prod(shape), self._run(x, shape), self._run(y, shape)
        out = self._new(shape)
        result = self._run(out, shape, dense=True)
        partials = {
            "add": (self._one, self._one),
            "sub": (self._one, self._minus_one),
            "mul": (b, a),
            "exp": (result, result),
        }.get(function) or (_Run(self._space(count), 1), _Run(self._space(count), 1))
        code, operands = machine.FUNCTIONS.index(function), (a.at, a.stride, b.at, b.stride)
        if count:
            self.forward.append(
                (machine.ELEMENT, code, count, result.at, *operands, *(p.at for p in partials))
            )
        if function not in ("lt", "le", "eq"):
            self._chain(count, a, result, partials[0])
            if function != "keep":
                self._chain(count, b, result, partials[1])
        return out

    def lift(self, value: Value) -> Slots:
        return value if isinstance(value, Slots) else self.element("add", value)

    def total(self, x: Slots, axes: Sequence[int]) -> Slots:
        out = self._new([1 if axis in axes else n for axis, n in enumerate(x.shape)])
        self._add(np.broadcast_to(out.at, x.shape), x.at)
        return Slots(out.at.squeeze(tuple(axes)))

    def running_total(self, x: Slots, axis: int) -> Slots:
        out = self._new(x.shape)
        self._add(out.at, x.at)
        along = np.moveaxis(out.at, axis, 0)
        self._move(along[1:], along[:-1])
        return out

    def matrix(self, matrix: np.ndarray, x: Slots) -> Slots:
        """Return a constant matrix times a vector."""
        out = self._new(matrix.shape[:1])
        vector, result = self._run(x, x.shape, dense=True), self._run(out, out.shape, dense=True)
        head = (machine.MATRIX, *matrix.shape, ~self.constants.add(matrix.T))
        self.forward.append((*head, vector.at, result.at, False))
        self.backward.append((*head, result.adjoint or 0, vector.adjoint or 0, True))
        return out

    def call(
        self,
        adapter: int,
        inputs: Sequence[Value],
        like: Sequence[int | None],
        pullback: tuple[int, Sequence[int]] | None,
    ) -> list[Slots]:
        """Call a kernel. With no `pullback` kernel, its later outputs are the first's gradients."""
        runs = [self._run(value, value.shape, dense=True) for value in inputs]
        outputs = [self._new((1,) if i is None else inputs[i].shape) for i in like]
        results = [self._run(out, out.shape, dense=True) for out in outputs]
        listed = [
            (run.at, v.shape) for run, v in zip(runs + results, [*inputs, *outputs], strict=True)
        ]
        self.forward.append((machine.CALL, adapter, self._list(listed)))
        if pullback is None:
            seed = _Run(results[0].at, int(like[0] is not None), results[0].adjoint)
            for i, partial in zip(like[1:], results[1:], strict=True):
                assert i is not None
                self._chain(math.prod(inputs[i].shape), runs[i], seed, partial)
            return outputs
        seeds = [(run.adjoint or 0, out.shape) for run, out in zip(results, outputs, strict=True)]
        gradients = [
            (self._space(math.prod(inputs[i].shape)), inputs[i].shape) for i in pullback[1]
        ]
        for i, (at, shape) in zip(pullback[1], gradients, strict=True):
            self._chain(math.prod(shape), runs[i], _Run(0, 1, at), self._one)
        arrays = self._list(listed[: len(inputs)] + seeds + gradients)
        self.backward.append((machine.CALL, pullback[0], arrays))
        return outputs

    def _list(self, arrays: Sequence[tuple[int, tuple[int, ...]]]) -> int:
        return self.indices.add([(at, *(1, 1, 1, *shape)[-3:]) for at, shape in arrays])

    def with_gradient(self, result: Slots) -> Program:
        seed = int(self._adjoints(result.at))
        start = (machine.PRODUCT, 1, seed, 0, self._one.at, 0, self._one.at, 0)
        steps = [*self.forward, start, *reversed(self.backward)]
        return self._finish(steps, int(result.at), self._adjoints(self.point.at))

    def without_gradient(self, results: np.ndarray) -> Program:
        """Return one that gives what is at those addresses, in the gradient's place."""
        return self._finish(self.forward, 0, results)

    def _finish(self, steps: list[tuple[int, ...]], value: int, results: np.ndarray) -> Program:
        program = np.array([step + (0,) * (machine.WIDTH - len(step)) for step in steps], np.int64)
        first = self.indices.add(np.append(value, results))
        arrays = [program, self.indices.joined(), self.constants.joined()]
        at = [array.ctypes.data for array in arrays]
        header = np.array([at[0], len(steps), *at[1:], self.extent, first, len(results)])
        return Program(header, arrays)


class _Pool:
    """Arrays laid end to end."""

    def __init__(self, dtype: type) -> None:
        self._parts: list[np.ndarray] = [np.zeros(0, dtype)]
        self._size = 0

    def add(self, values: object) -> int:
        self._parts.append(np.asarray(values, self._parts[0].dtype).ravel())
        self._size += len(self._parts[-1])
        return self._size - len(self._parts[-1])

    def joined(self) -> np.ndarray:
        return np.concatenate(self._parts)
