"""What Growth and RiskDecay share: cycles around a trend, errors, and the sampler's coordinates."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
from pydantic import PositiveFloat

from bayes_rs.core.family import require_rows
from bayes_rs.core.findings import (
    WITHOUT_CYCLES,
    Check,
    Problem,
    Topic,
    Verdict,
    Words,
    worth_knowing,
)
from bayes_rs.core.inference import Inference
from bayes_rs.core.model import Model
from bayes_rs.core.pointwise import rough_residuals
from bayes_rs.deferred import Tensor, pm, pt, xr
from bayes_rs.engine import graph
from bayes_rs.engine.graph.series_distributions import System
from bayes_rs.errors import InputError
from bayes_rs.formulas.priors import (
    POSITIVE,
    SIGNED_UNIT,
    UNIT,
    Parameter,
    Prior,
    Priors,
    half_normal,
    normal,
)
from bayes_rs.models.state_space.structure import State, StateEquation, system
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import chance, counted, estimate

# The sampler's coordinates for the trend and the cycles. None of this changes a model.
#
# Both families are nearly linear regressions in those parameters, so `graph.linear_block` can
# standardise them by that regression's posterior.

# How far above saturation, in logs, an observation may lie.
_SLACK = 1 / 30


@dataclass(frozen=True, eq=False)
class Design:
    """What the trend's and the cycles' coordinates are worked out from."""

    rows: Rows
    priors: Priors
    t: np.ndarray
    """Each row's time in years, from `middle`."""
    middle: float
    frequencies: Tensor
    errors: Errors

    @property
    def waves(self) -> list[Tensor]:
        """Return the cycles' cosines and sines.

        What the cosine and sine weights multiply. They sample well; a phase would not.
        """
        angles = self.t[:, None] * self.frequencies
        return [pt.cos(angles), pt.sin(angles)] if "cosine" in self.priors else []

    def block(self, *names: str) -> list[Parameter]:
        return [self.priors[name] for name in (*names, "cosine", "sine") if name in self.priors]


def risk_terms(
    design: Design, log_volume: np.ndarray, power: Any
) -> tuple[Tensor, Tensor, Tensor, list[Tensor]]:
    """Add `log_risk`, `rate`, the power and the cycles' weights, by a regression of log counts."""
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
    """Add the errors z[t], standardised by what the log counts say of them."""
    counts, rough = np.nan_to_num(design.rows.outcome) + 0.5, design.errors.as_autoregression()
    return graph.latent_series("latent", errors, rough, np.log(counts) - log_mean, counts)


