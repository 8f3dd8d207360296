"""Draws with the sampler's statistics, as ArviZ lays them out."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bayes_rs.deferred import pm, xr
from bayes_rs.engine.sampling.settings import Run
from bayes_rs.errors import InputError

# Draws as means, intervals and named elements.


def tails(prob: float) -> tuple[float, float]:
    """Return the quantiles of an equal-tailed interval."""
    if not 0 < prob < 1:
        raise InputError(f"`prob` must lie between 0 and 1, as 0.95 does, not {prob!r}.")
    return (1 - prob) / 2, (1 + prob) / 2


def interval(draws: np.ndarray, prob: float = 0.95) -> dict[str, np.ndarray]:
    """Return the mean, median, lower and upper bound over the first axis."""
    ordered = np.array(np.moveaxis(draws, 0, -1), order="C")
    ordered.sort()  # twice as quick, in all, as to let the quantiles pick from a strided axis
    median, lower, upper = np.quantile(ordered, [0.5, *tails(prob)], -1, overwrite_input=True)
    return {"mean": draws.mean(axis=0), "median": median, "lower": lower, "upper": upper}


def scalars(posterior: xr.Dataset, names: Iterable[str]) -> dict[str, np.ndarray]:
    """Return each element of the variables as chains by draws, under names like `beta[law]`."""
    by_row = {}
    for name in names:
        variable = posterior[name]
        values = variable.to_numpy().reshape(*variable.shape[:2], -1)
        labels = itertools.product(*(variable[dim].to_numpy() for dim in variable.dims[2:]))
        for i, label in enumerate(labels):
            by_row[f"{name}[{', '.join(map(str, label))}]" if label else name] = values[..., i]
    return by_row


# Draws with the sampler's statistics, as ArviZ lays them out.


class Trace(NamedTuple):
    posterior: xr.Dataset
    sample_stats: xr.Dataset

    @property
    def draws(self) -> int:
        """Return the number of draws in each chain."""
        return self.posterior.sizes["draw"]

    @property
    def divergences(self) -> int:
        """Count the divergences of all the runs that the draws rest on, flagged or not."""
        flagged = self.sample_stats["diverging"].sum() if "diverging" in self.sample_stats else 0
        return int(self.sample_stats.attrs.get("divergences", flagged))

    @property
    def seconds(self) -> float:
        return float(self.sample_stats.attrs.get("sampling_time", 0.0))

    @property
    def attempts(self) -> int:
        """Return how many times the sampler ran."""
        return int(self.sample_stats.attrs.get("attempts", 1))

    def noting(self, **attrs: Any) -> Trace:
        return Trace(self.posterior, self.sample_stats.assign_attrs(attrs))

    def stamped(self, run: Run, engine: str, seconds: float, divergences: int) -> Trace:
        settings = {"tuning_steps": run.tune, "target_accept": run.target_accept, "engine": engine}
        return self.noting(**settings, sampling_time=seconds, divergences=divergences)

    def followed_by(self, other: Trace) -> Trace:
        """Return each chain with another run's draws after its own."""
        numbers = np.arange(self.draws + other.draws)
        groups = (
            xr.concat(pair, "draw").assign_coords(draw=numbers)
            for pair in zip(self, other, strict=True)
        )
        totals = {
            "sampling_time": self.seconds + other.seconds,
            "divergences": self.divergences + other.divergences,
        }
        return Trace(*groups).noting(**totals)


def dims_of(model: pm.Model, name: str, ndim: int) -> list[str]:
    """Return a variable's dims, with ArviZ's own names for those that the model does not name."""
    named = model.named_vars_to_dims.get(name) or [None] * ndim
    return [dim or f"{name}_dim_{i}" for i, dim in enumerate(named)]


def labelled(
    model: pm.Model, variables: Mapping[str, tuple[Sequence[str], np.ndarray]]
) -> xr.Dataset:
    used = {dim for dims, _ in variables.values() for dim in dims}
    coords = {
        dim: np.array(labels) for dim, labels in model.coords.items() if labels and dim in used
    }
    return xr.Dataset(variables, coords)


type Sampler = Callable[[Run], Trace]
