"""The words for a table's columns, a model's terms and a panel's groups."""

from __future__ import annotations

import ast
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.core.family import Family, group_column
from bayes_rs.core.findings import Words
from bayes_rs.errors import DataWarning, InputError, suggest, warn
from bayes_rs.formulas.expressions import Expression
from bayes_rs.formulas.formula import label
from bayes_rs.formulas.outcomes import scaled_ratio
from bayes_rs.formulas.regressors import root
from bayes_rs.tables.axis import TimeAxis
from bayes_rs.tables.countries import are_countries, country_name
from bayes_rs.tables.names import match_names, same_name, same_term, spelling
from bayes_rs.tables.periods import financial_year
from bayes_rs.tables.provenance import Provenance
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import capitalised, in_words, singular

# Units as labels give them, and rates in the units that the field uses.

_SIZES = {"hundred": 1e2, "thousand": 1e3, "million": 1e6, "billion": 1e9, "bn": 1e9}
_SIZE = re.compile(rf"(?i)(?:in )?(\d[\d,]*)? ?(?:({'|'.join(_SIZES)})s?\b)? ?(?:of )?(.*)")
# What a rate is of, by a word in its name: its usual size, and the words for that.
_USUAL = {
    r"\b(miles|vmt)\b": (1e8, "100 million"),
    r"\b(kms?|kilomet(re|er)s|vkt|vkm)\b": (1e9, "billion"),
    r"\b(population|people|inhabitants|residents|persons)\b": (1e6, "million"),
    r"\b(vehicles|cars)\b": (1e4, "10,000"),
}
_PLAIN = {1.0: "unit", 1e3: "1,000 units", 1e6: "million units", 1e9: "billion units"}


class Unit(NamedTuple):
    """'billion miles' is a size of 1e9 and the noun 'miles'."""

    size: float = 1.0
    noun: str = ""

    @classmethod
    def parse(cls, text: str) -> Unit:
        """Read a unit's size and noun from a label.

        >>> Unit.parse("100 million miles"), Unit.parse("thousands")
        (Unit(size=100000000.0, noun='miles'), Unit(size=1000.0, noun=''))
        """
        match = _SIZE.fullmatch(text.strip())
        if not match or not (match[2] or re.fullmatch(r"1[0,]+", match[1] or "")):
            return cls(1.0, text.strip())
        size = float((match[1] or "1").replace(",", "")) * _SIZES.get((match[2] or "").lower(), 1)
        return cls(size, match[3])


def per_usual_amount(typical: float, name: str, unit: Unit) -> tuple[float, str]:
    """Return what to multiply a rate by so that it is easy to read, and what it is then per.

    A rate that would be absurd in the usual unit is of a column whose own unit is not known.

    >>> per_usual_amount(1.3e-5, "thousand miles", Unit(1e3, "miles"))
    (100000.0, '100 million miles')
    >>> per_usual_amount(13.0, "vehicle miles", Unit())
    (1.0, 'unit of vehicle miles')
    """
    noun = unit.noun or name
    for pattern, (size, words) in _USUAL.items():
        if re.search(pattern, noun, re.IGNORECASE) and 0.03 < typical * size / unit.size < 10_000:
            return size / unit.size, f"{words} {re.sub('^(the )?population$', 'people', noun)}"
    factor = next((size for size in _PLAIN if typical * size >= 1), 1e9)
    if unit == Unit():
        return factor, f"{_PLAIN[factor]} of {name}"
    return (
        factor,
        f"{factor * unit.size:,.0f} {noun}" if factor * unit.size > 1 else noun.removesuffix("s"),
    )


_WITH_UNIT = re.compile(r"(?s)(.*\S)\s*\(([^()]+)\)")
_FACTORS = re.compile(r":(?![^\[(]*[\])])")
_WITH_ARTICLE = re.compile(
    r"United |Netherlands$|Philippines$|Bahamas$|\w+ (Republic|Federation|Islands)$|District of "
)
# A group's name that says nothing without its column's, such as 12 or "17 to 24".
_NUMBERS = re.compile(r"\d+( ?(to|-|\u2013) ?\d+|\+| and over)?")
_EVENTS = {
    "step": "the change in {}",
    "pulse": "the one-off change in {}",
    "window": "the period from {} to {}",
    "ramp": "the trend from {}",
}


