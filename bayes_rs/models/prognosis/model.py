"""Deaths as traffic times risk, each forecast by its own model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pydantic import InstanceOf

from bayes_rs.core.abilities import Problem
from bayes_rs.core.composite import Composite
from bayes_rs.core.family import require_rows
from bayes_rs.core.inference import Inference
from bayes_rs.core.model import Model
from bayes_rs.deferred import Tensor, pm, pt
from bayes_rs.engine import graph
from bayes_rs.errors import InputError
from bayes_rs.formulas.priors import POSITIVE, Parameter, Prior, Priors, half_normal, normal
from bayes_rs.models.equation import Chain
from bayes_rs.models.prognosis import findings
from bayes_rs.models.prognosis.options import (
    EQUATIONS,
    NOISE_POWERS,
    Cyclic,
    GrowthOptions,
    RiskOptions,
    growth_terms,
    memory_parameters,
    risk_terms,
    sampled_errors,
)
from bayes_rs.models.regression import Say, dispersion_parameter
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import Kind
from bayes_rs.wording import counted

# The default priors of Growth and RiskDecay.


def growth_parameters(model: GrowthOptions, rows: Rows) -> list[Parameter]:
    typical = model.noise_unit(rows)
    cycles = _cycle_parameters(model, rows, 4 + (model.curve == "richards"), typical)
    early, late = (half.mean() for half in np.array_split(np.log(rows.outcome), 2))
    if late <= early:
        raise InputError(f"{model.volume} does not grow in these years, so no growth curve fits.")
    sigma, drifts = half_normal(0.2 * typical), model.errors == "drifting"
    found = [
        ceiling(model, rows),
        Parameter("rate", half_normal(0.2), POSITIVE, start=0.06),
        Parameter("inflection" if "inflection" in model.priors else "midway", normal(0, 3)),
        Parameter("sigma", sigma, POSITIVE, start=0.03 * typical, may_vanish=drifts),
    ]
    if model.curve == "richards":
        found.append(Parameter("asymmetry", Prior("Exponential", lam=1), POSITIVE))
    return found + cycles


def ceiling(model: GrowthOptions, rows: Rows) -> Parameter:
    """Drifting errors could explain all growth, so their saturation is above the data."""
    twice = 2 * rows.outcome.max()
    prior = Prior("LogNormal", mu=np.log(twice), sigma=0.8)
    if "saturation_per_person" in model.priors:
        start = twice / (rows.population or 1)
        return Parameter("saturation_per_person", prior, POSITIVE, start=start)
    if model.errors == "drifting" and "saturation" not in model.priors:
        return Parameter("headroom", Prior("Gamma", alpha=2, beta=2.5), POSITIVE)
    return Parameter("saturation", prior, POSITIVE, start=twice)


def risk_parameters(model: RiskOptions, rows: Rows) -> list[Parameter]:
    cycles = _cycle_parameters(model, rows, 3 + (model.power == "estimate"))
    risks = np.log(rows.outcome + 0.5) - model.design_arrays(rows)["log_volume"]
    slope = np.polyfit(model.years(rows)[0], risks, 1)[0]
    found = [
        Parameter("log_risk", normal(risks.mean(), 1)),
        Parameter("rate", normal(0, 0.2), start=slope, step=0.002),
    ]
    if model.power == "estimate":
        found.append(Parameter("power", normal(0.75, 0.5), start=1.0))
    if model.errors == "iid":
        found.append(replace(dispersion_parameter(), start=0.02))
    elif model.errors == "drifting":  # risk never keeps exactly to a smooth path
        found.append(Parameter("sigma", Prior("LogNormal", mu=-3, sigma=0.7), POSITIVE))
    else:
        found.append(Parameter("sigma", half_normal(0.25), POSITIVE, start=0.06, may_vanish=True))
    return found + cycles


def _cycle_parameters(model: Cyclic, rows: Rows, others: int, unit: float = 1.0) -> list[Parameter]:
    """And those of the errors' memory. `others` is how many more parameters the model has."""
    found = memory_parameters(model.errors, rows, model.persistence, unit)
    count = others + 2 * model.cycles + model.searches + len(found)
    require_rows(rows, count + 4, f"a model of {count} parameters")
    if not model.cycles:
        return found
    shortest = np.min(model.period) / 2 ** (model.cycles - 1)
    spacing = float(np.median(np.diff(model.years(rows)[0])))
    if shortest <= 2 * spacing:
        raise InputError(
            f"The shortest cycle would last {shortest:.3g} years, and rows {spacing:.3g} years "
            f"apart can only show cycles longer than {2 * spacing:.3g}. Use fewer cycles, or "
            "a longer period."
        )
    weights = {str(k + 1): normal(0, model.cycle_size) for k in range(model.cycles)}
    found += [Parameter(name, weights, dim="cycle") for name in ("cosine", "sine")]
    if isinstance(model.period, tuple):
        prior = Prior("Uniform", lower=model.period[0], upper=model.period[1])
        found.append(Parameter("period", prior, POSITIVE))
    return found


