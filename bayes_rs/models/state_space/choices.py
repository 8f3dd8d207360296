"""What the options that are "auto" become on a table, and the search of its rows before a fit."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.deferred import special
from bayes_rs.formulas.expressions import is_intervention
from bayes_rs.formulas.formula import with_build_up
from bayes_rs.formulas.regressors import Regressors
from bayes_rs.models.state_space.counting import (
    FEWEST_GROUPS,
    FEWEST_ROWS,
    LEAST_COUNT,
    MAD,
    Changes,
    find_bursts,
    is_steadier_than_counts,
)
from bayes_rs.models.state_space.likelihoods import PoissonLognormal
from bayes_rs.models.state_space.options import SEASONAL, StateSpaceOptions
from bayes_rs.models.state_space.pilot import CoefficientTests, RoughRegression, rough_mean_counts
from bayes_rs.models.state_space.series import Break, Series, Waves
from bayes_rs.tables.rows import Rows, Search

# Find the changes of definition and the freak periods in a series or a panel, before a fit.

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
    """Return which changes may be marked.

    Where an intervention begins or ends, the change is for its own coefficient to explain.
    """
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
    """Return a mark for each change whose score is beyond the limit.

    A jump that the next row mostly undoes, or that mostly undoes the last, is a pulse.
    """
    marks, left = [], abs(scores)
    while left.max() > LIMIT:
        i = int(left.argmax())
        row, group, left[i] = later[i], int(rows.group[later[i]]), 0
        near = [j for j in (i - 1, i + 1) if 0 <= j < len(later) and abs(later[j] - row) == 1]
        undoing = [j for j in near if changes[j] / changes[i] < -0.5 and left[j]]
        if undoing:
            j = min(undoing, key=lambda j: changes[j] / changes[i])
            first, left[j] = min(i, j), 0
            marks.append(Break(group, int(rows.time[later[first]]), "pulse", float(changes[first])))
            continue
        marks.append(Break(group, int(rows.time[row]), "step", float(changes[i])))
        if i + 1 not in near:  # the last row, which only time can tell from a pulse
            marks.append(marks[-1]._replace(kind="pulse"))
    return sorted(marks)


# What the options that are "auto" become on a table, and the search of its rows before a fit.

# The data plainly say so at this level, once a test's variance is raised for heavy tails.
_PLAINLY, _HEAVY_TAILS = 0.005, 1.2
# About as far as a target may lie beyond the data.
_YEARS_AHEAD = 15


def is_a_count(model: StateSpaceOptions, rows: Rows) -> bool:
    """Return True if the outcome counts events, as the door found or as a sum of columns shows."""
    parsed, outcome = model.parsed, rows.outcome
    if model.outcome_kind or model.complete:
        return model.outcome_kind in ("count", None)
    if parsed.outcome.text in rows.columns:
        return rows.kind.is_count and rows.kind.of == "amount"
    is_a_sum = rows.kind.of == "amount" and not set("*/") & set(parsed.outcome.text)
    return is_a_sum and bool((outcome % 1 == 0).all() and outcome.min() >= 0)


def family_for(model: StateSpaceOptions, rows: Rows) -> str:
    """Return the likelihood: a count has a log link and counting noise, with or without log()."""
    # An offset that is no logarithm shows that the user means the terms to add up to the count.
    is_additive = not model.logged and any(
        "log" not in offset.functions and offset.text not in rows.logarithms
        for offset in model.parsed.offsets
    )
    if is_additive or not is_a_count(model, rows):
        is_logged = (
            model.logged
            or (bool(model.bounds) and rows.outcome.min() > 0)
            or (not model.parsed.offsets and _heads_for_zero(rows))
        )
        return "lognormal" if is_logged else "normal"
    if model.bounds and rows.outcome.min() > 0:  # a model's estimates have no counting noise
        return "lognormal"
    is_declared = model.outcome_kind or model.complete
    return "poisson_lognormal" if is_declared or not is_steadier_than_counts(rows) else "lognormal"


def _heads_for_zero(rows: Rows) -> bool:
    """Return True for a positive outcome, such as a rate, whose straight line soon crosses 0."""
    if rows.outcome.min() <= 0:
        return False
    years = rows.calendar.years(rows.time)
    time, means = years - rows.group_means(years)[rows.group], rows.group_means(rows.outcome)
    slope = time @ (rows.outcome / means[rows.group]) / max(time @ time, 1e-300)
    return bool(np.ptp(years) >= 5 and 1 + slope * (time.max() + _YEARS_AHEAD) < 0)


def trend_and_season(model: StateSpaceOptions, rows: Rows) -> dict[str, Any]:
    """Return a damped slope and a fixed seasonal, unless the formula's terms stand for them."""
    series, axis = Series(model, rows), rows.calendar
    both = rows.within_groups(np.c_[rows.time, series.X.fitted[:, ~series.is_a_trait]])
    time, X = both[:, 0], both[:, 1:] / np.maximum(both[:, 1:].std(axis=0), 1e-300)
    has_a_trend = X.size and (time - X @ np.linalg.lstsq(X, time)[0]).std() < 1e-6 * time.std()
    waves = Waves.beside(series.X.fitted, rows) if axis.season > 1 else Waves()
    # Priors that are scaled to the data cannot tell a season from a trend without two of them.
    is_too_short = model.family == "normal" and np.ptp(rows.time) + 1 < 2 * axis.season
    is_wanted = SEASONAL in model.differing or (waves.names and not is_too_short)
    return {"slope": None if has_a_trend else "damped", "seasonal": "fixed" if is_wanted else None}


