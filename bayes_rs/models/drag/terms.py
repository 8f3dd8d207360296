"""Regressors that may be Box-Cox transformed, each divided by its geometric mean first.

Without that division a change of lambda changes every coefficient's scale: the priors then decide
lambda, and the sampler crawls.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_rs.core import graph
from bayes_rs.deferred import Tensor, pt
from bayes_rs.formulas.expressions import Expression
from bayes_rs.formulas.formula import Formula
from bayes_rs.formulas.regressors import Regressor, Regressors
from bayes_rs.kernels import box_cox
from bayes_rs.tables.rows import Rows

type Power = float | str
"""A lambda's fixed value, or the name under which it is estimated."""


def power_of(factor: Expression) -> Power:
    """From `bc(x)`, `bc(x, 0.5)` or `bc(x, 'shared')`."""
    given = factor.literals(1)
    if not given:
        return factor.argument().text
    return given[0] if isinstance(given[0], str) else float(given[0])


@dataclass(frozen=True, eq=False)
class Terms:
    X: Regressors
    """log(x / geometric mean) for a bc() term, 0 where x is 0; any other column as it is."""
    powers: dict[int, Power]
    typical: np.ndarray
    """Each bc() column's geometric mean over its positive values; 1 for other columns."""
    present: dict[int, int]
    """For a bc() column that has zeros, the column that says whether it is above 0."""

    @classmethod
    def of(cls, formula: Formula, rows: Rows) -> Terms:
        raw = formula.regressors(rows)
        found: list[tuple[Regressor, np.ndarray]] = []
        powers, typical, present = {}, [], {}
        for i, column in enumerate(raw.columns):
            x, fitted = raw.values[..., i], raw.fitted[:, i]
            if column.function != "bc":
                found.append((column, x))
                typical.append(1.0)
                continue
            name, quasi = column.factors[0].argument().text, bool((fitted == 0).any())
            rows.refuse(
                x < 0 if quasi else x <= 0,
                f"bc() cannot transform {name}: it is negative, or 0 as it never was when fitted,",
                "Leave it out of bc(), or measure it from a lower origin.",
            )
            mean = float(np.exp(np.log(fitted[fitted > 0]).mean())) if fitted.any() else 1.0
            powers[len(found)] = power_of(column.factors[0])
            found.append(
                (replace(column, label=f"bc({name})"), np.log(np.where(x > 0, x / mean, 1)))
            )
            typical.append(mean)
            if quasi:
                present[len(found) - 1] = len(found)
                factor = Expression.column(f"{name} > 0")
                found.append(
                    (Regressor(factor.text, column.term, (factor,)), (x > 0).astype(float))
                )
                typical.append(1.0)
        return cls(Regressors.stack(found, rows), powers, np.array(typical), present)

    @property
    def estimated(self) -> list[str]:
        return list(dict.fromkeys(p for p in self.powers.values() if isinstance(p, str)))

    def lambdas(self, named: Mapping[str, Any]) -> list[Any]:
        """Each column's lambda: 0 for a column that is not transformed."""
        powers = (self.powers.get(i, 0.0) for i in range(len(self.typical)))
        return [named[power] if isinstance(power, str) else power for power in powers]

    def tensors(self, name: str, named: Mapping[str, Tensor]) -> tuple[list[Tensor], Tensor]:
        """The transformed columns, and their lambdas."""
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
        """Whether a parameter changes its values."""
        return isinstance(self.powers.get(column), str) or column in self.X.shapes

    def linked(self, formula: Formula, rows: Rows, columns: Mapping[str, Tensor]) -> Tensor:
        """`X` as a PyTensor graph of these columns of the table."""
        found = []
        for i, column in enumerate(self.X.columns):
            if not any(set(factor.variables) & set(columns) for factor in column.factors):
                found.append(pt.as_tensor(self.X.values[:, i]))
            elif i in self.powers:
                x = column.factors[0].tensor(rows, columns)
                found.append(pt.log(pt.switch(x > 0, x / self.typical[i], 1.0)))
            else:
                found.append(formula.column_tensor(column, rows, columns))
        return pt.stack(found, axis=1)

    def at(self, named: Mapping[str, float]) -> np.ndarray:
        """The transformed columns at given lambdas."""
        values, lambdas = self.X.values.copy(), self.lambdas(named)
        for i in self.powers:
            values[:, i] = box_cox.transform(np.exp(values[:, i]), lambdas[i])
        return values

    @property
    def origins(self) -> np.ndarray:
        """Where each column's share of the constant goes: row 0 is the intercept, then columns."""
        matrix = np.zeros((len(self.typical) + 1, len(self.typical)))
        for i in self.powers:
            matrix[self.present[i] + 1 if i in self.present else 0, i] = 1
        return matrix
