"""Coefficients that the model is nearly linear in, sampled as one block.

Their posterior moves and stretches with the other parameters, which makes ridges and funnels. The
sampler sees them standardised by a regression's posterior given those others, and so sees neither.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy.linalg import block_diag

from bayes_rs.deferred import Tensor
from bayes_rs.engine.graph.ops import Kernel, VectorVariable, starting_at
from bayes_rs.engine.graph.parameters import parameter
from bayes_rs.engine.kernels import matrices
from bayes_rs.formulas.priors import Parameter

# A parameter whose posterior narrows and widens with others, as a slope's does with a level's sd.
#
# That makes a funnel. The sampler sees the parameter standardised by a rough posterior given those
# others, and so sees none.


class GuidedRV(VectorVariable):
    """A normal. The last two arguments are for `_StandardisedScalar`."""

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


class _StandardisedScalar(Transform):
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
        default_transform=_StandardisedScalar(),
    )
    return starting_at(variable)


# Coefficients that the model is nearly linear in, sampled as one block.

_coefficients = Kernel(
    matrices.coefficients, (0, 0), Kernel(matrices.coefficients_reverse, (0, 4, 5))
)
_REGRESSION = "(p),(p),(f,n),(v,n),(w),(l),(d)"
_coefficients.gufunc_signature = f"(p),{_REGRESSION}->(p),(p)"
_shocks = Kernel(matrices.shocks, (0,))


class Columns(NamedTuple):
    """A matrix by its columns, where those that no parameter changes are kept apart for speed."""

    fixed: Tensor
    varying: Tensor
    order: list[int]
    """Where in the matrix each of them belongs, the fixed ones first."""

    @classmethod
    def from_list(cls, columns: Sequence[Tensor], varies: Sequence[bool], rows: int) -> "Columns":
        kinds = [[i for i, flag in enumerate(varies) if flag == kind] for kind in (False, True)]
        fixed, varying = (
            pt.stack([columns[i] for i in numbers]) if numbers else pt.zeros((0, rows))
            for numbers in kinds
        )
        return cls(fixed, varying, kinds[0] + kinds[1])

    def times(self, coefficients: Tensor) -> Tensor:
        count = len(self.order) - self.varying.type.shape[0]
        total = self.fixed.T @ coefficients[self.order[:count]]
        if count < len(self.order):
            total += (self.varying.T * coefficients[self.order[count:]]).sum(axis=1)
        return total

    def weighted(self, weights: Tensor) -> "Columns":
        whole = pt.concatenate([self.fixed, self.varying])
        return Columns(pt.zeros((0, whole.shape[1])), whole * weights, self.order)


class Filter(NamedTuple):
    """What makes a regression's errors N(0, 1), as `kernels.regression` takes it."""

    weights: Tensor = np.ones(2)
    lags: np.ndarray = np.zeros(1)
    dropped: np.ndarray = np.zeros(0)


_UNFILTERED = Filter()


class BlockRV(VectorVariable):
    """Independent normals, of which the `halves` are half-normal.

    The arguments after the first two are for `_Standardised`.
    """

    name = "normal_block"
    signature = f"{_REGRESSION}->(p)"
    dtype = "float64"
    _print_name = ("Normal", r"\operatorname{Normal}")
    __props__ = (*VectorVariable.__props__, "order", "halves")

    def __init__(self, *, order: tuple[int, ...], halves: tuple[bool, ...], **options: Any) -> None:
        self.order, self.halves = order, halves
        super().__init__(**options)

    def log_density(self, x: Tensor, *values: Tensor) -> Tensor:
        mu, sd, *_ = values
        terms = -0.5 * ((x - mu) / sd) ** 2 - pt.log(sd * np.sqrt(2 * np.pi))
        if any(self.halves):
            terms += pt.switch(np.array(self.halves), pt.switch(x < 0, -np.inf, np.log(2)), 0.0)
        return terms.sum()

    def draw(self, rng: np.random.Generator, *values: np.ndarray) -> np.ndarray:
        drawn = rng.normal(*values[:2])
        return np.where(self.halves, abs(drawn), drawn)

    def support_point(self, *values: Tensor) -> Tensor:
        standardised = _Standardised(list(self.order), self.halves)
        return standardised.backward(pt.zeros_like(values[0]), *values)


