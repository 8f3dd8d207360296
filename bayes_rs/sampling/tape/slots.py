"""Arrays as the recorder sees them: numbers that are known, or addresses in the tape's memory."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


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
    """Equal for two values that are the same whatever the parameters are."""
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
    """With length 1 on each axis along which the array does not change."""
    for axis in range(array.ndim):
        if array.shape[axis] > 1 and (array == (first := array.take([0], axis))).all():
            array = first
    return array


def stretches(targets: np.ndarray, sources: np.ndarray) -> list[slice]:
    """The long stretches in which each list of addresses stays put or rises by 1."""
    steps = np.diff([targets, sources])
    kinds = np.where(((steps == 0) | (steps == 1)).all(axis=0), steps[0] + 2 * steps[1], 0)
    edges = np.flatnonzero(np.diff(kinds, prepend=0, append=0))
    starts, ends = edges[:-1], edges[1:]
    chosen = (ends - starts >= LONG) & (kinds[starts] > 0)
    # An element between two stretches goes to the second.
    ends = ends + (np.append(kinds, 0)[ends] == 0)
    return [slice(*bounds) for bounds in zip(starts[chosen], ends[chosen], strict=True)]


def mean_length(found: list[slice]) -> float:
    return sum(own.stop - own.start for own in found) / (len(found) + 1)
