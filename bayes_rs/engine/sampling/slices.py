"""Sample a posterior that has rival modes along one parameter.

The parameter's range is cut into slices narrow enough to hold one mode. NUTS samples each, bridge
sampling weighs them, and the draws are mixed in proportion. Each chain has its own weights, so
R-hat also shows whether the weights can be trusted.
"""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import special, stats

from bayes_rs.engine.graph.parameters import SIGNED
from bayes_rs.engine.sampling.chains import label, run_chains
from bayes_rs.engine.sampling.settings import Run, flash, generator
from bayes_rs.engine.sampling.target import Target
from bayes_rs.engine.sampling.trace import Trace

# The marginal likelihood of a model, by bridge sampling (Meng and Wong 1996).


def log_evidence(
    target: Target, points: np.ndarray, densities: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Estimate the log evidence from each chain's points and their log-densities.

    Each chain is bridged to a normal fitted to the other chains, so the estimates err separately.
    """
    signed, model = np.zeros(target.size, bool), target.model
    for value, where in target.split(np.arange(target.size)).items():
        signed[where] = isinstance(model.rvs_to_transforms[model.values_to_rvs[value]], SIGNED)
    points, estimates = np.where(signed, abs(points), points), []
    for chain, drawn in enumerate(points):
        others = np.concatenate(np.delete(points, chain, axis=0) if len(points) > 1 else points)
        centre, spread = others.mean(axis=0), others.std(axis=0) + 1e-300
        # Shrunk a little towards independence, so that few draws still give a full rank.
        correlation = np.atleast_2d(np.cov(((others - centre) / spread).T)) + 1e-4 * np.eye(
            len(centre)
        )
        proposal = stats.multivariate_normal(cov=correlation)
        standard = proposal.rvs(len(drawn), random_state=rng).reshape(drawn.shape)
        proposals = centre + spread * standard
        proposed = target.log_densities(proposals)
        proposed[(proposals[:, signed] < 0).any(axis=1)] = -np.inf
        at_posterior = densities[chain] - proposal.logpdf((drawn - centre) / spread)
        estimates.append(
            _bridge(at_posterior, proposed - proposal.logpdf(standard)) + np.log(spread).sum()
        )
    return np.array(estimates)


def _bridge(at_posterior: np.ndarray, at_proposal: np.ndarray) -> float:
    """Return the fixed point of the optimal bridge, from log ratios of target to proposal."""
    estimate = float(np.median(at_posterior))
    for _ in range(200):
        above = special.logsumexp(at_proposal - np.logaddexp(at_proposal, estimate))
        below = special.logsumexp(-np.logaddexp(at_posterior, estimate))
        previous, estimate = estimate, float(above - below)
        if not abs(estimate - previous) > 1e-6:
            break
    return estimate


# Sample a posterior that has rival modes along one parameter.

# A slice this far below the best in log weight, after a short run, would never be drawn from.
_HOPELESS = 12.0


def sample_slices(whole: Target, name: str, edges: np.ndarray, run: Run, correlated: bool) -> Trace:
    """Sample each slice of a parameter with a uniform prior, and mix them by their evidence."""
    began, rng = time.perf_counter(), generator(run.seed, "slices")
    bounds, count = whole.model[name].owner.inputs[-2:], len(edges) - 1
    weights = np.empty((count, run.chains))
    targets: dict[int, Target] = {}

    def set_range(low: float, high: float) -> None:
        for bound, value in zip(bounds, (low, high), strict=True):
            bound.set_value(np.array(value))

    def explore(i: int, attempt: Run) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        set_range(edges[i], edges[i + 1])
        if i not in targets:
            targets[i] = whole.reloaded()
        points, statistics = run_chains(targets[i], attempt, correlated)
        evidence = log_evidence(targets[i], points, statistics["lp"], rng)
        weights[i] = np.log(edges[i + 1] - edges[i]) + evidence
        return points, statistics

    def quietly(draws: int, tune: int) -> Run:
        return replace(run, draws=draws, tune=tune, seed=int(rng.integers(2**31)), progress=False)

    for i in range(count):
        flash(run.progress, f"Scanning {name}: {i + 1} of {count}")
        explore(i, quietly(80, min(run.tune, 150)))
    kept = np.flatnonzero(weights.max(axis=1) > np.median(weights, axis=1).max() - _HOPELESS)
    shares = special.softmax(weights[kept], axis=0).max(axis=1)
    lengths = np.minimum(250 + 2.5 * shares * run.draws, max(run.draws, 250)).astype(int)
    parts = []
    for done, (i, length) in enumerate(zip(kept.tolist(), lengths, strict=True)):
        flash(run.progress, f"Sampling {name}: {done + 1} of {len(kept)}")
        first = quietly(int(length), run.tune)
        for attempt in (first, *first.with_smaller_steps()):
            points, statistics = explore(i, attempt)
            if not statistics["diverging"].any():
                break
        parts.append(label(targets[i], points, statistics))
    flash(run.progress, "")
    set_range(edges[0], edges[-1])
    mixture = _mix(parts, special.softmax(weights[kept], axis=0), run.draws, rng)
    divergences = sum(part.divergences for part in parts)
    return mixture.stamped(run, whole.engine, time.perf_counter() - began, divergences)


def _mix(parts: list[Trace], shares: np.ndarray, draws: int, rng: np.random.Generator) -> Trace:
    """Mix the slices' draws, in the `shares` that are given as slices by chains."""
    picks = np.array([rng.choice(len(parts), draws, p=of_chain) for of_chain in shares.T])
    lengths = np.array([part.draws for part in parts])
    # Each chain takes a slice's draws in their order, so that their autocorrelation still shows.
    turn = np.zeros_like(picks)
    for k, length in enumerate(lengths):
        turn += (picks == k) * ((np.cumsum(picks == k, axis=1) - 1) % length)
    where, chains = (np.cumsum(lengths) - lengths)[picks] + turn, np.arange(len(picks))[:, None]

    def chosen(groups: Sequence[xr.Dataset]) -> xr.Dataset:
        variables = {
            name: (
                first.dims,
                np.concatenate([group[name] for group in groups], axis=1)[chains, where],
            )
            for name, first in groups[0].items()
        }
        return xr.Dataset(variables, dict(groups[0].coords) | {"draw": np.arange(draws)})

    return Trace(*map(chosen, zip(*parts, strict=True)))
