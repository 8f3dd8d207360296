"""A formula's terms, the columns that they make of a table, and how those are centred."""

from __future__ import annotations

import ast
import functools
import itertools
import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.deferred import Tensor
from bayes_rs.errors import InputError, listing, suggest
from bayes_rs.formulas.expressions import (
    DELAYS,
    NUMBER,
    QUOTED,
    SHAPES,
    Expression,
    refuse_log_of_zero,
)
from bayes_rs.formulas.regressors import Regressor, Regressors, Shape
from bayes_rs.tables.columns import as_names
from bayes_rs.tables.names import find_term, natural_order
from bayes_rs.tables.rows import Rows

# Expand a Wilkinson formula into its terms.
#
# Each factor is read by `expressions` and replaced by a stand-in, so that formulaic sees the
# algebra of terms and nothing else.

type Term = tuple[Expression, ...]

_LONGEST = 4000
_START = re.compile(
    rf"(?P<column>`[^`]*`)|(?P<number>{NUMBER})|(?P<open>[\w.]+\s*\(|\{{)|[\w.]+|.", re.S
)
_INSIDE = re.compile(rf"{QUOTED}|[({{]|[)}}]")
_POWER = r"(?:\*\*|\^)"
_LONE_POWER = re.compile(rf"(?:(f\d+)|\((f\d+)\)){_POWER}(-?{NUMBER})")


class Expansion(NamedTuple):
    response: Expression
    terms: list[Term]
    nesting: list[Expression]
    """The factors that stand before a `/`."""


def label(term: Term) -> str:
    return ":".join(factor.text for factor in term)


def expand(text: str) -> Expansion:
    """Expand a formula into its response and its terms.

    >>> [label(term) for term in expand("y ~ (a + b)^2 + x^2").terms]
    ['a', 'a:b', 'b', 'I(x ** 2)']
    """
    import formulaic

    if len(text) > _LONGEST:
        raise InputError("The formula is too large: it has too many terms or interactions.")
    factors = _Factors()
    algebra = factors.replace_in(text)
    if algebra.count("~") != 1 or not all(algebra.split("~")):
        raise InputError(f"Cannot read the formula {text!r}. Write it like 'log(deaths) ~ law'.")
    algebra = _LONE_POWER.sub(lambda match: factors.power(match[1] or match[2], match[3]), algebra)
    _refuse_slips(algebra, factors, text)
    _refuse_explosion(algebra)
    try:
        parsed = formulaic.Formula(algebra, _ordering="none")
        left, right = (
            [[factor.expr for factor in term.factors] for term in side]
            for side in (parsed.lhs, parsed.rhs)
        )
    except Exception as error:  # formulaic lets several kinds through from Python's parser
        reason = str(error).split("\n")[0] if "formulaic" in type(error).__module__ else ""
        if "numerical scaling" in reason:
            reason = "Put arithmetic inside I(), as in I(aadt / 1000)."
        raise InputError(
            f"Cannot read the formula {text!r}. {factors.restore(reason)}".strip()
        ) from None
    if len(left) != 1 or len(left[0]) != 1 or left[0][0] not in factors.by_name:
        raise InputError(
            f"The formula {text!r} must have one response. Put arithmetic in I(), as in I(a / b)."
        )
    if ["1"] not in right:
        raise InputError(
            f"Remove the '0 +' or '- 1' from {text!r}: the model decides on its own intercept."
        )
    right = [term for term in right if term != ["1"]]
    kept, named = {name for term in left + right for name in term}, re.findall(r"f\d+", algebra)
    if not kept <= set(named):
        raise InputError(f"In {text!r}, put arithmetic in I(), as in I(2 * x).")
    for name in named:
        if name not in kept and named.count(name) == 1:
            gone = factors.by_name[name].written
            raise InputError(
                f"In {text!r}, the minus sign removes {gone} from the model. For a difference, "
                f"write I(a - {gone}); otherwise add the term, or leave it out."
            )
    return Expansion(
        factors.by_name[left[0][0]],
        [tuple(factors.by_name[name] for name in term) for term in right],
        [factors.by_name[name] for name in re.findall(r"(f\d+)/", algebra)],
    )


