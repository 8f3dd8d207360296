"""Rate ratios, elasticities and marginal effects (Garnowski and Manner 2011, 2.10 and 2.11).

With random parameters the mean of exp(z'phi) can rest on sites that never occur. So effects are
those at the mean coefficients, scaled so that the model's total is the observed one.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayes_rs.core.findings import Caution, Effect
from bayes_rs.core.inference import Inference, blocks
from bayes_rs.deferred import special
from bayes_rs.models.counts.options import Options
from bayes_rs.models.counts.parts import shares
from bayes_rs.models.counts.predictor import Predictor
from bayes_rs.models.effects import term_effects

_STEP = 1e-4


def effects(model: Options, inference: Inference) -> list[Effect]:
    formula, predictor = model.parsed, model.predictor
    rows, draws, base = inference.rows, inference.draws(), predictor(inference.rows)
    X = formula.regressors(rows)
    if not X.columns:
        return []
    few = inference.draws(max(inference.affordable(4 * len(rows)), 100))
    found = term_effects(X, draws["beta"], rows, logged=True, in_time=model.is_series)

    # A column that shares its variable with another term cannot move alone: the variable does.
    uses = [{name for f in column.factors for name in f.variables} for column in X.columns]
    shared = [
        name
        for name in formula.variables
        if len({c.term for c, used in zip(X.columns, uses, strict=True) if name in used}) > 1
    ]
    for i, (label, kind) in enumerate(zip(X.labels, X.kinds, strict=True)):
        if kind == "harmonic":
            continue
        beta = draws["beta"][:, i]
        if kind != "log":
            found.append(Effect(label, "rate_ratio", np.exp(beta), null=1))
        if label in base.random:
            sd = draws["sd"][:, base.random.index(label)]
            share = 100 * special.ndtr(-np.sign(np.median(beta)) * beta / sd)
            found.append(Effect(label, "percent_other_sign", share, "%", np.nan, subject=rows.name))
        if not uses[i].intersection(shared):
            ends = []
            for value in _ends(X.values[:, i], kind == "indicator"):
                moved = X.values.copy()
                moved[:, X.of_terms([X.columns[i].term])] = 0  # a category's other levels
                moved[:, i] = value
                ends.append(replace(base, X=moved))
            found += _marginal(
                label, X.values[:, i], base, ends, few, elasticity=kind in ("linear", "phased")
            )
    for name in (name for name in shared if rows.columns[name].dtype != object):
        values = rows.columns[name]
        binary = bool(np.isin(values, (0, 1)).all())
        tables = (replace(rows, columns={**rows.columns, name: v}) for v in _ends(values, binary))
        ends = [predictor(rows.join(replace(t, outcome=np.full(len(t), np.nan)))) for t in tables]
        ends = [end.take(slice(len(rows), None)) for end in ends]
        if not any(
            c.function == "threshold" and name in u for c, u in zip(X.columns, uses, strict=True)
        ):
            found += _marginal(name, values, base, ends, few, elasticity=not binary)
    found += _of_severity(model, inference)
    order = {term: i for i, term in enumerate(dict.fromkeys(effect.term for effect in found))}
    return sorted(found, key=lambda effect: order[effect.term])


def _of_severity(model: Options, inference: Inference) -> list[Effect]:
    if not (own := shares(model, inference.rows)):
        return []
    labels = [f"{part}: {label}" for part in own.parts for label in own.labels]
    betas = inference.draws().get("severity_beta", np.empty((0, 0))).T
    return [
        Effect(label, "odds_ratio", np.exp(beta), null=1)
        for label, beta in zip(labels, betas, strict=True)
    ]


def _ends(values: np.ndarray, binary: bool) -> tuple[np.ndarray, np.ndarray]:
    """From 0 to 1 for a dummy, and otherwise a small step up."""
    if binary:
        return np.zeros_like(values), np.ones_like(values)
    return values, values + _STEP * values.std()


def _marginal(
    term: str,
    values: np.ndarray,
    base: Predictor,
    ends: list[Predictor],
    draws: Mapping,
    elasticity: bool,
) -> list[Effect]:
    step = 1.0 if np.isin(values, (0, 1)).all() else _STEP * values.std()
    average, elastic, scales = [], [], []
    for block in blocks(draws, len(values)):
        now, low, high = (np.exp(own.law(block).eta) for own in (base, *ends))
        scales.append(base.outcome.sum() / now.sum(axis=1) if base.random else np.ones(len(now)))
        average.append(scales[-1] * (high - low).mean(axis=1) / step)
        elastic.append((np.log(high / low) * values).mean(axis=1) / step)
    typical = (
        replace(end.take(slice(1)), X=end.X.mean(axis=0)[None], offset=end.offset.mean()[None])
        for end in ends
    )
    low, high = (np.concatenate(scales) * np.exp(end.law(draws).eta[:, 0]) for end in typical)
    found = [Effect(term, "elasticity", np.concatenate(elastic))] if elasticity else []
    return [
        *found,
        Effect(term, "marginal_effect", np.concatenate(average)),
        Effect(term, "marginal_effect_at_average", (high - low) / step),
    ]


def cautions(model: Options, inference: Inference) -> list[Caution]:
    rows, found = inference.rows, []
    if model.group and not model.random and len(rows) > len(rows.groups):
        found.append(Caution("site_rows_independent"))
    extreme = model.predictor(rows).law(inference.draws(40)).variance.mean(axis=0) > 4
    if extreme.any():
        found.append(Caution("extreme_random_effect", {"rows": rows, "which": extreme}))
    return found
