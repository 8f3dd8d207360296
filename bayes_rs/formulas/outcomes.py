"""Tell whether an outcome is an amount, a ratio of known parts, or a rate that cannot be added."""

import ast
import itertools
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_rs.formulas.expressions import Expression
from bayes_rs.tables.columns import find_column
from bayes_rs.tables.provenance import COUNTED
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import AMOUNT, Kind

# A name never chooses the kind. These only decide whether the user is asked.
_RATE = re.compile(
    r"\b(per|pro|par|por|je)\b|/|%|100 ?k|100 ?000|\b(pm|pc|pmi|capita)\b|"
    r"(?<!mode)(?<!sepa)rates?\b|\b(ratio|index|share|percent\w*|pct|risk|mortality|incidence|"
    r"mean|average|avg|taux|tasa|tasso|quote|ln\w*|log(10)?)\b|per(capita|mill|\d)|"
    r"(death|killed|fatal|crash|injur).*\b(mio|million|bn|billion) (inhab|pop|people|veh|[mv]?km)"
)
_AMOUNT = re.compile(
    r"death|dead|fatal|killed|crash|accident|collision|injur|casualt|victim|\b(ksi|count|number|"
    r"total|[mv]?kms?|vmt|vkt|miles|vehicles|cars|fleet|traffic|volume|costs?|fuel)\b"
)
_DEATHS = re.compile(
    r"death|dead|died|fatal|kill|mort|muert|falle[cs]|tot(e|en)\b|t(ö|oe)tet|tu[eé]s|d[eé]c[eè]s|"
    r"dode[nr]?\b|zabi|[oó]bito"
)
_MORE_THAN_DEATHS = re.compile(r"injur|serious|\bksi\b|non ?-?fatal")
# The search for a ratio's parts looks at so many rows and columns.
_ROWS, _COLUMNS = 200, 40
_DECLARED_A_RATE = Kind("rate", reason="`outcome_kind` says that it is a rate.")


def kind_of(outcome: Expression, given: Rows, table: pd.DataFrame, declared: str | None) -> Kind:
    """Return what an outcome is: as the user declares, or as its formula or its figures show."""
    if declared in ("count", "amount"):
        return Kind(is_count=declared == "count")
    if not isinstance(outcome.node, ast.Name):
        kind = _of_expression(outcome)
        return _DECLARED_A_RATE if declared and kind.of == "amount" else kind
    name = outcome.variables[0]
    rows = replace(given, outcome=given.columns[name], measures=(name,))
    rows = rows.take(rows.known).in_time_order()
    if not len(rows):
        return AMOUNT
    is_counted = find_column(table, name).name in table.attrs.get(COUNTED, ())
    if is_counted and not declared and (rows.outcome % 1 == 0).all():
        return Kind(is_count=True)
    others = table.drop(columns=find_column(table, name).name, errors="ignore").select_dtypes(
        "number"
    )
    others = (
        others.loc[:, ~others.columns.duplicated()]
        .iloc[rows.position, :_COLUMNS]
        .rename(columns=str)
    )
    shown = _shown_by_figures(rows, others)
    if declared or shown:
        return shown or _DECLARED_A_RATE

    # Deaths per month are a count, in a table by month.
    words = re.sub(rf"( per |/){rows.axis.unit if rows.axis else 'year'}$", "", _words(name))
    is_count = bool((rows.outcome % 1 == 0).mean() >= 0.5)
    is_clear = _growth_with_population(rows, others) > 0.7 or (
        is_count and not _is_like_a_rounded_rate(rows)
    )
    if _RATE.search(words):
        reason = f"{name!r} is named like a rate, and its figures do not show whether it is one."
    elif is_clear or _AMOUNT.search(words) or rows.earlier_rules:
        return Kind(is_count=is_count)
    else:
        reason = f"The figures of {name!r} do not show whether it is an amount or a rate."
    reason += " Give the model outcome_kind='count', 'amount' or 'rate'."
    is_like_a_rate = is_count or _RATE.search(words)
    return Kind("rate" if is_like_a_rate else "amount", "", "", is_count, reason, is_unknown=True)


def _shown_by_figures(rows: Rows, others: pd.DataFrame) -> Kind | None:
    """Return the kind of a column that cannot be an amount."""
    name, values = rows.name, rows.outcome
    if values.min() < 0:
        return Kind(
            "rate", reason=f"{name!r} has negative values, so it is taken for a difference."
        )
    if parts := _parts(values, others):
        reason = (
            f"{name!r} is in proportion to {parts[0]} / {parts[1]}, and is pooled as that ratio."
        )
        return Kind("ratio", f"`{parts[1]}`", parts[1], reason=reason)
    if _growth_with_population(rows, others) < 0.25:
        reason = f"{name!r} does not grow with the groups' population, so it is taken for a rate."
        return Kind("rate", reason=f"{reason} If it is a count, give outcome_kind='count'.")
    return None


def denominators(rows: Rows) -> np.ndarray:
    """Return a ratio's denominator in each row. All are 1 if it has none, or one is unknown."""
    if rows.kind.denominator:
        values = Expression.parse(rows.kind.denominator).numbers(rows)
        if (values > 0).all():
            return values
    return np.ones(len(rows))


