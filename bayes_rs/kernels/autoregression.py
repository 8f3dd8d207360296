"""What keeps an autoregression stationary, and its stationary covariance."""

import math

import numpy as np

from bayes_rs.kernels.compiling import compiler
from bayes_rs.kernels.matrices import product, sandwich, transposed

type Array = np.ndarray

_compiled = compiler()


@_compiled
def stationary_covariance(T: Array, Q: Array) -> tuple[Array]:
    """The P with P = T P T' + Q, by doubling the number of terms summed (Smith 1968)."""
    if T.shape != (len(T), len(T)) or Q.shape != T.shape:
        raise ValueError("T and Q must be square, and of one size.")
    P, power = transposed(Q), transposed(T)
    for _ in range(60):
        more, power, largest = sandwich(power, P), product(transposed(power), power), 0.0
        for j in range(len(P)):
            for k in range(len(P)):
                P[j, k] += more[k, j]
                largest = max(largest, abs(power[j, k]))
        if not largest > 1e-9:
            break
    return (transposed(P),)


@_compiled
def stationary_covariance_reverse(T: Array, Q: Array, seed: Array) -> tuple[Array, Array]:
    (P,), (for_Q,) = stationary_covariance(T, Q), stationary_covariance(transposed(T), seed)
    both = transposed(for_Q)
    for j in range(len(P)):
        for k in range(len(P)):
            both[j, k] += for_Q[j, k]
    return product(both, product(transposed(T), P)), for_Q


@_compiled
def radius(rho: Array) -> tuple[Array, Array]:
    """The largest modulus of the roots of z^p - rho[0] z^(p-1) - ..., and its gradient.

    The autoregression is stationary when it is below 1. The roots come from Aberth's iteration.
    """
    p, size = len(rho), 0.0
    for lag in range(p):
        size = max(size, abs(rho[lag]) ** (1 / (lag + 1)))
    largest, gradient = np.zeros(1), np.zeros(p)
    if size == 0:
        return largest, gradient
    roots, slopes = np.empty(p, np.complex128), np.empty(p, np.complex128)
    for i in range(p):
        angle = 0.4 + 2 * math.pi * i / p
        roots[i] = complex(size * math.cos(angle), size * math.sin(angle))
    for _ in range(200):
        moved = 0.0
        for i in range(p):
            value, slope, repulsion = 1 + 0j, 0j, 0j
            for j in range(p):
                value, slope = value * roots[i] - rho[j], slope * roots[i] + value
                if j != i:
                    apart = roots[i] - roots[j]
                    repulsion += apart.conjugate() / (apart.real**2 + apart.imag**2)
            below = slope - value * repulsion
            step = value * below.conjugate() / (below.real**2 + below.imag**2)
            roots[i], slopes[i] = roots[i] - step, slope
            moved = max(moved, abs(step.real) + abs(step.imag))
        if not moved > 1e-11 * size:
            break
    top = 0
    for i in range(p):
        top = i if abs(roots[i]) > abs(roots[top]) else top
    largest[0], change = abs(roots[top]), (slopes[top] * roots[top]).conjugate()
    for lag in range(p - 1, -1, -1):
        gradient[lag] = change.real / (largest[0] * abs(slopes[top]) * abs(slopes[top]))
        change *= roots[top]
    return largest, gradient
