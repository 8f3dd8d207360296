"""The exact likelihood of ARIMA errors with no gap (after Newbold 1974, and Ljung and Box 1979).

Differencing and the autoregressive filter, both cut off at the first row, leave a moving average of
the shocks, plus what the time before the first row adds to the first m rows:

    ar(B) differences(B) e = ma(B) shocks + c,        c ~ N(0, sigma^2 C)

So r = ma(B)^-1 ar(B) differences(B) e = shocks + G c, where G holds shifted copies of the weights
of ma(B)^-1. That is a regression on c, which is integrated out. A row then costs m, where the
Kalman filter's costs m^2 several times over.

A polynomial is its coefficients, the first of which is 1, with their lags in rising order.
"""

import math

import numpy as np
from numba import uint64

from bayes_rs.engine.kernels.compiling import FAST, compiler
from bayes_rs.engine.kernels.matrices import (
    add_to,
    apply,
    dot,
    invert,
    product,
    sandwich,
    transposed,
)

# What keeps an autoregression stationary, and its stationary covariance.

type Array = np.ndarray

_exact = compiler()


@_exact
def stationary_covariance(T: Array, Q: Array) -> tuple[Array]:
    """Return the P with P = T P T' + Q, by doubling the number of terms summed (Smith 1968)."""
    if T.shape != (len(T), len(T)) or Q.shape != T.shape:
        raise ValueError("T and Q must be square, and of one size.")
    P, power = transposed(Q), transposed(T)
    for _ in range(60):
        # P sums T^j Q T^j' for j below n, and `power` is T^n. Adding power P power' doubles n.
        more, power, largest = sandwich(power, P), product(transposed(power), power), 0.0
        for j in range(len(P)):
            for k in range(len(P)):
                P[j, k] += more[k, j]
                largest = max(largest, abs(power[j, k]))
        if not largest > 1e-9:
            break
    return (transposed(P),)


@_exact
def stationary_covariance_reverse(T: Array, Q: Array, seed: Array) -> tuple[Array, Array]:
    (P,), (for_Q,) = stationary_covariance(T, Q), stationary_covariance(transposed(T), seed)
    both = transposed(for_Q)
    for j in range(len(P)):
        for k in range(len(P)):
            both[j, k] += for_Q[j, k]
    return product(both, product(transposed(T), P)), for_Q


@_exact
def radius(rho: Array) -> tuple[Array, Array]:
    """Return the largest modulus of the roots of z^p - rho[0] z^(p-1) - ..., and its gradient.

    The autoregression is stationary when it is below 1. The roots come from Aberth's iteration.
    """
    p, size = len(rho), 0.0
    for lag in range(p):
        size = max(size, abs(rho[lag]) ** (1 / (lag + 1)))
    largest, gradient = np.zeros(1), np.zeros(p)
    if size == 0:
        return largest, gradient
    # Start on a circle. Each step is Newton's, corrected so that the roots repel one another.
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
    # A root z moves by z^(p - 1 - lag) / f'(z) with rho[lag], and its modulus by the part of that
    # along z.
    largest[0], change = abs(roots[top]), (slopes[top] * roots[top]).conjugate()
    for lag in range(p - 1, -1, -1):
        gradient[lag] = change.real / (largest[0] * abs(slopes[top]) * abs(slopes[top]))
        change *= roots[top]
    return largest, gradient


# The likelihood. A name that begins with for_ is the log-likelihood's gradient for that quantity.

_compiled = compiler(FAST)


@_compiled
def _filtered(values: Array, lags: Array, x: Array, way: int) -> Array:
    """Return the polynomial applied to x. A `way` of -1, here and below, gives the transpose."""
    out = np.zeros(len(x))
    for k in range(len(lags)):
        add_to(out, values[k], x, way * int(lags[k]))
    return out


@_compiled
def _divide(values: Array, lags: Array, x: Array, way: int) -> None:
    """Apply the polynomial's inverse to x, in place."""
    for i in range(len(x) if len(lags) > 1 else 0):
        t = i if way > 0 else len(x) - 1 - i
        total = x[uint64(t)]
        for k in range(1, len(lags)):
            if lags[k] <= i:
                total -= values[k] * x[uint64(t - way * int(lags[k]))]
        x[uint64(t)] = total


