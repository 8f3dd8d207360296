"""What fits of Growth and RiskDecay show, and where they should not be trusted."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bayes_rs.core.findings import (
    WITHOUT_CYCLES,
    Anatomy,
    Check,
    Finding,
    Level,
    Topic,
    Words,
    worth_knowing,
)
from bayes_rs.core.inference import Inference
from bayes_rs.core.pointwise import rough_residuals
from bayes_rs.core.predictive import fitted_curve
from bayes_rs.engine import graph
from bayes_rs.formulas.formula import parse_formula
from bayes_rs.models.effects import trend
from bayes_rs.models.equation import Equation, Terms
from bayes_rs.models.prognosis.options import Cyclic, GrowthOptions, RiskOptions
from bayes_rs.wording import chance, estimate


def growth_components(model: GrowthOptions, inference: Inference) -> dict[str, np.ndarray]:
    return _with_and_without_cycles(model, inference, lambda dist: dist.to_data_scale(dist.mean))


def risk_components(model: RiskOptions, inference: Inference) -> dict[str, np.ndarray]:
    return _with_and_without_cycles(
        model, inference, lambda dist: dist.mean if model.errors == "iid" else np.exp(dist.mean)
    )


def _with_and_without_cycles(
    model: Cyclic, inference: Inference, curve: Callable[[Any], np.ndarray]
) -> dict[str, np.ndarray]:
    whole = inference.collect(curve, 1000)
    if not model.cycles:
        return {"trend": whole}
    draws = inference.draws(1000)
    draws["amplitude"] = 0 * draws["amplitude"]
    plain = curve(graph.observation_distribution(inference.pymc_model, inference.rows, draws))
    return {"trend": whole, WITHOUT_CYCLES: plain, "cycles, % of trend": 100 * (whole / plain - 1)}


def growth_expectation(model: GrowthOptions, inference: Inference) -> Equation:
    """It has no regressor."""
    return Equation(inference.rows, [], True, inference.kept(None))


def risk_expectation(model: RiskOptions, inference: Inference) -> Equation:
    rows, draws = inference.rows, inference.draws()
    power = draws["power"] if "power" in draws else np.full(len(draws["rate"]), model.power)
    terms = Terms(
        parse_formula(f"__deaths__ ~ log(`{model.volume}`)"), rows, power[:, None], traffic=[0]
    )
    most = inference.affordable(len(rows))

    @functools.cache
    def means() -> np.ndarray:
        if model.errors == "iid":
            return inference.collect(lambda dist: dist.mean, most)
        return inference.collect(lambda dist: np.exp(dist.mean + dist.latent), most)

    return Equation(rows, [terms], True, inference.kept(most), means)


def growth_anatomy(model: GrowthOptions, inference: Inference, draws: int) -> Anatomy:
    """Errors that drift are trend."""
    drifts = model.errors == "drifting"
    return Anatomy(inference.rows.outcome[None] if drifts else fitted_curve(inference, draws))


def risk_anatomy(model: RiskOptions, inference: Inference, draws: int) -> Anatomy:
    def steady(dist: Any) -> np.ndarray:
        if model.errors == "iid":
            return dist.mean
        return np.exp(dist.mean + dist.latent * (model.errors == "drifting"))

    return Anatomy(inference.collect(steady, draws))


def of_growth(model: GrowthOptions, inference: Inference) -> list[Finding]:
    draws = inference.draws()
    return [
        Finding(model.volume, "saturation", draws["saturation"]),
        Finding(model.volume, "inflection", draws["inflection"]),
    ]


def of_risk(model: RiskOptions, inference: Inference) -> list[Finding]:
    rate = inference.draws()["rate"]
    return [trend(model.fatalities, "risk_trend", rate, logged=True, holding=model.volume)]


def growth_checks(model: GrowthOptions, inference: Inference, words: Words) -> Iterator[Check]:
    rows = inference.rows
    ahead = (inference.draws()["inflection"] > rows.calendar.years(rows.time).max()).mean()
    if ahead > 0.1:
        yield worth_knowing(
            "Saturation",
            f"The data may stop before growth is at its fastest (probability {chance(ahead)}), so "
            "saturation rests on the curve's shape and the prior.",
            "the level of saturation and the long forecast",
            "Try another curve, and a prior that you can defend, such as one on vehicles per "
            "person.",
            gist="The data do not yet show where growth will level off.",
        )
    yield from cycle_checks(model, inference, words)


def cycle_checks(model: Cyclic, inference: Inference, words: Words) -> Iterator[Check]:
    rows, span = len(inference.rows), np.ptp(model.years(inference.rows)[0])
    size = sum(len(parameter.priors) for parameter in inference.priors.values())
    if model.cycles and size > rows / 3:
        text = f"{size} parameters are many for {rows} rows, so the curve may follow noise."
        yield worth_knowing(
            "Many parameters", text, "the forecast", "Try fewer cycles.", Topic.FORECAST
        )
    period = inference.draws()["period"] if model.searches else np.atleast_1d(model.period)
    if model.cycles and np.median(period) > span / 2:
        length = estimate(period, of="years") if len(period) > 1 else f"{period[0]:g} years"
        yield worth_knowing(
            "Cycles",
            f"The longest cycle lasts {length} and the data span {span:.0f} years, so it has not "
            "been seen to repeat.",
            "the forecast",
            "Compare it with one that has cycles=0.",
            Topic.FORECAST,
        )
    if model.searches and (sides := rival_periods(period)):
        first, second = (
            f"about {np.median(side):.1f} years (probability {chance(len(side) / len(period))})"
            for side in sides
        )
        yield worth_knowing(
            "Rival periods",
            f"The longest cycle may last {first} or {second}. The table of parameters averages "
            "over both, and may describe neither. Forecasts weigh them rightly.",
            "the cycles' period, amplitudes and peaks",
            "To quote those, fit again with a range for `period` that holds only one of the two.",
        )


def rival_periods(period: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The draws on either side of a wide stretch that has almost none, if there is one.

    It holds 1% of the draws and a fifth of the 90% interval. A normal's widest holds 3% of that.
    """
    edges = np.percentile(period, np.arange(5, 96))
    widest = np.diff(edges).argmax()
    if edges[widest + 1] - edges[widest] <= (edges[-1] - edges[0]) / 5:
        return None
    shorter = period < edges[widest : widest + 2].mean()
    return period[shorter], period[~shorter]


