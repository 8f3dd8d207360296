"""Rough fits by the Kalman filter alone, which take milliseconds and guide the real one."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes_rs.distributions.system import System
from bayes_rs.models.state_space.likelihoods import CountLikelihood
from bayes_rs.models.state_space.series import Series
from bayes_rs.tables.rows import Rows

# In logs, for a year. These are generous, as the rough means should follow whatever the counts do.
_LEVEL_SD, _SLOPE_SD, _LEAST_IRREGULAR, _WAVE_SD, _DAMPING = 0.1, 0.02, 0.1, 0.5, 0.7
# The logarithm of a count this large is all but linear about the count itself.
_LARGE_COUNT = 100
# In logs, for a year. However smooth a series has been, its level may move by this much.
_LEAST_LEVEL_SD = 0.025
# A group's volatility is drawn towards the typical one, as if by so many rows.
_PRIOR_ROWS = 8
_NEWTON_STEPS, _STEPS_WITHOUT_NOISE = 8, 4


def _trend_system(
    rows: Rows, sds: np.ndarray, noise: np.ndarray, start: float, columns: np.ndarray | None = None
) -> System:
    """Return a damped trend, and then a Normal(0, 1) coefficient for each column, in each group.

    Each row of `sds` is a candidate: the sds of the level, the slope and the long-run slope.
    """
    columns = np.empty((len(rows), 0)) if columns is None else columns
    size, damping = 3 + columns.shape[1], _DAMPING ** (1 / rows.calendar.per_year)
    T = np.eye(size)
    T[0, 1:3], T[1, 1] = 1, damping
    shocks, starts = np.zeros((len(sds), size)), np.ones((len(sds), size))
    shocks[:, :2] = sds[:, :2]
    starts[:, 0], starts[:, 1], starts[:, 2] = start, sds[:, 1] / np.sqrt(1 - damping**2), sds[:, 2]

    def by_group(matrices: np.ndarray) -> np.ndarray:
        return np.broadcast_to(matrices[:, None], (len(matrices), rows.group.max() + 1, size, size))

    Q, P0 = (by_group(x[..., None] ** 2 * np.eye(size)) for x in (shocks, starts))
    Z = np.c_[np.ones(len(rows)), np.zeros((len(rows), 2)), columns]
    pattern, H = 1.0 * (T != 0), np.atleast_2d(noise)
    return System(Z[None], H, rows.steps[None], by_group(T[None]), pattern[None], Q, P0)


def rough_mean_counts(series: Series) -> np.ndarray:
    """Return each count's mean at the mode of a model like the real one, by Newton's method.

    Laplace's approximation is taken about these (Durbin and Koopman 2012, section 10.6). A moving
    average would do for steady counts, but it blurs a season and a law's step.
    """
    likelihood, rows, known = series.likelihood, series.fitted, series.rows.known
    assert isinstance(likelihood, CountLikelihood)
    counts, means, per_year = rows.outcome, likelihood.rough_means[known], rows.calendar.per_year
    if counts.min() >= _LARGE_COUNT:
        return counts
    X, bursts = series.X, likelihood.dispersions[rows.group]
    waves = series.waves.at(rows.time) * series.waves.shares * _WAVE_SD
    columns = np.c_[(X.fitted - X.means) / np.maximum(X.spreads, 1e-300), waves]
    sds = np.array([[_LEVEL_SD / per_year**0.5, _SLOPE_SD / per_year**1.5, 0.05 / per_year]])
    fixed = likelihood.offset[known] + series.marked_shifts
    fixed += rows.group_means(np.log(means) - fixed)[rows.group]
    irregular = series.dip_variance + _LEAST_IRREGULAR**2
    for step in range(_NEWTON_STEPS):
        errors, chance = np.log(means) + counts / means - 1 - fixed, 1 / means + bursts
        system = _trend_system(rows, sds, irregular + chance, 3.0, columns)
        smooth = system.signal(system.mean_states(errors[None]))[0]
        if step == _STEPS_WITHOUT_NOISE:  # the irregular's variance, by the method of moments
            expected = np.exp(fixed + smooth)
            excess = rows.group_means((counts - expected) ** 2 - expected)
            excess = np.maximum(excess / rows.group_means(expected**2), 0)[rows.group]
            irregular = np.maximum(irregular, np.log1p(excess) * (bursts == 0))
        logs = fixed + smooth + irregular / (irregular + chance) * (errors - smooth)
        means = means * np.exp(np.clip(logs - np.log(means), -1, 1))
    return means


class RoughRegression:
    """Generalised least squares, with a damped trend in each group and, in a panel of enough
    groups, an effect for each period. Its four sds are at their maximum likelihood."""

    def __init__(self, series: Series, columns: np.ndarray, fewest_groups: int = 2) -> None:
        self.series, self.rows = series, series.fitted
        rows, likelihood, change = series.fitted, series.likelihood, series.scales.change
        self.noise = likelihood.sampling_variance[series.rows.known] + series.dip_variance
        both = np.c_[likelihood.working_response - series.marked_shifts, columns]
        both -= np.transpose([rows.group_means(column) for column in both.T])[rows.group]
        self.columns, count = both[:, 1:], len(rows.groups)
        # The periods' effects cost one of the groups' degrees of freedom.
        self.inflation = count / (count - 1) if count >= fewest_groups else 1.0
        if count >= fewest_groups:
            both = _without_periods(rows, both, 1 / (rows.group_means(self.noise) + change**2 / 10))
        self.y, self.X = both[:, 0], both[:, 1:]
        per_year = rows.calendar.per_year
        # Those of the level, the slope, the long-run slope and the irregular.
        self.sds = change * np.array(
            [0.3 / per_year**0.5, 0.05 / per_year**1.5, 0.1 / per_year, 0.3]
        )
        self.least_sds = self.sds / 100
        if series.model.logged:
            self.least_sds[0] = _LEAST_LEVEL_SD / per_year**0.5
        self.fit_sds()

    def system(self, sds: np.ndarray | None = None) -> System:
        sds = np.atleast_2d(self.sds if sds is None else sds)
        noise, start = self.noise + sds[:, 3:] ** 2, 30 * self.series.scales.spread
        return _trend_system(self.rows, sds, noise, start)

    def whitened(self, columns: np.ndarray) -> np.ndarray:
        """Return the columns, transformed so that the regression's errors are N(0, 1)."""
        innovations, variances = self.system().one_step(columns.T)
        return (innovations / np.sqrt(variances)).T

    def errors(self) -> np.ndarray:
        """Return the response less the regressors' part."""
        both = self.whitened(np.c_[self.y, self.X])
        return self.y - self.X @ np.linalg.lstsq(both[:, 1:], both[:, 0], 1e-10)[0]

    def fit_sds(self) -> None:
        """Maximise the likelihood over one sd at a time, on ever finer grids."""
        for factors in 3.0 ** np.arange(-3, 3), 1.7 ** np.arange(-2, 3), 1.3 ** np.arange(-2, 3):
            errors = self.errors()[None]
            for which in np.eye(4):
                candidates = np.maximum(self.sds * factors[:, None] ** which, self.least_sds)
                innovations, variances = self.system(candidates).one_step(errors)
                deviance = (innovations**2 / variances + np.log(variances)).sum(axis=1)
                self.sds = candidates[deviance.argmin()]

    def volatilities(self) -> np.ndarray:
        """Return how many times the usual size each row's errors are, from its group's."""
        squares, group = (
            np.minimum(self.whitened(self.errors()[:, None])[:, 0] ** 2, 9),
            self.rows.group,
        )
        variance = (np.bincount(group, squares) + _PRIOR_ROWS) / (
            np.bincount(group) - 1 + _PRIOR_ROWS
        )
        return np.sqrt(variance)[group]

    def jumps(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimates of a pulse and of a step in each row, and their standard errors.

        These are the auxiliary residuals of Harvey and Koopman (1992). Each has two rows.
        """
        every, group = np.ones(len(self.rows), bool), self.rows.group
        scores, precisions, of_sums = self.system().left_out(self.errors()[None], every)[:, 0]
        from_here_on = pd.Series(scores[::-1]).groupby(group[::-1]).cumsum().to_numpy()[::-1]
        precisions = np.maximum([precisions, of_sums], 1e-300)
        return np.array([scores, from_here_on]) / precisions, precisions**-0.5


class CoefficientTests:
    """Rough tests of whether each coefficient is there, and of whether the groups share it."""

    def __init__(self, series: Series, columns: np.ndarray) -> None:
        fit = RoughRegression(series, columns)
        scale = fit.volatilities()[:, None] * fit.inflation**0.5
        y, X = np.split(fit.whitened(np.c_[fit.y, fit.X]) / scale, [1], axis=1)
        # As a single group would have them, with the periods' effects not taken out.
        self.columns, self.group = fit.whitened(fit.columns) / scale, fit.rows.group
        # A column that the periods' effects stand for has only rounding errors left.
        X[:, np.linalg.norm(X, axis=0) < 1e-6 * np.linalg.norm(self.columns, axis=0)] = 0
        inverse = np.linalg.pinv(X, 1e-10)
        beta, errors = inverse @ y[:, 0], np.linalg.norm(inverse, axis=1)
        self.residuals = y[:, 0] - X @ beta
        self.z = np.divide(beta, errors, out=np.zeros_like(beta), where=X.any(axis=0))

    def differences(self, columns: list[int]) -> np.ndarray:
        """Return the chi-square for each group's having its own coefficients, and its degrees."""

        def explained(members: np.ndarray) -> np.ndarray:
            X = self.columns[np.ix_(members, columns)]
            weights, _, rank, _ = np.linalg.lstsq(X, self.residuals[members], 1e-8)
            return np.array([((X @ weights) ** 2).sum(), rank if abs(X).max() > 1e-8 else 0])

        every = np.arange(len(self.group))
        groups = np.split(every, np.flatnonzero(np.diff(self.group)) + 1)
        return sum(map(explained, groups)) - explained(every)


def _without_periods(rows: Rows, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the columns less the running sum of the groups' weighted mean change."""
    later, period = np.flatnonzero(rows.steps == 1), rows.time - rows.time.min()
    weights, changes = weights[rows.group[later]], np.zeros((period.max() + 1, values.shape[1]))
    np.add.at(changes, period[later], weights[:, None] * (values[later] - values[later - 1]))
    totals = np.bincount(period[later], weights, len(changes))
    return values - np.cumsum(changes / np.maximum(totals, 1e-300)[:, None], axis=0)[period]
