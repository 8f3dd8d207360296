"""Regression with seasonal ARIMA errors: section 4.1 of Commandeur et al. (2013)."""

from __future__ import annotations

from dataclasses import dataclass

from bayes_rs.core import graph
from bayes_rs.deferred import Tensor, pm
from bayes_rs.distributions.system import System
from bayes_rs.formulas.priors import Priors
from bayes_rs.models import provisional
from bayes_rs.models.arima import coordinates, defaults, description, findings
from bayes_rs.models.arima.options import Options
from bayes_rs.models.effects import term_effects
from bayes_rs.tables.rows import Rows

# The errors before the first row have this many times the series' own sd.
START = 5.0


@dataclass(frozen=True, repr=False)
class Arima(Options):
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

    def graph(self, rows: Rows, priors: Priors) -> None:
        ar, ma = (
            graph.multiply(
                self._polynomial(priors, name), self._polynomial(priors, f"seasonal_{name}")
            )
            for name in ("ar", "ma")
        )
        sigma, drift = graph.parameter(priors["sigma"]), 0.0
        if self.drift:
            drift = coordinates.drift(self, rows, priors["drift"], ar, ma, sigma)

        response, time = self.response(rows), self.drift_time(rows)
        mean = self.linear_predictor(rows, priors) + drift * graph.data(time)
        if len(self.differences) > 1:
            mean += response.mean()
        else:
            centred = coordinates.centre(self, rows, priors, ar, ma, sigma)
            mean += self.intercept(rows, priors, drift * (1 - time[0]), centred)
        errors = graph.arima_errors(rows, ar, ma, sigma, self.differences, START * response.std())
        if self.complete:
            noise = graph.data(provisional.reporting_variance(rows, self.logged))
            errors = System(*errors)._replace(H=noise)
        graph.gaussian_series(rows, mean, errors, self.parsed.link)

    def _polynomial(self, priors: Priors, name: str) -> dict[int, Tensor]:
        """1 - ar[1] B - ..., or 1 + ma[1] B + ...: stationary, or invertible, by construction."""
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

    parameters = defaults.parameters
    equations = description.equations
    method = description.method
    remedy = description.remedy
    paths_and_final_counts = provisional.paths_and_final_counts
    expectation = findings.expectation
    anatomy = findings.anatomy
    effects = term_effects
    main_findings = findings.main_findings
