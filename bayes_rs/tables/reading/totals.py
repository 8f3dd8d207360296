"""Rows that are not observations: totals, subtotals and headings."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError, listing
from bayes_rs.tables.calendar_names import is_time_name
from bayes_rs.tables.months import month_number
from bayes_rs.tables.reading import sums
from bayes_rs.tables.reading.cells import SAMPLE, Cells, Column, found_in, rows_of
from bayes_rs.tables.reading.filters import chosen_rows, several
from bayes_rs.tables.reading.header import SEARCHED, is_figure, period_text
from bayes_rs.tables.reading.numbers import MISSING, Numbers
from bayes_rs.tables.reading.total_names import TOTAL, WORDS, is_total

_MEANS = "mean|average|mittelwert|durchschnitt"
_AVERAGE = rf"^({_MEANS})( |$)"
# Labels stand in the first few columns. A longer table than this is a list of records.
_LABELS, _MOST_ROWS = 8, 200_000


def without_totals(cells: Cells, wanted: Mapping[str, Any], notes: list[str]) -> Cells:
    """Return the rows that are not totals, by their names or by their figures.

    A total stays if `wanted`, the user's filter, asks for it.
    """
    labels = _label_columns(cells)
    if not any(is_total(value) for values in wanted.values() for value in several(values)):
        cells = _without_outline(cells, labels, notes)
        labels = [name for name in labels if name in cells.columns]
    is_named, aside = _named_as_totals(cells, labels)
    if labels and 2 < len(cells) <= _MOST_ROWS:
        rest = np.flatnonzero(~aside)
        crossing, aside[rest] = _sums(cells.take(rest), labels, is_named[rest])
        is_named[rest] |= crossing
    for key, values in wanted.items():
        for value in several(values) if aside.any() else ():
            with contextlib.suppress(InputError):  # it may be of a column that is yet to be made
                asked = chosen_rows(cells, {key: value}, [])
                aside &= ~(asked & aside[asked].all())
    if (kept := np.flatnonzero(is_named & ~aside)).size and not wanted:
        notes.append(
            f"Row {listing(cells.lines[kept], 3)} may be totals, which are kept. If they are, "
            "choose between them and their parts with `filter`."
        )
    if not aside.any() or aside.all():
        return cells
    words = [name for name in labels if not is_time_name(name)] or labels or list(cells.columns)[:1]
    names = rows_of([cells.columns[name] for name in words], np.flatnonzero(aside)[:SEARCHED])
    _note(cells.lines[aside], [" ".join(filter(None, row)) for row in names], notes)
    return cells.take(np.flatnonzero(~aside))


def _named_as_totals(cells: Cells, labels: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that have a word for a total, and those of them that are totals."""
    named = {
        name: rows
        for name in list(cells.columns)[:_LABELS]
        if len(cells) <= SAMPLE or cells.columns[name].may_have_letters
        if (rows := cells.columns[name].matches(f"{TOTAL}|{_AVERAGE}")).any() and not rows.all()
    }
    totals = np.zeros(len(cells), bool)
    every = np.any([totals, *named.values()], axis=0)
    for name, rows in named.items():
        totals |= rows & _are_totals(cells, name, rows, every, labels)
    return every, totals


