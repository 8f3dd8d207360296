"""Structural time series, after Commandeur et al. (2013), equations 1, 3, 6, 7 and 8."""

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
    checks,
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
from bayes_rs.models.state_space.structure import State, StateEquation, system, wave_matrix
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
        group: The column of countries or regions, which then learn from each other. Or two columns,
            such as state and road user.
        family: "poisson" or "negative_binomial" for small counts. The count is then not logged.
        random: Terms, or "seasonal", that differ by group, around a common value.
        catch_up: The column of population. A group's trend then depends on how its deaths per
            person compare with the others'.
        find_breaks: In a panel, whether to find and mark changes of definition and freak periods.
        complete: For counts that are still coming in, the share of each period's final count that
            is known so far, such as {"2026-11": 0.6}, or a range; or the column that has it.
        ended: The last period of each group that has ended, as in a merger.
        priors: Priors in place of the defaults, by the names that `describe` shows, as in {"sigma":
            "HalfNormal(0.1)"}.
        exclude: Periods to treat as gaps, such as [2020, 2021].
        accept: What may be found in the table and is to be taken as it is, such as ["no_zeros"].
        outcome_kind: "count", "amount" or "rate", where the outcome's figures do not show that.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("uk_seatbelts")
        >>> model = brs.StateSpace("log(drivers) ~ log(kms) + law", "date", seasonal="fixed")
        >>> fit = model.fit(data, seed=1)
        >>> print(f"{fit.summary().at['beta[law]', 'mean']:.1f}")
        -0.2
    """

    kind = "state_space"
    title = "Structural time series"
    reported = (
        "Intercept", "beta", "half_life", "slope", "slope_sd", "damping", "sigma_irregular",
        "dispersion", "sigma_level", "sigma_slope", "sigma_seasonal", "sigma_beta",
        "sigma_shared_level", "sigma_shared_slope", "log_volatility_sd", "catch_up", "sd", "shift",
        "volatility", "share",
    )  # fmt: skip
    nuisance = (
        "Intercept", "slope_sd", "damping", "sigma_irregular", "dispersion", "sigma_level",
        "sigma_slope", "sigma_seasonal", "sigma_beta", "sigma_shared_level", "sigma_shared_slope",
        "log_volatility_sd", "sd", "shift", "volatility", "share",
    )  # fmt: skip

    def graph(self, rows: Rows, priors: Priors) -> None:
        # Priors. In a panel, each group's shocks are its `volatility` times the common sds.
        value = {name: graph.parameter(priors[name]) for name in defaults.SCALARS if name in priors}
        if "slope" in priors:
            value["slope"] = coordinates.slope(self, rows, priors["slope"], value)

        # The mean: all that does not move at random is a regressor, and needs no state.
        mean = self._regression(rows, priors, value)
        volatility = coordinates.volatility(self, rows, value)
        if self.group:
            mean += panel.differences(self, rows, priors, value)
        if "sigma_shared_level" in priors:
            mean += shared.shared_path(self, rows, value, mean, volatility)

        # The observation equation: y = mean + Z . states + irregular.
        states, Z = list(self.loadings(rows)), self.design_arrays(rows)["Z"]
        equations = self._state_equations(rows, priors, value, volatility)
        if self.family != "normal":  # the sum is a count's log mean, so the states are sampled
            dispersion = value.get("dispersion", 0.0)
            errors = system(rows, states, equations, graph.data(Z, "Z"), 0.0)
            signal = coordinates.sampled_signal(rows, states, equations, Z, mean, dispersion)
            graph.latent_counts(rows, mean, signal, errors, dispersion)
            return

        # Under a normal likelihood, the Kalman filter integrates the states out.
        irregular = graph.by_row((volatility * value["sigma_irregular"]) ** 2, rows.group)
        if self.complete and not self.is_counted(rows):
            irregular += graph.data(provisional.reporting_variance(rows, self.logged))
        is_a_trend = self.seasonal != "stochastic" and not self.varying
        errors = system(rows, states, equations, graph.data(Z, "Z"), irregular, is_a_trend)
        if self.is_counted(rows):
            bursts = self.burst_dispersions(rows)[rows.group]
            graph.counted_series(rows, mean, errors, local_means(rows), bursts)
        else:
            graph.gaussian_series(rows, mean, errors, self.parsed.link)

    def _regression(self, rows: Rows, priors: Priors, value: Mapping[str, Tensor]) -> Tensor:
        """Equation 1, with the fixed slope of equation 3 and a fixed seasonal."""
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

    def _state_equations(
        self, rows: Rows, priors: Priors, value: Mapping[str, Tensor], volatility: Tensor
    ) -> dict[State, StateEquation]:
        """Each state's next value. A state that the model lacks adds nothing to another's."""
        scales, states, equations = self.scales(rows), self.loadings(rows), {}
        level, slope, group_slope = State("level"), State("slope"), State("group_slope")

        # Equations 3 and 6: level[t+1] = level[t] + slope[t] + Normal(0, sigma_level).
        moves, kept = self.level == "stochastic", 1 - value["catch_up"] if self.catch_up else 1.0
        equations[level] = StateEquation(
            {level: kept, slope: 1.0, group_slope: 1.0},
            shock=volatility * value["sigma_level"] if moves else 0.0,
            start=scales.level if moves or self.group else 0.0,
        )

        # Equation 6: slope[t+1] = damping * slope[t] + Normal(0, sigma_slope).
        if slope in states:
            shock, damping = volatility * value["sigma_slope"], value.get("damping", 1.0)
            start = value.get("slope_sd", scales.slope)
            if self.slope == "damped":
                start = shock / pt.sqrt(1 - damping**2)
            equations[slope] = StateEquation({slope: damping}, shock, start)

        # In a panel, each group's long-run slope keeps its distance from the common one.
        if group_slope in states:
            equations[group_slope] = StateEquation({group_slope: 1.0}, 0.0, value["slope_sd"])

        # Equation 7, as waves: each weight[t+1] = weight[t] + Normal(0, sigma_seasonal).
        for wave in (state for state in states if state.component == "seasonal"):
            equations[wave] = StateEquation({wave: 1.0}, value["sigma_seasonal"], scales.spread)

        # Equation 8: beta[t+1] = beta[t] + Normal(0, sigma_beta).
        if self.varying:
            shocks = graph.parameter(priors["sigma_beta"])
            for i, beta in enumerate(state for state in states if state.component == "beta"):
                equations[beta] = StateEquation({beta: 1.0}, shocks[i], 0.0)

        # A burst is each period's own, with no memory.
        if (burst := State("burst")) in states:
            size = graph.data(np.sqrt(np.log1p(self.burst_dispersions(rows))) + 1e-6)
            equations[burst] = StateEquation({burst: 0.0}, size, size)
        return equations

    parameters = defaults.parameters
    equations = description.equations
    method = description.method
    remedy = description.remedy
    extend_draws = shared.extend_draws
    paths_and_final_counts = provisional.paths_and_final_counts
    components = findings.components
    expectation = findings.expectation
    anatomy = findings.anatomy
    effects = term_effects
    group_effects = findings.group_effects
    underlying = findings.underlying
    warnings = checks.warnings
    checks = checks.checks
    marked_steps = findings.marked_steps
    tables = findings.tables
    main_findings = findings.main_findings
