"""Groups with high rates fall faster than the others."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bayes_rs.core import graph
from bayes_rs.core.family import filled_in
from bayes_rs.core.inference import Inference
from bayes_rs.deferred import Tensor
from bayes_rs.formulas.priors import Parameter, normal
from bayes_rs.models.prose import Say
from bayes_rs.models.state_space.component import Component, Draws, Values
from bayes_rs.models.state_space.smoothing import Smoothed
from bayes_rs.models.state_space.structure import State
from bayes_rs.tables.rows import Rows


class CatchingUp(Component):
    """Each period, a level falls by `catch_up` times its log rate above the common path."""

    estimates = ("catch_up",)

    @property
    def is_present(self) -> bool:
        return bool(self.model.catch_up)

    def parameters(self) -> list[Parameter]:
        return [Parameter("catch_up", normal(0, 0.03 / self.per_year), start=0.0)]

    def mean(self, value: Values, so_far: Tensor) -> Tensor:
        return self._known_excess(value["catch_up"], value["slope"])[1]

    def _known_excess(self, rate: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        """Return the excess that a level starts with, and what catching up has added since.

        The rest of its excess is the level's state, which the filter shrinks.
        """
        rows, fitted, scales = self.rows, self.series.fitted, self.series.scales
        offset = np.atleast_2d(self.model.parsed.offset(rows))[0]
        per_person = offset - np.log(filled_in(rows.sizes, rows.time, rows.group))
        start = _typical_at_start(fitted, self.series.likelihood.response + per_person[rows.known])
        known = scales.centres[rows.group] + per_person - start
        drift = slope * (scales.middles - fitted.time.min())[rows.group]
        lengths, which = np.unique(np.maximum(rows.steps, 0), return_inverse=True)
        kept = graph.by_row((1 - rate) ** lengths.astype(float), which)
        added = graph.recurrence((rows.steps >= 0) * kept, (kept - 1) * (np.roll(known, 1) - drift))
        return known - drift, added

    def equations(self) -> list[str]:
        rate = f"log({self.rows.name} / {self.model.catch_up})"
        return [f"a level also falls by catch_up times its {rate} above the common path's"]

    def sentences(self, say: Say) -> list[str]:
        return ["Those with higher rates per person could fall faster."]

    def decompose(
        self, inference: Inference, smoothed: Smoothed, states: Mapping[State, np.ndarray]
    ) -> Draws:
        built, draws = inference.pymc_model, smoothed.draws
        parts = self._known_excess(built["catch_up"], built["slope"])
        excess = states[State("level")] + sum(graph.evaluate(built, parts, draws))
        return {"slope": -draws["catch_up"][:, None] * excess}


def _typical_at_start(rows: Rows, values: np.ndarray) -> float:
    """The mean group's value in the first period, allowing for groups that join later."""
    period, by_period = np.unique(rows.time, return_inverse=True)[1], np.zeros(len(rows))
    for _ in range(50):
        by_group = rows.group_means(values - by_period)
        by_period = (np.bincount(period, values - by_group[rows.group]) / np.bincount(period))[
            period
        ]
    return float(by_group.mean() + by_period[period == 0][0])
