"""Rows that are not observations: totals, subtotals and headings."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError, listing, suggest
from bayes_rs.io.cells import (
    EXACT,
    MISSING,
    SAMPLE,
    TOTAL,
    WORDS,
    Cells,
    Column,
    Numbers,
    has_pattern,
    is_total,
    rows_of,
)
from bayes_rs.io.header import SEARCHED, is_figure, period_text
from bayes_rs.tables.columns import as_names
from bayes_rs.tables.names import find_name, folded
from bayes_rs.tables.periods import is_time_name, month_number

# The rows that a `filter` asks for.


def several(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | set | range) else [value]


def chosen_rows(
    table: Cells | pd.DataFrame, wanted: Mapping[str, Any], notes: list[str]
) -> np.ndarray:
    chosen = np.ones(len(table), bool)
    for key, values in wanted.items():
        name = find_name(key, list(table.columns))
        if isinstance(table, Cells):
            codes, cells = table.columns[name].coded
        else:
            codes, distinct = pd.factorize(as_names(table[name]), use_na_sentinel=False)
            cells = pd.Series(distinct, dtype="str").fillna("")
        cells = cells.str.removesuffix(EXACT).str.replace(r"^(\d+)\.0$", r"\1", regex=True)
        present, matches = list(cells[pd.unique(codes[chosen])].unique()), []
        for value in as_names(pd.Series(several(values), dtype=object)):
            if not (same := _spellings(str(value), present)):
                among = "" if chosen.all() else " among the rows chosen so far"
                hint = suggest(value, present[:5000])
                raise InputError(f"{name!r} is never {value!r}{among}. {hint}")
            if len(set(map(folded, same))) > 1:
                raise InputError(f"In {name!r}, {value!r} could be {listing(map(repr, same))}.")
            matches += same
        chosen &= cells.isin(matches).to_numpy()[codes]
    if wanted:
        rule = listing((f"{key!r} = {value!r}" for key, value in wanted.items()), 12)
        notes.append(f"Kept {chosen.sum():,} of {len(table):,} rows, where {rule}.")
    return chosen


def _spellings(value: str, present: list[str]) -> list[str]:
    """Return the value in any letter case or Unicode form; or else with zeros before it."""
    same = [cell for cell in present if folded(cell) == folded(value)]
    return same or [cell for cell in present if value.lower() == cell.lstrip("0")]


# Find the rows that are sums of others from their figures alone, whatever they are called.
#
# A figure of x equals a given sum by chance about once in x times. So the evidence that a row is a
# sum is the logarithm of its matching figures, added over the columns. A row that is named as a
# total needs no more evidence than a match.

BEYOND_CHANCE = np.log(30)
# The share of a table's rows, or of a name's, that must fit a pattern of sums.
_NEARLY_ALL = 0.8
_LONGEST_RUN = 2000


def evidence(figures: np.ndarray, sums: np.ndarray, tolerance: float = 1e-9) -> np.ndarray:
    """Return each row's evidence of being its sum; or -1 if under half of its figures match.

    Both are columns by rows. Rates and codes do not add up, which is why half will do, though it
    is never strong evidence.
    """
    tells = (figures != 0) | (sums != 0)
    equal = tells & (abs(figures - sums) <= tolerance * abs(figures))
    weight = np.where(equal, np.log(np.maximum(abs(figures), 1)), 0).sum(axis=0)
    weight = np.where((tells & ~equal).any(axis=0), weight.clip(max=1.5 * BEYOND_CHANCE), weight)
    return np.where(equal.any(axis=0) & (2 * equal.sum(axis=0) >= tells.sum(axis=0)), weight, -1)


def in_units_of_rounding(figures: np.ndarray) -> np.ndarray:
    """Return each column over its unit of rounding: such as traffic counts match by chance."""
    units, are_large = np.ones((len(figures), 1)), np.median(figures, axis=1) >= 1000
    for unit in (10, 50, 100, 250, 500, 1000):
        units[are_large & (np.mean(figures % unit == 0, axis=1) >= _NEARLY_ALL)] = unit
    return figures / units


def grand_total(figures: np.ndarray) -> np.ndarray:
    """Return any row that is surely the sum of all the others, even if its name is a number."""
    others = figures.sum(axis=1, keepdims=True) - figures
    return (evidence(figures, others) >= 2 * BEYOND_CHANCE) & (figures.any(axis=0).sum() > 3)


def sums_in_blocks(
    figures: np.ndarray, names: np.ndarray, blocks: np.ndarray, is_named: np.ndarray
) -> np.ndarray:
    """Return the rows of any name that is the sum of the others in each block, such as a year."""
    others = np.array([np.bincount(blocks, column)[blocks] - column for column in figures])
    has_figures = figures.any(axis=0)
    parts = np.bincount(blocks, has_figures)[blocks] - 1
    is_long = blocks.any()  # then a sum may be rounded, as chance would not repeat
    weight = evidence(figures, others, 0.002 if is_long else 1e-9)
    is_exact = (figures == others).all(axis=0) | (weight >= BEYOND_CHANCE)
    hits = np.bincount(names, weight >= 0)
    is_sum = hits >= _NEARLY_ALL * np.bincount(names, has_figures & (parts > 0))
    by_name = np.bincount(names, is_named & (weight >= 0) & (parts > 1) & is_exact) > 0
    # Three names may well have 10, 20 and 30, so a sum of two needs more to go on.
    weight = np.where(parts > 2, weight, np.where(parts == 2, weight / 3, 0))
    is_sum &= by_name | (np.bincount(names, np.maximum(weight, 0)) >= BEYOND_CHANCE * (1 + is_long))
    return is_sum[names]


def subtotals(figures: np.ndarray, labels: np.ndarray, is_named: np.ndarray) -> np.ndarray:
    """Return the rows that are sums of the rows just above them, or just below, all down a table.

    `labels` are columns by rows of the numbers of the rows' names, with -1 for an empty cell and -2
    for a period or a number.
    """
    for step in (1, -1):
        is_sum, weights = _closing_runs(figures[:, ::step])
        is_sum = is_sum[::step]
        if len(weights) < 2 and sum(weights) < 3 * BEYOND_CHANCE:
            continue
        sums, parts = labels[:, is_sum], labels[:, ~is_sum]
        unlike_parts = np.array([~np.isin(a, b) for a, b in zip(sums, parts, strict=True)])
        unlike_parts |= (sums == -1) != (np.mean(parts == -1, axis=1, keepdims=True) > 0.5)
        unlike_parts &= sums != -2
        repeats = (
            np.unique(row[odd], return_counts=True)[1]
            for row, odd in zip(sums, unlike_parts, strict=True)
        )
        share_a_name = any(2 * counts.max(initial=0) > is_sum.sum() for counts in repeats)
        is_likely = sum(weights) >= BEYOND_CHANCE * (1 if share_a_name else max(len(weights), 3))
        if unlike_parts.any(axis=0).all() and (is_likely or is_named[is_sum].mean() > 0.5):
            return is_sum
    return np.zeros(figures.shape[1], bool)


def _closing_runs(figures: np.ndarray) -> tuple[np.ndarray, list[float]]:
    """Cut the rows into runs that each end with their sum, with any higher totals after them.

    Returns which rows are sums, and the evidence for each run of several parts. There is none
    unless the runs take in nearly all the rows.
    """
    count = figures.shape[1]
    is_sum, weights = np.zeros(count, bool), list[float]()
    run_sums = np.zeros((len(figures), 0))
    start, left_over = 0, list[int]()
    while start < count and len(left_over) <= 3 + (1 - _NEARLY_ALL) * start:
        rows = figures[:, start : start + _LONGEST_RUN]
        latest_runs = np.cumsum(run_sums[:, ::-1][:, :_LONGEST_RUN], axis=1)[:, 1:]
        if (evidence(rows[:, :1], latest_runs) >= BEYOND_CHANCE / 2).any():
            is_sum[start], start = True, start + 1
            continue
        weight = evidence(rows[:, 1:], np.cumsum(rows, axis=1)[:, :-1])
        if not (weight >= 0).any():
            left_over.append(start)
            run_sums, start = np.hstack([run_sums, rows[:, :1]]), start + 1
            continue
        length = int(weight.argmax()) + 1
        weights += [float(weight.max())] if length > 1 else []
        is_sum[start + length], start = True, start + length + 1
        run_sums = np.hstack([run_sums, rows[:, length : length + 1]])
    if start < count or len(left_over) > max((1 - _NEARLY_ALL) * count, 1):
        return is_sum, []
    # A grand total may stand at the other end from the subtotals.
    rest = figures[:, 1:][:, ~is_sum[1:]].sum(axis=1, keepdims=True)
    is_sum[0] = evidence(figures[:, :1], rest)[0] >= BEYOND_CHANCE / 2
    return is_sum, weights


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
    figures = in_units_of_rounding(np.nan_to_num(_figures(cells, labels)))
    codes = pd.DataFrame({label: cells.columns[label].coded[0] for label in labels[:_LABELS]})
    names = {label: _names(cells.columns[label]) for label in codes}
    for label in (label for label in codes if figures.size and (names[label] > -2).any()):
        # The other columns set its blocks, but for any that only give its code or its region.
        varies = codes.groupby(label).nunique().max() > 1
        others = list(varies.index[varies])
        blocks = codes.groupby(others).ngroup().to_numpy() if others else np.zeros(len(cells), int)
        rows = sums_in_blocks(figures, codes[label].to_numpy(), blocks, is_named)
        usual = codes[label][~rows].value_counts().median() > 1  # if not, its names are within them
        crosses = usual and any(names[other].min() >= 0 for other in others)
        (crossing if crosses else aside)[rows & (names[label] > -2)] = True
    if figures.size and not (crossing.any() or aside.any()):
        aside = subtotals(figures, np.array(list(names.values())), is_named)
        aside = aside if aside.any() else grand_total(figures)
    return crossing & ~aside, aside


def _names(column: Column) -> np.ndarray:
    """Return each row's number among the names: -1 if it has none, -2 for a period or a number."""
    codes, texts = column.coded
    is_number = has_pattern(texts, r"^[\d\s.,/:-]+$")
    if len(texts) < SAMPLE:
        is_number = is_number | [bool(period_text(text) or month_number(text)) for text in texts]
    return np.where(column.blank, -1, np.where(is_number[codes], -2, codes))


