"""Each group's underlying outcome in a period, and the size that it is a rate of."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_rs.core.abilities import HasDenominator, Smooths
from bayes_rs.core.family import by_group_and_period, filled_in
from bayes_rs.core.inference import Inference
from bayes_rs.core.predictive import every_group, from_graph, observed, row_numbers
from bayes_rs.errors import InputError
from bayes_rs.formulas.expressions import Expression
from bayes_rs.formulas.outcomes import is_named_an_amount
from bayes_rs.tables.coverage import is_nothing, shares_of
from bayes_rs.tables.names import find_name
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import Kind, add_up, sums_into

_DRAWS = 2000


@dataclass(frozen=True, eq=False)
class Standing:
    """Every group in one period, such as a year. Arrays have the groups as their last axis."""

    period: str
    cells: Rows
    """Each group in each of the fit's own periods that the period spans."""
    underlying: np.ndarray
    """Draws of the outcome without its chance variation."""
    actual: np.ndarray
    """NaN for a group that lacks any of those periods."""
    size: np.ndarray
    estimated: np.ndarray
    """Whether a group's figure lacks its own count in any of them, such as an excluded one."""
    exists: np.ndarray
    """Whether it had begun, and had not ended."""

    @property
    def rates(self) -> np.ndarray:
        return self.underlying / self.size


def is_panel(inference: Inference) -> bool:
    return len(inference.rows.groups) > 1 and inference.rows.axis is not None


def is_rate(rows: Rows) -> bool:
    """Or a column that may be one, which is then compared as it is."""
    return rows.kind.of != "amount" or rows.kind.doubtful


def usual_denominator(inference: Inference) -> str | None:
    """The one that the model names, or else for counts a column called population."""
    model = inference.model
    if inference.rows.kind.of != "amount":
        return None
    if isinstance(model, HasDenominator) and model.denominator:
        return model.denominator
    if is_rate(inference.rows):
        return None
    return next((c for c in inference.table if str(c).strip().lower() == "population"), None)


def common_periods(rows: Rows) -> list[str]:
    """The years that at least half of the groups have in full; or if none, the periods."""
    axis, half = rows.calendar, len(rows.groups) / 2
    times, counts = np.unique(rows.time, return_counts=True)
    common = times[counts >= min(half, int(counts.max()))]
    years = [axis.yearly.text(year) for year in np.unique(axis.year_shares(common)[0])]
    whole = [year for year in years if np.isin(_spanned(rows, year), common).all()]
    return whole or [axis.text(time) for time in common]


def _spanned(rows: Rows, period: Any) -> np.ndarray:
    return np.arange(rows.calendar.locate(period), rows.calendar.locate(period, end=True) + 1)


def times_of(rows: Rows, period: Any, argument: str) -> np.ndarray:
    """The periods of the data that a user's period spans."""
    times, axis = _spanned(rows, period), rows.calendar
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
    if per is not None and rows.kind.of == "ratio" and not rows.kind.guess:
        raise InputError(f"{rows.name} is a rate already. Leave `per` out.")
    if since is None:
        return
    earlier = times_of(rows, since, "since")
    if earlier[-1] >= times[0]:
        raise InputError(f"`since` is {since!r}, and must be before `at`, which is {at!r}.")
    if not 0.8 < len(earlier) / len(times) < 1.25:
        raise InputError(f"{since!r} and {at!r} differ in length. Compare like with like.")


def standings(inference: Inference, periods: dict[str, Any], per: str | None) -> list[Standing]:
    """For each argument's period, from the same draws, so that they can be compared."""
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
    draws = _underlying(inference, cells, counts)
    actual, found = np.where(final, observed(history, cells), np.nan), []
    for period, times in zip(periods.values(), spans, strict=True):
        within = np.isin(cells.time, times)
        into = sums_into(np.where(within, cells.group, -1), len(rows.groups))
        totals = [add_up(values, into) for values in (draws, actual)]
        if rows.kind.of != "amount":
            totals = [
                len(times) * add_up(values, into, kind, weights) for values in (draws, actual)
            ]
        size = add_up(sizes, into) if per or is_rate(rows) else np.ones(len(rows.groups))
        text = rows.calendar.text(times[0]) if len(times) == 1 else str(period)
        exists = ~is_nothing(rows, np.array(rows.groups), times[:, None]).any(axis=0)
        lacking = np.isnan(add_up(counts, into))
        found.append(
            Standing(text, cells.take(within), totals[0], totals[1], size, lacking, exists)
        )
    return found


def _column(inference: Inference, name: str, cells: Rows) -> np.ndarray:
    name = str(find_name(name, list(inference.table)))
    table = by_group_and_period(inference.model, inference.table, inference.rows, name)
    return filled_in(table, cells.time, cells.group)


def guess_of(inference: Inference, per: str | None, asked: bool) -> str:
    """What a ranking takes the outcome for, where that is not certain."""
    kind, name = inference.rows.kind, inference.rows.name
    if kind.of != "amount" and per:
        return f"{kind.guess} It is divided by {per} all the same, as `per` asks."
    if kind.of != "amount":
        return kind.guess and f"{kind.guess} It is ranked as a rate, as it is."
    if kind.doubtful and not per:
        return f"{name!r} is taken for a rate, and ranked as it is. If it is a count, give `per`."
    if per and not (asked or inference.model.is_of_counts or is_named_an_amount(name)):
        return f"{name!r} is taken for a count and divided by {per}. If it is a rate, name it so."
    return ""


def _usable_counts(inference: Inference, cells: Rows) -> np.ndarray:
    """NaN where the user excluded them. A smoother cannot use those that lack a regressor."""
    rows = inference.rows
    counts = observed(
        rows if isinstance(inference.model, Smooths) else rows.with_set_aside(), cells
    )
    return np.where(np.isin(cells.time, list(rows.excluded)), np.nan, counts)


def _underlying(inference: Inference, cells: Rows, counts: np.ndarray) -> np.ndarray:
    """Where a model has no smoothed signal of its own, the Poisson mean behind each count.

    Its prior is the gamma that matches what the model predicts without that count. So a large
    count speaks for itself, and a small one is drawn towards the prediction.
    """
    if isinstance(inference.model, Smooths):
        return inference.model.underlying(inference, cells)
    rng, numbers = inference.rng("underlying"), row_numbers(inference.rows, cells)
    fitted = numbers >= 0
    left_out = inference.collect(lambda law: law.replicate(rng)[:, numbers[fitted]], _DRAWS)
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
