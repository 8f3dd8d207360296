"""Exponential decay of risk, with cycles: equation 2 of Koornstra (1996)."""

from __future__ import annotations

from dataclasses import dataclass

from bayes_rs.core import graph
from bayes_rs.deferred import pt
from bayes_rs.formulas.priors import Priors
from bayes_rs.models.prognosis import defaults, description, findings
from bayes_rs.models.prognosis.coordinates import risk_terms, sampled_errors
from bayes_rs.models.prognosis.options import RiskOptions
from bayes_rs.tables.rows import Rows


@dataclass(frozen=True, repr=False)
class RiskDecay(RiskOptions):
    """Deaths as a power of traffic, times a risk that decays, with cycles around it.

    Args:
        fatalities: The column of deaths, as whole numbers.
        volume: The column of vehicles, or of distance driven.
        time: The column of years.
        power: Deaths follow the volume to this power, or to one that is "estimate"d. By default it
            is estimated under drifting errors, and is otherwise the paper's 1.
        cycles: How many. Each has half the period of the one before. By default there are none, or
            the paper's 4 if `period` is given.
        period: Of the longest cycle, in years: a number, or a range to weigh, by default (20, 60).
        errors: As for Growth. With "iid" the counts are negative binomial, and otherwise Poisson.
        priors: Priors in place of the defaults, by the names that `describe` shows, as in {"sigma":
            "HalfNormal(0.1)"}.
        exclude: Periods to treat as gaps, such as [2020, 2021].
        accept: What may be found in the table and is to be taken as it is, such as ["no_zeros"].

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("poland_simulated")
        >>> fit = brs.RiskDecay("fatalities", "cars", "year").fit(data, seed=1)
        >>> fit.forecast(5, {"cars": {"growth": 0.05}}).outcomes
        ['fatalities', 'risk']
    """

    kind = "risk_decay"
    title = "Decay of risk"
    paper_cycles = 4
    cycle_size = 0.15
    reported = (
        "log_risk", "rate", "power", "period", "amplitude", "peak", "dispersion", "phi", "sigma",
        "sigma_slope", "damping",
    )  # fmt: skip
    nuisance = (
        "amplitude", "peak", "dispersion", "phi", "sigma", "sigma_slope", "damping",
    )  # fmt: skip

    def graph(self, rows: Rows, priors: Priors) -> None:
        dispersion = graph.parameter(priors["dispersion"]) if self.errors == "iid" else None
        sigma = graph.parameter(priors["sigma"]) if dispersion is None else pt.sqrt(dispersion)
        design, logs = self.design(rows, priors, sigma), self.design_arrays(rows)["log_volume"]
        log_risk, rate, power, weights = risk_terms(design, logs, self.power)

        typical = logs[rows.known].mean()
        log_mean = typical + power * (graph.data(logs, "log_volume") - typical)
        log_mean += log_risk + rate * design.t + self.waves(design, weights)

        if dispersion is not None:
            graph.counts(rows, log_mean, dispersion)
        else:  # the error is what makes these counts vary more than a Poisson's
            errors = design.errors.system()
            z = sampled_errors(design, errors, log_mean)
            graph.latent_counts(rows, log_mean, z, errors)

    parameters = defaults.of_risk
    equations = description.of_risk
    method = description.risk_method
    remedy = description.remedy
    components = findings.risk_components
    expectation = findings.risk_expectation
    anatomy = findings.risk_anatomy
    checks = findings.cycle_checks
    warnings = findings.error_warnings
    main_findings = findings.of_risk
