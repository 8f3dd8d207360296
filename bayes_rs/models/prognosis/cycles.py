"""Harmonic cycles around a trend, and the search for their period."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from pydantic import PositiveFloat

from bayes_rs.core.deferred import Tensor, graph, pm, pt, xr
from bayes_rs.core.fit import Fit
from bayes_rs.core.model import Model, require_rows
from bayes_rs.core.priors import POSITIVE, Parameter, Prior, Priors, normal
from bayes_rs.core.sampling import Run
from bayes_rs.core.wording import estimate
from bayes_rs.errors import InputError
from bayes_rs.models.prognosis.coordinates import Design
from bayes_rs.models.prognosis.errors import Errors, memory_parameters
from bayes_rs.tables.rows import Rows

type Period = PositiveFloat | tuple[PositiveFloat, PositiveFloat]

_MOST_SLICES = 60
_PAPER_PERIOD = (20.0, 60.0)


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
        """Asking for a part of the paper's form, by an argument or a prior, brings that form."""
        named = {key.partition("[")[0] for key in self.priors}
        if self.cycles is None:
            wanted = self.period is not None or named & {"cosine", "sine"}
            object.__setattr__(self, "cycles", self.paper_cycles if wanted else 0)
        if self.period is None:
            object.__setattr__(self, "period", _PAPER_PERIOD)
        if self.errors is None:
            independent = self.cycles or "dispersion" in named
            object.__setattr__(self, "errors", "iid" if independent else "drifting")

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

    def cycle_parameters(self, rows: Rows, others: int, unit: float = 1.0) -> list[Parameter]:
        """And those of the errors' memory. `others` is how many more parameters the model has."""
        found = memory_parameters(self.errors, rows, self.persistence, unit)
        count = others + 2 * self.cycles + self.searches + len(found)
        require_rows(rows, count + 4, f"a model of {count} parameters")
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
        return int(self.errors != "iid")

    def cycle_equations(self) -> list[str]:
        if not self.cycles:
            return []
        period = "period" if self.searches else f"{self.period:g}"
        return [
            f"cycles = the sum, for k from 1 to {self.cycles}, of "
            f"amplitude[k] * cos(2 pi 2^(k-1) (t - peak[k]) / {period})",
            "cosine[k] and sine[k] are amplitude[k] times the cosine and sine of the cycle's phase",
        ]

    def alarms(self, fit: Fit) -> list[str]:
        if self.errors != "iid":
            return []
        residuals, adjacent = fit.rough_residuals, fit.rows.steps[1:] == 1
        carried = (residuals[1:] * residuals[:-1])[adjacent].sum() / (residuals**2).sum()
        if carried < 2.6 / np.sqrt(len(residuals)):
            return []
        return [
            f"The errors of {fit.rows.name} carry over from one period to the next (correlation "
            f"{carried:.2f}), and errors='iid' says that they do not, so intervals are far too "
            "narrow. For forecasts, give errors='drifting'."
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
