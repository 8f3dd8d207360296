"""How far the findings would move if the model allowed for what a check has found.

A failed check that would move nothing by much goes to a report's annex.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from bayes_rs.core.findings import Topic
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.pointwise import rough_residuals
from bayes_rs.engine.sampling.trace import scalars
from bayes_rs.questions.checks.parameters import Role, roles
from bayes_rs.questions.checks.residuals import autocorrelations, predictive_check, step_scores

# An interval matters if it should be wider or narrower by these factors, and an estimate if it
# moves by so many of its sds, which is a quarter of its interval.
_WIDER, _NARROWER, _SDS = 1.25, 0.67, 1.0
# A pattern matters too if so much of the residuals' variance could be foreseen from it.
_FORESEEN = 0.25
# The share of rows that are 0 matters if the model misses it by this much.
_ZEROS = 0.05
# A group that is a smaller share of the total than this does not move the total's forecast.
_SHARE = 0.05
# Counts with a lower mean are mostly 0 or 1, and tests that are made for normal residuals misfire.
_SPARSE = 2
_DRAWS, _MOST_PERIODS, _MOST_STARTS = 400, 20, 5


def sparse_groups(fit: Fit) -> list[str]:
    """Return the groups whose counts are too small for their residuals to show a pattern."""
    rows = inference_of(fit).rows
    means = zip(rows.groups, rows.group_means(rows.outcome), strict=False)
    return [name for name, mean in means if rows.kind.is_count and mean < _SPARSE]


def changes_intervals(factor: float) -> bool:
    """Return whether it matters that the intervals should be so many times as wide."""
    return not _NARROWER < factor < _WIDER


def width_for_coverage(coverage: float) -> float:
    """Return how many times as wide normal 90% intervals should be, if they cover that share."""
    return float(stats.norm.isf(0.05) / stats.norm.isf((1 - np.clip(coverage, 0.01, 0.999)) / 2))


def failure_matters(fit: Fit, test: str, statistics: pd.Series) -> bool:
    """Return whether a failed test of the residuals, with its statistic by series, matters."""
    inference = inference_of(fit)
    if test == "ljung_box":
        table = autocorrelations(fit).reset_index()
        table = table[~table["group"].isin(sparse_groups(fit))] if "group" in table else table
        lags = table["lag"].max()
        # The variance of a mean under those correlations (Newey and West 1987), which is what an
        # effect or a trend is. Chance alone gives each squared correlation a mean of 1 / n.
        table["added"] = 2 * (1 - table["lag"] / (lags + 1)) * table["acf"]
        table["foreseen"] = table["acf"] ** 2 - (table["bound"] / 1.96) ** 2
        added, foreseen = table.groupby("lag")[["added", "foreseen"]].mean().sum()
        return bool(1 + added >= _WIDER**2 or foreseen >= _FORESEEN)
    if test == "heteroscedasticity":  # the last third's sd, against the one that serves for all
        ratio = np.exp(np.log(statistics).mean())
        return changes_intervals(np.sqrt(2 * ratio / (1 + ratio)))
    if test == "normality":
        rows = inference.rows
        is_sparse = np.isin(rows.groups or [""], sparse_groups(fit))[rows.group]
        sizes = abs(rough_residuals(inference))[~is_sparse | is_sparse.all()]
        return changes_intervals(np.nanquantile(sizes, 0.95) / stats.norm.isf(0.025))
    check = predictive_check(fit)
    return bool(abs((check.observed == 0).mean() - (check.replicated == 0).mean()) >= _ZEROS)


def moved_by_odd_periods(fit: Fit, numbers: np.ndarray, lasts: np.ndarray) -> list[str]:
    """Return the estimates that would move much if one of those rows had a step or a pulse."""
    sizes = shifts_by_odd_periods(fit, numbers, lasts)
    return sizes[sizes >= _SDS].sort_values(ascending=False).index.tolist()


def shifts_by_odd_periods(fit: Fit, numbers: np.ndarray, lasts: np.ndarray) -> pd.Series:
    """Return the most that each estimate would move, in sds, with a term for one of those rows.

    Given a draw, such a term with a flat prior multiplies the likelihood by exp(s^2 / 2V) /
    sqrt(V), where s is its score and V the score's variance. The draws are reweighted by that.
    """
    inference, numbers, lasts = inference_of(fit), numbers[:_MOST_PERIODS], lasts[:_MOST_PERIODS]

    def log_weights(distribution: Any) -> np.ndarray:
        scores = step_scores(distribution, inference.rows)[..., numbers]
        pulse, of_pulse, step, of_step, _ = scores.swapaxes(0, 1)
        score, variance = np.where(lasts, step, pulse), np.where(lasts, of_step, of_pulse)
        return (score**2 / variance - np.log(variance)) / 2

    role, kept = roles(inference), inference.kept(_DRAWS)
    draws = scalars(inference.posterior, inference.reported)
    estimates = {name: x.ravel()[kept] for name, x in draws.items() if role[name] is Role.ESTIMATE}
    table = pd.DataFrame(estimates, kept).loc[:, lambda x: x.std() > 0]
    weights = special.softmax(inference.collect(log_weights, _DRAWS), axis=0)
    shifts = abs(weights.T @ ((table - table.mean()) / table.std()).to_numpy())
    # Uneven weights give a shift by chance, but a few that take all mean another posterior.
    noise = np.minimum(np.sqrt((weights**2).sum(axis=0)), 0.25)[:, None]
    return pd.Series((shifts - 2 * noise * (table.shape[1] > 10)).max(axis=0), table.columns)


def steps_beside_interventions(fit: Fit) -> dict[str, int]:
    """Return each intervention that has a step within a year of its start, with the step's period.

    Such a step may be one that the model marked. Or else the intervention's coefficient has taken
    up most of it, so its score is tested with the parameters integrated out: the information is
    then the mean of the score's variance given a draw, less its variance between the draws.
    """
    inference, near = inference_of(fit), {}
    rows = inference.rows
    for X in (formula.regressors(rows) for formula in fit.model.formulas):
        for column, kind, values in zip(X.columns, X.kinds, X.fitted.T, strict=True):
            starts = np.flatnonzero((values != 0) & (np.roll(values, 1) == 0) & (rows.steps > 0))
            # In a large panel, one group's step does little to an effect that many show.
            if kind in ("indicator", "phased") and 0 < len(starts) <= _MOST_STARTS:
                gaps = abs(rows.time - rows.time[starts, None])
                is_near = (gaps > 0) & (gaps <= rows.calendar.per_year) & (rows.steps > 0)
                near[column.label] = (is_near & (rows.group == rows.group[starts, None])).any(
                    axis=0
                )
    if not near or len(rows.measures) > 1:
        return {}
    scores = inference.collect(lambda x: step_scores(x, rows)[:, 2:4], _DRAWS // 2)
    score, variance = scores.mean(axis=0)
    z = abs(score) / np.sqrt(np.maximum(variance - scores[:, 0].var(axis=0), 0.2 * variance))
    for step in (*fit.model.marked_steps(inference), *fit.model.late_steps(inference)):
        z[(rows.group == step.group) & (rows.time == step.time)] = np.inf
    return {
        term: int(rows.time[is_near][z[is_near].argmax()])
        for term, is_near in near.items()
        if is_near.any() and z[is_near].max() > stats.norm.isf(0.025 / is_near.sum())
    }


def topic_of_odd_periods(fit: Fit, numbers: np.ndarray, lasts: np.ndarray) -> Topic:
    """Return what odd periods that move no estimate still bear on: a forecast, or progress."""
    rows = inference_of(fit).rows
    sizes = abs(rows.group_means(rows.outcome))
    is_recent = rows.time[numbers] > rows.time.max() - max(rows.calendar.per_year, 3)
    if sizes[np.unique(rows.group[numbers[is_recent]])].sum() >= _SHARE * sizes.sum():
        return Topic.FORECAST
    # Progress is told of a group by itself, unless it is only a cell of a breakdown.
    is_told = ~np.isin(rows.groups or [""], sparse_groups(fit))
    if rows.group_parts and not rows.naming_column:
        is_told = sizes >= _SHARE * sizes.sum()
    moves_progress = (lasts | is_recent) & is_told[rows.group[numbers]]
    return Topic.PROGRESS if moves_progress.any() else Topic.NONE
