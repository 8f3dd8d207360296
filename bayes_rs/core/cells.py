"""An outcome by period and group, where a cell is a final figure, or draws, or nothing."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_rs.deferred import sparse
from bayes_rs.tables.totals import AMOUNT, Kind, add_up

# The most draws-by-cells values that are added up at once.
_BLOCK = 2_000_000


@dataclass(frozen=True, eq=False)
class Cells:
    """All but `draws` are periods by groups."""

    figures: np.ndarray
    """NaN where a cell is not final."""
    columns: np.ndarray
    """Which column of `draws` a cell has, or -1. A figure with bounds of its own has both."""
    draws: np.ndarray
    estimated: np.ndarray
    """The share of a cell that stands for past figures which are missing, late or provisional."""
    nothing: np.ndarray
    """Where the group did not exist."""

    @classmethod
    def of(cls, figures: np.ndarray, draws: int) -> Cells:
        """With no draws."""
        shape = figures.shape
        none = np.full(shape, -1), np.empty((draws, 0)), np.zeros(shape), np.zeros(shape, bool)
        return cls(figures, *none)

    def take(self, periods: Any = slice(None), groups: Any = slice(None)) -> Cells:
        names = ("figures", "columns", "estimated", "nothing")
        return replace(self, **{name: getattr(self, name)[periods][:, groups] for name in names})

    def compacted(self) -> Cells:
        """Without the draws that no cell uses."""
        drawn, columns = self.columns >= 0, np.full(self.columns.shape, -1)
        columns[drawn] = np.arange(drawn.sum())
        return replace(self, columns=columns, draws=self.draws[:, self.columns[drawn]])

    def divided(self, by: float) -> Cells:
        return replace(self, figures=self.figures / by, draws=self.draws / by)

    def times(self, factors: np.ndarray) -> Cells:
        """Return draws for every cell, multiplied by those. The final figures are kept too."""
        has_a_value = (self.columns >= 0) | ~np.isnan(self.figures)
        columns = np.where(has_a_value, np.arange(has_a_value.size).reshape(has_a_value.shape), -1)
        return replace(self, columns=columns, draws=np.nan_to_num(self.values()) * factors)

    def unknown_until(self, period: int) -> Cells:
        early = np.arange(len(self.figures))[:, None] < period
        figures, columns = np.where(early, np.nan, self.figures), np.where(early, -1, self.columns)
        return replace(self, figures=figures, columns=columns)

    def values(self, cells: Any = slice(None), draws: slice = slice(None)) -> np.ndarray:
        """Draws by those cells, which are numbered period by period. Nothing counts as 0."""
        columns, nothing = self.columns.ravel()[cells], self.nothing.ravel()[cells]
        found = np.tile(self.figures.ravel()[cells], (len(self.draws[draws]), 1))
        found[:, columns >= 0] = self.draws[draws][:, columns[columns >= 0]]
        found[:, nothing] = 0
        return found

    @property
    def _means(self) -> np.ndarray:
        found = np.where(self.nothing, 0, self.figures).ravel()
        drawn = ((self.columns >= 0) & ~self.nothing).ravel() & np.isnan(found)
        found[drawn] = self.draws.mean(axis=0)[self.columns.ravel()[drawn]]
        return found

    def added(
        self,
        periods: Any,
        groups: Any,
        kind: Kind = AMOUNT,
        sizes: Cells | None = None,
        repeated: np.ndarray | bool = False,
    ) -> Cells:
        """Added up, draw by draw, by matrices of the new periods and groups by the present ones."""
        into, shape = sparse.kron(periods, groups, "csr"), (periods.shape[0], groups.shape[0])
        into.eliminate_zeros()
        means, sized = self._means, None if sizes is None else sizes._means
        again = np.broadcast_to(repeated, self.figures.shape).ravel()
        totals = add_up(means, into, kind, sized, again)
        nothing = add_up(1.0 * ~self.nothing.ravel(), into) == 0
        drawn = add_up(1.0 * (self.columns >= 0).ravel(), into) > 0
        drawn &= ~np.isnan(totals) & ~nothing
        is_open = add_up(1.0 * (np.isnan(self.figures) & ~self.nothing).ravel(), into) > 0
        wanted = into[np.flatnonzero(drawn)]
        used = np.unique(wanted.indices)
        blocks, step = [], max(_BLOCK // max(len(used), 1), 1)
        for first in range(0, len(self.draws), step):
            block = slice(first, first + step)
            weights = None if sizes is None else sizes.values(used, block)
            blocks.append(
                add_up(self.values(used, block), wanted[:, used], kind, weights, again[used])
            )
        amounts = abs(means if sized is None else means * sized)
        with np.errstate(invalid="ignore"):
            share = add_up(amounts * self.estimated.ravel(), into) / add_up(amounts, into)
        return Cells(
            np.where(is_open | nothing, np.nan, totals).reshape(shape),
            np.where(drawn, np.cumsum(drawn) - 1, -1).reshape(shape),
            np.concatenate(blocks),
            np.nan_to_num(share).reshape(shape),
            nothing.reshape(shape),
        )
