"""One piece of work in one process: `python one.py WORK ours|peer|compile`. Prints JSON."""

import json
import resource
import sys
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from works import Work, work

from bayes_rs.core.family import resolve_priors
from bayes_rs.engine.sampling.diagnostics import mixing
from bayes_rs.engine.sampling.trace import scalars

CHAINS = 2  # one a core
# A short run's speed is noisy, so either tool gets further seeds until one of these is reached.
MOST_SEEDS = 7
MOST_SECONDS = 30


class Run(NamedTuple):
    posterior: xr.Dataset
    seconds: float
    divergences: int

    @property
    def ess_per_second(self) -> float:
        return float(mixing(self.posterior)[["ess_bulk", "ess_tail"]].min(axis=None)) / self.seconds


def ours(job: Work) -> Callable[[int], Run]:
    def sample(seed: int) -> Run:
        fit = job.model.fit(job.data, chains=CHAINS, seed=seed, progress=False)
        seconds = fit.sample_stats.attrs["sampling_time"]
        return Run(fit.posterior[list(job.compared)], seconds, fit.diagnose().divergences)

    return sample


def peer(name: str, job: Work) -> Callable[[int], Run]:
    import nutpie
    from peers import BUILDERS

    rows = job.model.rows(job.data)
    model = BUILDERS[name](job, rows, resolve_priors(job.model, rows))
    # nutpie is each peer's fastest sampler, and what `pm.sample` uses when it is installed.
    compiled = nutpie.compile_pymc_model(model, var_names=job.compared, freeze_model=True)

    def sample(seed: int) -> Run:
        began = time.perf_counter()
        trace = nutpie.sample(
            compiled, chains=CHAINS, seed=seed, progress_bar=False, save_warmup=False
        )
        seconds = time.perf_counter() - began
        posterior = trace["posterior"].to_dataset()[list(job.compared)]
        return Run(posterior, seconds, int(trace["sample_stats"]["diverging"].sum()))

    return sample


def measure(sample: Callable[[int], Run], compared: tuple[str, ...]) -> dict:
    """The speed is the median over seeds. All else is of the first, as a user would meet it."""
    first = sample(1)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    first_ended, runs = time.perf_counter(), [first]
    while len(runs) < MOST_SEEDS and sum(run.seconds for run in runs) < MOST_SECONDS:
        runs.append(sample(len(runs) + 1))
    values = scalars(first.posterior, compared).values()
    return {
        "ess_per_second": float(np.median([run.ess_per_second for run in runs])),
        "sampling": first.seconds,
        "divergences": first.divergences,
        "medians": [float(np.median(x)) for x in values],
        "sds": [float(x.std()) for x in values],
        "megabytes": megabytes,
        "after_first": time.perf_counter() - first_ended,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, who = sys.argv[1:]
    job = work(name)
    sampler = ours(job) if who == "ours" else peer(name, job)
    print(json.dumps({} if who == "compile" else measure(sampler, job.compared)))
