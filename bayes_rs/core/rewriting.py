"""The same model with some of its terms replaced, as a placebo or an event study needs."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from bayes_rs.core.family import Family, parts_of
from bayes_rs.core.specification import Specification
from bayes_rs.formulas.wilkinson import Term, expand, label
from bayes_rs.tables.columns import Table
from bayes_rs.tables.names import find_term, spelling

type Change = Callable[[Term], Term | None]
"""Gives a term's replacement, or None to remove it."""


def with_terms[M: Family](model: M, change: Change, added: tuple[str, ...] = ()) -> M:
    """Priors follow their terms. `added` are further terms for its formula."""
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
    """Without the priors of parameters that it no longer has on this table."""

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
    if parts := parts_of(model):
        return [f"{key}.{name}" for key, part in parts.items() for name in _prior_names(part, data)]
    model = model.resolved(data)
    used = [parameter for parameter in model.parameters(model.rows(data)) if parameter.priors]
    return [name for parameter in used for name in (parameter.name, *parameter.priors)]
