"""A fitted structural model taken apart, by the simulation smoother."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayes_rs.core.inference import Inference

DRAWS = 1000


def draw_states(inference: Inference) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The signal (mean plus states), what is left of the errors, and the states by row."""
    rng = inference.rng("states")

    def draw(dist: Any) -> np.ndarray:
        states = dist.system.draw_states(dist.e, rng)
        moved = dist.system.signal(states)
        return np.dstack([dist.mean + moved, dist.e - moved, states])

    drawn = inference.collect(draw, DRAWS)
    return drawn[..., 0], drawn[..., 1], drawn[..., 2:]
