"""Expand a Wilkinson formula into its terms.

Each factor is read by `expressions` and replaced by a stand-in, so that formulaic sees the algebra
of terms and nothing else.
"""

import ast
import itertools
import math
import re
from typing import NamedTuple

from bayes_rs.errors import InputError
from bayes_rs.formulas.expressions import NUMBER, QUOTED, Expression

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
    """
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
    algebra = _LONE_POWER.sub(lambda found: factors.power(found[1] or found[2], found[3]), algebra)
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
        """In the algebra of terms x^2 is x, which nobody who writes it means."""
        if float(exponent) == 1:
            return name
        return self.add(Expression.parse(f"I(({self.by_name[name].written}) ** {exponent})"))

    def replace_in(self, text: str) -> str:
        """The formula's algebra, with a space only between two operands."""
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
    """Where the bracket that opens just before `at` ends."""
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
