"""Regression with seasonal ARIMA errors: section 4.1 of Commandeur et al. (2011)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from bayes_rs.core.deferred import Tensor, graph, pm
from bayes_rs.core.effect import Effect
from bayes_rs.core.fit import Fit
from bayes_rs.core.model import require_rows
from bayes_rs.core.priors import (
    POSITIVE,
    SIGNED_UNIT,
    Parameter,
    Prior,
    Priors,
    half_normal,
    normal,
)
from bayes_rs.errors import InputError
from bayes_rs.models.regression import BREADTH, FormulaModel, coefficients, term_effects
from bayes_rs.tables.rows import Rows

type Order = Annotated[int, Field(ge=0, le=24)]
type Differences = Annotated[int, Field(ge=0, le=2)]
type Season = Annotated[int, Field(ge=2, le=53)]

# The errors before the first row have this many times the series' own sd.
START = 5.0


@dataclass(frozen=True, repr=False)
class Arima(FormulaModel):
    """A regression whose errors follow a seasonal ARIMA, with the exact likelihood.

    Args:
        formula: Such as "log(drivers) ~ log(petrol_price) + law", or "log(deaths) ~ 1".
        time: The column of years or dates.
        order: The numbers of autoregressive terms, differences and moving-average terms.
        seasonal_order: The same three for the season, then its length, such as [0, 1, 1, 12].
        drift: A steady change. It is per period, or per season (year) after seasonal differencing.
    """

    time: str
    order: tuple[Order, Differences, Order] = (0, 1, 1)
    seasonal_order: tuple[Order, Differences, Order, Season] | None = None
    drift: bool = False

    kind = "arima"
    title = "Regression with ARIMA errors"
    reported = ("Intercept", "beta", "drift", "ar", "ma", "seasonal_ar", "seasonal_ma", "sigma")

    def validate(self) -> None:
        super().validate()
        if self.drift and self.order[1] + self._seasonal[1] > 1:
            raise InputError("Two differences remove a drift. Drop one of them, or the drift.")

    def graph(self, rows: Rows, priors: Priors) -> None:
        response, time = self.response(rows), self._drift_time(rows)
        mean = self.linear_predictor(rows, priors)
        drift = graph.parameter(priors["drift"]) if self.drift else 0.0
        mean += drift * graph.data(time)
        if len(self.differences) > 1:
            mean += response.mean()
        else:
            mean += self.intercept(rows, priors, beyond=drift * (1 - time[0]))

        ar, ma = (
            graph.multiply(
                self._polynomial(priors, name), self._polynomial(priors, f"seasonal_{name}")
            )
            for name in ("ar", "ma")
        )
        sigma = graph.parameter(priors["sigma"])
        errors = graph.arima_errors(rows, ar, ma, sigma, self.differences, START * response.std())
        graph.gaussian_series(rows, mean, errors, self.parsed.link)

    def _polynomial(self, priors: Priors, name: str) -> dict[int, Tensor]:
        """1 - ar[1] B - ..., or 1 + ma[1] B + ...: stationary, or invertible, by construction."""
        order, sign = self._orders[name], 1 if name.endswith("ma") else -1
        if order > 1:
            values = -sign * graph.from_partials(
                -sign * graph.parameter(priors[f"{name}_partial"]), order
            )
            values = pm.Deterministic(name, values, dims=f"{name}_lag")
        elif order:
            values = graph.parameter(priors[name])
        step = self._seasonal[3] if name.startswith("seasonal") else 1
        return {0: 1.0} | {step * (k + 1): sign * values[k] for k in range(order)}

    def parameters(self, rows: Rows) -> list[Parameter]:
        X, lost = self.parsed.regressors(rows), max(self.differences)
        longest = self._seasonal[3] * max(self._seasonal[0], self._seasonal[2])
        require_rows(rows, lost + longest + len(X.columns) + self.dynamic_terms(rows) + 5)
        # Differencing cannot tell a regressor from whatever it removes.
        removed = (
            {"the drift": rows.time} if self.drift or self.order[1] + self._seasonal[1] > 1 else {}
        )
        if self._seasonal[1]:
            phase = rows.time % self._seasonal[3]
            removed["the seasonal difference"] = phase[:, None] == np.unique(phase)[1:]
        X.refuse_redundant(removed)
        spread = float(self.response(rows).std())
        found = [
            coefficients(X, spread),
            Parameter("sigma", half_normal(2 * spread), POSITIVE, start=spread / 2),
        ]
        if not lost:
            found.append(self.intercept_parameter(self.response(rows).mean(), 2 * spread))
        if self.drift:
            found.append(
                Parameter("drift", normal(0, BREADTH * spread / self._drift_time(rows).std()))
            )
        for name, order in self._orders.items():
            flat = {str(k + 1): Prior("Uniform", lower=-1, upper=1) for k in range(order)}
            found.append(
                Parameter(name + "_partial" * (order > 1), flat, SIGNED_UNIT, f"{name}_lag")
            )
        return found

    @property
    def _seasonal(self) -> tuple[int, int, int, int]:
        return self.seasonal_order or (0, 0, 0, 1)

    @property
    def _orders(self) -> dict[str, int]:
        (p, _, q), (P, _, Q, _) = self.order, self._seasonal
        return {"ar": p, "ma": q, "seasonal_ar": P, "seasonal_ma": Q}

    @property
    def differences(self) -> dict[int, float]:
        """(1 - B)^d (1 - B^s)^D, by power of B."""
        found = np.ones(1)
        for lag in [1] * self.order[1] + [self._seasonal[3]] * self._seasonal[1]:
            found = np.convolve(found, [1, *[0] * (lag - 1), -1])
        return {lag: float(value) for lag, value in enumerate(found) if value}

    @property
    def _drift_periods(self) -> int:
        return self._seasonal[3] if self._seasonal[1] else 1

    def _drift_time(self, rows: Rows) -> np.ndarray:
        return (rows.time - rows.time[rows.known].mean()) / self._drift_periods

    def season_remedy(self, rows: Rows, cycle: str) -> str:
        season = rows.calendar.season if cycle == "week" else rows.calendar.per_year
        if season % 1 or self._seasonal[1]:
            return super().season_remedy(rows, cycle)
        return f"Give the model seasonal_order=[0, 1, 1, {season:g}]."

    def burn_in(self, rows: Rows) -> int:
        return max(self.differences)

    def dynamic_terms(self, rows: Rows) -> int:
        return sum(self._orders.values())

    def equations(self, rows: Rows) -> list[str]:
        parts = ["Intercept"] * (len(self.differences) == 1) + ["drift * t"] * self.drift
        seasonal = f"{self._seasonal[:3]}[{self._seasonal[3]}]" if self.seasonal_order else ""
        lines = [
            f"{self.parsed.response.text} = {' + '.join([*parts, *self.right_side(rows), 'z[t]'])}",
            f"z ~ ARIMA{self.order}{seasonal}, with shocks Normal(0, sigma)",
            "signs as in z[t] = ar[1] * z[t-1] + shock[t] + ma[1] * shock[t-1]",
        ]
        if self.drift:
            periods, unit = self._drift_periods, rows.calendar.unit
            span = (
                unit
                if periods == 1
                else "year"
                if periods == rows.calendar.per_year
                else f"{periods} {unit}s"
            )
            lines.append(f"drift is per {span}")
        return lines

    def effects(self, fit: Fit) -> list[Effect]:
        X = self.parsed.regressors(fit.rows)
        return term_effects(X, fit.draws()["beta"], fit.rows, self.logged) if X.columns else []

    def findings(self, fit: Fit) -> list[str]:
        if not self.drift:
            return []
        yearly = fit.draws()["drift"] * fit.rows.calendar.per_year / self._drift_periods
        return [self.trend_sentence("On average", yearly)]
