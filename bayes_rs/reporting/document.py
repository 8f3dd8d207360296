"""What a report holds, in order. Each format only lays these blocks out."""

from __future__ import annotations

import enum
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import pandas as pd

from bayes_rs.plots.style import Figure, png

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    """Without the characters that Word's and Excel's files cannot hold."""
    return _NOT_XML.sub(" ", text)


class Level(enum.StrEnum):
    DO_NOT_USE = "Do not use"
    WORTH_KNOWING = "Worth knowing"
    PASSED = "Passed"


@dataclass(frozen=True)
class Check:
    name: str
    level: Level
    text: str
    affects: str = ""
    """Which findings, if it did not pass."""
    advice: str = ""
    aside: bool = False
    """Whether what it affects is something that the report does not claim."""

    @property
    def passed(self) -> bool:
        return self.level is Level.PASSED

    @property
    def consequence(self) -> str:
        return " ".join(
            filter(None, [self.affects and f"This affects {self.affects}.", self.advice])
        )

    @property
    def in_full(self) -> str:
        """With an option's name in quotation marks, since the reader may be no programmer."""
        return re.sub(r"`([a-z_]+)`", r"'\1'", f"{self.text} {self.consequence}".strip())


def judged(name: str, passed: object, text: str, affects: str, advice: str) -> Check:
    """One whose failure is worth knowing."""
    if passed:
        return Check(name, Level.PASSED, text)
    return Check(name, Level.WORTH_KNOWING, text, affects, advice)


class Heading(NamedTuple):
    text: str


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
    whole: pd.DataFrame
    """Every row, with numbers as numbers and each bound in a column of its own."""
    left_out: str = ""
    """Which rows are shown, if not all."""
    focus: frozenset[int] = frozenset()


type Block = Heading | Paragraph | Bullets | Checks | Picture | Table


class Document(NamedTuple):
    title: str
    blocks: list[Block]
