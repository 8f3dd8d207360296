"""Cells of text, a column at a time, as they pass through the reader's steps."""

from __future__ import annotations

import itertools
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_rs.errors import InputError

# How large a file may be. Each limit is checked before the work is done.

LIMITS = {
    "bytes": 2_000_000_000,
    "bytes when unpacked": 2_000_000_000,
    "rows": 50_000_000,
    "columns": 5_000,
    "cells": 50_000_000,
}
# Reading takes about this many times a table's own size in memory.
_EXPANSION = 5
_ALWAYS_FREE = 250_000_000


def check(what: str, size: int) -> None:
    if size > LIMITS[what]:
        raise InputError(
            f"it has more than the limit of {LIMITS[what]:,} {what}. Save only the part you need."
        )


def check_size(what: str, size: int) -> None:
    """Refuse a size that is over the limit on bytes, or too large for the free memory."""
    check(what, size)
    if _EXPANSION * size < _ALWAYS_FREE:
        return

    import psutil

    if _EXPANSION * size > (free := psutil.virtual_memory().available):
        raise InputError(
            f"its {size:,} {what} need about {_EXPANSION * size / 1e9:.1f} GB of memory, and "
            f"{free / 1e9:.1f} GB are free. Close other programs, or save only the part you need."
        )


def check_shape(rows: int, columns: int, size: int = 0) -> None:
    """Refuse too many rows, columns or cells. A file of `size` bytes may hold as many cells."""
    check("rows", rows)
    check("columns", columns)
    if rows * columns > size:
        check("cells", rows * columns)


# A refusal suggests only those arguments with which the file has been seen to read.

type Options = Mapping[str, Any]

_MOST_TRIED = 30


class Unclear(InputError):
    """The file may be read once the user has settled something, by one of the `options`."""

    def __init__(self, problem: str, options: Sequence[Options] = (), otherwise: str = "") -> None:
        super().__init__(problem)
        self.options, self.otherwise = options, otherwise


def with_remedies(error: InputError, read: Callable[[Options], object]) -> str:
    """Return the error's message, with the arguments under which `read` succeeds."""
    if not isinstance(error, Unclear):
        return str(error)
    with warnings.catch_warnings(action="ignore"):
        working = _working(error, read, {}, itertools.count())
    calls = (", ".join(f"{key}={value!r}" for key, value in options.items()) for options in working)
    names = " or ".join(dict.fromkeys(f"`{next(iter(options))}`" for options in working))
    remedy = f"Give {names}: it can be read with {' or with '.join(calls)}." if working else ""
    return " ".join(filter(None, [str(error), remedy, error.otherwise]))


def _working(
    error: Unclear, read: Callable[[Options], object], settled: Options, tries: Iterator[int]
) -> list[Options]:
    """Return the options that make the file readable, following any further question."""
    working = []
    for option in (candidate for candidate in error.options if not set(candidate) & set(settled)):
        if next(tries) >= _MOST_TRIED:
            break
        try:
            read({**settled, **option})
        except Unclear as further:
            working += _working(further, read, {**settled, **option}, tries)
        except InputError:
            continue
        else:
            working.append({**settled, **option})
    return working


# The words for a total, in the languages whose months can be read.

WORDS = (
    "(grand |sub-?|sous-)?total(es?|s|t)?|sum|summa|totaa?l|ensemble|i alt|"
    "(ins|zusammen|)ge?samt(summe)?|zusammen|(zwischen|jahres)?summe|og[oó][lł]em|razem|suma|"
    "합계|총계|合計|合计"
)
TOTAL = rf"^({WORDS})( |:|$)| ({WORDS})$"


def is_total(text: object) -> bool:
    return bool(re.search(TOTAL, str(text), re.IGNORECASE))


type Grid = list[list[str]]

SAMPLE = 2000
_SPACES = "\t\n\v\f\r \u00a0\u202f\u2009"


