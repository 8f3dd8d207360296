"""What is valid in a formula and its table, but may not be what was meant."""

import ast
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_rs.errors import Doubt, listing
from bayes_rs.formulas.expressions import SHAPES, Expression
from bayes_rs.formulas.formula import Formula
from bayes_rs.formulas.interventions import Shape
from bayes_rs.formulas.logarithms import is_named_a_logarithm
from bayes_rs.tables.rows import Rows

_CODES_FOR_MISSING = (0, -1, -9, -99, -999, -9999, 99, 999, 9999, 99999)
# Such a code is doubted if it lies this many of the other values' sds beyond all of them.
_APART = 4


def doubts(formula: Formula, rows: Rows, of_counts: bool) -> Iterator[str]:
    yield from _of_notation(formula, rows)
    yield from _codes_for_missing(formula, rows)
    if formula.outcome.text == rows.name:
        yield from _levels_with_none(formula, rows) if of_counts else _of_scale(formula, rows)


def _of_notation(formula: Formula, rows: Rows) -> Iterator[str]:
    for factor in formula.nesting:
        values = factor.values(rows) if factor.function not in ("C", "harmonics") else np.empty(0)
        if values.dtype != object and len(np.unique(values)) > 2:
            yield Doubt(
                f"In a formula, {factor.text} / b means {factor.text} + {factor.text}:b. For a "
                f"ratio, write I({factor.written} / b)."
            )
    for factor in (factor for factor in formula.factors if factor.function in SHAPES):
        if early := Shape.of(factor, rows).on_from_the_start:
            where = f" of {listing(rows.groups[i] for i in early)}" if rows.groups else ""
            yield (
                f"{factor.argument().text} is on from the first period{where}. In {factor.text} "
                "it is taken to have begun long before."
            )


def _codes_for_missing(formula: Formula, rows: Rows) -> Iterator[str]:
    for name in formula.variables:
        values = rows.columns[name]
        for code in _CODES_FOR_MISSING if values.dtype != object else ():
            coded = values == code
            if not 0 < coded.mean() < 0.25 or len(np.unique(others := values[~coded])) < 10:
                continue
            low, high = np.nanmin(others), np.nanmax(others)
            if max(low - code, code - high) > _APART * np.nanstd(others):
                yield Doubt(
                    f"{name!r} is {code} in {rows.locate(coded)}, and otherwise between {low:.4g} "
                    f"and {high:.4g}. If {code} stands for a missing value, empty those cells: "
                    "as they are, they decide its effect."
                )


def _levels_with_none(formula: Formula, rows: Rows) -> Iterator[str]:
    """Where the level that the others are measured from has no event, no ratio to it is known."""
    counts = pd.Series(rows.outcome)
    columns = formula.columns(rows)
    for term in dict.fromkeys(column.term for column, _ in columns if column.baseline):
        own = [(column, values) for column, values in columns if column.term == term]
        in_baseline = ~np.any([values for _, values in own], axis=0)
        if in_baseline.any() and not counts[in_baseline].any():
            yield Doubt(
                f"{rows.name} is 0 in every row with {own[0][0].baseline}, which the other levels "
                "are measured from. So the sizes of their effects come from the prior. Join that "
                "level to another, or make the column a category with another level first."
            )


def _of_scale(formula: Formula, rows: Rows) -> Iterator[str]:
    """Logarithms of the user's own making."""
    outcome = formula.outcome
    if formula.link == "log" and (shifted := _plus_a_constant(outcome)):
        values = (column := shifted[0]).numbers(rows)
        if (values == 0).any() and (values >= 0).all() and values.any():
            yield Doubt(
                f"{column.text} is 0 in {(values == 0).sum()} of {len(rows)} rows, where its "
                f"logarithm is only that of the {shifted[1]:g} added to it. Another constant would "
                f"give other effects. For counts, model {column.text} itself, with "
                "family='negative_binomial' in a StateSpace.",
                grave=shifted[1] < values[values > 0].min() / 10,
            )
    elif formula.link == "identity" and is_a_logarithm(outcome, rows):
        yield Doubt(
            f"{outcome.text} is modelled as it stands, so effects and forecasts are of the "
            "logarithm, and not of what was counted. For effects in %, put the count in the "
            "formula, as in log(deaths); or if it has zeros, use family='negative_binomial'."
        )


def is_a_logarithm(outcome: Expression, rows: Rows) -> bool:
    if outcome.function in ("log1p", "log2", "log10"):
        return True
    is_column = outcome.variables == [outcome.key]
    return is_column and is_named_a_logarithm(outcome.key) and bool((rows.outcome % 1).any())


def _plus_a_constant(expression: Expression) -> tuple[Expression, float] | None:
    node = expression.node
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        for rest, added in ((node.left, node.right), (node.right, node.left)):
            if isinstance(added, ast.Constant) and isinstance(added.value, int | float):
                return Expression(rest, ast.unparse(rest)), float(added.value)
    return None
