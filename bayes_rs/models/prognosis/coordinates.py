"""The sampler's coordinates for the trend and the cycles. None of this changes a model.

Both families are nearly linear regressions in those parameters, so `graph.linear_block` can
standardise them by that regression's posterior.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_rs.core import graph
from bayes_rs.deferred import Tensor, pm, pt
from bayes_rs.distributions.system import System
from bayes_rs.formulas.priors import Parameter, Priors
from bayes_rs.models.prognosis.errors import Errors
from bayes_rs.tables.rows import Rows

# How far above saturation, in logs, an observation may lie.
_SLACK = 1 / 30


@dataclass(frozen=True, eq=False)
class Design:
    rows: Rows
    priors: Priors
    t: np.ndarray
    """Each row's time in years, from `middle`."""
    middle: float
    frequencies: Tensor
    errors: Errors

    @property
    def waves(self) -> list[Tensor]:
        """What the cosine and sine weights multiply. They sample well; a phase would not."""
        angles = self.t[:, None] * self.frequencies
        return [pt.cos(angles), pt.sin(angles)] if "cosine" in self.priors else []

    def block(self, *names: str) -> list[Parameter]:
        return [self.priors[name] for name in (*names, "cosine", "sine") if name in self.priors]


def risk_terms(
    design: Design, log_volume: np.ndarray, power: Any
) -> tuple[Tensor, Tensor, Tensor, list[Tensor]]:
    """`log_risk`, `rate`, the power and the cycles' weights, from a regression of log counts."""
    rows, estimated = design.rows, isinstance(power, str)
    counts, typical = np.nan_to_num(rows.outcome) + 0.5, log_volume[rows.known].mean()
    columns, target = [np.ones(len(rows)), design.t], np.log(counts) - typical
    if estimated:
        columns.append(log_volume - typical)
    else:
        target = target - float(power) * (log_volume - typical)
    X = pt.concatenate([np.column_stack(columns), *design.waves], axis=1)
    X, target = (design.errors.whitened(pt.as_tensor(x), 1 / counts) for x in (X, target))
    log_risk, rate, *weights = graph.linear_block(
        design.block("log_risk", "rate", "power"), X, target
    )
    return log_risk, rate, weights.pop(0) if estimated else power, weights


def sampled_errors(design: Design, errors: System, log_mean: Tensor) -> Tensor:
    """z[t], standardised by what the log counts say of it."""
    counts, rough = np.nan_to_num(design.rows.outcome) + 0.5, design.errors.as_autoregression()
    return graph.latent_series("latent", errors, rough, np.log(counts) - log_mean, counts)


def growth_terms(
    design: Design, saturation: Tensor, asymmetry: Tensor | None, noise_power: float
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """`rate`, `inflection` and the cycles' weights. `asymmetry` is None for the Gompertz curve.

    The curve's exponent is linear in them, and the log volume is linearised in that exponent.
    `gap` is how far the curve lies below saturation, in logs, where it is linearised.
    """
    rows, priors, t, c = design.rows, design.priors, design.t, asymmetry
    volume = np.nan_to_num(rows.outcome, nan=1.0)
    short, drifts = pt.log(saturation) - np.log(volume), design.errors.kind == "drifting"
    if drifts:  # the series starts on the curve, and may then leave it
        rate, first = graph.parameter(priors["rate"]), int(np.argmax(rows.known))
        exponent = _exponent(_positive(short[first], _SLACK), c) - rate * (t - t[first])
        gap = pt.exp(exponent) if c is None else pt.softplus(exponent + pt.log(c)) / c
    else:
        gap = _gap_at_data(design, saturation, short, noise_power)
        exponent = _exponent(gap, c)
    steepness, weight = gap if c is None else -pt.expm1(-c * gap) / c, volume**noise_power
    X = pt.concatenate([np.c_[-np.ones(len(t)), t], *design.waves], axis=1)
    X, target = X * (weight * steepness)[:, None], weight * (gap - short - steepness * exponent)
    X, target = design.errors.whitened(X), design.errors.whitened(target)

    def block(names: list[str], column: Tensor, target: Tensor) -> list[Tensor]:
        columns = pt.concatenate([column[:, None], X[:, 2:]], axis=1)
        return graph.linear_block(design.block(*names), columns, target)

    if "inflection" in priors and drifts:
        target -= rate * (X[:, 1] - X[:, 0] * design.middle)
        inflection, *weights = block(["inflection"], rate * X[:, 0], target)
        return rate, inflection, weights
    if "inflection" in priors:
        inflection = graph.parameter(priors["inflection"])
        rate, *weights = block(["rate"], X[:, 1] + X[:, 0] * (inflection - design.middle), target)
        return rate, inflection, weights
    if drifts:
        midway, *weights = block(["midway"], X[:, 0], target - rate * X[:, 1])
    else:
        midway, rate, *weights = graph.linear_block(design.block("midway", "rate"), X, target)
    return rate, pm.Deterministic("inflection", design.middle + midway / rate), weights


def _positive(gap: Tensor, slack: Tensor) -> Tensor:
    return slack * pt.softplus(gap / slack)


def _exponent(gap: Tensor, c: Tensor | None) -> Tensor:
    return pt.log(gap if c is None else pt.expm1(c * gap) / c)


def _gap_at_data(design: Design, saturation: Tensor, short: Tensor, noise_power: float) -> Tensor:
    """Errors that persist may carry the series far from the curve, so it is smoothed for them."""
    rows, errors = design.rows, design.errors
    if errors.kind == "iid":
        return _positive(short, _SLACK)
    cycles = len(design.priors["cosine"].priors) if "cosine" in design.priors else 0
    seen = rows.outcome[rows.known]
    smooth = np.polynomial.Chebyshev.fit(design.t[rows.known], np.log(seen), 2 + 2 * cycles)
    share = errors.sigma / seen.mean() ** noise_power
    slack = pt.sqrt(_SLACK**2 + 0.1 * share**2 / ((1 - errors.phi) * (1 + errors.phi)))
    return _positive(pt.log(saturation) - smooth(np.clip(design.t, *smooth.domain)), slack)
