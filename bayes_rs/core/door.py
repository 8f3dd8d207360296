"""The one way from a model and a table to the rows that are fitted.

The table is examined once. What is clear is acted on, what is ambiguous is refused, and the
decisions are kept as a `Settlement`. That travels in the table's `attrs`, so that a part of the
table, as in a backtest, and a saved fit are read as the whole was.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.core.examination import Settlement, examine, outcome_of
from bayes_rs.core.family import Family, read_distinct
from bayes_rs.errors import InputError, listing
from bayes_rs.formulas.doubts import begun_before_the_data, questions
from bayes_rs.tables.columns import Table, as_numbers, as_table, find_column
from bayes_rs.tables.coverage import declared_ends, shares_of, with_ends, with_shares
from bayes_rs.tables.provenance import SETTLEMENTS
from bayes_rs.tables.rows import Rows


def prepare_rows(model: Family, data: Table) -> Rows:
    """Return the rows to fit. In a series, a row with a missing value is a gap."""
    return _settled_rows(model, as_table(data))[0]


def settled(model: Family, data: Table) -> pd.DataFrame:
    """Return the table, marked with the decisions about it for each of the model's equations."""
    table = as_table(data).copy(deep=False)
    decided = dict(table.attrs.get(SETTLEMENTS, {}))
    for equation in model.parts.values() or [model]:
        if _key(equation) not in decided:
            decided[_key(equation)] = _settled_rows(equation, table)[1]
    table.attrs[SETTLEMENTS] = decided
    return table


def resolve[M: Family](model: M, data: Table) -> tuple[M, pd.DataFrame]:
    """Return the explicit model that is to be fitted, and the settled table."""
    table = settled(model, data)
    return model.resolved(table), table


def unexamined(model: Family, table: pd.DataFrame) -> pd.DataFrame:
    """Return the table, marked so that it is taken as it is: for outcomes that are stand-ins."""
    table = table.copy(deep=False)
    kind = outcome_of(model, table, read_distinct(model, table))
    table.attrs[SETTLEMENTS] = {_key(model): Settlement(kind)}
    return table


def settlements_as_data(table: pd.DataFrame) -> dict[str, Any]:
    return {key: settlement.as_data() for key, settlement in table.attrs[SETTLEMENTS].items()}


def settlements_from_data(data: Mapping[str, Any]) -> dict[str, Settlement]:
    return {key: Settlement.from_data(fields) for key, fields in data.items()}


def _key(model: Family) -> str:
    """Return the name under which a model's decisions about a table are kept.

    The models that a placebo or an event study derives have the same outcomes.
    """
    return ", ".join(model.outcomes)


def _settled_rows(model: Family, table: pd.DataFrame) -> tuple[Rows, Settlement]:
    given = read_distinct(model, table)
    if model.complete:
        given = with_shares(given, table, model.complete, model.outcomes[0])
    settlement = table.attrs.get(SETTLEMENTS, {}).get(_key(model))
    is_new = settlement is None
    settlement = settlement or examine(model, table, given)
    rows = _applied(model, table, given, settlement)
    if is_new and not given.earlier_rules:
        formulas, logged = model.formulas, getattr(model, "logged", True)
        if rows.kind.is_unknown and rows.kind.is_count and len(rows.groups) > 1:
            raise InputError(rows.kind.reason)  # it decides whether there is counting noise
        for question in questions(model.outcomes, model.inputs, formulas, rows, table, logged):
            question.refuse_unless(model.accept)
    return rows, settlement


def _applied(model: Family, table: pd.DataFrame, given: Rows, settlement: Settlement) -> Rows:
    columns = dict(given.columns)
    if settlement.kind.column and settlement.kind.column not in columns:
        values = as_numbers(find_column(table, settlement.kind.column), given.locate)
        columns[settlement.kind.column] = values[given.position]
    names = np.array(given.groups or [""], object)[given.group]
    cells = pd.MultiIndex.from_arrays([names, given.time]) if settlement.gaps else None
    is_gap = np.zeros(len(given), bool) if cells is None else cells.isin(settlement.gaps)
    columns |= {name: np.where(is_gap, np.nan, columns[name]) for name in model.outcomes}
    given = replace(
        given,
        columns=columns,
        unused=given.unused - {settlement.kind.column},
        kind=settlement.kind,
        levels={**given.levels, **settlement.levels},
        logarithms=settlement.logarithms,
        decisions=settlement.notes,
        sums=settlement.sums if given.earlier_rules else (),
    )
    if not given.earlier_rules:
        kept = ~np.isin(names, settlement.sums)
        given = replace(given.keeping(kept), notes=given.notes) if not kept.all() else given
        is_gap = is_gap[kept]

    # Periods that are still to come, or are unfinished, are no surprise and need no note.
    has_outcome = ~np.all([given.missing(name) for name in model.outcomes], axis=0)
    is_ahead = given.time > given.time[has_outcome].max(initial=given.time.min())
    rows = model.usable_rows(given, ~(is_gap | is_ahead))
    with_figures = {given.groups[code] for code in given.group[has_outcome] if given.groups}
    rows = replace(rows, unfitted=tuple(sorted(with_figures - set(rows.groups))))
    history = rows.with_set_aside()
    rows = with_ends(
        rows, {**settlement.ends, **declared_ends(history, model.ended)}, settlement.split_off
    )
    if model.is_series:
        rows = replace(rows, ahead=given.take(is_ahead), unrecorded=_unrecorded(history))
    return without_excluded(model, rows)


def without_excluded(model: Family, rows: Rows) -> Rows:
    """Return the rows without the periods in `exclude`, and with any notes on the terms."""
    provisional, rows = rows.time[shares_of(rows).provisional], rows.without(model.exclude)
    if both := sorted(rows.excluded & set(provisional.tolist())):
        periods = listing(map(rows.calendar.text, both))
        raise InputError(f"{periods} is in both `complete` and `exclude`. Leave it out of one.")
    notes = [text for formula in model.formulas for text in begun_before_the_data(formula, rows)]
    return replace(rows, notes=tuple(dict.fromkeys([*rows.decisions, *rows.notes, *notes])))


def _unrecorded(rows: Rows) -> frozenset[int]:
    """Return the months or quarters that no year has, as where a pass is shut in winter."""
    per_year = rows.calendar.per_year
    if per_year % 1 or np.ptp(rows.time) < 2 * per_year:
        return frozenset()
    return frozenset(range(int(per_year))) - set((rows.time % int(per_year)).tolist())
