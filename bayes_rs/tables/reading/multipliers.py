"""SDMX's column that says in what power of ten each row's figure is."""

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError
from bayes_rs.tables.names import slug

_NAMES = (
    "unit_mult",
    "powercode_code",
    "unit_multiplier",
    "powercode",
    "unit_mult_unit_multiplier",
)
_WORDS = {
    "units": 0, "tens": 1, "hundreds": 2, "thousands": 3, "millions": 6, "billions": 9, "nan": 0,
}  # fmt: skip


def multiplier_column(table: pd.DataFrame) -> str | None:
    named = {slug(name): name for name in table}
    return next((named[name] for name in _NAMES if name in named), None)


def powers_of_ten(column: pd.Series) -> np.ndarray:
    """From 3, '3: Thousands' or 'Thousands'. An empty cell means units."""
    codes, values = pd.factorize(column, use_na_sentinel=False)
    powers = []
    for value in values:
        text = str(value).lower().partition(":")[0].strip().removesuffix(".0")
        if text not in (*_WORDS, *map(str, range(-12, 16))):
            raise InputError(
                f"{column.name!r} has {value!r}, which is not a power of ten. Give `multiply`."
            )
        powers.append(_WORDS[text] if text in _WORDS else int(text))
    return np.array(powers, int)[codes]


def note_multipliers(table: pd.DataFrame, notes: list[str]) -> None:
    name = multiplier_column(table)
    if name and not table[name].dropna().astype(str).str.match(r"(?i)0|units").all():
        notes.append(
            f"{name!r} says that some figures are in thousands or another power of ten. They are "
            "left as written here, and read_panel multiplies them."
        )
