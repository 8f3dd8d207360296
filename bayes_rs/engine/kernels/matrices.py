"""Small matrices, by plain loops. At these sizes they match BLAS, and compile far sooner.

Unsigned indices spare a loop the test for negative ones, so that it can run on whole vectors.
"""

import math

import numpy as np
from numba import uint64

from bayes_rs.engine.kernels.compiling import compiler

type Array = np.ndarray

_helper = compiler({"reassoc", "contract"}, helper=True)


@_helper
def dot(a: Array, b: Array, lag: int) -> float:
    """Return the sum of a[t + lag] * b[t]."""
    total = 0.0
    for t in range(len(a) - lag):
        total += a[uint64(t + lag)] * b[uint64(t)]
    return total


@_helper
def add_to(out: Array, weight: float, x: Array, lag: int) -> None:
    """Add weight * x[t] to out[t + lag], where both exist. The lag may be negative."""
    ahead, behind = max(lag, 0), max(-lag, 0)
    for t in range(len(x) - abs(lag)):
        out[uint64(t + ahead)] += weight * x[uint64(t + behind)]


@_helper
def product(a: Array, b: Array) -> Array:
    """Return a'b. Zeros in a cost nothing."""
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


@_helper
def transposed(a: Array) -> Array:
    out = np.zeros((a.shape[1], len(a)))
    for i in range(len(a)):
        for j in range(a.shape[1]):
            out[j, i] = a[i, j]
    return out


@_helper
def sandwich(a: Array, s: Array) -> Array:
    """Return a' s' a."""
    return product(a, transposed(product(a, s)))


@_helper
def apply(a: Array, x: Array, transpose: bool) -> Array:
    """Return a x, or a'x, for a square a."""
    out = np.zeros(len(a))
    for i in range(len(a)):
        for j in range(len(a)):
            out[i] += (a[j, i] if transpose else a[i, j]) * x[j]
    return out


@_helper
def invert(a: Array) -> float:
    """Invert a in place by Gauss-Jordan elimination, and return log |det a|."""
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
    # Swapping rows on the way down has swapped the inverse's columns.
    for i in range(size - 1, -1, -1):
        top = int(swaps[i])
        for j in range(size):
            a[j, i], a[j, top] = a[j, top], a[j, i]
    return logs


# Coefficients as standard normal shocks to their posterior in a linear regression.
#
# The regression is e = X b + N(0, 1), with priors b ~ N(mu, sd). Its posterior precision is A = X'X
# + 1 / sd^2 = L L', so b = A^-1 (X'e + mu / sd^2) + L'^-1 z.
#
# X' is given as the columns that are `fixed`, and then those that are `varying` with the
# parameters. The last of those is e. All are first filtered: a row is the sum of the `weights`
# times the rows at those `lags`. One more weight is for the first rows, which lack some of the
# lags. The rows that are `dropped` count for nothing.

_compiled = compiler({"reassoc", "contract"})


@_compiled
def _filtered(fixed: Array, varying: Array, weights: Array, lags: Array, dropped: Array) -> Array:
    """Return X' and e, filtered."""
    if fixed.shape[1] != varying.shape[1] or len(weights) != len(lags) + 1:
        raise ValueError("The columns must be of one length, and each lag needs a weight.")
    out = np.zeros((len(fixed) + len(varying), varying.shape[1]))
    for j in range(len(out)):
        row, column = out[j], fixed[j] if j < len(fixed) else varying[j - len(fixed)]
        for k in range(len(lags)):
            add_to(row, weights[k], column, int(lags[k]))
        for t in range(min(int(lags[-1]), len(row))):
            row[t] = weights[-1] * column[t]
        for t in dropped:
            row[int(t)] = 0.0
    return out


