"""The cells of a workbook's one table."""

import datetime as dt
import io
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bayes_rs.errors import DataWarning, InputError, listing, warn
from bayes_rs.tables.names import find_name, slug
from bayes_rs.tables.reading import limits, sheet_xml
from bayes_rs.tables.reading.cells import Sheet
from bayes_rs.tables.reading.numbers import EXACT
from bayes_rs.tables.reading.remedies import Unclear

_NOT_DATA = re.compile(
    r"cover(_sheet)?|(table_of_)?contents|(foot)?notes?|meta_?data|read_?me|inhalt"
)


def read_sheet(contents: bytes, name: str | None, notes: list[str]) -> Sheet:
    import python_calamine

    try:
        sources = sheet_xml.Sources(contents)
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(contents))
        shown = python_calamine.SheetVisibleEnum.Visible
        hidden = [own.name for own in book.sheets_metadata if own.visible != shown]
        names = [own for own in book.sheet_names if own not in hidden]
        if name is not None:
            names = [str(find_name(name, book.sheet_names, "sheet"))]
        for own in names:
            sources.check(own)
        opened = {own: book.get_sheet_by_name(own) for own in names}
        sheets = {own: sheet.to_python(skip_empty_area=False) for own, sheet in opened.items()}
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        raise InputError(f"the workbook is damaged or locked ({error}).") from None
    figures = {
        own: sum(
            not isinstance(cell, str) or cell.strip()[:1].isdigit()
            for row in rows[:500]
            for cell in row
        )
        for own, rows in sheets.items()
    }
    if any(count for own, count in figures.items() if not _NOT_DATA.fullmatch(slug(own))):
        figures |= {own: 0 for own in figures if _NOT_DATA.fullmatch(slug(own))}
    chosen = [own for own in sheets if sheets[own] and figures[own] >= max(figures.values()) / 5]
    if len(chosen) > 1:
        problem = f"several sheets hold figures: {listing(chosen, 20)}."
        raise Unclear(problem, [{"sheet": own} for own in chosen[:6]])
    if name is None and hidden and not any(figures.values()):
        raise Unclear(
            "only its hidden sheets may hold figures.", [{"sheet": own} for own in hidden]
        )
    if not chosen:
        raise InputError("it is empty.")
    if name is None and hidden:
        notes.append(f"Hidden sheets are passed over: {listing(hidden)}.")
    rows = sheets[chosen[0]]
    _name_cells_with_no_value(rows, sources.without_values(chosen[0]), notes)
    limits.check_shape(len(rows), len(rows[0]))
    notes.append(f"Sheet: {chosen[0]}.")
    grid, spans = [[_as_text(cell) for cell in row] for row in rows], {}
    for (top, left), (bottom, right) in opened[chosen[0]].merged_cell_ranges or ():
        if top < len(grid) and left < len(grid[0]):
            spans[top, left] = right
            # A name that is merged down a column holds for each row. A figure is counted once.
            if left == right and _is_label(rows[top][left], left):
                for row in grid[top + 1 : bottom + 1]:
                    row[left] = grid[top][left]
    return replace(Sheet.of([grid]), spans=spans)


def _name_cells_with_no_value(
    rows: list[list[Any]], found: Mapping[tuple[int, int], str], notes: list[str]
) -> None:
    """Calamine gives an error as an empty cell. A formula that was never worked out is emptied."""
    from xlsxwriter.utility import xl_rowcol_to_cell

    named = []
    for (row, column), what in found.items():
        if row < len(rows) and column < len(rows[row]):
            if rows[row][column] not in ("", 0, what):
                continue
            rows[row][column] = ""
        named.append(f"{xl_rowcol_to_cell(row, column)} ({what})")
    if named:
        notes.append(
            f"These cells have no value, and are read as missing: {listing(named)}. Open the "
            "workbook in a spreadsheet, mend any errors, and save it."
        )
        warn(notes[-1], DataWarning)


def _is_label(cell: Any, column: int) -> bool:
    return not isinstance(cell, float | int) or (column < 2 and 1800 <= cell <= 2200)


def _as_text(cell: Any) -> str:
    if isinstance(cell, float):
        text = f"{cell:.0f}" if cell.is_integer() and abs(cell) < 1e15 else repr(cell)
        return text + EXACT * ("." in text and "e" not in text)
    if isinstance(cell, dt.datetime) and cell.time() == dt.time():
        return str(cell.date())
    return str(cell)