# The equations of Growth and RiskDecay, and their methods in words.


def growth_equations(model: GrowthOptions, rows: Rows) -> list[str]:
    curve = {
        "gompertz": "exp(-exp(u))",
        "logistic": "(1 + exp(u)) ** -1",
        "richards": "(1 + asymmetry * exp(u)) ** (-1 / asymmetry)",
    }[model.curve]
    noise = {
        "proportional": "V * exp(z[t])",
        "chi2": "V + sqrt(V) * z[t]",
        "constant": "V + z[t]",
    }
    headroom = []
    if ceiling(model, rows).name == "headroom":
        headroom = [f"saturation = {rows.outcome.max():.6g} * exp(headroom)"]
    return [
        f"{model.volume} = {noise[model.noise]}",
        f"V = saturation * {curve}",
        "u = -rate * (t - inflection)" + (" - cycles" if model.cycles else ""),
        f"midway = rate * (inflection - {model.years(rows)[1]:g}), the trend's u at mid-data",
        *_cycles(model),
        *EQUATIONS[model.errors],
        *headroom,
    ]


def risk_equations(model: RiskOptions, rows: Rows) -> list[str]:
    power = "power" if model.power == "estimate" else f"{model.power:g}"
    typical = np.exp(model.design_arrays(rows)["log_volume"].mean())
    exponent = f"log_risk + rate * (t - {model.years(rows)[1]:g})"
    if model.cycles:
        exponent += " + cycles"
    dist, errors = "NegativeBinomial(mu), with variance mu + dispersion * mu^2", []
    if model.errors != "iid":
        dist, errors = "Poisson(mu * exp(z[t]))", EQUATIONS[model.errors]
    return [
        f"{model.fatalities} ~ {dist}",
        f"mu = {typical:.4g} * ({model.volume} / {typical:.4g}) ** {power} * exp({exponent})",
        *_cycles(model),
        *errors,
    ]


def _cycles(model: Cyclic) -> list[str]:
    if not model.cycles:
        return []
    period = "period" if model.searches else f"{model.period:g}"
    return [
        f"cycles = the sum, for k from 1 to {model.cycles}, of "
        f"amplitude[k] * cos(2 pi 2^(k-1) (t - peak[k]) / {period})",
        "cosine[k] and sine[k] are amplitude[k] times the cosine and sine of the cycle's phase",
    ]


_ERRORS = {"iid": "independent", "ar1": "first-order autoregressive", "drifting": "drifting"}


def _with_cycles(model: Cyclic) -> str:
    errors = f"{_ERRORS[model.errors]} errors (Koornstra 1996)"
    if not model.cycles:
        return f"with {errors}"
    period = "{:g} to {:g}".format(*model.period) if model.searches else f"{model.period:g}"
    length = f" of {period} years" if model.cycles == 1 else f", the longest of {period} years,"
    return f"with {counted(model.cycles, 'cycle')}{length} and {errors}"


def growth_method(model: GrowthOptions, rows: Rows, say: Say) -> str:
    curve = "logistic" if model.curve == "logistic" else model.curve.capitalize()
    return f"We modelled {say(model.volume)} by a {curve} growth curve, {_with_cycles(model)}."


def risk_method(model: RiskOptions, rows: Rows, say: Say) -> str:
    volume = say(model.volume) if model.power == 1 else f"a power of {say(model.volume)}"
    return (
        f"We modelled {say(model.fatalities)} as counts whose mean is {volume} times a risk that "
        f"decays exponentially, {_with_cycles(model)}."
    )


def remedy(model: Cyclic, rows: Rows, problem: Problem) -> str:
    if problem == "correlation":
        return "" if model.errors == "drifting" else "Try errors='drifting'."
    return "Leave out the early years, if they were recorded differently."


# S-shaped growth with cycles: equations 1a and 1b of Koornstra (1996).


@dataclass(frozen=True, repr=False)
class Growth(GrowthOptions):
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
        """Drifting errors leave saturation and rate free to trade off, along a ridge that bends."""
        return self.errors == "drifting"

    parameters = growth_parameters
    equations = growth_equations
    method = growth_method
    remedy = remedy
    components = findings.growth_components
    expectation = findings.growth_expectation
    anatomy = findings.growth_anatomy
    checks = findings.growth_checks
    warnings = findings.growth_warnings
    main_findings = findings.of_growth


# Exponential decay of risk, with cycles: equation 2 of Koornstra (1996).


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

    parameters = risk_parameters
    equations = risk_equations
    method = risk_method
    remedy = remedy
    components = findings.risk_components
    expectation = findings.risk_expectation
    anatomy = findings.risk_anatomy
    checks = findings.cycle_checks
    warnings = findings.error_warnings
    main_findings = findings.of_risk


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
        return Chain.of(inference, ["risk"])

    def linkage(self, say: Callable[[str], str]) -> str:
        return f"Each simulated future of {say(self.growth.volume)} was fed into the model of risk."

    def equations(self, rows: Rows) -> list[str]:
        return [
            f"In a forecast, the risk equation takes {self.growth.volume} from the growth equation."
        ]
