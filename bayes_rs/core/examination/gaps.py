"""Figures that are not what happened: unfinished periods, and zeros for want of records."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.core.examination.grid import OutcomeGrid
from bayes_rs.core.family import formulas_of
from bayes_rs.errors import listing
from bayes_rs.tables.coverage import (
    shares_of,
)
from bayes_rs.tables.endings import DOUBTFUL, Ending, endings, idle_stretches
from bayes_rs.tables.findings import Question
from bayes_rs.tables.provenance import Provenance
from bayes_rs.tables.totals import Kind
from bayes_rs.wording import number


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
    partial = Provenance.of(grid.table).part_periods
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
    """`figures` are in order of time, or in reverse for the first ones."""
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
        f"{place}. If it is, remove it{share * grid.model.takes_shares}.",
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
        for formula in formulas_of(grid.model)
        for offset in formula.offsets
        if offset.function == "log" and offset not in formula.delays
    ]
    total = sum(logs, np.zeros(len(grid.rows)))
    return total if (abs(total) < 100).all() else np.zeros(len(grid.rows))
