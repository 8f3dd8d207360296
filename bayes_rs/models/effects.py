"""What the terms of a formula do to the outcome."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_rs.core.findings import Cause, Effect, Finding
from bayes_rs.formulas.regressors import Kind, Regressor, Regressors
from bayes_rs.models.interventions import (
    Scale,
    affordable,
    avoided,
    first_and_lasting,
    shaped_effects,
    shaped_sets,
)
from bayes_rs.tables.rows import Rows


def term_effects(
    X: Regressors,
    beta: np.ndarray,
    rows: Rows,
    logged: bool,
    in_time: bool = True,
    own: Mapping[int, np.ndarray] | None = None,
    half_life: np.ndarray | None = None,
) -> list[Effect]:
    """`beta` is draws by terms, or draws by rows by terms: then it is reported at the last row.

    `own` has, for the columns whose coefficient differs by group, draws of each group's departure.
    """
    effects, own, scale, sets = [], own or {}, Scale.of(rows, logged), shaped_sets(X)
    paths = beta if beta.ndim == 3 else beta[:, None, :]
    interacting = {
        f.text for column in X.columns if len(column.factors) > 1 for f in column.factors
    }
    for i, (column, kind) in enumerate(zip(X.columns, X.kinds, strict=True)):
        if i in sets and half_life is not None:
            effects += shaped_effects(X, sets[i], paths[:, -1], half_life, rows, scale, own)
        if kind == "harmonic" or any(i in columns for columns in sets.values()):
            continue
        term, path = column.label, paths[..., i]
        cause, step = standard_change(column, kind, rows, in_time)
        effect = Effect(term, "change", path[:, -1] * step, subject=rows.name, cause=cause)
        if np.ptp(path, axis=1).any():
            effect = replace(effect, scope=("at_end",))
        if i in own:
            effect = replace(effect, scope=(*effect.scope, "typical_group"))
        if column.term in interacting:
            effect = replace(effect, scope=(*effect.scope, "others_at_zero"))
        if logged and kind == "log":
            effects.append(Effect(term, "elasticity", path[:, -1]))
        if logged:
            effect = replace(
                effect, measure="percent_change", draws=100 * np.expm1(effect.draws), unit="%"
            )
        effects.append(effect)
        if in_time and kind in ("indicator", "phased", "ramp"):
            kept = affordable(len(path), rows)
            departure = own[i][kept][:, rows.group] if i in own else 0
            without = scale.without((path[kept] + departure) * X.values[:, i], kept)
            effects += avoided(column, X.values[:, i], rows, without)
    return effects


def effects_of_groups(
    X: Regressors,
    draws: Mapping[str, np.ndarray],
    own: Mapping[int, np.ndarray],
    rows: Rows,
    logged: bool,
) -> list[Effect]:
    """From the groups' departures from some coefficients. NaN where a group never had the term."""
    found, sets = [], shaped_sets(X)
    betas = {}
    for i in range(len(X.columns)):
        had = np.where(rows.group_means(abs(X.values[:, i])) > 0, 0, np.nan)
        betas[i] = draws["beta"][:, [i]] + own.get(i, 0) + had
    for columns in (columns for columns in sets.values() if set(columns) & set(own)):
        found += first_and_lasting(X, columns, betas, draws["half_life"], Scale.of(rows, logged))
    for i in (i for i in own if not any(i in columns for columns in sets.values())):
        term, step = X.labels[i], standard_change(X.columns[i], X.kinds[i], rows)[1]
        if logged and X.kinds[i] == "log":
            found.append(Effect(term, "elasticity", betas[i]))
        found.append(change(term, betas[i] * step, logged))
    return found


def change(term: str, draws: np.ndarray, logged: bool) -> Effect:
    """From draws on the scale where the terms add up."""
    if logged:
        return Effect(term, "percent_change", 100 * np.expm1(draws), "%")
    return Effect(term, "change", draws)


def standard_change(
    column: Regressor, kind: Kind, rows: Rows, in_time: bool = True
) -> tuple[Cause, float]:
    """The change that a term's effect is quoted for, and its size in the column's own units."""
    if kind in ("log", "box_cox"):
        return Cause("rise", column.variable), float(np.log(1.1))
    if kind == "ramp":
        return Cause("year", column.label, column), rows.calendar.per_year
    if column.function in ("step", "pulse", "window"):
        return Cause("event", column.label, column), 1.0
    if column.function == "threshold":
        return Cause("threshold", column.label, column), 1.0
    if column.shape:
        return Cause(
            "built_up" if column.function == "gradual" else "passing", column.label, column
        ), 1.0
    if column.baseline:
        return Cause("level", column.label, column), 1.0
    if kind == "indicator" or (kind == "phased" and in_time):
        return Cause("in_place" if in_time else "dummy", column.label), 1.0
    return Cause("unit", column.label), 1.0


def trend(
    subject: str, measure: Any, yearly: np.ndarray, logged: bool, holding: str = ""
) -> Finding:
    """From draws of the yearly change, on the scale where the terms add up."""
    if logged:
        return Finding(subject, measure, 100 * np.expm1(yearly), "%", holding)
    return Finding(subject, measure, yearly, "", holding)