class _Factors:
    """The factors of one formula, by their stand-ins f0, f1, ..."""

    def __init__(self) -> None:
        self.by_name: dict[str, Expression] = {}
        self._names: dict[str, str] = {}

    def add(self, factor: Expression) -> str:
        name = self._names.setdefault(ast.dump(factor.node), f"f{len(self._names)}")
        self.by_name.setdefault(name, factor)
        return name

    def power(self, name: str, exponent: str) -> str:
        """Add x^2 as a square.

        In the algebra of terms it is x, which nobody who writes it means.
        """
        if float(exponent) == 1:
            return name
        return self.add(Expression.parse(f"I(({self.by_name[name].written}) ** {exponent})"))

    def replace_in(self, text: str) -> str:
        """Return the formula's algebra, with a space only between two operands."""
        pieces, at, text = [], 0, text.replace("%in%", "\0")
        while token := _START.match(text, at):
            at, piece = token.end(), token[0]
            if token["open"]:
                at = _closing(text, at)
                inner = text[token.start() : at].replace("\0", "%in%")
                piece = self.add(Expression.parse(inner[1:-1] if piece == "{" else inner))
            elif token["column"] or (not token["number"] and re.search(r"\w", piece)):
                piece = self.add(Expression.column(piece.strip("`").replace("\0", "%in%")))
            pieces.append(piece.replace("\0", "%in%"))
        return re.sub(r"(?<![\w.])\s+|\s+(?![\w.])", "", "".join(pieces))

    def restore(self, algebra: str) -> str:
        return re.sub(
            r"\bf\d+\b",
            lambda name: self.by_name[name[0]].written if name[0] in self.by_name else name[0],
            algebra,
        )


def _closing(text: str, at: int) -> int:
    """Return where the bracket that opens just before `at` ends."""
    depth = 1
    for token in _INSIDE.finditer(text, at):
        depth += (token[0] in "({") - (token[0] in ")}")
        if not depth:
            return token.end()
    raise InputError(f"Cannot read the formula {text!r}: a bracket is not closed.")


def _refuse_slips(algebra: str, factors: _Factors, text: str) -> None:
    """What R users and others write, and the algebra of terms would drop or misread."""
    if "|" in algebra:
        raise InputError(f"In {text!r}, '|' has no meaning. Give the model `group=` and `random=`.")
    if re.search(r"[\w.] [\w.]|f\d+f|[^\w.\s~+\-*/:^()%]|(?<![\w.])\.(?!\d)", algebra):
        raise InputError(
            f"Cannot read the formula {text!r}. Join its terms with +, put backticks around a name "
            "that has spaces or signs in it, and put arithmetic in I(), as in I(x > 3)."
        )
    for product in re.findall(r"f\d+(?:[*:]f\d+)+", algebra):
        names = re.findall(r"f\d+", product)
        if twice := next((name for name in names if names.count(name) > 1), None):
            factor = factors.by_name[twice].written
            raise InputError(
                f"In {text!r}, {factor} with itself is just {factor}. For its square, write "
                f"I({factor} ** 2)."
            )
    if re.search(rf"(f\d+|\([^()+*/]*\)){_POWER}", algebra):
        raise InputError(f"In {text!r}, put the power inside I(), as in I((a * b) ** 2).")


def _refuse_explosion(algebra: str) -> None:
    """Refuse a formula whose expansion could take hours, before it is expanded."""
    depths = itertools.accumulate((sign == "(") - (sign == ")") for sign in algebra)
    outer = [
        "\n" if sign in "+~" and not depth else sign
        for sign, depth in zip(algebra, depths, strict=True)
    ]
    bound: float = 0
    for part in "".join(outer).split("\n"):
        powers = re.findall(rf"{_POWER}(\d*)", part)
        pieces = re.split(r"[*:/]", re.sub(rf"{_POWER}\d*", "", part))
        size = math.prod(len(re.findall(r"\w+", piece)) + 1 for piece in pieces)
        simple = powers in ([], ["1"], ["2"], ["3"])
        bound += size ** int(powers[0] if powers else 1) if simple else math.inf
    if bound > 5000:
        raise InputError("The formula is too large: it has too many terms or interactions.")


