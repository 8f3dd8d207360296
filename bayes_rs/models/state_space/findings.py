"""A fitted structural model's components, effects and trend."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import pandas as pd

from bayes_rs.core.family import filled_in
from bayes_rs.core.findings import Captioned, Decomposition, Effect, Finding, Hierarchy, Step
from bayes_rs.core.inference import Inference, components_of
from bayes_rs.core.predictive import extended_distributions, row_numbers
from bayes_rs.deferred import special
from bayes_rs.engine.sampling.trace import interval
from bayes_rs.models.effects import change_effect, effects_by_group, term_effects, trend_finding
from bayes_rs.models.equation import Equation, Terms
from bayes_rs.models.hierarchy import value_numbers
from bayes_rs.models.provisional import drawn_shares, shortfall
from bayes_rs.models.state_space import choices
from bayes_rs.models.state_space.components import components_in
from bayes_rs.models.state_space.likelihoods import CountLikelihood
from bayes_rs.models.state_space.options import StateSpaceOptions
from bayes_rs.models.state_space.pooling import PooledLevels
from bayes_rs.models.state_space.series import Series
from bayes_rs.models.state_space.structure import DRAWS, Smoothed, from_states
from bayes_rs.models.state_space.terms import Regression
from bayes_rs.tables.columns import Table, as_numbers, as_table, find_column
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import add_up, sums_into
from bayes_rs.wording import INTERVALS

# An outcome that is an estimate with its own 95% bounds, as WHO's deaths are.
#
# The model is of the published figures. A group's error lasts over the years, so no length of
# series averages it away: each draw puts the group at one place within its bounds, in every period.

# A lower bound of 0 has no logarithm, and is taken for this share of the estimate.
_LEAST_SHARE = 0.05
# Bounds may miss their estimate by this share, as they may have been rounded.
_ROUNDING = 0.01


def relative_bounds(model: StateSpaceOptions, data: Table, rows: Rows) -> list[pd.DataFrame]:
    """Return each bound over the estimate, as periods by groups. NaN where a row has none."""
    rows, table = rows.take(rows.known), as_table(data)
    columns = (find_column(table, name).iloc[rows.position] for name in model.bounds or ())
    low, high = (as_numbers(column, rows.locate) for column in columns)
    slack = _ROUNDING * abs(rows.outcome)
    rows.refuse(
        (low > rows.outcome + slack) | (high < rows.outcome - slack) | (rows.outcome < 0),
        f"{rows.name} is negative, or is not between its bounds,",
        "`bounds` names the column of the lower one and then the upper, in the outcome's units.",
    )
    estimate = np.where(rows.outcome > 0, rows.outcome, np.nan)
    cells, groups = [rows.time, rows.group], range(max(len(rows.groups), 1))
    ratios = np.clip(low / estimate, _LEAST_SHARE, 1), np.maximum(high / estimate, 1)
    return [pd.Series(ratio, cells).unstack().reindex(columns=groups) for ratio in ratios]


# What each tier of a fitted hierarchy explains, and how far each group was drawn to its peers.

# The sds of rates between groups, in logs, that `as_rates` weighs.
_RATE_SDS = np.geomspace(0.02, 3, 40)


def _hierarchy_tables(series: Series, inference: Inference) -> Hierarchy:
    model, rows, draws = series.model, series.rows, inference.draws(DRAWS)
    first, last = np.flatnonzero(rows.steps < 0), np.flatnonzero(np.roll(rows.steps < 0, -1))
    years = np.maximum(rows.time[last] - rows.time[first], 1) / rows.calendar.per_year
    by_group, periods = sums_into(rows.group), np.bincount(rows.group)
    to_outcome = np.exp if model.logged else np.asarray

    def summaries(smoothed: Smoothed) -> dict[str, np.ndarray]:
        departure = smoothed.signal - smoothed.mean
        return {
            "level": departure[:, first],
            "trend": (departure[:, last] - departure[:, first]) / years,
            "departure": add_up(departure, by_group) / periods,
            "signal": add_up(smoothed.signal, by_group) / periods,
            "underlying": add_up(to_outcome(smoothed.signal), by_group),
            "peers": add_up(to_outcome(smoothed.mean), by_group),
        }

    groups, parts = from_states(inference, summaries), {}
    if series.X.columns:
        moved = (series.X.fitted[last] - series.X.fitted[first]) / years[:, None]
        parts["the terms"] = PooledLevels(series).of_terms(draws), draws["beta"] @ moved.T
    span = np.ptp(rows.time) / rows.calendar.per_year
    for column, numbers in zip(series.columns, value_numbers(series.columns), strict=True):
        level = draws["column_level"][:, numbers]
        change = (
            draws["column_change"].sum(-1)[:, numbers] if "column_change" in draws else 0 * level
        )
        parts[column.name] = level, change / span
    parts["each group's own"] = groups["level"], groups["trend"]

    is_pooled, tiers = ~np.isnan(series.log_sizes), {}
    for i, kind in enumerate(("level", "trend")):
        variances = np.transpose([part[i][:, is_pooled].var(axis=1) for part in parts.values()])
        shares = interval(100 * variances / (variances.sum(axis=1, keepdims=True) + 1e-300))
        tiers[f"{kind}_sd"] = np.median(np.sqrt(variances), axis=0)
        tiers[f"{kind}_share"] = shares["median"]
        tiers |= {f"{kind}_share_{end}": shares[end] for end in ("lower", "upper")}

    per = model.size_column or ("population" if series.log_sizes.any() else None)
    exposure = np.exp(series.likelihood.offset) * np.ones(len(rows))
    if series.log_sizes.any():
        exposure *= filled_in(rows.sizes, rows.time, rows.group)
    size = add_up(exposure, by_group) if per else periods
    # The pooling factor of Gelman and Pardoe (2006).
    shrunk = groups["signal"].var(axis=0) / (groups["departure"][:, is_pooled] ** 2).mean()
    table = pd.DataFrame(
        {
            "observed": add_up(rows.outcome, by_group) / size,
            "peers": np.median(groups["peers"], axis=0) / size,
            **interval(groups["underlying"] / size),
            "shrunk": 100 * np.minimum(shrunk, 1),
        },
        pd.Index(rows.groups, name="group"),
    )
    return Hierarchy(pd.DataFrame(tiers, pd.Index(parts, name="tier")), table[is_pooled], per)


def as_rates(logs: np.ndarray, log_sizes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return what to add to the groups' log counts, so that they are pooled as rates instead.

    `logs` are draws by groups from a fit that did not know their sizes, and so drew each towards
    the usual count. In a normal approximation, that prior is divided out. The new one is normal in
    the log rate, and its mean and sd are learned.
    """
    mean, variance, spread = logs.mean(axis=0), logs.var(axis=0), logs.var(axis=1).mean()
    precision = np.maximum(1 / variance - 1 / spread, 0.01 / variance)
    seen = mean.mean() + (mean - mean.mean()) / variance / precision - log_sizes
    weights = 1 / (1 / precision + _RATE_SDS[:, None] ** 2)
    total = weights.sum(axis=1)
    centres = weights @ seen / total
    deviance = (weights * (seen - centres[:, None]) ** 2 - np.log(weights)).sum(axis=1)
    deviance += np.log(total) + _RATE_SDS**2 - 2 * np.log(_RATE_SDS)  # a HalfNormal(1) on this grid
    support = np.exp((deviance.min() - deviance) / 2)
    chosen = rng.choice(len(support), len(logs), p=support / support.sum())
    centre = rng.normal(centres[chosen], total[chosen] ** -0.5)[:, None]
    kept = precision / (precision + _RATE_SDS[chosen, None] ** -2.0)
    noise = (logs - mean) * np.sqrt(kept / precision / variance)
    return log_sizes + centre + kept * (seen - centre) + noise - logs


