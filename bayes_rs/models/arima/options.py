"""Arima's arguments, and what follows from them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from bayes_rs.errors import InputError
from bayes_rs.models.regression import FormulaModel
from bayes_rs.tables.rows import Rows

type Order = Annotated[int, Field(ge=0, le=24)]
type Differences = Annotated[int, Field(ge=0, le=2)]
type Season = Annotated[int, Field(ge=2, le=53)]


@dataclass(frozen=True, repr=False)
class Options(FormulaModel):
    time: str
    order: tuple[Order, Differences, Order] = (0, 1, 1)
    seasonal_order: tuple[Order, Differences, Order, Season] | None = None
    drift: bool = False

    takes_delays = takes_shares = True

    def validate(self) -> None:
        super().validate()
        if self.drift and self.order[1] + self.seasonal_terms[1] > 1:
            raise InputError("Two differences remove a drift. Drop one of them, or the drift.")

    @property
    def seasonal_terms(self) -> tuple[int, int, int, int]:
        return self.seasonal_order or (0, 0, 0, 1)

    @property
    def orders(self) -> dict[str, int]:
        (p, _, q), (P, _, Q, _) = self.order, self.seasonal_terms
        return {"ar": p, "ma": q, "seasonal_ar": P, "seasonal_ma": Q}

    @property
    def differences(self) -> dict[int, float]:
        """(1 - B)^d (1 - B^s)^D, by power of B."""
        found = np.ones(1)
        for lag in [1] * self.order[1] + [self.seasonal_terms[3]] * self.seasonal_terms[1]:
            found = np.convolve(found, [1, *[0] * (lag - 1), -1])
        return {lag: float(value) for lag, value in enumerate(found) if value}

    @property
    def drift_periods(self) -> int:
        return self.seasonal_terms[3] if self.seasonal_terms[1] else 1

    def drift_time(self, rows: Rows) -> np.ndarray:
        return (rows.time - rows.time[rows.known].mean()) / self.drift_periods

    def diffuse_rows(self, rows: Rows) -> int:
        return max(self.differences)

    def dynamic_terms(self, rows: Rows) -> int:
        return sum(self.orders.values())

    def seasonal_option(self, rows: Rows, cycle: str) -> str:
        season = rows.calendar.season if cycle == "week" else rows.calendar.per_year
        if season % 1 or self.seasonal_terms[1]:
            return super().seasonal_option(rows, cycle)
        return f"seasonal_order=[0, 1, 1, {season:g}]"
