"""What each term does to the outcome."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import pandas as pd
import pydantic

from bayes_rs.arguments import checked
from bayes_rs.core.expectation import AS_FITTED
from bayes_rs.core.findings import Effect
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.inference import Inference, effects_of, expectation_of
from bayes_rs.core.results import Result, Source
from bayes_rs.engine.sampling.trace import interval, tails
from bayes_rs.errors import InputError, suggest
from bayes_rs.formulas.formula import label
from bayes_rs.questions.requests import Request, Setup, TableResult
from bayes_rs.tables.names import find_term

type Categories = Mapping[str, Sequence[str]]

MAIN_MEASURES = ("percent_change", "percent_if_present", "change")
_COLUMNS = ["mean", "median", "lower", "upper", "p_negative", "p_positive"]


@checked
def effects(
    fit: Fit,
    prob: float = 0.95,
    *,
    categories: Categories | None = None,
    by: Literal["group", "outcome"] | None = None,
) -> pd.DataFrame:
    """Return what each term does to the outcome.

    `percent_change` is for a dummy switched on, a 10% rise in a logged or Box-Cox regressor, a year
    of a ramp, or one unit more of anything else. `avoided` is the total outcome that an
    intervention prevented while it was on. docs/effects.md lists every measure.

    A variable that is in several terms has rows under its own name, for its effect through all.

    Args:
        fit: What `model.fit` returned.
        prob: The probability that each interval holds.
        categories: Terms to show together, as in {"Weather": ["rain", "snow"]}.
        by: "group" gives each group's own effects, for the terms that differ by group, and what was
            avoided in each. "outcome" gives only each term's % change, with the outcomes across.

    Returns:
        A row for each term and measure, with its interval and the probability of each sign.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("uk_seatbelts")
        >>> model = brs.StateSpace("drivers ~ log(kms) + law", "date")
        >>> fit = model.fit(data, seed=1)
        >>> bool(brs.effects(fit).at[("law", "percent_change"), "upper"] < 0)
        True
    """
    if by == "outcome":
        return outcomes_across(inference_of(fit), prob, categories)
    kept = categories and {str(k): np.atleast_1d(terms).tolist() for k, terms in categories.items()}
    table = effects_table(inference_of(fit), prob, categories, by)
    return Effects(table, Source.from_fit(inference_of(fit)), kept).as_table()


@dataclass(frozen=True, eq=False)
class Effects(TableResult):
    categories: Categories | None

    function = "effects"

    @classmethod
    def from_fit(cls, inference: Inference, categories: Categories | None = None) -> Self:
        return cls(
            effects_table(inference, 0.95, categories), Source.from_fit(inference), categories
        )

    def for_report(self, inference: Inference) -> Result:
        """Return the effects again, with every row and the report's 95% intervals."""
        self.require_made_from(inference)
        return self.from_fit(inference, self.categories)


class CategoriesRequest(Request):
    """Each key is a category, and lists its terms."""

    model_config = pydantic.ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, list[str]]

    def check(self, setup: Setup) -> None:
        terms = [label(term) for formula in setup.model.formulas for term in formula.terms]
        for part in setup.model.parts.values() or [setup.model]:
            rows = part.rows(setup.table)
            terms += [name for formula in part.formulas for name in formula.regressors(rows).labels]
        categorise([*terms, *setup.model.inputs], dict(self))

    def run(self, setup: Setup) -> list[Result]:
        return [Effects.from_fit(inference_of(setup.fit), dict(self))]


