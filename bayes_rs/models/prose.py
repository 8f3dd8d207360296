"""The phrases that the families' accounts of their methods share."""

from collections.abc import Callable

from bayes_rs.formulas.expressions import Expression
from bayes_rs.formulas.formula import Formula
from bayes_rs.formulas.wilkinson import label
from bayes_rs.wording import capitalised, counted, in_words

type Say = Callable[[str], str]

_FORMS = {
    "log": "the logarithm of {}",
    "bc": "{} (Box-Cox transformed)",
    "gradual": "{} (with an effect that builds up at an estimated rate)",
    "fading": "{} (with a part that wears off at an estimated rate)",
}


def term(factor: Expression, say: Say) -> str:
    if factor.function == "harmonics":
        return f"a seasonal pattern of {counted(factor.literals()[0], 'harmonic')}"
    if factor.function == "bc" and (given := factor.literals(1)) and not isinstance(given[0], str):
        inner = say(factor.argument().text)
        return {0: f"the logarithm of {inner}", 1: inner}.get(
            given[0], f"{inner} (to the power {given[0]})"
        )
    return _FORMS.get(str(factor.function), "{}").format(say(factor.text))


def terms(formula: Formula, say: Say) -> list[str]:
    """A fading term stands for its lasting part too."""
    lasting = [own.argument().text for own in formula.factors if own.function == "fading"]
    added = dict(formula.build_ups)
    return [
        f"{say(added[label(own)])} (with an effect that went on changing after its start)"
        if label(own) in added
        else term(own[0], say)
        if len(own) == 1
        else f"the interaction of {in_words(say(f.text) for f in own)}"
        for own in formula.terms
        if label(own) not in lasting
    ]


def regressors(formula: Formula, say: Say) -> str:
    """The sentences that list them, and any offset."""
    listed, found = terms(formula, say), []
    if listed:
        found.append(
            f"The {'regressors were' if len(listed) > 1 else 'regressor was'} "
            f"{in_words(listed, 40)}."
        )
    if formula.offsets:
        offsets = in_words(term(offset, say) for offset in formula.offsets)
        found.append(f"{capitalised(offsets)} entered as an offset.")
    return " ".join(found)


def sentences(*texts: str) -> str:
    return " ".join(filter(None, texts))
