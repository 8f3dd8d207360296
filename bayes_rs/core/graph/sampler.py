"""Run NUTS on a model, and label what comes back."""

import sys
import time
from typing import Any

import numpy as np
import nutpie
import pyarrow
import pymc as pm
import xarray as xr
from nutpie.sample import in_notebook

from bayes_rs.core.graph.target import Target, record
from bayes_rs.core.sampling import Run
from bayes_rs.errors import InputError

_STATISTICS = ("diverging", "energy", "logp", "n_steps", "depth", "step_size")
# Above this many coordinates, estimating correlations costs more than it saves.
_LOW_RANK_LIMIT = 100


def shows_progress(run: Run) -> bool:
    return run.progress and (in_notebook() or sys.stderr.isatty())


def run_chains(
    target: Target, run: Run, correlated: bool
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The points visited (chain, draw, coordinate), and the sampler's statistics.

    A metric that follows correlations is much the faster where they are strong. Elsewhere it
    follows noise, and gives divergences that a diagonal one does not.
    """
    options: dict[str, Any] = {}
    if correlated and target.size <= _LOW_RANK_LIMIT:
        options = {"adaptation": "low_rank", "mass_matrix_eigval_cutoff": 2.0}
    try:
        sampler = nutpie.sample(
            target.for_nutpie(),
            draws=run.draws,
            tune=run.tune,
            chains=run.chains,
            seed=run.seed,
            target_accept=run.target_accept,
            return_raw_trace=True,  # nutpie's labelling can take as long as the sampling
            progress_bar=shows_progress(run),
            blocking=False,  # so that Ctrl-C stops the fit, rather than returning half of one
            **options,
        )
        try:
            trace = sampler.wait()
        except KeyboardInterrupt:
            sampler.cancel()
            raise
    except RuntimeError as error:
        raise InputError(
            "The sampler could not start or go on: the data are all but impossible under the "
            f"priors. Compare the two with model.describe(data). ({str(error).splitlines()[0]})"
        ) from error
    draws, stats = trace.get_arrow_trace()
    points = _column(draws, "point", run).reshape(run.chains, run.draws, target.size)
    return points, {name: _column(stats, name, run) for name in _STATISTICS}


def _column(chains: list[Any], name: str, run: Run) -> np.ndarray:
    """One of nutpie's Arrow columns, without the draws that tuned the sampler."""
    columns = [pyarrow.array(chain.column(name))[-run.draws :] for chain in chains]
    flat = [column.flatten() if hasattr(column, "flatten") else column for column in columns]
    return np.array([column.to_numpy(zero_copy_only=False) for column in flat])


def label(
    target: Target, points: np.ndarray, statistics: dict[str, np.ndarray]
) -> tuple[xr.Dataset, xr.Dataset]:
    """The posterior and sample_stats groups."""
    model, (chains, draws, _) = target.model, points.shape
    axes = {"chain": np.arange(chains), "draw": np.arange(draws)}
    variables = {
        name: (
            (*axes, *model.named_vars_to_dims.get(name, ())),
            np.array(values).reshape(chains, draws, *values.shape[1:]),
        )
        for name, values in target.variables(points.reshape(chains * draws, -1)).items()
    }
    used = {dim for dims, _ in variables.values() for dim in dims}
    coords = {
        dim: np.array(labels) for dim, labels in model.coords.items() if labels and dim in used
    }
    stats = {name: (tuple(axes), values) for name, values in statistics.items()}
    return xr.Dataset(variables, axes | coords), xr.Dataset(stats, axes)


def sample(model: pm.Model, run: Run, correlated: bool) -> tuple[xr.Dataset, xr.Dataset]:
    target = record(model)
    began = time.perf_counter()
    points, statistics = run_chains(target, run, correlated)
    seconds = time.perf_counter() - began
    posterior, stats = label(target, points, statistics)
    return posterior, stamp(stats, run, seconds)


def stamp(stats: xr.Dataset, run: Run, seconds: float) -> xr.Dataset:
    settings = {"tuning_steps": run.tune, "target_accept": run.target_accept}
    return stats.assign_attrs(settings, sampling_time=seconds)
