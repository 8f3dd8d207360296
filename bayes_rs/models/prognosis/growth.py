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
from bayes_rs.models.prognosis.coordinates import growth_terms
from bayes_rs.models.prognosis.cycles import Cyclic, Period
from bayes_rs.models.prognosis.errors import EQUATIONS, Kind
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.validation import read_rows

_NOISE_POWERS = {"proportional": 0, "chi2": 0.5, "constant": 1}


@dataclass(frozen=True, repr=False)
class Growth(Cyclic):
    """Traffic that grows towards saturation, with cycles around the curve.

    Args:
        volume: The column of vehicles, or of distance driven.
        time: The column of years.
        curve: "richards" estimates the asymmetry, between Gompertz (0) and logistic (1) or beyond.
        cycles: How many. Each has half the period of the one before. By default there are none,
            or the paper's 3 if `period` is given.
        period: Of the longest cycle, in years: a number, or a range to weigh, by default (20, 60).
        noise: The error's sd follows the volume, its square root ("chi2"), or neither.
        errors: "drifting" errors add up, "ar1" ones return to the curve, and "iid" ones are
            independent. Only the first give honest long forecasts. They are the default, unless
            there are cycles: then it is the paper's "iid".
        population: Inhabitants, as a number or a column, for a prior on `saturation_per_person`.
    """

    volume: str
    time: str
    curve: Literal["gompertz", "richards", "logistic"] = "gompertz"
    cycles: NonNegativeInt | None = None
    period: Period | None = None
    noise: Literal["proportional", "chi2", "constant"] = "proportional"
    errors: Kind | None = None
    population: PositiveFloat | str | None = None

    kind = "growth"
    title = "Growth to saturation"
    floor = 1e-12
    paper_cycles = 3
    cycle_size = 0.1
    # At a phi of 1 the series never returns to the curve, and saturation has no meaning.
    persistence = Prior("Beta", alpha=2, beta=2)
    reported = (
        "saturation", "saturation_per_person", "rate", "inflection", "asymmetry", "period",
        "amplitude", "peak", "phi", "sigma", "sigma_slope", "damping",
    )  # fmt: skip

    def graph(self, rows: Rows, priors: Priors) -> None:
        saturation = self._saturation(rows, priors)
        c = graph.parameter(priors["asymmetry"]) if self.curve == "richards" else 1.0
        design = self.design(rows, priors, graph.parameter(priors["sigma"]))
        rate, inflection, weights = growth_terms(
            design, saturation, None if self.curve == "gompertz" else c, _NOISE_POWERS[self.noise]
        )

        years = graph.data(rows.calendar.years(rows.time))
        exponent = -rate * (years - inflection) - self.waves(design, weights)
        if self.curve == "gompertz":
            log_volume = pt.log(saturation) - pt.exp(exponent)  # 1b
        else:
            log_volume = pt.log(saturation) - pt.softplus(exponent + pt.log(c)) / c  # 1a

        errors = design.errors.system()
        if self.noise == "proportional":
            graph.gaussian_series(rows, log_volume, errors, "log")
        else:
            scale = pt.exp(log_volume / 2) if self.noise == "chi2" else 1.0
            graph.gaussian_series(rows, pt.exp(log_volume), errors, scale=scale)

    def _saturation(self, rows: Rows, priors: Priors) -> Tensor:
        people = rows.constants.get("population")
        if "saturation_per_person" in priors:
            return pm.Deterministic(
                "saturation", graph.parameter(priors["saturation_per_person"]) * people
            )
        if "headroom" in priors:
            highest = rows.outcome[rows.known].max()
            saturation = highest * pt.exp(graph.parameter(priors["headroom"]))
            saturation = pm.Deterministic("saturation", saturation)
        else:
            saturation = graph.parameter(priors["saturation"])
        if people:
            pm.Deterministic("saturation_per_person", saturation / people)
        return saturation

    def parameters(self, rows: Rows) -> list[Parameter]:
        typical = self._noise_unit(rows)
        cycles = self.cycle_parameters(rows, 4 + (self.curve == "richards"), typical)
        early, late = (half.mean() for half in np.array_split(np.log(rows.outcome), 2))
        if late <= early:
            raise InputError(
                f"{self.volume} does not grow in these years, so no growth curve fits."
            )
        sigma, drifts = half_normal(0.2 * typical), self.errors == "drifting"
        found = [
            self._ceiling(rows),
            Parameter("rate", half_normal(0.2), POSITIVE, start=0.06),
            Parameter("inflection" if "inflection" in self.priors else "midway", normal(0, 3)),
            Parameter("sigma", sigma, POSITIVE, start=0.03 * typical, may_vanish=drifts),
        ]
        if self.curve == "richards":
            found.append(Parameter("asymmetry", Prior("Exponential", lam=1), POSITIVE))
        return found + cycles

    def _ceiling(self, rows: Rows) -> Parameter:
        """Drifting errors could explain all growth, so their saturation is above the data."""
        twice = 2 * rows.outcome.max()
        prior = Prior("LogNormal", mu=np.log(twice), sigma=0.8)
        if "saturation_per_person" in self.priors:
            start = twice / rows.constants["population"]
            return Parameter("saturation_per_person", prior, POSITIVE, start=start)
        if self.errors == "drifting" and "saturation" not in self.priors:
            return Parameter("headroom", Prior("Gamma", alpha=2, beta=2.5), POSITIVE)
        return Parameter("saturation", prior, POSITIVE, start=twice)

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
        headroom = []
        if self._ceiling(rows).name == "headroom":
            headroom = [f"saturation = {rows.outcome.max():.6g} * exp(headroom)"]
        return [
            f"{self.volume} = {noise[self.noise]}",
            f"V = saturation * {curve}",
            "u = -rate * (t - inflection)" + " - cycles" * bool(self.cycles),
            f"midway = rate * (inflection - {self.years(rows)[1]:g}), the trend's u at mid-data",
            *self.cycle_equations(),
            *EQUATIONS[self.errors],
            *headroom,
        ]

    def components(self, fit: Fit) -> dict[str, np.ndarray]:
        return {"trend": fitted_curve(fit)}

    def findings(self, fit: Fit) -> list[str]:
        draws = fit.draws()
        return [
            f"The curve of {self.volume} levels off at {estimate(draws['saturation'])}, and grows "
            f"fastest around {estimate(draws['inflection'], years=True)}."
        ]

    def alarms(self, fit: Fit) -> list[str]:
        doubt = self._implausible(fit)
        if not doubt:
            return super().alarms(fit)
        text = (
            f"The saturation of {self.volume}, {estimate(fit.draws()['saturation'])}, is "
            f"implausible or out of the data's reach: {doubt}. Do not quote it, or a long "
            "forecast, without a prior on `saturation` or `saturation_per_person` that you can "
            "defend."
        )
        return [text, *super().alarms(fit)]

    def _implausible(self, fit: Fit) -> str:
        rows, saturation = fit.rows, float(np.median(fit.draws()["saturation"]))
        people, highest = rows.constants.get("population"), rows.outcome.max()
        if saturation < 0.9 * rows.outcome[-1]:
            return "it is below the latest value"
        if {"saturation", "saturation_per_person"} & set(self.priors):
            return ""
        # From 1 in 100 to 1 a person, the volume can only be of vehicles.
        if people and people / 100 < highest < people < saturation:
            return f"it is {saturation / people:.1f} for each inhabitant"
        if saturation > 2 * highest:
            return f"it is {saturation / highest:.1f} times the highest value so far"
        return ""

    def cautions(self, fit: Fit) -> list[str]:
        ahead = (fit.draws()["inflection"] > fit.rows.calendar.years(fit.rows.time).max()).mean()
        early = (
            f"The data may stop before the inflection (probability {chance(ahead)}), so saturation "
            "rests on the curve's shape and the prior. Try another curve, and a prior that you can "
            "defend, such as one on vehicles per person."
        )
        return [early] * bool(ahead > 0.1) + super().cautions(fit)
