"""Find the table among a sheet's cells, from its head and its tail."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_rs.errors import DataWarning, InputError, listing, warn
from bayes_rs.io.cells import (
    MISSING,
    SAMPLE,
    Cells,
    Column,
    Grid,
    Sheet,
    Unclear,
    blank_rows,
    is_total,
    rows_of,
)
from bayes_rs.io.header import (
    SEARCHED,
    TABLE_NUMBER,
    Levels,
    figure_columns,
    filled,
    find_header,
    is_figure,
    period_text,
)
from bayes_rs.tables.periods import is_code_name, is_time_name

# One table that is laid out in pieces, as pages or side by side; and tables that are not one.

_YEAR = re.compile(r"[ _(]*(?<!\d)(19|20)\d\d(?!\d)[ _)]*")

_PAGE_MARK = (
    r"\(.*\)|\b(page|seite|p[aá]gina|strona|of|von|de|sur|cont(\.|'?d|inu\w+)|suite|fortsetzung)\b"
    r"|[\W\d]"
)


class Top(NamedTuple):
    """What stands above a table's rows."""

    titles: Grid
    header: Grid
    line: int
    """The row that the header starts in, counted from 1."""


def one_table(
    columns: list[Column], rows: np.ndarray, top: Top, is_chosen: bool, notes: list[str]
) -> np.ndarray:
    """Return the table's rows, without the titles and names that are repeated on each page.

    If another table follows, the sheet is refused; or if the user chose this one, it ends there.
    """
    body = rows_of(columns, rows[:SEARCHED])
    figures = figure_columns(body[:24])
    repeated, keep, depth = [], np.ones(len(rows), bool), len(top.header)
    for start in (place for place in _possible_headers(columns, rows, top) if keep[place]):
        after, line = rows_of(columns, rows[start : start + depth + SEARCHED]), int(rows[start]) + 1
        before = reversed(rows_of(columns, rows[max(start - 4, 0) : start]))
        titles = list(itertools.takewhile(lambda row: row in top.titles or _is_title(row), before))
        first = start - len(titles)
        is_page = _are_the_same_names(after[:depth], top.header)
        is_apart = bool(titles) or rows[first] - rows[max(first - 1, 0)] > 1
        if is_page and is_apart:
            is_other = _is_another_subject(top.titles, titles, body[:first], after[depth:], figures)
        else:
            is_other = (
                not is_page and first > 0 and _is_other_header(after, top.header[-1], figures)
            )
        if is_other and not is_chosen:
            problem = f"row {line} starts another table, which is not joined to the first."
            raise Unclear(problem, [{"header": top.line}, {"header": line}])
        if is_other:
            notes.append(f"Row {line} starts another table, which is not read.")
            keep[first:] = False
        elif is_page:
            repeated.append(line)
            keep[first : start + depth] = False
    if repeated:
        notes.append(f"Row {listing(repeated)} repeats the column names, and is set aside.")
    return rows[keep]


def _possible_headers(columns: list[Column], rows: np.ndarray, top: Top) -> list[int]:
    """Return the places among `rows` that repeat the first name, or come soon after empty rows."""
    if not top.header or len(columns) < 2:
        return []
    place, name = next(((k, cell) for k, cell in enumerate(top.header[0]) if cell), (0, ""))
    again = np.flatnonzero(columns[place].take(rows).equals(name))
    gaps = np.flatnonzero(np.diff(rows) > 1)[:20] + 1
    later = np.union1d(again[:5000], gaps[:, None] + np.arange(3))
    if len(rows) < SAMPLE:  # or that have only a title between them and the last figures
        lone = np.flatnonzero(np.isin(rows, blank_rows(columns[1:], int(rows[-1]) + 1)))
        later = np.union1d(later, lone[:20] + 1)
    return later[later < len(rows)].astype(int).tolist()


