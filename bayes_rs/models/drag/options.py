"""BoxCox's arguments, and how it reads a table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field

from bayes_rs.deferred import Tensor, pm, pt
from bayes_rs.engine import graph
from bayes_rs.engine.kernels import box_cox
from bayes_rs.errors import InputError, listing
from bayes_rs.formulas.expressions import SHAPES, Expression
from bayes_rs.formulas.formula import Formula, parse_formula
from bayes_rs.formulas.priors import Priors
from bayes_rs.formulas.regressors import Regressor, Regressors
from bayes_rs.models.regression import FormulaModel, harmonics_term
from bayes_rs.tables.columns import Table
from bayes_rs.tables.rows import Rows

# Regressors that may be Box-Cox transformed, each divided by its geometric mean first.
#
# Without that division a change of lambda changes every coefficient's scale: the priors then decide
# lambda, and the sampler crawls.

type Power = float | str
"""A lambda's fixed value, or the name under which it is estimated."""


def power_of(factor: Expression) -> Power:
    """Return the lambda of `bc(x)`, `bc(x, 0.5)` or `bc(x, 'shared')`."""
    given = factor.literals(1)
    if not given:
        return factor.argument().text
    return given[0] if isinstance(given[0], str) else float(given[0])


@dataclass(frozen=True, eq=False)
class ScaledTerms:
    """A formula's columns, with each bc() variable divided by its geometric mean."""

    X: Regressors
    """log(x / geometric mean) for a bc() term, 0 where x is 0; any other column as it is."""
    powers: dict[int, Power]
    typical: np.ndarray
    """Each bc() column's geometric mean over its positive values; 1 for other columns."""
    present: dict[int, int]
    """For a bc() column that has zeros, the column that says whether it is above 0."""

    @classmethod
    def from_formula(cls, formula: Formula, rows: Rows) -> ScaledTerms:
        raw = formula.regressors(rows)
        columns: list[tuple[Regressor, np.ndarray]] = []
        powers, typical, present = {}, [], {}
        for i, column in enumerate(raw.columns):
            x, fitted = raw.values[..., i], raw.fitted[:, i]
            if column.function != "bc":
                columns.append((column, x))
                typical.append(1.0)
                continue
            name, quasi = column.factors[0].argument().text, bool((fitted == 0).any())
            rows.refuse(
                x < 0 if quasi else x <= 0,
                f"bc() cannot transform {name}: it is negative, or 0 as it never was when fitted,",
                "Leave it out of bc(), or measure it from a lower origin.",
            )
            mean = float(np.exp(np.log(fitted[fitted > 0]).mean())) if fitted.any() else 1.0
            powers[len(columns)] = power_of(column.factors[0])
            columns.append(
                (replace(column, label=f"bc({name})"), np.log(np.where(x > 0, x / mean, 1)))
            )
            typical.append(mean)
            if quasi:
                present[len(columns) - 1] = len(columns)
                factor = Expression.column(f"{name} > 0")
                columns.append(
                    (Regressor(factor.text, column.term, (factor,)), (x > 0).astype(float))
                )
                typical.append(1.0)
        return cls(Regressors.stack(columns, rows), powers, np.array(typical), present)

    @property
    def estimated(self) -> list[str]:
        return list(dict.fromkeys(p for p in self.powers.values() if isinstance(p, str)))

    def lambdas(self, named: Mapping[str, Any]) -> list[Any]:
        """Return each column's lambda: 0 for a column that is not transformed."""
        powers = (self.powers.get(i, 0.0) for i in range(len(self.typical)))
        return [named[power] if isinstance(power, str) else power for power in powers]

    def tensors(self, name: str, named: Mapping[str, Tensor]) -> tuple[list[Tensor], Tensor]:
        """Return the transformed columns, and their lambdas."""
        if not self.X.columns:
            return [], None
        X, lambdas = graph.data(self.X.values, name), self.lambdas(named)
        columns = [X[:, i] for i in range(len(lambdas))]
        vector = pt.stack([pt.as_tensor(value, dtype="float64") for value in lambdas])
        free = [i for i, power in self.powers.items() if isinstance(power, str)]
        fixed = [i for i in self.powers if i not in free]
        for chosen, powers in (
            (fixed, np.array([lambdas[i] for i in fixed])),
            (free, vector[free]),
        ):
            if chosen:
                block = graph.box_cox(X[:, chosen], powers)
                for k, i in enumerate(chosen):
                    columns[i] = block[:, k]
        return columns, vector

    def varies(self, column: int) -> bool:
        """Return whether a parameter changes its values."""
        return isinstance(self.powers.get(column), str) or column in self.X.shapes

    def linked(self, formula: Formula, rows: Rows, columns: Mapping[str, Tensor]) -> Tensor:
        """Return `X` as a PyTensor graph of these columns of the table."""
        tensors = []
        for i, column in enumerate(self.X.columns):
            if not any(set(factor.variables) & set(columns) for factor in column.factors):
                tensors.append(pt.as_tensor(self.X.values[:, i]))
            elif i in self.powers:
                x = column.factors[0].tensor(rows, columns)
                tensors.append(pt.log(pt.switch(x > 0, x / self.typical[i], 1.0)))
            else:
                tensors.append(formula.column_tensor(column, rows, columns))
        return pt.stack(tensors, axis=1)

    def at(self, named: Mapping[str, float]) -> np.ndarray:
        """Return the transformed columns at given lambdas."""
        values, lambdas = self.X.values.copy(), self.lambdas(named)
        for i in self.powers:
            values[:, i] = box_cox.transform(np.exp(values[:, i]), lambdas[i])
        return values

    @property
    def origins(self) -> np.ndarray:
        """Return where each column's share of the constant goes. Row 0 is the intercept."""
        matrix = np.zeros((len(self.typical) + 1, len(self.typical)))
        for i in self.powers:
            matrix[self.present[i] + 1 if i in self.present else 0, i] = 1
        return matrix


