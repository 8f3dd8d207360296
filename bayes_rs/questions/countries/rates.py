"""Each group's underlying outcome in a period, the size that it is a rate of, and its breaks."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.core.family import filled_in, sizes_in
from bayes_rs.core.findings import Step
from bayes_rs.core.inference import Inference
from bayes_rs.core.predictive import every_group, from_graph, observed, row_numbers
from bayes_rs.deferred import special
from bayes_rs.errors import InputError
from bayes_rs.formulas.expressions import Expression
from bayes_rs.formulas.outcomes import is_population
from bayes_rs.tables.columns import find_column
from bayes_rs.tables.coverage import is_nothing, shares_of
from bayes_rs.tables.names import find_name
from bayes_rs.tables.rows import Rows, spanned
from bayes_rs.tables.totals import Kind, add_up, refuse_a_rate, repeated_sizes, sums_into

# The breaks in the figure that is ranked. In a rate, they may be the count's or the size's.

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
    """Return the steps after the first period and up to the last, each with its size.

    A population that is rebased is a step in the rate. A merger, in which the count jumps with its
    population, is one only as far as the merged groups' rates differed.
    """
    model, rows = inference.model, inference.rows
    in_offset = model.size_column
    of_offset, of_size = (_jumps(inference, name) if name else {} for name in (in_offset, per))
    steps = []
    for step in inference.model.marked_steps(inference):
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


_DRAWS = 2000
# A total of groups counts as estimated if more than this share of it is.
_MUCH = 0.05


class Grouping(NamedTuple):
    """What is compared: the groups, or their totals for each value of one column."""

    names: list[str]
    classes: np.ndarray
    """Which of those each group counts in. One that is the sum of others has -1."""

    @classmethod
    def by_column(cls, rows: Rows, by: str | None) -> Grouping:
        if by is None:
            return cls(list(rows.groups), np.arange(len(rows.groups)))
        values = [rows.group_parts[by][group] for group in rows.groups]
        is_sum = np.isin(rows.groups, rows.sums)
        names = sorted(set(np.array(values, object)[~is_sum]))
        return cls(names, np.where(is_sum, -1, pd.Index(names).get_indexer(values)))

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return the mean in each class, of an array that has a row for each group."""
        into = sums_into(self.classes, len(self.names))
        return (into @ values) / into.sum(axis=1)[:, None]


def subtotal_column(rows: Rows, by: str | None) -> str | None:
    if by is not None and not rows.group_parts:
        raise InputError("`by` needs a model whose `group` is several columns.")
    if by is not None:
        refuse_a_rate(rows.kind, rows.name, "groups", "Or leave `by` out.")
    return by and str(find_name(by, list(rows.group_parts)))


@dataclass(frozen=True, eq=False)
class Standing:
    """Every group in one period, such as a year. Arrays have the groups as their last axis."""

    period: str
    cells: Rows
    """Each group in each of the fit's own periods that the period spans."""
    underlying: np.ndarray
    """Draws of the outcome without its chance variation."""
    without_steps: np.ndarray
    """The same, had the steps that the model marks between the periods not happened."""
    actual: np.ndarray
    """NaN for a group that lacks any of those periods."""
    size: np.ndarray
    estimated: np.ndarray
    """Whether a group's figure lacks its own count in any of them, such as an excluded one."""
    exists: np.ndarray
    """Whether it had begun, had not ended, and has a size."""

    @property
    def rates(self) -> np.ndarray:
        return self.underlying / self.size


def is_panel(inference: Inference) -> bool:
    return len(inference.rows.groups) > 1 and inference.rows.axis is not None


def is_rate(rows: Rows) -> bool:
    """Return True if the outcome is a rate, or may be one. It is then compared as it is."""
    return rows.kind.of != "amount" or rows.kind.is_unknown


def usual_denominator(inference: Inference) -> str | None:
    """Return the size that the model names, or else for counts a column called population."""
    model = inference.model
    population = next(filter(is_population, inference.table), None)
    if inference.rows.kind.is_unknown and population:  # which it may or may not need dividing by
        raise InputError(f"{inference.rows.kind.reason} Or give `per`.")
    if is_rate(inference.rows):
        return None
    return (model.size_column) or population


def common_periods(rows: Rows) -> list[str]:
    """Return the years that at least half of the groups have in full; or if none, the periods."""
    axis, half = rows.calendar, len(rows.groups) / 2
    times, counts = np.unique(rows.time, return_counts=True)
    common = times[counts >= min(half, int(counts.max()))]
    years = [axis.yearly.text(year) for year in np.unique(axis.year_shares(common)[0])]
    whole = [year for year in years if np.isin(spanned(rows, year), common).all()]
    return whole or [axis.text(time) for time in common]


def times_of(rows: Rows, period: Any, argument: str) -> np.ndarray:
    """Return the periods of the data that a user's period spans."""
    times, axis = spanned(rows, period), rows.calendar
    first, last = rows.time.min(), rows.with_set_aside().time.max()
    if not len(times) or times[0] < first or times[-1] > last:
        partly = len(times) and times[0] <= last and times[-1] >= first
        raise InputError(
            f"`{argument}` is {period!r}, and the data run from {axis.text(first)} to "
            f"{axis.text(last)}{', which is only part of it' if partly else ''}. "
            "Choose a period that is wholly within them."
        )
    return times


def check_question(rows: Rows, at: Any, per: str | None, since: Any) -> None:
    times = times_of(rows, at, "at")
    if per is not None and rows.kind.of == "ratio" and not rows.kind.column:
        raise InputError(f"{rows.name} is a rate already. Leave `per` out.")
    if since is None:
        return
    earlier = times_of(rows, since, "since")
    if earlier[-1] >= times[0]:
        raise InputError(f"`since` is {since!r}, and must be before `at`, which is {at!r}.")
    if not 0.8 < len(earlier) / len(times) < 1.25:
        raise InputError(f"{since!r} and {at!r} differ in length. Compare like with like.")


