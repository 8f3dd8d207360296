"""Groups that hold others, or that merge, split or are renamed."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from bayes_rs.core.examination.grid import OutcomeGrid
from bayes_rs.core.examination.settlement import Settlement
from bayes_rs.errors import listing
from bayes_rs.formulas.history import is_intervention
from bayes_rs.tables.coverage import (
    groups_named,
    is_nearly_a_sum,
    mergers,
)
from bayes_rs.tables.findings import Question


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
    """A group's jump at a change of its borders would be taken for the effect of a law."""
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
