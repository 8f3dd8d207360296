"""The likelihoods of counts whose rows share a site's effect, which is integrated out."""

import math

import numpy as np
from numba import uint64

from bayes_rs.engine.kernels.compiling import FAST, compiler
from bayes_rs.engine.kernels.counts import (
    COUNTS,
    LOG_WEIGHTS,
    NODES,
    TABLE,
    WIDTHS,
    beyond_table,
    pointwise,
)
from bayes_rs.engine.kernels.elementary import exp, inlined, log

# Integrate out the normal effect u that a site's rows share.
#
# The negative binomial and the binomial both depend on u through y * u - c * log(1 + s * exp(u)).
# In the first, s is alpha * mu and c is y + 1 / alpha. In the second, s is the odds and c the
# trials. A site's rows are adjacent. `first` is 1 in its first row, and there `v` is the variance
# of its u.

type Array = np.ndarray

_compiled, _helper = compiler(FAST), compiler(FAST, helper=True)

NO_VARIANCE = 1e-12
_SITES_AT_ONCE = 128
# The trapezoid's step is a little over the width of a narrow integrand, and about 1 for a wide one.
_FINE, _FINER = 0.75, 0.9
_DIED_AWAY, _MOST_STEPS = 1e-4, 200


@inlined
def log1p(t: float) -> float:
    return t * (1 - t * (0.5 - t * (1 / 3 - t / 4))) if t < 1e-4 else log(1 + t)


@_helper
def edges_of(first: Array) -> Array:
    return np.append(np.flatnonzero(first), len(first))


@_compiled
def _shortest_first(lengths: Array) -> Array:
    """Return the sites' numbers, by a counting sort."""
    places, ordered = np.zeros(lengths.max() + 2, np.int64), np.empty_like(lengths)
    for length in lengths:
        places[length + 1] += 1
    for length in range(1, len(places)):
        places[length] += places[length - 1]
    for site, length in enumerate(lengths):
        ordered[places[length]] = site
        places[length] += 1
    return ordered


@_compiled
def _next_batch(sites: Array, start: int, lengths: Array) -> Array:
    """Return some sites, from that place on, that have about as many rows."""
    end, last = start + 1, min(start + _SITES_AT_ONCE, len(sites))
    while end < last and lengths[sites[end]] <= 1.5 * lengths[sites[start]]:
        end += 1
    return sites[start:end]


@_compiled
def _rows_by_sites(values: Array, batch: Array, edges: Array) -> Array:
    """Return a batch's values as rows by sites.

    Its last site is the longest, and zeros fill the rest.
    """
    table = np.zeros((edges[batch[-1] + 1] - edges[batch[-1]], len(batch)))
    for j, site in enumerate(batch):
        low = uint64(edges[site])
        for i in range(uint64(edges[site + 1]) - low):
            table[i, j] = values[low + i]
    return table


@_compiled
def _modes(total: Array, c: Array, s: Array, v: Array) -> tuple[Array, Array]:
    """Return each site's mode of u, and the sd from its curvature. c and s are rows by sites."""
    rows, count = c.shape
    u, factor, slope, precision = np.zeros(count), np.empty(count), np.empty(count), np.empty(count)
    for i in range(rows):
        for j in range(count):
            u[j] += c[i, j] * s[i, j] / (1 + s[i, j])
    for j in range(count):
        u[j] = log((1 + v[j] * total[j]) / (1 + v[j] * u[j]))
    # Newton's method on each site's log posterior, in steps of at most 1.
    for _ in range(100):
        for j in range(count):
            factor[j], precision[j] = exp(u[j]), 1 / v[j]
        for j in range(count):
            slope[j] = total[j] - u[j] * precision[j]
        for i in range(rows):
            for j in range(count):
                rest = 1 / (1 + s[i, j] * factor[j])
                part = c[i, j] * s[i, j] * factor[j] * rest
                slope[j] -= part
                precision[j] += part * rest
        moving = 0
        for j in range(count):
            step = slope[j] / precision[j]
            u[j] += min(max(step, -1.0), 1.0)
            moving += step * slope[j] >= 1e-4
        if not moving:
            break
    for j in range(count):
        precision[j] = 1 / math.sqrt(precision[j])
    return u, precision