# A formula's terms, and the columns that they make of a table.


@dataclass(frozen=True)
class Formula:
    outcome: Expression
    """The response on its natural scale: `deaths` in `log(deaths) ~ law`."""
    response: Expression
    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...]
    nesting: tuple[Expression, ...] = ()
    """The factors that stand before a `/`."""
    build_ups: tuple[tuple[str, str], ...] = ()
    """The label of each fading() term that `with_build_up` added, and that of its plain term."""

    @property
    def link(self) -> Literal["identity", "log"]:
        return "log" if self.response.function in ("log", "bc") else "identity"

    @property
    def factors(self) -> list[Expression]:
        return [*itertools.chain(*self.terms), *self.offsets]

    @property
    def variables(self) -> list[str]:
        """Return the columns that the right-hand side uses."""
        return list(dict.fromkeys(name for factor in self.factors for name in factor.variables))

    @property
    def categories(self) -> list[str]:
        return [name for factor in self.factors for name in factor.categories]

    @property
    def delays(self) -> list[Expression]:
        """Return the factors that look back to earlier periods."""
        return [factor for factor in self.factors if factor.functions & set(DELAYS)]

    def with_history(self, rows: Rows) -> Rows:
        """Leave out the rows for which a lag has no value, and say so in the notes."""
        for factor in self.delays:
            if factor.function in SHAPES or not (lacking := factor.missing(rows)).any():
                continue
            note = (
                f"{factor.text} has no value in {lacking.sum()} of {len(rows)} rows, which are "
                f"treated as gaps: {rows.locate(lacking)}. To keep them, add the earlier periods "
                "to the table, with the outcome empty."
            )
            if lacking.all():
                raise InputError(note)
            rows = replace(rows, notes=(*rows.notes, note)).keeping(~lacking)
        return rows

    def _refuse_unknown_history(self, rows: Rows) -> None:
        for factor in (factor for factor in self.delays if factor.function not in SHAPES):
            remedy = "Give the periods before it too."
            rows.refuse(factor.missing(rows), f"{factor.text} has no value", remedy)

    def refuse_box_cox(self) -> None:
        if any(factor.function == "bc" for factor in (self.response, *self.factors)):
            raise InputError("bc() belongs to the BoxCox model. Use log() here.")

    def find_terms(self, names: Iterable[str], argument: str) -> list[str]:
        """Return the labels of the terms that a user names."""
        labels, matched = [label(term) for term in self.terms], []
        for name in names:
            if (term := find_term(name, labels)) is None:
                raise InputError(
                    f"{name!r} in `{argument}` is not a term of the formula. "
                    f"{suggest(name, labels)}"
                )
            matched.append(term)
        return matched

    def with_outcome(self, rows: Rows) -> Rows:
        outcome = self.outcome.numbers(rows)
        if self.link == "log":
            refuse_log_of_zero(outcome, self.outcome.text, rows)
        return replace(rows, outcome=outcome, measures=(self.outcome.text,))

    def offset(self, rows: Rows) -> np.ndarray:
        return sum((offset.numbers(rows) for offset in self.offsets), np.zeros(len(rows)))

    def regressors(self, rows: Rows) -> Regressors:
        """Return the columns of the design matrix, without the intercept."""
        self._refuse_unknown_history(rows)
        pairs = self.columns(rows)
        labels = pd.Index([column.label for column, _ in pairs])
        if labels.has_duplicates:
            raise InputError(
                f"Two terms are both called {labels[labels.duplicated()][0]}. Rename the column."
            )
        return Regressors.stack(pairs, rows)

    def columns(
        self, rows: Rows, terms: Collection[str] | None = None
    ) -> list[tuple[Regressor, np.ndarray]]:
        """Return each column with its values: of the terms with those labels, or of all."""
        present = {frozenset(factor.text for factor in term) for term in (*self.terms, ())}
        chosen = (term for term in self.terms if terms is None or label(term) in terms)
        return [column for term in chosen for column in _columns(term, present, rows)]

    def column_tensor(self, column: Regressor, rows: Rows, columns: Mapping[str, Tensor]) -> Tensor:
        """Return one regressor as a PyTensor graph of these columns of the table."""
        product: Tensor = 1.0
        for factor, name in zip(column.factors, column.parts, strict=True):
            if set(factor.variables) & set(columns):
                product = product * factor.tensor(rows, columns)
            else:
                product = product * dict(_expand(factor, rows)[0])[name]
        return product


