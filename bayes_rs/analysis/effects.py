"""What each term does to the outcome."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayes_rs.analysis.equations import require_fit
from bayes_rs.arguments import checked
from bayes_rs.core.diagnostics import interval, tails
from bayes_rs.core.effect import Effect
from bayes_rs.core.fit import Fit
from bayes_rs.core.wording import chance, estimate
from bayes_rs.errors import InputError, listing, suggest
from bayes_rs.tables.names import find_term

type Categories = Mapping[str, Sequence[str]]

_CLEAR = 0.95
_COLUMNS = ["mean", "median", "lower", "upper", "p_negative", "p_positive"]


@checked
def effects(fit: Fit, prob: float = 0.95, *, categories: Categories | None = None) -> pd.DataFrame:
    """A row for each term and measure, with its interval and the probability of each sign.

    `percent_change` is for a dummy switched on, a 10% rise in a logged or Box-Cox regressor, a year
    of a ramp, or one unit more of anything else. `avoided` is the total outcome that an
    intervention prevented while it was on. docs/python.md lists every measure.

    `categories` groups the terms, as in {"Weather": ["rain", "snow"]}.
    """
    require_fit(fit)
    tails(prob)
    found = fit.effects
    records = [
        {"outcome": effect.outcome, "term": effect.term, "measure": effect.measure}
        | {name: float(value) for name, value in interval(effect.draws, prob).items()}
        | dict(zip(_COLUMNS[-2:], effect.signs, strict=True))
        for effect in found
    ]
    keys = ["outcome"] * any(effect.outcome for effect in found) + ["term", "measure"]
    table = pd.DataFrame(records, columns=keys + _COLUMNS)
    if categories:
        order = [*categories, "Other"]
        named = categorise(list(table["term"]), categories)
        table = table.assign(category=named).iloc[
            np.argsort([*map(order.index, named)], kind="stable")
        ]
    return table.set_index(keys)


def categorise(terms: list[str], categories: Categories) -> list[str]:
    """Each term's category: the first that names it, or a variable in it."""
    found: dict[str, str] = {}
    for category, names in categories.items():
        for name in map(str, names if np.ndim(names) else [names]):
            pattern = rf"(?<!\w){re.escape(name)}(?!\w)"
            same = find_term(name, terms)
            matches = [term for term in terms if term == same or re.search(pattern, term)]
            if not matches:
                hint = suggest(name, list(dict.fromkeys(terms)))
                raise InputError(f"{name!r}, in the category {category!r}, is in no term. {hint}")
            found = dict.fromkeys(matches, category) | found
    return [found.get(term, "Other") for term in terms]


def sentences(fit: Fit, most: int = 7) -> list[str]:
    """The effects in words. With many terms, the clearest ones, and the names of the unclear."""
    spoken = [effect for effect in fit.effects if effect.sentence]
    if len(spoken) <= most:
        return [_sentence(effect) for effect in spoken]
    clear = [effect for effect in spoken if _sure(effect) >= _CLEAR]
    clearest = sorted(clear, key=lambda effect: -_sure(effect))[:most]
    lines = [_sentence(effect) for effect in spoken if effect in clearest]
    unclear = [e.term for e in spoken if e not in clear and not np.isnan(e.null)]
    rest = f"The direction is unclear for {listing(dict.fromkeys(unclear))}. " * bool(unclear)
    return [*lines, f"{rest}The table of effects has every term."]


def _sure(effect: Effect) -> float:
    return 0.0 if np.isnan(effect.null) else max(effect.signs)


def _sentence(effect: Effect) -> str:
    before, _, after = effect.sentence.rpartition("{}")
    text = before + estimate(effect.draws, effect.unit) + after
    if effect.counterfactual is not None or np.isnan(effect.null):
        return text
    direction = "fall" if effect.signs[0] > 0.5 else "rise"
    doubt = ", so the direction is unclear" * (_sure(effect) < _CLEAR)
    return f"{text} The probability of a {direction} is {chance(_sure(effect))}{doubt}."
