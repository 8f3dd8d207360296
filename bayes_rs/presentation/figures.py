"""The figure that every plot returns. It keeps the tables that it is drawn from."""

import io
import sys
import threading
import warnings
from collections.abc import Mapping
from typing import Any, Literal

import matplotlib as mpl
import matplotlib.figure
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg

# Matplotlib's settings are global, and studies may run in threads.
DRAWING = threading.RLock()
_MOST_UNSEEN = 10
_NO_METADATA: Any = {"Software": None}


class Figure(matplotlib.figure.Figure):
    """A matplotlib Figure that keeps the numbers that it was drawn from."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.layers: list[tuple[Axes, pd.DataFrame]] = []

    def table(self) -> pd.DataFrame:
        """Return what the figure is drawn from: a row for each point or bar, with any interval."""
        table = pd.concat(
            layer.assign(Panel=plain(ax.get_title("left") or ax.get_ylabel() or ax.get_xlabel()))
            for ax, layer in self.layers
        )
        drawn = table["X"].notna() & table.filter(["Y", "Lower", "Name"]).notna().any(axis=1)
        return table[drawn].filter(COLUMNS).reset_index(drop=True)

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        with DRAWING:
            self.savefig(stream, format="png", dpi=90, metadata=_NO_METADATA)
        return stream.getvalue()

    def _ipython_display_(self) -> None:
        """Show the figure in a notebook, and stop pyplot from showing it again."""
        from IPython.display import display

        display({"image/png": self._repr_png_(), "text/plain": repr(self)}, raw=True)
        if _awaits_the_cells_end(self):
            sys.modules["matplotlib.pyplot"].close(self)


def png(figure: Figure, dpi: int) -> bytes:
    """Return a finished figure as a PNG.

    This draws it once, where `savefig` would draw it twice.
    """
    stream = io.BytesIO()
    with DRAWING:
        for axis in (axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)):
            if not axis.get_label_text():  # or every tick is measured again, to place it
                axis.set_label_coords(0.5, 0.5)
        figure.set_dpi(dpi)
        FigureCanvasAgg(figure).print_png(stream, metadata=_NO_METADATA)
    return stream.getvalue()


def give_to_pyplot(figure: Figure) -> None:
    """Register a figure with pyplot, so that `plt.show()` and notebooks show it."""
    if threading.current_thread() is not threading.main_thread():  # no window may be made there
        return
    from matplotlib import pyplot
    from matplotlib.backends import BackendFilter, backend_registry

    if mpl.get_backend().lower() in backend_registry.list_builtin(BackendFilter.NON_INTERACTIVE):
        # Nothing will be shown, so a script that saves hundreds need not hold them all.
        held = [pyplot.figure(number) for number in pyplot.get_fignums()]
        for earlier in [other for other in held if isinstance(other, Figure)][:-_MOST_UNSEEN]:
            pyplot.close(earlier)
    with warnings.catch_warnings():  # a plot for each of 30 countries is no mistake
        warnings.filterwarnings("ignore", r"More than \d+ figures")
        pyplot.figure(FigureClass=lambda *_, **__: figure)  # type: ignore[arg-type]


def show_only_once(figure: Any) -> None:
    """Stop a notebook from showing twice a user's figure that a plot has drawn in."""

    def show() -> None:
        from IPython.display import display

        del figure._ipython_display_
        display(figure)
        sys.modules["matplotlib.pyplot"].close(figure)

    if not isinstance(figure, Figure) and _awaits_the_cells_end(figure):
        figure._ipython_display_ = show


def _awaits_the_cells_end(figure: matplotlib.figure.Figure) -> bool:
    return figure.canvas.manager is not None and "inline" in mpl.get_backend()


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
    """Draw one series from a table of its columns, and keep that table on the figure.

    It has `X` and `Y`, with `Lower` and `Upper` for an interval of Y, and `Left` and `Right` for
    one of X. With no `Y`, only the interval is drawn. Rows have a `Name` in place of `Y`, and lie
    one under another, each moved by `shift`; their `Lower` and `Upper` are of X, and a bar
    may be `From` a value other than 0.
    """
    table = pd.DataFrame(
        {key: np.asarray(values) if np.ndim(values) else values for key, values in columns.items()}
    )
    getattr(ax.figure, "layers", []).append((ax, table.assign(Series=plain(series))))
    x: Any = table["X"].to_numpy()
    y: Any = table["Y"].to_numpy() if "Y" in table else None
    label = series if in_legend and series else None
    spread = {"color": colour, **(interval_look or {})}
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
    """Return the columns for a table of median, lower and upper."""
    return {along: bounds["median"], "Lower": bounds["lower"], "Upper": bounds["upper"]}


def plain(words: str) -> str:
    """Return words as they were before they were made safe for matplotlib."""
    return words.replace(r"\$", "$").replace("\n", " ")
