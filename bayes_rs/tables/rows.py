"""The validated rows that a model sees: its columns as arrays, with their periods and groups."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError, listing
from bayes_rs.tables.axis import TimeAxis
from bayes_rs.tables.periods import parse_period
from bayes_rs.tables.provenance import locator
from bayes_rs.tables.totals import AMOUNT, Kind

type Edit = Callable[[np.ndarray, "Rows"], Any]
"""Gives other values for a column or an expression, from its own and from their rows."""


@dataclass(frozen=True)
class Search:
    """What a model found in its rows before sampling."""

    marks: tuple[Any, ...] = ()
    """Its breaks and freak periods."""
    bursts: Mapping[str, float] = field(default_factory=dict)
    """The dispersion of each group whose counts come in bursts."""
    counted: bool = False
    """Whether it is of logged counts, which have the Poisson's noise too."""
    mean_counts: Sequence[float] = ()
    """For each fitted row, the rough mean that its count's likelihood is approximated about."""
    log_variances: Sequence[float] = ()
    """In a panel: how uncertain the logarithm of each of those means is."""
    earlier_priors: bool = False
    neighbours: Sequence[Sequence[int]] | None = None
    """Of a saved fit: the pairs of areas that were taken for neighbours, as two lists."""


@dataclass(frozen=True, eq=False)
class Rows:
    """One entry an observation. An outcome of NaN marks a row that is to be predicted.

    Whatever a model scales to the data, it scales to the `known` rows, so that adding rows to
    predict changes nothing about the model. A numeric column may have a leading axis of draws,
    when a scenario is itself uncertain.
    """

    columns: Mapping[str, np.ndarray]
    position: np.ndarray
    """Where each row stands in the table that it came from."""
    index: pd.Index
    outcome: np.ndarray
    time: np.ndarray
    group: np.ndarray
    measure: np.ndarray
    """Which of `measures` a row observes: 0 unless the model has several series."""
    axis: TimeAxis | None = None
    groups: tuple[str, ...] = ()
    measures: tuple[str, ...] = ()
    group_parts: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """Where several columns name a group: for each of them, each group's value."""
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The order of the categories, for columns where the user gave one."""
    notes: tuple[str, ...] = ()
    """What was left out or guessed, and why."""
    decisions: tuple[str, ...] = ()
    """Those of the notes that say what was done about the figures, which a report opens with."""
    unfitted: tuple[str, ...] = ()
    """The groups that have figures, but no row that the model can use."""
    unused: frozenset[str] = frozenset()
    """The names of the table's other columns, which no name in the model can then stand for."""
    set_aside: "Rows | None" = None
    """Rows with an outcome that were excluded, or that lack a regressor. They are still history."""
    table: "Rows | None" = None
    """Every row that was read, with an outcome or not, for the terms that look back."""
    excluded: frozenset[int] = frozenset()
    """The periods that the user excluded."""

    to_predict: np.ndarray | None = None
    """Which rows have an outcome that only stands in for a NaN."""
    kind: Kind = AMOUNT
    """What the main outcome is, which says how it adds up."""
    edits: Mapping[str, Edit] = field(default_factory=dict)
    """What the rows to predict have in place of some expressions' values, by their `key`."""
    file_rows: str = ""
    """What `file_rows.locator` needs to name rows as their file numbers them."""

    shares: pd.DataFrame | None = None
    """By group and period: the `low` and `high` share of a provisional count that is in so far."""
    ends: Mapping[str, int] = field(default_factory=dict)
    """The last period of each group that has ended."""
    starts: Mapping[str, int] = field(default_factory=dict)
    """The first period of each group that took the place of others."""
    unrecorded: frozenset[int] = frozenset()
    """The places in the year, from 0, of the months or quarters that no year has."""
    ahead: "Rows | None" = None
    """The table's rows after the last outcome, which may hold the regressors' future."""
    logarithms: Mapping[str, float] = field(default_factory=dict)
    """The regressors that are logarithms already, each with its base."""
    parts: tuple[str, ...] = ()
    """The columns that are parts of the outcome, from the largest."""
    sizes: pd.DataFrame | None = None
    """Periods by groups of the column that the groups are compared per unit of."""
    population: float | None = None
    """The latest, where a saturation is given per person."""
    search: Search = field(default_factory=Search)
    shapes: np.ndarray | None = None
    """Each row's geometry in well-known binary, or None, where the table has any."""
    crs: str = ""
    """Their projection, if it is known."""
    earlier_rules: bool = False
    """Whether they are of a fit of format 1, 2 or 3, whose table was taken as it stood."""
    sums: tuple[str, ...] = ()
    """Of such a fit: the groups that are the sum of others, which totals leave out."""

    def __len__(self) -> int:
        return len(self.outcome)

    @property
    def known(self) -> np.ndarray:
        return ~(np.isnan(self.outcome) if self.to_predict is None else self.to_predict)

    def with_stand_ins(self) -> Self:
        """Return the rows with a number as the outcome of each to predict, still not `known`."""
        outcome = np.where(self.known, self.outcome, self.outcome[self.known][0])
        return replace(self, outcome=outcome, to_predict=~self.known)

    @property
    def name(self) -> str:
        """Return the name of the main outcome."""
        return self.measures[0]

    @property
    def naming_column(self) -> str | None:
        """Return the column of groups that names each by itself, as `country` does, if any."""
        parts = reversed(list(self.group_parts.items()))
        return next((key for key, x in parts if len(set(x.values())) == len(x)), None)

    @property
    def calendar(self) -> TimeAxis:
        if self.axis is None:
            raise InputError("This needs a time column: give the model `time=`.")
        return self.axis

    @property
    def steps(self) -> np.ndarray:
        """Return the periods since the row before, and -1 at each group's first row."""
        steps = np.diff(self.time, prepend=0).astype(np.int64)
        return np.where(np.diff(self.group, prepend=-1) != 0, -1, steps)

    def locate(self, mask: np.ndarray) -> str:
        """Name the masked rows, by period where there is one."""
        if self.axis is None:
            return locator(self.index, self.file_rows)(mask)
        names = [
            (f"{self.groups[group]} " if self.groups else "") + self.axis.text(time)
            for group, time in zip(self.group[mask], self.time[mask], strict=True)
        ]
        return listing(dict.fromkeys(names))

    def refuse(self, mask: np.ndarray, problem: str, remedy: str) -> None:
        """Raise an InputError that names the masked rows, if there are any."""
        mask = mask.reshape(-1, len(self)).any(axis=0)
        if mask.any():
            raise InputError(f"{problem} in {self.locate(mask)}. {remedy}")

    def positive(self, name: str, *, zero: bool = False) -> np.ndarray:
        """Return a column whose values must all be above 0, or at 0 if `zero` allows it."""
        values = self.columns[name]
        self.refuse(
            values < 0 if zero else values <= 0,
            f"Column {name!r} is {'negative' if zero else 'zero or negative'}",
            "Correct the value, or empty the cell if it is missing.",
        )
        return values

    def group_means(self, values: np.ndarray) -> np.ndarray:
        """Return each group's mean over its known rows: 0 for a group that has none."""
        group, count = self.group[self.known], max(len(self.groups), 1)
        sums = np.bincount(group, values[self.known], count)
        return sums / np.maximum(np.bincount(group, minlength=count), 1)

    def within_groups(self, columns: np.ndarray) -> np.ndarray:
        """Return a matrix of rows by columns, less each group's means."""
        means = np.array([self.group_means(column) for column in columns.T])
        return columns - means.T[self.group] if columns.size else columns

    def keys(self) -> pd.DataFrame:
        """Return what identifies each row, under the user's own index."""
        keys = {}
        if self.axis:
            keys["time"] = self.axis.labels(self.time)
        if self.groups:
            keys["group"] = np.array(self.groups, dtype=object)[self.group]
        if len(self.measures) > 1:
            keys["series"] = np.array(self.measures, dtype=object)[self.measure]
        return pd.DataFrame(keys, index=self.index)

    def series(self) -> dict[str, np.ndarray]:
        """Return the row numbers of each separate series, by its group's or measure's name."""
        codes, names = (self.group, self.groups) if self.groups else (self.measure, self.measures)
        order = np.argsort(codes, kind="stable")
        parts = np.split(order, np.cumsum(np.bincount(codes, minlength=len(names)))[:-1])
        return dict(zip(names, parts, strict=True))

    def take(self, which: np.ndarray) -> Self:
        return replace(
            self,
            columns={name: values[..., which] for name, values in self.columns.items()},
            index=self.index[which],
            to_predict=None if self.to_predict is None else self.to_predict[which],
            shapes=None if self.shapes is None else self.shapes[which],
            **{name: getattr(self, name)[which] for name in _ARRAYS},
        )

    def only(self, names: Iterable[str]) -> Self:
        return replace(self, columns={name: self.columns[name] for name in names})

    def first_draw(self) -> Self:
        """Return these rows with one value in each cell, where a scenario gave draws."""
        first = {name: np.atleast_2d(values)[0] for name, values in self.columns.items()}
        return replace(self, columns=first)

    def extent(self) -> str:
        text = f"{len(self):,} observations of {listing(self.measures)}"
        if self.groups:
            text += f" in {len(self.groups):,} groups"
        if self.axis:
            first, last = self.axis.text(self.time.min()), self.axis.text(self.time.max())
            text += f", by {self.axis.unit} from {first} to {last}"
        if self.excluded:
            text += f", leaving out {listing(map(self.calendar.text, sorted(self.excluded)))}"
        return text + "."

    def in_time_order(self) -> Self:
        return self.take(np.lexsort((~self.known, -self.measure, self.time, self.group)))

    def join(self, other: Self) -> Self:
        """Return these rows, then the other's. Groups that are new come after the present ones."""
        groups = tuple(dict.fromkeys(self.groups + other.groups))
        if groups:
            codes = pd.Index(groups).get_indexer(other.groups)
            other = replace(other, group=codes[other.group])
        columns = {}
        for name, added in other.columns.items():
            present = np.broadcast_to(self.columns[name], (*added.shape[:-1], len(self)))
            columns[name] = np.concatenate([present, added], axis=-1)
        arrays: dict = {n: np.append(getattr(self, n), getattr(other, n)) for n in _ARRAYS}
        if self.shapes is not None:
            added = np.full(len(other), None) if other.shapes is None else other.shapes
            arrays["shapes"] = np.append(self.shapes, added)
        index = self.index.append(other.index)
        parts = {
            key: {**other.group_parts.get(key, {}), **x} for key, x in self.group_parts.items()
        }
        return replace(
            self, columns=columns, groups=groups, group_parts=parts, index=index, **arrays
        )

    def without(self, periods: Sequence[object]) -> Self:
        history, excluded = self.with_set_aside(), set[int]()
        for period in periods:
            first, last = self.calendar.locate(period), self.calendar.locate(period, end=True)
            excluded.update(history.time[(first <= history.time) & (history.time <= last)].tolist())
        if not excluded:
            return self
        odd = np.isin(self.time, list(excluded))
        if empty := [name for name, series in self.series().items() if odd[series].all()]:
            raise InputError(f"`exclude` leaves no row of {listing(empty)}.")
        aside = self.take(odd).with_set_aside()
        return replace(self.take(~odd), set_aside=aside, excluded=frozenset(excluded))

    def with_set_aside(self) -> "Rows":
        if self.set_aside is None:
            return self
        return replace(self.join(self.set_aside).in_time_order(), set_aside=None)

    def missing(self, name: str) -> np.ndarray:
        return pd.isna(self.columns[name]).reshape(-1, len(self)).any(axis=0)

    def in_groups_of(self, other: "Rows") -> Self:
        """Return those of these rows whose group the other has, numbered as it numbers them."""
        if not self.groups:
            return self
        codes = pd.Index(other.groups).get_indexer(self.groups)[self.group]
        return replace(self, group=codes, groups=other.groups).take(codes >= 0)

    def complete(self, names: Iterable[str], wanted: np.ndarray | None = None) -> Self:
        """Leave out the rows that lack a value in these columns, and say so in the notes.

        Rows that are not `wanted` go without a note.
        """
        notes = list(self.notes)
        keep = np.ones(len(self), bool) if wanted is None else wanted.copy()
        for name in names:
            lacking = self.missing(name) & keep
            if lacking.any():
                notes.append(
                    f"{name!r} is missing in {lacking.sum()} of {len(self)} rows, which are "
                    f"{'treated as gaps' if self.axis else 'left out'}: {self.locate(lacking)}."
                )
            keep &= ~lacking
        if not keep.any():
            raise InputError(f"No row is complete. {' '.join(notes)}")
        return replace(self, notes=tuple(notes)).keeping(keep)

    def keeping(self, keep: np.ndarray) -> Self:
        """Return those rows, without any group that is left with none."""
        notes = list(self.notes)
        used, codes = np.unique(self.group[keep], return_inverse=True)
        groups = tuple(self.groups[code] for code in used) if self.groups else ()
        if empty := [name for name in self.groups if name not in groups]:
            notes.append(f"No usable row, so not in the fit: {listing(empty, 50)}.")
        return replace(self.take(keep), group=codes, groups=groups, notes=tuple(notes))


_ARRAYS = ("position", "outcome", "time", "group", "measure")


def spanned(rows: Rows, period: Any) -> np.ndarray:
    """Return the periods of the data in a user's period. A year's weeks are those of its total."""
    axis, named = rows.calendar, parse_period(period)
    times = np.arange(axis.locate(period), axis.locate(period, end=True) + 1)
    if axis.unit == "week" and named and named.unit == "year":
        return times[axis.year_shares(times)[0] == named.start.year]
    return times
