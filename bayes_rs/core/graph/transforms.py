"""The coordinates in which the sampler sees single parameters. None of them has units."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayes_rs.core.deferred import Tensor


class Scaled(Transform):
    """A parameter in twentieths of its prior's scale, from its prior's location."""

    name = "scaled"
    share = 0.05

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return (value - inputs[-2]) / (self.share * inputs[-1])

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return inputs[-2] + self.share * inputs[-1] * value

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value) + pt.log(self.share * inputs[-1])


class Folded(Scaled):
    """A standard deviation as the size of a signed number.

    Where the data allow a variance of 0, the log scale has a long flat tail beside a steep wall,
    and NUTS diverges. The signed number passes smoothly through 0 instead.
    """

    name = "folded"

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value / (self.share * inputs[-1])

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.share * inputs[-1] * pt.abs(value)


class Squared(Transform):
    """A variance as the square of a signed number. Under a Gamma(0.5) prior, that is normal."""

    name = "squared"

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.sqrt(value)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value**2

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.log(2 * pt.abs(value))


class Eased(Transform):
    """A bounded parameter as it is in the middle of its range, and as a logarithm near each end.

    A posterior that leans on a bound has, on the logit scale, a long tail beside a steep wall.
    """

    name = "eased"
    reach = 4.0
    """The coordinate runs straight from minus this to plus this."""

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        self.low, self.unit = low, (high - low) / (2 * self.reach)

    def forward(self, value: Tensor, *inputs: Tensor, numbers: Any = pt) -> Tensor:
        x = (value - self.low) / self.unit
        return numbers.log(numbers.expm1(x) / -numbers.expm1(x - 2 * self.reach)) - self.reach

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        clipped = pt.softplus(value + self.reach) - pt.softplus(value - self.reach)
        return self.low + self.unit * clipped

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        ends = pt.softplus(-value - self.reach) + pt.softplus(value - self.reach)
        return np.log(-self.unit * np.expm1(-2 * self.reach)) - ends


SIGNED = (Folded, Squared)
"""The transforms under which a coordinate's sign means nothing."""
