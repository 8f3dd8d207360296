"""`read_table`, which runs the reader's steps in order, and the bundled tables."""

import contextlib
import importlib.util
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.arguments import checked, require_whole
from bayes_rs.errors import InputError, suggest
from bayes_rs.io import files, layout, totals
from bayes_rs.io.cells import Cells, Options, with_remedies
from bayes_rs.io.download import Download, is_address
from bayes_rs.io.files import ALIGNED, WHITESPACE, as_utf8, split
from bayes_rs.io.header import Levels
from bayes_rs.io.kinds import ColumnTyper, ReadOptions
from bayes_rs.io.totals import chosen_rows, several
from bayes_rs.io.wide import lengthen
from bayes_rs.io.writing import fingerprint
from bayes_rs.tables.columns import DECIMAL_COMMAS
from bayes_rs.tables.names import find_name, slug
from bayes_rs.tables.periods import is_year_name, with_joined_date
from bayes_rs.tables.provenance import DATES, FILE_ROWS, INPUTS, recorded
from bayes_rs.tables.shapes import geo

# SDMX's column that says in what power of ten each row's figure is.

_NAMES = (
    "unit_mult",
    "powercode_code",
    "unit_multiplier",
    "powercode",
    "unit_mult_unit_multiplier",
)
_WORDS = {
    "units": 0, "tens": 1, "hundreds": 2, "thousands": 3, "millions": 6, "billions": 9, "nan": 0,
}  # fmt: skip


def multiplier_column(table: pd.DataFrame) -> str | None:
    named = {slug(name): name for name in table}
    return next((named[name] for name in _NAMES if name in named), None)


def powers_of_ten(column: pd.Series) -> np.ndarray:
    """Return the powers that 3, '3: Thousands' or 'Thousands' stand for. An empty cell is units."""
    codes, values = pd.factorize(column, use_na_sentinel=False)
    powers = []
    for value in values:
        text = str(value).lower().partition(":")[0].strip().removesuffix(".0")
        if text not in (*_WORDS, *map(str, range(-12, 16))):
            raise InputError(
                f"{column.name!r} has {value!r}, which is not a power of ten. Give `multiply`."
            )
        powers.append(_WORDS[text] if text in _WORDS else int(text))
    return np.array(powers, int)[codes]


def note_multipliers(table: pd.DataFrame, notes: list[str]) -> None:
    name = multiplier_column(table)
    if name and not table[name].dropna().astype(str).str.match(r"(?i)0|units").all():
        notes.append(
            f"{name!r} says that some figures are in thousands or another power of ten. They are "
            "left as written here, and read_panel multiplies them."
        )


@checked
def read_table(
    path: str | os.PathLike[str] | Download,
    *,
    filter: Mapping[str, Any] | None = None,
    sheet: str | int | None = None,
    header: int | Sequence[int] | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    date_format: str | None = None,
    missing: Sequence[str] | float = (),
    text: Sequence[str] = (),
    wide: bool | None = None,
    date: Sequence[str] = (),
    keep_totals: bool = False,
) -> pd.DataFrame:
    r"""Read delimited text, a workbook, or a Parquet, Stata, SPSS, SAS or R file, packed or not.

    GeoJSON, a GeoPackage or a shapefile gives a GeoDataFrame, and `sheet` chooses its layer.

    What was guessed is in `table.attrs["notes"]`, and each guess has an argument that overrides it.
    What is ambiguous is refused. An https:// address is downloaded, and its copy kept.

    Args:
        path: Of the file, or its address.
        filter: The rows to keep: a value, or a list of them, for each of some columns.
        sheet: The sheet of a workbook, the file in a zip, or the data frame in an R file.
        header: The row of column names, counted from 1, or a list of rows; 0 if there is none.
        delimiter: One character, "tab" or "whitespace".
        encoding: Such as "cp1250".
        decimal: "." or ",". The other is then a thousands separator.
        day_first: Whether 03/04/2020 is the 3rd of April.
        date_format: As for `strptime`, for dates in another form.
        missing: More marks that mean no value, such as "-999".
        text: Columns to leave as they are written.
        wide: Whether columns named by periods are to be turned into rows. With True, so are
            headings that each stand over the same measures.
        date: The column of dates; or those of the year, the month and any day, to be joined.
        keep_totals: Whether to keep the rows that are totals of others.

    Returns:
        A DataFrame.

    Examples:
        >>> import bayes_rs as brs
        >>> from pathlib import Path
        >>> _ = Path("deaths.csv").write_text("year;deaths\n2019;108\n2020;93")
        >>> brs.read_table("deaths.csv")["deaths"].tolist()
        [108, 93]
    """
    asked = ReadOptions(
        filter or {}, sheet, header, delimiter, encoding, decimal, day_first, date_format,
        missing, text, wide, date, keep_totals,
    )  # fmt: skip
    source = Download(str(path)) if is_address(path) else path
    if isinstance(source, Download):
        return source.read(lambda contents: _read_or_refuse(contents, source.address, asked))
    file = Path(source).expanduser()
    table = _read_or_refuse(file, file.name or str(file), asked)
    table.attrs[INPUTS] = [fingerprint(file)]
    return table


