"""What each term does to the outcome. Every effect is a contrast of the family's `Expectation`."""

from __future__ import annotations

import ast
import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.core.expectation import AS_FITTED, Setting, set_to
from bayes_rs.core.findings import Cause, Effect, Finding, Scope
from bayes_rs.core.inference import Inference, expectation_of
from bayes_rs.errors import InputError
from bayes_rs.formulas.expressions import Expression
from bayes_rs.formulas.regressors import Regressor, RegressorKind, kind_of
from bayes_rs.models.equation import Terms
from bayes_rs.tables.columns import as_names
from bayes_rs.tables.names import natural_order
from bayes_rs.tables.rows import Edit, Rows

# What a table of effects is about: each column of the design, and each variable in several terms.
#
# For each, this finds the two settings of the regressors that its effect compares.

type Pair = tuple[Setting, Setting]
"""A change, and what it is measured from."""


@dataclass(frozen=True, eq=False)
class Quantity:
    """A column of the design, or a variable in several terms, whose effect is measured."""

    term: str
    """Its name in the table."""
    column: Regressor
    kind: RegressorKind
    """A "box_cox" one is any that is not a logarithm, and is quoted for a rise of 10%."""
    values: np.ndarray
    terms: Terms
    """The first that hold it."""
    edited: Callable[[Edit], Setting]
    """The setting in which its values are edited so."""
    whole: bool = False
    """Whether it acts wherever it stands, and is not just one column."""
    scope: tuple[Scope, ...] = ()
    step: float = 1.0
    """The rise that its effect is quoted for, if it is neither a dummy nor a share."""

    @property
    def is_dummy(self) -> bool:
        return self.kind in ("indicator", "phased")

    @property
    def is_relative(self) -> bool:
        return self.kind in ("log", "box_cox")

    def between(self, new: float, old: float) -> Pair:
        return self.edited(set_to(new)), self.edited(set_to(old))

    def plus(self, step: float) -> Pair:
        return self.edited(lambda values, rows: values + step), AS_FITTED

    def times(self, factor: float, from_typical: bool = False) -> Pair:
        """Return the settings for a rise by a factor, from each row's value or their mean."""
        if self.kind == "log":
            return self.plus(np.log(factor))
        if from_typical:
            return self.between(factor * self.typical, self.typical)
        return self.edited(lambda values, rows: values * factor), AS_FITTED

    @property
    def typical(self) -> float:
        return float(np.exp(np.log(self.values[self.values > 0]).mean()))

    def cause(self, in_time: bool) -> Cause:
        """Return the change that its effect is quoted for."""
        column = self.column
        if self.is_relative:
            return Cause("rise", column.variable)
        if self.kind == "ramp":
            return Cause("year", column.label, column)
        if column.function in ("step", "pulse", "window"):
            return Cause("event", column.label, column)
        if column.function == "threshold":
            return Cause("threshold", column.label, column)
        if column.shape:
            return Cause("in_place", column.label, column)
        if column.baseline:
            return Cause("level", column.label, column)
        if self.kind == "indicator" or (self.kind == "phased" and in_time):
            both = column.parts if len(column.parts) == 2 else ()
            return Cause("in_place" if in_time else "dummy", column.label, both=both)
        return Cause("unit", column.label, size=self.step)


def quantities(sets: Sequence[Terms], rows: Rows) -> list[Quantity]:
    """Return a quantity for each column, and for each variable that is in several terms."""
    columns = [quantity for terms in sets for quantity in _columns(terms, rows)]
    variables, shared = [], set()
    for key, uses in _uses(sets).items():
        several = len({use.term for use in uses}) > 1 and any(use.is_term for use in uses)
        if several and (of_variable := list(_variable(key, uses, rows))):
            variables += of_variable
            shared.add(key)
    shaped = {
        quantity.column.factors[0].argument().key for quantity in columns if quantity.column.shape
    }
    variables = [
        replace(quantity, scope=("term_alone",))
        if quantity.column.factors[0].key in shaped
        else quantity
        for quantity in variables
    ]
    return [replace(quantity, scope=_scope(quantity, shared)) for quantity in columns] + variables


