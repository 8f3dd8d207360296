"""Maps of zones, segments and junctions. They need no network and no tiles."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter

from bayes_rs.core.fit import Fit
from bayes_rs.errors import DataWarning, InputError, listing, warn
from bayes_rs.presentation import style
from bayes_rs.presentation.context import flat
from bayes_rs.presentation.figures import Figure
from bayes_rs.presentation.style import styled
from bayes_rs.questions.areas.places import names_as_in_the_table, shapes_in_fit
from bayes_rs.questions.checks.counts import has_sites
from bayes_rs.questions.countries.pictures import rate_words
from bayes_rs.questions.countries.ranking import Ranking, rank
from bayes_rs.questions.roads.screening import Screening, screen
from bayes_rs.tables.columns import as_numbers, find_column
from bayes_rs.tables.shapes import geo, geometry_columns, geometry_of, in_metres, shapes_named
from bayes_rs.wording import capitalised

# In metres: a wider map is one of the world.
_WIDE = 1e7
_NO_FIGURE, _PALE = (0.9, 0.9, 0.9, 1.0), 0.4


class _Colouring(NamedTuple):
    values: np.ndarray
    is_clear: np.ndarray | None
    """Which differ clearly from the usual, where the table has intervals."""
    words: str
    palette: str


@styled
def map(subject: Fit | pd.DataFrame, shapes: Any = None, column: str | None = None) -> Figure:
    """Map a fit's sites, or any table by group. Colours are pale where a difference is not clear.

    A site differs clearly if the interval of its excess leaves out 0, and a ranked group if its
    interval leaves out the median group's figure, or for progress 0.

    Args:
        subject: A fit; or a table whose index or first column of names has the groups.
        shapes: A GeoDataFrame with a column of those names. By default, the subject's own shapes.
        column: What to colour by. Of sites, "excess" (the default), "expected" or "rank".

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> town = brs.load_dataset("town_simulated")
        >>> figure = brs.plots.map(town, column="population")
    """
    if isinstance(shapes, str) and column is None:
        shapes, column = None, shapes
    if isinstance(subject, Fit):
        table = screen(subject) if has_sites(subject) else rank(subject)
        geometry = shapes_in_fit(subject, table.index) if shapes is None else None
        table = table.set_axis(names_as_in_the_table(subject, table.index))
    else:
        table, geometry = subject, geometry_of(subject)
    names = _names(table, shapes)
    geometry = geometry if shapes is None else shapes_named(names, shapes)
    if geometry is None:
        geo()
        raise InputError("A map needs `shapes`: a GeoDataFrame with a column of the groups' names.")
    geometry = geometry.reset_index(drop=True)
    if geometry.dropna().to_wkb().duplicated().any() and not Screening.made(table):
        raise InputError("A map needs one row for each shape. Choose one period of the table.")
    if (lost := geometry.isna().to_numpy()).any():
        warn(f"The map has no shape for {listing(names[lost])}.", DataWarning)
    ground = geometry if shapes is None else geometry_of(shapes)
    return _drawn(geometry, ground, names, _colouring(table, column))


def _names(table: pd.DataFrame, shapes: Any = None) -> pd.Series:
    """Return what names each row: the index or a column, at best one that the shapes have too."""
    columns = flat(table.drop(columns=geometry_columns(table)))
    naming = [x for _, x in columns.items() if x.dtype.kind not in "fbM"]
    is_by_name = not any(table.index.names) and table.index.dtype.kind != "i"
    naming = sorted(
        naming, key=lambda x: (not x.is_unique, shapes is not None and x.name not in shapes)
    )
    return pd.Series(table.index) if is_by_name or not naming else naming[0]


def _colouring(table: pd.DataFrame, column: str | None) -> _Colouring:
    labels, factor = style.labels(), 1.0
    column = column or next((name for name in ("excess", "median") if name in table), None)
    if column is None:
        raise InputError("Name the `column` to map.")
    values = as_numbers(find_column(table, column), lambda odd: listing(_names(table)[odd]))
    words, usual, palette = labels.title(column), None, "viridis_r"
    bounds = [f"{column}_lower", f"{column}_upper"]
    bounds = ["lower", "upper"] if column in ("median", "mean") else bounds
    if Screening.made(table):
        bounds, usual = ["excess_lower", "excess_upper"], 0.0
        name, (measure, _, rate) = labels.name(table.attrs["subject"]), column.partition("_")
        per = f", per unit of {labels.name(table.attrs['per'])}" if rate else ", in all periods"
        of_sites = {
            "excess": f"{name} beyond those of similar sites",
            "expected": f"expected {name}",
        }
        words = of_sites[measure] + per if measure in of_sites and rate in ("", "rate") else words
        if column == "rank":
            words, palette = "rank (1 is the worst)", "viridis"
    elif Ranking.made(table):
        ranking, bounds = Ranking.from_table(table), ["lower", "upper"]
        usual = 0.0 if ranking.kind == "progress" else table["median"].median()
        if column in ("median", "observed") and ranking.kind == "progress":
            words = f"change since {ranking.since} (%)"
        elif column in ("median", "observed") and ranking.kind == "standing":
            factor, words = rate_words(ranking, labels)
        words = "rank (1 is the best)" if column == "rank" else words
    if np.nanmin(values) < 0:
        palette = "RdBu_r"
    is_clear = None
    if set(bounds) <= set(table):
        usual = np.nanmedian(values) * (palette != "RdBu_r") if usual is None else usual
        is_clear = ((table[bounds[0]] > usual) | (table[bounds[1]] < usual)).to_numpy()
    return _Colouring(factor * values, is_clear, capitalised(words), palette)


def _drawn(geometry: Any, ground: Any, names: pd.Series, colouring: _Colouring) -> Figure:
    values, is_clear, words, palette = colouring
    if ground.crs and ground.crs.is_geographic:
        near = in_metres(ground)
        is_wide = not np.ptp(near.total_bounds[::2]) < _WIDE
        ground = ground.to_crs("EPSG:8857") if is_wide else near  # Equal Earth
        geometry = geometry.to_crs(ground.crs)
    west, south, east, north = ground.total_bounds
    shape = np.clip((north - south) / (east - west or 1), 0.3, 1)
    figure, (ax,) = style.canvas(height=0.8 + 6.5 * shape)

    # A few extreme sites would leave all the others one colour, so the scale ends short of them.
    tail = 0.01 if len(values) > 50 else 0.0
    low, high = np.nanquantile(values, [tail, 1 - tail])
    if low == high:  # as for rare events
        low, high = np.nanmin(values), max(np.nanmax(values), np.nanmin(values) + 1e-9)
    if palette == "RdBu_r":
        low, high = -max(-low, high), max(-low, high)
    scale = ScalarMappable(Normalize(low, high), palette)
    colours = scale.to_rgba(values)
    clear = np.ones(len(values), bool) if is_clear is None else is_clear
    colours[~clear, :3] = 1 - _PALE * (1 - colours[~clear, :3])
    _paint(ax, ground, np.tile(_NO_FIGURE, (len(ground), 1)), False)
    for strong in (False, True):
        chosen = (clear == strong) & ~np.isnan(values)
        _paint(ax, geometry[chosen], colours[chosen], strong and is_clear is not None)
    ax.set_axis_off()
    ax.set_aspect("equal")
    ends = ["neither", "min", "max", "both"]
    extend = ends[int(np.nanmin(values) < low) + 2 * int(np.nanmax(values) > high)]
    bar = figure.colorbar(scale, ax=ax, shrink=0.7, extend=extend, format=FuncFormatter(style.tick))
    bar.set_label(style.wrapped(words, 44))
    if is_clear is not None:
        colour = scale.to_rgba(np.array([high]))[0, :3]
        keys = [
            Patch(facecolor=tuple(colour), edgecolor=style.INK, label="Clearly differs"),
            Patch(facecolor=tuple(1 - _PALE * (1 - colour)), label="Pale: no clear difference"),
        ]
        ax.legend(handles=keys, loc="upper left", bbox_to_anchor=(0, 0), ncols=2)
    series = "" if is_clear is None else np.where(is_clear, "Clear", "Not clear")
    layer = pd.DataFrame({"Series": series, "Name": style.groups(list(names)), "X": values})
    getattr(figure, "layers", []).append((ax, layer))
    return figure


def _paint(ax: Axes, shapes: Any, colours: np.ndarray, outlined: bool) -> None:
    """Draw zones, then lines, then points. Those that are outlined stand out from the others."""
    dimensions = geo("shapely").get_dimensions(shapes.where(~shapes.is_empty).array)
    edge = style.INK if outlined else "#b8b8b8"
    looks: dict[int, dict[str, Any]] = {
        2: {"edgecolor": edge, "linewidth": 0.5 if outlined else 0.2},
        1: {"linewidth": 2.8 if outlined else 1.5},
        0: {"edgecolor": edge, "linewidth": 0.5, "markersize": 40 if outlined else 20},
    }
    for dimension, look in looks.items():
        if (chosen := dimensions == dimension).any():
            if dimension == 1:  # a pale line needs a darker one beneath it, to be seen at all
                shapes[chosen].plot(ax=ax, color=edge, linewidth=look["linewidth"] + 0.8)
            shapes[chosen].plot(ax=ax, color=colours[chosen], **look)
