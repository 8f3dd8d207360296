"""Find the one table in a file, whatever holds it. A file's kind is read from its first bytes."""

import datetime as dt
import gzip
import io
import re
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import Any

import pandas as pd

from bayes_rs.errors import InputError, listing
from bayes_rs.tables.names import find_name
from bayes_rs.tables.reading import limits
from bayes_rs.tables.reading.numbers import EXACT
from bayes_rs.tables.reading.text import Grid

_NOT_DATA = re.compile(r"metadata|read_?me|licen[cs]e|^__macosx|(^|/)\.", re.IGNORECASE)
_TABLES = {".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".xls", ".ods", ".parquet"}
_BROKEN = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, NotImplementedError)


def open_table(path: Path, sheet: str | None, notes: list[str]) -> bytes | Grid | pd.DataFrame:
    """Text to decode, a sheet's cells, or a table that has its types already."""
    try:
        limits.check("bytes", path.stat().st_size)
        if not path.is_file():
            raise InputError("it is not a file.")
        contents = path.read_bytes()
    except OSError as error:
        raise InputError(f"{error.strerror}.") from None
    try:
        if contents.startswith(b"\x1f\x8b"):
            limits.check("bytes when unpacked", int.from_bytes(contents[-4:], "little"))
            contents = gzip.GzipFile(fileobj=io.BytesIO(contents)).read(limits.LIMITS["bytes"] + 1)
        elif contents.startswith(b"PK\x03\x04") and not _is_workbook(_archive(contents)):
            contents, sheet = _member(_archive(contents), sheet, notes)
        limits.check("bytes", len(contents))
        if contents.startswith(b"PK\x03\x04"):
            _check_sheets(_archive(contents))
    except _BROKEN as error:
        raise InputError(f"the archive is damaged or locked ({error}).") from None
    if contents.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _sheet(contents, sheet, notes)
    if contents.startswith(b"PAR1"):
        return _parquet(contents)
    if re.match(rb"\s*(%PDF|<!doctype|<html|<\?xml|[\[{]\s*[\"{])", contents[:200], re.IGNORECASE):
        raise InputError(
            "it is a PDF, a web page, XML or JSON. Download the table as CSV or Excel."
        )
    return contents


def _archive(contents: bytes) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(contents))
    limits.check("bytes when unpacked", sum(member.file_size for member in archive.infolist()))
    return archive


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    return bool({"[Content_Types].xml", "content.xml"} & set(archive.namelist()))


def _member(
    archive: zipfile.ZipFile, name: str | None, notes: list[str]
) -> tuple[bytes, str | None]:
    """The table's bytes, and the name of a sheet in it if `name` was not the table's own."""
    tables = [n for n in archive.namelist() if PurePosixPath(n).suffix.lower() in _TABLES]
    chosen = [name] if name in tables else [n for n in tables if not _NOT_DATA.search(n)]
    if len(chosen) != 1:
        raise InputError(
            f"name the zip's one table with `sheet`: {listing(tables, 20) or 'it has none'}."
        )
    notes.append(f"Table in the zip: {chosen[0]}.")
    limits.check("bytes", archive.getinfo(chosen[0]).file_size)
    return archive.read(chosen[0]), None if name in tables else name


def _check_sheets(archive: zipfile.ZipFile) -> None:
    """One far-off cell, or one repeated many times, makes a small file a vast sheet."""
    for name in archive.namelist():
        if name.startswith("xl/worksheets/") and name.endswith(".xml"):
            cells = re.finditer(
                rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>', archive.read(name)
            )
            letters, rows = b"A", 0
            for cell in cells:
                rows, letters = (
                    max(rows, int(cell[2])),
                    max(letters, cell[1], key=lambda x: (len(x), x)),
                )
            limits.check_shape(rows, sum((c - 64) * 26**i for i, c in enumerate(letters[::-1])))
        elif name == "content.xml":
            height = 0
            for row in archive.read(name).split(b"<table:table-row")[1:]:
                repeats = re.match(rb'[^>]*number-rows-repeated="(\d+)"', row)
                height += int(repeats[1]) if repeats else 1
                if b"value-type" in row:
                    used = (
                        row[: row.rindex(b"value-type")]
                        + row[row.rindex(b"value-type") :].split(b">")[0]
                    )
                    extra = sum(
                        int(n) - 1 for n in re.findall(rb'number-columns-repeated="(\d+)"', used)
                    )
                    limits.check_shape(height, used.count(b"<table:table-cell") + extra)


def _sheet(contents: bytes, name: str | None, notes: list[str]) -> Grid:
    import python_calamine

    try:
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(contents))
        names = (
            book.sheet_names if name is None else [str(find_name(name, book.sheet_names, "sheet"))]
        )
        sheets = {n: book.get_sheet_by_name(n).to_python(skip_empty_area=False) for n in names}
    except python_calamine.CalamineError as error:
        raise InputError(f"the workbook is damaged or locked ({error}).") from None
    figures = {
        n: sum(
            not isinstance(cell, str) or cell.strip()[:1].isdigit()
            for row in rows[:500]
            for cell in row
        )
        for n, rows in sheets.items()
    }
    chosen = [n for n in sheets if sheets[n] and figures[n] >= max(figures.values()) / 5]
    if len(chosen) > 1:
        raise InputError(
            f"several sheets hold tables. Name one with `sheet`: {listing(chosen, 20)}."
        )
    if not chosen:
        raise InputError("it is empty.")
    rows = sheets[chosen[0]]
    limits.check_shape(len(rows), len(rows[0]))
    notes.append(f"Sheet: {chosen[0]}.")
    return [[_as_text(cell) for cell in row] for row in rows]


def _as_text(cell: Any) -> str:
    if isinstance(cell, float):
        text = f"{cell:.0f}" if cell.is_integer() and abs(cell) < 1e15 else repr(cell)
        return text + EXACT * ("." in text and "e" not in text)
    if isinstance(cell, dt.datetime) and cell.time() == dt.time():
        return str(cell.date())
    return str(cell)


def _parquet(contents: bytes) -> pd.DataFrame:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(contents))
        about = file.metadata
        limits.check_shape(about.num_rows, about.num_columns)
        groups = (about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        limits.check("bytes when unpacked", sum(groups))
        table = file.read().to_pandas(date_as_object=False)
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"the Parquet file is damaged ({error}).") from None
    return table.reset_index(drop=not any(table.index.names))