def _scope(quantity: Quantity, shared: set[str]) -> tuple[Scope, ...]:
    """Return where a quantity's effect holds.

    A column whose variables all stand elsewhere too cannot change alone.
    """
    factors = quantity.column.factors
    sources = {source.key for factor in factors for source in factor.sources}
    through_all = quantity.whole and factors[0].argument().key in shared
    jumps = quantity.column.function == "threshold"  # which the variable's small rise would miss
    if not sources or not sources <= shared or through_all or jumps:
        return ()
    return ("interaction",) if len(factors) > 1 else ("term_alone",)


def shaped_sets(terms: Terms) -> dict[int, list[int]]:
    """Return the columns of each shaped intervention, by the first of them that has a shape.

    They are gradual(x), fading(x) and x itself, whichever the model has.
    """
    by_variable: dict[str, list[int]] = {}
    for i in terms.X.shapes:
        by_variable.setdefault(terms.X.columns[i].factors[0].argument().key, []).append(i)
    for i, column in enumerate(terms.X.columns):
        if len(column.factors) == 1 and column.factors[0].key in by_variable:
            by_variable[column.factors[0].key].append(i)
    return {columns[0]: columns for columns in by_variable.values()}


def _in(rows: Rows, terms: Terms, values: np.ndarray) -> np.ndarray:
    """Return an equation's values in a chain's rows, with 0 in a period that it lacks."""
    if terms.rows is rows:
        return values
    at = pd.Index(terms.rows.time).get_indexer(rows.time)
    return np.append(values, 0)[at]


def _columns(terms: Terms, rows: Rows) -> Iterator[Quantity]:
    X, sets = terms.X, shaped_sets(terms)
    for i, (column, kind, label) in enumerate(zip(X.columns, X.kinds, terms.labels, strict=True)):
        if i in sets:
            inner = column.factors[0].argument()
            values = _in(rows, terms, np.nan_to_num(inner.numbers(terms.rows)))
            edited = _wherever(inner.key)
            yield Quantity(terms.as_written(i), column, "phased", values, terms, edited, True)
        elif kind != "harmonic" and not any(i in columns for columns in sets.values()):
            levels = X.of_terms([column.term]) if column.baseline else []
            edited = _alone(label, [terms.labels[j] for j in levels if j != i])
            yield Quantity(label, column, kind, _in(rows, terms, X.values[:, i]), terms, edited)


def _alone(label: str, other_levels: list[str]) -> Callable[[Edit], Setting]:
    others = dict.fromkeys(other_levels, set_to(0.0))
    return lambda edit: Setting(columns=others | {label: edit})


def _wherever(key: str) -> Callable[[Edit], Setting]:
    return lambda edit: Setting({key: edit})


class _Use(NamedTuple):
    term: tuple[int, object]
    """Which term or offset of which set. A shaped intervention is one term."""
    is_term: bool
    terms: Terms
    factor: Expression
    source: Expression


def _uses(sets: Sequence[Terms]) -> dict[str, list[_Use]]:
    """Return where each variable, and each step() or its like, stands."""
    uses = defaultdict(list)
    for number, terms in enumerate(sets):
        heads = {i: head for head, columns in shaped_sets(terms).items() for i in columns}
        for i, factors in enumerate(terms.factors):
            is_term = i < len(terms.labels)
            term = heads.get(i, terms.X.columns[i].term) if is_term else i
            for factor in factors:
                for source in factor.sources:
                    uses[source.key].append(_Use((number, term), is_term, terms, factor, source))
    return uses


def _variable(key: str, uses: list[_Use], rows: Rows) -> Iterator[Quantity]:
    """Yield a variable's quantity; or for a category, one for each level but the first."""
    terms, source = uses[0].terms, uses[0].source
    values = source.values(terms.rows)
    if values.dtype == object or any(use.factor.function == "C" for use in uses):
        yield from _levels(source, values, terms, rows)
        return
    column = Regressor(source.text, source.text, (source,))
    kind: RegressorKind = "ramp" if source.function == "ramp" else kind_of(values, column)
    if kind == "linear" and np.nanmin(values) >= 0 and any(_is_relative(use) for use in uses):
        kind = "box_cox"
    quantity = Quantity(key, column, kind, _in(rows, terms, values), terms, _wherever(key), True)
    span = np.nanmax(values) - np.nanmin(values)
    if kind != "linear" or not 0 < span < 0.5:
        yield quantity
        return
    # One unit more is far outside its data, so a smaller rise is the one to quote.
    step = 10 ** np.floor(np.log10(span / 2))
    yield replace(quantity, scope=("term_alone",))
    yield replace(quantity, term=f"{key} + {step:g}", step=step)


