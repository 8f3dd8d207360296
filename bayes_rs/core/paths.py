"""The inside of a forecast: its cells, and how they are added up."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_rs.core.inference import Inference
from bayes_rs.core.results import Result, Source
from bayes_rs.deferred import sparse, xr
from bayes_rs.errors import InputError, listing
from bayes_rs.tables.axis import TimeAxis
from bayes_rs.tables.names import find_name
from bayes_rs.tables.totals import (
    AMOUNT,
    Kind,
    add_up,
    classes_of,
    refuse_a_rate,
    repeated_sizes,
    sums_into,
)

# An outcome by period and group, where a cell is a final figure, or draws, or nothing.

# The most draws-by-cells values that are added up at once.
_BLOCK = 2_000_000


@dataclass(frozen=True, eq=False)
class Cells:
    """An outcome by period and group, where a cell is a final figure, draws or nothing.

    All but `draws` are periods by groups.
    """

    figures: np.ndarray
    """NaN where a cell is not final."""
    columns: np.ndarray
    """Which column of `draws` a cell has, or -1. A figure with bounds of its own has both."""
    draws: np.ndarray
    estimated: np.ndarray
    """The share of a cell that stands for past figures which are missing, late or provisional."""
    nothing: np.ndarray
    """Where the group did not exist."""

    @classmethod
    def from_figures(cls, figures: np.ndarray, draws: int) -> Cells:
        """Return cells that have figures and no draws."""
        shape = figures.shape
        none = np.full(shape, -1), np.empty((draws, 0)), np.zeros(shape), np.zeros(shape, bool)
        return cls(figures, *none)

    def take(self, periods: Any = slice(None), groups: Any = slice(None)) -> Cells:
        names = ("figures", "columns", "estimated", "nothing")
        return replace(self, **{name: getattr(self, name)[periods][:, groups] for name in names})

    def compacted(self) -> Cells:
        """Return the cells without the draws that none of them uses."""
        drawn, columns = self.columns >= 0, np.full(self.columns.shape, -1)
        columns[drawn] = np.arange(drawn.sum())
        return replace(self, columns=columns, draws=self.draws[:, self.columns[drawn]])

    def divided(self, by: float) -> Cells:
        return replace(self, figures=self.figures / by, draws=self.draws / by)

    def times(self, factors: np.ndarray) -> Cells:
        """Return draws for every cell, multiplied by those. The final figures are kept too."""
        has_a_value = (self.columns >= 0) | ~np.isnan(self.figures)
        columns = np.where(has_a_value, np.arange(has_a_value.size).reshape(has_a_value.shape), -1)
        return replace(self, columns=columns, draws=np.nan_to_num(self.values()) * factors)

    def unknown_until(self, period: int) -> Cells:
        early = np.arange(len(self.figures))[:, None] < period
        figures, columns = np.where(early, np.nan, self.figures), np.where(early, -1, self.columns)
        return replace(self, figures=figures, columns=columns)

    def values(self, cells: Any = slice(None), draws: slice = slice(None)) -> np.ndarray:
        """Return draws by those cells, which are numbered period by period. Nothing counts as 0."""
        columns, nothing = self.columns.ravel()[cells], self.nothing.ravel()[cells]
        result = np.tile(self.figures.ravel()[cells], (len(self.draws[draws]), 1))
        result[:, columns >= 0] = self.draws[draws][:, columns[columns >= 0]]
        result[:, nothing] = 0
        return result

    @property
    def _means(self) -> np.ndarray:
        means = np.where(self.nothing, 0, self.figures).ravel()
        drawn = ((self.columns >= 0) & ~self.nothing).ravel() & np.isnan(means)
        means[drawn] = self.draws.mean(axis=0)[self.columns.ravel()[drawn]]
        return means

    def added(
        self,
        periods: Any,
        groups: Any,
        kind: Kind = AMOUNT,
        sizes: Cells | None = None,
        repeated: np.ndarray | bool = False,
    ) -> Cells:
        """Add the cells up, draw by draw, by matrices of new periods and groups by present ones."""
        into, shape = sparse.kron(periods, groups, "csr"), (periods.shape[0], groups.shape[0])
        into.eliminate_zeros()
        means, sized = self._means, None if sizes is None else sizes._means
        again = np.broadcast_to(repeated, self.figures.shape).ravel()
        totals = add_up(means, into, kind, sized, again)
        nothing = add_up(1.0 * ~self.nothing.ravel(), into) == 0
        drawn = add_up(1.0 * (self.columns >= 0).ravel(), into) > 0
        drawn &= ~np.isnan(totals) & ~nothing
        is_open = add_up(1.0 * (np.isnan(self.figures) & ~self.nothing).ravel(), into) > 0
        wanted = into[np.flatnonzero(drawn)]
        used = np.unique(wanted.indices)
        blocks, step = [], max(_BLOCK // max(len(used), 1), 1)
        for first in range(0, len(self.draws), step):
            block = slice(first, first + step)
            weights = None if sizes is None else sizes.values(used, block)
            blocks.append(
                add_up(self.values(used, block), wanted[:, used], kind, weights, again[used])
            )
        amounts = abs(means if sized is None else means * sized)
        with np.errstate(invalid="ignore"):
            share = add_up(amounts * self.estimated.ravel(), into) / add_up(amounts, into)
        return Cells(
            np.where(is_open | nothing, np.nan, totals).reshape(shape),
            np.where(drawn, np.cumsum(drawn) - 1, -1).reshape(shape),
            np.concatenate(blocks),
            np.nan_to_num(share).reshape(shape),
            nothing.reshape(shape),
        )


# The inside of a forecast: its cells, and how they are added up.


@dataclass(frozen=True, eq=False, repr=False)
class Paths(Result):
    """The inside of a `Forecast`, which families and analyses use."""

    draws: xr.DataArray
    """Paths on the natural scale, with dims chain, draw, time, and group if there are groups."""
    history: xr.DataArray
    """The final figures before them, by time and group. It has the groups that ended too."""
    axis: TimeAxis
    others: Mapping[str, Self] = field(default_factory=dict)
    exposure: str | None = None
    """Which of the others is the traffic that drives this outcome."""
    excluded: frozenset[int] = frozenset()
    """The past periods that the model was told to pass over."""
    group_parts: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """Where several columns name a group: for each of them, each group's value."""
    kind: Kind = AMOUNT
    denominator: Self | None = None
    """Of a ratio, in the same periods and groups."""
    gaps: Cells | None = None
    """Of the past and the future: joint draws of the past cells that are not final."""
    late: Mapping[str, str] = field(default_factory=dict)
    """The last period of each group whose figures stop early, unless it has ended."""
    sums: Sequence[str] = ()
    """The groups that totals leave out, as `Rows` has them."""
    unfitted: Sequence[str] = ()
    """The groups that have figures but no forecast, as `Rows` has them."""
    unrecorded: frozenset[int] = frozenset()
    """The months or quarters that a year's total leaves out, as `Rows` has them."""
    held: str = ""
    """Of a ratio: a note on any denominator that is held at its last value."""
    pooled_over: str = ""
    """Of a ratio by year: the period, such as "month", that it is the average rate of."""
    ended: Mapping[str, int] = field(default_factory=dict)
    """The last year of each group that ended, where no other began in its place."""
    notes: tuple[str, ...] = ()
    """What was guessed, estimated or left out in adding it up."""
    source: Source | None = None
    scenario: Mapping[str, Any] = field(default_factory=dict)
    """The future of each regressor, where that was given by name."""
    measures: tuple[str, ...] = ()
    """The names of those that a plan has applied to it."""
    selected: str = ""
    """The group that it is of, if it was taken from a forecast of several."""

    @property
    def name(self) -> str:
        return str(self.draws.name)

    @property
    def outcomes(self) -> list[str]:
        return [self.name, *self.others]

    @property
    def groups(self) -> list[str]:
        return self.draws["group"].to_numpy().tolist() if "group" in self.draws.dims else []

    def for_report(self, inference: Inference) -> Result:
        super().for_report(inference)
        if self.source and self.source.end != (end := Source.from_fit(inference).end):
            raise InputError(
                f"The forecast is from a table that ends in {self.source.end}, and the fit's ends "
                f"in {end}. Give this fit's own forecast."
            )
        return self

    @property
    def in_an_average_period(self) -> str:
        """Return the words that say which period a yearly rate is the average of.

        A month's deaths per person are a twelfth of a year's.
        """
        return self.pooled_over and f" in an average {self.pooled_over}"

    @property
    def times(self) -> np.ndarray:
        return np.array([self.axis.locate(label) for label in self.draws["time"].to_numpy()])

    @property
    def past_times(self) -> np.ndarray:
        return np.arange(-len(self.history), 0) + self.axis.locate(self.draws["time"].to_numpy()[0])

    @property
    def _every_time(self) -> np.ndarray:
        return np.append(self.past_times, self.times)

    @property
    def every_group(self) -> list[str]:
        """Return the names of the groups, with those that have ended."""
        return self.history["group"].to_numpy().tolist() if self.groups else []

    @property
    def _continuing(self) -> np.ndarray:
        return pd.Index(self.every_group or [""]).get_indexer(self.groups or [""])

    @property
    def _each_group(self) -> Any:
        return sums_into(np.arange(max(len(self.every_group), 1)))

    @property
    def _gaps(self) -> Cells:
        shape = len(self.history) + self.draws.sizes["time"], max(len(self.every_group), 1)
        count = self.draws.sizes["chain"] * self.draws.sizes["draw"]
        return self.gaps or Cells.from_figures(np.full(shape, np.nan), count)

    @property
    def past(self) -> Cells:
        gaps = self._gaps.take(slice(len(self.history)))
        return replace(gaps, figures=self.history.to_numpy().reshape(gaps.figures.shape))

    @property
    def cells(self) -> Cells:
        """Return the cells of the past, and then of the future."""
        gaps, past = self._gaps, len(self.history)
        paths = self.draws.transpose("chain", "draw", "time", ...).to_numpy()
        paths = paths.reshape(len(gaps.draws), -1)
        figures, columns = np.full(gaps.figures.shape, np.nan), gaps.columns.copy()
        numbers = np.arange(paths.shape[1]).reshape(len(figures) - past, -1)
        figures[:past] = self.past.figures
        columns[past:, self._continuing] = gaps.draws.shape[1] + numbers
        return replace(gaps, figures=figures, columns=columns, draws=np.hstack([gaps.draws, paths]))

    def over_groups(self, by: str | None = None) -> Self:
        """Add up the groups as `total` does, but keep the notes and do not warn of them."""
        if by is not None and not self.group_parts:
            raise InputError("`by` needs a model whose `group` is several columns.")
        if not self.groups:
            return self
        refuse_a_rate(self.kind, self.name, "groups", "Or take one group at a time.")
        by = by and str(find_name(by, list(self.group_parts)))
        counted = [group for group in self.every_group if group not in self.sums]
        codes, names = classes_of(counted, self.group_parts[by] if by else None)
        classes = pd.Series(codes, counted).reindex(self.every_group, fill_value=-1).to_numpy()
        repeated, sizes = np.zeros(len(classes), bool), self.denominator
        if sizes:
            repeated = repeated_sizes(
                sizes.past.figures, classes, self.every_group, self.group_parts
            )
        matrices = sums_into(np.arange(len(self._every_time))), sums_into(classes, len(names))
        total = self._added(
            *matrices, self.axis, self._every_time, len(self.history), names, repeated
        )
        late = [f"{name} ({last})" for name, last in self.late.items() if name in counted]
        return replace(total, group_parts={}, late={}, sums=(), unfitted=())._noting(
            self.unfitted
            and f"The total leaves out {listing(self.unfitted, 50)}, which could not be fitted.",
            repeated.any()
            and f"Groups that share a name and their {sizes and sizes.name} count it only once.",
            late
            and f"The figures of {listing(late, 50)} stop early, so the total takes an estimate "
            "for the periods since. If a group is not late but has ended, as in a merger, give the "
            "model ended={group: its last period}.",
        )

    def by_year(self) -> Self:
        """Add up each year as `annual` does, but keep the notes and do not warn of them."""
        axis, times = self.axis, self._every_time
        if axis.unit == "year":
            return self
        refuse_a_rate(self.kind, self.name, "a year", "Or take its average, with `rolling`.")
        # With one more period at each end, whose years are the ones that are not whole.
        years, shares = axis.year_shares(np.arange(times[0] - 1, times[-1] + 2))
        whole = np.arange(years[0] + 1 + (shares[0] < 1), years[-1])
        weights = np.where(years == whole[:, None], shares, 0.0)
        weights = np.where(years + 1 == whole[:, None], 1 - shares, weights)[:, 1:-1]
        is_unrecorded = np.isin(times % axis.per_year, list(self.unrecorded))
        weights[:, is_unrecorded] = 0
        # A year whose last period is late or provisional is not over either.
        is_open = (self.past.columns[-1] >= 0) & np.isnan(self.past.figures[-1])
        to_come = weights[:, len(self.history) - is_open.any() :].any(axis=1)
        if not to_come.any():
            raise InputError("The forecast does not reach the end of a year. Lengthen the horizon.")
        into, past = sparse.csr_array(weights), int((~to_come).sum())
        years_added = self._added(into, self._each_group, axis.yearly, whole, past, None)
        excluded = np.isin(times, list(self.excluded))
        counted = [axis.text(time) for time in times[excluded & weights[to_come].any(axis=0)]]
        touched = frozenset(whole[weights[:, excluded].any(axis=1)].tolist())
        pooled = axis.unit if self.denominator else ""
        return replace(
            years_added, excluded=touched, pooled_over=pooled, unrecorded=frozenset()
        )._noting(
            self.unrecorded
            and f"The table has only {axis.per_year - len(self.unrecorded)} {axis.unit}s of each "
            "year, and a year's total is of those.",
            counted
            and f"The model excludes {listing(counted)}, but the year's total counts those figures "
            "as final. If they are incomplete, give `complete=` instead, or remove them.",
            (weights % 1).any()
            and f"A {axis.unit} that spans two years is shared between them by its days.",
        )

    def _noting(self, *notes: Any) -> Self:
        given = [*self.notes, self.held, *notes]
        return replace(self, notes=tuple(dict.fromkeys(filter(None, given))))

    def _added(
        self,
        periods: Any,
        groups: Any,
        axis: TimeAxis,
        times: np.ndarray,
        past: int,
        names: list[str] | None,
        repeated: np.ndarray | bool = False,
    ) -> Self:
        """Add up this outcome and its denominator, by matrices of new periods and groups."""
        sizes = self.denominator
        cells = self.cells.added(
            periods, groups, self.kind, sizes.cells if sizes else None, repeated
        )
        total = self.holding(cells, axis, times, past, names)
        once = sparse.csr_array(groups * np.logical_not(repeated))
        sizes = sizes and sizes._added(periods, once, axis, times, len(total.history), names)
        return replace(total, denominator=sizes)

    def holding(
        self,
        cells: Cells,
        axis: TimeAxis,
        times: np.ndarray,
        past: int,
        names: list[str] | None = None,
    ) -> Self:
        """Return this outcome with other cells.

        A period with a gap that has no draws becomes past.
        """
        unknown = np.isnan(cells.figures) & (cells.columns < 0) & ~cells.nothing
        past = max(past, int(np.flatnonzero(unknown.any(axis=1)).max(initial=-1)) + 1)
        if past == len(times):
            raise InputError("That takes in past periods that have no value. Lengthen the horizon.")
        names = self.every_group if names is None else [name for name in names if name]
        arrays = arrays_of(self.name, self.draws.shape[:2], cells, axis.labels(times), past, names)
        return replace(self, **arrays, axis=axis, others={}, exposure=None)

    def with_values(self, name: str, values: np.ndarray) -> Self:
        """Return another outcome in the same cells, from its draws by periods by groups."""
        gaps, past = self._gaps, len(self.history)
        future = values[:, past:].reshape(len(values), -1)
        columns = np.full(gaps.columns.shape, -1)
        columns[past:] = np.arange(future.shape[1]).reshape(-1, columns.shape[1])
        draws = np.broadcast_to(future, (len(gaps.draws), future.shape[1]))
        cells = Cells(values[0], columns, draws, np.zeros(columns.shape), gaps.nothing)
        labels, shape = self.axis.labels(self._every_time), self.draws.shape[:2]
        arrays = arrays_of(name, shape, cells, labels, past, self.every_group)
        return type(self)(**arrays, axis=self.axis, group_parts=self.group_parts)


def arrays_of(
    name: str, shape: Sequence[int], cells: Cells, labels: Any, past: int, groups: list[str]
) -> dict[str, Any]:
    """Return a forecast's `draws`, `history` and `gaps`."""
    going_on = ~cells.nothing[past:].all(axis=0)
    values = cells.take(slice(past, None), going_on).values()
    names = np.array(groups or [""])
    coords = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    coords |= {"time": labels[past:], "group": names[going_on]}
    values = values.reshape(*shape, -1, going_on.sum())
    arrays = [
        xr.DataArray(values, coords, tuple(coords), name=name),
        xr.DataArray(cells.figures[:past], {"time": labels[:past], "group": names}, name=name),
    ]
    draws, history = (a if groups else a.squeeze("group", drop=True) for a in arrays)
    columns = np.where(np.arange(len(labels))[:, None] < past, cells.columns, -1)
    return {"draws": draws, "history": history, "gaps": replace(cells, columns=columns).compacted()}
