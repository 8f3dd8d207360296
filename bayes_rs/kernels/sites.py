"""Counts whose rows share a site's normal effect u, which adaptive quadrature integrates out.

The negative binomial and the binomial both depend on u through y * u - c * log(1 + s * exp(u)).
In the first, s is alpha * mu and c is y + 1 / alpha. In the second, s is the odds and c the trials.
A site's rows are adjacent. `first` is 1 in its first row, and there `v` is the variance of its u.
"""

import math

import numpy as np
from numba import uint64

from bayes_rs.kernels.compiling import FAST, compiler
from bayes_rs.kernels.counts import COUNTS, LOG_WEIGHTS, NODES, WIDTHS, pointwise
from bayes_rs.kernels.elementary import exp, inlined, log

type Array = np.ndarray

_compiled = compiler(FAST)

POISSON = 1e-9
"""The alpha that stands for 0."""
_LOG_FACTORIALS = np.array([math.lgamma(count + 1) for count in range(256)])
_NO_VARIANCE = 1e-12
_SITES_AT_ONCE = 32
_MOST_NODES = int(COUNTS[-1])
# Leaving out a row that moves u by less than this share of its variance needs no new nodes.
_SLIGHT = 0.1


@inlined
def _log1p(t: float) -> float:
    return t * (1 - t * (0.5 - t * (1 / 3 - t / 4))) if t < 1e-4 else log(1 + t)


@inlined
def _log_factorial(count: float) -> float:
    return (
        _LOG_FACTORIALS[int(count)] if 0 <= count < len(_LOG_FACTORIALS) else math.lgamma(count + 1)
    )


@_compiled
def _edges(first: Array) -> Array:
    return np.append(np.flatnonzero(first), len(first))


@inlined
def _mode(
    y: Array, c: Array, s: Array, v: float, low: int, high: int
) -> tuple[float, float, float]:
    """The total of y in those rows, the mode of u given them, and the sd from its curvature."""
    total = mean = 0.0
    for i in range(uint64(low), uint64(high)):
        total += y[i]
        mean += c[i] * s[i] / (1 + s[i])
    if v < _NO_VARIANCE:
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


