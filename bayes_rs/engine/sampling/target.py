"""A model's posterior as the sampler sees it: a log-density over one vector of coordinates."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn
from pytensor.graph.traversal import ancestors

from bayes_rs.deferred import Tensor, pt
from bayes_rs.engine.graph.evaluation import run
from bayes_rs.errors import InputError, listing


class Coordinates:
    """A model's free variables, transformed, as one vector. It is the same for every engine."""

    def __init__(self, model: pm.Model) -> None:
        if discrete := [variable.name for variable in model.discrete_value_vars]:
            raise InputError(f"NUTS cannot sample {listing(discrete)}, which must be continuous.")
        self.model, self.starts = model, _starts(model)
        self.shapes = {value: np.shape(centre) for value, (centre, _) in self.starts.items()}
        self.size = sum(map(math.prod, self.shapes.values()))

    def starting_point(self, seed: int | None) -> np.ndarray:
        rng = np.random.default_rng(seed)
        return np.concatenate(
            [
                np.ravel(centre + reach * rng.uniform(-1, 1, np.shape(centre)))
                for centre, reach in self.starts.values()
            ]
        )

    def split(self, points: np.ndarray) -> dict[Tensor, np.ndarray]:
        """Return each value variable's share of the last axis."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        pieces = zip(self.shapes.items(), np.split(points, ends[:-1], axis=-1), strict=True)
        return {value: piece.reshape(points.shape[:-1] + shape) for (value, shape), piece in pieces}

    def variables(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return the model's parameters and deterministics at each point."""
        named = self.model.free_RVs + self.model.deterministics
        values = run(self.model.replace_rvs_by_values(named), self.split(points))
        return {
            variable.name: np.broadcast_to(value, (len(points), *value.shape[1:]))
            for variable, value in zip(named, values, strict=True)
        }


class Target(Coordinates, ABC):
    """With the log-density, from one of the engines."""

    engine: ClassVar[str]

    @abstractmethod
    def log_density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and the gradient at one point."""

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        return np.array([self.log_density(point)[0] for point in points])

    @abstractmethod
    def for_nutpie(self) -> Any: ...

    @abstractmethod
    def reloaded(self) -> "Target":
        """Return the target of the same model, after a change to its shared variables."""


def chosen_starts(model: pm.Model) -> dict[Tensor, Tensor]:
    """Return the centres that `starting_at` set, as PyMC's initial values.

    Those may not depend on other variables. One that would has its centre as its support point.
    """
    starts = {}
    for variable in model.free_RVs:
        if start := getattr(model.rvs_to_values[variable].tag, "start", None):
            centre = pt.as_tensor(np.array(start[0], float))
            if transform := model.rvs_to_transforms[variable]:
                centre = transform.backward(centre, *variable.owner.inputs)
            if not set(ancestors([centre])) & set(model.basic_RVs):
                starts[variable] = centre
    return starts


def _starts(model: pm.Model) -> dict[Tensor, tuple[np.ndarray, Any]]:
    """Return each value variable's centre and reach: those that were set, or else PyMC's own."""
    values = [model.rvs_to_values[variable] for variable in model.free_RVs]
    if all(hasattr(value.tag, "start") for value in values):
        return {value: value.tag.start for value in values}
    point = make_initial_point_fn(model=model, overrides=chosen_starts(model))(0)
    return {
        value: getattr(value.tag, "start", None) or (point[value.name], 1.0) for value in values
    }
