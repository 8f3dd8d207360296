"""A model beside its rows: what several of its components need, worked out once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.core.family import filled_in
from bayes_rs.errors import InputError
from bayes_rs.formulas.formula import harmonics
from bayes_rs.formulas.priors import POSITIVE, UNIT, Parameter, Prior, half_normal, normal
from bayes_rs.formulas.regressors import Regressors
from bayes_rs.models.hierarchy import GroupColumn, group_columns
from bayes_rs.models.pandemic import Dip
from bayes_rs.models.regression import BREADTH
from bayes_rs.models.state_space.likelihoods import Likelihood, likelihood_of
from bayes_rs.models.state_space.options import EXACT_COUNTS, StateSpaceOptions
from bayes_rs.tables.rows import Rows

# A break or a freak period. Each gets a coefficient, so that it bends no trend.


class Break(NamedTuple):
    """A break or a freak period. It gets a coefficient, so that it bends no trend."""

    group: int
    """-1 for a shock that all groups share."""
    time: int
    kind: Literal["step", "pulse"]
    size: float
    """Roughly how far the response moved."""

    def label(self, rows: Rows) -> str:
        group = f"{rows.groups[self.group]} " if rows.groups else ""
        return f"{group}{rows.calendar.text(self.time)} {self.kind}"

    def column(self, rows: Rows) -> np.ndarray:
        """Return the mark's regressor.

        A step is -1 before it, so that the level is that of the series as it is now.
        """
        in_group = rows.group == self.group
        if self.kind == "pulse":
            return (in_group & (rows.time == self.time)).astype(float)
        return -(in_group & (rows.time < self.time)).astype(float)


# The sizes that default priors follow: those of the observed series, or natural ones.

# In logs. The mean of log(count + 0.5) can be this far above the log of a very small mean.
_WIDE_LEVEL = 2.0


@dataclass(frozen=True, eq=False)
class Scales:
    """The sizes that default priors follow: those of the observed series, or natural ones."""

    centres: np.ndarray
    """Each group's mean."""
    spread: float
    """The sd about those means."""
    change: float
    """The root mean square of the change from one period to the next."""
    middles: np.ndarray
    """Each group's mean period."""
    level: float
    """The sd of a wide prior for the first level."""
    slope: float
    """The same for the first slope."""

    @classmethod
    def from_response(cls, response: np.ndarray, rows: Rows, natural: bool = False) -> Scales:
        """Measure the response in the observed rows. `natural` is for priors in % a year."""
        follows = rows.steps > 0
        if follows.sum() < 3:
            raise InputError(
                "Too few rows: a series needs several periods, in some group at least."
            )
        centres, middles = rows.group_means(response), rows.group_means(rows.time)
        spread = float((response - centres[rows.group]).std())
        if spread == 0:
            raise InputError(f"{rows.name} is constant over time, so there is nothing to model.")
        changes = np.diff(response, prepend=0)[follows] ** 2 / rows.steps[follows]
        slope = BREADTH * spread / float((rows.time - middles[rows.group]).std())
        # In a panel a level is measured from the shared path, which may wander far.
        level = (6 if rows.groups else 3) * spread
        if natural:
            level, slope = max(level, _WIDE_LEVEL), 0.05 / rows.calendar.per_year
        return cls(centres, spread, float(np.sqrt(changes.mean())), middles, level, slope)


def scaled_sd(name: str, scale: float, may_vanish: bool = True) -> Parameter:
    """Return an sd whose prior is scaled to the data."""
    return Parameter(name, half_normal(scale), POSITIVE, start=scale / 5, may_vanish=may_vanish)


def about(median: float, log_sd: float = 0.6) -> Prior:
    """Return a prior for an sd that is seldom under a third, or over three times, the median."""
    return Prior("LogNormal", mu=round(np.log(median), 2), sigma=log_sd)


def level_prior(yearly: float, per_year: float) -> Prior:
    """Return the prior of the sd of a level that moves by about so much a year.

    Annual totals smooth a level's path, so shorter periods show it to move more.
    """
    return about(yearly / per_year**0.5 * (1 if per_year == 1 else 1.5))


def slope_prior(yearly: float, per_year: float) -> Prior:
    """Return the prior of the sd of a slope whose yearly rate moves by about so much a year."""
    return about(yearly / per_year**1.5, 0.75)


def damping_parameter(per_year: float) -> Parameter:
    """Return a damping that leaves about 0.7 of a swing in the slope after a year."""
    return Parameter("damping", Prior("Beta", alpha=8 * per_year - 1, beta=3), UNIT)


# The sine and cosine waves that a seasonal pattern is a weighted sum of.

