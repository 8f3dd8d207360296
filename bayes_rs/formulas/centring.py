"""Regressors whose zero is arbitrary: logarithms, which move with the unit, and calendar years.

Their squares and products are measured from the terms of lower degree, so that no prior and no
random coefficient depends on where that zero is. Dummies and plain amounts keep theirs.
"""

import ast

import numpy as np

from bayes_rs.formulas.expressions import Expression
from bayes_rs.formulas.regressors import Regressor, Regressors
from bayes_rs.tables.rows import Rows

LOGARITHMS = {"log", "log2", "log10"}


def degree(column: Regressor) -> float:
    """Return a column's degree as a polynomial: 2 for a square, or for a product of two."""

    def of_node(node: ast.AST) -> float:
        match node:
            case ast.Constant():
                return 0
            case ast.Call(func=ast.Name(id="I"), args=[inner]) | ast.UnaryOp(operand=inner):
                return of_node(inner)
            case ast.BinOp(left, ast.Pow(), ast.Constant(value=int(power) | float(power))):
                return of_node(left) * abs(power)
            case ast.BinOp(left, ast.Mult(), right):
                return of_node(left) + of_node(right)
            case ast.BinOp(left, _, right):
                return max(of_node(left), of_node(right))
        return 1

    return sum(of_node(factor.node) for factor in column.factors)


def has_an_arbitrary_zero(column: Regressor, rows: Rows) -> bool:
    def is_arbitrary(factor: Expression) -> bool:
        is_a_polynomial = factor.functions <= {"I", "lag", *LOGARITHMS}
        if not is_a_polynomial or any(isinstance(x, ast.Compare) for x in ast.walk(factor.node)):
            return False
        return bool(factor.functions & LOGARITHMS) or any(
            name in rows.logarithms or _are_years(rows.columns[name]) for name in factor.variables
        )

    return not rows.earlier_rules and any(map(is_arbitrary, column.factors))


def _are_years(values: np.ndarray) -> bool:
    return values.dtype != object and bool(1900 < np.nanmin(values) <= np.nanmax(values) < 2200)


def centring(X: Regressors, rows: Rows) -> np.ndarray:
    """Return the matrix that takes from each such square or product what its parts explain."""
    matrix, centred = np.eye(len(X.columns)), X.fitted - X.means
    degrees = [degree(column) for column in X.columns]
    sources = [{x.key for f in column.factors for x in f.sources} for column in X.columns]
    for j, column in enumerate(X.columns):
        if degrees[j] > 1 and has_an_arbitrary_zero(column, rows):
            parts = [
                i for i, x in enumerate(sources) if x <= sources[j] and degrees[i] < degrees[j]
            ]
            scaled = centred[:, parts] / X.spreads[parts]
            matrix[parts, j] = -np.linalg.lstsq(scaled, centred[:, j])[0] / X.spreads[parts]
    return matrix
