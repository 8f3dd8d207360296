"""Smeed's law with serially correlated errors, after Yannis et al. (2011), equations 2 to 12."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from pydantic import PositiveFloat

from bayes_rs.core.deferred import Tensor, graph, pm, pt
from bayes_rs.core.effect import Effect
from bayes_rs.core.fit import Fit
from bayes_rs.core.model import Model
from bayes_rs.core.predictive import fitted_curve
from bayes_rs.core.priors import (
    Parameter,
    Priors,
)
from bayes_rs.errors import InputError
from bayes_rs.models.smeed import defaults
from bayes_rs.models.smeed.guesses import Guesses
from bayes_rs.tables.names import find_name
from bayes_rs.tables.rows import Rows

type Breaks = int | str | tuple[int | str, ...]

_POOLED = ("log_risk", "beta", "log_sigma")


@dataclass(frozen=True, repr=False)
class Smeed(Model):
    """Risk (deaths per vehicle) as a power of motorisation (vehicles per person).

    Args:
        fatalities: The column of deaths.
        vehicles: The column of vehicles, or of another measure of traffic.
        population: The column of inhabitants.
        time: The column of years.
        group: The column of countries or regions, if there are several.
        form: Errors add to the risk ("nonlinear") or to its logarithm ("log").
        errors: Autoregressive, moving average, or independent.
        pooling: Whether countries learn from each other ("partial") or not ("none").
        per: Risk is deaths per this many vehicles.
        breaks: The first years after known breaks: [1991], or by country, {"DEU": [1991]}.
    """

    fatalities: str
    vehicles: str
    population: str
    time: str
    group: str | None = None
    form: Literal["nonlinear", "log"] = "nonlinear"
    errors: Literal["ar1", "ma1", "iid"] = "ar1"
    pooling: Literal["partial", "none"] = "partial"
    per: PositiveFloat = 1000
    breaks: Mapping[str, Breaks] | Breaks = ()

    kind = "smeed"
    title = "Smeed's law"
    floor = 0.0
    reported = (
        *(f"{name}_{moment}" for name in _POOLED for moment in ("mean", "sd")),
        "alpha", "beta", "phi", "omega", "sigma", "shift",
    )  # fmt: skip

    def graph(self, rows: Rows, priors: Priors) -> None:
        arrays, dims = self.regressors(rows), "group" if self.group else None
        if self.group:
            graph.add_groups(rows.groups)
        phi = self.persistence(rows, priors)

        # `log_risk` is at the mean motorisation. Alpha, at one vehicle a person, is far outside.
        centre = graph.data(self.centre(rows))
        if "alpha" in priors:
            alpha, beta, sigma = (graph.parameter(priors[n]) for n in ("alpha", "beta", "sigma"))
        else:
            log_risk, beta, sigma = self._countries(rows, priors, phi)
            intercept = log_risk - beta * centre
            alpha = intercept if self.form == "log" else pt.exp(intercept)
            alpha = pm.Deterministic("alpha", alpha, dims=dims)

        log_alpha = alpha if self.form == "log" else pt.log(alpha)
        x = graph.data(arrays["log_motorisation"], "log_motorisation")
        curve = graph.by_row(log_alpha, rows.group) + graph.by_row(beta, rows.group) * x
        if "shift" in priors:
            before = np.column_stack(list(self.before_breaks(rows).values()))
            curve -= graph.data(before) @ graph.parameter(priors["shift"])

        if self.errors == "ma1":
            errors = graph.moving_average(rows, phi, sigma)  # equation 2
        else:
            errors = graph.autoregression(rows, phi, sigma)  # equation 3
        unit = graph.data(arrays["unit"], "unit")
        if self.form == "log":
            graph.gaussian_series(rows, curve, errors, "log", unit=unit)  # equations 10 and 12
        else:
            graph.gaussian_series(rows, pt.exp(curve), errors, unit=unit)  # equations 4 and 8

    def persistence(self, rows: Rows, priors: Priors) -> Tensor | None:
        """Phi or omega. It is each country's own even when pooled: docs/smeed.md says why."""
        name = {"ar1": "phi", "ma1": "omega"}.get(self.errors)
        return graph.parameter(priors[name]) if name else None

    def _countries(self, rows: Rows, priors: Priors, phi: Tensor | None) -> tuple[Tensor, ...]:
        """Each country's log risk, beta and sigma: from normal populations, or from priors."""
        guesses = self.guesses(rows)
        populations: dict[str, Any]
        if "beta_mean" in priors:
            populations = {
                name: (
                    graph.parameter(priors[f"{name}_mean"]),
                    graph.parameter(priors[f"{name}_sd"]),
                )
                for name in _POOLED
            }
            mean, sd = populations["log_sigma"]
            size, years = np.log(guesses.lines()[2]), np.bincount(rows.group, rows.known)
            log_sigma = graph.pooled("log_sigma", mean, sd, size, years)
            sigma = pt.exp(log_sigma) * graph.data(self.error_unit(rows))
            sigma = pm.Deterministic("sigma", sigma, dims="group")
        else:
            sigma = graph.parameter(priors["sigma"])
            populations = {name: priors[name].normal() for name in ("log_risk", "beta")}
            if not all(populations.values()):
                return graph.parameter(priors["log_risk"]), graph.parameter(priors["beta"]), sigma
        memory = phi if self.errors == "ar1" else None
        return *guesses.line(populations["log_risk"], populations["beta"], memory, sigma), sigma

    def parameters(self, rows: Rows) -> list[Parameter]:
        return defaults.parameters(self, rows)

    @property
    def outcomes(self) -> list[str]:
        return [self.fatalities]

    @property
    def inputs(self) -> list[str]:
        return [self.vehicles, self.population]

    def with_outcome(self, rows: Rows) -> Rows:
        deaths = rows.positive(self.fatalities, zero=self.form == "nonlinear")
        return replace(rows, outcome=deaths, measures=(self.fatalities,))

    def regressors(self, rows: Rows) -> dict[str, np.ndarray]:
        vehicles, population = rows.positive(self.vehicles), rows.positive(self.population)
        return {"log_motorisation": np.log(vehicles / population), "unit": vehicles / self.per}

    def centre(self, rows: Rows) -> np.ndarray:
        """The mean log motorisation: of all countries if they are pooled, else of each."""
        x = self.regressors(rows)["log_motorisation"]
        if self.group and (self.pooling == "none" or len(rows.groups) == 1):
            return rows.group_means(x)
        return x[rows.known].mean()

    def _risk(self, rows: Rows) -> np.ndarray:
        return np.maximum(rows.outcome, 0.5 * (rows.outcome == 0)) / self.regressors(rows)["unit"]

    def error_unit(self, rows: Rows) -> np.ndarray:
        """What sigma is a share of: a country's mean risk, or 1 on the log scale."""
        mean = rows.group_means(self._risk(rows))
        return mean if self.form == "nonlinear" else np.ones_like(mean)

    def guesses(self, rows: Rows) -> Guesses:
        x, risk = self.regressors(rows)["log_motorisation"], self._risk(rows)
        centre = np.broadcast_to(self.centre(rows), max(len(rows.groups), 1))[rows.group]
        weights = risk if self.form == "nonlinear" else 1.0 + 0 * risk
        return Guesses(rows, x - centre, np.log(risk), weights)

    def before_breaks(self, rows: Rows) -> dict[str, np.ndarray]:
        """The rows before each break, so that alpha describes the series as it is now."""
        if self.breaks and isinstance(self.breaks, Mapping) != bool(self.group):
            raise InputError("Give `breaks` as {'DEU': [1991]} with a group, or [1991] without.")
        found = {}
        listed = self.breaks if isinstance(self.breaks, Mapping) else {"": self.breaks}
        for name, periods in listed.items():
            code = rows.groups.index(str(find_name(name, rows.groups, "group"))) if name else 0
            for period in periods if isinstance(periods, tuple) else (periods,):
                start, mine = rows.calendar.locate(period), rows.group == code
                # One that the data do not straddle, as in an early backtest, cannot be estimated.
                if len(set(rows.time[mine & rows.known] < start)) == 2:
                    found[f"{name} {period}".strip()] = mine & (rows.time < start)
        return found

    def draws_for(self, fit: Fit, rows: Rows, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """A new country's values come from the populations, and its phi from a fitted country."""
        draws, new = fit.draws(), range(len(fit.rows.groups), len(rows.groups))
        if not new or "beta_mean" not in draws:
            return super().draws_for(fit, rows, rng)
        shape = (len(draws["beta"]), len(new))
        log_risk, beta, log_sigma = (
            rng.normal(draws[f"{name}_mean"][:, None], draws[f"{name}_sd"][:, None], shape)
            for name in _POOLED
        )
        log_alpha = log_risk - beta * self.centre(fit.rows)
        added = {"alpha": log_alpha, "beta": beta, "sigma": np.exp(log_sigma)}
        if self.form == "nonlinear":
            x = self.regressors(rows.first_draw())["log_motorisation"]
            risk = np.exp(log_alpha + beta * [x[rows.group == g].mean() for g in new])
            added |= {"alpha": np.exp(log_alpha), "sigma": added["sigma"] * risk}
        for name in {"phi", "omega"} & set(draws):
            added[name] = np.take_along_axis(draws[name], rng.integers(new.start, size=shape), 1)
        return draws | {name: np.hstack([draws[name], values]) for name, values in added.items()}

    def derived_paths(self, future: Rows, paths: np.ndarray) -> dict[str, np.ndarray]:
        return {"risk": paths / self.regressors(future)["unit"]}

    def dynamic_terms(self, rows: Rows) -> int:
        return int(self.errors != "iid")

    def equations(self, rows: Rows) -> list[str]:
        ratio = f"{self.vehicles} / {self.population}"
        curve = f"risk = alpha * ({ratio}) ** beta"
        if self.form == "log":
            curve = f"log(risk) = alpha + beta * log({ratio})"
        memory = {"ar1": "phi * z[t-1] + e[t]", "ma1": "e[t] - omega * e[t-1]", "iid": "e[t]"}
        lines = [
            f"risk = {self.fatalities} per {self.per:,g} {self.vehicles}",
            f"{curve} + z[t]",
            f"z[t] = {memory[self.errors]}, with e[t] ~ Normal(0, sigma) and z stationary",
        ]
        if self.pooling == "partial" and len(rows.groups) > 1:
            relative = "sigma / mean risk" if self.form == "nonlinear" else "sigma"
            return [
                *lines,
                f"log_risk, the curve's log at {ratio} = {np.exp(self.centre(rows)):.3g}, "
                "~ Normal(log_risk_mean, log_risk_sd)",
                "beta ~ Normal(beta_mean, beta_sd)",
                f"log({relative}) ~ Normal(log_sigma_mean, log_sigma_sd)",
            ]
        return [*lines, f"log_risk is the curve's log at the mean of log({ratio})"]

    def components(self, fit: Fit) -> dict[str, np.ndarray]:
        return {"trend": fitted_curve(fit)}

    def effects(self, fit: Fit) -> list[Effect]:
        draws = fit.draws()
        if "beta_mean" not in draws and self.group:
            return []
        beta = draws.get("beta_mean", draws["beta"])
        term, where = "motorisation", "In a typical group, a" if self.group else "A"
        sentence = (
            f"{where} 10% rise in {self.vehicles} per person goes with a change in risk of {{}}."
        )
        change = 100 * (1.1**beta - 1)
        return [
            Effect(term, "elasticity", beta),
            Effect(term, "percent_change", change, sentence, "%"),
        ]

    def cautions(self, fit: Fit) -> list[str]:
        found = [
            "Motorisation rises with time, so beta also holds all else that changed meanwhile. "
            "For forecasts, compare this model with a damped trend in a backtest."
        ]
        asked = self.breaks.values() if isinstance(self.breaks, Mapping) else [self.breaks]
        count = sum(len(periods) if isinstance(periods, tuple) else 1 for periods in asked)
        if left := count - len(self.before_breaks(fit.rows)):
            found.append(f"{left} of the breaks have no data on one side, and are not in the fit.")
        return found

    # What `rank` asks of a model.

    def motorisation(self, rows: Rows) -> np.ndarray:
        return np.exp(self.regressors(rows)["log_motorisation"])

    def risk_at(self, fit: Fit, motorisation: float) -> np.ndarray:
        """Each group's risk on its curve, as draws by groups."""
        draws = fit.draws()
        log_alpha = draws["alpha"] if self.form == "log" else np.log(draws["alpha"])
        return np.exp(log_alpha + draws["beta"] * np.log(motorisation))

    @property
    def units(self) -> tuple[str, str]:
        """Of risk, and of motorisation."""
        return (
            f"{self.fatalities} per {self.per:,.0f} {self.vehicles}",
            f"{self.vehicles} per person",
        )
