"""The latent risk model of Bijleveld, Commandeur, Gould and Koopman (2008)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_rs.core import graph
from bayes_rs.formulas.priors import Priors
from bayes_rs.models.effects import term_effects
from bayes_rs.models.latent_risk import defaults, description, findings, forecasting
from bayes_rs.models.latent_risk.options import DEATHS, Options
from bayes_rs.models.state_space.structure import State, StateEquation, system, wave_matrix
from bayes_rs.tables.rows import Rows


@dataclass(frozen=True, repr=False)
class LatentRisk(Options):
    """Exposure and risk as hidden trends. Traffic measures the first, and deaths their product.

    Data by quarter, month, week or day get a fixed seasonal pattern in each.

    Args:
        fatalities: The column of deaths.
        exposure: The column of distance driven, or of another measure of traffic.
        time: The column of years or dates.
        on_exposure: Terms that act on exposure, and so on deaths too, such as ["pulse(2020)"].
        on_risk: Terms that act on risk alone, such as ["step(1983)"].
        priors: Priors in place of the defaults, by the names that `describe` shows, as in {"sigma":
            "HalfNormal(0.1)"}.
        exclude: Periods to treat as gaps, such as [2020, 2021].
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
    reported = ("beta_exposure", "beta_risk", "sigma_irregular", "sigma_level", "sigma_slope")
    nuisance = ("sigma_irregular", "sigma_level", "sigma_slope")

    def graph(self, rows: Rows, priors: Priors) -> None:
        noise, level, slope = (
            graph.parameter(priors[f"sigma_{n}"]) for n in ("irregular", "level", "slope")
        )
        arrays, scales, states = self.design_arrays(rows), self.scales(rows), {}
        # Traffic sees exposure. Deaths see exposure and risk.
        sees = {"exposure": np.ones(len(rows)), "risk": (rows.measure == DEATHS).astype(float)}
        mean, loadings = 0.0, []
        for i, (part, seen) in enumerate(sees.items()):
            own = scales[part].centres[0]
            if f"beta_{part}" in priors:
                own += graph.data(arrays[f"X_{part}"], f"X_{part}") @ graph.parameter(
                    priors[f"beta_{part}"]
                )
            if f"seasonal_{part}" in priors:
                own += wave_matrix(rows) @ graph.parameter(priors[f"seasonal_{part}"])
            mean += seen * own
            mu, nu = State("level", i), State("slope", i)  # a local linear trend
            states[mu] = StateEquation({mu: 1.0, nu: 1.0}, level[i], scales[part].level)
            states[nu] = StateEquation({nu: 1.0}, slope[i], scales[part].slope)
            loadings += [seen, np.zeros_like(seen)]
        variance = graph.by_row(noise, rows.measure) ** 2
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
