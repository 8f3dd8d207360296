"""The arithmetic inside a formula's terms, checked against a list and interpreted.

Nothing here calls `eval`: a formula from someone else's file cannot run their code.
"""

import ast
import copy
import functools
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.deferred import Tensor, pt
from bayes_rs.errors import InputError, suggest
from bayes_rs.tables.columns import as_names, unified
from bayes_rs.tables.names import find_name
from bayes_rs.tables.rows import Rows

# A table's columns in other periods than a row's own, for the terms that look back.


def is_intervention(values: np.ndarray) -> bool:
    """Return True for values of off (0) and on (1), but for a few fractions at its ends."""
    if values.dtype == object:
        return False
    values = values[~np.isnan(values)]
    whole = (values == 0) | (values == 1)
    return bool(len(values) and values.min() == 0 and values.max() == 1 and whole.mean() >= 0.75)


def elsewhere(
    rows: Rows, names: Iterable[str], group: np.ndarray, time: np.ndarray, known: np.ndarray
) -> Rows:
    """Return rows for these groups and periods, with the table's values of these columns, or NaN.

    Those that are not `known` see the values of any rows to predict, in place of the table's.
    """
    table, new = whole_table(rows), rows.take(~rows.known)
    in_new = np.where(known, -1, _numbers(new, group, time))
    columns = {}
    for name in names:
        columns[name] = _from_table(table, name, group, time)
        if (in_new >= 0).any():
            columns[name] = np.where(in_new >= 0, new.columns[name][..., in_new], columns[name])
    blank = rows.take(np.zeros(len(time), int))
    outcome = np.where(known, 1.0, np.nan)
    return replace(
        blank,
        columns=columns,
        group=group,
        time=time,
        outcome=outcome,
        to_predict=None,
        table=table,
    )


def whole_table(rows: Rows) -> Rows:
    return rows if rows.table is None else rows.table.in_groups_of(rows)


