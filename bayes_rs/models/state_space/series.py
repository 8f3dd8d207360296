"""A model beside its rows: what several of its components need, worked out once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_rs.core.family import filled_in
from bayes_rs.formulas.regressors import Regressors
from bayes_rs.models.hierarchy import GroupColumn, group_columns
from bayes_rs.models.pandemic import Dip
from bayes_rs.models.state_space.likelihoods import Likelihood, likelihood_of
from bayes_rs.models.state_space.marks import Break
from bayes_rs.models.state_space.options import EXACT_COUNTS, StateSpaceOptions
from bayes_rs.models.state_space.scales import Scales
from bayes_rs.models.state_space.waves import Waves
from bayes_rs.tables.rows import Rows


@dataclass(frozen=True, eq=False)
class Series:
    """One series, or a panel of them."""

    model: StateSpaceOptions
    rows: Rows

    @cached_property
    def fitted(self) -> Rows:
        """The rows that have an outcome."""
        return self.rows.take(self.rows.known)

    @cached_property
    def likelihood(self) -> Likelihood:
        return likelihood_of(self.model, self.rows)

    @property
    def has_natural_priors(self) -> bool:
        """Whether the trend's priors are in % a year, and not scaled to the data."""
        return self.model.family != "normal" and not self.rows.earlier_rules

    @cached_property
    def scales(self) -> Scales:
        return Scales.of(self.likelihood.response, self.fitted, self.has_natural_priors)

    @property
    def largest_step(self) -> float:
        """The scale of priors that follow the data: what could explain all of a period's change."""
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
        """The regressors in each group's first row."""
        return self.X.fitted[self.fitted.steps < 0]

    @cached_property
    def is_a_trait(self) -> np.ndarray:
        """For each regressor, whether it differs between groups, and moves in all of them alike."""
        rows, X = self.fitted, self.X.fitted
        if len(rows.groups) < 2 or rows.earlier_rules or self.model.catch_up or not X.size:
            return np.zeros(X.shape[1], bool)
        time, within = np.split(rows.within_groups(np.c_[rows.time, X]), [1], axis=1)
        left = within - time @ (line := np.linalg.lstsq(time, within)[0])
        differs = (X - rows.time[:, None] * line).std(axis=0) > 1e-6 * self.X.spreads
        return differs & (left.std(axis=0) < 1e-6 * self.X.spreads)

    @cached_property
    def pools_levels(self) -> bool:
        """Whether the groups' levels have a distribution that is learned, and not a wide one."""
        if len(self.rows.groups) < 2 or self.rows.earlier_rules or self.model.catch_up:
            return False
        return bool(self.has_natural_priors or self.columns or self.is_a_trait.any())

    @cached_property
    def log_sizes(self) -> np.ndarray:
        """Each group's first log population, where its level is pooled as a rate per person.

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
        """The scale of priors on how far the groups' levels differ. In logs it is at least 1."""
        observed = float(np.nanstd(self.scales.centres - self.log_sizes))
        return max(observed, 1.0 if self.model.logged else self.scales.spread)

    @cached_property
    def waves(self) -> Waves:
        return Waves.beside(self.X.fitted, self.rows) if self.model.seasonal else Waves()

    @cached_property
    def marks(self) -> list[Break]:
        """The breaks and freak periods of single groups."""
        return [mark for mark in self.rows.search.marks if mark.group >= 0]

    @cached_property
    def dip(self) -> Dip | None:
        return Dip.in_rows(self.model.pandemic, self.rows, self.model.parsed)

    @cached_property
    def dip_units(self) -> np.ndarray:
        """In each row, what a dip is a share of: 1 in logs, and otherwise the group's mean."""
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
        """The regressors, the marks and the waves."""
        marks = (mark.column(self.fitted) for mark in self.marks)
        return np.column_stack([self.X.fitted, *marks, self.waves.at(self.fitted.time)])

    @cached_property
    def marked_shifts(self) -> np.ndarray:
        """What the marks add. A last row that is both a step and a pulse has half of each."""
        shifts, places = np.zeros(len(self.fitted)), [mark[:2] for mark in self.marks]
        for mark in self.marks:
            shifts += mark.size / places.count(mark[:2]) * mark.column(self.fitted)
        return shifts
