"""Regression with seasonal ARIMA errors: section 4.1 of Commandeur et al. (2013)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field

from bayes_rs.core.family import require_rows
from bayes_rs.core.findings import Decomposition, Effect, Finding, Problem
from bayes_rs.core.inference import Inference
from bayes_rs.core.predictive import fitted_curve
from bayes_rs.deferred import Tensor, pm
from bayes_rs.engine import graph
from bayes_rs.engine.graph.series_distributions import System
from bayes_rs.errors import InputError
from bayes_rs.formulas.priors import (
    POSITIVE,
    SIGNED_UNIT,
    Parameter,
    Prior,
    Priors,
    half_normal,
    normal,
)
from bayes_rs.formulas.regressors import is_spanned
from bayes_rs.models import provisional, regression
from bayes_rs.models.effects import term_effects, trend_finding
from bayes_rs.models.equation import Equation, Terms
from bayes_rs.models.provisional import share_parameter
from bayes_rs.models.regression import (
    BREADTH,
    ProvisionalSeries,
    Say,
    coefficients,
    half_lives,
    harmonics_term,
    has_seasonal_terms,
    least_squares_slope,
    regressor_sentences,
    sentences,
)
from bayes_rs.tables.columns import Table
from bayes_rs.tables.coverage import final_figures, shares_of
from bayes_rs.tables.rows import Rows

type Order = Annotated[int, Field(ge=0, le=24)]
type Differences = Annotated[int, Field(ge=0, le=2)]
type Season = Annotated[int, Field(ge=2, le=53)]


type Polynomial = Mapping[int, Tensor]


# The errors before the first row have this many times the series' own sd.
START = 5.0


@dataclass(frozen=True, repr=False)
class Arima(ProvisionalSeries):
    """A regression whose errors follow a seasonal ARIMA, with the exact likelihood.

    Args:
        formula: Such as "log(drivers) ~ log(petrol_price) + law", or "log(deaths) ~ 1".
        time: The column of years or dates.
        order: The numbers of autoregressive terms, differences and moving-average terms. By
            default (0, 1, 1).
        seasonal_order: The same three for the season, then its length; or None. With no `order`,
            the default is (0, 1, 1) of the calendar's season, which is the airline model.
        drift: A steady change. It is per period, or per season (year) after seasonal differencing.
            With no `order` and no seasonal difference, there is one by default.
        complete: For counts that are still coming in, the share of each period's final count that
            is known so far, such as {"2026-11": 0.6}, or a range; or the column that has it.
        priors: Priors in place of the defaults, by the names that `describe` shows, as in {"sigma":
            "HalfNormal(0.1)"}.
        exclude: Periods to treat as gaps, such as [2020, 2021].
        accept: What may be found in the table and is to be taken as it is, such as ["no_zeros"].
        outcome_kind: "count", "amount" or "rate", where the outcome's figures do not show that.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("uk_seatbelts")
        >>> model = brs.Arima("log(drivers) ~ law", "date", (1, 0, 0), (0, 1, 1, 12))
        >>> fit = model.fit(data, seed=1)
    """

    time: str
    order: tuple[Order, Differences, Order] | Literal["auto"] = "auto"
    seasonal_order: tuple[Order, Differences, Order, Season] | Literal["auto"] | None = "auto"
    drift: bool | Literal["auto"] = "auto"

    takes_delays = True

    kind = "arima"
    title = "Regression with ARIMA errors"
    reported = (
        "Intercept",
        "beta",
        "half_life",
        "drift",
        "ar",
        "ma",
        "seasonal_ar",
        "seasonal_ma",
        "sigma",
        "share",
    )
    nuisance = (
        "Intercept", "ar", "ma", "seasonal_ar", "seasonal_ma", "sigma", "share",
    )  # fmt: skip

    def parameters(self, rows: Rows) -> list[Parameter]:
        X, lost = self.parsed.regressors(rows), max(self.differences)
        longest = self.seasonal_terms[3] * max(self.seasonal_terms[0], self.seasonal_terms[2])
        require_rows(rows, lost + longest + len(X.columns) + self.dynamic_terms(rows) + 5)
        # Differencing cannot tell a regressor from whatever it removes.
        removed = (
            {"the drift": rows.time}
            if self.drift or self.plain_terms[1] + self.seasonal_terms[1] > 1
            else {}
        )
        if self.seasonal_terms[1]:
            phase = rows.time % self.seasonal_terms[3]
            removed["the seasonal difference"] = phase[:, None] == np.unique(phase)[1:]
        X.refuse_redundant(removed)
        spread = float(self.response(rows).std())
        parameters = [
            coefficients(X, spread, rows),
            half_lives(X),
            share_parameter(rows),
            Parameter("sigma", half_normal(2 * spread), POSITIVE, start=spread / 2),
        ]
        if not lost:
            parameters.append(self.intercept_parameter(self.response(rows).mean(), 2 * spread))
        if self.drift:
            parameters.append(
                Parameter("drift", normal(0, BREADTH * spread / self.drift_time(rows).std()))
            )
        for name, order in self.orders.items():
            flat = {str(k + 1): Prior("Uniform", lower=-1, upper=1) for k in range(order)}
            sampled = f"{name}_partial" if order > 1 else name
            parameters.append(Parameter(sampled, flat, SIGNED_UNIT, f"{name}_lag"))
        return parameters

    def graph(self, rows: Rows, priors: Priors) -> None:
        ar, ma = (
            graph.multiply(
                self._polynomial(priors, name), self._polynomial(priors, f"seasonal_{name}")
            )
            for name in ("ar", "ma")
        )
        sigma, drift = graph.parameter(priors["sigma"]), 0.0
        if self.drift:
            drift = self._drift(rows, priors["drift"], ar, ma, sigma)

        response, time = self.response(rows), self.drift_time(rows)
        mean = self.linear_predictor(rows, priors) + drift * graph.data(time)
        if len(self.differences) > 1:
            mean += response.mean()
        else:
            centred = self._centre(rows, priors, ar, ma, sigma)
            mean += self.intercept(rows, priors, drift * (1 - time[0]), centred)
        errors = graph.arima_errors(rows, ar, ma, sigma, self.differences, START * response.std())
        if self.complete:
            noise = graph.data(provisional.reporting_variance(rows, self.logged))
            errors = System(*errors)._replace(H=noise)
        graph.gaussian_series(rows, mean, errors, self.parsed.link)

    def _polynomial(self, priors: Priors, name: str) -> dict[int, Tensor]:
        """Return 1 - ar[1] B - ..., or 1 + ma[1] B + ..., which is stationary or invertible."""
        order, sign = self.orders[name], 1 if name.endswith("ma") else -1
        if order > 1:
            values = -sign * graph.from_partials(
                -sign * graph.parameter(priors[f"{name}_partial"]), order
            )
            values = pm.Deterministic(name, values, dims=f"{name}_lag")
        elif order:
            values = graph.parameter(priors[name])
        step = self.seasonal_terms[3] if name.startswith("seasonal") else 1
        return {0: 1.0} | {step * (k + 1): sign * values[k] for k in range(order)}

    def equations(self, rows: Rows) -> list[str]:
        parts = ["Intercept"] if len(self.differences) == 1 else []
        if self.drift:
            parts.append("drift * t")
        seasonal = (
            f"{self.seasonal_terms[:3]}[{self.seasonal_terms[3]}]" if self.seasonal_order else ""
        )
        lines = [
            f"{self.parsed.response.text} = {' + '.join([*parts, *self.right_side(rows), 'z[t]'])}",
            f"z ~ ARIMA{self.order}{seasonal}, with shocks Normal(0, sigma)",
            "signs as in z[t] = ar[1] * z[t-1] + shock[t] + ma[1] * shock[t-1]",
        ]
        if self.drift:
            periods, axis = self.drift_periods, rows.calendar
            span = {axis.per_year: "year", 1: axis.unit}.get(periods, f"{periods} {axis.unit}s")
            lines.append(f"drift is per {span}")
        return lines + regression.shape_equations(self.parsed.regressors(rows))

    def method(self, rows: Rows, say: Say) -> str:
        order = "({},{},{})".format(*self.order)
        if self.seasonal_order:
            order += "({},{},{})[{}]".format(*self.seasonal_order)
        outcome = f"the logarithm of {say(rows.name)}" if self.logged else say(rows.name)
        return sentences(
            f"We modelled {outcome} by a regression with {'a drift and ' if self.drift else ''}"
            f"ARIMA{order} errors (Commandeur et al. 2013), using the exact likelihood.",
            regressor_sentences(self.parsed, say),
        )

    def remedy(self, rows: Rows, problem: Problem) -> str:
        if problem == "correlation":
            p, d, q = self.plain_terms
            return f"Try order={[p + 1, d, q]} or {[p, d, q + 1]}, and compare the fits."
        return "" if self.logged else f"Try log({rows.name}) as the response."

    def expectation(self, inference: Inference) -> Equation:
        rows, draws = inference.rows, inference.draws()
        terms = Terms(self.parsed, rows, draws.get("beta"), draws.get("half_life"))
        kept = inference.kept(inference.max_draws_in_memory(len(rows)))
        return Equation(rows, [terms], self.logged, kept)

    def decomposition(self, inference: Inference, draws: int) -> Decomposition:
        """Split the fitted series into its trend and its season.

        Integrated errors are trend, and stationary ones chance.
        """
        rows, (_, seasonal_differences, _, season) = inference.rows, self.seasonal_terms
        final = final_figures(rows)
        if not max(self.differences):
            return Decomposition(fitted_curve(inference, draws) / shares_of(rows).middle)
        if not seasonal_differences:
            return Decomposition(final[None])
        # The season is in the errors too. It is their mean in each of its periods, beside a trend.
        errors = inference.collect(lambda dist: dist.e, draws)
        phases, cycles = (
            pd.get_dummies(x).to_numpy(float) for x in np.divmod(rows.time, season)[::-1]
        )
        weights = np.linalg.lstsq(np.c_[phases, cycles, rows.time - rows.time.mean()], errors.T)[0]
        by_phase = weights[: phases.shape[1]]
        seasonal = (phases @ (by_phase - by_phase.mean(axis=0))).T
        return Decomposition(
            final * np.exp(-seasonal) if self.logged else final - seasonal, seasonal
        )

    def effects(self, inference: Inference) -> list[Effect]:
        return term_effects(inference)

    def main_findings(self, inference: Inference) -> list[Finding]:
        if not self.drift:
            return []
        yearly = inference.draws()["drift"] * inference.rows.calendar.per_year / self.drift_periods
        return [trend_finding(inference.rows.name, "mean_trend", yearly, self.logged)]

    # These two only set the sampler's coordinates. They do not change the model.
    def _drift(
        self, rows: Rows, spec: Parameter, ar: Polynomial, ma: Polynomial, sigma: Tensor
    ) -> Tensor:
        """Add the drift, standardised by what the data say of it.

        The data say most of it where the moving average nearly undoes the difference.
        """
        fitted, season = rows.take(rows.known), self.drift_periods
        others = [self.parsed.regressors(fitted.first_draw()).values]
        others += [fitted.time % season == phase for phase in range(1, season)]
        guess, spread = least_squares_slope(fitted, self.response(rows), others)
        ar_sum, ma_sum, span = sum(ar.values()), sum(ma.values()), np.ptp(fitted.time)
        if len(self.differences) > 1:
            information = ar_sum * (ar_sum + 2 / span) / (spread * season**2 + ma_sum**2 / span)
        else:  # near a unit root, the two ends of the series say most
            ends = ar_sum * span**2 / 2 + span * sum(lag * value for lag, value in ar.items()) ** 2
            information = (ar_sum**2 / spread + ends) / (ma_sum**2 + 1 / span)
        return graph.guided(spec, guess * season, information / sigma**2)

    def _centre(
        self, rows: Rows, priors: Priors, ar: Polynomial, ma: Polynomial, sigma: Tensor
    ) -> Tensor | None:
        """Add `Intercept_centred`, if there is one. Near a unit root the data say little of it."""
        if "Intercept_centred" not in priors:
            return None
        response, ar_sum = self.response(rows), sum(ar.values())
        information = (
            ar_sum * (ar_sum * len(response) + 2) / (sum(ma.values()) ** 2 + 1 / len(response))
        )
        return graph.guided(priors["Intercept_centred"], response.mean(), information / sigma**2)

    # What follows from the arguments.
    def __post_init__(self) -> None:
        if self.seasonal_order is False:  # a study has no None
            object.__setattr__(self, "seasonal_order", None)
        super().__post_init__()

    def validate(self) -> None:
        super().validate()
        if self.drift is True and self.plain_terms[1] + self.seasonal_terms[1] > 1:
            raise InputError("Two differences remove a drift. Drop one of them, or the drift.")

    def resolved(self, data: Table) -> Self:
        """Settle the orders, the drift and the season from the calendar.

        With no orders it is the airline model; or with no season, ARIMA(0,1,1) with drift.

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
        """Return the coefficients of (1 - B)^d (1 - B^s)^D, by power of B."""
        polynomial = np.ones(1)
        for lag in [1] * self.plain_terms[1] + [self.seasonal_terms[3]] * self.seasonal_terms[1]:
            polynomial = np.convolve(polynomial, [1, *[0] * (lag - 1), -1])
        return {lag: float(value) for lag, value in enumerate(polynomial) if value}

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
