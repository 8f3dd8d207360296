"""The noise about the trend: of one period, of a spell of weather, and of a burst."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from bayes_rs.core.findings import Check, Topic, Words, worth_knowing
from bayes_rs.core.inference import Inference
from bayes_rs.deferred import Tensor, pt
from bayes_rs.engine import graph
from bayes_rs.formulas.priors import POSITIVE, Parameter, Prior, normal
from bayes_rs.models.regression import Say, dispersion_parameter
from bayes_rs.models.state_space import coordinates
from bayes_rs.models.state_space.component import Component, Draws, Values
from bayes_rs.models.state_space.options import EXACT_COUNTS, SEASONAL
from bayes_rs.models.state_space.series import about, scaled_sd
from bayes_rs.models.state_space.structure import Smoothed, State, StateEquation
from bayes_rs.models.state_space.trend import MOST_IRREGULAR_SD, in_each_group
from bayes_rs.wording import in_words

WEATHER, BURST = State("weather"), State("burst")
# In logs: the usual noise of a year beyond that of counting, and of a spell of weather.
_IRREGULAR_SD, _WEATHER_SD = 0.012, 0.05
# In logs: how far the noise's sd swings over the year.
_NOISE_SEASON_SD = 0.5
# The share of a spell that is left a period later. Sampling it would make a ridge with the sds.
_WEATHER_KEPT = 0.75


def irregular_prior(per_year: float) -> Prior:
    """Return the prior of the sd of one period's noise.

    Weather and holidays average out over a year, and hardly at all over a week.
    """
    return about(_IRREGULAR_SD * min(per_year, 52) ** 0.5, 0.7)


class Irregular(Component):
    """Noise that lasts for one period. An exact count has none, but may have a dispersion."""

    nuisance = ("sigma_irregular", "noise_season", "dispersion")

    @property
    def is_present(self) -> bool:
        return self.model.family != "poisson"

    @property
    def _is_normal(self) -> bool:
        return self.model.family not in EXACT_COUNTS

    def parameters(self) -> list[Parameter]:
        model, series = self.model, self.series
        if not self._is_normal:
            return [dispersion_parameter()]
        if not model.trend_moves:  # then it may have to hold all of the variation
            return [scaled_sd("sigma_irregular", 2 * series.scales.spread, bool(model.group))]
        if not (series.has_natural_priors and model.is_of_counts):  # it holds any counting noise
            return [scaled_sd("sigma_irregular", series.largest_step)]
        sigma = Parameter("sigma_irregular", irregular_prior(self.per_year), POSITIVE)
        weights = dict.fromkeys(("cos", "sin"), normal(0, _NOISE_SEASON_SD))
        return [sigma, *[Parameter("noise_season", weights, dim="phase")] * self._has_a_season]

    @property
    def _has_a_season(self) -> bool:
        """Return True if the noise's size follows the time of year.

        Snow and ice make some months less predictable than others.
        """
        return self.per_year == 12 and not self.model.group and bool(self.series.waves.names)

    def variance(self, value: Values) -> Tensor:
        if not self._is_normal:
            return 0.0
        # The irregular of anything but a count holds its counting noise, which has no limit.
        most = MOST_IRREGULAR_SD * min(self.per_year, 4) ** 0.5 if self.model.is_of_counts else 100
        sd = in_each_group(self.series, value, value["sigma_irregular"], most)
        variance = graph.by_row(sd**2, self.rows.group)
        if "noise_season" not in value:
            return variance
        angle = 2 * np.pi * self.rows.time / self.per_year
        return variance * pt.exp(2 * np.c_[np.cos(angle), np.sin(angle)] @ value["noise_season"])

    def terms(self) -> list[str]:
        return ["Normal(0, sigma_irregular)"] * self._is_normal

    def equations(self) -> list[str]:
        line = "in each month sigma_irregular is multiplied by exp(noise_season . one yearly wave)"
        return [line] * any(spec.name == "noise_season" for spec in self.parameters())

    def decompose(
        self, inference: Inference, smoothed: Smoothed, states: Mapping[State, np.ndarray]
    ) -> Draws:
        return {"irregular": smoothed.irregular} if self._is_normal else {}


class Weather(Component):
    """Noise that lasts for some periods, as weather and holidays do: an AR(1).

    Without it the level would have to follow each spell of days, and would then wander far in a
    forecast. In months it makes a quarter's interval wide enough. A monthly panel goes without, as
    its filter would be several times slower.
    """

    nuisance = ("sigma_weather",)

    @property
    def is_present(self) -> bool:
        can_be_integrated = self.model.family not in EXACT_COUNTS
        is_fine_enough = self.per_year >= (50 if self.model.group else 12)
        return is_fine_enough and self.series.has_natural_priors and can_be_integrated

    def parameters(self) -> list[Parameter]:
        return [Parameter("sigma_weather", about(_WEATHER_SD, 0.8), POSITIVE)]

    def loadings(self) -> dict[State, np.ndarray]:
        return {WEATHER: np.ones(len(self.rows))}

    def state_equations(self, value: Values) -> dict[State, StateEquation]:
        sd, kept = value.get("volatility", 1.0) * value["sigma_weather"], _WEATHER_KEPT
        return {WEATHER: StateEquation({WEATHER: kept}, sd * np.sqrt(1 - kept**2), sd)}

    def terms(self) -> list[str]:
        return ["weather[t]"]

    def equations(self) -> list[str]:
        return [f"weather[t+1] = {_WEATHER_KEPT} * weather[t] + a shock; its sd is sigma_weather"]

    def phrase(self) -> str:
        return "noise that may last for a while"

    def decompose(
        self, inference: Inference, smoothed: Smoothed, states: Mapping[State, np.ndarray]
    ) -> Draws:
        return {"weather": states[WEATHER]}


class Bursts(Component):
    """The extra noise of small groups whose counts scatter widely.

    Where the states are sampled it is one of them. Otherwise the likelihood has it.
    """

    @property
    def is_present(self) -> bool:
        return bool(self.rows.search.bursts)

    def loadings(self) -> dict[State, np.ndarray]:
        return {BURST: np.ones(len(self.rows))} if self.model.family in EXACT_COUNTS else {}

    def state_equations(self, value: Values) -> dict[State, StateEquation]:
        size = graph.data(np.sqrt(np.log1p(self.series.likelihood.dispersions)) + 1e-6)
        return dict.fromkeys(self.loadings(), StateEquation({BURST: 0.0}, size, size))

    def equations(self) -> list[str]:
        return [
            f"{name} comes in bursts, which add {dispersion:.2g} * mu^2 to its variance"
            for name, dispersion in self.rows.search.bursts.items()
        ]

    def sentences(self, say: Say) -> list[str]:
        groups = in_words(self.rows.search.bursts)
        return [f"The counts of {groups} had a dispersion of their own, as they came in bursts."]

    def checks(self, words: Words) -> Iterator[Check]:
        rows = self.rows
        figures = pd.Series(rows.outcome, [rows.time, np.array(rows.groups)[rows.group]]).unstack()
        latest = figures.tail(round(rows.calendar.per_year)).mean()
        # Were the latest bursts to last, the forecast would move by about this share of the total.
        share = abs((latest - figures.mean())[list(rows.search.bursts)].sum()) / latest.sum()
        yield worth_knowing(
            "Bursts",
            f"The counts of {in_words(map(words.place, self.rows.search.bursts))} are small and "
            "come in bursts, which are taken to pass and not to turn the trend.",
            "the forecast of those series, if a burst was the start of a lasting change",
            "Look at their data. If one is a category for what is unknown, add it to another.",
            Topic.FORECAST if share >= 0.1 else Topic.NONE,
        )


# The seasonal pattern: a weighted sum of waves.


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
        by_group = coordinates.group_coefficients(
            self.series, "own_seasonal", "wave", waves, common, sds
        )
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