def growth_warnings(model: GrowthOptions, inference: Inference) -> list[Check]:
    doubt = _implausible(model, inference)
    if not doubt:
        return error_warnings(model, inference)
    text = f"The saturation of {model.volume} is implausible or out of the data's reach: {doubt}."
    advice = (
        "Do not quote it, or a long forecast, without a prior on `saturation` or "
        "`saturation_per_person` that you can defend."
    )
    affects = "the level of saturation or the long forecast"
    return [
        Check("Saturation", Level.DO_NOT_USE, text, affects, advice),
        *error_warnings(model, inference),
    ]


def _implausible(model: GrowthOptions, inference: Inference) -> str:
    rows, saturation = inference.rows, float(np.median(inference.draws()["saturation"]))
    people, highest = rows.population, rows.outcome.max()
    if saturation < 0.9 * rows.outcome[-1]:
        return "it is below the latest value"
    if {"saturation", "saturation_per_person"} & set(model.priors):
        return ""
    # From 1 in 100 to 1 a person, the volume can only be of vehicles.
    if people and people / 100 < highest < people < saturation:
        return f"it is {saturation / people:.1f} for each inhabitant"
    if saturation > 2 * highest:
        return f"it is {saturation / highest:.1f} times the highest value so far"
    return ""


def error_warnings(model: Cyclic, inference: Inference) -> list[Check]:
    if model.errors != "iid":
        return []
    residuals, adjacent = rough_residuals(inference), inference.rows.steps[1:] == 1
    carried = (residuals[1:] * residuals[:-1])[adjacent].sum() / (residuals**2).sum()
    if carried < 2.6 / np.sqrt(len(residuals)):
        return []
    problem = (
        f"The errors of {inference.rows.name} carry over from one period to the next (correlation "
        f"{carried:.2f}), and errors='iid' says that they do not, so intervals are far too narrow."
    )
    advice = "For forecasts, give errors='drifting'."
    advice += " If the series has cycles, see that `period` allows their length." * bool(
        model.cycles
    )
    gist = "The series strays from its curve for longer than the model allows."
    return [Check("Errors", Level.DO_NOT_USE, problem, "the intervals", advice, gist=gist)]
