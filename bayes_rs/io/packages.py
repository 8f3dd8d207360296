"""Files whose columns have types: Parquet, and those of Stata, SPSS, SAS and R."""

import importlib
import io
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.errors import DataWarning, InputError, listing, warn
from bayes_rs.io.cells import Unclear, check_shape, check_size
from bayes_rs.tables.names import find_name

# The dates and other classes that SPSS, SAS and R keep as bare numbers.

# The formats' names, without their widths. SPSS's WKDAY and MONTH are plain numbers.
_SPSS = re.compile(r"[AEJS]?DATE|MOYR|QYR|WKYR|DATETIME|YMDHMS")
_SAS_SECONDS = re.compile(
    r"DATE(TIME|AMPM)|DT[A-Z]+|MDYAMPM|NLDATM\w*|EURDFDT|(E|B|IS)8601(D[TNXZ]|LX)"
)
_SAS_DAYS = re.compile(
    r"DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|MMYY|YYMM|YYMMDD|YYQR?)[BCDNPS]?|YYQZ|YYMON|MON(NAME|TH|YY)|"
    r"JUL(DAY|IAN)|QTRR?|WEEK(DAT[EX]|DAY)|(YY)?WEEK[UVW]|WORDDAT[EX]|YEAR|NLDATE\w*|EURDF\w+|"
    r"(E|B|IS)8601DA|MINGUO|NENGO|HE?B?DATE|PDJUL[GI]"
)


def by_format(values: pd.Series, form: str, is_spss: bool) -> pd.Series:
    """Return dates, if the column's format shows them. Pyreadstat knows only the commonest."""
    name = re.sub(r"[\d.]*$", "", form.upper())
    if is_spss:
        unit, origin = "s" if _SPSS.fullmatch(name) else "", "1582-10-14"
    else:
        unit = "s" if _SAS_SECONDS.fullmatch(name) else "D" if _SAS_DAYS.fullmatch(name) else ""
        origin = "1960-01-01"
    return pd.Series(_since(values, unit, origin), values.index) if unit else values


def _since(values: Any, unit: str, origin: str = "1970-01-01") -> np.ndarray:
    seconds = np.ma.filled(np.ma.asarray(values).astype(float), np.nan) * (
        86400 if unit == "D" else 1
    )
    known = abs(seconds) < 1e12  # R has infinite dates
    steps = np.where(known, seconds * 1e6, 0).round().astype("timedelta64[us]")
    return np.where(known, np.datetime64(origin, "us") + steps, np.datetime64("NaT", "us"))


def r_classes(notes: list[str]) -> dict[str, Callable[[Any, Mapping[str, Any]], Any]]:
    """Return what makes a column of each of R's classes, from its numbers and its attributes."""

    def days(values: Any, _: Mapping[str, Any]) -> np.ndarray:
        return _since(values, "D")

    def months(values: Any, _: Mapping[str, Any]) -> np.ndarray:
        counts = np.round(12 * (np.asarray(values, float) - 1970))
        starts = np.nan_to_num(counts).astype("datetime64[M]").astype("datetime64[us]")
        return np.where(np.isnan(counts), np.datetime64("NaT", "us"), starts)

    def local_times(values: Any, attributes: Mapping[str, Any]) -> np.ndarray:
        zone, times = str(next(iter(attributes.get("tzone", ())), "")), _since(values, "s")
        try:
            return (
                pd.DatetimeIndex(times, tz="UTC")
                .tz_convert(zone or "?")
                .tz_localize(None)
                .to_numpy()
            )
        except (KeyError, ValueError):
            text = (
                "A column of times has no known time zone, and is read in UTC, so a crash near "
                'midnight may fall on another day. In R, set its attr(x, "tzone").'
            )
        if text not in notes:
            notes.append(text)
            warn(text, DataWarning)
        return times

    def lists_of_times(values: Any, _: Mapping[str, Any]) -> None:
        raise InputError("it has a column of POSIXlt times. In R, apply as.POSIXct() to it.")

    def long_integers(values: Any, _: Mapping[str, Any]) -> Any:
        whole = np.ascontiguousarray(np.ma.getdata(values), np.float64).view(np.int64)
        return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)

    def durations(values: Any, attributes: Mapping[str, Any]) -> Any:
        notes.append(
            f"A column of durations is in {next(iter(attributes.get('units', ())), 'secs')}."
        )
        return values

    return {
        **dict.fromkeys(("Date", "yearmonth", "yearquarter", "yearweek"), days),
        **dict.fromkeys(("yearmon", "yearqtr"), months),
        **dict.fromkeys(("difftime", "ITime"), durations),
        "POSIXct": local_times,
        "POSIXlt": lists_of_times,
        "integer64": long_integers,
    }


