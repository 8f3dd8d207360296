"""The look that all plots share, in the colour-blind-safe palette of Okabe and Ito."""

import functools
import io
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib as mpl
import matplotlib.dates
import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from bayes_rs.arguments import checked
from bayes_rs.sampling.summaries import interval
from bayes_rs.tables.axis import TimeAxis

BLUE, ORANGE, GREEN, PINK, SKY, YELLOW = COLOURS = (
    "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#E69F00",
)  # fmt: skip
INK, GREY = "#222222", "#888888"
WIDTH = 8.0
MOST_PANELS = 60

# Matplotlib's settings are global, and studies may run in threads.
_DRAWING = threading.RLock()
_STYLE: Any = {
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#ececec",
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "lines.linewidth": 1.4,
    "xtick.labelsize": 8.5,
    "ytick.labelsize": 8.5,
}


class Figure(matplotlib.figure.Figure):
    """Shows itself in a notebook, and is freed like any object: pyplot does not hold it."""

    def _repr_png_(self) -> bytes:
        return png(self, dpi=90)


def png(figure: matplotlib.figure.Figure, dpi: int) -> bytes:
    stream = io.BytesIO()
    with _DRAWING:
        figure.savefig(stream, format="png", dpi=dpi, metadata={"Software": None})
    return stream.getvalue()


def styled[**P](draw: Callable[P, Figure]) -> Callable[P, Figure]:
    @checked
    @functools.wraps(draw)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> Figure:
        with _DRAWING, mpl.rc_context(_STYLE):
            return draw(*args, **kwargs)

    return wrapped


def text(name: object, most: int = 60) -> str:
    """A user's name as a label: `$` does not start mathematics, and a long name is cut."""
    name = str(name)
    return (name if len(name) <= most else name[: most - 1] + "…").replace("$", r"\$")


def sentence(name: object, most: int = 80) -> str:
    """The same, as a title."""
    label = text(name, most)
    return label[:1].upper() + label[1:]


def canvas(
    rows: int = 1, columns: int = 1, height: float = 3.6, **options: Any
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def panels(names: Sequence[str]) -> tuple[Figure, dict[str, Axes]]:
    """Small multiples, one for each name."""
    if len(names) == 1:
        figure, axes = canvas()
        return figure, {names[0]: axes[0]}
    shown = names[:MOST_PANELS]
    columns = 1 if len(shown) == 2 else 3 if len(shown) <= 9 else 4 if len(shown) <= 24 else 5
    rows = math.ceil(len(shown) / columns)
    height = 0.9 + rows * {1: 2.4, 3: 1.9, 4: 1.5, 5: 1.1}[columns]
    # Fixed margins: fitting them to dozens of axes takes longer than drawing them.
    figure = Figure(figsize=(WIDTH, height))
    margins = {"left": 0.1, "right": 0.98, "top": 1 - 0.6 / height, "bottom": 0.35 / height}
    grid = figure.add_gridspec(
        rows, columns, hspace=0.6 if columns > 1 else 0.3, wspace=0.42, **margins
    )
    found = {name: figure.add_subplot(grid[i]) for i, name in enumerate(shown)}
    for name, ax in found.items():
        ax.set_title(text(name, 22 if columns > 1 else 60), fontsize=8.5, pad=2)
        ax.tick_params(labelsize=7, length=2, pad=1.5)
    if len(shown) < len(names):
        figure.text(0.98, 0.002, f"The first {len(shown)} of {len(names)}", ha="right", size=8)
    return figure, found


def legend(figure: Figure, ax: Axes) -> None:
    handles, labels = ax.get_legend_handles_labels()
    place: Any = "outside upper left" if figure.get_layout_engine() else "upper left"
    figure.legend(handles, labels, loc=place, ncols=min(len(labels), 4))


def band(
    ax: Axes, x: np.ndarray, draws: np.ndarray, colour: str = BLUE, label: str | None = None
) -> None:
    """The median and 95% interval of draws by x."""
    bounds = interval(draws)
    if len(x) == 1:
        ax.vlines(x, bounds["lower"], bounds["upper"], color=colour)
    ax.fill_between(x, bounds["lower"], bounds["upper"], color=colour, alpha=0.2, linewidth=0)
    name = label and f"{label}, with 95% interval"
    ax.plot(x, bounds["median"], color=colour, label=name, marker="o" if len(x) == 1 else None)


def observed(ax: Axes, x: np.ndarray, y: np.ndarray, small: bool = False) -> None:
    size = 1.8 if small or len(x) > 400 else 2.8
    ax.plot(x, y, "o", color=INK, markersize=size, markeredgewidth=0, label="Observed")


def time_axis(ax: Axes, axis: TimeAxis, small: bool = False) -> None:
    if axis.unit != "year":
        locator = matplotlib.dates.AutoDateLocator(
            minticks=2 if small else 4, maxticks=4 if small else 10
        )
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    else:
        ax.xaxis.set_major_locator(
            MaxNLocator(3 if small else 9, integer=True, steps=[1, 2, 5, 10])
        )
        ax.xaxis.set_major_formatter(FuncFormatter(lambda year, _: axis.text(round(year))))
    ax.yaxis.set_major_locator(MaxNLocator(3 if small else 6, steps=[1, 2, 2.5, 5, 10]))
    ax.yaxis.set_major_formatter(FuncFormatter(tick))


def tick(value: float, position: object = None) -> str:
    if abs(value) >= 1e9:
        return f"{value / 1e9:,.6g}bn"
    return f"{value / 1e6:,.6g}M" if abs(value) >= 1e6 else f"{round(value, 12) + 0.0:,.6g}"


def log_scale(ax: Axes, which: str = "y") -> None:
    """A log axis with plain numbers on it."""
    ax.set(**{f"{which}scale": "log"})
    axis, (low, high) = (ax.yaxis, ax.get_ylim()) if which == "y" else (ax.xaxis, ax.get_xlim())
    if high / low < 6:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 1e3 else (1,)))
    axis.set_major_formatter(FuncFormatter(tick))
    axis.set_minor_formatter(NullFormatter())


