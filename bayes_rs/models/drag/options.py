"""BoxCox's arguments, and how it reads a table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field

from bayes_rs.deferred import Tensor
from bayes_rs.errors import InputError
from bayes_rs.formulas.expressions import SHAPES
from bayes_rs.formulas.formula import Formula, parse_formula
from bayes_rs.formulas.priors import Priors
from bayes_rs.models.drag.terms import Power, Terms, power_of
from bayes_rs.models.regression import FormulaModel
from bayes_rs.models.seasons import harmonics_term
from bayes_rs.tables.columns import Table
from bayes_rs.tables.rows import Rows

type Lag = Annotated[int, Field(ge=1, le=53)]

OWN = " in the variance"


@dataclass(frozen=True, repr=False)
class Options(FormulaModel):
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
        """With no `ar`, the errors carry a trend, and waves stand for any season."""
        if self.trend != "auto" or self.ar:
            return replace(self, trend=self.trend is True)
        season = harmonics_term(self.parsed, self.rows(data))
        return replace(self, formula=self.formula + season, trend=True)

    @property
    def power(self) -> Power:
        """The response's lambda."""
        response = self.parsed.response
        return 0.0 if response.function == "log" else power_of(response)

    def lambdas(self, values: Mapping[str, Any], priors: Priors) -> dict[str, Any]:
        """Each estimated lambda by its name, from tensors or from draws."""
        named = {str(self.power): values["lambda_y"]} if "lambda_y" in priors else {}
        for name, suffix in (("lambda_x", ""), ("lambda_z", OWN)):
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

    def terms(self, rows: Rows) -> Terms:
        return Terms.of(self.parsed, rows)

    def variance_terms(self, rows: Rows) -> Terms:
        """Each has its own lambda, as in equation 7, unless it names one of the mean's."""
        spread = Terms.of(self.variance_formula, rows)
        shared = [self.power, *self.terms(rows).estimated]
        own = {
            i: power + OWN
            for i, power in spread.powers.items()
            if isinstance(power, str)
            and not (power in shared and spread.X.columns[i].factors[0].literals(1))
        }
        return replace(spread, powers=spread.powers | own)

    def typical(self, rows: Rows) -> float:
        """The outcome's geometric mean."""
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
        found = {}
        for name, formula, terms in (
            ("X", self.parsed, self.terms(rows)),
            ("Z", self.variance_formula, self.variance_terms(rows)),
        ):
            if set(formula.variables) & set(columns):
                found[name] = terms.linked(formula, rows, columns)
        return found
