"""A fitted structural model taken apart, by the simulation smoother."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayes_rs.core.inference import Inference, blocks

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
    """Each part, as draws by rows. The states are held only a block of draws at a time."""
    rng, count, done = inference.rng("states"), len(inference.kept(DRAWS)), 0
    found: dict[str, np.ndarray] = {}
    each = blocks(inference.draws(DRAWS), len(inference.rows))
    dist: Any
    for draws, dist in zip(each, inference.distributions(DRAWS), strict=True):
        states = dist.system.draw_states(dist.e, rng)
        moved = dist.system.signal(states)
        for name, part in parts_of(
            Smoothed(
                draws,
                np.broadcast_to(dist.mean, moved.shape),
                dist.mean + moved,
                dist.e - moved,
                states,
            )
        ).items():
            if name not in found:
                found[name] = np.empty((count, part.shape[1]))
            found[name][done : done + len(states)] = part
        done += len(states)
    return found
