"""The negative binomial whose log mean is itself normal, integrated by adaptive quadrature.

    y ~ NegativeBinomial(mu, variance = mu + alpha * mu^2),        log(mu) ~ Normal(eta, v)

An alpha of 0 is the Poisson, and a v of 0 needs no integral. The Gauss-Hermite nodes are centred
and scaled for each row at its own mode (Liu and Pierce 1994), and there are more of them the wider
the integrand is, since it is then less like a normal.
"""

import math

import numpy as np
from numba import uint64

from bayes_rs.engine.kernels.compiling import FAST, compiler
from bayes_rs.engine.kernels.elementary import exp, inlined, log

type Array = np.ndarray
type Derivatives = tuple[float, float, float, float]

_compiled = compiler(FAST)

# A row takes the rule after the last of these widths that its integrand's sd exceeds. COUNTS has
# each rule's nodes.
WIDTHS = (0.0, 0.03, 0.2, 0.38, 0.55, 0.8, 1.2, 1.7)
COUNTS = np.array([1, 3, 5, 7, 9, 13, 21, 31, 51])
NODES, LOG_WEIGHTS = np.zeros((2, len(COUNTS), COUNTS[-1]))
for _rule, _count in enumerate(COUNTS):
    _x, _w = np.polynomial.hermite_e.hermegauss(_count)
    NODES[_rule, :_count], LOG_WEIGHTS[_rule, :_count] = _x, np.log(_w / _w.sum()) + _x**2 / 2
# Up to this count, the negative binomial's constant is summed term by term.
TABLE = 48

# Rows are taken a block at a time, in loops that the processor can run on whole vectors. Their
# columns lie in one array at fixed distances, so that the compiler sees that they do not overlap.
_BLOCK = 520  # not 512, which would put every column in the same few lines of the cache
(
    _Y, _ETA, _V, _SHIFT, _CURVATURE, _STEP,
    _OWN_Y, _CENTRE, _WIDTH, _PRIOR, _RATIO, _STRONG,
    _PEAK, _TOTAL, _SUM_ETA, _SUM_V, _SUM_ALPHA, _END,
) = range(0, 18 * _BLOCK, _BLOCK)  # fmt: skip


@inlined
def _remainder(t: float, log1p: float) -> float:
    """Return (t - log(1 + t)) / t^2, which tends to a half."""
    return 0.5 - t * (1 / 3 - t / 4) if t < 1e-3 else (t - log1p) / (t * t)


@inlined
def _mean_terms(y: float, log_mu: float, alpha: float) -> Derivatives:
    """Return the log-density's terms in the mean, two derivatives, and one for alpha."""
    mu = exp(log_mu)
    t = alpha * mu
    small, inverse, share = t < 1e-3, 1 / max(t, 1e-3), 1 / (1 + t)
    series, whole = 0.5 - t * (1 / 3 - t / 4), log(1 + t)
    ratio = 1 - t * series if small else whole * inverse  # log(1 + t) / t
    remainder = series if small else (1 - ratio) * inverse
    value = y * (log_mu - t * ratio) - mu * ratio
    for_alpha = mu * (mu * (share - remainder) - y * share)
    return value, (y - mu) * share, -mu * (1 + alpha * y) * share * share, for_alpha


@_compiled
def _rising_table(alpha: float) -> Array:
    """Return, by y, the sum of log((1 + j * alpha) / (1 + j)) for j below y, and its derivative."""
    table = np.zeros((2, TABLE + 1))
    for j in range(TABLE):
        table[0, j + 1], table[1, j + 1] = log((1 + j * alpha) / (1 + j)), j / (1 + j * alpha)
    for j in range(TABLE):
        table[0, j + 1] += table[0, j]
        table[1, j + 1] += table[1, j]
    return table


