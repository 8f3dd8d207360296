"""A plot is drawn from tables, which the figure keeps. They are its sheet in a workbook."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

type Mark = Literal["line", "steps", "points", "stems", "bars", "rows", "row_bars"]

COLUMNS = ("Panel", "Series", "Name", "From", "X", "Y", "Lower", "Upper", "Left", "Right")


def draw(
    ax: Axes,
    mark: Mark,
    columns: Mapping[str, Any],
    series: str = "",
    colour: str = "black",
    *,
    in_legend: bool = True,
    interval_look: Mapping[str, Any] | None = None,
    shift: float = 0.0,
    **look: Any,
) -> None:
    """One series, from its table.

    That has `X` and `Y`, with `Lower` and `Upper` for an interval of Y, and `Left` and `Right` for
    one of X. With no `Y`, only the interval is drawn. Rows have a `Name` in place of `Y`, and lie
    one under another, each moved by `shift`; their `Lower` and `Upper` are of X, and a bar
    may be `From` a value other than 0.
    """
    table = pd.DataFrame(
        {key: np.asarray(own) if np.ndim(own) else own for key, own in columns.items()}
    )
    getattr(ax.figure, "layers", []).append((ax, table.assign(Series=plain(series))))
    x: Any = table["X"].to_numpy()
    y: Any = table["Y"].to_numpy() if "Y" in table else None
    label, spread = (
        series if in_legend and series else None,
        {"color": colour, **(interval_look or {})},
    )
    if mark in ("rows", "row_bars"):
        y = np.arange(len(table)) + shift
        table = table.rename(columns={"Lower": "Left", "Upper": "Right"})
    if "Left" in table:
        ax.hlines(y, table["Left"], table["Right"], zorder=1.5, **spread)
    if "Lower" in table:
        spread["label"] = label if y is None else None
        if mark in ("line", "steps") and len(table) > 1:
            shading: Any = {
                "alpha": 0.2,
                "linewidth": 0,
                "step": "post" if mark == "steps" else None,
            }
            ax.fill_between(x, table["Lower"], table["Upper"], **(shading | spread))
        else:
            ax.vlines(x, table["Lower"], table["Upper"], **spread)
    if y is None:
        return
    look |= {"color": colour, "label": label}
    if mark == "bars":
        ax.bar(x, y, **look)
    elif mark == "row_bars":
        ax.barh(y, x - np.asarray(table.get("From", 0)), left=table.get("From", 0), **look)
    elif mark == "stems":
        ax.vlines(x, 0, y, **look)
    elif mark in ("points", "rows") or len(table) == 1:
        dots: Any = {"marker": "o", "markersize": 4, "linestyle": "none"}
        ax.plot(x, y, **(dots | look))
    else:
        ax.plot(x, y, drawstyle="steps-post" if mark == "steps" else "default", **look)


def estimates(bounds: Any, along: Literal["X", "Y"] = "Y") -> dict[str, Any]:
    """The columns for a table of median, lower and upper."""
    return {along: bounds["median"], "Lower": bounds["lower"], "Upper": bounds["upper"]}


def plain(words: str) -> str:
    """As they were before they were made safe for matplotlib."""
    return words.replace(r"\$", "$").replace("\n", " ")