def _columns(
    term: Term, present: set[frozenset[str]], rows: Rows
) -> list[tuple[Regressor, np.ndarray]]:
    """Return a term's columns, without those that the `present` terms already stand for."""
    if term[0].function in SHAPES:
        shape, name = Shape.of(term[0], rows), label(term)
        return [
            (Regressor(name, name, term, "", (name,), shape), shape.at(shape.typical_half_life))
        ]
    texts = frozenset(factor.text for factor in term)
    parts, whole, baseline = [], set(), ""
    for factor in term:
        columns, is_category = _expand(factor, rows)
        # A category loses its first level when the term without it is in the model too.
        if is_category and texts - {factor.text} in present:
            (baseline, _), *columns = columns
        elif is_category:
            whole.add(factor.text)
        parts.append(columns)
    if math.prod(map(len, parts)) > max(len(rows), 500):
        raise InputError(f"{label(term)} has more combinations than the table has rows.")
    cells = [
        (tuple(name for name, _ in cell), functools.reduce(np.multiply, (x for _, x in cell)))
        for cell in itertools.product(*parts)
    ]
    if len(whole) > 1 and not baseline:  # one coefficient for each combination that occurs
        cells = _occurring(cells, rows)
        if texts - whole in present:
            baseline, cells = ":".join(cells[0][0]), cells[1:]
    elif len(term) > 1:
        baseline = ""
    return [
        (Regressor(":".join(names), label(term), term, baseline, names), values)
        for names, values in cells
    ]


type _Cell = tuple[tuple[str, ...], np.ndarray]


def _occurring(cells: list[_Cell], rows: Rows) -> list[_Cell]:
    occurring = []
    for name, values in cells:
        if values[..., rows.known].any():
            occurring.append((name, values))
        else:
            rows.refuse(
                values != 0, f"The fit has not seen {':'.join(name)}, which is", "Leave it out."
            )
    return occurring


