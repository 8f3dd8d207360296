"""Exponential decay of risk, with cycles: equation 2 of Koornstra (1996)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from pydantic import FiniteFloat, NonNegativeInt

from bayes_rs.core.deferred import graph, pt
from bayes_rs.core.fit import Fit
from bayes_rs.core.priors import POSITIVE, Parameter, Priors, half_normal, normal
from bayes_rs.core.wording import estimate
from bayes_rs.models.prognosis.cycles import Cyclic, Errors, Period
from bayes_rs.models.regression import dispersion_parameter, whole_counts
from bayes_rs.tables.rows import Rows


@dataclass(frozen=True, repr=False)
class RiskDecay(Cyclic):
    """Deaths as a power of traffic, times a risk that decays, with cycles around it.

    Args:
        fatalities: The column of deaths, as whole numbers.
        volume: The column of vehicles, or of distance driven.
        time: The column of years.
        power: Deaths follow the volume to this power, or to one that is "estimate"d.
        cycles: How many. Each has half the period of the one before.
        period: Of the longest cycle, in years: a number, or a range to weigh.
        errors: "ar1" lets each year's error carry over. Without it, intervals are often too narrow.
    """

    fatalities: str
    volume: str
    time: str
    power: Literal["estimate"] | FiniteFloat = 1
    cycles: NonNegativeInt = 4
    period: Period = (20, 60)
    errors: Errors = "iid"

    kind = "risk_decay"
    title = "Decay of risk"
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
    )

    def graph(self, rows: Rows, priors: Priors) -> None:
        phi = graph.parameter(priors["phi"]) if "phi" in priors else None
        spread = graph.parameter(priors["sigma" if "sigma" in priors else "dispersion"])
        frequencies, t = self.frequencies(priors), self.years(rows)[0]
        logs = self.regressors(rows)["log_volume"]
        typical = logs[rows.known].mean()

        # The log counts are nearly a linear regression, with the Poisson's noise added to its own.
        seen, estimated = np.nan_to_num(rows.outcome) + 0.5, "power" in priors
        carry, sd = graph.autoregressive_steps(rows.steps, phi, spread)
        noise = pt.sqrt((spread if phi is None else sd**2) + (1 + carry**2) / seen)
        X = np.c_[np.ones(len(t)), t, logs - typical][:, : 2 + estimated]
        X = pt.concatenate([X, *self.basis(rows, frequencies)], axis=1)
        target = np.log(seen) - typical - (0 if estimated else float(self.power)) * (logs - typical)
        X, target = (graph.decorrelated(pt.as_tensor(x), carry, noise) for x in (X, target))
        specs = self.present(priors, "log_risk", "rate", "power")
        log_risk, rate, *weights = graph.linear_block(specs, X, target)
        power = weights.pop(0) if estimated else self.power

        log_mean = typical + power * (graph.data(logs, "log_volume") - typical)
        log_mean += log_risk + rate * t + self.waves(rows, frequencies, weights)
        if phi is None:
            graph.counts(rows, log_mean, dispersion=spread)
        else:  # the autoregressive error is what makes these counts vary more than a Poisson's
            error = graph.latent_path("latent", carry, sd, pt.log(seen) - log_mean, seen)
            graph.latent_counts(rows, log_mean, error, graph.autoregression(rows, phi, spread))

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
        law = "NegativeBinomial(mu), with variance mu + dispersion * mu^2"
        if self.errors == "ar1":
            law = "Poisson(mu * exp(z[t])), with z[t] = phi * z[t-1] + Normal(0, sigma)"
        return [
            f"{self.fatalities} ~ {law}",
            f"mu = {typical:.4g} * ({self.volume} / {typical:.4g}) ** {power} * exp({exponent})",
            *self.cycle_equations(),
        ]

    def components(self, fit: Fit) -> dict[str, np.ndarray]:
        smooth = (lambda law: np.exp(law.mean)) if self.errors == "ar1" else (lambda law: law.mean)
        return {"trend": fit.collect(smooth, 1000)}

    def findings(self, fit: Fit) -> list[str]:
        change = estimate(100 * np.expm1(fit.draws()["rate"]), "%")
        return [
            f"With {self.volume} held constant, {self.fatalities} would change by {change} a year."
        ]
