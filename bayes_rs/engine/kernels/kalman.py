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

from bayes_rs.engine.kernels.compiling import FAST, compiler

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
    """Return the rows and columns of the entries of T to multiply by: none if T is the identity."""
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
    """Replace x with T x, or with T' x."""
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
    """Replace a symmetric S with T S T', or T' S T, and leave the first product in TS."""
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
    """Return innovations v, their variances F and the gains K; and a and T P for T's gradient."""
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
        # Predict, once for each period that has passed: a <- T a, and P <- T P T' + Q.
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
        # Update: M = P Z', F = Z M + H and v = e - Z a. Then a <- a + K v and P <- P - K M', with K
        # = M / F.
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
    """Return the smoothing errors u, their variances D, and the score for T, Q and P0.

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
            # u = v / F - K' r and D = 1 / F + K' N K. Then r and N take in this row (section
            # 4.5.3).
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
            # The score for Q is (r r' - N) / 2 at each period, and that for T follows from the same
            # terms.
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
    """Return `log_likelihood` for a local level or an AR(1) with no gap, in faster scalars."""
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
    """Return the log-likelihood (in an array of one), then its gradient for e, H, T, Q and P0."""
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


# The same likelihood for a level with up to two slopes, written out entry by entry.
#
# The states are a level l and the slopes s and c, of which the level alone is observed:
#
# l <- rho * l + s + c + a shock, s <- phi * s + a shock, c <- kappa * c + a shock.
#
# q[g] holds the three shocks' variances, and then the covariance of l's and c's. p0[g] is the same
# for the first values. This runs several times faster than the loops over matrices, and is most of
# the work in a panel of countries, whose c is a constant.


@_compiled
def trend_log_likelihood(
    e: Array, H: Array, steps: Array, carry: Array, q: Array, p0: Array
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """Return the log-likelihood (in an array of one), then its gradient for e, H, carry, q and p0.

    `carry` holds rho, phi and kappa, which has no gradient. No row may be missing: a gap is a step
    of more than 1.
    """
    n, groups, moves = len(e), 0, 0
    for step in steps:
        groups, moves = groups + (step < 0), moves + max(int(step), 0)
    if len(H) != n or len(steps) != n or not n or steps[0] >= 0 or len(carry) != 3:
        raise ValueError("The outcome and the trend differ in their numbers of rows.")
    if q.shape != (groups, 4) or p0.shape != (groups, 4):
        raise ValueError("Each series needs three variances and a covariance.")
    rho, phi, kappa = carry[0], carry[1], carry[2]

    seen, before = np.empty((n, 5)), np.empty((moves, 8))
    # The filter. A name of two letters is the covariance of those two states.
    level = slope = drift = ll = ls = lc = ss = sc = cc = squares = 0.0
    g, move, product = -1, 0, 1.0
    for i in range(n):
        if steps[i] < 0:
            g += 1
            level = slope = drift = ls = sc = 0.0
            ll, ss, cc, lc = p0[g, 0], p0[g, 1], p0[g, 2], p0[g, 3]
        for _ in range(int(steps[i])):
            with_l, with_s, with_c = rho * ll + ls + lc, rho * ls + ss + sc, rho * lc + sc + cc
            before[move, 0], before[move, 1], before[move, 2] = level, with_l, phi * ls
            before[move, 3], before[move, 4], before[move, 5] = kappa * lc, slope, with_s
            before[move, 6], before[move, 7] = phi * ss, kappa * sc
            move += 1
            level, slope, drift = rho * level + slope + drift, phi * slope, kappa * drift
            ll, ls = rho * with_l + with_s + with_c + q[g, 0], phi * with_s
            lc, ss = kappa * with_c + q[g, 3], phi * phi * ss + q[g, 1]
            sc, cc = phi * kappa * sc, kappa * kappa * cc + q[g, 2]
        v, precision = e[i] - level, 1 / (ll + H[i])
        gain_l, gain_s, gain_c = ll * precision, ls * precision, lc * precision
        seen[i, 0], seen[i, 1] = v, precision
        seen[i, 2], seen[i, 3], seen[i, 4] = gain_l, gain_s, gain_c
        level, slope, drift = level + gain_l * v, slope + gain_s * v, drift + gain_c * v
        ss, sc, cc = ss - gain_s * ls, sc - gain_s * lc, cc - gain_c * lc
        ll, ls, lc = gain_l * H[i], gain_s * H[i], gain_c * H[i]
        squares, product = squares + v * v * precision, product * precision
        if not 1e-100 < product < 1e100:  # one logarithm serves many rows
            squares, product = squares - math.log(product), 1.0
    total = np.empty(1)
    total[0] = -0.5 * (squares - math.log(product) + n * math.log(2 * math.pi))

    # The smoother's r and N, whose entries now take the names of the states and their covariances.
    for_e, for_H, for_carry = np.empty(n), np.empty(n), np.zeros(3)
    for_q, for_p0 = np.empty((groups, 4)), np.empty((groups, 4))
    level = slope = drift = ll = ls = lc = ss = sc = cc = 0.0
    for_rho = for_phi = for_level = for_slope = for_drift = for_both = 0.0
    for i in range(n - 1, -1, -1):
        precision, gain_l, gain_s, gain_c = seen[i, 1], seen[i, 2], seen[i, 3], seen[i, 4]
        with_l = ll * gain_l + ls * gain_s + lc * gain_c
        with_s = ls * gain_l + ss * gain_s + sc * gain_c
        with_c = lc * gain_l + sc * gain_s + cc * gain_c
        D = precision + gain_l * with_l + gain_s * with_s + gain_c * with_c
        u = seen[i, 0] * precision - gain_l * level - gain_s * slope - gain_c * drift
        for_e[i], for_H[i] = -u, 0.5 * (u * u - D)
        level, ll, ls, lc = level + u, ll + D - 2 * with_l, ls - with_s, lc - with_c
        for _ in range(int(steps[i])):
            move -= 1
            own_l, own_s, both = level * level - ll, slope * slope - ss, level * slope - ls
            for_level, for_slope = for_level + own_l, for_slope + own_s
            for_rho += level * before[move, 0] + own_l * before[move, 1] + both * before[move, 2]
            for_drift += drift * drift - cc
            for_both += level * drift - lc
            for_rho += (level * drift - lc) * before[move, 3]
            for_phi += slope * before[move, 4] + both * before[move, 5] + own_s * before[move, 6]
            for_phi += (slope * drift - sc) * before[move, 7]
            level, slope, drift = rho * level, level + phi * slope, level + kappa * drift
            with_s, with_c = ll + phi * ls, ll + kappa * lc
            ss, sc = with_s + phi * (ls + phi * ss), with_c + phi * (ls + kappa * sc)
            cc = with_c + kappa * (lc + kappa * cc)
            ll, ls, lc = rho * rho * ll, rho * with_s, rho * with_c
        if steps[i] < 0:
            for_q[g, 0], for_q[g, 1] = for_level / 2, for_slope / 2
            for_p0[g, 0], for_p0[g, 1] = (level * level - ll) / 2, (slope * slope - ss) / 2
            for_q[g, 2], for_q[g, 3] = for_drift / 2, for_both
            for_p0[g, 2], for_p0[g, 3] = (drift * drift - cc) / 2, level * drift - lc
            level = slope = drift = ll = ls = lc = ss = sc = cc = 0.0
            for_level = for_slope = for_drift = for_both = 0.0
            g -= 1
    for_carry[0], for_carry[1] = for_rho, for_phi
    return total, for_e, for_H, for_carry, for_q, for_p0