def _numbers(rows: Rows, group: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Return which of the rows has each group and period, or -1."""
    width = max(len(rows.groups), 1)
    numbers = pd.Series(np.arange(len(rows)), rows.time * width + rows.group)
    numbers = numbers[~numbers.index.duplicated()]
    return numbers.reindex(time * width + group, fill_value=-1).to_numpy()


def _from_table(table: Rows, name: str, group: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Look a column up by group and period.

    An intervention is also known before it began, and between two periods that agree.
    """
    table = table.take(~table.missing(name)).in_time_order()
    values = table.columns[name]
    looked_up = np.append(values, np.nan)[_numbers(table, group, time)]
    if not is_intervention(values):
        return looked_up
    for code in np.unique(group[np.isnan(looked_up)]):
        in_group, lacking = table.group == code, np.isnan(looked_up) & (group == code)
        around = np.concatenate([[0], values[in_group], [np.nan]])
        before = np.searchsorted(table.time[in_group], time[lacking])
        looked_up[lacking] = np.where(around[before] == around[before + 1], around[before], np.nan)
    return looked_up


# The arithmetic inside a formula's terms, checked against a list and interpreted.

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power, ast.USub: np.negative, ast.UAdd: np.positive,
    ast.Gt: operator.gt, ast.GtE: operator.ge, ast.Lt: operator.lt, ast.LtE: operator.le,
    ast.Eq: operator.eq, ast.NotEq: operator.ne,
}  # fmt: skip
_TENSOR_NAMES: dict[type, str] = {
    ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "true_div", ast.Pow: "pow",
    ast.Gt: "gt", ast.GtE: "ge", ast.Lt: "lt", ast.LtE: "le", ast.Eq: "eq", ast.NotEq: "neq",
}  # fmt: skip
_MATHS: dict[str, Callable[..., Any]] = {
    "log": np.log, "log2": np.log2, "log10": np.log10, "log1p": np.log1p,
    "exp": np.exp, "sqrt": np.sqrt, "abs": np.abs, "I": np.positive,
}  # fmt: skip
INTERVENTIONS = ("step", "pulse", "window", "ramp")
# Functions that make a whole term, rather than a number that can be used in arithmetic.
WHOLE_TERMS = ("offset", "C", "harmonics", "bc", "gradual", "fading")
SHAPES = ("gradual", "fading")
DELAYS = ("lag", *SHAPES)
_USAGE = {name: (1, 1, f"{name}(x)") for name in (*_MATHS, "offset", "C", *SHAPES)} | {
    "lag": (2, 2, "lag(x, 2), for x two periods before"),
    "step": (1, 1, "step('1983-02')"),
    "pulse": (1, 1, "pulse(2020)"),
    "window": (2, 2, "window('2020-03', '2021-06')"),
    "ramp": (1, 1, "ramp(2010)"),
    "harmonics": (1, 1, "harmonics(2)"),
    "threshold": (2, 2, "threshold(x, 180)"),
    "bc": (1, 2, "bc(x), bc(x, 0.5) or bc(x, 'shared_name')"),
}
_LONGEST_LAG = 1000
QUOTED = r"""`[^`]*`|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
"""A name in backticks, or text in quotes."""
NUMBER = r"(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])"
_TOKEN = re.compile(rf"{QUOTED}|{NUMBER}|(?P<name>[\w.]+)(?P<python>\s*(?:\(|=(?!=)))?|\^")


class Expression:
    """One factor of a term, such as `log(kms / 1000)`. Backticks quote a name with spaces."""

    def __init__(self, node: ast.expr, text: str) -> None:
        self.node, self.text = node, text

    @classmethod
    def column(cls, name: str) -> "Expression":
        return cls(ast.Name(name), name)

    @classmethod
    def condition(cls, text: str) -> "Expression":
        """Parse a condition, which unlike a term may join comparisons by `and` and `or`."""
        marked = re.sub(
            rf"{QUOTED}|\s(and|or)\s",
            lambda match: f"\0{match[1]}\0" if match[1] else match[0],
            text,
        )
        if marked == text:
            return cls.parse(text)
        either = (
            " * ".join(f"({part})" for part in alternative.split("\0and\0"))
            for alternative in marked.split("\0or\0")
        )
        if any(part.count("(") != part.count(")") for part in marked.split("\0")):
            raise InputError(f"In {text!r}, `and` and `or` cannot stand inside brackets.")
        return cls.parse(f"I(({' + '.join(either)}) > 0)")

    @classmethod
    def parse(cls, text: str) -> "Expression":
        """Parse an expression, and give it a standard spelling. As in R, ^ is a power."""
        written: dict[str, str] = {}

        def stand_in(token: re.Match[str]) -> str:
            """Python's parser sees no column's name, so any name will do."""
            if token[0] == "^":
                return "**"
            is_column = token["name"] and not token["python"] and token[0] not in ("True", "False")
            if not (is_column or token[0].startswith("`")):
                return token[0]
            written[f"_{len(written)}"] = token[0]
            return f" _{len(written) - 1} "

        try:
            node = ast.parse(_TOKEN.sub(stand_in, text).strip(), mode="eval").body
        except (SyntaxError, RecursionError, ValueError, MemoryError):
            raise InputError(
                f"Cannot read {text!r} in the formula. Put backticks around a name that has spaces "
                "or signs in it, and multiply conditions that must all hold."
            ) from None
        names = [part for part in ast.walk(node) if isinstance(part, ast.Name)]
        for name in names:
            name.id = written.get(name.id, name.id)
        try:
            text = ast.unparse(node)
            for name in names:
                name.id = name.id.strip("`")
            _check(node, text, outermost=True)
        except RecursionError:
            raise InputError("The formula is too deeply nested.") from None
        return cls(node, text)

    @property
    def written(self) -> str:
        """Return its text as it can stand inside another expression."""
        if isinstance(self.node, ast.Name) and not self.text.isidentifier():
            return f"`{self.node.id}`"
        return self.text

    @property
    def source(self) -> str:
        """Return its text as it can stand in a formula."""
        node = copy.deepcopy(self.node)
        for part in ast.walk(node):
            if isinstance(part, ast.Name) and not part.id.isidentifier():
                part.id = f"`{part.id}`"
        text = ast.unparse(node)
        return text if isinstance(node, ast.Name | ast.Call) else f"{{{text}}}"

    def replacing(self, old: "Expression", new: "Expression") -> "Expression":

        class Replacer(ast.NodeTransformer):
            def visit(self, node: ast.AST) -> Any:
                return new.node if old.is_like(node) else self.generic_visit(node)

        node = Replacer().visit(copy.deepcopy(self.node))
        return self if self.is_like(node) else Expression(node, ast.unparse(node))

    @functools.cached_property
    def key(self) -> str:
        """Return a key that is the same however it was written. A column's is its name."""
        return ast.unparse(self.node)

    @functools.cached_property
    def keys(self) -> set[str]:
        """Return the keys of this expression and of its subexpressions."""
        return set(map(ast.unparse, self._nodes()))

    @property
    def sources(self) -> list["Expression"]:
        """Return what its values come from: columns, and step() and its like."""
        parts = (Expression(node, ast.unparse(node)) for node in self._nodes())
        return [x for x in parts if isinstance(x.node, ast.Name) or x.function in INTERVENTIONS]

    def _nodes(self) -> list[ast.expr]:
        """Return its nodes, without the names of functions."""
        nodes = [node for node in ast.walk(self.node) if isinstance(node, ast.expr)]
        functions = [node.func for node in nodes if isinstance(node, ast.Call)]
        return [node for node in nodes if node not in functions]

    def is_like(self, node: ast.AST) -> bool:
        return ast.unparse(node) == self.key

    @property
    def functions(self) -> set[str]:
        """Return all that it calls."""
        calls = (part for part in ast.walk(self.node) if isinstance(part, ast.Call))
        return {ast.unparse(call.func) for call in calls}

    @property
    def function(self) -> str | None:
        """Return the name of the outermost function."""
        return ast.unparse(self.node.func) if isinstance(self.node, ast.Call) else None

    def argument(self, number: int = 0) -> "Expression":
        assert isinstance(self.node, ast.Call)
        return Expression(self.node.args[number], ast.unparse(self.node.args[number]))

    def literals(self, first: int = 0) -> list[Any]:
        """Return the plain numbers or text among a function's arguments."""
        assert isinstance(self.node, ast.Call)
        return [ast.literal_eval(value) for value in self.node.args[first:]]

    @property
    def variables(self) -> list[str]:
        names = (node for node in self._nodes() if isinstance(node, ast.Name))
        return list(dict.fromkeys(name.id for name in names))

    @property
    def categories(self) -> list[str]:
        """Return the columns that it takes for categories: in C(x), or in x == 'a'."""
        names = []
        for part in ast.walk(self.node):
            match part:
                case (
                    ast.Call(ast.Name("C"), [ast.Name(name)])
                    | ast.Compare(ast.Name(name), _, [ast.Constant(str())])
                    | ast.Compare(ast.Constant(str()), _, [ast.Name(name)])
                ):
                    names.append(name)
        return names

    def values(self, rows: Rows) -> np.ndarray:
        """Return the value in each row. NaN only where a column that it uses is missing."""
        with np.errstate(all="ignore"):
            values = _interpret(self.node, rows)
        if isinstance(values, np.ndarray) and values.dtype == object:
            return values
        values = self._numbers(values) + np.zeros(len(rows))
        missing = self.missing(rows)
        rows.refuse(
            ~np.isfinite(values) & ~missing,
            f"{self.text} is not a finite number",
            "Look for a division by zero, or the root of a negative number.",
        )
        return np.where(missing, np.nan, values)

    def missing(self, rows: Rows) -> np.ndarray:
        """Return the rows in which a column that it uses has no value in the period used."""
        return _missing(self.node, rows)

    def tensor(self, rows: Rows, columns: Mapping[str, Tensor]) -> Tensor:
        """Return the same values as a PyTensor graph of these columns."""
        if not set(self.variables) & set(columns):
            return self.numbers(rows)

        def of(*nodes: ast.expr) -> list[Tensor]:
            return [Expression(node, ast.unparse(node)).tensor(rows, columns) for node in nodes]

        match self.node:
            case ast.Call(ast.Name(name)) if name in DELAYS:
                raise InputError(f"{name}() cannot be used on another equation's outcome.")
            case ast.Name(name):
                return columns[name]
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return getattr(pt, _TENSOR_NAMES[type(op)])(*of(left, right)).astype("float64")
            case ast.UnaryOp(op, operand):
                return -of(operand)[0] if isinstance(op, ast.USub) else of(operand)[0]
            case ast.Call(ast.Name("threshold"), [variable, limit]):
                return pt.gt(*of(variable, limit)).astype("float64")
            case ast.Call(ast.Name(name), [argument, *_]) if name != "C":
                (inner,) = of(argument)
                return inner if name in ("I", "bc") else getattr(pt, name)(inner)
        raise InputError(f"{self.text} cannot be a category, as it is another equation's outcome.")

    def numbers(self, rows: Rows) -> np.ndarray:
        return self._numbers(self.values(rows))

    def _numbers(self, values: Any) -> np.ndarray:
        try:
            return np.asarray(values, dtype=float)
        except ValueError:
            texts = pd.Series(np.ravel(values)).dropna()
            example = str(texts[pd.to_numeric(texts, errors="coerce").isna()].iloc[0])
            raise InputError(
                f"{self.text} has text such as {example!r} where numbers are needed."
            ) from None


