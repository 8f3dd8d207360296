"""Find a table's columns, and read them as numbers or as categories."""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError, listing, suggest
from bayes_rs.tables.names import COLUMN_LIKENESSES, folded, match_names
from bayes_rs.tables.provenance import KEPT, locator, steps_of

type Locator = Callable[[np.ndarray], str]
"""Names the rows that a boolean mask selects, for a message."""

type Table = Any
"""A pandas or Polars DataFrame, or an Arrow table."""

DECIMAL_COMMAS = "bayes_rs_decimal_commas"
"""A key in `attrs`: the columns of text whose numbers have decimal commas."""

_TRUTHS = {"true": 1.0, "false": 0.0}


def is_table(data: object) -> bool:
    return hasattr(data, "__arrow_c_stream__") and hasattr(data, "columns")


def as_table(data: Table) -> pd.DataFrame:
    """Return a pandas DataFrame as it is, or one made from any table that speaks Arrow."""
    if isinstance(data, pd.DataFrame):
        return data
    if not is_table(data):
        lazy = hasattr(data, "collect")
        remedy = "Call its collect()." if lazy else "Read a file with bayes_rs.read_table(path)."
        raise InputError(
            "The data must be a pandas DataFrame, a Polars DataFrame or an Arrow table, not "
            f"{type(data).__name__}. {remedy}"
        )
    import pyarrow

    table = pyarrow.table(data)
    columns = [_from_arrow(column) for column in table.columns]
    return pd.DataFrame(dict(enumerate(columns))).set_axis(table.column_names, axis=1)


def _from_arrow(values: Any) -> pd.Series:
    import pyarrow

    if isinstance(values, pyarrow.ChunkedArray):
        values = values.combine_chunks()
    if not pyarrow.types.is_dictionary(values.type):
        return values.to_pandas(date_as_object=False)
    codes = values.indices.cast(pyarrow.int64()).fill_null(-1).to_numpy()
    names = pd.Series(pd.Categorical.from_codes(codes, values.dictionary.to_pylist()))
    # Unless it is ordered, a dictionary follows the rows, whose order must not matter.
    return names if values.type.ordered else names.astype(object).infer_objects()


def _plain(column: pd.Series) -> pd.Series:
    """Return the column with NumPy's types in place of Arrow's and pandas' nullable ones."""
    if isinstance(column.dtype, pd.ArrowDtype):
        import pyarrow

        return _from_arrow(pyarrow.array(column)).set_axis(column.index).rename(column.name)
    if column.dtype.kind in "iufb" and not isinstance(column.dtype, np.dtype):
        if column.hasnans or column.dtype.kind == "f":
            return pd.Series(
                column.to_numpy(float, na_value=np.nan), column.index, name=column.name
            )
        return column.astype(np.int64)
    return column


def column_names(table: pd.DataFrame) -> list[Any]:
    """Return the names of the table's columns, and then of its index's levels."""
    levels = [name for name in table.index.names if name is not None and name not in table.columns]
    return [*table.columns, *levels]


def find_columns(
    table: pd.DataFrame, names: Sequence[str], reserved: Collection[str] = ()
) -> dict[str, pd.Series]:
    """Return a column, or a level of the index, for each name. No two names share one."""
    present = column_names(table)
    matches = match_names(names, present, "column", COLUMN_LIKENESSES, reserved)
    for name in names:
        if name not in matches:
            problem = f"There is no column {name!r}. {suggest(name, present)}"
            if KEPT in table.attrs:
                problem += (
                    " A saved fit holds only the columns that were in use. For another, save it "
                    f"with keep=[{name!r}]."
                )
            raise InputError(problem)
    return {name: column_at(table, label) for name, label in matches.items()}


def find_column(table: pd.DataFrame, name: str) -> pd.Series:
    return find_columns(table, [name])[name]


def column_at(table: pd.DataFrame, label: Any) -> pd.Series:
    if label in table.columns:
        return _plain(table[label])
    return _plain(pd.Series(table.index.get_level_values(label), table.index, name=label))


def row_locator(table: pd.DataFrame) -> Locator:
    return locator(table.index, steps_of(table))


