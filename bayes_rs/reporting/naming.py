"""A report's labels and its group in focus, checked against the model and its table."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from bayes_rs.core.family import Family, formulas_of, group_column, parts_of
from bayes_rs.errors import DataWarning, InputError, suggest, warn
from bayes_rs.formulas.interventions import root
from bayes_rs.formulas.wilkinson import label
from bayes_rs.plots.labels import Labels
from bayes_rs.tables.names import match_names, same_name, same_term
from bayes_rs.tables.provenance import Provenance
from bayes_rs.tables.rows import Rows


def labels_for(
    model: Family,
    table: pd.DataFrame,
    rows: Rows,
    given: Mapping[Any, str] | None,
    focus: object = None,
) -> Labels:
    given = {**Provenance.of(table).labels, **(given or {})}
    annual = rows.axis is None or rows.axis.unit == "year"
    groups = [*rows.groups, *Provenance.of(table).left_out] if rows.groups else []
    parts = rows.group_parts or {str(group_column(model)): {own: own for own in rows.groups}}
    numbers = {column: set(filter(str.isdigit, part.values())) for column, part in parts.items()}
    uses = Counter(number for part in numbers.values() for number in part)
    nouns = {code: column for column in parts for code in numbers[column] if uses[code] == 1}
    labels = replace(Labels.of(given, groups, group_column(model)), annual=annual, nouns=nouns)
    if focus is None:
        return labels
    if not rows.groups:
        raise InputError("`focus` names one group, and this model has no `group`.")
    choices = [*(own for part in rows.group_parts.values() for own in part.values()), *rows.groups]
    names = {labels.group(own): own for own in choices} | {own: own for own in choices}
    found = match_names([str(focus)], list(names), "group")
    if not found:
        raise InputError(
            f"`focus` is {focus!r}, which is not a group. {suggest(focus, list(names))}"
        )
    return replace(labels, focus=names[found[str(focus)]])


def warn_of_unused(given: Iterable[Any], models: Iterable[Family], table: pd.DataFrame) -> None:
    """Of each label that names nothing, which is likely a slip."""
    known = [
        *map(str, table.columns),
        *map(str, filter(None, table.index.names)),
        "risk",
        "cost",
        "motorisation",
    ]
    for model in models:
        equations = [own.rows(table) for own in (model, *parts_of(model).values())]
        known += [name for rows in equations for name in (*rows.measures, *rows.groups)]
        known += [part for group in equations[0].groups for part in group.split(" / ")]
        known += [f"victims{name.removeprefix('severity')}" for name in parts_of(model)]
        for formula in formulas_of(model):
            known += [*map(label, formula.terms), *(root(own).text for own in formula.factors)]
        for name, values in equations[0].columns.items():
            levels = set(values) if values.dtype == object else ()
            known += [text for level in levels for text in (str(level), f"{name}[{level}]")]
    for key in map(str, given):
        if key not in known and not any(
            same_term(key, own) or same_name(key, own) for own in known
        ):
            hint = suggest(key, list(dict.fromkeys(known)))
            warn(f"The label for {key!r} names no column, term or group. {hint}", DataWarning)
