"""What an intervention prevented, and how its effect builds up or wears off."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayes_rs.core.findings import Cause, Effect
from bayes_rs.formulas.regressors import Regressor, Regressors
from bayes_rs.tables.rows import Rows

# The most draws-by-rows cells that a counterfactual may have.
_MOST_CELLS = 1.2e7
# A dummy that goes on or off more often than this is a circumstance, such as snow.
_MOST_SWITCHES = 4


@dataclass(frozen=True)
class Scale:
    """The way from a shift in the sum of the terms to the outcome."""

    change: Callable[[np.ndarray], np.ndarray]
    without: Callable[[np.ndarray, slice], np.ndarray]
    """Each row's outcome without its shift, from those of the draws."""
    unit: str

    @classmethod
    def of(cls, rows: Rows, logged: bool) -> Scale:
        if logged:
            return cls(lambda x: 100 * np.expm1(x), lambda x, _: rows.outcome * np.exp(-x), "%")
        return cls(lambda x: x, lambda x, _: rows.outcome - x, "")

    def effect(self, term: str, when: str, shift: np.ndarray) -> Effect:
        measure = f"{'percent' if self.unit else 'change'}_{when}"
        return Effect(term, measure, self.change(shift), self.unit)


def affordable(draws: int, rows: Rows) -> slice:
    """The draws that a counterfactual is worked out for."""
    return slice(None, None, int(np.ceil(draws * len(rows) / _MOST_CELLS)))


def avoided(column: Regressor, values: np.ndarray, rows: Rows, without: np.ndarray) -> list[Effect]:
    """What an intervention prevented. A trend or a calendar dummy is not an intervention."""
    _, period = np.unique(rows.time, return_inverse=True)
    active = np.bincount(period, values != 0) > 0
    switches, season = np.count_nonzero(np.diff(active)), round(rows.calendar.season)
    seasonal = switches > 2 and np.array_equal(active[season:], active[:-season])
    comes_and_goes = (seasonal or switches > _MOST_SWITCHES) and column.shape is None
    if (column.function == "ramp" and active[0]) or comes_and_goes:
        return []
    measure, total = "avoided", (without - rows.outcome).sum(axis=1)
    if "/" in rows.name and rows.name not in rows.columns:  # a ratio does not add up over time
        measure, total = "avoided_on_average", total / np.count_nonzero(values)
    effect = Effect(column.label, measure, total, subject=rows.name, counterfactual=without)
    return [replace(effect, cause=Cause("event", column.label, column), periods=int(active.sum()))]


def shaped_sets(X: Regressors) -> dict[int, list[int]]:
    """The columns that make up each shaped intervention, by the first of them that has a shape.

    They are gradual(x), fading(x) and x itself, whichever the model has.
    """
    found: dict[str, list[int]] = {}
    for i in X.shapes:
        found.setdefault(X.columns[i].factors[0].argument().written, []).append(i)
    for i, column in enumerate(X.columns):
        if len(column.factors) == 1 and column.factors[0].written in found:
            found[column.factors[0].written].append(i)
    return {columns[0]: columns for columns in found.values()}


def first_and_lasting(
    X: Regressors,
    columns: list[int],
    beta: Mapping[int, np.ndarray],
    half_life: np.ndarray,
    scale: Scale,
) -> list[Effect]:
    """`beta` has draws of each column's coefficient, or draws by groups."""
    first = lasting = np.zeros_like(beta[columns[0]])
    for i in columns:
        share = np.ones(1)
        if X.columns[i].function == "gradual":
            share = 1 - 0.5 ** (1 / half_life[:, list(X.shapes).index(i)])
        first = first + (share * beta[i].T).T
        if X.columns[i].function != "fading":
            lasting = lasting + beta[i]
    term = X.labels[columns[0]]
    found = [scale.effect(term, "first", first)]
    return [*found, scale.effect(term, "lasting", lasting)] if lasting.any() else found


def shaped_effects(
    X: Regressors,
    columns: list[int],
    beta: np.ndarray,
    half_life: np.ndarray,
    rows: Rows,
    scale: Scale,
    own: Mapping[int, np.ndarray],
) -> list[Effect]:
    """Of one set of columns. `own` has the groups' departures from any of their coefficients."""
    head, lives = X.columns[columns[0]], dict(zip(X.shapes, half_life.T, strict=True))
    kept, shift = affordable(len(beta), rows), np.zeros(len(rows))
    for i in columns:
        values = X.shapes[i].at(lives[i][kept]) if i in lives else X.values[:, i]
        departure = own[i][kept][:, rows.group] if i in own else 0
        shift = shift + (beta[kept, i, None] + departure) * values
    without, strength = scale.without(shift, kept), head.factors[0].argument().numbers(rows)
    on = strength == strength.max()
    seen, otherwise = rows.outcome[on].mean(), without[:, on].mean(axis=1)
    average = Effect(
        head.label,
        "percent_change" if scale.unit else "change",
        100 * (seen / otherwise - 1) if scale.unit else seen - otherwise,
        scale.unit,
        subject=rows.name,
        cause=Cause("in_place", head.label, head),
        scope=("on_average",),
    )
    ends = first_and_lasting(X, columns, dict(enumerate(beta.T)), half_life, scale)
    if set(columns) & set(own):
        ends = [replace(effect, scope=("typical_group",)) for effect in ends]
    speeds = [
        Effect(X.labels[i], "half_life", lives[i], null=np.nan) for i in columns if i in lives
    ]
    return [average, *ends, *speeds, *avoided(head, shift.any(axis=0), rows, without)]