# More would cost much, and a yearly pattern by week or by day is smooth.
_MOST_HARMONICS = 6
# In logs, the usual weight of a season's broadest waves. The k-th harmonic's is 1 / k of it.
_USUAL_WEIGHT = 0.08


@dataclass(frozen=True, eq=False)
class Cycle:
    """A basis for the patterns that sum to 0 over a week or a year."""

    length: float
    """In periods."""
    names: list[str]
    mixing: np.ndarray
    """The plain waves by those that are used."""

    @classmethod
    def beside(cls, X: np.ndarray, rows: Rows, length: float, prefix: str = "") -> Cycle:
        """Return the waves, less the patterns that the fitted rows' regressors X stand for.

        So a dummy for summer keeps its meaning, and C(month) leaves no wave at all.
        """
        time = rows.time[rows.known]
        waves = _plain_waves(time, length)
        mixing = np.eye(len(waves))
        if X.size and np.ptp(time) + 1 >= 2 * length:
            W = np.column_stack(list(waves.values()))
            W, X = W - W.mean(axis=0), X - X.mean(axis=0)
            weights = np.linalg.lstsq(W, X)[0]
            repeats = (X - W @ weights).std(axis=0) < 1e-8 * X.std(axis=0)
            mixing -= weights[:, repeats] @ np.linalg.lstsq(X[:, repeats], W)[0]
        used = abs(mixing).max(axis=0) > 1e-6
        return cls(length, [prefix + name for name in np.array([*waves])[used]], mixing[:, used])

    def at(self, time: np.ndarray) -> np.ndarray:
        return np.column_stack(list(_plain_waves(time, self.length).values())) @ self.mixing


