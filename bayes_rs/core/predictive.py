"""Predict rows that a fit has not seen, and forecast, by running its graph on more rows."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.core.family import Family, assemble, by_group_and_period, filled_in, read
from bayes_rs.core.findings import Prediction
from bayes_rs.core.forecast import Forecast, make_forecast
from bayes_rs.core.inference import Inference, blocks
from bayes_rs.core.results import Source
from bayes_rs.core.scenario import Scenario, future_rows
from bayes_rs.deferred import pm
from bayes_rs.engine import graph
from bayes_rs.engine.graph.count_distributions import ADDED_TERM, Distribution
from bayes_rs.engine.sampling.trace import interval
from bayes_rs.errors import DataWarning, FitWarning, InputError, listing, warn
from bayes_rs.formulas.expressions import Expression
from bayes_rs.tables.columns import Table
from bayes_rs.tables.coverage import is_nothing, shares_of
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import Kind
from bayes_rs.wording import number

# A predicted mean of this many times the largest fitted value is off the scale.
_FAR = 10


def fitted_curve(inference: Inference, most: int = 1000) -> np.ndarray:
    """Return draws of a normal series without its errors, on the scale of the data."""
    return inference.collect(lambda dist: dist.to_data_scale(dist.mean), most)


def new_rows(inference: Inference, table: Table) -> Rows:
    new = read(inference.model, table, like=inference.rows)
    for name in inference.model.inputs:
        new.refuse(new.missing(name), f"Column {name!r} is missing", "A prediction needs it.")
    return _with_the_last_level(inference, new)


def _with_the_last_level(inference: Inference, new: Rows) -> Rows:
    """Return the new rows with any later year of a term like C(year) set to the last one."""
    columns = dict(new.columns)
    for name in {name for formula in inference.model.formulas for name in formula.categories}:
        seen = inference.rows.columns[name]
        years, wanted = (pd.to_numeric(x, errors="coerce") for x in (seen, columns[name]))
        are_years = (years % 1 == 0).all() and 1900 < years.min() <= years.max() < 2200
        if are_years and (later := wanted > years.max()).any():
            columns[name] = np.where(later, seen[years.argmax()], columns[name])
            warn(
                f"The fit has not seen {name} {listing(f'{x:g}' for x in np.unique(wanted[later]))}"
                f", so the level of {years.max():g} is carried on.",
                DataWarning,
            )
    return replace(new, columns=columns)


def refuse_an_added_term(inference: Inference) -> None:
    if ADDED_TERM in inference.posterior:
        raise InputError("This fit cannot predict, as the term that was added has no new values.")


def extended_distributions(
    inference: Inference, new: Rows, most: int | None = None
) -> tuple[Rows, np.ndarray, Iterator[Distribution]]:
    """Return the fitted and new rows together, the new ones' places, and their distributions."""
    refuse_an_added_term(inference)
    model, marked = inference.model, replace(new, position=-1 - np.arange(len(new)))
    rows = inference.rows.join(marked).in_time_order()
    where = np.argsort(rows.position)[: len(new)][::-1]
    draws = model.extend_draws(inference, rows, inference.rng("new groups"))
    if graph.has_own_distribution(inference.pymc_model):
        built = assemble(model, rows.first_draw(), inference.priors)
        for name in (name for name in draws if "row" in built.named_vars_to_dims.get(name, ())):
            fitted, draws[name] = draws[name], np.full((len(draws[name]), len(rows)), np.nan)
            draws[name][:, rows.known] = fitted
    else:
        built, draws = _plain_graph(inference, rows, draws)
    has_draws = any(values.ndim > 1 for values in rows.columns.values())
    if has_draws and not model.has("design_arrays"):
        raise InputError(
            "This family has no `design_arrays`, so a forecast cannot be its scenario."
        )
    for name, values in model.design_arrays(rows).items():
        if name in built.named_vars and values.ndim > built[name].ndim:
            draws[name] = values
    kept = inference.kept(most)
    draws = {name: values[kept] for name, values in draws.items()}
    return (
        rows,
        where,
        (graph.observation_distribution(built, rows, b) for b in blocks(draws, len(rows))),
    )


