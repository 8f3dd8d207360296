"""The decisions about a table, which its parts and its saved fit are read by."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from bayes_rs.tables.totals import Kind

type Cell = tuple[str, int]
"""A group's name, or "" in a single series; and a period."""


@dataclass(frozen=True)
class Settlement:
    """What was decided about a table. It holds only what JSON can."""

    kind: Kind
    sums: tuple[str, ...] = ()
    """The groups that are the sum of others, and are not fitted."""
    gaps: tuple[Cell, ...] = ()
    """The figures that are unfinished, or are zeros for want of records."""
    ends: Mapping[str, int] = field(default_factory=dict)
    """The last period of each group that merged, split or was renamed."""
    split_off: tuple[str, ...] = ()
    """The groups that began as a part of another."""
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The categories whose first level had no event, in an order that starts with another."""
    logarithms: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    """A line for each thing that was done."""

    def __deepcopy__(self, memo: object) -> Settlement:
        return self  # pandas copies a table's `attrs` at every step

    def as_data(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Settlement:
        gaps = tuple((group, time) for group, time in data["gaps"])
        levels = {name: tuple(order) for name, order in data["levels"].items()}
        sums, notes, kind = tuple(data["sums"]), tuple(data["notes"]), Kind(**data["kind"])
        split_off = tuple(data["split_off"])
        return cls(kind, sums, gaps, data["ends"], split_off, levels, data["logarithms"], notes)
