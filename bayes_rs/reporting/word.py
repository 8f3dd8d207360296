"""A report as a Word document, with the styles that make it easy to edit."""

import io
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import docx
import numpy as np
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Cm, Pt, RGBColor

from bayes_rs.core.findings import Verdict
from bayes_rs.presentation.document import (
    Bullets,
    Cell,
    Checks,
    Document,
    Heading,
    Paragraph,
    Picture,
    Table,
    printable,
)

_WIDTH, _TALLEST, _TALLEST_IN_BRIEF = 17.0, 17.0, 10.5  # cm
_MOST_ROWS = 120
_LETTER, _BOLD_LETTER, _MARGINS = 0.165, 0.2, 0.3  # cm, in a table
_BLUE, _GREY = RGBColor(0x00, 0x5A, 0x8C), RGBColor(0x55, 0x55, 0x55)
_LEVELS = {
    Verdict.PASSED: "006B4E",
    Verdict.WORTH_KNOWING: "8A5A00",
    Verdict.DO_NOT_USE: "B3261E",
}
# Each of our paragraph styles: its name in Word, its size, and any shading.
_STYLES = {
    "body": ("Body Text", 10.5, ""),
    "headline": ("Headline", 13, ""),
    "quiet": ("Note", 9, ""),
    "alert": ("Alert", 10.5, "FDF1E8"),
    "trust": ("Verdict", 10.5, "EEF6FB"),
    "reference": ("Bibliography", 9, ""),
    "code": ("Code", 8, "F6F6F6"),
    "cell": ("Table Text", 8.5, ""),
    "figure": ("Table Figure", 8.5, ""),
}


def as_word(document: Document) -> bytes:
    writer = _Writer(document.title, _TALLEST_IN_BRIEF if document.brief else _TALLEST)
    for block in document.blocks:
        writer.add(block)
    contents = io.BytesIO()
    writer.file.save(contents)
    return contents.getvalue()


def _element(tag: str, **attributes: object) -> Any:
    return OxmlElement(
        f"w:{tag}", {qn(f"w:{key}"): str(value) for key, value in attributes.items()}
    )


def _shading(colour: str) -> Any:
    return _element("shd", val="clear", color="auto", fill=colour)


def _field(paragraph: Any, instruction: str, shown: str) -> None:
    """Add a field that Word keeps up to date, such as a figure's number."""
    field = _element("fldSimple", instr=instruction)
    field.append(paragraph.add_run(shown)._r)
    paragraph._p.append(field)


