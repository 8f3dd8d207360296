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
from bayes_rs.core.expectation import Expectation
from bayes_rs.core.family import Family, assemble, resolve_priors
from bayes_rs.core.findings import Captioned, Effect
from bayes_rs.deferred import pm, xr
from bayes_rs.engine import graph
from bayes_rs.engine.graph.count_distributions import ADDED_TERM, Distribution
from bayes_rs.engine.sampling.diagnostics import Diagnosis, diagnose
from bayes_rs.engine.sampling.settings import generator
from bayes_rs.engine.sampling.trace import Trace
from bayes_rs.formulas.priors import Priors
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import capitalised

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
    """Return one equation's variables, without their prefix."""
    prefix = f"{name}."
    part = dataset[[key for key in dataset if str(key).startswith(prefix)]]
    keys = [str(key) for key in {*part.variables, *part.dims} if str(key).startswith(prefix)]
    return part.rename({key: key.removeprefix(prefix) for key in keys})


def join_traces(traces: Mapping[str, Trace]) -> Trace:
    """Return several equations' traces as one.

    The equations are independent given the data, so their energies and densities add up.
    """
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
        attempts=max(noted.get("attempts", 1) for noted in attrs),
        engine=", ".join(dict.fromkeys(noted.get("engine", "tape") for noted in attrs)),
        sampling_time=sum(trace.seconds for trace in traces.values()),
        divergences=sum(trace.divergences for trace in traces.values()),
        **{f"{name}.divergences": trace.divergences for name, trace in traces.items()},
    )


def trace_of(trace: Trace, name: str) -> Trace:
    """Return one equation's trace. Any that were sampled together share their statistics."""
    stats = extract(trace.sample_stats, name).drop_attrs()
    if not stats:
        return Trace(extract(trace.posterior, name), trace.sample_stats)
    part = Trace(extract(trace.posterior, name), stats)
    return part.noting(
        divergences=trace.sample_stats.attrs.get(f"{name}.divergences", part.divergences)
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
    saved_search: Mapping[str, Any] | None = None
    """Of a saved fit: what its model's search of the data found when it was sampled."""
    opened_from: str = ""
    """Of a saved fit: the fingerprint of its file."""

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what is cached, as PyMC's models cannot be pickled."""
        return {attribute.name: getattr(self, attribute.name) for attribute in fields(self)}

    def remember[T](self, key: str, compute: Callable[[], T]) -> T:
        """Return a result that is computed only once for this fit."""
        kept = self.__dict__.setdefault("_remembered", {})
        if key not in kept:
            kept[key] = compute()
        return kept[key]

    @property
    def posterior(self) -> xr.Dataset:
        return self.trace.posterior

    @cached_property
    def table(self) -> pd.DataFrame:
        """Return the data as they were read for sampling, with the decisions about them."""
        return settled(self.model, self.data if self.origin is None else self.origin.table)

    @property
    def faults(self) -> tuple[str, ...]:
        return () if self.origin is None else self.origin.faults

    @cached_property
    def parts(self) -> dict[str, Inference]:
        """Return the inference of each equation, in a model that has several."""
        return {
            name: replace(
                self,
                model=model,
                trace=trace_of(self.trace, name),
                seed=int(generator(self.seed, name).integers(2**31)),
                origin=self.origin and self.origin._replace(faults=()),
                stored=None,
            )
            for name, model in self.model.parts.items()
        }

    @property
    def equations(self) -> dict[str, Inference]:
        """Return the parts, or else the whole under an empty name."""
        return self.parts or {"": self}

    @cached_property
    def rows(self) -> Rows:
        if self.saved_search is not None:
            return self.model.rows_with(self.table, self.saved_search)
        return self.model.rows(self.table)

    @property
    def notes(self) -> tuple[str, ...]:
        """Return the distinct notes from reading each equation's rows."""
        return tuple(
            dict.fromkeys(n for equation in self.equations.values() for n in equation.rows.notes)
        )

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
        """Return the variables of the summary."""
        if self.parts:
            names = [
                f"{name}.{variable}"
                for name, part in self.parts.items()
                for variable in part.reported
            ]
        else:
            names = [name for name in self.model.reported if name in self.posterior]
        added = json.loads(self.posterior.attrs.get("added", "[]"))
        return names + [name for name in added if name in self.posterior]

    def diagnose(self) -> Diagnosis:
        return diagnose(self.trace, self.reported)

    @property
    def shape(self) -> tuple[int, int]:
        """Return the number of chains, and of draws in each."""
        return self.posterior.sizes["chain"], self.trace.draws

    def rng(self, purpose: str) -> np.random.Generator:
        return generator(self.seed, purpose)

    def kept(self, most: int | None) -> np.ndarray:
        """Return the numbers of about `most` evenly spread draws, as many from each chain."""
        chains, draws = self.shape
        each = draws if most is None else int(np.clip(most // chains, 1, draws))
        return (np.arange(chains)[:, None] * draws + np.arange(each) * (draws // each)).ravel()

    def max_draws_in_memory(self, rows: int) -> int:
        """Return how many draws of that many rows one array may hold."""
        return len(self.kept(max(_MOST_CELLS // rows, 40)))

    def draws(self, most: int | None = None) -> dict[str, np.ndarray]:
        """Return each variable's draws, with the chains joined on the first axis."""
        kept = self.kept(most)
        return {
            str(name): values.to_numpy().reshape(-1, *values.shape[2:])[kept]
            for name, values in self.posterior.items()
        }

    def distributions(self, most: int | None = None) -> Iterator[Distribution]:
        """Yield the outcome's distribution, a block of draws at a time."""
        for block in blocks(self.draws(most), len(self.rows)):
            yield graph.observation_distribution(self.pymc_model, self.rows, block)

    def collect(self, compute: Callable[[Any], np.ndarray], most: int | None = None) -> np.ndarray:
        """Apply a function to the outcome's distribution, and join its results over the draws."""
        return np.concatenate([compute(dist) for dist in self.distributions(most)])


def blocks(draws: Mapping[str, np.ndarray], rows: int) -> Iterator[dict[str, np.ndarray]]:
    """Yield the draws in blocks that are small enough to work on with so many rows."""
    count, size = len(next(iter(draws.values()))), max(BLOCK // rows, 1)
    for first in range(0, count, size):
        yield {name: values[first : first + size] for name, values in draws.items()}


def tables_of(inference: Inference) -> dict[str, Captioned]:
    """Return the family's own tables. One that has no words gets its name for a title."""
    return {
        name: table
        if isinstance(table, Captioned)
        else Captioned(table, capitalised(name.replace("_", " ")), table.attrs.get("caption", ""))
        for name, table in inference.model.tables(inference).items()
    }


def components_of(inference: Inference) -> dict[str, np.ndarray]:
    return inference.remember("components", lambda: inference.model.components(inference))


def expectation_of(inference: Inference) -> Expectation:
    return inference.remember("expectation", lambda: inference.model.expectation(inference))


def effects_of(inference: Inference) -> list[Effect]:
    return inference.remember("effects", lambda: inference.model.effects(inference))
