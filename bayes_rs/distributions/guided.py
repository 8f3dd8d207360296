"""A parameter whose posterior narrows and widens with others, as a slope's does with a level's sd.

That makes a funnel. The sampler sees the parameter standardised by a rough posterior given those
others, and so sees none.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayes_rs.deferred import Tensor
from bayes_rs.distributions.parameters import parameter
from bayes_rs.distributions.vectors import VectorVariable, starting_at
from bayes_rs.formulas.priors import Parameter


class GuidedRV(VectorVariable):
    """A normal. The last two arguments are for `_Standardised`."""

    name = "guided_normal"
    signature = "(),(),(),()->()"
    dtype = "float64"
    _print_name = ("Normal", r"\operatorname{Normal}")

    def log_density(self, x: Tensor, *values: Tensor) -> Tensor:
        mu, sd, _, _ = values
        return -0.5 * ((x - mu) / sd) ** 2 - pt.log(sd * np.sqrt(2 * np.pi))

    def draw(self, rng: np.random.Generator, *values: np.ndarray) -> np.ndarray:
        return rng.normal(*values[:2])

    def support_point(self, *values: Tensor) -> Tensor:
        return values[2]


class _Standardised(Transform):
    name = "standardised"

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return (value - inputs[-2]) / inputs[-1]

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return inputs[-2] + inputs[-1] * value

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.log(inputs[-1])


def guided(spec: Parameter, guess: Tensor, precision: Tensor) -> Tensor:
    """Add a scalar parameter, given what the data alone roughly say of it.

    Neither changes the model. A prior other than the Normal does without them.
    """
    if (normal := spec.normal()) is None:
        return parameter(spec)
    mu, sd = normal
    total = precision + 1 / sd**2
    centre = mu + (guess - mu) * precision / total
    variable = pm.modelcontext(None).register_rv(
        GuidedRV().given(mu, sd, centre, 1 / pt.sqrt(total)),
        spec.name,
        default_transform=_Standardised(),
    )
    return starting_at(variable)
