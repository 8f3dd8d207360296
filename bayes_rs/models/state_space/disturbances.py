"""What is no part of the trend: breaks, freak periods and the pandemic."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from bayes_rs.core.findings import Check, Topic, Words, worth_knowing
from bayes_rs.core.inference import Inference
from bayes_rs.deferred import Tensor, pm
from bayes_rs.engine import graph
from bayes_rs.formulas.priors import Parameter, normal
from bayes_rs.models.pandemic import USUAL_DIP, Dip
from bayes_rs.models.regression import Say
from bayes_rs.models.state_space.component import Component, Draws, Values
from bayes_rs.models.state_space.options import EXACT_COUNTS
from bayes_rs.models.state_space.series import scaled_sd
from bayes_rs.models.state_space.structure import Smoothed, State
from bayes_rs.wording import counted, in_words


class Breaks(Component):
    """A coefficient for each step or pulse that the search marked."""

    nuisance = ("shift",)

    @property
    def is_present(self) -> bool:
        return bool(self.series.marks)

    @property
    def _columns(self) -> np.ndarray:
        return np.column_stack([mark.column(self.rows) for mark in self.series.marks])

    def parameters(self) -> list[Parameter]:
        marks = self.series.marks
        priors = {mark.label(self.rows): normal(0, 1.5 * abs(mark.size)) for mark in marks}
        return [Parameter("shift", priors, dim="mark")]

    def mean(self, value: Values, so_far: Tensor) -> Tensor:
        return graph.data(self._columns, "marks") @ value["shift"]

    def terms(self) -> list[str]:
        return ["shifts[t]"]

    def equations(self) -> list[str]:
        return ["each shift is a step or a pulse that stood out in one series"]

    def sentences(self, say: Say) -> list[str]:
        count = len({mark[:2] for mark in self.series.marks})
        return [f"We marked {counted(count, 'break')} of over four robust standard deviations."]

    def shares_of_trend(self, draws: Draws) -> Draws:
        return {"breaks": draws["shift"] @ self._columns.T}

    def checks(self, words: Words) -> Iterator[Check]:
        rows = self.rows
        places = (
            (f"{words.place(rows.groups[mark.group])} in " if rows.groups else "")
            + words.period_text(rows.calendar.text(mark.time))
            for mark in self.series.marks
        )
        subject = "Some series have" if rows.groups else "The series has"
        yield worth_knowing(
            "Breaks",
            "These changes are far beyond the usual ones, as at a change of definition or in a "
            f"freak period: {in_words(dict.fromkeys(places), 12)}. They are marked, so that they "
            "bend no trend.",
            "progress across those dates, which includes them",
            "Check whether the definition changed. The table of breaks has their sizes.",
            Topic.PROGRESS,
            f"{subject} sudden jumps, which may be changes of definition.",
        )


class Pandemic(Component):
    """The dip of `models.pandemic`, from which each group's, and each day's, may depart."""

    nuisance = ("pandemic_dip", "pandemic_lasting", "sigma_pandemic", "pandemic_sd")

    @property
    def is_present(self) -> bool:
        return self.series.dip is not None

    @cached_property
    def _dip(self) -> Dip:
        assert self.series.dip
        return self.series.dip

    @property
    def _has_groups(self) -> bool:
        return len(self.rows.groups) > 1

    @property
    def _has_noise(self) -> bool:
        """Return whether the rows of one spell depart from it.

        An exact count has no noise to add to.
        """
        return (self._has_groups or self.per_year > 12) and self.model.family not in EXACT_COUNTS

    def parameters(self) -> list[Parameter]:
        usual = 0.0 if self._exposure_dips() else USUAL_DIP
        departs = self._has_groups or self._has_noise
        return self._dip.parameters(usual) + [scaled_sd("pandemic_sd", 0.15)] * departs

    def _exposure_dips(self) -> bool:
        """Return True if the offset fell as traffic did, so that it explains the usual dip."""
        rows, spell = self.series.fitted, self._dip.spell[self.rows.known]
        offset = np.atleast_2d(self.model.parsed.offset(self.rows))[0][self.rows.known]
        offset, start = offset - rows.group_means(offset)[rows.group], rows.time[spell > 0].min()
        before = (rows.time < start) & (rows.time >= start - self.per_year)
        during = (spell > 0) & (rows.time < start + self.per_year)
        return bool(before.any() and offset[during].mean() - offset[before].mean() < USUAL_DIP / 2)

    def mean(self, value: Values, so_far: Tensor) -> Tensor:
        series, rows, dip = self.series, self.rows, self._dip
        noise = series.likelihood.sampling_variance + 0.03**2 * min(self.per_year, 12)
        precision, weights = rows.known / noise, dip.weights[dip.spell]
        total = dip.add_to_graph(value, precision, "sigma_shared_level" in value)
        if self._has_groups:
            seen = np.bincount(rows.group, precision * weights**2)
            seen = seen / (1 + seen * 0.08**2)  # a group's trend can stand in for a part of it
            by_group = graph.pooled("group_dip", 0.0, value["pandemic_sd"], 0.0, seen)
            by_group = pm.Deterministic("group_dip", by_group, dims="group")
            total += graph.by_row(by_group, rows.group) * weights
        return total * series.dip_units

    def variance(self, value: Values) -> Tensor:
        if not self._has_noise:
            return 0.0
        sizes = self._dip.noise_weights[self._dip.spell] * self.series.dip_units
        return value["pandemic_sd"] ** 2 * graph.data(sizes**2)

    def terms(self) -> list[str]:
        return ["pandemic[t]" if self.model.logged else "pandemic[t] * the outcome's size"]

    def equations(self) -> list[str]:
        parts = ["group's dip"] * self._has_groups + ["row's noise"] * self._has_noise
        departures = f"in the pandemic, each {' and each '.join(parts)} has the sd pandemic_sd"
        return [self._dip.equation(self.rows), *[departures] * bool(parts)]

    def phrase(self) -> str:
        return "a passing dip of unknown size in the pandemic"

    def decompose(
        self, inference: Inference, smoothed: Smoothed, states: Mapping[State, np.ndarray]
    ) -> Draws:
        return self.shares_of_trend(smoothed.draws)

    def shares_of_trend(self, draws: Draws) -> Draws:
        dip = self._dip.drawn(draws)
        if self._has_groups:
            dip += draws["group_dip"][:, self.rows.group] * self._dip.weights[self._dip.spell]
        return {"pandemic": dip * self.series.dip_units}
