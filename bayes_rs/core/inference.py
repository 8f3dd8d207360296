"""The inside of a fit: what families and analyses work with, and users do not see."""

from __future__ import annotations

import importlib.metadata
import json
import platform
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.core.door import settled
from bayes_rs.core.family import Family, Searches, assemble, parts_of, resolve_priors
from bayes_rs.deferred import pm, xr
from bayes_rs.engine import graph
from bayes_rs.engine.graph.count_distributions import ADDED_TERM, Distribution
from bayes_rs.engine.sampling.diagnostics import Diagnosis, diagnose
from bayes_rs.engine.sampling.settings import generator
from bayes_rs.engine.sampling.trace import Trace
from bayes_rs.formulas.priors import Priors
from bayes_rs.tables.rows import Rows

# The draws of several equations in one data set, under names such as `exposure.beta`.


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


# The inside of a fit: what families and analyses work with, and users do not see.

# The most draws-by-rows cells that are worked on at once, and that are held in one array.
BLOCK, _MOST_CELLS = 1_000_000, 12_000_000


@cache
def current_versions() -> dict[str, str]:
    packages = ("bayes-rs", "pymc", "pytensor", "nutpie", "arviz", "numba", "numpy", "pandas")
    versions = {name: importlib.metadata.version(name) for name in packages}
    return {"python": platform.python_version()} | versions


class Origin(NamedTuple):
    """What a fit that an earlier release sampled needs, to be read as it was then."""

    format: int
    """The version that it was first saved in."""
    model: Mapping[str, Any]
    """As it was saved."""
    table: pd.DataFrame
    faults: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Inference:
    model: Family
    data: pd.DataFrame
    trace: Trace
    seed: int
    versions: Mapping[str, str] = field(default_factory=current_versions)
    origin: Origin | None = None
    extended: bool = False
    """Whether the draws are of a model that the user added to, whose priors are then not known."""
    stored: xr.DataTree | None = None
    """The ArviZ groups that a saved file holds."""
    found: Mapping[str, Any] | None = None
    """Of a saved fit: what its model's search of the data found when it was sampled."""
    opened_from: str = ""
    """Of a saved fit: the fingerprint of its file."""

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached, as PyMC's models cannot be pickled."""
        return {own.name: getattr(self, own.name) for own in fields(self)}

    def remember[T](self, key: str, compute: Callable[[], T]) -> T:
        kept = self.__dict__.setdefault("_remembered", {})
        if key not in kept:
            kept[key] = compute()
        return kept[key]

    @property
    def posterior(self) -> xr.Dataset:
        return self.trace.posterior

    @cached_property
    def table(self) -> pd.DataFrame:
        """The data as they were read for sampling, with the decisions about them."""
        return settled(self.model, self.data if self.origin is None else self.origin.table)

    @property
    def faults(self) -> tuple[str, ...]:
        return () if self.origin is None else self.origin.faults

    @cached_property
    def parts(self) -> dict[str, Inference]:
        """Each equation's, in a model that has several."""
        return {
            name: replace(
                self,
                model=model,
                trace=trace_of(self.trace, name),
                seed=int(generator(self.seed, name).integers(2**31)),
                origin=self.origin and self.origin._replace(faults=()),
                stored=None,
            )
            for name, model in parts_of(self.model).items()
        }

    @property
    def equations(self) -> dict[str, Inference]:
        """The parts; or, with no name, the whole."""
        return self.parts or {"": self}

    @cached_property
    def rows(self) -> Rows:
        if self.found is not None and isinstance(self.model, Searches):
            return self.model.rows_with(self.table, self.found)
        return self.model.rows(self.table)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(n for own in self.equations.values() for n in own.rows.notes))

    @cached_property
    def priors(self) -> Priors:
        return resolve_priors(self.model, self.rows)

    @cached_property
    def pymc_model(self) -> pm.Model:
        # The draws of a term that the user added take the place of this 0.
        term = (lambda: 0.0) if ADDED_TERM in self.posterior else None
        return assemble(self.model, self.rows, self.priors, term)

    @property
    def reported(self) -> list[str]:
        """The variables of the summary."""
        if self.parts:
            names = [f"{name}.{own}" for name, part in self.parts.items() for own in part.reported]
        else:
            names = [name for name in self.model.reported if name in self.posterior]
        added = json.loads(self.posterior.attrs.get("added", "[]"))
        return names + [name for name in added if name in self.posterior]

    def diagnose(self) -> Diagnosis:
        return diagnose(self.trace, self.reported)

    @property
    def shape(self) -> tuple[int, int]:
        """Chains, and draws in each."""
        return self.posterior.sizes["chain"], self.trace.draws

    def rng(self, purpose: str) -> np.random.Generator:
        return generator(self.seed, purpose)

    def kept(self, most: int | None) -> np.ndarray:
        """The numbers of about `most` evenly spread draws, the same number from each chain."""
        chains, draws = self.shape
        each = draws if most is None else int(np.clip(most // chains, 1, draws))
        return (np.arange(chains)[:, None] * draws + np.arange(each) * (draws // each)).ravel()

    def affordable(self, rows: int) -> int:
        """How many draws of that many rows one array may hold."""
        return len(self.kept(max(_MOST_CELLS // rows, 40)))

    def draws(self, most: int | None = None) -> dict[str, np.ndarray]:
        """Each variable after one axis of draws."""
        kept = self.kept(most)
        return {
            str(name): values.to_numpy().reshape(-1, *values.shape[2:])[kept]
            for name, values in self.posterior.items()
        }

    def distributions(self, most: int | None = None) -> Iterator[Distribution]:
        """The outcome's distribution, a block of draws at a time."""
        for block in blocks(self.draws(most), len(self.rows)):
            yield graph.observation_distribution(self.pymc_model, self.rows, block)

    def collect(self, compute: Callable[[Any], np.ndarray], most: int | None = None) -> np.ndarray:
        return np.concatenate([compute(dist) for dist in self.distributions(most)])


def blocks(draws: Mapping[str, np.ndarray], rows: int) -> Iterator[dict[str, np.ndarray]]:
    count, size = len(next(iter(draws.values()))), max(BLOCK // rows, 1)
    for first in range(0, count, size):
        yield {name: values[first : first + size] for name, values in draws.items()}