# BoxCox's arguments, and how it reads a table.

type Lag = Annotated[int, Field(ge=1, le=53)]

OF_THE_VARIANCE = " in the variance"


@dataclass(frozen=True, repr=False)
class BoxCoxOptions(FormulaModel):
    time: str
    ar: tuple[Lag, ...] = ()
    variance: tuple[str, ...] | str | None = None
    trend: bool | Literal["auto"] = "auto"

    term_lists = ("variance",)
    takes_delays = True

    def validate(self) -> None:
        if any(factor.function in SHAPES for factor in self.variance_formula.factors):
            raise InputError("gradual() and fading() belong in the formula, not in `variance`.")
        if self.trend is True and self.ar:
            raise InputError("The errors have a `trend` or are autoregressive. Leave one out.")
        if len(set(self.ar)) < len(self.ar):
            raise InputError(f"`ar` names a lag twice: {list(self.ar)}.")
        if self.parsed.link != "log":
            name = self.parsed.outcome.text
            raise InputError(
                f"Write the response as bc({name}), or as bc({name}, 1) to keep it linear."
            )
        if self.parsed.offsets or self.variance_formula.offsets:
            raise InputError("A Box-Cox equation has no offset(). Make the variable a bc() term.")

    def resolved(self, data: Table) -> Self:
        """Settle the trend and the season.

        With no `ar`, the errors carry a trend, and waves stand for any season.
        """
        if self.trend != "auto" or self.ar:
            return replace(self, trend=self.trend is True)
        season = harmonics_term(self.parsed, self.rows(data))
        return replace(self, formula=self.formula + season, trend=True)

    @property
    def power(self) -> Power:
        """Return the response's lambda."""
        response = self.parsed.response
        return 0.0 if response.function == "log" else power_of(response)

    def lambdas(self, values: Mapping[str, Any], priors: Priors) -> dict[str, Any]:
        """Return each estimated lambda by its name, from tensors or from draws."""
        named = {str(self.power): values["lambda_y"]} if "lambda_y" in priors else {}
        for name, suffix in (("lambda_x", ""), ("lambda_z", OF_THE_VARIANCE)):
            labels = priors[name].labels if name in priors else []
            named |= {label + suffix: values[name][..., i] for i, label in enumerate(labels)}
        return named

    @property
    def variance_formula(self) -> Formula:
        terms = (self.variance,) if isinstance(self.variance, str) else self.variance or ()
        return parse_formula(" + ".join(["y ~ 1", *terms]))

    @property
    def formulas(self) -> list[Formula]:
        return [self.parsed, self.variance_formula]

    @property
    def inputs(self) -> list[str]:
        return list(dict.fromkeys(self.parsed.variables + self.variance_formula.variables))

    def terms(self, rows: Rows) -> ScaledTerms:
        return ScaledTerms.from_formula(self.parsed, rows)

    def variance_terms(self, rows: Rows) -> ScaledTerms:
        """Return the terms of the variance.

        Each has its own lambda, as in equation 7, unless it names one of the mean's.
        """
        spread = ScaledTerms.from_formula(self.variance_formula, rows)
        shared = [self.power, *self.terms(rows).estimated]
        powers = {
            i: power + OF_THE_VARIANCE
            for i, power in spread.powers.items()
            if isinstance(power, str)
            and not (power in shared and spread.X.columns[i].factors[0].literals(1))
        }
        return replace(spread, powers=spread.powers | powers)

    def typical(self, rows: Rows) -> float:
        """Return the outcome's geometric mean."""
        return float(np.exp(np.log(rows.outcome[rows.known]).mean()))

    def design_arrays(self, rows: Rows) -> dict[str, np.ndarray]:
        return {
            "X": self.terms(rows).X.values,
            "Z": self.variance_terms(rows).X.values,
        }

    def posterior_is_correlated(self, rows: Rows) -> bool:
        return self.trend is True or any(key.startswith("beta") for key in self.priors)

    def dynamic_terms(self, rows: Rows) -> int:
        return len(self.ar) + 3 * (self.trend is True)

    def linked_regressors(self, rows: Rows, columns: Mapping[str, Tensor]) -> dict[str, Tensor]:
        arrays = {}
        for name, formula, terms in (
            ("X", self.parsed, self.terms(rows)),
            ("Z", self.variance_formula, self.variance_terms(rows)),
        ):
            if set(formula.variables) & set(columns):
                arrays[name] = terms.linked(formula, rows, columns)
        return arrays

    def graph_values(
        self, rows: Rows, priors: Priors, reported: Mapping[str, Any]
    ) -> dict[str, Any]:
        """Return values in the user's units as the scaled ones that the graph is built on."""
        if not {"Intercept", "beta", "sigma", "delta"} & set(reported):
            return {}
        if absent := [name for name in priors if "lambda" in name and name not in reported]:
            raise InputError(
                f"Values in the data's units depend on the lambdas: give {listing(absent)}."
            )
        terms, named, unit = self.terms(rows), self.lambdas(reported, priors), self.typical(rows)
        power, powers = named.get(str(self.power), self.power), np.array(terms.lambdas(named))
        scaled, stretch, shifts = {}, unit**power, np.zeros(len(powers) + 1)
        if "beta" in reported:
            shifts = (
                terms.origins
                @ (reported["beta"] * box_cox.transform(terms.typical, powers))
                / stretch
            )
            scaled["beta_scaled"] = (
                reported["beta"] / stretch + shifts[1:]
            ) * terms.typical**powers
        if "Intercept" in reported:
            origin = box_cox.transform(np.array(unit), power)
            scaled["Intercept_scaled"] = (reported["Intercept"] - origin) / stretch + shifts[0]
        if "sigma" in reported:
            scaled["sigma_scaled"] = reported["sigma"] / stretch
        if "delta" in reported:
            spread = self.variance_terms(rows)
            scaled["delta_scaled"] = reported["delta"] * spread.typical ** np.array(
                spread.lambdas(named)
            )
        return {name: value for name, value in scaled.items() if name not in reported}