class _Writer:
    def __init__(self, title: str, tallest: float) -> None:
        self.file: Any = docx.Document()
        self.counts, self.tallest = Counter[str](), tallest
        properties, section = self.file.core_properties, self.file.sections[0]
        properties.title, properties.author, properties.comments = printable(title)[:255], "", ""
        properties.last_modified_by = "bayes_rs"
        section.page_width, section.page_height = Cm(21), Cm(29.7)
        for side in ("left", "right", "top", "bottom"):
            setattr(section, f"{side}_margin", Cm(2))
        footer = section.footer.paragraphs[0]
        footer.alignment = WD_ALIGN_PARAGRAPH.CENTER
        _field(footer, "PAGE", "1")
        self._define_styles()
        self.file.add_heading(printable(title), 0)

    def _define_styles(self) -> None:
        styles = self.file.styles
        styles["Normal"].font.name, styles["Normal"].font.size = "Calibri", Pt(10.5)
        styles["Normal"].paragraph_format.space_after = Pt(6)
        styles["Normal"].paragraph_format.line_spacing = 1.05
        for name, size in (("Title", 20), ("Heading 1", 14), ("Heading 2", 12), ("Caption", 10)):
            styles[name].font.size, styles[name].font.color.rgb = Pt(size), _BLUE
        styles["Heading 1"].paragraph_format.space_before = Pt(14)
        styles["Caption"].paragraph_format.keep_with_next = True
        styles["Caption"].paragraph_format.space_before = Pt(10)
        styles["Caption"].paragraph_format.space_after = Pt(2)
        bullets = styles["List Bullet"].paragraph_format
        bullets.space_before, bullets.space_after = Pt(5), Pt(1)
        for spacing in styles["List Bullet"].element.xpath(".//w:contextualSpacing"):
            spacing.getparent().remove(spacing)
        for name, points, colour in _STYLES.values():
            if name not in styles:
                styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
            style = styles[name]
            style.base_style, style.font.size = styles["Normal"], Pt(points)
            if colour:
                style.element.get_or_add_pPr().append(_shading(colour))
        styles["Note"].font.color.rgb, styles["Code"].font.name = _GREY, "Consolas"
        styles["Bibliography"].paragraph_format.left_indent = Cm(0.7)
        styles["Bibliography"].paragraph_format.first_line_indent = Cm(-0.7)
        styles["Table Figure"].paragraph_format.alignment = WD_ALIGN_PARAGRAPH.RIGHT
        for name in ("Table Text", "Table Figure"):
            spacing = styles[name].paragraph_format
            spacing.space_before = spacing.space_after = Pt(1)

    def add(self, block: object) -> None:
        match block:
            case Heading(text, level):
                self.file.add_heading(printable(text), level)
            case Paragraph(text, style, lead):
                paragraph = self.file.add_paragraph(style=_STYLES[style][0])
                if lead:
                    paragraph.add_run(f"{printable(lead)} ").bold = True
                paragraph.add_run(printable(text))
            case Bullets(items):
                for item in items:
                    self.file.add_paragraph(printable(item), "List Bullet")
            case Checks():
                self._checks(block)
            case Picture():
                self._picture(block)
            case Table():
                self._table(block)

    def _caption(self, kind: str, title: str) -> None:
        self.counts[kind] += 1
        paragraph = self.file.add_paragraph(f"{kind} ", "Caption")
        _field(paragraph, rf"SEQ {kind} \* ARABIC", str(self.counts[kind]))
        paragraph.add_run(f". {printable(title)}")

    def _picture(self, picture: Picture) -> None:
        self._caption("Figure", picture.title)
        width, height = picture.figure.get_size_inches()
        paragraph = self.file.add_paragraph()
        paragraph.paragraph_format.keep_with_next = True
        size = Cm(min(_WIDTH, self.tallest * width / height))
        shape = paragraph.add_run().add_picture(io.BytesIO(picture.image), width=size)
        shape._inline.docPr.set("descr", printable(picture.title))
        self.file.add_paragraph(printable(picture.caption), "Note")

    def _grid(self, rows: int, widths: np.ndarray) -> Any:
        """Return an empty table with a rule under each row, and no row split between pages."""
        grid = self.file.add_table(rows, len(widths))
        grid.autofit = False
        rules, margins = _element("tblBorders"), _element("tblCellMar")
        for side in ("bottom", "insideH"):
            rules.append(_element(side, val="single", sz=4, color="D0D0D0"))
        for side in ("left", "right"):
            margins.append(_element(side, w=60, type="dxa"))
        layout = grid._tbl.tblPr.find(qn("w:tblLayout"))
        layout.addprevious(rules)
        layout.addnext(margins)
        for column, width in zip(grid.columns, widths, strict=True):
            column.width = Cm(width)
        for row in grid.rows:
            row._tr.get_or_add_trPr().append(_element("cantSplit"))
            for cell, width in zip(row.cells, widths, strict=True):
                cell.width = Cm(width)
        return grid

    def _checks(self, checks: Checks) -> None:
        grid = self._grid(len(checks.items), np.array([2.6, _WIDTH - 2.6]))
        for row, check in zip(grid.rows, checks.items, strict=True):
            level, words = (cell.paragraphs[0] for cell in row.cells)
            level.style = words.style = "Note"
            run = level.add_run(str(check.level))
            run.bold, run.font.color.rgb = True, RGBColor.from_string(_LEVELS[check.level])
            words.add_run(f"{printable(check.name)}. ").bold = True
            words.add_run(printable(check.in_full))
            for run in words.runs:
                run.font.color.rgb = RGBColor(0, 0, 0)

    def _table(self, table: Table) -> None:
        self._caption("Table", table.title)
        if len(table.rows) > _MOST_ROWS:
            left_out = (
                f"Shown are {_MOST_ROWS} of {len(table.worded):,} rows. The workbook has all."
            )
            rows = sorted({*range(_MOST_ROWS), *table.focus})
            table = replace(table.part(rows, range(len(table.header))), left_out=left_out)
        if note := f"{table.caption} {table.left_out}".strip():
            self.file.add_paragraph(printable(note), "Note").paragraph_format.keep_with_next = True
        for place, columns in enumerate(_across_pages(table)):
            if place:
                note = self.file.add_paragraph("The same rows, continued.", "Note")
                note.paragraph_format.keep_with_next = True
                note.paragraph_format.space_before = Pt(6)
            self._cells(table.part(range(len(table.rows)), columns))

    def _cells(self, table: Table) -> None:
        lines = [[Cell(name) for name in table.header], *table.rows]
        grid = self._grid(len(lines), _widths(table))
        grid.rows[0]._tr.get_or_add_trPr().append(_element("tblHeader"))
        # Looking a style up by its name, for each cell, would take most of the time.
        styles = [
            self.file.styles[_STYLES["figure" if is_numeric else "cell"][0]].style_id
            for is_numeric in table.numeric
        ]
        for i, (row, cells) in enumerate(zip(grid.rows, lines, strict=True)):
            marked = i == 0 or i - 1 in table.focus
            for place, cell, style in zip(row.cells, cells, styles, strict=True):
                paragraph = place.paragraphs[0]
                paragraph._p.style = style
                if i < min(len(lines) - 1, 3 if len(lines) > 20 else 20):
                    paragraph.paragraph_format.keep_with_next = True
                interval = cell.interval.replace(" ", "\u00a0")
                paragraph.add_run(printable(f"{cell.text} {interval}".strip())).bold = (
                    marked or None
                )
                if marked:
                    place._tc.get_or_add_tcPr().append(_shading("FDF0CC" if i else "EEF2F5"))


