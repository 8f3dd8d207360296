"""The negative binomial whose log mean is itself normal, integrated by adaptive quadrature.

    y ~ NegativeBinomial(mu, variance = mu + alpha * mu^2),        log(mu) ~ Normal(eta, v)

An alpha of 0 is the Poisson, and a v of 0 needs no integral. The Gauss-Hermite nodes are centred
and scaled for each row at its own mode (Liu and Pierce 1994), and there are more of them the wider
the integrand is, since it is then less like a normal.
"""

import math

import numpy as np
from numba import njit

type Array = np.ndarray

_compiled = njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract", "arcp", "nsz"})
_inlined = njit(inline="always")

_WIDTHS = np.array([0.03, 0.2, 0.38, 0.55, 0.8, 1.2, 1.7, np.inf])
_COUNTS = np.array([3, 5, 7, 9, 13, 21, 31, 51])
_NODES, _LOG_WEIGHTS = np.zeros((2, len(_COUNTS), _COUNTS[-1]))
for _rule, _count in enumerate(_COUNTS):
    _x, _w = np.polynomial.hermite_e.hermegauss(_count)
    _NODES[_rule, :_count], _LOG_WEIGHTS[_rule, :_count] = _x, np.log(_w / _w.sum()) + _x**2 / 2
_TABLE = 48


@_inlined
def _remainder(t: float, log1p: float) -> float:
    """(t - log(1 + t)) / t^2, which tends to a half."""
    return 0.5 - t * (1 / 3 - t / 4) if t < 1e-3 else (t - log1p) / (t * t)


@_inlined
def _mean_terms(y: float, log_mu: float, alpha: float) -> tuple[float, float, float, float]:
    """The part of the log-density that depends on the mean; two derivatives; and one for alpha."""
    mu = math.exp(log_mu)
    t = alpha * mu
    log1p = math.log(1 + t) if t >= 1e-3 else t * (1 - t * _remainder(t, 0.0))
    remainder, share = _remainder(t, log1p), 1 / (1 + t)
    value = y * (log_mu - log1p) - (log1p / alpha if t >= 1e-3 else mu * (1 - t * remainder))
    for_alpha = mu * (mu * (share - remainder) - y * share)
    return value, (y - mu) * share, -mu * (1 + alpha * y) * share * share, for_alpha


@_compiled
def _rising_table(alpha: float) -> Array:
    table = np.zeros((_TABLE + 1, 2))
    for j in range(_TABLE):
        table[j + 1, 0] = table[j, 0] + math.log1p(j * alpha)
        table[j + 1, 1] = table[j, 1] + j / (1 + j * alpha)
    return table


@_inlined
def _rising(y: float, alpha: float, table: Array) -> tuple[float, float]:
    """The sum of log(1 + j * alpha) for j below y, and its derivative. At alpha = 1, log(y!).

    Past the table it is an integral with Euler and Maclaurin's correction. Unlike a difference of
    gamma functions, this stays exact as alpha goes to 0.
    """
    value, slope = table[min(int(y), _TABLE), 0], table[min(int(y), _TABLE), 1]
    if y > _TABLE:
        for x, sign in ((y - 0.5, 1.0), (_TABLE - 0.5, -1.0)):
            t = x * alpha
            log1p = math.log1p(t)
            remainder = _remainder(t, log1p)
            value += sign * (x * (log1p - t * remainder) - alpha / (24 * (1 + t)))
            slope += sign * (x * x * remainder - 1 / (24 * (1 + t) ** 2))
    return value, slope


@_inlined
def _mode(y: float, eta: float, v: float, alpha: float) -> tuple[float, float]:
    """The mode of log(mu) - eta given y, and the likelihood's curvature there."""
    weight = v * y / (1 + alpha * y)
    shift = (math.log(y) - eta) * weight / (1 + weight) if weight > 0.2 else 0.0
    curvature = 0.0
    for _ in range(100):
        mu = math.exp(eta + shift)
        share = 1 / (1 + alpha * mu)
        curvature = mu * (1 + alpha * y) * share * share
        step = (v * (y - mu) * share - shift) / (1 + v * curvature)
        shift += min(max(step, -1.0), 1.0)
        if step * step * (1 + v * curvature) < 1e-5 * v:
            break
    return shift, curvature


@_compiled
def pointwise(
    y: Array, eta: Array, v: Array, dispersion: Array
) -> tuple[Array, Array, Array, float]:
    """Each row's log-likelihood; its gradient for eta and v; and the total's for alpha."""
    alpha, n = dispersion[0], len(y)
    table, factorials = _rising_table(alpha), _rising_table(1.0)
    values, for_eta, for_v, for_alpha = np.empty(n), np.empty(n), np.empty(n), 0.0
    for i in range(n):
        rising, rising_slope = _rising(y[i], alpha, table)
        constant = rising - _rising(y[i], 1.0, factorials)[0]
        if not v[i] > 1e-14:
            value, first, second, slope = _mean_terms(y[i], eta[i], alpha)
            values[i], for_eta[i], for_v[i] = constant + value, first, (second + first**2) / 2
            for_alpha += rising_slope + slope
            continue
        shift, curvature = _mode(y[i], eta[i], v[i], alpha)
        width, rule = math.sqrt(v[i] / (1 + v[i] * curvature)), 0
        while width > _WIDTHS[rule]:
            rule += 1
        # Two equal forms of the gradient: each is the accurate one on its side of this line.
        informative = v[i] * curvature > 1
        peak = total = sum_eta = sum_v = sum_alpha = 0.0
        for k in range(_COUNTS[rule]):
            node = (k + _COUNTS[rule] // 2) % _COUNTS[rule]  # the middle one first
            u = shift + width * _NODES[rule, node]
            value, first, second, slope = _mean_terms(y[i], eta[i] + u, alpha)
            value += _LOG_WEIGHTS[rule, node] - u * u / (2 * v[i])
            if k == 0:
                peak = value
            weight = math.exp(value - peak)
            if weight > 0:
                total += weight
                sum_eta += weight * (u / v[i] if informative else first)
                sum_v += weight * ((u * u / v[i] - 1) / v[i] if informative else second + first**2)
                sum_alpha += weight * slope
        values[i] = constant + peak + math.log(total * width / math.sqrt(v[i]))
        for_eta[i], for_v[i] = sum_eta / total, sum_v / (2 * total)
        for_alpha += rising_slope + sum_alpha / total
    return values, for_eta, for_v, for_alpha


@_compiled
def log_likelihood(y: Array, eta: Array, v: Array, dispersion: Array) -> tuple[Array, ...]:
    """The log-likelihood, then its gradient for eta, v and alpha."""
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
    """Each row's log(mu) given its y, by rejection.

    The density is log-concave, so it lies under a hat that is flat near the mode and falls
    beyond along the chords from the mode (Devroye 1986, chapter 7).
    """
    drawn = eta.copy()
    for i in range(len(y)):
        if not v[i] > 1e-14:
            continue
        shift, curvature = _mode(y[i], eta[i], v[i], alpha)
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
