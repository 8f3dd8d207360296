"""A check on whether to trust a result. Fits warn of some, and reports list them all."""

import enum
import re
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bayes_rs.tables.rows import Rows


class Level(enum.StrEnum):
    DO_NOT_USE = "Do not use"
    WORTH_KNOWING = "Worth knowing"
    PASSED = "Passed"


class Topic(enum.Enum):
    """The findings that a check affects, and those that a section of a report has."""

    EVERYTHING = enum.auto()
    SOME = enum.auto()
    """Some that every report of the fit has."""
    FORECAST = enum.auto()
    PROGRESS = enum.auto()
    NONE = enum.auto()
    """Nothing that a report claims."""


FORECASTS = "the forecast and any target"
"""What a check of the topic FORECAST affects."""


@dataclass(frozen=True)
class Check:
    name: str
    level: Level
    text: str
    affects: str = ""
    """Which findings, in words, if it did not pass."""
    advice: str = ""
    topic: Topic = Topic.SOME
    gist: str = ""
    """The failure for a reader who knows no statistics, if `text` would not serve."""
    quoted: bool = False
    """Whether the line on trust gives that gist, and not only its name."""

    @property
    def passed(self) -> bool:
        return self.level is Level.PASSED

    @property
    def consequence(self) -> str:
        affects = self.affects and f"This affects {self.affects}."
        return " ".join(filter(None, [affects, self.advice]))

    @property
    def in_full(self) -> str:
        """With an option's name in quotation marks, since the reader may be no programmer."""
        return re.sub(r"`([a-z_]+)`", r"'\1'", f"{self.text} {self.consequence}".strip())

    @property
    def warning(self) -> str:
        return f"{self.text} {self.advice}".strip()


def worth_knowing(
    name: str, text: str, affects: str, advice: str, topic: Topic = Topic.SOME, gist: str = ""
) -> Check:
    return Check(name, Level.WORTH_KNOWING, text, affects, advice, topic, gist)


def judged(
    name: str,
    passed: object,
    text: str,
    affects: str,
    advice: str,
    topic: Topic = Topic.SOME,
    gist: str = "",
) -> Check:
    """One that passed, or whose failure is worth knowing."""
    if passed:
        return Check(name, Level.PASSED, text)
    return worth_knowing(name, text, affects, advice, topic, gist)


def fatal(name: str, text: str, advice: str = "") -> Check:
    """One whose failure leaves no finding fit for use."""
    return Check(name, Level.DO_NOT_USE, text, "every finding", advice, Topic.EVERYTHING)


class Words(Protocol):
    """The reader's words for the names in a table."""

    def name(self, key: object) -> str:
        """Of a column or a term."""

    def place(self, key: object) -> str:
        """Of a group."""

    def period_text(self, text: object) -> str: ...

    def where(self, rows: Rows, which: np.ndarray) -> str:
        """Of some rows."""
