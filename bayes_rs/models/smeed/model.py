"""Smeed's law with serially correlated errors, after Yannis et al. (2011), equations 2 to 12."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_rs.core import graph
from bayes_rs.deferred import Tensor, pm, pt
from bayes_rs.formulas.priors import POSITIVE, Parameter, Prior, Priors
from bayes_rs.models.smeed import (
    defaults,
    description,
    findings,
    first_years,
    new_groups,
)
from bayes_rs.models.smeed.coordinates import Guesses, population_mean
from bayes_rs.models.smeed.options import POOLED, TAIL_DEGREES, Options
from bayes_rs.tables.rows import Rows


@dataclass(frozen=True, repr=False)
class Smeed(Options):
    """Risk (deaths per vehicle) as a power of motorisation (vehicles per person).

    Args:
        fatalities: The column of deaths.
        vehicles: The column of vehicles, or of another measure of traffic.
        population: The column of inhabitants.
        time: The column of years.
        group: The column of countries or regions, if there are several.
        form: Errors add to the risk ("nonlinear", the default) or to its logarithm ("log").
        errors: Autoregressive ("ar1", the default), moving average, or independent.
        pooling: Whether countries learn from each other ("partial", the default), do not ("none"),
            or lie about one curve ("complete"). With one row for each country, the defaults are
            "log", "iid" and "complete".
        per: Risk is deaths per this many vehicles.
        breaks: The first years after known breaks: [1991], or by country, {"DEU": [1991]}.
        regressors: Further terms in log risk, such as ["log(gdp)"], the same for every group.
        first_year: With autoregressive errors, the first year's error is as large as any other's
            ("stationary"), or may be a quarter of its risk ("odd"). Or that year is taken as given,
            as in the paper ("conditional"). By default it is odd if it is far from the later years'
            curve. A mapping names countries.
        ended: The last period of each group that has ended, as in a merger.
        priors: Priors in place of the defaults, by the names that `describe` shows, as in {"sigma":
            "HalfNormal(0.1)"}.
        exclude: Periods to treat as gaps, such as [2020, 2021].
        accept: What may be found in the table and is to be taken as it is, such as ["no_zeros"].

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("europe_simulated").query("country < 'FI'")
        >>> model = brs.Smeed("fatalities", "cars", "population", "year", "country")
        >>> fit = model.fit(data, seed=1)
        >>> len(brs.rank(fit)) == data["country"].nunique()
        True
    """

    kind = "smeed"
    title = "Smeed's law"
    floor = 0.0
    reported = (
        *(f"{name}_{moment}" for name in POOLED for moment in ("mean", "sd")),
        "alpha", "beta", "gamma", "phi", "omega", "sigma", "shift",
    )  # fmt: skip
    nuisance = (
        "log_risk_sd", "beta_sd", "log_sigma_mean", "log_sigma_sd", "phi", "omega", "sigma",
        "shift",
    )  # fmt: skip

    def graph(self, rows: Rows, priors: Priors) -> None:
        arrays = self.design_arrays(rows)
        if self.group:
            graph.add_groups(rows.groups)
        # Phi or omega is each country's own even when pooled: docs/smeed.md says why.
        memory = priors.get("phi") or priors.get("omega")
        phi = graph.parameter(memory) if memory else None
        gamma = graph.parameter(priors["gamma"]) if self.regressors else None

        # `log_risk` is at the mean motorisation. Alpha, at one vehicle a person, is far outside.
        centre = graph.data(self.centre(rows))
        dims = None if self.has_one_curve else "group"
        if "alpha" in priors:
            alpha, beta, sigma = (graph.parameter(priors[n]) for n in ("alpha", "beta", "sigma"))
        else:
            log_risk, beta, sigma = self._curves(rows, priors, phi, gamma)
            intercept = log_risk - beta * centre
            alpha = intercept if self.form == "log" else pt.exp(intercept)
            alpha = pm.Deterministic("alpha", alpha, dims=dims)

        log_alpha = alpha if self.form == "log" else pt.log(alpha)
        x = graph.data(arrays["log_motorisation"], "log_motorisation")
        curve = graph.by_row(log_alpha, rows.group) + graph.by_row(beta, rows.group) * x
        if gamma is not None:
            curve += graph.data(arrays["X"], "X") @ gamma
        if "shift" in priors:
            before = np.column_stack(list(self.before_breaks(rows).values()))
            curve -= graph.data(before) @ graph.parameter(priors["shift"])

        if self.errors == "ma1":
            errors = graph.moving_average(rows, phi, sigma)  # equation 2
        else:
            errors = graph.autoregression(rows, phi, sigma)  # equation 3
        if ((kinds := self.first_years(rows)) != "stationary").any():
            risk = (
                np.atleast_2d(self.risk(rows))[0]
                if self.form == "nonlinear"
                else np.ones(len(rows))
            )
            errors = first_years.with_first_years(errors, rows, kinds, risk)
        unit = graph.data(arrays["unit"], "unit")
        if self.form == "log":
            graph.gaussian_series(rows, curve, errors, "log", unit=unit)  # equations 10 and 12
        else:
            graph.gaussian_series(rows, pt.exp(curve), errors, unit=unit)  # equations 4 and 8

    def _curves(
        self, rows: Rows, priors: Priors, phi: Tensor | None, gamma: Tensor | None
    ) -> tuple[Tensor, ...]:
        """Return the log risk, beta and sigma: of each country, or of one curve through all.

        The guesses only set the sampler's coordinates.
        """
        guesses, phi = Guesses.of(self, rows), phi if self.errors == "ar1" else None
        if "beta_mean" not in priors:
            sigma = graph.parameter(priors["sigma"])
            level, slope = (priors[name].normal() for name in ("log_risk", "beta"))
            if self.pooling == "complete" or not (level and slope):
                return graph.parameter(priors["log_risk"]), graph.parameter(priors["beta"]), sigma
            return *guesses.line(level, slope, phi, sigma, gamma), sigma

        # log(sigma) ~ Normal(log_sigma_mean, log_sigma_sd)
        sd = {name: graph.parameter(priors[f"{name}_sd"]) for name in POOLED}
        guess = np.log(guesses.lines()[2]), np.bincount(rows.group, rows.known)
        mean = population_mean(priors["log_sigma_mean"], sd["log_sigma"], *guess)
        sigma = pt.exp(graph.pooled("log_sigma", mean, sd["log_sigma"], *guess))
        sigma = pm.Deterministic("sigma", sigma * graph.data(self.error_unit(rows)), dims="group")

        # log_risk ~ StudentT(log_risk_mean, log_risk_sd), as a normal with a gamma precision, so
        # that one country may lie far from the rest. beta ~ Normal(beta_mean, beta_sd).
        if not rows.earlier_rules:
            gamma_prior = Prior("Gamma", alpha=TAIL_DEGREES / 2, beta=TAIL_DEGREES / 2)
            each = dict.fromkeys(rows.groups, gamma_prior)
            precision = graph.parameter(Parameter("precision_raw", each, POSITIVE, "group"))
            sd["log_risk"] = sd["log_risk"] / pt.sqrt(precision)
        level, slope = (
            (population_mean(priors[f"{name}_mean"], sd[name], *guess), sd[name])
            for name, guess in guesses.own_lines(phi, sigma, gamma).items()
        )
        return *guesses.line(level, slope, phi, sigma, gamma), sigma

    parameters = defaults.parameters
    equations = description.equations
    method = description.method
    remedy = description.remedy
    extend_draws = new_groups.extend_draws
    components = findings.components
    expectation = findings.expectation
    effects = findings.effects
    group_effects = findings.group_effects
    checks = findings.checks
    marked_steps = findings.marked_steps
    risk_at = findings.risk_at
