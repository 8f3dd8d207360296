"""The likelihoods of counts whose rows share a site's effect, in the terms of `site_integrals`."""

import math

import numpy as np
from numba import uint64

from bayes_rs.kernels.compiling import FAST, compiler
from bayes_rs.kernels.counts import TABLE, beyond_table, pointwise
from bayes_rs.kernels.elementary import exp, inlined, log
from bayes_rs.kernels.site_integrals import edges_of, integrate

type Array = np.ndarray

_compiled = compiler(FAST)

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
    """The sum of log((1 + j * alpha) / (1 + j)) for j below y, and its derivative."""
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
    """Each site's log-likelihood, in its first row; then the gradients for eta, v and alpha."""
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
    """Given u, a site's Poisson rows depend on it only through two sums: of y, and of the means."""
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
    """The log-likelihood at the log odds eta + u, then its gradients for eta and v."""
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
