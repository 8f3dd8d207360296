"""The arguments of Growth and RiskDecay, and how they read a table."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import FiniteFloat, NonNegativeInt, PositiveFloat

from bayes_rs.core.model import Model
from bayes_rs.deferred import Tensor, pm, pt, xr
from bayes_rs.engine import graph
from bayes_rs.engine.graph.linear_system import System
from bayes_rs.errors import InputError
from bayes_rs.formulas.priors import (
    POSITIVE,
    SIGNED_UNIT,
    UNIT,
    Parameter,
    Prior,
    Priors,
    half_normal,
)
from bayes_rs.models.regression import whole_counts
from bayes_rs.models.state_space.structure import State, StateEquation, system
from bayes_rs.tables import totals
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.validation import read_rows

# The sampler's coordinates for the trend and the cycles. None of this changes a model.
#
# Both families are nearly linear regressions in those parameters, so `graph.linear_block` can
# standardise them by that regression's posterior.

# How far above saturation, in logs, an observation may lie.
_SLACK = 1 / 30


@dataclass(frozen=True, eq=False)
class Design:
    rows: Rows
    priors: Priors
    t: np.ndarray
    """Each row's time in years, from `middle`."""
    middle: float
    frequencies: Tensor
    errors: Errors

    @property
    def waves(self) -> list[Tensor]:
        """What the cosine and sine weights multiply. They sample well; a phase would not."""
        angles = self.t[:, None] * self.frequencies
        return [pt.cos(angles), pt.sin(angles)] if "cosine" in self.priors else []

    def block(self, *names: str) -> list[Parameter]:
        return [self.priors[name] for name in (*names, "cosine", "sine") if name in self.priors]


def risk_terms(
    design: Design, log_volume: np.ndarray, power: Any
) -> tuple[Tensor, Tensor, Tensor, list[Tensor]]:
    """`log_risk`, `rate`, the power and the cycles' weights, from a regression of log counts."""
    rows, estimated = design.rows, isinstance(power, str)
    counts, typical = np.nan_to_num(rows.outcome) + 0.5, log_volume[rows.known].mean()
    columns, target = [np.ones(len(rows)), design.t], np.log(counts) - typical
    if estimated:
        columns.append(log_volume - typical)
    else:
        target = target - float(power) * (log_volume - typical)
    X = pt.concatenate([np.column_stack(columns), *design.waves], axis=1)
    X, target = (design.errors.whitened(pt.as_tensor(x), 1 / counts) for x in (X, target))
    log_risk, rate, *weights = graph.linear_block(
        design.block("log_risk", "rate", "power"), X, target
    )
    return log_risk, rate, weights.pop(0) if estimated else power, weights


def sampled_errors(design: Design, errors: System, log_mean: Tensor) -> Tensor:
    """z[t], standardised by what the log counts say of it."""
    counts, rough = np.nan_to_num(design.rows.outcome) + 0.5, design.errors.as_autoregression()
    return graph.latent_series("latent", errors, rough, np.log(counts) - log_mean, counts)


