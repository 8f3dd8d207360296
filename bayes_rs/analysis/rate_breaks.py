"""The breaks in the figure that is ranked. In a rate, they may be the count's or the size's."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from bayes_rs.core.abilities import HasDenominator, steps_of
from bayes_rs.core.family import filled_in, sizes_in
from bayes_rs.core.findings import Step
from bayes_rs.core.inference import Inference
from bayes_rs.deferred import special
from bayes_rs.tables.columns import find_column
from bayes_rs.tables.rows import Rows

# In logs. A size jumps if it moves by this much, and by so many of its usual changes.
_LEAST_JUMP, _USUAL_CHANGES = 0.05, 8
# A count is compared over so many years on each side of a jump. Apart from chance and the jump, it
# may have moved by about this much more than its peers' did.
_YEARS, _USUAL_DRIFT = 3, 0.05

type Place = tuple[int, int]
"""A group, and the first period after a jump."""


def sizes_of(inference: Inference, name: str) -> pd.DataFrame:
    """Return a column such as population, as periods by groups."""
    name = str(find_column(inference.table, name).name)
    arguments = inference.model, inference.table, inference.rows, name
    return inference.remember(f"sizes of {name}", lambda: sizes_in(*arguments))


def steps_between(inference: Inference, first: int, last: int, per: str | None) -> list[Step]:
    """Return those after the first period and up to the last, each with its size.

    A population that is rebased is a step in the rate. A merger, in which the count jumps with its
    population, is one only as far as the merged groups' rates differed.
    """
    model, rows = inference.model, inference.rows
    in_offset = model.denominator if isinstance(model, HasDenominator) else None
    of_offset, of_size = (_jumps(inference, name) if name else {} for name in (in_offset, per))
    steps = []
    for step in steps_of(inference):
        place = step.group, step.time
        size_jump = of_size.pop(place, 0.0)
        if step.size is None:
            steps.append(step._replace(size=_unusual_change(inference, step, per)))
        elif step.logged and (beside := of_offset.get(place, 0.0) - size_jump):
            low, high = np.quantile(step.size + beside, [0.005, 0.995])
            if absorbed_at(step, rows) or not low < 0 < high:
                steps.append(step._replace(size=step.size + beside))
        else:
            steps.append(step)
    for place, jump in of_size.items() if rows.kind.of == "amount" else ():
        if (chance := _chance_of_rebasing(inference, place, jump)) > 0.5:
            draws = inference.rng(f"rebasing {place}").random(math.prod(inference.shape))
            steps.append(Step(*place, -jump * (draws < chance)))
    return [step for step in steps if first < step.time <= last]


def absorbed_at(step: Step, rows: Rows) -> list[int]:
    """Return the groups that ended just before a step in another, as they do in a merger."""
    ends = enumerate(rows.ends.get(name) for name in rows.groups)
    return [group for group, end in ends if end == step.time - 1 and group != step.group]


def _jumps(inference: Inference, name: str) -> dict[Place, float]:
    """Return each lasting jump of a column's logarithm, beyond its usual change and its peers'."""
    logs = np.log(sizes_of(inference, name))
    changes = logs.reindex(range(logs.index.min(), logs.index.max() + 1)).diff()
    if changes.shape[1] >= 5:
        changes = changes.sub(changes.median(axis=1), axis=0)
    # Where it changes only once a year, or at a census, those changes are the usual ones.
    usual = changes.where(logs.diff() != 0)
    usual = usual.where(usual.count() > 3, changes, axis=1)
    changes = changes - usual.median().where(changes.count() == usual.count(), 0)
    limit = np.maximum(_USUAL_CHANGES * (usual - usual.median()).abs().median(), _LEAST_JUMP)
    is_undone = (changes.shift(1) / changes < -0.5) | (changes.shift(-1) / changes < -0.5)
    jumps = changes.where((changes.abs() > limit) & ~is_undone).T.stack().dropna()
    return dict(jumps.items())


def _chance_of_rebasing(inference: Inference, place: Place, jump: float) -> float:
    """Return the probability that a group's count did not jump with its size."""
    rows, (group, time) = inference.rows, place
    is_near = abs(rows.time - time + 0.5) < _YEARS * rows.calendar.per_year
    table = pd.Series(rows.outcome, [rows.time, rows.group])[is_near].unstack()
    if group not in table:
        return 0.0
    table = table[table[group].notna()].dropna(axis=1)
    before, after = table[table.index < time], table[table.index >= time]
    if before.empty or after.empty:
        return 0.0
    ratios = np.log((after.mean() + 0.1) / (before.mean() + 0.1))
    moved = ratios[group] - np.nan_to_num(ratios.drop(group).median())
    variance = _USUAL_DRIFT**2 + sum(1 / (side[group].sum() + 0.5) for side in (before, after))
    return float(special.expit(((moved - jump) ** 2 - moved**2) / (2 * variance)))


def _unusual_change(inference: Inference, step: Step, per: str | None) -> np.ndarray:
    """Return draws of how much more the log rate moved at a step than it usually does."""
    rows = inference.rows.take(inference.rows.group == step.group)
    sizes = filled_in(sizes_of(inference, per), rows.time, rows.group) if per else 1
    logs = np.log((rows.outcome + 0.5) / sizes)
    moves, lengths, at = np.diff(logs), np.diff(rows.time), rows.time[1:] == step.time
    usual = (moves / lengths)[~at]
    rng, count = inference.rng(f"step {step.group} {step.time}"), math.prod(inference.shape)
    return rng.normal(
        moves[at] - lengths[at] * usual.mean(), usual.std() * lengths[at] ** 0.5, count
    )