@_compiled
def _quadrature(total: Array, c: Array, s: Array, v: Array) -> tuple[Array, Array, Array, Array]:
    """Integrate a batch of sites by the trapezoid rule (Trefethen and Weideman 2014).

    It walks out from each mode until the integrand, which is log-concave, has died away. For the
    skewed integrands of sites with few crashes, that takes half of Gauss-Hermite's nodes.
    """
    (centre, width), (rows, count) = _modes(total, c, s, v), c.shape
    t = np.empty(c.shape)
    log_t = np.empty(c.shape)
    logs = np.zeros(c.shape)
    shares = np.zeros(c.shape)
    flat_t, flat_log_t = t.ravel(), log_t.ravel()
    u, factor, weight, slope = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    peak, mass, square, moved = np.empty(count), np.zeros(count), np.zeros(count), np.zeros(count)
    inverse, step, growth = np.empty(count), np.empty(count), np.empty(count)
    for j in range(count):
        inverse[j] = 1 / v[j]
        step[j] = max(width[j] / math.sqrt(_FINE + _FINER * width[j] ** 2), width[j] / 8)
    for way in (1, -1):
        for j in range(count):
            u[j] = centre[j] - (way < 0) * step[j]
            factor[j], growth[j] = exp(u[j]), exp(way * step[j])
        for node in range(_MOST_STEPS):
            for j in range(count):
                weight[j], slope[j] = u[j] * (total[j] - u[j] * inverse[j] / 2), total[j]
            for i in range(rows):
                for j in range(count):
                    t[i, j] = s[i, j] * factor[j]
            for cell in range(len(flat_t)):
                flat_log_t[cell] = log1p(flat_t[cell])
                flat_t[cell] /= 1 + flat_t[cell]
            for i in range(rows):
                for j in range(count):
                    weight[j] -= c[i, j] * log_t[i, j]
                    slope[j] -= c[i, j] * t[i, j]
            if way > 0 and node == 0:  # weights are relative to the mode's
                peak = weight.copy()
            alive = 0
            for j in range(count):
                weight[j] = exp(weight[j] - peak[j])
                mass[j] += weight[j]
                alive += weight[j] > _DIED_AWAY
            for j in range(count):
                square[j] += weight[j] * u[j] * u[j]
                moved[j] += weight[j] * u[j] * slope[j]
            for i in range(rows):
                for j in range(count):
                    logs[i, j] += weight[j] * log_t[i, j]
                    shares[i, j] += weight[j] * t[i, j]
            if not alive:
                break
            for j in range(count):
                u[j], factor[j] = u[j] + way * step[j], min(factor[j] * growth[j], 1e250)
    for j in range(count):
        peak[j] += log(mass[j] * step[j] * math.sqrt(inverse[j] / (2 * math.pi)))
        mass[j] = 1 / mass[j]
        # Two equal forms. The first is the accurate one where the data outweigh the prior.
        strong = width[j] ** 2 < 0.5 * v[j]
        twice = square[j] * mass[j] * inverse[j] - 1 if strong else moved[j] * mass[j]
        moved[j] = twice * inverse[j] / 2
    for i in range(rows):
        for j in range(count):
            logs[i, j] *= mass[j]
            shares[i, j] *= mass[j]
    return peak, moved, logs, shares


@_helper
def integrate(y: Array, c: Array, s: Array, v: Array, first: Array) -> tuple[Array, ...]:
    """Integrate out each site's effect.

    Returns each site's log integral and its gradient for v, in its first row; and for each row, the
    posterior means of log(1 + t) and of t / (1 + t), where t is s * exp(u).

    Sites are taken in batches, so that the innermost loops fill the processor's vectors.
    """
    edges, n = edges_of(first), len(y)
    values, for_v, logs, shares = np.zeros(n), np.zeros(n), np.empty(n), np.empty(n)
    if not v.any():
        for i in range(n):
            logs[i], shares[i] = log1p(s[i]), s[i] / (1 + s[i])
        for site in range(len(edges) - 1):
            for i in range(uint64(edges[site]), uint64(edges[site + 1])):
                values[uint64(edges[site])] -= c[i] * logs[i]
        return values, for_v, logs, shares

    lengths = np.diff(edges)
    sites, done = _shortest_first(lengths), 0
    while done < len(sites):
        batch = _next_batch(sites, done, lengths)
        totals, variances = np.zeros(len(batch)), np.empty(len(batch))
        for j, site in enumerate(batch):
            variances[j] = max(v[edges[site]], NO_VARIANCE)
            for i in range(uint64(edges[site]), uint64(edges[site + 1])):
                totals[j] += y[i]
        own_c, own_s = _rows_by_sites(c, batch, edges), _rows_by_sites(s, batch, edges)
        value, slope, own_logs, own_shares = _quadrature(totals, own_c, own_s, variances)
        for j, site in enumerate(batch):
            low = uint64(edges[site])
            values[low], for_v[low] = value[j], slope[j]
            for i in range(uint64(lengths[site])):
                logs[low + i], shares[low + i] = own_logs[i, j], own_shares[i, j]
        done += len(batch)
    return values, for_v, logs, shares


