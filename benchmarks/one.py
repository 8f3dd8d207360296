"""One fit in one process: `python one.py WORK ours|peer|compile`. Prints JSON."""

import json
import resource
import sys
import time
import warnings
from typing import Any

import numpy as np
from works import Work, work

from bayes_rs.core.family import resolve_priors
from bayes_rs.sampling.diagnostics import mixing
from bayes_rs.sampling.summaries import scalars

CHAINS = 2  # one a core


def ours(job: Work) -> tuple[Any, float, int]:
    fit = job.model.fit(job.data, chains=CHAINS, seed=1, progress=False)
    return fit.posterior, fit.sample_stats.attrs["sampling_time"], fit.diagnose().divergences


def peer(name: str, job: Work, sample: bool) -> tuple[Any, float, int]:
    import nutpie
    from peers import BUILDERS

    rows = job.model.rows(job.data)
    model = BUILDERS[name](job, rows, resolve_priors(job.model, rows))
    # nutpie is each peer's fastest sampler, and what `pm.sample` uses when it is installed.
    compiled = nutpie.compile_pymc_model(model, var_names=job.compared, freeze_model=True)
    if not sample:
        sys.exit(print("{}"))
    began = time.perf_counter()
    trace = nutpie.sample(compiled, chains=CHAINS, seed=1, progress_bar=False, save_warmup=False)
    seconds = time.perf_counter() - began
    return trace["posterior"].to_dataset(), seconds, int(trace["sample_stats"]["diverging"].sum())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, who = sys.argv[1:]
    job = work(name)
    posterior, seconds, divergences = ours(job) if who == "ours" else peer(name, job, who == "peer")
    posterior = posterior[list(job.compared)]
    values = list(scalars(posterior, job.compared).values())
    figures = {
        "ess": float(mixing(posterior)[["ess_bulk", "ess_tail"]].min(axis=None)),
        "sampling": seconds,
        "divergences": divergences,
        "medians": [float(np.median(x)) for x in values],
        "sds": [float(x.std()) for x in values],
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }
    print(json.dumps(figures))
