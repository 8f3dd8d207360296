"""A road inventory, cut into pieces that keep their ends from year to year."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Pieces:
    """Each piece of road in each year that the inventory has it, in order along the routes.

    A place is one whole number, which orders routes and the mileposts within them. The road is cut
    wherever a segment of any year begins or ends, so a piece lies within one segment of each year.
    """

    cuts: np.ndarray
    """Places. Piece k runs from cut k to cut k + 1."""
    years: int
    cells: np.ndarray
    """For each row: its piece times `years`, plus its year."""
    segment: np.ndarray
    """The inventory's row that it lies in."""
    overlapping: np.ndarray
    """The inventory's rows that share some road with another of their year."""

    @classmethod
    def of(cls, begins: np.ndarray, ends: np.ndarray, year: np.ndarray, years: int) -> Pieces:
        """Where segments overlap, a piece goes to the first that is listed."""
        cuts = np.unique([begins, ends])
        first, last = np.searchsorted(cuts, begins), np.searchsorted(cuts, ends)
        count = last - first
        segment = np.repeat(np.arange(len(begins)), count)
        piece = np.arange(len(segment)) + np.repeat(first - np.cumsum(count) + count, count)
        cells, kept, place, times = np.unique(
            piece * years + year[segment],
            return_index=True,
            return_inverse=True,
            return_counts=True,
        )
        return cls(cuts, years, cells, segment[kept], np.unique(segment[times[place] > 1]))

    @property
    def piece(self) -> np.ndarray:
        return self.cells // self.years

    def row_of(self, places: np.ndarray, year: np.ndarray) -> np.ndarray:
        """Or -1. A boundary is in the piece that begins there, or else in the one that ends."""
        piece = np.searchsorted(self.cuts, places, "right") - 1
        within, before = (self._row(own * self.years + year) for own in (piece, piece - 1))
        return np.where((within < 0) & (self.cuts[piece] == places), before, within)

    def _row(self, cells: np.ndarray) -> np.ndarray:
        found = np.minimum(np.searchsorted(self.cells, cells), len(self.cells) - 1)
        return np.where(self.cells[found] == cells, found, -1)
