"""A model's parameters and data as PyMC variables.

A parameter keeps the user's units and its stated prior; its transform gives the sampler a
coordinate that has no units.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayes_rs.deferred import Tensor
from bayes_rs.engine.graph.ops import VectorVariable, starting_at
from bayes_rs.formulas.priors import POSITIVE, UNIT, Parameter, Prior

# The coordinates in which the sampler sees single parameters. None of them has units.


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
        """Take the bounds, which by default are the distribution's last two arguments."""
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


# A model's parameters and data as PyMC variables.


def data(value: Any, name: str | None = None) -> Tensor:
    """Return numbers from the data as a variable. With a name, `pm.set_data` can replace them."""
    array = np.array(value, dtype=float, order="C")
    return pm.Data(name, array) if name else pytensor.shared(array)


def parameter(spec: Parameter, knee: float | None = None, bend: float | None = None) -> Tensor:
    """Add a parameter to the model that is being built.

    `knee` is a value that a positive scalar is unlikely to be far below. With `bend`, an sd or a
    variance that may vanish is sampled as `Bent`, at that share of its starting sd.
    """
    if spec.root is not None:
        return pm.Deterministic(spec.name, spec.root @ parameter(spec.as_units()), dims=spec.dim)
    priors = list(spec.priors.values())
    start, step = _starting_point(spec, priors)
    if isinstance(spec.prior, Prior):
        return _variable(spec.name, priors, start, step, spec.may_vanish, None, knee, bend)
    model, dim = pm.modelcontext(None), spec.dim
    if dim not in model.coords:  # a forecast may have added groups that the priors lack
        model.add_coord(dim, list(spec.prior))
    if len({(prior.family, *np.isfinite(prior.support)) for prior in priors}) == 1:
        return _variable(spec.name, priors, start, step, spec.may_vanish, dim, bend=bend)
    elements = [
        _variable(f"{spec.name}_{i}_raw", [prior], start[[i]], step[[i]], spec.may_vanish, None)
        for i, prior in enumerate(priors)
    ]
    return pm.Deterministic(spec.name, pt.stack(elements), dims=dim)


def _starting_point(spec: Parameter, priors: list[Prior]) -> tuple[np.ndarray, np.ndarray]:
    quantiles = [prior.quantile([0.001, 0.16, 0.5, 0.84, 0.999]) for prior in priors]
    lowest, low, median, high, highest = np.transpose(quantiles)
    start = median if spec.start is None else spec.start
    step = (high - low) / 20
    return (
        np.where((lowest < start) & (start < highest), start, median),
        step if spec.step is None else np.minimum(spec.step, step),
    )


def _variable(
    name: str,
    priors: list[Prior],
    start: np.ndarray,
    step: np.ndarray,
    may_vanish: bool,
    dim: str | None,
    knee: float | None = None,
    bend: float | None = None,
) -> Tensor:
    def shaped(values: Any) -> np.ndarray:
        return np.asarray(values) if dim else np.asarray(values)[0]

    first = priors[0]
    low, high = (shaped(bounds) for bounds in np.transpose([p.support for p in priors]))
    start, step = shaped(start), shaped(step)
    numbers = {
        argument: shaped([prior.arguments[argument] for prior in priors])
        for argument, value in first.arguments.items()
        if np.isfinite(value)
    }
    options: dict[str, Transform] = {}
    unit, reach = Scaled.share * list(numbers.values())[-1], np.ones_like(start)
    is_sd = may_vanish and first.family.startswith("Half")
    is_variance = may_vanish and first.family == "Gamma" and np.all(numbers["alpha"] == 0.5)
    if bend and (is_sd or is_variance):
        power = 2 if is_variance else 1
        options["default_transform"] = one_sided = Bent(bend * start ** (1 / power), power)
        centre, reach = one_sided.forward(start, numbers=np), reach / bend / 2
    elif is_sd:
        options["default_transform"] = Absolute()
        centre, reach = start / unit, start / unit / 2
    elif is_variance:
        options["default_transform"] = Square()
        centre, reach = np.sqrt(start), np.sqrt(start) / 2
    elif np.isfinite(first.support).all():
        options["default_transform"] = clip = SoftClip(UNIT if first.family == "Beta" else None)
        centre = clip.forward(start, low, high, numbers=np)
    elif knee and first.support == POSITIVE:
        options["default_transform"] = bent = Knee(knee)
        centre = bent.forward(start, numbers=np)
    elif np.isfinite(first.support).any():
        centre = np.log(np.minimum(start - low, high - start))
    else:
        options["default_transform"] = Scaled()
        centre, reach = (start - list(numbers.values())[-2]) / unit, step / unit
    arguments = {
        argument: pytensor.shared(np.array(values, float), name=f"{name}_{argument}")
        for argument, values in numbers.items()
    }
    variable = getattr(pm, first.family)(name, **arguments, dims=dim, **options)
    return starting_at(variable, centre, reach)


def pooled(
    name: str,
    mean: Tensor,
    sd: Tensor,
    guess: Tensor,
    precision: Tensor,
    dim: str | tuple[str, ...] = "group",
) -> Tensor:
    """Declare Normal(mean, sd) for each group, in a coordinate that suits weak and strong data.

    A centred coordinate diverges where a group's data are weak, and a non-centred one where they
    are strong. Here the coordinate is the value standardised by its approximate posterior, from a
    rough `guess` of each group's value and that guess's `precision`. Neither changes the model.
    """
    gain = pt.sqrt(1 + sd**2 * precision)
    pull = sd * precision * (guess - mean) / gain
    pull = pt.as_tensor(pull)
    raw = starting_at(pm.Normal(f"{name}_raw", -pull, gain, dims=dim if pull.ndim else None))
    return mean + sd * (raw + pull) / gain


def add_groups(groups: tuple[str, ...]) -> None:
    pm.modelcontext(None).add_coord("group", list(groups))


def by_row(values: Tensor, group: np.ndarray) -> Tensor:
    """Return each row's value, from each group's. A scalar serves every row."""
    return values[pytensor.shared(group.astype(np.int64))] if values.ndim else values


def group_totals(values: Tensor, group: np.ndarray) -> Tensor:
    """Return the sum over each group's rows, which must be next to each other."""
    ends = np.cumsum(np.bincount(group))
    running = pt.cumsum(pt.concatenate([pt.zeros(1), values]))
    return running[ends] - running[np.append(0, ends[:-1])]


def only_declared(model: pm.Model) -> bool:
    """Return True if a model has no prior or constraint but those of these building blocks."""
    ours = all(hasattr(model.rvs_to_values[x].tag, "start") for x in model.free_RVs)
    further = all(isinstance(x.owner.op, VectorVariable) for x in model.observed_RVs[1:])
    return ours and further and not model.potentials
