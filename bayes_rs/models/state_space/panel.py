"""How the groups of a panel differ: their own coefficients, their breaks, and catching up."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bayes_rs.core import graph
from bayes_rs.core.family import filled_in
from bayes_rs.deferred import Tensor, pm
from bayes_rs.formulas.priors import Priors
from bayes_rs.models import shapes
from bayes_rs.models.state_space import coordinates
from bayes_rs.models.state_space.options import SEASONAL, Options
from bayes_rs.models.state_space.structure import seasonal_waves, wave_matrix
from bayes_rs.tables.rows import Rows


def differences(model: Options, rows: Rows, priors: Priors, value: Mapping[str, Tensor]) -> Tensor:
    """What they add to each row's mean."""
    total: Tensor = 0.0
    if "sd" in priors:
        total += _own_coefficients(model, rows, priors)
    if "shift" in priors:
        columns = np.column_stack([mark.column(rows) for mark in model.marks(rows)])
        total += graph.data(columns, "marks") @ graph.parameter(priors["shift"])
    if model.catch_up:
        total += catching_up(model, rows, value["catch_up"], value["slope"])[1]
    return total


def _own_coefficients(model: Options, rows: Rows, priors: Priors) -> Tensor:
    """Each group's departure from a common coefficient is Normal(0, sd)."""
    built, columns = pm.modelcontext(None), model.random_columns(rows)
    sd = graph.parameter(priors["sd"])
    total: Tensor = 0.0
    if columns:
        X = model.design_arrays(rows)["X_random"]
        built.add_coord("own_term", [model.parsed.regressors(rows).labels[i] for i in columns])
        common, sds = built["beta"][columns], sd[: len(columns)]
        own = coordinates.departures(model, rows, "own_beta", "own_term", X, common, sds)
        total += (graph.data(X, "X_random") * graph.by_row(own, rows.group)).sum(axis=1)
        for i, departure in shapes.departures(model.parsed.regressors(rows), priors).items():
            if i in columns:
                total += graph.by_row(own[:, columns.index(i)], rows.group) * departure
    if SEASONAL in model.random:
        waves = wave_matrix(rows)
        if "wave" not in built.coords:
            built.add_coord("wave", list(seasonal_waves(rows)))
        sds = sd[-1] * wave_shares(rows)
        own = coordinates.departures(
            model, rows, "own_seasonal", "wave", waves, built["seasonal"], sds
        )
        total += (waves * graph.by_row(own, rows.group)).sum(axis=1)
    return total


def wave_shares(rows: Rows) -> np.ndarray:
    """Seasons differ most in their broad shape: the k-th harmonic's sd is 1 / k of the first's."""
    return 1 / (np.arange(len(seasonal_waves(rows))) // 2 + 1)


def catching_up(model: Options, rows: Rows, rate: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
    """Each period, a level falls by `rate` times its log deaths per person above the common path.

    That excess is the level's state, which the filter shrinks, plus two known parts, which are
    returned: that which it starts with, and what catching up has added to the level since.
    """
    scales, first = model.scales(rows), rows.time[rows.known].min()
    offset = np.atleast_2d(model.parsed.offset(rows))[0]
    per_person = offset - np.log(filled_in(rows.sizes, rows.time, rows.group))
    start = _typical_at_start(rows.take(rows.known), model.response(rows) + per_person[rows.known])
    known = scales.centres[rows.group] + per_person - start
    drift = slope * (scales.middles - first)[rows.group]
    lengths, which = np.unique(np.maximum(rows.steps, 0), return_inverse=True)
    kept = graph.by_row((1 - rate) ** lengths.astype(float), which)
    added = graph.recurrence((rows.steps >= 0) * kept, (kept - 1) * (np.roll(known, 1) - drift))
    return known - drift, added


def _typical_at_start(rows: Rows, values: np.ndarray) -> float:
    """The mean group's value in the first period, allowing for groups that join later."""
    period, by_period = np.unique(rows.time, return_inverse=True)[1], np.zeros(len(rows))
    for _ in range(50):
        by_group = rows.group_means(values - by_period)
        by_period = (np.bincount(period, values - by_group[rows.group]) / np.bincount(period))[
            period
        ]
    return float(by_group.mean() + by_period[period == 0][0])
