"""Delimited text to cells. PyArrow parses a long file, and Python's own reader the rest."""

import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from bayes_rs.errors import InputError
from bayes_rs.tables.reading import limits
from bayes_rs.tables.reading.cells import Column, Grid, Sheet

WHITESPACE, ALIGNED = " ", "  "
NAMES = {
    "\t": "tab",
    ";": "semicolon",
    "|": "bar",
    ",": "comma",
    ALIGNED: "runs of spaces",
    WHITESPACE: "spaces",
}
LONG = 200_000
"""In bytes."""
_BATCH = 20_000


@contextlib.contextmanager
def _cells_of_any_length() -> Iterator[None]:
    """Such as a road's geometry. Python's reader has one limit for the whole process."""
    usual = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(usual)


@_cells_of_any_length()
def split(contents: bytes, delimiter: str | None, notes: list[str]) -> tuple[Sheet, str]:
    """From UTF-8. Also gives the delimiter."""
    if declared := re.match(rb'"?sep=([ -~\t])"?[,;]*(?=[\r\n])', contents):
        delimiter, contents = delimiter or declared[1].decode(), contents[declared.end() :]
    delimiter = {"tab": "\t", "\\t": "\t", "whitespace": WHITESPACE}.get(str(delimiter), delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"`delimiter` is one character, 'tab' or 'whitespace', not {delimiter!r}.")
    head = contents[:200_000].decode(errors="ignore")
    delimiter = delimiter or _find_delimiter(head)
    notes.append(f"Delimiter: {NAMES.get(delimiter, delimiter)}.")
    lines = _count(contents, b"\n") or _count(contents, b"\r")
    limits.check("rows", lines)
    simple = delimiter.isascii() and not delimiter.startswith(" ") and f'{delimiter} "' not in head
    sheet = _by_arrow(contents, head, delimiter, lines) if simple and len(contents) > LONG else None
    return sheet or Sheet.of(_batches(contents, delimiter)), delimiter


def _count(contents: bytes, byte: bytes) -> int:
    if byte not in contents:
        return 0
    values, step = np.frombuffer(contents, np.uint8), 1 << 20
    return sum(
        int(np.count_nonzero(values[i : i + step] == byte[0])) for i in range(0, len(values), step)
    )


def _batches(contents: bytes, delimiter: str) -> Iterator[Grid]:
    lines = io.TextIOWrapper(io.BytesIO(contents), "utf-8", newline="")
    rows, done, widest = _rows(lines, delimiter, strict=True), 0, 0
    while True:
        batch: Grid = []
        try:
            batch.extend(itertools.islice(rows, _BATCH))
        except csv.Error as error:
            raise InputError(
                f"row {done + len(batch) + 1} has a stray or unclosed quotation mark ({error})."
            ) from None
        if not batch:
            return
        done, widest = done + len(batch), max(widest, *map(len, batch))
        limits.check_shape(done, widest, len(contents))
        yield batch


def _by_arrow(contents: bytes, head: str, delimiter: str, lines: int) -> Sheet | None:
    """None if the file is too irregular. Rows of another length than most go to Python's reader."""
    odd: dict[int, str] = {}

    def set_aside(row: Any) -> str:
        odd[row.number - 1] = row.text
        return "skip" if len(odd) <= max(lines // 10, 100) else "error"

    try:
        widths = Counter(map(len, filter(None, _rows(head.splitlines()[:300], delimiter))))
        width = max(widths, key=widths.__getitem__, default=1)
        limits.check_shape(lines, width, len(contents))
        names = [str(i) for i in range(width)]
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
        others = Sheet.of([[next(_rows([text], delimiter), []) for text in odd.values()]])
    except (pa.ArrowInvalid, csv.Error):
        return None
    count = len(table) + len(odd)
    # PyArrow lets a stray quotation mark swallow the rows that follow it.
    if count != lines + (contents[-1:] not in b"\r\n") or _count(contents, b'"') % 2:
        for _ in _batches(contents, delimiter):
            pass
    limits.check_shape(count, max(width, len(others.columns)), len(contents))
    usual = Sheet(
        [Column(column) for column in table.columns], np.full(len(table), width, np.int32)
    )
    del table
    return _spliced(usual, others, np.array(list(odd))) if odd else usual


def _spliced(usual: Sheet, others: Sheet, places: np.ndarray) -> Sheet:
    """With the other rows in those places. `usual` is emptied, so that memory is not doubled."""
    count = len(usual.lengths)
    order = np.insert(
        np.arange(count), places - np.arange(len(places)), count + np.arange(len(places))
    )
    columns = []
    for i in range(max(len(usual.columns), len(others.columns))):
        main = usual.columns.pop(0).raw.chunks if usual.columns else [pa.repeat("", count)]
        added = (
            others.columns[i].raw.chunks
            if i < len(others.columns)
            else [pa.repeat("", len(places))]
        )
        columns.append(Column(pa.chunked_array([*main, *added]).take(order)))
    return Sheet(columns, np.append(usual.lengths, others.lengths)[order])


def _rows(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    if delimiter == ALIGNED:
        return (re.split(r"\s{2,}", line.strip()) for line in lines)
    if delimiter == WHITESPACE:
        lines = (line.strip().replace("\t", " ") for line in lines)
    else:  # spaces between a closing quotation mark and the delimiter
        gap = re.compile(rf'(?<=") +(?={re.escape(delimiter)}|\r|$)')
        lines = (gap.sub("", line) if '" ' in line else line for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _find_delimiter(text: str) -> str:
    """The one that cuts most lines into the same number of cells. A comma may be a decimal one."""
    lines, found = text.splitlines()[:300], {}
    for delimiter in NAMES:
        try:
            widths = Counter(len(row) for row in _rows(lines, delimiter) if len(row) > 1)
        except csv.Error:
            continue
        if widths:
            found[delimiter] = max((count, width) for width, count in widths.items())
    marks = [mark for mark in found if mark not in (ALIGNED, WHITESPACE)]
    most = max((found[mark][0] for mark in marks), default=0)
    best = next((mark for mark in marks if found[mark][0] >= max(0.6 * most, min(most, 2))), ",")
    count, width = found.get(best, (0, 0))
    filled = sum(bool(line.strip()) for line in lines)
    for spaces in (ALIGNED, WHITESPACE):
        lines_cut, cells = found.get(spaces, (0, 0))
        stray = count < filled / 2
        if lines_cut > max(count, filled / 2) and (stray or (best == "," and cells > width)):
            best, count, width = spaces, lines_cut, cells
    return best
