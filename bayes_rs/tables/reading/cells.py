"""Cells of text, a column at a time, as they pass through the reader's steps."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

type Grid = list[list[str]]

SAMPLE = 2000
_SPACES = "\t\n\v\f\r \u00a0\u202f\u2009"


def tidy(cell: str) -> str:
    return " ".join(cell.split())


def mask(truths: Any) -> np.ndarray:
    return truths.to_numpy(zero_copy_only=False)


def found_in(values: pd.Series, pattern: str) -> np.ndarray:
    r"""Quicker than pandas, and here \d is only 0 to 9."""
    return mask(pc.match_substring_regex(pa.array(values), pattern))


def is_among(values: pd.Series, marks: Collection[str]) -> np.ndarray:
    """In any letter case."""
    return mask(pc.is_in(pc.utf8_lower(pa.array(values)), pa.array(marks, pa.large_string())))


class Column:
    """Rules look at each distinct value once, which is what makes a long file quick."""

    def __init__(self, raw: pa.ChunkedArray) -> None:
        self.raw = raw

    @classmethod
    def of(cls, cells: Iterable[str]) -> Column:
        return cls(pa.chunked_array([pa.array(cells, pa.string())]))

    @classmethod
    def joined(cls, columns: Iterable[Column]) -> Column:
        return cls(
            pa.chunked_array(
                [part for column in columns for part in column.raw.chunks], pa.string()
            )
        )

    def __len__(self) -> int:
        return len(self.raw)

    @cached_property
    def coded(self) -> tuple[np.ndarray, pd.Series]:
        """Each row's number among the values, and the values without stray spaces."""
        raw = self.raw
        if len(raw) > 10 * SAMPLE and len(pc.unique(raw[: 10 * SAMPLE])) > 9.5 * SAMPLE:
            codes, values = (
                np.arange(len(raw), dtype=np.int32),
                raw.combine_chunks(),
            )  # nearly all differ
        else:
            encoded = pc.dictionary_encode(raw).combine_chunks()
            codes, values = encoded.indices.to_numpy(), encoded.dictionary
        odd = _SPACES.replace(" ", "")
        if pc.any(pc.match_substring_regex(values, f"^ | $|  |[{odd}]")).as_py():
            values = pc.utf8_trim(pc.replace_substring_regex(values, f"[{_SPACES}]+", " "), " ")
        return codes, pd.Series(pd.array(values, dtype="str"))

    @property
    def blank(self) -> np.ndarray:
        return mask(pc.or_(pc.equal(self.raw, ""), pc.utf8_is_space(self.raw)))

    @property
    def may_have_letters(self) -> bool:
        """Whether any byte is beyond the digits and signs, which is quicker than any search."""
        for chunk in filter(len, self.raw.chunks):
            _, offsets, text = chunk.buffers()
            first, end = np.frombuffer(offsets, np.int32)[[chunk.offset, chunk.offset + len(chunk)]]
            if np.frombuffer(text or b"", np.uint8)[first:end].max(initial=0) >= ord("A"):
                return True
        return False

    def equals(self, text: str) -> np.ndarray:
        return mask(pc.equal(self.raw, text))

    def matches(self, pattern: str) -> np.ndarray:
        """The rows in which it is found, in any letter case."""
        codes, values = self.coded
        return found_in(values, f"(?i){pattern}")[codes]

    def texts(self) -> list[str]:
        return [tidy(cell) for cell in self.raw.to_pylist()]

    def take(self, rows: np.ndarray | slice) -> Column:
        if isinstance(rows, slice):
            return Column(self.raw[rows])
        if len(rows) and rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all():
            return Column(self.raw[int(rows[0]) : int(rows[-1]) + 1])
        return Column(self.raw.take(rows))


@dataclass(frozen=True, eq=False)
class Sheet:
    """Every row of a file, titles and footnotes too."""

    columns: list[Column]
    lengths: np.ndarray
    """How many cells each row had, before it was padded."""
    spans: Mapping[tuple[int, int], int] = field(default_factory=dict)
    """The last column of each merged cell, by its row and first column."""

    @classmethod
    def of(cls, rows: Grid) -> Sheet:
        columns = [Column.of(cells) for cells in itertools.zip_longest(*rows, fillvalue="")]
        return cls(columns, np.array([len(columns)] * len(rows), np.int32))


def rows_of(columns: Iterable[Column], which: np.ndarray | slice) -> Grid:
    return [list(row) for row in zip(*(own.take(which).texts() for own in columns), strict=True)]


def blank_rows(columns: Sequence[Column], count: int) -> np.ndarray:
    """The numbers of the rows that have nothing in any of these columns."""
    rows = np.arange(count)
    for column in columns:
        rows = rows[column.take(rows).blank] if len(rows) else rows
    return rows


@dataclass(frozen=True, eq=False)
class Cells:
    """The table's own rows, under their names."""

    columns: dict[str, Column]
    lines: np.ndarray
    """Each row's number in the file, from 1."""

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: np.ndarray) -> Cells:
        return Cells({name: own.take(rows) for name, own in self.columns.items()}, self.lines[rows])

    def free_name(self, name: str) -> str:
        return self.free_name(f"{name}_") if name in self.columns else name
