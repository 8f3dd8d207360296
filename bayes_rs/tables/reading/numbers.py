"""Numbers as people write them: either decimal mark, thousands separators, flags, missing marks."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_rs.tables.reading.cells import SAMPLE, Column, found_in, is_among, mask

EXACT = "e+0"
"""Ends a number that a spreadsheet held as a number, whose point is beyond doubt."""
BLANK = {"", ":", "..", "...", "…", "-", "--", "–", "—", "n/a", "n.a.", "#n/a"}
_NULLS = {".", "na", "nan", "null"}
WITHHELD = {
    "n.p.", "n.p", "np", "n.d.", "n.d", "nd", "n/d", "n.a", "n.c.", "k.a.", "b.d.", "s.d.",
    "n.v.t.", "x", "/", "*", "**", "[x]", "[c]", "[z]", "[low]", "(x)", "(na)",
    "not available", "suppressed", "confidential",
}  # fmt: skip
"""Agencies' marks for a figure that is not published. They count only among numbers."""
MISSING = BLANK | _NULLS | WITHHELD
"""The marks that mean no value. In a column of names only BLANK does, as NA is Namibia."""

# Eurostat's and the OECD's flags. Others, such as "m" or "k", may be units, and are not guessed at.
_FLAG = r"(?: [bcdefnprsuz]{1,3}| [BEP]| ?\([a-zA-Z]{1,3}\)| ?\[(?:[a-z]|note \d+)\]| ?[*†]{1,3})$"
_SIGNS = b"-+.,eE"
_CURRENCY = r"(?:R\$|US\$|[$€£¥]|zł|kr\.?|EUR|USD|GBP|CHF)"


def _pattern(decimal: str) -> str:
    point, thousands = (r"\.", ",") if decimal == "." else (",", r"\.")
    grouped = "|".join(rf"[1-9]\d{{0,2}}(?:{mark}\d{{3}})+" for mark in (thousands, " ", "['’]"))
    indian = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if decimal == "." else ""
    plain = rf"(?:\d+|{grouped}{indian})(?:{point}\d*)?|{point}\d+"
    return rf"[-+]?(?:(?:{plain})|\d+(?:[.,]\d*)?[eE][-+]?\d+)"


@dataclass(frozen=True, eq=False)
class Numbers:
    """A column's cells, read under each decimal mark."""

    values: dict[str, np.ndarray]
    flags: pd.Series
    missing: np.ndarray
    text: pd.Series
    currency: str = ""

    @classmethod
    def of(cls, cells: pd.Series, marks: frozenset[str] = frozenset()) -> "Numbers":
        cells = cells.reset_index(drop=True)
        if not marks and found_in(cells, r"^-?\d{1,15}$").all():
            whole = pc.cast(pa.array(cells), pa.float64()).to_numpy()
            nothing = pd.Series(np.nan, cells.index, "str")
            return cls({".": whole, ",": whole}, nothing, np.zeros(len(cells), bool), cells)
        flagged = found_in(cells, _FLAG)
        flags = (
            cells[flagged]
            .str.extract(f"({_FLAG})", expand=False)
            .str.strip(" ()[]")
            .reindex(cells.index)
        )
        text = cells.str.replace(_FLAG, "", regex=True).str.replace(r" ?%$", "", regex=True)
        marked = is_among(cells, MISSING | marks)
        missing = is_among(text, MISSING | marks) | marked
        flags, (text, currency) = flags.mask(marked), _without_currency(text)
        text, values = text.str.replace(r"^[−–]", "-", regex=True), {}
        scientific = text.str.contains("[eE]")
        for decimal, separators in ((".", "[, '’]"), (",", "[. '’]")):
            bare = text.where(scientific, text.str.replace(separators, "", regex=True))
            valid = found_in(text, f"^({_pattern(decimal)})$") & ~missing
            found = np.full(len(text), np.nan)
            found[valid] = bare[valid].str.replace(",", ".").to_numpy().astype(float)
            values[decimal] = np.where(np.isinf(found), np.nan, found)
        return cls(values, flags, missing, text, currency)

    @property
    def readable(self) -> np.ndarray:
        return ~(np.isnan(self.values["."]) & np.isnan(self.values[","]))

    @property
    def doubtful(self) -> np.ndarray:
        """The cells, such as 1,234, that are different numbers under the two marks."""
        return abs(self.values["."] - self.values[","]) > 0

    def evidence(self) -> set[str]:
        """The decimal marks that some cell must have."""
        return {
            mark for mark in ".," if (self.readable & np.isnan(self.values[_other(mark)])).any()
        }

    def by_continuity(self) -> str | None:
        """The decimal mark, where whole numbers in the hundreds run on into 1,234 or 1.234."""
        whole = abs(self.values["."][self.readable & ~self.doubtful])
        if len(whole) and whole.max() < 1000 and (whole % 1 == 0).all() and np.median(whole) >= 100:
            larger = abs(self.values["."]) > abs(self.values[","])
            return "." if larger[self.doubtful].all() else "," if not larger.any() else None
        return None