def _read_or_refuse(source: Path | bytes, name: str, asked: ReadOptions) -> pd.DataFrame:
    def attempt(options: Options) -> None:
        if _read(source, replace(asked, **options)).shape[1] < 2:
            raise InputError("one column is no sign that it was read right.")

    try:
        table = _read(source, asked)
    except InputError as error:
        raise InputError(f"Cannot read {name}: {with_remedies(error, attempt)}") from None
    if asked.filter and not any(map(is_year_name, asked.filter)) and DATES in table.attrs:
        _note_spans(table, lambda: _read(source, replace(asked, filter={})))
    table.attrs = {"source": name, "simulated": "simulated" in name.partition("?")[0]} | table.attrs
    return table


def _read(source: Path | bytes, asked: ReadOptions) -> pd.DataFrame:
    attrs: dict[str, Any] = {}
    notes, parts = list[str](), [str(column) for column in several(asked.date)]
    if asked.decimal not in (None, ".", ","):
        raise InputError(f"`decimal` is '.' or ',', not {asked.decimal!r}.")
    cells, levels, delimiter = _opened(source, asked, notes)
    if isinstance(cells, pd.DataFrame):
        chosen, dates = chosen_rows(cells, asked.filter, notes), {}
        table, lines = cells[chosen].reset_index(drop=True), np.flatnonzero(chosen) + 1
    else:
        cells = totals.with_sections_as_a_column(cells, notes)
        count = len(cells)
        cells = cells if asked.keep_totals else totals.without_totals(cells, asked.filter, notes)
        cells = totals.with_labels_filled(cells, count - len(cells) > 1, notes)
        cells, figures = lengthen(cells, asked.wide, levels, asked.day_first, notes)
        names, chosen = list(cells.columns), chosen_rows(cells, asked.filter, notes)
        rules = replace(
            asked,
            delimiter=delimiter,
            date=[find_name(parts[0], names)] if len(parts) == 1 else [],
            missing=frozenset(str(mark).lower() for mark in several(asked.missing)),
            text=[find_name(str(name), names) for name in several(asked.text)],
        )
        typer = ColumnTyper(cells, chosen, figures, rules, notes)
        table, lines = typer.table(), cells.lines[chosen]
        dates = {column: {"precision": unit} for column, unit in typer.precisions.items()}
        attrs |= {DECIMAL_COMMAS: typer.decimal_commas} if typer.decimal_commas else {}
    if len(parts) != 1:
        dates |= with_joined_date(table, parts, lines, notes)
    note_multipliers(table, notes)
    table.attrs = {"notes": notes, FILE_ROWS: recorded(table, lines)} | attrs
    table.attrs |= {DATES: dates} if dates else {}
    return table


def _opened(
    source: Path | bytes, asked: ReadOptions, notes: list[str]
) -> tuple[Cells | pd.DataFrame, Levels, str | None]:
    """Return the table, the parts of any names that took several rows, and its delimiter."""
    rows, delimiter = None if asked.header is None else several(asked.header), asked.delimiter
    for row in rows or ():
        require_whole("header", row, 0)
    rows, sheet = [] if rows == [0] else rows, None if asked.sheet is None else str(asked.sheet)
    contents = files.open_table(source, sheet, asked.encoding, notes)
    if isinstance(contents, pd.DataFrame):
        return contents, {}, None
    if isinstance(contents, bytes):
        contents = as_utf8(contents, asked.encoding, notes)
        contents, delimiter = split(contents, delimiter, notes)
    spaced = delimiter in (WHITESPACE, ALIGNED)
    return *layout.find_table(contents, rows, spaced, notes), delimiter


def _note_spans(table: pd.DataFrame, unfiltered: Callable[[], pd.DataFrame]) -> None:
    """Record the first and last date of the whole file, and of the rows that a filter kept."""
    with (
        contextlib.suppress(InputError, KeyError, ValueError),
        warnings.catch_warnings(action="ignore"),
    ):
        whole = unfiltered()
        for name, about in table.attrs[DATES].items():
            about["spans"] = [
                [f"{end:%Y-%m-%d}" for end in rows[name].agg(["min", "max"])]
                for rows in (whole, table)
            ]


_PACKAGE = Path(__file__).parent.parent
# A wheel holds the folder inside the package; a checkout holds it beside the package.
FOLDER = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parent / "data"


@checked
def load_dataset(name: str | None = None) -> pd.DataFrame:
    """Return a bundled table. Those with `simulated` in their name are not real observations.

    Args:
        name: Which one. With none, the result lists them.

    Returns:
        The table.

    Examples:
        >>> import bayes_rs as brs
        >>> brs.load_dataset("uk_seatbelts").shape
        (192, 9)
        >>> "us_states" in brs.load_dataset().index
        True
    """
    endings = ("csv", "geojson") if name or importlib.util.find_spec("geopandas") else ("csv",)
    names = sorted(path.stem for ending in endings for path in FOLDER.glob(f"*.{ending}"))
    if name is None:
        return pd.DataFrame(map(_outline, names), pd.Index(names, name="name"))
    if name not in names:
        raise InputError(f"There is no bundled dataset {name!r}. {suggest(name, names)}")
    shapes = FOLDER / f"{name}.geojson"
    table = geo().read_file(shapes) if shapes.exists() else pd.read_csv(FOLDER / f"{name}.csv")
    if "date" in table:
        table["date"] = pd.to_datetime(table["date"])
    table.attrs.update(source=name, simulated="simulated" in name)
    return table


def _outline(name: str) -> dict[str, object]:
    table = load_dataset(name)
    return {"rows": len(table), "simulated": table.attrs["simulated"], "columns": ", ".join(table)}
