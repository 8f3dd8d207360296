"""Rows that are not observations: totals, subtotals, headings, and the names said again."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from bayes_rs.errors import DataWarning, InputError, listing, warn
from bayes_rs.tables.calendar_names import is_code_name, is_time_name
from bayes_rs.tables.months import month_number
from bayes_rs.tables.reading.cells import Cells, Column, rows_of
from bayes_rs.tables.reading.header import SEARCHED, is_figure, period_text
from bayes_rs.tables.reading.numbers import MISSING, Numbers, is_plain
from bayes_rs.tables.reading.total_names import TOTAL, WORDS, is_total

_MEANS = "mean|average|mittelwert|durchschnitt"
_AVERAGE = rf"^({_MEANS})( |$)"
# Labels stand in the first few columns. A longer table than this is a list of records.
_LABELS, _MOST_ROWS = 8, 200_000
# A sum under this may be equal to a figure by chance.
_BEYOND_CHANCE = 30


def without_repeated_names(cells: Cells, notes: list[str]) -> Cells:
    """As where files were put end to end."""
    _refuse_other_periods(cells)
    again = np.arange(len(cells))
    for name, column in cells.columns.items():
        again = again[column.take(again).equals(name)] if len(again) else again
    if not 0 < len(again) < len(cells) or len(cells.columns) < 2:
        return cells
    notes.append(f"Row {listing(cells.lines[again])} repeats the column names, and is set aside.")
    return cells.take(np.delete(np.arange(len(cells)), again))


def _refuse_other_periods(cells: Cells) -> None:
    """A second table under the first, whose figures would go under the first one's years."""
    first, *others = cells.columns
    dated = [name for name in others if period_text(name)]
    if len(dated) < 2:
        return
    corner = cells.columns[first]
    rows = np.flatnonzero(corner.blank if first == "column_1" else corner.equals(first))[:SEARCHED]
    for row, texts in zip(rows, rows_of(map(cells.columns.__getitem__, dated), rows), strict=True):
        named = [text for text in texts if text]
        if (
            named
            and texts != dated
            and all(map(period_text, named))
            and len({*named}) == len(named)
        ):
            raise InputError(
                f"row {cells.lines[row]} starts another table, of other periods "
                f"({listing(named, 3)}). Put the tables side by side, or in files of their own."
            )


def without_totals(cells: Cells, wanted: Collection[str], notes: list[str]) -> Cells:
    """Totals stay in the `wanted` columns, where a filter asks for them."""
    labels = _label_columns(cells)
    if not wanted:
        cells = _without_outline(cells, labels, notes)
        labels = [name for name in labels if name in cells.columns]
    aside, names = np.zeros(len(cells), bool), []
    found = {
        name: rows
        for name in list(cells.columns)[:_LABELS]
        if name not in wanted and not is_plain(cells.columns[name])
        if (rows := cells.columns[name].matches(f"{TOTAL}|{_AVERAGE}")).any() and not rows.all()
    }
    every = np.any([aside, *found.values()], axis=0)
    for name, rows in found.items():
        totals = rows & _are_totals(cells, name, rows, every, labels)
        aside |= totals
        names += cells.columns[name].take(np.flatnonzero(totals)[:SEARCHED]).texts()
        if (left := np.flatnonzero(rows & ~totals)).size:
            (example,) = cells.columns[name].take(left[:1]).texts()
            notes.append(
                f"{name!r} has rows called {example!r}, which are kept. If they are totals, choose "
                "between them and their parts with `filter`."
            )
    if aside.any() and not aside.all():
        _note(cells.lines[aside], names, notes)
        cells = cells.take(np.flatnonzero(~aside))
    return cells if found else _without_unnamed_total(cells, labels, notes)


def _without_unnamed_total(cells: Cells, labels: list[str], notes: list[str]) -> Cells:
    """A first or last row with no name may be the sum of the rest. A named sum may be wanted."""
    if not labels or not 3 < len(cells) <= _MOST_ROWS:
        return cells
    figures = _figures(cells, labels)
    for row in (0, len(cells) - 1):
        own, rest = figures[:, row], np.nansum(np.delete(figures, row, axis=1), axis=1)
        equal = (own == rest) & (own >= _BEYOND_CHANCE)
        (words,) = rows_of([cells.columns[name] for name in labels], np.array([row]))
        if equal.any() and equal.mean() >= 0.5 and not any(words):
            _note(cells.lines[[row]], [""], notes)
            return cells.take(np.delete(np.arange(len(cells)), row))
    for name in (name for name in labels[:_LABELS] if not is_time_name(name)):
        _name_the_sums(cells, name, labels, figures, notes)
    return cells


