"""The hierarchy: a group's level and trend are the common ones, its columns', and its own.

The common parts and the columns' are sampled. A group's own are states, which the filter
integrates out, so the cost grows with the groups and no faster.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from bayes_rs.core.inference import Inference
from bayes_rs.deferred import Tensor, pm, pt
from bayes_rs.engine import graph
from bayes_rs.formulas.priors import POSITIVE, Parameter, half_normal, normal
from bayes_rs.models.hierarchy import add_column_values, value_numbers
from bayes_rs.models.regression import BREADTH, Say
from bayes_rs.models.state_space import pilot
from bayes_rs.models.state_space.component import Component, Draws, Values
from bayes_rs.models.state_space.series import about, scaled_sd
from bayes_rs.models.state_space.structure import Smoothed, State
from bayes_rs.wording import in_words

# In logs, for a year: how far regions' or age groups' slopes differ, and how far they wander.
_COLUMN_SLOPE_SD, _COLUMN_LEVEL_SD = 0.02, 0.012


class PooledLevels(Component):
    """A group's first level is level_mean + its columns' effects + Normal(0, level_sd).

    The last term is the start of the state in `Level`. Regressors that change over time have a
    second coefficient, `between`, on their first values. Without it, whatever else differs between
    the groups would bias `beta` (Mundlak 1978).
    """

    nuisance = ("level_mean", "level_sd", "column_level_sd", "between")

    @property
    def is_present(self) -> bool:
        return self.series.pools_levels

    @cached_property
    def _differing(self) -> list[int]:
        """Return the regressors that change over time, and whose first values differ by group."""
        series = self.series
        differs = np.ptp(series.first_values, axis=0) > 1e-9 * series.X.spreads
        return np.flatnonzero(differs & ~series.is_a_trait).tolist()

    @cached_property
    def _first_values(self) -> np.ndarray:
        return (self.series.first_values - self.series.X.means)[:, self._differing]

    def parameters(self) -> list[Parameter]:
        series, spread = self.series, self.series.spread_of_levels
        centre = float(np.nanmean(series.scales.centres - series.log_sizes))
        labels, sds = np.array(series.X.labels)[self._differing], self._first_values.std(axis=0)
        between = {
            str(x): normal(0, BREADTH * spread / sd) for x, sd in zip(labels, sds, strict=True)
        }
        by_column = {column.name: half_normal(spread) for column in series.columns}
        return [
            Parameter("level_mean", normal(centre, BREADTH * spread)),
            scaled_sd("level_sd", spread),
            Parameter(
                "column_level_sd", by_column, POSITIVE, "column", spread / 3, may_vanish=True
            ),
            Parameter("between", between, dim="between_term"),
        ]

    def mean(self, value: Values, so_far: Tensor) -> Tensor:
        series, is_pooled = self.series, ~np.isnan(self.series.log_sizes)
        expected = pt.as_tensor(np.nan_to_num(series.log_sizes))
        if self._differing:
            expected += self._first_values @ (value["between"] - value["beta"][self._differing])
        # For the sampler's coordinates: what each group's rows say of its level, and how surely.
        weights, variance = pilot.first_levels(series)
        fitted = (so_far - series.likelihood.offset)[np.flatnonzero(self.rows.known)]
        misses = weights * (series.likelihood.working_response - fitted)
        guess = graph.group_totals(misses, series.fitted.group) - expected
        precision = (is_pooled + 1e-6) / (value["level_sd"] ** 2 + variance)
        effects = []
        for number, column in enumerate(series.columns):
            total, sd = column.totals(precision), value["column_level_sd"][number]
            seen, name = column.totals(precision * guess) / total, f"column_level_{number}"
            sizes = np.bincount(column.of_group, 1 / (variance + np.median(variance)))
            effects.append(
                column.effects(name, [sd], seen[:, None], 1 / total[:, None], sizes)[:, 0]
            )
            guess -= graph.by_row(effects[-1], column.of_group)
        seen = (precision * guess).sum() / precision.sum()
        expected += graph.guided(value.priors["level_mean"], seen, precision.sum())
        if effects:
            numbers = add_column_values(series.columns)
            by_value = pm.Deterministic(
                "column_level", pt.concatenate(effects), dims="column_value"
            )
            expected += sum(graph.by_row(by_value, of_group) for of_group in numbers)
        levels = is_pooled * expected + ~is_pooled * series.scales.centres
        return graph.by_row(levels, self.rows.group)

    def of_terms(self, draws: Draws) -> np.ndarray:
        """Return what the regressors add to each group's first level, as draws by groups."""
        weights = draws["beta"].copy()
        weights[:, self._differing] = draws.get("between", np.empty((1, 0)))
        return weights @ self.series.first_values.T

    def equations(self) -> list[str]:
        terms = ["level_mean", *["log(population)"] * bool(self.series.log_sizes.any())]
        terms += [f"column_level[{column.name}]" for column in self.series.columns]
        terms += ["(between - beta) . its first regressors"] * bool(self._differing)
        lines = [f"a group's level[1] ~ Normal({' + '.join(terms)}, level_sd)"]
        return lines + ["column_level ~ Normal(0, column_level_sd)"] * bool(self.series.columns)

    def sentences(self, say: Say) -> list[str]:
        as_rates = self.series.log_sizes.any() or self.model.parsed.offsets
        return [f"Their levels were partially pooled{', as rates' if as_rates else ''}."]