def shapes_and_differences(model: StateSpaceOptions, rows: Rows) -> dict[str, tuple[str, ...]]:
    """Return the laws that build up, and what differs by group, where the data plainly show it.

    A model that always allowed for both would double the width of every law's interval. `model`
    has neither yet, and its rows have not been searched.
    """
    X, is_a_panel = model.parsed.regressors(rows), len(rows.groups) > 1
    shaped = {X.columns[i].factors[0].argument().text for i in X.shapes}
    left_alone = {*shaped, *model.parsed.find_terms(model.varying, "varying")}
    laws = {
        column.term: i
        for i, (column, values) in enumerate(zip(X.columns, X.fitted.T, strict=True))
        if column.term not in left_alone and column.label == column.term
        if is_intervention(values) and not column.shape and 0 < _switches(values, rows).max() <= 4
    }
    lasting = tuple(term for term, i in laws.items() if _can_build_up(X, i, rows))
    is_testable = lasting or (is_a_panel and (laws or model.seasonal))
    if not is_testable or (rows.steps > 0).sum() < 2 * FEWEST_ROWS:
        return {"builds_up": (), "random": ()}

    series = Series(model, searched(model, rows, lasting))
    waves, count = series.waves.at(rows.time), len(X.columns)
    shapes = list(with_build_up(model.formula, lasting).regressors(rows).shapes.values())
    shapes = shapes[len(X.shapes) :]
    # From an effect that is late by a few months, to one that takes years.
    half_lives = np.array([0.15, 0.6, 2.0] if shapes else [1.0]) * rows.calendar.per_year
    builds_up, random = set[str](), set[str]()
    for half_life in half_lives:
        fading = (shape.at(half_life) for shape in shapes)
        tests = CoefficientTests(series, np.column_stack([X.fitted, *fading, waves]))
        for term, i in laws.items():
            steps = tests.differences([i])
            random |= {term} if _is_plain(steps) else set()
            if term not in lasting:
                continue
            added = count + lasting.index(term)
            if _is_plain(tests.differences([i, added]) - steps, len(half_lives)):
                builds_up, random = builds_up | {term}, random | {term}
            elif _is_plain((tests.z[added] ** 2, 1), len(half_lives)):
                builds_up |= {term}
    of_waves = list(range(count + len(lasting), len(tests.z)))
    if model.seasonal == "fixed" and of_waves and _is_plain(tests.differences(of_waves)):
        random.add(SEASONAL)
    return {"builds_up": tuple(sorted(builds_up)), "random": tuple(sorted(random))}


def _can_build_up(X: Regressors, i: int, rows: Rows) -> bool:
    """Return True for a plain law that begins once and stays, unless a ramp goes with it."""
    column, values = X.columns[i], X.fitted[:, i]
    if len(column.factors) > 1 or column.function not in (None, "step"):
        return False
    ramps = X.fitted[:, np.array(X.kinds) == "ramp"]
    has_a_ramp = ((ramps > 0) == (values > 0)[:, None]).all(axis=0).any()
    begins = ((np.diff(values, prepend=0) > 0) & (rows.steps > 0)).any()
    return bool(begins and _switches(values, rows).max() == 1 and not has_a_ramp)


