"""Run NUTS on a model, and run it again until it converges."""

from __future__ import annotations

import copy
import importlib
import math
import time
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import nutpie
import pyarrow
import pymc as pm
import xarray as xr

from bayes_rs.engine.sampling.diagnostics import Diagnosis, diagnose, used_by_results
from bayes_rs.engine.sampling.settings import (
    TARGET_ACCEPT,
    Engine,
    Run,
    Settings,
    has_display,
    say,
)
from bayes_rs.engine.sampling.target import Coordinates, Target, chosen_starts
from bayes_rs.engine.sampling.trace import Sampler, Trace, dims_of, labelled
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
_LENGTHS = (150, 200, 250, 300, 400, 500, 700, 1000, 1500, 2000)

type Chains = tuple[np.ndarray, dict[str, np.ndarray]]


def run_chains(target: Target, run: Run, correlated: bool) -> Chains:
    """Return the points visited (chain, draw, coordinate), and the sampler's statistics.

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
    """Return the first draws that will do.

    They are judged at fixed lengths, so timing plays no part.
    """
    lengths = [draws for draws in _LENGTHS if run.enough and draws < run.draws]
    while True:
        try:
            results, finished = sampler.wait(timeout=0.2 if lengths else None), True
        except TimeoutError:
            results, finished = sampler.inspect(), False
        _, stats = results.get_arrow_trace()
        drawn = min(chain.num_rows for chain in stats) - run.tune if len(stats) == run.chains else 0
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
    """Return one of nutpie's Arrow columns, without the draws that tuned the sampler."""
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


_MOST_DRAWS, _MOST_RUNS = 4000, 4
# In a large table each gradient is slow, and the posterior is near normal and easy to sample.
_LARGE_TABLE = 3_000
# A fit that is made on the side gives a few figures, and stops early from this size on.
_LARGE_ASIDE = 500
# So few unknowns need little tuning.
_FEW_UNKNOWNS = 20
_ENOUGH_ESS = 500
# With few rows for each unknown, the posterior is far from normal, and small steps cost little.
_SMALL_TABLE, _CAREFUL = 100, 0.95
# A chain whose log-density is this far below the others' is lost, and has found no rival answer.
_NEGLIGIBLE = 25.0


def until_converged(
    sample: Sampler,
    settings: Settings,
    rows: int = 1,
    reported: Collection[str] = (),
    unknowns: int = 0,
    curved: bool = False,
) -> Trace:
    """Add draws after poor mixing, and start again with smaller steps after divergences."""
    thin = rows <= min(_SMALL_TABLE, 2 * unknowns)
    large = rows > (_LARGE_ASIDE if settings.aside else _LARGE_TABLE)
    draws, tune = 1000, 500 if not large else 150 if unknowns <= _FEW_UNKNOWNS else 250
    seed, may_repeat = settings.reseeded("attempt 1").seed, settings.draws is None
    run = Run(
        settings.draws or draws,
        settings.tune or tune,
        settings.chains,
        _CAREFUL if thin or curved else TARGET_ACCEPT[0],
        seed,
        settings.progress,
        may_repeat,
    )

    def enough(so_far: Trace, earlier: Trace | None = None) -> bool:
        diagnosis = diagnose(earlier.followed_by(so_far) if earlier else so_far, reported)
        return diagnosis.ok and diagnosis.min_ess >= _ENOUGH_ESS

    stops = may_repeat and large and settings.chains > 1
    trace, runs, rate = sample(replace(run, enough=enough if stops else None)), 1, math.inf
    discarded: list[Trace] = []
    while may_repeat and settings.chains > 1:
        diagnosis = diagnose(trace, reported)
        earlier_rate, rate = rate, diagnosis.divergences / trace.draws
        if runs > 1 and _is_hopeless(diagnosis, trace, rate, earlier_rate):
            break
        if diagnosis.divergences and runs >= _MOST_RUNS:  # added draws have a limit of their own
            break
        wanted = trace.draws
        if not diagnosis.mixed:
            # A small table that has nearly converged is cheap to sample for twice as long.
            is_close = rows <= _LARGE_ASIDE and diagnosis.min_ess > 250
            wanted = trace.draws * (2 if diagnosis.min_ess > 250 else 4)
            wanted = min(wanted, _MOST_DRAWS * (1 + is_close))
        run = replace(run, seed=settings.reseeded(f"attempt {runs + 1}").seed)
        if diagnosis.divergences:
            say(
                run.progress,
                f"Sampling again with smaller steps. Divergences so far: {diagnosis.divergences}.",
            )
            accept = min(higher for higher in TARGET_ACCEPT if higher > run.target_accept)
            run = replace(run, draws=wanted, tune=settings.tune or 1000, target_accept=accept)
            discarded.append(trace)
            trace = sample(run)
        elif wanted > trace.draws:
            say(
                run.progress,
                f"Adding {'up to ' * stops}{wanted - trace.draws:,} draws to each chain, as "
                f"R-hat is {diagnosis.max_r_hat:.3f} and the effective sample size "
                f"{diagnosis.min_ess:,.0f}.",
            )
            will_do = partial(enough, earlier=trace) if stops else None
            trace = trace.followed_by(
                sample(replace(run, draws=wanted - trace.draws, enough=will_do))
            )
        else:
            break
        runs += 1
    seconds = trace.seconds + sum(run.seconds for run in discarded)
    for earlier in discarded:  # a later run must not pass by missing what an earlier one found
        if _found_another_answer(earlier, trace):
            trace = earlier.followed_by(trace)
    return trace.noting(attempts=runs, sampling_time=seconds)


def lengthened(sample: Sampler, trace: Trace, draws: int, settings: Settings) -> Trace:
    """Return the trace with that many draws in each chain, sampled as the earlier ones were."""
    attrs, seed = trace.sample_stats.attrs, settings.reseeded(f"up to {draws}").seed
    first = Run(
        draws - trace.draws,
        attrs["tuning_steps"],
        settings.chains,
        attrs["target_accept"],
        seed,
        settings.progress,
        True,
    )
    more = sample(first)
    for run in first.with_smaller_steps():
        if not more.divergences or trace.divergences or _found_another_answer(more, trace):
            break
        more = sample(run)
    return trace.followed_by(more)


def _is_hopeless(diagnosis: Diagnosis, trace: Trace, rate: float, earlier_rate: float) -> bool:
    """Return True for chains far apart, or many divergences with small steps.

    Waiting won't help.
    """
    stats = trace.sample_stats
    no_better = stats.attrs["target_accept"] > TARGET_ACCEPT[1] and rate > earlier_rate
    steps_are_small = stats["n_steps"].mean() > 100 or no_better
    return diagnosis.max_r_hat > 1.2 or rate > (0.005 if steps_are_small else 0.1)


def _found_another_answer(earlier: Trace, latest: Trace) -> bool:
    """Return whether an earlier chain spent its time where the latest run never went."""
    densities = earlier.sample_stats["lp"].to_numpy().mean(axis=1)
    serious = densities > float(latest.sample_stats["lp"].mean()) - _NEGLIGIBLE
    for name in used_by_results(latest.posterior):
        typical = np.median(earlier.posterior[name], axis=1)[serious]
        values = latest.posterior[name]
        low = values.min(("chain", "draw")).to_numpy()
        high = values.max(("chain", "draw")).to_numpy()
        # A chain that is stuck in a funnel's neck lies just beyond the others, and does not count.
        margin = values.std(("chain", "draw")).to_numpy() / 2
        if ((typical < low - margin) | (typical > high + margin)).any():
            return True
    return False
