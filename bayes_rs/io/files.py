"""Find the one table in a file, whatever holds it. A file's kind is read from its first bytes."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections import Counter, defaultdict
from pathlib import Path, PurePosixPath
from typing import Any

import chardet
import clevercsv
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from bayes_rs.errors import DataWarning, InputError, listing, warn
from bayes_rs.io import packages, workbooks
from bayes_rs.io.cells import Column, Sheet, Unclear, check, check_shape, check_size
from bayes_rs.io.shape_files import read_shapes, read_zipped_shapefile

# Delimited text to cells.

WHITESPACE, ALIGNED = " ", "  "
_MARKS = {",": "comma", ";": "semicolon", "\t": "tab", "|": "bar"}
_SPACES = {ALIGNED: "runs of spaces", WHITESPACE: "spaces"}
_GAPS = {ALIGNED: rb"[ \t]{2,}", WHITESPACE: rb"[ \t]+"}
_QUOTED_CELL = rb'"(?:[^"]++|"")*+"'
_HEAD, _LINES_SNIFFED = 200_000, 60


def as_utf8(contents: bytes, encoding: str | None, notes: list[str]) -> bytes:
    size = 4096 if contents.isascii() else len(contents)
    name = encoding or chardet.detect(contents, max_bytes=size, prefer_superset=False)["encoding"]
    if name is None:
        raise InputError("it is not text, nor any other kind of table that can be read.")
    notes.append(f"Encoding: {name}.")
    if not (encoding or name.lower().startswith(("ascii", "utf"))):
        warn(
            f"The encoding is guessed to be {name}. If names look wrong, give `encoding`.",
            DataWarning,
        )
    try:
        contents = contents if name == "ascii" else contents.decode(name).encode(errors="replace")
    except LookupError:
        raise InputError(f"there is no encoding {encoding!r}.") from None
    except UnicodeDecodeError as error:
        raise Unclear(f"byte {error.start} is not {name}.", [{"encoding": None}]) from None
    return contents.removeprefix(codecs.BOM_UTF8).rstrip(b"\0\x1a")


def split(contents: bytes, delimiter: str | None, notes: list[str]) -> tuple[Sheet, str]:
    """Return the cells of a text in UTF-8, and its delimiter."""
    if declared := re.match(rb'"?sep=([ -~\t])"?[,;]*(?=[\r\n])', contents):
        delimiter, contents = delimiter or declared[1].decode(), contents[declared.end() :]
    delimiter = {"tab": "\t", "\\t": "\t", "whitespace": WHITESPACE}.get(str(delimiter), delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"`delimiter` is one character, 'tab' or 'whitespace', not {delimiter!r}.")
    if (place := contents.find(b"\0")) >= 0:
        line = contents.count(b"\n", 0, place) + 1
        raise InputError(f"line {line} has a null character, so the file may be damaged.")
    if not contents or contents.isspace():
        raise InputError("it is empty.")
    delimiter = delimiter or _find_delimiter(contents[:_HEAD].splitlines()[:_LINES_SNIFFED])
    notes.append(f"Delimiter: {(_MARKS | _SPACES).get(delimiter, delimiter)}.")
    return _parse(*_with_plain_delimiter(contents, delimiter)), delimiter


def _find_delimiter(lines: list[bytes]) -> str:
    dialect = clevercsv.Sniffer().sniff(b"\n".join(lines).decode(errors="ignore"), list(_MARKS))
    if dialect and dialect.delimiter:
        return dialect.delimiter
    # There is none: the table is laid out with spaces, or has one column.
    lines = [line.strip() for line in lines if line.strip()]
    for spaces, gap in _GAPS.items():
        spaced = [line for line in lines if re.search(gap, line)]
        if len(spaced) > len(lines) / 2 and not all(line[:1].isdigit() for line in spaced):
            return spaces
    return ","


def _with_plain_delimiter(contents: bytes, delimiter: str) -> tuple[bytes, str]:
    """Return the text as PyArrow takes it: one byte between cells, and no space before a quote."""
    if delimiter in _GAPS:
        contents = re.sub(rb"(?m)^[ \t]+|[ \t]+(?=\r|$)", b"", contents)
        gap = _GAPS[delimiter]
    elif delimiter.isascii() and f'{delimiter} "'.encode() not in contents[:_HEAD]:
        return contents, delimiter
    else:
        gap = re.escape(delimiter.encode()) + b" *"
    pattern = rb"(?:(%s)|(?<![^\r\n]))(%s)?" % (gap, _QUOTED_CELL)
    plain = re.sub(pattern, lambda cell: b"\x1f" * bool(cell[1]) + (cell[2] or b""), contents)
    return plain, "\x1f"


def _parse(contents: bytes, delimiter: str) -> Sheet:
    """Return every row. PyArrow reads the rows of one length at a time, the commonest first."""
    contents = contents if contents.endswith((b"\n", b"\r")) else contents + b"\n"
    lines = contents.count(b"\n") or contents.count(b"\r")
    check("rows", lines)
    head = b"\n".join(contents[:_HEAD].decode(errors="ignore").encode().splitlines()[:300]) + b"\n"
    widths = Counter(row.actual_columns for row in _rows_of_width(head, delimiter, 1)[1])
    width = max(widths, key=widths.__getitem__, default=1)
    check_shape(lines, width, len(contents))

    usual, others = _rows_of_width(contents, delimiter, width)
    count = len(usual) + len(others)
    if count != lines or (b'"' in contents and contents.count(b'"') % 2):
        _refuse_stray_quotes(contents, delimiter)
    by_width = defaultdict(list)
    for row in others:
        by_width[row.actual_columns].append(row)
    check_shape(count, max([width, *by_width]), len(contents))
    if not others:
        return Sheet(list(map(Column, usual.columns)), np.full(count, width, np.int32))

    texts = {n: "".join(f"{row.text}\n" for row in rows).encode() for n, rows in by_width.items()}
    parts = [usual, *(_rows_of_width(text, delimiter, n)[0] for n, text in texts.items())]
    places = [row.number - 1 for rows in by_width.values() for row in rows]
    order = np.argsort(np.append(np.delete(np.arange(count), places), places), kind="stable")
    table = pa.concat_tables(parts, promote_options="default")
    columns = [Column(column.fill_null("").take(order)) for column in table.columns]
    return Sheet(columns, np.repeat([width, *by_width], list(map(len, parts)))[order])


def _rows_of_width(contents: bytes, delimiter: str, width: int) -> tuple[pa.Table, list[Any]]:
    """Return the rows that have that many cells, and PyArrow's account of each other row."""
    names, others = [str(i) for i in range(width)], []

    def set_aside(row: Any) -> str:
        others.append(row)
        return "skip"

    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(contents),
            pyarrow.csv.ReadOptions(use_threads=False, column_names=names, block_size=1 << 22),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.string())
            ),
        )
    except pa.ArrowInvalid:
        _refuse_stray_quotes(contents, delimiter)
        raise InputError("it has a row of over 4 MB. Save the table without that cell.") from None
    return table, others


