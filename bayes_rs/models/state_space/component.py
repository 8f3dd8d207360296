"""What a component of a structural model may have. Each overrides only what it needs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from bayes_rs.core.findings import Check, Words
from bayes_rs.core.inference import Inference
from bayes_rs.deferred import Tensor
from bayes_rs.engine import graph
from bayes_rs.formulas.priors import Parameter, Priors
from bayes_rs.models.regression import Say
from bayes_rs.models.state_space.series import Series
from bayes_rs.models.state_space.structure import Smoothed, State, StateEquation

type Maker = Callable[[Values], Tensor]
type Draws = dict[str, np.ndarray]


class Values(Mapping[str, Tensor]):
    """The graph's variables by name. Each is added to the PyMC model when it is first used."""

    def __init__(self, priors: Priors, makers: Mapping[str, Maker]) -> None:
        self.priors, self._makers = priors, makers
        self._added: dict[str, Tensor] = {}

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._added:
            maker = self._makers.get(name)
            self._added[name] = maker(self) if maker else graph.parameter(self.priors[name])
        return self._added[name]

    def __contains__(self, name: object) -> bool:
        return name in self.priors or name in self._makers

    def get(self, name: str, default: Any = None) -> Tensor:
        return self[name] if name in self else default  # noqa: SIM401

    def __iter__(self) -> Iterator[str]:
        return iter({**self.priors, **self._makers})

    def __len__(self) -> int:
        return len({**self.priors, **self._makers})


class Component:
    """One term of the sum that is the outcome, or the logarithm of its mean."""

    estimates: tuple[str, ...] = ()
    """The variables of `summary()` that findings rest on."""
    nuisance: tuple[str, ...] = ()
    """Its other variables of `summary()`."""

    def __init__(self, series: Series) -> None:
        self.series, self.model, self.rows = series, series.model, series.rows
        self.per_year = series.rows.calendar.per_year

    @property
    def is_present(self) -> bool:
        """Return whether this model has the component, on these rows."""
        return True

    # Its part of the graph.

    def parameters(self) -> list[Parameter]:
        """Return its parameters, with their default priors."""
        return []

    def makers(self) -> dict[str, Maker]:
        """Return how to add the variables that are derived, or sampled in special coordinates."""
        return {}

    def mean(self, value: Values, so_far: Tensor) -> Tensor:
        """Return what it adds to each row's mean. `so_far` is from the components before it."""
        return 0.0

    def variance(self, value: Values) -> Tensor:
        """Return what it adds to the variance of each row's independent noise."""
        return 0.0

    def loadings(self) -> dict[State, np.ndarray]:
        """Return its states, each with the multiple of it that enters each row."""
        return {}

    def state_equations(self, value: Values) -> dict[State, StateEquation]:
        return {}

    def extended_draws(self, draws: Draws, periods: int, rng: np.random.Generator) -> Draws:
        """Return the draws of any path that it samples, carried on for more periods."""
        return {}

    # Its words.

    def terms(self) -> list[str]:
        """Return what stands for it in the observation equation."""
        return []

    def equations(self) -> list[str]:
        return []

    def phrase(self) -> str:
        """Return its name in the list of the model's parts, such as "a constant level"."""
        return ""

    def sentences(self, say: Say) -> list[str]:
        """Return what more a report's methods say of it."""
        return []

    # Its part of the results.

    def decompose(
        self, inference: Inference, smoothed: Smoothed, states: Mapping[State, np.ndarray]
    ) -> Draws:
        """Return what it adds to the parts that `plots.components` draws, as draws by rows."""
        return {}

    def shares_of_trend(self, draws: Draws) -> Draws:
        """Return the parts of the trend that `explain` names, as draws by rows."""
        return {}

    def checks(self, words: Words) -> Iterable[Check]:
        return ()
