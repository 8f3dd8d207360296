"""Integrate out the normal effect u that a site's rows share.

The negative binomial and the binomial both depend on u through y * u - c * log(1 + s * exp(u)).
In the first, s is alpha * mu and c is y + 1 / alpha. In the second, s is the odds and c the trials.
A site's rows are adjacent. `first` is 1 in its first row, and there `v` is the variance of its u.
"""

import math

import numpy as np
from numba import uint64

from bayes_rs.kernels.compiling import FAST, compiler
from bayes_rs.kernels.elementary import exp, inlined, log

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
    """The sites' numbers, by a counting sort."""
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
    """From that place on, some sites that have about as many rows."""
    end, last = start + 1, min(start + _SITES_AT_ONCE, len(sites))
    while end < last and lengths[sites[end]] <= 1.5 * lengths[sites[start]]:
        end += 1
    return sites[start:end]


@_compiled
def _rows_by_sites(values: Array, batch: Array, edges: Array) -> Array:
    """Of a batch, whose last site is the longest. The shorter ones are filled out with zeros."""
    found = np.zeros((edges[batch[-1] + 1] - edges[batch[-1]], len(batch)))
    for j, site in enumerate(batch):
        low = uint64(edges[site])
        for i in range(uint64(edges[site + 1]) - low):
            found[i, j] = values[low + i]
    return found


@_compiled
def _modes(total: Array, c: Array, s: Array, v: Array) -> tuple[Array, Array]:
    """Each site's mode of u, and the sd from its curvature. c and s are rows by sites."""
    rows, count = c.shape
    u, factor, slope, precision = np.zeros(count), np.empty(count), np.empty(count), np.empty(count)
    for i in range(rows):
        for j in range(count):
            u[j] += c[i, j] * s[i, j] / (1 + s[i, j])
    for j in range(count):
        u[j] = log((1 + v[j] * total[j]) / (1 + v[j] * u[j]))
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
    """`integrate` for a batch, by the trapezoid rule (Trefethen and Weideman 2014).

    It walks out from each mode until the integrand, which is log-concave, has died away. For the
    skewed integrands of sites with few crashes, that takes half of Gauss-Hermite's nodes.
    """
    (centre, width), (rows, count) = _modes(total, c, s, v), c.shape
    t, log_t, logs, shares = (
        np.empty(c.shape),
        np.empty(c.shape),
        np.zeros(c.shape),
        np.zeros(c.shape),
    )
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
    """Each site's log integral and its gradient for v, in its first row; and for each row, the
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
