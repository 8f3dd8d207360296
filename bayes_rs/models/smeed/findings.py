"""What a fit of Smeed's law shows, and what `rank` asks of it."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from bayes_rs.core.abilities import expectation_of
from bayes_rs.core.checks import Check, Words, worth_knowing
from bayes_rs.core.findings import Cause, Effect, Step
from bayes_rs.core.inference import Inference
from bayes_rs.core.predictive import fitted_curve
from bayes_rs.formulas.formula import parse_formula
from bayes_rs.models.effects import Measured, distinct, measured
from bayes_rs.models.equation import Equation, Terms
from bayes_rs.models.smeed.options import Options
from bayes_rs.tables.totals import add_up, sums_into


def components(model: Options, inference: Inference) -> dict[str, np.ndarray]:
    return {"trend": fitted_curve(inference)}


def expectation(model: Options, inference: Inference) -> Equation:
    """In the nonlinear form errors add to the curve, so the curve is what the terms multiply."""
    rows, draws = inference.rows, inference.draws()
    vehicles, population = f"`{model.vehicles}`", f"`{model.population}`"
    formula = parse_formula(f"__risk__ ~ log({vehicles} / {population}) + offset(log({vehicles}))")
    each = draws["beta"].reshape(len(draws["beta"]), -1)
    typical = draws.get("beta_mean", each.mean(axis=1))[:, None]
    curve = Terms(
        formula,
        rows,
        typical,
        by_group={0: each - typical} if not model.has_one_curve else {},
        traffic=[1],
    )
    most = inference.affordable(len(rows))
    on_curve = functools.cache(lambda: fitted_curve(inference, most))
    return Equation(
        rows,
        [curve, Terms(model.terms, rows, draws.get("gamma"))],
        True,
        inference.kept(most),
        on_curve if model.form == "nonlinear" else None,
    )


def effects(model: Options, inference: Inference) -> list[Effect]:
    """The law's own term is quoted as the paper does: on risk, and not on deaths."""
    curve, *others = measured(expectation_of(inference))
    only_in_the_curve = {model.vehicles, model.population} - set(model.terms.variables)
    others = [x for x in others if not (x.quantity.whole and x.quantity.term in only_in_the_curve)]
    found = [effect for own in others for effect in own.effects()]
    if not model.has_one_curve and "beta_mean" not in inference.posterior:  # no group is typical
        return distinct(found)
    return distinct([*_of_motorisation(model, curve), *found])


def _of_motorisation(model: Options, curve: Measured) -> list[Effect]:
    curve = replace(curve, quantity=replace(curve.quantity, term="motorisation", scope=()))
    cause = Cause("rise_per_person", model.vehicles)
    return [curve.elasticity(), replace(curve.main(), subject="risk", cause=cause)]


def group_effects(model: Options, inference: Inference) -> list[Effect]:
    if model.has_one_curve:
        return []
    return _of_motorisation(model, replace(measured(expectation_of(inference))[0], by_group=True))


def checks(model: Options, inference: Inference, words: Words) -> Iterator[Check]:
    if len(inference.rows) == len(inference.rows.groups):
        yield worth_knowing(
            "Motorisation and wealth",
            "Places with more vehicles differ in much else, which the effect of motorisation "
            "holds.",
            "the effect of motorisation, but not the standing",
            "Do not read it as a cause.",
        )
    else:
        yield worth_knowing(
            "Motorisation and time",
            "Motorisation rose with time, so its effect also holds all else that changed "
            "meanwhile.",
            "the effect of motorisation and any forecast, but not the standing",
            "Do not read it as a cause. For forecasts, compare a damped trend in a backtest.",
        )
    asked = model.breaks.values() if isinstance(model.breaks, Mapping) else [model.breaks]
    count = sum(len(periods) if isinstance(periods, tuple) else 1 for periods in asked)
    if left := count - len(model.before_breaks(inference.rows)):
        text = f"{left} of the breaks have no data on one side, and are not in the fit."
        yield worth_knowing("Breaks", text, "the curves of those series", "Check their dates.")


def marked_steps(model: Options, inference: Inference) -> list[Step]:
    """With no sizes, as a shift in risk may be one in the count of deaths or of vehicles."""
    rows = inference.rows
    lasts = [np.flatnonzero(before)[-1] for before in model.before_breaks(rows).values()]
    return [Step(int(rows.group[last]), int(rows.time[last + 1])) for last in lasts]


def risk_at(model: Options, inference: Inference, motorisation: float) -> np.ndarray:
    """Each group's risk on its curve, with any regressors at their means, as draws by groups.

    Where all have one curve, that is a group's own risk, moved along the curve to that level.
    """
    draws, rows = inference.draws(), inference.rows
    if model.has_one_curve:
        arrays, by_group = model.design_arrays(rows), sums_into(rows.group)
        logs = np.outer(draws["beta"], arrays["log_motorisation"] - np.log(motorisation))
        logs += draws["gamma"] @ arrays["X"].T if model.regressors else 0
        exposure = add_up(arrays["unit"] * np.exp(logs), by_group)
        return inference.rng("risks").gamma(add_up(rows.outcome, by_group) + 0.5, 1 / exposure)
    log_alpha = draws["alpha"] if model.form == "log" else np.log(draws["alpha"])
    return np.exp(log_alpha + draws["beta"] * np.log(motorisation))
