"""How long to sample for: the default run, and what to do when it falls short."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from bayes_rs.engine.sampling.diagnostics import Diagnosis, diagnose, used_by_results
from bayes_rs.engine.sampling.settings import TARGET_ACCEPT, Run, Settings, say
from bayes_rs.engine.sampling.trace import Trace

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

type Sampler = Callable[[Run], Trace]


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

    def enough(so_far: Trace) -> bool:
        found = diagnose(so_far, reported)
        return found.ok and found.min_ess >= _ENOUGH_ESS

    stops = may_repeat and large and settings.chains > 1
    trace, runs, rate = sample(replace(run, enough=enough if stops else None)), 1, math.inf
    discarded: list[Trace] = []
    while may_repeat and settings.chains > 1 and runs < _MOST_RUNS:
        found = diagnose(trace, reported)
        earlier_rate, rate = rate, found.divergences / trace.draws
        if runs > 1 and _is_hopeless(found, trace, rate, earlier_rate):
            break
        wanted = trace.draws
        if not found.mixed:
            wanted = min(trace.draws * (2 if found.min_ess > 250 else 4), _MOST_DRAWS)
        run = replace(run, seed=settings.reseeded(f"attempt {runs + 1}").seed)
        if found.divergences:
            say(
                run.progress,
                f"Sampling again with smaller steps. Divergences so far: {found.divergences}.",
            )
            accept = min(own for own in TARGET_ACCEPT if own > run.target_accept)
            run = replace(run, draws=wanted, tune=settings.tune or 1000, target_accept=accept)
            discarded.append(trace)
            trace = sample(run)
        elif wanted > trace.draws:
            say(
                run.progress,
                f"Adding {wanted - trace.draws:,} draws to each chain, as R-hat is "
                f"{found.max_r_hat:.3f} and the effective sample size {found.min_ess:,.0f}.",
            )
            trace = trace.followed_by(sample(replace(run, draws=wanted - trace.draws)))
        else:
            break
        runs += 1
    seconds = trace.seconds + sum(run.seconds for run in discarded)
    for earlier in discarded:  # a later run must not pass by missing what an earlier one found
        if _found_another_answer(earlier, trace):
            trace = earlier.followed_by(trace)
    return trace.noting(attempts=runs, sampling_time=seconds)


def lengthened(sample: Sampler, trace: Trace, draws: int, settings: Settings) -> Trace:
    """With that many draws in each chain, sampled as those before them were."""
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


def _is_hopeless(found: Diagnosis, trace: Trace, rate: float, earlier_rate: float) -> bool:
    """Chains far apart, or many divergences with small steps, need another model and not a wait."""
    stats = trace.sample_stats
    no_better = stats.attrs["target_accept"] > TARGET_ACCEPT[1] and rate > earlier_rate
    steps_are_small = stats["n_steps"].mean() > 100 or no_better
    return found.max_r_hat > 1.2 or rate > (0.005 if steps_are_small else 0.1)


def _found_another_answer(earlier: Trace, latest: Trace) -> bool:
    """Whether an earlier chain spent its time where the latest run never went."""
    densities = earlier.sample_stats["lp"].to_numpy().mean(axis=1)
    serious = densities > float(latest.sample_stats["lp"].mean()) - _NEGLIGIBLE
    for name in used_by_results(latest.posterior):
        typical, values = (
            np.median(earlier.posterior[name], axis=1)[serious],
            latest.posterior[name],
        )
        low, high = (
            values.min(("chain", "draw")).to_numpy(),
            values.max(("chain", "draw")).to_numpy(),
        )
        # A chain that is stuck in a funnel's neck lies just beyond the others, and does not count.
        margin = values.std(("chain", "draw")).to_numpy() / 2
        if ((typical < low - margin) | (typical > high + margin)).any():
            return True
    return False
