"""A design matrix that knows what its columns mean."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError, listing
from bayes_rs.formulas.expressions import (
    DELAYS,
    Expression,
    elsewhere,
    is_intervention,
    whole_table,
)
from bayes_rs.tables.rows import Rows

# When an intervention is in force, and the shape of an effect that builds up or wears off.


def root(factor: Expression) -> Expression:
    """Return what is inside any lag(), gradual() and fading()."""
    return root(factor.argument()) if factor.function in DELAYS else factor


def timeline(factor: Expression, rows: Rows, known: bool = True) -> pd.DataFrame:
    """Return its value in every period, by group. A gap keeps the value before, or else the first.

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
        """Return one at which the change is all but over when the data end."""
        return max(self.follow_up / 7, 1.0)

    def at(self, half_life: Any) -> np.ndarray:
        """Return the column, after any axis of draws that `half_life` has."""
        left = 0.5 ** (np.arange(self.ages.max() + 1) / np.asarray(half_life)[..., None])
        changes = zip(self.weights.T, self.ages.T, strict=True)
        return self.level + sum(weights * left[..., ages] for weights, ages in changes)


# A design matrix that knows what its columns mean.

type RegressorKind = Literal["log", "indicator", "phased", "ramp", "harmonic", "box_cox", "linear"]
"""A phased column is an indicator that is a fraction in the periods where it changes."""

_EMPTY_CELL = " For two categories, a:b alone fits just the combinations that occur."
_MARGINS = " Write categories that interact as a * b, so that each also has a term of its own."


@dataclass(frozen=True)
class Regressor:
    label: str
    term: str
    factors: tuple[Expression, ...]
    baseline: str = ""
    """For a level of a category, the level that it is measured from."""
    parts: tuple[str, ...] = ()
    """The label of each factor's own column."""
    shape: Shape | None = field(default=None, compare=False)
    """Of a gradual() or fading() term, whose values are those at its typical half-life."""

    @property
    def function(self) -> str | None:
        """Return the function of its one factor. A lagged log or ramp is still a log or a ramp."""
        if len(self.factors) > 1:
            return None
        factor = self.factors[0]
        if factor.function == "lag" and factor.argument().function in ("log", "ramp"):
            return factor.argument().function
        return factor.function

    @property
    def variable(self) -> str:
        """Return what is inside log() or bc(); otherwise the label."""
        if self.function not in ("log", "bc"):
            return self.label
        factor, inner = self.factors[0], self.factors[0].argument()
        if factor.function == "lag":
            return f"lag({inner.argument().text}, {factor.literals(1)[0]})"
        return inner.text


@dataclass(frozen=True, eq=False)
class Regressors:
    columns: tuple[Regressor, ...]
    values: np.ndarray
    """Rows by columns, after an axis of draws if the scenario is uncertain."""
    fitted: np.ndarray
    """The values in the rows that were observed."""

    @classmethod
    def stack(cls, pairs: Sequence[tuple[Regressor, np.ndarray]], rows: Rows) -> Regressors:
        arrays = np.broadcast_arrays(*(values for _, values in pairs))
        values = np.stack(arrays, axis=-1) if pairs else np.empty((len(rows), 0))
        fitted = (values[0] if values.ndim == 3 else values)[rows.known]
        return cls(tuple(column for column, _ in pairs), values, fitted)

    @property
    def labels(self) -> list[str]:
        return [column.label for column in self.columns]

    @property
    def means(self) -> np.ndarray:
        return self.fitted.mean(axis=0)

    @property
    def spreads(self) -> np.ndarray:
        return self.fitted.std(axis=0)

    @property
    def centred(self) -> np.ndarray:
        return self.values - self.means

    @property
    def kinds(self) -> list[RegressorKind]:
        named: dict[str | None, RegressorKind] = {
            "log": "log", "ramp": "ramp", "harmonics": "harmonic", "bc": "box_cox",
        }  # fmt: skip
        return [
            named.get(column.function) or kind_of(values, column)
            for column, values in zip(self.columns, self.fitted.T, strict=True)
        ]

    @property
    def shapes(self) -> dict[int, Shape]:
        return {i: column.shape for i, column in enumerate(self.columns) if column.shape}

    def of_terms(self, terms: Sequence[str]) -> list[int]:
        return [i for i, column in enumerate(self.columns) if column.term in terms]

    def take(self, is_kept: np.ndarray) -> Regressors:
        columns = tuple(itertools.compress(self.columns, is_kept))
        return Regressors(columns, self.values[..., is_kept], self.fitted[:, is_kept])

    def refuse_redundant(
        self, others: dict[str, np.ndarray] | None = None, within: Rows | None = None
    ) -> None:
        """Refuse columns that are constant, or that others (such as a trend) add up to.

        With `within`, each group of those rows has a level of its own too.
        """
        for column, values in zip(self.columns, self.fitted.T, strict=True):
            if np.ptp(values) <= 1e-12 * abs(values).max():
                raise InputError(
                    f"{column.label} is constant: it is {values[0]:g} in every fitted row, so its "
                    "effect cannot be estimated. Remove it, or check its dates and values."
                    + (_EMPTY_CELL if len(column.factors) > 1 and "[" in column.label else "")
                )
        others = others or {}
        blocks = [np.reshape(values, (len(self.fitted), -1)) for values in others.values()]
        names = [name for name, block in zip(others, blocks, strict=True) for _ in block.T]
        matrix = np.hstack([*blocks, self.fitted])
        matrix = matrix - matrix.mean(axis=0)
        matrix = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
        centred, matrix = matrix, matrix if within is None else within.within_groups(matrix)
        sizes, directions = np.linalg.eigh(matrix.T @ matrix)
        for direction in directions.T[sizes < 1e-12]:
            involved = [*np.array(names + self.labels)[abs(direction) > 1e-4]]
            involved += ["the groups' levels"] * bool(np.linalg.norm(centred @ direction) > 1e-4)
            if set(involved) & set(self.labels):
                raise InputError(
                    f"These are collinear: {listing(dict.fromkeys(involved), 10)}. One can be "
                    "worked out from the others, so their effects cannot be told apart. Remove one."
                    + (_MARGINS if any("]:" in name for name in involved) else "")
                )


def kind_of(values: np.ndarray, column: Regressor) -> RegressorKind:
    if ((values == 0) | (values == 1)).all():
        return "indicator"
    return "phased" if column.shape or is_intervention(values) else "linear"


def is_spanned(values: np.ndarray, X: np.ndarray) -> bool:
    """Return True if a constant and the columns of X add up to those values."""
    values, X = values - values.mean(), X - X.mean(axis=0)
    X = X / np.maximum(X.std(axis=0), 1e-300)
    return bool((values - X @ np.linalg.lstsq(X, values)[0]).std() <= 1e-6 * values.std())
