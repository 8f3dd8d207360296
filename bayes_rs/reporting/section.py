"""What one analysis adds to a report."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bayes_rs.core.checks import Check, Topic
from bayes_rs.reporting.caveats import Caveat
from bayes_rs.reporting.context import Context
from bayes_rs.reporting.document import Picture, Table


class Priority(enum.IntEnum):
    """The lowest comes first: what was asked for, then interventions, then the model's own."""

    TESTED_LAW = 10
    ASKED = 20
    TARGET = 30
    ASKED_SCREENING = 40
    LAW = 50
    RANKING = 60
    SCREENING = 70
    FORECAST = 80
    EFFECTS = 90
    UNCLEAR_SCREENING = 95
    TREND = 100
    ANNEX = 110


class Statement(NamedTuple):
    """A finding. Its caveats join its first sentence, as that is what gets quoted."""

    sentence: str
    caveats: Sequence[Caveat] = ()
    more: str = ""
    """Any further sentences."""
    technical: str = ""
    """And any that a brief leaves out."""
    stays_in_brief: bool = False
    """Whether a brief must have it, though it has no room for the findings before it."""

    def worded(self, context: Context, brief: bool = False) -> str:
        sentence = self.sentence
        if clauses := "; and ".join(dict.fromkeys(own.clause(context) for own in self.caveats)):
            sentence = f"{sentence.removesuffix('.')}, but {clauses}."
        return " ".join(filter(None, [sentence, self.more, "" if brief else self.technical]))


@dataclass(frozen=True, eq=False)
class Section:
    about: str
    """As a check names it, such as "the forecast"."""
    priority: int = Priority.ASKED
    findings: Sequence[Statement] = ()
    pictures: Sequence[Picture] = ()
    tables: Sequence[Table] = ()
    checks: Sequence[Check] = ()
    methods: Sequence[str] = ()
    """Sentences for a paper."""
    annex: Sequence[Picture | Table] = ()
    topic: Topic = Topic.SOME
    """A check that affects only a topic counts against a report only if it has that topic."""
    title: str = ""
    """Of the whole report, after the outcome's name, if this result is reported alone."""
    extent: str = ""
    """And what the data then are, if they are not just those of its fit."""
