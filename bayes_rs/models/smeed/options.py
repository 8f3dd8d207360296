"""Smeed's arguments, and how it reads a table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import PositiveFloat

from bayes_rs.core.family import Panel
from bayes_rs.core.model import Model
from bayes_rs.deferred import Tensor, pm, stats, xr
from bayes_rs.engine import graph
from bayes_rs.engine.graph.series_distributions import System
from bayes_rs.errors import InputError
from bayes_rs.formulas.formula import Formula, parse_formula
from bayes_rs.formulas.priors import Parameter
from bayes_rs.tables.columns import Table
from bayes_rs.tables.names import find_name, match_names
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import Kind

# The first year of a series with autoregressive errors, which weighs heavily on its curve.

# A first error that may be this many times the risk says nothing about the curve.
_DIFFUSE = 100
ODD_SD = 0.25
"""The further sd of an odd first year's error, as a share of its risk."""
_PHI = np.linspace(-0.9, 0.99, 64)[:, None, None]
_FEWEST, _CHANCE = 10, 0.01
# With more memory than this, the later years alone do not fix the curve.
_MOST_PHI = 0.85


def with_first_years(errors: System, rows: Rows, kinds: np.ndarray, risk: np.ndarray) -> System:
    """Return the errors with a wider first one where it is "odd", or a diffuse one.

    That is for "conditional", and is equations 8 and 12. `risk` is 1 in the log form. A series that
    begins with a row to predict keeps its stationary error.
    """
    first = rows.steps < 0
    kinds = np.where(rows.known[first], kinds, "stationary")
    shares = np.select([kinds == "odd", kinds == "conditional"], [ODD_SD, _DIFFUSE])
    kept, added = kinds != "conditional", np.nan_to_num(shares * risk[first]) ** 2
    P0 = errors.P0 * graph.data(kept)[:, None, None] + graph.data(added)[:, None, None]
    return errors._replace(P0=P0)


def is_odd(log_risk: np.ndarray, x: np.ndarray, time: np.ndarray, in_logs: bool) -> bool:
    """Return True if a series' first year lies far from the curve that its later years fix.

    That is by a likelihood-ratio test, with an F distribution as for a dummy in a regression.
    """
    if (count := len(x)) < _FEWEST or np.ptp(x) < 1e-9:
        return False
    x = x - x.mean()
    betas = np.polyfit(x, log_risk, 1)[0] + np.linspace(-2, 2, 161)[:, None]
    response = log_risk - betas * x if in_logs else np.exp(log_risk)
    shape = np.ones(count) if in_logs else np.exp(betas * x)
    every, later = (_profile(response, shape, np.diff(time), first) for first in (1, 0))
    f = (count - 4) * np.expm1(2 * (later.max() - every.max()) / count)
    phi = _PHI.ravel()[later.max(axis=1).argmax()]
    return bool(stats.f.sf(f, 1, count - 4) < _CHANCE and phi < _MOST_PHI)


def _profile(
    response: np.ndarray, shape: np.ndarray, steps: np.ndarray, first: float
) -> np.ndarray:
    """Return the log-likelihood by phi and beta, at the best alpha and sigma.

    `first` is the weight of the first year's error.
    """
    carried = _PHI**steps
    variances = np.concatenate([np.ones_like(_PHI), 1 - carried**2], axis=-1) / (1 - _PHI**2)

    def innovations(z: np.ndarray) -> np.ndarray:
        later = z[..., 1:] - carried * z[..., :-1]
        start = np.broadcast_to(first * z[..., :1], (*later.shape[:-1], 1))
        return np.concatenate([start, later], axis=-1) / np.sqrt(variances)

    y, x = innovations(response), innovations(shape)
    squares = np.vecdot(y, y) - np.vecdot(x, y) ** 2 / np.vecdot(x, x)
    logs = y.shape[-1] * np.log(np.maximum(squares, 1e-300)) + np.log(variances).sum(axis=-1)
    return -logs / 2


# Smeed's arguments, and how it reads a table.

type Breaks = int | str | tuple[int | str, ...]
type FirstYear = Literal["stationary", "odd", "conditional"]

POOLED = ("log_risk", "beta", "log_sigma")
TAIL_DEGREES = 3
"""Of the Student t that the countries' levels follow."""


