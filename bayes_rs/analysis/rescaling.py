"""Multiply a forecast's draws by factors, so that counts stay counts."""

import numpy as np


def are_counts(draws: np.ndarray) -> bool:
    return bool((draws >= 0).all() and (draws % 1 == 0).all())


def rescaled(draws: np.ndarray, factors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Counts are thinned, or get a Poisson number more, so that they keep their chance variation.

    The first axis is of draws.
    """
    if not are_counts(draws):
        return draws * factors
    mean, variance = draws.mean(axis=0), draws.var(axis=0)
    # The best linear guess at the Poisson mean that each count came from.
    rates = mean + (draws - mean) * np.clip(1 - mean / np.maximum(variance, 1e-12), 0, 1)
    kept = rng.binomial(draws.astype(np.int64), np.minimum(factors, 1))
    return 1.0 * kept + rng.poisson(rates * np.maximum(factors - 1, 0))
