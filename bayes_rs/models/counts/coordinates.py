"""The sampler's coordinates for spreads, sites and correlations. None of this changes the model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import orth

from bayes_rs.deferred import Tensor, pm, pt, special
from bayes_rs.engine import graph
from bayes_rs.formulas.priors import Parameter, Priors, normal
from bayes_rs.models.counts.areas import EFFECT
from bayes_rs.models.counts.predictor import INTERCEPT, Predictor
from bayes_rs.models.hierarchy import add_column_values
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import sums_into


def spread(spec: Parameter, predictor: Predictor) -> Tensor:
    """Add the dispersion, or the random terms' sds.

    Near 0, the posterior of either narrows with the fourth root of the number of rows.
    """
    if not predictor.spreads_compete:
        return graph.parameter(spec)
    return graph.parameter(spec, bend=0.8 * len(predictor.outcome) ** -0.25)


def correlation_root(priors: Priors, pairs: list[tuple[int, int]]) -> list[list[Tensor]]:
    """Return the rows of the correlations' Cholesky factor, from their partial correlations."""
    size = len(priors["sd"].priors)
    if "partial_correlation" not in priors:
        return [[float(j == k) for j in range(k + 1)] for k in range(size)]
    partial, root = 2 * graph.parameter(priors["partial_correlation"]) - 1, []
    for k in range(size):
        row: list[Tensor] = []
        left: Tensor = 1.0
        for j in range(k):
            row.append(left * partial[pairs.index((j, k))])
            left = left * pt.sqrt(1 - partial[pairs.index((j, k))] ** 2)
        root.append([*row, left])
    correlations = [sum(a * b for a, b in zip(root[j], root[k], strict=False)) for j, k in pairs]
    pm.Deterministic("correlation", pt.stack(correlations), dims="pair")
    return root


def spatial_effects(
    predictor: Predictor, log_mean: Tensor, sd: Tensor, dispersion: Tensor, of_sites: Tensor
) -> Tensor:
    """Add the areas' effects, and return each row's. `of_sites` is the sd of a site's own level."""
    areas, counts = predictor.sharing.areas, np.nan_to_num(predictor.outcome)
    assert areas
    X = np.c_[predictor.X - predictor.X.mean(axis=0), np.ones(len(counts))]
    rough = _RoughFit.from_counts(replace(predictor, outcome=counts), X)
    logs = rough.response - rough.misses + predictor.offset
    totals, means, rows = (np.bincount(areas.of_row, x) for x in (counts, np.exp(logs), None))
    usual = np.log((totals + 0.5) / (means + 0.5))
    # How that moves with the log means, to first order.
    slopes = np.exp(logs) / (means + 0.5)[areas.of_row]
    moves = graph.totals_by(graph.data(slopes) * (log_mean - graph.data(logs)), areas.of_row)
    precision = 1 / (graph.data(1 / (totals + 0.5)) + dispersion / graph.data(rows) + of_sites**2)
    effects = graph.spatial_effect(
        EFFECT, areas.field, sd, graph.data(usual) - moves, precision, usual
    )
    return graph.by_row(effects, areas.of_row)


def with_sites(
    rows: Rows,
    log_mean: Tensor,
    Z: np.ndarray,
    sd: Tensor,
    root: list,
    dispersion: Tensor,
) -> Tensor:
    """Add each site's own coefficients, sd * root @ z, where each z is standard normal."""
    graph.add_groups(rows.groups)
    size, y, mu = len(root), np.nan_to_num(rows.outcome), pt.exp(log_mean)
    # A rough residual and weight for each row: they shape the sampler's coordinates only.
    miss, weight = pt.log((y + 0.1) / (mu + 0.1)), 1 / (2 / (y + mu) + dispersion)
    normals = []
    for j in range(size):
        loading = sum(Z[:, k] * sd[k] * root[k][j] for k in range(j, size))
        precision = graph.group_totals(weight * loading**2, rows.group) + 1e-9
        guess = graph.group_totals(weight * loading * miss, rows.group) / precision
        normals.append(graph.pooled(f"site_{j}", 0.0, 1.0, guess, precision))
        miss -= loading * graph.by_row(normals[j], rows.group)
    coefficients = [
        sd[k] * sum(a * z for a, z in zip(root[k], normals, strict=False)) for k in range(size)
    ]
    sites = pm.Deterministic(
        "site_effects", pt.stack(coefficients, axis=1), dims=("group", "random")
    )
    return log_mean + (graph.by_row(sites, rows.group) * Z).sum(axis=1)


