"""Examine a table for what is clear enough to act on, each thing in its turn."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.core.family import Family, Provisional
from bayes_rs.errors import InputError, listing
from bayes_rs.formulas.doubts import columns_of_logarithms
from bayes_rs.formulas.expressions import Expression, is_intervention
from bayes_rs.formulas.outcomes import kind_of
from bayes_rs.tables.columns import as_names, find_column
from bayes_rs.tables.coverage import (
    DOUBTFUL,
    Ending,
    endings,
    groups_named,
    idle_stretches,
    is_nearly_a_sum,
    mergers,
    shares_of,
    sums_of_others,
)
from bayes_rs.tables.names import natural_order
from bayes_rs.tables.provenance import Provenance, Question
from bayes_rs.tables.records import refuse_stray_dates
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import Kind
from bayes_rs.wording import number

# The decisions about a table, which its parts and its saved fit are read by.

type Cell = tuple[str, int]
"""A group's name, or "" in a single series; and a period."""


@dataclass(frozen=True)
class Settlement:
    """What was decided about a table. It holds only what JSON can."""

    kind: Kind
    sums: tuple[str, ...] = ()
    """The groups that are the sum of others, and are not fitted."""
    gaps: tuple[Cell, ...] = ()
    """The figures that are unfinished, or are zeros for want of records."""
    ends: Mapping[str, int] = field(default_factory=dict)
    """The last period of each group that merged, split or was renamed."""
    split_off: tuple[str, ...] = ()
    """The groups that began as a part of another."""
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The categories whose first level had no event, in an order that starts with another."""
    logarithms: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    """A line for each thing that was done."""

    def __deepcopy__(self, memo: object) -> Settlement:
        return self  # pandas copies a table's `attrs` at every step

    def as_data(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Settlement:
        gaps = tuple((group, time) for group, time in data["gaps"])
        levels = {name: tuple(order) for name, order in data["levels"].items()}
        sums, notes, kind = tuple(data["sums"]), tuple(data["notes"]), Kind(**data["kind"])
        split_off = tuple(data["split_off"])
        return cls(kind, sums, gaps, data["ends"], split_off, levels, data["logarithms"], notes)


# A series' outcome as periods by groups, while it is examined.


class OutcomeGrid:
    """The outcome as periods by groups, from which each finding is taken out in turn."""

    def __init__(self, model: Family, table: pd.DataFrame, rows: Rows, notes: list[str]) -> None:
        self.model, self.table, self.rows, self.notes = model, table, rows, notes
        self.axis, self.gaps = rows.calendar, list[Cell]()
        if not rows.earlier_rules:
            refuse_stray_dates(self.axis.years(rows.time), rows.locate, model.accept)
        self.figures = self.by_period(rows.outcome)

    def by_period(self, values: np.ndarray) -> pd.DataFrame:
        rows = self.rows
        times = np.arange(rows.time.min(), rows.time.max() + 1)
        cells = np.full((len(times), max(len(rows.groups), 1)), np.nan)
        cells[rows.time - times[0], rows.group] = values
        table = pd.DataFrame(cells, times, list(rows.groups) or [""])
        return table.iloc[:, np.unique(rows.group)]

    def take_out(self, cells: np.ndarray) -> None:
        periods, groups = np.nonzero(cells & self.figures.notna().to_numpy())
        self.gaps += zip(
            self.figures.columns[groups], self.figures.index[periods].tolist(), strict=True
        )
        self.figures = self.figures.mask(cells)

    def span(self, times: Any) -> str:
        return " to ".join(dict.fromkeys(map(self.axis.text, (min(times), max(times)))))

    def declared(self) -> pd.DataFrame:
        """Return 1 in the cells whose share `complete` gives, even if that is the whole."""
        rows, complete = self.rows, self.model.complete
        if isinstance(complete, str):
            return self.by_period(find_column(self.table, complete).notna().iloc[rows.position])
        return self.by_period(np.isin(rows.time, [self.axis.locate(key) for key in complete]))

    @cached_property
    def regressors(self) -> list[np.ndarray]:
        """Return the values of the model's other columns, such as traffic, and of its steps."""
        rows, model = self.rows, self.model
        columns = [rows.columns[name] for name in (*model.inputs, *model.outcomes[1:])]
        factors = (factor for formula in model.formulas for factor in formula.factors)
        for source in (source for factor in factors for source in factor.sources):
            if source.function in ("step", "window", "pulse"):
                with contextlib.suppress(InputError):  # which is raised later, with its context
                    columns.append(source.values(rows))
        return columns

    @cached_property
    def jumps(self) -> pd.DataFrame:
        return self.jumps_in(self.regressors)

    def jumps_in(self, columns: list[np.ndarray]) -> pd.DataFrame:
        """Return 1 where any of them jumps as it seldom does, as at a law's beginning."""
        changes = self.by_period(np.zeros(len(self.rows)))
        for values in columns:
            numbers = pd.factorize(values)[0] if values.dtype == object else values
            levels = self.by_period(numbers).ffill()
            steps = levels.diff().abs()
            jumps = (steps > 4 * steps.quantile(0.75)) & (steps > 0.15 * levels.shift().abs())
            changes = changes.mask(jumps & (jumps.sum() <= 4), 1.0)
        return changes.fillna(0)