def _check(node: ast.expr, text: str, outermost: bool = False) -> None:
    inner: list[ast.expr]
    match node:
        case ast.Name() | ast.Constant(value=int() | float() | str()):
            inner = []
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
            type(op) in _OPERATORS
        ):
            inner = [left, right]
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            inner = [operand]
        case ast.Call(ast.Name(name)) if name in _USAGE:
            if name in WHOLE_TERMS and not outermost:
                raise InputError(f"In {text!r}, {name}() must be a term of its own.")
            inner = _check_call(node, name, text)
        case ast.Call(function):
            name = ast.unparse(function)
            raise InputError(
                f"The function {name!r} is not allowed in a formula. {suggest(name, [*_USAGE])}"
            )
        case _:
            raise InputError(
                f"{ast.unparse(node)!r} is not allowed in a formula, which takes column names, "
                "numbers, + - * / **, comparisons and a few functions."
            )
    for part in inner:
        _check(part, text)


def _check_call(call: ast.Call, name: str, text: str) -> list[ast.expr]:
    """Check a call's form, and return the arguments that are expressions in their turn."""
    fewest, most, usage = _USAGE[name]
    misused = InputError(f"Cannot read {text!r}. Write it like {usage}.")
    keywords = {"group"} if name in INTERVENTIONS else set()
    if not fewest <= len(call.args) <= most or {kw.arg for kw in call.keywords} - keywords:
        raise misused
    first_literal = 0 if name in (*INTERVENTIONS, "harmonics") else 1
    try:
        literals = [ast.literal_eval(value) for value in call.args[first_literal:]]
        literals += [ast.literal_eval(keyword.value) for keyword in call.keywords]
    except (ValueError, TypeError):
        raise misused from None
    kinds = {"harmonics": (int,), "lag": (int,), "threshold": (int, float)}
    if not all(isinstance(value, kinds.get(name, (int, float, str))) for value in literals):
        raise misused
    if name == "lag" and not 0 <= literals[0] <= _LONGEST_LAG:
        raise InputError(f"In {text!r}, a lag is from 0 to {_LONGEST_LAG} periods.")
    return call.args[:first_literal]


