"""What a panel's groups are compared on, draw by draw."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.inference import Inference
from bayes_rs.errors import InputError
from bayes_rs.questions.countries import rates
from bayes_rs.questions.countries.rates import sizes_of
from bayes_rs.tables.totals import add_up, sums_into

# A group against what the other groups have, at the same time and in the same circumstances.

# Groups scatter about their peers' line by about this much in logs. It counts as one more peer.
_USUAL_SCATTER = 0.3


def each_above_the_others(logs: np.ndarray, X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return draws of how far each group's log rate lies above the line of all the others.

    `logs` is draws by groups, and X is groups by circumstances. One regression and its leverages
    give every line. Each slope has the prior Normal(0, 1 / its circumstance's spread), so that a
    few peers give a wide answer and no error.
    """
    draws, peers = len(logs), len(X) - 1
    if peers < 1:
        return np.full(logs.shape, np.nan)
    spreads = X.std(axis=0)
    X = np.c_[np.ones(len(X)), (X - X.mean(axis=0)) / np.where(spreads > 0, spreads, 1)]
    ridge = np.diag([0.0] + [_USUAL_SCATTER**2] * len(spreads))
    solver = X @ np.linalg.inv(X.T @ X + ridge)
    leverage, misses = (solver * X).sum(axis=1), logs - logs @ solver @ X.T
    squares = (logs * misses).sum(axis=1, keepdims=True) - misses**2 / (1 - leverage)
    degrees = max(peers - X.shape[1], 0) + 1
    variance = (np.maximum(squares, 0) + _USUAL_SCATTER**2) / rng.chisquare(degrees, (draws, 1))
    noise = np.sqrt(variance * leverage / (1 - leverage)) * rng.standard_normal(logs.shape)
    return misses / (1 - leverage) + noise.clip(-50, 50)


# Groups compared on their curves of risk, at one level of motorisation.

_DRAWS = 2000


def has_curves(fit: Fit) -> bool:
    return fit.model.has("risk_at") and len(inference_of(fit).rows.groups) > 1


def curves(fit: Fit) -> Any:
    """Return the fit's model, which must give each group a curve of risk against motorisation."""
    if not has_curves(fit):
        raise InputError(
            "A ranking at one motorisation needs a Smeed fit with `group=`, and two or more groups."
        )
    return fit.model


def risks_at(fit: Fit, motorisation: float | None) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the level, each group's risk there, and whether its data lie elsewhere."""
    inference, model = inference_of(fit), curves(fit)
    seen = model.motorisation(inference.rows)
    low, high = np.transpose(
        [(seen[i].min(), seen[i].max()) for i in inference.rows.series().values()]
    )
    if motorisation is None and model.has_one_curve:
        motorisation = float(f"{np.median(seen):.2g}")
    elif motorisation is None:
        levels = np.unique([float(f"{level:.2g}") for level in seen])[:, None]
        covered = ((low <= levels) & (levels <= high)).sum(axis=1)
        motorisation = float(levels[covered == covered.max()].max())
    elif not 0 < motorisation < np.inf:
        raise InputError(
            f"`motorisation` must be a positive number of {model.vehicles} per person."
        )
    outside = ((motorisation < low) | (motorisation > high)) & (not model.has_one_curve)
    return motorisation, model.risk_at(inference, motorisation), outside


def times_at(fit: Fit, motorisation: float) -> np.ndarray:
    """Return the period in which each group was nearest to that level."""
    rows = inference_of(fit).rows
    distance = abs(np.log(curves(fit).motorisation(rows) / motorisation))
    return np.array([rows.time[i[distance[i].argmin()]] for i in rows.series().values()])


