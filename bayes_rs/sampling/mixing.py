"""Rank-normalised R-hat, and bulk and tail effective sample sizes (Vehtari et al. 2021).

The figures are ArviZ's. It takes one parameter at a time, which for a panel costs as much as a
tenth of the sampling, so these take many at once. Arrays are parameters by chains by draws.
"""

import numpy as np

from bayes_rs.deferred import special

_CELLS_AT_ONCE = 200_000


def mixing_of(draws: np.ndarray) -> np.ndarray:
    """Parameters by R-hat, bulk ESS and tail ESS. NaN where they cannot be told."""
    found, size = np.full((len(draws), 3), np.nan), max(_CELLS_AT_ONCE // draws[0].size, 1)
    if draws.shape[2] < 4:
        return found
    for first in range(0, len(draws), size):
        own = draws[first : first + size]
        halves = _split(own)
        scores = _normal_scores(halves)
        folded = _normal_scores(abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
        low, high = (
            _effective_size(1.0 * (halves <= bound))
            for bound in np.quantile(own, [0.05, 0.95], axis=(1, 2), keepdims=True)
        )
        r_hat = np.fmax(_r_hat(scores), _r_hat(folded)) if own.shape[1] > 1 else np.nan * low
        found[first : first + size] = np.c_[r_hat, _effective_size(scores), np.minimum(low, high)]
    found[np.isnan(draws).any(axis=(1, 2))] = np.nan
    return found


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """The normal quantile of each draw's rank. Ties share the mean of their ranks."""
    flat = draws.reshape(len(draws), -1)
    count, order = flat.shape[1], np.argsort(flat, axis=1)
    changes, places = np.diff(np.take_along_axis(flat, order, 1)) != 0, np.arange(1, count)
    twice = np.zeros(flat.shape, int)  # the first place of its ties, plus the last
    twice[:, 1:] = np.maximum.accumulate(changes * places, axis=1)
    twice += count - 1
    twice[:, :-1] -= np.maximum.accumulate(changes[:, ::-1] * places, axis=1)[:, ::-1]
    quantiles = special.ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, quantiles[twice], 1)
    return scores.reshape(draws.shape)


def _r_hat(draws: np.ndarray) -> np.ndarray:
    between = draws.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt(between / draws.var(axis=2, ddof=1).mean(axis=1) + 1 - 1 / draws.shape[2])


def _effective_size(draws: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence of the sums of pairs of autocorrelations."""
    _, chains, length = draws.shape
    means = draws.mean(axis=2, keepdims=True)
    padded = 2 ** int(np.ceil(np.log2(2 * length)))
    spectrum = np.fft.rfft(draws - means, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariances = np.fft.irfft(power, padded)[:, :length] / length
    within = covariances[:, :1] * length / (length - 1)
    rho = 1 - (within - covariances) / (covariances[:, :1] + means.var(axis=1, ddof=1))
    rho[:, 0], count = 1, max((length - 1) // 2, 1)
    even = rho[:, : 2 * count : 2]
    pairs = even + rho[:, 1 : 2 * count : 2]
    ends = pairs <= 0
    ends[:, -1] = True
    last, each = ends.argmax(axis=1), np.arange(len(draws))
    kept = np.minimum.accumulate(pairs, axis=1) * (np.arange(count) < last[:, None])
    rest = even[each, last] * ((even[each, last] > 0) | (pairs[each, last] >= 0))
    time = np.maximum(2 * kept.sum(axis=1) - 1 + rest, 1 / np.log10(chains * length))
    return chains * length / np.where(np.ptp(draws, axis=(1, 2)) == 0, 1, time)
