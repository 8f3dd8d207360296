"""The areas that sites lie in, and their spatial effects. Sites with one shape are one area."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.deferred import sparse
from bayes_rs.engine import graph
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.shapes import neighbour_pairs

EFFECT, SD, SHARE = "spatial_effect", "spatial_sd", "spatial_share"


@functools.lru_cache(maxsize=4)
def _field(pairs: bytes, count: int) -> Any:
    return graph.Field(np.frombuffer(pairs, np.int64).reshape(2, -1), count)


@dataclass(frozen=True, eq=False)
class Areas:
    of_row: np.ndarray
    """Each row's area. The fitted ones are numbered first."""
    shapes: tuple[bytes | None, ...]
    crs: str
    fitted: int
    """How many are fitted."""
    pairs: np.ndarray
    """The neighbours among those."""

    @classmethod
    def from_rows(cls, rows: Rows) -> Areas:
        assert rows.shapes is not None
        site = rows.group if rows.groups else np.arange(len(rows))
        order = np.argsort(~rows.known, kind="stable")
        of_site = pd.Series(rows.shapes[order]).groupby(site[order], sort=False).first()
        # A site that has no shape is an area by itself.
        number, keys = pd.factorize(of_site.where(of_site.notna(), of_site.index.to_series()))
        of_row = number[of_site.index.get_indexer(site)]
        shapes = tuple(key if isinstance(key, bytes) else None for key in keys)
        fitted, pairs = int(of_row[rows.known].max()) + 1, rows.search.neighbours
        pairs_now = neighbour_pairs(shapes[:fitted], rows.crs) if pairs is None else pairs
        return cls(of_row, shapes, rows.crs, fitted, np.array(pairs_now, np.int64))

    @property
    def field(self) -> Any:
        return _field(self.pairs.tobytes(), self.fitted)

    def take(self, which: slice | np.ndarray) -> Areas:
        return replace(self, of_row=self.of_row[which])

    def extended(self, draws: Mapping[str, np.ndarray], rng: np.random.Generator) -> np.ndarray:
        """Return the draws of the effects, with those of any new areas given their neighbours'."""
        from scipy.sparse.csgraph import connected_components
        from scipy.sparse.linalg import splu

        effects, sd = draws[EFFECT], draws[SD]
        if len(self.shapes) == self.fitted:
            return effects
        pairs = neighbour_pairs(self.shapes, self.crs)
        differences = graph.incidence(pairs[:, pairs[1] >= self.fitted], len(self.shapes))
        old, new = differences[:, : self.fitted], differences[:, self.fitted :]
        part = connected_components(new.T @ new)[1]
        is_adrift = ~np.isin(part, part[abs(new).T @ abs(old).sum(axis=1) > 0])
        shocks = sd * rng.standard_normal((new.shape[0], len(sd)))
        shocks /= np.sqrt(np.median(self.field.precisions))
        solver = splu(sparse.csc_array(new.T @ new + sparse.diags_array(1.0 * is_adrift)))
        added = solver.solve(new.T @ (shocks - old @ effects.T))
        added[is_adrift] = sd * rng.standard_normal((is_adrift.sum(), len(sd)))
        return np.hstack([effects, added.T])

    def morans_i(self, values: np.ndarray) -> np.ndarray:
        """Return Moran's I of each row of values by area: about 0 if neighbours are not alike."""
        centred = values - values.mean(axis=-1, keepdims=True)
        products = centred[..., self.pairs[0]] * centred[..., self.pairs[1]]
        return products.mean(axis=-1) / (centred**2).mean(axis=-1)
