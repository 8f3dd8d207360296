"""Small matrices, by plain loops. At these sizes they match BLAS, and compile far sooner.

Unsigned indices spare a loop the test for negative ones, so that it can run on whole vectors.
"""

import math

import numpy as np
from numba import uint64

from bayes_rs.kernels.compiling import compiler

type Array = np.ndarray

_compiled = compiler({"reassoc", "contract"}, helper=True)


@_compiled
def dot(a: Array, b: Array, lag: int) -> float:
    """The sum of a[t + lag] * b[t]."""
    total = 0.0
    for t in range(len(a) - lag):
        total += a[uint64(t + lag)] * b[uint64(t)]
    return total


@_compiled
def add_to(out: Array, weight: float, x: Array, lag: int) -> None:
    """out[t + lag] += weight * x[t], where both exist. The lag may be negative."""
    ahead, behind = max(lag, 0), max(-lag, 0)
    for t in range(len(x) - abs(lag)):
        out[uint64(t + ahead)] += weight * x[uint64(t + behind)]


@_compiled
def product(a: Array, b: Array) -> Array:
    """a'b. Zeros in a cost nothing."""
    if len(a) != len(b):
        raise ValueError("The two matrices must have the same number of rows.")
    width = b.shape[1]
    out = np.zeros((a.shape[1], width))
    for i in range(len(a)):
        for j in range(a.shape[1]):
            weight = a[i, j]
            if weight != 0:
                for k in range(width):
                    out[j, k] += weight * b[i, k]
    return out


@_compiled
def transposed(a: Array) -> Array:
    out = np.zeros((a.shape[1], len(a)))
    for i in range(len(a)):
        for j in range(a.shape[1]):
            out[j, i] = a[i, j]
    return out


@_compiled
def sandwich(a: Array, s: Array) -> Array:
    """The transposes of a and of s, times a."""
    return product(a, transposed(product(a, s)))


@_compiled
def apply(a: Array, x: Array, transpose: bool) -> Array:
    """a x, or a'x, for a square a."""
    out = np.zeros(len(a))
    for i in range(len(a)):
        for j in range(len(a)):
            out[i] += (a[j, i] if transpose else a[i, j]) * x[j]
    return out


@_compiled
def invert(a: Array) -> float:
    """In place, by Gauss and Jordan's elimination. Returns the log of the determinant's size."""
    size, logs, swaps = len(a), 0.0, np.zeros(len(a))
    for i in range(size):
        top = i
        for j in range(i + 1, size):
            top = j if abs(a[j, i]) > abs(a[top, i]) else top
        swaps[i], pivot, a[top, i] = top, a[top, i], 1.0
        logs, share = logs + math.log(abs(pivot)), 1 / pivot
        for k in range(size):
            a[top, k], a[i, k] = a[i, k], a[top, k] * share
        for j in range(size):
            if j != i and a[j, i] != 0:
                weight, a[j, i] = a[j, i], 0.0
                for k in range(size):
                    a[j, k] -= weight * a[i, k]
    for i in range(size - 1, -1, -1):
        top = int(swaps[i])
        for j in range(size):
            a[j, i], a[j, top] = a[j, top], a[j, i]
    return logs