def growth_terms(
    design: Design, saturation: Tensor, asymmetry: Tensor | None, noise_power: float
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """`rate`, `inflection` and the cycles' weights. `asymmetry` is None for the Gompertz curve.

    The curve's exponent is linear in them, and the log volume is linearised in that exponent.
    `gap` is how far the curve lies below saturation, in logs, where it is linearised.
    """
    rows, priors, t, c = design.rows, design.priors, design.t, asymmetry
    volume = np.nan_to_num(rows.outcome, nan=1.0)
    short, drifts = pt.log(saturation) - np.log(volume), design.errors.kind == "drifting"
    if drifts:  # the series starts on the curve, and may then leave it
        rate, first = graph.parameter(priors["rate"]), int(np.argmax(rows.known))
        exponent = _exponent(_positive(short[first], _SLACK), c) - rate * (t - t[first])
        gap = pt.exp(exponent) if c is None else pt.softplus(exponent + pt.log(c)) / c
    else:
        gap = _gap_at_data(design, saturation, short, noise_power)
        exponent = _exponent(gap, c)
    steepness, weight = gap if c is None else -pt.expm1(-c * gap) / c, volume**noise_power
    X = pt.concatenate([np.c_[-np.ones(len(t)), t], *design.waves], axis=1)
    X, target = X * (weight * steepness)[:, None], weight * (gap - short - steepness * exponent)
    X, target = design.errors.whitened(X), design.errors.whitened(target)

    def block(names: list[str], column: Tensor, target: Tensor) -> list[Tensor]:
        columns = pt.concatenate([column[:, None], X[:, 2:]], axis=1)
        return graph.linear_block(design.block(*names), columns, target)

    if "inflection" in priors and drifts:
        target -= rate * (X[:, 1] - X[:, 0] * design.middle)
        inflection, *weights = block(["inflection"], rate * X[:, 0], target)
        return rate, inflection, weights
    if "inflection" in priors:
        inflection = graph.parameter(priors["inflection"])
        rate, *weights = block(["rate"], X[:, 1] + X[:, 0] * (inflection - design.middle), target)
        return rate, inflection, weights
    if drifts:
        midway, *weights = block(["midway"], X[:, 0], target - rate * X[:, 1])
    else:
        midway, rate, *weights = graph.linear_block(design.block("midway", "rate"), X, target)
    return rate, pm.Deterministic("inflection", design.middle + midway / rate), weights


def _positive(gap: Tensor, slack: Tensor) -> Tensor:
    return slack * pt.softplus(gap / slack)


def _exponent(gap: Tensor, c: Tensor | None) -> Tensor:
    return pt.log(gap if c is None else pt.expm1(c * gap) / c)


def _gap_at_data(design: Design, saturation: Tensor, short: Tensor, noise_power: float) -> Tensor:
    """Errors that persist may carry the series far from the curve, so it is smoothed for them."""
    rows, errors = design.rows, design.errors
    if errors.kind == "iid":
        return _positive(short, _SLACK)
    cycles = len(design.priors["cosine"].priors) if "cosine" in design.priors else 0
    seen = rows.outcome[rows.known]
    smooth = np.polynomial.Chebyshev.fit(design.t[rows.known], np.log(seen), 2 + 2 * cycles)
    share = errors.sigma / seen.mean() ** noise_power
    slack = pt.sqrt(_SLACK**2 + 0.1 * share**2 / ((1 - errors.phi) * (1 + errors.phi)))
    return _positive(pt.log(saturation) - smooth(np.clip(design.t, *smooth.domain)), slack)


# Harmonic cycles around a trend, and the search for their period.

type Period = PositiveFloat | tuple[PositiveFloat, PositiveFloat]

_MOST_SLICES = 60
_PAPER_PERIOD = (20.0, 60.0)


_IN_BLOCK = ("log_risk", "rate", "power", "midway", "inflection", "cosine", "sine")


@dataclass(frozen=True, repr=False)
class Cyclic(Model):
    """A family adds the fields `cycles`, `period` and `errors`."""

    if TYPE_CHECKING:  # where one is given as None, `validate` settles it

        @property
        def cycles(self) -> Any: ...
        @property
        def period(self) -> Any: ...
        @property
        def errors(self) -> Any: ...

    paper_cycles: ClassVar[int]
    """How many cycles there are, if some are asked for and their number is not given."""
    cycle_size: ClassVar[float]
    """The prior sd of each sine and cosine weight."""
    persistence: ClassVar[Prior] = Prior("Uniform", lower=-1, upper=1)
    """The prior of phi."""

    def validate(self) -> None:
        self._settle_defaults()
        if isinstance(self.period, tuple) and self.period[0] >= self.period[1]:
            raise InputError(f"A range for `period` is (low, high), not {self.period}.")
        if "period" in self.priors:
            raise InputError("Give the period's prior as a range, such as period=(25, 45).")

    def _settle_defaults(self) -> None:
        """A period, or a prior on the cycles, brings the paper's number of them."""
        named = {key.partition("[")[0] for key in self.priors}
        if self.cycles is None:
            wanted = self.period is not None or named & {"cosine", "sine"}
            object.__setattr__(self, "cycles", self.paper_cycles if wanted else 0)
        if self.period is None:
            object.__setattr__(self, "period", _PAPER_PERIOD)
        if self.errors is None:
            object.__setattr__(self, "errors", "iid" if "dispersion" in named else "drifting")

    @property
    def searches(self) -> bool:
        return self.cycles > 0 and isinstance(self.period, tuple)

    def years(self, rows: Rows) -> tuple[np.ndarray, float]:
        """Each row's time in years from the middle of the observed ones, and that middle."""
        years = rows.calendar.years(rows.time)
        middle = float(years[rows.known].mean())
        return years - middle, middle

    def design(self, rows: Rows, priors: Priors, sigma: Tensor) -> Design:
        """Add the period and the errors' parameters. Each cycle has half the last one's period."""
        period = graph.parameter(priors["period"]) if self.searches else np.min(self.period)
        frequencies = pt.as_tensor(2 * np.pi * 2.0 ** np.arange(self.cycles) / period)
        errors = Errors.add(rows, self.errors, priors, sigma)
        return Design(rows, priors, *self.years(rows), frequencies, errors)

    def waves(self, design: Design, weights: list[Tensor]) -> Tensor:
        """The sum over cycles of amplitude * cos(frequency * (t - peak))."""
        if not self.cycles:
            return 0.0
        t, middle, frequencies, (cosine, sine) = (
            design.t,
            design.middle,
            design.frequencies,
            weights,
        )
        amplitude = pm.Deterministic("amplitude", pt.sqrt(cosine**2 + sine**2), dims="cycle")
        peak = middle + pt.arctan2(sine, cosine) / frequencies
        peak = pm.Deterministic("peak", peak, dims="cycle")
        return (amplitude * pt.cos(frequencies * ((t + middle)[:, None] - peak))).sum(axis=1)

    def unwrapped(self, rows: Rows, posterior: xr.Dataset) -> xr.Dataset:
        """A peak half a period from mid-data has draws on both sides, whose mean is the trough."""
        if not self.cycles:
            return posterior
        peak = posterior["peak"]
        longest = posterior["period"] if self.searches else np.min(self.period)
        periods = longest / xr.DataArray(2.0 ** np.arange(self.cycles), dims="cycle")
        turns = (peak - self.years(rows)[1]) / periods
        direction = xr.DataArray(np.exp(2j * np.pi * turns)).mean(("chain", "draw"))
        usual = np.arctan2(direction.imag, direction.real) / (2 * np.pi)
        return posterior.assign(peak=peak - (turns - usual).round() * periods)

    def posterior_is_correlated(self, rows: Rows) -> bool:
        """Only where priors take coefficients out of their block, or free the saturation."""
        if self.errors == "drifting" and any(name.startswith("saturation") for name in self.priors):
            return True
        texts = (str(text) for name, text in self.priors.items() if name.startswith(_IN_BLOCK))
        return not all(re.match(r"\s*(Half)?Normal\b", text) for text in texts)

    def slices(self, rows: Rows) -> tuple[str, np.ndarray] | None:
        """Rival modes lie about one turn of the fastest cycle apart, over the data's length."""
        if not self.searches:
            return None
        (low, high), span = self.period, np.ptp(self.years(rows)[0])
        turns = span * 2 ** (self.cycles - 1) * (1 / low - 1 / high)
        count = int(np.clip(2 * turns, 6, _MOST_SLICES))
        return "period", 1 / np.linspace(1 / low, 1 / high, count + 1)

    def dynamic_terms(self, rows: Rows) -> int:
        return int(self.errors != "iid")


# The errors z[t] around a curve: independent, autoregressive, or drifting.
#
# A curve that is fitted to a few decades is not known to hold for the next few. Drifting errors add
# up, and their yearly change persists for a while. Under them a forecast starts from the latest
# value, and its interval widens for as long as it runs.

type Kind = Literal["iid", "ar1", "drifting"]

EQUATIONS: dict[Kind | None, list[str]] = {
    "iid": ["z[t] = Normal(0, sigma)"],
    "ar1": ["z[t] = phi * z[t-1] + Normal(0, sigma)"],
    "drifting": [
        "z[t] = z[t-1] + slope[t-1] + Normal(0, sigma), from about 0 in the first row",
        "slope[t] = damping * slope[t-1] + Normal(0, sigma_slope)",
    ],
}


def memory_parameters(kind: Kind, rows: Rows, phi: Prior, unit: float) -> list[Parameter]:
    """All but `sigma`. `unit` is the size of an error that is as large as the outcome."""
    if kind == "iid":
        return []
    if kind == "ar1":
        return [Parameter("phi", phi, SIGNED_UNIT, start=0.5)]
    per_year = rows.calendar.per_year
    bend = 0.02 * unit / per_year**1.5
    return [
        Parameter("sigma_slope", half_normal(bend), POSITIVE, start=bend / 2, may_vanish=True),
        Parameter("damping", Prior("Beta", alpha=4 * per_year, beta=2), UNIT),
    ]


@dataclass(frozen=True, eq=False)
class Errors:
    rows: Rows
    kind: Kind
    sigma: Tensor
    phi: Tensor = None
    sigma_slope: Tensor = None
    damping: Tensor = None

    @classmethod
    def add(cls, rows: Rows, kind: Kind, priors: Priors, sigma: Tensor) -> Errors:
        """Add their other parameters to the model that is being built."""
        names = [name for name in ("phi", "sigma_slope", "damping") if name in priors]
        return cls(rows, kind, sigma, **{name: graph.parameter(priors[name]) for name in names})

    def system(self) -> System:
        if self.kind != "drifting":
            return graph.autoregression(self.rows, self.phi, self.sigma)
        level, slope = State("level"), State("slope")
        first_level, first_slope = pt.sqrt(self._step_variance(1)), pt.sqrt(self._slope_variance)
        states = {
            level: StateEquation({level: 1.0, slope: 1.0}, self.sigma, first_level),
            slope: StateEquation({slope: self.damping}, self.sigma_slope, first_slope),
        }
        return system(self.rows, list(states), states, np.array([1.0, 0.0]), 0.0)

    @property
    def _slope_variance(self) -> Tensor:
        return self.sigma_slope**2 / (1 - self.damping**2)

    def _step_variance(self, periods: np.ndarray | int) -> Tensor:
        """Of the change over so many periods: exactly for one, and roughly for more."""
        return periods * self.sigma**2 + periods**2 * self._slope_variance

    # The rest shapes the sampler's coordinates, and does not change the model.

    def as_autoregression(self) -> tuple[Tensor, Tensor]:
        """Each row's carry from the last, and its shock's sd: a random walk's if they drift."""
        steps = self.rows.steps
        if self.kind != "drifting":
            return graph.autoregressive_steps(steps, self.phi, self.sigma)
        return (steps >= 0).astype(float), pt.sqrt(self._step_variance(np.maximum(steps, 1)))

    def whitened(self, values: Tensor, noise: np.ndarray | float = 0.0) -> Tensor:
        """Rows with these errors, turned into rows whose errors are roughly N(0, 1).

        `noise` is the variance of a further, independent error in each row.
        """
        carry, sd = self.as_autoregression()
        variance = sd**2 + (1 + carry**2) * noise
        if self.kind != "drifting":
            return graph.decorrelated(values, carry, pt.sqrt(variance))
        # The changes are taken for an AR(1) with their own variance and first correlation.
        again = carry * np.roll(carry, 1) * self.damping * self._slope_variance / variance
        changes = graph.decorrelated(values, carry, 1.0)
        return graph.decorrelated(changes, again, pt.sqrt(variance * (1 - again**2)))


# The arguments of Growth and RiskDecay, and how they read a table.

NOISE_POWERS = {"proportional": 0, "chi2": 0.5, "constant": 1}


@dataclass(frozen=True, repr=False)
class GrowthOptions(Cyclic):
    volume: str
    time: str
    curve: Literal["gompertz", "richards", "logistic"] = "gompertz"
    cycles: NonNegativeInt | None = None
    period: Period | None = None
    noise: Literal["proportional", "chi2", "constant"] = "proportional"
    errors: Kind | None = None
    population: PositiveFloat | str | None = None

    floor = 1e-12
    outcome_is_an_amount = True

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
        """The sigma that would make a typical error as large as the volume."""
        return float(rows.outcome[rows.known].mean() ** NOISE_POWERS[self.noise])


@dataclass(frozen=True, repr=False)
class RiskOptions(Cyclic):
    fatalities: str
    volume: str
    time: str
    power: Literal["estimate"] | FiniteFloat | None = None
    cycles: NonNegativeInt | None = None
    period: Period | None = None
    errors: Kind | None = None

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

    def other_kinds(self, table: pd.DataFrame) -> dict[str, totals.Kind]:
        return {"risk": totals.Kind("ratio", f"`{self.volume}`")}

    def derived_outcomes(self, future: Rows, paths: np.ndarray) -> dict[str, np.ndarray]:
        return {"risk": paths / future.columns[self.volume]}

    def linked_regressors(self, rows: Rows, columns: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {"log_volume": pt.log(pt.maximum(columns[self.volume], GrowthOptions.floor))}