# BoxCox is sampled on variables that are divided by their geometric means.
#
# These are its coordinates there, and the ways between them and the user's units.

if TYPE_CHECKING:
    from bayes_rs.engine.graph.blocks import Columns


def scaled_coefficients(
    model: BoxCoxOptions,
    rows: Rows,
    priors: Priors,
    X: Columns,
    power: Tensor,
    sigma: Tensor,
    scale: Tensor,
    ar: Mapping[int, Tensor],
) -> Tensor:
    """Add `Intercept_scaled` and `beta_scaled`, standardised by a regression with those errors."""
    specs = [priors[name] for name in ("Intercept_scaled", "beta_scaled") if name in priors]
    if model.trend:  # which is like no short autoregression, so the sampler's metric has to do
        return pt.concatenate([pt.atleast_1d(graph.parameter(spec)) for spec in specs])
    unit = model.typical(rows)
    y = graph.box_cox(np.log(np.nan_to_num(rows.outcome, nan=unit) / unit), power)
    if model.variance:
        X, y = X.weighted(1 / scale), y / scale
    intercept, *beta = graph.linear_block(specs, X, y, graph.autoregressive(rows.time, ar, sigma))
    return pt.concatenate([intercept[None], *beta])


def stationary_rho(model: BoxCoxOptions, priors: Priors) -> Tensor:
    free = graph.parameter(replace(priors["rho"], name="rho_raw"))
    gently = not any(
        name.startswith("rho") for name in model.priors
    )  # the user's is meant as it is
    return pm.Deterministic("rho", graph.made_stationary(free, model.ar, gently), dims="lag")


def report_in_own_units(model: BoxCoxOptions, rows: Rows, power: Tensor, powers: Tensor) -> None:
    """Add `Intercept`, `beta` and `sigma`: the same equation as the paper writes it."""
    scaled, terms, log_unit = pm.modelcontext(None), model.terms(rows), np.log(model.typical(rows))
    stretch, shifts = pt.exp(power * log_unit), pt.zeros(1)
    if terms.X.columns:
        slopes = scaled["beta_scaled"] / pt.exp(powers * np.log(terms.typical))
        shifts = terms.origins @ (slopes * graph.box_cox(np.log(terms.typical), powers))
        pm.Deterministic("beta", stretch * (slopes - shifts[1:]), dims="term")
    origin = graph.box_cox(log_unit, power)
    pm.Deterministic("Intercept", origin + stretch * (scaled["Intercept_scaled"] - shifts[0]))
    pm.Deterministic("sigma", stretch * scaled["sigma_scaled"])
