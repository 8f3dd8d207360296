"""StateSpace's equations, and its method in words."""

from __future__ import annotations

from bayes_rs.core.abilities import Problem
from bayes_rs.formulas.logarithms import is_named_a_logarithm
from bayes_rs.formulas.priors import normal
from bayes_rs.models import prose, shapes
from bayes_rs.models.prose import Say
from bayes_rs.models.state_space.counting import are_counts
from bayes_rs.models.state_space.options import Options
from bayes_rs.models.state_space.structure import seasonal_waves
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import counted, in_words

_POOLED = {
    "slope_sd": "each group's own slope ~ Normal(slope, slope_sd)",
    "log_volatility_sd": "its sigmas scale with volatility ~ LogNormal(0, log_volatility_sd)",
    "sigma_shared_level": "shared[t] is a level of the same form, common to all groups",
}


def equations(model: Options, rows: Rows) -> list[str]:
    names = {parameter.name for parameter in model.parameters(rows)}
    lines = [*_observation(model, rows, "sigma_shared_level" in names), *_trend(model, rows)]
    if model.seasonal:
        lines.append(
            f"seasonal[t] = a weighted sum of {len(seasonal_waves(rows))} sine and cosine waves"
        )
    if model.seasonal == "stochastic":
        lines[-1] += "; each weight is a random walk with sd sigma_seasonal"
    labels = model.parsed.regressors(rows).labels
    lines += shapes.equations(model.parsed.regressors(rows))
    for term in (labels[i] for i in model.varying_columns(rows)):
        lines.append(f"beta[{term}] is the start of a random walk with sd sigma_beta[{term}]")
    lines += [line for name, line in _POOLED.items() if name in names]
    for name in model.random:
        lines.append(f"each group has its own {name}, normal around the common one with sd[{name}]")
    if model.catch_up:
        lines.append(
            f"a level also falls by catch_up times its log({rows.name} / {model.catch_up}) above "
            "the common path's"
        )
    for name, dispersion in model.bursts(rows).items():
        lines.append(f"{name} comes in bursts, which add {dispersion:.2g} * mu^2 to its variance")
    if model.marks(rows):
        lines.append("each shift is a step or a pulse that stood out in one group's series")
    return lines


def _observation(model: Options, rows: Rows, shares: bool) -> list[str]:
    constant = model.level == "fixed" and not (model.slope or model.group)
    parts = ["Intercept" if constant else "level[t]"]
    if shares:
        parts.append("shared[t]")
    if model.seasonal:
        parts.append("seasonal[t]")
    right = " + ".join(parts + model.right_side(rows))
    if model.is_counted(rows):
        dist = f"{rows.name} ~ Poisson(mu), as most of its values are whole numbers"
        return [dist, f"log(mu) = {right} + Normal(0, sigma_irregular)"]
    if model.family == "normal":
        return [f"{model.parsed.response.text} = {right} + Normal(0, sigma_irregular)"]
    dist = "Poisson(mu)" if model.family == "poisson" else "NegativeBinomial(mu, dispersion)"
    return [f"{rows.name} ~ {dist}", f"log(mu) = {right}"]


def _trend(model: Options, rows: Rows) -> list[str]:
    scales, lines = model.scales(rows), []
    slope = {None: "", "fixed": " + slope"}.get(model.slope, " + slope[t]")
    if model.level == "stochastic" or model.group:
        shock = " + Normal(0, sigma_level)" if model.level == "stochastic" else ""
        centre = "the group's mean" if model.group else f"{scales.centres[0]:.5g}"
        lines.append(f"level[t+1] = level[t]{slope}{shock}")
        lines.append(f"level[1] ~ Normal({centre}, {scales.level:.3g}), at the regressors' means")
    elif model.slope:
        lines.append(f"level[t+1] = level[t]{slope}, from level[0] = Intercept")
    if model.slope == "stochastic":
        start = "" if model.group else f", from {normal(0, scales.slope)}"
        lines.append(f"slope[t+1] = slope[t] + Normal(0, sigma_slope){start}")
    if model.slope == "damped":
        lines.append("slope[t+1] = slope + damping * (slope[t] - slope) + Normal(0, sigma_slope)")
    return lines


def method(model: Options, rows: Rows, say: Say) -> str:
    slopes = {
        "fixed": "a constant slope",
        "stochastic": "a slope that follows a random walk",
        "damped": "a slope that returns to a long-run value",
    }
    parts = [
        "a level that follows a random walk" if model.level == "stochastic" else "a constant level"
    ]
    if model.slope:
        parts.append(slopes[model.slope])
    if model.seasonal:
        parts.append(
            f"a {'fixed' if model.seasonal == 'fixed' else 'slowly changing'} seasonal pattern"
        )
    outcome = f"the logarithm of {say(rows.name)}" if model.logged else say(rows.name)
    if model.family != "normal" or model.is_counted(rows):
        dist = "negative binomial" if model.family == "negative_binomial" else "Poisson"
        outcome = f"{say(rows.name)} as {dist} counts, and the logarithm of their mean"
    varying = in_words(map(say, model.varying))
    return prose.sentences(
        f"We modelled {outcome} by a structural time series (Commandeur et al. 2013; Durbin and "
        f"Koopman 2012), with {in_words(parts)}.",
        prose.regressors(model.parsed, say),
        varying and f"The effect of {varying} followed a random walk.",
        _of_panel(model, rows, say) if len(rows.groups) > 1 else "",
    )


def _of_panel(model: Options, rows: Rows, say: Say) -> str:
    shared = (
        ", and all shared a common trend"
        if model.level == "stochastic" or model.slope_moves
        else ""
    )
    own = in_words(
        "the seasonal pattern" if name == "seasonal" else f"the effect of {say(name)}"
        for name in model.random
    )
    marks = len({mark[:2] for mark in model.marks(rows)})
    bursts = in_words(model.bursts(rows))
    return prose.sentences(
        f"Each series had its own level{' and slope' if model.slope else ''}{shared}.",
        own and f"We let {own} differ between them, with partial pooling.",
        "Those with higher rates per person could fall faster." if model.catch_up else "",
        f"We marked {counted(marks, 'break')} of over four robust standard deviations."
        if marks
        else "",
        bursts and f"The counts of {bursts} had a dispersion of their own, as they came in bursts.",
    )


def remedy(model: Options, rows: Rows, problem: Problem) -> str:
    if problem == "correlation":
        if model.level == "fixed":
            return "Try level='stochastic'."
        if not model.slope_moves:
            seasons = ", or seasonal='stochastic'" if model.seasonal == "fixed" else ""
            return f"Try slope='damped'{seasons}."
        return "Try an Arima with autoregressive terms." if not model.group else ""
    if not model.logged:
        can_be = (
            rows.outcome.min() > 0
            and not model.parsed.outcome.functions
            and not is_named_a_logarithm(rows.name)
        )
        return f"Try log({rows.name}) as the response." if can_be else ""
    if model.family == "poisson" and problem == "excess":
        return "Try family='negative_binomial'."
    small = model.family == "normal" and not model.group and are_counts(rows.outcome)
    return (
        "Try family='poisson', as the counts are small."
        if small and rows.outcome.min() < 20
        else ""
    )
