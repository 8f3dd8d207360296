"""The filter and smoothers of `kalman`, for many draws of the parameters at once.

They serve what is asked of a finished fit: residuals, leave-one-out, components and forecasts.
Every array but `steps` and `pattern` has a last axis of draws. A model has too few states to fill
the processor's vectors, so the innermost loops run over the draws.
"""

import math

import numpy as np

from bayes_rs.engine.kernels.compiling import FAST, compiler

type Array = np.ndarray

_compiled = compiler(FAST)


@_compiled
def _advance(T: Array, pattern: Array, flip: bool, x: Array, work: Array) -> None:
    """Replace x with T x, or with T' x."""
    m, draws = x.shape
    for j in range(m):
        for d in range(draws):
            work[j, d] = x[j, d]
            x[j, d] = 0.0
    for j in range(m):
        for k in range(m):
            row, column = (k, j) if flip else (j, k)
            if pattern[row, column]:
                for d in range(draws):
                    x[j, d] += T[row, column, d] * work[k, d]


@_compiled
def _sandwich(T: Array, pattern: Array, flip: bool, S: Array, work: Array) -> None:
    """Replace a symmetric S with T S T', or T' S T."""
    m, _, draws = S.shape
    for source, target in ((S, work), (work, S)):  # each pass gives the transpose of the product
        for j in range(m):
            for c in range(m):
                for d in range(draws):
                    target[c, j, d] = 0.0
            for k in range(m):
                row, column = (k, j) if flip else (j, k)
                if pattern[row, column]:
                    for c in range(m):
                        for d in range(draws):
                            target[c, j, d] += T[row, column, d] * source[k, c, d]


@_compiled
def filtered(
    e: Array, Z: Array, H: Array, steps: Array, T: Array, pattern: Array, Q: Array, P0: Array
) -> tuple[Array, Array, Array]:
    """Return innovations v, their variances F and gains K. Given earlier rows, e is N(e - v, F)."""
    n, m, draws = Z.shape
    v, F, K = e.copy(), H.copy(), np.empty(Z.shape)
    a, M, P, work = np.empty((m, draws)), np.empty((m, draws)), P0[0].copy(), P0[0].copy()
    precision, innovation, g = np.empty(draws), np.empty(draws), -1
    for i in range(n):
        if steps[i] < 0:
            g += 1
            a, P = np.zeros((m, draws)), P0[g].copy()
        for _ in range(int(steps[i])):
            _advance(T[g], pattern, False, a, M)
            _sandwich(T[g], pattern, False, P, work)
            for j in range(m):
                for k in range(m):
                    for d in range(draws):
                        P[j, k, d] += Q[g, j, k, d]
        for j in range(m):
            for d in range(draws):
                M[j, d] = 0.0
                v[i, d] -= Z[i, j, d] * a[j, d]
            for k in range(m):
                for d in range(draws):
                    M[j, d] += P[j, k, d] * Z[i, k, d]
            for d in range(draws):
                F[i, d] += Z[i, j, d] * M[j, d]
        for d in range(draws):
            missing = math.isnan(v[i, d])
            precision[d], innovation[d] = (0.0, 0.0) if missing else (1 / F[i, d], v[i, d])
        for j in range(m):
            for d in range(draws):
                K[i, j, d] = M[j, d] * precision[d]
            for d in range(draws):
                a[j, d] += K[i, j, d] * innovation[d]
            for k in range(m):
                for d in range(draws):
                    P[j, k, d] -= K[i, j, d] * M[k, d]
    return v, F, K


