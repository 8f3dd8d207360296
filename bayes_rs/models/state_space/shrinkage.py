"""What each tier of a fitted hierarchy explains, and how far each group was drawn to its peers."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes_rs.core.family import filled_in
from bayes_rs.core.findings import Hierarchy
from bayes_rs.core.inference import Inference
from bayes_rs.models.hierarchy import value_numbers
from bayes_rs.models.state_space.options import StateSpaceOptions
from bayes_rs.models.state_space.pooling import PooledLevels
from bayes_rs.models.state_space.series import Series
from bayes_rs.models.state_space.smoothing import DRAWS, Smoothed, from_states
from bayes_rs.sampling.summaries import interval
from bayes_rs.tables.totals import add_up, sums_into

# The sds of rates between groups, in logs, that `as_rates` weighs.
_RATE_SDS = np.geomspace(0.02, 3, 40)


def hierarchy(model: StateSpaceOptions, inference: Inference) -> Hierarchy | None:
    series = Series(model, inference.rows)
    return (
        inference.remember("hierarchy", lambda: _of(series, inference))
        if series.pools_levels
        else None
    )


def _of(series: Series, inference: Inference) -> Hierarchy:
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

    per = model.denominator or ("population" if series.log_sizes.any() else None)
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
