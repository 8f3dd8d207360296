"""Turn a scenario for the regressors into the rows of the periods to forecast."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_rs.core.sampling import generator
from bayes_rs.errors import InputError, listing, suggest
from bayes_rs.tables.columns import as_names, find_column, slug
from bayes_rs.tables.rows import Rows, read_rows, refuse_duplicates

if TYPE_CHECKING:
    from bayes_rs.core.model import Model

type Scenario = Mapping[str, Any] | pd.DataFrame
"""A table of future rows, or for each regressor one of: a constant, one value a period, "last",
{"growth": yearly rate}, a Forecast, or a mapping from each group to one of these."""

_MOST_PERIODS = 5000


def future_rows(
    model: Model,
    past: Rows,
    horizon: int,
    scenario: Scenario | None,
    draws: int = 1,
    seed: int = 0,
) -> Rows:
    """Each group's next `horizon` periods after the last one fitted, group by group.

    A regressor that is given as a Forecast gets that many `draws`.
    """
    if not model.is_series:
        raise InputError("A forecast needs a time series. For other rows, use fit.predict(table).")
    optional, past = model.optional_inputs, past.with_set_aside()
    if horizon > _MOST_PERIODS:
        raise InputError(f"`horizon` can be at most {_MOST_PERIODS} periods, not {horizon}.")
    scenario = {} if scenario is None else scenario
    if not isinstance(scenario, Mapping | pd.DataFrame):
        raise InputError("A scenario is a table, or a mapping such as {'law': 1}.")
    given = {slug(key): key for key in scenario}
    if absent := [name for name in model.inputs if slug(name) not in given]:
        raise InputError(
            f"The scenario lacks {listing(map(repr, absent))}. A forecast needs the future of "
            f"every regressor: for example scenario={{{absent[0]!r}: 'last'}} holds it at its "
            "last value."
        )
    names = [*model.inputs, *(name for name in optional if slug(name) in given)]
    if isinstance(scenario, pd.DataFrame):
        future = _from_table(model, past, horizon, scenario, names)
    else:
        for key in scenario:
            if slug(key) not in map(slug, names):
                choices = [*model.inputs, *optional]
                raise InputError(
                    f"The scenario has {key!r}, which the model does not use. "
                    f"{suggest(key, choices)}"
                )
        future = _grid(past, horizon, past.groups)
        columns = {
            name: _column(past, name, scenario[given[slug(name)]], future, (draws, seed))
            for name in names
        }
        future = replace(future, columns=columns)
    for name in model.inputs:
        future.refuse(future.missing(name), f"The scenario has no {name!r}", "Give every period.")
    return future


def _grid(past: Rows, horizon: int, groups: tuple[str, ...]) -> Rows:
    count = max(len(groups), 1)
    time = np.tile(past.time.max() + np.arange(1, horizon + 1), count)
    index, group = pd.RangeIndex(len(time)), np.repeat(np.arange(count), horizon)
    nothing = np.full(len(time), np.nan)
    return Rows({}, index.to_numpy(), index, nothing, time, group, 0 * time, past.calendar, groups)


def _from_table(
    model: Model, past: Rows, horizon: int, table: pd.DataFrame, names: list[str]
) -> Rows:
    """Rows are matched by period and group. A table that lacks either is taken in order."""
    present = {slug(name) for name in (*table.columns, *table.index.names)}
    time, group = (
        name if name and slug(name) in present else alias if name and alias in present else None
        for name, alias in ((model.time_column, "time"), (model.group_column, "group"))
    )
    given = read_rows(table, either=names, time=time, group=group, like=past)
    future = _grid(past, horizon, given.groups or past.groups)
    if time:
        refuse_duplicates(given, time)
    else:
        order = pd.Series(given.group).groupby(given.group).cumcount().to_numpy()
        given = replace(given, time=future.time[0] + order)
    wanted = pd.MultiIndex.from_arrays([future.group * bool(group), future.time])
    found = pd.MultiIndex.from_arrays([given.group, given.time]).get_indexer(wanted)
    future.refuse(found < 0, "The scenario's table has no row", "Add rows, or shorten the horizon.")
    return replace(future, columns={name: given.columns[name][found] for name in names})


def _column(
    past: Rows, name: str, value: Any, future: Rows, drawing: tuple[int, int]
) -> np.ndarray:
    by_group = isinstance(value, Mapping) and "growth" not in value and future.groups
    if by_group and (absent := [group for group in future.groups if group not in value]):
        raise InputError(f"The scenario for {name!r} lacks {listing(absent)}.")
    paths = [
        _path(
            past, name, value[group] if by_group else value, group, np.unique(future.time), *drawing
        )
        for group in future.groups or ("",)
    ]
    return np.concatenate(np.broadcast_arrays(*paths), axis=-1)


def _path(
    past: Rows, name: str, value: Any, group: str, times: np.ndarray, draws: int, seed: int
) -> np.ndarray:
    """One group's future values: by period, or draws by periods."""
    from bayes_rs.core.forecast import Forecast

    axis = past.calendar
    if isinstance(value, Forecast):
        return value.paths_at(axis, times, group, draws, generator(seed, name))
    held = isinstance(value, str) and value == "last"
    if held or isinstance(value, Mapping):
        mine = past.group == (past.groups.index(group) if group else 0)
        last = np.flatnonzero(mine & ~past.missing(name))[-1]
        if held:
            return np.repeat(past.columns[name][[last]], len(times))
        rate = value.get("growth")
        if len(value) > 1 or not isinstance(rate, int | float) or not -1 < rate < 1:
            raise InputError(
                f"Cannot read the scenario {value!r} for {name!r}. "
                "Write a rise of 2% a year as {'growth': 0.02}."
            )
        return past.columns[name][last] * (1 + rate) ** ((times - past.time[last]) / axis.per_year)
    if np.shape(value) == (draws, len(times)):
        return np.asarray(value, float)
    if np.shape(value) not in ((), (len(times),)):
        raise InputError(
            f"The scenario for {name!r} has {np.size(value)} values for {len(times)} periods. "
            "Give one value, or one a period."
        )
    table = pd.DataFrame({name: np.broadcast_to(np.asarray(value, object), len(times))})
    if past.columns[name].dtype == object:
        return as_names(find_column(table, name))
    return read_rows(table, numbers=[name]).columns[name]
