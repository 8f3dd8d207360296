"""What StateSpace samples in coordinates of its own. None of this changes the model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from bayes_rs.core import graph
from bayes_rs.deferred import Tensor, pm, pt
from bayes_rs.formulas.priors import Parameter
from bayes_rs.models.regression import least_squares_slope
from bayes_rs.models.state_space.options import Options
from bayes_rs.models.state_space.structure import State, StateEquation, wave_matrix
from bayes_rs.tables.rows import Rows

# The share of `log_volatility_sd` that a group whose counts come in bursts has.
_BURSTY_SHARE = 0.1


def slope(model: Options, rows: Rows, spec: Parameter, value: Mapping[str, Tensor]) -> Tensor:
    """The less the level wanders, the more the data say of the slope."""
    fitted = rows.take(rows.known)
    if rows.groups:
        return _common_slope(model, rows, spec, value)
    guess, spread = least_squares_slope(
        fitted, model.working_response(rows), [*_designs(model, fitted)]
    )
    noise = value.get("sigma_irregular", 0.0) ** 2 + value.get("dispersion", 0.0)
    variance, span = spread * (noise + model.chance(rows)[rows.known].mean()), np.ptp(fitted.time)
    return graph.guided(spec, guess, 1 / (variance + _wandering(value, "sigma", span)))


def _wandering(value: Mapping[str, Tensor], sigma: str, span: float) -> Tensor:
    """The variance that a moving level and a damped slope give the mean change over a span."""
    variance = value.get(f"{sigma}_level", 0.0) ** 2 / span
    if "damping" in value:
        damping = value["damping"]
        shock = value.get(f"{sigma}_slope", 0.0)
        variance += shock**2 / ((1 - damping) ** 2 * span + 1 - damping**2)
    return variance


def _common_slope(
    model: Options, rows: Rows, spec: Parameter, value: Mapping[str, Tensor]
) -> Tensor:
    """Only where the groups share a damped slope, whose swings can stand in for it."""
    if not {"damping", "sigma_shared_slope"} <= set(value) or model.catch_up:
        return graph.parameter(spec)
    fitted = rows.take(rows.known)
    time = fitted.time - fitted.group_means(fitted.time)[fitted.group]
    response, span = model.working_response(rows), np.ptp(fitted.time)
    noise = (
        rows.group_means(model.chance(rows))[fitted.group] + model.scales(rows).change ** 2 / 100
    )
    weights = 1 / noise
    guess = (weights * time) @ response / ((weights * time) @ time)
    own = _wandering(value, "sigma", span) + value["slope_sd"] ** 2
    variance = own / len(fitted.groups) + _wandering(value, "sigma_shared", span)
    return graph.guided(spec, guess, 1 / (variance + 1 / ((weights * time) @ time)))


def volatility(model: Options, rows: Rows, value: Mapping[str, Tensor]) -> Tensor:
    """How much larger than typical each group's own shocks are: LogNormal(0, log_volatility_sd).

    The data fix a group's volatility times the common sds, so the guess at it moves against those.
    """
    if rows.groups:
        graph.add_groups(rows.groups)
    if "log_volatility_sd" not in value:
        return 1.0
    group, changes, chance = _changes(model, rows)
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
    precision = np.where(model.burst_dispersions(rows) > 0, 0, precision)
    logs = graph.pooled("volatility", 0.0, value["log_volatility_sd"], guess, precision)
    if model.bursts(rows):  # a group's bursts are no sign that its trend moves more than others'
        logs = logs * np.where(model.burst_dispersions(rows) > 0, _BURSTY_SHARE, 1.0)
    return pm.Deterministic("volatility", pt.exp(logs), dims="group")


def variance_of_changes(value: Mapping[str, Tensor]) -> Tensor:
    """Roughly, from one period to the next in a typical group."""
    weights = {"sigma_level": 1, "sigma_irregular": 2, "sigma_slope": 2}
    return sum(weight * value[name] ** 2 for name, weight in weights.items() if name in value)


def _changes(model: Options, rows: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each adjacent pair of rows: its group, its unexplained change, and chance's variance."""
    response, chance, fitted = (
        model.working_response(rows),
        model.chance(rows)[rows.known],
        rows.take(rows.known),
    )
    later = np.flatnonzero(fitted.steps == 1)
    columns = [
        np.ones((len(later), 1)),
        *(x[later] - x[later - 1] for x in _designs(model, fitted)),
    ]
    X, changes = np.hstack(columns), response[later] - response[later - 1]
    changes = changes - X @ np.linalg.lstsq(X, changes)[0]
    if len(rows.groups) > 2:
        changes -= pd.Series(changes).groupby(fitted.time[later]).transform("median").to_numpy()
    return fitted.group[later], changes, chance[later] + chance[later - 1]


