"""Rate ratios, elasticities and marginal effects (Garnowski and Manner 2011, 2.10 and 2.11).

With random parameters the mean of exp(z'phi) can rest on sites that never occur. So a change in a
regressor acts through the mean coefficients, and the model's total is scaled to the observed one.
"""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from bayes_rs.core.abilities import expectation_of
from bayes_rs.core.checks import Check, Words, worth_knowing
from bayes_rs.core.expectation import AS_FITTED, Setting
from bayes_rs.core.findings import Anatomy, Effect
from bayes_rs.core.inference import Inference, blocks
from bayes_rs.deferred import special
from bayes_rs.models.counts.options import Options
from bayes_rs.models.counts.parts import shares
from bayes_rs.models.counts.predictor import INTERCEPT
from bayes_rs.models.effects import Measured, change, distinct, measured
from bayes_rs.models.equation import Equation, Terms

_STEP = 1e-4


def _most(inference: Inference) -> int:
    return max(inference.affordable(4 * len(inference.rows)), 100)


def _at_mean_coefficients(
    model: Options, inference: Inference, draws: Mapping[str, np.ndarray]
) -> np.ndarray:
    rows = inference.rows
    means = np.exp(model.predictor(rows).distribution(draws).eta)
    return means * rows.outcome.sum() / means.sum(axis=1, keepdims=True) if model.random else means


def expectation(model: Options, inference: Inference) -> Equation:
    """A site that has a name keeps its own long-run level, which is what `screen` gives."""
    rows, most = inference.rows, _most(inference)

    @functools.cache
    def means() -> np.ndarray:
        each, rng = blocks(inference.draws(most), len(rows)), inference.rng("own means")
        if model.group:
            return np.concatenate([model.predictor(rows).own_means(x, rng) for x in each])
        return np.concatenate([_at_mean_coefficients(model, inference, x) for x in each])

    terms = Terms(model.parsed, rows, inference.draws().get("beta"))
    return Equation(rows, [terms], True, inference.kept(most), means)


def anatomy(model: Options, inference: Inference, draws: int) -> Anatomy:
    """What is not its terms or its periods' effects is chance."""
    expectation = expectation_of(inference)
    return Anatomy(expectation.expected(AS_FITTED, np.arange(len(inference.rows))))


def effects(model: Options, inference: Inference) -> list[Effect]:
    rows, draws, random = inference.rows, inference.draws(), model.predictor(inference.rows).random
    each = measured(expectation_of(inference), model.is_series)
    few = blocks(inference.draws(_most(inference)), len(rows)) if each else ()
    logs = [np.log(_at_mean_coefficients(model, inference, x)).mean(axis=1) for x in few]
    found, logarithms = [], rows.logarithms
    for own in each:
        quantity, term = own.quantity, own.quantity.term
        found += own.effects()
        if not quantity.is_relative:
            dummy = quantity.kind == "indicator"
            pair = own.standard_change()[0] if dummy else quantity.plus(quantity.step)
            which = own.standard_change()[1]
            ratio = 1 + own.expectation.percent(*pair, which) / 100
            found.append(Effect(term, "rate_ratio", ratio, null=1))
        if term in random and not quantity.whole:
            share = _percent_other_sign(own, draws["sd"][:, random.index(term)])
            found.append(Effect(term, "percent_other_sign", share, "%", np.nan, subject=rows.name))
        if _has_a_slope(model, own):
            found += _marginal(own, np.exp(np.concatenate(logs)), logarithms.get(term))
    return distinct(found + _of_severity(model, inference))


def group_effects(model: Options, inference: Inference) -> list[Effect]:
    """Return each site's level against a typical site's, and each random coefficient's effect."""
    rows, predictor = inference.rows, model.predictor(inference.rows)
    draws, rng = inference.draws(_most(inference)), inference.rng("site coefficients")
    if not (predictor.random or predictor.sharing.columns):
        return []
    first = predictor.take(np.flatnonzero(predictor.first))
    each = blocks(draws, len(rows))
    departures = np.concatenate([predictor.site_coefficients(block, rng) for block in each])
    by_name = dict(zip(predictor.random, np.moveaxis(departures, -1, 0), strict=True))
    level = by_name.pop(INTERCEPT, 0.0) + first.sharing.of_columns(draws)
    effects = [change("level", level, True)] if isinstance(level, np.ndarray) else []
    labels = model.parsed.regressors(rows).labels
    by_group = {labels.index(name): values for name, values in by_name.items()}
    terms = Terms(model.parsed, rows, draws.get("beta"), by_group=by_group)
    equation = Equation(
        rows, [terms], True, np.arange(len(departures)), expectation(model, inference).fitted
    )
    each_site = (replace(x, by_group=True) for x in measured(equation))
    return effects + distinct(e for x in each_site if x.differs_by_group for e in x.effects())


