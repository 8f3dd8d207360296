"""The rows that a `filter` asks for."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError, listing, suggest
from bayes_rs.tables.columns import as_names
from bayes_rs.tables.names import find_name, folded
from bayes_rs.tables.reading.cells import Cells
from bayes_rs.tables.reading.numbers import EXACT


def several(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | set | range) else [value]


def chosen_rows(
    table: Cells | pd.DataFrame, wanted: Mapping[str, Any], notes: list[str]
) -> np.ndarray:
    chosen = np.ones(len(table), bool)
    for key, values in wanted.items():
        name = find_name(key, list(table.columns))
        if isinstance(table, Cells):
            codes, cells = table.columns[name].coded
        else:
            codes, distinct = pd.factorize(as_names(table[name]), use_na_sentinel=False)
            cells = pd.Series(distinct, dtype="str").fillna("")
        cells = cells.str.removesuffix(EXACT).str.replace(r"^(\d+)\.0$", r"\1", regex=True)
        present, matches = list(cells[pd.unique(codes[chosen])].unique()), []
        for value in as_names(pd.Series(several(values), dtype=object)):
            if not (same := _spellings(str(value), present)):
                among = "" if chosen.all() else " among the rows chosen so far"
                hint = suggest(value, present[:5000])
                raise InputError(f"{name!r} is never {value!r}{among}. {hint}")
            if len(set(map(folded, same))) > 1:
                raise InputError(f"In {name!r}, {value!r} could be {listing(map(repr, same))}.")
            matches += same
        chosen &= cells.isin(matches).to_numpy()[codes]
    if wanted:
        rule = listing((f"{key!r} = {value!r}" for key, value in wanted.items()), 12)
        notes.append(f"Kept {chosen.sum():,} of {len(table):,} rows, where {rule}.")
    return chosen


def _spellings(value: str, present: list[str]) -> list[str]:
    """Return the value in any letter case or Unicode form; or else with zeros before it."""
    same = [cell for cell in present if folded(cell) == folded(value)]
    return same or [cell for cell in present if value.lower() == cell.lstrip("0")]
