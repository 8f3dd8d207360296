"""Examine a table for what is clear enough to act on: sums, unfinished periods and mergers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.core.family import Family, formulas_of
from bayes_rs.errors import InputError, listing
from bayes_rs.formulas.expressions import Expression
from bayes_rs.formulas.history import is_intervention
from bayes_rs.formulas.logarithms import columns_of_logarithms
from bayes_rs.formulas.outcomes import kind_of
from bayes_rs.tables.columns import as_names, find_column
from bayes_rs.tables.coverage import groups_named, mergers, shares_of, sums_of_others
from bayes_rs.tables.endings import DOUBTFUL, Ending, endings, idle_ends
from bayes_rs.tables.findings import Question
from bayes_rs.tables.names import natural_order
from bayes_rs.tables.provenance import Provenance
from bayes_rs.tables.records import refuse_stray_dates
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import Kind
from bayes_rs.wording import number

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
        return cls(kind, sums, gaps, data["ends"], levels, data["logarithms"], notes)


def outcome_of(model: Family, table: pd.DataFrame, given: Rows) -> Kind:
    """Return the kind of the model's outcome."""
    if model.is_of_counts or model.outcome_is_an_amount:
        if model.outcome_kind == "rate":
            raise InputError("This model is of counts or amounts, so `outcome_kind` is not 'rate'.")
        return Kind(is_count=model.is_of_counts)
    formula = next((one for one in formulas_of(model) if hasattr(model, "formula")), None)
    outcome = formula.outcome if formula else Expression.column(model.outcomes[0])
    return kind_of(outcome, given, table, model.outcome_kind)


def examine(model: Family, table: pd.DataFrame, given: Rows) -> Settlement:
    """Return the decisions about a table, whose rows are `given` as they were read."""
    kind, notes = outcome_of(model, table, given), list[str]()
    if kind.column:
        notes.append(kind.reason)
    formulas = formulas_of(model) if model.takes_logarithms else []
    logarithms = columns_of_logarithms(given, table, formulas[:1], notes)
    settlement = Settlement(kind, logarithms=logarithms)
    rows = replace(given, measures=(model.outcomes[0],), outcome=given.columns[model.outcomes[0]])
    rows = rows.take(rows.known)
    if not len(rows):
        return settlement
    if not given.earlier_rules and model.is_of_counts:
        settlement = replace(settlement, levels=_baselines(model, rows, notes))
    if rows.axis is not None:
        settlement = _Series(model, table, rows, notes).examined(settlement)
    return replace(settlement, notes=tuple(notes))


def _baselines(model: Family, rows: Rows, notes: list[str]) -> dict[str, tuple[str, ...]]:
    """No ratio can be had to a level with no event, so the first that has any takes its place."""
    declared = {name for formula in formulas_of(model) for name in formula.categories}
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