def growth_terms(
    design: Design, saturation: Tensor, asymmetry: Tensor | None, noise_power: float
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """Add `rate`, `inflection` and the cycles' weights. `asymmetry` is None for a Gompertz curve.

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
    """Return how far the curve lies below saturation near each observation, in logs.

    Errors that persist may carry the series far from the curve, so it is smoothed for them.
    """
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

type CycleLength = PositiveFloat | tuple[PositiveFloat, PositiveFloat]

_MOST_SLICES = 60
_PAPER_PERIOD = (20.0, 60.0)


_IN_BLOCK = ("log_risk", "rate", "power", "midway", "inflection", "cosine", "sine")


@dataclass(frozen=True, repr=False)
class Cyclic(Model):
    """The base of a trend with cycles around it.

    A family adds the fields `cycles`, `period` and `errors`.
    """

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
        """Fill in the cycles, the period and the errors.

        A period, or a prior on the cycles, brings the paper's number of them.
        """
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
        """Return each row's time in years from the middle of the observed ones, and that middle."""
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
        """Return the sum over cycles of amplitude * cos(frequency * (t - peak))."""
        if not self.cycles:
            return 0.0
        t = design.t
        middle = design.middle
        frequencies = design.frequencies
        cosine, sine = weights
        amplitude = pm.Deterministic("amplitude", pt.sqrt(cosine**2 + sine**2), dims="cycle")
        peak = middle + pt.arctan2(sine, cosine) / frequencies
        peak = pm.Deterministic("peak", peak, dims="cycle")
        return (amplitude * pt.cos(frequencies * ((t + middle)[:, None] - peak))).sum(axis=1)

    def unwrapped(self, rows: Rows, posterior: xr.Dataset) -> xr.Dataset:
        """Return the draws with each peak moved by whole periods to lie near the others.

        A peak half a period from mid-data has draws on both sides, whose mean is the trough.
        """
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
        """Return True where priors take coefficients out of their block, or free the saturation."""
        if self.errors == "drifting" and any(name.startswith("saturation") for name in self.priors):
            return True
        texts = (str(text) for name, text in self.priors.items() if name.startswith(_IN_BLOCK))
        return not all(re.match(r"\s*(Half)?Normal\b", text) for text in texts)

    def slices(self, rows: Rows) -> tuple[str, np.ndarray] | None:
        """Cut the period's range into slices that each hold one mode.

        Rival modes lie about one turn of the fastest cycle apart, over the data's length.
        """
        if not self.searches:
            return None
        (low, high), span = self.period, np.ptp(self.years(rows)[0])
        turns = span * 2 ** (self.cycles - 1) * (1 / low - 1 / high)
        count = int(np.clip(2 * turns, 6, _MOST_SLICES))
        return "period", 1 / np.linspace(1 / low, 1 / high, count + 1)

    def dynamic_terms(self, rows: Rows) -> int:
        return int(self.errors != "iid")

    def checks(self, inference: Inference, words: Words) -> Iterator[Check]:
        rows, span = len(inference.rows), np.ptp(self.years(inference.rows)[0])
        size = sum(len(parameter.priors) for parameter in inference.priors.values())
        if self.cycles and size > rows / 3:
            text = f"{size} parameters are many for {rows} rows, so the curve may follow noise."
            yield worth_knowing(
                "Many parameters", text, "the forecast", "Try fewer cycles.", Topic.FORECAST
            )
        period = inference.draws()["period"] if self.searches else np.atleast_1d(self.period)
        if self.cycles and np.median(period) > span / 2:
            length = estimate(period, of="years") if len(period) > 1 else f"{period[0]:g} years"
            yield worth_knowing(
                "Cycles",
                f"The longest cycle lasts {length} and the data span {span:.0f} years, so it has "
                "not been seen to repeat.",
                "the forecast",
                "Compare it with one that has cycles=0.",
                Topic.FORECAST,
            )
        if self.searches and (sides := rival_periods(period)):
            first, second = (
                f"about {np.median(side):.1f} years (probability {chance(len(side) / len(period))})"
                for side in sides
            )
            yield worth_knowing(
                "Rival periods",
                f"The longest cycle may last {first} or {second}. The table of parameters averages "
                "over both, and may describe neither. Forecasts weigh them rightly.",
                "the cycles' period, amplitudes and peaks",
                "To quote those, fit again with a range for `period` that holds only one of the "
                "two.",
            )

    def warnings(self, inference: Inference) -> list[Check]:
        if self.errors != "iid":
            return []
        residuals, adjacent = rough_residuals(inference), inference.rows.steps[1:] == 1
        carried = (residuals[1:] * residuals[:-1])[adjacent].sum() / (residuals**2).sum()
        if carried < 2.6 / np.sqrt(len(residuals)):
            return []
        problem = (
            f"The errors of {inference.rows.name} carry over from one period to the next "
            f"(correlation {carried:.2f}), and errors='iid' says that they do not, so intervals "
            "are far too narrow."
        )
        advice = "For forecasts, give errors='drifting'."
        advice += " If the series has cycles, see that `period` allows their length." * bool(
            self.cycles
        )
        gist = "The series strays from its curve for longer than the model allows."
        return [Check("Errors", Verdict.DO_NOT_USE, problem, "the intervals", advice, gist=gist)]

    def _with_and_without_cycles(
        self, inference: Inference, curve: Callable[[Any], np.ndarray]
    ) -> dict[str, np.ndarray]:
        whole = inference.collect(curve, 1000)
        if not self.cycles:
            return {"trend": whole}
        draws = inference.draws(1000)
        draws["amplitude"] = 0 * draws["amplitude"]
        plain = curve(graph.observation_distribution(inference.pymc_model, inference.rows, draws))
        return {
            "trend": whole,
            WITHOUT_CYCLES: plain,
            "cycles, % of trend": 100 * (whole / plain - 1),
        }

    def _cycle_parameters(self, rows: Rows, others: int, unit: float = 1.0) -> list[Parameter]:
        """Return the parameters of the cycles and the errors' memory. `others` counts the rest."""
        parameters = memory_parameters(self.errors, rows, self.persistence, unit)
        count = others + 2 * self.cycles + self.searches + len(parameters)
        require_rows(rows, count + 4, f"a model of {count} parameters")
        if not self.cycles:
            return parameters
        shortest = np.min(self.period) / 2 ** (self.cycles - 1)
        spacing = float(np.median(np.diff(self.years(rows)[0])))
        if shortest <= 2 * spacing:
            raise InputError(
                f"The shortest cycle would last {shortest:.3g} years, and rows {spacing:.3g} years "
                f"apart can only show cycles longer than {2 * spacing:.3g}. Use fewer cycles, or "
                "a longer period."
            )
        weights = {str(k + 1): normal(0, self.cycle_size) for k in range(self.cycles)}
        parameters += [Parameter(name, weights, dim="cycle") for name in ("cosine", "sine")]
        if isinstance(self.period, tuple):
            prior = Prior("Uniform", lower=self.period[0], upper=self.period[1])
            parameters.append(Parameter("period", prior, POSITIVE))
        return parameters

    def _cycle_equations(self) -> list[str]:
        if not self.cycles:
            return []
        period = "period" if self.searches else f"{self.period:g}"
        return [
            f"cycles = the sum, for k from 1 to {self.cycles}, of "
            f"amplitude[k] * cos(2 pi 2^(k-1) (t - peak[k]) / {period})",
            "cosine[k] and sine[k] are amplitude[k] times the cosine and sine of the cycle's phase",
        ]

    def _cycles_and_errors(self) -> str:
        errors = f"{_ERRORS[self.errors]} errors (Koornstra 1996)"
        if not self.cycles:
            return f"with {errors}"
        period = "{:g} to {:g}".format(*self.period) if self.searches else f"{self.period:g}"
        length = f" of {period} years" if self.cycles == 1 else f", the longest of {period} years,"
        return f"with {counted(self.cycles, 'cycle')}{length} and {errors}"

    def remedy(self, rows: Rows, problem: Problem) -> str:
        if problem == "correlation":
            return "" if self.errors == "drifting" else "Try errors='drifting'."
        return "Leave out the early years, if they were recorded differently."


# The errors z[t] around a curve: independent, autoregressive, or drifting.
#
# A curve that is fitted to a few decades is not known to hold for the next few. Drifting errors add
# up, and their yearly change persists for a while. Under them a forecast starts from the latest
# value, and its interval widens for as long as it runs.

type ErrorKind = Literal["iid", "ar1", "drifting"]

EQUATIONS: dict[ErrorKind | None, list[str]] = {
    "iid": ["z[t] = Normal(0, sigma)"],
    "ar1": ["z[t] = phi * z[t-1] + Normal(0, sigma)"],
    "drifting": [
        "z[t] = z[t-1] + slope[t-1] + Normal(0, sigma), from about 0 in the first row",
        "slope[t] = damping * slope[t-1] + Normal(0, sigma_slope)",
    ],
}

_ERRORS = {"iid": "independent", "ar1": "first-order autoregressive", "drifting": "drifting"}


def memory_parameters(kind: ErrorKind, rows: Rows, phi: Prior, unit: float) -> list[Parameter]:
    """Return the errors' parameters but `sigma`. `unit` is an error as large as the outcome."""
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
    kind: ErrorKind
    sigma: Tensor
    phi: Tensor = None
    sigma_slope: Tensor = None
    damping: Tensor = None

    @classmethod
    def add(cls, rows: Rows, kind: ErrorKind, priors: Priors, sigma: Tensor) -> Errors:
        """Add the errors' other parameters to the model that is being built."""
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
        """Return the variance of the change over so many periods: exact for one, rough for more."""
        return periods * self.sigma**2 + periods**2 * self._slope_variance

    # The rest shapes the sampler's coordinates, and does not change the model.

    def as_autoregression(self) -> tuple[Tensor, Tensor]:
        """Return each row's carry from the last and its shock's sd, as a walk's if they drift."""
        steps = self.rows.steps
        if self.kind != "drifting":
            return graph.autoregressive_steps(steps, self.phi, self.sigma)
        return (steps >= 0).astype(float), pt.sqrt(self._step_variance(np.maximum(steps, 1)))

    def whitened(self, values: Tensor, noise: np.ndarray | float = 0.0) -> Tensor:
        """Return rows with these errors, turned into rows whose errors are roughly N(0, 1).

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


NOISE_POWERS = {"proportional": 0, "chi2": 0.5, "constant": 1}


def rival_periods(period: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the draws on either side of a wide stretch that has almost none, if there is one.

    It holds 1% of the draws and a fifth of the 90% interval. A normal's widest holds 3% of that.
    """
    edges = np.percentile(period, np.arange(5, 96))
    widest = np.diff(edges).argmax()
    if edges[widest + 1] - edges[widest] <= (edges[-1] - edges[0]) / 5:
        return None
    shorter = period < edges[widest : widest + 2].mean()
    return period[shorter], period[~shorter]