def is_named_deaths(name: str) -> bool:
    """Return True if the name says that it counts deaths, and nothing more.

    >>> [is_named_deaths(name) for name in ("RoadDeaths", "killed_or_injured", "crashes")]
    [True, False, False]
    """
    return bool(_DEATHS.search(_words(name))) and not _MORE_THAN_DEATHS.search(_words(name))


def _of_expression(outcome: Expression) -> Kind:
    above, below = _factors(outcome.node)
    if below and all(map(_is_linear, above)) and len(above) == 1:
        parts = (Expression(node, "").source.removeprefix("{").removesuffix("}") for node in below)
        return Kind("ratio", " * ".join(f"({part})" for part in parts))
    if not below and all(map(_is_linear, above)):  # a product, such as crashes times their cost
        return AMOUNT
    return Kind("rate", reason="The formula makes it neither a sum nor a ratio of columns.")


def scaled_ratio(outcome: Expression) -> tuple[str, str, float] | None:
    """Return the two columns and the constant of one such as 100000 * deaths / population."""

    def constant(node: ast.expr) -> float:
        match node:
            case ast.BinOp(left, ast.Mult(), right):
                return constant(left) * constant(right)
            case ast.BinOp(left, ast.Div(), right):
                return constant(left) / (constant(right) or np.nan)
            case ast.Constant(int() | float() as value):
                return value
        return 1.0 if isinstance(node, ast.Name) else np.nan

    match _factors(outcome.node):
        case [ast.Name(above)], [ast.Name(below)] if (size := constant(outcome.node)) > 1:
            return above, below, float(f"{size:.12g}")
    return None


def _factors(node: ast.expr) -> tuple[list[ast.expr], list[ast.expr]]:
    """Return those above and below the line, without the constants."""
    match node:
        case ast.Call(ast.Name("I"), [inner]):
            return _factors(inner)
        case ast.BinOp(left, ast.Mult() | ast.Div() as operator, right):
            (above, below), (times, over) = _factors(left), _factors(right)
            times, over = (over, times) if isinstance(operator, ast.Div) else (times, over)
            return above + times, below + over
    return [node] if Expression(node, "").variables else [], []


def _is_linear(node: ast.expr) -> bool:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        sides = [_factors(side) for side in (node.left, node.right)]
        return all(not below and all(map(_is_linear, above)) for above, below in sides)
    return isinstance(node, ast.Name)


def _words(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[_.\s]+", " ", name).lower()


def _parts(values: np.ndarray, numbers: pd.DataFrame) -> tuple[str, str] | None:
    """Return two other columns whose ratio it is, in any unit and to the digits that it has."""
    chosen = np.flatnonzero(values > 0)
    chosen = chosen[:: -(-len(chosen) // _ROWS) or 1]
    logs = np.log(values[chosen])
    slack = 0.55 * 10.0 ** -_digits(values) / values[chosen] + 0.002
    if len(chosen) < 5 or logs.std() < 2 * np.median(slack):
        return None
    columns = {key: x.to_numpy(float, na_value=np.nan)[chosen] for key, x in numbers.items()}
    others = {key: np.log(x) for key, x in columns.items() if (x > 0).all()}
    # The numerator is a count. Traffic is deaths over risk too, but unlike a rate it is whole, or
    # has fewer digits than what it would be divided by.
    counts = [key for key in others if (columns[key] % 1 == 0).mean() >= 0.5]
    sizes = [key for key in others if key in counts or _digits(columns[key]) <= _digits(values)]
    for above, below in itertools.product(counts, sizes):
        left = logs - others[above] + others[below]
        in_proportion = (left - slack).max() <= (left + slack).min()
        # Not a copy of one column, over another that hardly changes, such as the year.
        varies = np.ptp(others[below]) > 0.05 or is_population(below)
        if in_proportion and varies and np.ptp(others[above]) > 0:
            return above, below
    return None


def _digits(values: np.ndarray) -> int:
    """Return how many decimals the values have, up to 7."""
    return next((k for k in range(7) if np.allclose(values, values.round(k), 0, 1e-9)), 7)


def is_population(name: object) -> bool:
    return str(name).strip().lower() == "population"


def _growth_with_population(rows: Rows, others: pd.DataFrame) -> float:
    """Return the power of the groups' population that their outcome follows, or NaN."""
    for name in filter(is_population, others):
        sizes = others[name].astype(float).groupby(rows.group).mean()
        means = pd.Series(rows.outcome).groupby(rows.group).mean()
        if (
            len(sizes) > 2
            and (sizes > 0).all()
            and sizes.max() > 10 * sizes.min()
            and (means > 0).all()
        ):
            return float(np.polyfit(np.log(sizes), np.log(means), 1)[0])
    return np.nan


def _is_like_a_rounded_rate(rows: Rows) -> bool:
    """Return True for small numbers that change far less than chance would change a count."""
    later = np.flatnonzero(rows.steps == 1)
    now, before = rows.outcome[later], rows.outcome[later - 1]
    is_steady = len(later) >= 12 and ((now - before) ** 2).sum() < 0.25 * (now + before).sum()
    return bool(is_steady and np.median(rows.outcome) < 1000)
