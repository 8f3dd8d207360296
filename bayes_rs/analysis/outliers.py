"""Periods that look like outliers or breaks: auxiliary residuals (Harvey and Koopman 1992)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayes_rs.analysis.equations import by_equation
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.errors import InputError
from bayes_rs.tables.rows import Rows

_DRAWS, _FEWEST_YEARS = 40, 8


def has_filter(fit: Fit) -> bool:
    return fit.model.is_series and hasattr(next(inference_of(fit).distributions(1)), "normal_form")


@by_equation
def auxiliary_residuals(fit: Fit) -> pd.DataFrame:
    """For each period, the z-score of a pulse there (`outlier`) and of a step (`level_break`).

    `suggestion` is the term to add, where a score is the largest of its neighbourhood and is beyond
    what chance gives in a table of this size; or a step, where a whole year stands that far from
    the year before.

    Args:
        fit: What `model.fit` returned.

    Returns:
        A row for each period.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
        >>> model = brs.StateSpace("fatalities ~ 1", "year")
        >>> fit = model.fit(data, seed=1)
        >>> len(brs.auxiliary_residuals(fit))
        25
    """
    return scored_periods(fit).drop(columns="lasts")


def scored_periods(fit: Fit) -> pd.DataFrame:
    """With whether each suggestion `lasts`, as a step does."""
    inference = inference_of(fit)
    if not has_filter(fit):
        raise InputError("Auxiliary residuals need a series whose errors carry over in time.")
    rows = inference.rows
    series = list(rows.series().values())

    def steps(u: np.ndarray) -> np.ndarray:
        sums = np.empty_like(u)
        for numbers in series:
            sums[:, numbers[::-1]] = np.cumsum(u[:, numbers[::-1]], axis=1)
        return sums

    def scores(dist: Any) -> np.ndarray:
        system, e = dist.normal_form()
        spread = np.empty(e.shape)
        for measure in np.unique(rows.measure):
            own = rows.measure == measure
            u, D, of_sums = system.left_out(e, own)
            spread[:, own] = of_sums[:, own]
        # A step's score is the sum of the smoothing errors from there on.
        return np.stack([u / np.sqrt(D), steps(u), spread, e], axis=1)

    outlier, step, variance, errors = inference.collect(scores, _DRAWS).mean(axis=0)
    level = step / np.sqrt(variance)
    limit, suggestions = stats.norm.isf(0.05 / len(rows)), np.full(len(rows), "", object)
    lasts = np.zeros(len(rows), bool)
    for numbers in series:
        level[numbers[0]] = 0  # a step at the start is the level itself
        pulses, breaks = abs(outlier[numbers]), abs(level[numbers])
        strongest = np.maximum(pulses, breaks)
        terms = dict.fromkeys(_lasting_steps(rows, numbers, errors[numbers], breaks), "step")
        for i in np.flatnonzero(strongest > limit).tolist():
            if strongest[i] == strongest[max(i - 3, 0) : i + 4].max():
                terms[i] = "step" if breaks[i] > pulses[i] and i + 1 < len(numbers) else "pulse"
        for i, term in terms.items():
            when = rows.calendar.text(rows.time[numbers[i]])
            where = f", group={rows.groups[rows.group[numbers[i]]]!r}" if rows.groups else ""
            suggestions[numbers[i]] = f"{term}({when if when.isdigit() else repr(when)}{where})"
            lasts[numbers[i]] = term == "step"
    table = rows.keys().assign(outlier=outlier, level_break=level)
    return table.assign(suggestion=suggestions, lasts=lasts)


def _lasting_steps(
    rows: Rows, numbers: np.ndarray, errors: np.ndarray, breaks: np.ndarray
) -> Iterator[int]:
    """Where a whole year stands far from the one before, by the series' own usual measure.

    Runs of odd weather make a fitted level restless, and a step's z-score small. The median of a
    year's changes on the year before is deaf to them. The z-scores then date the step.
    """
    year, time = round(rows.calendar.per_year), rows.time[numbers] - rows.time[numbers[0]]
    years = len(numbers) / year
    if year < 4 or years < _FEWEST_YEARS:
        return
    series = pd.Series(errors, time).reindex(range(time[-1] + 1))
    changes = series.diff(year).rolling(year, 3 * year // 4).median().shift(1 - year)
    sizes = abs(changes - changes.median())
    scores = (sizes / (1.4826 * sizes.median())).fillna(0).to_numpy()[time]
    limit = stats.t(1.5 * years).isf(0.025 / (4 * years * max(len(rows.groups), 1)))
    while scores.max() > limit:
        distance = abs(time - time[scores.argmax()])
        yield int(np.where(distance <= year // 2, breaks, -1).argmax())
        scores[distance <= year] = 0
