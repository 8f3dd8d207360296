"""Run NUTS on a model, and label what comes back."""

import copy
import importlib
import time
from dataclasses import replace
from typing import Any

import numpy as np
import nutpie
import pyarrow
import pymc as pm
import xarray as xr

from bayes_rs.engine.sampling.settings import Engine, Run, has_display, say
from bayes_rs.engine.sampling.target import Coordinates, Target, chosen_starts
from bayes_rs.engine.sampling.trace import Trace, dims_of, labelled
from bayes_rs.errors import InputError

# The two routes from a PyMC model to nutpie.
#
# PyTensor's compiler is the reference, and takes any model. The tape saves the 10 to 60 s that it
# needs. It is optional: whatever stops it, the reference takes over.


class Compiled(Target):
    """Through nutpie's public interface alone."""

    engine = "pytensor"

    def __init__(self, model: pm.Model) -> None:
        super().__init__(model)
        self._compiled = nutpie.compile_pymc_model(
            model, initial_points=chosen_starts(model), var_names=[]
        )

    def log_density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._compiled.logp_func(np.array(point, float))
        finite = np.isfinite(value) and np.isfinite(gradient).all()
        return float(value) if finite else -np.inf, np.array(gradient)

    def for_nutpie(self) -> Any:
        return self._compiled

    def reloaded(self) -> Target:
        shared = (variable for variable in self._compiled.logp_func.get_shared() if variable.name)
        other = copy.copy(self)
        other._compiled = self._compiled.with_data(**{x.name: x.get_value() for x in shared})
        return other


def compile_model(model: pm.Model, engine: Engine = "auto", progress: bool = False) -> Target:
    reason = "engine='pytensor' asks for it"
    if engine == "auto":
        try:
            return importlib.import_module("bayes_rs.engine.tape").record(model)
        except InputError:
            raise
        except Exception as error:  # a refusal, no tape, or a change in what it relies on
            reason = f"the accelerator cannot run this model: {error}"
    say(
        progress,
        f"Compiling with PyTensor, which can take a minute, because {reason.rstrip('.')}.",
    )
    return Compiled(model)


# Run NUTS on a model, and label what comes back.

# ArviZ's name for each statistic, and nutpie's. Saved fits have always had `depth` and `logp` too.
STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "energy_error": "energy_error",
    "lp": "logp",
    "n_steps": "n_steps",
    "tree_depth": "depth",
    "reached_max_treedepth": "maxdepth_reached",
    "step_size": "step_size",
    "acceptance_rate": "mean_tree_accept",
    "depth": "depth",
    "logp": "logp",
}
_STARTS_TO_TRY = 100
# Above this many coordinates, estimating correlations costs more than it saves.
_LOW_RANK_LIMIT = 100
_LENGTHS = (150, 200, 250, 300, 400, 500, 700)

type Chains = tuple[np.ndarray, dict[str, np.ndarray]]


def run_chains(target: Target, run: Run, correlated: bool) -> Chains:
    """The points visited (chain, draw, coordinate), and the sampler's statistics.

    A metric that follows correlations is much the faster where they are strong. Elsewhere it
    follows noise, and gives divergences that a diagonal one does not.
    """
    # nutpie's threads outlive its own failure to start, and can then crash Python as it exits.
    starts = map(target.starting_point, range(_STARTS_TO_TRY))
    if not any(np.isfinite(target.log_density(point)[0]) for point in starts):
        raise _impossible("no starting point has a finite density")
    options: dict[str, Any] = {}
    if correlated and target.size <= _LOW_RANK_LIMIT:
        options = {"adaptation": "low_rank", "mass_matrix_eigval_cutoff": 2.0}
    sampler = nutpie.sample(
        target.for_nutpie(),
        draws=run.draws,
        tune=run.tune,
        chains=run.chains,
        seed=run.seed,
        target_accept=run.target_accept,
        store_unconstrained=True,
        return_raw_trace=True,  # nutpie's labelling can take as long as the sampling
        progress_bar=run.progress and has_display(),
        cores=run.chains if run.enough else None,  # all advance together
        blocking=False,  # so that Ctrl-C stops the fit, rather than returning half of one
        **options,
    )
    try:
        return _until_enough(sampler, target, run)
    except KeyboardInterrupt:
        sampler.cancel()
        raise
    except RuntimeError as error:
        raise _impossible(str(error).splitlines()[0]) from error


def _until_enough(sampler: Any, target: Target, run: Run) -> Chains:
    """The first draws that will do. They are judged at fixed lengths, so timing plays no part."""
    lengths = [draws for draws in _LENGTHS if run.enough and draws < run.draws]
    while True:
        try:
            results, finished = sampler.wait(timeout=0.2 if lengths else None), True
        except TimeoutError:
            results, finished = sampler.inspect(), False
        _, stats = results.get_arrow_trace()
        drawn = min(own.num_rows for own in stats) - run.tune if len(stats) == run.chains else 0
        while run.enough and lengths and lengths[0] <= drawn:
            if not finished:
                sampler.pause()  # or it would run to its end while the draws so far are judged
            chains = _read(stats, target, replace(run, draws=lengths.pop(0)))
            if run.enough(label(target, *chains)):
                if not finished:
                    sampler.cancel()
                return chains
            if not finished:
                sampler.resume()
        if finished:
            return _read(stats, target, run)


def _read(stats: list[Any], target: Target, run: Run) -> Chains:
    points = _column(stats, "unconstrained_draw", run).reshape(run.chains, run.draws, target.size)
    return points, {ours: _column(stats, theirs, run) for ours, theirs in STATISTICS.items()}


def _impossible(detail: str) -> InputError:
    return InputError(
        "The sampler could not start or go on: the data are all but impossible under the priors. "
        f"Compare the two with model.describe(data). ({detail})"
    )


def _column(chains: list[Any], name: str, run: Run) -> np.ndarray:
    """One of nutpie's Arrow columns, without the draws that tuned the sampler."""
    columns = [
        pyarrow.array(chain.column(name))[run.tune : run.tune + run.draws] for chain in chains
    ]
    flat = [column.flatten() if hasattr(column, "flatten") else column for column in columns]
    return np.array([column.to_numpy(zero_copy_only=False) for column in flat])


def label(target: Coordinates, points: np.ndarray, statistics: dict[str, np.ndarray]) -> Trace:
    model, (chains, draws, _) = target.model, points.shape
    axes = {"chain": np.arange(chains), "draw": np.arange(draws)}
    variables = {
        name: (
            (*axes, *dims_of(model, name, values.ndim - 1)),
            np.array(values).reshape(chains, draws, *values.shape[1:]),
        )
        for name, values in target.variables(points.reshape(chains * draws, -1)).items()
    }
    stats = {name: (tuple(axes), values) for name, values in statistics.items()}
    return Trace(labelled(model, variables).assign_coords(axes), xr.Dataset(stats, axes))


def sample(target: Target, run: Run, correlated: bool = False) -> Trace:
    began = time.perf_counter()
    points, statistics = run_chains(target, run, correlated)
    seconds, divergences = time.perf_counter() - began, int(statistics["diverging"].sum())
    return label(target, points, statistics).stamped(run, target.engine, seconds, divergences)
