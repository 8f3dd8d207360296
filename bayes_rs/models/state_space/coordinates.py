"""What StateSpace samples in coordinates of its own. None of this changes the model."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_rs.core import graph
from bayes_rs.deferred import Tensor, pm, pt
from bayes_rs.formulas.priors import Parameter
from bayes_rs.models.regression import least_squares_slope
from bayes_rs.models.state_space.series import Series

# The share of `log_volatility_sd` that a group whose counts come in bursts has.
_BURSTY_SHARE = 0.1


def slope(series: Series, spec: Parameter, value: Mapping[str, Tensor]) -> Tensor:
    """The less the level wanders, the more the data say of the slope."""
    rows, fitted = series.rows, series.fitted
    if rows.groups:
        return _common_slope(series, spec, value)
    guess, spread = least_squares_slope(
        fitted, series.likelihood.working_response, [series.known_columns]
    )
    noise = value.get("sigma_irregular", 0.0) ** 2 + value.get("dispersion", 0.0)
    variance, span = (
        spread * (noise + series.likelihood.sampling_variance[rows.known].mean()),
        np.ptp(fitted.time),
    )
    return graph.guided(spec, guess, 1 / (variance + _wandering(value, "sigma", span)))


def _wandering(value: Mapping[str, Tensor], sigma: str, span: float) -> Tensor:
    """The variance that a moving level and a damped slope give the mean change over a span."""
    variance = value.get(f"{sigma}_level", 0.0) ** 2 / span
    if "damping" in value:
        damping = value["damping"]
        shock = value.get(f"{sigma}_slope", 0.0)
        variance += shock**2 / ((1 - damping) ** 2 * span + 1 - damping**2)
    return variance


def _common_slope(series: Series, spec: Parameter, value: Mapping[str, Tensor]) -> Tensor:
    """Only where the groups share a damped slope, whose swings can stand in for it."""
    if not {"damping", "sigma_shared_slope"} <= set(value) or series.model.catch_up:
        return graph.parameter(spec)
    rows, fitted = series.rows, series.fitted
    time = fitted.time - fitted.group_means(fitted.time)[fitted.group]
    response, span = series.likelihood.working_response, np.ptp(fitted.time)
    noise = (
        rows.group_means(series.likelihood.sampling_variance)[fitted.group]
        + series.scales.change**2 / 100
    )
    weights = 1 / noise
    guess = (weights * time) @ response / ((weights * time) @ time)
    own = _wandering(value, "sigma", span) + value["slope_sd"] ** 2
    variance = own / len(fitted.groups) + _wandering(value, "sigma_shared", span)
    return graph.guided(spec, guess, 1 / (variance + 1 / ((weights * time) @ time)))


def volatility(series: Series, value: Mapping[str, Tensor]) -> Tensor:
    """How much larger than typical each group's own shocks are: LogNormal(0, log_volatility_sd).

    The data fix a group's volatility times the common sds, so the guess at it moves against those.
    """
    rows = series.rows
    group, changes, chance = _changes(series)
    periods = np.bincount(group, minlength=len(rows.groups))
    total, chance = (
        np.bincount(group, x, len(periods)) / np.maximum(periods, 1) for x in (changes**2, chance)
    )
    own = np.maximum(total - chance, np.maximum(0.1 * total, 1e-3 * total.mean()) + 1e-300)
    # Changes that chance could have made say next to nothing of a group's volatility.
    blur = 2 * chance * np.sqrt(3 / np.maximum(periods, 1))
    clear = np.maximum(total - chance - blur, 0)
    guess = (np.log(own + blur) - pt.log(variance_of_changes(value) + blur)) / 2
    precision = 1.5 * periods * (clear / (clear + chance + 1e-300)) ** 2
    precision = np.where(series.likelihood.dispersions > 0, 0, precision)
    logs = graph.pooled("volatility", 0.0, value["log_volatility_sd"], guess, precision)
    if rows.search.bursts:  # a group's bursts are no sign that its trend moves more than others'
        logs = logs * np.where(series.likelihood.dispersions > 0, _BURSTY_SHARE, 1.0)
    return pm.Deterministic("volatility", pt.exp(logs), dims="group")


def variance_of_changes(value: Mapping[str, Tensor]) -> Tensor:
    """Roughly, from one period to the next in a typical group."""
    weights = {"sigma_level": 1, "sigma_irregular": 2, "sigma_slope": 2}
    return sum(weight * value[name] ** 2 for name, weight in weights.items() if name in value)


def _changes(series: Series) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each adjacent pair of rows: its group, its unexplained change, and chance's variance."""
    rows, fitted, response = series.rows, series.fitted, series.likelihood.working_response
    chance, is_calm = series.likelihood.sampling_variance[rows.known], series.dip_variance == 0
    is_calm = is_calm & np.roll(is_calm, 1)
    is_used = (fitted.steps == 1) & is_calm
    later = np.flatnonzero(is_used if is_used.sum() > 2 else fitted.steps == 1)
    X = np.c_[np.ones(len(later)), series.known_columns[later] - series.known_columns[later - 1]]
    changes = response[later] - response[later - 1]
    changes = changes - X @ np.linalg.lstsq(X, changes)[0]
    if len(rows.groups) > 2:
        changes -= pd.Series(changes).groupby(fitted.time[later]).transform("median").to_numpy()
    return fitted.group[later], changes, chance[later] + chance[later - 1]


def departures(
    series: Series, name: str, dim: str, X: np.ndarray, common: Tensor, sd: Tensor
) -> Tensor:
    """Groups by columns of X, each Normal(0, sd), standardised by a rough regression."""
    rows, fitted = series.rows, series.fitted
    chance = series.likelihood.sampling_variance[rows.known]
    X, response = (X[0] if X.ndim == 3 else X)[rows.known], series.likelihood.working_response
    guess, precision = np.zeros((2, len(rows.groups), X.shape[1]))
    for number, members in enumerate(fitted.series().values()):
        if len(members) < X.shape[1] + 4:
            continue
        moves = np.diff(np.c_[response[members], fitted.time[members], X[members]], axis=0)
        misses = moves[:, 0] - moves[:, 1:] @ np.linalg.lstsq(moves[:, 1:], moves[:, 0])[0]
        # Noise makes changes a moving average, whose coefficient their first correlation gives.
        correlation = np.clip(misses[1:] @ misses[:-1] / (misses @ misses + 1e-300), -0.497, -1e-6)
        memory = (np.sqrt(1 - 4 * correlation**2) - 1) / (2 * correlation)
        for t in range(1, len(moves)):
            moves[t] += memory * moves[t - 1]
        weights = np.linalg.lstsq(moves[:, 1:], moves[:, 0])[0]
        variance = max(
            np.mean((moves[:, 0] - moves[:, 1:] @ weights) ** 2), chance[members].mean(), 1e-300
        )
        guess[number], precision[number] = weights[1:], (moves[:, 2:] ** 2).sum(axis=0) / variance
    by_group = graph.pooled(name, 0.0, sd, guess - common, precision, ("group", dim))
    return pm.Deterministic(name, by_group, dims=("group", dim))
