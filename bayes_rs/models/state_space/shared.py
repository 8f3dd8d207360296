"""What the groups of a panel go through together: shocks to the level, and swings of the slope."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bayes_rs.core import graph
from bayes_rs.core.inference import Inference
from bayes_rs.core.predictive import refuse_new_groups
from bayes_rs.deferred import Tensor, pm, pt
from bayes_rs.errors import InputError
from bayes_rs.models.state_space import spectral
from bayes_rs.models.state_space.options import Options
from bayes_rs.models.state_space.structure import wave_matrix
from bayes_rs.tables.rows import Rows


def shared_path(
    model: Options,
    rows: Rows,
    value: Mapping[str, Tensor],
    mean: Tensor,
    volatility: Tensor,
) -> Tensor:
    """The shared part of each row's level, where `mean` is all the rest that is not noise.

    Integrating this out would tie every group's filter to every other's, at a cost that grows with
    the cube of their number. So it is sampled, and each group is filtered given it.
    """
    first = rows.time[rows.known].min()
    if rows.time.min() < first:
        raise InputError("A panel cannot predict periods before the first that it was fitted to.")
    count = int(rows.time.max() - first)
    pm.modelcontext(None).add_coord("period", length=count)
    if model.marks(rows, shared=True) or rows.known.sum() < len(rows.groups) * (count + 1):
        change = _changes(model, rows, value, count)
    else:
        change = spectral.shared_changes(model, rows, value, mean, volatility)
    path = pt.cumsum(pm.Deterministic("shared_change", change, dims="period"))
    return graph.by_row(pt.concatenate([pt.zeros(1), path]), rows.time - first)


def _changes(model: Options, rows: Rows, value: Mapping[str, Tensor], count: int) -> Tensor:
    """Into each period: a slope, which is damped or a random walk, plus a shock to the level."""
    sigma, slope, first = value["sigma_shared_level"], 0.0, rows.time[rows.known].min()
    guess, precision = _mean_changes(model, rows, count)
    guess = guess - value.get("slope", 0.0)
    if marks := model.marks(rows, shared=True):  # a shock to all is free to be as large as it looks
        sizes = np.zeros(count)
        sizes[[mark.time - first - 1 for mark in marks]] = [2 * mark.size for mark in marks]
        sigma = pt.sqrt(sigma**2 + sizes**2)
    if "sigma_shared_slope" in value:
        shock, damping, later = (
            value["sigma_shared_slope"],
            value.get("damping", 1.0),
            np.arange(count) > 0,
        )
        start = 1.0 if isinstance(damping, float) else 1 / pt.sqrt(1 - damping**2)
        sd, weight = shock * pt.switch(later, 1.0, start), precision / (1 + sigma**2 * precision)
        slope = graph.latent_path("shared_slope", later * damping, sd, guess, weight, "period")
    return graph.pooled("shared_change", slope, sigma, guess, precision, "period")


def _mean_changes(model: Options, rows: Rows, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The groups' mean change into each period, and roughly how precise that is."""
    response, rows = model.working_response(rows), rows.take(rows.known)
    for mark in model.marks(rows):
        twice = sum(other[:2] == mark[:2] for other in model.marks(rows))
        response = response - mark.size / twice * mark.column(rows)
    if model.seasonal:
        waves = np.c_[wave_matrix(rows), np.ones(len(rows))]
        within = response - rows.group_means(response)[rows.group]
        response = response - waves[:, :-1] @ np.linalg.lstsq(waves, within)[0][:-1]
    adjacent = rows.steps == 1
    if not adjacent.any():
        return np.zeros(count), np.zeros(count)
    period, group = (rows.time - rows.time.min() - 1)[adjacent], rows.group[adjacent]
    change = np.diff(response, prepend=0)[adjacent]
    squares = np.bincount(group, (change - change.mean()) ** 2) + 3 * change.var() + 1e-300
    weight = ((np.bincount(group) + 3) / squares)[group]
    precision = np.bincount(period, weight, count)
    return np.bincount(period, weight * change, count) / np.maximum(precision, 1e-300), precision


def extend_draws(
    model: Options, inference: Inference, rows: Rows, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    refuse_new_groups(inference, rows)
    draws, periods = inference.draws(), max(int(rows.time.max() - inference.rows.time.max()), 0)
    return draws | _carried_forward(draws, periods, rng) if "shared_change" in draws else draws


def _carried_forward(
    draws: Mapping[str, np.ndarray], periods: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """The shared path's draws, with more periods simulated onto their end."""
    shocks = rng.standard_normal((2, len(draws["shared_change"]), periods))
    changes, found = draws["sigma_shared_level"][:, None] * shocks[0], {}
    if "shared_slope" in draws:
        slopes = list(draws["shared_slope"].T)
        for shock in shocks[1].T:
            slopes.append(
                draws.get("damping", 1.0) * slopes[-1] + draws["sigma_shared_slope"] * shock
            )
        found["shared_slope"] = np.transpose(slopes)
        changes += found["shared_slope"][:, len(slopes) - periods :]
    return found | {"shared_change": np.hstack([draws["shared_change"], changes])}
