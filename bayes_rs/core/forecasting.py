"""Make a forecast: draw the future, and with it every past figure that is not final."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.core.family import Family, by_group_and_period, filled_in, read
from bayes_rs.core.forecast import Forecast, make_forecast
from bayes_rs.core.inference import Inference
from bayes_rs.core.predictive import every_group, from_graph, observed
from bayes_rs.core.results import Source
from bayes_rs.core.scenario import Scenario, future_rows
from bayes_rs.errors import InputError
from bayes_rs.formulas.expressions import Expression
from bayes_rs.tables.coverage import is_nothing, shares_of
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import Kind


def forecast(inference: Inference, horizon: int, scenario: Scenario | None) -> Forecast:
    draws, seed = math.prod(inference.shape), inference.seed
    future = future_rows(inference.model, inference.rows, horizon, scenario, draws, seed)
    forecast = forecast_of(inference, future, scenario)
    forecast = replace(forecast, notes=forecast.notes + future.notes)
    times = np.append(forecast.past_times, forecast.times)
    groups = pd.Index(inference.rows.groups or [""]).get_indexer(forecast.every_group or [""])
    cells = np.repeat(times, len(groups)), np.tile(groups, len(times))
    if (errors := inference.model.lasting_errors(inference, *cells, draws)) is None:
        return forecast
    past = len(forecast.history)
    return forecast.holding(forecast.cells.times(errors), forecast.axis, times, past)


def forecast_of(inference: Inference, future: Rows, scenario: Scenario | None) -> Forecast:
    """Return the forecast of each group's rows in the periods that follow the data."""
    model, rows, table = inference.model, inference.rows, inference.table
    wanted = _with_gaps(model, table, rows, future)
    try:
        result = _drawn(inference, wanted)
    except InputError:  # as for a gap whose lags are not known, which then stays a gap
        if wanted is future:
            raise
        result = _drawn(inference, future)
    result = _with_kinds(result, model, table, rows, future)
    made: dict[str, Any] = {"source": Source.from_fit(inference)}
    made["scenario"] = dict(scenario) if isinstance(scenario, Mapping) else {}
    others = {name: replace(other, **made) for name, other in result.others.items()}
    return replace(result, others=others, **made)


def flat_forecast(model: Family, table: pd.DataFrame, rows: Rows, future: Rows) -> Forecast:
    """Return a forecast whose every path is 1, on which to try a question before sampling."""
    past = rows.with_set_aside()
    past, wanted = past.take(past.measure == 0), _with_gaps(model, table, rows, future)
    flat = make_forecast(rows.name, (1, 1), wanted, np.ones(1), past, past.outcome)
    return _with_kinds(flat, model, table, rows, future)


def _with_gaps(model: Family, table: pd.DataFrame, rows: Rows, future: Rows) -> Rows:
    """Return the future's rows, and one for each past period that a group lacks."""
    past = rows.with_set_aside()
    past = past.take(past.measure == 0)
    cells = every_group(model, table, rows, np.arange(rows.time.min(), past.time.max() + 1))
    names, ends = np.array(rows.groups or [""])[cells.group], rows.ends
    lacking = np.isnan(observed(past, cells)) & ~is_nothing(rows, names, cells.time)
    lacking &= np.isin(names, [*(future.groups or [""]), *ends])
    if any(formula.delays for formula in model.formulas):  # which have no history before that
        lacking &= (
            cells.time > pd.Series(rows.time).groupby(rows.group).min().to_numpy()[cells.group]
        )
    if not lacking.any():
        return future
    gaps, whole = cells.take(lacking), read(model, table)
    columns = dict(gaps.columns)
    for name in (name for name in future.columns if name not in columns):
        columns[name] = _by_cell(model, table, whole, name, gaps)
    return _in_groups(replace(gaps, columns=columns).join(future), future)