def _without_currency(text: pd.Series) -> tuple[pd.Series, str]:
    """If there are several, the figures do not compare, and are left unreadable."""
    signed = text[found_in(text, rf"^[-+]?{_CURRENCY} ?[-\d]|\d ?{_CURRENCY}$")]
    signs = signed.str.extract(f"({_CURRENCY})", expand=False).unique()
    if len(signs) != 1:
        return text, ""
    return text.str.replace(rf" ?{_CURRENCY} ?", "", regex=True), signs[0]


class Plain(NamedTuple):
    """A long column of bare numbers, which needs none of the rules above."""

    values: np.ndarray
    decimal: str
    """Empty if all are whole."""
    marks: list[str]
    """Those that stood for a missing value."""


def is_plain(column: Column) -> bool:
    return len(column) > SAMPLE and not _other_bytes(column.raw).strip(_SIGNS)


def plain_numbers(column: Column, missing: Collection[str]) -> Plain | None:
    """None unless every cell is a bare number, with a decimal mark that is certain."""
    if len(column) <= SAMPLE:
        return None
    marks = [own for mark in (*MISSING, *missing) for own in (mark, mark.upper())] + ["NaN"]
    if _other_bytes(_present(column.raw[:100], pa.array(marks))[0]).strip(_SIGNS):
        return None
    raw = column.raw.combine_chunks() if isinstance(column.raw, pa.ChunkedArray) else column.raw
    absent, found = np.zeros(len(raw), bool), None if missing else _bare_numbers(raw)
    if found is None:
        present, absent = _present(raw, pa.array(marks))
        if absent.all() or (found := _bare_numbers(present)) is None:
            return None
    if not absent.any():
        return Plain(np.array(found[0]), found[1], [])
    values = np.full(len(raw), np.nan)
    values[~absent] = found[0]
    return Plain(
        values, found[1], [mark for mark in pc.unique(raw.filter(absent)).to_pylist() if mark]
    )


def _present(cells: pa.Array, marks: pa.Array) -> tuple[pa.Array, np.ndarray]:
    absent = pc.is_in(cells, marks)
    return cells.filter(pc.invert(absent)), mask(absent)


def _bytes(cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Where each cell starts, and last where they end; and the bytes that those point into."""
    _, offsets, data = cells.buffers()
    starts = np.frombuffer(offsets, np.int32)[cells.offset : cells.offset + len(cells) + 1]
    return starts, np.frombuffer(data or b"", np.uint8)


def _other_bytes(cells: pa.Array | pa.ChunkedArray) -> bytes:
    """All but the digits."""
    parts = (_bytes(chunk) for chunk in getattr(cells, "chunks", [cells]) if len(chunk))
    return b"".join(
        data[starts[0] : starts[-1]].tobytes().translate(None, b"0123456789")
        for starts, data in parts
    )


def _bare_numbers(cells: pa.Array) -> tuple[np.ndarray, str] | None:
    (starts, data), others = _bytes(cells), _other_bytes(cells).translate(None, b"-+")
    lengths, points = np.diff(starts), others.translate(None, b"eE")
    mark = points[:1].decode(errors="replace")
    if not lengths.all() or mark not in ".," or points.strip(points[:1]) or (others and not mark):
        return None
    zeros = starts[:-1][(lengths > 1) & (data[starts[:-1]] == ord("0"))]
    if (data[zeros + 1] >= ord("0")).any() or lengths.max() > (
        40 if mark else 15
    ):  # they are codes
        return None
    certain = r"[.,](\d?\d?|\d{4,})$|^-?(0|\d{4,})[.,]"
    if mark and not pc.any(pc.match_substring_regex(cells[:SAMPLE], certain)).as_py():
        return None
    try:
        pointed = pc.replace_substring(cells, ",", ".") if mark == "," else cells
        values = pc.cast(pointed, pa.float64() if mark else pa.int64()).to_numpy()
    except pa.ArrowInvalid:
        return None
    return (values, mark) if -1e15 < values.min() <= values.max() < 1e15 else None


def _other(mark: str) -> str:
    return "," if mark == "." else "."
