"""A report as a workbook: its text, then a sheet for each table and for the data of each plot."""

import io
import math
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import xlsxwriter

from bayes_rs.presentation.document import (
    Bullets,
    Checks,
    Document,
    Heading,
    Paragraph,
    Picture,
    Table,
    printable,
    without_directions,
)

_TEXT_WIDTH, _HEADER_ROW = 130, 3
_LONGEST_NAME, _MOST_ROWS = 31, 1_048_576


def as_workbook(document: Document) -> bytes:
    contents = io.BytesIO()
    with xlsxwriter.Workbook(contents, {"in_memory": True}) as book:
        book.set_properties({"author": "bayes_rs"})
        _Writer(book).write(document)
    return contents.getvalue()


class _Writer:
    """Writes a workbook. All text goes through `write_string`, so that none becomes a formula."""

    def __init__(self, book: Any) -> None:
        self.book, self.names, self.line = book, {"report", "history"}, 0
        self.summary = book.add_worksheet("Report")
        self.summary.set_column(0, 0, _TEXT_WIDTH)
        self.summary.hide_gridlines(2)
        wrapped = {"text_wrap": True, "valign": "top"}
        looks = {
            "title": {"bold": True, "font_size": 14},
            "heading": {"bold": True, "font_size": 12, "font_color": "#005A8C"},
            "body": wrapped,
            "headline": wrapped | {"bold": True},
            "alert": wrapped | {"bg_color": "#FDF1E8"},
            "link": {"font_color": "#005A8C", "underline": 1},
            "header": wrapped | {"bold": True, "bg_color": "#EEF2F5", "bottom": 1},
            "date": {"num_format": "yyyy-mm-dd"},
            "large": {"num_format": "#,##0"},
            "small": {"num_format": "0.000"},
        }
        self.formats = {name: book.add_format(look) for name, look in looks.items()}

    def write(self, document: Document) -> None:
        self._say(document.title, "title")
        for block in document.blocks:
            match block:
                case Heading(text):
                    self.line += 1
                    self._say(text, "heading")
                case Paragraph(text, "code"):
                    for line in text.splitlines():
                        self._say(line)
                case Paragraph(text, style, lead):
                    self._say(f"{lead} {text}".strip(), style)
                case Bullets(items):
                    for item in items:
                        self._say(item)
                case Checks(checks):
                    for check in checks:
                        self._say(f"{check.level}. {check.name}: {check.in_full}")
                case Table():
                    exact = [k for k, key in enumerate(block.worded) if key in block.exact]
                    self._sheet("Table", block.title, block.caption, block.whole, exact)
                case Picture():
                    self._plot(block)

    def _plot(self, picture: Picture) -> None:
        data = picture.figure.table()
        sheet = self._sheet("Plot", picture.title, picture.caption, data)
        options = {"image_data": io.BytesIO(picture.image), "description": printable(picture.title)}
        sheet.insert_image(_HEADER_ROW, data.shape[1] + 1, "plot.png", options)

    def _say(self, text: str, style: str = "body") -> None:
        self.summary.write_string(
            self.line,
            0,
            without_directions(text)[:32_767],
            self.formats.get(style, self.formats["body"]),
        )
        if len(text) > _TEXT_WIDTH:
            self.summary.set_row(self.line, min(15 * math.ceil(len(text) / _TEXT_WIDTH), 409))
        self.line += 1

    def _name(self, title: str) -> str:
        """Return a sheet's name that Excel allows, and that no other sheet has."""
        plain = " ".join(re.sub(r"[^\w (),.%-]", " ", title).split()) or "Sheet"
        name, copy = plain[:_LONGEST_NAME].strip(), 1
        while name.lower() in self.names:
            copy += 1
            name = f"{plain[: _LONGEST_NAME - 4].strip()} {copy}"
        self.names.add(name.lower())
        return name

    def _sheet(
        self, kind: str, title: str, caption: str, table: pd.DataFrame, exact: Collection[int] = ()
    ) -> Any:
        sheet = self.book.add_worksheet(self._name(f"Plot - {title}" if kind == "Plot" else title))
        place, words = f"internal:'{sheet.name}'!A1", printable(f"{kind}: {title}")
        self.summary.write_url(self.line, 0, place, self.formats["link"], words)
        self.line += 1
        sheet.write_string(0, 0, title, self.formats["title"])
        sheet.write_string(1, 0, caption)
        table = table[: _MOST_ROWS - _HEADER_ROW - 1]
        for k, (heading, values) in enumerate(table.items()):
            sheet.write_string(_HEADER_ROW, k, str(heading), self.formats["header"])
            longest = (
                values[:200].astype(str).str.len().max() if values.dtype.kind not in "iufb" else 0
            )
            sheet.set_column(k, k, min(max(np.nan_to_num(longest) + 2, 14), 50))
            for row, value in enumerate(values.tolist(), start=_HEADER_ROW + 1):
                self._cell(sheet, row, k, value, k in exact)
        sheet.freeze_panes(_HEADER_ROW + 1, 0)
        if table.size:
            sheet.autofilter(_HEADER_ROW, 0, _HEADER_ROW + len(table), table.shape[1] - 1)
        return sheet

    def _cell(self, sheet: Any, row: int, column: int, value: Any, exact: bool) -> None:
        if pd.isna(value) or value == "":
            return
        if isinstance(value, bool):
            sheet.write_boolean(row, column, value)
        elif isinstance(value, pd.Timestamp) and value.year >= 1900:
            sheet.write_datetime(
                row, column, value.tz_localize(None).to_pydatetime(warn=False), self.formats["date"]
            )
        elif isinstance(value, int) and exact and abs(value) >= 1e11:  # Excel would show 1.2E+11
            sheet.write_string(row, column, str(value))
        elif isinstance(value, int | float) and math.isfinite(value):
            plain = exact or value % 1 == 0 or abs(value) < 0.01
            look = None if plain else self.formats["large" if abs(value) >= 3000 else "small"]
            sheet.write_number(row, column, value, look)
        else:
            sheet.write_string(row, column, str(value)[:32_767])
