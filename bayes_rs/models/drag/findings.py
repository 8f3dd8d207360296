"""What a fitted Box-Cox equation shows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.core.expectation import Setting, set_to
from bayes_rs.core.findings import Check, Decomposition, Effect, Topic, Words, worth_knowing
from bayes_rs.core.inference import Inference, effects_of
from bayes_rs.core.pointwise import by_draw
from bayes_rs.core.predictive import fitted_curve
from bayes_rs.engine.kernels import box_cox
from bayes_rs.models import equation
from bayes_rs.models.drag.options import BoxCoxOptions, ScaledTerms
from bayes_rs.models.effects import Measured, distinct, measured, term_effects
from bayes_rs.models.equation import Chain, Column, Equation, difference, passing_on
from bayes_rs.tables.totals import add_up_in_blocks, sums_into
from bayes_rs.wording import in_words

# The expected outcome of a Box-Cox equation, and of a DRAG system of them.


@dataclass(frozen=True, eq=False, kw_only=True)
class TransformedTerms(equation.Terms):
    """The terms of a Box-Cox equation with their draws.

    `beta` and `lambdas` go with the scaled columns, which have one more for each presence.
    """

    scaled: ScaledTerms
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
        """Return False, since a % change depends on the level that it is from."""
        return False


@dataclass(frozen=True, eq=False, kw_only=True)
class BoxCoxEquation(Equation):
    """The expected outcome of a Box-Cox equation.

    Each row keeps its error. Beyond the transform's range, the outcome is capped.
    """

    power: np.ndarray
    """Every draw of the response's lambda."""
    unit: float
    """The outcome's geometric mean."""
    is_at_typical_values = True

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
        """Return the outcome's multiplier, where under `versus` it is at its geometric mean."""

        def ratios(block: np.ndarray) -> np.ndarray:
            return box_cox.inverse(self.shift(changed, versus, block), self.power[self.kept, None])

        into = sums_into(np.zeros(len(self.rows), int))
        return add_up_in_blocks(ratios, self.draws, into)[:, 0] / len(self.rows)


class SystemExpectation(Chain):
    """The expected outcome of a DRAG system."""

    is_at_typical_values = True

    def typical_ratio(self, changed: Setting, versus: Setting) -> np.ndarray:
        """Return the system's multiplier at typical values.

        Each equation passes its multiplier on, from its own outcome's geometric mean.
        """
        product = np.ones(self.draws)
        equation: Any
        for outcome, equation in self.equations.items():
            ratio = equation.typical_ratio(changed, versus)
            if outcome in self.factors:
                product = product * ratio
            if self.linked and outcome in self.variables and equation.touches(changed):
                moved = equation.unit * np.maximum(ratio, 1e-9)[:, None]
                changed = passing_on(changed, outcome, set_to(moved))
                versus = passing_on(versus, outcome, set_to(equation.unit))
        return product


# Follow each regressor through a DRAG system, directly and by way of exposure.


def system_effects(
    inference: Inference, targets: Mapping[str, Sequence[str]], exposure: str
) -> list[Effect]:
    """Return the effects on each target, a product of some equations; then each equation's own."""
    every = []
    for outcome, parts in targets.items():
        for measure in measured(SystemExpectation.product_of(inference, parts, outcome)):
            every += [replace(effect, outcome=outcome) for effect in _on_target(measure, exposure)]
    for part in inference.parts.values():
        # A term that is alone in holding its variable goes by the variable's name.
        effects = effects_of(part)
        rises = {e.term: e.cause.name for e in effects if e.cause and e.cause.kind == "rise"}
        names = [rises.get(term, term) for term in dict.fromkeys(e.term for e in effects)]
        for effect in effects:
            name = rises.get(effect.term, effect.term)
            term = name if names.count(name) == 1 else effect.term
            subject = "" if targets else effect.subject
            every.append(replace(effect, term=term, outcome=part.rows.name, subject=subject))
    return distinct(every)


