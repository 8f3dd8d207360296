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
    def is_largest(self) -> np.ndarray:
        """Return whether each part is the largest, whose mean is taken out."""
        return np.arange(len(self.sizes)) == self.sizes.argmax()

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
        """Return draws by areas."""
        shocks = rng.standard_normal((self.pairs.shape[1], draws)) / self.precisions[:, None] ** 0.5
        within = self._centred(self._solver().solve(incidence(self.pairs, self.count).T @ shocks))
        means = ~self.is_largest[:, None] * rng.standard_normal((len(self.sizes), draws))
        return (within + means[self.part]).T

    def means(self, values: Tensor) -> Tensor:
        """Return each part's mean."""
        return totals_by(values, self.part) / data(self.sizes)

    def centred(self, values: Tensor) -> Tensor:
        """Return the values less their mean in the largest part, and the others as they are."""
        in_largest = data(self.is_largest[self.part])
        return values - in_largest * ((in_largest * values).sum() / self.sizes.max())

    def neighbours_means(self, values: np.ndarray) -> np.ndarray:
        """Return the mean over each area's neighbours, or 0 for an island."""
        totals = np.bincount(self.pairs.ravel(), values[self.pairs[::-1].ravel()], self.count)
        return totals / np.maximum(np.bincount(self.pairs.ravel(), minlength=self.count), 1)


def totals_by(values: Tensor, keys: np.ndarray) -> Tensor:
    """Return the sum of the values for each key from 0, in whatever order they are."""
    if (keys == np.arange(len(keys))).all():
        return values
    order = np.argsort(keys, kind="stable")
    return group_totals(by_row(values, order), keys[order])


class FieldRV(VectorVariable):
    """The z for which centre + spread * z is sd times the field. Its density lacks a constant.

    That sum has a spare coordinate, its mean in the largest part, which is taken out again.
    """

    name = "field"
    signature = "(n),(n),(),()->(n)"
    dtype = "float64"
    _print_name = ("ICAR", r"\operatorname{ICAR}")
    __props__ = (*VectorVariable.__props__, "field")

    def __init__(self, *, field: Field, **options: Any) -> None:
        self.field = field
        super().__init__(**options)

    def log_density(self, z: Tensor, *values: Tensor) -> Tensor:
        field, (centre, spread, sd, of_spare) = self.field, values
        x = centre + spread * z
        differences = by_row(x, field.pairs[0]) - by_row(x, field.pairs[1])
        of_means = sd + data(field.is_largest) * (of_spare - sd)
        squares = (data(field.precisions) * differences**2).sum() / sd**2
        squares += ((field.means(x) / of_means) ** 2).sum()
        scales = pt.log(spread).sum() - (field.count - 1) * pt.log(sd) - pt.log(of_spare)
        return scales - squares / 2

    def draw(self, rng: np.random.Generator, *values: np.ndarray) -> np.ndarray:
        field, (centre, spread, sd, of_spare) = self.field, values
        spare = rng.normal(0, of_spare)[:, None] * field.is_largest[field.part]
        return (sd[:, None] * field.draw(len(sd), rng) + spare - centre) / spread


def spatial_effect(
    name: str, field: Field, sd: Tensor, guess: Tensor, precision: Tensor, usual: np.ndarray
) -> Tensor:
    """Add sd times the field, given a rough `guess` of each area's value and its `precision`.

    `usual` is that guess at typical parameters. None of them changes the model. They standardise
    each value by its rough posterior, so that the coordinates are non-centred where the counts are
    small, and follow them where they are large.
    """
    model, guess = pm.modelcontext(None), field.centred(guess)
    model.add_coord("area", length=field.count)
    neighbours = np.bincount(field.pairs.ravel(), minlength=field.count)
    of_pairs = np.bincount(field.pairs.ravel(), np.tile(field.precisions, 2), field.count)
    prior = data(of_pairs + (neighbours == 0)) / sd**2  # given the neighbours' values
    of_all = data(neighbours) * precision
    nearby = data(field.neighbours_means(usual - usual.mean())) * of_all / (of_all + prior)
    variance = 1 / (precision + prior)
    centre, spread = (
        field.centred((precision * guess + prior * nearby) * variance),
        pt.sqrt(variance),
    )
    of_spare = spread.sum() / (field.count * np.sqrt(field.sizes.max()))
    variable = FieldRV(field=field).given(centre, spread, sd, of_spare)
    raw = starting_at(model.register_rv(variable, f"{name}_raw", dims=("area",)))
    return pm.Deterministic(name, field.centred(centre + spread * raw), dims="area")
