"""Find the changes of definition and the freak periods in a series or a panel, before a fit."""

from __future__ import annotations

import copy

import numpy as np
import pandas as pd

from bayes_rs.deferred import special
from bayes_rs.models.state_space.changes import FEWEST_GROUPS, FEWEST_ROWS, MAD, Changes
from bayes_rs.models.state_space.marks import Break
from bayes_rs.models.state_space.pilot import RoughRegression
from bayes_rs.models.state_space.series import Series
from bayes_rs.tables.rows import Rows

# A change is odd at this many robust sds. Normal errors give one in 16,000.
LIMIT = 4.0
# Freaks that come more often in one series, as holidays do, are a part of its noise.
_MOST_MARKS = 8


def shared_marks(changes: Changes) -> list[Break]:
    """Return the periods in which all the groups jumped."""
    if len(common := changes.common) < FEWEST_ROWS:
        return []
    odd = common[abs(common) > LIMIT * MAD * abs(common).median()]
    return [Break(-1, int(time), "step", float(size)) for time, size in odd.items()]


def _can_be_judged(rows: Rows, changes: Changes) -> np.ndarray:
    """Where an intervention begins or ends, the change is for its own coefficient to explain."""
    group = rows.group[changes.later]
    return changes.large & (np.bincount(group)[group] >= FEWEST_ROWS) & ~changes.jumps.any(axis=1)


def marks_from_residuals(series: Series, design: np.ndarray, changes: Changes) -> list[Break]:
    """Mark each group's largest auxiliary residual, and look again, until none stands out."""
    rows, marks = series.rows, list[Break]()
    degrees = len(changes.later) - design.shape[1] - 2
    is_open = np.zeros((2, len(rows)), bool)  # to a pulse, and to a step
    is_open[:, changes.later] = _can_be_judged(rows, changes)
    is_open[0, rows.steps < 0] = np.roll(is_open[0], -1)[rows.steps < 0]
    if degrees < FEWEST_ROWS / 2 or not is_open.any():
        return []
    is_last = np.roll(rows.steps < 0, -1)
    is_open[1, is_last | np.roll(rows.steps < 0, 1)] = False  # a pulse is the same there
    limit = -special.stdtrit(degrees, special.ndtr(-LIMIT))
    fit = RoughRegression(series, design, FEWEST_GROUPS)
    for _ in range(_MOST_MARKS):
        sizes, errors = fit.jumps()
        scores = abs(sizes / errors) * is_open
        scores[1] *= _lasts(fit, sizes[1])
        at = pd.Series(scores.max(axis=0)).groupby(rows.group).idxmax().to_numpy()
        is_step = scores[:, at].argmax(axis=0)
        if len(at) == 1:  # it has inflated the sds that it is judged by, so they are fitted without
            cleaned = _without(fit, at, is_step, sizes[is_step, at])
            cleaned.fit_sds()
            fit.sds = cleaned.sds
            sizes, errors = fit.jumps()
        usual = errors * np.maximum(fit.volatilities(), 1) if len(at) > 1 else errors
        stands = (abs(sizes / usual) * is_open)[is_step, at] > limit
        if not stands.any():
            break
        at, is_step = at[stands], is_step[stands]
        fit, is_open[:, at] = _without(fit, at, is_step, sizes[is_step, at]), False
        for row, step in zip(at, is_step, strict=True):
            place, size = (int(rows.group[row]), int(rows.time[row])), float(sizes[step, row])
            # Only time can tell which of the two a last row is.
            marks += [Break(*place, "step", size)] if step or is_last[row] else []
            marks += [] if step else [Break(*place, "pulse", size)]
    return sorted(marks)


def _lasts(fit: RoughRegression, steps: np.ndarray) -> np.ndarray:
    """Return whether half of each step shows between the quarters before and after it.

    A week of holidays looks like a step from one day to the next.
    """
    if (length := round(fit.rows.calendar.per_year / 4)) <= 3:
        return np.ones(len(steps), bool)
    errors, group = pd.Series(fit.errors()), fit.rows.group
    before = errors.groupby(group).transform(lambda x: x.rolling(length, 1).mean().shift())
    after = errors.groupby(group).transform(lambda x: x[::-1].rolling(length, 1).mean())
    return ((after - before) * steps > steps**2 / 2).to_numpy()


def _without(
    fit: RoughRegression, at: np.ndarray, is_step: np.ndarray, sizes: np.ndarray
) -> RoughRegression:
    """Return the regression with the jumps in those rows taken out of its response."""
    cleaned, group, number = copy.copy(fit), fit.rows.group, np.arange(len(fit.rows))
    for row, step, size in zip(at, is_step, sizes, strict=True):
        moved = (group == group[row]) & (number >= row) if step else number == row
        cleaned.y = cleaned.y - size * moved
    return cleaned


def marks_from_changes(rows: Rows, changes: Changes) -> list[Break]:
    scores = changes.sizes / np.sqrt(changes.variances) * _can_be_judged(rows, changes)
    return _group_marks(rows, changes.later, changes.sizes, scores)


def _group_marks(
    rows: Rows, later: np.ndarray, changes: np.ndarray, scores: np.ndarray
) -> list[Break]:
    """A jump that the next row mostly undoes, or that mostly undoes the last, is a pulse."""
    found, left = [], abs(scores)
    while left.max() > LIMIT:
        i = int(left.argmax())
        row, group, left[i] = later[i], int(rows.group[later[i]]), 0
        near = [j for j in (i - 1, i + 1) if 0 <= j < len(later) and abs(later[j] - row) == 1]
        undoing = [j for j in near if changes[j] / changes[i] < -0.5 and left[j]]
        if undoing:
            j = min(undoing, key=lambda j: changes[j] / changes[i])
            first, left[j] = min(i, j), 0
            found.append(Break(group, int(rows.time[later[first]]), "pulse", float(changes[first])))
            continue
        found.append(Break(group, int(rows.time[row]), "step", float(changes[i])))
        if i + 1 not in near:  # the last row, which only time can tell from a pulse
            found.append(found[-1]._replace(kind="pulse"))
    return sorted(found)
