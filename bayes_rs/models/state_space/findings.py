"""A fitted structural model's components, effects and trend."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import pandas as pd

from bayes_rs.core.abilities import components_of
from bayes_rs.core.findings import Anatomy, Captioned, Effect, Finding, Step
from bayes_rs.core.inference import Inference
from bayes_rs.core.predictive import extended_distributions, row_numbers
from bayes_rs.models.effects import change, effects_by_group, trend
from bayes_rs.models.equation import Equation, Terms
from bayes_rs.models.provisional import drawn_shares, shortfall
from bayes_rs.models.state_space.bounds import lasting_errors
from bayes_rs.models.state_space.components import components_in
from bayes_rs.models.state_space.likelihoods import CountLikelihood
from bayes_rs.models.state_space.options import StateSpaceOptions
from bayes_rs.models.state_space.series import Series
from bayes_rs.models.state_space.shrinkage import as_rates
from bayes_rs.models.state_space.smoothing import DRAWS, Smoothed, from_states
from bayes_rs.models.state_space.terms import Regression
from bayes_rs.sampling.summaries import interval
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import add_up, sums_into
from bayes_rs.wording import INTERVALS

_RANKED_DRAWS = 2000


def components(model: StateSpaceOptions, inference: Inference) -> dict[str, np.ndarray]:
    rows = inference.rows
    present = components_in(Series(model, rows))
    order = [state for component in present for state in component.loadings()]

    def decomposed(smoothed: Smoothed) -> dict[str, np.ndarray]:
        signal = smoothed.signal + shortfall(rows, model.logged, drawn_shares(rows, smoothed.draws))
        states = dict(zip(order, np.moveaxis(smoothed.states, -1, 0), strict=True))
        parts = {"trend": signal}
        for component in present:
            for name, share in component.decompose(inference, smoothed, states).items():
                parts[name] = parts.get(name, 0) + share
        level = signal - parts.get("seasonal", 0) - parts.get("weather", 0)
        return parts | {"trend": np.exp(level) if model.logged else level}

    return from_states(inference, decomposed)


def expectation(model: StateSpaceOptions, inference: Inference) -> Equation:
    rows, draws = inference.rows, inference.draws()
    series = Series(model, rows)
    regression, means = Regression(series), None
    if isinstance(likelihood := series.likelihood, CountLikelihood):
        means = functools.cache(functools.partial(likelihood.mean_counts, inference))
    kept = inference.kept(DRAWS if means or model.varying else inference.affordable(len(rows)))
    by_group = {i: draws["own_beta"][..., k] for k, i in enumerate(regression.random_columns)}
    by_row = {
        i: components_of(inference)[f"beta[{series.X.labels[i]}]"] - draws["beta"][kept, i, None]
        for i in regression.varying_columns
    }
    terms = Terms(model.parsed, rows, draws.get("beta"), draws.get("half_life"), by_group, by_row)
    return Equation(rows, [terms], model.logged, kept, means)


def anatomy(model: StateSpaceOptions, inference: Inference, draws: int) -> Anatomy:
    """Its components have as many draws as `explain` asks for."""
    parts, paths = components_of(inference), dict[str, np.ndarray]()
    for component in components_in(Series(model, inference.rows)):
        paths |= component.shares_of_trend(inference.draws(draws))
    return Anatomy(parts["trend"], parts.get("seasonal", 0.0), paths)


def group_effects(model: StateSpaceOptions, inference: Inference) -> list[Effect]:
    rows, draws = inference.rows, inference.draws()
    found = effects_by_group(inference) if model.random else []
    if "own_seasonal" in draws:
        weights = draws["own_seasonal"] + draws["seasonal"][:, None]
        for name, waves in Series(model, rows).waves.through_one_season(rows).items():
            found.append(change(f"seasonal[{name}]", weights @ waves, model.logged))
    return found


def underlying(
    model: StateSpaceOptions, inference: Inference, cells: Rows, sizes: np.ndarray | None = None
) -> np.ndarray:
    """Return the smoothed signal, less any freak period that was marked.

    `sizes` are what the cells are to be rates of.
    """
    fitted, rng = inference.rows, inference.rng("underlying")
    absent = cells.take(row_numbers(fitted, cells) < 0)
    rows, distributions = fitted, inference.distributions(_RANKED_DRAWS)
    if len(absent):
        rows, _, distributions = extended_distributions(inference, absent, _RANKED_DRAWS)
    wanted, blocks = row_numbers(rows, cells), []
    for dist in cast(Iterator[Any], distributions):
        signal = dist.mean + dist.system.signal(dist.system.draw_states(dist.e, rng))
        blocks.append(signal[:, wanted])
    shares = drawn_shares(rows, inference.draws(_RANKED_DRAWS))
    signal = np.concatenate(blocks) + shortfall(rows, model.logged, shares)[:, wanted]
    series = Series(model, fitted)
    for i, mark in enumerate(series.marks):
        if mark.kind == "pulse":
            signal -= inference.draws(_RANKED_DRAWS)["shift"][:, [i]] * mark.column(cells)
    knows_sizes = model.parsed.offsets or series.log_sizes.any() or "between" in inference.posterior
    if sizes is not None and series.pools_levels and model.has_counts(fitted) and not knows_sizes:
        by_group, periods = sums_into(cells.group), np.bincount(cells.group)
        logs, log_sizes = (add_up(x, by_group) / periods for x in (signal, np.log(sizes)))
        shifts, has_size = np.zeros_like(logs), ~np.isnan(log_sizes)
        shifts[:, has_size] = as_rates(logs[:, has_size], log_sizes[has_size], rng)
        signal += shifts[:, cells.group]
    outcome = np.exp(signal) if model.logged else signal
    if model.bounds:
        outcome *= lasting_errors(model, inference, cells.time, cells.group, _RANKED_DRAWS)
    return outcome


def marked_steps(model: StateSpaceOptions, inference: Inference) -> list[Step]:
    return [
        Step(mark.group, mark.time, inference.draws()["shift"][:, i], model.logged)
        for i, mark in enumerate(Series(model, inference.rows).marks)
        if mark.kind == "step"
    ]


def tables(model: StateSpaceOptions, inference: Inference) -> dict[str, Captioned]:
    found = {}
    if model.group and model.slope:
        found["current_trend"] = _current_trends(model, inference)
    if Series(model, inference.rows).marks:
        found["breaks"] = _breaks(model, inference)
    return found


def _breaks(model: StateSpaceOptions, inference: Inference) -> Captioned:
    rows, shift = inference.rows, change("", inference.draws()["shift"], model.logged)
    groups, marks = rows.groups or [""], Series(model, rows).marks
    keys = [(groups[mark.group], rows.calendar.text(mark.time), mark.kind) for mark in marks]
    index = pd.MultiIndex.from_tuples(keys, names=["group", "period", "kind"])
    index = index if rows.groups else index.droplevel("group")
    caption = f"A step lasts, and a pulse is of one period. {INTERVALS}"
    headings = {"median": "Change, %" if shift.unit else "Change"}
    return Captioned(pd.DataFrame(interval(shift.draws), index), "Breaks", caption, headings, True)


def _current_trends(model: StateSpaceOptions, inference: Inference) -> Captioned:
    ends = [series[-1] for series in inference.rows.series().values()]
    yearly = components_of(inference)["slope"][:, ends] * inference.rows.calendar.per_year
    trends = change("", yearly, model.logged)
    table = pd.DataFrame(interval(trends.draws), pd.Index(inference.rows.groups, name="group"))
    return Captioned(
        table.sort_values("median"),
        "Each series' current trend",
        f"The yearly change at the end of its data. {INTERVALS}",
        {"median": "Change, %" if trends.unit else "Change"},
    )


def main_findings(model: StateSpaceOptions, inference: Inference) -> list[Finding]:
    if model.groups_have_slopes:
        measure, slope = "typical_trend", inference.draws()["slope"]
    elif model.group or not model.slope:
        return []
    elif model.slope == "fixed":
        measure, slope = "mean_trend", inference.draws()["slope"]
    else:
        measure, slope = "latest_trend", components_of(inference)["slope"][:, -1]
    rows = inference.rows
    return [trend(rows.name, measure, slope * rows.calendar.per_year, model.logged)]
