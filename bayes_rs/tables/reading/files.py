"""Find the one table in a file, whatever holds it. A file's kind is read from its first bytes."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import Any

import pandas as pd

from bayes_rs.errors import InputError, listing
from bayes_rs.tables.reading import limits, packages, workbooks
from bayes_rs.tables.reading.cells import Sheet
from bayes_rs.tables.reading.remedies import Unclear

_NOT_DATA = re.compile(r"metadata|read_?me|licen[cs]e|^__macosx|(^|/)\.", re.IGNORECASE)
_TABLES = {
    ".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet",
    ".dta", ".sav", ".zsav", ".sas7bdat", ".xpt", ".rds", ".rdata", ".rda",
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
    rb"SQLite format 3": f"an SQLite database or a GeoPackage. {_SAVE}",
    rb"\x00\x01\x00\x00Standard (Jet|ACE)": f"an Access database. {_SAVE}",
    rb"(?s)[\x03\x30\x83].[\x01-\x0c][\x01-\x1f]...\x00": f"a dBase file. {_SAVE}",
    rb"\x00\x00\x27\x0a": f"a shapefile. {_SAVE}",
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
        limits.check_size("bytes", path.stat().st_size)
        if not path.is_file():
            raise InputError("it is not a file.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{error.strerror}.") from None


def open_table(
    source: Path | bytes, sheet: str | None, encoding: str | None, notes: list[str]
) -> bytes | Sheet | pd.DataFrame:
    """Text to decode, a sheet's cells, or a table that has its types already."""
    contents = source if isinstance(source, bytes) else _contents_of(source)
    try:
        if contents.startswith(_ZIP) and not _is_document(_archive(contents)):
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
    if (table := packages.read_typed(contents, sheet, encoding, notes)) is not None:
        return table
    for signature, what in _NOT_READ.items():
        if re.match(signature, contents[:300]):
            raise InputError(f"it is {what}")
    return contents


def _decompressed(contents: bytes) -> bytes:
    opener = next((own for mark, own in _COMPRESSED.items() if re.match(mark, contents)), None)
    if opener is None:
        return contents
    unpacked = io.BytesIO()
    with opener(io.BytesIO(contents)) as stream:
        while unpacked.write(stream.read(1 << 24)):
            limits.check_size("bytes when unpacked", unpacked.tell())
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
    limits.check_size("bytes when unpacked", sum(own.file_size for own in archive.infolist()))


def _member(
    archive: zipfile.ZipFile, name: str | None, notes: list[str]
) -> tuple[bytes, str | None]:
    """The table's bytes, and the name of a sheet in it if `name` was not the table's own."""
    tables = [n for n in archive.namelist() if PurePosixPath(n).suffix.lower() in _TABLES]
    if not tables:
        raise InputError(f"the zip has no table, only {listing(archive.namelist()) or 'nothing'}.")
    chosen = [name] if name in tables else [n for n in tables if not _NOT_DATA.search(n)]
    if len(chosen) != 1:
        tables.sort(key=lambda name: -archive.getinfo(name).file_size)  # lists of codes go last
        chosen = [name for name in tables if name in chosen]
        problem = f"the zip has several tables: {listing(tables, 20)}."
        raise Unclear(problem, [{"sheet": own} for own in (chosen or tables)[:6]])
    notes.append(f"Table in the zip: {chosen[0]}.")
    limits.check_size("bytes when unpacked", archive.getinfo(chosen[0]).file_size)
    return archive.read(chosen[0]), None if name in tables else name
