"""Tell whether an outcome is an amount, a ratio of known parts, or a rate that cannot be added."""

import ast
import itertools
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_rs.formulas.expressions import Expression
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import AMOUNT, Kind

_RATE = re.compile(
    r"\b(per|pro|par|por|je)\b|/|%|100 ?k|100 ?000|\b(pm|pc|pmi|capita)\b|"
    r"(?<!mode)(?<!sepa)rates?\b|"
    r"\b(ratio|index|share|percent\w*|pct|risk|mortality|incidence|mean|average|avg|price|speed|"
    r"taux|tasa|tasso|quote|ln\w*|log(10)?)\b|per(capita|mill|\d)|"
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
_TRAFFIC = re.compile(r"^(vehicle )?([mv]?kms?|vmt|vkt|miles|traffic|volume|fuel|vehicles|cars)\b")
_SIZE = re.compile(r"\b(pop\w*|inhabitants|people|residents)\b")
_RENAME = "If that is wrong, rename the column."
# The search for a ratio's parts looks at so many rows and columns.
_ROWS, _COLUMNS = 200, 40


def with_kind(rows: Rows, table: pd.DataFrame, outcome: Expression) -> Rows:
    """With the kind of that outcome, and with the column of its denominator if one is found."""
    if not isinstance(outcome.node, ast.Name):
        return replace(rows, kind=_of_expression(outcome))
    numbers = table.select_dtypes("number").iloc[:, :_COLUMNS]
    numbers = numbers.loc[:, ~numbers.columns.duplicated()].rename(columns=str)
    kind, column = _of_column(rows, numbers.iloc[rows.position])

    def extended(own: Rows) -> Rows:
        values = numbers[column].to_numpy(float, na_value=np.nan)[own.position]
        return replace(own, columns={**own.columns, column: values}, unused=own.unused - {column})

    if column:
        rows = replace(extended(rows), set_aside=rows.set_aside and extended(rows.set_aside))
    return replace(rows, kind=kind)


def denominators(rows: Rows) -> np.ndarray:
    """Of a ratio in each row. All are 1 if the outcome has none, or if one is not known."""
    if rows.kind.denominator:
        values = Expression.parse(rows.kind.denominator).numbers(rows)
        if (values > 0).all():
            return values
    return np.ones(len(rows))


def is_named_an_amount(name: str) -> bool:
    return bool(_AMOUNT.search(_words(name)))


def is_named_deaths(name: str) -> bool:
    """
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
    return Kind("rate", guess="The formula makes it neither a sum nor a ratio of columns.")


def scaled_ratio(outcome: Expression) -> tuple[str, str, float] | None:
    """The two columns and the constant of one such as 100000 * deaths / population."""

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
    """Those above and below the line, without the constants."""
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


def _of_column(rows: Rows, numbers: pd.DataFrame) -> tuple[Kind, str]:
    """With the name of the denominator's column, or ""."""
    name, values = rows.name, rows.outcome
    # Deaths per month are a count, in a table by month.
    words = re.sub(rf"( per |/){rows.axis.unit if rows.axis else 'year'}$", "", _words(name))
    named_a_rate, named_an_amount = bool(_RATE.search(words)), is_named_an_amount(name)
    whole = bool((values % 1 == 0).mean() >= 0.5)
    if (
        (whole or _TRAFFIC.search(words))
        and named_an_amount
        and not named_a_rate
        and values.min() >= 0
    ):
        return AMOUNT, ""
    if (named_a_rate or not named_an_amount) and (parts := _parts(values, numbers, name)):
        guess = (
            f"{name!r} is in proportion to {parts[0]} / {parts[1]}, and is pooled as that ratio."
        )
        return Kind("ratio", f"`{parts[1]}`", guess), parts[1]
    if named_a_rate:
        reason = f"By its name, {name!r} is taken for a rate or an index. {_RENAME}"
    elif values.min() < 0:
        reason = f"{name!r} has negative values, so it is taken for a difference."
    elif not named_an_amount and (size := _size_that_it_ignores(rows, numbers)):
        reason = (
            f"{name!r} does not grow with the groups' {size}, so it is taken for a rate. {_RENAME}"
        )
    elif whole and not _steadier_than_counts(rows):
        return AMOUNT, ""
    else:
        guess = (
            f"{name!r} does not look like a count, but is added up as an amount. If it is a rate, "
            "its totals mean nothing: model it as the ratio of its parts."
        )
        return Kind(guess=guess, doubtful=not named_an_amount), ""
    return Kind("rate", guess=reason), ""


def _parts(values: np.ndarray, numbers: pd.DataFrame, name: str) -> tuple[str, str] | None:
    """Two other columns whose ratio it is, in any unit and to the digits that it has."""
    chosen = np.flatnonzero(values > 0)
    chosen = chosen[:: -(-len(chosen) // _ROWS) or 1]
    decimals = next((k for k in range(7) if np.allclose(values, values.round(k), 0, 1e-9)), 7)
    logs = np.log(values[chosen])
    slack = 0.55 * 10.0**-decimals / values[chosen] + 0.002
    if len(chosen) < 5 or logs.std() < 2 * np.median(slack):
        return None
    columns = {key: x.to_numpy(float, na_value=np.nan)[chosen] for key, x in numbers.items()}
    others = {
        key: np.log(x)
        for key, x in columns.items()
        if key != name and (x > 0).all() and not _RATE.search(_words(key))
    }
    for above, below in itertools.permutations(others, 2):
        left = logs - others[above] + others[below]
        in_proportion = (left - slack).max() <= (left + slack).min()
        # Not a copy of one column, over another that hardly changes, such as the year.
        varies = np.ptp(others[below]) > 0.05 or _SIZE.search(_words(below))
        if in_proportion and varies and np.ptp(others[above]) > 0:
            return above, below
    return None


def _size_that_it_ignores(rows: Rows, numbers: pd.DataFrame) -> str:
    """The column of population, if far larger groups do not have far more of the outcome."""
    for name in (name for name in numbers if _SIZE.search(_words(name)) and name != rows.name):
        sizes = numbers[name].astype(float).groupby(rows.group).mean().to_numpy()
        if len(sizes) > 2 and (sizes > 0).all() and sizes.max() > 10 * sizes.min():
            means = rows.group_means(rows.outcome) + 1e-9
            if np.polyfit(np.log(sizes), np.log(means), 1)[0] < 0.4:
                return name
    return ""


def _steadier_than_counts(rows: Rows) -> bool:
    """Whether it changes far less from period to period than chance would change a count."""
    later = np.flatnonzero(rows.steps == 1)
    now, before = rows.outcome[later], rows.outcome[later - 1]
    return len(later) >= 12 and ((now - before) ** 2).sum() < 0.25 * (now + before).sum()
