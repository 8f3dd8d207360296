"""The distribution of an outcome that one of PyMC's own distributions observes, a row at a time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm
from pymc.distributions.distribution import support_point
from pymc.distributions.moments.means import mean
from pymc.exceptions import UndefinedMomentException
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.type import RandomGeneratorType
from pytensor.tensor.type import TensorType
from scipy import special

from bayes_rs.deferred import Tensor
from bayes_rs.distributions.distribution import Distribution
from bayes_rs.distributions.evaluation import INTERPRETED, Draws, evaluate
from bayes_rs.errors import InputError

_REPLICATES = 200


@dataclass(eq=False)
class PlainDistribution(Distribution):
    model: pm.Model
    variable: Tensor
    outcome: np.ndarray
    parameters: Draws
    draws: int

    @property
    def discrete(self) -> bool:
        return self.variable.dtype.startswith("int")

    def _by_row(self, expression: Tensor) -> np.ndarray:
        (values,) = evaluate(self.model, [expression], self.parameters)
        return self._checked(np.broadcast_to(values, (self.draws, *values.shape[1:])))

    def _checked(self, values: np.ndarray) -> np.ndarray:
        if values.shape != (self.draws, len(self.outcome)):
            raise InputError(
                f"This needs {self.variable.name!r} to have a value and a density for each row. "
                "Observe all of rows.outcome, with a distribution of one number, or with one of "
                "the series in bayes_rs.core.graph."
            )
        return values

    def _seen(self, less: int = 0) -> np.ndarray:
        return (self.outcome - less).astype(self.variable.dtype)

    def log_likelihood(self) -> np.ndarray:
        return self._by_row(pm.logp(self.variable, self._seen(), warn_rvs=False))

    @cached_property
    def mean(self) -> np.ndarray:
        """Or, where PyMC knows of none, a central value."""
        try:
            return self._by_row(mean(self.variable))
        except (NotImplementedError, UndefinedMomentException):
            return self._by_row(support_point(self.variable))

    def residuals(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Quantile residuals, which for counts are randomised (Dunn and Smyth 1996)."""
        share = self._share_up_to(self._seen(), rng)
        if self.discrete:
            below = self._share_up_to(self._seen(less=1), rng)
            share = below + rng.uniform(size=len(self.outcome)) * (share - below)
        return self.mean, special.ndtri(np.clip(share, 1e-12, 1 - 1e-12))

    def _share_up_to(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        try:
            return np.exp(self._by_row(pm.logcdf(self.variable, values, warn_rvs=False)))
        except NotImplementedError:  # then from replicates, of all these draws together
            rounds = range(-(-_REPLICATES // self.draws))
            below = np.concatenate([self.simulate(rng) <= values for _ in rounds])
            return np.tile((below.sum(axis=0) + 0.5) / (len(below) + 1), (self.draws, 1))

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        """What is not random is worked out for all draws at once, and the rest for each in turn."""
        given = [self.model[name] for name in self.parameters if name in self.model.named_vars]
        random: set[Tensor] = set()
        arguments: dict[Tensor, None] = {}
        for node in toposort([self.variable], blockers=given):
            if any(isinstance(x.type, RandomGeneratorType) or x in random for x in node.inputs):
                random.update(node.outputs)
                fixed = (x for x in node.inputs if x not in random and x.owner)
                arguments |= dict.fromkeys(x for x in fixed if isinstance(x.type, TensorType))
        values = evaluate(self.model, list(arguments), self.parameters)
        draw = pm.compile(
            list(arguments),
            self.variable,
            random_seed=int(rng.integers(2**31)),
            mode=INTERPRETED,
            on_unused_input="ignore",
        )
        drawn = [draw(*(x[i % len(x)] for x in values)) for i in range(self.draws)]
        return self._checked(np.array(drawn))

    def replicate(self, rng: np.random.Generator) -> np.ndarray:
        return self.simulate(rng)

    def predicted_mean(self, rng: np.random.Generator) -> np.ndarray:
        try:
            return self._by_row(mean(self.variable))
        except (NotImplementedError, UndefinedMomentException):
            return self.simulate(rng)
