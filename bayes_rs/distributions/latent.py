"""A hidden path that must be sampled, because what is observed of it is not normal."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayes_rs.deferred import Tensor
from bayes_rs.distributions.gaussian import SYSTEM_SIGNATURE, system_log_density
from bayes_rs.distributions.ops import Kernel
from bayes_rs.distributions.system import System
from bayes_rs.distributions.vectors import VectorVariable, starting_at
from bayes_rs.kernels import recurrences

_linear = Kernel(recurrences.linear, (0,), Kernel(recurrences.linear_reverse, (0, 1)))
_information = Kernel(
    recurrences.information, (0,), Kernel(recurrences.information_reverse, (0, 1, 2))
)
_linear.gufunc_signature = "(n),(n)->(n)"
_information.gufunc_signature = "(n),(n),(n)->(n)"


def recurrence(a: Tensor, b: Tensor) -> Tensor:
    """x[t] = a[t] * x[t-1] + b[t], from 0."""
    return _linear(a, b)


def _lagged(x: Tensor) -> Tensor:
    return pt.concatenate([pt.zeros(1), x[:-1]])


class _SmoothedVariable(VectorVariable):
    """Its last four arguments are those of `_Smoothed`."""

    def support_point(self, *values: Tensor) -> Tensor:
        return _Smoothed().backward(pt.zeros_like(values[0]), *values)


class PathRV(_SmoothedVariable):
    """x[t] = a[t] * x[t-1] + Normal(0, sd[t])."""

    name = "path"
    signature = "(n),(n),(n),(n)->(n)"
    dtype = "float64"
    _print_name = ("Path", r"\operatorname{Path}")

    def log_density(self, x: Tensor, *values: Tensor) -> Tensor:
        a, sd, _, _ = values
        return (-0.5 * ((x - a * _lagged(x)) / sd) ** 2 - pt.log(sd * np.sqrt(2 * np.pi))).sum()

    def draw(self, rng: np.random.Generator, *values: np.ndarray) -> np.ndarray:
        a, sd, _, _ = values
        shocks = sd * rng.standard_normal(a.shape)
        return np.array(
            [recurrences.linear(x.copy(), y)[0] for x, y in zip(a, shocks, strict=True)]
        )


class SeriesRV(_SmoothedVariable):
    """A state space system's signal."""

    name = "latent_series"
    signature = f"(n),{SYSTEM_SIGNATURE},(n),(n),(n),(n)->(n)"
    dtype = "float64"
    _print_name = ("LatentSeries", r"\operatorname{LatentSeries}")

    def log_density(self, x: Tensor, *values: Tensor) -> Tensor:
        return system_log_density(x - values[0], System(*values[1:-4]), ("general", 0))

    def draw(self, rng: np.random.Generator, *values: np.ndarray) -> np.ndarray:
        mean, system = values[0], System(*values[1:-4])
        return mean + system.simulate(len(mean), rng)


class _Smoothed(Transform):
    """The path as standard normal shocks to its posterior under normal stand-ins for the data.

    With weak data this is the non-centred form, and with strong data the centred one.
    """

    name = "smoothed"
    ndim_supp = 1

    @staticmethod
    def _steps(*inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """x[t] = carry * x[t-1] + pull + spread * z[t]."""
        a, sd, guess, precision = inputs[-4:]
        shrink = 1 / (1 + sd**2 * _information(a, sd**2, precision))
        score = recurrence(_lagged((a * shrink)[::-1]), (precision * guess)[::-1])[::-1]
        return a * shrink, sd**2 * shrink * score, sd * pt.sqrt(shrink)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        carry, pull, spread = self._steps(*inputs)
        return (value - carry * _lagged(value) - pull) / spread

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        carry, pull, spread = self._steps(*inputs)
        return recurrence(carry, pull + spread * value)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.log(self._steps(*inputs)[2]).sum()


def latent_path(
    name: str, a: Any, sd: Tensor, guess: Any, precision: Any, dim: str = "row"
) -> Tensor:
    """Add a path, given a rough `guess` of each value and its `precision`, which may be 0."""
    model, values = pm.modelcontext(None), [pt.as_tensor(x) for x in (a, sd, guess, precision)]
    if dim not in model.coords:
        model.add_coord(dim, length=len(precision))
    variable = PathRV().given(*values)
    return starting_at(
        model.register_rv(variable, name, dims=(dim,), default_transform=_Smoothed())
    )


def latent_series(
    name: str, system: System, like: tuple[Any, Tensor], guess: Any, precision: Any
) -> Tensor:
    """Add a system's signal in each row, with its states integrated out.

    `like` is the `a` and `sd` of a path that resembles it, and shapes only the coordinates.
    """
    model, rough = pm.modelcontext(None), [pt.as_tensor(x) for x in (*like, guess, precision)]
    if "row" not in model.coords:
        model.add_coord("row", length=len(precision))
    variable = SeriesRV().given(pt.zeros(len(precision)), *system, *rough)
    return starting_at(
        model.register_rv(variable, name, dims=("row",), default_transform=_Smoothed())
    )


def autoregressive_steps(
    steps: np.ndarray, phi: Tensor | None, sigma: Tensor
) -> tuple[Tensor, Tensor]:
    """`a` and `sd` of a stationary AR(1) seen after these steps, where -1 starts a series."""
    if phi is None:
        return pt.zeros(len(steps)), sigma * np.ones(len(steps))
    # A second row in one period is never sampled: it is there to be predicted.
    carry = (steps >= 0) * phi ** np.maximum(steps, 1).astype(float)
    return carry, sigma * pt.sqrt((1 - carry**2) / ((1 - phi) * (1 + phi)))