@dataclass(frozen=True)
class Labels(Words):
    """A label may end with a unit in brackets, as in "distance driven (billion miles)"."""

    given: Mapping[str, str] = field(default_factory=dict)
    groups: Mapping[str, str] = field(default_factory=dict)
    """Names for the groups that have no label of the user's, such as countries."""
    focus: str | None = None
    readable: bool = True
    """Whether names that have no label are put into words, or left as they are."""
    nouns: Mapping[str, str] = field(default_factory=dict)
    """For each group that is named by a number, the column that holds it."""
    annual: bool = True
    """Whether the periods may be years, so that 2004-05 is a financial one and not May 2004."""

    @classmethod
    def from_words(
        cls,
        given: Mapping[Any, str] | None,
        groups: Iterable[str] = (),
        column: object = "",
        focus: str | None = None,
    ) -> Labels:
        """Check the user's labels, and add the names of countries. `column` holds the groups."""
        for key, words in (given or {}).items():
            if not isinstance(words, str) or not words.strip():
                raise InputError(f"The label of {key!r} must be some words, not {words!r}.")
        labels = {str(key): words.strip() for key, words in (given or {}).items()}
        return cls(labels, _group_names(list(groups), column, labels), focus)

    def _given(self, key: str) -> str | None:
        if key in self.given:
            return self.given[key]
        alike = (
            other
            for other in self.given
            if spelling(other) == spelling(key) or same_name(other, key)
        )
        return self.given.get(next(alike, ""))

    def has(self, key: str) -> bool:
        return self._given(key) is not None

    def name(self, key: object) -> str:
        """Return the words for a column or a term, without its unit."""
        key = str(key)
        if (words := self._given(key)) is not None:
            return match[1] if (match := _WITH_UNIT.fullmatch(words)) else words
        return self._composed(key) if self.readable else key

    def term(self, key: str) -> str:
        """Return the words for a coefficient, with any log() or bc() that its size depends on."""
        if len(parts := _FACTORS.split(key)) > 1 and not self.has(key):
            return (": " if parts[1].startswith(" ") else " with ").join(
                self.term(part.strip()) for part in parts
            )
        if match := re.fullmatch(r"(log|bc)\((.+)\)", key):
            return f"{match[1]}({self.name(key).removeprefix('the ')})"
        return self.name(key)

    def unit_text(self, key: str) -> str:
        words = self._given(key) or self._given(_inside(key)) or ""
        return match[2] if (match := _WITH_UNIT.fullmatch(words)) else ""

    def unit(self, key: str) -> Unit:
        """Return a column's unit, from its label or else from a name such as thousand_miles."""
        if written := self.unit_text(key):
            return Unit.parse(written)
        if re.search(r"[*/]", key):  # a formula's constant is not the size of a unit
            return Unit()
        named = Unit.parse(key.replace("_", " "))
        return named if named.size > 1 else Unit()

    def title(self, key: object) -> str:
        """Return a name with its unit, for an axis or a heading."""
        unit = self.unit_text(str(key))
        words = self.name(key) + (f" ({unit})" if unit else "")
        return capitalised(words.removeprefix("the ")) if self.readable else words

    def the(self, key: str) -> str:
        """Return an intervention, with its article if it has a label."""
        words = self.name(key)
        bare = self.has(_inside(key)) and not re.match(r"(?i)(the|an?|its|each) |\S+'s ", words)
        return f"the {words}" if bare else words

    def is_plural(self, key: str) -> bool:
        """Return whether it names things that can be counted, so that there can be fewer."""
        name = self.name(key).lower()
        head, *_ = re.split(r" (?:of|in|on|that|at|to|with) ", name)
        words = head.split()
        return " per " not in name and any(re.search(r"[^su]s$|^people$", word) for word in words)

    def plural(self, column: object, otherwise: str = "groups") -> str:
        """Return what the values of a column are, such as countries."""
        if not isinstance(column, str):
            return otherwise
        words = self.name(column)
        if not (self.has(column) or re.fullmatch(r"[a-z]{4,}( [a-z]+)?", words.lower())):
            return "countries" if self.groups else otherwise
        return words if words.endswith("s") else re.sub(r"(?<=[^aeo])y$", "ie", words) + "s"

    def group(self, key: object) -> str:
        key = str(key)
        if key in self.given or key in self.groups:
            return self.given.get(key) or self.groups[key]
        return " / ".join(map(self.group, key.split(" / "))) if " / " in key else key

    def place(self, key: object) -> str:
        """Return a group as a sentence has it, such as "the Netherlands"."""
        name = self.group(key)
        if name in self.nouns:
            return f"{self.name(self.nouns[name])} {name}"
        return f"the {name}" if _WITH_ARTICLE.match(name) else name

    def where(self, rows: Rows, which: np.ndarray) -> str:
        """Return the chosen rows, by their groups and periods, or else by their numbers."""
        if not (rows.axis or rows.groups):
            return rows.locate(which)
        places = []
        for group, time in zip(rows.group[which], rows.time[which], strict=True):
            parts = [self._site(rows.groups[group])] if rows.groups else []
            parts += [self.period(rows.axis, time)] if rows.axis else []
            places.append(" in ".join(parts))
        return in_words(dict.fromkeys(places), 6)

    def _site(self, key: str) -> str:
        return f"site {key}" if self.place(key).isdigit() else self.place(key)

    def period(self, axis: TimeAxis, count: int) -> str:
        text = axis.text(int(count))
        return text if axis.unit == "year" or not self.readable else _date(text)

    def period_text(self, text: object) -> str:
        text = str(text)
        return text if not self.readable or (self.annual and financial_year(text)) else _date(text)

    def rate(self, typical: float, outcome: str, per: str | None) -> tuple[float, str]:
        """Return what to multiply rates by to make them easy to read, and their unit then."""
        if per is None:
            return 1.0, self.name(outcome)
        size = self.unit(outcome).size
        factor, words = per_usual_amount(typical * size, self.name(per), self.unit(per))
        return factor * size, f"{self.name(outcome)} per {words}"

    def within(self, text: str) -> str:
        """Return a message, with words for the names in it that cannot be words themselves.

        Those in quotation marks are left, as the user may have to type them.
        """
        groups = {key: self.group(key) for key in (*self.groups, *self.given) if key.isupper()}

        def replaced(match: re.Match[str]) -> str:
            name = match["name"]
            if re.match(r"(gradual|fading)\(", match[0]):
                return f"the effect of {self.the(match[0])}"
            if name in groups:
                return groups[name]
            return self.name(name) if name and self.has(name) and not name.isalpha() else match[0]

        return re.sub(
            r"`[^`]*`|(?<!\w)'[^']*'|\w+(\[[^]]*\]|\(([^()]|\([^()]*\))*\))|(?P<name>[^\W\d]\w+)",
            replaced,
            text,
        )

    def _composed(self, key: str) -> str:
        """Return words for a term that has no label, from the words for its parts."""
        if (match := re.fullmatch(r"(.+)( on (?:risk|exposure)|, in all)", key)) is not None:
            return self.name(match[1]) + match[2]
        if len(parts := _FACTORS.split(key)) > 1:
            between = ": " if parts[1].startswith(" ") else " with "
            return between.join(self.name(part.strip()) for part in parts)
        if match := re.fullmatch(r"(.+)\[(.+)\]", key):
            return f"{self.name(match[1])} {self.group(match[2])}"
        if re.fullmatch(r"\w+/\w+", key):  # a column's own name: a formula's ratio has spaces
            return key
        try:
            return self._expression_words(Expression.parse(key))
        except InputError:
            return _readable(key)

    def _one_unit(self, key: str) -> str:
        """Return one of a column's units, such as "crash" or "billion miles"."""
        unit, name = self.unit(key), self.name(key).removeprefix("the ")
        if unit.size > 1:
            size = {1e6: "million", 1e9: "billion"}.get(unit.size, f"{unit.size:,.0f}")
            return f"{size} {unit.noun or name}"
        return singular(unit.noun or name)

    def _expression_words(self, factor: Expression) -> str:
        """Return words for an expression, such as "deaths per million people"."""
        function = factor.function
        if (ratio := scaled_ratio(factor)) is not None:
            above, below, size = ratio
            amount = {1e6: "million", 1e9: "billion"}.get(size, f"{size:,.6g}")
            return f"{self.name(above)} per {amount} {self.name(below).removeprefix('the ')}"
        match factor.node:
            case ast.Name(name):
                return _readable(name)
            case ast.BinOp(left, ast.Div(), right):
                return f"{self.name(ast.unparse(left))} per {self._one_unit(ast.unparse(right))}"
            case ast.Call(keywords=keywords) if function in _EVENTS:
                places = [
                    f" for {self.place(ast.literal_eval(keyword.value))}" for keyword in keywords
                ]
                return _EVENTS[function].format(
                    *map(self.period_text, factor.literals())
                ) + "".join(places)
            case ast.Call() if function == "threshold":
                inner, (limit,) = factor.argument().text, factor.literals(1)
                return f"{self.name(inner)} above {limit:,g} {self.unit_text(inner)}".strip()
            case ast.Call() if function == "lag":
                (periods,) = factor.literals(1)
                earlier = f"{periods} period{'' if periods == 1 else 's'} earlier"
                return f"{self.name(factor.argument().text)} {earlier}"
            case ast.Call() if _inside(factor.text) != factor.text:
                return self.name(factor.argument().text)
        words = {name: self.name(name) for name in factor.variables}
        return re.sub(
            r"\w+", lambda match: words.get(match[0], match[0]), factor.text.replace("`", "")
        )


