"""The coordinates in which the sampler sees single parameters. None of them has units."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayes_rs.deferred import Tensor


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


class Absolute(Scaled):
    """A standard deviation as the size of a signed number.

    Where the data allow a variance of 0, the log scale has a long flat tail beside a steep wall,
    and NUTS diverges. The signed number passes smoothly through 0 instead.
    """

    name = "absolute"

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value / (self.share * inputs[-1])

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.share * inputs[-1] * pt.abs(value)


class Square(Transform):
    """A variance as the square of a signed number. Under a Gamma(0.5) prior, that is normal."""

    name = "square"

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.sqrt(value)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value**2

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.log(2 * pt.abs(value))


class Bent(Transform):
    """A standard deviation as it is, but as its log below `unit`. A variance has a `power` of 2.

    It is less at ease at 0 than a signed number is. But it has no mirror image, so the sampler can
    learn how it is correlated with other parameters.
    """

    name = "bent"

    def __init__(self, unit: np.ndarray, power: int) -> None:
        self.unit, self.power = unit, power

    def forward(self, value: Tensor, *inputs: Tensor, numbers: Any = pt) -> Tensor:
        steps = value ** (1 / self.power) / self.unit
        return steps + numbers.log(-numbers.expm1(-steps))

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return (self.unit * pt.softplus(value)) ** self.power

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        of_root = np.log(self.unit) - pt.softplus(-value)
        if self.power == 1:
            return of_root
        return of_root + pt.log(2 * self.unit * pt.softplus(value))


class SoftClip(Transform):
    """A bounded parameter as it is in the middle of its range, and as a logarithm near each end.

    A posterior that leans on a bound has, on the logit scale, a long tail beside a steep wall.
    """

    name = "softclip"
    reach = 4.0
    """The coordinate runs straight from minus this to plus this."""

    def __init__(self, bounds: tuple[float, float] | None = None) -> None:
        """Without `bounds`, they are the distribution's last two arguments."""
        self.bounds = bounds

    def _low_and_unit(self, inputs: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        low, high = self.bounds or inputs[-2:]
        return low, (high - low) / (2 * self.reach)

    def forward(self, value: Tensor, *inputs: Tensor, numbers: Any = pt) -> Tensor:
        low, unit = self._low_and_unit(inputs)
        x = (value - low) / unit
        return numbers.log(numbers.expm1(x) / -numbers.expm1(x - 2 * self.reach)) - self.reach

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        low, unit = self._low_and_unit(inputs)
        return low + unit * (pt.softplus(value + self.reach) - pt.softplus(value - self.reach))

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        ends = pt.softplus(-value - self.reach) + pt.softplus(value - self.reach)
        return pt.log(-self._low_and_unit(inputs)[1] * np.expm1(-2 * self.reach)) - ends


class Knee(Transform):
    """A positive parameter's log, stretched below a value that the data press it against.

    The log of its ratio to that value is a hyperbola in the coordinate.
    """

    name = "knee"
    slope, bend = 0.16, 0.14

    def __init__(self, at: float) -> None:
        self.at = at

    def forward(self, value: Tensor, *inputs: Tensor, numbers: Any = pt) -> Tensor:
        logs, gap = numbers.log(value / self.at), self.slope**2 - self.bend**2
        return (self.slope * logs - self.bend * numbers.sqrt(logs**2 + gap)) / gap

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.at * pt.exp(self.slope * value + self.bend * pt.sqrt(value**2 + 1))

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        steepness = self.slope + self.bend * value / pt.sqrt(value**2 + 1)
        return pt.log(self.backward(value) * steepness)


SIGNED = (Absolute, Square)
"""The transforms under which a coordinate's sign means nothing."""