def _figures(cells: Cells, labels: list[str]) -> np.ndarray:
    """Return a row for each of the first columns of figures: of whole numbers, if any are."""
    columns = []
    for column in [cells_of for key, cells_of in cells.columns.items() if key not in labels][
        :_LABELS
    ]:
        codes, values = column.coded
        if len(values) > SAMPLE and not column.take(slice(SEARCHED)).matches(r"^[\d ]+$").any():
            continue  # a long column of names or of coordinates
        readings = Numbers.from_cells(values).values.values()
        best = max(
            readings, key=lambda reading: (np.isfinite(reading).sum(), (reading % 1 == 0).sum())
        )
        columns += [best[codes]] if np.isfinite(best).any() else []
    whole = [figures for figures in columns if not (figures % 1 > 0).any()]
    return np.reshape(whole or columns, (-1, len(cells)))


def _note(lines: np.ndarray, names: list[str], notes: list[str]) -> None:
    notes.append(
        f"Set aside as totals: {listing(map(repr, dict.fromkeys(names)))}, in row "
        f"{listing(lines)}. `keep_totals` keeps them."
    )


def _label_columns(cells: Cells) -> list[str]:
    """Return the first columns, which hold names or periods, if figures follow them."""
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
    """Return where each level has a column, drop the rows that only head those below them."""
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
        heading |= (level == i) & (evidence(known, below.reshape(known.shape), 0.002) >= 0)
    if heading[~leaves].mean() < 0.75:  # the columns are alternatives, such as street or road
        return cells
    for i, name in enumerate(labels[: depth - 1]):
        texts = pd.Series(cells.columns[name].texts()).where(level <= i).ffill().fillna("")
        columns[name] = Column.from_texts(texts.tolist())
        if all(is_total(text) or not text for text in texts[leaves].unique()):
            del columns[name]
    heads = rows_of([cells.columns[name] for name in labels[:depth]], np.flatnonzero(~leaves))
    _note(cells.lines[~leaves], ["".join(row) for row in heads], notes)
    return Cells(columns, cells.lines).take(np.flatnonzero(leaves))


def with_sections_as_a_column(cells: Cells, notes: list[str]) -> Cells:
    """Turn headings, such as years, under which the same rows come again into a column."""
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
    columns = {name: Column.from_texts(names.where(heads).ffill().tolist()), **cells.columns}
    return Cells(columns, cells.lines).take(np.flatnonzero(~heads))


def with_labels_filled(cells: Cells, had_subtotals: bool, notes: list[str]) -> Cells:
    """Fill in a first column that names each country or year once, over several rows."""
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
    return Cells(cells.columns | {labels[0]: Column.from_texts(down.tolist())}, cells.lines)
