"""The likelihood of `kalman` for a level with up to two slopes, written out entry by entry.

The states are a level l and the slopes s and c, of which the level alone is observed:

    l <- rho * l + s + c + a shock,    s <- phi * s + a shock,    c <- kappa * c + a shock.

q[g] holds the three shocks' variances, and then the covariance of l's and c's. p0[g] is the same
for the first values. This runs several times faster than the loops over matrices, and is most of
the work in a panel of countries, whose c is a constant.
"""

import math

import numpy as np

from bayes_rs.kernels.compiling import FAST, compiler

type Array = np.ndarray

_compiled = compiler(FAST)


@_compiled
def log_likelihood(
    e: Array, H: Array, steps: Array, carry: Array, q: Array, p0: Array
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """The log-likelihood (in an array of one), then its gradient for e, H, carry, q and p0.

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
