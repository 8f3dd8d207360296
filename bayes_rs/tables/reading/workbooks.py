"""The cells of a workbook's one table."""

import datetime as dt
import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from bayes_rs.errors import DataWarning, InputError, listing, warn
from bayes_rs.tables.names import find_name, slug
from bayes_rs.tables.reading import limits, sheet_sizes
from bayes_rs.tables.reading.cells import Sheet
from bayes_rs.tables.reading.numbers import EXACT
from bayes_rs.tables.reading.remedies import Unclear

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
        sheet_sizes.check_what_opening_loads(contents)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(contents))
        shown = calamine.SheetVisibleEnum.Visible
        hidden = [sheet.name for sheet in book.sheets_metadata if sheet.visible != shown]
        names = [title for title in book.sheet_names if title not in hidden]
        if name is not None:
            names, hidden = [str(find_name(name, book.sheet_names, "sheet"))], []
        xml = sheet_sizes.checked_sheets(contents, names)
        has_merges = not sheet_sizes.is_ods(contents)
        sheets = {key: book.get_sheet_by_name(key, load_merged_cells=has_merges) for key in names}
        name = _sheet_of_figures(sheets, hidden, notes)
        sheet = sheets[name]
        rows: list[list[Any]] = sheet.to_python(skip_empty_area=False, preserve_errors=True)
        merges = sheet.merged_cell_ranges if has_merges else []
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        raise InputError(f"the workbook is damaged or locked ({error}).") from None
    limits.check_shape(len(rows), len(rows[0]))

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
    return replace(Sheet.of(grid), spans=spans)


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