@_compiled
def _chain(gradient: Array, lags: Array, sign: float, adjoint: Array, x: Array) -> None:
    """Add the coefficients' gradient, given the adjoint of the polynomial applied to x."""
    for k in range(1, len(lags)):
        gradient[k] += sign * dot(adjoint, x, int(lags[k]))


@_compiled
def _as_matrix(values: Array, lags: Array, m: int) -> Array:
    """Return the filter on the first m rows."""
    out = np.zeros((m, m))
    for k in range(len(lags)):
        for t in range(m - int(lags[k])):
            out[t + int(lags[k]), t] = values[k]
    return out


@_compiled
def _chain_matrix(gradient: Array, lags: Array, weight: float, W: Array, U: Array) -> None:
    """Add the coefficients' gradient, where the adjoint of their matrix is weight * W U."""
    for k in range(1, len(lags)):
        for t in range(len(W) - int(lags[k])):
            for j in range(len(W)):
                gradient[k] += weight * W[t + int(lags[k]), j] * U[j, t]


@_compiled
def _autocovariances(
    ar: Array, ar_lags: Array, ma: Array, ma_lags: Array, m: int
) -> tuple[Array, Array, Array]:
    """Return autocovariances up to lag m, for shocks of sd 1 (Brockwell and Davis 1991, 3.3.8).

    Also return the inverse of those equations' matrix, and the weights psi of the shocks.
    """
    psi, equations, right = np.zeros(m + 1), np.zeros((m + 1, m + 1)), np.zeros(m + 1)
    for k in range(len(ma)):
        psi[int(ma_lags[k])] = ma[k]
    _divide(ar, ar_lags, psi, 1)
    for t in range(m + 1):
        for k in range(len(ar)):
            equations[t, abs(t - int(ar_lags[k]))] += ar[k]
        for k in range(len(ma)):
            if ma_lags[k] >= t:
                right[t] += ma[k] * psi[int(ma_lags[k]) - t]
    invert(equations)
    return apply(equations, right, False), equations, psi


@_compiled
def _autocovariances_reverse(
    ar: Array, ar_lags: Array, ma: Array, ma_lags: Array,
    gamma: Array, for_right: Array, psi: Array, for_ar: Array, for_ma: Array,
) -> None:  # fmt: skip
    for_psi = np.zeros(len(psi))
    for t in range(len(psi)):
        for k in range(1, len(ar)):
            for_ar[k] -= for_right[t] * gamma[abs(t - int(ar_lags[k]))]
        for k in range(len(ma)):
            if ma_lags[k] >= t:
                for_ma[k] += for_right[t] * psi[int(ma_lags[k]) - t]
                for_psi[int(ma_lags[k]) - t] += for_right[t] * ma[k]
    _divide(ar, ar_lags, for_psi, -1)
    _chain(for_ar, ar_lags, -1.0, for_psi, psi)
    for k in range(len(ma)):
        for_ma[k] += for_psi[int(ma_lags[k])]


@_compiled
def _regression(
    r: Array, pi: Array, C: Array, variance: float
) -> tuple[float, Array, Array, float]:
    """Integrate c out of r ~ N(0, variance * V), with V = I + G C G' and G of shifted pi.

    Returns log det V, the log-density's gradient for C and for pi, and r' V^-1 r.
    r is overwritten with its own gradient.
    """
    n, m = len(r), len(C)
    H, S, score = np.zeros((m, m)), np.zeros((m, m)), np.zeros(m)
    for k in range(m):  # H = G'G
        score[k], total = dot(r, pi, k), dot(pi, pi, k)
        for j in range(m - k):
            H[j, j + k] = H[j + k, j] = total
            total -= pi[n - 1 - j] * pi[n - 1 - j - k]
    # By the determinant lemma, det V = det(G'G) det((G'G)^-1 + C), so only m by m matrices are
    # inverted.
    logs = invert(H)
    for j in range(m):
        for k in range(m):
            S[j, k] = H[j, k] + C[j, k]
    logs += invert(S)
    s = apply(S, apply(H, score, False), False)
    c, taken = apply(C, s, False), sandwich(H, S)
    for k in range(m):
        add_to(r, -c[k], pi, k)
    squares = dot(r, r, 0) + dot(c, s, 0)

    # The covariance of c given r is H - taken, of which each of pi's rows meets some diagonals.
    for_pi, diagonals = np.zeros(n), np.zeros(2 * m)
    for j in range(m):
        for k in range(m):
            S[j, k] = 0.5 * (s[j] * s[k] / variance - S[j, k])
            diagonals[m + j - k] += H[j, k] - taken[j, k]
        add_to(for_pi, c[j] / variance, r, -j)
    for apart in range(1 - m, m):
        add_to(for_pi, -diagonals[m + apart], pi, -apart)
    for j in range(m):  # the last rows of the later columns are beyond the series
        for t in range(n - j, n):
            for k in range(t + j - n + 1, m):
                if t + j >= k:
                    for_pi[t] += (H[j, k] - taken[j, k]) * pi[t + j - k]
    for t in range(n):
        r[t] /= -variance
    return logs, S, for_pi, squares


