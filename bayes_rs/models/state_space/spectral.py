"""Coordinates that take a series' changes as sine waves. None of this changes the model.

In those waves, noise and a wandering level are both independent, so each can be weighed alone.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bayes_rs.core import graph
from bayes_rs.deferred import Tensor, pm, pt
from bayes_rs.formulas.priors import Priors
from bayes_rs.models import shapes
from bayes_rs.models.state_space.coordinates import variance_of_changes
from bayes_rs.models.state_space.series import Series

# The cost of turning a series into waves grows with the square of its length.
_MOST_WAVES = 300


def _sine_waves(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Those in which so many changes of white noise are independent; and their variance in each."""
    angles = np.pi * np.arange(1, count + 1) / (count + 1)
    waves = np.sqrt(2 / (count + 1)) * np.sin(np.arange(1, count + 1)[:, None] * angles)
    return waves, 2 - 2 * np.cos(angles)


def _variance_by_wave(value: Mapping[str, Tensor], roughness: np.ndarray) -> Tensor:
    found = value.get("sigma_level", 0.0) ** 2 + roughness * value.get("sigma_irregular", 0.0) ** 2
    if "sigma_slope" in value:
        damping = value.get("damping", 1.0)
        found += value["sigma_slope"] ** 2 / ((1 - damping) ** 2 + damping * roughness)
    return found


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
    for i, departure in shapes.departures(X, priors).items():
        columns[i] = columns[i] + rotation @ departure
    chance = (series.likelihood.sampling_variance[rows.known] + series.dip_variance).mean()
    weights = 1 / pt.sqrt(_variance_by_wave(value, roughness) + chance * roughness)
    target = weights * (rotation[:, rows.known] @ series.likelihood.working_response)
    return graph.linear_block([priors["beta"]], (pt.stack(columns) * weights).T, target)[0]


def shared_changes(
    series: Series, value: Mapping[str, Tensor], mean: Tensor, volatility: Tensor
) -> Tensor:
    """Those of `shared.py`, for a panel in which the groups have nearly every period."""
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
    """The groups' mean changes; sine waves; and how precisely the first show each wave.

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

    own = _variance_by_wave(value, roughness)
    variance = ((weights * volatility) ** 2).sum() * own + (weights**2 * chance).sum() * roughness
    variance += (weights**2).sum() * (value.get("slope_sd", 0.0) * waves.sum(axis=0)) ** 2
    return common, waves, 1 / variance


def _slope_waves(
    count: int, value: Mapping[str, Tensor], seen: Tensor, precision: Tensor
) -> Tensor:
    """The sine waves of the shared slope, an AR(1), which are `seen` with that precision.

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
