"""Set a model, at fixed parameters, beside an oracle that is a dense covariance matrix."""

import itertools
import random
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from bayes_rs.core.fit import inference_of
from tests.helpers import fit_at_one_point, log_likelihood_at

DRAWS, HORIZON = 2000, 5
# Simulated means and variances may miss by this many standard errors.
ERRORS = 4.5


def covering(allowed=lambda case: True, most=None, **options):
    """Cases in which every allowed pair of options' values meets, with and without gaps.

    They are chosen from a sample of `most` combinations, where there are too many to try all.
    """
    options["gaps"] = [False, True]
    combinations = list(itertools.product(*options.values()))
    if most and len(combinations) > most:
        combinations = random.Random(0).sample(combinations, most)
    every = (dict(zip(options, values, strict=True)) for values in combinations)
    pairs = [
        (case, set(itertools.combinations(map(repr, case.items()), 2)))
        for case in every
        if allowed(case)
    ]
    left, chosen = set().union(*(own for _, own in pairs)), []
    while left:
        case, own = max(pairs, key=lambda pair: len(pair[1] & left))
        chosen.append(case)
        left -= own
    return chosen


def pairwise(allowed=lambda case: True, **options):
    return parametrized(covering(allowed, **options))


def product(**options):
    options["gaps"] = [False, True]
    return parametrized(
        [dict(zip(options, v, strict=True)) for v in itertools.product(*options.values())]
    )


def parametrized(cases):
    ids = ["-".join(f"{value}".replace(" ", "") for value in case.values()) for case in cases]
    return pytest.mark.parametrize("case", cases, ids=ids)


def quarters(count, groups=("",), gaps=False, seed=0):
    """Each group's past quarters and then its next ones. `seen` marks those with an outcome."""
    rng, tables = np.random.default_rng(seed), []
    for number, group in enumerate(groups):
        t = np.arange(count + HORIZON)
        x = 50 * np.exp(0.01 * t + rng.normal(0, 0.1, len(t)))
        logs = 5 + number - 0.01 * t + 0.1 * np.sin(t * np.pi / 2) + rng.normal(0, 0.08, len(t))
        missing = np.isin(t, [3 + number, 9, 10]) & gaps
        tables.append(
            pd.DataFrame({"t": t, "x": x, "law": 1.0 * (t >= 14), "y": np.exp(logs), "g": group})
            .assign(date=pd.date_range("2001-01-01", periods=len(t), freq="QS"))
            .assign(seen=(t < count) & ~missing, future=t >= count)
        )
    return pd.concat(tables, ignore_index=True)


class Shocks:
    """Independent standard normals. A quantity is its vector of weights on them."""

    def __init__(self, most=900):
        self.zero, self._next = np.zeros(most), itertools.count()

    def new(self, sd):
        weights = self.zero.copy()
        weights[next(self._next)] = sd
        return weights

    def trend(self, length, start, level, slope_start=0.0, slope=0.0, damping=1.0):
        """level[t+1] = level[t] + slope[t] + shock, slope[t+1] = damping * slope[t] + shock."""
        values, change = [self.new(start)], self.new(slope_start)
        for _ in range(length - 1):
            values.append(values[-1] + change + self.new(level))
            change = damping * change + self.new(slope)
        return np.array(values)

    def noise(self, sds):
        return np.array([self.new(sd) for sd in sds])


@dataclass
class Oracle:
    """transform(y) is normal in every row of the table, future ones included."""

    mean: np.ndarray
    covariance: np.ndarray
    transform: Callable = lambda y, rows: np.log(y)
    """Of outcomes, and the numbers of their rows."""

    def given(self, z, seen, wanted):
        gain = np.linalg.solve(
            self.covariance[np.ix_(seen, seen)], self.covariance[np.ix_(seen, wanted)]
        ).T
        spread = (
            self.covariance[np.ix_(wanted, wanted)] - gain @ self.covariance[np.ix_(seen, wanted)]
        )
        return self.mean[wanted] + gain @ (z - self.mean[seen]), spread

    def left_out(self, z, seen):
        """The mean and variance of each row given all the others."""
        precision = np.linalg.inv(self.covariance[np.ix_(seen, seen)])
        return z - precision @ (z - self.mean[seen]) / np.diag(precision), 1 / np.diag(precision)


def fitted_at(model, table):
    """A fit at one point, and that point's values. A gap's row is there, with no outcome."""
    data = table[~table["future"]].assign(
        **{n: table[n].where(table["seen"]) for n in model.outcomes}
    )
    fit = fit_at_one_point(model, data, DRAWS)
    return fit, {name: values[0] for name, values in inference_of(fit).draws(1).items()}


def forecast_draws(fit, table, name=None):
    """Draws by future rows, in the table's order."""
    scenario = table.loc[table["future"], ["date", "g", *fit.model.inputs]]
    forecast = fit.forecast(HORIZON, scenario)
    draws = (forecast[name] if name else forecast).draws
    return draws.transpose("chain", "draw", ..., "time").to_numpy().reshape(DRAWS, -1)


