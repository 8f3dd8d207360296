"""The Kalman filter's likelihood, and its gradient (Durbin and Koopman 2012, chapters 4 and 7).

For row i of group g, with states alpha that start at N(0, P0[g]):

    e[i] = Z[i] . alpha + N(0, H[i]),        alpha <- T[g] alpha + N(0, Q[g]) each period.

`steps[i]` is the number of periods since the row before: 1 in a regular series, more after a gap,
0 for a second measurement in one period (their univariate treatment, section 6.4), and -1 at the
first row of the next group. A NaN in `e` is a missing value. `pattern` marks the entries of T that
are structurally zero (0), constant (1), or functions of the parameters (2).

Time and memory are linear in the number of periods.
"""

import math

import numpy as np

from bayes_rs.kernels.compiling import FAST, compiler

type Array = np.ndarray

_compiled, _inlined = compiler(FAST), compiler(FAST, inline=True)


@_compiled
def _check(
    e: Array, Z: Array, H: Array, steps: Array, T: Array, pattern: Array, Q: Array, P0: Array
) -> None:
    n, m = len(e), len(pattern)
    if Z.shape != (n, m) or len(H) != n or len(steps) != n:
        raise ValueError("The outcome and the state space system differ in their numbers of rows.")
    if Q.shape != T.shape or P0.shape != T.shape:
        raise ValueError("T, Q and P0 must have the same shape.")
    groups = 0
    for step in steps:
        groups += step < 0
    if not n or steps[0] >= 0 or T.shape != (groups, m, m) or pattern.shape != (m, m):
        raise ValueError("The state space system needs one square T for each series.")


@_compiled
def _entries(T: Array, pattern: Array) -> tuple[Array, Array]:
    """Rows and columns of the entries of T to multiply by: none if T is the identity."""
    m = len(pattern)
    rows, cols = np.empty(m * m, np.int64), np.empty(m * m, np.int64)
    count, identity = 0, True
    for j in range(m):
        for k in range(m):
            if pattern[j, k] > 0:
                rows[count], cols[count] = j, k
                count += 1
            if pattern[j, k] > 1 or T[0, j, k] != (j == k):
                identity = False
    if identity:
        count = 0
    elif count == 0:  # T is all zeros, which one entry must stand for
        rows[0], cols[0], count = 0, 0, 1
    return rows[:count], cols[:count]


@_inlined
def _apply(T: Array, g: int, rows: Array, cols: Array, x: Array, work: Array, flip: bool) -> None:
    """x <- T x, or T' x."""
    if len(rows) == 0:
        return
    for j in range(len(x)):
        work[j] = x[j]
        x[j] = 0.0
    for z in range(len(rows)):
        j, k = (cols[z], rows[z]) if flip else (rows[z], cols[z])
        x[j] += T[g, rows[z], cols[z]] * work[k]


@_inlined
def _sandwich(T: Array, g: int, rows: Array, cols: Array, S: Array, TS: Array, flip: bool) -> None:
    """S <- T S T', or T' S T, for a symmetric S. Leaves the first product in TS."""
    if len(rows) == 0:
        return
    m = len(S)
    for j in range(m):
        for c in range(m):
            TS[j, c] = 0.0
    for z in range(len(rows)):
        j, k = (cols[z], rows[z]) if flip else (rows[z], cols[z])
        weight = T[g, rows[z], cols[z]]
        for c in range(m):
            TS[j, c] += weight * S[k, c]
    for j in range(m):
        for c in range(m):
            S[j, c] = 0.0
    for z in range(len(rows)):
        j, k = (cols[z], rows[z]) if flip else (rows[z], cols[z])
        weight = T[g, rows[z], cols[z]]
        for c in range(m):
            S[j, c] += weight * TS[c, k]


