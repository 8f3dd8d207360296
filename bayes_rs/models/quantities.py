"""What a table of effects is about: each column of the design, and each variable in several terms.

For each, this finds the two settings of the regressors that its effect compares.
"""

from __future__ import annotations

import ast
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.core.expectation import AS_FITTED, Setting, set_to
from bayes_rs.core.findings import Cause, Scope
from bayes_rs.formulas.expressions import Expression
from bayes_rs.formulas.regressors import Kind, Regressor, kind_of
from bayes_rs.models.equation import Terms
from bayes_rs.tables.columns import as_names
from bayes_rs.tables.names import natural_order
from bayes_rs.tables.rows import Edit, Rows

type Pair = tuple[Setting, Setting]
"""A change, and what it is measured from."""


@dataclass(frozen=True, eq=False)
class Quantity:
    term: str
    """Its name in the table."""
    column: Regressor
    kind: Kind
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
        """`from_typical` starts every row at the geometric mean."""
        if self.kind == "log":
            return self.plus(np.log(factor))
        if from_typical:
            return self.between(factor * self.typical, self.typical)
        return self.edited(lambda values, rows: values * factor), AS_FITTED

    @property
    def typical(self) -> float:
        return float(np.exp(np.log(self.values[self.values > 0]).mean()))

    def cause(self, in_time: bool) -> Cause:
        """The change that its effect is quoted for."""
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
    """The columns of these terms, and then the variables that stand in several. In those rows."""
    columns = [own for terms in sets for own in _columns(terms, rows)]
    variables, shared = [], set()
    for key, uses in _uses(sets).items():
        several = len({use.term for use in uses}) > 1 and any(use.is_term for use in uses)
        if several and (found := list(_variable(key, uses, rows))):
            variables += found
            shared.add(key)
    shaped = {own.column.factors[0].argument().key for own in columns if own.column.shape}
    variables = [
        replace(own, scope=("term_alone",)) if own.column.factors[0].key in shaped else own
        for own in variables
    ]
    return [replace(own, scope=_scope(own, shared)) for own in columns] + variables


def _scope(quantity: Quantity, shared: set[str]) -> tuple[Scope, ...]:
    """A column whose variables all stand elsewhere too cannot change alone."""
    factors = quantity.column.factors
    sources = {source.key for factor in factors for source in factor.sources}
    through_all = quantity.whole and factors[0].argument().key in shared
    jumps = quantity.column.function == "threshold"  # which the variable's small rise would miss
    if not sources or not sources <= shared or through_all or jumps:
        return ()
    return ("interaction",) if len(factors) > 1 else ("term_alone",)


def shaped_sets(terms: Terms) -> dict[int, list[int]]:
    """The columns that make up each shaped intervention, by the first of them that has a shape.

    They are gradual(x), fading(x) and x itself, whichever the model has.
    """
    found: dict[str, list[int]] = {}
    for i in terms.X.shapes:
        found.setdefault(terms.X.columns[i].factors[0].argument().key, []).append(i)
    for i, column in enumerate(terms.X.columns):
        if len(column.factors) == 1 and column.factors[0].key in found:
            found[column.factors[0].key].append(i)
    return {columns[0]: columns for columns in found.values()}


def _in(rows: Rows, terms: Terms, values: np.ndarray) -> np.ndarray:
    """An equation's values in a chain's rows, with 0 in a period that it lacks."""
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
    """Where each variable, and each step() or its like, stands."""
    found = defaultdict(list)
    for number, terms in enumerate(sets):
        heads = {i: head for head, columns in shaped_sets(terms).items() for i in columns}
        for i, factors in enumerate(terms.factors):
            is_term = i < len(terms.labels)
            term = heads.get(i, terms.X.columns[i].term) if is_term else i
            for factor in factors:
                for source in factor.sources:
                    found[source.key].append(_Use((number, term), is_term, terms, factor, source))
    return found


def _variable(key: str, uses: list[_Use], rows: Rows) -> Iterator[Quantity]:
    """One quantity; or for a category, one for each level but the first."""
    terms, source = uses[0].terms, uses[0].source
    values = source.values(terms.rows)
    if values.dtype == object or any(use.factor.function == "C" for use in uses):
        yield from _levels(source, values, terms, rows)
        return
    column = Regressor(source.text, source.text, (source,))
    kind: Kind = "ramp" if source.function == "ramp" else kind_of(values, column)
    if kind == "linear" and np.nanmin(values) >= 0 and any(_is_relative(use) for use in uses):
        kind = "box_cox"
    found = Quantity(key, column, kind, _in(rows, terms, values), terms, _wherever(key), True)
    span = np.nanmax(values) - np.nanmin(values)
    if kind != "linear" or not 0 < span < 0.5:
        yield found
        return
    # One unit more is far outside its data, so a smaller rise is the one to quote.
    step = 10 ** np.floor(np.log10(span / 2))
    yield replace(found, scope=("term_alone",))
    yield replace(found, term=f"{key} + {step:g}", step=step)


def _is_relative(use: _Use) -> bool:
    """Whether the variable stands inside a logarithm or a Box-Cox transform."""
    calls = (node for node in ast.walk(use.factor.node) if isinstance(node, ast.Call))
    return any(
        own.function in ("log", "log2", "log10", "bc") and use.source.key in own.keys
        for own in (Expression(call, "") for call in calls)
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
