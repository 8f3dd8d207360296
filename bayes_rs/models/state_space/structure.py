"""Turn the equations of a structural model's states into a state space system."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bayes_rs.core.inference import Inference, blocks
from bayes_rs.deferred import Tensor, pt
from bayes_rs.engine import graph
from bayes_rs.engine.graph.series_distributions import System
from bayes_rs.tables.rows import Rows

# The states that a quicker filter takes. The level is observed, and its slopes add to it.
_TRENDS = [
    ["level"],
    ["level", "slope"],
    ["level", "group_slope"],
    ["level", "slope", "group_slope"],
]


class State(NamedTuple):
    component: str
    """Such as "level" or "slope"."""
    number: int = 0
    """Which wave of a seasonal, which regressor's coefficient, or which of two trends."""


class StateEquation(NamedTuple):
    """A state's next value: these multiples of the present states, plus a normal shock."""

    carries: Mapping[State, Tensor]
    shock: Tensor
    """The shock's sd."""
    start: Tensor
    """The sd of the state's first value."""


def system(
    rows: Rows,
    states: Sequence[State],
    equations: Mapping[State, StateEquation],
    Z: Tensor,
    noise: Tensor,
) -> System:
    """Return the matrices T, Q and P0 of the equations of those states, whose loadings are Z."""
    size = len(states)
    pattern, T, moving = np.zeros((size, size)), np.zeros((size, size)), []
    for i, state in enumerate(states):
        for j, source in enumerate(states):
            if (value := equations[state].carries.get(source)) is None:
                continue
            pattern[i, j] = 1 if isinstance(value, float) else 2
            if isinstance(value, float):
                T[i, j] = value
            else:
                moving.append((np.outer(np.eye(size)[i], np.eye(size)[j]), value))
    Q = _variances([equations[state].shock for state in states])
    P0 = _variances([equations[state].start for state in states])
    errors = graph.system(rows, Z, noise, _combine(T, moving), pattern, Q, P0)
    names = [state.component for state in states]
    if names == ["level", "slope", "weather"]:
        return graph.as_trend(errors, ("trend_and_ar", size))
    # The general filter has its own quick way with one state and no gap.
    is_quick = size == 1 and (abs(rows.steps) == 1).all()
    return graph.as_trend(errors, ("trend", size)) if names in _TRENDS and not is_quick else errors


def _variances(sds: Sequence[Tensor]) -> Tensor:
    """Return a diagonal matrix, in which states that share an sd share one term."""
    if len(sds) <= len(_TRENDS[-1]) and any(getattr(sd, "ndim", 0) for sd in sds):
        # Only placing each group's few entries costs the sampler nothing.
        entries = pt.stack(
            pt.broadcast_arrays(*(pt.as_tensor(sd**2, dtype="float64") for sd in (0.0, *sds))),
            axis=-1,
        )
        return entries[:, np.diag(np.arange(1, len(sds) + 1))]
    distinct = {id(sd): sd for sd in sds}.values()
    parts = [(np.diag([other is sd for other in sds]), sd**2) for sd in distinct]
    return _combine(np.zeros((len(sds), len(sds))), parts)


def _combine(constant: np.ndarray, parts: Sequence[tuple[np.ndarray, Tensor]]) -> Tensor:
    """Return a constant plus masks times values: numbers, tensors, or one for each group."""
    terms = []
    for mask, value in parts:
        if isinstance(value, float):
            constant = constant + mask * value
        else:
            terms.append(graph.data(mask) * pt.as_tensor(value)[..., None, None])
    return functools.reduce(operator.add, terms, graph.data(constant)) if terms else constant


# A fitted structural model taken apart, by the simulation smoother.

DRAWS = 1000


class Smoothed(NamedTuple):
    """A block of draws: of the parameters, and of the rest by rows."""

    draws: dict[str, np.ndarray]
    mean: np.ndarray
    signal: np.ndarray
    """The mean plus the states."""
    irregular: np.ndarray
    """What is left of the errors."""
    states: np.ndarray


def from_states(
    inference: Inference, parts_of: Callable[[Smoothed], dict[str, np.ndarray]]
) -> dict[str, np.ndarray]:
    """Return parts of the smoothed series as draws by rows, a block of states at a time."""
    rng, count, done = inference.rng("states"), len(inference.kept(DRAWS)), 0
    parts: dict[str, np.ndarray] = {}
    each = blocks(inference.draws(DRAWS), len(inference.rows))
    dist: Any
    for draws, dist in zip(each, inference.distributions(DRAWS), strict=True):
        states = dist.system.draw_states(dist.e, rng)
        moved = dist.system.signal(states)
        mean = np.broadcast_to(dist.mean, moved.shape)
        smoothed = Smoothed(draws, mean, mean + moved, dist.e - moved, states)
        for name, part in parts_of(smoothed).items():
            if name not in parts:
                parts[name] = np.empty((count, part.shape[1]))
            parts[name][done : done + len(states)] = part
        done += len(states)
    return parts