def _plain_waves(time: np.ndarray, length: float) -> dict[str, np.ndarray]:
    return harmonics(time, length, min(int(length // 2), _MOST_HARMONICS))


@dataclass(frozen=True, eq=False)
class Waves:
    cycles: tuple[Cycle, ...] = ()
    """The calendar's season; and for daily data, whose season is the week, the year too."""

    @classmethod
    def beside(cls, X: np.ndarray, rows: Rows) -> Waves:
        axis = rows.calendar
        if axis.season == 1:
            raise InputError(
                "A seasonal needs quarterly, monthly, weekly or daily data, and these have one row "
                "a year. Leave `seasonal` out, or give dates in the time column."
            )
        cycles = [Cycle.beside(X, rows, axis.season)]
        spans_a_year = np.ptp(rows.time[rows.known]) + 2 >= axis.per_year
        if axis.season != axis.per_year and spans_a_year and not rows.earlier_rules:
            cycles.append(Cycle.beside(X, rows, axis.per_year, "year_"))
        return cls(tuple(cycles))

    @property
    def names(self) -> list[str]:
        return [name for cycle in self.cycles for name in cycle.names]

    @property
    def shares(self) -> np.ndarray:
        """Return each wave's prior sd as a share of the first's.

        Seasons vary most in their broad shape: the k-th harmonic has 1 / k of the first's sd.
        """
        return np.array([1 / int(name[-1]) for name in self.names])

    def at(self, time: np.ndarray) -> np.ndarray:
        """Return the waves as periods by waves."""
        return np.hstack([np.empty((len(time), 0)), *(cycle.at(time) for cycle in self.cycles)])

    def priors(self, spread: float | None) -> dict[str, Prior]:
        """Return priors in logs; or with a `spread`, priors that are scaled to the data.

        The tails are heavy, since motorcyclists' season is ten times the usual one.
        """
        if spread is not None:
            return dict.fromkeys(self.names, normal(0, spread))
        scales = zip(self.names, _USUAL_WEIGHT * self.shares, strict=True)
        return {name: Prior("StudentT", nu=3, mu=0, sigma=scale) for name, scale in scales}

    def through_one_season(self, rows: Rows) -> dict[str, np.ndarray]:
        """Return the first cycle's waves in each period, by name: "Jan", "Mon", or its number."""
        axis = rows.calendar
        start = axis.locate(str(int(axis.text(rows.time.max())[:4])))
        times = start + np.arange(round(axis.season))
        waves = self.at(times)
        waves[:, len(self.cycles[0].names) :] = 0
        names = times - start + 1
        if pattern := {"month": "%b", "day": "%a"}.get(axis.unit):
            names = pd.DatetimeIndex(axis.labels(times)).strftime(pattern)
        return dict(zip(map(str, names), waves, strict=True))


# A model beside its rows: what several of its components need, worked out once.


@dataclass(frozen=True, eq=False)
class Series:
    """One series, or a panel of them."""

    model: StateSpaceOptions
    rows: Rows

    @cached_property
    def fitted(self) -> Rows:
        """Return the rows that have an outcome."""
        return self.rows.take(self.rows.known)

    @cached_property
    def likelihood(self) -> Likelihood:
        return likelihood_of(self.model, self.rows)

    @property
    def has_natural_priors(self) -> bool:
        """Return whether the trend's priors are in % a year, and not scaled to the data."""
        return self.model.family != "normal" and not self.rows.earlier_rules

    @cached_property
    def scales(self) -> Scales:
        return Scales.from_response(self.likelihood.response, self.fitted, self.has_natural_priors)

    @property
    def largest_step(self) -> float:
        """Return the scale of priors that follow the data: all of one period's change."""
        # Small counts change mostly by chance, so their level can be expected to move less.
        return self.scales.change * (0.5 if self.model.family in EXACT_COUNTS else 2)

    @cached_property
    def X(self) -> Regressors:
        return self.model.parsed.regressors(self.rows)

    @cached_property
    def columns(self) -> list[GroupColumn]:
        return group_columns(self.rows)

    @cached_property
    def first_values(self) -> np.ndarray:
        """Return the regressors in each group's first row."""
        return self.X.fitted[self.fitted.steps < 0]

    @cached_property
    def is_a_trait(self) -> np.ndarray:
        """Return which regressors differ between groups, and move in all of them alike."""
        rows, X = self.fitted, self.X.fitted
        if len(rows.groups) < 2 or rows.earlier_rules or self.model.catch_up or not X.size:
            return np.zeros(X.shape[1], bool)
        time, within = np.split(rows.within_groups(np.c_[rows.time, X]), [1], axis=1)
        left = within - time @ (line := np.linalg.lstsq(time, within)[0])
        differs = (X - rows.time[:, None] * line).std(axis=0) > 1e-6 * self.X.spreads
        return differs & (left.std(axis=0) < 1e-6 * self.X.spreads)

    @cached_property
    def pools_levels(self) -> bool:
        """Return True if the groups' levels have a distribution that is learned."""
        if len(self.rows.groups) < 2 or self.rows.earlier_rules or self.model.catch_up:
            return False
        return bool(self.has_natural_priors or self.columns or self.is_a_trait.any())

    @cached_property
    def log_sizes(self) -> np.ndarray:
        """Return each group's first log population, where its level is pooled as a rate per person.

        It is 0 if there is no such column, and NaN for a group that has no value in it.
        """
        if self.rows.sizes is None or not self.pools_levels:
            return np.zeros(len(self.scales.centres))
        first = self.fitted.take(self.fitted.steps < 0)
        times = first.time.copy()
        for mark in self.marks:  # a group's level is that after its last break, such as a merger
            if mark.kind == "step":
                times[mark.group] = max(times[mark.group], mark.time)
        return np.log(filled_in(self.rows.sizes, times, first.group))

    @cached_property
    def spread_of_levels(self) -> float:
        """Return the scale of priors on how far the groups' levels differ.

        In logs it is at least 1.
        """
        observed = float(np.nanstd(self.scales.centres - self.log_sizes))
        return max(observed, 1.0 if self.model.logged else self.scales.spread)

    @cached_property
    def waves(self) -> Waves:
        return Waves.beside(self.X.fitted, self.rows) if self.model.seasonal else Waves()

    @cached_property
    def marks(self) -> list[Break]:
        """Return the breaks and freak periods of single groups."""
        return [mark for mark in self.rows.search.marks if mark.group >= 0]

    @cached_property
    def dip(self) -> Dip | None:
        return Dip.in_rows(self.model.pandemic, self.rows, self.model.parsed)

    @cached_property
    def dip_units(self) -> np.ndarray:
        """Return what a dip is a share of in each row: 1 in logs, or else the group's mean."""
        if self.model.logged:
            return np.ones(len(self.rows))
        if self.likelihood.response.min() >= 0:
            return self.scales.centres[self.rows.group]
        return np.full(len(self.rows), 10 * self.scales.spread)

    # The rest are rough figures for the fitted rows, which guide searches and the sampler.

    @cached_property
    def dip_variance(self) -> np.ndarray:
        if self.dip is None:
            return np.zeros(len(self.fitted))
        return (self.dip.prior_variance * self.dip_units**2)[self.rows.known]

    @cached_property
    def known_columns(self) -> np.ndarray:
        """Return the regressors, the marks and the waves."""
        marks = (mark.column(self.fitted) for mark in self.marks)
        return np.column_stack([self.X.fitted, *marks, self.waves.at(self.fitted.time)])

    @cached_property
    def marked_shifts(self) -> np.ndarray:
        """Return what the marks add.

        A last row that is both a step and a pulse has half of each.
        """
        shifts, places = np.zeros(len(self.fitted)), [mark[:2] for mark in self.marks]
        for mark in self.marks:
            shifts += mark.size / places.count(mark[:2]) * mark.column(self.fitted)
        return shifts
