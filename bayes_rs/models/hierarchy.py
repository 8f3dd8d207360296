"""The columns that name a model's groups, and effects that are pooled through each of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_rs.deferred import Tensor, pm, pt
from bayes_rs.engine import graph
from bayes_rs.tables.rows import Rows


@dataclass(frozen=True, eq=False)
class GroupColumn:
    """A column whose values gather several groups, as `region` gathers countries."""

    name: str
    values: list[str]
    of_group: np.ndarray
    """The number of each group's value."""
    parents: np.ndarray
    """For each value, that of the coarser column which it lies within. 0 if there is none."""

    @property
    def labels(self) -> list[str]:
        return [f"{self.name}: {value}" for value in self.values]

    def totals(self, by_group: Tensor) -> Tensor:
        """Return the sum over each value's groups."""
        order = np.argsort(self.of_group, kind="stable")
        return graph.group_totals(by_group[order], self.of_group[order])

    def effects(
        self, name: str, sd: list[Tensor], guess: Tensor, variance: Tensor, weights: np.ndarray
    ) -> Tensor:
        """Add effects that are Normal(0, sd), as a matrix of the values by the sds.

        The rest only sets the sampler's coordinates. The data show how values differ from their
        siblings, but not their mean, for which the parent's effect can stand in. So the effects are
        turned into that mean and Helmert's contrasts, which are independent normals too. Each
        contrast is then standardised by a `guess` at the effects, and that guess's `variance`.
        The values with the largest `weights` come first, which makes the contrasts' errors nearly
        independent as well.
        """
        order = np.lexsort((-weights, self.parents))
        parents = self.parents[order]
        first, end = (np.searchsorted(parents, parents, side) for side in ("left", "right"))
        number = np.arange(len(order))
        place = (number - first)[:, None].astype(float)
        unit = (place > 0) / np.sqrt(np.maximum(place * (place + 1), 1))

        def sum_between(values: Tensor, start: np.ndarray, stop: np.ndarray) -> Tensor:
            running = pt.cumsum(pt.concatenate([pt.zeros_like(values[:1]), values]), axis=0)
            return running[stop] - running[start]

        guess, variance = (pt.as_tensor(values)[order] for values in (guess, variance))
        seen = unit * (place * guess - sum_between(guess, first, number))
        error = unit**2 * (place**2 * variance + sum_between(variance, first, number))
        precision = (place > 0) / (error + 1.0 * (place == 0))
        dims = (f"{name}_contrast", f"{name}_kind")
        for dim, length in zip(dims, (len(order), len(sd)), strict=True):
            pm.modelcontext(None).add_coord(dim, length=length)
        turned = graph.pooled(name, 0.0, pt.stack(sd), seen, precision, dims)
        mean = turned[first] / np.sqrt(end - first)[:, None]
        effects = mean + place * unit * turned - sum_between(unit * turned, number + 1, end)
        return effects[np.argsort(order)]


def group_columns(rows: Rows) -> list[GroupColumn]:
    """Return the columns that gather groups, from the one with the most values.

    One that has a value for each group, as `country` has beside `region`, is the groups themselves.
    """
    codes: dict[str, np.ndarray] = {}
    values = {}
    for name, value_of in {} if rows.earlier_rules else rows.group_parts.items():
        of_group, values[name] = pd.factorize(np.array([value_of[group] for group in rows.groups]))
        is_repeated = any((of_group == other).all() for other in codes.values())
        if 1 < len(values[name]) < len(rows.groups) and not is_repeated:
            codes[name] = of_group
    names, columns = sorted(codes, key=lambda name: -len(values[name])), []
    for i, name in enumerate(names):
        a_member = np.unique(codes[name], return_index=True)[1]
        candidates = [codes[other] for other in names[i + 1 :]] + [np.zeros_like(codes[name])]
        within = next(x for x in candidates if (x[a_member][codes[name]] == x).all())
        columns.append(GroupColumn(name, values[name].tolist(), codes[name], within[a_member]))
    return columns


def add_column_values(columns: list[GroupColumn]) -> np.ndarray:
    """Name all the columns' values in the PyMC model. Return `value_numbers`."""
    labels = [label for column in columns for label in column.labels]
    pm.modelcontext(None).add_coord("column_value", labels)
    return value_numbers(columns)


def value_numbers(columns: list[GroupColumn]) -> np.ndarray:
    """Return each group's place among all the columns' values, as columns by groups."""
    starts = np.cumsum([0, *(len(column.values) for column in columns)])
    return np.array([start + x.of_group for start, x in zip(starts, columns, strict=False)])
