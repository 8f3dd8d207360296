"""Coefficients as standard normal shocks to their posterior in a linear regression.

The regression is e = X b + N(0, 1), with priors b ~ N(mu, sd). Its posterior precision is
A = X'X + 1 / sd^2 = L L', so b = A^-1 (X'e + mu / sd^2) + L'^-1 z.

The kernels take X', so that their long loops run over neighbouring numbers.
"""

import math

import numpy as np

from bayes_rs.kernels.compiling import compiler

type Array = np.ndarray

_compiled = compiler({"reassoc", "contract"})


@_compiled
def product(a: Array, b: Array) -> Array:
    """a'b. At these sizes loops match BLAS, and compile far sooner."""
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
def _apply(a: Array, x: Array, transposed: bool) -> Array:
    if len(x) != (len(a) if transposed else a.shape[1]):
        raise ValueError("The matrix and the vector differ in length.")
    out = np.zeros(a.shape[1] if transposed else len(a))
    for i in range(len(a)):
        if transposed:
            for j in range(len(out)):
                out[j] += a[i, j] * x[i]
        else:
            total = 0.0
            for j in range(len(x)):
                total += a[i, j] * x[j]
            out[i] = total
    return out


@_compiled
def _posterior(Xt: Array, e: Array, mu: Array, sd: Array) -> tuple[Array, Array, Array]:
    """L, its inverse, and the posterior mean."""
    if len(mu) != len(Xt) or len(sd) != len(Xt):
        raise ValueError("Each regressor needs one prior.")
    score, size = _apply(Xt, e, False), len(mu)
    L, inverse = np.zeros((size, size)), np.zeros((size, size))
    for j in range(size):
        score[j] += mu[j] / sd[j] ** 2
        for k in range(j + 1):
            total = 1 / sd[j] ** 2 if j == k else 0.0
            for i in range(len(e)):
                total += Xt[j, i] * Xt[k, i]
            for c in range(k):
                total -= L[j, c] * L[k, c]
            L[j, k] = np.sqrt(total) if j == k else total / L[k, k]
        inverse[j, j] = 1 / L[j, j]
        for c in range(j):
            weight = L[j, c] / L[j, j]
            for k in range(c + 1):
                inverse[j, k] -= weight * inverse[c, k]
    return L, inverse, _apply(inverse, _apply(inverse, score, False), True)


@_compiled
def coefficients(z: Array, mu: Array, sd: Array, Xt: Array, e: Array) -> tuple[Array, Array]:
    """b, and each element's share of the log Jacobian."""
    L, inverse, b = _posterior(Xt, e, mu, sd)
    shocks, log_jacobian = _apply(inverse, z, True), np.empty(len(z))
    for j in range(len(z)):
        b[j] += shocks[j]
        log_jacobian[j] = -math.log(L[j, j])
    return b, log_jacobian


@_compiled
def shocks(b: Array, mu: Array, sd: Array, Xt: Array, e: Array) -> tuple[Array]:
    """The z that gives b."""
    L, _, mean = _posterior(Xt, e, mu, sd)
    return (_apply(L, b - mean, True),)


@_compiled
def coefficients_reverse(
    z: Array, mu: Array, sd: Array, Xt: Array, e: Array, seed: Array, jacobian_seed: Array
) -> tuple[Array, Array, Array]:
    """The gradient for z, X' and e. The Cholesky factor's part follows Murray (2016)."""
    _, inverse, mean = _posterior(Xt, e, mu, sd)
    if len(z) != len(mu) or len(jacobian_seed) != len(mu):
        raise ValueError("Each coefficient needs one shock and one adjoint.")
    size, for_z = len(z), _apply(inverse, seed, False)
    for_score = _apply(inverse, for_z, True)
    middle = np.empty((size, size))
    for j in range(size):
        for k in range(j + 1):
            middle[j, k] = middle[k, j] = -z[j] * for_z[k] - (j == k) * jacobian_seed[j]
    for_A = product(product(middle, inverse), inverse)  # twice A's adjoint
    for j in range(size):
        for k in range(size):
            for_A[j, k] -= for_score[j] * mean[k] + mean[j] * for_score[k]
    for_Xt = product(for_A, Xt)
    for j in range(size):
        weight = for_score[j]
        for i in range(len(e)):
            for_Xt[j, i] += weight * e[i]
    return for_z, for_Xt, _apply(Xt, for_score, True)
