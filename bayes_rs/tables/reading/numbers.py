"""Numbers as people write them: either decimal mark, thousands separators, flags, missing marks."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_rs.tables.reading.cells import SAMPLE, Column, found_in, is_among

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
    def of(cls, cells: pd.Series, marks: frozenset[str] = frozenset()) -> "Numbers":
        cells = cells.reset_index(drop=True)
        absent = is_among(cells, MISSING | marks)
        if not absent.any() and found_in(cells, r"^-?\d{1,15}$").all():
            whole = pc.cast(pa.array(cells), pa.float64()).to_numpy()
            return cls(
                {".": whole, ",": whole}, pd.Series(np.nan, cells.index, "str"), absent, cells
            )
        flagged = found_in(cells, _FLAG)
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
