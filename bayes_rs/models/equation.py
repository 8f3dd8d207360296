"""The expected outcome of one equation, as its terms move it away from what was fitted."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_rs.core.composite import outcome_name
from bayes_rs.core.expectation import AS_FITTED, Expectation, Setting
from bayes_rs.core.inference import Inference, expectation_of
from bayes_rs.formulas.expressions import Expression
from bayes_rs.formulas.formula import Formula
from bayes_rs.formulas.regressors import Regressors, Shape
from bayes_rs.tables.coverage import final_figures
from bayes_rs.tables.rows import Edit, Rows
from bayes_rs.tables.totals import AMOUNT, add_up_in_blocks, sums_into

type Column = np.ndarray | Shape
"""A column's values in some rows. Those of gradual() and fading() follow from a half-life."""


@dataclass(frozen=True, eq=False)
class Terms:
    """A formula's columns and offsets in the fitted rows, with draws of their coefficients."""

    formula: Formula
    rows: Rows
    beta: Any
    """Draws by columns. None if there is no column."""
    half_life: Any = None
    """Draws by the columns that have a shape."""
    by_group: Mapping[int, np.ndarray] = field(default_factory=dict)
    """For a column whose coefficient differs by group: draws by groups of their departures."""
    by_row: Mapping[int, np.ndarray] = field(default_factory=dict)
    """For one whose coefficient moves over time: the kept draws by rows of its departure."""
    part: str = ""
    """What they act on, where an equation has several sets of terms."""
    traffic: Collection[int] = ()
    """In a model of traffic and risk, the columns and offsets that are of traffic."""

    @cached_property
    def X(self) -> Regressors:
        return self.formula.regressors(self.rows)

    @cached_property
    def labels(self) -> list[str]:
        """Return the columns' labels, as the table of effects names them."""
        return [f"{label} on {self.part}" if self.part else label for label in self.X.labels]

    def as_written(self, i: int) -> str:
        """Return a column's label, where a build-up that was added has that of its plain term."""
        return dict(self.formula.build_ups).get(self.labels[i], self.labels[i])

    @cached_property
    def factors(self) -> list[tuple[Expression, ...]]:
        """Return the factors of each column, and then of each offset."""
        offsets = [(offset,) for offset in self.formula.offsets]
        return [*(column.factors for column in self.X.columns), *offsets]

    @cached_property
    def fitted(self) -> list[Column]:
        offsets = [offset.numbers(self.rows) for offset in self.formula.offsets]
        columns = zip(self.X.columns, self.X.values.T, strict=True)
        return [*(column.shape or values for column, values in columns), *offsets]

    def touched(self, setting: Setting) -> list[int]:
        """Return the numbers of the columns and offsets that the setting may change."""
        alone = [i for i, label in enumerate(self.labels) if label in setting.columns]
        return sorted({*self._holding(setting), *alone})

    def _holding(self, setting: Setting) -> list[int]:
        keys = set(setting.variables)
        return [i for i, factors in enumerate(self.factors) if any(keys & f.keys for f in factors)]

    def columns(self, setting: Setting, which: np.ndarray) -> dict[int, Column]:
        """Return the columns that the setting changes, in those rows."""
        changed: dict[int, Column] = {}
        if holding := self._holding(setting):
            # Beside the fitted rows, so that levels, lags and shapes are read as they were.
            again = replace(self.rows.take(which), outcome=np.full(len(which), np.nan))
            both, count = replace(self.rows.join(again), edits=setting.variables), len(self.labels)
            terms = {self.X.columns[i].term for i in holding if i < count}
            made = {
                column.label: column.shape or x for column, x in self.formula.columns(both, terms)
            }
            for i in holding:
                whole = made[self.X.labels[i]] if i < count else self.factors[i][0].numbers(both)
                changed[i] = in_rows(whole, slice(len(self.rows), None))
        for i, label in enumerate(self.labels):
            if label in setting.columns:
                values = setting.columns[label](self.X.values[which, i], self.rows)
                changed[i] = np.asarray(values, float) + np.zeros(len(which))
        return changed

    def moves(
        self, changed: Setting, versus: Setting, which: np.ndarray
    ) -> Iterator[tuple[int, Column, Column]]:
        """Yield each column that either setting changes, with its values under both."""
        new, old = self.columns(changed, which), self.columns(versus, which)
        for i in sorted({*new, *old}):
            fitted = in_rows(self.fitted[i], which)
            yield i, new.get(i, fitted), old.get(i, fitted)

    def values(self, i: int, column: Column, draws: Any) -> np.ndarray:
        if not isinstance(column, Shape):
            return column
        return column.at(self.half_life[draws, list(self.X.shapes).index(i)])

    def shift(self, i: int, new: Column, old: Column, which: np.ndarray, draws: Any) -> np.ndarray:
        """Return what one move adds to the sum of the terms: draws by rows, or by 1 if alike."""
        step = difference(self.values(i, new, draws), self.values(i, old, draws))
        if i >= len(self.labels):  # an offset. Traffic that was not measured has not changed
            return np.atleast_2d(np.nan_to_num(step))
        coefficient = self.beta[draws, i, None]
        if i in self.by_group:
            coefficient = coefficient + self.by_group[i][draws][:, self.rows.group[which]]
        if i in self.by_row:
            coefficient = coefficient + self.by_row[i][:, which]
        return coefficient * step

    def is_even(self, i: int, new: Column, old: Column) -> bool:
        """Return whether a move shifts every row alike."""
        if isinstance(new, Shape) or isinstance(old, Shape) or i in {*self.by_group, *self.by_row}:
            return False
        return difference(new, old).shape == (1,)


