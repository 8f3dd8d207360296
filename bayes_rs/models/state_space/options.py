"""StateSpace's arguments, and how it reads a table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from bayes_rs.models.regression import FormulaModel, whole_counts
from bayes_rs.models.state_space.scales import Scales
from bayes_rs.models.state_space.structure import seasonal_waves
from bayes_rs.tables.rows import Rows


class Loading(NamedTuple):
    component: Literal["level", "slope", "seasonal", "beta"]
    values: np.ndarray
    column: int = -1
    """For a coefficient that varies, the number of its regressor."""


@dataclass(frozen=True, repr=False)
class Options(FormulaModel):
    time: str
    level: Literal["stochastic", "fixed"] = "stochastic"
    slope: Literal["fixed", "stochastic", "damped"] | None = None
    seasonal: Literal["fixed", "stochastic"] | None = None
    varying: tuple[str, ...] = ()
    group: str | None = None
    family: Literal["normal", "poisson", "negative_binomial"] = "normal"

    def validate(self) -> None:
        super().validate()
        self.parsed.find_terms(self.varying, "varying")
        if self.family != "normal":
            self.refuse_logged_count()

    def with_outcome(self, rows: Rows) -> Rows:
        if self.family == "normal":
            return super().with_outcome(rows)
        return self.parsed.check_log_offsets(whole_counts(self.parsed.with_outcome(rows)))

    @property
    def logged(self) -> bool:
        return self.family != "normal" or super().logged

    def response(self, rows: Rows) -> np.ndarray:
        if self.family == "normal":
            return super().response(rows)
        return (np.log(rows.outcome + 0.5) - np.atleast_2d(self.parsed.offset(rows))[0])[rows.known]

    def scales(self, rows: Rows) -> Scales:
        return Scales.of(self.response(rows), rows.take(rows.known))

    def varying_columns(self, rows: Rows) -> list[int]:
        return self.parsed.regressors(rows).of_terms(
            self.parsed.find_terms(self.varying, "varying")
        )

    def dynamic_terms(self, rows: Rows) -> int:
        """One for each variance besides the irregular's. A panel's are fitted to all its series."""
        slope = {"stochastic": 1, "damped": 2}.get(str(self.slope), 0)
        moving = (
            slope
            + [self.level, self.seasonal].count("stochastic")
            + len(self.varying_columns(rows))
        )
        return min(moving, 1) if self.group else moving

    @property
    def slope_moves(self) -> bool:
        return self.slope in ("stochastic", "damped")

    @property
    def groups_have_slopes(self) -> bool:
        """Whether each group has a long-run slope of its own."""
        return bool(self.group) and self.slope in ("fixed", "damped")

    def loadings(self, rows: Rows) -> list[Loading]:
        """How each state enters the observation, in the order of the graph."""
        found = [Loading("level", np.ones(len(rows)))]
        found += [
            Loading("slope", np.zeros(len(rows)))
            for _ in range(self.slope_moves + self.groups_have_slopes)
        ]
        if self.seasonal == "stochastic":
            # Random-walk weights on fixed waves are the trigonometric seasonal, turned so that
            # its transition matrix is the identity.
            found += [Loading("seasonal", wave) for wave in seasonal_waves(rows).values()]
        X = self.parsed.regressors(rows)
        for i in self.varying_columns(rows):
            # Centred, so that the units of a logged regressor do not change the model.
            values = X.values if X.kinds[i] in ("indicator", "ramp") else X.centred
            found.append(Loading("beta", values[..., i], column=i))
        return found

    def regressors(self, rows: Rows) -> dict[str, np.ndarray]:
        loadings = np.broadcast_arrays(*(state.values for state in self.loadings(rows)))
        return super().regressors(rows) | {"Z": np.stack(loadings, axis=-1)}

    def diffuse_rows(self, rows: Rows) -> int:
        seasonal = len(seasonal_waves(rows)) if self.seasonal == "stochastic" else 0
        level = self.level == "stochastic" or bool(self.group)
        return level + (self.slope == "stochastic" and not self.group) + seasonal

    def seasonal_option(self, rows: Rows, cycle: str) -> str:
        if cycle == "year" and rows.calendar.season != rows.calendar.per_year:
            return super().seasonal_option(rows, cycle)
        return "seasonal='fixed'" if self.seasonal is None else "seasonal='stochastic'"
