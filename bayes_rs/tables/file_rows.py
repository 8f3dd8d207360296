"""Which row of its file each row of a table came from, so that a message can name that one."""

import base64
import zlib
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.errors import listing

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
    """Names the rows that a mask selects: as the file numbers them, or else by the index."""

    def locate(mask: np.ndarray) -> str:
        names, where = index[mask], ""
        if steps:
            lines = np.frombuffer(zlib.decompress(base64.b64decode(steps)), "<i4").cumsum()
            names, where = pd.unique(lines[names]), " of the file"
        return f"row{'s' if len(names) > 1 else ''} {listing(names)}{where}"

    return locate
