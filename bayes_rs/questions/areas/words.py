"""A report's maps, and what it says of neighbours."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pandas as pd

from bayes_rs.core.findings import judged
from bayes_rs.core.results import Result
from bayes_rs.errors import InputError
from bayes_rs.presentation.context import Context
from bayes_rs.presentation.section import Priority, Section, Statement
from bayes_rs.questions.areas import pictures as plots
from bayes_rs.questions.areas.places import (
    likeness_of_neighbours,
    names_as_in_the_table,
    shapes_in_fit,
)
from bayes_rs.questions.countries.ranking import Ranking
from bayes_rs.questions.roads.screening import Screening
from bayes_rs.tables.shapes import geo, shapes_named
from bayes_rs.wording import estimate

# A smaller Moran's I changes no interval by much, however clear it is.
_LEAST_LIKENESS = 0.05


def neighbours_sections(context: Context) -> Iterator[Section]:
    """Yield a section on how alike neighbours are, for a fit of sites that have shapes."""
    if not (likeness := likeness_of_neighbours(context.fit)):
        return
    findings, passed = [], likeness.left <= max(likeness.limit, _LEAST_LIKENESS)
    morans_i = f"Moran's I of what is left is {round(likeness.left, 2) + 0.0:.2f}"
    if (share := context.inference.draws().get("spatial_share")) is not None:
        sentence = (
            f"Of the variation between the {context.groups_word} that the terms do not explain, "
            f"{estimate(100 * share, '%')} is spatial: it is shared with neighbours."
        )
        technical = f"{morans_i}, and would be {likeness.of_terms:.2f} without that part."
        findings.append(Statement(sentence, technical=technical))
    check = judged(
        "Neighbours",
        passed,
        f"Neighbours' residuals are {'no ' * bool(passed)}more alike than others': {morans_i}.",
        "the intervals of the effects, which are too narrow",
        "Look for a regressor that they share." if findings else "Leave `spatial` at its default.",
        gist="Neighbouring places are alike in a way that the model misses.",
    )
    yield Section("the neighbours", Priority.TREND, findings, checks=[check])


def with_map(section: Section, result: Result, context: Context) -> Section:
    """Return the section of a screening or a ranking, with its map first if there are shapes."""
    if not (section.pictures and isinstance(result, Screening | Ranking)):
        return section
    if (shapes := _shapes_of(result, context)) is None:
        return section
    table, column = result.as_table(), None
    if isinstance(result, Screening):
        column = f"{result.by}_rate" if result.per else result.by
        title = f"Map of the {context.groups_word}"
    else:
        title = f"Map of the {'progress' if result.kind == 'progress' else 'ranking'}"
    table = table.set_axis(names_as_in_the_table(context.fit, table.index))
    table = table.assign(geometry=shapes.array) if context.shapes is None else table
    caption = "Full colours with an outline are where the difference is clear."
    picture = context.picture(title, caption, plots.map, table, context.shapes, column)
    return replace(section, pictures=[picture, *section.pictures])


def _shapes_of(result: Screening | Ranking, context: Context) -> Any:
    """Return the shape of each row of a result, or None where it is not of places."""
    if isinstance(result, Screening) and result.window:
        return None
    if context.shapes is None:
        return shapes_in_fit(context.fit, result.frame.index)
    try:
        return shapes_named(names_as_in_the_table(context.fit, result.frame.index), context.shapes)
    except InputError:  # as for a ranking of road users, beside one of regions
        return None


def as_geojson(result: Screening, context: Context) -> bytes | None:
    """Return a screening with its shapes in degrees, for a GIS."""
    if (shapes := _shapes_of(result, context)) is None:
        return None
    table = geo().GeoDataFrame(pd.DataFrame(result.frame.reset_index()), geometry=shapes.array)
    return table.to_json(drop_id=True, to_wgs84=bool(shapes.crs), default=str).encode()