def tidy(cell: str) -> str:
    return " ".join(cell.split())


def mask(truths: Any) -> np.ndarray:
    return truths.to_numpy(zero_copy_only=False)


def has_pattern(values: pd.Series, pattern: str) -> np.ndarray:
    r"""Return which values hold the pattern. This is quicker than pandas, and \d is only 0 to 9."""
    return mask(pc.match_substring_regex(pa.array(values), pattern))


def is_among(values: pd.Series, marks: Collection[str]) -> np.ndarray:
    """Return which values are one of the marks, in any letter case."""
    return mask(pc.is_in(pc.utf8_lower(pa.array(values)), pa.array(marks, pa.large_string())))


class Column:
    """A column of text. Rules look at each distinct value once, which makes a long file quick."""

    def __init__(self, raw: pa.ChunkedArray) -> None:
        self.raw = raw

    @classmethod
    def from_texts(cls, cells: Iterable[str]) -> Column:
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
        """Return each row's number among the values, and the values without stray spaces."""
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
        """Return True if any byte is beyond the digits and signs. No search is as quick."""
        for chunk in filter(len, self.raw.chunks):
            _, offsets, text = chunk.buffers()
            first, end = np.frombuffer(offsets, np.int32)[[chunk.offset, chunk.offset + len(chunk)]]
            if np.frombuffer(text or b"", np.uint8)[first:end].max(initial=0) >= ord("A"):
                return True
        return False

    def equals(self, text: str) -> np.ndarray:
        return mask(pc.equal(self.raw, text))

    def matches(self, pattern: str) -> np.ndarray:
        """Return the rows in which it is found, in any letter case."""
        codes, values = self.coded
        return has_pattern(values, f"(?i){pattern}")[codes]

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
    def from_rows(cls, rows: Grid) -> Sheet:
        columns = [Column.from_texts(cells) for cells in itertools.zip_longest(*rows, fillvalue="")]
        return cls(columns, np.array([len(columns)] * len(rows), np.int32))


def rows_of(columns: Iterable[Column], which: np.ndarray | slice) -> Grid:
    return [
        list(row) for row in zip(*(column.take(which).texts() for column in columns), strict=True)
    ]


def blank_rows(columns: Sequence[Column], count: int) -> np.ndarray:
    """Return the numbers of the rows that have nothing in any of these columns."""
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
        return Cells(
            {name: column.take(rows) for name, column in self.columns.items()}, self.lines[rows]
        )

    def free_name(self, name: str) -> str:
        return self.free_name(f"{name}_") if name in self.columns else name


# Numbers as people write them: either decimal mark, thousands separators, flags, missing marks.

