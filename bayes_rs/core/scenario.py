"""Turn a scenario for the regressors into the rows of the periods to forecast."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from bayes_rs.arguments import require_whole
from bayes_rs.core.family import Family, exposures_of, formulas_of, group_column, time_column
from bayes_rs.core.scenario_tables import is_unlabelled, read_future, regressor_table
from bayes_rs.errors import InputError, listing, suggest
from bayes_rs.formulas.expressions import Expression
from bayes_rs.sampling.settings import generator
from bayes_rs.tables.axis import TimeAxis
from bayes_rs.tables.columns import as_names, as_table, column_names, is_table
from bayes_rs.tables.names import COLUMN_LIKENESSES, match_names
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.validation import read_rows

type Scenario = Mapping[str, Any] | pd.DataFrame
"""A table of future rows, or for each regressor one of: a constant, one value a period, values
labelled by period, "last", "last_year", {"growth": yearly rate}, a Forecast, or a mapping from each
group to one of these."""

IN_THE_TABLE = object()
"""A regressor's future: as far as the fitted table gives it, and then its last value."""


@runtime_checkable
class Paths(Protocol):
    """A forecast, as another model's scenario."""

    def paths_at(
        self, axis: TimeAxis, times: np.ndarray, group: str, draws: int, rng: np.random.Generator
    ) -> np.ndarray: ...


def future_rows(
    model: Family,
    past: Rows,
    horizon: int,
    scenario: Scenario | None,
    draws: int = 1,
    seed: int = 0,
) -> Rows:
    """Each group's next `horizon` periods after the last that has an outcome, group by group.

    A regressor that is given as a Forecast gets that many `draws`.
    """
    if not model.is_series:
        raise InputError("A forecast needs a time series. For other rows, use fit.predict(table).")
    require_whole("horizon", horizon, 1)
    scenario = {} if scenario is None else scenario
    if not (isinstance(scenario, Mapping) or is_table(scenario)):
        raise InputError("A scenario is a table, or a mapping such as {'law': 1}.")
    scenario = scenario if isinstance(scenario, Mapping) else as_table(scenario)
    keys = list(scenario) if isinstance(scenario, Mapping) else column_names(scenario)
    sizes = Expression.parse(past.kind.denominator).variables if past.kind.denominator else []
    usable = list(dict.fromkeys([*model.inputs, *exposures_of(model), *sizes]))
    given = match_names(usable, keys, "regressor", COLUMN_LIKENESSES, past.unused)
    future = _Future(model, past.with_set_aside(), horizon, draws, seed)
    in_table = {name: future.in_the_table(name) for name in model.inputs if name not in given}
    lacking = [name for name, values in in_table.items() if pd.isna(values).any()]
    exposures = [name for name in lacking if name in _only_in_offsets(model)]
    if absent := [name for name in lacking if not (name in exposures or future.is_a_trait(name))]:
        raise InputError(
            f"The scenario lacks {listing(map(repr, absent))}. A forecast needs the future of "
            f"every regressor: for example scenario={{{absent[0]!r}: 'last'}} holds it at its "
            "last value. Rows of the table that have no outcome yet may give it too."
        )
    if isinstance(scenario, Mapping):
        if others := [key for key in keys if key not in given.values()]:
            raise InputError(
                f"The scenario has {others[0]!r}, which the model does not use. "
                f"{suggest(others[0], usable)}"
            )
        rows = future.from_values({name: scenario[key] for name, key in given.items()})
    else:
        rows = future.from_table(scenario, list(given))
    from_table = {name: future.in_the_table(name, rows) for name in in_table}
    notes = []
    for name in lacking:
        from_table[name], how = future.held(name, rows, from_table[name])
        notes += [f"{name} is held at {how}. A scenario can give its future."] * (name in exposures)
    rows = replace(rows, columns={**rows.columns, **from_table}, notes=tuple(notes))
    for name in model.inputs:
        rows.refuse(rows.missing(name), f"The scenario has no {name!r}", "Give every period.")
    return rows


def _only_in_offsets(model: Family) -> set[str]:
    formulas = formulas_of(model)
    offsets = {name for x in formulas for offset in x.offsets for name in offset.variables}
    factors = (factor for x in formulas for term in x.terms for factor in term)
    return offsets - {name for factor in factors for name in factor.variables}