@_compiled
def beyond_table(y: float, alpha: float) -> tuple[float, float]:
    """Return the rest of that sum, as an integral with Euler and Maclaurin's correction.

    Unlike a difference of gamma functions, this stays exact as alpha goes to 0.
    """
    value = slope = 0.0
    for x, sign in ((y - 0.5, 1.0), (TABLE - 0.5, -1.0)):
        t = x * alpha
        log1p = math.log1p(t)
        remainder = _remainder(t, log1p)
        value += sign * (x * (log1p - t * remainder) - alpha / (24 * (1 + t)))
        slope += sign * (x * x * remainder - 1 / (24 * (1 + t) ** 2))
    return value, slope


@inlined
def _padded(count: int) -> int:
    """Round a count up to whole vectors, as a row left over costs as much as a vector."""
    return (count + 7) & ~7


@_compiled
def _find_modes(w: Array, y: Array, eta: Array, v: Array, alpha: float) -> bool:
    """Load a block, with the mode of each log(mu) - eta given y and the curvature there.

    Returns whether any row needs an integral.
    """
    count, any_random = len(y), False
    for i in range(count):
        w[_Y + i], w[_ETA + i], w[_V + i] = y[i], eta[i], v[i] if v[i] > 1e-14 else 0.0
        w[_SHIFT + i] = w[_CURVATURE + i] = 0.0
        any_random |= v[i] > 1e-14
    if not any_random:
        return False
    for i in range(count, _padded(count)):
        w[_Y + i] = w[_ETA + i] = w[_V + i] = 0.0
    count = _padded(count)
    for i in range(count):
        weight = w[_V + i] * w[_Y + i] / (1 + alpha * w[_Y + i])
        w[_SHIFT + i] = (log(max(w[_Y + i], 1.0)) - w[_ETA + i]) * weight / (1 + weight)
    # Newton's method on the log posterior, in steps of at most 1, until no row of the block moves.
    for _ in range(100):
        for i in range(count):
            mu, observed, variance = exp(w[_ETA + i] + w[_SHIFT + i]), w[_Y + i], w[_V + i]
            share = 1 / (1 + alpha * mu)
            w[_CURVATURE + i] = mu * (1 + alpha * observed) * share * share
            gain = 1 + variance * w[_CURVATURE + i]
            step = (variance * (observed - mu) * share - w[_SHIFT + i]) / gain
            w[_SHIFT + i] += min(max(step, -1.0), 1.0)
            w[_STEP + i] = step * step * gain - 1e-5 * variance
        moving = 0
        for i in range(count):
            moving += w[_STEP + i] > 0
        if not moving:
            break
    return True


@inlined
def _add_term(
    w: Array, i: int, node: float, log_weight: float, first: bool, terms: Derivatives
) -> None:
    """Add one node's term to a row's integral and gradients, relative to the first node's."""
    value, slope, bend, for_alpha = terms
    z = w[_PRIOR + i] + w[_RATIO + i] * node  # in sds of the prior
    value += log_weight - z * z / 2
    w[_PEAK + i] = value if first else w[_PEAK + i]
    weight, strong = exp(value - w[_PEAK + i]), w[_STRONG + i]
    # Two equal forms of the gradient: each is the accurate one on its side of `strong`.
    for_eta = z * strong if strong else slope
    for_v = (z * z - 1) * strong * strong if strong else bend + slope * slope
    counted = weight > 1e-30
    w[_TOTAL + i] += weight
    w[_SUM_ETA + i] += weight * for_eta if counted else 0.0
    w[_SUM_V + i] += weight * for_v if counted else 0.0
    w[_SUM_ALPHA + i] += weight * for_alpha if counted else 0.0