def _is_relative(use: _Use) -> bool:
    """Return whether the variable stands inside a logarithm or a Box-Cox transform."""
    calls = (node for node in ast.walk(use.factor.node) if isinstance(node, ast.Call))
    return any(
        expression.function in ("log", "log2", "log10", "bc") and use.source.key in expression.keys
        for expression in (Expression(call, "") for call in calls)
    )


def _levels(source: Expression, values: np.ndarray, terms: Terms, rows: Rows) -> Iterator[Quantity]:
    names = as_names(pd.Series(values))
    examples: dict[str, Any] = dict(zip(names, values, strict=True))
    order = terms.rows.levels.get(source.text, natural_order(examples))
    baseline, *others = (name for name in order if name in examples)

    def edited(level: str) -> Callable[[Edit], Setting]:
        def as_level(edit: Edit) -> Edit:
            def chosen(values: np.ndarray, rows: Rows) -> np.ndarray:
                on = edit(1.0 * (values == examples[level]), rows)
                return np.where(on, examples[level], np.array(examples[baseline], values.dtype))

            return chosen

        return lambda edit: Setting({source.key: as_level(edit)})

    for level in others:
        label = f"{source.text}[{level}]"
        column, has = Regressor(label, source.text, (source,), baseline), 1.0 * (names == level)
        yield Quantity(
            label, column, "indicator", _in(rows, terms, has), terms, edited(level), True
        )


# What each term does to the outcome. Every effect is a contrast of the family's `Expectation`.

# A dummy that goes on or off more often than this is a circumstance, such as snow.
_MOST_SWITCHES = 4
# The relative rise from which an elasticity is taken.
NUDGE = 1e-7
_SAMPLED_ROWS = 101


