"""What each term does to the outcome."""

import numpy as np
import pandas as pd

from bayes_rs.analysis.equations import require_fit
from bayes_rs.core.diagnostics import interval, tails
from bayes_rs.core.effect import Effect
from bayes_rs.core.fit import Fit
from bayes_rs.core.wording import chance, estimate

_COLUMNS = ["mean", "median", "lower", "upper", "p_negative", "p_positive"]


def effects(fit: Fit, prob: float = 0.95) -> pd.DataFrame:
    """A row for each term and measure, with its interval and the probability of each sign.

    `percent_change` is for a dummy switched on, a 10% rise in a logged or Box-Cox regressor, a year
    of a ramp, or one unit more of anything else. `avoided` is the total outcome that an
    intervention prevented while it was on. docs/python.md lists every measure.
    """
    require_fit(fit)
    tails(prob)
    found = fit.effects
    records = [
        {"outcome": effect.outcome, "term": effect.term, "measure": effect.measure}
        | {name: float(value) for name, value in interval(effect.draws, prob).items()}
        | dict(zip(_COLUMNS[-2:], effect.signs, strict=True))
        | {"category": effect.category}
        for effect in found
    ]
    keys = ["outcome"] * any(effect.outcome for effect in found) + ["term", "measure"]
    extra = ["category"] * any(effect.category for effect in found)
    table = pd.DataFrame(records, columns=keys + _COLUMNS + extra)
    return table.set_index(keys)


def sentences(fit: Fit, most: int = 7) -> list[str]:
    """The effects in words. With many terms, the clearest ones."""
    spoken = [effect for effect in fit.effects if effect.sentence]
    clearest = sorted(spoken, key=lambda effect: -_sure(effect))[:most]
    lines = [_sentence(effect) for effect in spoken if effect in clearest]
    return lines + ["The table of effects has the other terms."] * (len(spoken) > most)


def _sure(effect: Effect) -> float:
    return 0.0 if np.isnan(effect.null) else max(effect.signs)


def _sentence(effect: Effect) -> str:
    before, _, after = effect.sentence.rpartition("{}")
    text = before + estimate(effect.draws, effect.unit) + after
    if effect.counterfactual is not None or np.isnan(effect.null):
        return text
    direction = "fall" if effect.signs[0] > 0.5 else "rise"
    doubt = ", so the direction is unclear" * (_sure(effect) < 0.95)
    return f"{text} The probability of a {direction} is {chance(_sure(effect))}{doubt}."