def _expand(factor: Expression, rows: Rows) -> tuple[list[tuple[str, np.ndarray]], bool]:
    """Return a factor's labelled columns, and whether they are the levels of a category."""
    if factor.function == "harmonics":
        (count,) = factor.literals()
        most = int(rows.calendar.per_year // 2)
        if not 1 <= count <= most:
            raise InputError(
                f"{factor.text} does not fit data with one row a {rows.calendar.unit}: "
                + (f"use from 1 to {most} harmonics." if most else "they have no seasons.")
            )
        return list(harmonics(rows.time, rows.calendar.per_year, count).items()), False
    inner = factor.argument() if factor.function in ("C", "bc") else factor
    values = inner.numbers(rows) if factor.function == "bc" else inner.values(rows)
    if factor.function == "C":
        values = as_names(pd.Series(values))
    if values.dtype != object:
        return [(factor.text, values)], False
    seen = set(values[rows.known])
    levels = [level for level in rows.levels.get(inner.text, natural_order(seen)) if level in seen]
    unseen = ~pd.Series(values).isin(levels).to_numpy()
    rows.refuse(
        unseen,
        f"{inner.text} has a category that the fit has not seen, "
        f"{listing(map(repr, dict.fromkeys(values[unseen])), 3)},",
        f"Its categories are {listing(levels, 12)}.",
    )
    if len(levels) == 1:
        raise InputError(f"{inner.text} is constant: it is {levels[0]!r} in every row. Remove it.")
    if len(levels) > min(500, rows.known.sum() / 2):
        raise InputError(
            f"{inner.text} has too many different values ({len(levels)}) for a category: "
            f"{listing(map(repr, levels), 3)}. Join some, or make it the model's `group`."
            + " It holds text: if they are numbers, convert the column."
            * (factor.function != "C")
        )
    return [(f"{inner.text}[{level}]", (values == level).astype(float)) for level in levels], True


def harmonics(time: np.ndarray, season: float, count: int) -> dict[str, np.ndarray]:
    """Return cosine and sine waves of 1 to `count` cycles a season, without any that is all 0."""
    waves = {}
    for k in range(1, count + 1):
        angle = 2 * np.pi * k * (time % season) / season
        waves[f"cos{k}"] = np.cos(angle)
        if 2 * k != season:
            waves[f"sin{k}"] = np.sin(angle)
    return waves


@functools.lru_cache(maxsize=256)
def parse_formula(text: str) -> Formula:
    """Read a formula.

    >>> parse_formula("log(deaths) ~ law * speed + offset(log(km))").variables
    ['law', 'speed', 'km']
    """
    response, right, nesting = expand(text)
    if response.functions & {"offset", "C", "harmonics", *DELAYS} or not response.variables:
        raise InputError(f"{response.text} cannot be the response of a formula.")
    terms, offsets = [], []
    for term in right:
        if len(term) > 1 and any(factor.function in ("offset", "bc") for factor in term):
            raise InputError(f"In {label(term)}, offset() and bc() cannot be in an interaction.")
        if len(term) > 1 and any(factor.function in SHAPES for factor in term):
            raise InputError(
                f"{label(term)} cannot be an interaction. Put the product inside, as in "
                "gradual(law * rural)."
            )
        if term[0].function == "fading":
            terms += _lasting_part(term[0].argument(), right)
        if term[0].function == "offset":
            offsets.append(term[0].argument())
        else:
            terms.append(term)
    outcome = response.argument() if response.function in ("log", "bc", "I") else response
    formula = Formula(outcome, response, tuple(terms), tuple(offsets), tuple(nesting))
    if any(factor.text in (response.text, outcome.text) for factor in formula.factors):
        raise InputError(f"{outcome.text} is on both sides of {text!r}. Remove it from the right.")
    if any(outcome.text in factor.variables for factor in formula.delays):
        raise InputError(
            f"{outcome.text} cannot be its own regressor. For its dependence on its past, use a "
            "stochastic level or autoregressive errors."
        )
    return formula


@functools.lru_cache(maxsize=256)
def with_build_up(text: str, names: tuple[str, ...]) -> Formula:
    """Read a formula, and add fading(x) for each of its terms x that is named.

    Beside x, that is the same model as gradual(x). But a quick gradual(x) is all but x itself, and
    the two coefficients would then trade off.
    """
    plain = parse_formula(text)
    terms = {label(term): term for term in plain.terms}
    labels = plain.find_terms(names, "builds_up")
    if any(len(terms[name]) > 1 for name in labels):
        raise InputError("An interaction cannot be in `builds_up`. Make a column of the product.")
    formula = parse_formula(text + "".join(f" + fading({terms[x][0].source})" for x in labels))
    added = map(label, formula.terms[len(plain.terms) :])
    return replace(formula, build_ups=tuple(zip(added, labels, strict=False)))


def _lasting_part(inner: Expression, terms: list[Term]) -> list[Term]:
    """Return the term x that fading(x) brings, as an effect need not fade to nothing.

    A pulse has none.
    """
    lasting = [
        factor.argument() if factor.function == "gradual" else factor
        for factor, *others in terms
        if not others
    ]
    present = any(inner.is_like(factor.node) for factor in lasting)
    return [] if present or inner.function == "pulse" else [(inner,)]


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
