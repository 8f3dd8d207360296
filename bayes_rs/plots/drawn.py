"""The numbers that a figure shows, read back from it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import matplotlib.dates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import FillBetweenPolyCollection, LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator


class _Ranges(NamedTuple):
    along: str
    """The axis that their positions are on."""
    table: pd.DataFrame


def drawn_data(figure: Figure) -> pd.DataFrame:
    """A row for each point or bar, with any interval that is drawn through it."""
    tables = []
    for ax in figure.axes:
        panel = ax.get_title("left") or ax.get_ylabel() or ax.get_xlabel()
        for table in _series(ax):
            table.insert(0, "Panel", _plain(panel))
            tables.append(_in_own_terms(table, ax))
    found = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
    order = [
        name for name in ("Panel", "Series", "Name", "X", "Y", "Lower", "Upper") if name in found
    ]
    return found[order]


def _plain(text: object) -> str:
    return "" if str(text).startswith("_") else str(text).replace(r"\$", "$").replace("\n", " ")


def _series(ax: Axes) -> Iterator[pd.DataFrame]:
    ranges = [found for own in ax.collections if (found := _ranges(own)) is not None]
    named = [line.get_xydata() for line in ax.lines if _plain(line.get_label())]
    for line in ax.lines:
        points, label = line.get_xydata(), _plain(line.get_label())
        joins_others = not label and any(np.array_equal(points, own, True) for own in named)
        if joins_others or line.get_transform() != ax.transData:  # the second is of reference
            continue
        table = pd.DataFrame(points, columns=["X", "Y"]).dropna()
        table = table.reset_index(drop=True).assign(Series=label)
        band = next((own for own in ranges if _goes_with(own, table)), None)
        if band is not None and label != "Observed":
            table[["Lower", "Upper"]] = band.table[["Lower", "Upper"]]
            ranges = [other for other in ranges if other is not band]
        yield table
    yield from (own.table for own in ranges)
    for bars in ax.containers:
        sideways = getattr(bars, "orientation", "") == "horizontal"
        points = [
            (bar.get_width(), bar.get_center()[1])
            if sideways
            else (bar.get_center()[0], bar.get_height())
            for bar in bars
        ]
        yield pd.DataFrame(points, columns=["X", "Y"]).assign(Series=_plain(bars.get_label()))


def _goes_with(ranges: _Ranges, points: pd.DataFrame) -> bool:
    own = ranges.table[ranges.along]
    return len(own) == len(points) and np.allclose(own, points[ranges.along], rtol=1e-9)


def _ranges(artist: Any) -> _Ranges | None:
    if isinstance(artist, FillBetweenPolyCollection) and artist.get_paths():
        corners = pd.DataFrame(np.concatenate([path.vertices for path in artist.get_paths()]))
        ends = corners.groupby(0)[1].agg(Lower="min", Upper="max")
        along, table = "X", ends.rename_axis("X").reset_index()
    elif isinstance(artist, LineCollection):
        segments = np.array([own for own in artist.get_segments() if np.shape(own) == (2, 2)])
        if not len(segments):
            return None
        across = int((segments[:, 0, 0] == segments[:, 1, 0]).all())
        along = "X" if across else "Y"
        table = pd.DataFrame(np.sort(segments[:, :, across]), columns=["Lower", "Upper"])
        table[along] = segments[:, 0, 1 - across]
    else:
        return None
    return _Ranges(along, table.assign(Series=_plain(artist.get_label())))


def _in_own_terms(table: pd.DataFrame, ax: Axes) -> pd.DataFrame:
    """With dates for a time axis, and names for rows or for points that have them."""
    if "X" in table and _is_of_dates(ax.xaxis):
        table["X"] = pd.to_datetime(matplotlib.dates.num2date(table["X"].tolist())).tz_localize(
            None
        )
    if "Y" in table and isinstance(ax.yaxis.get_major_locator(), FixedLocator):
        names = [
            _plain(ax.yaxis.get_major_formatter()(place, i))
            for i, place in enumerate(ax.get_yticks())
        ]
        table["Name"] = table.pop("Y").round().map(dict(zip(ax.get_yticks(), names, strict=True)))
    elif points := {
        tuple(own.xy): _plain(own.get_text())
        for own in ax.texts
        if hasattr(own, "xy") and own.get_text()
    }:
        pairs = table.reindex(columns=["X", "Y"]).itertuples(index=False, name=None)
        table["Name"] = [points.get(pair) for pair in pairs]
    return table


def _is_of_dates(axis: Axis) -> bool:
    return isinstance(axis.get_major_locator(), matplotlib.dates.DateLocator)
