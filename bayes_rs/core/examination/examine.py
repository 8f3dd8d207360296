"""Examine a table for what is clear enough to act on, each thing in its turn."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_rs.core.examination.gaps import find_low_ends, find_part_periods, find_stopped_records
from bayes_rs.core.examination.grid import OutcomeGrid
from bayes_rs.core.examination.groups import ask_of_a_near_sum, with_mergers
from bayes_rs.core.examination.settlement import Settlement
from bayes_rs.core.family import Family, formulas_of
from bayes_rs.errors import InputError, listing
from bayes_rs.formulas.expressions import Expression
from bayes_rs.formulas.logarithms import columns_of_logarithms
from bayes_rs.formulas.outcomes import kind_of
from bayes_rs.tables.columns import as_names
from bayes_rs.tables.coverage import (
    sums_of_others,
)
from bayes_rs.tables.names import natural_order
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import Kind


def outcome_of(model: Family, table: pd.DataFrame, given: Rows) -> Kind:
    """Return the kind of the model's outcome."""
    if model.is_of_counts or model.outcome_is_an_amount:
        if model.outcome_kind == "rate":
            raise InputError("This model is of counts or amounts, so `outcome_kind` is not 'rate'.")
        return Kind(is_count=model.is_of_counts)
    formula = next((one for one in formulas_of(model) if hasattr(model, "formula")), None)
    outcome = formula.outcome if formula else Expression.column(model.outcomes[0])
    return kind_of(outcome, given, table, model.outcome_kind)


def examine(model: Family, table: pd.DataFrame, given: Rows) -> Settlement:
    """Return the decisions about a table, whose rows are `given` as they were read."""
    kind, notes = outcome_of(model, table, given), list[str]()
    if kind.column:
        notes.append(kind.reason)
    formulas = formulas_of(model) if model.takes_logarithms else []
    logarithms = columns_of_logarithms(given, table, formulas[:1], notes)
    settlement = Settlement(kind, logarithms=logarithms)
    rows = replace(given, measures=(model.outcomes[0],), outcome=given.columns[model.outcomes[0]])
    rows = rows.take(rows.known)
    if not len(rows):
        return settlement
    if not given.earlier_rules and model.is_of_counts:
        settlement = replace(settlement, levels=_baselines(model, rows, notes))
    # Countries that have one row each, in different years, have neither begun nor ended.
    is_scattered = len(rows) == len(rows.groups) and np.ptp(rows.time) and not rows.earlier_rules
    if rows.axis is not None and not is_scattered:
        settlement = _examine_series(OutcomeGrid(model, table, rows, notes), settlement)
    return replace(settlement, notes=tuple(notes))


def _baselines(model: Family, rows: Rows, notes: list[str]) -> dict[str, tuple[str, ...]]:
    """No ratio can be had to a level with no event, so the first that has any takes its place."""
    declared = {name for formula in formulas_of(model) for name in formula.categories}
    orders = {}
    for name in model.inputs:
        if name in declared or rows.columns[name].dtype == object:
            totals = pd.Series(rows.outcome).groupby(as_names(pd.Series(rows.columns[name]))).sum()
            order = [x for x in rows.levels.get(name, natural_order(totals.index)) if x in totals]
            first = next((level for level in order if totals[level] > 0), None)
            if first not in (None, *order[:1]):
                orders[name] = tuple(dict.fromkeys([str(first), *order]))
                notes.append(
                    f"{rows.name} is 0 wherever {name} is {order[0]!r}, so its effects are "
                    f"measured from {first!r}."
                )
    return orders


def _examine_series(grid: OutcomeGrid, settlement: Settlement) -> Settlement:
    rows, kind = grid.rows, settlement.kind
    adds_up = kind.of != "rate" and not kind.column and len(rows.groups) > 1
    if adds_up and "sum_of_groups" not in grid.model.accept:
        sums = sums_of_others(grid.figures.to_numpy(), list(grid.figures), rows.group_parts)
        grid.figures = grid.figures.drop(columns=sums)
        settlement = replace(settlement, sums=tuple(sums))
        if sums:
            done = "Totals leave out" if rows.earlier_rules else "The fit leaves out"
            grid.notes.append(f"{done} {listing(sums)}, as the sum of other groups.")
        elif not rows.earlier_rules:
            ask_of_a_near_sum(grid)
    if rows.earlier_rules or (rows.outcome < 0).any():
        return settlement
    if grid.model.is_series and "stopped_records" not in grid.model.accept and kind.of != "rate":
        find_stopped_records(grid)
    if "unfinished_period" not in grid.model.accept:
        find_part_periods(grid)
    if adds_up and grid.model.is_series and "merger" not in grid.model.accept:
        settlement = with_mergers(grid, settlement)
    if "unfinished_period" not in grid.model.accept:
        find_low_ends(grid, kind, settlement.ends)
    return replace(settlement, gaps=tuple(grid.gaps))
