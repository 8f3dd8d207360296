"""The cells of a workbook's one table."""

import datetime as dt
import io
import re
import zipfile
from dataclasses import replace
from typing import Any

from bayes_rs.errors import InputError, listing
from bayes_rs.tables.names import find_name
from bayes_rs.tables.reading import limits
from bayes_rs.tables.reading.cells import Sheet
from bayes_rs.tables.reading.numbers import EXACT


def check_sheets(archive: zipfile.ZipFile) -> None:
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


def read_sheet(contents: bytes, name: str | None, notes: list[str]) -> Sheet:
    import python_calamine

    try:
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(contents))
        names = (
            book.sheet_names if name is None else [str(find_name(name, book.sheet_names, "sheet"))]
        )
        opened = {n: book.get_sheet_by_name(n) for n in names}
        sheets = {n: own.to_python(skip_empty_area=False) for n, own in opened.items()}
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic in Rust is no Exception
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
    grid, spans = [[_as_text(cell) for cell in row] for row in rows], {}
    for (top, left), (bottom, right) in opened[chosen[0]].merged_cell_ranges or ():
        if top < len(grid) and left < len(grid[0]):
            spans[top, left] = right
            # A name that is merged down a column holds for each row. A figure is counted once.
            if left == right and _is_label(rows[top][left], left):
                for row in grid[top + 1 : bottom + 1]:
                    row[left] = grid[top][left]
    return replace(Sheet.of([grid]), spans=spans)


def _is_label(cell: Any, column: int) -> bool:
    return not isinstance(cell, float | int) or (column < 2 and 1800 <= cell <= 2200)


def _as_text(cell: Any) -> str:
    if isinstance(cell, float):
        text = f"{cell:.0f}" if cell.is_integer() and abs(cell) < 1e15 else repr(cell)
        return text + EXACT * ("." in text and "e" not in text)
    if isinstance(cell, dt.datetime) and cell.time() == dt.time():
        return str(cell.date())
    return str(cell)