@dataclass(frozen=True, eq=False)
class Measured:
    """The effects of one quantity on the outcome of an `Equation` or a `Chain`."""

    expectation: Any
    quantity: Quantity
    in_time: bool = True
    by_group: bool = False
    """Whether to give each group's own, as draws by groups."""

    @property
    def cause(self) -> Cause:
        return self.quantity.cause(self.in_time)

    @cached_property
    def off(self) -> Setting:
        return self.quantity.edited(set_to(0.0))

    def _varies(self, way: str) -> bool:
        """Return whether a coefficient that it acts through differs "by_group", or "by_row"."""
        touched = ((terms, terms.touched(self.off)) for terms in self.expectation.terms)
        return any(set(columns) & set(getattr(terms, way)) for terms, columns in touched)

    @property
    def differs_by_group(self) -> bool:
        return self._varies("by_group")

    @cached_property
    def is_intervention(self) -> bool:
        """Return True for a law or another lasting event.

        A trend or a calendar dummy is not one.
        """
        quantity, rows = self.quantity, self.expectation.rows
        if not (self.in_time and (quantity.is_dummy or quantity.kind == "ramp")):
            return False
        period = np.unique(rows.time, return_inverse=True)[1]
        active = np.bincount(period, quantity.values != 0) > 0
        if quantity.kind == "ramp" or quantity.column.shape:
            return bool(quantity.column.shape) or not active[0]
        switches, season = np.count_nonzero(np.diff(active)), round(rows.calendar.season)
        seasonal = switches > 2 and np.array_equal(active[season:], active[:-season])
        return not seasonal and bool(switches <= _MOST_SWITCHES)

    @cached_property
    def affected(self) -> np.ndarray:
        """Return the rows that would have been different without it."""
        rows = self.expectation.affected(self.off)
        return np.flatnonzero(rows & (self.quantity.values != 0) if self._is_level else rows)

    @property
    def _is_level(self) -> bool:
        return bool(self.quantity.column.baseline)

    def standard_change(self) -> tuple[Pair, np.ndarray]:
        """Return the change that its effect is quoted for, and the rows to average over."""
        quantity, rows = self.quantity, self.expectation.rows
        which = np.arange(len(rows))
        if quantity.is_relative:
            pair = quantity.times(1.1, self.expectation.is_at_typical_values)
        elif quantity.kind == "ramp":
            pair = quantity.plus(rows.calendar.per_year)
        elif self.cause.kind == "unit":
            pair = quantity.plus(quantity.step)
        else:
            pair = quantity.between(1.0, 0.0)
        if self._varies("by_row"):
            ends = [series[-1] for series in rows.series().values()]
            return pair, np.array(ends)
        if self.is_intervention and quantity.is_dummy:
            in_force = quantity.values[self.affected] == quantity.values[self.affected].max()
            return (AS_FITTED, self.off), self.affected[in_force]
        return pair, which

    def sized(self, pair: Pair, which: np.ndarray, when: str, typical: bool = True) -> Effect:
        """Return a contrast in %, or in one row's units if the outcome is not logged."""
        expectation, by = self.expectation, self._groups(which)
        scope = self.quantity.scope
        if typical and self.differs_by_group and not self.by_group:
            expectation, scope = expectation.in_a_typical_group(), (*scope, "typical_group")
        if not getattr(expectation, "logged", True):
            measure, draws = f"change_{when}", expectation.mean_shift(*pair, which, by)
            measure, unit = measure.removesuffix("_change"), ""
        elif self.quantity.is_relative and expectation.is_at_typical_values:
            measure, unit = f"percent_{when}", "%"
            draws = 100 * (expectation.typical_ratio(*pair) - 1)
        else:
            measure, unit = f"percent_{when}", "%"
            with np.errstate(invalid="ignore"):
                draws = expectation.percent(*pair, which, by)
        return Effect(self.quantity.term, measure, self._of_all(draws, which), unit, scope=scope)

    def _groups(self, which: np.ndarray) -> np.ndarray | None:
        return self.expectation.rows.group[which] if self.by_group else None

    def _of_all(self, draws: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Return draws by group with NaN for any group that never had the quantity."""
        if not self.by_group:
            return draws
        rows = self.expectation.rows
        had = np.intersect1d(rows.group[which], rows.group[self.quantity.values != 0])
        by_group = np.full((len(draws), len(rows.groups)), np.nan)
        by_group[:, had] = draws[:, had]
        return by_group

    def main(self) -> Effect:
        shaped = bool(self.quantity.column.shape)
        effect = self.sized(*self.standard_change(), "change", typical=not shaped)
        scope: tuple[Scope, ...] = ("on_average",) if shaped else ()
        scope += ("both_ways",) if self.quantity.whole and self._goes_both_ways() else ()
        scope += ("at_end",) if self._varies("by_row") else ()
        subject = "" if self.quantity.scope else self.expectation.rows.name
        effect = replace(effect, scope=scope + effect.scope, subject=subject, cause=self.cause)
        return replace(effect, through="" if self.quantity.whole else self.quantity.terms.part)

    def _goes_both_ways(self) -> bool:
        """Return whether it is clearly a rise in many rows, and clearly a fall in many others."""
        pair, which = self.standard_change()
        if self.quantity.is_relative:  # from each row's own value
            pair = self.quantity.times(1.1)
        which = which[:: -(-len(which) // _SAMPLED_ROWS)]
        signs = np.sign(self.expectation.contrast(*pair, which, np.arange(len(which))).change)
        return all(((signs == sign).mean(axis=0) > 0.975).mean() > 0.1 for sign in (1, -1))

    def elasticity(self) -> Effect:
        """Return the mean elasticity over the rows, or at typical values if it is quoted so."""
        expectation, which = self.expectation, self.standard_change()[1]
        if expectation.is_at_typical_values:
            logs = np.log(expectation.typical_ratio(*self.quantity.times(1 + NUDGE, True)))
        else:
            expectation = expectation if self.by_group else expectation.in_a_typical_group()
            pair = self.quantity.times(1 + NUDGE)
            logs = self._of_all(expectation.mean_shift(*pair, which, self._groups(which)), which)
        draws = logs / np.log1p(NUDGE)
        return Effect(self.quantity.term, "elasticity", draws, scope=self.quantity.scope)

    def presence(self) -> Effect:
        """Return the effect of a typical amount against none, for a bc() term that is often 0."""
        quantity, every = self.quantity, np.arange(len(self.expectation.rows))
        draws = self.expectation.percent(*quantity.between(quantity.typical, 0.0), every)
        cause = Cause("presence", quantity.column.variable)
        return replace(self.main(), measure="percent_if_present", draws=draws, cause=cause)

    def avoided(self) -> Effect:
        """Return what was avoided in the rows that it touched: their total, or a rate's mean."""
        rows, which, column = self.expectation.rows, self.affected, self.quantity.column
        total = self.expectation.contrast(self.off, AS_FITTED, which).change
        return Effect(
            self.quantity.term,
            "avoided" if rows.kind.of == "amount" else "avoided_on_average",
            total,
            subject="" if self.quantity.scope else rows.name,
            cause=Cause("event", column.label, column),
            scope=self.quantity.scope,
            without=self.off,
            affected=which,
            times=tuple(np.unique(rows.time[which]).tolist()),
        )

    def shape(self) -> Iterator[Effect]:
        """Yield the first and lasting sizes of an effect that changes, and its half-life."""
        quantity, rows, terms = self.quantity, self.expectation.rows, self.quantity.terms
        in_force = self.standard_change()[1]
        first = in_force[np.unique(rows.group[in_force], return_index=True)[1]]
        start = np.full(rows.group.max() + 1, rows.time.max() + 1)
        start[rows.group[first]] = rows.time[first]
        just_begun = quantity.edited(lambda values, rows: rows.time >= start[rows.group])
        yield self.sized((just_begun, self.off), first, "first")
        lasting = self.sized(quantity.between(1.0, 0.0), in_force, "lasting")
        if np.nan_to_num(lasting.draws).any():
            yield lasting
        columns = shaped_sets(terms)[terms.X.columns.index(quantity.column)]
        for k, i in enumerate(terms.X.shapes):
            if i in columns and not self.by_group:
                yield Effect(terms.as_written(i), "half_life", terms.half_life[:, k], null=np.nan)

    def effects(self) -> list[Effect]:
        quantity, effects = self.quantity, []
        logged = getattr(self.expectation, "logged", False)
        if quantity.is_relative and logged:
            effects.append(self.elasticity())
        if not (self.by_group and quantity.column.shape):
            effects.append(self.main())
        if quantity.column.function == "bc" and (quantity.values == 0).any():
            effects.append(self.presence())
        if quantity.column.shape:
            effects += self.shape()
        if self.is_intervention and not self.by_group:
            effects.append(self.avoided())
        return effects


def measured(expectation: Any, in_time: bool = True) -> list[Measured]:
    """Return each quantity that can be changed without leaving what the formula can take."""
    result = []
    for quantity in quantities(expectation.terms, expectation.rows):
        candidate = Measured(expectation, quantity, in_time)
        with contextlib.suppress(InputError):  # as at a combination that was never seen
            for setting in candidate.standard_change()[0] if quantity.whole else ():
                expectation.affected(setting)
            result.append(candidate)
    return result


def distinct(effects: Iterable[Effect]) -> list[Effect]:
    """Return the effects by term, where a variable's replace those of a term of its name."""
    rows = {(effect.outcome, effect.term, effect.measure): effect for effect in effects}
    places = {key: i for i, key in enumerate(dict.fromkeys(key[:2] for key in rows))}
    return sorted(rows.values(), key=lambda effect: places[effect.outcome, effect.term])


def term_effects(inference: Inference) -> list[Effect]:
    each = measured(expectation_of(inference), inference.model.is_series)
    return distinct(effect for quantity in each for effect in quantity.effects())


def effects_by_group(inference: Inference) -> list[Effect]:
    """Return the effects that act through a coefficient which differs by group."""
    each = (replace(quantity, by_group=True) for quantity in measured(expectation_of(inference)))
    return distinct(
        effect for quantity in each if quantity.differs_by_group for effect in quantity.effects()
    )


def change_effect(term: str, draws: np.ndarray, logged: bool) -> Effect:
    """Return an effect, from draws on the scale where the terms add up."""
    if logged:
        return Effect(term, "percent_change", 100 * np.expm1(draws), "%")
    return Effect(term, "change", draws)


def trend_finding(
    subject: str, measure: Any, yearly: np.ndarray, logged: bool, holding: str = ""
) -> Finding:
    """Return a finding, from draws of the yearly change on the scale where the terms add up."""
    if logged:
        return Finding(subject, measure, 100 * np.expm1(yearly), "%", holding)
    return Finding(subject, measure, yearly, "", holding)
