"""The expected outcome of several equations, where one's outcome is a later one's regressor."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_rs.core.abilities import expectation_of
from bayes_rs.core.composite import outcome_name
from bayes_rs.core.expectation import Expectation, Setting
from bayes_rs.core.inference import Inference
from bayes_rs.models.equation import Equation, Terms
from bayes_rs.tables.rows import Edit, Rows
from bayes_rs.tables.totals import AMOUNT


@dataclass(frozen=True, eq=False)
class Chain(Expectation):
    """The product of some equations' outcomes, in the periods that all of those were fitted to."""

    rows: Rows
    equations: Mapping[str, Equation]
    """Those and the ones that they rest on, in order, by the name of each one's outcome."""
    factors: Sequence[str]
    """The outcomes that are multiplied."""
    linked: bool = True
    """Whether a change in one's outcome is passed on. If not, effects are the direct ones."""

    @classmethod
    def of(cls, inference: Inference, parts: Sequence[str], name: str | None = None) -> Self:
        """`parts` names the equations to multiply, and `name` their product."""
        made = {outcome_name(own.model): own for own in inference.parts.values()}
        factors = [outcome_name(inference.parts[part].model) for part in parts]
        needed = set(factors)
        for outcome, own in reversed(made.items()):
            needed |= set(own.model.inputs) if outcome in needed else set()
        equations: dict[str, Any] = {
            outcome: expectation_of(own) for outcome, own in made.items() if outcome in needed
        }
        fewest = min((own.kept for own in equations.values()), key=len)
        equations = {
            outcome: own if own.fitted else replace(own, kept=fewest)
            for outcome, own in equations.items()
        }
        rows = inference.rows
        for outcome in factors:
            rows = rows.take(np.isin(rows.time, equations[outcome].rows.time))
        if name not in (None, rows.name):  # a product of several is a count of victims
            rows = replace(rows, measures=(name,), kind=AMOUNT)
        return cls(rows, equations, factors)

    @property
    def draws(self) -> int:
        return self.equations[self.factors[0]].draws

    @property
    def variables(self) -> list[str]:
        return list(
            dict.fromkeys(name for own in self.equations.values() for name in own.variables)
        )

    @property
    def terms(self) -> list[Terms]:
        """Those of the equations that are multiplied come first."""
        order = dict.fromkeys([*self.factors, *self.equations])
        return [terms for outcome in order for terms in self.equations[outcome].terms]

    def touches_a_link(self, setting: Setting) -> bool:
        """Whether it changes an outcome that is another equation's regressor."""
        links = set(self.variables) & set(self.equations)
        return any(self.equations[outcome].touches(setting) for outcome in links)

    def expected(self, setting: Setting, which: np.ndarray) -> np.ndarray:
        times, outcomes = self.rows.time[which], {}
        for outcome, equation in self.equations.items():
            passed_on = self.linked and outcome in self.variables and equation.touches(setting)
            if passed_on or outcome in self.factors:
                own = pd.Index(equation.rows.time).get_indexer(times)
                outcomes[outcome] = equation.expected(setting, own[own >= 0])
            if passed_on:
                edit = _in_periods(times[own >= 0], outcomes[outcome])
                setting = passing_on(setting, outcome, edit)
        return math.prod((outcomes[name] for name in self.factors), start=np.ones((1, 1)))

    def affected(self, setting: Setting) -> np.ndarray:
        times = [own.rows.time[own.affected(setting)] for own in self.equations.values()]
        return np.isin(self.rows.time, np.concatenate(times))


def _in_periods(times: np.ndarray, draws: np.ndarray) -> Edit:
    """Gives a column those draws in those periods. An outcome at its floor of 0 has no log."""

    def edit(values: np.ndarray, rows: Rows) -> np.ndarray:
        at = pd.Index(times).get_indexer(rows.time)
        return np.where(at >= 0, np.maximum(draws[:, at], 1e-9 * values), values)

    return edit if len(times) else lambda values, rows: values


def passing_on(setting: Setting, name: str, edit: Edit) -> Setting:
    """With an edit of a variable, that comes before any which the setting has for it."""
    then: Callable[..., Any] = setting.variables.get(name, lambda values, rows: values)
    variables = {**setting.variables, name: lambda values, rows: then(edit(values, rows), rows)}
    return replace(setting, variables=variables)
