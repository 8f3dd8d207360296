"""Wilkinson formulas: formulaic expands the terms, and `expressions` gives their values."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from bayes_rs.core.expressions import Expression, refuse_log_of_zero
from bayes_rs.core.priors import spelling
from bayes_rs.core.regressors import Regressor, Regressors
from bayes_rs.errors import InputError, listing, suggest
from bayes_rs.tables.columns import as_names, natural_order
from bayes_rs.tables.rows import Rows

type Term = tuple[Expression, ...]


@dataclass(frozen=True)
class Formula:
    outcome: Expression
    """The response on its natural scale: `deaths` in `log(deaths) ~ law`."""
    response: Expression
    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...]

    @property
    def link(self) -> Literal["identity", "log"]:
        return "log" if self.response.function in ("log", "bc") else "identity"

    @property
    def factors(self) -> list[Expression]:
        return [*itertools.chain(*self.terms), *self.offsets]

    @property
    def variables(self) -> list[str]:
        """The columns that the right-hand side uses."""
        return list(dict.fromkeys(name for factor in self.factors for name in factor.variables))

    def refuse_box_cox(self) -> None:
        if any(factor.function == "bc" for factor in (self.response, *self.factors)):
            raise InputError("bc() belongs to the BoxCox model. Use log() here.")

    def find_terms(self, names: Iterable[str], argument: str) -> list[str]:
        """The labels of the terms that a user names."""
        labels = {spelling(label): label for label in map(_label, self.terms)}
        for name in names:
            if spelling(name) not in labels:
                raise InputError(
                    f"{name!r} in `{argument}` is not a term of the formula. "
                    f"{suggest(name, list(labels.values()))}"
                )
        return [labels[spelling(name)] for name in names]

    def with_outcome(self, rows: Rows) -> Rows:
        outcome = self.outcome.numbers(rows)
        if self.link == "log":
            refuse_log_of_zero(outcome, self.outcome.text, rows)
        return replace(rows, outcome=outcome, measures=(self.outcome.text,))

    def offset(self, rows: Rows) -> np.ndarray:
        return sum((offset.numbers(rows) for offset in self.offsets), np.zeros(len(rows)))

    def regressors(self, rows: Rows) -> Regressors:
        """The columns of the design matrix, without the intercept."""
        present = {frozenset(factor.text for factor in term) for term in (*self.terms, ())}
        found = []
        for term in self.terms:
            texts = frozenset(factor.text for factor in term)
            parts, baseline = [], ""
            for factor in term:
                columns, is_category = _expand(factor, rows)
                # A category loses its first level when the term without it is in the model too.
                if is_category and texts - {factor.text} in present:
                    (baseline, _), *columns = columns
                parts.append(columns)
            for combination in itertools.product(*parts):
                labels, values = zip(*combination, strict=True)
                product = functools.reduce(np.multiply, values)
                found.append((Regressor(":".join(labels), _label(term), term, baseline), product))
        return Regressors.stack(found, rows)


def _label(term: Term) -> str:
    return ":".join(factor.text for factor in term)


def _expand(factor: Expression, rows: Rows) -> tuple[list[tuple[str, np.ndarray]], bool]:
    """A factor's labelled columns, and whether they are the levels of a category."""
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
    levels = [
        level for level in rows.levels.get(inner.text, natural_order([*seen])) if level in seen
    ]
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
            f"{inner.text} holds text, and has too many different values ({len(levels)}) for a "
            f"category: {listing(map(repr, levels), 3)}. If they are numbers, convert the column."
        )
    return [(f"{inner.text}[{level}]", 1.0 * (values == level)) for level in levels], True


def harmonics(time: np.ndarray, season: float, count: int) -> dict[str, np.ndarray]:
    """Cosine and sine waves of 1 to `count` cycles a season. At half a season the sine is nil."""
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
    import formulaic

    if text.count("~") != 1 or not all(side.strip() for side in text.split("~")):
        raise InputError(f"Cannot read the formula {text!r}. Write it like 'log(deaths) ~ law'.")
    _refuse_explosion(text)
    try:
        parsed = formulaic.Formula(text, _ordering="none")
        left, right = ([tuple(term.factors) for term in side] for side in (parsed.lhs, parsed.rhs))
    except Exception as error:  # formulaic lets several kinds through from Python's parser
        reason = str(error).split("\n")[0] if "formulaic" in type(error).__module__ else ""
        raise InputError(f"Cannot read the formula {text!r}. {reason}".strip()) from None
    if len(left) != 1 or len(left[0]) != 1:
        raise InputError(
            f"The formula {text!r} must have one response. Put arithmetic in I(), as in I(a / b)."
        )
    if ["1"] not in [[factor.expr for factor in term] for term in right]:
        raise InputError(
            f"Remove the '0 +' or '- 1' from {text!r}: the model decides on its own intercept."
        )

    def read(factor: formulaic.parser.types.Factor) -> Expression:
        lookup = factor.eval_method.value == "lookup"
        return Expression.column(factor.expr) if lookup else Expression.parse(factor.expr)

    response = read(left[0][0])
    if response.function in ("offset", "C", "harmonics") or not response.variables:
        raise InputError(f"{response.text} cannot be the response of a formula.")
    terms, offsets = [], []
    for term in (tuple(map(read, term)) for term in right if term[0].expr != "1"):
        if len(term) > 1 and any(factor.function in ("offset", "bc") for factor in term):
            raise InputError(f"In {_label(term)}, offset() and bc() cannot be in an interaction.")
        if term[0].function == "offset":
            offsets.append(term[0].argument())
        else:
            terms.append(term)
    outcome = response.argument() if response.function in ("log", "bc", "I") else response
    return Formula(outcome, response, tuple(terms), tuple(offsets))


def _refuse_explosion(text: str) -> None:
    """Refuse a formula whose expansion could take hours, before it is expanded."""
    algebra = re.sub(r"`[^`]*`", "x", text[:4001])
    while (simpler := re.sub(r"\w+\([^()]*\)", "x", algebra)) != algebra:
        algebra = simpler
    powers = re.findall(r"(?:\*\*|\^)\s*(\d*)", algebra)
    bound = 1
    for part in re.split(r"\+(?![^()]*\))", algebra):
        sizes = (len(re.findall(r"\w+", piece)) + 1 for piece in re.split(r"[*:/]", part))
        bound += functools.reduce(lambda a, b: a * b, sizes)
    if len(text) > 4000 or bound > 5000 or len(powers) > 1 or set(powers) - {"1", "2", "3"}:
        raise InputError("The formula is too large: it has too many terms or interactions.")
