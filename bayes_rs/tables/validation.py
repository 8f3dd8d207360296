"""Check a user's table, and turn it into rows."""

import functools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError, listing
from bayes_rs.tables import columns as col
from bayes_rs.tables.names import natural_order, same_but_for_signs
from bayes_rs.tables.provenance import EARLIER_RULES, steps_of
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.spacing import read_times

AXIS = "bayes_rs_axis"
"""The key in a table's `attrs` of a time axis to read it on, whatever its spacing."""


def read_rows(
    table: col.Table,
    *,
    numbers: Sequence[str] = (),
    either: Sequence[str] = (),
    categories: Collection[str] = (),
    outcomes: Sequence[str] = (),
    time: str | None = None,
    group: str | Sequence[str] | None = None,
    like: Rows | None = None,
    series: bool = True,
) -> Rows:
    """Validate a table.

    Args:
        table: The user's.
        numbers: Columns that must hold numbers.
        either: Columns that may hold numbers or categories.
        categories: Those of them whose text is never read as numbers.
        outcomes: Those of `numbers` that make a row an observation.
        time: The column of periods.
        group: The column of groups, or several.
        like: Rows that were fitted. Periods and columns are read as they were for those.
        series: Whether rows are the periods of a series, rather than dated events.
    """
    table = col.as_table(table)
    if len(table) == 0:
        raise InputError("The table has no rows.")
    by = [group] if isinstance(group, str) else list(group or ())
    wanted = [name for name in (*numbers, *either, time, *by) if name is not None]
    columns_by_name = col.find_columns(table, wanted, like.unused if like else ())
    notes = [
        f"{name!r} is taken to be the column {column.name!r}."
        for name, column in columns_by_name.items()
        if same_but_for_signs(name, column.name)
    ]
    used = [column.name for column in columns_by_name.values()]
    unused = frozenset(str(name) for name in col.column_names(table) if name not in used)
    zeros = np.zeros(len(table), np.int64)
    position, nothing = np.arange(len(table)), np.full(len(table), np.nan)
    rows = Rows({}, position, table.index, nothing, zeros, zeros, zeros, unused=unused)
    earlier_rules = like.earlier_rules if like else EARLIER_RULES in table.attrs
    rows = replace(rows, file_rows=steps_of(table), earlier_rules=earlier_rules)

    def names_in(name: str, known: Iterable[str]) -> np.ndarray:
        written = col.as_names(columns_by_name[name])
        names = written if rows.earlier_rules else col.unified(written, known)
        if len(others := pd.unique(written[written != names])) and not like:
            notes.append(
                f"In {name!r}, spellings that differ only in letter case or Unicode form are one "
                f"name: {listing(map(repr, pd.unique(names[np.isin(written, others)])))}."
            )
        return names

    if by:
        parts = like.group_parts if like else {}
        fitted = {
            name: parts[name].values() if name in parts else like.groups if like else ()
            for name in by
        }
        rows = _with_groups(rows, {name: names_in(name, fitted[name]) for name in by})

    spare = np.zeros(len(table), bool)
    if time is not None:
        given = [pd.notna(col.as_names(columns_by_name[name])) for name in outcomes]
        observed = np.any(given, axis=0) if given else ~spare
        axis = like.axis if like else table.attrs.get(AXIS)
        times = read_times(
            columns_by_name[time],
            rows.locate,
            axis,
            groups=rows.group,
            observed=observed,
            series=series,
        )
        rows.refuse(
            ~times.held & observed,
            f"Column {time!r} has a day of the week that the fitted data never have",
            "Leave those rows out.",
        )
        rows, notes = replace(rows, time=times.counts, axis=times.axis), notes + times.notes
        spare = ~observed & (~times.held | _repeated(rows))
        if spare.any():
            notes.append(
                f"{spare.sum()} of {len(rows)} rows have neither an outcome nor a "
                f"{times.axis.unit} of their own, and are left out."
            )

    def locate(mask: np.ndarray) -> str:
        numbered = col.row_locator(table)(mask)
        return f"{rows.locate(mask)} ({numbered})" if rows.axis else numbered

    columns = {name: col.as_numbers(columns_by_name[name], locate) for name in numbers}
    levels = {}
    for name in (name for name in either if name not in columns):
        column = columns_by_name[name]
        if like:
            named = like.columns[name].dtype == object
        else:
            named = col.is_text(column) if name in categories else col.is_categorical(column)
        known = pd.unique(like.columns[name].ravel()) if like and named else ()
        columns[name] = names_in(name, known) if named else col.as_numbers(column, locate)
        if named and isinstance(column.dtype, pd.CategoricalDtype):
            order = col.as_names(column.cat.categories.to_series())
            levels[name] = tuple(dict.fromkeys(col.unified(order, pd.unique(columns[name]))))
        if not named and col.is_text(column) and (pair := col.merged_codes(column, columns[name])):
            notes.append(
                f"{name!r} is read as numbers, so {pair[0]!r} and {pair[1]!r} are one value. "
                f"If they are codes, write C({name})."
            )
    rows = replace(rows, columns=columns, levels=levels, notes=tuple(notes))
    return rows.take(~spare) if spare.any() else rows


def _with_groups(rows: Rows, columns: Mapping[str, np.ndarray]) -> Rows:
    """Several columns make names such as 'NSW / Driver'."""
    for name, values in columns.items():
        rows.refuse(pd.isna(values), f"Column {name!r} is empty", "Every row needs its group.")
    names = functools.reduce(lambda a, b: a + " / " + b, columns.values())
    groups, parts = natural_order(set(names)), {}
    if len(columns) > 1:
        parts = {key: dict(zip(names, values, strict=True)) for key, values in columns.items()}
        if len(set(zip(*columns.values(), strict=True))) > len(groups):
            raise InputError(f"With ' / ' between them, {listing(columns)} do not name one group.")
    codes = pd.Index(groups).get_indexer(names)
    return replace(rows, group=codes, groups=tuple(groups), group_parts=parts)


def _keys(rows: Rows) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([rows.group, rows.time])


def _repeated(rows: Rows) -> np.ndarray:
    return _keys(rows).duplicated(keep=False)


def refuse_duplicates(rows: Rows, time: str, table: col.Table | None = None) -> None:
    """`table` is the one that the rows were read from, in which to look for the reason."""
    repeated = _repeated(rows)
    if repeated.any():
        words = pd.DataFrame()
        if table is not None:
            words = col.as_table(table).iloc[rows.position[repeated]]
            words = words.select_dtypes(exclude="number")
        remedy = what_differs(words, _keys(rows)[repeated])
        rows.refuse(repeated, f"Column {time!r} has duplicate periods", remedy)


def what_differs(repeated: pd.DataFrame, keys: pd.MultiIndex) -> str:
    """Advice on rows that share a key: the columns that tell them apart, with their values."""
    groups, differing = keys.factorize()[0], []
    for name, column in repeated.items():
        if column.astype(str).groupby(groups).nunique().max() > 1:
            differing.append(f"{name} ({listing(column.dropna().unique(), 12)})")
    if not differing:
        return "Keep one row for each."
    return (
        f"The rows differ in: {'; '.join(differing)}. Choose one of each with a filter, "
        "or make it the "
        "model's group. They are never added up, as one may be the total of the others."
    )