class ColumnTrends(Component):
    """Each value of a column, such as a region, has a slope and a random walk for all its groups.

    The walk is straight between knots that are about a year apart.
    """

    nuisance = ("column_slope_sd", "sigma_column_level")

    @property
    def is_present(self) -> bool:
        return bool(self.series.columns and (self.model.slope or self.model.trend_moves))

    @cached_property
    def _knots(self) -> tuple[int, float]:
        """Return the number of stretches between the knots, and each one's length in periods."""
        span = float(np.ptp(self.series.fitted.time))
        count = max(round(span / self.per_year), 1)
        return count, span / count

    def _ramps(self, time: np.ndarray) -> np.ndarray:
        """Return how much of each stretch has passed, as periods by stretches."""
        passed = (time - self.series.fitted.time.min()) / self._knots[1]
        return np.clip(passed[:, None] - np.arange(np.ceil(passed.max() - 1e-9)), 0, 1)

    def parameters(self) -> list[Parameter]:
        series, names = self.series, [column.name for column in self.series.columns]
        slope = half_normal(_COLUMN_SLOPE_SD / self.per_year)
        walk = about(_COLUMN_LEVEL_SD / self.per_year**0.5, 0.7)
        if not series.has_natural_priors:
            slope, walk = half_normal(series.scales.slope / 4), half_normal(series.largest_step / 4)
        slopes = dict.fromkeys(names if self.model.slope else (), slope)
        walks = dict.fromkeys(names if self.model.level == "stochastic" else (), walk)
        return [
            Parameter("column_slope_sd", slopes, POSITIVE, "column", may_vanish=True),
            Parameter("sigma_column_level", walks, POSITIVE, "column", may_vanish=True),
        ]

    def mean(self, value: Values, so_far: Tensor) -> Tensor:
        # A stretch's change is the slope's plus a shock. In cosine waves those changes are
        # independent, and the slope is in the first wave alone.
        series, rows, first = self.series, self.rows, self.series.fitted.time.min()
        ramps = self._ramps(np.arange(first, rows.time.max() + 1))
        count, length = ramps.shape[1], self._knots[1]
        angles = np.pi * np.outer(np.arange(count) + 0.5, np.arange(count)) / count
        waves = np.cos(angles) * np.sqrt((2 - (np.arange(count) == 0)) / count)
        waves = waves[:, : count if "sigma_column_level" in value else 1]
        scores, precisions = pilot.group_scores(series, ramps[series.fitted.time - first] @ waves)
        changes, none = [], np.zeros(len(series.columns))
        for number, column in enumerate(series.columns):
            walk = value.get("sigma_column_level", none)[number] * length**0.5
            slope = value.get("column_slope_sd", none)[number] * length
            sds = [pt.sqrt(walk**2 + count * slope**2), *[walk] * (waves.shape[1] - 1)]
            score, precision = (
                np.transpose([np.bincount(column.of_group, x) for x in by_group.T])
                for by_group in (scores, precisions)
            )
            name, sizes = f"column_change_{number}", precision[:, 0]
            changes.append(column.effects(name, sds, score / precision, 1 / precision, sizes))

        numbers = add_column_values(series.columns)
        pm.modelcontext(None).add_coord("stretch", length=count)
        by_stretch = (waves @ pt.concatenate(changes).T).T
        by_stretch = pm.Deterministic("column_change", by_stretch, dims=("column_value", "stretch"))
        paths = (ramps @ by_stretch.T).ravel()
        cells = (rows.time - first) * (numbers.max() + 1) + numbers[:, rows.group]
        return sum(graph.by_row(paths, of_row) for of_row in cells)

    def _slopes(self, draws: Draws) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the mean and sd of each value's slope given its changes, and a shock's sd.

        All are for one stretch, as draws by values.
        """
        (count, length), columns = self._knots, self.series.columns
        column = np.repeat(range(len(columns)), [len(x.values) for x in columns])
        none = np.zeros((1, len(columns)))
        walk = draws.get("sigma_column_level", none)[:, column] ** 2 * length
        slope = (draws.get("column_slope_sd", none)[:, column] * length) ** 2
        share = slope / (slope + walk / count)
        mean = share * draws["column_change"][..., :count].mean(axis=-1)
        return mean, np.sqrt(share * walk / count), np.sqrt(walk)

    def extended_draws(self, draws: Draws, periods: int, rng: np.random.Generator) -> Draws:
        mean, sd, shock = self._slopes(draws)
        more = self._ramps(self.series.fitted.time.max()[None] + periods).size - self._knots[0]
        shocks = shock[..., None] * rng.standard_normal((*mean.shape, more))
        changes = rng.normal(mean, sd)[..., None] + shocks
        return {"column_change": np.concatenate([draws["column_change"], changes], axis=-1)}

    def terms(self) -> list[str]:
        return [f"trend[{column.name}, t]" for column in self.series.columns]

    def equations(self) -> list[str]:
        parts = ["a slope ~ Normal(0, column_slope_sd)"] * bool(self.model.slope)
        parts += ["a random walk with sd sigma_column_level"] * (self.model.level == "stochastic")
        return [f"trend[column, t] of each value has {in_words(parts)}, with a knot each year"]

    def sentences(self, say: Say) -> list[str]:
        names = in_words(say(column.name) for column in self.series.columns)
        return [f"Series with the same {names} shared a further part of their trend."]

    def decompose(
        self, inference: Inference, smoothed: Smoothed, states: Mapping[State, np.ndarray]
    ) -> Draws:
        if not self.model.slope:
            return {}
        slopes = inference.rng("column slopes").normal(*self._slopes(smoothed.draws)[:2])
        by_group = slopes[:, value_numbers(self.series.columns)].sum(axis=1) / self._knots[1]
        return {"slope": by_group[:, self.rows.group]}
