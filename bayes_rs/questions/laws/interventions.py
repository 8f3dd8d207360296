"""Find an intervention in a model, and measure it on a scale that every family shares."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.core.expectation import AS_FITTED, Setting, set_to
from bayes_rs.core.family import Family, read
from bayes_rs.core.inference import Inference, expectation_of
from bayes_rs.core.specification import Specification
from bayes_rs.errors import InputError, suggest
from bayes_rs.formulas.expressions import DELAYS, WHOLE_TERMS, Expression, is_intervention
from bayes_rs.formulas.formula import Term, expand, label
from bayes_rs.formulas.regressors import root, timeline
from bayes_rs.questions.requests import TableResult
from bayes_rs.tables.columns import Table
from bayes_rs.tables.names import find_term, spelling
from bayes_rs.tables.rows import Rows

# The same model with some of its terms replaced, as a placebo or an event study needs.

type Change = Callable[[Term], Term | None]
"""Gives a term's replacement, or None to remove it."""


def with_terms[M: Family](model: M, change: Change, added: tuple[str, ...] = ()) -> M:
    """Return the model with its terms changed and any `added`. Priors follow their terms."""
    renamed: dict[str, str] = {}

    def changed(formula: str) -> list[str]:
        pairs = [(term, change(term)) for term in expand(formula).terms]
        renamed.update(
            {f"[{spelling(label(old))}]": f"[{label(new)}]" for old, new in pairs if new}
        )
        return [":".join(factor.source for factor in new) for _, new in pairs if new]

    def rewritten(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: rewritten(item) for key, item in value.items()}
        if not isinstance(value, Family):
            return value
        fields = {
            name: rewritten(item)
            for name, item in value.arguments().items()
            if isinstance(item, Specification | Mapping)
        }
        if formula := getattr(value, "formula", None):
            right = " + ".join([*changed(formula), *added]) or "1"
            fields["formula"] = f"{expand(formula).response.source} ~ {right}"
        for name in (name for name in value.term_lists if getattr(value, name) != "auto"):
            listed = getattr(value, name) or ()
            terms = [listed] if isinstance(listed, str) else listed
            fields[name] = [*dict.fromkeys(x for term in terms for x in _listed(term, changed))]
        fields["priors"] = {_renamed(key, renamed): text for key, text in value.priors.items()}
        return replace(value, **fields)

    return rewritten(model)


def _listed(term: str, changed: Callable[[str], list[str]]) -> list[str]:
    return [term] if term == "1" else changed(f"__listed__ ~ {term}")


def _renamed(key: str, labels: Mapping[str, str]) -> str:
    name, bracket, rest = key.partition("[")
    return name + labels.get(spelling(bracket + rest), bracket + rest)


def with_usable_priors[M: Family](model: M, data: Table) -> M:
    """Return the model without the priors of parameters that it lacks on this table."""

    def cleaned(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: cleaned(item) for key, item in value.items()}
        if not isinstance(value, Family):
            return value
        fields = {name: cleaned(item) for name, item in value.arguments().items()}
        if value.priors:
            names = _prior_names(value, data)
            fields["priors"] = {k: text for k, text in value.priors.items() if find_term(k, names)}
        return replace(value, **fields)

    return cleaned(model)


def _prior_names(model: Family, data: Table) -> list[str]:
    if parts := model.parts:
        return [f"{key}.{name}" for key, part in parts.items() for name in _prior_names(part, data)]
    model = model.resolved(data)
    used = [parameter for parameter in model.parameters(model.rows(data)) if parameter.priors]
    return [name for parameter in used for name in (parameter.name, *parameter.priors)]


NEVER = np.iinfo(np.int64).max // 2
"""The start of an intervention in a group that does not have it."""


