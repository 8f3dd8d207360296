"""Predict rows that a fit has not seen, by running its graph on more rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_rs.core.family import Family, assemble, read
from bayes_rs.core.findings import Prediction
from bayes_rs.core.inference import Inference, blocks
from bayes_rs.deferred import pm
from bayes_rs.engine import graph
from bayes_rs.engine.graph.count_distributions import ADDED_TERM, Distribution
from bayes_rs.engine.sampling.trace import interval
from bayes_rs.errors import DataWarning, FitWarning, InputError, listing, warn
from bayes_rs.tables.columns import Table
from bayes_rs.tables.rows import Rows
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
    """Return the fitted rows and the new ones together; where the new are; and their distributions."""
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