def _percent_other_sign(own: Measured, sd: np.ndarray) -> np.ndarray:
    """Return draws of the % of sites whose slope has the other sign than the mean slope has.

    An interaction or a square gives each site a mean slope of its own.
    """
    quantity, equation = own.quantity, own.expectation
    factor, *others = quantity.column.factors
    pair, step = quantity.plus(1.0), 1.0
    if not (others or quantity.column.baseline):
        anywhere = replace(quantity, edited=lambda edit: Setting({factor.key: edit}))
        step = 1.0 if quantity.kind == "indicator" else _STEP * quantity.values.std()
        pair = anywhere.between(1.0, 0.0) if quantity.kind == "indicator" else anywhere.plus(step)
    slopes = equation.shift(*pair, np.arange(len(equation.rows))) / step
    sign = np.sign(np.median(slopes.mean(axis=1)))
    return 100 * special.ndtr(-sign * slopes / sd[equation.kept, None]).mean(axis=1)


def _has_a_slope(model: Options, own: Measured) -> bool:
    """Not a column that moves with another term, nor a variable whose effect has a jump."""
    quantity = own.quantity
    keys = {source.key for factor in quantity.column.factors for source in factor.sources}
    terms = [term for term in model.parsed.terms if any(keys & factor.keys for factor in term)]
    if not quantity.whole:
        return len(terms) < 2
    return quantity.step == 1 and all(term[0].function != "threshold" for term in terms)


def _marginal(own: Measured, typical: np.ndarray, base: float | None) -> Iterator[Effect]:
    """`typical` is the count at the regressors' means. `base` is that of a column of logarithms."""
    quantity, expectation, term = own.quantity, own.expectation, own.quantity.term
    every, step = np.arange(len(expectation.rows)), _STEP * quantity.values.std()
    if quantity.kind == "indicator":
        pair, step = quantity.between(1.0, 0.0), 1.0
    elif quantity.kind == "log" and base is None:  # for one more of the variable, not of its log
        step = _STEP * np.exp(quantity.values.min())
        pair = quantity.edited(lambda logs, rows: np.log(np.exp(logs) + step)), AS_FITTED
    else:
        pair = quantity.plus(step)
    if base is not None:
        per_log = expectation.mean_shift(*pair, every) / step / np.log(base)
        yield Effect(term, "elasticity", per_log)
    elif quantity.kind in ("linear", "phased"):
        yield replace(own.elasticity(), scope=())
    average = expectation.contrast(*pair, every).change / len(every)
    yield Effect(term, "marginal_effect", average / step)
    if quantity.is_relative and base is None:  # whose average is its geometric mean
        centre = np.exp(quantity.values.mean()) if quantity.kind == "log" else quantity.typical
        pair, step = quantity.times(1 + _STEP), _STEP * centre
    shifts = (expectation.mean_shift(setting, AS_FITTED, every) for setting in pair)
    high, low = (np.exp(x if len(x) == len(typical) else x[expectation.kept]) for x in shifts)
    yield Effect(term, "marginal_effect_at_average", typical * (high - low) / step)


def _of_severity(model: Options, inference: Inference) -> list[Effect]:
    if not (own := shares(model, inference.rows)):
        return []
    labels = [f"{part}: {label}" for part in own.parts for label in own.labels]
    betas = inference.draws().get("severity_beta", np.empty((0, 0))).T
    return [
        Effect(label, "odds_ratio", np.exp(beta), null=1)
        for label, beta in zip(labels, betas, strict=True)
    ]


def checks(model: Options, inference: Inference, words: Words) -> Iterator[Check]:
    rows = inference.rows
    if not set(model.random) - {"Intercept"}:
        return
    extreme = model.predictor(rows).distribution(inference.draws(40)).variance.mean(axis=0) > 4
    if extreme.any():
        yield worth_knowing(
            "Extreme sites",
            f"At {words.where(rows, extreme)}, a random coefficient meets a large regressor, so "
            "the mean count of similar sites rests on rare, extreme cases.",
            "the excess of those sites",
            "Do not quote it. Give that regressor a fixed coefficient, or a form with a shorter "
            "tail.",
        )
