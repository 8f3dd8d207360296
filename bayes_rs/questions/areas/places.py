"""A fit's results on its shapes, and how alike its neighbours' residuals are."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.core.family import group_column
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.inference import blocks
from bayes_rs.errors import InputError
from bayes_rs.questions.checks.counts import has_sites, site_predictor
from bayes_rs.questions.roads.sites import site_starts
from bayes_rs.tables.shapes import geo, geometry_columns, shapes_named
from bayes_rs.tables.totals import add_up, sums_into

_DRAWS = 100


def shapes_in_fit(fit: Fit, names: pd.Index) -> Any:
    """Return the shapes of a fit's sites or groups, or None if its table has none for them."""
    rows, table = inference_of(fit).rows, inference_of(fit).table
    sites = pd.Index(rows.groups) if rows.groups else rows.index
    if rows.shapes is not None and sites.is_unique and names.isin(sites).all():
        shapes = geo().GeoSeries.from_wkb(rows.shapes[site_starts(rows)], crs=rows.crs or None)
        return shapes.iloc[sites.get_indexer(names)].reset_index(drop=True)
    if not (rows.groups and (columns := geometry_columns(table))):
        return None
    each = geo().GeoDataFrame(geometry=table[columns[0]].array[rows.position])
    for of_group in (dict(zip(sites, sites, strict=True)), *rows.group_parts.values()):
        if not names.isin(list(of_group.values())).all():
            continue
        each["name"] = np.array([of_group[name] for name in rows.groups])[rows.group]
        distinct = each[~pd.DataFrame({0: each["name"], 1: each.geometry.to_wkb()}).duplicated()]
        # Road users, unlike regions, share their shapes, and so are no places.
        if distinct.geometry.dropna().to_wkb().is_unique:
            return shapes_named(names.rename("name"), distinct)
    return None


def names_as_in_the_table(fit: Fit, names: pd.Index) -> pd.Index:
    """Return the names of groups, called after the column of the fit's table that has them."""
    rows, group = inference_of(fit).rows, group_column(fit.model)
    columns = (key for key, x in rows.group_parts.items() if names.isin(list(x.values())).all())
    return names.rename(next(columns, group if isinstance(group, str) else None))


def require_shapes_of_groups(fit: Fit, shapes: pd.DataFrame) -> None:
    """Refuse shapes unless they have the names in one of the fit's columns of groups."""
    rows, refusals = inference_of(fit).rows, []
    for names in [tuple(x.values()) for x in rows.group_parts.values()] or [rows.groups]:
        try:
            shapes_named(names_as_in_the_table(fit, pd.Index(names).unique()), shapes)
            return
        except InputError as error:
            refusals.append(error)
    raise refusals[0]


class Likeness(NamedTuple):
    """Moran's I of the areas' residuals."""

    of_terms: float
    """About what the regressors predict."""
    left: float
    """About the whole model, with any spatial effect."""
    limit: float
    """The most that chance gives, at the 1% level."""


def likeness_of_neighbours(fit: Fit) -> Likeness | None:
    """Return None unless the fit is of sites that have neighbours.

    Each draw has residuals of its own, as those about the mean of a spatial effect alternate.
    """
    inference = inference_of(fit)
    if not has_sites(fit) or not (areas := fit.model.areas(inference.rows)):
        return None
    predictor, into = site_predictor(fit), sums_into(areas.of_row)
    observed = add_up(inference.rows.outcome, into)

    def morans_i(dist: Any) -> np.ndarray:
        spread = np.mean(np.exp(dist.variance) * (1 + dist.dispersion) - 1) + 1e-9
        # On this scale a negative binomial count has the same variance, whatever its mean.
        counts = observed, add_up(dist.mean, into)
        seen, expected = (np.arcsinh(np.sqrt(spread * (x + 0.25))) for x in counts)
        return areas.morans_i(seen - expected)

    each = [
        [morans_i(predictor.at_similar_sites(block)), morans_i(predictor.distribution(block))]
        for block in blocks(inference.draws(_DRAWS), len(inference.rows))
    ]
    of_terms, left = np.concatenate(each, axis=1).mean(axis=1)
    return Likeness(of_terms, left, 2.33 / np.sqrt(areas.pairs.shape[1]))
