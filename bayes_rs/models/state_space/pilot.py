"""Rough fits by the Kalman filter alone, which take milliseconds and guide the real one."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.deferred import sparse, special
from bayes_rs.engine.graph.series_distributions import System
from bayes_rs.models.state_space.likelihoods import CountLikelihood
from bayes_rs.models.state_space.options import SEASONAL
from bayes_rs.models.state_space.series import Series
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import sums_into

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
    rows: Rows, sds: np.ndarray, noise: np.ndarray, start: Any, columns: np.ndarray | None = None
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


def rough_mean_counts(series: Series) -> tuple[np.ndarray, np.ndarray]:
    """Return each count's mean under a model like the real one, and the variance of its logarithm.

    The likelihood is approximated about these, which Newton's method finds (Durbin and Koopman
    2012, section 10.6). A moving average would do for steady counts, but it blurs a season and a
    law's step. The variances are 0 unless levels are pooled: then many small groups would each have
    a mode above their mean, and their total would be too high (Opper and Archambeau 2009).
    """
    likelihood, rows, known = series.likelihood, series.fitted, series.rows.known
    assert isinstance(likelihood, CountLikelihood)
    counts, means, per_year = rows.outcome, likelihood.rough_means[known], rows.calendar.per_year
    variances = np.zeros(len(rows))
    if counts.min() >= _LARGE_COUNT:
        return counts, variances
    X, bursts = series.X, likelihood.dispersions[rows.group]
    waves = series.waves.at(rows.time) * series.waves.shares * _WAVE_SD
    columns = np.c_[(X.fitted - X.means) / np.maximum(X.spreads, 1e-300), waves]
    sds = np.array([[_LEVEL_SD / per_year**0.5, _SLOPE_SD / per_year**1.5, 0.05 / per_year]])
    fixed, start = likelihood.offset[known] + series.marked_shifts, np.array([3.0])
    if series.pools_levels:
        fixed = _shared_log_means(series, fixed, columns)
        means = np.sqrt(means * np.minimum(np.exp(fixed), 10 * means))
        differs = np.isin([x.term for x in X.columns], series.model.random_terms()).tolist()
        differs += [SEASONAL in series.model.differing] * waves.shape[1]
        columns = columns[:, np.array(differs, bool)] / 2
    else:
        fixed += rows.group_means(np.log(means) - fixed)[rows.group]
    irregular = series.dip_variance + _LEAST_IRREGULAR**2
    for step in range(_NEWTON_STEPS + 4 * series.pools_levels):
        errors = np.log(means) - variances / 2 + counts / means - 1 - fixed
        chance = 1 / means + bursts
        if series.pools_levels and step % 3 == 2:
            sds, start = _likeliest(rows, errors, irregular + chance, columns, sds)
        system = _trend_system(rows, sds, irregular + chance, start, columns)
        if series.pools_levels:  # the groups' mean level is free
            weights = system.left_out(np.ones((1, len(rows))))[0, 0]
            shift = weights @ errors / weights.sum()
            fixed, errors = fixed + shift, errors - shift
        scores, precisions = system.left_out(errors[None])[:, 0]
        logs = fixed + errors - chance * scores
        if step == _STEPS_WITHOUT_NOISE:  # the irregular's variance, by the method of moments
            expected = np.exp(logs - irregular * scores + variances / 2)
            excess = rows.group_means((counts - expected) ** 2 - expected)
            excess = np.maximum(excess / rows.group_means(expected**2), 0)[rows.group]
            irregular = np.maximum(irregular, np.log1p(excess) * (bursts == 0))
            logs = np.log(means) - variances / 2
        if series.pools_levels and step >= 2:
            variances = (variances + np.clip(chance - chance**2 * precisions, 0, 2)) / 2
        means = means * np.exp(np.clip(logs + variances / 2 - np.log(means), -1, 1))
    return means, variances


def _shared_log_means(series: Series, offset: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the log means of a Poisson regression on all that the groups have in common."""
    rows, sizes = series.fitted, series.log_sizes
    years = rows.calendar.years(rows.time)
    years = years - years.mean()
    # Each block of the design is scaled so that its coefficients have Normal(0, 1) priors.
    blocks = [np.c_[np.full(len(rows), 10), 0.05 * years, columns]]
    blocks.append(0.05 * sums_into(rows.time - rows.time.min()).T)
    for column in series.columns:
        dummies = sums_into(column.of_group[rows.group]).T
        blocks += [dummies, 0.02 * dummies * years[:, None]]
    design = sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")
    logs = offset + np.nan_to_num(sizes, nan=np.nanmin(sizes))[rows.group]
    logs += np.log(rows.outcome.sum()) - special.logsumexp(logs)
    weights, prior = np.zeros(design.shape[1]), sparse.eye_array(design.shape[1])
    for _ in range(2 * _NEWTON_STEPS):
        means = np.exp(logs)
        # A large count says no more of what is common than one of 20 does.
        worth = 1 / (1 + means / 20)
        information = (design.T * (worth * means)) @ design + prior
        score = design.T @ (worth * (rows.outcome - means)) - weights
        step = sparse.linalg.spsolve(information.tocsc(), score)
        step /= max(abs(design @ step).max() / 2, 1)
        weights, logs = weights + step, logs + design @ step
    unpooled = np.log(rows.group_means(rows.outcome) + 0.01) - rows.group_means(logs)
    return logs + np.where(np.isnan(sizes), unpooled, 0)[rows.group]


