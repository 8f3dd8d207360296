"""What sites share: the level of each value of a column of `group`, and good and bad periods.

    column_level ~ Normal(0, column_level_sd)
    period_effect = slope * time + a random walk with sd sigma_level + Normal(0, sigma_period)

Neighbours share a spatial effect too: see `areas.py`. All these are sampled. Each site's own level
is integrated out given them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_rs.engine.graph.count_distributions import ADDED_TERM
from bayes_rs.formulas.regressors import is_spanned
from bayes_rs.models.counts.areas import EFFECT, Areas
from bayes_rs.models.hierarchy import GroupColumn, group_columns
from bayes_rs.tables.rows import Rows

NAMES = ("slope", "sigma_level", "sigma_period", "column_level_sd")
# More periods than this, as of days, are taken some at a time.
_MOST_SPELLS = 120


@dataclass(frozen=True, eq=False)
class Periods:
    """The fitted span, in spells of one period or of a few."""

    first: int
    length: int
    """The periods in a spell."""
    count: int
    per_year: float
    """The spells in a year."""
    has_slope: bool
    """False where a term is a straight line in time already."""
    has_noise: bool
    """False for one series, whose dispersion stands for it."""

    @classmethod
    def from_rows(cls, rows: Rows, X: np.ndarray) -> Periods:
        time = rows.time[rows.known]
        length = -(-(int(np.ptp(time)) + 1) // _MOST_SPELLS)
        count, per_year = int(np.ptp(time)) // length + 1, rows.calendar.per_year / length
        has_slope = not is_spanned(1.0 * time, X)
        return cls(int(time.min()), length, count, per_year, has_slope, len(time) > len(set(time)))

    def spell(self, time: np.ndarray) -> np.ndarray:
        """Return each period's spell. One before the fitted span is given the first."""
        return np.maximum(time - self.first, 0) // self.length

    @cached_property
    def _angles(self) -> np.ndarray:
        return np.pi * np.arange(1, self.count) / self.count

    @cached_property
    def waves(self) -> np.ndarray:
        """Return the cosines, as spells by waves, that make a walk and noise independent."""
        return np.cos(np.outer(np.arange(self.count) + 0.5, self._angles)) * np.sqrt(2 / self.count)

    @cached_property
    def smoothness(self) -> np.ndarray:
        """Return the variance of each wave of a random walk whose steps have an sd of 1."""
        return 1 / (2 - 2 * np.cos(self._angles))

    @property
    def years(self) -> np.ndarray:
        """Return the time of each spell, from the middle of the span."""
        return (np.arange(self.count) - (self.count - 1) / 2) / self.per_year

    def extended(
        self, draws: Mapping[str, np.ndarray], count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Return the draws of `period_effect`, carried on to so many spells."""
        effects, ahead = draws["period_effect"], max(count - self.count, 0)
        slope, walk, noise = (draws.get(name, np.zeros(1))[:, None] for name in NAMES[:3])
        # The walk's share of each wave, given the whole of that wave.
        whole, of_walk = (effects - slope * self.years) @ self.waves, walk**2 * self.smoothness
        share = of_walk / (of_walk + noise**2)
        last = rng.normal(share * whole, np.sqrt(share) * noise) @ self.waves[-1]
        # The noise's mean over the fitted span is in the intercept, and is no part of the walk.
        last += noise[:, 0] * rng.standard_normal(len(last)) / np.sqrt(self.count)
        shocks = rng.standard_normal((2, len(effects), ahead))
        years = self.years[-1] + np.arange(1, ahead + 1) / self.per_year
        later = last[:, None] + slope * years + walk * shocks[0].cumsum(axis=1) + noise * shocks[1]
        return np.hstack([effects, later])


def has_an_effect_each(keys: np.ndarray, X: np.ndarray) -> bool:
    """Return True if there is one key, or the terms give each its own level, as C(year) does."""
    distinct, numbers = np.unique(keys, return_inverse=True)
    if len(distinct) > X.shape[1] + 1:
        return False
    return all(is_spanned(1.0 * (numbers == i), X) for i in range(1, len(distinct)))


@dataclass(frozen=True, eq=False)
class Sharing:
    """What the sites in some rows share: their columns' levels and their periods' effects."""

    columns: list[GroupColumn]
    values: np.ndarray
    """Rows by columns: places in `column_level`. Values that were not fitted follow the others."""
    periods: Periods | None
    spell: np.ndarray
    number: np.ndarray
    """Each row's own, for a term that the user added."""
    areas: Areas | None

    @classmethod
    def from_rows(
        cls, rows: Rows, X: np.ndarray, shares_periods: bool, is_spatial: bool
    ) -> Sharing:
        fitted = replace(rows, groups=rows.groups[: rows.group[rows.known].max() + 1])
        columns, places = group_columns(fitted), dict[str, int]()
        for label in (label for column in columns for label in column.labels):
            places[label] = len(places)
        values = np.zeros((max(len(rows.groups), 1), len(columns)), int)
        for i, column in enumerate(columns):
            labels = (f"{column.name}: {rows.group_parts[column.name][x]}" for x in rows.groups)
            values[:, i] = [places.setdefault(label, len(places)) for label in labels]
        periods = Periods.from_rows(rows, X) if shares_periods else None
        spell = periods.spell(rows.time) if periods else rows.time
        areas = Areas.from_rows(rows) if is_spatial else None
        return cls(columns, values[rows.group], periods, spell, np.arange(len(rows)), areas)

    def __bool__(self) -> bool:
        """Return whether there are levels that must be sampled together with the coefficients."""
        return bool(self.columns or self.periods)

    def take(self, which: slice | np.ndarray) -> Sharing:
        return replace(
            self,
            values=self.values[which],
            spell=self.spell[which],
            number=self.number[which],
            areas=self.areas and self.areas.take(which),
        )

    def of_places(self, draws: Mapping[str, np.ndarray]) -> np.ndarray | float:
        """Return the levels of each row's columns and of its area."""
        spatial = draws[EFFECT][:, self.areas.of_row] if self.areas else 0.0
        return sum((draws["column_level"][:, places] for places in self.values.T), spatial)

    def log_mean(self, draws: Mapping[str, np.ndarray]) -> np.ndarray | float:
        """Return what is shared in each row's log mean, as draws by rows."""
        of_periods = draws["period_effect"][:, self.spell] if self.periods else 0.0
        added = draws[ADDED_TERM][:, self.number] if ADDED_TERM in draws else 0.0
        return self.of_places(draws) + of_periods + added

    def extended(
        self, draws: Mapping[str, np.ndarray], rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """Return the draws, with some for any later periods and any values that were not fitted."""
        draws = dict(draws)
        if self.areas:
            draws[EFFECT] = self.areas.extended(draws, rng)
        if self.periods:
            draws["period_effect"] = self.periods.extended(draws, self.spell.max() + 1, rng)
        for number, places in enumerate(self.values.T):
            count = max(places.max() + 1 - draws["column_level"].shape[1], 0)
            sd = draws["column_level_sd"][:, [number]]
            added = sd * rng.standard_normal((len(sd), count))
            draws["column_level"] = np.hstack([draws["column_level"], added])
        return draws

    def equations(self) -> list[str]:
        lines = ["each column_level ~ Normal(0, column_level_sd)"] * bool(self.columns)
        if periods := self.periods:
            parts = ["slope * years"] * periods.has_slope + ["a random walk with sd sigma_level"]
            parts += ["Normal(0, sigma_period)"] * periods.has_noise
            spells = f", in spells of {periods.length} periods" * (periods.length > 1)
            lines.append(f"period_effect = {' + '.join(parts)}, about its mean{spells}")
        if areas := self.areas:
            lines.append(
                f"spatial_effect = spatial_sd * a scaled ICAR field on {areas.fitted:,} areas, "
                f"with {areas.pairs.shape[1]:,} pairs of neighbours"
            )
        return lines

    def terms(self) -> list[str]:
        names = [f"column_level[{column.name}]" for column in self.columns]
        return names + ["period_effect"] * bool(self.periods) + [EFFECT] * bool(self.areas)
