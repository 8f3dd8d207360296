"""Arima's arguments, and what follows from them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field

from bayes_rs.errors import InputError
from bayes_rs.formulas.regressors import is_spanned
from bayes_rs.models.regression import FormulaModel
from bayes_rs.models.seasons import harmonics_term, has_seasonal_terms
from bayes_rs.tables.columns import Table
from bayes_rs.tables.rows import Rows

type Order = Annotated[int, Field(ge=0, le=24)]
type Differences = Annotated[int, Field(ge=0, le=2)]
type Season = Annotated[int, Field(ge=2, le=53)]


@dataclass(frozen=True, repr=False)
class Options(FormulaModel):
    time: str
    order: tuple[Order, Differences, Order] | Literal["auto"] = "auto"
    seasonal_order: tuple[Order, Differences, Order, Season] | Literal["auto"] | None = "auto"
    drift: bool | Literal["auto"] = "auto"

    takes_delays = takes_shares = True

    def __post_init__(self) -> None:
        if self.seasonal_order is False:  # a study has no None
            object.__setattr__(self, "seasonal_order", None)
        super().__post_init__()

    def validate(self) -> None:
        super().validate()
        if self.drift is True and self.plain_terms[1] + self.seasonal_terms[1] > 1:
            raise InputError("Two differences remove a drift. Drop one of them, or the drift.")

    def resolved(self, data: Table) -> Self:
        """With no orders it is the airline model; or with no season, ARIMA(0,1,1) with drift.

        Where a seasonal difference will not do, or `order` was given, waves stand for any season.
        """
        if "auto" not in (self.order, self.seasonal_order, self.drift):
            return self
        rows, formula, seasonal_order = self.rows(data), self.formula, self.seasonal_order
        season, X = rows.calendar.season, self.parsed.regressors(rows).fitted
        if seasonal_order == "auto":
            is_whole = season > 1 and season % 1 == 0 and not rows.unrecorded
            is_free = (
                self.order == "auto" and self.drift is not True and not is_spanned(rows.time, X)
            )
            is_long = len(rows) >= 3 * season + X.shape[1] + 8
            is_airline = (
                is_whole and is_free and is_long and not has_seasonal_terms(self.parsed, rows)
            )
            seasonal_order = (0, 1, 1, int(season)) if is_airline else None
            if not (is_airline and season == rows.calendar.per_year):
                formula += harmonics_term(self.parsed, rows)
        model = replace(
            self, formula=formula, order=self.plain_terms, seasonal_order=seasonal_order
        )
        if self.drift != "auto":
            return model
        is_wanted = self.order == "auto" and not model.seasonal_terms[1]
        return replace(model, drift=is_wanted and not is_spanned(rows.time, X))

    @property
    def plain_terms(self) -> tuple[int, int, int]:
        return (0, 1, 1) if self.order == "auto" else self.order

    @property
    def seasonal_terms(self) -> tuple[int, int, int, int]:
        return self.seasonal_order if isinstance(self.seasonal_order, tuple) else (0, 0, 0, 1)

    @property
    def orders(self) -> dict[str, int]:
        (p, _, q), (P, _, Q, _) = self.plain_terms, self.seasonal_terms
        return {"ar": p, "ma": q, "seasonal_ar": P, "seasonal_ma": Q}

    @property
    def differences(self) -> dict[int, float]:
        """(1 - B)^d (1 - B^s)^D, by power of B."""
        found = np.ones(1)
        for lag in [1] * self.plain_terms[1] + [self.seasonal_terms[3]] * self.seasonal_terms[1]:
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