# Figures that are not what happened: unfinished periods, and zeros for want of records.


def find_stopped_records(grid: OutcomeGrid) -> None:
    declared = grid.declared().reindex_like(grid.figures).eq(1).to_numpy()
    idle = idle_stretches(grid.figures.to_numpy()) & ~declared
    # Zeros that begin or end with a law are what it did.
    changes = grid.jumps.rolling(3, 1, center=True).max().reindex_like(grid.figures).eq(1)
    idle[:, (idle & changes.to_numpy()).any(axis=0)] = False
    if not idle.any():
        return
    spans = [
        " ".join(filter(None, [group, grid.span(grid.figures.index[cells])]))
        for group, cells in zip(grid.figures, idle.T, strict=True)
        if cells.any()
    ]
    grid.notes.append(
        f"{grid.rows.name} is 0 where there seem to be no records, so these are gaps: "
        f"{listing(spans)}. If the zeros are true, give accept=['stopped_records']."
    )
    grid.take_out(idle)


def find_part_periods(grid: OutcomeGrid) -> None:
    """Take out the periods that the crash records were seen to cover only in part."""
    partial = Provenance.from_table(grid.table).part_periods
    if not partial:
        return
    is_part = np.array([grid.axis.text(time) in partial for time in grid.figures.index])
    cells = is_part[:, None] & grid.declared().reindex_like(grid.figures).eq(0).to_numpy()
    if cells.any():
        periods = [grid.axis.text(time) for time in grid.figures.index[cells.any(axis=1)]]
        grid.notes.append(f"The records cover only part of {listing(periods)}, which is left out.")
        grid.take_out(cells)


def find_low_ends(grid: OutcomeGrid, kind: Kind, ends: Mapping[str, int]) -> None:
    """Take out last and first figures that are far too low, of a group or of all together."""
    rows, exposure = grid.rows, np.exp(_log_exposure(grid))
    scale = shares_of(rows).middle * exposure / rows.group_means(exposure)[rows.group]
    figures = grid.figures / grid.by_period(scale)[grid.figures.columns]
    are_counts = kind.of != "rate" and not kind.column and (rows.outcome % 1 == 0).mean() > 0.5
    going_on = figures.drop(columns=list(ends))  # a group that ended may rightly end low
    for which, ordered in (("last", going_on), ("first", figures.iloc[::-1])):
        if ordered.notna().any(axis=None):
            _find_low_end(grid, ordered.loc[: ordered.last_valid_index()], which, are_counts)


