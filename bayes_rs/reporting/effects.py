"""Effects in words."""

from __future__ import annotations

import numpy as np

from bayes_rs.core.abilities import effects_of
from bayes_rs.core.findings import Cause, Effect
from bayes_rs.core.inference import Inference
from bayes_rs.errors import listing
from bayes_rs.formulas.regressors import Regressor
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import chance, estimate

_CLEAR = 0.95
_TERMS = {
    "step": "the step in {}",
    "pulse": "the pulse in {}",
    "window": "the window from {} to {}",
    "ramp": "the trend from {}",
    "threshold": "{} above {}",
}
_CAUSES = {
    "rise": "a 10% rise in {}",
    "rise_per_person": "a 10% rise in {} per person",
    "year": "each year of {}",
    "event": "{}",
    "threshold": "having {}",
    "level": "having {} rather than {}",
    "in_place": "having {} in place",
    "built_up": "having {} in place for long",
    "passing": "the passing part of {}",
    "dummy": "having {}",
    "presence": "having a typical amount of {}, against none,",
    "unit": "one unit more of {}",
}


def of_effects(inference: Inference, most: int = 7) -> list[str]:
    """With many terms, the clearest ones, and the names of the unclear."""
    spoken = [effect for effect in effects_of(inference) if _is_spoken(effect)]
    if len(spoken) <= most:
        return [_sentence(effect, inference.rows) for effect in spoken]
    clear = [effect for effect in spoken if _sure(effect) >= _CLEAR]
    clearest = sorted(clear, key=lambda effect: -_sure(effect))[:most]
    lines = [_sentence(effect, inference.rows) for effect in spoken if effect in clearest]
    last = "The table of effects has every term."
    if unclear := [e.term for e in spoken if e not in clear and not np.isnan(e.null)]:
        last = f"The direction is unclear for {listing(dict.fromkeys(unclear))}. {last}"
    return [*lines, last]


def _is_spoken(effect: Effect) -> bool:
    """What was avoided is said only if something clearly was."""
    if effect.counterfactual is not None and np.quantile(effect.draws, 0.05) <= 0:
        return False
    return bool(effect.subject)


def _sure(effect: Effect) -> float:
    return 0.0 if np.isnan(effect.null) else max(effect.signs)


def _sentence(effect: Effect, rows: Rows) -> str:
    figure = estimate(effect.draws, effect.unit)
    if effect.cause is None:
        return f"At {figure} of sites, the effect of {effect.term} goes the other way."
    if effect.counterfactual is not None:
        summary = "total" if effect.measure == "avoided" else "mean"
        span = f"{effect.periods} {rows.calendar.unit}{'s' if effect.periods > 1 else ''}"
        text = (
            f"without {_cause(effect.cause)}, the {summary} of {effect.subject} over its {span} "
            f"would have been higher by {figure}."
        )
        return _introduced(effect, text)
    text = f"{_cause(effect.cause)} goes with a change in {effect.subject} of {figure}"
    if "at_end" in effect.scope:
        text += " at the end of the series"
    if "others_at_zero" in effect.scope:
        text += ", where the terms that it interacts with are 0"
    sentences = [_introduced(effect, f"{text}.")]
    if effect.indirect is not None:
        share = np.median(effect.indirect)
        amount = f"About {share:+.1f}%" if abs(share) >= 0.05 else "Almost none of it"
        sentences.append(f"{amount} comes through {effect.through}.")
    direction = "fall" if effect.signs[0] > 0.5 else "rise"
    doubt = ", so the direction is unclear" if _sure(effect) < _CLEAR else ""
    return " ".join(
        [*sentences, f"The probability of a {direction} is {chance(_sure(effect))}{doubt}."]
    )


def _introduced(effect: Effect, text: str) -> str:
    if "typical_group" in effect.scope:
        return f"In a typical group, {text}"
    if "term_alone" in effect.scope:
        return f"Through {effect.term} alone, {text}"
    if effect.through and effect.indirect is None:
        return f"Through {effect.through}, {text}"
    return text[0].upper() + text[1:]


def _cause(cause: Cause) -> str:
    if cause.regressor is None:
        return _CAUSES[cause.kind].format(cause.name)
    return _CAUSES[cause.kind].format(_term(cause.regressor), cause.regressor.baseline)


def _term(column: Regressor) -> str:
    """A term such as step('1983-02') as a reader would say it."""
    factor, function = column.factors[0], column.function or ""
    if function not in _TERMS:
        return column.label
    if "=" in factor.text:
        return f"the term {column.label}"
    subject = [factor.argument().text] if function == "threshold" else []
    return _TERMS[function].format(*subject, *factor.literals(len(subject)))
