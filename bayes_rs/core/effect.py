"""What a model says that a term does, as posterior draws."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Effect:
    term: str
    measure: str
    """Such as `elasticity`, `percent_change` or `avoided`."""
    draws: np.ndarray
    sentence: str = ""
    """How a report says it, with `{}` where the estimate and its interval go."""
    unit: str = ""
    null: float = 0.0
    """The value that means no effect; NaN for a measure that has no direction."""
    outcome: str = ""
    """Which outcome is affected, in a model that has several."""
    counterfactual: np.ndarray | None = None
    """The main outcome in each of its rows had the term been 0, as draws by rows."""

    @property
    def signs(self) -> tuple[float, float]:
        """The probabilities of a value below, and above, that of no effect."""
        if np.isnan(self.null):
            return np.nan, np.nan
        return float((self.draws < self.null).mean()), float((self.draws > self.null).mean())