def _inside(key: str) -> str:
    """Return a term without the functions, such as log(), that do not change what it is about."""
    match = re.fullmatch(r"(?:log|bc|I|C|gradual|fading)\((.+)\)", key)
    return _inside(match[1].strip("`")) if match else key


def _readable(name: str) -> str:
    words = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]{2})|_+|(?<=[a-z])\.(?=[a-z])", " ", name).strip()
    in_capitals = re.fullmatch(r"[A-Z]?[a-z]+( [A-Z][a-z]+)+|[A-Z ]{6,}", words)
    return words.lower() if in_capitals and " " not in name else words or name


def _date(text: str) -> str:
    """Return a period as a sentence has it, such as February 1983 for 1983-02."""
    if re.fullmatch(r"(1[89]|20)\d\d-(0[1-9]|1[0-2])(-[0-3]\d)?", text):
        date = pd.to_datetime(text, errors="coerce")
        if pd.notna(date):
            return f"{date.day} {date:%B %Y}" if len(text) > 7 else f"{date:%B %Y}"
    return text


def _group_names(groups: list[str], column: object, given: Mapping[str, str]) -> dict[str, str]:
    """Return countries' names for their codes, and "Norway" for a group such as "EUR / NOR"."""
    parts = [group.split(" / ") for group in groups]
    if not isinstance(column, tuple) or any(len(part) != len(column) for part in parts):
        return _countries({part[0] for part in parts}, column)
    names = dict[str, str]()
    for name, values in zip(column, zip(*parts, strict=True), strict=False):
        names |= _countries(set(values), name)
        if len(set(values)) == len(groups) and not any(map(str.isdigit, values)):
            names |= {
                x: (names | dict(given)).get(value, value)
                for x, value in zip(groups, values, strict=True)
            }
    return names