@dataclass(frozen=True, eq=False)
class _Future:
    model: Family
    past: Rows
    horizon: int
    draws: int
    seed: int

    @property
    def times(self) -> np.ndarray:
        return self.past.time.max() + np.arange(1, self.horizon + 1)

    @property
    def groups(self) -> tuple[str, ...]:
        """Without those that have ended."""
        ends = self.past.ends
        return tuple(name for name in self.past.groups if ends.get(name, np.inf) >= self.times[0])

    def grid(self, groups: tuple[str, ...]) -> Rows:
        count = max(len(groups), 1)
        time, group = np.tile(self.times, count), np.repeat(np.arange(count), self.horizon)
        index, unknown = pd.RangeIndex(len(time)), np.full(len(time), np.nan)
        measure, axis = np.zeros_like(time), self.past.calendar
        rows = Rows({}, index.to_numpy(), index, unknown, time, group, measure, axis, groups)
        return replace(rows, group_parts=self.past.group_parts)

    def in_the_table(self, name: str, future: Rows | None = None) -> np.ndarray:
        """Return a regressor in the future's rows, as the fitted table has it; or else NaN."""
        future, ahead = future or self.grid(self.groups), self.past.ahead
        if ahead is None or not len(ahead):
            return np.full(len(future), np.nan)
        cells, wanted = (
            pd.MultiIndex.from_arrays([np.array(rows.groups or [""])[rows.group], rows.time])
            for rows in (ahead, future)
        )
        return (
            pd.Series(ahead.columns[name], cells, ahead.columns[name].dtype)
            .reindex(wanted)
            .to_numpy()
        )

    def is_a_trait(self, name: str) -> bool:
        """Return True for a column of a panel that never changes within a group."""
        values = pd.Series(self.past.columns[name]).groupby(self.past.group).nunique()
        return len(self.past.groups) > 1 and bool(values.max() == 1)

    def held(self, name: str, future: Rows, given: np.ndarray) -> tuple[np.ndarray, str]:
        """Return a column's `given` future with its gaps filled, and words for what fills them."""
        past = pd.Series(self.past.columns[name]).groupby(self.past.group)
        year = round(self.past.calendar.per_year)
        # Traffic by month is nearer to that of a year before than to that of half a year before.
        if year > 1 and past.obj.dtype != object:
            a_year, half_a_year = (past.diff(lag).abs().mean() for lag in (year, year // 2))
            if a_year < half_a_year:
                earlier = [self._a_year_before(name, group) for group in future.groups or ("",)]
                values = np.where(pd.isna(given), np.concatenate(earlier), given)
                return values, "its last year's values"
        codes = pd.Index(self.past.groups or [""]).get_indexer(future.groups or [""])[future.group]
        values = pd.Series(given, dtype=given.dtype).groupby(future.group).ffill().to_numpy()
        last = past.last().to_numpy(self.past.columns[name].dtype)[codes]
        return np.where(pd.isna(values), last, values), "its last value"

    def from_table(
        self, table: pd.DataFrame, names: Sequence[str], groups: tuple[str, ...] | None = None
    ) -> Rows:
        """Rows are matched by period and group. Without groups, they serve every group."""
        keys = time_column(self.model), group_column(self.model)
        given = read_future(table, names, self.past, self.times, *keys)
        future = self.grid(groups or given.groups or self.groups)
        group = np.zeros_like(future.group)
        if given.groups:
            group = pd.Index(given.groups).get_indexer(future.groups)[future.group]
        wanted = pd.MultiIndex.from_arrays([group, future.time])
        found = pd.MultiIndex.from_arrays([given.group, given.time]).get_indexer(wanted)
        remedy = "Add rows, or shorten the horizon."
        future.refuse(found < 0, "The scenario's table has no row", remedy)
        return replace(future, columns={name: given.columns[name][found] for name in names})

    def from_values(self, values: Mapping[str, Any]) -> Rows:
        columns = {}
        for name, value in values.items():
            paths = [self._path(name, own, group) for group, own in self._by_group(name, value)]
            columns[name] = np.concatenate(np.broadcast_arrays(*paths), axis=-1)
        return replace(self.grid(self.groups), columns=columns)

    def _by_group(self, name: str, value: Any) -> list[tuple[str, Any]]:
        groups = self.groups
        keyed = isinstance(value, Mapping | pd.DataFrame) or (
            isinstance(value, pd.Series) and value.index.is_unique and value.index.dtype.kind != "M"
        )
        # A Series that is numbered from 0 is in order, whatever the groups are called.
        if not groups or not keyed or (isinstance(value, pd.Series) and is_unlabelled(value.index)):
            return [(group, value) for group in groups or ("",)]
        keys = dict(zip(as_names(pd.Series(list(value.keys()))), value.keys(), strict=True))
        found = match_names(groups, list(keys), "group")
        if not found:
            return [(group, value) for group in groups]
        if absent := [group for group in groups if group not in found]:
            raise InputError(f"The scenario for {name!r} lacks {listing(absent)}.")
        return [(group, value[keys[found[group]]]) for group in groups]

    def _path(self, name: str, value: Any, group: str) -> np.ndarray:
        """One group's future values: by period, or draws by periods."""
        past, times = self.past, self.times
        if isinstance(value, Paths):
            rng = generator(self.seed, name)
            return value.paths_at(past.calendar, times, group, self.draws, rng)
        if value is IN_THE_TABLE:
            last = past.columns[name][[self._last(name, group)]]
            values = np.append(last, self.in_the_table(name, self.grid((group,) if group else ())))
            return pd.Series(values, dtype=values.dtype).ffill().to_numpy()[1:]
        if isinstance(value, str) and value == "last":
            return np.repeat(past.columns[name][[self._last(name, group)]], len(times))
        if isinstance(value, str) and value.replace(" ", "_").endswith("last_year"):
            return self._a_year_before(name, group)
        if isinstance(value, Mapping) and "growth" in value:
            return self._grown(name, value, self._last(name, group))
        if hasattr(value, "dims") and {"chain", "draw", "time"} <= set(value.dims):
            raise InputError(f"For {name!r}, give the forecast itself rather than its draws.")
        if (table := regressor_table(name, value)) is not None:
            return self.from_table(table, [name], (group,) if group else None).columns[name]
        values = np.asarray(value, object)
        if values.shape == (self.draws, len(times)):
            return values.astype(float)
        if values.shape not in ((), (len(times),)):
            raise InputError(
                f"The scenario for {name!r} has {values.size} values for {len(times)} periods. "
                "Give one value, or one a period."
            )
        table = pd.DataFrame({name: np.broadcast_to(values, len(times))})
        return read_rows(table, either=[name], like=past).columns[name]

    def _last(self, name: str, group: str) -> int:
        """The group's latest row that has a value."""
        mine = self.past.group == (self.past.groups.index(group) if group else 0)
        return int(np.flatnonzero(mine & ~self.past.missing(name))[-1])

    def _a_year_before(self, name: str, group: str) -> np.ndarray:
        """The latest value at the same time of year, which later years repeat."""
        past, axis = self.past, self.past.calendar
        mine = (past.group == (past.groups.index(group) if group else 0)) & ~past.missing(name)
        own, years = (
            past.take(mine),
            np.arange(1, np.ptp([*past.time, *self.times]) / axis.per_year + 2),
        )
        earlier = np.round(self.times[:, None] - years * axis.per_year).astype(int)
        if axis.unit == "day" and axis.per_year > 360:  # the same date, whatever the leap years
            dates = pd.DatetimeIndex(axis.labels(self.times))
            days = [(dates - (dates - pd.DateOffset(years=int(k)))).days for k in years]
            earlier = self.times[:, None] - np.transpose(days)
        known = np.isin(earlier, own.time)
        if not known.any(axis=1).all():
            lacking = axis.text(self.times[~known.any(axis=1)][0])
            raise InputError(f"{name!r} has no value for {lacking} of an earlier year. Use 'last'.")
        latest = earlier[np.arange(len(earlier)), known.argmax(axis=1)]
        return own.columns[name][np.searchsorted(own.time, latest)]

    def _grown(self, name: str, value: Mapping[str, Any], last: int) -> np.ndarray:
        rate, values = value["growth"], self.past.columns[name]
        valid = isinstance(rate, int | float | np.number) and -1 < rate < 1
        if len(value) > 1 or not valid or values.dtype == object:
            raise InputError(
                f"Cannot read the scenario {value!r} for {name!r}. "
                "Write a number's rise of 2% a year as {'growth': 0.02}."
            )
        years = (self.times - self.past.time[last]) / self.past.calendar.per_year
        return values[last] * (1 + rate) ** years
