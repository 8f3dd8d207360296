"""Harmonic cycles around a trend, and the search for their period."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np
from pydantic import PositiveFloat

from bayes_rs.core.deferred import Tensor, graph, pm, pt, xr
from bayes_rs.core.fit import Fit
from bayes_rs.core.model import Model, require_rows
from bayes_rs.core.priors import POSITIVE, SIGNED_UNIT, Parameter, Prior, Priors, normal
from bayes_rs.core.sampling import Run
from bayes_rs.core.wording import estimate
from bayes_rs.errors import InputError
from bayes_rs.tables.rows import Rows

type Period = PositiveFloat | tuple[PositiveFloat, PositiveFloat]
type Errors = Literal["iid", "ar1"]

_MOST_SLICES = 60


@dataclass(frozen=True, repr=False)
class Cyclic(Model):
    """A family adds the fields `cycles`, `period` and `errors`."""

    if TYPE_CHECKING:

        @property
        def cycles(self) -> int: ...
        @property
        def period(self) -> Period: ...
        @property
        def errors(self) -> Errors: ...

    cycle_size: ClassVar[float]
    """The prior sd of each sine and cosine weight."""
    persistence: ClassVar[Prior] = Prior("Uniform", lower=-1, upper=1)
    """The prior of phi."""

    def validate(self) -> None:
        if isinstance(self.period, tuple) and self.period[0] >= self.period[1]:
            raise InputError(f"A range for `period` is (low, high), not {self.period}.")
        if "period" in self.priors:
            raise InputError("Give the period's prior as a range, such as period=(25, 45).")

    @property
    def searches(self) -> bool:
        return self.cycles > 0 and isinstance(self.period, tuple)

    def years(self, rows: Rows) -> tuple[np.ndarray, float]:
        """Each row's time in years from the middle of the observed ones, and that middle."""
        years = rows.calendar.years(rows.time)
        middle = float(years[rows.known].mean())
        return years - middle, middle

    def frequencies(self, priors: Priors) -> Tensor:
        """In radians a year. Each cycle has half the period of the one before."""
        period = graph.parameter(priors["period"]) if self.searches else np.min(self.period)
        return pt.as_tensor(2 * np.pi * 2.0 ** np.arange(self.cycles) / period)

    def basis(self, rows: Rows, frequencies: Tensor) -> list[Tensor]:
        """What the cosine and sine weights multiply. They sample well; a phase would not."""
        angles = self.years(rows)[0][:, None] * frequencies
        return [pt.cos(angles), pt.sin(angles)] if self.cycles else []

    def waves(self, rows: Rows, frequencies: Tensor, weights: list[Tensor]) -> Tensor:
        """The sum over cycles of amplitude * cos(frequency * (t - peak))."""
        if not self.cycles:
            return 0.0
        (t, middle), (cosine, sine) = self.years(rows), weights
        amplitude = pm.Deterministic("amplitude", pt.sqrt(cosine**2 + sine**2), dims="cycle")
        peak = middle + pt.arctan2(sine, cosine) / frequencies
        peak = pm.Deterministic("peak", peak, dims="cycle")
        return (amplitude * pt.cos(frequencies * ((t + middle)[:, None] - peak))).sum(axis=1)

    def present(self, priors: Priors, *names: str) -> list[Parameter]:
        return [priors[name] for name in (*names, "cosine", "sine") if name in priors]

    def cycle_parameters(self, rows: Rows, others: int) -> list[Parameter]:
        count = others + 2 * self.cycles + self.searches + (self.errors == "ar1")
        require_rows(rows, count + 4, f"a model of {count} parameters")
        found = []
        if self.errors == "ar1":
            found.append(Parameter("phi", self.persistence, SIGNED_UNIT, start=0.5))
        if not self.cycles:
            return found
        shortest = np.min(self.period) / 2 ** (self.cycles - 1)
        spacing = float(np.median(np.diff(self.years(rows)[0])))
        if shortest <= 2 * spacing:
            raise InputError(
                f"The shortest cycle would last {shortest:.3g} years, and rows {spacing:.3g} years "
                f"apart can only show cycles longer than {2 * spacing:.3g}. Use fewer cycles, or "
                "a longer period."
            )
        weights = {str(k + 1): normal(0, self.cycle_size) for k in range(self.cycles)}
        found += [Parameter(name, weights, dim="cycle") for name in ("cosine", "sine")]
        if isinstance(self.period, tuple):
            prior = Prior("Uniform", lower=self.period[0], upper=self.period[1])
            found.append(Parameter("period", prior, POSITIVE))
        return found

    def entangled(self, rows: Rows) -> bool:
        """Only where the user's priors take coefficients out of their block."""
        return bool(self.priors)

    def run_sampler(self, rows: Rows, priors: Priors, run: Run) -> tuple[xr.Dataset, xr.Dataset]:
        if not (self.cycles and isinstance(self.period, tuple)):
            return super().run_sampler(rows, priors, run)
        # Rival modes lie about one turn of the fastest cycle apart, over the length of the data.
        (low, high), span = self.period, np.ptp(self.years(rows)[0])
        turns = span * 2 ** (self.cycles - 1) * (1 / low - 1 / high)
        edges = 1 / np.linspace(1 / low, 1 / high, int(np.clip(2 * turns, 6, _MOST_SLICES)) + 1)
        slices = (
            replace(priors["period"], prior=Prior("Uniform", lower=a, upper=b))
            for a, b in itertools.pairwise(edges)
        )
        models = [self.assemble(rows, {**priors, "period": piece}) for piece in slices]
        return graph.sample_slices(models, np.diff(edges), run, self.entangled(rows))

    def dynamic_terms(self, rows: Rows) -> int:
        return int(self.errors == "ar1")

    def cycle_equations(self) -> list[str]:
        if not self.cycles:
            return []
        period = "period" if self.searches else f"{self.period:g}"
        return [
            f"cycles = the sum, for k from 1 to {self.cycles}, of "
            f"amplitude[k] * cos(2 pi 2^(k-1) (t - peak[k]) / {period})",
            "cosine[k] and sine[k] are amplitude[k] times the cosine and sine of the cycle's phase",
        ]

    def cautions(self, fit: Fit) -> list[str]:
        found, span = [], np.ptp(self.years(fit.rows)[0])
        size = sum(len(parameter.priors) for parameter in fit.priors.values())
        if size > len(fit.rows) / 3:
            found.append(
                f"{size} parameters are many for {len(fit.rows)} rows, so the curve may follow "
                "noise. Try fewer cycles."
            )
        period = fit.draws()["period"] if self.searches else np.atleast_1d(self.period)
        if self.cycles and np.median(period) > span / 2:
            length = estimate(period) if self.searches else f"{period[0]:g}"
            found.append(
                f"The longest cycle lasts {length} years and the data span {span:.0f}, so it has "
                "not been seen to repeat. Compare the forecast with one that has cycles=0."
            )
        return found
