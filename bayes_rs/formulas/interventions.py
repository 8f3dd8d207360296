"""When an intervention is in force, and the shape of an effect that builds up or wears off."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError
from bayes_rs.formulas.expressions import DELAYS, Expression
from bayes_rs.formulas.history import elsewhere, is_intervention, whole_table
from bayes_rs.tables.rows import Rows


def root(factor: Expression) -> Expression:
    """What is inside any lag(), gradual() and fading()."""
    return root(factor.argument()) if factor.function in DELAYS else factor


def timeline(factor: Expression, rows: Rows, known: bool = True) -> pd.DataFrame:
    """Its value in every period, by group. A gap keeps the value before, or else the first.

    Unless `known`, any rows to predict take the place of the table's.
    """
    every = np.append(whole_table(rows).time, rows.time)
    times, count = np.arange(every.min(), every.max() + 1), max(len(rows.groups), 1)
    group, time = np.tile(np.arange(count), len(times)), np.repeat(times, count)
    values = factor.numbers(
        elsewhere(rows, factor.variables, group, time, np.full(len(time), known))
    )
    if values.ndim > 1:
        raise InputError(f"The future of {factor.text} must be given as values, not as a forecast.")
    return pd.DataFrame(values.reshape(-1, count), times).ffill().bfill().fillna(0)


@dataclass(frozen=True, eq=False)
class Shape:
    """In each row, `level + sum(weights * 0.5 ** (ages / half_life))`.

    The sum is over the times that the intervention changed. So gaps need no care, and it is the
    same as Box and Tiao's (1975) first-order transfer function.
    """

    level: np.ndarray
    ages: np.ndarray
    weights: np.ndarray
    follow_up: int
    """For how many periods the fitted rows follow a change, at most."""
    on_from_the_start: tuple[int, ...]
    """The groups in which its start is not in the data."""

    @classmethod
    def of(cls, factor: Expression, rows: Rows) -> Shape:
        inner = factor.argument()
        past = timeline(inner, rows)
        if not is_intervention(past.to_numpy()):
            if not past.any(axis=None):
                raise InputError(f"In {factor.text}, {inner.text} has not begun when the data end.")
            raise InputError(
                f"In {factor.text}, {inner.text} is not an intervention that starts or ends in the "
                "data. Give a step(), a window() or a pulse(), or a column that is 0 before and 1 "
                "after. For the delayed effect of anything else, use lag()."
            )
        future = past if rows.known.all() else timeline(inner, rows, known=False)
        # The rows to predict read their own copy of the groups, which stands after the first.
        both = np.hstack([past, future])
        column = rows.group + past.shape[1] * ~rows.known
        period = rows.time - past.index[0]
        changes = np.diff(both, axis=0, prepend=both[:1])
        if factor.function == "fading":
            changes = np.maximum(changes, 0)
        most = max(int(np.count_nonzero(changes, axis=0).max()), 1)
        when = np.argsort(changes == 0, axis=0, kind="stable")[:most, column].T
        ages = period[:, None] - when
        weights = changes[when, column[:, None]] * (ages >= 0)
        ages = np.where(weights != 0, ages, 0)
        follow_up = int(ages[rows.known].max()) + 1
        early = tuple(np.flatnonzero(past.iloc[0] > 0).tolist())
        if factor.function == "fading":
            return cls(np.zeros(len(rows)), ages, weights, follow_up, early)
        return cls(both[period, column], ages + 1, -weights, follow_up, early)

    @property
    def typical_half_life(self) -> float:
        """One at which the change is all but over when the data end."""
        return max(self.follow_up / 7, 1.0)

    def at(self, half_life: Any) -> np.ndarray:
        """The column, after any axis of draws that `half_life` has."""
        left = 0.5 ** (np.arange(self.ages.max() + 1) / np.asarray(half_life)[..., None])
        changes = zip(self.weights.T, self.ages.T, strict=True)
        return self.level + sum(weights * left[..., ages] for weights, ages in changes)
