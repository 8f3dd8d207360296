"""Which row of its file each row of a table came from, so that a message can name that one."""

import base64
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.errors import listing

FILE_ROWS = "bayes_rs_rows"
"""Its key in a table's `attrs`. The numbers are packed into one text, which is quick to copy."""
_SAMPLE = 24


def recorded(table: pd.DataFrame, lines: np.ndarray) -> dict[str, Any]:
    """With a sample of the cells, by which to tell that the table was not numbered anew."""
    places = np.unique(np.linspace(0, len(table) - 1, min(_SAMPLE, len(table))).astype(int))
    sample = {name: _texts(own, places) for name, own in table.iloc[:, :8].items()}
    steps = np.diff(lines, prepend=0).astype("<i4")
    return {
        "steps": base64.b64encode(zlib.compress(steps.tobytes(), 1)).decode(),
        "places": places.tolist(),
        "sample": sample,
    }


def _texts(column: pd.Series, places: Any) -> list[str]:
    return [str(cell)[:30] for cell in column.iloc[places]]


def steps_of(table: pd.DataFrame) -> str:
    """The packed numbers, if the table's index still means what it did when it was read."""
    about, index = table.attrs.get(FILE_ROWS), table.index
    if not (
        about and about["places"] and len(index) and index.dtype.kind == "i" and index.is_unique
    ):
        return ""
    count, renumbered = about["places"][-1] + 1, index.equals(pd.RangeIndex(len(index)))
    if index.min() < 0 or index.max() >= count or (renumbered and len(index) < count):
        return ""
    here = index.get_indexer(about["places"])
    sample = {name: np.array(cells)[here >= 0].tolist() for name, cells in about["sample"].items()}
    telling = max(sample, key=lambda name: len(set(sample[name])))
    same = (
        list(table).count(telling) == 1
        and _texts(table[telling], here[here >= 0]) == sample[telling]
    )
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