def _distinct(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Return each row's number among the values, or -1 where it is missing; and the values."""
    try:
        codes, values = pd.factorize(column)
    except TypeError:
        raise InputError(f"Column {column.name!r} must have one value in each cell.") from None
    return codes, list(values)


def _truths(column: pd.Series) -> np.ndarray | None:
    """Return 1 and 0 if the column holds only True and False, in whatever type."""
    if pd.api.types.is_numeric_dtype(column) and column.dtype.kind != "b":
        return None
    codes, values = _distinct(column)
    texts = [str(value).strip().lower() for value in values]
    if not set(texts) - {""} <= set(_TRUTHS):
        return None
    return np.array([_TRUTHS.get(text, np.nan) for text in texts] + [np.nan])[codes]


def is_text(column: pd.Series) -> bool:
    return not pd.api.types.is_numeric_dtype(column) and _truths(column) is None


def is_categorical(column: pd.Series) -> bool:
    """Return True if a column holds names, and not numbers with a few stray words."""
    if not is_text(column):
        return False
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    text = column.dropna().astype(str)
    number = r"\s*([-+]?[\d.,\s]*\d([eE][-+]?\d+)?\s*%?|True|False)"
    return bool(text.str.fullmatch(number).mean() < 0.5)


def as_numbers(column: pd.Series, locate: Locator) -> np.ndarray:
    """Return a column as floats, with NaN for what is missing."""
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        raise InputError(f"Column {column.name!r} holds dates where numbers are needed.")
    if (truths := _truths(column)) is not None:
        return truths
    figures = column
    if column.name in column.attrs.get(DECIMAL_COMMAS, ()) and column.dtype == "str":
        figures = column.str.replace(r"\.(?=\d{3}(\D|$))", "", regex=True).str.replace(",", ".")
    numbers = pd.to_numeric(figures, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
    if not pd.api.types.is_numeric_dtype(column):
        text = np.isnan(numbers) & column.notna().to_numpy()
        text &= (column.astype(str).str.strip() != "").to_numpy()
        if text.any():
            if column[text].astype(str).str.fullmatch(r"-?[\d.]*\d,\d+").all():
                raise InputError(
                    f"Column {column.name!r} has numbers with commas in them, such as "
                    f"{column[text].iloc[0]!r} in {locate(text)}. Read the file with "
                    "bayes_rs.read_table, which knows decimal commas and thousands separators."
                )
            raise InputError(
                f"Column {column.name!r} has text where numbers are needed: "
                f"{listing(map(repr, column[text].unique()), 3)} in {locate(text)}. "
                "Correct those cells. If they mean no value, empty them or read the file with "
                "`missing`. If they are categories, write the term in C()."
            )
    if np.isinf(numbers).any():
        raise InputError(
            f"Column {column.name!r} is infinite in {locate(np.isinf(numbers))}. "
            "Correct those cells, or empty them if the value is missing."
        )
    return numbers


def merged_codes(texts: pd.Series, numbers: np.ndarray) -> list[str]:
    """Return any two texts that were read as one number, such as '1.1' and '1.10'."""
    pairs = pd.DataFrame({"text": texts.astype(str).str.strip().to_numpy(), "number": numbers})
    pairs = pairs.dropna().drop_duplicates()
    pairs = pairs[pairs.duplicated("number", keep=False) & ~pairs["text"].str.endswith(".0")]
    pairs = pairs[pairs.duplicated("number", keep=False)].sort_values(["number", "text"])
    return pairs["text"][:2].tolist()


def as_names(column: pd.Series) -> np.ndarray:
    """Return a column as strings, with None for what is missing. The float 3.0 is the name '3'."""
    codes, values = _distinct(column)
    names = [
        str(int(value)) if isinstance(value, float) and value.is_integer() else str(value).strip()
        for value in values
    ]
    return np.array([name or None for name in names] + [None], dtype=object)[codes]


def unified(names: np.ndarray, known: Iterable[Any] = ()) -> np.ndarray:
    """Return the names, with one spelling for any that differ only in letter case or Unicode form.

    That is the `known` spelling, or else the commonest.
    """
    known = {name for name in known if isinstance(name, str)}
    codes, spellings = pd.factorize(names)
    counts = np.bincount(codes + 1, minlength=len(spellings) + 1)[1:]
    by_use = sorted(zip(counts, spellings, strict=True))
    usual = {folded(name): name for name in (*(name for _, name in by_use), *sorted(known))}
    chosen = [name if name in known else usual[folded(name)] for name in spellings]
    return np.array([*chosen, None], dtype=object)[codes]
