"""Exponential decay of risk, with cycles: equation 2 of Koornstra (1996)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from pydantic import FiniteFloat, NonNegativeInt

from bayes_rs.core.deferred import graph, pt
from bayes_rs.core.fit import Fit
from bayes_rs.core.priors import POSITIVE, Parameter, Prior, Priors, half_normal, normal
from bayes_rs.core.wording import estimate
from bayes_rs.models.prognosis.coordinates import risk_terms
from bayes_rs.models.prognosis.cycles import Cyclic, Period
from bayes_rs.models.prognosis.errors import EQUATIONS, Kind
from bayes_rs.models.regression import dispersion_parameter, whole_counts
from bayes_rs.tables.rows import Rows


@dataclass(frozen=True, repr=False)
class RiskDecay(Cyclic):
    """Deaths as a power of traffic, times a risk that decays, with cycles around it.

    Args:
        fatalities: The column of deaths, as whole numbers.
        volume: The column of vehicles, or of distance driven.
        time: The column of years.
        power: Deaths follow the volume to this power, or to one that is "estimate"d. By default it
            is estimated under drifting errors, and is otherwise the paper's 1.
        cycles: How many. Each has half the period of the one before. By default there are none,
            or the paper's 4 if `period` is given.
        period: Of the longest cycle, in years: a number, or a range to weigh, by default (20, 60).
        errors: As for Growth. With "iid" the counts are negative binomial, and otherwise Poisson.
    """

    fatalities: str
    volume: str
    time: str
    power: Literal["estimate"] | FiniteFloat | None = None
    cycles: NonNegativeInt | None = None
    period: Period | None = None
    errors: Kind | None = None

    kind = "risk_decay"
    title = "Decay of risk"
    paper_cycles = 4
    cycle_size = 0.15
    reported = (
        "log_risk",
        "rate",
        "power",
        "period",
        "amplitude",
        "peak",
        "dispersion",
        "phi",
        "sigma",
        "sigma_slope",
        "damping",
    )

    def graph(self, rows: Rows, priors: Priors) -> None:
        dispersion = graph.parameter(priors["dispersion"]) if self.errors == "iid" else None
        sigma = graph.parameter(priors["sigma"]) if dispersion is None else pt.sqrt(dispersion)
        design, logs = self.design(rows, priors, sigma), self.regressors(rows)["log_volume"]
        log_risk, rate, power, weights = risk_terms(design, logs, self.power)

        typical = logs[rows.known].mean()
        log_mean = typical + power * (graph.data(logs, "log_volume") - typical)
        log_mean += log_risk + rate * design.t + self.waves(design, weights)

        if dispersion is not None:
            graph.counts(rows, log_mean, dispersion)
        else:  # the error is what makes these counts vary more than a Poisson's
            errors, seen = design.errors.system(), np.nan_to_num(rows.outcome) + 0.5
            rough = design.errors.as_autoregression()
            z = graph.latent_series("latent", errors, rough, np.log(seen) - log_mean, seen)
            graph.latent_counts(rows, log_mean, z, errors)

    def validate(self) -> None:
        super().validate()
        if self.power is None:
            estimated = self.errors == "drifting" or "power" in self.priors
            object.__setattr__(self, "power", "estimate" if estimated else 1)

    def parameters(self, rows: Rows) -> list[Parameter]:
        cycles = self.cycle_parameters(rows, 3 + (self.power == "estimate"))
        risks = np.log(rows.outcome + 0.5) - self.regressors(rows)["log_volume"]
        slope = np.polyfit(self.years(rows)[0], risks, 1)[0]
        found = [
            Parameter("log_risk", normal(risks.mean(), 1)),
            Parameter("rate", normal(0, 0.2), start=slope, step=0.002),
        ]
        if self.power == "estimate":
            found.append(Parameter("power", normal(0.75, 0.5), start=1.0))
        if self.errors == "iid":
            found.append(replace(dispersion_parameter(), start=0.02))
        elif self.errors == "drifting":  # risk never keeps exactly to a smooth path
            found.append(Parameter("sigma", Prior("LogNormal", mu=-3, sigma=0.7), POSITIVE))
        else:
            found.append(
                Parameter("sigma", half_normal(0.25), POSITIVE, start=0.06, may_vanish=True)
            )
        return found + cycles

    @property
    def outcomes(self) -> list[str]:
        return [self.fatalities]

    @property
    def inputs(self) -> list[str]:
        return [self.volume]

    def with_outcome(self, rows: Rows) -> Rows:
        deaths = rows.columns[self.fatalities]
        return whole_counts(replace(rows, outcome=deaths, measures=(self.fatalities,)))

    def regressors(self, rows: Rows) -> dict[str, np.ndarray]:
        return {"log_volume": np.log(rows.positive(self.volume))}

    def derived_paths(self, future: Rows, paths: np.ndarray) -> dict[str, np.ndarray]:
        return {"risk": paths / future.columns[self.volume]}

    def equations(self, rows: Rows) -> list[str]:
        power = "power" if self.power == "estimate" else f"{self.power:g}"
        typical = np.exp(self.regressors(rows)["log_volume"].mean())
        exponent = f"log_risk + rate * (t - {self.years(rows)[1]:g})" + " + cycles" * bool(
            self.cycles
        )
        law, errors = "NegativeBinomial(mu), with variance mu + dispersion * mu^2", []
        if self.errors != "iid":
            law, errors = "Poisson(mu * exp(z[t]))", EQUATIONS[self.errors]
        return [
            f"{self.fatalities} ~ {law}",
            f"mu = {typical:.4g} * ({self.volume} / {typical:.4g}) ** {power} * exp({exponent})",
            *self.cycle_equations(),
            *errors,
        ]

    def components(self, fit: Fit) -> dict[str, np.ndarray]:
        smooth = (lambda law: np.exp(law.mean)) if self.errors != "iid" else (lambda law: law.mean)
        return {"trend": fit.collect(smooth, 1000)}

    def findings(self, fit: Fit) -> list[str]:
        change = estimate(100 * np.expm1(fit.draws()["rate"]), "%")
        return [
            f"With {self.volume} held constant, {self.fatalities} would change by {change} a year."
        ]
