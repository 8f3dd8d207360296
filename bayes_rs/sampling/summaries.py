"""Draws as means, intervals and named elements."""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import numpy as np

from bayes_rs.deferred import xr
from bayes_rs.errors import InputError


def tails(prob: float) -> tuple[float, float]:
    """The quantiles of an equal-tailed interval."""
    if not 0 < prob < 1:
        raise InputError(f"`prob` must lie between 0 and 1, as 0.95 does, not {prob!r}.")
    return (1 - prob) / 2, (1 + prob) / 2


def interval(draws: np.ndarray, prob: float = 0.95) -> dict[str, np.ndarray]:
    """Mean, median, lower and upper, over the first axis."""
    ordered = np.array(np.moveaxis(draws, 0, -1), order="C")
    ordered.sort()  # twice as quick, in all, as to let the quantiles pick from a strided axis
    median, lower, upper = np.quantile(ordered, [0.5, *tails(prob)], -1, overwrite_input=True)
    return {"mean": draws.mean(axis=0), "median": median, "lower": lower, "upper": upper}


def scalars(posterior: xr.Dataset, names: Iterable[str]) -> dict[str, np.ndarray]:
    """Each element of the named variables, as chains by draws, under names such as `beta[law]`."""
    found = {}
    for name in names:
        variable = posterior[name]
        values = variable.to_numpy().reshape(*variable.shape[:2], -1)
        labels = itertools.product(*(variable[dim].to_numpy() for dim in variable.dims[2:]))
        for i, label in enumerate(labels):
            found[f"{name}[{', '.join(map(str, label))}]" if label else name] = values[..., i]
    return found