@_compiled
def smoothed(
    v: Array, F: Array, K: Array, Z: Array, steps: Array, T: Array, pattern: Array, moves: int
) -> tuple[Array, Array]:
    """Return the smoothing errors u, and r at each of the `moves`: each start and period."""
    n, m, draws = Z.shape
    u, kept = np.empty((n, draws)), np.empty((moves, m, draws))
    r, work, g = np.zeros((m, draws)), np.empty((m, draws)), len(T) - 1
    for i in range(n - 1, -1, -1):
        for d in range(draws):
            u[i, d] = 0.0 if math.isnan(v[i, d]) else v[i, d] / F[i, d]
        for j in range(m):
            for d in range(draws):
                u[i, d] -= K[i, j, d] * r[j, d]
        for j in range(m):
            for d in range(draws):
                r[j, d] += Z[i, j, d] * u[i, d]
        for _ in range(abs(int(steps[i]))):
            moves -= 1
            for j in range(m):
                for d in range(draws):
                    kept[moves, j, d] = r[j, d]
            _advance(T[g], pattern, True, r, work)
        if steps[i] < 0:
            r, g = np.zeros((m, draws)), g - 1
    return u, kept


@_compiled
def variances(
    v: Array, F: Array, K: Array, Z: Array, steps: Array, T: Array, pattern: Array, summed: Array
) -> tuple[Array, Array]:
    """Return the variance D of each u; and that of the sum of u from each row to its group's end.

    The sum is of the rows where `summed` is 1. It is the score of a step (de Jong and Penzer 1998),
    and c is its covariance with r.
    """
    n, m, draws = Z.shape
    D, of_sums, total = np.empty((n, draws)), np.empty((n, draws)), np.zeros(draws)
    c, N, work = np.zeros((m, draws)), np.zeros((m, m, draws)), np.empty((m, m, draws))
    NK, Kc, g = np.empty((m, draws)), np.empty(draws), len(T) - 1
    for i in range(n - 1, -1, -1):
        for d in range(draws):
            D[i, d], Kc[d] = 0.0 if math.isnan(v[i, d]) else 1 / F[i, d], 0.0
        for j in range(m):
            for d in range(draws):
                NK[j, d] = 0.0
                Kc[d] += K[i, j, d] * c[j, d]
            for k in range(m):
                for d in range(draws):
                    NK[j, d] += N[j, k, d] * K[i, k, d]
            for d in range(draws):
                D[i, d] += K[i, j, d] * NK[j, d]
        x = summed[i]
        for d in range(draws):
            total[d] += x * (D[i, d] - 2 * Kc[d])
            of_sums[i, d] = total[d]
        for j in range(m):
            for d in range(draws):
                c[j, d] += Z[i, j, d] * (x * D[i, d] - Kc[d]) - x * NK[j, d]
            for k in range(m):
                for d in range(draws):
                    weight = D[i, d] * Z[i, j, d] - NK[j, d]
                    N[j, k, d] += weight * Z[i, k, d] - Z[i, j, d] * NK[k, d]
        for _ in range(int(steps[i])):
            _advance(T[g], pattern, True, c, NK)
            _sandwich(T[g], pattern, True, N, work)
        if steps[i] < 0:
            c, N, total, g = np.zeros(c.shape), np.zeros(N.shape), np.zeros(draws), g - 1
    return D, of_sums


@_compiled
def propagated(
    shocks: Array, steps: Array, T: Array, pattern: Array, of_start: Array, of_period: Array
) -> Array:
    """Return the states at each row, from one shock a group's start and one a period, in order.

    Each shock is first multiplied by its group's matrix `of_start` or `of_period`.
    """
    _, m, draws = shocks.shape
    states, work = np.empty((len(steps), m, draws)), np.empty((m, draws))
    state, g, move = np.zeros((m, draws)), -1, 0
    for i in range(len(steps)):
        if steps[i] < 0:
            state, g = np.zeros((m, draws)), g + 1
        weights = of_start if steps[i] < 0 else of_period
        for _ in range(abs(int(steps[i]))):
            _advance(T[g], pattern, False, state, work)
            for j in range(m):
                for k in range(m):
                    for d in range(draws):
                        state[j, d] += weights[g, j, k, d] * shocks[move, k, d]
            move += 1
        for j in range(m):
            for d in range(draws):
                states[i, j, d] = state[j, d]
    return states
