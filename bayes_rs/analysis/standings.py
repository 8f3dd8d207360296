"""What a panel's groups are compared on, draw by draw."""

import itertools
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from bayes_rs.analysis import curves, rates
from bayes_rs.analysis.peers import HasCircumstances, each_above_the_others
from bayes_rs.analysis.rate_breaks import sizes_of
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.inference import Inference
from bayes_rs.errors import InputError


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
    if motorisation is not None or (curves.has_curves(fit) and not in_a_period):
        return _of_curves(fit, motorisation, recent)
    if not rates.is_panel(inference):
        raise InputError("Ranking needs a fit with `time=` and `group=`, and two or more groups.")
    rows = inference.rows
    at, by = rates.common_periods(rows)[-1] if at is None else at, rates.subtotal_column(rows, by)
    rates.check_question(rows, at, per, since)
    if per is None and since is None:
        per = rates.usual_denominator(inference)
        if per is None and not rates.is_rate(rows):
            raise InputError("Give `per`: the column of population, vehicles or distance.")
    found = inference.remember(
        f"comparison {at}, {per}, {since}, {by}",
        lambda: (
            _of_standing(inference, at, per, by)
            if since is None
            else _of_progress(inference, at, per, since, by)
        ),
    )
    lacks_a_size = sizes_of(inference, per).isna().all() if per else []
    return replace(
        found,
        facts=found.facts
        | {"by": by, "left_out": tuple(itertools.compress(rows.groups, lacks_a_size))},
    )


def _of_curves(fit: Fit, motorisation: float | None, recent: int) -> Comparison:
    model, (level, risk, outside) = curves.curves(fit), curves.risks_at(fit, motorisation)
    actual, above = curves.recent_against_peers(fit, recent)
    expected = (actual + 0.5 * (actual == 0)) / np.exp(np.median(above, axis=0))
    rows, times = inference_of(fit).rows, curves.times_at(fit, level)
    unit = f"{model.fatalities} per {model.per:,.0f} {model.vehicles}"
    facts = {"unit": unit, "recent": recent, "motorisation": float(level)}
    columns = {"motorisation": level, "period": rows.calendar.labels(times)}
    grouping = rates.Grouping.of(rows, None)
    return Comparison("curve", grouping, risk, outside, actual, expected, above, facts, columns)


def _of_standing(inference: Inference, at: Any, per: str | None, by: str | None) -> Comparison:
    rows, grouping = inference.rows, rates.Grouping.of(inference.rows, by)
    (now,) = rates.standings(inference, {"at": at}, per, grouping)
    above = _against_peers(
        inference, now.rates, grouping.mean(_circumstances(inference, now)), now.exists
    )
    expected = np.median(now.underlying / np.exp(above), axis=0)
    columns = {"observed": now.actual / now.size, "size": now.size}
    if curves.has_curves(fit := Fit(inference)):
        levels = curves.curves(fit).motorisation(now.cells).reshape(len(rows.groups), -1)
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


def _of_progress(
    inference: Inference, at: Any, per: str | None, since: Any, by: str | None
) -> Comparison:
    grouping = rates.Grouping.of(inference.rows, by)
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
    """Groups by whatever the model allows for."""
    count = len(inference.rows.groups)
    if not isinstance(inference.model, HasCircumstances):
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
