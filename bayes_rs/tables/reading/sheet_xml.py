"""What calamine does not tell of a sheet: how far it reaches, and which cells have no value."""

import html
import io
import posixpath
import re
import struct
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

from bayes_rs.tables.reading import limits

type Cell = tuple[int, int]
"""A row and a column, from 0."""

NOT_WORKED_OUT = "a formula with no stored value"
_HOLDING = re.compile(
    rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>\s*<(?:\w+:)?(?:f|is|v>[^<])'
)
_CELL = re.compile(rb'(?s)<(?:\w+:)?c ([^>]*?\br="([A-Z]+)(\d+)"[^>]*)(?<!/)>(.*?)</(?:\w+:)?c>')
_ODS_CELL = re.compile(
    rb"(?s)<table:(?:covered-)?table-cell([^>]*?)(?:/>|>(.*?)</table:(?:covered-)?table-cell>)"
)
# In the binary .xls: the record of an error, and that of a formula whose value is one.
_XLS_ERROR = re.compile(
    rb"(?s)\x05\x02\x08\x00(.{4})..(.)\x01|\x06\x00.[\x00-\x1f](.{4})..\x02\x00(.)\x00{3}\xff\xff"
)
_XLS_CODES = {
    0: "#NULL!",
    7: "#DIV/0!",
    15: "#VALUE!",
    23: "#REF!",
    29: "#NAME?",
    36: "#NUM!",
    42: "#N/A",
}


class Sources:
    """The XML of each sheet of an .xlsx or .ods file."""

    def __init__(self, contents: bytes) -> None:
        self.binary, self.paths, self.tables = b"", dict[str, str](), dict[str, bytes]()
        if not contents.startswith(b"PK"):
            self.binary = contents
            return
        self.archive = zipfile.ZipFile(io.BytesIO(contents))
        if "xl/workbook.xml" in self.archive.namelist():
            self.paths = _paths(self.archive)
        elif "content.xml" in self.archive.namelist():
            for table in re.split(rb"<table:table[\s]", self.archive.read("content.xml"))[1:]:
                name = re.match(rb'[^>]*table:name="([^"]*)"', table)
                self.tables[html.unescape(name[1].decode()) if name else ""] = table
                limits.check_shape(*_ods_extent(table))  # calamine lays out all when it opens one

    def check(self, name: str) -> None:
        """Calamine lays out all up to the last cell that holds something, however far off."""
        if name in self.paths:
            cells = _HOLDING.findall(self.archive.read(self.paths[name]))
            columns = map(_column, {letters for letters, _ in cells})
            rows = max(map(int, {row for _, row in cells}), default=0)
            limits.check_shape(rows, max(columns, default=0) + 1)

    def without_values(self, name: str) -> dict[Cell, str]:
        """Each error, and each formula that was never worked out. Of an .xls, in any sheet."""
        if name in self.tables:
            return dict(_ods_without_values(self.tables[name]))
        if name in self.paths:
            awaits = b'fullCalcOnLoad="1"' in self.archive.read("xl/workbook.xml")
            return _xlsx_without_values(self.archive.read(self.paths[name]), awaits)
        found = (
            (own[1] or own[3], (own[2] or own[4])[0]) for own in _XLS_ERROR.finditer(self.binary)
        )
        return {
            struct.unpack("<HH", at): _XLS_CODES[code] for at, code in found if code in _XLS_CODES
        }


def _paths(archive: zipfile.ZipFile) -> dict[str, str]:
    book, links = (
        ElementTree.fromstring(archive.read(name))
        for name in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
    )
    targets = {own.get("Id"): posixpath.join("/xl", own.get("Target", ""))[1:] for own in links}
    stored = {name.lower().replace("\\", "/"): name for name in archive.namelist()}
    return {
        sheet.get("name", ""): stored[path]
        for sheet in book.iterfind(".//{*}sheet")
        for key, link in sheet.items()
        if key.endswith("}id") and (path := targets.get(link, "").lower()) in stored
    }


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**i for i, letter in enumerate(letters[::-1])) - 1


def _xlsx_without_values(xml: bytes, awaits_a_spreadsheet: bool) -> dict[Cell, str]:
    """A program that writes formulas leaves their values out, or makes them all 0."""
    if not re.search(rb't="e"|<(\w+:)?f[ >]', xml):
        return {}
    found, formulas = {}, {}
    for attributes, letters, row, inside in _CELL.findall(xml):
        stored = (
            re.search(rb"<(?:\w+:)?v>([^<]+)<", inside)
            if b'"e"' in attributes or b"f" in inside
            else None
        )
        if b't="e"' in attributes:
            found[int(row) - 1, _column(letters)] = stored[1].decode() if stored else "an error"
        elif re.match(rb"\s*<(\w+:)?f[ >]", inside) and b't="str"' not in attributes:
            formulas[int(row) - 1, _column(letters)] = stored[1] if stored else None
    all_zero = awaits_a_spreadsheet and set(formulas.values()) <= {b"0", None}
    return found | {at: NOT_WORKED_OUT for at, value in formulas.items() if all_zero or not value}


def _repeats(attributes: bytes, what: bytes) -> int:
    found = re.search(rb'number-%s-repeated="(\d+)"' % what, attributes)
    return int(found[1]) if found else 1


def _ods_rows(table: bytes) -> Iterator[tuple[int, int, bytes]]:
    """Each one's first number, its repeats and its XML."""
    first = 0
    for row in re.split(rb"<table:table-row(?=[\s/>])", table)[1:]:
        repeats = _repeats(row[: row.index(b">")], b"rows")
        yield first, repeats, row
        first += repeats


def _ods_extent(table: bytes) -> tuple[int, int]:
    height = width = 0
    for first, repeats, row in _ods_rows(table):
        if (last := row.rfind(b"value-type")) >= 0:
            used = row[: row.index(b">", last)]
            more = sum(int(own) - 1 for own in re.findall(rb'columns-repeated="(\d+)"', used))
            height, width = first + repeats, max(width, used.count(b"<table:table-cell") + more)
    return height, width


def _ods_without_values(table: bytes) -> Iterator[tuple[Cell, str]]:
    for first, _, row in _ods_rows(table):
        column = 0
        for attributes, inside in (
            _ODS_CELL.findall(row) if re.search(rb'formula=|"error"', row) else ()
        ):
            text = re.sub(rb"<[^>]*>", b"", inside).decode().strip()
            if b'value-type="error"' in attributes or (
                b"formula=" in attributes and text[:1] == "#"
            ):
                yield (first, column), text or "an error"
            elif b"formula=" in attributes and b"value-type" not in attributes and not inside:
                yield (first, column), NOT_WORKED_OUT
            column += _repeats(attributes, b"columns")