@dataclass(frozen=True, repr=False)
class SmeedOptions(Model, Panel):
    fatalities: str
    vehicles: str
    population: str
    time: str
    group: str | None = None
    form: Literal["auto", "nonlinear", "log"] = "auto"
    errors: Literal["auto", "ar1", "ma1", "iid"] = "auto"
    pooling: Literal["auto", "partial", "none", "complete"] = "auto"
    per: PositiveFloat = 1000
    breaks: Mapping[str, Breaks] | Breaks = ()
    regressors: tuple[str, ...] = ()
    first_year: Literal["auto"] | FirstYear | Mapping[str, FirstYear] = "auto"

    term_lists = ("regressors",)

    def validate(self) -> None:
        self.terms.refuse_box_cox()
        if self.terms.offsets:
            raise InputError("`regressors` takes no offset: risk is per vehicle already.")
        if isinstance(self.first_year, Mapping) and not self.group:
            raise InputError("Without `group`, `first_year` is one word, such as 'stationary'.")
        if self.first_year not in ("auto", "stationary") and self.errors == "ma1":
            raise InputError(f"first_year={self.first_year!r} is for errors='ar1', and not 'ma1'.")

    def resolved(self, data: Table) -> Self:
        """Settle the form, the errors, the pooling and the first years.

        One row for each country is Smeed's own cross-section: one curve, in logs.
        """
        rows = self.rows(data)
        chosen: dict[str, Any] = {"form": "nonlinear", "errors": "ar1", "pooling": "partial"}
        if len(rows) == len(rows.groups):
            chosen = {"form": "log", "errors": "iid", "pooling": "complete"}
        model = replace(
            self, **{key: x for key, x in chosen.items() if getattr(self, key) == "auto"}
        )
        if self.first_year != "auto":
            return model
        odd = model._with_odd_first_years(rows) if model.errors == "ar1" else []
        first_year: Any = dict.fromkeys(odd, "odd") if self.group else odd and "odd"
        return replace(model, first_year=first_year or "stationary")

    def _with_odd_first_years(self, rows: Rows) -> list[str]:
        """Return the series whose first year is odd, up to any break and net of regressors."""
        x, log_risk = np.log(self.motorisation(rows)), np.log(self.risk(rows))
        if self.regressors:
            X = self.terms.regressors(rows).centred
            within = rows.within_groups(np.c_[log_risk, x, X])
            log_risk = log_risk - X @ np.linalg.lstsq(within[:, 1:], within[:, 0])[0][1:]
        breaks, odd = sum(self.before_breaks(rows).values(), np.zeros(len(rows))), []
        for name, series in rows.series().items():
            at = series[breaks[series] == breaks[series[0]]]
            odd += [name] * is_odd(log_risk[at], x[at], rows.time[at], self.form == "log")
        return odd

    def first_years(self, rows: Rows) -> np.ndarray:
        """Return how each series' first year is taken. That matters only to ar1 errors."""
        named: Any = self.first_year if self.errors == "ar1" else "stationary"
        if not isinstance(named, Mapping):
            return np.full(max(len(rows.groups), 1), named)
        keys = match_names(rows.groups, list(named), "group")
        return np.array([named[keys[x]] if x in keys else "stationary" for x in rows.groups])

    @property
    def has_one_curve(self) -> bool:
        return self.pooling == "complete" or not self.group

    @property
    def conditions(self) -> bool:
        """Return whether any series' first year is taken as given.

        Independent errors use it anyway.
        """
        kinds = (
            self.first_year.values() if isinstance(self.first_year, Mapping) else [self.first_year]
        )
        return "conditional" in kinds and self.errors == "ar1"

    def diffuse_rows(self, rows: Rows) -> int:
        return int(self.conditions)

    # The conditional likelihood does not say how a first year comes about. The stationary one does.

    def simulate(
        self, data: Table, parameters: Mapping[str, Any], *, seed: int | None = None
    ) -> pd.DataFrame:
        return Model.simulate(replace(self, first_year="stationary"), data, parameters, seed=seed)

    def prior_predictive(
        self, data: Table, *, draws: int = 500, seed: int | None = None
    ) -> xr.DataTree:
        stationary = replace(self, first_year="stationary")
        return Model.prior_predictive(stationary, data, draws=draws, seed=seed)

    @property
    def terms(self) -> Formula:
        return parse_formula(f"__risk__ ~ {' + '.join(self.regressors) or 1}")

    @property
    def formulas(self) -> list[Formula]:
        return [self.terms] if self.regressors else []

    @property
    def size_column(self) -> str:
        return self.population

    @property
    def outcomes(self) -> list[str]:
        return [self.fatalities]

    @property
    def inputs(self) -> list[str]:
        return list(dict.fromkeys([self.vehicles, self.population, *self.terms.variables]))

    def with_outcome(self, rows: Rows) -> Rows:
        deaths = rows.positive(self.fatalities, zero=self.form != "log")
        return replace(rows, outcome=deaths, measures=(self.fatalities,))

    def design_arrays(self, rows: Rows) -> dict[str, np.ndarray]:
        vehicles, population = rows.positive(self.vehicles), rows.positive(self.population)
        arrays = {"log_motorisation": np.log(vehicles / population), "unit": vehicles / self.per}
        return arrays | {"X": self.terms.regressors(rows).centred} if self.regressors else arrays

    def circumstances(self, rows: Rows) -> np.ndarray:
        return np.c_[np.log(self.motorisation(rows)), self.terms.regressors(rows).values]

    def motorisation(self, rows: Rows) -> np.ndarray:
        return rows.positive(self.vehicles) / rows.positive(self.population)

    def centre(self, rows: Rows) -> np.ndarray:
        """Return the mean log motorisation: of all countries if they are pooled, else of each."""
        x = self.design_arrays(rows)["log_motorisation"]
        if not self.has_one_curve and (self.pooling == "none" or len(rows.groups) == 1):
            return rows.group_means(x)
        return x[rows.known].mean()

    def risk(self, rows: Rows) -> np.ndarray:
        return (
            np.maximum(rows.outcome, np.where(rows.outcome == 0, 0.5, 0.0))
            / self.design_arrays(rows)["unit"]
        )

    def error_unit(self, rows: Rows) -> np.ndarray:
        """Return what sigma is a share of: a country's mean risk, or 1 on the log scale."""
        mean = rows.group_means(self.risk(rows))
        mean = mean.mean(keepdims=True) if self.has_one_curve else mean
        return mean if self.form == "nonlinear" else np.ones_like(mean)

    def before_breaks(self, rows: Rows) -> dict[str, np.ndarray]:
        """Return the rows before each break, so that alpha describes the series as it is now."""
        if self.breaks and isinstance(self.breaks, Mapping) != bool(self.group):
            raise InputError("Give `breaks` as {'DEU': [1991]} with a group, or [1991] without.")
        before = {}
        listed = self.breaks if isinstance(self.breaks, Mapping) else {"": self.breaks}
        for name, periods in listed.items():
            code = rows.groups.index(str(find_name(name, rows.groups, "group"))) if name else 0
            for period in periods if isinstance(periods, tuple) else (periods,):
                start, mine = rows.calendar.locate(period), rows.group == code
                # One that the data do not straddle, as in an early backtest, cannot be estimated.
                if len(set(rows.time[mine & rows.known] < start)) == 2:
                    before[f"{name} {period}".strip()] = mine & (rows.time < start)
        return before

    @property
    def is_of_counts(self) -> bool:
        return True

    def other_kinds(self, table: pd.DataFrame) -> dict[str, Kind]:
        return {"risk": Kind("ratio", f"`{self.vehicles}`")}

    def derived_outcomes(self, future: Rows, paths: np.ndarray) -> dict[str, np.ndarray]:
        return {"risk": paths * self.per / future.positive(self.vehicles)}

    def dynamic_terms(self, rows: Rows) -> int:
        return int(self.errors != "iid")