def _interpret(node: ast.expr, rows: Rows) -> Any:
    values = _unedited(node, rows)
    edit = rows.edits.get(ast.unparse(node)) if rows.edits else None
    return values if edit is None else np.where(rows.known, values, edit(values, rows))


def _unedited(node: ast.expr, rows: Rows) -> Any:
    def number(part: ast.expr) -> np.ndarray:
        return Expression(part, ast.unparse(part))._numbers(_interpret(part, rows))

    match node:
        case ast.Name(name):
            return rows.columns[name]
        case ast.Constant(value):
            return value if isinstance(value, str) else float(str(value + 0))  # type: ignore
        case ast.Compare(left, [ast.Eq() | ast.NotEq() as op], [right]):
            return _OPERATORS[type(op)](
                *_comparable(_interpret(left, rows), _interpret(right, rows))
            )
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
            return _OPERATORS[type(op)](number(left), number(right))
        case ast.UnaryOp(op, operand):
            return _OPERATORS[type(op)](number(operand))
        case ast.Call(ast.Name("threshold"), [variable, limit]):
            return number(variable) > number(limit)
        case ast.Call(ast.Name("lag"), [variable, _]):
            return _interpret(variable, _earlier(node, rows))
        case ast.Call(ast.Name(name), [argument]) if name in _MATHS:
            values = number(argument)
            if name in ("log", "log2", "log10"):
                refuse_log_of_zero(values, ast.unparse(argument), rows)
            return _MATHS[name](values)
    assert isinstance(node, ast.Call)
    return _intervention(node, rows)


