"""The errors z[t] around a curve: independent, autoregressive, or drifting.

A curve that is fitted to a few decades is not known to hold for the next few. Drifting errors add
up, and their yearly change persists for a while. Under them a forecast starts from the latest
value, and its interval widens for as long as it runs.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bayes_rs.core import graph
from bayes_rs.deferred import Tensor, pt
from bayes_rs.distributions.system import System
from bayes_rs.formulas.priors import (
    POSITIVE,
    SIGNED_UNIT,
    UNIT,
    Parameter,
    Prior,
    Priors,
    half_normal,
)
from bayes_rs.models.state_space.structure import State, StateEquation, system
from bayes_rs.tables.rows import Rows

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