def _switches(values: np.ndarray, rows: Rows) -> np.ndarray:
    """Return how often a dummy goes on or off in each group."""
    return np.bincount(rows.group, (np.diff(values > 0, prepend=False) != 0) & (rows.steps > 0))


def _is_plain(test: Any, tries: int = 1) -> bool:
    """Return True if a chi-square, given with its degrees of freedom, is far beyond chance."""
    chi_square, degrees = test
    chance = special.chdtrc(degrees, chi_square / _HEAVY_TAILS) if degrees >= 1 else 1.0
    return bool(chance < _PLAINLY / tries)


def searched(model: StateSpaceOptions, rows: Rows, building: Sequence[str]) -> Rows:
    """Return the rows with their bursts, then their marks, and then their rough mean counts.

    `building` are the laws whose effects may build up.
    """

    def having(rows: Rows, **findings: Any) -> Rows:
        return replace(rows, search=replace(rows.search, **findings))

    if model.has_counts(rows) and len(rows.groups) > 1:
        series = Series(model, rows)
        is_calm = series.dip_variance == 0
        design, offset = _search_design(series)[is_calm], model.offset(rows)[is_calm]
        rows = having(rows, bursts=find_bursts(rows.take(is_calm), design, offset))
    series = Series(model, rows)
    columns = series.X.of_terms(model.parsed.find_terms(building, "builds_up"))
    laws = series.X.fitted[:, columns]
    marks = (mark for mark in find_marks(series) if not _follows_a_law(mark, laws, rows))
    rows = having(rows, marks=tuple(marks))
    series = Series(model, rows)
    if isinstance(series.likelihood, PoissonLognormal):
        means, variances = (tuple(x.tolist()) for x in rough_mean_counts(series))
        rows = having(rows, mean_counts=means, log_variances=variances)
    return rows


def late_steps(model: StateSpaceOptions, rows: Rows) -> list[Break]:
    """Return the steps that would be marked, had no law been allowed to build up."""
    if not model.builds_up:
        return []
    series = Series(replace(model, builds_up=()), replace(rows, search=Search()))
    laws = series.X.fitted[
        :, series.X.of_terms(series.model.parsed.find_terms(model.builds_up, ""))
    ]
    return [mark for mark in find_marks(series) if _follows_a_law(mark, laws, rows)]


def _follows_a_law(mark: Break, laws: np.ndarray, rows: Rows) -> bool:
    """Return True for a step within a year of a law's start, which may be its effect come late."""
    begins = (np.diff(laws, axis=0, prepend=0) > 0).any(axis=1) & (rows.steps > 0)
    waits = mark.time - rows.time[begins & (rows.group == mark.group)]
    return mark.kind == "step" and bool(((waits > 0) & (waits <= rows.calendar.per_year)).any())


def find_marks(series: Series, format_2: bool = False) -> tuple[Break, ...]:
    """Return the breaks and freak periods. `format_2` gives those of a fit that was saved in it."""
    rows, likelihood, design = series.rows, series.likelihood, _search_design(series)
    if not series.model.find_breaks or np.count_nonzero(rows.steps > 0) < FEWEST_ROWS:
        return ()
    # A large count's own logarithm is exact, where one freak would distort a rough mean.
    is_large = (rows.outcome[rows.known] >= LEAST_COUNT) & (not format_2)
    changes = Changes.from_rows(
        rows,
        np.where(is_large, likelihood.response, likelihood.working_response),
        likelihood.sampling_variance,
        design,
        series.waves.at(rows.time),
        series.dip_variance,
        format_2,
    )
    if format_2 or (len(rows.groups) > 1 and rows.calendar.per_year == 1):
        return (*shared_marks(changes), *marks_from_changes(rows, changes))
    # One change is too noisy to show a step between months, and one series' are too few.
    return (*shared_marks(changes), *marks_from_residuals(series, design, changes))


def _search_design(series: Series) -> np.ndarray:
    """Return the regressors followed by the seasonal waves."""
    rows, factors = series.rows, series.model.parsed.factors
    # The start of a gradual term is left to its coefficient, as that of a plain one is.
    starts = [factor.argument() for factor in factors if factor.function == "gradual"]
    columns = [np.nan_to_num(start.numbers(rows)) for start in starts]
    return np.column_stack([series.X.values, *columns, series.waves.at(rows.time)])
