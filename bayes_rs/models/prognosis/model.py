"""Growth of traffic to saturation, decay of risk, and their product (Koornstra 1996)."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import FiniteFloat, InstanceOf, NonNegativeInt, PositiveFloat

from bayes_rs.core.composite import Composite
from bayes_rs.core.findings import Check, Decomposition, Finding, Verdict, Words, worth_knowing
from bayes_rs.core.inference import Inference
from bayes_rs.core.model import Model
from bayes_rs.core.predictive import fitted_curve
from bayes_rs.deferred import Tensor, pm, pt
from bayes_rs.engine import graph
from bayes_rs.errors import InputError
from bayes_rs.formulas.formula import parse_formula
from bayes_rs.formulas.priors import POSITIVE, Parameter, Prior, Priors, half_normal, normal
from bayes_rs.models.effects import trend_finding
from bayes_rs.models.equation import Chain, Equation, Terms
from bayes_rs.models.prognosis.options import (
    EQUATIONS,
    NOISE_POWERS,
    CycleLength,
    Cyclic,
    ErrorKind,
    growth_terms,
    risk_terms,
    sampled_errors,
)
from bayes_rs.models.regression import Say, dispersion_parameter, whole_counts
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import Kind
from bayes_rs.tables.validation import read_rows
from bayes_rs.wording import chance

# S-shaped growth with cycles: equations 1a and 1b of Koornstra (1996).


@dataclass(frozen=True, repr=False)
class Growth(Cyclic):
    """Traffic that grows towards saturation, with cycles around the curve.

    Args:
        volume: The column of vehicles, or of distance driven.
        time: The column of years.
        curve: "richards" estimates the asymmetry, between Gompertz (0) and logistic (1) or beyond.
        cycles: How many. Each has half the period of the one before. By default there are none, or
            the paper's 3 if `period` is given.
        period: Of the longest cycle, in years: a number, or a range to weigh, by default (20, 60).
        noise: The error's sd follows the volume, its square root ("chi2"), or neither.
        errors: "drifting" errors add up, "ar1" ones return to the curve, and "iid" ones are
            independent, as in the paper. Only the first, the default, give honest long forecasts.
        population: Inhabitants, as a number or a column, for a prior on `saturation_per_person`.
        priors: Priors in place of the defaults, by the names that `describe` shows, as in {"sigma":
            "HalfNormal(0.1)"}.
        exclude: Periods to treat as gaps, such as [2020, 2021].
        accept: What may be found in the table and is to be taken as it is, such as ["no_zeros"].

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("poland_simulated")
        >>> fit = brs.Growth("cars", "year", period=30).fit(data, seed=1)
        >>> "saturation" in fit.summary().index
        True
    """

    volume: str
    time: str
    curve: Literal["gompertz", "richards", "logistic"] = "gompertz"
    cycles: NonNegativeInt | None = None
    period: CycleLength | None = None
    noise: Literal["proportional", "chi2", "constant"] = "proportional"
    errors: ErrorKind | None = None
    population: PositiveFloat | str | None = None

    floor = 1e-12
    outcome_is_an_amount = True

    kind = "growth"
    title = "Growth to saturation"
    paper_cycles = 3
    cycle_size = 0.1
    # At a phi of 1 the series never returns to the curve, and saturation has no meaning.
    persistence = Prior("Beta", alpha=2, beta=2)
    reported = (
        "saturation", "saturation_per_person", "rate", "inflection", "asymmetry", "period",
        "amplitude", "peak", "phi", "sigma", "sigma_slope", "damping",
    )  # fmt: skip
    nuisance = (
        "amplitude", "peak", "phi", "sigma", "sigma_slope", "damping",
    )  # fmt: skip

    def parameters(self, rows: Rows) -> list[Parameter]:
        typical = self.noise_unit(rows)
        cycles = self._cycle_parameters(rows, 4 + (self.curve == "richards"), typical)
        early, late = (half.mean() for half in np.array_split(np.log(rows.outcome), 2))
        if late <= early:
            raise InputError(
                f"{self.volume} does not grow in these years, so no growth curve fits."
            )
        sigma, drifts = half_normal(0.2 * typical), self.errors == "drifting"
        parameters = [
            self._ceiling(rows),
            Parameter("rate", half_normal(0.2), POSITIVE, start=0.06),
            Parameter("inflection" if "inflection" in self.priors else "midway", normal(0, 3)),
            Parameter("sigma", sigma, POSITIVE, start=0.03 * typical, may_vanish=drifts),
        ]
        if self.curve == "richards":
            parameters.append(Parameter("asymmetry", Prior("Exponential", lam=1), POSITIVE))
        return parameters + cycles

    def _ceiling(self, rows: Rows) -> Parameter:
        """Return the parameter that sets the saturation.

        Drifting errors could explain all growth, so their saturation is above the data.
        """
        twice = 2 * rows.outcome.max()
        prior = Prior("LogNormal", mu=np.log(twice), sigma=0.8)
        if "saturation_per_person" in self.priors:
            start = twice / (rows.population or 1)
            return Parameter("saturation_per_person", prior, POSITIVE, start=start)
        if self.errors == "drifting" and "saturation" not in self.priors:
            return Parameter("headroom", Prior("Gamma", alpha=2, beta=2.5), POSITIVE)
        return Parameter("saturation", prior, POSITIVE, start=twice)

    def graph(self, rows: Rows, priors: Priors) -> None:
        saturation = self._saturation(rows, priors)
        c = graph.parameter(priors["asymmetry"]) if self.curve == "richards" else 1.0
        design = self.design(rows, priors, graph.parameter(priors["sigma"]))
        rate, inflection, weights = growth_terms(
            design, saturation, None if self.curve == "gompertz" else c, NOISE_POWERS[self.noise]
        )

        years = graph.data(rows.calendar.years(rows.time), "year")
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
        people, highest = rows.population, rows.outcome[rows.known].max()
        knee = 0.0 if self.errors == "drifting" else highest  # a series that drifts may pass it
        if "saturation_per_person" in priors:
            assert people
            per_person = graph.parameter(priors["saturation_per_person"], knee / people)
            return pm.Deterministic("saturation", per_person * people)
        if "headroom" in priors:
            saturation = highest * pt.exp(graph.parameter(priors["headroom"]))
            saturation = pm.Deterministic("saturation", saturation)
        else:
            saturation = graph.parameter(priors["saturation"], knee)
        if people:
            pm.Deterministic("saturation_per_person", saturation / people)
        return saturation

    def posterior_is_curved(self) -> bool:
        """Return True for drifting errors.

        Drifting errors leave saturation and rate free to trade off, along a ridge that bends.
        """
        return self.errors == "drifting"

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
            "u = -rate * (t - inflection)" + (" - cycles" if self.cycles else ""),
            f"midway = rate * (inflection - {self.years(rows)[1]:g}), the trend's u at mid-data",
            *self._cycle_equations(),
            *EQUATIONS[self.errors],
            *headroom,
        ]

    def method(self, rows: Rows, say: Say) -> str:
        curve = "logistic" if self.curve == "logistic" else self.curve.capitalize()
        return (
            f"We modelled {say(self.volume)} by a {curve} growth curve, "
            f"{self._cycles_and_errors()}."
        )

    def components(self, inference: Inference) -> dict[str, np.ndarray]:
        return self._with_and_without_cycles(inference, lambda dist: dist.to_data_scale(dist.mean))

    def expectation(self, inference: Inference) -> Equation:
        """Return the expected volume.

        It has no regressor.
        """
        return Equation(inference.rows, [], True, inference.kept(None))

    def decomposition(self, inference: Inference, draws: int) -> Decomposition:
        """Return the fitted trend.

        Errors that drift are trend.
        """
        drifts = self.errors == "drifting"
        return Decomposition(
            inference.rows.outcome[None] if drifts else fitted_curve(inference, draws)
        )

    def checks(self, inference: Inference, words: Words) -> Iterator[Check]:
        rows = inference.rows
        ahead = (inference.draws()["inflection"] > rows.calendar.years(rows.time).max()).mean()
        if ahead > 0.1:
            yield worth_knowing(
                "Saturation",
                "The data may stop before growth is at its fastest (probability "
                f"{chance(ahead)}), so saturation rests on the curve's shape and the prior.",
                "the level of saturation and the long forecast",
                "Try another curve, and a prior that you can defend, such as one on vehicles per "
                "person.",
                gist="The data do not yet show where growth will level off.",
            )
        yield from super().checks(inference, words)

    def warnings(self, inference: Inference) -> list[Check]:
        doubt = self._implausible(inference)
        if not doubt:
            return super().warnings(inference)
        text = (
            f"The saturation of {self.volume} is implausible or out of the data's reach: {doubt}."
        )
        advice = (
            "Do not quote it, or a long forecast, without a prior on `saturation` or "
            "`saturation_per_person` that you can defend."
        )
        affects = "the level of saturation or the long forecast"
        return [
            Check("Saturation", Verdict.DO_NOT_USE, text, affects, advice),
            *super().warnings(inference),
        ]

    def main_findings(self, inference: Inference) -> list[Finding]:
        draws = inference.draws()
        return [
            Finding(self.volume, "saturation", draws["saturation"]),
            Finding(self.volume, "inflection", draws["inflection"]),
        ]

    def _implausible(self, inference: Inference) -> str:
        rows, saturation = inference.rows, float(np.median(inference.draws()["saturation"]))
        people, highest = rows.population, rows.outcome.max()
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

    def validate(self) -> None:
        super().validate()
        if "saturation_per_person" in self.priors and self.population is None:
            raise InputError("A prior on saturation_per_person needs `population`.")

    @property
    def outcomes(self) -> list[str]:
        return [self.volume]

    @property
    def other_columns(self) -> list[str]:
        return [self.population] if isinstance(self.population, str) else []

    def with_outcome(self, rows: Rows) -> Rows:
        return replace(rows, outcome=rows.positive(self.volume), measures=(self.volume,))

    def rows(self, data: pd.DataFrame) -> Rows:
        people = self.population
        if isinstance(people, str):  # the latest figure
            table = read_rows(data, numbers=[people], time=self.time).complete([people])
            people = float(table.in_time_order().positive(people)[-1])
        return replace(super().rows(data), population=people)

    def noise_unit(self, rows: Rows) -> float:
        """Return the sigma that would make a typical error as large as the volume."""
        return float(rows.outcome[rows.known].mean() ** NOISE_POWERS[self.noise])


# Exponential decay of risk, with cycles: equation 2 of Koornstra (1996).


@dataclass(frozen=True, repr=False)
class RiskDecay(Cyclic):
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

    fatalities: str
    volume: str
    time: str
    power: Literal["estimate"] | FiniteFloat | None = None
    cycles: NonNegativeInt | None = None
    period: CycleLength | None = None
    errors: ErrorKind | None = None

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

    def parameters(self, rows: Rows) -> list[Parameter]:
        cycles = self._cycle_parameters(rows, 3 + (self.power == "estimate"))
        risks = np.log(rows.outcome + 0.5) - self.design_arrays(rows)["log_volume"]
        slope = np.polyfit(self.years(rows)[0], risks, 1)[0]
        parameters = [
            Parameter("log_risk", normal(risks.mean(), 1)),
            Parameter("rate", normal(0, 0.2), start=slope, step=0.002),
        ]
        if self.power == "estimate":
            parameters.append(Parameter("power", normal(0.75, 0.5), start=1.0))
        if self.errors == "iid":
            parameters.append(replace(dispersion_parameter(), start=0.02))
        elif self.errors == "drifting":  # risk never keeps exactly to a smooth path
            parameters.append(Parameter("sigma", Prior("LogNormal", mu=-3, sigma=0.7), POSITIVE))
        else:
            parameters.append(
                Parameter("sigma", half_normal(0.25), POSITIVE, start=0.06, may_vanish=True)
            )
        return parameters + cycles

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

    def equations(self, rows: Rows) -> list[str]:
        power = "power" if self.power == "estimate" else f"{self.power:g}"
        typical = np.exp(self.design_arrays(rows)["log_volume"].mean())
        exponent = f"log_risk + rate * (t - {self.years(rows)[1]:g})"
        if self.cycles:
            exponent += " + cycles"
        dist, errors = "NegativeBinomial(mu), with variance mu + dispersion * mu^2", []
        if self.errors != "iid":
            dist, errors = "Poisson(mu * exp(z[t]))", EQUATIONS[self.errors]
        return [
            f"{self.fatalities} ~ {dist}",
            f"mu = {typical:.4g} * ({self.volume} / {typical:.4g}) ** {power} * exp({exponent})",
            *self._cycle_equations(),
            *errors,
        ]

    def method(self, rows: Rows, say: Say) -> str:
        volume = say(self.volume) if self.power == 1 else f"a power of {say(self.volume)}"
        return (
            f"We modelled {say(self.fatalities)} as counts whose mean is {volume} times a risk "
            f"that decays exponentially, {self._cycles_and_errors()}."
        )

    def components(self, inference: Inference) -> dict[str, np.ndarray]:
        return self._with_and_without_cycles(
            inference, lambda dist: dist.mean if self.errors == "iid" else np.exp(dist.mean)
        )

    def expectation(self, inference: Inference) -> Equation:
        rows, draws = inference.rows, inference.draws()
        power = draws["power"] if "power" in draws else np.full(len(draws["rate"]), self.power)
        terms = Terms(
            parse_formula(f"__deaths__ ~ log(`{self.volume}`)"), rows, power[:, None], traffic=[0]
        )
        most = inference.max_draws_in_memory(len(rows))

        @functools.cache
        def means() -> np.ndarray:
            if self.errors == "iid":
                return inference.collect(lambda dist: dist.mean, most)
            return inference.collect(lambda dist: np.exp(dist.mean + dist.latent), most)

        return Equation(rows, [terms], True, inference.kept(most), means)

    def decomposition(self, inference: Inference, draws: int) -> Decomposition:
        def steady(dist: Any) -> np.ndarray:
            if self.errors == "iid":
                return dist.mean
            return np.exp(dist.mean + dist.latent * (self.errors == "drifting"))

        return Decomposition(inference.collect(steady, draws))

    def main_findings(self, inference: Inference) -> list[Finding]:
        rate = inference.draws()["rate"]
        return [
            trend_finding(self.fatalities, "risk_trend", rate, logged=True, holding=self.volume)
        ]

    def validate(self) -> None:
        super().validate()
        if self.power is None:
            estimated = self.errors == "drifting" or "power" in self.priors
            object.__setattr__(self, "power", "estimate" if estimated else 1)

    @property
    def outcomes(self) -> list[str]:
        return [self.fatalities]

    @property
    def inputs(self) -> list[str]:
        return [self.volume]

    def with_outcome(self, rows: Rows) -> Rows:
        deaths = rows.columns[self.fatalities]
        return whole_counts(replace(rows, outcome=deaths, measures=(self.fatalities,)))

    def design_arrays(self, rows: Rows) -> dict[str, np.ndarray]:
        return {"log_volume": np.log(rows.positive(self.volume))}

    @property
    def is_of_counts(self) -> bool:
        return True

    def other_kinds(self, table: pd.DataFrame) -> dict[str, Kind]:
        return {"risk": Kind("ratio", f"`{self.volume}`")}

    def derived_outcomes(self, future: Rows, paths: np.ndarray) -> dict[str, np.ndarray]:
        return {"risk": paths / future.columns[self.volume]}

    def linked_regressors(self, rows: Rows, columns: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {"log_volume": pt.log(pt.maximum(columns[self.volume], Growth.floor))}


# Deaths as traffic times risk, each forecast by its own model.


@dataclass(frozen=True, repr=False)
class Prognosis(Composite):
    """Feeds each draw of the growth of traffic into a draw of the decay of risk.

    Args:
        growth: A Growth model; in a study, the table [model.growth].
        risk: A RiskDecay model of the same volume; in a study, the table [model.risk].
        priors: Priors in place of the defaults, by the names that `describe` shows, as in {"sigma":
            "HalfNormal(0.1)"}.
        exclude: Periods to treat as gaps, such as [2020, 2021].
        accept: What may be found in the table and is to be taken as it is, such as ["no_zeros"].

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("poland_simulated")
        >>> model = brs.Prognosis(
        ...     brs.Growth("cars", "year"), brs.RiskDecay("fatalities", "cars", "year")
        ... )
        >>> forecast = model.fit(data, seed=1).forecast(30)
        >>> forecast.outcomes
        ['fatalities', 'cars', 'risk']
    """

    growth: InstanceOf[Growth]
    risk: InstanceOf[RiskDecay]

    kind = "prognosis"
    title = "Long-range prognosis"

    def validate(self) -> None:
        super().validate()
        if self.growth.volume != self.risk.volume:
            raise InputError(
                f"The growth model is of {self.growth.volume!r} and the risk model uses "
                f"{self.risk.volume!r}. They must name the same column."
            )

    @property
    def layers(self) -> dict[str, Model]:
        return {"growth": self.growth, "risk": self.risk}

    @property
    def exposure_names(self) -> list[str]:
        return [self.growth.volume]

    def combine(self, outcomes: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        deaths, volume = outcomes["risk"], outcomes["growth"]
        return {self.risk.fatalities: deaths, self.growth.volume: volume, "risk": deaths / volume}

    def other_kinds(self, table: pd.DataFrame) -> dict[str, Kind]:
        return self.risk.other_kinds(table)

    def expectation(self, inference: Inference) -> Chain:
        return Chain.product_of(inference, ["risk"])

    def linkage(self, say: Callable[[str], str]) -> str:
        return f"Each simulated future of {say(self.growth.volume)} was fed into the model of risk."

    def equations(self, rows: Rows) -> list[str]:
        return [
            f"In a forecast, the risk equation takes {self.growth.volume} from the growth equation."
        ]