def _countries(codes: set[str], column: object) -> dict[str, str]:
    if not all(re.fullmatch("[A-Z]{2,3}", code) for code in codes):
        return {}
    names = {code: country_name(code) for code in codes} if are_countries(codes, column) else {}
    return {code: name for code, name in names.items() if name}


def labels_for(
    model: Family,
    table: pd.DataFrame,
    rows: Rows,
    given: Mapping[Any, str] | None,
    focus: object = None,
) -> Labels:
    given = {**Provenance.from_table(table).labels, **(given or {})}
    annual = rows.axis is None or rows.axis.unit == "year"
    groups = [*rows.groups, *Provenance.from_table(table).left_out] if rows.groups else []
    parts = rows.group_parts or {str(group_column(model)): {group: group for group in rows.groups}}
    numbers = {column: set(filter(_NUMBERS.fullmatch, x.values())) for column, x in parts.items()}
    uses = Counter(number for part in numbers.values() for number in part)
    nouns = {code: column for column in parts for code in numbers[column] if uses[code] == 1}
    labels = replace(
        Labels.from_words(given, groups, group_column(model)), annual=annual, nouns=nouns
    )
    if focus is None:
        return labels
    if not rows.groups:
        raise InputError("`focus` names one group, and this model has no `group`.")
    choices = [
        *(value for part in rows.group_parts.values() for value in part.values()),
        *rows.groups,
    ]
    names = {labels.group(choice): choice for choice in choices} | {
        choice: choice for choice in choices
    }
    matches = match_names([str(focus)], list(names), "group")
    if not matches:
        raise InputError(
            f"`focus` is {focus!r}, which is not a group. {suggest(focus, list(names))}"
        )
    return replace(labels, focus=names[matches[str(focus)]])


def warn_of_unused(given: Iterable[Any], *models: tuple[Family, pd.DataFrame]) -> None:
    """Warn of each label that names nothing in any model or its table, which is likely a slip."""
    if not (given := list(given)):
        return
    known = ["risk", "cost", "motorisation"]
    for model, table in models:
        known += [*map(str, table.columns), *map(str, filter(None, table.index.names))]
        equations = [part.rows(table) for part in (model, *model.parts.values())]
        known += [name for rows in equations for name in (*rows.measures, *rows.groups)]
        known += [part for group in equations[0].groups for part in group.split(" / ")]
        known += [f"victims{name.removeprefix('severity')}" for name in model.parts]
        for formula in model.formulas:
            known += [
                *map(label, formula.terms),
                *(root(factor).text for factor in formula.factors),
            ]
        for name, values in equations[0].columns.items():
            levels = set(values) if values.dtype == object else ()
            known += [text for level in levels for text in (str(level), f"{name}[{level}]")]
    for key in map(str, given):
        if key not in known and not any(
            same_term(key, other) or same_name(key, other) for other in known
        ):
            hint = suggest(key, list(dict.fromkeys(known)))
            warn(f"The label for {key!r} names no column, term or group. {hint}", DataWarning)
