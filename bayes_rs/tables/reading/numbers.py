"""Numbers as people write them: either decimal mark, thousands separators, flags, missing marks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

EXACT = "e+0"
"""Ends a number that a spreadsheet held as a number, whose point is beyond doubt."""
BLANK = {"", ":", "..", "...", "…", "-", "--", "–", "—", "n/a", "n.a.", "#n/a"}
MISSING = BLANK | {".", "na", "nan", "null"}
"""The marks that mean no value. In a column of names only BLANK does, as NA is Namibia."""

# Eurostat's and the OECD's flags. Others, such as "m" or "k", may be units, and are not guessed at.
_FLAG = r"(?: [bcdefnprsuz]{1,3}| [BEP]| ?\([a-zA-Z]{1,3}\)| ?[*†]{1,3})$"
_SPACES = "[\\s\u00a0\u202f\u2009]+"


def _pattern(decimal: str) -> str:
    point, thousands = (r"\.", ",") if decimal == "." else (",", r"\.")
    grouped = "|".join(rf"[1-9]\d{{0,2}}(?:{mark}\d{{3}})+" for mark in (thousands, " ", "['’]"))
    indian = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if decimal == "." else ""
    plain = rf"(?:\d+|{grouped}{indian})(?:{point}\d*)?|{point}\d+"
    return rf"[-+]?(?:(?:{plain})|\d+(?:[.,]\d*)?[eE][-+]?\d+)"


def tidy(cells: pd.Series) -> pd.Series:
    return cells.str.replace(_SPACES, " ", regex=True).str.strip()


@dataclass(frozen=True, eq=False)
class Numbers:
    """A column's cells, read under each decimal mark."""

    values: dict[str, np.ndarray]
    flags: pd.Series
    missing: np.ndarray
    text: pd.Series

    @classmethod
    def of(cls, cells: pd.Series, marks: frozenset[str] = frozenset()) -> "Numbers":
        cells = cells.reset_index(drop=True)
        flagged = cells.str.contains(_FLAG)
        flags = (
            cells[flagged]
            .str.extract(f"({_FLAG})", expand=False)
            .str.strip(" ()")
            .reindex(cells.index)
        )
        text = cells.str.replace(_FLAG, "", regex=True).str.replace(r" ?%$", "", regex=True)
        missing = (
            text.str.lower().isin(MISSING | marks) | cells.str.lower().isin(marks)
        ).to_numpy()
        text, values = text.str.replace(r"^[−–]", "-", regex=True), {}
        scientific = text.str.contains("[eE]")
        for decimal, separators in ((".", "[, '’]"), (",", "[. '’]")):
            bare = text.where(scientific, text.str.replace(separators, "", regex=True))
            valid = text.str.fullmatch(_pattern(decimal)) & ~missing
            found = np.full(len(text), np.nan)
            found[valid] = bare[valid].str.replace(",", ".").to_numpy().astype(float)
            values[decimal] = np.where(np.isinf(found), np.nan, found)
        return cls(values, flags, missing, text)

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


def _other(mark: str) -> str:
    return "," if mark == "." else "."
