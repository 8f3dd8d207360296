"""Smeed's arguments, and how it reads a table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import PositiveFloat

from bayes_rs.core.model import Model
from bayes_rs.deferred import xr
from bayes_rs.errors import InputError
from bayes_rs.formulas.formula import Formula, parse_formula
from bayes_rs.models.smeed.first_years import is_odd
from bayes_rs.tables.columns import Table
from bayes_rs.tables.names import find_name, match_names
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import Kind

type Breaks = int | str | tuple[int | str, ...]
type FirstYear = Literal["stationary", "odd", "conditional"]

POOLED = ("log_risk", "beta", "log_sigma")
TAIL_DEGREES = 3
"""Of the Student t that the countries' levels follow."""


@dataclass(frozen=True, repr=False)
class Options(Model):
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
        """One row for each country is Smeed's own cross-section: one curve, in logs."""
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
        """Return those series. Each is judged up to any break, and net of the regressors."""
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
        """Whether any series' first year is taken as given. Independent errors use it anyway."""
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
    def denominator(self) -> str:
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
        found = {"log_motorisation": np.log(vehicles / population), "unit": vehicles / self.per}
        return found | {"X": self.terms.regressors(rows).centred} if self.regressors else found

    def circumstances(self, rows: Rows) -> np.ndarray:
        return np.c_[np.log(self.motorisation(rows)), self.terms.regressors(rows).values]

    def motorisation(self, rows: Rows) -> np.ndarray:
        return rows.positive(self.vehicles) / rows.positive(self.population)

    def centre(self, rows: Rows) -> np.ndarray:
        """The mean log motorisation: of all countries if they are pooled, else of each."""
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
        """What sigma is a share of: a country's mean risk, or 1 on the log scale."""
        mean = rows.group_means(self.risk(rows))
        mean = mean.mean(keepdims=True) if self.has_one_curve else mean
        return mean if self.form == "nonlinear" else np.ones_like(mean)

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

    @property
    def is_of_counts(self) -> bool:
        return True

    def other_kinds(self, table: pd.DataFrame) -> dict[str, Kind]:
        return {"risk": Kind("ratio", f"`{self.vehicles}`")}

    def derived_outcomes(self, future: Rows, paths: np.ndarray) -> dict[str, np.ndarray]:
        return {"risk": paths * self.per / future.positive(self.vehicles)}

    def dynamic_terms(self, rows: Rows) -> int:
        return int(self.errors != "iid")
