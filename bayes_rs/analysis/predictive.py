"""Prior and posterior predictive checks, as numbers for the plots and the report."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.pointwise import by_draw

_MOST_ROWS = 5000


@dataclass(frozen=True, eq=False)
class PredictiveCheck:
    observed: np.ndarray
    replicated: np.ndarray
    """Draws by rows."""
    pit: np.ndarray
    """LOO-PIT values: uniform on 0 to 1 if the model's intervals are right."""

    @property
    def coverage_90(self) -> float:
        return float((abs(self.pit - 0.5) <= 0.45).mean())


def predictive_check(fit: Fit) -> PredictiveCheck:
    """For a large table, LOO-PIT is that of an even sample of the rows."""
    from arviz_stats.base import array_stats

    inference = inference_of(fit)
    observed = inference.rows.outcome
    replicated, log_likelihood = (
        by_draw(inference, name) for name in ("posterior_predictive", "log_likelihood")
    )
    chosen = slice(None, None, -(-len(observed) // _MOST_ROWS))
    try:
        log_weights, _ = array_stats.psislw(log_likelihood[:, chosen].T, axis=-1)
    except ValueError:  # a stuck chain leaves no tail to smooth, and the report must still say so
        log_weights = special.log_softmax(-log_likelihood[:, chosen].T, axis=-1)
    weights, difference = np.exp(log_weights), replicated[:, chosen].T - observed[chosen, None]
    # Ties, which counts have, are split at random.
    share = inference.rng("ties").uniform(size=(len(weights), 1))
    pit = (weights * ((difference < 0) + share * (difference == 0))).sum(axis=1)
    return PredictiveCheck(observed, replicated, pit)
