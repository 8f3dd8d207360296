"""What is valid in a formula and its table, but may not be what was meant."""

import ast
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_rs.errors import listing
from bayes_rs.formulas.expressions import SHAPES, Expression
from bayes_rs.formulas.formula import LOGARITHMS, Formula, degree, has_an_arbitrary_zero
from bayes_rs.formulas.regressors import Shape, is_spanned
from bayes_rs.tables.provenance import Question
from bayes_rs.tables.rows import Rows

# Find the columns that hold logarithms already, as `lnaadt` does in published tables.

# Such as lnaadt, LN_AADT, logLength, log10_aadt and aadt_log; but not logging, nor lanes.
_NAMED = re.compile(
    r"^(?i:ln|lg_|log(?!g|i[ncs]|o))(?P<before>10|2(?!\d))?.|[\W_](?i:ln|log)(?P<after>10|2)?$"
)
_BASES = (math.e, 10.0, 2.0)
# The natural log of anything that is measured on a road is smaller than this.
_LARGEST = 30


def columns_of_logarithms(
    rows: Rows, table: pd.DataFrame, formulas: Sequence[Formula], notes: list[str]
) -> dict[str, float]:
    """Return the base of each term that is such a column. Notes any that only its name shows."""
    bases = {}
    terms = (factor for formula in formulas for term in formula.terms for factor in term)
    for name in dict.fromkeys(factor.key for factor in terms if factor.variables == [factor.key]):
        values = rows.columns[name]
        if values.dtype == object or (values % 1 == 0).all() or abs(values).max() > _LARGEST:
            continue
        if base := base_by_values(values, table.iloc[rows.position]):
            bases[name] = base
        elif named := _NAMED.search(name):
            digits = named["before"] or named["after"]
            bases[name] = float(digits or math.e)
            kind = f"a logarithm to base {digits}" if digits else "a natural logarithm"
            notes.append(
                f"By its name, {name!r} is taken to be {kind}, so its elasticity is that of what "
                "it is the logarithm of. If it is not one, rename it."
            )
    return bases


def is_named_a_logarithm(name: str) -> bool:
    return bool(_NAMED.search(name))


def base_by_values(values: np.ndarray, table: pd.DataFrame) -> float | None:
    """Return where they are the logarithms of another column, in any unit and to two decimals."""
    for _, column in table.select_dtypes("number").items():
        other = column.to_numpy(float, na_value=np.nan)
        # Over a narrow range, any straight line would pass for a logarithm.
        if not (other > 0).all() or other.max() < 3 * other.min():
            continue
        for base in _BASES:
            if np.ptp(values - np.log(other) / np.log(base)) < 0.011:
                return base
    return None


# What is valid in a formula and its table, but may not be what was meant.

_CODES_FOR_MISSING = (0, -1, -9, -99, -999, -9999, -99999, 9, 99, 999, 9999, 99999, 999999)
# Such a code is doubted if it lies this many of the other values' sds beyond all of them.
_APART = 4
# With so many zeros expected, the chance of none is under 1 in 20,000.
_ZEROS_BEYOND_CHANCE = 10


def questions(
    outcomes: Sequence[str],
    inputs: Sequence[str],
    formulas: Sequence[Formula],
    rows: Rows,
    table: pd.DataFrame,
    logged: bool,
) -> Iterator[Question]:
    """Yield all that could be read in two ways, in the rows that are to be fitted."""
    categories = {name for formula in formulas for name in formula.categories}
    for name in (name for name in (*outcomes, *inputs) if name not in categories):
        yield from _codes_for_missing(name, rows, is_outcome=name in outcomes)
    for formula in formulas:
        yield from _slashes(formula, rows)
        yield from _lone_products(formula, rows)
        yield from _plain_offsets(formula, rows, table) if logged else ()
        yield from _logs_of_zero(formula, rows)
    if rows.kind.is_count:
        yield from _missing_zeros(rows)
    if rows.axis and rows.kind.of == "amount":
        yield from _coarser_stretch(rows.with_set_aside())
    elif rows.kind.of == "amount":
        yield from _row_of_totals(rows)