def in_rows(column: Column, which: np.ndarray | slice) -> Column:
    if isinstance(column, Shape):
        arrays = {name: getattr(column, name)[which] for name in ("level", "ages", "weights")}
        return replace(column, **arrays)
    return column[..., which]


def difference(new: np.ndarray, old: np.ndarray | float) -> np.ndarray:
    """Return new less old, as one value for all rows if only rounding tells them apart."""
    step = new - old
    if (np.ptp(step, axis=-1) <= 1e-14 * (1 + abs(new).max())).all():
        return step.mean(axis=-1, keepdims=True)
    return step


@dataclass(frozen=True, eq=False)
class Equation(Expectation):
    """The expected outcome of terms that add up on its own scale, or on that of its log."""

    rows: Rows
    terms: Sequence[Terms]
    logged: bool
    kept: np.ndarray
    """The numbers of the draws that it works with."""
    fitted: Callable[[], np.ndarray] | None = None
    """Gives the expected outcome as fitted, as the kept draws by rows.

    By default that is the outcome itself: a normal series keeps all of its errors.
    """

    @property
    def draws(self) -> int:
        return len(self.kept)

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for terms in self.terms for name in terms.formula.variables))

    def touches(self, setting: Setting) -> bool:
        return any(terms.touched(setting) for terms in self.terms)

    def in_a_typical_group(self) -> Self:
        return replace(self, terms=[replace(terms, by_group={}) for terms in self.terms])

    def moved(self, fitted: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Return the outcome, once the sum of the terms has shifted."""
        with np.errstate(over="ignore"):
            return fitted * np.exp(shift) if self.logged else fitted + shift

    def on_the_terms_scale(self, outcome: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(outcome, 1e-300)) if self.logged else outcome

    def shift(self, changed: Setting, versus: Setting, which: np.ndarray) -> np.ndarray:
        shifts = (
            terms.shift(*move, which, self.kept)
            for terms in self.terms
            for move in terms.moves(changed, versus, which)
        )
        return sum(shifts, np.zeros((1, 1)))

    @cached_property
    def _final(self) -> np.ndarray:
        return final_figures(self.rows)

    def expected(self, setting: Setting, which: np.ndarray) -> np.ndarray:
        fitted = self._final[None] if self.fitted is None else self.fitted()
        return self.moved(fitted[:, which], self.shift(setting, AS_FITTED, which))

    def affected(self, setting: Setting) -> np.ndarray:
        is_changed, every = np.zeros(len(self.rows), bool), np.arange(len(self.rows))
        for terms in self.terms:
            for i, new, old in terms.moves(setting, AS_FITTED, every):
                gaps = terms.values(i, new, 0) - terms.values(i, old, 0)
                is_changed |= np.atleast_2d(abs(gaps) > 0).any(axis=0)
        return is_changed

    def percent(
        self, changed: Setting, versus: Setting, which: np.ndarray, by: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the % change, at once and for every draw if every row's logarithm shifts alike."""
        if self.logged and by is None and (shift := self._even(changed, versus, which)) is not None:
            with np.errstate(over="ignore"):
                return 100 * np.expm1(shift)
        return super().percent(changed, versus, which, by)

    def mean_shift(
        self, changed: Setting, versus: Setting, which: np.ndarray, by: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the mean shift over those rows, which in logs is of the geometric mean."""
        if by is None and (shift := self._even(changed, versus, which)) is not None:
            return shift
        into = sums_into(np.zeros(len(which), int) if by is None else by)
        total = add_up_in_blocks(
            lambda block: self.shift(changed, versus, which[block]), self.draws, into
        )
        return total[:, 0] / len(which) if by is None else total / np.maximum(np.bincount(by), 1)

    def _even(self, changed: Setting, versus: Setting, which: np.ndarray) -> np.ndarray | None:
        """Return every draw of the shift, if that is the same in all of those rows."""
        moves = [
            (terms_of, move)
            for terms_of in self.terms
            for move in terms_of.moves(changed, versus, which)
        ]
        if not all(terms.is_even(*move) for terms, move in moves):
            return None
        shift = sum(
            (terms_of.shift(*move, which, slice(None)) for terms_of, move in moves),
            np.zeros((1, 1)),
        )
        return shift[:, 0] if len(shift) > 1 else None


# The expected outcome of several equations, where one's outcome is a later one's regressor.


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
    def product_of(
        cls, inference: Inference, parts: Sequence[str], name: str | None = None
    ) -> Self:
        """Return the product of the equations that `parts` names, under the given `name`."""
        made = {outcome_name(part.model): part for part in inference.parts.values()}
        factors = [outcome_name(inference.parts[part].model) for part in parts]
        needed = set(factors)
        for outcome, fit in reversed(made.items()):
            needed |= set(fit.model.inputs) if outcome in needed else set()
        equations: dict[str, Any] = {
            outcome: expectation_of(fit) for outcome, fit in made.items() if outcome in needed
        }
        fewest = min((equation.kept for equation in equations.values()), key=len)
        equations = {
            outcome: equation if equation.fitted else replace(equation, kept=fewest)
            for outcome, equation in equations.items()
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
            dict.fromkeys(
                name for equation in self.equations.values() for name in equation.variables
            )
        )

    @property
    def terms(self) -> list[Terms]:
        """Return every equation's terms, with those of the multiplied equations first."""
        order = dict.fromkeys([*self.factors, *self.equations])
        return [terms for outcome in order for terms in self.equations[outcome].terms]

    def touches_a_link(self, setting: Setting) -> bool:
        """Return whether it changes an outcome that is another equation's regressor."""
        links = set(self.variables) & set(self.equations)
        return any(self.equations[outcome].touches(setting) for outcome in links)

    def expected(self, setting: Setting, which: np.ndarray) -> np.ndarray:
        times, outcomes = self.rows.time[which], {}
        for outcome, equation in self.equations.items():
            passed_on = self.linked and outcome in self.variables and equation.touches(setting)
            if passed_on or outcome in self.factors:
                places = pd.Index(equation.rows.time).get_indexer(times)
                outcomes[outcome] = equation.expected(setting, places[places >= 0])
            if passed_on:
                edit = _in_periods(times[places >= 0], outcomes[outcome])
                setting = passing_on(setting, outcome, edit)
        return math.prod((outcomes[name] for name in self.factors), start=np.ones((1, 1)))

    def affected(self, setting: Setting) -> np.ndarray:
        times = [
            equation.rows.time[equation.affected(setting)] for equation in self.equations.values()
        ]
        return np.isin(self.rows.time, np.concatenate(times))


def _in_periods(times: np.ndarray, draws: np.ndarray) -> Edit:
    """Return an edit that gives a column those draws in those periods, kept above 0."""

    def edit(values: np.ndarray, rows: Rows) -> np.ndarray:
        at = pd.Index(times).get_indexer(rows.time)
        return np.where(at >= 0, np.maximum(draws[:, at], 1e-9 * values), values)

    return edit if len(times) else lambda values, rows: values


def passing_on(setting: Setting, name: str, edit: Edit) -> Setting:
    """Return a setting with an edit of a variable, made before any that it has already."""
    then: Callable[..., Any] = setting.variables.get(name, lambda values, rows: values)
    variables = {**setting.variables, name: lambda values, rows: then(edit(values, rows), rows)}
    return replace(setting, variables=variables)
