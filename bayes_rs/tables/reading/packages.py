"""Files whose columns have types: Parquet, and those of Stata, SPSS, SAS and R."""

import importlib
import io
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from bayes_rs.errors import InputError, listing
from bayes_rs.tables.names import find_name
from bayes_rs.tables.reading import limits, typed_dates
from bayes_rs.tables.reading.remedies import Unclear

type Reader = Callable[[bytes, list[str], str | None, str | None], pd.DataFrame]


def read_typed(
    contents: bytes, name: str | None, encoding: str | None, notes: list[str]
) -> pd.DataFrame | None:
    """None if it is no such file. `name` picks one of several tables."""
    for signature, (kind, reader) in _KINDS.items():
        if not re.match(signature, contents[:100]):
            continue
        notes.append(f"Format: {kind}.")
        try:
            table = reader(contents, notes, encoding, name)
        except InputError:
            raise
        except Exception as error:  # each library has errors of its own for a damaged file
            raise InputError(f"the {kind} file is damaged ({error}).") from None
        return table.rename(columns=str)
    return None


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"it needs {name}: install bayes_rs with its [formats] extra.") from None


def _parquet(contents: bytes, *_: Any) -> pd.DataFrame:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(contents))
    about = file.metadata
    size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    limits.check_size("bytes when unpacked", max(size, about.num_rows * about.num_columns))
    limits.check_shape(about.num_rows, about.num_columns, about.num_rows * about.num_columns)
    table = file.read().to_pandas(date_as_object=False)
    return table.reset_index(drop=not any(table.index.names))


def _stata(contents: bytes, notes: list[str], *_: Any) -> pd.DataFrame:
    table = pd.read_stata(io.BytesIO(contents), convert_categoricals=False, preserve_dtypes=False)
    try:
        named = pd.read_stata(io.BytesIO(contents)).select_dtypes("category")
    except ValueError:  # two codes have one label
        notes.append("Codes are kept, as their labels are not all different.")
        return _plain(table)
    pairs = {column: zip(table[column], texts, strict=True) for column, texts in named.items()}
    labels = {key: {code: x for code, x in pairs[key] if isinstance(x, str)} for key in pairs}
    return _labelled(table, labels, notes)


def _by_readstat(function: str) -> Reader:
    def read(contents: bytes, notes: list[str], encoding: str | None, *_: Any) -> pd.DataFrame:
        reader = getattr(_library("pyreadstat"), function)
        try:
            _, about = reader(io.BytesIO(contents), metadataonly=True, encoding=encoding)
            limits.check_shape(about.number_rows or 0, about.number_columns, len(contents))
            table, about = reader(
                io.BytesIO(contents), dates_as_pandas_datetime=True, encoding=encoding
            )
        except Exception as error:
            if not isinstance(error, UnicodeError) and "encoding" not in str(error):
                raise
            raise _encoding_unclear() from None
        for column, form in about.original_variable_types.items():
            if table[column].dtype.kind in "if":
                table[column] = typed_dates.by_format(
                    table[column], form or "", function == "read_sav"
                )
        return _labelled(table, about.variable_value_labels, notes)

    return read


def _r(contents: bytes, notes: list[str], encoding: str | None, name: str | None) -> pd.DataFrame:
    rdata = _library("rdata")

    makers = {**rdata.conversion.DEFAULT_CLASS_MAP, **typed_dates.r_classes(notes)}
    several = contents.startswith(b"RD")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor")  # as of a tibble
        warnings.filterwarnings("error", "Exception while decoding")
        parsed = rdata.parser.parse_data(contents, extension=".rda" if several else ".rds")
        declared = encoding or parsed.extra.encoding or "utf-8"
        try:
            found = rdata.conversion.convert(parsed, makers, default_encoding=declared)
        except (UserWarning, LookupError):
            raise _encoding_unclear() from None
    objects = found if several else {"": found}
    tables = {str(key): own for key, own in objects.items() if isinstance(own, pd.DataFrame)}
    if not tables:
        raise InputError("it holds no data frame. In R, save as.data.frame() of it.")
    if len(tables) > 1 and name is None:
        problem = f"it holds several tables: {listing(tables, 20)}."
        raise Unclear(problem, [{"sheet": own} for own in list(tables)[:6]])
    table = tables[
        find_name(name, list(tables), "table") if name and several else next(iter(tables))
    ]
    named = not pd.api.types.is_numeric_dtype(table.index)
    return _plain(table.rename_axis("row_name").reset_index(drop=not named))


def _encoding_unclear() -> Unclear:
    options = [{"encoding": own} for own in ("utf-8", "cp1252", "cp1250")]
    return Unclear("its text is not in the encoding that it declares.", options, "Check the names.")


def _labelled(
    table: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], notes: list[str]
) -> pd.DataFrame:
    """A column takes its labels if every value has one. A dummy stays 0 and 1."""
    for name, words in labels.items():
        codes = set(table[name].dropna())
        if codes <= set(words) and not codes <= {0, 1}:
            table[name] = table[name].map(words)
        elif used := [f"{code} = {text}" for code, text in words.items() if code in codes]:
            notes.append(f"{name!r} keeps its numbers, of which some have labels: {listing(used)}.")
    return _plain(table)


def _plain(table: pd.DataFrame) -> pd.DataFrame:
    """With the types that the same table would have as text."""
    for name, values in list(table.items()):
        if values.dtype.kind in "iu" and (values.abs() >= 2**53).any():  # codes, as in a text file
            table[name] = values.astype(object).map(str, na_action="ignore").astype("str")
        elif values.dtype.kind in "iuf":
            numbers = pd.Series(values.to_numpy(float, na_value=float("nan")), table.index)
            whole = ((numbers % 1 == 0) & (numbers.abs() < 2**53)).all()
            table[name] = numbers.astype("int64") if whole else numbers
        elif values.dtype.kind == "M":
            table[name] = values.dt.as_unit("us")
        elif values.dtype.kind != "b" and not isinstance(values.dtype, pd.CategoricalDtype):
            table[name] = values.astype("str").replace("", None)
    return table


_KINDS: dict[bytes, tuple[str, Reader]] = {
    rb"PAR1": ("Parquet", _parquet),
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00": ("Stata", _stata),
    rb"\$FL[23]": ("SPSS", _by_readstat("read_sav")),
    rb"\x00{12}\xc2\xea\x81\x60": ("SAS", _by_readstat("read_sas7bdat")),
    rb"HEADER RECORD\*{7}LIB": ("SAS transport", _by_readstat("read_xport")),
    rb"RD[XA][23]\n|X\n\x00\x00\x00[\x02\x03]": ("R", _r),
}
