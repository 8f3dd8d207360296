"""Structural time series, after Commandeur et al. (2011), equations 1, 3, 6, 7 and 8."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayes_rs.core import graph
from bayes_rs.deferred import Tensor, pt
from bayes_rs.formulas.priors import Priors
from bayes_rs.models import provisional
from bayes_rs.models.effects import term_effects
from bayes_rs.models.state_space import (
    coordinates,
    defaults,
    description,
    findings,
    panel,
    shared,
    spectral,
)
from bayes_rs.models.state_space.counting import local_means
from bayes_rs.models.state_space.options import Options
from bayes_rs.models.state_space.structure import States, seasonal_waves, wave_matrix
from bayes_rs.tables.rows import Rows


@dataclass(frozen=True, repr=False)
class StateSpace(Options):
    """A series as level + seasonal + regressors + noise, where each part may drift over time.

    Args:
        formula: Such as "log(drivers) ~ log(petrol_price) + law", or "log(deaths) ~ 1".
        time: The column of years or dates.
        level: A random walk, or a constant. With every part fixed this is linear regression.
        slope: None, a constant, a random walk, or "damped": one that returns to a long-run value.
        seasonal: None, a fixed pattern, or one that changes slowly.
        varying: Terms whose coefficients follow a random walk.
        group: The column of countries or regions, which then learn from each other. Or two
            columns, such as state and road user.
        family: "poisson" or "negative_binomial" for small counts. The count is then not logged.
        random: Terms, or "seasonal", that differ by group, around a common value.
        catch_up: The column of population. A group's trend then depends on how its deaths per
            person compare with the others'.
        find_breaks: In a panel, whether to find and mark changes of definition and freak periods.
        complete: For counts that are still coming in, the share of each period's final count that
            is known so far, such as {"2026-11": 0.6}, or a range; or the column that has it.
        ended: The last period of each group that has ended, as in a merger.
    """

    kind = "state_space"
    title = "Structural time series"
    reported = (
        "Intercept", "beta", "half_life", "slope", "slope_sd", "damping", "sigma_irregular",
        "dispersion", "sigma_level", "sigma_slope", "sigma_seasonal", "sigma_beta",
        "sigma_shared_level", "sigma_shared_slope", "log_volatility_sd", "catch_up", "sd", "shift",
        "volatility", "share",
    )  # fmt: skip

    def graph(self, rows: Rows, priors: Priors) -> None:
        value = {name: graph.parameter(priors[name]) for name in defaults.SCALARS if name in priors}
        if "slope" in priors:
            value["slope"] = coordinates.slope(self, rows, priors["slope"], value)
        mean = self._fixed_parts(rows, priors, value)
        volatility = coordinates.volatility(self, rows, value)
        if self.group:
            mean += panel.differences(self, rows, priors, value)
        if "sigma_shared_level" in priors:
            mean += shared.shared_path(self, rows, value, mean, volatility)
        states, Z = (
            self._moving_parts(rows, priors, value, volatility),
            self.design_arrays(rows)["Z"],
        )

        if self.family != "normal":
            dispersion, errors = (
                value.get("dispersion", 0.0),
                states.system(graph.data(Z, "Z"), 0.0),
            )
            latent = coordinates.sampled_signal(states, Z, mean, dispersion)
            graph.latent_counts(rows, mean, latent, errors, dispersion)
            return

        # The Kalman filter integrates the states out.
        noise = graph.by_row((volatility * value["sigma_irregular"]) ** 2, rows.group)
        if self.complete and not self.is_counted(rows):
            noise += graph.data(provisional.reporting_variance(rows, self.logged))
        only_trend = self.seasonal != "stochastic" and not self.varying
        errors = states.system(graph.data(Z, "Z"), noise, only_trend)
        if self.is_counted(rows):
            bursts = self.burst_dispersions(rows)[rows.group]
            graph.counted_series(rows, mean, errors, local_means(rows), bursts)
        else:
            graph.gaussian_series(rows, mean, errors, self.parsed.link)

    def _fixed_parts(self, rows: Rows, priors: Priors, value: Mapping[str, Tensor]) -> Tensor:
        """What does not move is a regressor, and needs no state."""
        scales, slope = self.scales(rows), value.get("slope", 0.0)
        beta = spectral.shaped_coefficients(self, rows, priors, value)
        time = rows.time - scales.middles[rows.group]
        mean = self.linear_predictor(rows, priors, beta) + slope * time
        if "seasonal" in priors:
            mean += wave_matrix(rows) @ graph.parameter(priors["seasonal"])
        if self.level == "fixed" and not self.group:
            before = scales.middles[0] - rows.time[rows.known][0] + 1
            return mean + self.intercept(rows, priors, beyond=slope * before)
        return mean + scales.centres[rows.group]

    def _moving_parts(
        self, rows: Rows, priors: Priors, value: Mapping[str, Tensor], volatility: Tensor
    ) -> States:
        scales, states = self.scales(rows), States(rows)
        if self.level == "stochastic":
            level = states.add(shock=volatility * value["sigma_level"], start=scales.level)
        else:
            level = states.add(shock=0.0, start=scales.level if self.group else 0.0)
        if self.catch_up:
            states.transitions[level, level] = 1 - value["catch_up"]
        if self.slope_moves:
            shock, damping = volatility * value["sigma_slope"], value.get("damping", 1.0)
            if self.slope == "damped":
                slope = states.add(shock, start=shock / pt.sqrt(1 - damping**2))
            else:
                slope = states.add(shock, start=value.get("slope_sd", scales.slope))
            states.transitions |= {(level, slope): 1.0, (slope, slope): damping}
        if self.groups_have_slopes:
            states.transitions[level, states.add(shock=0.0, start=value["slope_sd"])] = 1.0
        if self.seasonal == "stochastic":
            states.add(
                value["sigma_seasonal"], start=scales.spread, count=len(seasonal_waves(rows))
            )
        if self.varying:
            shocks = graph.parameter(priors["sigma_beta"])
            for i in range(len(priors["sigma_beta"].priors)):
                states.add(shocks[i], start=0.0)
        if self.family != "normal" and self.bursts(rows):  # each period's own, with no memory
            size = graph.data(np.sqrt(np.log1p(self.burst_dispersions(rows))) + 1e-6)
            burst = states.add(size, start=size)
            states.transitions[burst, burst] = 0.0
        return states

    parameters = defaults.parameters
    equations = description.equations
    method = description.method
    remedy = description.remedy
    extend_draws = shared.extend_draws
    paths_and_final_counts = provisional.paths_and_final_counts
    components = findings.components
    expectation = findings.expectation
    effects = term_effects
    group_effects = findings.group_effects
    underlying = findings.underlying
    cautions = findings.cautions
    doubts = findings.doubts
    tables = findings.tables
    main_findings = findings.main_findings