def _earlier(lag: ast.Call, rows: Rows) -> Rows:
    expression = Expression(lag, ast.unparse(lag))
    (periods,) = expression.literals(1)
    return elsewhere(rows, expression.variables, rows.group, rows.time - periods, rows.known)


def _missing(node: ast.AST, rows: Rows) -> np.ndarray:
    match node:
        case ast.Name(name):
            return rows.missing(name)
        case ast.Call(ast.Name("lag"), [variable, _]):
            return _missing(variable, _earlier(node, rows))
    parts = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    return np.any([np.zeros(len(rows), bool), *(_missing(part, rows) for part in parts)], axis=0)


def _comparable(*sides: Any) -> list[Any]:
    """Return both sides as names if either is a column of names, and otherwise as numbers."""
    if any(np.asarray(side).dtype == object for side in sides):
        names = [as_names(pd.Series(np.ravel(side))) for side in sides]
        spellings = pd.unique(max(names, key=len))  # the column's, which a quoted name then takes
        return [
            unified(some, spellings).reshape(np.shape(side))
            for some, side in zip(names, sides, strict=True)
        ]
    numbers = []
    for side in sides:
        try:
            numbers.append(
                float({"True": 1, "False": 0}.get(side, side)) if isinstance(side, str) else side
            )
        except ValueError:
            raise InputError(f"The formula compares numbers with the text {side!r}.") from None
    return numbers


def refuse_log_of_zero(values: np.ndarray, name: str, rows: Rows) -> None:
    rows.refuse(
        values + np.zeros(len(rows)) <= 0,
        f"Cannot take the log of {name}: it is zero or negative",
        "Correct the value, or remove it if it is unknown. If the outcome has true zeros, model it "
        "as a count, with family='poisson'.",
    )


def _intervention(call: ast.Call, rows: Rows) -> np.ndarray:
    expression = Expression(call, ast.unparse(call))
    periods = expression.literals()
    first, last = rows.calendar.locate(periods[0]), rows.calendar.locate(periods[-1], end=True)
    if expression.function == "ramp":
        values = np.maximum(rows.time - first + 1, 0)
    else:
        values = (rows.time >= first) & ((rows.time <= last) | (expression.function == "step"))
        if (
            expression.function != "pulse" and not rows.earlier_rules
        ):  # a part of a period is a fraction
            values = values - (rows.time == first) * rows.calendar.share_outside(periods[0])
            if expression.function == "window":
                after = rows.calendar.share_outside(periods[-1], end=True)
                values = values - (rows.time == last) * after
    for keyword in call.keywords:
        name = find_name(str(ast.literal_eval(keyword.value)), rows.groups, "group")
        values = values * (rows.group == rows.groups.index(str(name)))
    return values