def _needs(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's width in cm for its longest word, and for its longest cell."""
    least, most = [], []
    for k, heading in enumerate(table.header):
        cells = [row[k] for row in table.rows]
        words = [word for cell in cells for word in (*cell.text.split(), cell.interval)]
        of_heading = _BOLD_LETTER * min(max(map(len, heading.split()), default=1), 35)
        least.append(max(of_heading, _LETTER * min(max(map(len, words), default=1), 22)))
        longest = max((len(f"{cell.text} {cell.interval}") for cell in cells), default=0)
        most.append(max(least[-1], _LETTER * max(min(len(heading), 14), longest)))
    return np.array(least) + _MARGINS, np.array(most) + _MARGINS


def _across_pages(table: Table) -> Iterator[list[int]]:
    """Yield the columns in as few sets as the page's width allows, each with the first."""
    narrow = _needs(table)[0]
    for count in range(1, max(len(narrow), 2)):
        sets = [[0, *columns] for columns in np.array_split(np.arange(1, len(narrow)), count)]
        if all(narrow[columns].sum() <= _WIDTH for columns in sets):
            break
    yield from sets if len(narrow) else ()


def _widths(table: Table) -> np.ndarray:
    """Return each column's width: what its longest word needs, and a share of what is left."""
    narrow, wide = _needs(table)
    if wide.sum() <= _WIDTH:
        return wide
    return narrow + (wide - narrow) * (_WIDTH - narrow.sum()) / (wide - narrow).sum()
