"""The reader's steps, in order."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_rs.arguments import checked, require_whole
from bayes_rs.errors import InputError
from bayes_rs.tables.names import COLUMN_LIKENESSES, find_name, match_names
from bayes_rs.tables.reading import files, layout, text, totals
from bayes_rs.tables.reading.cells import Cells
from bayes_rs.tables.reading.date_parts import DATES, with_joined_date
from bayes_rs.tables.reading.download import Download, fetch, is_address
from bayes_rs.tables.reading.encodings import as_utf8
from bayes_rs.tables.reading.filters import chosen_rows, several
from bayes_rs.tables.reading.kinds import Conventions, Typist
from bayes_rs.tables.reading.multipliers import note_multipliers
from bayes_rs.tables.reading.wide import lengthen


@checked
def read_table(
    path: str | os.PathLike[str],
    *,
    filter: Mapping[str, Any] | None = None,
    sheet: str | int | None = None,
    header: int | Sequence[int] | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    date_format: str | None = None,
    missing: Sequence[str] | float = (),
    text: Sequence[str] = (),
    wide: bool | None = None,
    date: Sequence[str] = (),
    keep_totals: bool = False,
) -> pd.DataFrame:
    r"""Read delimited text, a workbook, or a Parquet, Stata, SPSS, SAS or R file, packed or not.

    What was guessed is in `table.attrs["notes"]`, and each guess has an argument that overrides it.
    What is ambiguous is refused. An https:// address is downloaded, and its copy kept.

    Args:
        path: Of the file, or its address.
        filter: The rows to keep: a value, or a list of them, for each of some columns.
        sheet: The sheet of a workbook, the file in a zip, or the data frame in an R file.
        header: The row of column names, counted from 1, or a list of rows; 0 if there is none.
        delimiter: One character, "tab" or "whitespace".
        encoding: Such as "cp1250".
        decimal: "." or ",". The other is then a thousands separator.
        day_first: Whether 03/04/2020 is the 3rd of April.
        date_format: As for `strptime`, for dates in another form.
        missing: More marks that mean no value, such as "-999".
        text: Columns to leave as they are written.
        wide: Whether columns named by periods are to be turned into rows.
        date: The column of dates; or those of the year, the month and any day, to be joined.
        keep_totals: Whether to keep the rows that are totals of others.

    Returns:
        A DataFrame.

    Examples:
        >>> import bayes_rs as brs
        >>> from pathlib import Path
        >>> _ = Path("deaths.csv").write_text("year;deaths\n2019;108\n2020;93")
        >>> brs.read_table("deaths.csv")["deaths"].tolist()
        [108, 93]
    """
    source = fetch(str(path)) if is_address(path) else path
    path, notes = Path(source).expanduser(), list[str]()
    name, wanted, parts = path.name or str(path), filter or {}, [str(own) for own in several(date)]
    if isinstance(source, Download):
        name, notes = source.address, [source.note()]
    try:
        if decimal not in (None, ".", ","):
            raise InputError(f"`decimal` is '.' or ',', not {decimal!r}.")
        found, stacked, delimiter = _opened(path, sheet, encoding, delimiter, header, notes)
        if isinstance(found, pd.DataFrame):
            table, lines, dates = (
                found[chosen_rows(found, wanted, notes)].reset_index(drop=True),
                None,
                {},
            )
        else:
            found = _observations(found, wanted, keep_totals, notes)
            found, figures = lengthen(found, wide, stacked, day_first, notes)
            names, chosen = list(found.columns), chosen_rows(found, wanted, notes)
            rules = Conventions(
                decimal,
                day_first,
                date_format,
                find_name(parts[0], names) if len(parts) == 1 else None,
                frozenset(str(mark).lower() for mark in several(missing)),
                frozenset(find_name(str(own), names) for own in several(text)),
                delimiter == ",",
            )
            typist = Typist(found, chosen, figures, rules, notes)
            table, lines = typist.table(), found.lines[chosen]
            dates = {own: {"precision": unit} for own, unit in typist.precisions.items()}
        if len(parts) != 1:
            dates |= with_joined_date(table, parts, lines, notes)
    except InputError as error:
        raise InputError(f"Cannot read {name}: {error}") from None
    note_multipliers(table, notes)
    table.attrs = {"source": name, "notes": notes, "simulated": "simulated" in path.name}
    table.attrs |= {DATES: dates} if dates else {}
    return table


def _opened(
    path: Path,
    sheet: str | int | None,
    encoding: str | None,
    delimiter: str | None,
    header: int | Sequence[int] | None,
    notes: list[str],
) -> tuple[Cells | pd.DataFrame, bool, str | None]:
    """The table, whether its names took several rows, and its delimiter."""
    rows = None if header is None else several(header)
    for row in rows or ():
        require_whole("header", row, 0)
    rows = [] if rows == [0] else rows
    found = files.open_table(path, None if sheet is None else str(sheet), notes)
    if isinstance(found, pd.DataFrame):
        return found, False, None
    if isinstance(found, bytes):
        found = as_utf8(found, encoding, notes)
        found, delimiter = text.split(found, delimiter, notes)
    spaced = delimiter in (text.WHITESPACE, text.ALIGNED)
    return *layout.find_table(found, rows, spaced, notes), delimiter


def _observations(
    cells: Cells, wanted: Mapping[str, Any], keep_totals: bool, notes: list[str]
) -> Cells:
    cells = totals.without_repeated_names(cells, notes)
    if not keep_totals:
        asked = [
            key for key, values in wanted.items() if any(map(totals.is_total, several(values)))
        ]
        kept = match_names(asked, list(cells.columns), "column", COLUMN_LIKENESSES).values()
        cells = totals.without_totals(cells, list(kept), notes)
    return totals.with_labels_filled(cells, notes)