def _on_target(measure: Measured, exposure: str) -> Iterator[Effect]:
    system, name = measure.expectation, measure.quantity.column.variable
    name = measure.quantity.term if measure.quantity.whole else name
    for effect in measure.effects():
        if effect.measure == "percent_if_present":
            yield replace(effect, term=f"{name} > 0", measure="percent_change")
        elif effect.measure == "percent_change" and exposure and system.touches_a_link(measure.off):
            direct = replace(measure, expectation=replace(system, linked=False))
            alone = direct.sized(*measure.standard_change(), "direct")
            through = 100 * ((100 + effect.draws) / (100 + alone.draws) - 1)
            yield replace(effect, term=name, through=exposure, indirect=through)
            yield replace(alone, term=name)
            yield replace(alone, term=name, measure="percent_through_exposure", draws=through)
        else:
            yield replace(
                effect, term=name if effect.term == measure.quantity.term else effect.term
            )


# What a fitted Box-Cox equation shows.


class BoxCoxResults(BoxCoxOptions):
    """What a fitted Box-Cox equation gives. `model.py` has its priors and equations."""

    def effects(self, inference: Inference) -> list[Effect]:
        return term_effects(inference)

    def checks(self, inference: Inference, words: Words) -> Iterator[Check]:
        return transform_checks(inference, words)

    def expectation(self, inference: Inference) -> BoxCoxEquation:
        rows, draws, scaled = inference.rows, inference.draws(), self.terms(inference.rows)
        named = self.lambdas(draws, inference.priors)
        terms = TransformedTerms(
            self.parsed,
            rows,
            draws.get("beta_scaled"),
            draws.get("half_life"),
            scaled=scaled,
            lambdas=scaled.lambdas(named),
        )
        power = np.broadcast_to(named.get(str(self.power), self.power), len(draws["sigma"]))
        kept = inference.kept(inference.max_draws_in_memory(len(rows)))
        return BoxCoxEquation(rows, [terms], True, kept, power=power, unit=self.typical(rows))

    def components(self, inference: Inference) -> dict[str, np.ndarray]:
        return {"trend": self.decomposition(inference, 1000).trend}

    def decomposition(self, inference: Inference, draws: int) -> Decomposition:
        """Return the fitted series' trend.

        A trend in the errors is a part of the expected outcome. Autoregressive ones are chance.
        """
        if not self.trend:
            return Decomposition(fitted_curve(inference, draws))
        rng = inference.rng("states")

        def with_trend(dist: Any) -> np.ndarray:
            trend = dist.system.signal(dist.system.draw_states(dist.e, rng))
            return dist.to_data_scale(dist.mean + dist.scale * trend)

        return Decomposition(inference.collect(with_trend, draws))

    def design_matrix(self, inference: Inference) -> pd.DataFrame:
        terms, named = self.terms(inference.rows), self.lambdas(inference.draws(), inference.priors)
        return pd.DataFrame(
            terms.at({n: x.mean() for n, x in named.items()}), columns=terms.X.labels
        )


def transform_checks(inference: Inference, words: Words) -> Iterator[Check]:
    """Yield the checks of one Box-Cox equation, or of all those of a system."""
    vague: list[str] = []
    for part, fitted in inference.equations.items():
        equation: Any = fitted.model
        lambdas = equation.lambdas(fitted.draws(), fitted.priors)
        vague += [name for name, values in lambdas.items() if values.std() > 0.7]
        replicated = by_draw(fitted, "posterior_predictive") / equation.typical(fitted.rows)
        if (outside := np.mean((replicated == 0) | (replicated >= box_cox.LIMIT))) > 0.001:
            yield worth_knowing(
                "Range of the transform" + (f" ({words.name(fitted.rows.name)})" if part else ""),
                f"{outside:.1%} of simulated values fall outside the transform's range, and are "
                f"set to 0 or to {box_cox.LIMIT:g} times the typical value.",
                "the means of forecasts",
                "Quote medians.",
            )
    if vague:
        names = in_words(map(words.name, dict.fromkeys(vague)))
        yield worth_knowing(
            "Shape of an effect",
            f"The data say little about how the effect of {names} bends, as is usual for a small "
            "effect or a narrow range.",
            "scenarios far from the usual values, and not the effects quoted here",
            f"For those, fix its lambda, as in bc({vague[0]}, 0).",
            Topic.NONE,
        )
