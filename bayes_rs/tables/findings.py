"""What may be found in a table, by the names that `accept=` takes."""

from collections.abc import Collection
from typing import Literal, NamedTuple

from bayes_rs.errors import InputError

type Finding = Literal[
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
    "divided_road",
    "long_segment",
]


class Question(NamedTuple):
    """Something in a table that could be read in two ways, which give different answers."""

    finding: Finding
    text: str
    """It names the rows, and what would settle it."""

    def refuse_unless(self, accepted: Collection[str]) -> None:
        if self.finding not in accepted:
            raise InputError(
                f"{self.text} If the table is right as it is, give accept=[{self.finding!r}]."
            )
