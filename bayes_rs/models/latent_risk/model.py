"""The latent risk model of Bijleveld, Commandeur, Gould and Koopman (2008)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_rs.core import graph
from bayes_rs.deferred import pt
from bayes_rs.formulas.priors import Priors
from bayes_rs.models.effects import term_effects
from bayes_rs.models.latent_risk import defaults, description, findings, forecasting
from bayes_rs.models.latent_risk.options import DEATHS, Options
from bayes_rs.models.state_space.structure import State, StateEquation, system
from bayes_rs.tables.rows import Rows

# In logs. It only shapes the sampler's coordinates.
_USUAL_NOISE = 0.05
# Traffic that was interpolated has no noise at all, which would stall the sampler.
_LEAST_NOISE = 0.002


@dataclass(frozen=True, repr=False)
class LatentRisk(Options):
    """Exposure and risk as hidden trends. Traffic measures the first, and deaths their product.

    Data by quarter, month, week or day get a fixed seasonal pattern in each.

    Args:
        fatalities: The column of deaths.
        exposure: The column of distance driven, or of another measure of traffic.
        time: The column of years or dates.
        on_exposure: Terms that act on exposure, and so on deaths too, such as ["pulse(1974)"].
        on_risk: Terms that act on risk alone, such as ["step(1983)"].
        slope: "damped" returns to a long-run value. "stochastic" is the paper's random walk, with
            priors that are scaled to the data.
        pandemic: Whether March 2020 to December 2021 is a passing dip; or its first and last
            periods.
        priors: Priors in place of the defaults, by the names that `describe` shows, as in {"sigma":
            "HalfNormal(0.1)"}.
        exclude: Periods to treat as gaps, such as [1990, 1991].
        accept: What may be found in the table and is to be taken as it is, such as ["no_zeros"].

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
        >>> fit = brs.LatentRisk("fatalities", "vehicle_miles", "year").fit(data, seed=1)
        >>> fit.forecast(5).outcomes
        ['fatalities', 'vehicle_miles', 'risk']
    """

    kind = "latent_risk"
    title = "Latent risk"
    nuisance = (
        "slope", "damping", "sigma_irregular", "sigma_level", "sigma_slope",
        "pandemic_dip_exposure", "pandemic_dip_risk", "sigma_pandemic_exposure",
        "sigma_pandemic_risk", "pandemic_lasting_exposure", "pandemic_lasting_risk",
    )  # fmt: skip
    reported = ("beta_exposure", "beta_risk", *nuisance)

    def graph(self, rows: Rows, priors: Priors) -> None:
        value = {name: graph.parameter(spec) for name, spec in priors.items()}
        arrays, scales, states = self.design_arrays(rows), self.scales(rows), {}
        # Traffic sees exposure. Deaths see exposure and risk.
        sees = {"exposure": np.ones(len(rows)), "risk": (rows.measure == DEATHS).astype(float)}
        mean, loadings = 0.0, []
        for i, (part, is_seen) in enumerate(sees.items()):
            # What does not move at random needs no state.
            fixed = scales[part].centres[0]
            if f"beta_{part}" in value:
                fixed += graph.data(arrays[f"X_{part}"], f"X_{part}") @ value[f"beta_{part}"]
            if f"seasonal_{part}" in value:
                fixed += self.waves(rows, part).at(rows.time) @ value[f"seasonal_{part}"]
            if dip := self.dip(rows, part):
                fixed += dip.add_to_graph(value, rows.known * is_seen / _USUAL_NOISE**2)

            # A local linear trend, whose slope may return to a long-run value.
            shock, damping, start = value["sigma_slope"][i], 1.0, scales[part].slope
            if self.is_damped:
                fixed += value["slope"][i] * (rows.time - scales[part].middles[0])
                damping, start = value["damping"], shock / pt.sqrt(1 - value["damping"] ** 2)
            level, slope = State("level", i), State("slope", i)
            states[level] = StateEquation(
                {level: 1.0, slope: 1.0}, value["sigma_level"][i], scales[part].level
            )
            states[slope] = StateEquation({slope: damping}, shock, start)
            mean += is_seen * fixed
            loadings += [is_seen, np.zeros_like(is_seen)]
        variance = graph.by_row(value["sigma_irregular"], rows.measure) ** 2
        variance += self.is_damped * _LEAST_NOISE**2
        errors = system(rows, list(states), states, np.transpose(loadings), variance)
        graph.gaussian_series(rows, mean, errors, "log")

    parameters = defaults.parameters
    equations = description.equations
    method = description.method
    remedy = description.remedy
    forecast_rows = forecasting.forecast_rows
    components = findings.components
    expectation = findings.expectation
    anatomy = findings.anatomy
    effects = term_effects
    main_findings = findings.main_findings
