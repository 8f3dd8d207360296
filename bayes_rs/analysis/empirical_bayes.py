"""The Highway Safety Manual's empirical Bayes estimate, which ours is set beside."""

import re
from typing import Any

import numpy as np
from scipy import optimize, special

from bayes_rs.formulas.formula import Formula
from bayes_rs.tables.names import slug

_LENGTH = re.compile(r"length|(^|_)(seg)?len(_|$)|^(miles|km)$")


def length_column(formula: Formula) -> str | None:
    """The column of a term or an offset such as log(length), by its name."""
    factors = [*(term[0] for term in formula.terms if len(term) == 1), *formula.offsets]
    names = (name for own in factors if own.function == "log" for name in own.variables)
    return next((name for name in names if _LENGTH.search(slug(name))), None)


def empirical_bayes(
    predictor: Any, starts: np.ndarray, counts: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each site's expected count, and that predicted for sites like it."""
    mean, shape = like_sites_by_the_manual(predictor, starts, counts, lengths)
    return mean * (shape + counts) / (shape + mean), mean


def like_sites_by_the_manual(
    predictor: Any,
    starts: np.ndarray,
    counts: np.ndarray,
    lengths: np.ndarray,
    is_fitted: np.ndarray | bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the gamma's shape of the counts at sites like each one.

    A negative binomial with the predictor's terms and a dispersion of k / length is fitted to the
    sites' counts by maximum likelihood. `starts` has each site's first row.
    """
    X = (predictor.X - predictor.X.mean(axis=0)) / np.maximum(predictor.X.std(axis=0), 1e-300)
    X = np.linalg.qr(X)[0] * np.sqrt(len(X))  # as a square lies close to its own variable
    X, rows = np.column_stack([np.ones(len(X)), X]), np.diff(starts, append=len(X))

    def moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        by_row = np.exp(predictor.offset + X @ values[1:])
        shape = np.exp(values[0]) * lengths / np.median(lengths)
        return by_row, np.add.reduceat(by_row, starts), shape

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        by_row, mean, shape = moments(values)
        log_weight = -np.log1p(mean / shape)
        density = special.gammaln(counts + shape) - special.gammaln(shape) + shape * log_weight
        density += special.xlogy(counts, mean / (shape + mean))
        pull = (counts - mean) / (shape + mean)
        of_shape = special.digamma(counts + shape) - special.digamma(shape) + log_weight - pull
        of_terms = (np.repeat(is_fitted * shape * pull / mean, rows) * by_row) @ X
        gradient = np.append(shape @ (is_fitted * of_shape), of_terms)
        return -(is_fitted * density).mean(), -gradient / len(counts)

    start = np.zeros(1 + X.shape[1])
    start[1] = np.log((counts.sum() + 0.5) / np.exp(predictor.offset).sum())
    bounds = [(-10, 12)] + [(value - 15, value + 15) for value in start[1:]]
    best = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-10)
    return moments(best.x)[1:]
