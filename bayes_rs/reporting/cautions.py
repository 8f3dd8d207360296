"""Cautions in words. Each function is named for the `kind` that it words."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayes_rs.core.abilities import HasCautions
from bayes_rs.core.inference import Inference
from bayes_rs.errors import listing
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import chance, estimate


def of_cautions(inference: Inference) -> list[str]:
    """Of every equation, but no piece of advice twice."""
    found, said = [], set()
    for name, own in inference.equations.items():
        for caution in own.model.cautions(own) if isinstance(own.model, HasCautions) else ():
            text, advice = _WORDS[caution.kind](**caution.facts)
            pieces = [f"In {name}:" if name else "", text, "" if advice in said else advice]
            found.append(" ".join(filter(None, pieces)))
            said.add(advice)
    return found


def motorisation_follows_time() -> tuple[str, str]:
    return (
        "Motorisation rises with time, so beta also holds all else that changed meanwhile.",
        "For forecasts, compare this model with a damped trend in a backtest.",
    )


def breaks_left_out(count: int) -> tuple[str, str]:
    return f"{count} of the breaks have no data on one side, and are not in the fit.", ""


def site_rows_independent() -> tuple[str, str]:
    return (
        "A site's rows are treated as independent, which makes intervals too narrow if some sites "
        "are worse year after year.",
        "Add random=['Intercept'].",
    )


def extreme_random_effect(rows: Rows, which: np.ndarray) -> tuple[str, str]:
    return (
        f"In {rows.locate(which)}, a random coefficient meets a large regressor, so the mean count "
        "of similar sites rests on rare, extreme cases.",
        "Do not trust their `predicted` and `excess` in screening. Try the regressor's log.",
    )


def vague_lambdas(names: list[str]) -> tuple[str, str]:
    return (
        f"The data say little about the lambda of {listing(names)}, as is usual for a small effect "
        "or a narrow range.",
        "Effects near the mean hold; to go far from it, fix or share that lambda, as in bc(x, 0).",
    )


def outside_transform(share: float, limit: float) -> tuple[str, str]:
    return (
        f"{share:.1%} of simulated values fall outside the transform's range, and are set to 0 or "
        f"to {limit:g} times the typical value.",
        "Prefer medians.",
    )


def before_inflection(probability: float) -> tuple[str, str]:
    return (
        f"The data may stop before the inflection (probability {chance(probability)}), so "
        "saturation rests on the curve's shape and the prior.",
        "Try another curve, and a prior that you can defend, such as one on vehicles per person.",
    )


def many_parameters(parameters: int, rows: int) -> tuple[str, str]:
    return (
        f"{parameters} parameters are many for {rows} rows, so the curve may follow noise.",
        "Try fewer cycles.",
    )


def cycle_not_repeated(period: np.ndarray, span: float) -> tuple[str, str]:
    length = estimate(period) if len(period) > 1 else f"{period[0]:g}"
    return (
        f"The longest cycle lasts {length} years and the data span {span:.0f}, so it has not been "
        "seen to repeat.",
        "Compare the forecast with one that has cycles=0.",
    )


def marked_breaks(places: list[str]) -> tuple[str, str]:
    return (
        "These changes are far beyond a group's usual ones, as at a change of definition or in a "
        f"freak period: {listing(places, 12)}. They are marked, so that they bend no trend.",
        "The table of breaks has their sizes. Progress across one includes it.",
    )


def shared_shocks(periods: list[str]) -> tuple[str, str]:
    return (
        f"The groups moved together far more than usual in {listing(periods)}, which is taken for "
        "a lasting shift.",
        "If it was a passing one, leave those periods out with `exclude`.",
    )


def ends_in_pandemic() -> tuple[str, str]:
    return (
        "The data end in the pandemic, when traffic was low, and forecasts go on from there.",
        "Compare them with a fit that has exclude=[2020, 2021].",
    )


_WORDS: dict[str, Callable[..., tuple[str, str]]] = {
    words.__name__: words
    for words in (
        motorisation_follows_time, breaks_left_out, site_rows_independent, extreme_random_effect,
        vague_lambdas, outside_transform, before_inflection, many_parameters, cycle_not_repeated,
        marked_breaks, shared_shocks, ends_in_pandemic,
    )
}  # fmt: skip
