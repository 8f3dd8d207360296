"""The arguments of Growth and RiskDecay, and how they read a table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import FiniteFloat, NonNegativeInt, PositiveFloat

from bayes_rs.deferred import Tensor, pt
from bayes_rs.errors import InputError
from bayes_rs.models.prognosis.cycles import Cyclic, Period
from bayes_rs.models.prognosis.errors import Kind
from bayes_rs.models.regression import whole_counts
from bayes_rs.tables import totals
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.validation import read_rows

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