def _refuse_stray_quotes(contents: bytes, delimiter: str) -> None:
    """Refuse an unclosed quotation mark, which PyArrow would let swallow the rows after it."""
    edge = re.escape(delimiter.encode()) + rb"\r\n"
    cells = rb'"(?<![^%s]")(?:(?:[^"]++|"")*+" *(?![^%s]))?' % (edge, edge)
    for cell in re.finditer(cells, contents):
        if cell[0] == b'"':
            row = len(contents[: cell.end()].splitlines())
            raise InputError(f"row {row} has a stray or unclosed quotation mark.")


_NOT_DATA = re.compile(r"metadata|read_?me|licen[cs]e|^__macosx|(^|/)\.", re.IGNORECASE)
_TABLES = {
    ".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet",
    ".dta", ".sav", ".zsav", ".sas7bdat", ".xpt", ".rds", ".rdata", ".rda", ".geojson", ".gpkg",
}  # fmt: skip
_BROKEN = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError)
_ZIP, _OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_COMPRESSED: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_SAVE, _UNPACK = "Save the table as CSV or Excel.", "Unpack it first."
_NOT_READ = {
    rb"\s*%PDF": f"a PDF. {_SAVE}",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|table|head|body|meta|!--)": f"a web page. {_SAVE}",
    rb"(\xef\xbb\xbf)?\s*<\?xml": f"XML. {_SAVE}",
    rb'(\xef\xbb\xbf)?\s*[\[{]\s*["{\[]': f"JSON. {_SAVE}",
    rb"(\xef\xbb\xbf)?(CHARSET|AXIS-VERSION)=": f"a PC-Axis file. {_SAVE}",
    rb"\{\\rtf": f"a document in RTF. {_SAVE}",
    rb"SQLite format 3": f"an SQLite database. {_SAVE}",
    rb"\x00\x01\x00\x00Standard (Jet|ACE)": f"an Access database. {_SAVE}",
    rb"(?s)[\x03\x30\x83].[\x01-\x0c][\x01-\x1f]...\x00": f"a dBase file. {_SAVE}",
    rb"ARROW1|FEA1": "a Feather file. Read it with pandas.read_feather.",
    rb"\x89HDF|CDF[\x01\x02]": "HDF5 or netCDF. If it is a saved fit, open it with bayes_rs.load.",
    rb"\x80[\x02-\x05]": f"a Python pickle, which could run code. {_SAVE}",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": f"a picture. {_SAVE}",
    rb"7z\xbc\xaf": f"a 7-Zip archive. {_UNPACK}",
    rb"Rar!\x1a": f"a RAR archive. {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"compressed with Zstandard. {_UNPACK}",
    rb"(?s).{257}ustar[\x00 ]": f"a tar archive. {_UNPACK}",
}