@_compiled
def _add_node(
    w: Array, count: int, node: float, log_weight: float, alpha: float, first: bool
) -> None:
    if alpha == 0:  # a Poisson's terms need no logarithm, and no division
        for i in range(count):
            y, log_mu = w[_OWN_Y + i], w[_CENTRE + i] + w[_WIDTH + i] * node
            mu = exp(log_mu)
            _add_term(
                w, i, node, log_weight, first, (y * log_mu - mu, y - mu, -mu, mu * (mu / 2 - y))
            )
        return
    for i in range(count):
        terms = _mean_terms(w[_OWN_Y + i], w[_CENTRE + i] + w[_WIDTH + i] * node, alpha)
        _add_term(w, i, node, log_weight, first, terms)


@_compiled
def _place_nodes(w: Array, members: Array, count: int) -> None:
    """Gather the rows that share a rule, with the centre and the width of their nodes."""
    for j in range(_padded(count)):
        i = members[min(j, count - 1)]
        w[_OWN_Y + j], w[_CENTRE + j] = w[_Y + i], w[_ETA + i] + w[_SHIFT + i]
        w[_WIDTH + j], w[_PRIOR + j], w[_STRONG + j] = w[_V + i], w[_SHIFT + i], w[_CURVATURE + i]
    for j in range(_padded(count)):
        sd, information = math.sqrt(w[_WIDTH + j]), w[_WIDTH + j] * w[_STRONG + j]
        inverse, ratio = 1 / max(sd, 1e-300), 1 / math.sqrt(1 + information)
        w[_RATIO + j], w[_WIDTH + j], w[_PRIOR + j] = ratio, sd * ratio, w[_PRIOR + j] * inverse
        w[_STRONG + j] = inverse if information > 1 else 0.0
        w[_TOTAL + j] = w[_SUM_ETA + j] = w[_SUM_V + j] = w[_SUM_ALPHA + j] = 0.0


