"""The cells of a workbook's one table."""

import datetime as dt
import functools
import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

from bayes_rs.errors import DataWarning, InputError, listing, warn
from bayes_rs.io.cells import EXACT, Sheet, Unclear, check, check_shape, check_size
from bayes_rs.tables.names import find_name, slug

# How much a workbook would load. Calamine lays out a whole sheet, and cannot say so beforehand.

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
    """Refuse sheets that are too large. Each size is rows, columns and bytes of text."""
    cells = sum(rows * columns for rows, columns, _ in sizes)
    try:
        check("cells", cells)
        text = sum(size[2] for size in sizes)
        check_size("bytes when unpacked", text + _BYTES_A_CELL * cells)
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
    """Return a sheet's size. `lengths` are of the shared texts, which each cell copies."""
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


_NOT_DATA = re.compile(
    r"cover(_sheet)?|(table_of_)?contents|(foot)?notes?|meta_?data|read_?me|inhalt"
)
_FORMULA = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="(?:str|e)")[^>]*><f\b[^>]*>(?:[^<]*</f>)?(?:<v>([^<]+))?'
)


def read_sheet(contents: bytes, name: str | None, notes: list[str]) -> Sheet:
    import python_calamine as calamine
    from xlsxwriter.utility import xl_cell_to_rowcol, xl_rowcol_to_cell

    try:
        check_what_opening_loads(contents)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(contents))
        shown = calamine.SheetVisibleEnum.Visible
        hidden = [sheet.name for sheet in book.sheets_metadata if sheet.visible != shown]
        names = [title for title in book.sheet_names if title not in hidden]
        if name is not None:
            names, hidden = [str(find_name(name, book.sheet_names, "sheet"))], []
        xml = checked_sheets(contents, names)
        has_merges = not is_ods(contents)
        sheets = {key: book.get_sheet_by_name(key, load_merged_cells=has_merges) for key in names}
        name = _sheet_of_figures(sheets, hidden, notes)
        sheet = sheets[name]
        rows: list[list[Any]] = sheet.to_python(skip_empty_area=False, preserve_errors=True)
        merges = sheet.merged_cell_ranges if has_merges else []
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        raise InputError(f"the workbook is damaged or locked ({error}).") from None
    check_shape(len(rows), len(rows[0]))

    rows = [[] if row.count("") == len(row) else row for row in rows]
    no_value = {
        xl_rowcol_to_cell(i, k): cell.value
        for i, row in enumerate(rows)
        for k, cell in enumerate(row)
        if isinstance(cell, calamine.CellError)
    }
    no_value |= dict.fromkeys(
        _never_worked_out(contents, xml.get(name, b"")), "a formula with no stored value"
    )
    for i, k in map(xl_cell_to_rowcol, no_value):
        if i < len(rows) and k < len(rows[i]):
            rows[i][k] = ""
    if no_value:
        places = listing(f"{place} ({what})" for place, what in no_value.items())
        notes.append(
            f"These cells have no value, and are read as missing: {places}. Open the workbook in a "
            "spreadsheet, mend any errors, and save it."
        )
        warn(notes[-1], DataWarning)

    grid, spans = [[_as_text(cell) for cell in row] for row in rows], {}
    for (top, left), (bottom, right) in merges:
        if top < len(grid) and left < len(grid[top]):
            spans[top, left] = right
            # A name that is merged down a column holds for each row. A figure is counted once.
            if left == right and _is_label(rows[top][left], left):
                for row in filter(None, grid[top + 1 : bottom + 1]):
                    row[left] = grid[top][left]
    return replace(Sheet.from_rows(grid), spans=spans)


def _sheet_of_figures(sheets: dict[str, Any], hidden: list[str], notes: list[str]) -> str:
    """Return the name of the one sheet that holds a table."""
    figures = {
        name: sum(
            not isinstance(cell, str) or cell.strip()[:1].isdigit()
            for row in sheet.to_python(nrows=500)
            for cell in row
        )
        for name, sheet in sheets.items()
        if sheet.height
    }
    of_data = {
        name: count for name, count in figures.items() if not _NOT_DATA.fullmatch(slug(name))
    }
    figures = of_data if any(of_data.values()) else figures
    chosen = [name for name, count in figures.items() if count >= max(figures.values()) / 5]
    if len(chosen) > 1:
        problem = f"several sheets hold figures: {listing(chosen, 20)}."
        raise Unclear(problem, [{"sheet": name} for name in chosen[:6]])
    if hidden and not any(figures.values()):
        options = [{"sheet": name} for name in hidden]
        raise Unclear("only its hidden sheets may hold figures.", options)
    if not chosen:
        raise InputError("it is empty.")
    if hidden:
        notes.append(f"Hidden sheets are passed over: {listing(hidden)}.")
    notes.append(f"Sheet: {chosen[0]}.")
    return chosen[0]


def _never_worked_out(contents: bytes, xml: bytes) -> Iterator[str]:
    """Yield the cells of formulas that a program wrote: it stores no value, or 0 for them all."""
    formulas = dict(_FORMULA.findall(xml)) if b"<f" in xml else {}
    all_zero = bool(formulas) and set(formulas.values()) <= {b"0", b""}
    if all_zero:  # which is no fault, unless the workbook asks to be worked out on opening
        book = zipfile.ZipFile(io.BytesIO(contents)).read("xl/workbook.xml")
        all_zero = b'fullCalcOnLoad="1"' in book
    yield from (place.decode() for place, value in formulas.items() if all_zero or not value)


def _is_label(cell: Any, column: int) -> bool:
    return not isinstance(cell, float | int) or (column < 2 and 1800 <= cell <= 2200)


def _as_text(cell: Any) -> str:
    if isinstance(cell, float):
        text = f"{cell:.0f}" if cell.is_integer() and abs(cell) < 1e15 else repr(cell)
        return text + EXACT * ("." in text and "e" not in text)
    if isinstance(cell, dt.datetime) and cell.time() == dt.time():
        return str(cell.date())
    return str(cell)
