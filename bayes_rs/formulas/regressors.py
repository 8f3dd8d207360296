"""A design matrix that knows what its columns mean."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from bayes_rs.errors import InputError, listing
from bayes_rs.formulas.expressions import Expression
from bayes_rs.formulas.history import is_intervention
from bayes_rs.formulas.interventions import Shape
from bayes_rs.tables.rows import Rows

type Kind = Literal["log", "indicator", "phased", "ramp", "harmonic", "box_cox", "linear"]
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
        """That of its one factor. A lagged log or ramp is still one."""
        if len(self.factors) > 1:
            return None
        factor = self.factors[0]
        if factor.function == "lag" and factor.argument().function in ("log", "ramp"):
            return factor.argument().function
        return factor.function

    @property
    def variable(self) -> str:
        """What is inside log() or bc(); otherwise the label."""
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
    def stack(cls, found: Sequence[tuple[Regressor, np.ndarray]], rows: Rows) -> Regressors:
        arrays = np.broadcast_arrays(*(values for _, values in found))
        values = np.stack(arrays, axis=-1) if found else np.empty((len(rows), 0))
        fitted = (values[0] if values.ndim == 3 else values)[rows.known]
        return cls(tuple(column for column, _ in found), values, fitted)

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
    def kinds(self) -> list[Kind]:
        named: dict[str | None, Kind] = {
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


def kind_of(values: np.ndarray, column: Regressor) -> Kind:
    if ((values == 0) | (values == 1)).all():
        return "indicator"
    return "phased" if column.shape or is_intervention(values) else "linear"


def is_spanned(values: np.ndarray, X: np.ndarray) -> bool:
    """Return True if a constant and the columns of X add up to those values."""
    values, X = values - values.mean(), X - X.mean(axis=0)
    X = X / np.maximum(X.std(axis=0), 1e-300)
    return bool((values - X @ np.linalg.lstsq(X, values)[0]).std() <= 1e-6 * values.std())