@_compiled
def _posterior(columns: Array, mu: Array, sd: Array) -> tuple[Array, Array, Array]:
    """Return L, its inverse, and the posterior mean."""
    size = len(columns) - 1
    if len(mu) != size or len(sd) != size:
        raise ValueError("Each regressor needs one prior.")
    L, inverse, score = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size)
    # Cholesky's factor and its inverse, a row at a time, straight from the columns' products.
    for j in range(size):
        precision = 1 / (sd[j] * sd[j])
        score[j] = mu[j] * precision
        for k in range(size + 1):
            total = 0.0
            for t in range(columns.shape[1] if k <= j or k == size else 0):
                total += columns[j, t] * columns[k, t]
            if k == size:
                score[j] += total
            elif k <= j:
                for c in range(k):
                    total -= L[j, c] * L[k, c]
                L[j, k] = math.sqrt(total + precision) if j == k else total * inverse[k, k]
        inverse[j, j] = 1 / L[j, j]
        for c in range(j):
            weight = L[j, c] * inverse[j, j]
            for k in range(c + 1):
                inverse[j, k] -= weight * inverse[c, k]
    return L, inverse, apply(inverse, apply(inverse, score, False), True)


@_compiled
def coefficients(
    z: Array, mu: Array, sd: Array,
    fixed: Array, varying: Array, weights: Array, lags: Array, dropped: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """Return b, and each element's share of the log Jacobian."""
    L, inverse, b = _posterior(_filtered(fixed, varying, weights, lags, dropped), mu, sd)
    if len(z) != len(b):
        raise ValueError("Each coefficient needs one shock.")
    shocks, log_jacobian = apply(inverse, z, True), np.zeros(len(z))
    for j in range(len(z)):
        b[j] += shocks[j]
        log_jacobian[j] = -math.log(L[j, j])
    return b, log_jacobian


@_compiled
def shocks(
    b: Array, mu: Array, sd: Array,
    fixed: Array, varying: Array, weights: Array, lags: Array, dropped: Array,
) -> tuple[Array]:  # fmt: skip
    """Return the z that gives b."""
    L, _, mean = _posterior(_filtered(fixed, varying, weights, lags, dropped), mu, sd)
    return (apply(L, b - mean, True),)


@_compiled
def coefficients_reverse(
    z: Array, mu: Array, sd: Array,
    fixed: Array, varying: Array, weights: Array, lags: Array, dropped: Array,
    seed: Array, jacobian_seed: Array,
) -> tuple[Array, Array, Array]:  # fmt: skip
    """Return the gradient for z, `varying` and `weights`. The part of L follows Murray (2016)."""
    columns = _filtered(fixed, varying, weights, lags, dropped)
    _, inverse, mean = _posterior(columns, mu, sd)
    size, for_z = len(mean), apply(inverse, seed, False)
    for_score, middle = apply(inverse, for_z, True), np.zeros((size, size))
    for j in range(size):
        for k in range(j + 1):
            middle[j, k] = middle[k, j] = -z[j] * for_z[k] - (j == k) * jacobian_seed[j]
    for_A, for_products = sandwich(inverse, middle), np.zeros((size + 1, size + 1))
    for j in range(size):
        for_products[j, size] = for_products[size, j] = for_score[j]
        for k in range(size):
            for_products[j, k] = for_A[j, k] - for_score[j] * mean[k] - mean[j] * for_score[k]
    for_columns = product(for_products, columns)

    for_varying, for_weights = np.zeros(varying.shape), np.zeros(len(weights))
    for j in range(size + 1):
        row, place = for_columns[j], j - len(fixed)
        column = fixed[j] if place < 0 else varying[place]
        for t in range(min(int(lags[-1]), len(row))):
            for_weights[-1] += row[t] * column[t]
            if place >= 0:
                for_varying[place, t] = weights[-1] * row[t]
            row[t] = 0.0
        for k in range(len(lags)):
            for_weights[k] += dot(row, column, int(lags[k]))
            if place >= 0:
                add_to(for_varying[place], weights[k], row, -int(lags[k]))
    return for_z, for_varying, for_weights
