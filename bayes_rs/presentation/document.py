"""What a report holds, in order. Each format only lays these blocks out."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import pandas as pd

from bayes_rs.core.findings import Check
from bayes_rs.presentation.figures import Figure, png

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


_DIRECTIONS = re.compile("[\u202a-\u202e\u2066-\u2069]")


def without_directions(text: str) -> str:
    """Return the text without the marks by which a name could turn round the figures after it."""
    return _DIRECTIONS.sub("", text)


def printable(text: str) -> str:
    """Return the text without the characters that Word's and Excel's files cannot hold."""
    return _NOT_XML.sub(" ", without_directions(text))


class Heading(NamedTuple):
    text: str
    level: int = 1
    """2 for a heading within a chapter."""


class Paragraph(NamedTuple):
    text: str
    style: Literal["body", "headline", "quiet", "alert", "trust", "reference", "code"] = "body"
    lead: str = ""
    """Words in bold before the text."""


class Bullets(NamedTuple):
    items: Sequence[str]


class Checks(NamedTuple):
    items: Sequence[Check]


@dataclass(frozen=True, eq=False)
class Picture:
    title: str
    caption: str
    draw: Callable[[], Figure]

    @cached_property
    def figure(self) -> Figure:
        return self.draw()

    @cached_property
    def image(self) -> bytes:
        return png(self.figure, dpi=150)


class Cell(NamedTuple):
    text: str
    value: float | None = None
    """What it is sorted by, if it is a number."""
    interval: str = ""


@dataclass(frozen=True, eq=False)
class Table:
    title: str
    caption: str
    header: list[str]
    numeric: list[bool]
    rows: list[list[Cell]]
    """Those that a reader needs."""
    worded: pd.DataFrame
    """Every row, with numbers as numbers and each bound in a column of its own."""
    headings: Mapping[str, str]
    """Of each of those columns."""
    left_out: str = ""
    """Which rows are shown, if not all."""
    focus: frozenset[int] = frozenset()
    exact: Collection[str] = ()
    """The columns that hold names or places, whose numbers are never rounded."""
    essential: Sequence[int] = ()
    """The columns that a brief shows, by their places in `header`."""
    gist: str = ""
    """The caption that a brief gives it."""
    name: str = ""
    """Of the CSV file that a study writes `data` to."""
    data: pd.DataFrame | None = None
    """As the analysis gave it."""

    @property
    def whole(self) -> pd.DataFrame:
        return self.worded.set_axis([self.headings[key] for key in self.worded], axis=1)

    def part(self, rows: Sequence[int], columns: Sequence[int]) -> Table:
        """Return the table with only some of the rows and columns that it shows."""
        return replace(
            self,
            header=[self.header[k] for k in columns],
            numeric=[self.numeric[k] for k in columns],
            rows=[[self.rows[i][k] for k in columns] for i in rows],
            focus=frozenset(place for place, i in enumerate(rows) if i in self.focus),
        )


type Block = Heading | Paragraph | Bullets | Checks | Picture | Table


class Document(NamedTuple):
    title: str
    blocks: list[Block]
    brief: bool = False
    """Whether it must fit on two pages."""