@_compiled
def _integrate(w: Array, count: int, rule: int, alpha: float) -> None:
    """Leave the log of each gathered row's integral in _PEAK, and its gradient in the _SUMs."""
    for k in range(COUNTS[rule]):
        node = (k + COUNTS[rule] // 2) % COUNTS[rule]  # the middle one first
        _add_node(w, count, NODES[rule, node], LOG_WEIGHTS[rule, node], alpha, k == 0)
    for j in range(count):
        share = 1 / w[_TOTAL + j]
        w[_PEAK + j] += log(w[_TOTAL + j] * w[_RATIO + j])
        w[_SUM_ETA + j] *= share
        w[_SUM_V + j] *= share / 2
        w[_SUM_ALPHA + j] *= share


@_compiled
def _without_integral(w: Array, count: int, alpha: float) -> None:
    for i in range(count):
        value, slope, bend, for_alpha = _mean_terms(w[_Y + i], w[_ETA + i], alpha)
        w[_PEAK + i], w[_SUM_ETA + i] = value, slope
        w[_SUM_V + i], w[_SUM_ALPHA + i] = (bend + slope * slope) / 2, for_alpha


@_compiled
def pointwise(
    y: Array, eta: Array, v: Array, dispersion: Array
) -> tuple[Array, Array, Array, float]:
    """Return each row's log-likelihood; its gradient for eta and v; and the total's for alpha."""
    n = len(y)
    if len(eta) != n or len(v) != n or len(dispersion) != 1:
        raise ValueError("Each count needs one log mean and one variance, and all one dispersion.")
    alpha = dispersion[0]
    table, w = _rising_table(alpha), np.empty(_END)
    values, for_eta, for_v, for_alpha = np.empty(n), np.empty(n), np.empty(n), 0.0
    members, sizes = np.empty((len(COUNTS), _BLOCK), np.uint16), np.empty(len(COUNTS), np.int64)
    for first in range(0, n, _BLOCK):
        count = min(_BLOCK, n - first)
        block = slice(first, first + count)
        if not _find_modes(w, y[block], eta[block], v[block], alpha):
            _without_integral(w, count, alpha)
            for i in range(count):
                row = uint64(first + i)
                values[row], for_eta[row], for_v[row] = w[_PEAK + i], w[_SUM_ETA + i], w[_SUM_V + i]
                for_alpha += w[_SUM_ALPHA + i]
            continue
        # Sort the block's rows by the rule that they need, so that each rule runs on whole vectors.
        sizes[:] = 0
        for i in range(count):
            width, rule = w[_V + i] / (1 + w[_V + i] * w[_CURVATURE + i]), 0
            for limit in WIDTHS:
                rule += width > limit * limit
            members[rule, sizes[rule]] = i
            sizes[rule] += 1
        for rule in range(len(COUNTS)):
            if sizes[rule]:
                _place_nodes(w, members[rule], sizes[rule])
                _integrate(w, _padded(sizes[rule]), rule, alpha)
            for j in range(sizes[rule]):
                row = uint64(first + members[rule, j])
                values[row], for_eta[row], for_v[row] = w[_PEAK + j], w[_SUM_ETA + j], w[_SUM_V + j]
                for_alpha += w[_SUM_ALPHA + j]
    # Add the part that depends on y and alpha alone.
    for i in range(n):
        listed = uint64(max(y[i], 0.0) if y[i] < TABLE else TABLE)
        values[i] += -math.inf if y[i] < 0 else table[0, listed]
        for_alpha += table[1, listed]
        if y[i] > TABLE:
            rising, slope = beyond_table(y[i], alpha)
            values[i] += rising - beyond_table(y[i], 1.0)[0]
            for_alpha += slope
    return values, for_eta, for_v, for_alpha


@_compiled
def log_likelihood(y: Array, eta: Array, v: Array, dispersion: Array) -> tuple[Array, ...]:
    """Return the log-likelihood, then its gradient for eta, v and alpha."""
    values, for_eta, for_v, for_alpha = pointwise(y, eta, v, dispersion)
    total, slope = np.zeros(1), np.zeros(1)
    for value in values:
        total[0] += value
    slope[0] = for_alpha
    return total, for_eta, for_v, slope


@_compiled
def _posterior(u: float, row: tuple[float, float, float, float]) -> float:
    y, eta, v, alpha = row
    return _mean_terms(y, eta + u, alpha)[0] - u * u / (2 * v)


@_compiled
def draw_log_means(y: Array, eta: Array, v: Array, alpha: float, rng: np.random.Generator) -> Array:
    """Return each row's log(mu) given its y, by rejection.

    The density is log-concave, so it lies under a hat that is flat near the mode and falls
    beyond along the chords from the mode (Devroye 1986, chapter 7).
    """
    if len(eta) != len(y) or len(v) != len(y):
        raise ValueError("Each count needs one log mean and one variance.")
    drawn, w = eta.copy(), np.empty(_END)
    for i in range(len(y)):
        if i % _BLOCK == 0:
            _find_modes(w, y[i : i + _BLOCK], eta[i : i + _BLOCK], v[i : i + _BLOCK], alpha)
        if not v[i] > 1e-14:
            continue
        shift, curvature = w[_SHIFT + i % _BLOCK], w[_CURVATURE + i % _BLOCK]
        reach = 1.4 * math.sqrt(v[i] / (1 + v[i] * curvature))
        row = (y[i], eta[i], v[i], alpha)
        peak = _posterior(shift, row)
        left, right = peak - _posterior(shift - reach, row), peak - _posterior(shift + reach, row)
        left_mass, right_mass = math.exp(-left) / left, math.exp(-right) / right
        steps = 0.0
        for _ in range(1000):
            pick = rng.random() * (2 + left_mass + right_mass)
            steps, hat = pick - 1, 0.0
            if pick > 2:
                fall = left if pick < 2 + left_mass else right
                beyond = 1 - math.log(1 - rng.random()) / fall
                steps, hat = (-beyond if pick < 2 + left_mass else beyond), -fall * beyond
            if math.log(rng.random()) + hat < _posterior(shift + steps * reach, row) - peak:
                break
        drawn[i] += shift + steps * reach
    return drawn