def _are_the_same_names(rows: Grid, header: Grid) -> bool:
    """Return True if the rows repeat the header, perhaps marked as in District (cont.)."""
    starts = zip(rows, header, strict=False)
    return [row[1:] for row in rows] == [row[1:] for row in header] and all(
        row[0] == names[0] or row[0].startswith(f"{names[0]} (cont") for row, names in starts
    )


def _is_title(row: list[str]) -> bool:
    return filled(row) == 1 and not any(map(is_figure, row))


def _is_other_header(rows: Grid, names: list[str], figures: list[int]) -> bool:
    """Return True if the first row names other columns than ours, and has figures under it."""
    row, cells = rows[0], [cell for cell in rows[0] if cell]
    if len(cells) < 2 or len(rows) < 2 or not any(map(is_figure, rows[1])):
        return False
    if row[0] == names[0] and any(map(period_text, names[1:])):
        return len(set(cells)) == len(cells) and all(map(period_text, filter(None, row[1:])))
    over_figures = [row[k] for k in figures if row[k] and is_figure(rows[1][k])]
    are_words = all(cell.lower() not in MISSING and cell[0].isalpha() for cell in over_figures)
    return bool(over_figures) and are_words and not any(map(is_figure, cells))


def _subject(title: list[str]) -> str:
    """Return a title without what changes from page to page."""
    return re.sub(_PAGE_MARK, "", " ".join(title).lower())


def _is_another_subject(
    first_titles: Grid, titles: Grid, first: Grid, second: Grid, figures: list[int]
) -> bool:
    """Return True if rows under the same names are another table, as of injuries after deaths."""
    numbers = [
        {match[0].lower() for row in part for cell in row if (match := TABLE_NUMBER.match(cell))}
        for part in (first_titles, titles)
    ]
    if all(numbers):
        return numbers[0].isdisjoint(numbers[1])
    subjects = [_subject(row) for row in first_titles]
    if titles and not any(_subject(row) in ("", *subjects) for row in titles):
        return True
    width = max(figures[:1] or [1]) or 1
    keys = [tuple(row[:width]) for row in first if filled(row) > 1]
    later = [tuple(row[:width]) for row in second if filled(row) > 1]
    repeats = sum(key in keys for key in later[: len(keys)])
    return len(set(keys)) == len(keys) and repeats > min(len(keys), len(later)) / 2


def stacked_blocks(
    names: list[str], columns: list[Column], above: Grid, notes: list[str]
) -> tuple[list[str], list[Column], np.ndarray] | None:
    """Put a table's halves, or its block of columns for each year, one under another.

    Returns the names, the columns, and the row that each new row came from. `above` has the rows
    above the names, for these columns.
    """
    plain = [_YEAR.sub(" ", name).strip() for name in names]
    start = next((i for i, name in enumerate(names) if name and names.count(name) > 1), None)
    if start is None:
        return None
    width, count = names.index(names[start], start + 1) - start, 1
    while plain[start + count * width :][:width] == plain[start : start + width]:
        count += 1
    if width < 2 or count < 2:
        return None
    blocks = [columns[start + i * width :][:width] for i in range(count)]
    is_halves = start == 0 and count * width == len(names)
    if not (_are_halves(names[0], blocks, above) if is_halves else _are_years(blocks)):
        return None

    size = len(columns[0])
    stacked = [Column.joined(parts) for parts in zip(*blocks, strict=True)]
    kept = np.delete(np.arange(count * size), blank_rows(stacked, count * size))
    after = range(start + count * width, len(names))
    keys = [*range(start), *(i for i in after if not is_total(names[i]))]
    notes.append(f"The {count} blocks of columns with the same names are read as one table.")
    columns = [columns[i].take(kept % size) for i in keys] + [part.take(kept) for part in stacked]
    shared = (names if is_halves else plain)[start : start + width]
    return [names[i] for i in keys] + shared, columns, kept % size


def _values(column: Column) -> set[str]:
    return {cell for cell in column.take(slice(SAMPLE)).texts() if cell and not is_total(cell)}


def _are_labels(cells: set[str]) -> bool:
    return bool(cells) and all(period_text(cell) or not is_figure(cell) for cell in cells)