def _name_the_sums(
    cells: Cells, name: str, labels: list[str], figures: np.ndarray, notes: list[str]
) -> None:
    """A value of that column whose rows are the sums of those that share their other labels."""
    codes, values = cells.columns[name].coded
    if len(values) < 3 or not len(figures):
        return
    block = np.zeros(len(cells), np.int64)
    for label in (label for label in labels if label != name):
        others, texts = cells.columns[label].coded
        if len(texts) != len(values) or (others != codes).any():
            block = pd.factorize(block * len(texts) + others)[0]
        elif is_code_name(name) and not is_code_name(label):  # one is the other's code
            return
    sizes = np.bincount(block)[block]
    known = np.nan_to_num(figures)
    rests = np.array([np.bincount(block, own)[block] - own for own in known])
    several = sizes < len(cells)  # then a sum may be rounded, as chance would not repeat
    equal = (abs(known - rests) <= 0.002 * several * known) & (known >= _BEYOND_CHANCE)
    is_sum = (equal.mean(axis=0) >= 0.5) & (sizes > 3 - several)
    hits, counts = np.bincount(codes, is_sum), np.bincount(codes)
    for code in np.flatnonzero((hits >= 0.8 * counts) & (hits > several.any()))[:3]:
        notes.append(
            f"In {name!r}, {values[code]!r} is the sum of the other rows, and is kept (row "
            f"{listing(cells.lines[codes == code], 3)}). Choose between it and its parts with "
            "`filter`."
        )
        warn(notes[-1], DataWarning)


def _figures(cells: Cells, labels: list[str]) -> np.ndarray:
    """A row for each of the first few columns of figures. Those of whole numbers, if any are."""
    found = []
    for column in [own for key, own in cells.columns.items() if key not in labels][:_LABELS]:
        codes, values = column.coded
        readings = Numbers.of(values).values.values()
        best = max(readings, key=lambda own: (np.isfinite(own).sum(), (own % 1 == 0).sum()))
        found += [best[codes]] if np.isfinite(best).any() else []
    whole = [own for own in found if not (own % 1 > 0).any()]
    return np.reshape(whole or found, (-1, len(cells)))


