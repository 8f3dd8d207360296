"""Turn a scenario for the regressors into the rows of the periods to forecast."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.arguments import require_whole
from bayes_rs.core.family import Family, group_column, time_column
from bayes_rs.core.forecast import Forecast
from bayes_rs.engine.sampling.settings import generator
from bayes_rs.errors import InputError, listing, suggest
from bayes_rs.formulas.expressions import Expression
from bayes_rs.tables import columns as col
from bayes_rs.tables.axis import Days
from bayes_rs.tables.columns import as_names, as_table, column_names, is_table
from bayes_rs.tables.names import COLUMN_LIKENESSES, match_names, slug
from bayes_rs.tables.periods import is_time_name, month_number, parse_period, with_joined_date
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.spacing import read_times
from bayes_rs.tables.validation import read_rows, refuse_duplicates

# Find the periods and groups in a scenario's table, wherever the user has put them.

_TIME, _GROUP = "period of the scenario", "group of the scenario"
# Whole numbers this far around the data's years may be years.
_YEARS_BEFORE, _YEARS_AFTER = 50, 200


def is_unlabelled(index: pd.Index) -> bool:
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def regressor_table(name: str, value: Any) -> pd.DataFrame | None:
    """Return one regressor's values as a table, if they come with labels."""
    if hasattr(value, "dims") and value.ndim:  # from xarray
        value = value.to_series()
    if isinstance(value, Mapping):
        value = pd.Series(value, dtype=object).rename_axis("period")
    if isinstance(value, pd.Series):
        return None if is_unlabelled(value.index) else value.to_frame(name)
    if not col.is_table(value):
        return None
    table = col.as_table(value)
    return table.set_axis([name], axis=1) if table.shape[1] == 1 else table


def read_future(
    table: pd.DataFrame,
    names: Sequence[str],
    past: Rows,
    times: np.ndarray,
    time: str | None,
    group: str | Sequence[str] | None,
) -> Rows:
    """Return the table's rows. If nothing in it names periods, they are the next ones in order."""
    if time not in col.column_names(table) and "date" not in names and past.calendar.per_year > 1:
        table = table.copy(deep=False)
        with_joined_date(table, (), table.index.to_numpy(), [])
    present = col.column_names(table)
    by = [group] if isinstance(group, str) else list(group or ())
    wanted = [key for key in (*names, time, *by) if key]
    matches = match_names(wanted, present, "column", COLUMN_LIKENESSES, past.unused)
    others = [col.column_at(table, label) for label in present if label not in matches.values()]
    for level, label in enumerate(table.index.names):
        if label is None and not is_unlabelled(table.index):
            others.insert(0, pd.Series(table.index.get_level_values(level)))

    columns = col.find_columns(table, names, past.unused)
    if keys := [col.as_names(col.column_at(table, matches[key])) for key in by if key in matches]:
        if len(keys) < len(by):
            raise InputError(f"The scenario's table needs all of {listing(by)}, or none.")
        groups = pd.Series(
            [None if None in key else " / ".join(key) for key in zip(*keys, strict=True)]
        )
    else:
        groups = _groups(others, past)
    if groups is not None:
        columns[_GROUP] = pd.Series(col.unified(col.as_names(groups), past.groups))
    if time in matches:
        periods = col.column_at(table, matches[time])
    else:
        periods = _periods([c for c in others if c is not groups], past, times)
    if periods is not None:
        columns[_TIME] = periods
    plain = pd.DataFrame({key: values.array for key, values in columns.items()}, range(len(table)))
    if periods is not None and isinstance(past.axis, Days):  # weekends, where data have none
        plain = plain[read_times(plain[_TIME], col.row_locator(table), past.axis).held]
    time_key, group_key = (name if name in columns else None for name in (_TIME, _GROUP))
    rows = read_rows(plain, either=names, time=time_key, group=group_key, like=past)
    if periods is not None:
        refuse_duplicates(rows, str(periods.name or time), table)
        if not np.isin(times, rows.time).any():
            where = "index" if periods.name is None else f"column {periods.name!r}"
            raise InputError(
                f"By its {where}, the scenario's table has no row in "
                f"{listing(map(past.calendar.text, times))}. Add rows, or drop those labels."
            )
        return rows
    order = pd.Series(rows.group).groupby(rows.group).cumcount().to_numpy()
    if order.max() >= max(len(times), len(np.unique(past.time)) - 1):
        raise InputError(
            f"The scenario's table has {order.max() + 1} rows for {len(times)} periods, and may "
            f"begin in the past. Give it the column {time!r}, or only the periods to forecast."
        )
    return replace(rows, time=times[0] + order, axis=past.axis)


def _groups(others: list[pd.Series], past: Rows) -> pd.Series | None:
    if not past.groups:
        return None
    for column in others:
        if column.name == "group":
            return column
        is_label = col.is_text(column) or (column.name is not None and column.duplicated().any())
        if is_label and pd.Series(col.as_names(column)).isin(past.groups).mean() > 0.5:
            return column
    return None