def dot_rows(
    ax: Axes,
    names: Sequence[object],
    bounds: Any,
    colour: str = BLUE,
    label: str | None = None,
    shift: float = 0.0,
) -> None:
    """A row for each name, first on top, from a table of median, lower and upper."""
    y = np.arange(len(names))
    ax.hlines(y + shift, bounds["lower"], bounds["upper"], color=colour)
    ax.plot(bounds["median"], y + shift, "o", color=colour, markersize=4, label=label)
    ax.set_yticks(y, [text(name, 42) for name in names])
    ax.set_ylim(len(names) - 0.4, -0.6)


def rows_canvas(count: int, columns: int = 1) -> tuple[Figure, list[Axes]]:
    return canvas(1, columns, 1.2 + count * (0.22 if count < 25 else 0.16), sharey=True)


def rank_rows(ax: Axes, names: Sequence[object], table: Any) -> None:
    """The rank intervals of a table that has them."""
    columns = {"median": "rank", "lower": "rank_lower", "upper": "rank_upper"}
    dot_rows(ax, names, {name: table[column] for name, column in columns.items()})
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def label_points(ax: Axes, names: Sequence[str], points: np.ndarray) -> None:
    """Put each name in the nearest place that no other has taken."""
    ax.figure.draw_without_rendering()  # type: ignore[union-attr]
    spots = ax.transData.transform(points) * 72 / ax.figure.dpi
    taken = [(x - 3, x + 3, y) for x, y in spots]
    for name, point, (x, y) in zip(names, points, spots, strict=True):
        width = 4.2 * min(len(name), 20)
        rises = sorted(range(-64, 65, 8), key=abs)
        for dx, dy in ((dx, dy) for dy in rises for dx in (5, -5 - width)):
            if not any(
                a < x + dx + width and x + dx < b and abs(y + dy - c) < 7 for a, b, c in taken
            ):
                break
        taken.append((x + dx, x + dx + width, y + dy))
        line = {"arrowstyle": "-", "color": GREY, "linewidth": 0.4} if abs(dy) > 8 else None
        ax.annotate(
            text(name, 20), point, (dx, dy), textcoords="offset points", size=7.5, va="center",
            arrowprops=line,
        )  # fmt: skip