def begun_before_the_data(formula: Formula, rows: Rows) -> Iterator[str]:
    for factor in (factor for factor in formula.factors if factor.function in SHAPES):
        if early := Shape.of(factor, rows).on_from_the_start:
            where = f" of {listing(rows.groups[i] for i in early)}" if rows.groups else ""
            yield (
                f"{factor.argument().text} is on from the first period{where}. In {factor.text} "
                "it is taken to have begun long before."
            )


def _lone_products(formula: Formula, rows: Rows) -> Iterator[Question]:
    """Ask of a logarithm's square or product, if its variable's unit would change the model."""
    logged = {x for f in formula.factors if f.functions & LOGARITHMS for x in f.variables}
    plain = {x for f in formula.factors if not f.functions & LOGARITHMS for x in f.variables}
    if not (names := logged - plain) or formula.delays:
        return
    X = formula.regressors(rows)
    products = [
        j for j, x in enumerate(X.columns) if degree(x) > 1 and has_an_arbitrary_zero(x, rows)
    ]
    if not products:
        return
    columns = {name: x * 10 if name in names else x for name, x in rows.columns.items()}
    rescaled = formula.regressors(replace(rows, columns=columns)).fitted
    for j in (j for j in products if not is_spanned(rescaled[:, j], X.fitted)):
        yield Question(
            "lone_product",
            f"What {X.labels[j]} means depends on the unit of "
            f"{listing(sorted(names & {x for f in X.columns[j].factors for x in f.variables}))}, "
            "as the formula lacks a part of it. Give each part a term too, as a * b does.",
        )


def _codes_for_missing(name: str, rows: Rows, is_outcome: bool) -> Iterator[Question]:
    values = rows.columns[name]
    for code in _CODES_FOR_MISSING[is_outcome:] if values.dtype != object else ():
        coded = values == code
        others = values[~coded & ~np.isnan(values)]
        distinct = len(np.unique(others)) if 0 < coded.mean() < 0.5 else 0
        if distinct < (10 if code == 0 else 2) or (code == 0 and coded.mean() >= 0.25):
            continue
        low, high = others.min(), others.max()
        is_early = rows.axis and rows.time[coded].max() < rows.time[~coded].min()
        if (code == 9 and (is_outcome or high > 2)) or (code == 0 and is_early):
            continue  # 9 is a code only beside those of yes and no; a fine was 0 before it began
        is_apart = max(low - code, code - high) > _APART * others.std()
        # The only negative value of something that is never negative, unless it counts on to 0.
        is_impossible = code < 0 and low >= (1 if code == -1 else 0) and (distinct > 2 or code < -1)
        if is_impossible or (is_apart and (code < 99 or code > 1.5 * high)):
            yield Question(
                "missing_code",
                f"{name!r} is {code} in {rows.locate(coded)}, and otherwise between {low:.4g} and "
                f"{high:.4g}. If {code} stands for a missing value, empty those cells, or read the "
                f"file with missing=[{code}].",
            )


def _slashes(formula: Formula, rows: Rows) -> Iterator[Question]:
    for factor in formula.nesting:
        values = factor.values(rows) if factor.function not in ("C", "harmonics") else np.empty(0)
        if values.dtype != object and len(np.unique(values)) > 2:
            yield Question(
                "nested_terms",
                f"The formula has a / after {factor.text}. There, a / b means a + a:b. For a "
                f"ratio, put it inside I(), as in I({factor.written} / ...).",
            )


def _plain_offsets(formula: Formula, rows: Rows, table: pd.DataFrame) -> Iterator[Question]:
    """Ask of an offset that is added to a log, and is not known to be a log itself."""
    for offset in formula.offsets:
        values = offset.numbers(rows)
        other_base = offset.function in ("log10", "log2")
        is_a_log = any("log" in name for name in offset.functions) or values.min() < 0
        if not other_base and (is_a_log or not values.any()):
            continue
        is_named = all(map(is_named_a_logarithm, offset.variables))
        if (
            other_base
            or values.max() > 100
            or not (
                is_named or not np.ptp(values) or base_by_values(values, table.iloc[rows.position])
            )
        ):
            yield Question(
                "offset_without_log",
                f"offset({offset.text}) runs from {values.min():g} to {values.max():g}. An offset "
                "is added to the natural log of the mean, so an exposure is written "
                f"offset(log({(offset.argument() if other_base else offset).written})).",
            )


