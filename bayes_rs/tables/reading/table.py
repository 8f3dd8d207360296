"""The reader's steps, in order."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.arguments import checked
from bayes_rs.errors import InputError, listing, suggest
from bayes_rs.tables.columns import as_names
from bayes_rs.tables.names import find_name
from bayes_rs.tables.reading import dates, files, kinds, layout, text
from bayes_rs.tables.reading.download import Download, fetch, is_address
from bayes_rs.tables.reading.numbers import EXACT


@checked
def read_table(
    path: str | os.PathLike[str],
    *,
    filter: Mapping[str, Any] | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    date_format: str | None = None,
    missing: Sequence[str] | float = (),
    text: Sequence[str] = (),
    wide: bool | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, aligned text, xlsx, xls, ods or Parquet, or a zip or gzip of one of them.

    What was guessed is in `table.attrs["notes"]`, and each guess has an argument that overrides
    it. What is ambiguous is refused. An https:// address is downloaded, and its copy kept.

    Args:
        filter: The rows to keep: a value, or a list of them, for each of some columns.
        sheet: The sheet of a workbook, or the file in a zip.
        header: The row of column names, counted from 1; 0 if there is none.
        decimal: "." or ",". The other is then a thousands separator.
        day_first: Whether 03/04/2020 is the 3rd of April.
        date_format: As for `strptime`, for dates in another form.
        missing: More marks that mean no value, such as "-999".
        text: Columns to leave as they are written.
        wide: Whether columns named by periods are to be turned into rows.
    """
    source = fetch(str(path)) if is_address(path) else path
    path, notes = Path(source).expanduser(), list[str]()
    name = path.name or str(path)
    if isinstance(source, Download):
        name, notes = source.address, [source.note()]
    try:
        if decimal not in (None, ".", ","):
            raise InputError(f"`decimal` is '.' or ',', not {decimal!r}.")
        found = files.open_table(path, None if sheet is None else str(sheet), notes)
        if isinstance(found, pd.DataFrame):
            table = found[chosen_rows(found, filter or {}, notes)].reset_index(drop=True)
        else:
            cells, delimiter = _cells(found, encoding, delimiter, header, notes)
            cells, values = layout.lengthen(cells, wide, day_first, notes)
            marks = frozenset(str(mark).lower() for mark in _several(missing))
            verbatim = frozenset(str(find_name(str(name), list(cells))) for name in _several(text))
            rules = kinds.Conventions(
                decimal, day_first, date_format, marks, verbatim, delimiter == ","
            )
            table = kinds.typed(
                cells, chosen_rows(cells, filter or {}, notes), values, rules, notes
            )
    except InputError as error:
        raise InputError(f"Cannot read {name}: {error}") from None
    table = dates.with_joined_date(table, notes)
    table.attrs = {"source": name, "notes": notes, "simulated": "simulated" in path.name}
    return table


def _cells(
    found: bytes | text.Grid,
    encoding: str | None,
    delimiter: str | None,
    header: int | None,
    notes: list[str],
) -> tuple[pd.DataFrame, str | None]:
    if isinstance(found, bytes):
        found, delimiter = text.split(text.decode(found, encoding, notes), delimiter, notes)
    return layout.find_table(
        found, header, delimiter in (text.WHITESPACE, text.ALIGNED), notes
    ), delimiter


def _several(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | set | range) else [value]


def chosen_rows(table: pd.DataFrame, wanted: Mapping[str, Any], notes: list[str]) -> np.ndarray:
    chosen = np.ones(len(table), bool)
    for key, values in wanted.items():
        name = find_name(key, list(table))
        cells = pd.Series(as_names(table[name]), dtype="str").fillna("").str.removesuffix(EXACT)
        cells = cells.str.replace(r"^(\d+)\.0$", r"\1", regex=True)
        matches, present = np.zeros(len(table), bool), list(cells[chosen].unique())
        for value in as_names(pd.Series(_several(values), dtype=object)):
            same = (
                [value]
                if value in present
                else [c for c in present if c.lower() == str(value).lower()]
            )
            if len(same) > 1:
                raise InputError(f"In {name!r}, {value!r} could be {listing(map(repr, same))}.")
            if not same:
                among = "" if chosen.all() else " among the rows chosen so far"
                raise InputError(f"{name!r} is never {value!r}{among}. {suggest(value, present)}")
            matches |= cells.isin(same).to_numpy()
        chosen &= matches
    if wanted:
        rule = listing((f"{key} = {value}" for key, value in wanted.items()), 12)
        notes.append(f"Kept {chosen.sum():,} of {len(table):,} rows, where {rule}.")
    return chosen
