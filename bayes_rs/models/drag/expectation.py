"""The expected outcome of a Box-Cox equation, and of a DRAG system of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_rs.core.expectation import Setting, set_to
from bayes_rs.core.inference import Inference
from bayes_rs.kernels import box_cox
from bayes_rs.models import equation
from bayes_rs.models.chain import Chain, passing_on
from bayes_rs.models.drag.options import Options
from bayes_rs.models.drag.terms import Terms
from bayes_rs.models.equation import Column, Equation, difference
from bayes_rs.tables.totals import add_up_in_blocks, sums_into


@dataclass(frozen=True, eq=False, kw_only=True)
class TransformedTerms(equation.Terms):
    """`beta` and `lambdas` go with the scaled columns, which have one more for each presence."""

    scaled: Terms
    lambdas: list[Any]

    @cached_property
    def _places(self) -> list[int]:
        return [k for k in range(len(self.lambdas)) if k not in self.scaled.present.values()]

    @cached_property
    def labels(self) -> list[str]:
        return [self.scaled.X.labels[k] for k in self._places]

    def shift(self, i: int, new: Column, old: Column, which: np.ndarray, draws: Any) -> np.ndarray:
        k, beta = self._places[i], self.beta[draws]
        ends = self.values(i, new, draws), self.values(i, old, draws)
        if k not in self.scaled.powers:
            return beta[:, [k]] * difference(*ends)
        power = np.broadcast_to(self.lambdas[k], len(self.beta))[draws, None]

        def term(x: np.ndarray) -> np.ndarray:
            x = difference(x, 0.0)
            if (x < 0 if k in self.scaled.present else x <= 0).any():
                self.rows.take(which).refuse(
                    x + np.zeros(len(which)) <= 0,
                    f"{self.labels[i]} cannot be transformed: it is 0 or negative",
                    "Keep it above 0.",
                )
            ratio = np.where(x > 0, x / self.scaled.typical[k], 1.0)
            amount = beta[:, [k]] * box_cox.transform(ratio, power)
            if k in self.scaled.present:
                return amount + beta[:, [self.scaled.present[k]]] * (x > 0)
            return amount

        return term(ends[0]) - term(ends[1])

    def is_even(self, i: int, new: Column, old: Column) -> bool:
        """Never, as far as the outcome goes: a % change depends on the level that it is from."""
        return False


@dataclass(frozen=True, eq=False, kw_only=True)
class BoxCoxEquation(Equation):
    """Each row keeps its error. Beyond the transform's range, the outcome is capped."""

    power: np.ndarray
    """Every draw of the response's lambda."""
    unit: float
    """The outcome's geometric mean."""

    def moved(self, fitted: np.ndarray, shift: np.ndarray) -> np.ndarray:
        if not shift.any():
            return fitted
        power = self.power[self.kept, None]
        transformed = box_cox.transform(fitted / self.unit, power)
        return self.unit * box_cox.inverse(transformed + shift, power)

    def on_the_terms_scale(self, outcome: np.ndarray) -> np.ndarray:
        return box_cox.transform(
            np.maximum(outcome / self.unit, 1e-12), self.power[self.kept, None]
        )

    def typical_ratio(self, changed: Setting, versus: Setting) -> np.ndarray:
        """The outcome's multiplier, where under `versus` it is at its geometric mean."""

        def ratios(block: np.ndarray) -> np.ndarray:
            return box_cox.inverse(self.shift(changed, versus, block), self.power[self.kept, None])

        return add_up_in_blocks(ratios, self.draws, sums_into(np.zeros(len(self.rows), int)))[
            :, 0
        ] / len(self.rows)


def expectation(model: Options, inference: Inference) -> BoxCoxEquation:
    rows, draws, scaled = inference.rows, inference.draws(), model.terms(inference.rows)
    named = model.lambdas(draws, inference.priors)
    terms = TransformedTerms(
        model.parsed,
        rows,
        draws.get("beta_scaled"),
        draws.get("half_life"),
        scaled=scaled,
        lambdas=scaled.lambdas(named),
    )
    power = np.broadcast_to(named.get(str(model.power), model.power), len(draws["sigma"]))
    kept = inference.kept(inference.affordable(len(rows)))
    return BoxCoxEquation(rows, [terms], True, kept, power=power, unit=model.typical(rows))


class System(Chain):
    def typical_ratio(self, changed: Setting, versus: Setting) -> np.ndarray:
        """Each equation passes its multiplier on, from its own outcome's geometric mean."""
        product = np.ones(self.draws)
        own: Any
        for outcome, own in self.equations.items():
            ratio = own.typical_ratio(changed, versus)
            if outcome in self.factors:
                product = product * ratio
            if self.linked and outcome in self.variables and own.touches(changed):
                moved = own.unit * np.maximum(ratio, 1e-9)[:, None]
                changed = passing_on(changed, outcome, set_to(moved))
                versus = passing_on(versus, outcome, set_to(own.unit))
        return product