def _designs(model: Options, fitted: Rows) -> Iterator[np.ndarray]:
    yield model.parsed.regressors(fitted.first_draw()).values
    yield from (mark.column(fitted)[:, None] for mark in model.marks(fitted))
    if model.seasonal:
        yield wave_matrix(fitted)


def departures(
    model: Options, rows: Rows, name: str, dim: str, X: np.ndarray, common: Tensor, sd: Tensor
) -> Tensor:
    """Groups by columns of X, each Normal(0, sd), standardised by a rough regression."""
    fitted, chance = rows.take(rows.known), model.chance(rows)[rows.known]
    X, response = (X[0] if X.ndim == 3 else X)[rows.known], model.working_response(rows)
    guess, precision = np.zeros((2, len(rows.groups), X.shape[1]))
    for number, series in enumerate(fitted.series().values()):
        if len(series) < X.shape[1] + 4:
            continue
        moves = np.diff(np.c_[response[series], fitted.time[series], X[series]], axis=0)
        misses = moves[:, 0] - moves[:, 1:] @ np.linalg.lstsq(moves[:, 1:], moves[:, 0])[0]
        # Noise makes changes a moving average, whose coefficient their first correlation gives.
        correlation = np.clip(misses[1:] @ misses[:-1] / (misses @ misses + 1e-300), -0.497, -1e-6)
        memory = (np.sqrt(1 - 4 * correlation**2) - 1) / (2 * correlation)
        for t in range(1, len(moves)):
            moves[t] += memory * moves[t - 1]
        weights = np.linalg.lstsq(moves[:, 1:], moves[:, 0])[0]
        variance = max(
            np.mean((moves[:, 0] - moves[:, 1:] @ weights) ** 2), chance[series].mean(), 1e-300
        )
        guess[number], precision[number] = weights[1:], (moves[:, 2:] ** 2).sum(axis=0) / variance
    own = graph.pooled(name, 0.0, sd, guess - common, precision, ("group", dim))
    return pm.Deterministic(name, own, dims=("group", dim))


def sampled_signal(
    rows: Rows,
    states: list[State],
    equations: Mapping[State, StateEquation],
    Z: np.ndarray,
    mean: Tensor,
    dispersion: Tensor,
) -> Tensor:
    """Z . states in each row, for counts: the Kalman filter can only integrate normal data.

    The first state must be the level. It comes last here, and takes up what the others leave.
    """
    model, into_level = pm.modelcontext(None), equations[states[0]].carries
    logs, size = working_counts(rows)
    guess, precision = logs - mean, pt.as_tensor(1 / (1 / size + dispersion))
    # One cell a period, gaps included, group after group.
    cell = np.cumsum(abs(rows.steps)) - 1
    group = np.repeat(rows.group, abs(rows.steps).astype(int))
    later = (np.diff(group, prepend=-1) == 0).astype(float)
    nothing, row_of = np.zeros(len(group)), np.zeros(len(group), int)
    row_of[cell] = np.arange(len(rows))
    model.add_coord("cell", length=len(group))
    if "row" not in model.coords:
        model.add_coord("row", length=len(rows))

    def path(i: int, guess: Tensor = nothing, precision: Tensor = nothing) -> Tensor:
        carries, shock, start = equations[states[i]]
        if isinstance(shock, float) and shock == 0:
            if isinstance(start, float) and start == 0:
                return pt.zeros(len(group))
            unit = graph.starting_at(
                pm.Normal(f"state_{i}_raw", dims="group" if rows.groups else None)
            )
            return graph.by_row(start * unit, group) + nothing
        shock, start = (graph.by_row(pt.as_tensor(sd), group) for sd in (shock, start))
        sd = later * shock + (1 - later) * (start + 1e-9)
        carry = later * carries[states[i]]
        return graph.latent_path(f"state_{i}_raw", carry, sd, guess, precision, "cell")

    signal = pt.zeros(len(rows))
    for i in range(1, len(states)):
        values = path(i)
        if states[i] in into_level:  # a slope, which adds up in the level
            lagged = pt.concatenate([values[:1], values[:-1]])
            signal += graph.recurrence(later * into_level[states[0]], later * lagged)[cell]
        else:
            signal += Z[:, i] * values[cell]
    seen = np.isin(np.arange(len(group)), cell)
    level = path(0, (guess - signal)[row_of], seen * precision[row_of])
    return pm.Deterministic("latent", signal + level[cell], dims="row")


def working_counts(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Normal stand-ins for the log counts, and the mean counts that they are linearised at.

    That is the count itself where it is large, and the mean of its neighbours where it is small.
    """
    counts = pd.Series(np.nan_to_num(rows.outcome))
    nearby = (
        counts.groupby(rows.group).transform(lambda y: y.rolling(25, 1, center=True).mean()) + 0.05
    )
    size = (nearby + (counts - nearby) * nearby / (nearby + 20)).to_numpy()
    return np.log(size) + counts.to_numpy() / size - 1, size