class _Series:
    """The outcome as periods by groups, from which each finding is taken out in turn."""

    def __init__(self, model: Family, table: pd.DataFrame, rows: Rows, notes: list[str]) -> None:
        self.model, self.table, self.rows, self.notes = model, table, rows, notes
        self.axis, self.gaps = rows.calendar, list[Cell]()
        if not rows.earlier_rules:
            refuse_stray_dates(self.axis.years(rows.time), rows.locate, model.accept)
        self.figures = self._by_period(rows.outcome)

    def _by_period(self, values: np.ndarray) -> pd.DataFrame:
        rows = self.rows
        times = np.arange(rows.time.min(), rows.time.max() + 1)
        cells = np.full((len(times), max(len(rows.groups), 1)), np.nan)
        cells[rows.time - times[0], rows.group] = values
        table = pd.DataFrame(cells, times, list(rows.groups) or [""])
        return table.iloc[:, np.unique(rows.group)]

    def _seeks(self, finding: str) -> bool:
        return finding not in self.model.accept

    def examined(self, settlement: Settlement) -> Settlement:
        rows, kind = self.rows, settlement.kind
        adds_up = kind.of != "rate" and not kind.column and len(rows.groups) > 1
        if adds_up and self._seeks("sum_of_groups"):
            sums = sums_of_others(self.figures.to_numpy(), list(self.figures), rows.group_parts)
            settlement, self.figures = (
                replace(settlement, sums=tuple(sums)),
                self.figures.drop(columns=sums),
            )
            if sums:
                done = "Totals leave out" if rows.earlier_rules else "The fit leaves out"
                self.notes.append(f"{done} {listing(sums)}, as the sum of other groups.")
        if rows.earlier_rules or (rows.outcome < 0).any():
            return settlement
        if self.model.is_series and self._seeks("stopped_records") and kind.of != "rate":
            self._find_stopped_records()
        if self._seeks("unfinished_period"):
            self._find_part_periods()
        ends = self._mergers() if adds_up and self.model.is_series and self._seeks("merger") else {}
        if self._seeks("unfinished_period"):
            self._find_low_ends(kind, ends)
        return replace(settlement, gaps=tuple(self.gaps), ends=ends)

    def _take_out(self, cells: np.ndarray) -> None:
        periods, groups = np.nonzero(cells & self.figures.notna().to_numpy())
        self.gaps += zip(
            self.figures.columns[groups], self.figures.index[periods].tolist(), strict=True
        )
        self.figures = self.figures.mask(cells)

    def _find_stopped_records(self) -> None:
        declared = self._declared().reindex_like(self.figures).eq(1).to_numpy()
        idle = idle_ends(self.figures.to_numpy()) & ~declared
        # Zeros that begin or end with a law are what it did.
        changes = self._changes().rolling(3, 1, center=True).max().reindex_like(self.figures).eq(1)
        idle[:, (idle & changes.to_numpy()).any(axis=0)] = False
        if not idle.any():
            return
        spans = [
            " ".join(filter(None, [group, self._span(self.figures.index[cells])]))
            for group, cells in zip(self.figures, idle.T, strict=True)
            if cells.any()
        ]
        self.notes.append(
            f"{self.rows.name} is 0 where there seem to be no records, so these are gaps: "
            f"{listing(spans)}. If the zeros are true, give accept=['stopped_records']."
        )
        self._take_out(idle)

    def _span(self, times: Any) -> str:
        return " to ".join(dict.fromkeys(map(self.axis.text, (min(times), max(times)))))

    def _declared(self) -> pd.DataFrame:
        """Return 1 in the cells whose share `complete` gives, even if that is the whole."""
        rows, complete = self.rows, self.model.complete
        if isinstance(complete, str):
            return self._by_period(find_column(self.table, complete).notna().iloc[rows.position])
        return self._by_period(np.isin(rows.time, [self.axis.locate(key) for key in complete]))

    def _find_part_periods(self) -> None:
        """Take out the periods that the crash records were seen to cover only in part."""
        partial = Provenance.of(self.table).part_periods
        is_part = (
            np.array([self.axis.text(time) in partial for time in self.figures.index])
            if partial
            else np.zeros(len(self.figures), bool)
        )
        cells = is_part[:, None] & self._declared().reindex_like(self.figures).eq(0).to_numpy()
        if cells.any():
            periods = [self.axis.text(time) for time in self.figures.index[cells.any(axis=1)]]
            self.notes.append(
                f"The records cover only part of {listing(periods)}, which is left out."
            )
            self._take_out(cells)

    def _mergers(self) -> dict[str, int]:
        declared = {name for key in self.model.ended for name in groups_named(self.rows, key)}
        ends: dict[str, int] = {}
        for merger in mergers(self.figures.dropna(how="all", axis=1)):
            if ended := [name for name in merger.ended if name not in declared]:
                ends |= dict.fromkeys(ended, merger.time)
                self.notes.append(
                    f"After {self.axis.text(merger.time)}, {listing(merger.successors)} took the "
                    f"place of {listing(ended)}, by their figures. Totals count each only once."
                )
        return ends

    def _find_low_ends(self, kind: Kind, ends: Mapping[str, int]) -> None:
        """Take out last and first figures that are far too low, of a group or of all together."""
        rows, exposure = self.rows, np.exp(self._log_exposure())
        scale = shares_of(rows).middle * exposure / rows.group_means(exposure)[rows.group]
        figures = self.figures / self._by_period(scale)[self.figures.columns]
        are_counts = kind.of != "rate" and not kind.column and (rows.outcome % 1 == 0).mean() > 0.5
        # A group that ended, or has a new law, may rightly end low.
        changes = self._changes()
        is_new = changes.where(changes.notna().iloc[::-1].cumsum().iloc[::-1] <= 3).eq(1).any()
        going_on = figures.drop(columns=[*ends, *is_new.index[is_new]], errors="ignore")
        for which, ordered in (("last", going_on), ("first", figures.iloc[::-1])):
            if ordered.notna().any(axis=None):
                self._find_low_end(ordered.loc[: ordered.last_valid_index()], which, are_counts)

    def _find_low_end(self, figures: pd.DataFrame, which: str, are_counts: bool) -> None:
        """`figures` are in order of time, or in reverse for the first ones."""
        latest, is_series = list(figures.columns[figures.iloc[-1].notna()]), self.model.is_series
        judged = [(figures, [[name] for name in figures])] if is_series else []
        if len(latest) > 1 or not is_series:  # all may be a little low, and none beyond chance
            together = figures[latest].mean(axis=1, skipna=not is_series) * len(latest)
            judged.append((together.to_frame(), [latest]))
        declared = self._declared().reindex_like(self.figures).eq(1)
        cells, places = pd.DataFrame(False, self.figures.index, self.figures.columns), []
        for series, members in judged:
            for k, ending in enumerate(endings(series, self.axis, are_counts)):
                if not (ending.unfinished or ending.is_doubtful or ending.is_too_high):
                    continue
                groups, time = members[k], series.index[ending.row]
                figure = series.iat[ending.row, k]
                place = self._place(groups, time, figure, ending)
                if declared.loc[time, groups].any():
                    self._check_share(ending, figure, time, place)
                elif ending.unfinished:
                    times = series.iloc[:, k].dropna().index[-ending.unfinished :]
                    places += [] if cells.loc[times, groups].all(axis=None) else [place]
                    cells.loc[times, groups] = True
                elif ending.is_doubtful and which == "last" and groups == latest:
                    self._ask(place, time)
        if places:
            self.notes.append(
                f"The {which} figure of {self.rows.name} is so low that it is taken to be "
                f"unfinished, and is left out: {listing(places[::-1], 4)}. If it is whole, "
                "give accept=['unfinished_period']."
            )
            self._take_out(cells.to_numpy() & ~declared.to_numpy())

    def _place(self, groups: list[str], time: int, figure: float, ending: Ending) -> str:
        name = groups[0] if len(groups) == 1 else "all groups in"
        seen, usual = number(figure, 6 if figure % 1 == 0 else 3), number(ending.usual, 2)
        return f"{name} {self.axis.text(time)} ({seen}, against a usual {usual})".strip()

    def _ask(self, place: str, time: int) -> None:
        period = self.axis.text(time)
        share = f", or give the share that is in, as complete={{{period!r}: 0.7}}"
        Question(
            "unfinished_period",
            f"The last figure of {self.rows.name} is too low for chance, and may be unfinished: "
            f"{place}. If it is, remove it{share * self.model.takes_shares}.",
        ).refuse_unless(())

    def _check_share(self, ending: Ending, figure: float, time: int, place: str) -> None:
        """Refuse shares by which a provisional figure would end far from the usual one."""
        low, high = (end[self.rows.time == time] for end in shares_of(self.rows))
        margin = DOUBTFUL * (2 * low / (low + high)).min()
        is_low = not ending.is_too_high and figure < margin * ending.usual
        if low.min() < 1 and (is_low or (ending.is_too_high and margin * figure > ending.usual)):
            Question(
                "unfinished_period",
                f"With the shares in `complete`, the final count of {self.rows.name} would be "
                f"implausible: {place}. Check the shares.",
            ).refuse_unless(())

    def _log_exposure(self) -> np.ndarray:
        """Return the offset, which explains a period that is short; or 0 where it is not known."""
        logs = [
            np.log(offset.argument().numbers(self.rows).clip(1e-300))
            for formula in formulas_of(self.model)
            for offset in formula.offsets
            if offset.function == "log" and offset not in formula.delays
        ]
        total = sum(logs, np.zeros(len(self.rows)))
        return total if (abs(total) < 100).all() else np.zeros(len(self.rows))

    def _changes(self) -> pd.DataFrame:
        """Return 1 where a term that jumps, such as a law, is not what it was the period before."""
        rows, changed = self.rows, np.zeros(len(self.rows))
        factors = (factor for formula in formulas_of(self.model) for factor in formula.factors)
        for source in (source for factor in factors for source in factor.sources):
            try:
                values = source.values(rows) + np.zeros(len(rows))
            except (InputError, TypeError):  # a category; or a fault, which is named later
                continue
            if is_intervention(values):
                jumps = self._by_period(values).ffill().diff().abs().gt(0).to_numpy()
                columns = np.searchsorted(np.unique(rows.group), rows.group)
                changed = np.maximum(changed, jumps[rows.time - rows.time.min(), columns])
        return self._by_period(changed)
