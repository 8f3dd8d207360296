"""The draws of several equations in one data set, under names such as `exposure.beta`."""

from __future__ import annotations

from collections.abc import Mapping

from bayes_rs.deferred import xr
from bayes_rs.sampling.trace import Trace


def merge(datasets: Mapping[str, xr.Dataset]) -> xr.Dataset:
    renamed = [
        dataset.rename(
            {k: f"{name}.{k}" for k in {*dataset.variables, *dataset.dims} - {"chain", "draw"}}
        )
        for name, dataset in datasets.items()
    ]
    return xr.merge(renamed, join="exact", compat="override", combine_attrs="drop")


def extract(dataset: xr.Dataset, name: str) -> xr.Dataset:
    prefix = f"{name}."
    own = dataset[[key for key in dataset if str(key).startswith(prefix)]]
    keys = [str(key) for key in {*own.variables, *own.dims} if str(key).startswith(prefix)]
    return own.rename({key: key.removeprefix(prefix) for key in keys})


def join_traces(traces: Mapping[str, Trace]) -> Trace:
    """The equations are independent given the data, so their energies and densities add up."""
    stats = merge({name: trace.sample_stats for name, trace in traces.items()})
    for key in next(iter(traces.values())).sample_stats:
        each = xr.concat([trace.sample_stats[key] for trace in traces.values()], "equation")
        if key in ("energy", "energy_error", "lp", "logp", "n_steps"):
            stats[key] = each.sum("equation")
        elif key in ("step_size", "acceptance_rate"):
            stats[key] = each.min("equation")
        else:
            stats[key] = each.max("equation")
    attrs = [trace.sample_stats.attrs for trace in traces.values()]
    return Trace(merge({name: trace.posterior for name, trace in traces.items()}), stats).noting(
        attempts=max(own.get("attempts", 1) for own in attrs),
        engine=", ".join(dict.fromkeys(own.get("engine", "tape") for own in attrs)),
        sampling_time=sum(trace.seconds for trace in traces.values()),
        divergences=sum(trace.divergences for trace in traces.values()),
        **{f"{name}.divergences": trace.divergences for name, trace in traces.items()},
    )


def trace_of(trace: Trace, name: str) -> Trace:
    """One equation's. If all were sampled together, they share the sampler's statistics."""
    stats = extract(trace.sample_stats, name).drop_attrs()
    if not stats:
        return Trace(extract(trace.posterior, name), trace.sample_stats)
    own = Trace(extract(trace.posterior, name), stats)
    return own.noting(
        divergences=trace.sample_stats.attrs.get(f"{name}.divergences", own.divergences)
    )
