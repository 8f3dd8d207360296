"""What a fit of Smeed's law shows, and what `rank` asks of it."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayes_rs.core.abilities import expectation_of
from bayes_rs.core.findings import Cause, Caution, Effect
from bayes_rs.core.inference import Inference
from bayes_rs.core.predictive import fitted_curve
from bayes_rs.formulas.formula import parse_formula
from bayes_rs.models.effects import Measured, distinct, measured
from bayes_rs.models.equation import Equation, Terms
from bayes_rs.models.smeed.options import Options


def components(model: Options, inference: Inference) -> dict[str, np.ndarray]:
    return {"trend": fitted_curve(inference)}


def expectation(model: Options, inference: Inference) -> Equation:
    """In the nonlinear form errors add to the curve, so the curve is what the terms multiply."""
    rows, draws = inference.rows, inference.draws()
    vehicles, population = f"`{model.vehicles}`", f"`{model.population}`"
    law = parse_formula(f"__risk__ ~ log({vehicles} / {population}) + offset(log({vehicles}))")
    each = draws["beta"].reshape(len(draws["beta"]), -1)
    typical = draws.get("beta_mean", each.mean(axis=1))[:, None]
    curve = Terms(law, rows, typical, by_group={0: each - typical} if model.group else {})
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
    law, *others = measured(expectation_of(inference))
    only_in_the_law = {model.vehicles, model.population} - set(model.terms.variables)
    others = [x for x in others if not (x.quantity.whole and x.quantity.term in only_in_the_law)]
    found = [effect for own in others for effect in own.effects()]
    if model.group and "beta_mean" not in inference.posterior:  # no group is typical
        return distinct(found)
    return distinct([*_of_motorisation(model, law), *found])


def _of_motorisation(model: Options, law: Measured) -> list[Effect]:
    law = replace(law, quantity=replace(law.quantity, term="motorisation", scope=()))
    cause = Cause("rise_per_person", model.vehicles)
    return [law.elasticity(), replace(law.main(), subject="risk", cause=cause)]


def group_effects(model: Options, inference: Inference) -> list[Effect]:
    return _of_motorisation(model, replace(measured(expectation_of(inference))[0], by_group=True))


def cautions(model: Options, inference: Inference) -> list[Caution]:
    found = [Caution("motorisation_follows_time")]
    asked = model.breaks.values() if isinstance(model.breaks, Mapping) else [model.breaks]
    count = sum(len(periods) if isinstance(periods, tuple) else 1 for periods in asked)
    if left := count - len(model.before_breaks(inference.rows)):
        found.append(Caution("breaks_left_out", {"count": left}))
    return found


def risk_at(model: Options, inference: Inference, motorisation: float) -> np.ndarray:
    """Each group's risk on its curve, with any regressors at their means, as draws by groups."""
    draws = inference.draws()
    log_alpha = draws["alpha"] if model.form == "log" else np.log(draws["alpha"])
    return np.exp(log_alpha + draws["beta"] * np.log(motorisation))