def recent_against_peers(fit: Fit, recent: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's latest deaths, and draws of their log ratio to its peers'."""
    rows, model = inference_of(fit).rows, curves(fit)
    rng, X = inference_of(fit).rng("peers"), model.circumstances(rows)
    people, count = rows.columns[model.population], len(rows.groups)
    if len(rows) == len(rows.groups):  # a cross-section, whose years need not be the same
        logs = np.log(rng.gamma(rows.outcome + 0.5, size=(_DRAWS, len(rows))) / people)
        return rows.outcome, each_above_the_others(logs, X, rng)

    def summed(times: Iterable[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return by group the deaths in those periods, and the log rate beside the mean of X."""
        into = sums_into(np.where(np.isin(rows.time, list(times)), rows.group, -1), count)
        deaths, size, periods = (
            add_up(x, into) for x in (rows.outcome, people, np.ones(len(rows)))
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            return deaths, np.c_[np.log((deaths + 0.5) / size), into @ X / periods[:, None]]

    times = [rows.time[series] for series in rows.series().values()]
    windows = [tuple(time[time > time[-1] - recent].tolist()) for time in times]
    actual, above = np.zeros(count), np.zeros((_DRAWS, count))
    for window in dict.fromkeys(windows):
        deaths, figures = summed(window)
        shared = [tuple(sorted(set(window) & set(time.tolist()))) for time in times]
        is_whole = np.array([periods == window for periods in shared])
        # A peer that has only some of the periods is moved as those that have them all moved.
        for periods in dict.fromkeys(x for x in shared if x and x != window):
            moves = (figures - summed(periods)[1])[is_whole]
            figures[[x == periods for x in shared]] += np.median(moves, axis=0)
        peers, wanted = np.flatnonzero([bool(x) for x in shared]), [x == window for x in windows]
        shapes = deaths[peers] + 0.5
        logs = figures[peers, 0] + np.log(rng.gamma(shapes, size=(_DRAWS, len(peers))) / shapes)
        each = each_above_the_others(logs, figures[peers, 1:], rng)
        actual[wanted], above[:, wanted] = deaths[wanted], each[:, np.array(wanted)[peers]]
    return actual, above


@dataclass(frozen=True, eq=False)
class Comparison:
    """What the groups are compared on. Arrays have the groups as their last axis."""

    kind: Literal["curve", "standing", "progress"]
    grouping: rates.Grouping
    draws: np.ndarray
    extrapolated: np.ndarray
    actual: np.ndarray
    expected: np.ndarray
    above_peers: np.ndarray
    """Draws of the log of each group's ratio to its peers."""
    facts: dict[str, Any]
    """The fields of its `Ranking`."""
    columns: dict[str, Any]
    kept: np.ndarray | slice = field(default_factory=lambda: slice(None))
    """The groups to compare, which are those that existed then."""
    without_steps: np.ndarray | None = None
    """Of progress, where the model marks a step between the two periods."""


def comparison(
    fit: Fit,
    motorisation: float | None,
    at: Any,
    per: str | None,
    since: Any,
    by: str | None,
    recent: int = 5,
) -> Comparison:
    inference, in_a_period = inference_of(fit), any(x is not None for x in (at, per, since, by))
    if motorisation is not None and in_a_period:
        raise InputError("Give `motorisation` to compare curves, or `at`, `per` and `since`.")
    if motorisation is not None or (has_curves(fit) and not in_a_period):
        return _compare_curves(fit, motorisation, recent)
    if not rates.is_panel(inference):
        raise InputError("Ranking needs a fit with `time=` and `group=`, and two or more groups.")
    rows = inference.rows
    at, by = rates.common_periods(rows)[-1] if at is None else at, rates.subtotal_column(rows, by)
    rates.check_question(rows, at, per, since)
    if per is None and since is None:
        per = rates.usual_denominator(inference)
        if per is None and not rates.is_rate(rows):
            raise InputError("Give `per`: the column of population, vehicles or distance.")
    compared = inference.remember(
        f"comparison {at}, {per}, {since}, {by}",
        lambda: (
            _compare_standing(inference, at, per, by)
            if since is None
            else _compare_progress(inference, at, per, since, by)
        ),
    )
    lacks_a_size = sizes_of(inference, per).isna().all() if per else []
    return replace(
        compared,
        facts=compared.facts
        | {"by": by, "left_out": tuple(itertools.compress(rows.groups, lacks_a_size))},
    )


def _compare_curves(fit: Fit, motorisation: float | None, recent: int) -> Comparison:
    model, (level, risk, outside) = curves(fit), risks_at(fit, motorisation)
    actual, above = recent_against_peers(fit, recent)
    expected = (actual + 0.5 * (actual == 0)) / np.exp(np.median(above, axis=0))
    rows, times = inference_of(fit).rows, times_at(fit, level)
    unit = f"{model.fatalities} per {model.per:,.0f} {model.vehicles}"
    facts = {"unit": unit, "recent": recent, "motorisation": float(level)}
    columns = {"motorisation": level, "period": rows.calendar.labels(times)}
    grouping = rates.Grouping.by_column(rows, None)
    return Comparison("curve", grouping, risk, outside, actual, expected, above, facts, columns)


def _compare_standing(inference: Inference, at: Any, per: str | None, by: str | None) -> Comparison:
    rows, grouping = inference.rows, rates.Grouping.by_column(inference.rows, by)
    (now,) = rates.standings(inference, {"at": at}, per, grouping)
    above = _against_peers(
        inference, now.rates, grouping.mean(_circumstances(inference, now)), now.exists
    )
    expected = np.median(now.underlying / np.exp(above), axis=0)
    columns = {"observed": now.actual / now.size, "size": now.size}
    if has_curves(fit := Fit(inference)):
        levels = curves(fit).motorisation(now.cells).reshape(len(rows.groups), -1)
        columns["motorisation"] = grouping.mean(levels).mean(axis=1)
    facts = {"at": now.period, "per": per, "periods": len(now.cells) // len(rows.groups)}
    facts["each"] = rows.calendar.unit
    return Comparison(
        "standing",
        grouping,
        now.rates,
        now.estimated,
        now.actual,
        expected,
        above,
        facts,
        columns,
        now.exists,
    )


def _compare_progress(
    inference: Inference, at: Any, per: str | None, since: Any, by: str | None
) -> Comparison:
    grouping = rates.Grouping.by_column(inference.rows, by)
    now, then = rates.standings(inference, {"at": at, "since": since}, per, grouping)
    moved = _circumstances(inference, now) - _circumstances(inference, then)
    above = _against_peers(
        inference, now.rates / then.rates, grouping.mean(moved), now.exists & then.exists
    )
    expected = np.median(now.underlying / np.exp(above), axis=0)
    before = np.where(then.actual > 0, then.actual, np.nan) / then.size
    steady = now.without_steps / now.size / (then.without_steps / then.size)
    return Comparison(
        "progress",
        grouping,
        100 * (now.rates / then.rates - 1),
        now.estimated | then.estimated,
        now.actual,
        expected,
        above,
        {"at": now.period, "since": then.period, "per": per},
        {"observed": 100 * (now.actual / now.size / before - 1)},
        now.exists & then.exists,
        100 * (steady - 1) if (abs(now.without_steps - now.underlying) > 0).any() else None,
    )


def _circumstances(inference: Inference, standing: rates.Standing) -> np.ndarray:
    """Return groups by the things that the model allows for in a comparison."""
    count = len(inference.rows.groups)
    if not inference.model.has("circumstances"):
        return np.empty((count, 0))
    fitted = inference.rows.only(inference.model.inputs)
    X = inference.model.circumstances(fitted.join(standing.cells))[len(fitted) :]
    return X.reshape(count, -1, X.shape[1]).mean(axis=1)


def _against_peers(
    inference: Inference, values: np.ndarray, X: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    above, kept = np.full(values.shape, np.nan), kept & (values > 0).all(axis=0)
    above[:, kept] = each_above_the_others(np.log(values[:, kept]), X[kept], inference.rng("peers"))
    return above