def effects_table(
    inference: Inference,
    prob: float = 0.95,
    categories: Categories | None = None,
    by: Literal["group"] | None = None,
) -> pd.DataFrame:
    tails(prob)
    pairs = (
        effects_by_group(inference) if by else [("", effect) for effect in effects_of(inference)]
    )
    if by and not pairs:
        raise InputError(
            "No effect differs by group in this fit. Give a StateSpace `group` and `random`."
        )
    chosen = [effect for _, effect in pairs]
    records = [
        {"group": group, "outcome": effect.outcome, "term": effect.term, "measure": effect.measure}
        | {name: float(value) for name, value in interval(effect.draws, prob).items()}
        | dict(zip(_COLUMNS[-2:], effect.signs, strict=True))
        for group, effect in pairs
    ]
    keys = ["group", "term", "measure"] if by else ["term", "measure"]
    if any(effect.outcome for effect in chosen):
        keys.insert(0, "outcome")
    table = pd.DataFrame(records, columns=keys + _COLUMNS)
    if categories:
        order = [*categories, "Other"]
        named = categorise(list(table["term"]), categories)
        table = table.assign(category=named).iloc[
            np.argsort([*map(order.index, named)], kind="stable")
        ]
    return table.set_index(keys)


def main_effects(
    inference: Inference, prob: float = 0.95, categories: Categories | None = None
) -> pd.DataFrame:
    """Return a flat table of the one change that each term makes in each outcome."""
    table = effects_table(inference, prob, categories).reset_index()
    table = table[table["measure"].isin(MAIN_MEASURES) & ~is_term_alone(inference, table)]
    if table.empty:
        raise InputError("The model has no regressors, so it has no effects.")
    present = table["measure"] == "percent_if_present"
    return table.assign(term=table["term"].mask(present, table["term"] + " > 0"))


def outcomes_across(
    inference: Inference, prob: float = 0.95, categories: Categories | None = None
) -> pd.DataFrame:
    """Return the effects with a column for each outcome, as in Aparicio Izquierdo et al. (2013)."""
    table = main_effects(inference, prob, categories)
    table = table if "outcome" in table else table.assign(outcome=inference.rows.name)
    keys = ["category", "term"] if categories else ["term"]
    order = table.drop_duplicates(keys).set_index(keys).index
    parts = {
        outcome: part.set_index(keys)[["median", "lower", "upper"]].reindex(order)
        for outcome, part in table.groupby("outcome", sort=False)
    }
    return pd.concat(parts, axis=1, names=["outcome", None])


def is_term_alone(inference: Inference, table: pd.DataFrame) -> np.ndarray:
    """Return which rows of a flat table of effects leave out their variable's other terms."""
    alone = {
        (e.outcome, e.term, e.measure) for e in effects_of(inference) if "term_alone" in e.scope
    }
    keys = table.reindex(columns=["outcome", "term", "measure"], fill_value="").to_numpy()
    return np.array([tuple(key) in alone for key in keys], bool)


def effects_by_group(inference: Inference) -> list[tuple[str, Effect]]:
    rows, model, pairs = inference.rows, inference.model, []
    if not (rows.groups and model.has("group_effects")):
        return []
    by_group = model.group_effects(inference)
    for effect in effects_of(inference):
        if effect.measure != "avoided" or effect.without is None or effect.affected is None:
            continue
        expectation = expectation_of(inference)
        group = expectation.rows.group[effect.affected]
        draws = np.full((expectation.draws, len(rows.groups)), np.nan)
        totals = expectation.contrast(effect.without, AS_FITTED, effect.affected, group).change
        draws[:, np.unique(group)] = totals[:, np.unique(group)]
        by_group.append(replace(effect, draws=draws))
    for code, name in enumerate(rows.groups):
        pairs += [
            (name, replace(effect, draws=effect.draws[:, code]))
            for effect in by_group
            if not np.isnan(effect.draws[0, code])
        ]
    return pairs


def categorise(terms: list[str], categories: Categories) -> list[str]:
    """Return each term's category: the first that names it, or a variable in it."""
    category_of: dict[str, str] = {}
    for category, names in categories.items():
        for name in map(str, names if np.ndim(names) else [names]):
            pattern = rf"(?<!\w){re.escape(name)}(?!\w)"
            same = find_term(name, terms)
            matches = [term for term in terms if term == same or re.search(pattern, term)]
            if not matches:
                hint = suggest(name, list(dict.fromkeys(terms)))
                raise InputError(f"{name!r}, in the category {category!r}, is in no term. {hint}")
            category_of = dict.fromkeys(matches, category) | category_of
    return [category_of.get(term, "Other") for term in terms]
