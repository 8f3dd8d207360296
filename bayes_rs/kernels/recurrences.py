"""Two first-order recursions along a series, each with its reverse-mode derivative."""

import numpy as np

from bayes_rs.kernels.compiling import compiler

type Array = np.ndarray

_compiled = compiler()


@_compiled
def _check(a: Array, b: Array) -> None:
    if len(a) != len(b):
        raise ValueError("A recursion's arguments must be of one length.")


@_compiled
def linear(a: Array, b: Array) -> tuple[Array]:
    """x[t] = a[t] * x[t-1] + b[t], from 0."""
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
    """The precision that observations from t on give about x[t] (the backward information filter).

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
