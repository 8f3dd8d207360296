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
from bayes_rs.distributions.transforms import Absolute, Bent, Knee, Scaled, SoftClip, Square
from bayes_rs.distributions.vectors import VectorVariable, starting_at
from bayes_rs.formulas.priors import POSITIVE, UNIT, Parameter, Prior


def data(value: Any, name: str | None = None) -> Tensor:
    """Numbers from the data. With a name, they can be replaced by `pm.set_data`."""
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
    """Normal(mean, sd) for each group, with a coordinate that suits weak and strong data alike.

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
    """Each row's value, from each group's. A scalar serves every row."""
    return values[pytensor.shared(group.astype(np.int64))] if values.ndim else values


def group_totals(values: Tensor, group: np.ndarray) -> Tensor:
    """The sum over each group's rows, which must be next to each other."""
    ends = np.cumsum(np.bincount(group))
    running = pt.cumsum(pt.concatenate([pt.zeros(1), values]))
    return running[ends] - running[np.append(0, ends[:-1])]


def only_declared(model: pm.Model) -> bool:
    """Whether a model has no prior or constraint but those that these building blocks added."""
    ours = all(hasattr(model.rvs_to_values[x].tag, "start") for x in model.free_RVs)
    further = all(isinstance(x.owner.op, VectorVariable) for x in model.observed_RVs[1:])
    return ours and further and not model.potentials
