"""The seasonal pattern: a weighted sum of waves."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bayes_rs.core import graph
from bayes_rs.core.inference import Inference
from bayes_rs.deferred import Tensor
from bayes_rs.formulas.priors import Parameter
from bayes_rs.models.state_space import coordinates
from bayes_rs.models.state_space.component import Component, Draws, Values
from bayes_rs.models.state_space.options import SEASONAL
from bayes_rs.models.state_space.scales import scaled_sd
from bayes_rs.models.state_space.smoothing import Smoothed
from bayes_rs.models.state_space.structure import State, StateEquation


class Season(Component):
    """Fixed weights are regressors. Equation 7 makes each weight a random walk, and so a state.

    Random-walk weights on fixed waves are the trigonometric seasonal, turned so that its
    transition matrix is the identity. In daily data only the week's weights move.
    """

    nuisance = ("sigma_seasonal",)

    @property
    def is_present(self) -> bool:
        return bool(self.series.waves.names)

    @property
    def _moves(self) -> bool:
        return self.model.seasonal == "stochastic"

    @property
    def _differs(self) -> bool:
        return SEASONAL in self.model.differing

    @property
    def _waves(self) -> np.ndarray:
        return self.series.waves.at(self.rows.time)

    def parameters(self) -> list[Parameter]:
        series, parameters = self.series, []
        if not self._moves or self._differs or len(series.waves.cycles) > 1:
            spread = None if series.has_natural_priors else series.scales.spread
            parameters.append(Parameter("seasonal", series.waves.priors(spread), dim="wave"))
        if self._moves:
            scale = series.largest_step / (4 * self.rows.calendar.season)
            parameters.append(scaled_sd("sigma_seasonal", scale))
        return parameters

    def mean(self, value: Values, so_far: Tensor) -> Tensor:
        if "seasonal" not in value:
            return 0.0
        waves, common = self._waves, value["seasonal"]
        if not self._differs:
            return waves @ common
        sds = value["sd"][-1] * self.series.waves.shares
        by_group = coordinates.departures(self.series, "own_seasonal", "wave", waves, common, sds)
        return waves @ common + (waves * graph.by_row(by_group, self.rows.group)).sum(axis=1)

    def loadings(self) -> dict[State, np.ndarray]:
        waves = self.series.waves.cycles[0].at(self.rows.time).T if self._moves else ()
        return {State("seasonal", number): wave for number, wave in enumerate(waves)}

    def state_equations(self, value: Values) -> dict[State, StateEquation]:
        return {
            wave: StateEquation({wave: 1.0}, value["sigma_seasonal"], self.series.scales.spread)
            for wave in self.loadings()
        }

    def terms(self) -> list[str]:
        return ["seasonal[t]"]

    def equations(self) -> list[str]:
        count = len(self.series.waves.names)
        moving = "; each weight is a random walk with sd sigma_seasonal" * self._moves
        return [f"seasonal[t] = a weighted sum of {count} sine and cosine waves{moving}"]

    def phrase(self) -> str:
        kind, axis = "slowly changing" if self._moves else "fixed", self.rows.calendar
        if axis.season == axis.per_year:
            return f"a {kind} seasonal pattern"
        has_a_year = len(self.series.waves.cycles) > 1
        return f"a {kind} pattern over the week" + ", a fixed one over the year" * has_a_year

    def decompose(
        self, inference: Inference, smoothed: Smoothed, states: Mapping[State, np.ndarray]
    ) -> Draws:
        draws, waves = smoothed.draws, self._waves
        season = sum(states[state] * wave for state, wave in self.loadings().items())
        if "seasonal" in draws:
            season = season + draws["seasonal"] @ waves.T
        for number, wave in enumerate(waves.T if self._differs else ()):
            season = season + wave * draws["own_seasonal"][..., number][:, self.rows.group]
        return {"seasonal": np.asarray(season)}
