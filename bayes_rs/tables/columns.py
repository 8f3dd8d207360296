"""Find a table's columns, and read them as numbers or as categories."""

import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError, listing, suggest

type Locator = Callable[[np.ndarray], str]
"""Names the rows that a boolean mask selects, for a message."""


def slug(name: object) -> str:
    """A name without its letter case, accents, spaces and punctuation.

    >>> slug(" Véhicules (km) ")
    'vehicules_km'
    """
    letters = unicodedata.normalize("NFKD", str(name).casefold())
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return re.sub(r"[\W_]+", "_", plain).strip("_")


def find_name(name: str, names: Sequence[object], what: str = "column") -> object:
    """The one of `names` that is `name`, exactly or else but for case, accents and spaces."""
    matches = [other for other in names if str(other) == name]
    matches = matches or [other for other in names if slug(other) == slug(name)]
    if not matches:
        raise InputError(f"There is no {what} {name!r}. {suggest(name, names)}")
    if len(matches) > 1:
        raise InputError(f"More than one {what} is called {name!r}. Rename all but one.")
    return matches[0]


def find_column(table: pd.DataFrame, name: str) -> pd.Series:
    """A column, or the index level of that name."""
    if name not in table.columns and name in table.index.names:
        return pd.Series(table.index.get_level_values(name), index=table.index, name=name)
    return table[find_name(name, list(table.columns))]


def row_locator(index: pd.Index) -> Locator:
    def locate(mask: np.ndarray) -> str:
        return f"row{'s' if mask.sum() > 1 else ''} {listing(index[mask])}"

    return locate


def is_categorical(column: pd.Series) -> bool:
    """Whether a column holds names, rather than numbers with a few stray words among them."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if pd.api.types.is_numeric_dtype(column) or column.isna().all():
        return False
    text = column.dropna().astype(str)
    return bool(text.str.fullmatch(r"\s*[-+]?[\d.,\s]*\d(e[-+]?\d+)?\s*%?").mean() < 0.5)


def as_numbers(column: pd.Series, locate: Locator) -> np.ndarray:
    """Floats, with NaN for what is missing."""
    if column.dtype.kind in "mM":
        raise InputError(f"Column {column.name!r} holds dates where numbers are needed.")
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
    if not pd.api.types.is_numeric_dtype(column):
        text = np.isnan(numbers) & column.notna().to_numpy()
        text &= (column.astype(str).str.strip() != "").to_numpy()
        if text.any():
            raise InputError(
                f"Column {column.name!r} has text where numbers are needed: "
                f"{listing(map(repr, column[text].unique()), 3)} in {locate(text)}. "
                "Correct those cells, or empty them if the value is missing."
            )
    if np.isinf(numbers).any():
        raise InputError(
            f"Column {column.name!r} is infinite in {locate(np.isinf(numbers))}. "
            "Correct those cells, or empty them if the value is missing."
        )
    return numbers


def as_names(column: pd.Series) -> np.ndarray:
    """Strings, with None for what is missing. The float 3.0 is the name '3'."""
    codes, values = pd.factorize(column)
    names = [
        str(int(value)) if isinstance(value, float) and value.is_integer() else str(value).strip()
        for value in values
    ]
    return np.array([name or None for name in names] + [None], dtype=object)[codes]


def natural_order(names: Sequence[str]) -> list[str]:
    """Sort names so that 'site 2' comes before 'site 10'."""

    def key(name: str) -> list[str | int]:
        return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]

    return sorted(names, key=key)