def _find_low_end(grid: OutcomeGrid, figures: pd.DataFrame, which: str, are_counts: bool) -> None:
    """Take out, or ask about, the low figures at one end of the series.

    `figures` are in order of time, or in reverse for the first ones.
    """
    latest, is_series = list(figures.columns[figures.iloc[-1].notna()]), grid.model.is_series
    declared = grid.declared().reindex_like(grid.figures).eq(1)
    cells, places = pd.DataFrame(False, grid.figures.index, grid.figures.columns), []
    for together in (False, True) if is_series else (True,):
        series, members = figures, [[name] for name in figures]
        if together:  # the rest may all be a little low, and none beyond chance
            members = [[name for name in latest if not cells.at[figures.index[-1], name]]]
            if len(members[0]) < 1 + is_series:
                break
            mean = figures[members[0]].mean(axis=1, skipna=not is_series)
            series = (mean * len(members[0])).to_frame()
        for k, ending in enumerate(endings(series, grid.axis, are_counts)):
            if not (ending.unfinished or ending.is_doubtful or ending.is_too_high):
                continue
            groups, figure = members[k], series.iat[ending.row, k]
            times = series.iloc[:, k].dropna().index
            low, time = times[-max(ending.unfinished, 1) :], times[-1]
            place = _place(grid, groups, low, figure, ending)
            # A regressor's jump is dated by the later of its two periods.
            jumps = grid.jumps.shift(-1 * (which == "first"))[groups].eq(1).any(axis=1)
            if declared.loc[time, groups].any():
                _check_share(grid, ending, figure, time, place)
            elif ending.is_too_high or jumps[low[0]]:
                continue
            elif ending.unfinished and not jumps[times[-3:]].any():
                cells.loc[low, groups] = True
                places.append(place)
            elif which == "last" and (ending.unfinished or together or groups == latest):
                _ask_if_unfinished(grid, place, time)
    if places:
        grid.notes.append(
            f"The {which} figure of {grid.rows.name} is so low that it is taken to be "
            f"unfinished, and is left out: {listing(places[::-1], 4)}. If it is whole, "
            "give accept=['unfinished_period']."
        )
        grid.take_out(cells.to_numpy() & ~declared.to_numpy())


def _place(grid: OutcomeGrid, groups: list[str], times: Any, figure: float, ending: Ending) -> str:
    name = groups[0] if len(groups) == 1 else f"{len(groups)} groups together in"
    seen, usual = number(figure, 6 if figure % 1 == 0 else 3), number(ending.usual, 2)
    down_to = "down to " * (len(times) > 1)
    return f"{name} {grid.span(times)} ({down_to}{seen}, against a usual {usual})".strip()


def _ask_if_unfinished(grid: OutcomeGrid, place: str, time: int) -> None:
    period = grid.axis.text(time)
    share = f", or give the share that is in, as complete={{{period!r}: 0.7}}"
    Question(
        "unfinished_period",
        f"The last figure of {grid.rows.name} is too low for chance, and may be unfinished: "
        f"{place}. If it is, remove it{share * isinstance(grid.model, Provisional)}.",
    ).refuse_unless(())


def _check_share(grid: OutcomeGrid, ending: Ending, figure: float, time: int, place: str) -> None:
    """Refuse shares by which a provisional figure would end far from the usual one."""
    low, high = (end[grid.rows.time == time] for end in shares_of(grid.rows))
    margin = DOUBTFUL * (2 * low / (low + high)).min()
    is_low = not ending.is_too_high and figure < margin * ending.usual
    if low.min() < 1 and (is_low or (ending.is_too_high and margin * figure > ending.usual)):
        Question(
            "unfinished_period",
            f"With the shares in `complete`, the final count of {grid.rows.name} would be "
            f"implausible: {place}. Check the shares.",
        ).refuse_unless(())


def _log_exposure(grid: OutcomeGrid) -> np.ndarray:
    """Return the offset, which explains a period that is short; or 0 where it is not known."""
    logs = [
        np.log(offset.argument().numbers(grid.rows).clip(1e-300))
        for formula in grid.model.formulas
        for offset in formula.offsets
        if offset.function == "log" and offset not in formula.delays
    ]
    total = sum(logs, np.zeros(len(grid.rows)))
    return total if (abs(total) < 100).all() else np.zeros(len(grid.rows))


# Groups that hold others, or that merge, split or are renamed.


def ask_of_a_near_sum(grid: OutcomeGrid) -> None:
    name = grid.figures.mean().idxmax()
    parts = grid.figures.drop(columns=name)
    if parts.shape[1] > 1 and is_nearly_a_sum(grid.figures[name], parts):
        Question(
            "sum_of_groups",
            f"{name} follows the sum of the other groups so closely that it seems to include "
            "them. If it does, remove its rows, or keep only what the others leave of it.",
        ).refuse_unless(())