def standings(
    inference: Inference, periods: dict[str, Any], per: str | None, grouping: Grouping
) -> list[Standing]:
    """Return the standing in each argument's period, from the same draws so that they compare."""
    rows, history = inference.rows, inference.rows.with_set_aside()
    spans = [times_of(rows, period, argument) for argument, period in periods.items()]
    cells = every_group(inference.model, inference.table, rows, np.unique(np.concatenate(spans)))
    sizes = np.ones(len(cells)) if per is None else _column(inference, per, cells)
    kind, weights = Kind("ratio"), np.ones(len(cells))  # a bare rate is averaged over the periods
    if rows.kind.denominator:
        denominator = Expression.parse(rows.kind.denominator)
        columns = {name: _column(inference, name, cells) for name in denominator.variables}
        weights = denominator.numbers(replace(cells, columns=columns))
    final = np.isin(
        row_numbers(rows, cells), np.flatnonzero(shares_of(rows).provisional), invert=True
    )
    counts = np.where(final, _usable_counts(inference, cells), np.nan)
    draws = _underlying(inference, cells, counts, sizes if per else None)
    steady = draws.copy()
    for step in steps_between(inference, cells.time.min(), cells.time.max(), per):
        if grouping.classes[step.group] in grouping.classes[absorbed_at(step, rows)]:
            continue  # a merger within a class leaves its total alone
        after = (cells.group == step.group) & (cells.time >= step.time)
        size = np.asarray(step.size)[inference.kept(len(draws)), None]
        steady[:, after] = (
            steady[:, after] / np.exp(size) if step.logged else steady[:, after] - size
        )
    actual, results = np.where(final, observed(history, cells), np.nan), []
    # A state's road users all have its population, which then counts once.
    shared = sizes if per else weights
    repeated = repeated_sizes(
        shared.reshape(len(rows.groups), -1).T, grouping.classes, rows.groups, rows.group_parts
    )[cells.group]
    for period, times in zip(periods.values(), spans, strict=True):
        within, count = np.isin(cells.time, times), len(grouping.names)
        there = ~is_nothing(rows, np.array(rows.groups), times[:, None]).any(axis=0)
        there[cells.group[np.isnan(shared)]] = False
        exists = np.isin(np.arange(count), grouping.classes[there])
        counted = within & (there | ~exists[grouping.classes])[cells.group]
        into = sums_into(np.where(counted, grouping.classes[cells.group], -1), count)
        totals = [add_up(values, into) for values in (draws, steady, actual)]
        size = add_up(sizes * ~repeated, into) if per else np.ones(count)
        if rows.kind.of != "amount":
            totals = [
                len(times) * add_up(values, into, kind, weights, repeated)
                for values in (draws, steady, actual)
            ]
        if is_rate(rows) and not per:
            size = size * len(times)
        elif not per and rows.calendar.unit == "week":  # a 53rd week is no rise
            size = size * len(times) / len(spans[0])
        text = rows.calendar.text(times[0]) if len(times) == 1 else str(period)
        means = abs(draws.mean(axis=0))
        lacking = add_up(means * np.isnan(counts), into) > _MUCH * add_up(means, into)
        lacking = lacking if len(rows.groups) > count else np.isnan(add_up(counts, into))
        underlying, without_steps, seen = totals
        results.append(
            Standing(
                text, cells.take(within), underlying, without_steps, seen, size, lacking, exists
            )
        )
    return results


def _column(inference: Inference, name: str, cells: Rows) -> np.ndarray:
    """Return a column's value in each cell, or NaN for a group that has none."""
    return filled_in(sizes_of(inference, name), cells.time, cells.group)


def _usable_counts(inference: Inference, cells: Rows) -> np.ndarray:
    """Return the counts, with NaN for those that are excluded or that a smoother cannot use."""
    rows = inference.rows
    counts = observed(rows if inference.model.has("underlying") else rows.with_set_aside(), cells)
    return np.where(np.isin(cells.time, list(rows.excluded)), np.nan, counts)


def _underlying(
    inference: Inference, cells: Rows, counts: np.ndarray, sizes: np.ndarray | None
) -> np.ndarray:
    """Return draws of the model's smoothed signal, or else of the Poisson mean behind each count.

    Its prior is the gamma that matches what the model predicts without that count. So a large
    count is barely shrunk, and a small one is drawn towards the prediction.
    """
    if inference.model.has("underlying"):
        return inference.model.underlying(inference, cells, sizes)
    rng, numbers = inference.rng("underlying"), row_numbers(inference.rows, cells)
    fitted = numbers >= 0
    left_out = inference.collect(lambda dist: dist.replicate(rng)[:, numbers[fitted]], _DRAWS)
    draws = np.empty((len(left_out), len(cells)))
    draws[:, fitted] = left_out
    if not fitted.all():
        draws[:, ~fitted] = from_graph(inference, cells.take(~fitted), _DRAWS)
    draws = np.maximum(draws, 1e-3)
    seen, mean = ~np.isnan(counts), draws.mean(axis=0)
    variance = np.maximum(draws.var(axis=0) - mean, np.minimum(mean, 0.1 * mean**2))
    shape, rate = (mean**2 / variance + counts)[seen], (mean / variance + 1)[seen]
    draws[:, seen] = rng.gamma(shape, 1 / rate, (len(draws), seen.sum()))
    return draws
