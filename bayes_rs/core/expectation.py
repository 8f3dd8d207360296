"""The one route from draws to an effect: change the regressors, ask again, add up, compare.

A family gives an `Expectation`: the expected outcome of its fitted rows under any `Setting` of the
regressors, for each draw, with the fitted states and site effects held as they are.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bayes_rs.formulas.outcomes import denominators
from bayes_rs.tables.rows import Edit, Rows

# The most draws-by-rows cells that are worked on at once.
_BLOCK = 1_000_000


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
        """NaN where the total that it is of may be 0 or less."""
        positive = (self.versus > 0).all(axis=0)
        return 100 * self.change / np.where(positive, self.versus, np.nan)


class Expectation(ABC):
    """`which` numbers some of the `rows`. `by` puts each of those in a class, numbered from 0."""

    rows: Rows

    @property
    @abstractmethod
    def draws(self) -> int:
        """How many it works with. A large table keeps fewer than the fit has."""

    @property
    @abstractmethod
    def variables(self) -> list[str]:
        """The columns of the table that the outcome responds to."""

    @abstractmethod
    def expected(self, setting: Setting, which: np.ndarray) -> np.ndarray:
        """Draws by rows. The first axis has length 1 if the draws do not affect it."""

    @abstractmethod
    def affected(self, setting: Setting) -> np.ndarray:
        """Whether the setting changes each row."""

    def totals(
        self, setting: Setting, which: np.ndarray, by: np.ndarray | None = None
    ) -> np.ndarray:
        """Draws; or with `by`, draws by classes. A ratio is pooled, and a bare rate averaged."""
        return self.combined(lambda block: self.expected(setting, block), self.draws, which, by)

    def combined(
        self,
        values_of: Callable[[np.ndarray], np.ndarray],
        draws: int,
        which: np.ndarray,
        by: np.ndarray | None = None,
    ) -> np.ndarray:
        if self.rows.kind.of == "amount":
            return summed(values_of, draws, which, by)
        sizes = denominators(self.rows)[None]
        total = summed(lambda block: values_of(block) * sizes[:, block], draws, which, by)
        return total / np.maximum(summed(lambda block: sizes[:, block], 1, which, by), 1e-300)

    def contrast(
        self, changed: Setting, versus: Setting, which: np.ndarray, by: np.ndarray | None = None
    ) -> Contrast:
        return Contrast(self.totals(changed, which, by), self.totals(versus, which, by))

    def percent(
        self, changed: Setting, versus: Setting, which: np.ndarray, by: np.ndarray | None = None
    ) -> np.ndarray:
        return self.contrast(changed, versus, which, by).percent


def summed(
    values_of: Callable[[np.ndarray], np.ndarray],
    draws: int,
    which: np.ndarray,
    by: np.ndarray | None = None,
) -> np.ndarray:
    """Add up draws-by-rows values, which are asked for a block of rows at a time."""
    classes = np.zeros(len(which), int) if by is None else by
    order, size = np.argsort(classes, kind="stable"), max(_BLOCK // draws, 1)
    totals = np.zeros((draws, classes.max(initial=0) + 1))
    for first in range(0, len(which), size):
        block = order[first : first + size]
        values = values_of(which[block])
        present, starts = np.unique(classes[block], return_index=True)
        values = np.broadcast_to(values, (len(values), len(block)))
        totals[:, present] += np.add.reduceat(values, starts, axis=1)
    return totals[:, 0] if by is None else totals