# Rough estimates for each country, which shape the sampler's coordinates but not the model.


def population_mean(spec: Parameter, sd: Tensor, guess: Tensor, precision: Tensor) -> Tensor:
    """Add the countries' mean of a parameter.

    The more alike the countries are, the more they say of their mean.
    """
    weights = precision / (1 + sd**2 * precision)
    return graph.guided(spec, (weights * guess).sum() / weights.sum(), weights.sum())


@dataclass(frozen=True, eq=False)
class Guesses:
    """Least squares of log risk `y` on centred log motorisation `x`, with weights `w`.

    The weights are 1 for the log form, and the risk for the nonlinear form, which linearises it.
    `y` is net of the other regressors `X`, at their rough coefficients `gamma`.
    """

    rows: Rows
    x: np.ndarray
    y: np.ndarray
    w: np.ndarray
    X: np.ndarray
    gamma: np.ndarray
    conditional: np.ndarray
    """By series: the share of its first year's weight that it lacks, 1 if it is taken as given."""

    @classmethod
    def from_rows(cls, model: SmeedOptions, rows: Rows) -> Guesses:
        x, risk = model.design_arrays(rows)["log_motorisation"], model.risk(rows)
        centre = np.broadcast_to(model.centre(rows), max(len(rows.groups), 1))[rows.group]
        weights = risk if model.form == "nonlinear" else np.ones_like(risk)
        X, y = model.terms.regressors(rows).centred, np.log(risk)
        gamma = np.zeros(X.shape[1])
        if model.regressors:
            *columns, outcome = (
                (v - rows.group_means(v)[rows.group])[rows.known] for v in (*X.T, x, y)
            )
            gamma = np.linalg.lstsq(np.transpose(columns), outcome, rcond=1e-8)[0][:-1]
        kinds = model.first_years(rows)
        guesses = cls(rows, x - centre, y - X @ gamma, weights, X, gamma, kinds == "conditional")
        if "odd" not in kinds:
            return guesses
        lacking = 1 / (1 + (guesses.lines()[2] / ODD_SD) ** 2)
        return replace(guesses, conditional=np.where(kinds == "odd", lacking, guesses.conditional))

    def product(self, a: np.ndarray, b: np.ndarray, phi: Tensor | None) -> Tensor:
        """Return a' V b in each group, for V the inverse covariance of AR(1) errors of sd 1."""
        rows = self.rows
        a, b = np.nan_to_num(a * self.w), np.nan_to_num(b * self.w)

        def total(values: np.ndarray) -> Tensor:
            sums = np.bincount(rows.group, values)
            return graph.data(sums if rows.groups else sums[0])

        if phi is None:
            return total(a * b)
        follows = rows.steps > 0
        inner = follows & np.roll(follows, -1)
        alone = ~follows & ~np.roll(follows, -1)
        lagged = follows * (a * np.roll(b, 1) + b * np.roll(a, 1))
        given = ~follows * self.conditional[rows.group]
        squares = total(a * b * (1.0 * inner - alone + given))
        return total(a * b * (1 - given)) - phi * total(lagged) + phi**2 * squares

    def _sums(self, phi: Tensor | None, sigma: Tensor, gamma: Tensor) -> tuple[Tensor, ...]:
        """Return each group's weighted sums of 1, x, y, x x and x y."""
        x, y, one = self.x, self.y, np.ones(len(self.rows))
        ones, xs, ys, xx, xy = (
            self.product(a, b, phi) / sigma**2
            for a, b in ((one, one), (one, x), (one, y), (x, x), (x, y))
        )
        for i, column in enumerate(self.X.T):
            ys -= (gamma[i] - self.gamma[i]) * self.product(one, column, phi) / sigma**2
            xy -= (gamma[i] - self.gamma[i]) * self.product(x, column, phi) / sigma**2
        return ones, xs, ys, xx, xy

    def separate_lines(
        self, phi: Tensor | None, sigma: Tensor, gamma: Tensor
    ) -> dict[str, tuple[Tensor, Tensor]]:
        """Return what each group's rows alone say of its log risk and beta, and how precisely."""
        ones, xs, ys, xx, xy = self._sums(phi, sigma, gamma)
        ones, xx = ones + 1e-6, xx + 1e-6
        determinant = ones * xx - xs**2
        return {
            "log_risk": ((xx * ys - xs * xy) / determinant, determinant / xx),
            "beta": ((ones * xy - xs * ys) / determinant, determinant / ones),
        }

    def line(
        self, log_risk: Any, beta: Any, phi: Tensor | None, sigma: Tensor, gamma: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Add log risk and beta, each from the normal whose mean and sd are given.

        As phi nears 1 the data say ever less about the line, which makes a funnel. So each is
        standardised by its generalised least squares posterior, given the other parameters.
        """
        ones, xs, ys, xx, xy = self._sums(phi, sigma, gamma)
        mean, sd = log_risk
        share = sd**2 / (1 + sd**2 * ones)
        precision = xx - share * xs**2 + 1e-9
        score = xy - mean * xs - share * xs * (ys - mean * ones)
        dims = "group" if self.rows.groups else None
        slope = graph.pooled("beta", beta[0], beta[1], score / precision, precision)
        slope = pm.Deterministic("beta", slope, dims=dims)
        level = graph.pooled("log_risk", mean, sd, (ys - slope * xs) / (ones + 1e-9), ones)
        return pm.Deterministic("log_risk", level, dims=dims), slope

    def lines(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each group's slope, its log risk at x = 0, and the size of its errors."""
        means = self.rows.group_means
        x, y = self.x - means(self.x)[self.rows.group], self.y - means(self.y)[self.rows.group]
        # The ridge keeps a country with one or two years near the slope of all.
        ridge = 0.01 * np.nanmean(x**2) + 1e-12
        slope = (means(x * y) + ridge * np.nanmean(x * y) / (100 * ridge)) / (means(x * x) + ridge)
        misses = (y - slope[self.rows.group] * x) ** 2
        size = np.sqrt(means(misses) + 0.1 * np.nanmean(misses) + 1e-8)
        return slope, means(self.y) - slope * means(self.x), size
