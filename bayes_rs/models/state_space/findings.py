"""A fitted structural model's components, effects and trend."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import pandas as pd

from bayes_rs.core import graph
from bayes_rs.core.abilities import components_of
from bayes_rs.core.findings import Anatomy, Captioned, Effect, Finding, Step
from bayes_rs.core.inference import Inference
from bayes_rs.core.predictive import extended_distributions, row_numbers
from bayes_rs.models.effects import change, effects_by_group, trend
from bayes_rs.models.equation import Equation, Terms
from bayes_rs.models.provisional import drawn_shares, shortfall
from bayes_rs.models.state_space.components import DRAWS, Smoothed, from_states
from bayes_rs.models.state_space.options import Options
from bayes_rs.models.state_space.panel import catching_up
from bayes_rs.models.state_space.structure import one_season, wave_matrix
from bayes_rs.sampling.summaries import interval
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import INTERVALS

_RANKED_DRAWS = 2000


def components(model: Options, inference: Inference) -> dict[str, np.ndarray]:
    return from_states(inference, functools.partial(_components, model, inference))


def _components(model: Options, inference: Inference, smoothed: Smoothed) -> dict[str, np.ndarray]:
    rows, (draws, signal, irregular, states) = inference.rows, smoothed
    signal = signal + shortfall(rows, model.logged, drawn_shares(rows, draws))
    labels, found = model.parsed.regressors(rows).labels, {"trend": signal}
    if model.slope_moves or model.groups_have_slopes:
        found["slope"] = draws.get("slope", np.zeros(1))[:, None]
    if "shared_slope" in draws:
        periods = np.minimum(rows.time - rows.time.min(), draws["shared_slope"].shape[1] - 1)
        found["slope"] = found["slope"] + draws["shared_slope"][:, periods]
    if model.catch_up:
        found["slope"] = found["slope"] - draws["catch_up"][:, None] * _excess(
            model, inference, smoothed
        )
    if "seasonal" in draws:
        found["seasonal"] = draws["seasonal"] @ wave_matrix(rows).T
    if "own_seasonal" in draws:
        for wave, own in zip(
            wave_matrix(rows).T, np.moveaxis(draws["own_seasonal"], -1, 0), strict=True
        ):
            found["seasonal"] = found["seasonal"] + wave * own[:, rows.group]
    paths = np.moveaxis(states, -1, 0)
    for (state, loading), path in zip(model.loadings(rows).items(), paths, strict=True):
        if state.component in ("slope", "group_slope"):
            found["slope"] = found["slope"] + path
        elif state.component == "seasonal":
            found["seasonal"] = found.get("seasonal", 0) + path * loading
        elif state.component == "beta":
            found[f"beta[{labels[state.number]}]"] = draws["beta"][:, [state.number]] + path
    level = signal - found.get("seasonal", 0)
    found["trend"] = np.exp(level) if model.logged else level
    if model.family == "normal":
        found["irregular"] = irregular
    return found


def _excess(model: Options, inference: Inference, smoothed: Smoothed) -> np.ndarray:
    """Log deaths per person above the common path."""
    built, draws, level = inference.pymc_model, smoothed.draws, smoothed.states[..., 0]
    rate, slope = built["catch_up"], built["slope"]
    known, added = graph.evaluate(built, catching_up(model, inference.rows, rate, slope), draws)
    return level + known + added


def expectation(model: Options, inference: Inference) -> Equation:
    rows, draws = inference.rows, inference.draws()
    counts = model.has_counts(rows)
    kept = inference.kept(DRAWS if counts or model.varying else inference.affordable(len(rows)))
    by_group = {i: draws["own_beta"][..., k] for k, i in enumerate(model.random_columns(rows))}
    labels, by_row = model.parsed.regressors(rows).labels, {}
    for i in model.varying_columns(rows):
        by_row[i] = components_of(inference)[f"beta[{labels[i]}]"] - draws["beta"][kept, i, None]
    terms = Terms(model.parsed, rows, draws.get("beta"), draws.get("half_life"), by_group, by_row)
    means = functools.cache(lambda: _mean_counts(model, inference))
    return Equation(rows, [terms], model.logged, kept, means if counts else None)


def anatomy(model: Options, inference: Inference, draws: int) -> Anatomy:
    """Its components have as many draws as `explain` asks for."""
    rows, parts, paths = inference.rows, components_of(inference), {}
    if marks := model.marks(rows):
        columns = np.array([mark.column(rows) for mark in marks])
        paths["breaks"] = inference.draws(draws)["shift"] @ columns
    return Anatomy(parts["trend"], parts.get("seasonal", 0.0), paths)


def _mean_counts(model: Options, inference: Inference) -> np.ndarray:
    """Draws of the mean that each count came from."""
    if model.family != "normal":
        so_far = inference.collect(lambda dist: np.exp(dist.mean + dist.latent), DRAWS)
        return so_far / drawn_shares(inference.rows, inference.draws(DRAWS))
    parts, rows, draws = components_of(inference), inference.rows, inference.draws(DRAWS)
    variance = (draws["sigma_irregular"][:, None] * draws["volatility"][:, rows.group]) ** 2
    # The irregular holds the count's chance too, which is left out.
    chance = model.chance(rows)
    irregular = variance / (variance + chance) * (parts["irregular"] + chance / 2)
    return parts["trend"] * np.exp(parts.get("seasonal", 0) + irregular)


def group_effects(model: Options, inference: Inference) -> list[Effect]:
    rows, draws = inference.rows, inference.draws()
    found = effects_by_group(inference) if model.random else []
    if "own_seasonal" in draws:
        weights = draws["own_seasonal"] + draws["seasonal"][:, None]
        for name, waves in one_season(rows).items():
            found.append(change(f"seasonal[{name}]", weights @ waves, model.logged))
    return found


def underlying(model: Options, inference: Inference, cells: Rows) -> np.ndarray:
    """The smoothed signal, less any freak period that was marked."""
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
    for i, mark in enumerate(model.marks(fitted)):
        if mark.kind == "pulse":
            signal -= inference.draws(_RANKED_DRAWS)["shift"][:, [i]] * mark.column(cells)
    return np.exp(signal) if model.logged else signal


def marked_steps(model: Options, inference: Inference) -> list[Step]:
    return [
        Step(mark.group, mark.time, inference.draws()["shift"][:, i], model.logged)
        for i, mark in enumerate(model.marks(inference.rows))
        if mark.kind == "step"
    ]


def tables(model: Options, inference: Inference) -> dict[str, Captioned]:
    found = {}
    if model.group and model.slope:
        found["current_trend"] = _current_trends(model, inference)
    if model.marks(inference.rows):
        found["breaks"] = _breaks(model, inference)
    return found


def _breaks(model: Options, inference: Inference) -> Captioned:
    rows, shift = inference.rows, change("", inference.draws()["shift"], model.logged)
    keys = [(rows.groups[m.group], rows.calendar.text(m.time), m.kind) for m in model.marks(rows)]
    index = pd.MultiIndex.from_tuples(keys, names=["group", "period", "kind"])
    caption = f"A step lasts, and a pulse is of one period. {INTERVALS}"
    headings = {"median": "Change, %" if shift.unit else "Change"}
    return Captioned(pd.DataFrame(interval(shift.draws), index), "Breaks", caption, headings, True)


def _current_trends(model: Options, inference: Inference) -> Captioned:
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


def main_findings(model: Options, inference: Inference) -> list[Finding]:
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
