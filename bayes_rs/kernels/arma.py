"""The exact likelihood of ARIMA errors with no gap, from a banded covariance (Ansley 1979).

The system is that of `kalman`, where T is a companion matrix and the first state is observed
without noise. With A the autoregressive filter cut off at the first row, w = A e is a moving
average but for its first m rows:

    cov(w) = A P0 A' in the corner, plus A Q A' moved down the diagonal by 1, 2, ... places.

A Q A' is 0 beyond the moving average's order q. A row then costs q^2, and the filter's costs m^2
several times over.
"""

import math

import numpy as np
from numba import uint64

from bayes_rs.kernels.compiling import FAST, compiler
from bayes_rs.kernels.regression import product

type Array = np.ndarray

_compiled = compiler(FAST)


@_compiled
def _normal(S: Array, reach: Array, w: Array) -> tuple[float, Array, Array]:
    """log N(w; 0, S), S^-1 w, and the band of S^-1 (Takahashi, Fagan and Chen 1973).

    S[t, k] is the entry k places below the diagonal in column t, which is 0 from `reach[t]` on.
    S is overwritten. The inverse is kept likewise, but with its diagonal in the middle column.
    Unsigned indices spare the inner loops a test for negative ones.
    """
    (n, m), total, sizes, r = S.shape, 0.0, 1.0, w.copy()
    for t in range(n):  # S = L D L'
        precision, count, own = 1 / S[t, 0], reach[t], r[t]
        for j in range(1, count):
            weight, row = S[t, j] * precision, uint64(t + j)
            r[row] -= weight * own
            for k in range(uint64(count - j)):
                S[row, k] -= weight * S[uint64(t), uint64(j) + k]
        total, sizes = total + own * own * precision, sizes * S[t, 0] if S[t, 0] > 0 else np.nan
        if not 1e-100 < sizes < 1e100:  # one logarithm serves many rows
            total, sizes = total + math.log(sizes), 1.0
    inverse = np.zeros((n, 2 * m))
    for t in range(n - 1, -1, -1):
        precision, count, own, diagonal = 1 / S[t, 0], reach[t], r[t], 1.0
        for j in range(1, count):
            entry, row, first = 0.0, uint64(t + j), uint64(m + 1 - j)
            for k in range(uint64(count - 1)):
                entry -= S[uint64(t), k + uint64(1)] * inverse[row, first + k]
            inverse[t, m + j] = inverse[t + j, m - j] = entry * precision
            diagonal -= S[t, j] * entry * precision
            own -= S[t, j] * r[t + j]
        r[t], inverse[t, m] = own * precision, diagonal * precision
    return -0.5 * (total + math.log(sizes) + n * math.log(2 * math.pi)), r, inverse


@_compiled
def log_likelihood(
    e: Array, T: Array, Q: Array, P0: Array, order: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """The log-likelihood (in an array of one), then its gradient for e, T, Q and P0.

    `order` holds q. The gradient is for changes that keep the moving average at that order.
    There must be more rows than states.
    """
    n, m, q = len(e), len(T), int(order[0])
    if T.shape != (m, m) or Q.shape != (m, m) or P0.shape != (m, m) or not 0 <= q < m < n:
        raise ValueError("T, Q and P0 must be square, larger than q and smaller than the series.")
    w, At = e.copy(), np.zeros((m, m))
    for lag in range(m + 1):
        weight = -T[m - 1, m - lag] if lag else 1.0
        for t in range(m - lag):
            At[t, t + lag] = weight
        for t in range(n - lag if lag and weight else 0):
            w[t + lag] += weight * e[t]
    QAt, PAt = product(Q, At), product(P0, At)
    shock, start = product(At, QAt), product(At, PAt)
    S, reach = np.zeros((n, m)), np.empty(n, np.int64)
    for t in range(n):
        reach[t] = min(max(q + 1, m - t), n - t)
        for k in range(q + 1):
            S[t, k] = S[t - 1, k] if t else 0.0
            if 0 < t <= q + 1 - k:
                S[t, k] += shock[t - 1, t - 1 + k]
    for t in range(m):
        for k in range(m - t):
            S[t, k] += start[t, t + k]
    total = np.zeros(1)
    total[0], r, inverse = _normal(S, reach, w)

    for_shock, for_start, sums = np.zeros((m, m)), np.empty((m, m)), np.zeros(m)
    for t in range(n - 1, -1, -1):
        for k in range(min(q + 1, n - t)):
            sums[k] += 0.5 * (r[t] * r[t + k] - inverse[t, m + k])
        for k in range(q + 2 - t if t else 0):
            for_shock[t - 1, t - 1 + k] = for_shock[t - 1 + k, t - 1] = sums[k]
        for k in range(m - t):
            for_start[t, t + k] = for_start[t + k, t] = 0.5 * (r[t] * r[t + k] - inverse[t, m + k])
    A, for_e, for_T = At.T.copy(), np.zeros(n), np.zeros((m, m))
    for_A, also = product(for_shock, QAt.T.copy()), product(for_start, PAt.T.copy())
    for lag in range(m + 1):
        weight, slope = -T[m - 1, m - lag] if lag else 1.0, 0.0
        for t in range(n - lag):
            for_e[t] -= weight * r[t + lag]
            slope += e[t] * r[t + lag]
        for t in range(m - lag):
            slope -= 2 * (for_A[t + lag, t] + also[t + lag, t])
        if lag:
            for_T[m - 1, m - lag] = slope
    return total, for_e, for_T, product(product(for_shock, A), A), product(product(for_start, A), A)