def _plain_graph(
    inference: Inference, rows: Rows, draws: dict[str, np.ndarray]
) -> tuple[pm.Model, dict[str, np.ndarray]]:
    """Return the graph on more rows and its draws, for one of PyMC's own likelihoods.

    The new rows get stand-ins, as PyMC would take an outcome of NaN for one to impute.
    """
    built = assemble(inference.model, rows.first_draw().with_stand_ins(), inference.priors)
    before, now = (graph.free_shapes(model) for model in (inference.pymc_model, built))
    if changed := [name for name in now if now[name] != before.get(name)]:
        raise InputError(
            f"This model cannot predict, as {listing(changed)} would need values for the new rows. "
            "Write it as a series from bayes_rs.engine.graph, which knows how to go on."
        )
    draws = {name: draws[name] for name in now}
    one = {name: values[:1] for name, values in draws.items()}
    fitted = next(inference.distributions(1)).log_likelihood()[0]
    again = graph.observation_distribution(
        built, rows.first_draw().with_stand_ins(), one
    ).log_likelihood()
    if not np.allclose(again[0, rows.known], fitted):
        raise InputError(
            "This model cannot predict, as adding rows changes what it says of the fitted ones. In "
            "its graph, centre and scale on `rows.known` only, and use `rows.time`, not a position."
        )
    return built, draws


def floor_of(inference: Inference) -> float:
    """Return the least that a prediction can be: 0, for an outcome that has never been below it."""
    return max(inference.model.floor, 0.0 if inference.rows.outcome.min() >= 0 else -np.inf)


def from_graph(inference: Inference, new: Rows, most: int | None = None) -> np.ndarray:
    """Return joint draws of the outcome in the new rows."""
    _, where, distributions = extended_distributions(inference, new, most)
    rng = inference.rng("predict")
    draws = np.concatenate([dist.predict(rng)[:, where] for dist in distributions])
    return np.maximum(draws, floor_of(inference))


def prediction_from_graph(inference: Inference, new: Rows, most: int | None = None) -> Prediction:
    _, where, distributions = extended_distributions(inference, new, most)
    rng, floor = inference.rng("predict"), floor_of(inference)
    return Prediction.joined(
        Prediction(
            *(np.maximum(x(rng)[:, where], floor) for x in (dist.predict, dist.predicted_mean))
        )
        for dist in distributions
    )


def predict(inference: Inference, table: Table) -> Prediction:
    """Predict the main outcome in the rows of a table."""
    refuse_an_added_term(inference)
    model, new = inference.model, new_rows(inference, table)
    if not model.has("predict_rows"):
        return prediction_from_graph(inference, new, inference.max_draws_in_memory(len(new)))
    prediction = model.predict_rows(inference, new)
    return prediction if isinstance(prediction, Prediction) else Prediction(prediction, prediction)


def prediction_table(inference: Inference, table: Table, prob: float) -> pd.DataFrame:
    prediction, new = predict(inference, table), read(inference.model, table, like=inference.rows)
    columns = interval(prediction.draws, prob) | {"mean": prediction.means.mean(axis=0)}
    for name, part in prediction.parts.items():
        bounds = interval(part.draws, prob)
        columns[name] = part.means.mean(axis=0)
        columns |= {f"{name}_{end}": bounds[end] for end in ("lower", "upper")}
    largest, mean = float(abs(inference.rows.outcome).max()), abs(columns["mean"])
    lopsided = (mean > 2 * largest) & (mean > 3 * abs(columns["median"]))
    if (far := lopsided | (mean > _FAR * largest)).any():
        warn(
            f"The predicted mean is far off the scale of {inference.rows.name} in "
            f"{new.locate(far)}: up to {number(float(mean.max()))}, where the largest that was "
            f"fitted is {number(largest)}. Check the regressors there, and quote the median.",
            FitWarning,
        )
    return new.keys().assign(**columns)


def every_group(model: Family, table: pd.DataFrame, fitted: Rows, times: np.ndarray) -> Rows:
    """Return rows to predict for each group in each period, with the nearest regressors."""
    given = read(model, table).in_groups_of(fitted)
    for name in model.inputs:
        given = given.take(~given.missing(name))
    nearest = [
        series[abs(given.time[series] - times[:, None]).argmin(axis=1)]
        for series in pd.Series(given.group).groupby(given.group).indices.values()
    ]
    rows = given.take(np.concatenate(nearest)).only(model.inputs)
    return replace(rows, time=np.tile(times, len(nearest)), outcome=np.full(len(rows), np.nan))


def row_numbers(rows: Rows, wanted: Rows) -> np.ndarray:
    """Return the number of the row that has each wanted group and period, or -1."""
    keys = [pd.MultiIndex.from_arrays([each.group, each.time]) for each in (rows, wanted)]
    return keys[0].get_indexer(keys[1])


def observed(rows: Rows, wanted: Rows) -> np.ndarray:
    """Return the rows' outcome in each wanted group and period, or NaN."""
    return np.append(rows.outcome, np.nan)[row_numbers(rows, wanted)]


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
    """Return a positive column in those cells: as given, interpolated, or the nearest."""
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
