"""What keeps an autoregression stationary, and its stationary covariance."""

import numpy as np

from bayes_rs.kernels.compiling import compiler
from bayes_rs.kernels.regression import product

type Array = np.ndarray

_compiled = compiler()


@_compiled
def stationary_covariance(T: Array, Q: Array) -> tuple[Array]:
    """The P with P = T P T' + Q, by doubling the number of terms summed (Smith 1968)."""
    if T.shape != (len(T), len(T)) or Q.shape != T.shape:
        raise ValueError("T and Q must be square, and of one size.")
    P, power = Q.copy(), T.T.copy()
    for _ in range(60):
        P += product(product(P.T.copy(), power), power).T
        power = product(power.T.copy(), power)
        if not np.abs(power).max() > 1e-9:
            break
    return (P,)


@_compiled
def stationary_covariance_reverse(T: Array, Q: Array, seed: Array) -> tuple[Array, Array]:
    (P,), (for_Q,) = stationary_covariance(T, Q), stationary_covariance(T.T.copy(), seed)
    return product(for_Q + for_Q.T, product(T.T.copy(), P)), for_Q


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
    roots, slopes = (
        size * np.exp(1j * (0.4 + 2 * np.pi * np.arange(p) / p)),
        np.empty(p, np.complex128),
    )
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
    top = np.abs(roots).argmax()
    largest[0] = abs(roots[top])
    for lag in range(p):
        change = roots[top] ** (p - 1 - lag) * (slopes[top] * roots[top]).conjugate()
        gradient[lag] = change.real / (largest[0] * abs(slopes[top]) ** 2)
    return largest, gradient