def _are_halves(name: str, blocks: list[list[Column]], above: Grid) -> bool:
    """Return True if each block goes on with other places or periods, under no new heading."""
    labels = [_values(block[0]) for block in blocks]
    every = set[str]().union(*labels)
    # A name that takes several rows may be cut by the break between the halves.
    go_on = sum(map(len, labels)) - len(every) < len(blocks) < len(every)
    headings = {cell for row in above[-1:] for cell in row[:: len(blocks[0])] if cell}
    return go_on and len(headings) < 2 and (is_code_name(name) or _are_labels(every))


def _are_years(blocks: list[list[Column]]) -> bool:
    """Return True if one column of each block gives its period, and these all differ."""
    for columns in zip(*blocks, strict=True):
        constants = {cells.pop() for cells in map(_values, columns) if len(cells) == 1}
        if len(constants) == len(blocks) and all(map(period_text, constants)):
            return True
    return False


def refuse_tables_side_by_side(columns: list[Column], used: list[int]) -> None:
    """Refuse columns beyond an empty one that have labels of their own, and end in another row."""
    gaps = [(last, first) for last, first in itertools.pairwise(used[:-1]) if first - last > 1]
    for last, first in gaps:
        sides = [~columns[k].blank for k in (used[0], first)]
        lengths = {rows.sum() for rows in sides if rows[: rows.sum()].all()}
        have_figures = all(any(map(is_figure, _values(columns[k]))) for k in (last, first + 1))
        if len(lengths) == 2 and have_figures and _are_labels(_values(columns[first])):
            problem = f"its column {first + 1} starts another table, beside the first."
            raise InputError(f"{problem} Put each on a sheet of its own.")


_NOTE = re.compile(r"(?i)(sources?|notes?|quelle|fuente|fonte|bron)\s*:|[*†#©]|\(?\d\)|[_=`-]{3,}$")
_UNIT = re.compile(r"(?i)units?( of measure)?:?")


def find_table(
    sheet: Sheet, header: Sequence[int] | None, exact_width: bool, notes: list[str]
) -> tuple[Cells, Levels]:
    """Return a sheet's table, and the parts of any names that were joined from several rows."""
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
    rows = rows[rows >= end]
    top = Top(head[start:first], list(filter(any, head[first:end])), first + 1)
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
    """Number all the names that clash, the first too, so that none is used by mistake."""
    counts, distinct, taken = Counter(names), [], set(names)
    for name in names:
        free = (candidate for k in itertools.count(1) if (candidate := f"{name}_{k}") not in taken)
        distinct.append(next(free) if counts[name] > 1 else name)
        taken.add(distinct[-1])
    if renamed := [new for new, old in zip(distinct, names, strict=True) if new != old]:
        notes.append(f"Columns that have one name are numbered: {listing(map(repr, renamed))}.")
        warn(notes[-1], DataWarning)
    return distinct


def _check_widths(
    columns: list[Column],
    rows: np.ndarray,
    lengths: np.ndarray,
    of_header: np.ndarray,
    names: list[str],
    exact: bool,
    notes: list[str],
) -> None:
    widths = lengths[rows]
    width = int((of_header if len(of_header) else widths).max())
    uneven = (widths < width) & exact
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
    short = widths < max((i + 1 for i, name in enumerate(names) if name), default=0)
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
        words = words or (legend and all(any(map(is_figure, early)) for early in top[:3]))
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
    if any(len(keys_of_row) != len(keys) for keys_of_row in parts):
        return cells
    notes.append(f"The first column holds several: {listing(keys, 12)}.")
    columns = dict(zip(keys, map(Column.from_texts, zip(*parts, strict=True)), strict=True))
    return Cells(columns | dict(others), cells.lines)


def _with_description(cells: Cells, above: Grid, notes: list[str]) -> Cells:
    """Return the cells with a column for any line above them, such as 'Time: 2019'."""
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
            cells = Cells(
                cells.columns | {name: Column.from_texts([value] * len(cells))}, cells.lines
            )
    return cells
