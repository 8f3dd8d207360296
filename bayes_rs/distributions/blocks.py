"""Coefficients that the model is nearly linear in, sampled as one block.

Their posterior moves and stretches with the other parameters, which makes ridges and funnels. The
sampler sees them standardised by a regression's posterior given those others, and so sees neither.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayes_rs.deferred import Tensor
from bayes_rs.distributions.ops import Kernel
from bayes_rs.distributions.parameters import parameter
from bayes_rs.distributions.vectors import VectorVariable, starting_at
from bayes_rs.formulas.priors import Parameter
from bayes_rs.kernels import regression

_coefficients = Kernel(
    regression.coefficients, (0, 0), Kernel(regression.coefficients_reverse, (0, 3, 4))
)
_coefficients.gufunc_signature = "(p),(p),(p),(p,n),(n)->(p),(p)"
_shocks = Kernel(regression.shocks, (0,))


class BlockRV(VectorVariable):
    """Independent normals. The last two arguments are for `_Standardised`."""

    name = "normal_block"
    signature = "(p),(p),(p,n),(n)->(p)"
    dtype = "float64"
    _print_name = ("Normal", r"\operatorname{Normal}")

    def log_density(self, x: Tensor, *values: Tensor) -> Tensor:
        mu, sd, _, _ = values
        return (-0.5 * ((x - mu) / sd) ** 2 - pt.log(sd * np.sqrt(2 * np.pi))).sum()

    def draw(self, rng: np.random.Generator, *values: np.ndarray) -> np.ndarray:
        return rng.normal(*values[:2])

    def support_point(self, *values: Tensor) -> Tensor:
        return _Standardised().backward(pt.zeros_like(values[0]), *values)


class _Standardised(Transform):
    name = "standardised"
    ndim_supp = 1

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return _shocks(value, *inputs[-4:])

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return _coefficients(value, *inputs[-4:])[0]

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return _coefficients(value, *inputs[-4:])[1].sum()


def linear_block(specs: Sequence[Parameter], X: Tensor, target: Tensor) -> list[Tensor]:
    """Add parameters, given a regression `target = X @ them + N(0, 1)` that is like the model.

    X and target do not change the model. Priors other than Normal and HalfNormal do without them.
    """
    priors = [prior for spec in specs for prior in spec.priors.values()]
    if any(prior.family not in ("Normal", "HalfNormal") for prior in priors):
        return [parameter(spec) for spec in specs]
    model = pm.modelcontext(None)
    model.add_coord("coefficient", length=len(priors))
    mu, sd = np.transpose([(p.arguments.get("mu", 0.0), p.arguments["sigma"]) for p in priors])
    block = model.register_rv(
        BlockRV().given(mu, sd, X.T, target),
        "coefficients_raw",
        dims=("coefficient",),
        default_transform=_Standardised(),
    )
    starting_at(block)
    halves = np.array([prior.family == "HalfNormal" for prior in priors])
    block = pt.switch(halves, pt.abs(block), block) if halves.any() else block
    found, first = [], 0
    for spec in specs:
        if spec.dim and spec.dim not in model.coords:
            model.add_coord(spec.dim, spec.labels)
        own = block[first : first + len(spec.priors)] if spec.dim else block[first]
        found.append(pm.Deterministic(spec.name, own, dims=spec.dim))
        first += len(spec.priors)
    return found


def decorrelated(values: Tensor, carry: Tensor, sd: Tensor) -> Tensor:
    """Rows of a vector or matrix with AR(1) errors, turned into rows with N(0, 1) errors."""
    lagged = pt.concatenate([values[:1], values[:-1]])
    return ((values.T - carry * lagged.T) / sd).T


def filtered(values: Tensor, time: np.ndarray, ar: dict[int, Tensor]) -> Tensor:
    """A stationary AR polynomial applied to a matrix, in the rows that have all of its lags.

    One more row holds what the first rows say of the series' mean. Near a unit root that is most
    of what is known of the mean, and without it there is a funnel.
    """
    row, order = {period: i for i, period in enumerate(time)}, max(ar)
    usable = [period for period in time if all(period - lag in row for lag in ar)]
    if not order or len(usable) < len(time) / 2:
        return values
    terms = [weight * values[[row[t - lag] for t in usable]] for lag, weight in ar.items()]
    total = sum(ar.values())
    information = total * (order * total - 2 * sum(lag * weight for lag, weight in ar.items()))
    start = pt.sqrt(information + 1e-12) * values[:order].sum(axis=0) / order
    return pt.concatenate([start[None, :], sum(terms[1:], terms[0])])
