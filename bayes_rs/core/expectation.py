"""The one route from draws to an effect: change the regressors, ask again, add up, compare.

A family gives an `Expectation`: the expected outcome of its fitted rows under any `Setting` of the
regressors, for each draw, with the fitted states and site effects held as they are.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.deferred import sparse
from bayes_rs.formulas.outcomes import denominators
from bayes_rs.tables.rows import Edit, Rows
from bayes_rs.tables.totals import add_up, add_up_in_blocks, size_owners, sums_into


@dataclass(frozen=True, eq=False)
class Setting:
    """The regressors as they might have been."""

    variables: Mapping[str, Edit] = field(default_factory=dict)
    """By a column's name, or the `key` of an expression. It changes wherever it stands."""
    columns: Mapping[str, Edit] = field(default_factory=dict)
    """By the label of a column of the design, which then changes alone."""


AS_FITTED = Setting()


def set_to(value: object) -> Edit:
    return lambda values, rows: value


class Contrast(NamedTuple):
    """Draws of two expected totals."""

    changed: np.ndarray
    versus: np.ndarray

    @property
    def change(self) -> np.ndarray:
        return self.changed - self.versus

    @property
    def percent(self) -> np.ndarray:
        """Return the change in %, or NaN where the total that it is from may be 0 or less."""
        positive = (self.versus > 0).all(axis=0)
        return 100 * self.change / np.where(positive, self.versus, np.nan)


class Expectation(ABC):
    """A fit's expected outcome under any setting of the regressors.

    `which` numbers some of the `rows`. `by` puts each of those in a class, numbered from 0.
    """

    rows: Rows
    is_at_typical_values: ClassVar[bool] = False
    """Whether it has a `typical_ratio`, by which the DRAG papers quote a rise of 10%."""

    @property
    @abstractmethod
    def draws(self) -> int:
        """Return the number of draws that it works with.

        A large table keeps fewer than the fit has.
        """

    @property
    @abstractmethod
    def variables(self) -> list[str]:
        """Return the columns of the table that the outcome responds to."""

    @abstractmethod
    def expected(self, setting: Setting, which: np.ndarray) -> np.ndarray:
        """Return the expected outcome, as draws by rows, or one by rows if all draws agree."""

    @abstractmethod
    def affected(self, setting: Setting) -> np.ndarray:
        """Return whether the setting changes each row."""

    def totals(
        self, setting: Setting, which: np.ndarray, by: np.ndarray | None = None
    ) -> np.ndarray:
        """Return draws of the total, or of each class's.

        A ratio is pooled, and a bare rate averaged.
        """
        return self.combined(lambda block: self.expected(setting, block), self.draws, which, by)

    def combined(
        self,
        values_of: Callable[[np.ndarray], np.ndarray],
        draws: int,
        which: np.ndarray,
        by: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the totals of any draws by rows, which are asked for a block of rows at a time."""
        classes = np.zeros(len(which), int) if by is None else by
        into = totals_of_rows(self.rows, which, classes)
        totals = add_up_in_blocks(lambda block: values_of(which[block]), draws, into)
        return totals[:, 0] if by is None else totals

    def contrast(
        self, changed: Setting, versus: Setting, which: np.ndarray, by: np.ndarray | None = None
    ) -> Contrast:
        return Contrast(self.totals(changed, which, by), self.totals(versus, which, by))

    def percent(
        self, changed: Setting, versus: Setting, which: np.ndarray, by: np.ndarray | None = None
    ) -> np.ndarray:
        return self.contrast(changed, versus, which, by).percent


def totals_of_rows(rows: Rows, which: np.ndarray, classes: np.ndarray) -> Any:
    """Return the matrix that adds those rows into their classes, or pools a ratio over them."""
    count = classes.max(initial=0) + 1
    if rows.sums:  # a sum of others counts only in a class that has nothing else
        is_sum = np.isin(rows.groups, rows.sums)[rows.group[which]]
        classes = np.where(is_sum & np.isin(classes, classes[~is_sum]), -1, classes)
    into = sums_into(classes, count)
    if rows.kind.of == "amount":
        return into
    sizes, repeated = denominators(rows), np.zeros(len(which), bool)
    if rows.group_parts and rows.kind.denominator:
        table = np.full((np.ptp(rows.time) + 1, len(rows.groups)), np.nan)
        table[rows.time - rows.time.min(), rows.group] = sizes
        owners = size_owners(table, rows.groups, rows.group_parts)[rows.group[which]]
        keys = pd.DataFrame({0: classes, 1: rows.time[which], 2: owners, 3: sizes[which]})
        repeated = keys.duplicated().to_numpy()
    sizes = sizes[which]
    whole = np.maximum(add_up(np.where(repeated, 0, sizes), into), 1e-300)
    return sparse.csr_array(into * sizes / whole[:, None])
