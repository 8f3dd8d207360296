"""How much a workbook would load. Calamine lays out a whole sheet, and cannot say so beforehand."""

import functools
import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

from bayes_rs.errors import InputError
from bayes_rs.tables.reading import limits

_FILLED_CELL = re.compile(
    rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>\s*<(?:\w+:)?(?:f|is|v>[^<])"""
)
# In the binary formats, the record of a sheet's first and last rows and columns.
_XLS_SIZE = re.compile(
    rb"(?s)\x00\x02\x0e\x00..\x00\x00(..[\x00\x01]\x00).\x00(.[\x00\x01])\x00\x00"
)
_XLSB_SIZE = re.compile(rb"(?s)\x94\x01\x10.{4}(.{4}).{4}(.{4})")
# The memory that a cell takes, over that of the file which `limits` reckons with.
_BYTES_A_CELL = 12


def is_ods(contents: bytes) -> bool:
    return (
        contents[:2] == b"PK" and "content.xml" in zipfile.ZipFile(io.BytesIO(contents)).namelist()
    )


def check_what_opening_loads(contents: bytes) -> None:
    """Refuse an .xls or .ods file that is too large. Opening one lays out all its sheets."""
    if not contents.startswith(b"PK"):
        _check(_binary_sizes(_XLS_SIZE, contents), "")
    elif is_ods(contents):
        xml = zipfile.ZipFile(io.BytesIO(contents)).read("content.xml")
        tables = re.split(rb"<table:table\s", xml)[1:]
        _check(list(map(_ods_size, tables)), "")


def checked_sheets(contents: bytes, names: list[str]) -> dict[str, bytes]:
    """Refuse those sheets of an .xlsx or .xlsb file if they are too large together.

    Returns the XML of each sheet of an .xlsx.
    """
    if not contents.startswith(b"PK"):
        return {}
    archive, sizes = zipfile.ZipFile(io.BytesIO(contents)), []
    for member in archive.namelist():
        if member.endswith(".bin") and "worksheets/" in member:
            sizes += _binary_sizes(_XLSB_SIZE, archive.read(member)[:2000])
    sheets = {name: archive.read(path) for name, path in _xlsx_paths(archive) if name in names}
    shared = b"".join(archive.read(name) for name in archive.namelist() if "sharedStr" in name)
    lengths = [len(text) for text in re.split(rb"<(?:\w+:)?si[\s/>]", shared)[1:]]
    sizes += [_xlsx_size(xml, lengths) for xml in sheets.values()]
    _check(sizes, " Or give `sheet`, to load only one." if len(sheets) > 1 else "")
    return sheets


def _check(sizes: list[tuple[int, int, int]], remedy: str) -> None:
    """Each size is a sheet's rows, its columns and the bytes of its text."""
    cells = sum(rows * columns for rows, columns, _ in sizes)
    try:
        limits.check("cells", cells)
        text = sum(size[2] for size in sizes)
        limits.check_size("bytes when unpacked", text + _BYTES_A_CELL * cells)
    except InputError as error:
        raise InputError(f"{error}{remedy}") from None


def _binary_sizes(record: re.Pattern[bytes], contents: bytes) -> list[tuple[int, int, int]]:
    number = functools.partial(int.from_bytes, byteorder="little")
    return [(number(rows), number(columns), 0) for rows, columns in record.findall(contents)]


def _xlsx_paths(archive: zipfile.ZipFile) -> Iterator[tuple[str, str]]:
    """Yield each sheet's name and the member of the zip that holds it."""
    if "xl/workbook.xml" not in archive.namelist():
        return
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): posixpath.join("/xl", link.get("Target", ""))[1:] for link in links}
    stored = {name.lower().replace("\\", "/"): name for name in archive.namelist()}
    for sheet in book.iterfind(".//{*}sheet"):
        for key, link in sheet.items():
            if key.endswith("}id") and (path := targets.get(link, "").lower()) in stored:
                yield sheet.get("name", ""), stored[path]


def _xlsx_size(xml: bytes, lengths: list[int]) -> tuple[int, int, int]:
    """`lengths` are those of the shared texts, which are copied into each cell that has one."""
    cells = _FILLED_CELL.findall(xml)
    rows = max(map(int, {row for _, row in cells}), default=0)
    columns = max(map(_column_number, {letters for letters, _ in cells}), default=0)
    if not cells:  # a cell need not give its place
        parts = re.split(rb"<(?:\w+:)?row\b", xml)
        rows = max([len(parts), *map(int, re.findall(rb"""row r=["'](\d+)""", xml))])
        columns = max(len(re.findall(rb"<(?:\w+:)?c\b", part)) for part in parts) * (b"v>" in xml)
    used = map(int, re.findall(rb"""t=["']s["'][^>]*>\s*<(?:\w+:)?v>(\d+)""", xml))
    return rows, columns, sum(lengths[number] for number in used if number < len(lengths))


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**i for i, letter in enumerate(letters[::-1]))


def _ods_size(table: bytes) -> tuple[int, int, int]:
    first = rows = columns = text = 0
    for row in re.split(rb"<table:table-row(?=[\s/>])", table)[1:]:
        repeats = sum(map(int, re.findall(rb'rows-repeated="(\d+)"', row)[:1])) or 1
        first += repeats
        if (last := row.rfind(b"value-type")) >= 0:
            used = row[: row.index(b">", last)]
            more = sum(int(count) - 1 for count in re.findall(rb'columns-repeated="(\d+)"', used))
            rows, columns = first, max(columns, used.count(b"<table:table-cell") + more)
            text += repeats * (1 + more) * max(map(len, re.findall(rb">([^<]*)", row)))
    return rows, columns, text