class _Standardised(Transform):
    """A half-normal coefficient is then bent away from 0, over half of its posterior's sd."""

    name = "standardised"
    ndim_supp = 1

    def __init__(self, order: list[int], halves: tuple[bool, ...]) -> None:
        self.order, self.halves = order, np.array(halves)[order]

    def _regression(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        mu, sd, *others = inputs[-7:]
        return [mu[self.order], sd[self.order], *others]

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        b, regression = value[self.order], self._regression(inputs)
        if self.halves.any():
            unit = pt.exp(_coefficients(pt.zeros_like(b), *regression)[1]) / 2
            b = pt.switch(self.halves, b + unit * pt.log(-pt.expm1(-abs(b) / unit)), b)
        return _shocks(b, *regression)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        b, log_sd = _coefficients(value, *self._regression(inputs))
        if self.halves.any():
            unit = pt.exp(log_sd) / 2
            b = pt.switch(self.halves, unit * pt.softplus(b / unit), b)
        return b[np.argsort(self.order)]

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        b, log_sd = _coefficients(value, *self._regression(inputs))
        if not self.halves.any():
            return log_sd.sum()
        return (log_sd - self.halves * pt.softplus(-2 * b / pt.exp(log_sd))).sum()


def linear_block(
    specs: Sequence[Parameter], X: Tensor | Columns, target: Tensor, errors: Filter = _UNFILTERED
) -> list[Tensor]:
    """Add parameters, given a regression `target = X @ them + errors` that is like the model.

    The regression does not change the model. Priors other than Normal and HalfNormal do without it.
    """
    priors = [prior for spec in specs for prior in spec.priors.values()]
    if any(prior.family not in ("Normal", "HalfNormal") for prior in priors):
        return [parameter(spec) for spec in specs]
    if any(spec.root is not None for spec in specs):
        return _correlated_block(specs, X, target, errors)
    model = pm.modelcontext(None)
    model.add_coord("coefficient", length=len(priors))
    mu, sd = np.transpose([(p.arguments.get("mu", 0.0), p.arguments["sigma"]) for p in priors])
    if not isinstance(X, Columns):
        X = Columns(pt.zeros((0, X.shape[0])), X.T, list(range(len(priors))))
    varying = pt.concatenate([X.varying, target[None, :]])
    halves = tuple(prior.family == "HalfNormal" for prior in priors)
    block = model.register_rv(
        BlockRV(order=tuple(X.order), halves=halves).given(mu, sd, X.fixed, varying, *errors),
        "coefficients_raw",
        dims=("coefficient",),
        default_transform=_Standardised(X.order, halves),
    )
    starting_at(block)
    variables, first = [], 0
    for spec in specs:
        if spec.dim and spec.dim not in model.coords:
            model.add_coord(spec.dim, spec.labels)
        part = block[first : first + len(spec.priors)] if spec.dim else block[first]
        variables.append(pm.Deterministic(spec.name, part, dims=spec.dim))
        first += len(spec.priors)
    return variables


def _correlated_block(
    specs: Sequence[Parameter], X: Tensor | Columns, target: Tensor, errors: Filter
) -> list[Tensor]:
    """Add the block of the independent normals that such parameters are made from."""
    if isinstance(X, Columns):
        X = pt.concatenate([X.fixed, X.varying])[np.argsort(X.order)].T
    roots = (np.eye(len(spec.priors)) if spec.root is None else spec.root for spec in specs)
    units = [spec if spec.root is None else spec.as_units() for spec in specs]
    values = linear_block(units, X @ block_diag(*roots), target, errors)
    return [
        x if spec.root is None else pm.Deterministic(spec.name, spec.root @ x, dims=spec.dim)
        for spec, x in zip(specs, values, strict=True)
    ]


def decorrelated(values: Tensor, carry: Tensor, sd: Tensor) -> Tensor:
    """Return rows of a vector or matrix with AR(1) errors, turned into rows with N(0, 1) errors."""
    lagged = pt.concatenate([values[:1], values[:-1]])
    return ((values.T - carry * lagged.T) / sd).T


def autoregressive(time: np.ndarray, ar: Mapping[int, Tensor], sigma: Tensor) -> Filter:
    """Return the filter that whitens errors with ar(B) e = N(0, sigma), without rows after a gap.

    The first rows are weighed by what they say of the series' mean. Near a unit root that is most
    of what is known of the mean, and without it there is a funnel.
    """
    order, later = max(ar), np.arange(max(ar), len(time))
    broken = np.any([time[later] - time[later - lag] != lag for lag in ar], axis=0)
    total = sum(ar.values())
    information = total * (order * total - 2 * sum(lag * weight for lag, weight in ar.items()))
    first = pt.sqrt(information / order + 1e-12) if order else 1.0
    weights = [
        pt.as_tensor(weight, dtype="float64") for weight in (*map(ar.get, sorted(ar)), first)
    ]
    dropped = later[broken] if broken.sum() < len(later) / 2 else later[:0]
    return Filter(pt.stack(weights) / sigma, np.array(sorted(ar), float), dropped.astype(float))