# What a site's rows say of its effect u.

_MOST_NODES = int(COUNTS[-1])
# Leaving out a row that moves u by less than this share of its variance needs no new nodes.
_SLIGHT = 0.1


@inlined
def _mode(
    y: Array, c: Array, s: Array, v: float, low: int, high: int
) -> tuple[float, float, float]:
    """Return those rows' total of y, the mode of u given them, and the sd from its curvature."""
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
    """Return each row's log mean term, and u's mean and variance, given its site's other rows."""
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
    """Draw each row's u given its site's rows, by rejection as in `counts.draw_log_means`."""
    edges, drawn = edges_of(first), np.zeros(len(y))
    for site in range(len(edges) - 1):
        low, high = edges[site], edges[site + 1]
        total, mode, width = _mode(y, c, s, v[low], low, high)
        if not width:
            continue
        reach, site_terms = 1.4 * width, (total, c, s, v[low], low, high)
        peak = _log_density(mode, *site_terms)
        left = peak - _log_density(mode - reach, *site_terms)
        right = peak - _log_density(mode + reach, *site_terms)
        left_mass, right_mass, steps = exp(-left) / left, exp(-right) / right, 0.0
        for _ in range(1000):
            pick = rng.random() * (2 + left_mass + right_mass)
            steps, hat = pick - 1, 0.0
            if pick > 2:
                fall = left if pick < 2 + left_mass else right
                beyond = 1 - math.log(1 - rng.random()) / fall
                steps, hat = (-beyond if pick < 2 + left_mass else beyond), -fall * beyond
            if (
                math.log(rng.random()) + hat
                < _log_density(mode + steps * reach, *site_terms) - peak
            ):
                break
        drawn[low:high] = mode + steps * reach
    return drawn


# The likelihoods themselves.

POISSON = 1e-9
"""The alpha that stands for 0."""
_LOG_FACTORIALS = np.array([math.lgamma(count + 1) for count in range(256)])


@inlined
def _log_factorial(count: float) -> float:
    return (
        _LOG_FACTORIALS[int(count)] if 0 <= count < len(_LOG_FACTORIALS) else math.lgamma(count + 1)
    )


@inlined
def _constant(y: float, alpha: float) -> tuple[float, float]:
    """Return the sum of log((1 + j * alpha) / (1 + j)) for j below y, and its derivative."""
    value, slope, product = 0.0, 0.0, 1.0
    if y > TABLE:
        value, slope = beyond_table(y, alpha)
        value += _LOG_FACTORIALS[TABLE] - _log_factorial(y)
    for j in range(1, min(int(y), TABLE)):
        product *= (1 + j * alpha) / (1 + j)
        slope += j / (1 + j * alpha)
        if not 1e-100 < product < 1e100:
            value, product = value + log(product), 1.0
    return value + math.log(product), slope


@_compiled
def negative_binomial(
    y: Array, eta: Array, v: Array, alpha: Array, first: Array
) -> tuple[Array, ...]:
    """Return each site's log-likelihood in its first row, and gradients for eta, v and alpha."""
    n = len(y)
    if not len(eta) == len(v) == len(alpha) == len(first) == n:
        raise ValueError("Each count needs a log mean, a variance, a dispersion and a site.")
    c, s, size = np.empty(n), np.empty(n), np.empty(n)
    for i in range(n):
        size[i] = 1 / (alpha[i] + POISSON)
        c[i], s[i] = y[i] + size[i], (alpha[i] + POISSON) * exp(eta[i])
    values, for_v, for_alpha, for_eta = integrate(y, c, s, v, first)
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
    """Return the Poisson's likelihood, which depends on u only through each site's two sums."""
    n, edges = len(y), edges_of(first)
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
    """Return the log-likelihood at the log odds eta + u, then its gradients for eta and v."""
    if not len(eta) == len(v) == len(trials) == len(first) == len(y):
        raise ValueError("Each count needs log odds, a variance, its trials and a site.")
    odds = np.empty(len(y))
    for i in range(len(y)):
        odds[i] = exp(eta[i])
    values, for_v, _, for_eta = integrate(y, trials, odds, v, first)
    total = 0.0
    for i in range(len(y)):
        total += values[i] + y[i] * eta[i] if 0 <= y[i] <= trials[i] else -math.inf
        for_eta[i] = y[i] - trials[i] * for_eta[i]
        if 0 < y[i] < trials[i]:
            total += _log_factorial(trials[i]) - _log_factorial(y[i])
            total -= _log_factorial(trials[i] - y[i])
    return np.full(1, total), for_eta, for_v
