"""Find the table among a sheet's cells, and turn periods as columns into rows."""

import re

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError, listing
from bayes_rs.tables.periods import financial_form, financial_year, find_day_first, parse_period
from bayes_rs.tables.reading.numbers import MISSING, tidy
from bayes_rs.tables.reading.text import Grid

_FIGURE = re.compile(r"[-+−]?[\d.,]*\d[\d.,'’\s:/-]*(e[-+]?\d+)?(\s*[a-z%*]{1,3})?", re.IGNORECASE)
_NOTE = re.compile(r"(sources?|notes?|quelle|fuente|fonte|bron)\s*:|[*†#©]|\(?\d\)", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?(total|sum|mean|average|gesamt|summe|insgesamt)\b", re.IGNORECASE)
_SEARCHED = 100


def _is_figure(cell: str) -> bool:
    return bool(len(cell) < 40 and (_FIGURE.fullmatch(cell) or parse_period(cell, True)))


def _period_text(name: str) -> str | None:
    """A header's period, also from the forms 1960 [YR1960] and X1960."""
    text = re.sub(r"^[XY](?=\d{4}$)| ?\[YR\d{4}\]$| ?(\*+|\([a-z]\))$", "", name)
    period = parse_period(year.year if (year := financial_year(text)) else text, True)
    return text if period and 1800 <= period.start.year <= 2200 else None


def _is_header(row: list[str]) -> bool:
    figures = [cell for cell in row if _is_figure(cell)]
    return not figures or (
        len(set(figures)) == len(figures) > 1 and all(map(_period_text, figures))
    )


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _find_header(rows: Grid) -> int:
    """The first of the fullest rows of names that has cells under it."""
    widths = {i: _filled(row) for i, row in enumerate(rows) if any(row) and _is_header(row)}
    usual = np.median([_filled(row) for row in rows if any(row)])
    # A header may leave its first cell empty, over a column of row names.
    widths = {i: n + (not rows[i][0]) for i, n in widths.items() if n >= usual / 2}
    if not widths:
        raise InputError(
            "no row of column names was found. Give its number as `header`, or 0 for none."
        )
    fullest = [i for i, n in widths.items() if n >= min(max(widths.values()), usual)]
    return next((i for i in fullest if any(rows[i + 1 :][:1] and rows[i + 1])), fullest[0])


def find_table(grid: Grid, header: int | None, exact_width: bool, notes: list[str]) -> pd.DataFrame:
    """The cells as text, under their names, indexed by their row in the file."""
    if not any(cell.strip() for row in grid for cell in row):
        raise InputError("it is empty.")
    if header is not None and not 0 <= header <= len(grid):
        raise InputError(f"`header` must be a row from 1 to {len(grid)}, or 0 for none.")
    width = max(map(len, grid))
    padded = [[*row, *[None] * (width - len(row))] for row in grid]
    cells = pd.DataFrame(padded, index=pd.RangeIndex(1, len(grid) + 1), dtype="str")
    lengths = cells.notna().sum(axis=1)
    cells = cells.fillna("").apply(tidy)
    cells = cells.loc[:, (cells != "").any().cummax()]
    top = _find_header(cells[:_SEARCHED].to_numpy().tolist()) + 1 if header is None else header
    if (cells[: max(top - 1, 0)] != "").any(axis=None):
        notes.append(f"Column names: row {top}. The rows above it are not data.")
    names = cells.loc[top].tolist() if top else [""] * cells.shape[1]
    body = cells[top:]
    body = _without_footnotes(body[(body != "").any(axis=1)], names, cells, notes)
    body = _without_second_header(body, names, notes)
    if body.empty:
        raise InputError("it has column names, and no rows.")

    width = lengths[top] if top else lengths[body.index].max()
    beyond = (body.loc[:, body.columns >= width] != "").any(axis=1)
    uneven = beyond | (lengths[body.index] < width) & exact_width
    if uneven.any():
        raise InputError(
            f"the header has {width} cells, but row {listing(body.index[uneven])} has another "
            "number. Look for a decimal comma, a name with the delimiter in it, or a missing "
            "value; or give `delimiter` or `header`."
        )
    short = lengths[body.index] < max(
        (i + 1 for i, name in zip(cells, names, strict=True) if name), default=0
    )
    if short.any():
        notes.append(
            f"Row {listing(body.index[short])} is short: its last cells are taken as empty."
        )
    used = [i for i, name in enumerate(names) if name or (body.iloc[:, i] != "").any()]
    named = [names[i] or f"column_{i + 1}" for i in used]
    if repeated := sorted(set(pd.Index(named)[pd.Index(named).duplicated()])):
        raise InputError(
            f"more than one column is called {listing(map(repr, repeated))}. Rename them."
        )
    return _unpack_key(body.iloc[:, used].set_axis(named, axis=1), notes)


def _without_footnotes(
    body: pd.DataFrame, names: list[str], cells: pd.DataFrame, notes: list[str]
) -> pd.DataFrame:
    if body.empty:
        return body
    first = int((body[: len(body) // 2 + 1] != "").any().to_numpy().argmax())
    numbered = np.mean([_is_figure(cell) for cell in body.iloc[:_SEARCHED, first]]) > 0.5
    gaps = body.index[1:][np.diff(body.index) > 1]
    end = len(body)
    while end > max(1, len(body) - _SEARCHED):
        row = body.iloc[end - 1].tolist()
        lead, apart = next(filter(None, row)), len(gaps) and body.index[end - 1] >= gaps[-1]
        figures, sparse = any(map(_is_figure, row)), _filled(row) < _filled(names)
        words = (
            not figures and sparse and (apart or numbered or (_filled(row) == 1 and " " in lead))
        )
        labelled = not _is_figure(lead) and (
            _NOTE.match(lead) or (numbered and _SUMMARY.match(lead))
        )
        if not (words or (labelled and (sparse or numbered or lead[0].isalpha()))):
            break
        end -= 1
    if end < len(body):
        dropped = (next(filter(None, row))[:40] for row in body[end:].to_numpy())
        notes.append(
            f"From row {body.index[end]} on, notes and not data: {listing(map(repr, dropped), 3)}."
        )
    return body[:end]


def _without_second_header(body: pd.DataFrame, names: list[str], notes: list[str]) -> pd.DataFrame:
    """A row of units; or, under a row of periods, the row that names the first columns."""
    if len(body) < 2:
        return body
    row, below = body.iloc[0].tolist(), body[1:20].to_numpy().T
    periods = [i for i, name in enumerate(names) if _period_text(name)]
    if len(periods) > 1:
        if any(row[i] for i in periods) or not re.fullmatch(
            r"time\w*|years?|period|", names[periods[0] - 1], re.I
        ):
            return body
        if names[periods[0] - 1] == "" and not re.search(
            r"geo|country|label|code", " ".join(row), re.I
        ):
            return body
        names[: periods[0]] = row[: periods[0]]
        return body[1:]
    numeric = [
        i
        for i, column in enumerate(below)
        if any(column) and all(map(_is_figure, filter(None, column)))
    ]
    words = [row[i] for i in numeric if row[i].lower() not in MISSING]
    if len(words) > 1 and not any(map(_is_figure, row)):
        notes.append(
            f"Row {body.index[0]} is taken as units, and not data: {listing(map(repr, words), 3)}."
        )
        return body[1:]
    return body


def _unpack_key(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    r"""Split a first column such as `unit,geo\TIME_PERIOD`."""
    name = table.columns[0]
    keys = [key.strip() for key in name.split("\\")[0].split(",")]
    if "\\" not in name or not (table[name].str.count(",") == len(keys) - 1).all():
        return table
    notes.append(f"The first column holds several: {listing(keys, 12)}.")
    parts = table[name].str.split(",", expand=True).apply(tidy).set_axis(keys, axis=1)
    return pd.concat([parts, table.drop(columns=name)], axis=1)


def lengthen(
    table: pd.DataFrame, wide: bool | None, day_first: bool | None, notes: list[str]
) -> tuple[pd.DataFrame, str | None]:
    """One row a period. Also gives the name of the new column of values, if there is one."""
    texts = {name: text for name in table if (text := _period_text(name))}
    if wide is False or len(texts) < (1 if wide else 2):
        if wide:
            raise InputError("no column is named by a period, so `wide` does not apply.")
        return table, None
    day_first = find_day_first(texts.values(), "The header") if day_first is None else day_first
    financial = financial_form(texts.values())
    periods = [parse_period(text, day_first) for text in texts.values()]
    if not financial and (None in periods or len({p.unit for p in periods if p}) > 1):
        raise InputError(
            f"its columns mix periods of different lengths ({listing(texts)}). Keep one kind."
        )
    columns = list(table)
    following = dict(zip(columns, [*columns[1:], ""], strict=True))
    # A workbook from Eurostat has an unnamed column of flags after each period.
    flags = {n: following[n] for n in texts if re.fullmatch(r"column_\d+", following[n])}
    flags = {n: f for n, f in flags.items() if table[f].str.fullmatch(r"[a-zA-Z]{0,4}").all()}
    keys = [name for name in table if name not in texts and name not in flags.values()]
    annual = financial or (periods[0] is not None and periods[0].unit == "year")
    time, value, flag = (
        f"{name}_" if name in keys else name
        for name in ("year" if annual else "date", "value", "flag")
    )
    long = table[keys].iloc[np.repeat(np.arange(len(table)), len(texts))]
    starts = [str(p.start.year if annual else p.start) for p in periods if p]
    starts = list(texts.values()) if financial else starts
    long = long.assign(
        **{time: np.tile(starts, len(table)), value: table[list(texts)].to_numpy().ravel()}
    )
    if flags:
        marks = table.reindex(columns=[flags.get(n, "") for n in texts], fill_value="")
        long[flag] = marks.to_numpy().ravel()
    notes.append(
        f"The columns {next(iter(texts))} to {list(texts)[-1]} are turned into rows "
        f"of {time!r} and {value!r}."
    )
    return long.astype("str"), value
