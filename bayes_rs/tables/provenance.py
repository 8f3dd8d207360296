"""What is known of where a table came from. It travels in the table's `attrs`, and so is saved."""

import ast
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

LABELS, LEFT_OUT, PART_PERIODS = "bayes_rs_labels", "left_out", "part_periods"
INPUTS, KEPT = "bayes_rs_inputs", "bayes_rs_kept"
SETTLEMENTS = "bayes_rs_settlements"
"""The key of what was decided about the table, for each equation of a model."""
EARLIER_RULES = "bayes_rs_earlier_rules"
"""The key that marks the table of a fit of format 1, 2 or 3, which is read as it was then."""
DATES = "bayes_rs_dates"
"""The key of what is known of each column of dates: its `precision`, and the columns of its `year`
and `month` if it was made from them."""

# A note quotes any cell as `repr` does, so that one which is private can be found and taken out.
_QUOTED = re.compile(r"""(?<!\w)('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")(?!\w)""")
_WITHHELD = "'…'"


class Provenance(NamedTuple):
    source: str
    notes: Sequence[str]
    """What was guessed in reading it."""
    simulated: bool
    labels: Mapping[str, str]
    """Those of the study that read it."""
    left_out: Mapping[str, str]
    """The reason for each group that the study left out."""
    part_periods: Sequence[str]
    """Those that the crash records cover only in part."""
    inputs: Sequence[str]
    """The fingerprints of the files that it was read from, which must never be written over."""

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Provenance":
        facts = table.attrs
        return cls(
            facts.get("source", ""),
            facts.get("notes", []),
            bool(facts.get("simulated")),
            facts.get(LABELS, {}),
            facts.get(LEFT_OUT, {}),
            facts.get(PART_PERIODS, []),
            facts.get(INPUTS, []),
        )


def notes_about(table: pd.DataFrame) -> list[str]:
    """Return a table's notes, without any cell or column that the table no longer has."""
    notes = [str(note) for note in Provenance.of(table).notes]
    quoted = {text: _unquoted(text) for note in notes for text in _QUOTED.findall(note)}
    private = {cell for cell in quoted.values() if re.search(r"\w", cell)} - set(map(str, table))
    for _, column in table.select_dtypes(exclude=["number", "datetime"]).items():
        private -= set(column[column.isin(private)].unique())
    notes = [
        _QUOTED.sub(lambda match: _WITHHELD if quoted[match[0]] in private else match[0], note)
        for note in notes
    ]
    return [note for note in notes if not note.startswith((_WITHHELD, f"In {_WITHHELD}"))]


def _unquoted(text: str) -> str:
    try:
        return str(ast.literal_eval(text))
    except (SyntaxError, ValueError):  # a note of the user's own may have any quotation marks
        return text