# The sampler's coordinates for what sites share. None of this changes the model.
#
# A period's effect can stand in for a term such as a law, and a column's for the intercept. So they
# are all standardised together, by a rough regression in which each site has a level of its own.

# The slowest waves of the periods' effects. Faster ones are unlike any term, and are taken alone.
_JOINT_WAVES = 16
_ROUGH_STEPS = 12


@dataclass(frozen=True, eq=False)
class _RoughFit:
    """A normal stand-in for the counts, by penalised quasi-likelihood."""

    response: np.ndarray
    weights: np.ndarray
    site: np.ndarray
    site_variance: float
    misses: np.ndarray
    """The response less the regressors' part."""

    @classmethod
    def from_counts(cls, predictor: Predictor, X: np.ndarray) -> _RoughFit:
        X = orth(X / np.linalg.norm(X, axis=0), 1e-10) * np.sqrt(len(X))
        y, offset, site = predictor.outcome, predictor.offset, predictor.site
        logs = np.log(y.sum()) - special.logsumexp(offset) + offset
        logs, dispersion = np.log((y + np.minimum(np.exp(logs), y + 1)) / 2), 0.05
        variance = 0.3 if INTERCEPT in predictor.random else 1e-6
        for _ in range(_ROUGH_STEPS):
            means = np.exp(logs)
            response, weights = logs + y / means - 1 - offset, 1 / (1 / means + dispersion)
            fit = cls(response, weights, site, variance, np.empty(0))
            weighted = fit.solved(X)
            coefficients = np.linalg.solve(
                X.T @ weighted + 1e-2 * np.eye(X.shape[1]), weighted.T @ response
            )
            precision = np.bincount(site, weights) + 1 / variance
            misses = response - X @ coefficients
            levels = np.bincount(site, weights * misses) / precision
            logs += np.clip(offset + X @ coefficients + levels[site] - logs, -1, 1)
            variance = float(np.mean(levels**2 + 1 / precision))
            excess = ((y - means) ** 2 - means) * (weights / means) ** 2
            dispersion = max(excess.sum() / (weights**2).sum(), dispersion / 4)
        return cls(response, weights, site, fit.site_variance, misses)

    def solved(self, columns: np.ndarray) -> np.ndarray:
        """Return the inverse of the response's covariance times those columns."""
        weighted = self.weights[:, None] * columns
        precision = np.bincount(self.site, self.weights) + 1 / self.site_variance
        levels = sums_into(self.site) @ weighted / precision[:, None]
        return weighted - self.weights[:, None] * levels[self.site]