def assert_moments(draws, mean, variance):
    assert (abs(draws.mean(axis=0) - mean) < ERRORS * np.sqrt(variance / len(draws))).all()
    squares = (draws - mean) ** 2
    assert (
        abs(squares.mean(axis=0) - variance) < ERRORS * squares.std(axis=0) / len(draws) ** 0.5
    ).all()


def assert_density(fit, values, expected):
    """Both that which NUTS sees, and that which results use."""
    assert log_likelihood_at(fit.model, fit.data, values) == pytest.approx(
        expected, abs=1e-5, rel=1e-7
    )
    assert next(inference_of(fit).distributions(1)).joint_log_likelihood()[0] == pytest.approx(
        expected, abs=1e-5, rel=1e-7
    )


def assert_normal_series(fit, values, table, oracle, draws=None):
    """`table` has one row an observation, in the order of the filter."""
    seen, future = np.flatnonzero(table["seen"]), np.flatnonzero(table["future"])
    y = table["y"].to_numpy()[seen]
    z, step = oracle.transform(y, seen), 1e-5 * y
    log_jacobian = np.log(
        (oracle.transform(y + step, seen) - oracle.transform(y - step, seen)) / (2 * step)
    )
    root = np.linalg.cholesky(oracle.covariance[np.ix_(seen, seen)])
    residuals = np.linalg.solve(root, z - oracle.mean[seen])
    assert_density(
        fit, values, (stats.norm.logpdf(residuals) - np.log(np.diag(root)) + log_jacobian).sum()
    )

    law = next(inference_of(fit).distributions(1))
    np.testing.assert_allclose(law.residuals(np.random.default_rng(0))[1][0], residuals, 1e-6, 1e-5)
    mean, variance = oracle.left_out(z, seen)
    expected = stats.norm.logpdf(z, mean, np.sqrt(variance)) + log_jacobian
    np.testing.assert_allclose(law.log_likelihood()[0], expected, 1e-6, 1e-5)

    draws = oracle.transform(forecast_draws(fit, table) if draws is None else draws, future)
    mean, covariance = oracle.given(z, seen, future)
    assert_moments(draws, mean, np.diag(covariance))
    assert_moments(draws.sum(axis=1, keepdims=True), mean.sum(), covariance.sum())  # they are joint


def count_distribution(mu, dispersion):
    return (
        stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mu)) if dispersion else stats.poisson(mu)
    )


def mixed(log_mean, variance, dispersion, method, y):
    """A count's pmf or cdf, with its normal log mean integrated out on a fine grid."""
    grid = np.linspace(-9, 9, 2401)[:, None]
    law = count_distribution(np.exp(log_mean + np.sqrt(variance) * grid), dispersion)
    weights = stats.norm.pdf(grid) / stats.norm.pdf(grid).sum()
    return (weights * getattr(law, method)(y)).sum(axis=0)


def assert_count_moments(draws, log_mean, variance, dispersion):
    """Of log(1 + count), as the count's own variance may rest on a few huge draws."""
    rng = np.random.default_rng(1)
    mu = np.exp(rng.normal(log_mean, np.sqrt(variance), (20 * DRAWS, len(log_mean))))
    logs = np.log1p(count_distribution(np.minimum(mu, 1e14), dispersion).rvs(random_state=rng))
    assert_moments(np.log1p(draws), logs.mean(axis=0), logs.var(axis=0))


def assert_independent_counts(fit, values, y, log_mean, variance, dispersion):
    densities = np.log(mixed(log_mean, variance, dispersion, "pmf", y))
    law = next(inference_of(fit).distributions(1))
    np.testing.assert_allclose(law.log_likelihood()[0], densities, atol=2e-3)
    assert_density(fit, values, law.log_likelihood().sum())
    shares = special.ndtr(law.residuals(np.random.default_rng(0))[1][0])
    low, high = (mixed(log_mean, variance, dispersion, "cdf", count) for count in (y - 1, y))
    assert ((low - 0.01 < shares) & (shares < high + 0.01)).all()


def assert_latent_counts(fit, values, table, oracle):
    """The oracle is of the log means. The sampled `latent` is how far they lie from its mean."""
    seen, future = np.flatnonzero(table["seen"]), np.flatnonzero(table["future"])
    y, dispersion = table["y"].to_numpy()[seen], values.get("dispersion", 0.0)
    logs = oracle.mean[seen] + values["latent"]
    assert_density(fit, values, count_distribution(np.exp(logs), dispersion).logpmf(y).sum())
    oracle.covariance = oracle.covariance + 1e-10 * np.eye(len(table))  # some parts do not move
    expected = mixed(*oracle.left_out(logs, seen), dispersion, "pmf", y)
    likely = expected > 1e-8  # the grid does not reach further
    np.testing.assert_allclose(
        next(inference_of(fit).distributions(1)).log_likelihood()[0, likely],
        np.log(expected[likely]),
        atol=5e-3,
    )
    mean, covariance = oracle.given(logs, seen, future)
    assert_count_moments(forecast_draws(fit, table), mean, abs(np.diag(covariance)), dispersion)