@_compiled
def _integrate(y: Array, c: Array, s: Array, v: Array, first: Array) -> tuple[Array, ...]:
    """Each site's log integral and its gradient for v, in its first row; and for each row, the
    posterior means of log(1 + t) and of t / (1 + t), where t is s * exp(u).

    Logs and exponentials are taken of flat arrays, which the processor does a vector at a time.
    """
    edges, n = _edges(first), len(y)
    values, for_v, logs, shares = np.zeros(n), np.zeros(n), np.empty(n), np.empty(n)
    if not v.any():
        for i in range(n):
            logs[i], shares[i] = _log1p(s[i]), s[i] / (1 + s[i])
        for site in range(len(edges) - 1):
            for i in range(uint64(edges[site]), uint64(edges[site + 1])):
                values[uint64(edges[site])] -= c[i] * logs[i]
        return values, for_v, logs, shares
    longest = np.diff(edges).max() if n else 0
    nodes, cells = _SITES_AT_ONCE * _MOST_NODES, min(_SITES_AT_ONCE * longest, n) * _MOST_NODES
    u, weight, factor = np.empty(nodes), np.empty(nodes), np.empty(nodes)
    t, log_t = np.empty(cells), np.empty(cells)
    sizes = np.empty(_SITES_AT_ONCE, np.uint64)
    totals, ratios = np.empty(_SITES_AT_ONCE), np.empty(_SITES_AT_ONCE)
    for start in range(0, len(edges) - 1, _SITES_AT_ONCE):
        count, p, q = min(_SITES_AT_ONCE, len(edges) - 1 - start), uint64(0), uint64(0)
        for j in range(count):  # place the nodes
            low, high = edges[start + j], edges[start + j + 1]
            total, centre, width = _mode(y, c, s, v[low], low, high)
            rule, inverse = _rule(width), 1 / max(v[low], _NO_VARIANCE)
            sizes[j], totals[j] = COUNTS[rule], total
            ratios[j] = width * math.sqrt(inverse) if rule else 1.0
            for k in range(sizes[j]):
                node = centre + width * NODES[rule, k]
                u[p + k] = node
                weight[p + k] = LOG_WEIGHTS[rule, k] + node * (total - node * inverse / 2)
            p += sizes[j]
        for k in range(p):
            factor[k] = exp(u[k])
        p = uint64(0)
        for j in range(count):
            for i in range(edges[start + j], edges[start + j + 1]):
                own = s[i]
                for k in range(sizes[j]):
                    t[q + k] = own * factor[p + k]
                q += sizes[j]
            p += sizes[j]
        for k in range(q):
            log_t[k] = _log1p(t[k])
            t[k] = t[k] / (1 + t[k])
        p, q = uint64(0), uint64(0)
        for j in range(count):  # add up each node's log-density, relative to the middle one's
            for i in range(edges[start + j], edges[start + j + 1]):
                own = c[i]
                for k in range(sizes[j]):
                    weight[p + k] -= own * log_t[q + k]
                q += sizes[j]
            peak = weight[p + sizes[j] // uint64(2)]
            values[edges[start + j]] = peak
            for k in range(sizes[j]):
                weight[p + k] -= peak
            p += sizes[j]
        for k in range(p):
            weight[k] = exp(weight[k])
        p, q = uint64(0), uint64(0)
        for j in range(count):  # take the means
            low, mass, mean, square = edges[start + j], 0.0, 0.0, 0.0
            for k in range(sizes[j]):
                mass += weight[p + k]
                mean += weight[p + k] * u[p + k]
                square += weight[p + k] * u[p + k] ** 2
            moved, scale = totals[j] * mean, 1 / mass
            for i in range(low, edges[start + j + 1]):
                of_log = of_share = with_u = 0.0
                for k in range(sizes[j]):
                    of_log += weight[p + k] * log_t[q + k]
                    of_share += weight[p + k] * t[q + k]
                    with_u += weight[p + k] * t[q + k] * u[p + k]
                logs[i], shares[i] = of_log * scale, of_share * scale
                moved -= c[i] * with_u
                q += sizes[j]
            values[low] += log(mass * ratios[j])
            if sizes[j] > 1:
                # Two equal forms. The first is the accurate one where the data outweigh the prior.
                strong = ratios[j] ** 2 < 0.5
                for_v[low] = (square * scale / v[low] - 1 if strong else moved * scale) / (
                    2 * v[low]
                )
            p += sizes[j]
    return values, for_v, logs, shares


@inlined
def _constant(y: float, alpha: float) -> tuple[float, float]:
    """The sum of log((1 + j * alpha) / (1 + j)) for j below y, and its derivative."""
    value, slope, product = 0.0, 0.0, 1.0
    for j in range(1, int(y)):
        product *= (1 + j * alpha) / (1 + j)
        slope += j / (1 + j * alpha)
        if not 1e-100 < product < 1e100:
            value, product = value + log(product), 1.0
    return value + math.log(product), slope


@_compiled
def negative_binomial(
    y: Array, eta: Array, v: Array, alpha: Array, first: Array
) -> tuple[Array, ...]:
    """Each site's log-likelihood, in its first row; then the gradients for eta, v and alpha."""
    n = len(y)
    if not len(eta) == len(v) == len(alpha) == len(first) == n:
        raise ValueError("Each count needs a log mean, a variance, a dispersion and a site.")
    c, s, size = np.empty(n), np.empty(n), np.empty(n)
    for i in range(n):
        size[i] = 1 / (alpha[i] + POISSON)
        c[i], s[i] = y[i] + size[i], (alpha[i] + POISSON) * exp(eta[i])
    values, for_v, for_alpha, for_eta = _integrate(y, c, s, v, first)
    for i in range(n):
        for_alpha[i] = size[i] * (size[i] * for_alpha[i] - c[i] * for_eta[i])
        for_eta[i] = y[i] - c[i] * for_eta[i]
    site = 0
    for i in range(n):
        site = i if first[i] else site
        values[site] += y[i] * eta[i] if y[i] >= 0 else -math.inf
        if y[i] > 1:
            value, slope = _constant(y[i], alpha[i] + POISSON)
            values[site] += value
            for_alpha[i] += slope
    return values, for_eta, for_v, for_alpha


@_compiled
def _poisson(y: Array, eta: Array, v: Array, first: Array) -> tuple[Array, ...]:
    """Given u, a site's Poisson rows depend on it only through two sums: of y, and of the means."""
    n, edges = len(y), _edges(first)
    sites = len(edges) - 1
    means, total = np.empty(n), 0.0
    for i in range(n):
        means[i] = exp(eta[i])
        total += y[i] * eta[i]
    for i in range(n):
        total -= _log_factorial(y[i])
    counts, sums, variances = np.zeros(sites), np.zeros(sites), np.empty(sites)
    for site in range(sites):
        variances[site] = v[edges[site]]
        for i in range(uint64(edges[site]), uint64(edges[site + 1])):
            counts[site] += y[i]
            sums[site] += means[i]
    logs = np.empty(sites)
    for site in range(sites):
        logs[site] = log(sums[site])
    values, for_logs, for_variances, _ = pointwise(counts, logs, variances, np.zeros(1))
    for_v = np.zeros(n)
    for site in range(sites):  # the rows are a multinomial share of the site's count
        total += _log_factorial(counts[site]) - counts[site] * logs[site]
        for_v[edges[site]] = for_variances[site]
        effect = (counts[site] - for_logs[site]) / sums[site]
        for i in range(uint64(edges[site]), uint64(edges[site + 1])):
            means[i] = y[i] - means[i] * effect
    return np.full(1, total + values.sum()), means, for_v, np.zeros(n)


@_compiled
def log_likelihood(y: Array, eta: Array, v: Array, alpha: Array, first: Array) -> tuple[Array, ...]:
    if len(eta) == len(v) == len(alpha) == len(first) == len(y) and not alpha.any():
        return _poisson(y, eta, v, first)
    values, for_eta, for_v, for_alpha = negative_binomial(y, eta, v, alpha, first)
    return np.full(1, values.sum()), for_eta, for_v, for_alpha


@_compiled
def binomial(y: Array, eta: Array, v: Array, trials: Array, first: Array) -> tuple[Array, ...]:
    """The log-likelihood at the log odds eta + u, then its gradients for eta and v."""
    if not len(eta) == len(v) == len(trials) == len(first) == len(y):
        raise ValueError("Each count needs log odds, a variance, its trials and a site.")
    odds = np.empty(len(y))
    for i in range(len(y)):
        odds[i] = exp(eta[i])
    values, for_v, _, for_eta = _integrate(y, trials, odds, v, first)
    total = 0.0
    for i in range(len(y)):
        total += values[i] + y[i] * eta[i] if 0 <= y[i] <= trials[i] else -math.inf
        for_eta[i] = y[i] - trials[i] * for_eta[i]
        if 0 < y[i] < trials[i]:
            total += _log_factorial(trials[i]) - _log_factorial(y[i])
            total -= _log_factorial(trials[i] - y[i])
    return np.full(1, total), for_eta, for_v


@inlined
def _log_density(
    u: float, total: float, c: Array, s: Array, v: float, low: int, high: int
) -> float:
    value, factor = u * (total - u / (2 * max(v, _NO_VARIANCE))), exp(u)
    for i in range(low, high):
        value -= c[i] * _log1p(s[i] * factor)
    return value


@_compiled
def left_out(y: Array, c: Array, s: Array, v: Array, first: Array) -> tuple[Array, Array, Array]:
    """Given a site's other rows: the log mean of each row's term, and u's mean and variance."""
    edges, y, c = _edges(first), y.copy(), c.copy()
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
                    weights[k] = logs[k] - y[i] * u[k] + c[i] * _log1p(s[i] * exp(u[k]))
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
    edges, drawn = _edges(first), np.zeros(len(y))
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
