"""The level and the slope, and how much larger each group's shocks are."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bayes_rs.core.family import filled_in
from bayes_rs.core.inference import Inference
from bayes_rs.deferred import Tensor, pt
from bayes_rs.engine import graph
from bayes_rs.formulas.priors import POSITIVE, UNIT, Parameter, Prior, normal
from bayes_rs.models.regression import Say
from bayes_rs.models.state_space import coordinates
from bayes_rs.models.state_space.component import Component, Draws, Maker, Values
from bayes_rs.models.state_space.options import EXACT_COUNTS
from bayes_rs.models.state_space.series import (
    Series,
    damping_parameter,
    level_prior,
    scaled_sd,
    slope_prior,
)
from bayes_rs.models.state_space.structure import Smoothed, State, StateEquation
from bayes_rs.tables.rows import Rows

LEVEL, SLOPE, GROUP_SLOPE = map(State, ("level", "slope", "group_slope"))

# Priors in natural units: in logs, for a year. docs/state-space.md gives their reasons.
LONG_RUN_SLOPE, LONG_RUN_SLOPE_SD = -0.015, 0.015
LEVEL_SD, SLOPE_SD = 0.03, 0.019
# In a panel, the groups' shocks and the shared ones each have this share of those sds.
PANEL_SHARE = 0.8
# However volatile a group is, its level, its slope's swings and its irregular have at most these
# sds for a year, so that a small group's surge cannot carry a total to any height.
_MOST_LEVEL_SD, _MOST_SWING_SD, MOST_IRREGULAR_SD = 0.3, 0.06, 0.3


def in_each_group(series: Series, value: Values, sd: Tensor, most: float) -> Tensor:
    """Return an sd times each group's volatility, levelling off smoothly at `most`."""
    sd = value.get("volatility", 1.0) * sd
    if "volatility" not in value or not series.has_natural_priors:
        return sd
    return sd / pt.sqrt(pt.sqrt(1 + (sd / most) ** 4))


class Level(Component):
    """Equations 3 and 6: level[t+1] = level[t] + slope[t] + Normal(0, sigma_level)."""

    nuisance = ("Intercept", "sigma_level")

    @property
    def _moves(self) -> bool:
        return self.model.level == "stochastic"

    @property
    def _is_an_intercept(self) -> bool:
        return not (self._moves or self.model.group)

    def parameters(self) -> list[Parameter]:
        scales = self.series.scales
        if self._is_an_intercept:
            return [self.model.intercept_parameter(scales.centres[0], 2 * scales.spread)]
        if not self._moves:
            return []
        if not self.series.has_natural_priors:
            return [scaled_sd("sigma_level", self.series.largest_step)]
        # With no slope, the level has to follow all of the trend.
        yearly = LEVEL_SD * (1 if self.model.slope else 2.5)
        yearly *= PANEL_SHARE if len(self.rows.groups) > 1 else 1
        return [Parameter("sigma_level", level_prior(yearly, self.per_year), POSITIVE)]

    def mean(self, value: Values, so_far: Tensor) -> Tensor:
        scales = self.series.scales
        if self.series.pools_levels:
            return 0.0
        if not self._is_an_intercept:
            return scales.centres[self.rows.group]
        value.get("beta")  # the intercept is reported at regressors of 0, so it needs beta
        beyond = value.get("slope", 0.0) * (scales.middles[0] - self.series.fitted.time[0] + 1)
        return self.model.intercept(self.rows, value.priors, beyond)

    def loadings(self) -> dict[State, np.ndarray]:
        return {LEVEL: np.ones(len(self.rows))}

    def state_equations(self, value: Values) -> dict[State, StateEquation]:
        kept = 1 - value["catch_up"] if self.model.catch_up else 1.0
        shock, most = 0.0, _MOST_LEVEL_SD / self.per_year**0.5
        if self._moves:
            shock = in_each_group(self.series, value, value["sigma_level"], most)
        start = 0.0 if self._is_an_intercept else self.series.scales.level
        if self.series.pools_levels:
            is_pooled = ~np.isnan(self.series.log_sizes)
            start = is_pooled * value["level_sd"] + ~is_pooled * start
        return {LEVEL: StateEquation({LEVEL: kept, SLOPE: 1.0, GROUP_SLOPE: 1.0}, shock, start)}

    def terms(self) -> list[str]:
        return ["Intercept" if self._is_an_intercept and not self.model.slope else "level[t]"]

    def equations(self) -> list[str]:
        slope = {None: "", "fixed": " + slope"}.get(self.model.slope, " + slope[t]")
        if self._is_an_intercept:
            return [f"level[t+1] = level[t]{slope}, from level[0] = Intercept"] if slope else []
        scales, shock = self.series.scales, " + Normal(0, sigma_level)" * self._moves
        centre = "the group's mean" if self.model.group else f"{scales.centres[0]:.5g}"
        first = f"level[1] ~ Normal({centre}, {scales.level:.3g}), at the regressors' means"
        return [f"level[t+1] = level[t]{slope}{shock}", *[first] * (not self.series.pools_levels)]

    def phrase(self) -> str:
        return "a level that follows a random walk" if self._moves else "a constant level"

    def sentences(self, say: Say) -> list[str]:
        if not (self.series.has_natural_priors and self.model.trend_moves):
            return []
        return ["The default priors expect such a trend to move by a few percent a year."]