def coefficients_and_shared(
    predictor: Predictor, centred: np.ndarray, priors: Priors
) -> tuple[dict[str, Tensor], Tensor]:
    """Add the coefficients and what is shared. Return those by name, and this for each row."""
    known = np.flatnonzero(~np.isnan(predictor.outcome))
    fitted, sharing, periods = predictor.take(known), predictor.sharing, predictor.sharing.periods
    design = {"Intercept_centred": np.ones((len(known), 1)), "beta": centred[known]}
    specs, sds = dict(priors), np.ones(0)
    if periods:
        waves, spell = periods.waves[:, :_JOINT_WAVES], fitted.sharing.spell
        design |= {"slope": periods.years[spell, None], "slow_waves_raw": waves[spell]}
        units = dict.fromkeys(map(str, range(waves.shape[1])), normal(0, 1))
        specs["slow_waves_raw"] = Parameter("slow_waves_raw", units, dim="slow_wave")
        noise = graph.parameter(priors["sigma_period"]) if periods.has_noise else 0.0
        sds = pt.sqrt(graph.parameter(priors["sigma_level"]) ** 2 * periods.smoothness + noise**2)
    names = [name for name in design if name in specs]
    X = np.hstack([np.empty((len(known), 0)), *(design[name] for name in names)])
    rough = _RoughFit.from_counts(fitted, np.c_[X, np.ones(len(known))])
    weighted = rough.solved(X)
    score, shared = pt.as_tensor(weighted.T @ rough.response), 0.0

    if sharing.columns:
        levels = _column_levels(fitted, rough, priors)
        for places, of_fitted in zip(sharing.values.T, fitted.sharing.values.T, strict=True):
            shared += graph.by_row(levels, places)
            score -= (sums_into(of_fitted) @ weighted).T @ levels[: of_fitted.max() + 1]

    # The block's own regression has one row for each of its coefficients.
    norms = np.linalg.norm(X, axis=0)
    sizes, directions = np.linalg.eigh((X / norms).T @ (weighted / norms))
    roots = np.sqrt(np.maximum(sizes, 1e-14 * sizes.max(initial=0)))
    slow = sds[:_JOINT_WAVES]
    scales = pt.concatenate([np.ones(X.shape[1] - (waves.shape[1] if periods else 0)), slow])
    matrix, target = (directions * roots).T * norms * scales, (directions / roots).T / norms @ score
    block = graph.linear_block([specs[name] for name in names], matrix, target) if names else []
    values = dict(zip(names, block, strict=True))

    if periods:
        effects = (
            waves @ (slow * values["slow_waves_raw"]) + values.get("slope", 0.0) * periods.years
        )
        if (fast := periods.waves[:, _JOINT_WAVES:]).size:
            precision = np.bincount(spell, rough.weights, periods.count) @ fast**2
            guess = (
                np.bincount(spell, rough.solved(rough.misses[:, None])[:, 0], periods.count) @ fast
            )
            pm.modelcontext(None).add_coord("fast_wave", length=fast.shape[1])
            arguments = sds[_JOINT_WAVES:], guess / precision, precision, "fast_wave"
            effects += fast @ graph.pooled("fast_waves", 0.0, *arguments)
        to_come = np.zeros(sharing.spell.max() + 1 - periods.count)  # see `Sharing.extended`
        pm.modelcontext(None).add_coord("spell", length=periods.count + len(to_come))
        effects = pm.Deterministic(
            "period_effect", pt.concatenate([effects, to_come]), dims="spell"
        )
        shared += graph.by_row(effects, sharing.spell)
    return values, shared


def _column_levels(fitted: Predictor, rough: _RoughFit, priors: Priors) -> Tensor:
    columns, sds, levels = fitted.sharing.columns, graph.parameter(priors["column_level_sd"]), []
    weights = np.bincount(fitted.site, rough.weights)
    guess = pt.as_tensor(np.bincount(fitted.site, rough.weights * rough.misses) / weights)
    # The rough fit has no columns, so what they explain is taken out of the sites' variance.
    left = guess.data
    for column in columns:
        left = (
            left
            - (np.bincount(column.of_group, left) / np.bincount(column.of_group))[column.of_group]
        )
    variance = rough.site_variance * min(left.var() / max(guess.data.var(), 1e-300), 1)
    precision = 1 / (1 / weights + variance)
    for number, column in enumerate(columns):
        total = np.bincount(column.of_group, precision)
        seen, name = column.totals(precision * guess) / total, f"column_level_{number}"
        effects = column.effects(name, [sds[number]], seen[:, None], 1 / total[:, None], total)
        levels.append(effects[:, 0])
        guess -= graph.by_row(levels[-1], column.of_group)
    add_column_values(columns)
    return pm.Deterministic("column_level", pt.concatenate(levels), dims="column_value")
