"""What is known of where a table came from. It travels in the table's `attrs`, and so is saved."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

LABELS, LEFT_OUT, PART_PERIODS = "bayes_rs_labels", "left_out", "part_periods"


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
        )
