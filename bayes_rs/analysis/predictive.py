"""Prior and posterior predictive checks, as numbers for the plots and the report."""

import contextlib
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.inference import Inference
from bayes_rs.core.pointwise import by_draw

_MOST_ROWS = 5000
# Weights whose logarithms have less variance than this need no smoothing.
_SLIGHT = 0.05


@dataclass(frozen=True, eq=False)
class PredictiveCheck:
    observed: np.ndarray
    replicated: np.ndarray
    """Draws by rows."""
    pit: np.ndarray
    """LOO-PIT values: uniform on 0 to 1 if the model's intervals are right."""
    pareto_k: np.ndarray
    """Of each row; 0 for one that moves the fit too little to have a tail of weights."""

    @property
    def good_k(self) -> float:
        """The most at which so many draws can be reweighted (Vehtari et al. 2024)."""
        return min(1 - 1 / np.log10(max(len(self.replicated), 11)), 0.7)

    @property
    def coverage_90(self) -> float:
        return float((abs(self.pit - 0.5) <= 0.45).mean())


def predictive_check(fit: Fit) -> PredictiveCheck:
    """For a large table, LOO-PIT is that of an even sample of the rows."""
    inference = inference_of(fit)
    return inference.remember("predictive check", lambda: _checked(inference))


def _checked(inference: Inference) -> PredictiveCheck:
    from arviz_stats.base import array_stats

    observed = inference.rows.outcome
    replicated, log_likelihood = (
        by_draw(inference, name) for name in ("posterior_predictive", "log_likelihood")
    )
    log_weights, pareto_k = special.log_softmax(-log_likelihood.T, axis=-1), np.zeros(len(observed))
    if len(heavy := np.flatnonzero(log_likelihood.var(axis=0) > _SLIGHT)):
        # A stuck chain leaves no tail to smooth, and the report must still say so.
        with contextlib.suppress(ValueError):
            log_weights[heavy], pareto_k[heavy] = array_stats.psislw(
                log_likelihood.T[heavy], axis=-1
            )
    chosen = slice(None, None, -(-len(observed) // _MOST_ROWS))
    weights = np.exp(log_weights[chosen])
    difference = replicated[:, chosen].T - observed[chosen, None]
    # Ties, which counts have, are split at random.
    share = inference.rng("ties").uniform(size=(len(weights), 1))
    pit = (weights * ((difference < 0) + share * (difference == 0))).sum(axis=1)
    return PredictiveCheck(observed, replicated, pit, pareto_k)
