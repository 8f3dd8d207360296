"""exp and log as plain arithmetic, good to about 1e-14.

A loop that calls the C library's takes one number at a time. With these, it takes a whole vector.
"""

import math

import numpy as np
from numba import njit

from bayes_rs.engine.kernels.compiling import compiler

_LN2 = math.log(2)
_EXP_TERMS = tuple(1 / math.factorial(k) for k in range(12))
_LOG_TERMS = tuple(2 / k for k in range(1, 19, 2))
_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)

inlined = njit(forceinline=True, error_model="numpy", fastmath={"contract"})


@inlined
def _first_eight(c: tuple[float, ...], x: float) -> tuple[float, float]:
    """Return a polynomial's first terms, and x^8.

    In pairs (Estrin's scheme), so that none waits long.
    """
    x2 = x * x
    x4 = x2 * x2
    low, high = c[0] + c[1] * x + x2 * (c[2] + c[3] * x), c[4] + c[5] * x + x2 * (c[6] + c[7] * x)
    return low + x4 * high, x4 * x4


@inlined
def exp(x: float) -> float:
    """Return exp(x). Beyond 700 either way, that is the value at that end."""
    x, c = min(max(x, -700.0), 700.0), _EXP_TERMS
    # exp(x) = 2^twos * exp(rest), where rest is small enough for twelve terms of the series.
    twos = np.floor(x * (1 / _LN2) + 0.5)
    rest = x - twos * _LN2
    total, eighth = _first_eight(c, rest)
    total += eighth * (c[8] + c[9] * rest + rest * rest * (c[10] + c[11] * rest))
    # Adding 1.5 * 2^52 leaves a whole number in the last bits.
    whole = np.float64(twos + 1.5 * 2.0**52).view(np.int64)
    return total * np.int64((whole + 1023) << 52).view(np.float64)


@inlined
def log(x: float) -> float:
    """Return the logarithm of a positive, finite number."""
    # x = 2^twos * rest, with rest near 1. Then log(rest) is twice the series of artanh(ratio).
    bits = np.float64(x).view(np.int64)
    twos = (bits - _ROOT_HALF) >> 52
    rest = np.int64(bits - (twos << 52)).view(np.float64)
    ratio = (rest - 1) / (rest + 1)
    total, eighth = _first_eight(_LOG_TERMS, ratio * ratio)
    return twos * _LN2 + ratio * (total + eighth * _LOG_TERMS[8])


# Two first-order recursions along a series, each with its reverse-mode derivative.

type Array = np.ndarray

_compiled = compiler()


@_compiled
def _check(a: Array, b: Array) -> None:
    if len(a) != len(b):
        raise ValueError("A recursion's arguments must be of one length.")


@_compiled
def linear(a: Array, b: Array) -> tuple[Array]:
    """Return x, where x[t] = a[t] * x[t-1] + b[t] from 0."""
    _check(a, b)
    x, last = np.empty(len(a)), 0.0
    for t in range(len(a)):
        x[t] = last = a[t] * last + b[t]
    return (x,)


@_compiled
def linear_reverse(a: Array, b: Array, seed: Array) -> tuple[Array, Array]:
    _check(a, seed)
    (x,) = linear(a, b)
    for_a, for_b, carried = np.zeros(len(a)), np.empty(len(a)), 0.0
    for t in range(len(a) - 1, -1, -1):
        for_b[t] = seed[t] + carried
        for_a[t] = for_b[t] * x[t - 1] if t else 0.0
        carried = a[t] * for_b[t]
    return for_a, for_b


@_compiled
def information(a: Array, q: Array, w: Array) -> tuple[Array]:
    """Return the precision that observations from t on give x[t]: the backward information filter.

    Here x[t] = a[t] * x[t-1] + N(0, q[t]), and each x[t] is observed with precision w[t].
    """
    _check(a, q)
    _check(a, w)
    J, later = np.empty(len(a)), 0.0
    for t in range(len(a) - 1, -1, -1):
        J[t] = w[t] + later
        later = a[t] ** 2 * J[t] / (1 + q[t] * J[t])
    return (J,)


@_compiled
def information_reverse(a: Array, q: Array, w: Array, seed: Array) -> tuple[Array, Array, Array]:
    _check(a, seed)
    (J,) = information(a, q, w)
    for_a, for_q, for_w, carried = np.empty(len(a)), np.empty(len(a)), np.empty(len(a)), 0.0
    for t in range(len(a)):
        share = 1 / (1 + q[t] * J[t])
        for_a[t] = carried * 2 * a[t] * J[t] * share
        for_q[t] = -carried * (a[t] * J[t] * share) ** 2
        for_w[t] = carried = seed[t] + carried * (a[t] * share) ** 2
    return for_a, for_q, for_w