def _likeliest(
    rows: Rows,
    errors: np.ndarray,
    noise: np.ndarray,
    columns: np.ndarray,
    sds: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the multiple of a trend's sds, and the sd of its first level, that fit best."""
    per_year = rows.calendar.per_year
    multiples, starts = (x.ravel() for x in np.meshgrid([0.5, 1, 1.5], 3 / 1.6 ** np.arange(8)))
    candidates = sds * np.clip(multiples, _LEAST_LEVEL_SD / per_year**0.5 / sds[0, 0], 2)[:, None]
    system = _trend_system(rows, candidates, noise, starts, columns)
    innovations, variances = system.one_step(errors[None])
    best = (innovations**2 / variances + np.log(variances)).sum(axis=1).argmin()
    return candidates[[best]], starts[[best]]


def first_levels(series: Series) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's weight in an estimate of its group's first level, and its variance."""
    rows, fit = series.fitted, _rough_trend(series)
    system = _trend_system(rows, fit.sds[None], fit.noise + fit.sds[3] ** 2, 0.0)
    weights = system.left_out(np.ones((1, len(rows))))[0, 0]
    precision = np.bincount(rows.group, weights)
    return weights / precision[rows.group], 1 / precision


def group_scores(series: Series, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the score and the precision of each column's coefficient, as groups by columns."""
    fit = _rough_trend(series)
    errors, X = np.split(fit.whitened(np.c_[fit.errors(), columns]), [1], axis=1)
    by_group = sums_into(fit.rows.group)
    return by_group @ (X * errors), by_group @ X**2 + 1e-9 / fit.sds[0] ** 2


@functools.lru_cache(maxsize=1)
def _rough_trend(series: Series) -> RoughRegression:
    return RoughRegression(series, series.known_columns)


class RoughRegression:
    """Generalised least squares, with a damped trend in each group.

    A panel of enough groups has an effect for each period. Its four sds are at their maximum
    likelihood.
    """

    def __init__(self, series: Series, columns: np.ndarray, fewest_groups: int = 2) -> None:
        self.series, self.rows = series, series.fitted
        rows, likelihood, change = series.fitted, series.likelihood, series.scales.change
        self.noise = likelihood.sampling_variance[series.rows.known] + series.dip_variance
        both = np.c_[likelihood.working_response - series.marked_shifts, columns]
        both = rows.within_groups(both)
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
        squares = np.minimum(self.whitened(self.errors()[:, None])[:, 0] ** 2, 9)
        group = self.rows.group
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