def _sums(cells: Cells, labels: list[str], is_named: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that are sums of others: those that stay, and those to set aside.

    They stay where the sum is one value of a column that crosses another, as Men, Women and Both
    cross the countries of an agency's long table. The user may want either.
    """
    crossing, aside = np.zeros(len(cells), bool), np.zeros(len(cells), bool)
    figures = sums.in_units_of_rounding(np.nan_to_num(_figures(cells, labels)))
    codes = pd.DataFrame({label: cells.columns[label].coded[0] for label in labels[:_LABELS]})
    names = {label: _names(cells.columns[label]) for label in codes}
    for label in (label for label in codes if figures.size and (names[label] > -2).any()):
        # The other columns set its blocks, but for any that only give its code or its region.
        varies = codes.groupby(label).nunique().max() > 1
        others = list(varies.index[varies])
        blocks = codes.groupby(others).ngroup().to_numpy() if others else np.zeros(len(cells), int)
        rows = sums.sums_in_blocks(figures, codes[label].to_numpy(), blocks, is_named)
        usual = codes[label][~rows].value_counts().median() > 1  # if not, its names are within them
        crosses = usual and any(names[other].min() >= 0 for other in others)
        (crossing if crosses else aside)[rows & (names[label] > -2)] = True
    if figures.size and not (crossing.any() or aside.any()):
        aside = sums.subtotals(figures, np.array(list(names.values())), is_named)
        aside = aside if aside.any() else sums.grand_total(figures)
    return crossing & ~aside, aside


def _names(column: Column) -> np.ndarray:
    """Return each row's number among the names: -1 if it has none, -2 for a period or a number."""
    codes, texts = column.coded
    is_number = found_in(texts, r"^[\d\s.,/:-]+$")
    if len(texts) < SAMPLE:
        is_number = is_number | [bool(period_text(text) or month_number(text)) for text in texts]
    return np.where(column.blank, -1, np.where(is_number[codes], -2, codes))


def _figures(cells: Cells, labels: list[str]) -> np.ndarray:
    """A row for each of the first few columns of figures. Those of whole numbers, if any are."""
    found = []
    for column in [own for key, own in cells.columns.items() if key not in labels][:_LABELS]:
        codes, values = column.coded
        if len(values) > SAMPLE and not column.take(slice(SEARCHED)).matches(r"^[\d ]+$").any():
            continue  # a long column of names or of coordinates
        readings = Numbers.of(values).values.values()
        best = max(readings, key=lambda own: (np.isfinite(own).sum(), (own % 1 == 0).sum()))
        found += [best[codes]] if np.isfinite(best).any() else []
    whole = [own for own in found if not (own % 1 > 0).any()]
    return np.reshape(whole or found, (-1, len(cells)))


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
    """Return which of the rows that are called so are totals by their place, whatever they hold."""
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
    at_an_end = rows.sum() == 1 and (rows[0] or rows[-1]) and not own_name[rows].any()
    word = column.matches(f"^({WORDS}|{_MEANS})$")
    return lacking | (word & (at_an_end and name in labels))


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
        block, known = np.cumsum(level <= i), np.nan_to_num(figures)
        below = np.array([np.bincount(block, column * leaves)[block] for column in known])
        heading |= (level == i) & (sums.evidence(known, below.reshape(known.shape), 0.002) >= 0)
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


def with_sections_as_a_column(cells: Cells, notes: list[str]) -> Cells:
    """The same rows may come again under each of several headings, such as years or units."""
    labels = _label_columns(cells)
    if len(labels) != 1 or len(cells) > SAMPLE:
        return cells
    names = pd.Series(cells.columns[labels[0]].texts())
    heads = np.all([cells.columns[name].blank for name in list(cells.columns)[1:]], axis=0)
    if not heads[0] or heads.sum() < 2 or names[~heads].duplicated().mean() < 0.4:
        return cells
    if names[heads].duplicated().any():  # it is a row with no figures, in a table of several parts
        return cells
    name = cells.free_name("year" if names[heads].str.fullmatch(r"\d{4}").all() else "section")
    notes.append(f"The headings in row {listing(cells.lines[heads])} are the column {name!r}.")
    columns = {name: Column.of(names.where(heads).ffill().tolist()), **cells.columns}
    return Cells(columns, cells.lines).take(np.flatnonzero(~heads))


def with_labels_filled(cells: Cells, had_subtotals: bool, notes: list[str]) -> Cells:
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
    if not (had_subtotals or second.duplicated().any()):
        return cells
    notes.append(f"In {labels[0]!r}, each empty cell takes the value above it.")
    return Cells(cells.columns | {labels[0]: Column.of(down.tolist())}, cells.lines)
