"""What StateSpace samples in coordinates of its own. None of this changes the model."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_rs.deferred import Tensor, pm, pt
from bayes_rs.engine import graph
from bayes_rs.formulas.priors import Parameter, Priors
from bayes_rs.models.regression import least_squares_slope, shape_departures
from bayes_rs.models.state_space.series import Series

# The share of `log_volatility_sd` that a group whose counts come in bursts has.
_BURSTY_SHARE = 0.1


def slope(series: Series, spec: Parameter, value: Mapping[str, Tensor]) -> Tensor:
    """Add the long-run slope, standardised by what the data say of it.

    The less the level wanders, the more the data say of the slope.
    """
    rows, fitted = series.rows, series.fitted
    if rows.groups:
        return _common_slope(series, spec, value)
    guess, spread = least_squares_slope(
        fitted, series.likelihood.working_response, [series.known_columns]
    )
    noise = value.get("sigma_irregular", 0.0) ** 2 + value.get("dispersion", 0.0)
    variance = spread * (noise + series.likelihood.sampling_variance[rows.known].mean())
    span = np.ptp(fitted.time)
    return graph.guided(spec, guess, 1 / (variance + _trend_variance(value, "sigma", span)))


def _trend_variance(value: Mapping[str, Tensor], sigma: str, span: float) -> Tensor:
    """Return the variance that a moving level and damped slope give a span's mean change."""
    variance = value.get(f"{sigma}_level", 0.0) ** 2 / span
    if "damping" in value:
        damping = value["damping"]
        shock = value.get(f"{sigma}_slope", 0.0)
        variance += shock**2 / ((1 - damping) ** 2 * span + 1 - damping**2)
    return variance


def _common_slope(series: Series, spec: Parameter, value: Mapping[str, Tensor]) -> Tensor:
    """Add a panel's common slope.

    Only where the groups share a damped slope, whose swings can stand in for it.
    """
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
    of_one_group = _trend_variance(value, "sigma", span) + value["slope_sd"] ** 2
    variance = of_one_group / len(fitted.groups) + _trend_variance(value, "sigma_shared", span)
    return graph.guided(spec, guess, 1 / (variance + 1 / ((weights * time) @ time)))


def volatility(series: Series, value: Mapping[str, Tensor]) -> Tensor:
    """Add how much larger than typical each group's shocks are: LogNormal(0, log_volatility_sd).

    The data fix a group's volatility times the common sds, so the guess at it moves against those.
    """
    rows = series.rows
    group, changes, chance = _changes(series)
    periods = np.bincount(group, minlength=len(rows.groups))
    total, chance = (
        np.bincount(group, x, len(periods)) / np.maximum(periods, 1) for x in (changes**2, chance)
    )
    excess = np.maximum(total - chance, np.maximum(0.1 * total, 1e-3 * total.mean()) + 1e-300)
    # Changes that chance could have made say next to nothing of a group's volatility.
    blur = 2 * chance * np.sqrt(3 / np.maximum(periods, 1))
    clear = np.maximum(total - chance - blur, 0)
    guess = (np.log(excess + blur) - pt.log(variance_of_changes(value) + blur)) / 2
    precision = 1.5 * periods * (clear / (clear + chance + 1e-300)) ** 2
    precision = np.where(series.likelihood.dispersions > 0, 0, precision)
    logs = graph.pooled("volatility", 0.0, value["log_volatility_sd"], guess, precision)
    if rows.search.bursts:  # a group's bursts are no sign that its trend moves more than others'
        logs = logs * np.where(series.likelihood.dispersions > 0, _BURSTY_SHARE, 1.0)
    return pm.Deterministic("volatility", pt.exp(logs), dims="group")


def variance_of_changes(value: Mapping[str, Tensor]) -> Tensor:
    """Return the rough variance of a typical group's change from one period to the next."""
    weights = {"sigma_level": 1, "sigma_irregular": 2, "sigma_slope": 2}
    return sum(weight * value[name] ** 2 for name, weight in weights.items() if name in value)


def _changes(series: Series) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each adjacent pair's group, unexplained change, and variance from chance."""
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


def group_coefficients(
    series: Series, name: str, dim: str, X: np.ndarray, common: Tensor, sd: Tensor
) -> Tensor:
    """Add groups by columns of X, each Normal(0, sd), standardised by a rough regression."""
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


# Coordinates that take a series' changes as sine waves. None of this changes the model.
#
# In those waves, noise and a wandering level are both independent, so each can be weighed alone.

# The cost of turning a series into waves grows with the square of its length.
_MOST_WAVES = 300


