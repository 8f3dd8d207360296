"""Sample the states under an exact count likelihood, which the Kalman filter cannot integrate."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_rs.core import graph
from bayes_rs.deferred import Tensor, pm, pt
from bayes_rs.models.state_space.structure import State, StateEquation
from bayes_rs.tables.rows import Rows


def sampled_signal(
    rows: Rows,
    states: list[State],
    equations: Mapping[State, StateEquation],
    Z: np.ndarray,
    mean: Tensor,
    dispersion: Tensor,
) -> Tensor:
    """Return Z . states in each row.

    The first state must be the level. It comes last here, and takes up what the others leave.
    """
    model, into_level = pm.modelcontext(None), equations[states[0]].carries
    logs, size = working_counts(rows)
    guess, precision = logs - mean, pt.as_tensor(1 / (1 / size + dispersion))
    # One cell a period, gaps included, group after group.
    cell = np.cumsum(abs(rows.steps)) - 1
    group = np.repeat(rows.group, abs(rows.steps).astype(int))
    later = (np.diff(group, prepend=-1) == 0).astype(float)
    nothing, row_of = np.zeros(len(group)), np.zeros(len(group), int)
    row_of[cell] = np.arange(len(rows))
    model.add_coord("cell", length=len(group))
    if "row" not in model.coords:
        model.add_coord("row", length=len(rows))

    def path(i: int, guess: Tensor = nothing, precision: Tensor = nothing) -> Tensor:
        carries, shock, start = equations[states[i]]
        if isinstance(shock, float) and shock == 0:
            if isinstance(start, float) and start == 0:
                return pt.zeros(len(group))
            unit = graph.starting_at(
                pm.Normal(f"state_{i}_raw", dims="group" if rows.groups else None)
            )
            return graph.by_row(start * unit, group) + nothing
        shock, start = (graph.by_row(pt.as_tensor(sd), group) for sd in (shock, start))
        sd = later * shock + (1 - later) * (start + 1e-9)
        carry = later * carries[states[i]]
        return graph.latent_path(f"state_{i}_raw", carry, sd, guess, precision, "cell")

    signal = pt.zeros(len(rows))
    for i in range(1, len(states)):
        values = path(i)
        if states[i] in into_level:  # a slope, which adds up in the level
            lagged = pt.concatenate([values[:1], values[:-1]])
            signal += graph.recurrence(later * into_level[states[0]], later * lagged)[cell]
        else:
            signal += Z[:, i] * values[cell]
    seen = np.isin(np.arange(len(group)), cell)
    level = path(0, (guess - signal)[row_of], seen * precision[row_of])
    return pm.Deterministic("latent", signal + level[cell], dims="row")


def working_counts(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Normal stand-ins for the log counts, and the mean counts that they are linearised at.

    That is the count itself where it is large, and the mean of its neighbours where it is small.
    """
    counts = pd.Series(np.nan_to_num(rows.outcome))
    nearby = (
        counts.groupby(rows.group).transform(lambda y: y.rolling(25, 1, center=True).mean()) + 0.05
    )
    size = (nearby + (counts - nearby) * nearby / (nearby + 20)).to_numpy()
    return np.log(size) + counts.to_numpy() / size - 1, size
