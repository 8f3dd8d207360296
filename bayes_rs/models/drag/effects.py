"""How a Box-Cox equation's outcome answers to each regressor, at their typical values."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_rs.core.effect import Effect
from bayes_rs.kernels import box_cox
from bayes_rs.models.drag.terms import Terms
from bayes_rs.models.regression import avoided, standard_change
from bayes_rs.tables.rows import Rows


@dataclass(frozen=True, eq=False)
class Response:
    rows: Rows
    terms: Terms
    beta: Any
    lambdas: list[Any]
    power: Any
    unit: float

    def to_rise(self, i: int, ratio: Any) -> np.ndarray:
        """The outcome's multiplier when column i's variable is multiplied by `ratio`."""
        kind, X = self.terms.X.kinds[i], self.terms.X
        if kind == "box_cox":
            step = box_cox.transform(ratio, self.lambdas[i])
        else:
            step = np.log(ratio) if kind == "log" else (ratio - 1) * X.means[i]
        return box_cox.inverse(self.beta[:, i] * step, self.power)

    def to_variable(self, name: str, ratio: np.ndarray) -> np.ndarray:
        """The same for a variable, through each term that holds it alone."""
        multiplier = np.ones_like(ratio)
        for i, column in enumerate(self.terms.X.columns):
            if column.variable == name:
                multiplier = multiplier * self.to_rise(i, ratio)
        return multiplier

    def factors(self) -> dict[str, tuple[str, np.ndarray]]:
        """For each variable or dummy: its standard change in words, and the multiplier."""
        found = {}
        for i, (column, kind) in enumerate(
            zip(self.terms.X.columns, self.terms.X.kinds, strict=True)
        ):
            if kind != "harmonic":
                cause, step = standard_change(column, kind, self.rows)
                relative = kind in ("log", "box_cox")
                shifted = box_cox.inverse(self.beta[:, i] * step, self.power)
                found[column.variable] = (
                    cause,
                    self.to_rise(i, np.array(1.1)) if relative else shifted,
                )
        return found

    def effects(self) -> list[Effect]:
        """Table 2 of the paper. A quasi-dummy has two rows: being present, and the amount."""
        found, X, rows, factors = [], self.terms.X, self.rows, self.factors()
        for i, (column, kind) in enumerate(zip(X.columns, X.kinds, strict=True)):
            if kind == "harmonic":
                continue
            cause, multiplier = factors[column.variable]
            term, measure = column.label, "percent_change"
            if i in self.terms.present.values():
                term, measure = X.labels[i - 1], "percent_if_present"
                cause = f"Having a typical amount of {X.columns[i - 1].variable}, against none,"
            if kind in ("log", "box_cox"):
                found.append(Effect(term, "elasticity", self.beta[:, i]))
            sentence = f"{cause} goes with a change in {rows.name} of {{}}."
            found.append(Effect(term, measure, 100 * (multiplier - 1), sentence, "%"))
            if kind in ("indicator", "ramp") and measure == "percent_change":
                power = np.reshape(self.power, (-1, 1))
                z = (
                    box_cox.transform(rows.outcome / self.unit, power)
                    - self.beta[:, [i]] * X.values[:, i]
                )
                found += avoided(
                    column, X.values[:, i], rows, self.unit * box_cox.inverse(z, power)
                )
        return found