def _periods(others: list[pd.Series], past: Rows, times: np.ndarray) -> pd.Series | None:
    """Return the one column or level of the index that holds periods, if any does."""
    candidates = [column for column in others if column.name == "time"] or [
        column for column in others if _holds_periods(column, past, times)
    ]
    if not candidates and not past.groups:  # an index of numbers that do not rise is no row number
        candidates = [c for c in others if c.name is None and not c.is_monotonic_increasing]
    if len(candidates) < 2:
        return candidates[0] if candidates else None
    # Of a date and its year, the date. Two that place the rows differently cannot both be right.
    readable = {}
    for column in candidates:
        try:
            counts = read_times(column, col.row_locator(column.to_frame()), past.axis).counts
        except InputError:
            continue
        readable[counts.tobytes()] = column
    if len(readable) != 1:
        labels = listing(repr(column.name or "the index") for column in candidates)
        raise InputError(
            f"It is not clear which of {labels} holds the scenario's periods. Keep one column "
            f"that names each {past.calendar.unit}."
        )
    return next(iter(readable.values()))


def _holds_periods(column: pd.Series, past: Rows, times: np.ndarray) -> bool:
    values = column.dropna().drop_duplicates()
    if values.empty:
        return False
    if is_time_name(column.name) or slug(column.name) in ("quarter", "week", "day"):
        return True
    is_index = column.name is None
    if values.dtype.kind not in "iuf":  # labels that cannot be read are refused, not passed over
        return is_index or any(_looks_like_period(value) for value in values[:20])
    years = past.calendar.years(past.time)
    if years.max() < 1000:  # the data count steps, as row numbers also do
        return bool(np.isin(times, values).all())
    if values.min() > 100_000:
        return all(parse_period(value) for value in values)
    if values.between(years.min() - _YEARS_BEFORE, years.max() + _YEARS_AFTER).all():
        consecutive = np.ptp(values) <= len(values) - 1
        to_come = np.isin(np.floor(values), np.floor(past.calendar.years(times))).any()
        return bool(is_index or consecutive or to_come)
    return False


def _looks_like_period(value: object) -> bool:
    text = str(value)
    numbers = re.search(r"(?<!\d)(19|20)\d\d(?!\d)|\d[-/.]\d+[-/.]\d", text)
    return bool(numbers) or any(map(month_number, re.findall(r"[^\W\d_]+", text)))


# Turn a scenario for the regressors into the rows of the periods to forecast.

type Scenario = Mapping[str, Any] | pd.DataFrame
"""A table of future rows, or for each regressor one of: a constant, one value a period, values
labelled by period, "last", "last_year", {"growth": yearly rate}, a Forecast, or a mapping from each
group to one of these."""

IN_THE_TABLE = object()
"""A regressor's future: as far as the fitted table gives it, and then its last value."""


def future_rows(
    model: Family,
    past: Rows,
    horizon: int,
    scenario: Scenario | None,
    draws: int = 1,
    seed: int = 0,
) -> Rows:
    """Return each group's next `horizon` periods after the last that has an outcome.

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
    usable = list(dict.fromkeys([*model.inputs, *model.exposure_names, *sizes]))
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
    formulas = model.formulas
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
        """Return the groups that have not ended."""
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
        """Return the future from a table's rows. Without groups, they serve every group."""
        keys = time_column(self.model), group_column(self.model)
        given = read_future(table, names, self.past, self.times, *keys)
        future = self.grid(groups or given.groups or self.groups)
        group = np.zeros_like(future.group)
        if given.groups:
            group = pd.Index(given.groups).get_indexer(future.groups)[future.group]
        wanted = pd.MultiIndex.from_arrays([group, future.time])
        places = pd.MultiIndex.from_arrays([given.group, given.time]).get_indexer(wanted)
        remedy = "Add rows, or shorten the horizon."
        future.refuse(places < 0, "The scenario's table has no row", remedy)
        return replace(future, columns={name: given.columns[name][places] for name in names})

    def from_values(self, values: Mapping[str, Any]) -> Rows:
        columns = {}
        for name, value in values.items():
            paths = [self._path(name, given, group) for group, given in self._by_group(name, value)]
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
        matches = match_names(groups, list(keys), "group")
        if not matches:
            return [(group, value) for group in groups]
        if absent := [group for group in groups if group not in matches]:
            raise InputError(f"The scenario for {name!r} lacks {listing(absent)}.")
        return [(group, value[keys[matches[group]]]) for group in groups]

    def _path(self, name: str, value: Any, group: str) -> np.ndarray:
        """Return one group's future values: by period, or draws by periods."""
        past, times = self.past, self.times
        if isinstance(value, Forecast):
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
        """Return the group's latest row that has a value."""
        mine = self.past.group == (self.past.groups.index(group) if group else 0)
        return int(np.flatnonzero(mine & ~self.past.missing(name))[-1])

    def _a_year_before(self, name: str, group: str) -> np.ndarray:
        """Return the latest value at the same time of year, which later years repeat."""
        past, axis = self.past, self.past.calendar
        mine = (past.group == (past.groups.index(group) if group else 0)) & ~past.missing(name)
        history = past.take(mine)
        years = np.arange(1, np.ptp([*past.time, *self.times]) / axis.per_year + 2)
        earlier = np.round(self.times[:, None] - years * axis.per_year).astype(int)
        if axis.unit == "day" and axis.per_year > 360:  # the same date, whatever the leap years
            dates = pd.DatetimeIndex(axis.labels(self.times))
            days = [(dates - (dates - pd.DateOffset(years=int(k)))).days for k in years]
            earlier = self.times[:, None] - np.transpose(days)
        known = np.isin(earlier, history.time)
        if not known.any(axis=1).all():
            lacking = axis.text(self.times[~known.any(axis=1)][0])
            raise InputError(f"{name!r} has no value for {lacking} of an earlier year. Use 'last'.")
        latest = earlier[np.arange(len(earlier)), known.argmax(axis=1)]
        return history.columns[name][np.searchsorted(history.time, latest)]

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
