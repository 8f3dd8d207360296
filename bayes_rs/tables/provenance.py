"""What is known of where a table came from. It travels in the table's `attrs`, and so is saved."""

import ast
import base64
import re
import zlib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError, listing

# What may be found in a table, by the names that `accept=` takes.

type TableFinding = Literal[
    "unfinished_period",
    "stopped_records",
    "sum_of_groups",
    "merger",
    "missing_code",
    "no_zeros",
    "log_of_zero",
    "offset_without_log",
    "nested_terms",
    "lone_product",
    "stray_date",
    "mixed_spacing",
    "unknown_offset",
    "casualty_rows",
    "crashes_by_severity",
    "divided_road",
    "long_segment",
]


class Question(NamedTuple):
    """Something in a table that could be read in two ways, which give different answers."""

    finding: TableFinding
    text: str
    """It names the rows, and what would settle it."""

    def refuse_unless(self, accepted: Collection[str]) -> None:
        if self.finding not in accepted:
            raise InputError(
                f"{self.text} If the table is right as it is, give accept=[{self.finding!r}]."
            )


LABELS, LEFT_OUT, PART_PERIODS = "bayes_rs_labels", "left_out", "part_periods"
INPUTS, KEPT = "bayes_rs_inputs", "bayes_rs_kept"
SETTLEMENTS = "bayes_rs_settlements"
"""The key of what was decided about the table, for each equation of a model."""
EARLIER_RULES = "bayes_rs_earlier_rules"
"""The key that marks the table of a fit of format 1, 2 or 3, which is read as it was then."""
COUNTED = "bayes_rs_counted"
"""The key of the columns that were counted from records, and so are known to be counts."""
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
    def from_table(cls, table: pd.DataFrame) -> "Provenance":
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
    notes = [str(note) for note in Provenance.from_table(table).notes]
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


# Which row of its file each row of a table came from, so that a message can name that one.

FILE_ROWS = "bayes_rs_rows"
"""Its key in a table's `attrs`. The numbers are packed into one text, which is quick to copy."""
_SAMPLED_ROWS, _SAMPLED_COLUMNS = 24, 40


def recorded(table: pd.DataFrame, lines: np.ndarray) -> dict[str, Any]:
    """Return the rows' numbers, with checks by which to tell that they were not numbered anew."""
    places = np.unique(np.linspace(0, len(table) - 1, min(_SAMPLED_ROWS, len(table))).astype(int))
    sample = table.iloc[places, :_SAMPLED_COLUMNS]
    steps = np.diff(lines, prepend=0).astype("<i4")
    return {
        "steps": base64.b64encode(zlib.compress(steps.tobytes(), 1)).decode(),
        "places": places.tolist(),
        "checks": {name: check_letters(column) for name, column in sample.items()},
    }


def check_letters(cells: Iterable[object]) -> str:
    """Return one letter for each cell, which changes with the cell and cannot give it away."""
    return "".join(chr(97 + zlib.crc32(ascii(str(cell)[:30]).encode()) % 26) for cell in cells)


def steps_of(table: pd.DataFrame) -> str:
    """Return the packed numbers, if the table's index still means what it did when it was read."""
    about, index = table.attrs.get(FILE_ROWS), table.index
    if not (
        about and about["places"] and len(index) and index.dtype.kind == "i" and index.is_unique
    ):
        return ""
    count, renumbered = about["places"][-1] + 1, index.equals(pd.RangeIndex(len(index)))
    checks = {name: text for name, text in about["checks"].items() if list(table).count(name) == 1}
    if not checks or index.min() < 0 or index.max() >= count or (renumbered and len(index) < count):
        return ""
    here = index.get_indexer(about["places"])
    expected = {name: "".join(np.array(list(text))[here >= 0]) for name, text in checks.items()}
    most_varied = max(expected, key=lambda name: len(set(expected[name])))
    same = check_letters(table[most_varied].iloc[here[here >= 0]]) == expected[most_varied]
    return about["steps"] if same else ""


def locator(index: pd.Index, steps: str = "") -> Callable[[np.ndarray], str]:
    """Return a function that names a mask's rows: as the file numbers them, or by the index."""

    def locate(mask: np.ndarray) -> str:
        names, where = index[mask], ""
        if steps:
            lines = np.frombuffer(zlib.decompress(base64.b64decode(steps)), "<i4").cumsum()
            names, where = pd.unique(lines[names]), " of the file"
        return f"row{'s' if len(names) > 1 else ''} {listing(names)}{where}"

    return locate