EXACT = "e+0"
"""Ends a number that a spreadsheet held as a number, whose point is beyond doubt."""
BLANK = {"", ":", "..", "...", "…", "-", "--", "–", "—", "n/a", "n.a.", "#n/a", "<null>"}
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
    def from_cells(cls, cells: pd.Series, marks: frozenset[str] = frozenset()) -> Numbers:
        cells = cells.reset_index(drop=True)
        absent = is_among(cells, MISSING | marks)
        if not absent.any() and has_pattern(cells, r"^-?\d{1,15}$").all():
            whole = pc.cast(pa.array(cells), pa.float64()).to_numpy()
            return cls(
                {".": whole, ",": whole}, pd.Series(np.nan, cells.index, "str"), absent, cells
            )
        flagged = has_pattern(cells, _FLAG)
        flags = (
            cells[flagged]
            .str.extract(f"({_FLAG})", expand=False)
            .str.strip(" ()[]")
            .reindex(cells.index)
        )
        text = cells.str.replace(_FLAG, "", regex=True).str.replace(r" ?%$", "", regex=True)
        missing = is_among(text, MISSING | marks) | absent
        flags, (text, currency) = flags.mask(absent), _without_currency(text)
        text, values = text.str.replace(r"^[−–]", "-", regex=True), {}
        scientific = text.str.contains("[eE]")
        for decimal, separators in ((".", "[, '’]"), (",", "[. '’]")):
            bare = text.where(scientific, text.str.replace(separators, "", regex=True))
            valid = has_pattern(text, f"^({_pattern(decimal)})$") & ~missing
            parsed = np.full(len(text), np.nan)
            parsed[valid] = bare[valid].str.replace(",", ".").to_numpy().astype(float)
            values[decimal] = np.where(np.isinf(parsed), np.nan, parsed)
        return cls(values, flags, missing, text, currency)

    @property
    def readable(self) -> np.ndarray:
        return ~(np.isnan(self.values["."]) & np.isnan(self.values[","]))

    @property
    def doubtful(self) -> np.ndarray:
        """Return the cells, such as 1,234, that are different numbers under the two marks."""
        return abs(self.values["."] - self.values[","]) > 0

    def evidence(self) -> set[str]:
        """Return the decimal marks that some cell must have."""
        return {
            mark for mark in ".," if (self.readable & np.isnan(self.values[_other(mark)])).any()
        }

    def by_continuity(self) -> str | None:
        """Return the decimal mark, where numbers in the hundreds run on into 1,234 or 1.234."""
        whole = abs(self.values["."][self.readable & ~self.doubtful])
        if len(whole) and whole.max() < 1000 and (whole % 1 == 0).all() and np.median(whole) >= 100:
            larger = abs(self.values["."]) > abs(self.values[","])
            return "." if larger[self.doubtful].all() else "," if not larger.any() else None
        return None


def _without_currency(text: pd.Series) -> tuple[pd.Series, str]:
    """Return the text without its currency sign, and the sign. Mixed ones stay unreadable."""
    signed = text[has_pattern(text, rf"^[-+]?{_CURRENCY} ?[-\d]|\d ?{_CURRENCY}$")]
    signs = signed.str.extract(f"({_CURRENCY})", expand=False).unique()
    if len(signs) != 1:
        return text, ""
    return text.str.replace(rf" ?{_CURRENCY} ?", "", regex=True), signs[0]


def bare_numbers(column: Column, missing: Collection[str]) -> tuple[np.ndarray, str] | None:
    """Return a long column's numbers and any decimal mark, if it needs none of the rules above."""
    cells, sample = column.raw, "".join(f" {cell} " for cell in column.raw[:200].to_pylist())
    if len(column) <= SAMPLE or missing or re.search(r"[^-\d.,NA ]", sample):
        return None
    mark = next((mark for mark in ".," if mark in sample), "")
    is_certain = re.search(r"[.,](\d\d?|\d{4,}) | -?(0|\d{4,})[.,]", sample)
    if (mark and not is_certain) or (mark == "," and few_have_commas(column)):
        return None
    if mark == ",":  # a point is made unreadable
        cells = pc.replace_substring(pc.replace_substring(cells, ".", "?"), ",", ".")
    if column.may_have_letters or pc.min(pc.binary_length(cells)).as_py() == 0:
        cells = pc.if_else(pc.is_in(cells, pa.array(["", "NA"])), None, cells)
    try:
        values = np.array(pc.cast(cells, pa.float64() if mark else pa.int64()))
    except pa.ArrowInvalid:
        return None
    # A zero before a larger number makes it a code, as do too many digits.
    with_zeros = pc.sum(pc.starts_with(cells, "0"), min_count=0).as_py()
    is_padded = with_zeros > np.count_nonzero((values >= 0) & (values < 1))
    usual = np.count_nonzero(abs(values) < 1e15)
    return (values, mark) if usual == len(cells) - cells.null_count > 0 and not is_padded else None


def few_have_commas(column: Column) -> bool:
    sample = column.take(slice(SAMPLE))
    return bool(sample.matches(",").sum() < sample.matches(r"\d").sum() / 2)


def _other(mark: str) -> str:
    return "," if mark == "." else "."
