"""S-shaped growth with cycles: equations 1a and 1b of Koornstra (1996)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import NonNegativeInt, PositiveFloat

from bayes_rs.core.deferred import Tensor, graph, pm, pt
from bayes_rs.core.fit import Fit
from bayes_rs.core.predictive import fitted_curve
from bayes_rs.core.priors import POSITIVE, Parameter, Prior, Priors, half_normal, normal
from bayes_rs.core.wording import chance, estimate
from bayes_rs.errors import InputError
from bayes_rs.models.prognosis.cycles import Cyclic, Errors, Period
from bayes_rs.tables.rows import Rows, read_rows

_NOISE_POWERS = {"proportional": 0, "chi2": 0.5, "constant": 1}


@dataclass(frozen=True, repr=False)
class Growth(Cyclic):
    """Traffic that grows towards saturation, with cycles around the curve.

    Args:
        volume: The column of vehicles, or of distance driven.
        time: The column of years.
        curve: "richards" estimates the asymmetry, between Gompertz (0) and logistic (1) or beyond.
        cycles: How many. Each has half the period of the one before.
        period: Of the longest cycle, in years: a number, or a range to weigh.
        noise: The error's sd follows the volume, its square root ("chi2"), or neither.
        errors: "ar1" lets each year's error carry over. Without it, intervals are often too narrow.
        population: Inhabitants, as a number or a column, for a prior on `saturation_per_person`.
    """

    volume: str
    time: str
    curve: Literal["gompertz", "richards", "logistic"] = "gompertz"
    cycles: NonNegativeInt = 3
    period: Period = (20, 60)
    noise: Literal["proportional", "chi2", "constant"] = "proportional"
    errors: Errors = "iid"
    population: PositiveFloat | str | None = None

    kind = "growth"
    title = "Growth to saturation"
    floor = 1e-12
    cycle_size = 0.1
    # At a phi of 1 the series never returns to the curve, and saturation has no meaning.
    persistence = Prior("Beta", alpha=2, beta=2)
    reported = (
        "saturation", "saturation_per_person", "rate", "inflection", "asymmetry", "period",
        "amplitude", "peak", "phi", "sigma",
    )  # fmt: skip

    def graph(self, rows: Rows, priors: Priors) -> None:
        saturation, sigma = self._saturation(rows, priors), graph.parameter(priors["sigma"])
        phi = graph.parameter(priors["phi"]) if "phi" in priors else None
        c = graph.parameter(priors["asymmetry"]) if self.curve == "richards" else 1.0
        frequencies = self.frequencies(priors)
        rate, inflection, weights = self._timing(
            rows, priors, saturation, c, phi, sigma, frequencies
        )

        years = graph.data(rows.calendar.years(rows.time))
        exponent = -rate * (years - inflection) - self.waves(rows, frequencies, weights)
        if self.curve == "gompertz":
            log_volume = pt.log(saturation) - pt.exp(exponent)  # 1b
        else:
            log_volume = pt.log(saturation) - pt.softplus(exponent + pt.log(c)) / c  # 1a

        errors = graph.autoregression(rows, phi, sigma)
        if self.noise == "proportional":
            graph.gaussian_series(rows, log_volume, errors, "log")
        else:
            scale = pt.exp(log_volume / 2) if self.noise == "chi2" else 1.0
            graph.gaussian_series(rows, pt.exp(log_volume), errors, scale=scale)

    def _saturation(self, rows: Rows, priors: Priors) -> Tensor:
        people = rows.constants.get("population")
        if "saturation" not in priors:
            return pm.Deterministic(
                "saturation", graph.parameter(priors["saturation_per_person"]) * people
            )
        saturation = graph.parameter(priors["saturation"])
        if people:
            pm.Deterministic("saturation_per_person", saturation / people)
        return saturation

    def _timing(
        self, rows: Rows, priors: Priors, saturation: Tensor, c: Tensor, phi: Tensor | None,
        sigma: Tensor, frequencies: Tensor,
    ) -> tuple[Tensor, Tensor, list[Tensor]]:  # fmt: skip
        """The rate, the inflection year and the cycles' weights.

        Given the saturation, each observation implies an exponent, and these are linear in it.
        """
        (t, middle), volume = self.years(rows), np.nan_to_num(rows.outcome, nan=1.0)
        short = pt.log(saturation) - np.log(volume)
        near, slack = short, 1 / 30  # an observation may lie above the saturation
        if phi is not None:  # and errors that persist may carry the series far from the curve
            known = t[rows.known], np.log(volume)[rows.known]
            smooth = np.polynomial.Chebyshev.fit(*known, 2 + 2 * self.cycles)
            near = pt.log(saturation) - smooth(np.clip(t, *smooth.domain))
            share = sigma / self._noise_unit(rows)
            slack = pt.sqrt(slack**2 + 0.1 * share**2 / ((1 - phi) * (1 + phi)))
        gap = slack * pt.softplus(near / slack)
        gompertz = self.curve == "gompertz"
        exponent = pt.log(gap if gompertz else pt.expm1(c * gap) / c)
        steepness = gap if gompertz else -pt.expm1(-c * gap) / c
        weight = volume ** _NOISE_POWERS[self.noise]
        X = pt.concatenate([np.c_[-np.ones(len(t)), t], *self.basis(rows, frequencies)], axis=1)
        X, target = X * (weight * steepness)[:, None], weight * (gap - short - steepness * exponent)
        steps = graph.autoregressive_steps(rows.steps, phi, sigma)
        X, target = (graph.decorrelated(values, *steps) for values in (X, target))
        if "inflection" in priors:
            inflection = graph.parameter(priors["inflection"])
            X = pt.concatenate([(X[:, 1] + X[:, 0] * (inflection - middle))[:, None], X[:, 2:]], 1)
            rate, *weights = graph.linear_block(self.present(priors, "rate"), X, target)
            return rate, inflection, weights
        midway, rate, *weights = graph.linear_block(
            self.present(priors, "midway", "rate"), X, target
        )
        return rate, pm.Deterministic("inflection", middle + midway / rate), weights

    def parameters(self, rows: Rows) -> list[Parameter]:
        cycles = self.cycle_parameters(rows, 4 + (self.curve == "richards"))
        early, late = (half.mean() for half in np.array_split(np.log(rows.outcome), 2))
        if late <= early:
            raise InputError(
                f"{self.volume} does not grow in these years, so no growth curve fits."
            )
        highest = rows.outcome.max()
        typical = self._noise_unit(rows)
        people = (
            rows.constants.get("population") if "saturation_per_person" in self.priors else None
        )
        ceiling = Prior("LogNormal", mu=np.log(2 * highest), sigma=0.8)
        name = "saturation_per_person" if people else "saturation"
        found = [
            Parameter(name, ceiling, POSITIVE, start=2 * highest / (people or 1)),
            Parameter("rate", half_normal(0.2), POSITIVE, start=0.06),
            Parameter("inflection" if "inflection" in self.priors else "midway", normal(0, 3)),
            Parameter("sigma", half_normal(0.2 * typical), POSITIVE, start=0.03 * typical),
        ]
        if self.curve == "richards":
            found.append(Parameter("asymmetry", Prior("Exponential", lam=1), POSITIVE))
        return found + cycles

    def _noise_unit(self, rows: Rows) -> float:
        """The sigma that would make a typical error as large as the volume."""
        return float(rows.outcome[rows.known].mean() ** _NOISE_POWERS[self.noise])

    def validate(self) -> None:
        super().validate()
        if "saturation_per_person" in self.priors and self.population is None:
            raise InputError("A prior on saturation_per_person needs `population`.")

    @property
    def outcomes(self) -> list[str]:
        return [self.volume]

    def with_outcome(self, rows: Rows) -> Rows:
        return replace(rows, outcome=rows.positive(self.volume), measures=(self.volume,))

    def rows(self, data: pd.DataFrame) -> Rows:
        people = self.population
        if isinstance(people, str):  # the latest figure
            table = read_rows(data, numbers=[people], time=self.time).complete([people])
            people = float(table.in_time_order().positive(people)[-1])
        return replace(super().rows(data), constants={"population": people} if people else {})

    def equations(self, rows: Rows) -> list[str]:
        curve = {
            "gompertz": "exp(-exp(u))",
            "logistic": "(1 + exp(u)) ** -1",
            "richards": "(1 + asymmetry * exp(u)) ** (-1 / asymmetry)",
        }[self.curve]
        noise = {
            "proportional": "V * exp(z[t])",
            "chi2": "V + sqrt(V) * z[t]",
            "constant": "V + z[t]",
        }
        return [
            f"{self.volume} = {noise[self.noise]}",
            f"V = saturation * {curve}",
            "u = -rate * (t - inflection)" + " - cycles" * bool(self.cycles),
            f"midway = rate * (inflection - {self.years(rows)[1]:g}), the trend's u at mid-data",
            *self.cycle_equations(),
            "z[t] = " + "phi * z[t-1] + " * (self.errors == "ar1") + "Normal(0, sigma)",
        ]

    def components(self, fit: Fit) -> dict[str, np.ndarray]:
        return {"trend": fitted_curve(fit)}

    def findings(self, fit: Fit) -> list[str]:
        draws = fit.draws()
        return [
            f"The curve of {self.volume} levels off at {estimate(draws['saturation'])}, and grows "
            f"fastest around {estimate(draws['inflection'], years=True)}."
        ]

    def cautions(self, fit: Fit) -> list[str]:
        ahead = (fit.draws()["inflection"] > fit.rows.calendar.years(fit.rows.time).max()).mean()
        early = (
            f"The data may stop before the inflection (probability {chance(ahead)}), so saturation "
            "rests on the curve's shape and the prior. Try another curve, and a prior that you can "
            "defend, such as one on vehicles per person."
        )
        return [early] * bool(ahead > 0.1) + super().cautions(fit)