# A fitted structural model's components, effects and trend.

_RANKED_DRAWS = 2000


class StateSpaceResults(StateSpaceOptions):
    """What a fitted structural model gives. Its components have its priors and equations."""

    def effects(self, inference: Inference) -> list[Effect]:
        return term_effects(inference)

    def components(self, inference: Inference) -> dict[str, np.ndarray]:
        rows = inference.rows
        present = components_in(Series(self, rows))
        order = [state for component in present for state in component.loadings()]

        def decomposed(smoothed: Smoothed) -> dict[str, np.ndarray]:
            signal = smoothed.signal + shortfall(
                rows, self.logged, drawn_shares(rows, smoothed.draws)
            )
            states = dict(zip(order, np.moveaxis(smoothed.states, -1, 0), strict=True))
            parts = {"trend": signal}
            for component in present:
                for name, share in component.decompose(inference, smoothed, states).items():
                    parts[name] = parts.get(name, 0) + share
            level = signal - parts.get("seasonal", 0) - parts.get("weather", 0)
            return parts | {"trend": np.exp(level) if self.logged else level}

        return from_states(inference, decomposed)

    def expectation(self, inference: Inference) -> Equation:
        rows, draws = inference.rows, inference.draws()
        series = Series(self, rows)
        regression, means = Regression(series), None
        if isinstance(likelihood := series.likelihood, CountLikelihood):
            means = functools.cache(functools.partial(likelihood.mean_counts, inference))
        kept = inference.kept(
            DRAWS if means or self.varying else inference.max_draws_in_memory(len(rows))
        )
        by_group = {i: draws["own_beta"][..., k] for k, i in enumerate(regression.random_columns)}
        by_row = {
            i: components_of(inference)[f"beta[{series.X.labels[i]}]"]
            - draws["beta"][kept, i, None]
            for i in regression.varying_columns
        }
        terms = Terms(
            self.parsed, rows, draws.get("beta"), draws.get("half_life"), by_group, by_row
        )
        return Equation(rows, [terms], self.logged, kept, means)

    def decomposition(self, inference: Inference, draws: int) -> Decomposition:
        """Split the fitted series into its trend, its season and its named paths.

        Its components have as many draws as `explain` asks for.
        """
        parts, paths = components_of(inference), dict[str, np.ndarray]()
        for component in components_in(Series(self, inference.rows)):
            paths |= component.shares_of_trend(inference.draws(draws))
        return Decomposition(parts["trend"], parts.get("seasonal", 0.0), paths)

    def group_effects(self, inference: Inference) -> list[Effect]:
        rows, draws = inference.rows, inference.draws()
        effects = effects_by_group(inference) if self.random else []
        if "own_seasonal" in draws:
            weights = draws["own_seasonal"] + draws["seasonal"][:, None]
            for name, waves in Series(self, rows).waves.through_one_season(rows).items():
                effects.append(change_effect(f"seasonal[{name}]", weights @ waves, self.logged))
        return effects

    def underlying(
        self, inference: Inference, cells: Rows, sizes: np.ndarray | None = None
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
        signal = np.concatenate(blocks) + shortfall(rows, self.logged, shares)[:, wanted]
        series = Series(self, fitted)
        for i, mark in enumerate(series.marks):
            if mark.kind == "pulse":
                signal -= inference.draws(_RANKED_DRAWS)["shift"][:, [i]] * mark.column(cells)
        knows_sizes = (
            self.parsed.offsets or series.log_sizes.any() or "between" in inference.posterior
        )
        if (
            sizes is not None
            and series.pools_levels
            and self.has_counts(fitted)
            and not knows_sizes
        ):
            by_group, periods = sums_into(cells.group), np.bincount(cells.group)
            logs, log_sizes = (add_up(x, by_group) / periods for x in (signal, np.log(sizes)))
            shifts, has_size = np.zeros_like(logs), ~np.isnan(log_sizes)
            shifts[:, has_size] = as_rates(logs[:, has_size], log_sizes[has_size], rng)
            signal += shifts[:, cells.group]
        outcome = np.exp(signal) if self.logged else signal
        errors = self.lasting_errors(inference, cells.time, cells.group, _RANKED_DRAWS)
        return outcome if errors is None else outcome * errors

    def hierarchy(self, inference: Inference) -> Hierarchy | None:
        series = Series(self, inference.rows)
        return (
            inference.remember("hierarchy", lambda: _hierarchy_tables(series, inference))
            if series.pools_levels
            else None
        )

    def lasting_errors(
        self, inference: Inference, time: np.ndarray, group: np.ndarray, draws: int
    ) -> np.ndarray | None:
        """Return the true figure over the published one, as draws by those periods of those groups.

        It is lognormal on each side of 1. A period with no bounds has those of its neighbours, and
        a group with none is exact.
        """
        if not self.bounds:
            return None
        tables = relative_bounds(self, inference.table, inference.rows)
        low, high = (np.nan_to_num(np.log(filled_in(table, time, group))) for table in tables)
        shape = math.prod(inference.shape), tables[0].shape[1]
        places = inference.rng("bounds").standard_normal(shape)[inference.kept(draws)]
        places = (places / special.ndtri(0.975))[:, group]
        return np.exp(places * np.where(places > 0, high, -low))

    def marked_steps(self, inference: Inference) -> list[Step]:
        return [
            Step(mark.group, mark.time, inference.draws()["shift"][:, i], self.logged)
            for i, mark in enumerate(Series(self, inference.rows).marks)
            if mark.kind == "step"
        ]

    def late_steps(self, inference: Inference) -> list[Step]:
        return [Step(mark.group, mark.time) for mark in choices.late_steps(self, inference.rows)]

    def tables(self, inference: Inference) -> dict[str, Captioned]:
        tables = {}
        if self.group and self.slope:
            tables["current_trend"] = _current_trends(self, inference)
        if Series(self, inference.rows).marks:
            tables["breaks"] = _breaks(self, inference)
        return tables

    def main_findings(self, inference: Inference) -> list[Finding]:
        if self.groups_have_slopes:
            measure, slope = "typical_trend", inference.draws()["slope"]
        elif self.group or not self.slope:
            return []
        elif self.slope == "fixed":
            measure, slope = "mean_trend", inference.draws()["slope"]
        else:
            measure, slope = "latest_trend", components_of(inference)["slope"][:, -1]
        rows = inference.rows
        return [trend_finding(rows.name, measure, slope * rows.calendar.per_year, self.logged)]


def _breaks(model: StateSpaceOptions, inference: Inference) -> Captioned:
    rows, shift = inference.rows, change_effect("", inference.draws()["shift"], model.logged)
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
    trends = change_effect("", yearly, model.logged)
    table = pd.DataFrame(interval(trends.draws), pd.Index(inference.rows.groups, name="group"))
    return Captioned(
        table.sort_values("median"),
        "Each series' current trend",
        f"The yearly change at the end of its data. {INTERVALS}",
        {"median": "Change, %" if trends.unit else "Change"},
    )