def _logs_of_zero(formula: Formula, rows: Rows) -> Iterator[Question]:
    """Ask of an outcome such as log(deaths + 1), whose effects depend on the constant."""
    outcome, shifted = formula.outcome, None
    for node in ast.walk(outcome.node) if formula.link == "log" else ():
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
            rest = [side for side in (node.left, node.right) if not isinstance(side, ast.Constant)]
            shifted = Expression(rest[0], ast.unparse(rest[0])) if len(rest) == 1 else shifted
    if outcome.function == "log1p":
        shifted = outcome.argument()
    if shifted is not None and (values := shifted.numbers(rows)).min() == 0 and values.any():
        yield Question(
            "log_of_zero",
            f"{shifted.text} is 0 in {rows.locate(values == 0)}, where its logarithm is only that "
            "of the constant added to it. Another constant would give other effects. For counts, "
            f"model {shifted.text} itself, with family='negative_binomial' in a StateSpace.",
        )


def _missing_zeros(rows: Rows) -> Iterator[Question]:
    """Ask whether a table counted from crash records lacks its rows of 0."""
    rows = rows.with_set_aside()
    ones, twos = (np.count_nonzero(rows.outcome == count) for count in (1, 2))
    # However the rows' means differ, at least this many zeros are to be expected (Chao 1984).
    expected = ones * (ones - 1) / (2 * (twos + 1))
    absent = (rows.steps[rows.steps > 1] - 1).sum() if rows.axis else 0
    are_lacking = absent >= 3 and expected >= max(absent / 4, 1)
    if not rows.axis or len(rows.groups) > 1:  # a series that has every period lacks no row
        are_lacking |= min(ones, expected) >= _ZEROS_BEYOND_CHANCE
    if are_lacking and rows.outcome.min() == 1:
        yield Question(
            "no_zeros",
            f"{rows.name} is 1 in {ones:,} rows and never 0, where at least {expected:,.0f} zeros "
            "would be expected. If the rows with none were left out, add them with a count of 0.",
        )


def _coarser_stretch(rows: Rows) -> Iterator[Question]:
    """Ask where rows are several periods apart, and their figures as many times larger."""
    rows = rows.take(rows.measure == 0)
    if rows.calendar.unit == "year" or len(rows) < 5:
        return
    steps = rows.steps
    relative = rows.outcome / (rows.group_means(rows.outcome)[rows.group] + 1e-300)
    runs = np.lib.stride_tricks.sliding_window_view(steps, 4)
    starts = np.flatnonzero((runs.min(axis=1) > 1) & (np.ptp(runs, axis=1) == 0))
    apart = np.isin(np.arange(len(rows)), starts[:, None] + np.arange(4))
    if apart.any() and (steps == 1).any():
        times = np.median(relative[apart]) / (np.median(relative[steps == 1]) + 1e-300)
        if times > max(0.6 * steps[apart].min(), 1.5):
            yield Question(
                "mixed_spacing",
                f"The table is by {rows.calendar.unit}, but its rows are {steps[apart].min()} "
                f"{rows.calendar.unit}s apart in {rows.locate(apart)}, with far larger figures. If "
                "those are totals of longer periods, remove them.",
            )


def _row_of_totals(rows: Rows) -> Iterator[Question]:
    largest = rows.outcome.max()
    if len(rows) > 4 and largest >= 30 and 2 * largest == rows.outcome.sum():
        yield Question(
            "sum_of_groups",
            f"{rows.name} in {rows.locate(rows.outcome == largest)} is the sum of all the other "
            "rows. If that is a row of totals, remove it.",
        )
