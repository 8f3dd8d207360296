"""Find the table among a sheet's cells, from its head and its tail."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from bayes_rs.errors import DataWarning, InputError, listing, warn
from bayes_rs.tables.calendar_names import is_time_name
from bayes_rs.tables.reading.cells import Cells, Column, Grid, Sheet, blank_rows, rows_of
from bayes_rs.tables.reading.header import (
    SEARCHED,
    Levels,
    filled,
    find_header,
    is_figure,
    period_text,
)
from bayes_rs.tables.reading.numbers import MISSING
from bayes_rs.tables.reading.pieces import (
    Top,
    one_table,
    refuse_tables_side_by_side,
    stacked_blocks,
)
from bayes_rs.tables.reading.remedies import Unclear

_NOTE = re.compile(r"(?i)(sources?|notes?|quelle|fuente|fonte|bron)\s*:|[*†#©]|\(?\d\)|[_=`-]{3,}$")
_UNIT = re.compile(r"(?i)units?( of measure)?:?")


def find_table(
    sheet: Sheet, header: Sequence[int] | None, exact_width: bool, notes: list[str]
) -> tuple[Cells, Levels]:
    """Also gives the parts of any names that were joined from several rows."""
    count = len(sheet.lengths)
    rows = np.delete(np.arange(count), blank_rows(sheet.columns, count))
    if not len(rows):
        raise InputError("it is empty.")
    if header and not (
        list(header) == sorted(set(header)) and 1 <= header[0] <= header[-1] <= count
    ):
        raise InputError(f"`header` must be a row from 1 to {count}, or 0 for none.")
    margin = next(i for i, column in enumerate(sheet.columns) if not column.blank.all())
    columns, lengths = sheet.columns[margin:], sheet.lengths - margin
    spans = {(row, left - margin): right - margin for (row, left), right in sheet.spans.items()}
    start = max((header[0] - SEARCHED if header else int(rows[0])) - 1, 0)
    head = rows_of(columns, slice(start, max(header or [start]) + SEARCHED))
    head = [[""] * len(columns)] * start + head
    names, first, end, levels = find_header(head, header, spans, notes)
    if rows[0] < first:
        notes.append(f"Column names: row {first + 1}. The rows above it are not data.")
    rows, top = (
        rows[rows >= end],
        Top(head[start:first], list(filter(any, head[first:end])), first + 1),
    )
    rows = one_table(columns, rows, top, header is not None, notes) if len(rows) else rows
    rows = _without_footnotes(columns, rows, names, notes)
    if not len(rows):
        raise InputError("it has column names, and no rows.")
    _check_widths(columns, rows, lengths, lengths[first:end], names, exact_width, notes)

    body = [column.take(rows) for column in columns]
    used = [i for i, name in enumerate(names) if name or not body[i].blank.all()]
    above = [[row[i] for i in used] for row in top.titles if any(row)]
    if stacked := stacked_blocks([names[i] for i in used], [body[i] for i in used], above, notes):
        names, body, origins = stacked
        rows, used, levels = rows[origins], list(range(len(names))), ()
    else:
        refuse_tables_side_by_side(body, used)
    named = _numbered([names[i] or f"column_{i + 1}" for i in used], notes)
    cells = Cells({name: body[i] for name, i in zip(named, used, strict=True)}, rows + 1)
    parts = {
        name: levels[i] for name, i in zip(named, used, strict=True) if levels and name == names[i]
    }
    return _with_description(_unpack_key(cells, notes), head[start:first], notes), parts


def _numbered(names: list[str], notes: list[str]) -> list[str]:
    """Names that clash each get a number, the first too, so that none is used by mistake."""
    counts, found, taken = Counter(names), [], set(names)
    for name in names:
        free = (own for k in itertools.count(1) if (own := f"{name}_{k}") not in taken)
        found.append(next(free) if counts[name] > 1 else name)
        taken.add(found[-1])
    if renamed := [new for new, old in zip(found, names, strict=True) if new != old]:
        notes.append(f"Columns that have one name are numbered: {listing(map(repr, renamed))}.")
        warn(notes[-1], DataWarning)
    return found


def _check_widths(
    columns: list[Column],
    rows: np.ndarray,
    lengths: np.ndarray,
    of_header: np.ndarray,
    names: list[str],
    exact: bool,
    notes: list[str],
) -> None:
    own = lengths[rows]
    width = int((of_header if len(of_header) else own).max())
    uneven = (own < width) & exact
    for column in columns[max(width, 0) :]:
        uneven |= ~column.take(rows).blank
    if uneven.any():
        first = int(rows[uneven][0]) + 1
        raise Unclear(
            f"the header has {width} cells, but row {listing(rows[uneven] + 1)} has another "
            "number.",
            [{"delimiter": mark} for mark in (",", ";", "tab", "|", "whitespace")]
            + [{"header": first}] * bool(uneven.mean() > 0.5),
            "Look there for a decimal comma, a name with the delimiter in it, or a missing value.",
        )
    short = own < max((i + 1 for i, name in enumerate(names) if name), default=0)
    if short.any():
        notes.append(f"Row {listing(rows[short] + 1)} is short: its last cells are taken as empty.")


def _without_footnotes(
    columns: list[Column], rows: np.ndarray, names: list[str], notes: list[str]
) -> np.ndarray:
    if not len(rows):
        return rows
    top, tail = rows_of(columns, rows[:SEARCHED]), rows_of(columns, rows[-SEARCHED:])
    half = zip(*top[: len(rows) // 2 + 1], strict=True)
    first = next(i for i, column in enumerate(half) if any(column))
    numbered = np.mean([is_figure(row[first]) for row in top]) > 0.5
    gaps, end, dropped = rows[1:][np.diff(rows) > 1], len(rows), list[str]()
    while end > 1 and tail:
        row = tail.pop()
        lead, apart = next(filter(None, row), ""), len(gaps) and rows[end - 1] >= gaps[-1]
        figures, sparse = any(map(is_figure, row)), filled(row) < filled(names)
        words = not figures and sparse and (apart or numbered or (filled(row) == 1 and " " in lead))
        # Under a narrow table, the lines of a legend are as full as its rows.
        legend = apart and not figures and not {cell.lower() for cell in row[1:]} <= MISSING
        words = words or (legend and all(any(map(is_figure, own)) for own in top[:3]))
        labelled = not is_figure(lead) and _NOTE.match(lead)
        if not (words or (labelled and (sparse or numbered or lead[0].isalpha()))):
            break
        end, dropped = end - 1, [lead[:40], *dropped]
    if dropped:
        notes.append(
            f"From row {rows[end] + 1} on, notes and not data: {listing(map(repr, dropped), 3)}."
        )
    return rows[:end]


def _unpack_key(cells: Cells, notes: list[str]) -> Cells:
    r"""Split a first column such as `unit,geo\TIME_PERIOD`."""
    (name, packed), *others = cells.columns.items()
    keys = [key.strip() for key in name.split("\\")[0].split(",")]
    if "\\" not in name or len({*keys, *dict(others)}) < len(keys) + len(others):
        return cells
    parts = [cell.split(",") for cell in packed.texts()]
    if any(len(own) != len(keys) for own in parts):
        return cells
    notes.append(f"The first column holds several: {listing(keys, 12)}.")
    columns = dict(zip(keys, map(Column.of, zip(*parts, strict=True)), strict=True))
    return Cells(columns | dict(others), cells.lines)


def _with_description(cells: Cells, above: Grid, notes: list[str]) -> Cells:
    """Lines above the table such as 'Time: 2019' hold for all of it."""
    dated = any(is_time_name(name) or period_text(name) for name in cells.columns)
    for row in above:
        words = [cell for cell in row if cell]
        if len(words) == 1:
            words = re.split(r"\s*:\s*", words[0], maxsplit=1)
        if len(words) != 2:
            continue
        key, value = re.sub(r"\s*(\[.*\]|:)$", "", words[0]), words[1]
        if _UNIT.fullmatch(key):
            notes.append(f"The unit is given as {value!r}. The figures are as they are written.")
        # A date up there is more often the day that the file was made.
        elif is_time_name(key) and period_text(value) and len(value) <= 9 and not dated:
            name, dated = "year" if re.fullmatch(r"\d{4}(/\d+)?", value) else "date", True
            notes.append(f"{name!r} is {value}, from the line above the table.")
            cells = Cells(cells.columns | {name: Column.of([value] * len(cells))}, cells.lines)
    return cells
