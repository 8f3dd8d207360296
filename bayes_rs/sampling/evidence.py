"""The marginal likelihood of a model, by bridge sampling (Meng and Wong 1996)."""

import numpy as np
from scipy import special, stats

from bayes_rs.distributions.transforms import SIGNED
from bayes_rs.sampling.target import Target


def log_evidence(
    target: Target, points: np.ndarray, densities: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """One estimate a chain, from its points (chain, draw, coordinate) and their log-densities.

    Each chain is bridged to a normal fitted to the other chains, so the estimates err separately.
    """
    signed, model = np.zeros(target.size, bool), target.model
    for value, where in target.split(np.arange(target.size)).items():
        signed[where] = isinstance(model.rvs_to_transforms[model.values_to_rvs[value]], SIGNED)
    points, estimates = np.where(signed, abs(points), points), []
    for chain, own in enumerate(points):
        others = np.concatenate(np.delete(points, chain, axis=0) if len(points) > 1 else points)
        centre, spread = others.mean(axis=0), others.std(axis=0) + 1e-300
        # Shrunk a little towards independence, so that few draws still give a full rank.
        correlation = np.atleast_2d(np.cov(((others - centre) / spread).T)) + 1e-4 * np.eye(
            len(centre)
        )
        proposal = stats.multivariate_normal(cov=correlation)
        standard = proposal.rvs(len(own), random_state=rng).reshape(own.shape)
        proposals = centre + spread * standard
        proposed = target.log_densities(proposals)
        proposed[(proposals[:, signed] < 0).any(axis=1)] = -np.inf
        at_posterior = densities[chain] - proposal.logpdf((own - centre) / spread)
        estimates.append(
            _bridge(at_posterior, proposed - proposal.logpdf(standard)) + np.log(spread).sum()
        )
    return np.array(estimates)


def _bridge(at_posterior: np.ndarray, at_proposal: np.ndarray) -> float:
    """The fixed point of the optimal bridge, from log ratios of target to proposal."""
    estimate = float(np.median(at_posterior))
    for _ in range(200):
        above = special.logsumexp(at_proposal - np.logaddexp(at_proposal, estimate))
        below = special.logsumexp(-np.logaddexp(at_posterior, estimate))
        previous, estimate = estimate, float(above - below)
        if not abs(estimate - previous) > 1e-6:
            break
    return estimate