@dataclass(frozen=True, eq=False)
class Intervention:
    factor: Expression
    """Without any lag(), gradual() or fading() around it."""
    rows: Rows
    """Every row of the table."""
    timeline: pd.DataFrame
    """Its strength, as periods by groups."""
    companions: tuple[Intervention, ...] = ()
    """A ramp that begins with its step, or the reverse: the two are one intervention."""
    delay: int = 0
    """The shortest lag that it has in the model."""

    @classmethod
    def named(cls, term: str, model: Family, data: Table) -> Intervention:
        """Find an intervention in a model.

        `term` may be its root, such as `law` for gradual(law).
        """
        terms = terms_of(model)
        factors = [factor for factors_of in terms for factor in factors_of]
        roots = {form.text: root(factor) for factor in factors for form in (factor, root(factor))}
        if (name := find_term(term, list(roots))) is None:
            raise InputError(f"{term!r} is not a term of this model. {suggest(term, list(roots))}")
        factor, rows = roots[name], read(model, data)
        if rows.axis is None:
            raise InputError(
                "An intervention needs a model with `time=`. For treated sites, see before_after."
            )
        intervention = cls.from_factor(factor, rows)
        if intervention is None:
            raise InputError(_why_not(factor, rows))
        alone = {root(term[0]).text: root(term[0]) for term in terms if len(term) == 1}
        others = [
            cls.from_factor(candidate, rows)
            for candidate in alone.values()
            if not factor.is_like(candidate.node)
        ]
        companions = tuple(
            other
            for other in others
            if other and "ramp" in (factor.function, other.factor.function)
            if (other.starts == intervention.starts).all()
        )
        intervention = replace(intervention, companions=companions)
        return replace(
            intervention, delay=min(_lag(used) for used in factors if intervention.is_part_of(used))
        )

    def require_start(self) -> None:
        if not self.adopters.size:
            raise InputError(
                f"No group has a period without {self.factor.text} and then one with it, so there "
                "is no start to compare across. Add earlier periods. Or for a repeal, put "
                f"I(1 - {self.factor.written}) in its place in the formula, fit again, and name "
                "that term here."
            )

    @property
    def members(self) -> tuple[Intervention, ...]:
        return self, *self.companions

    @classmethod
    def from_factor(cls, factor: Expression, rows: Rows) -> Intervention | None:
        if factor.function in WHOLE_TERMS or factor.values(rows).dtype == object:
            return None
        values = timeline(factor, rows)
        ramps = factor.function == "ramp" and not values.iloc[0].any()
        return cls(factor, rows, values) if ramps or is_intervention(values.to_numpy()) else None

    @property
    def starts(self) -> np.ndarray:
        """Return each group's first period with any of it."""
        on = self.timeline.to_numpy() > 0
        return np.where(on.any(axis=0), self.timeline.index.to_numpy()[on.argmax(axis=0)], NEVER)

    @property
    def adopters(self) -> np.ndarray:
        """Return the groups whose start is in the data."""
        return np.flatnonzero((self.starts > self.timeline.index[0]) & (self.starts < NEVER))

    def strength(self, group: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Return its strength in those groups and periods.

        After the table's end it stays as it was.
        """
        period = np.clip(time - self.timeline.index[0], 0, len(self.timeline) - 1)
        return self.timeline.to_numpy()[period, group]

    def codes(self, rows: Rows) -> np.ndarray:
        """Return the group of each of a fit's rows, as the whole table numbers them."""
        if not rows.groups:
            return rows.group
        return pd.Index(self.rows.groups).get_indexer(rows.groups)[rows.group]

    def is_part_of(self, factor: Expression) -> bool:
        return any(member.factor.key in factor.keys for member in self.members)

    def is_in(self, term: Term) -> bool:
        """Return whether the term is the intervention alone, with any lag or shape."""
        return len(term) == 1 and any(
            member.factor.is_like(root(term[0]).node) for member in self.members
        )


def _lag(factor: Expression) -> int:
    if factor.function not in DELAYS:
        return 0
    return sum(factor.literals(1)) + _lag(factor.argument())


def terms_of(model: Family) -> list[Term]:
    return [term for formula in model.formulas for term in formula.terms]


def _why_not(factor: Expression, rows: Rows) -> str:
    values = None if factor.function in WHOLE_TERMS else factor.values(rows)
    if values is not None and values.dtype != object and np.nanmin(values) == np.nanmax(values):
        state = "untreated" if np.nanmax(values) else "treated"
        return f"{factor.text} never changes: there is no {state} period in any group."
    return (
        f"{factor.text} is not an intervention. That is a step(), window(), pulse() or ramp(), or "
        "a column that is 0 without it and 1 with it, and a fraction where it began within a "
        "period."
    )


@dataclass(frozen=True, eq=False)
class Impact:
    percent: np.ndarray
    """Draws of the outcome against what it would have been, in the rows where it is in force.

    NaN if it might have been 0 or less.
    """
    avoided: np.ndarray
    """In all, or for a ratio on average."""
    periods: int

    @property
    def change(self) -> np.ndarray:
        """Return draws of the change: in % if there is one, or else in the outcome's units."""
        return -self.avoided if np.isnan(self.percent).any() else self.percent

    @property
    def z(self) -> float:
        """Return how many sds it is from no effect."""
        low, middle, high = np.quantile(self.change, [0.16, 0.5, 0.84])
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(middle / ((high - low) / 2))


def impact(inference: Inference, intervention: Intervention) -> Impact:
    """Measure an intervention through every term and equation that holds it."""
    expectation = expectation_of(inference)
    without = Setting({member.factor.key: set_to(0.0) for member in intervention.members})
    rows, affected = expectation.rows, expectation.affected(without)
    strength = intervention.strength(intervention.codes(rows), rows.time - intervention.delay)
    if not strength[affected].any():
        raise InputError(f"No fitted row has {intervention.factor.text}.")
    in_force = np.flatnonzero(affected & (strength >= min(strength[affected].max(), 1)))
    avoided = expectation.contrast(without, AS_FITTED, np.flatnonzero(affected)).change
    return Impact(
        expectation.percent(AS_FITTED, without, in_force),
        avoided,
        len(np.unique(rows.time[strength > 0])),
    )


@dataclass(frozen=True, eq=False)
class LawTest(TableResult):
    """The result of further fits that put an intervention's effect to the test."""

    term: str

    @property
    def converged(self) -> bool:
        return "ok" not in self.frame or bool(self.frame["ok"].all())


def unused_name(wanted: str, data: pd.DataFrame) -> str:
    taken = {str(name).strip().lower() for name in data}
    while any(name.startswith(wanted) for name in taken):
        wanted = f"x_{wanted}"
    return wanted