@_compiled
def log_likelihood(
    e: Array, ar: Array, ma: Array, sigma: Array,
    ar_lags: Array, ma_lags: Array, differences: Array, difference_lags: Array, before: Array,
) -> tuple[Array, Array, Array, Array, Array]:  # fmt: skip
    """Return the log-likelihood (in an array of one), then its gradient for e, ar, ma and sigma.

    `before` is the covariance that the errors before the first row add to the first m differences.
    """
    n, m, variance = len(e), len(before), sigma[0] * sigma[0]
    paired = len(ar) == len(ar_lags) and len(ma) == len(ma_lags)
    if not paired or not max(ar_lags[-1] + difference_lags[-1], ma_lags[-1]) <= m < n:
        raise ValueError("Each coefficient needs a lag, and the series must be longer than all.")
    gamma, solver, psi = _autocovariances(ar, ar_lags, ma, ma_lags, m)
    A, M, start = _as_matrix(ar, ar_lags, m), _as_matrix(ma, ma_lags, m), np.zeros((m, m))
    for j in range(m):
        for k in range(m):
            start[j, k] = gamma[abs(j - k)] + before[j, k] / variance
    # C is the covariance of the first m filtered rows, less what their own shocks give them.
    At, Mt = transposed(A), transposed(M)
    half, of_shocks = product(At, start), product(Mt, Mt)
    C = product(At, transposed(half))
    for j in range(m):
        for k in range(m):
            C[j, k] -= of_shocks[j, k]

    changes, pi = _filtered(differences, difference_lags, e, 1), np.zeros(n)
    r, for_r, pi[0] = _filtered(ar, ar_lags, changes, 1), np.zeros(n), 1.0
    _divide(ma, ma_lags, r, 1)
    _divide(ma, ma_lags, pi, 1)
    add_to(for_r, 1.0, r, 0)
    logs, for_C, for_pi, squares = _regression(for_r, pi, C, variance)
    total, for_sigma = np.zeros(1), np.zeros(1)
    total[0] = -0.5 * (n * math.log(2 * math.pi * variance) + logs + squares / variance)

    # The reverse pass: undo each of the steps above, from the last to the first.
    for_ar, for_ma, for_gamma = np.zeros(len(ar)), np.zeros(len(ma)), np.zeros(m + 1)
    _divide(ma, ma_lags, for_r, -1)
    _divide(ma, ma_lags, for_pi, -1)
    _chain(for_ma, ma_lags, -1.0, for_r, r)
    _chain(for_ma, ma_lags, -1.0, for_pi, pi)
    _chain(for_ar, ar_lags, 1.0, for_r, changes)
    _chain_matrix(for_ar, ar_lags, 2.0, for_C, half)
    _chain_matrix(for_ma, ma_lags, -2.0, for_C, M)
    for_start = sandwich(A, for_C)
    for j in range(m):
        for k in range(m):
            for_gamma[abs(j - k)] += for_start[j, k]
            squares -= 2 * for_start[j, k] * before[j, k]
    for_sigma[0] = (squares / variance - n) / sigma[0]
    for_right = apply(solver, for_gamma, True)
    _autocovariances_reverse(ar, ar_lags, ma, ma_lags, gamma, for_right, psi, for_ar, for_ma)
    for_e = _filtered(differences, difference_lags, _filtered(ar, ar_lags, for_r, -1), -1)
    return total, for_e, for_ar, for_ma, for_sigma
