"""Sample a posterior that has rival modes along one parameter.

The parameter's range is cut into slices narrow enough to hold one mode. NUTS samples each, bridge
sampling weighs them, and the draws are mixed in proportion. Each chain has its own weights, so
R-hat also shows whether the weights can be trusted.
"""

import sys
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special

from bayes_rs.core.graph.evidence import log_evidence
from bayes_rs.core.graph.sampler import label, run_chains, shows_progress, stamp
from bayes_rs.core.graph.target import record
from bayes_rs.core.sampling import Run, generator

# A slice this far below the best in log weight, after a short run, would never be drawn from.
_HOPELESS = 12.0


def sample_slices(
    models: Sequence[pm.Model], masses: np.ndarray, run: Run, correlated: bool
) -> tuple[xr.Dataset, xr.Dataset]:
    """`masses` are the slices' prior probabilities."""
    began, rng = time.perf_counter(), generator(run.seed, "slices")
    targets = [record(model) for model in models]
    results: dict[int, tuple[np.ndarray, dict[str, np.ndarray]]] = {}
    weights = np.empty((len(models), run.chains))

    def show(text: str) -> None:
        if shows_progress(run):
            print(
                f"\r{text:<60}\r",
                end="",
                flush=True,
                file=sys.stderr if sys.stderr.isatty() else None,
            )

    def explore(i: int, own: Run) -> None:
        results[i] = points, statistics = run_chains(targets[i], own, correlated)
        weights[i] = np.log(masses[i]) + log_evidence(targets[i], points, statistics["logp"], rng)

    def quietly(draws: int, tune: int) -> Run:
        return replace(run, draws=draws, tune=tune, seed=int(rng.integers(2**31)), progress=False)

    for i in range(len(models)):
        show(f"Scanning periods: {i + 1} of {len(models)}")
        explore(i, quietly(80, min(run.tune, 150)))
    best = weights.max(axis=1)
    kept = np.flatnonzero(best > np.median(weights, axis=1).max() - _HOPELESS).tolist()
    shares = special.softmax(weights[kept], axis=0).max(axis=1)
    lengths = np.minimum(250 + 2.5 * shares * run.draws, max(run.draws, 250)).astype(int)
    for done, (i, length) in enumerate(zip(kept, lengths, strict=True)):
        show(f"Sampling periods: {done + 1} of {len(kept)}")
        first = quietly(int(length), run.tune)
        for own in (first, *first.with_smaller_steps()):
            explore(i, own)
            if not results[i][1]["diverging"].any():
                break
    show("")

    shares = special.softmax(weights[kept], axis=0)
    picks = np.array([rng.choice(len(kept), run.draws, p=share) for share in shares.T])
    parts = [label(targets[i], *results[i]) for i in kept]
    # Each chain takes a slice's draws in their order, so that their autocorrelation still shows.
    turn = np.zeros_like(picks)
    for k, length in enumerate(lengths):
        turn += (picks == k) * ((np.cumsum(picks == k, axis=1) - 1) % length)
    where = (np.cumsum(lengths) - lengths)[picks] + turn
    posterior, stats = (_mix([part[group] for part in parts], where) for group in (0, 1))
    return posterior, stamp(stats, run, time.perf_counter() - began)


def _mix(parts: list[xr.Dataset], where: np.ndarray) -> xr.Dataset:
    chains, variables = np.arange(len(where))[:, None], {}
    for name, first in parts[0].items():
        joined = np.concatenate([part[name].to_numpy() for part in parts], axis=1)
        variables[name] = (first.dims, joined[chains, where])
    return xr.Dataset(variables, dict(parts[0].coords) | {"draw": np.arange(where.shape[1])})