def _contents_of(path: Path) -> bytes:
    try:
        check_size("bytes", path.stat().st_size)
        if not path.is_file():
            raise InputError("it is not a file.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{error.strerror}.") from None


def open_table(
    source: Path | bytes, sheet: str | None, encoding: str | None, notes: list[str]
) -> bytes | Sheet | pd.DataFrame:
    """Return text to decode, a sheet's cells, or a table that has its types already."""
    contents = source if isinstance(source, bytes) else _contents_of(source)
    try:
        if contents.startswith(_ZIP) and not _is_document(_archive(contents)):
            members = _archive(contents).infolist()
            sizes = (x.file_size for x in members if x.filename.lower().endswith((".shp", ".dbf")))
            check_size("bytes when unpacked", sum(sizes))
            if (shapes := read_zipped_shapefile(_archive(contents), sheet, encoding)) is not None:
                return shapes
            contents, sheet = _member(_archive(contents), sheet, notes)
        contents = _decompressed(contents)
        if contents.startswith(_ZIP):
            _check_workbook(_archive(contents))
    except InputError:
        raise
    except (*_BROKEN, ValueError) as error:
        raise InputError(f"the archive is cut off, damaged or locked ({error}).") from None
    if contents.startswith((_ZIP, _OLD_WORKBOOK)):
        return workbooks.read_sheet(contents, sheet, notes)
    beside = source if isinstance(source, Path) else None
    if (shapes := read_shapes(contents, beside, sheet, encoding)) is not None:
        return shapes
    if (table := packages.read_typed(contents, sheet, encoding, notes)) is not None:
        return table
    for signature, what in _NOT_READ.items():
        if re.match(signature, contents[:300]):
            raise InputError(f"it is {what}")
    return contents


def _decompressed(contents: bytes) -> bytes:
    opener = next(
        (function for mark, function in _COMPRESSED.items() if re.match(mark, contents)), None
    )
    if opener is None:
        return contents
    unpacked = io.BytesIO()
    with opener(io.BytesIO(contents)) as stream:
        while unpacked.write(stream.read(1 << 24)):
            check_size("bytes when unpacked", unpacked.tell())
    return unpacked.getvalue()


def _archive(contents: bytes) -> zipfile.ZipFile:
    return zipfile.ZipFile(io.BytesIO(contents))


def _is_document(archive: zipfile.ZipFile) -> bool:
    return bool({"[Content_Types].xml", "content.xml"} & set(archive.namelist()))


def _check_workbook(archive: zipfile.ZipFile) -> None:
    if not _is_document(archive):
        raise InputError(f"it holds another zip. {_UNPACK}")
    for folder, what in (("word/", "a Word document"), ("ppt/", "a presentation")):
        if any(name.startswith(folder) for name in archive.namelist()):
            raise InputError(f"it is {what}. {_SAVE}")
    check_size("bytes when unpacked", sum(member.file_size for member in archive.infolist()))


def _member(
    archive: zipfile.ZipFile, name: str | None, notes: list[str]
) -> tuple[bytes, str | None]:
    """Return the table's bytes, and the name of a sheet in it if `name` was not the table's own."""
    tables = [n for n in archive.namelist() if PurePosixPath(n).suffix.lower() in _TABLES]
    if not tables:
        raise InputError(f"the zip has no table, only {listing(archive.namelist()) or 'nothing'}.")
    chosen = [name] if name in tables else [n for n in tables if not _NOT_DATA.search(n)]
    if len(chosen) != 1:
        tables.sort(key=lambda name: -archive.getinfo(name).file_size)  # lists of codes go last
        chosen = [name for name in tables if name in chosen]
        problem = f"the zip has several tables: {listing(tables, 20)}."
        raise Unclear(problem, [{"sheet": table} for table in (chosen or tables)[:6]])
    notes.append(f"Table in the zip: {chosen[0]}.")
    check_size("bytes when unpacked", archive.getinfo(chosen[0]).file_size)
    return archive.read(chosen[0]), None if name in tables else name