@_compiled
def _filter(
    e: Array, Z: Array, H: Array, steps: Array, T: Array, pattern: Array, Q: Array, P0: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Innovations v, their variances F and the gains K; and a and T P where T has parameters."""
    n, m = Z.shape
    rows, cols = _entries(T, pattern)
    moves = 0
    if pattern.max() > 1:
        for i in range(n):
            moves += max(int(steps[i]), 0)
    kept_a, kept_TP = np.empty((moves, m)), np.empty((moves, m, m))
    v, F, K = np.empty(n), np.empty(n), np.empty((n, m))
    a, M, P, TP = np.empty(m), np.empty(m), np.empty((m, m)), np.empty((m, m))
    g, move = -1, 0
    for i in range(n):
        if steps[i] < 0:
            g += 1
            for j in range(m):
                a[j] = 0.0
                for k in range(m):
                    P[j, k] = P0[g, j, k]
        for _ in range(int(steps[i])):
            _sandwich(T, g, rows, cols, P, TP, False)
            if moves:
                for j in range(m):
                    kept_a[move, j] = a[j]
                    for k in range(m):
                        kept_TP[move, j, k] = TP[j, k]
                move += 1
            _apply(T, g, rows, cols, a, M, False)
            for j in range(m):
                for k in range(m):
                    P[j, k] += Q[g, j, k]
        variance, innovation = H[i], e[i]
        for j in range(m):
            total = 0.0
            for k in range(m):
                total += P[j, k] * Z[i, k]
            M[j] = total
            variance += Z[i, j] * total
            innovation -= Z[i, j] * a[j]
        v[i], F[i] = innovation, variance
        if not math.isnan(e[i]):
            precision = 1.0 / variance
            for j in range(m):
                gain = M[j] * precision
                K[i, j] = gain
                a[j] += gain * innovation
                for k in range(m):
                    P[j, k] -= gain * M[k]
    return v, F, K, kept_a, kept_TP


@_compiled
def _smooth(
    v: Array, F: Array, K: Array, a: Array, TP: Array,
    Z: Array, steps: Array, T: Array, pattern: Array,
) -> tuple[Array, Array, Array, Array, Array]:  # fmt: skip
    """The smoothing errors u, their variances D, and the score for T, Q and P0.

    The backward recursions for r and N are the filter's reverse-mode derivative: r is the adjoint
    of the state's mean and (r r' - N) / 2 that of its covariance (section 7.3.3).
    """
    n, m = Z.shape
    rows, cols = _entries(T, pattern)
    u, D = np.zeros(n), np.zeros(n)
    dT, dQ, dP0 = np.zeros(T.shape), np.zeros(T.shape), np.zeros(T.shape)
    r, NK, N, work = np.zeros(m), np.empty(m), np.zeros((m, m)), np.empty((m, m))
    g, move = len(T) - 1, len(a)
    for i in range(n - 1, -1, -1):
        if not math.isnan(v[i]):
            variance = 1.0 / F[i]
            error = v[i] * variance
            for j in range(m):
                total = 0.0
                for k in range(m):
                    total += N[j, k] * K[i, k]
                NK[j] = total
                variance += K[i, j] * total
                error -= K[i, j] * r[j]
            u[i], D[i] = error, variance
            for j in range(m):
                loading = Z[i, j]
                r[j] += loading * error
                weight = variance * loading - NK[j]
                for k in range(m):
                    N[j, k] += weight * Z[i, k] - loading * NK[k]
        for _ in range(int(steps[i])):
            for j in range(m):
                half = 0.5 * r[j]
                for k in range(m):
                    dQ[g, j, k] += half * r[k] - 0.5 * N[j, k]
            if len(a):
                move -= 1
                for z in range(len(rows)):
                    j, k = rows[z], cols[z]
                    if pattern[j, k] > 1:
                        total = r[j] * a[move, k]
                        for c in range(m):
                            total += (r[j] * r[c] - N[j, c]) * TP[move, c, k]
                        dT[g, j, k] += total
            _apply(T, g, rows, cols, r, NK, True)
            _sandwich(T, g, rows, cols, N, work, True)
        if steps[i] < 0:
            for j in range(m):
                for k in range(m):
                    dP0[g, j, k] = 0.5 * (r[j] * r[k] - N[j, k])
                    N[j, k] = 0.0
            for j in range(m):
                r[j] = 0.0
            g -= 1
    return u, D, dT, dQ, dP0


@_compiled
def _one_state(
    e: Array, Z: Array, H: Array, steps: Array, T: Array, Q: Array, P0: Array
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """`log_likelihood` for a local level or an AR(1), with no gap: scalars are far the faster."""
    n, total, product = len(e), np.zeros(1), 1.0
    kept, u, D = np.empty((n, 5)), np.empty(n), np.empty(n)
    g, a, P, squares = -1, 0.0, 0.0, 0.0
    for i in range(n):
        if steps[i] < 0:
            g += 1
            a, P = 0.0, P0[g, 0, 0]
        else:
            a, P = T[g, 0, 0] * a, T[g, 0, 0] ** 2 * P + Q[g, 0, 0]
        z = Z[i, 0]
        v, precision = e[i] - z * a, 1 / (z * z * P + H[i])
        gain = P * z * precision
        a, P = a + gain * v, P * H[i] * precision
        kept[i, 0], kept[i, 1], kept[i, 2], kept[i, 3], kept[i, 4] = v, precision, gain, a, P
        squares, product = squares + v * v * precision, product * precision
        if not 1e-100 < product < 1e100:  # one logarithm serves many rows
            squares, product = squares - math.log(product), 1.0
    total[0] = -0.5 * (squares - math.log(product) + n * math.log(2 * math.pi))
    dT, dQ, dP0, r, N = np.zeros(T.shape), np.zeros(T.shape), np.zeros(T.shape), 0.0, 0.0
    for i in range(n - 1, -1, -1):
        z, precision, gain = Z[i, 0], kept[i, 1], kept[i, 2]
        error, variance = kept[i, 0] * precision - gain * r, precision + gain * gain * N
        u[i], D[i] = -error, 0.5 * (error * error - variance)
        r, N = r + z * error, N * (1 - z * gain) ** 2 + z * z * precision
        if steps[i] < 0:
            dP0[g, 0, 0] = 0.5 * (r * r - N)
            g, r, N = g - 1, 0.0, 0.0
        else:
            dQ[g, 0, 0] += 0.5 * (r * r - N)
            dT[g, 0, 0] += r * kept[i - 1, 3] + (r * r - N) * T[g, 0, 0] * kept[i - 1, 4]
            r, N = T[g, 0, 0] * r, T[g, 0, 0] ** 2 * N
    return total, u, D, dT, dQ, dP0


@_compiled
def log_likelihood(
    e: Array, Z: Array, H: Array, steps: Array, T: Array, pattern: Array, Q: Array, P0: Array
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """The log-likelihood (in an array of one), then its gradient for e, H, T, Q and P0."""
    _check(e, Z, H, steps, T, pattern, Q, P0)
    regular = len(pattern) == 1
    for i in range(len(e)):
        regular &= abs(steps[i]) == 1 and not math.isnan(e[i])
    if regular:
        return _one_state(e, Z, H, steps, T, Q, P0)
    v, F, K, a, TP = _filter(e, Z, H, steps, T, pattern, Q, P0)
    u, D, dT, dQ, dP0 = _smooth(v, F, K, a, TP, Z, steps, T, pattern)
    total = np.zeros(1)
    for i in range(len(e)):
        if not math.isnan(e[i]):
            total[0] -= 0.5 * (math.log(2 * math.pi * F[i]) + v[i] * v[i] / F[i])
        u[i], D[i] = -u[i], 0.5 * (u[i] * u[i] - D[i])
    return total, u, D, dT, dQ, dP0
