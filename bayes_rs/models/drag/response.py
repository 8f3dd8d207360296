"""How a Box-Cox equation's outcome answers to each regressor, at their typical values."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_rs.core.findings import Cause, Effect
from bayes_rs.kernels import box_cox
from bayes_rs.models.drag.terms import Terms
from bayes_rs.models.effects import standard_change
from bayes_rs.models.interventions import Scale, affordable, avoided, shaped_effects, shaped_sets
from bayes_rs.tables.rows import Rows


@dataclass(frozen=True, eq=False)
class Response:
    rows: Rows
    terms: Terms
    beta: Any
    lambdas: list[Any]
    power: Any
    unit: float
    half_life: Any

    @property
    def scale(self) -> Scale:
        def without(shift: np.ndarray, kept: slice) -> np.ndarray:
            power = np.broadcast_to(self.power, len(self.beta))[kept, None]
            seen = box_cox.transform(self.rows.outcome / self.unit, power)
            return self.unit * box_cox.inverse(seen - shift, power)

        return Scale(lambda shift: 100 * (box_cox.inverse(shift, self.power) - 1), without, "%")

    def to_rise(self, columns: list[int], ratio: Any) -> np.ndarray:
        """The outcome's multiplier when the variable in these columns is multiplied by `ratio`."""
        X, shift = self.terms.X, np.zeros(np.shape(ratio))
        for i in columns:
            if X.kinds[i] == "box_cox":
                step = box_cox.transform(ratio, self.lambdas[i])
            else:
                step = np.log(ratio) if X.kinds[i] == "log" else (ratio - 1) * X.means[i]
            shift = shift + self.beta[:, i] * step
        return box_cox.inverse(shift, self.power)

    def holding(self, variable: str) -> list[int]:
        return [i for i, column in enumerate(self.terms.X.columns) if column.variable == variable]

    def to_standard_change(self, columns: list[int]) -> tuple[Cause, np.ndarray]:
        """The change in these columns' variable, and the outcome's multiplier."""
        X = self.terms.X
        relative = [i for i in columns if X.kinds[i] in ("log", "box_cox")]
        i = (relative or columns)[0]
        cause, step = standard_change(X.columns[i], X.kinds[i], self.rows)
        if relative:
            return cause, self.to_rise(columns, np.array(1.1))
        return cause, box_cox.inverse(self.beta[:, i] * step, self.power)

    def factors(self) -> dict[str, tuple[Cause, np.ndarray]]:
        """The same for each variable or dummy, through all the terms that hold it."""
        X = self.terms.X
        return {
            column.variable: self.to_standard_change(self.holding(column.variable))
            for column, kind in zip(X.columns, X.kinds, strict=True)
            if kind != "harmonic"
        }

    def effects(self) -> list[Effect]:
        """Table 2 of the paper. A quasi-dummy has two rows: being present, and the amount."""
        found, X, rows = [], self.terms.X, self.rows
        sets = shaped_sets(X)
        for i, (column, kind) in enumerate(zip(X.columns, X.kinds, strict=True)):
            if i in sets:
                found += shaped_effects(X, sets[i], self.beta, self.half_life, rows, self.scale, {})
            if kind == "harmonic" or any(i in columns for columns in sets.values()):
                continue
            cause, multiplier = self.to_standard_change([i])
            term, measure = column.label, "percent_change"
            if i in self.terms.present.values():
                term, measure = X.labels[i - 1], "percent_if_present"
                cause = Cause("presence", X.columns[i - 1].variable)
            if kind in ("log", "box_cox"):
                found.append(Effect(term, "elasticity", self.beta[:, i]))
            effect = Effect(
                term, measure, 100 * (multiplier - 1), "%", subject=rows.name, cause=cause
            )
            if len(self.holding(column.variable)) > 1:
                effect = replace(effect, scope=("term_alone",))
            found.append(effect)
            if kind in ("indicator", "phased", "ramp") and measure == "percent_change":
                kept = affordable(len(self.beta), rows)
                without = self.scale.without(self.beta[kept, i, None] * X.values[:, i], kept)
                found += avoided(column, X.values[:, i], rows, without)
        return found
