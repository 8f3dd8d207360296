"""The sampler's coordinates for spreads, sites and correlations. None of this changes the model."""

from __future__ import annotations

import numpy as np

from bayes_rs.core import graph
from bayes_rs.deferred import Tensor, pm, pt
from bayes_rs.formulas.priors import Parameter, Priors
from bayes_rs.models.counts.predictor import Predictor
from bayes_rs.tables.rows import Rows


def spread(spec: Parameter, predictor: Predictor) -> Tensor:
    """The dispersion, or the random terms' sds.

    Near 0, the posterior of either narrows with the fourth root of the number of rows.
    """
    if not predictor.spreads_compete:
        return graph.parameter(spec)
    return graph.parameter(spec, bend=0.8 * len(predictor.outcome) ** -0.25)


def correlation_root(priors: Priors, pairs: list[tuple[int, int]]) -> list[list[Tensor]]:
    """The rows of the correlations' Cholesky factor, from their partial correlations."""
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
    own = [sd[k] * sum(a * z for a, z in zip(root[k], normals, strict=False)) for k in range(size)]
    sites = pm.Deterministic("site_effects", pt.stack(own, axis=1), dims=("group", "random"))
    return log_mean + (graph.by_row(sites, rows.group) * Z).sum(axis=1)
