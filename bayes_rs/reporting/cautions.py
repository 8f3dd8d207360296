"""Cautions in words. Each function is named for the `kind` that it words."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayes_rs.core.abilities import HasCautions
from bayes_rs.core.inference import Inference
from bayes_rs.plots.labels import Labels
from bayes_rs.reporting.document import Check, Level
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import chance, estimate, in_words

type Words = tuple[str, str, str, str]
"""Its name, its text, what it affects, and what to do."""


def of_cautions(inference: Inference, labels: Labels) -> list[Check]:
    found, vague = [], list[str]()
    for equation, own in inference.equations.items():
        for caution in own.model.cautions(own) if isinstance(own.model, HasCautions) else ():
            if caution.kind == "vague_lambdas":  # said once for all the equations
                vague += caution.facts["names"]
                continue
            name, text, affects, advice = _WORDS[caution.kind](labels, **caution.facts)
            name += f" ({labels.name(own.rows.name)})" if equation else ""
            found.append(Check(name, Level.WORTH_KNOWING, labels.within(text), affects, advice))
    if vague:
        name, text, affects, advice = vague_lambdas(labels, list(dict.fromkeys(vague)))
        found.append(Check(name, Level.WORTH_KNOWING, text, affects, advice, aside=True))
    return found


def motorisation_follows_time(labels: Labels) -> Words:
    return (
        "Motorisation and time",
        "Motorisation rose with time, so its effect also holds all else that changed meanwhile.",
        "the effect of motorisation and any forecast, but not the standing",
        "Do not read it as a cause. For forecasts, compare a damped trend in a backtest.",
    )


def breaks_left_out(labels: Labels, count: int) -> Words:
    text = f"{count} of the breaks have no data on one side, and are not in the fit."
    return "Breaks", text, "the curves of those series", "Check their dates."


def site_rows_independent(labels: Labels) -> Words:
    return (
        "Repeated sites",
        "A site's rows are treated as independent, though some sites may be worse year after year.",
        "the intervals of the effects, which may be too narrow",
        "Add random=['Intercept'].",
    )


def extreme_random_effect(labels: Labels, rows: Rows, which: np.ndarray) -> Words:
    return (
        "Extreme sites",
        f"At {labels.where(rows, which)}, a random coefficient meets a large regressor, so the "
        "mean count "
        "of similar sites rests on rare, extreme cases.",
        "the excess of those sites",
        "Do not quote it. Give that regressor a fixed coefficient, or a form with a shorter tail.",
    )


def vague_lambdas(labels: Labels, names: list[str]) -> Words:
    return (
        "Shape of an effect",
        f"The data say little about how the effect of {in_words(map(labels.name, names))} bends, "
        "as is usual for a small effect or a narrow range.",
        "scenarios far from the usual values, and not the effects quoted here",
        f"For those, fix its lambda, as in bc({names[0]}, 0).",
    )


def outside_transform(labels: Labels, share: float, limit: float) -> Words:
    return (
        "Range of the transform",
        f"{share:.1%} of simulated values fall outside the transform's range, and are set to 0 or "
        f"to {limit:g} times the typical value.",
        "the means of forecasts",
        "Quote medians.",
    )


def before_inflection(labels: Labels, probability: float) -> Words:
    return (
        "Saturation",
        f"The data may stop before growth is at its fastest (probability {chance(probability)}), "
        "so saturation rests on the curve's shape and the prior.",
        "the level of saturation and the long forecast",
        "Try another curve, and a prior that you can defend, such as one on vehicles per person.",
    )


def many_parameters(labels: Labels, parameters: int, rows: int) -> Words:
    text = f"{parameters} parameters are many for {rows} rows, so the curve may follow noise."
    return "Many parameters", text, "the forecast", "Try fewer cycles."


def cycle_not_repeated(labels: Labels, period: np.ndarray, span: float) -> Words:
    length = estimate(period, of="years") if len(period) > 1 else f"{period[0]:g} years"
    return (
        "Cycles",
        f"The longest cycle lasts {length} and the data span {span:.0f} years, so it has not "
        "been seen to repeat.",
        "the forecast",
        "Compare it with one that has cycles=0.",
    )


def rival_periods(labels: Labels, shorter: np.ndarray, longer: np.ndarray) -> Words:
    first, second = (
        f"about {np.median(side):.1f} years (probability "
        f"{chance(len(side) / (len(shorter) + len(longer)))})"
        for side in (shorter, longer)
    )
    return (
        "Rival periods",
        f"The longest cycle may last {first} or {second}. The table of parameters averages over "
        "both, and may describe neither. Forecasts weigh them rightly.",
        "the cycles' period, amplitudes and peaks",
        "To quote those, fit again with a range for `period` that holds only one of the two.",
    )


def marked_breaks(labels: Labels, places: list[tuple[str, str]]) -> Words:
    where = in_words(
        (f"{labels.place(group)} in {labels.period_text(when)}" for group, when in places), 12
    )
    return (
        "Breaks",
        "These changes are far beyond the usual ones, as at a change of definition or in a freak "
        f"period: {where}. They are marked, so that they bend no trend.",
        "progress across those dates, which includes them",
        "Check whether the definition changed. The table of breaks has their sizes.",
    )


def bursts(labels: Labels, groups: list[str]) -> Words:
    return (
        "Bursts",
        f"The counts of {in_words(map(labels.place, groups))} are small and come in bursts, which "
        "are taken to pass and not to turn the trend.",
        "the forecast of those series, if a burst was the start of a lasting change",
        "Look at their data. If one is a category for what is unknown, add it to another.",
    )


def shared_shocks(labels: Labels, periods: list[str]) -> Words:
    return (
        "Common shocks",
        "All the series moved together far more than usual in "
        f"{in_words(map(labels.period_text, periods))}, "
        "which is taken for a lasting shift.",
        "the forecast, if it was a passing one",
        "In that case leave those periods out with `exclude`.",
    )


def ends_in_pandemic(labels: Labels) -> Words:
    return (
        "The pandemic",
        "The data end in the pandemic, when traffic was low, and forecasts go on from there.",
        "the forecast and any target",
        "Compare them with a fit that has exclude=[2020, 2021].",
    )


_WORDS: dict[str, Callable[..., Words]] = {
    words.__name__: words
    for words in (
        motorisation_follows_time, breaks_left_out, site_rows_independent, extreme_random_effect,
        outside_transform, before_inflection, many_parameters, cycle_not_repeated,
        rival_periods, marked_breaks, bursts, shared_shocks, ends_in_pandemic,
    )
}  # fmt: skip