def _sine_waves(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the waves in which changes of white noise are independent, and their variance."""
    angles = np.pi * np.arange(1, count + 1) / (count + 1)
    waves = np.sqrt(2 / (count + 1)) * np.sin(np.arange(1, count + 1)[:, None] * angles)
    return waves, 2 - 2 * np.cos(angles)


def _variance_by_wave(value: Mapping[str, Tensor], roughness: np.ndarray) -> Tensor:
    variance = (
        value.get("sigma_level", 0.0) ** 2 + roughness * value.get("sigma_irregular", 0.0) ** 2
    )
    if "sigma_slope" in value:
        damping = value.get("damping", 1.0)
        variance += value["sigma_slope"] ** 2 / ((1 - damping) ** 2 + damping * roughness)
    return variance


def coefficients(series: Series, priors: Priors, value: Mapping[str, Tensor]) -> Tensor:
    """Add `beta`, in special coordinates for one series with an effect that builds up or wears off.

    The slower the effect, the more a wandering level can stand in for it.
    """
    model, rows, fitted = series.model, series.rows, series.fitted
    X = model.parsed.regressors(rows.first_draw())
    if not X.shapes or rows.groups or "sigma_irregular" not in value or len(fitted) > _MOST_WAVES:
        return graph.parameter(priors["beta"])
    waves, roughness = _sine_waves(len(fitted) - 1)
    rotation = waves @ np.diff(np.eye(len(rows))[rows.known], axis=0)
    others = [fitted.time[:, None]] if model.slope else []
    others += [series.waves.at(fitted.time)] if series.waves.names else []
    if others:  # what those could explain says nothing of beta
        basis = np.linalg.qr(waves @ np.diff(np.hstack(others), axis=0))[0]
        rotation -= basis @ (basis.T @ rotation)
    columns = list((rotation @ X.centred).T)
    for i, departure in shape_departures(X, priors).items():
        columns[i] = columns[i] + rotation @ departure
    chance = (series.likelihood.sampling_variance[rows.known] + series.dip_variance).mean()
    weights = 1 / pt.sqrt(_variance_by_wave(value, roughness) + chance * roughness)
    target = weights * (rotation[:, rows.known] @ series.likelihood.working_response)
    return graph.linear_block([priors["beta"]], (pt.stack(columns) * weights).T, target)[0]


def shared_changes(
    series: Series, value: Mapping[str, Tensor], mean: Tensor, volatility: Tensor
) -> Tensor:
    """Add the changes of the shared path, in a panel whose groups have nearly every period."""
    changes, waves, precision = _common_waves(series, value, mean, volatility)
    sigma, seen, slope = value["sigma_shared_level"], waves @ changes, 0.0
    if "sigma_shared_irregular" in value:
        sigma = pt.sqrt(
            sigma**2 + _sine_waves(len(waves))[1] * value["sigma_shared_irregular"] ** 2
        )
    if "sigma_shared_slope" in value:
        slope = _slope_waves(len(waves), value, seen, precision / (1 + sigma**2 * precision))
        pm.Deterministic("shared_slope", waves @ slope, dims="period")
    return waves @ graph.pooled("shared_change", slope, sigma, seen, precision, "period")


def _common_waves(
    series: Series, value: Mapping[str, Tensor], mean: Tensor, volatility: Tensor
) -> tuple[Tensor, np.ndarray, Tensor]:
    """Return the groups' mean changes; sine waves; and how precisely the first show each wave.

    The data say far more of the slow waves than of the quick ones, and most where a group is
    steady.
    """
    rows = series.rows
    count = int(np.ptp(series.fitted.time))
    waves, roughness = _sine_waves(count)
    chance = rows.group_means(series.likelihood.sampling_variance) + value.get("dispersion", 0.0)
    weights = 1 / (volatility**2 * variance_of_changes(value) + 2 * chance)
    weights = weights / weights.sum()
    fitted = mean if rows.known.all() else mean[np.flatnonzero(rows.known)]
    misses = series.likelihood.working_response - fitted
    # The row that each group's change into each period leads to. Row 0 stands for none.
    later, known = np.zeros((len(rows.groups), count), int), series.fitted
    follows = np.flatnonzero(known.steps == 1)
    later[known.group[follows], known.time[follows] - known.time.min() - 1] = follows
    present = weights[:, None] * (1.0 * (later > 0))
    changes = (misses[later.ravel()] - misses[np.maximum(later - 1, 0).ravel()]).reshape(
        later.shape
    )
    common = (present * changes).sum(axis=0) / (present.sum(axis=0) + 1e-12)

    of_one_group = _variance_by_wave(value, roughness)
    variance = ((weights * volatility) ** 2).sum() * of_one_group + (
        weights**2 * chance
    ).sum() * roughness
    variance += (weights**2).sum() * (value.get("slope_sd", 0.0) * waves.sum(axis=0)) ** 2
    return common, waves, 1 / variance


def _slope_waves(
    count: int, value: Mapping[str, Tensor], seen: Tensor, precision: Tensor
) -> Tensor:
    """Add the sine waves of the shared slope, an AR(1), which are `seen` with that precision.

    Given its values just before the first period and just after the last, those waves are
    independent. So the two ends are sampled, and then each wave. A random walk starts from 0.
    """
    waves, roughness = _sine_waves(count)
    shock, damping = value["sigma_shared_slope"], value.get("damping", 1.0)
    stiffness = (1 - damping) ** 2 + damping * roughness
    from_first, from_last = (damping * waves[:, end] / stiffness for end in (0, -1))
    weights = precision / (1 + precision * shock**2 / stiffness)

    def end(name: str, mean: Tensor, sd: Tensor, shape: Tensor, misses: Tensor) -> Tensor:
        information = (weights * shape**2).sum()
        guess = (weights * shape * misses).sum() / information
        return graph.pooled(name, mean, sd, guess, information)

    first, carried, spread = 0.0, 0.0, (count + 1.0) ** 0.5
    if not isinstance(damping, float):
        carried, stationary = damping ** (count + 1), 1 / pt.sqrt(1 - damping**2)
        first = end("first_slope", 0.0, shock * stationary, from_first + carried * from_last, seen)
        spread = stationary * pt.sqrt(1 - carried**2)
    last = end("last_slope", carried * first, shock * spread, from_last, seen - first * from_first)
    mean, sd = first * from_first + last * from_last, shock / pt.sqrt(stiffness)
    return graph.pooled("shared_slope", mean, sd, seen, precision, "period")
