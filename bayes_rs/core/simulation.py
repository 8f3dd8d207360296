"""Simulate a table from a model at given parameter values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.core import graph
from bayes_rs.core.abilities import Rescaled, SimulatesMore
from bayes_rs.core.door import unexamined
from bayes_rs.core.family import Family, assemble, resolve_priors, time_column
from bayes_rs.deferred import pm
from bayes_rs.errors import InputError, suggest
from bayes_rs.formulas.priors import Priors
from bayes_rs.tables.names import COLUMN_LIKENESSES, find_term, match_names
from bayes_rs.tables.validation import read_rows


def simulate(
    model: Family, data: pd.DataFrame, values: Mapping[str, Any], rng: np.random.Generator
) -> pd.DataFrame:
    table = data.copy()
    names = match_names([*model.outcomes, *model.inputs], list(table), "column", COLUMN_LIKENESSES)
    for name in model.outcomes:
        if name not in names or table[names[name]].isna().all():
            # Default priors need some outcome to scale to; its values are then overwritten.
            stand_in = 100.0 + np.arange(len(table)) ** 2 % 7 + _rising(model, table)
            table[names.setdefault(name, name)] = stand_in
    model = model.resolved(unexamined(model, table))
    rows = model.rows(unexamined(model, table))
    priors = resolve_priors(model, rows)
    pymc_model = assemble(model, rows, priors)
    fixed = _fixed_values(pymc_model, priors, values, rng)
    if isinstance(model, Rescaled):
        fixed |= model.graph_values(rows, priors, fixed)
    observed = graph.observed_variable(pymc_model).name
    outcome = graph.simulate(pymc_model, [observed], fixed, rng)[observed]
    for measure, name in enumerate(rows.measures):
        column = np.full(len(table), np.nan)
        chosen = rows.measure == measure
        column[rows.position[chosen]] = outcome[chosen]
        whole = outcome.dtype.kind == "i" and not np.isnan(column).any()
        table[names.get(name, name)] = column.astype(np.int64) if whole else column
    if isinstance(model, SimulatesMore) and len(model.outcomes) > len(rows.measures):
        drawn = graph.simulate(pymc_model, list(priors), fixed, rng) | fixed
        more = model.simulated_columns(replace(rows, outcome=1.0 * outcome), drawn, rng)
        for name, column in more.items():
            found = pd.Series(column, rows.position).reindex(range(len(table)))
            table[names.get(name, name)] = found.to_numpy()
    table.attrs["simulated"] = True
    return table


def _rising(model: Family, table: pd.DataFrame) -> np.ndarray:
    if time_column(model) is None:
        return np.zeros(len(table))
    time = read_rows(table, time=time_column(model), series=False).time
    return np.round(50 * (time - time.min()) / max(np.ptp(time), 1))


def _fixed_values(
    model: pm.Model, priors: Priors, values: Mapping[str, Any], rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Whole variables from the user's values, with what they leave out drawn from the priors."""
    places: dict[str, tuple[str, Any]] = {}
    for variable in model.free_RVs + model.deterministics:
        places[variable.name] = (variable.name, ...)
        dims = model.named_vars_to_dims.get(variable.name, ())
        for i, label in enumerate(model.coords[dims[0]] or () if len(dims) == 1 else ()):
            places[f"{variable.name}[{label}]"] = (variable.name, i)
    flat: dict[str, Any] = {}
    for key, value in values.items():
        nested = isinstance(value, Mapping)
        flat |= {f"{key}[{k}]": item for k, item in value.items()} if nested else {key: value}
    spelt = {}
    for key in flat:
        if (place := find_term(str(key), list(places))) is None:
            raise InputError(f"This model has no parameter {key!r}. {suggest(key, list(places))}")
        spelt[key] = places[place]
    names = list(dict.fromkeys(spelt[key][0] for key in flat))
    fixed = {n: np.array(v, float) for n, v in graph.simulate(model, names, {}, rng).items()}
    for key, value in flat.items():
        name, where = spelt[key]
        try:
            fixed[name][where] = value
        except (ValueError, TypeError):
            raise InputError(f"{key} must be {fixed[name][where].size} number(s).") from None
        low, high = priors[name].support if name in priors else (-np.inf, np.inf)
        if not np.all((low <= fixed[name]) & (fixed[name] <= high)):
            raise InputError(f"{key} must lie between {low:g} and {high:g}, not at {value!r}.")
    return fixed