class Slope(Component):
    """Equation 6: slope[t+1] = slope + damping * (slope[t] - slope) + Normal(0, sigma_slope).

    The long-run `slope` is a regressor on time, and the state is the swing about it. In a panel,
    each group's long-run slope keeps its distance from the common one.
    """

    estimates = ("slope",)
    nuisance = ("slope_sd", "damping", "sigma_slope")

    @property
    def is_present(self) -> bool:
        return self.model.slope is not None

    def parameters(self) -> list[Parameter]:
        model, per_year, natural = self.model, self.per_year, self.series.has_natural_priors
        if natural:
            # A slope with no swings has to hold all of the trend.
            width = LONG_RUN_SLOPE_SD * (1 if model.slope_moves else 3)
            long_run = normal(LONG_RUN_SLOPE / per_year, width / per_year)
            # Shocks that are never damped add up, so they are smaller.
            yearly = SLOPE_SD * (1 if model.slope == "damped" else 0.5)
            yearly *= PANEL_SHARE if len(self.rows.groups) > 1 else 1
            sigma = Parameter("sigma_slope", slope_prior(yearly, per_year), POSITIVE)
            damping, between_groups = damping_parameter(per_year), width / per_year
        else:
            long_run = normal(0, self.series.scales.slope)
            sigma = scaled_sd("sigma_slope", self.series.largest_step / (4 * per_year))
            damping = Parameter("damping", Prior("Beta", alpha=4 * per_year, beta=2), UNIT)
            between_groups = self.series.scales.slope / 4
        if model.catch_up:  # lasting slopes of their own would explain away the groups' catching up
            between_groups = 0.001 / per_year
        return [
            *[Parameter("slope", long_run)] * bool(model.group or model.slope != "stochastic"),
            *[sigma] * model.slope_moves,
            *[damping] * (model.slope == "damped"),
            *[scaled_sd("slope_sd", between_groups)] * bool(model.group),
        ]

    def makers(self) -> dict[str, Maker]:
        if self.model.slope == "stochastic" and not self.model.group:
            return {}
        return {"slope": lambda value: coordinates.slope(self.series, value.priors["slope"], value)}

    def mean(self, value: Values, so_far: Tensor) -> Tensor:
        middles = self.series.scales.middles
        time = self.rows.time - (
            middles.mean() if self.series.pools_levels else middles[self.rows.group]
        )
        return value.get("slope", 0.0) * time

    def loadings(self) -> dict[State, np.ndarray]:
        states = [SLOPE] * self.model.slope_moves + [GROUP_SLOPE] * self.model.groups_have_slopes
        return dict.fromkeys(states, np.zeros(len(self.rows)))

    def state_equations(self, value: Values) -> dict[State, StateEquation]:
        equations = {}
        if self.model.slope_moves:
            equations[SLOPE] = self._swing(value)
        if self.model.groups_have_slopes:
            equations[GROUP_SLOPE] = StateEquation({GROUP_SLOPE: 1.0}, 0.0, value["slope_sd"])
        return equations

    def _swing(self, value: Values) -> StateEquation:
        series, sigma, most = self.series, value["sigma_slope"], _MOST_SWING_SD / self.per_year
        if self.model.slope == "stochastic":  # a year's shock is held to half of a damped swing
            shock = in_each_group(series, value, sigma, most / 2 / self.per_year**0.5)
            return StateEquation({SLOPE: 1.0}, shock, value.get("slope_sd", series.scales.slope))
        damping = value["damping"]
        shock_share = pt.sqrt(1 - damping**2)
        stationary = in_each_group(series, value, sigma / shock_share, most)
        return StateEquation({SLOPE: damping}, stationary * shock_share, stationary)

    def equations(self) -> list[str]:
        start = "" if self.model.group else f", from {normal(0, self.series.scales.slope)}"
        next_slope = {
            "stochastic": f"slope[t] + Normal(0, sigma_slope){start}",
            "damped": "slope + damping * (slope[t] - slope) + Normal(0, sigma_slope)",
        }.get(str(self.model.slope))
        lines = [f"slope[t+1] = {next_slope}"] if next_slope else []
        return lines + ["each group's own slope ~ Normal(slope, slope_sd)"] * bool(self.model.group)

    def phrase(self) -> str:
        return {
            "fixed": "a constant slope",
            "stochastic": "a slope that follows a random walk",
            "damped": "a slope that returns to a long-run value",
        }[str(self.model.slope)]

    def decompose(
        self, inference: Inference, smoothed: Smoothed, states: Mapping[State, np.ndarray]
    ) -> Draws:
        if not self.loadings():
            return {}
        long_run = smoothed.draws.get("slope", np.zeros(1))[:, None]
        return {"slope": long_run + sum(states[state] for state in self.loadings())}


class Volatility(Component):
    """In a panel, each group's shocks are its `volatility` times the common sds."""

    nuisance = ("log_volatility_sd", "volatility")

    @property
    def is_present(self) -> bool:
        model = self.model
        return bool(model.group) and (model.trend_moves or model.family not in EXACT_COUNTS)

    def parameters(self) -> list[Parameter]:
        return [scaled_sd("log_volatility_sd", 0.5, may_vanish=False)]

    def makers(self) -> dict[str, Maker]:
        return {"volatility": lambda value: coordinates.volatility(self.series, value)}

    def equations(self) -> list[str]:
        limit = ", up to a limit"
        return [
            "each group's sigmas scale with its volatility ~ LogNormal(0, log_volatility_sd)"
            + limit * self.series.has_natural_priors
        ]


# Groups with high rates fall faster than the others.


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
    """Return the mean group's value in the first period, allowing for groups that join later."""
    period, by_period = np.unique(rows.time, return_inverse=True)[1], np.zeros(len(rows))
    for _ in range(50):
        by_group = rows.group_means(values - by_period)
        by_period = (np.bincount(period, values - by_group[rows.group]) / np.bincount(period))[
            period
        ]
    return float(by_group.mean() + by_period[period == 0][0])