def _is_sum(figures: np.ndarray, parts: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Whether each row is the sum of the `parts` in its block: in all columns, or beyond chance."""
    known, equal = ~np.isnan(figures), np.zeros(figures.shape, bool)
    for i, own in enumerate(figures):
        sums = np.bincount(block, np.where(parts & known[i], own, 0))[block]
        equal[i] = np.isclose(own, sums, rtol=0.002)
    every = (equal | ~known).all(axis=0) & (equal & (figures > 0)).any(axis=0)
    return every | (equal & (figures >= _BEYOND_CHANCE)).any(axis=0)


def _note(lines: np.ndarray, names: list[str], notes: list[str]) -> None:
    notes.append(
        f"Set aside as totals: {listing(map(repr, dict.fromkeys(names)))}, in row "
        f"{listing(lines)}. `keep_totals` keeps them."
    )


def _label_columns(cells: Cells) -> list[str]:
    """The first columns, which hold names or periods, if figures follow them."""
    labels: list[str] = []
    for name, column in cells.columns.items():
        sample = [
            cell for cell in column.take(slice(SEARCHED)).texts() if cell.lower() not in MISSING
        ]
        figures = sum(map(is_figure, sample)) > len(sample) / 2
        dated = is_time_name(name) or all(len(cell) > 4 and period_text(cell) for cell in sample)
        if figures and not dated and labels:
            return labels
        labels.append(name)
    return []


def _are_totals(
    cells: Cells, name: str, rows: np.ndarray, every: np.ndarray, labels: list[str]
) -> np.ndarray | bool:
    """Which of the rows that are called so are totals, and not one of a column's categories."""
    column, usual = cells.columns[name], np.flatnonzero(~rows)
    others = column.take(usual[:SEARCHED]).texts()
    if np.mean([is_figure(cell) or bool(month_number(cell)) for cell in others]) > 0.9:
        return True
    lacking, own_name = np.zeros(len(cells), bool), np.zeros(len(cells), bool)
    for other in (cells.columns[label] for label in labels if label != name):
        if not other.blank[~every].any():
            lacking |= other.blank
        if len(other.coded[1]) >= len(cells) - other.blank.sum():
            own_name |= ~other.blank & ~other.matches(TOTAL)
    lacking &= ~own_name  # a row with an id or a date of its own is a record
    codes, values = column.coded
    if name not in labels or len(cells) > _MOST_ROWS:
        return lacking
    counts, word = np.bincount(codes), values[codes[rows][0]]
    at_an_end = rows.sum() == 1 and (rows[0] or rows[-1]) and not own_name[rows].any()
    if at_an_end and re.fullmatch(f"{WORDS}|{_MEANS}", word, re.IGNORECASE):
        return True
    named = [label for label in labels if not is_time_name(label)]
    if len(named) > 1 and counts[codes[rows]].min() > 1 and np.median(counts[codes[usual]]) > 1:
        return lacking  # a dimension that crosses the others, as in an agency's long table
    return lacking | (column.matches(TOTAL) & _add_up(cells, name, rows, every, labels))


def _add_up(
    cells: Cells, name: str, rows: np.ndarray, every: np.ndarray, labels: list[str]
) -> np.ndarray:
    """Whether each is the sum of all the rest, of those next to it, or of those with its labels."""
    keys = [cells.columns[label].coded[0] for label in labels if label != name]
    alike = pd.MultiIndex.from_arrays(keys).factorize()[0] if keys else np.zeros(len(cells), int)
    before = np.cumsum(rows[::-1])[::-1]
    found, figures = np.zeros(len(cells), bool), _figures(cells, labels)
    for block in (np.zeros(len(cells), int), alike, before, np.cumsum(rows)):
        found |= _is_sum(figures, ~every, block) & (np.bincount(block, ~every)[block] > 1)
    return np.full(len(cells), found[rows].mean() >= 0.5)


def _without_outline(cells: Cells, labels: list[str], notes: list[str]) -> Cells:
    """Where each level has a column, a row that stops short of the last heads those below it."""
    if len(labels) < 2 or len(cells) > _MOST_ROWS:
        return cells
    has = np.array([~cells.columns[name].blank for name in labels])
    depth = int(np.argmax(np.cumsum(has, axis=0).max(axis=1) > 1)) or len(labels)
    leaves = has[depth - 1]
    if depth < 2 or leaves[0] or not has[:depth].any(axis=0).all() or leaves.mean() < 0.4:
        return cells
    columns, level = dict(cells.columns), has[:depth].argmax(axis=0)
    figures = _figures(cells, labels)
    heading = np.isnan(figures).all(axis=0)
    for i in range(depth - 1):
        heading |= (level == i) & _is_sum(figures, leaves, np.cumsum(level <= i))
    if heading[~leaves].mean() < 0.75:  # the columns are alternatives, such as street or road
        return cells
    for i, name in enumerate(labels[: depth - 1]):
        texts = pd.Series(cells.columns[name].texts()).where(level <= i).ffill().fillna("")
        columns[name] = Column.of(texts.tolist())
        if all(is_total(text) or not text for text in texts[leaves].unique()):
            del columns[name]
    heads = rows_of([cells.columns[name] for name in labels[:depth]], np.flatnonzero(~leaves))
    _note(cells.lines[~leaves], ["".join(row) for row in heads], notes)
    return Cells(columns, cells.lines).take(np.flatnonzero(leaves))


def with_labels_filled(cells: Cells, notes: list[str]) -> Cells:
    """A first column may name each country or year once, over several rows."""
    labels = _label_columns(cells)
    if len(labels) < 2 or len(cells) > _MOST_ROWS:
        return cells
    blank = cells.columns[labels[0]].blank
    if blank[0] or blank.mean() < 0.45 or cells.columns[labels[1]].blank.any():
        return cells
    first, second = (pd.Series(cells.columns[name].texts()) for name in labels[:2])
    down = first.mask(blank).ffill()
    if first[~blank].duplicated().any() or pd.concat([down, second], axis=1).duplicated().any():
        return cells
    if not second.duplicated().any():
        return cells
    notes.append(f"In {labels[0]!r}, each empty cell takes the value above it.")
    return Cells(cells.columns | {labels[0]: Column.of(down.tolist())}, cells.lines)
