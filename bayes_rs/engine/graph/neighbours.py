"""The intrinsic conditional autoregression (Besag, York and Mollie 1991), scaled for BYM2.

Neighbours' differences are independent normals. Each connected part is scaled so that the
geometric mean of its variances about its own mean is 1 (Riebler et al. 2016). The largest part's
mean is 0. Every other part's, and so an island's value, is a standard normal (Freni-Sterrantino,
Ventrucci and Rue 2018).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from bayes_rs.deferred import Tensor
from bayes_rs.engine.graph.ops import VectorVariable
from bayes_rs.engine.graph.parameters import by_row, data, group_totals, starting_at

# A larger part is scaled by the variances of so many of its areas.
_MOST_VARIANCES = 400


def incidence(pairs: np.ndarray, count: int) -> Any:
    """Return the sparse matrix that gives each pair's difference."""
    edges = np.tile(np.arange(pairs.shape[1]), 2)
    signs = np.repeat([1.0, -1.0], pairs.shape[1])
    return sparse.csc_array((signs, (edges, pairs.ravel())), (pairs.shape[1], count))


@dataclass(frozen=True, eq=False)
class Field:
    """The prior of a field over some areas."""

    pairs: np.ndarray
    count: int

    @cached_property
    def part(self) -> np.ndarray:
        """Return the number of each area's connected part."""
        differences = incidence(self.pairs, self.count)
        return connected_components(differences.T @ differences)[1]

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.part)

    @property
    def mean_sds(self) -> np.ndarray:
        """Return the sd of each part's mean. That of the largest is taken out again."""
        is_largest = np.arange(len(self.sizes)) == self.sizes.argmax()
        return np.where(is_largest, self.sizes**-0.5, 1.0)

    def _solver(self) -> Any:
        """Return a solver of the graph's Laplacian, up to a constant in each part."""
        differences, pinned = incidence(self.pairs, self.count), np.zeros(self.count)
        pinned[np.unique(self.part, return_index=True)[1]] = 1
        return splu(sparse.csc_array(differences.T @ differences + sparse.diags_array(pinned)))

    def _centred(self, columns: np.ndarray) -> np.ndarray:
        members = sparse.csr_array((np.ones(self.count), (self.part, np.arange(self.count))))
        return columns - (members @ columns / self.sizes[:, None])[self.part]

    @cached_property
    def precisions(self) -> np.ndarray:
        """Return the precision of each pair's difference, which is its part's scale."""
        solver, order = self._solver(), np.argsort(self.part, kind="stable")
        starts, used = np.cumsum(self.sizes) - self.sizes, np.minimum(self.sizes, _MOST_VARIANCES)
        logs = np.zeros(len(self.sizes))
        for k in range(used.max()):  # the k-th chosen area of every part at once
            (parts,) = np.nonzero((k < used) & (self.sizes > 1))
            areas = order[starts[parts] + k * self.sizes[parts] // used[parts]]
            unit = self._centred(np.bincount(areas, minlength=self.count)[:, None] * 1.0)
            logs[parts] += np.log(self._centred(solver.solve(unit))[areas, 0])
        return np.exp(logs / used)[self.part[self.pairs[0]]]

    def draw(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Return draws by areas, with the largest part's mean still in them."""
        shocks = rng.standard_normal((self.pairs.shape[1], draws)) / self.precisions[:, None] ** 0.5
        within = self._centred(self._solver().solve(incidence(self.pairs, self.count).T @ shocks))
        means = self.mean_sds[:, None] * rng.standard_normal((len(self.sizes), draws))
        return (within + means[self.part]).T

    def means(self, values: Tensor) -> Tensor:
        order = np.argsort(self.part, kind="stable")
        return group_totals(by_row(values, order), self.part[order]) / data(self.sizes)


class FieldRV(VectorVariable):
    """A field times a scale. Its density leaves out a constant."""

    name = "field"
    signature = "(n),()->(n)"
    dtype = "float64"
    _print_name = ("ICAR", r"\operatorname{ICAR}")
    __props__ = (*VectorVariable.__props__, "field")

    def __init__(self, *, field: Field, **options: Any) -> None:
        self.field = field
        super().__init__(**options)

    def log_density(self, x: Tensor, *values: Tensor) -> Tensor:
        field, scale = self.field, values[1]
        differences = by_row(x, field.pairs[0]) - by_row(x, field.pairs[1])
        squares = (data(field.precisions) * differences**2).sum()
        squares += ((field.means(x) / data(field.mean_sds)) ** 2).sum()
        return -0.5 * squares / scale**2 - field.count * pt.log(scale)

    def draw(self, rng: np.random.Generator, *values: np.ndarray) -> np.ndarray:
        return values[1][:, None] * self.field.draw(len(values[1]), rng)


def spatial_effect(name: str, field: Field, sd: Tensor, centring: float) -> Tensor:
    """Add sd times the field, for each area.

    `centring` is from 0, which suits weak data, to 1. It shapes only the sampler's coordinates.
    """
    model = pm.modelcontext(None)
    model.add_coord("area", length=field.count)
    variable = FieldRV(field=field).given(pt.zeros(field.count), sd**centring)
    raw = starting_at(model.register_rv(variable, f"{name}_raw", dims=("area",)))
    in_largest = data(field.part == field.sizes.argmax())
    centred = raw - in_largest * ((in_largest * raw).sum() / field.sizes.max())
    return pm.Deterministic(name, sd ** (1 - centring) * centred, dims="area")
