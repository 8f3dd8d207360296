"""What a site's rows say of its effect u, in the terms of `site_integrals`."""

import math

import numpy as np
from numba import uint64

from bayes_rs.kernels.compiling import FAST, compiler
from bayes_rs.kernels.counts import COUNTS, LOG_WEIGHTS, NODES, WIDTHS
from bayes_rs.kernels.elementary import exp, inlined, log
from bayes_rs.kernels.site_integrals import NO_VARIANCE, edges_of, log1p

type Array = np.ndarray

_compiled = compiler(FAST)

_MOST_NODES = int(COUNTS[-1])
# Leaving out a row that moves u by less than this share of its variance needs no new nodes.
_SLIGHT = 0.1


@inlined
def _mode(
    y: Array, c: Array, s: Array, v: float, low: int, high: int
) -> tuple[float, float, float]:
    """The total of y in those rows, the mode of u given them, and the sd from its curvature."""
    total = mean = 0.0
    for i in range(uint64(low), uint64(high)):
        total += y[i]
        mean += c[i] * s[i] / (1 + s[i])
    if v < NO_VARIANCE:
        return total, 0.0, 0.0
    u, precision = log((1 + v * total) / (1 + v * mean)), 1 / v
    for _ in range(100):
        factor, slope, precision = exp(u), total - u / v, 1 / v
        for i in range(uint64(low), uint64(high)):
            rest = 1 / (1 + s[i] * factor)
            part = c[i] * s[i] * factor * rest
            slope -= part
            precision += part * rest
        step = slope / precision
        u += min(max(step, -1.0), 1.0)
        if step * step * precision < 1e-4:
            break
    return total, u, 1 / math.sqrt(precision)


@inlined
def _rule(width: float) -> int:
    rule = 0
    for limit in WIDTHS:
        rule += width > limit
    return rule


@inlined
def _log_density(
    u: float, total: float, c: Array, s: Array, v: float, low: int, high: int
) -> float:
    value, factor = u * (total - u / (2 * max(v, NO_VARIANCE))), exp(u)
    for i in range(low, high):
        value -= c[i] * log1p(s[i] * factor)
    return value


@_compiled
def left_out(y: Array, c: Array, s: Array, v: Array, first: Array) -> tuple[Array, Array, Array]:
    """Given a site's other rows: the log mean of each row's term, and u's mean and variance."""
    edges, y, c = edges_of(first), y.copy(), c.copy()
    values, means, variances = np.empty(len(y)), np.empty(len(y)), np.empty(len(y))
    u, logs, weights = np.empty(_MOST_NODES), np.empty(_MOST_NODES), np.empty(_MOST_NODES)

    def place(low: int, high: int) -> tuple[int, float]:
        total, centre, width = _mode(y, c, s, v[low], low, high)
        rule = _rule(width)
        for k in range(COUNTS[rule]):
            u[k] = centre + width * NODES[rule, k]
            logs[k] = _log_density(u[k], total, c, s, v[low], low, high) + LOG_WEIGHTS[rule, k]
        return COUNTS[rule], log(width) if rule else 0.0

    def moments(count: int) -> tuple[float, float, float]:
        peak, mass, mean, square = weights[count // 2], 0.0, 0.0, 0.0
        for k in range(count):
            weight = exp(weights[k] - peak)
            mass, mean, square = mass + weight, mean + weight * u[k], square + weight * u[k] ** 2
        return peak + log(mass), mean / mass, max(square / mass - (mean / mass) ** 2, 0.0)

    for site in range(len(edges) - 1):
        low, high = edges[site], edges[site + 1]
        count, scale = place(low, high)
        weights[:] = logs
        whole, centre, variance = moments(count)
        whole, factor, placed = whole + scale, exp(centre), True
        for i in range(low, high):
            share = s[i] * factor / (1 + s[i] * factor)
            if variance * ((y[i] - c[i] * share) ** 2 + c[i] * share * (1 - share)) < _SLIGHT:
                if not placed:
                    (count, scale), placed = place(low, high), True
                for k in range(count):
                    weights[k] = logs[k] - y[i] * u[k] + c[i] * log1p(s[i] * exp(u[k]))
            else:
                kept, y[i], c[i] = (y[i], c[i]), 0.0, 0.0
                count, scale = place(low, high)
                (y[i], c[i]), placed = kept, False
                weights[:] = logs
            rest, means[i], variances[i] = moments(count)
            values[i] = whole - rest - scale
    return values, means, variances


@_compiled
def draw_effects(
    y: Array, c: Array, s: Array, v: Array, first: Array, rng: np.random.Generator
) -> Array:
    """Each row's u, drawn given its site's rows, by rejection as in `counts.draw_log_means`."""
    edges, drawn = edges_of(first), np.zeros(len(y))
    for site in range(len(edges) - 1):
        low, high = edges[site], edges[site + 1]
        total, mode, width = _mode(y, c, s, v[low], low, high)
        if not width:
            continue
        reach, own = 1.4 * width, (total, c, s, v[low], low, high)
        peak = _log_density(mode, *own)
        left, right = (
            peak - _log_density(mode - reach, *own),
            peak - _log_density(mode + reach, *own),
        )
        left_mass, right_mass, steps = exp(-left) / left, exp(-right) / right, 0.0
        for _ in range(1000):
            pick = rng.random() * (2 + left_mass + right_mass)
            steps, hat = pick - 1, 0.0
            if pick > 2:
                fall = left if pick < 2 + left_mass else right
                beyond = 1 - math.log(1 - rng.random()) / fall
                steps, hat = (-beyond if pick < 2 + left_mass else beyond), -fall * beyond
            if math.log(rng.random()) + hat < _log_density(mode + steps * reach, *own) - peak:
                break
        drawn[low:high] = mode + steps * reach
    return drawn
