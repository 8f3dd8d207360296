"""Harmonic cycles around a trend, and the search for their period."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from pydantic import PositiveFloat

from bayes_rs.core import graph
from bayes_rs.core.model import Model
from bayes_rs.deferred import Tensor, pm, pt, xr
from bayes_rs.errors import InputError
from bayes_rs.formulas.priors import Prior, Priors
from bayes_rs.models.prognosis.coordinates import Design
from bayes_rs.models.prognosis.errors import Errors
from bayes_rs.tables.rows import Rows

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