def _in_groups(rows: Rows, future: Rows) -> Rows:
    """Return the rows with only the groups that are in use, and the future's first."""
    used = [rows.groups[code] for code in np.unique(rows.group)] if rows.groups else []
    return rows.in_groups_of(replace(future, groups=tuple(dict.fromkeys([*future.groups, *used]))))


def _by_cell(model: Family, table: pd.DataFrame, rows: Rows, name: str, cells: Rows) -> np.ndarray:
    """Return a positive column in those cells: as the table has it, interpolated, or the nearest."""
    codes = pd.Index(rows.groups or [""]).get_indexer(cells.groups or [""])[cells.group]
    return filled_in(by_group_and_period(model, table, rows, name), cells.time, codes)


def _drawn(inference: Inference, wanted: Rows) -> Forecast:
    model, shape, past = inference.model, inference.shape, inference.rows.with_set_aside()
    if model.has("forecast_rows"):
        return model.forecast_rows(inference, wanted)
    inputs = wanted.only(model.inputs)
    provisional = shares_of(inference.rows).provisional
    if model.has("paths_and_final_counts") and provisional.any():
        paths = model.paths_and_final_counts(inference, inputs)
        final = inference.rows.take(provisional)
        both = _in_groups(wanted.only([]).join(final.only([])), wanted)
        return make_forecast(past.name, shape, both, paths, past, past.outcome)
    paths, others = from_graph(inference, inputs), {}
    seen = model.derived_outcomes(past, past.outcome)
    for name, values in model.derived_outcomes(wanted, paths).items():
        others[name] = make_forecast(name, shape, wanted, values, past, seen[name])
    return replace(
        make_forecast(past.name, shape, wanted, paths, past, past.outcome), others=others
    )


def _with_kinds(
    forecast: Forecast, model: Family, table: pd.DataFrame, rows: Rows, future: Rows
) -> Forecast:
    """Tell each outcome what it is, and give a ratio the forecast of its denominator."""
    kinds = model.other_kinds(table) | {forecast.name: rows.kind}

    def described(outcome: Forecast) -> Forecast:
        kind = kinds.get(outcome.name, Kind())
        if kind.of != "ratio":
            return replace(outcome, kind=kind)
        denominator = Expression.parse(kind.denominator)
        if denominator.key in forecast.outcomes:
            return replace(
                outcome, kind=kind, denominator=replace(forecast[denominator.key], others={})
            )
        sizes, held = _denominator(denominator, outcome, model, table, future)
        return replace(outcome, kind=kind, denominator=sizes, held=held.strip())

    return replace(
        described(forecast), others={k: described(x) for k, x in forecast.others.items()}
    )


def _denominator(
    expression: Expression, like: Forecast, model: Family, table: pd.DataFrame, future: Rows
) -> tuple[Forecast, str]:
    """Return a ratio's denominator from the scenario or the table, and a note on what was held."""
    whole, groups = read(model, table), like.every_group or [""]
    times = np.append(like.past_times, like.times)
    grid = replace(
        future.take(np.zeros(len(times) * len(groups), int)),
        time=np.repeat(times, len(groups)),
        group=np.tile(np.arange(len(groups)), len(times)),
        groups=tuple(like.every_group),
    )
    given = pd.MultiIndex.from_arrays([np.array(future.groups or [""])[future.group], future.time])
    at = given.get_indexer(pd.MultiIndex.from_arrays([np.array(groups)[grid.group], grid.time]))
    columns, held = {}, []
    for name in expression.variables:
        columns[name] = _by_cell(model, table, whole, name, grid)
        if name in future.columns:
            columns[name] = np.where(at >= 0, future.columns[name][..., at], columns[name])
        elif by_group_and_period(model, table, whole, name).index.max() < times[-1]:
            held.append(name)
    values = np.atleast_2d(expression.numbers(replace(grid, columns=columns)))
    note = "".join(
        f"To pool {like.name}, {name} is held at its last value. A scenario can give its future. "
        for name in held
    )
    return like.with_values(expression.key, values.reshape(-1, len(times), len(groups))), note