def with_mergers(grid: OutcomeGrid, settlement: Settlement) -> Settlement:
    declared = {name for key in grid.model.ended for name in groups_named(grid.rows, key)}
    figures, ends, split_off = grid.figures.dropna(how="all", axis=1), dict[str, int](), []
    for ended, successors, time in mergers(figures):
        _ask_of_a_law(grid, successors, time + 1)
        if ended := [name for name in ended if name not in declared]:
            ends |= dict.fromkeys(ended, time)
            grid.notes.append(
                f"After {grid.axis.text(time)}, {listing(successors)} took the place of "
                f"{listing(ended)}, by their figures. Totals count each only once."
            )
    going_on = figures.drop(columns=[*ends, *declared], errors="ignore")
    for new, parents, time in mergers(going_on.iloc[::-1]):  # a split is a merger in reverse
        if time - 1 not in ends.values() and figures.loc[time, parents].notna().all():
            _ask_of_a_law(grid, parents, time)
            split_off += new
            grid.notes.append(
                f"In {grid.axis.text(time)}, {listing(new)} split off from {listing(parents)}, "
                "by their figures. Totals count each only once."
            )
    _ask_of_a_renaming(grid, going_on)
    return replace(settlement, ends=ends, split_off=tuple(split_off))


def _ask_of_a_law(grid: OutcomeGrid, groups: list[str], time: int) -> None:
    """Refuse a merger that coincides with a law.

    A group's jump at a change of its borders would be taken for the effect of a law.
    """
    goes_on = grid.figures.loc[[time - 1, time], groups].notna().all()
    laws = grid.jumps_in([x for x in grid.regressors if x.dtype == object or is_intervention(x)])
    if at_once := [name for name in groups if goes_on[name] and laws.at[time, name]]:
        Question(
            "merger",
            f"{listing(at_once)} seems to take in or lose another group in "
            f"{grid.axis.text(time)}, just as a law begins or ends. Add those groups up over "
            "the whole table, or the jump is taken for an effect.",
        ).refuse_unless(())


def _ask_of_a_renaming(grid: OutcomeGrid, figures: pd.DataFrame) -> None:
    """Ask of a group that stops, where one of its size begins a little earlier or later."""
    firsts, lasts = figures.notna().idxmax(), figures.iloc[::-1].notna().idxmax()
    for old in lasts.index[lasts < figures.index[-1] - 2 * grid.axis.per_year]:
        is_near = (firsts > firsts[old] + 2) & (firsts - lasts[old]).between(-1, 3)
        for new in firsts.index[is_near]:
            sizes = figures[old].dropna().tail(3).mean(), figures[new].dropna().head(3).mean()
            if min(sizes) > max(0.8 * max(sizes), 10):
                Question(
                    "merger",
                    f"{old} stops in {grid.axis.text(lasts[old])}, and {new} begins in "
                    f"{grid.axis.text(firsts[new])} at about its size. If they are one place, "
                    "give them one name and one row a period, or totals count it twice.",
                ).refuse_unless(())


# Examine a table for what is clear enough to act on, each thing in its turn.


def outcome_of(model: Family, table: pd.DataFrame, given: Rows) -> Kind:
    """Return the kind of the model's outcome."""
    if model.is_of_counts or model.outcome_is_an_amount:
        if model.outcome_kind == "rate":
            raise InputError("This model is of counts or amounts, so `outcome_kind` is not 'rate'.")
        return Kind(is_count=model.is_of_counts)
    formula = next((one for one in model.formulas if hasattr(model, "formula")), None)
    outcome = formula.outcome if formula else Expression.column(model.outcomes[0])
    return kind_of(outcome, given, table, model.outcome_kind)


def examine(model: Family, table: pd.DataFrame, given: Rows) -> Settlement:
    """Return the decisions about a table, whose rows are `given` as they were read."""
    kind, notes = outcome_of(model, table, given), list[str]()
    if kind.column:
        notes.append(kind.reason)
    formulas = model.formulas if model.takes_logarithms else []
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
    """Return an order of levels for each category whose first level has no event.

    No ratio can be had to a level with no event, so the first that has any takes its place.
    """
    declared = {name for formula in model.formulas for name in formula.categories}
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