type Reader = Callable[[bytes, list[str], str | None, str | None], pd.DataFrame]


def read_typed(
    contents: bytes, name: str | None, encoding: str | None, notes: list[str]
) -> pd.DataFrame | None:
    """Read a file whose columns have types, or return None. `name` picks one of its tables."""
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
    check_size("bytes when unpacked", max(size, about.num_rows * about.num_columns))
    check_shape(about.num_rows, about.num_columns, about.num_rows * about.num_columns)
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
            check_shape(about.number_rows or 0, about.number_columns, len(contents))
            table, about = reader(
                io.BytesIO(contents), dates_as_pandas_datetime=True, encoding=encoding
            )
        except Exception as error:
            if not isinstance(error, UnicodeError) and "encoding" not in str(error):
                raise
            raise _encoding_unclear() from None
        for column, form in about.original_variable_types.items():
            if table[column].dtype.kind in "if":
                table[column] = by_format(table[column], form or "", function == "read_sav")
        return _labelled(table, about.variable_value_labels, notes)

    return read


def _r(contents: bytes, notes: list[str], encoding: str | None, name: str | None) -> pd.DataFrame:
    rdata = _library("rdata")

    makers = {**rdata.conversion.DEFAULT_CLASS_MAP, **r_classes(notes)}
    several = contents.startswith(b"RD")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor")  # as of a tibble
        warnings.filterwarnings("error", "Exception while decoding")
        parsed = rdata.parser.parse_data(contents, extension=".rda" if several else ".rds")
        declared = encoding or parsed.extra.encoding or "utf-8"
        try:
            converted = rdata.conversion.convert(parsed, makers, default_encoding=declared)
        except (UserWarning, LookupError):
            raise _encoding_unclear() from None
    objects = converted if several else {"": converted}
    tables = {str(key): value for key, value in objects.items() if isinstance(value, pd.DataFrame)}
    if not tables:
        raise InputError("it holds no data frame. In R, save as.data.frame() of it.")
    if len(tables) > 1 and name is None:
        problem = f"it holds several tables: {listing(tables, 20)}."
        raise Unclear(problem, [{"sheet": key} for key in list(tables)[:6]])
    table = tables[
        find_name(name, list(tables), "table") if name and several else next(iter(tables))
    ]
    named = not pd.api.types.is_numeric_dtype(table.index)
    return _plain(table.rename_axis("row_name").reset_index(drop=not named))


def _encoding_unclear() -> Unclear:
    options = [{"encoding": encoding} for encoding in ("utf-8", "cp1252", "cp1250")]
    return Unclear("its text is not in the encoding that it declares.", options, "Check the names.")


def _labelled(
    table: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], notes: list[str]
) -> pd.DataFrame:
    """Give a column its labels if every value has one. A dummy stays 0 and 1."""
    for name, words in labels.items():
        codes = set(table[name].dropna())
        if codes <= set(words) and not codes <= {0, 1}:
            table[name] = table[name].map(words)
        elif used := [f"{code} = {text}" for code, text in words.items() if code in codes]:
            notes.append(f"{name!r} keeps its numbers, of which some have labels: {listing(used)}.")
    return _plain(table)


def _plain(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with the types that it would have had as text."""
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
