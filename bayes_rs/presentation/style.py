"""The look that all plots share, in the colour-blind-safe palette of Okabe and Ito."""

import contextlib
import contextvars
import functools
import inspect
import math
import re
import textwrap
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, Literal

import matplotlib as mpl
import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.text import Text
from matplotlib.ticker import (
    FuncFormatter,
    LogLocator,
    MaxNLocator,
    NullFormatter,
)

from bayes_rs.arguments import checked
from bayes_rs.core.family import group_column
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.engine.sampling.trace import interval
from bayes_rs.errors import InputError
from bayes_rs.presentation.figures import (
    DRAWING,
    Figure,
    draw,
    estimates,
    give_to_pyplot,
    show_only_once,
)
from bayes_rs.presentation.labels import Labels
from bayes_rs.presentation.lettering import drawable, shortened
from bayes_rs.tables.axis import TimeAxis
from bayes_rs.tables.names import find_name
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import number

type Group = str | int | None

BLUE, ORANGE, GREEN, PINK, SKY, YELLOW = COLOURS = (
    "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#E69F00",
)  # fmt: skip
INK, GREY = "#222222", "#888888"
WIDTH = 8.0
MOST_PANELS = 60
# A point is off the scale if it lies beyond most others by so many times their range.
_FAR = 5

_AS_WRITTEN = Labels(readable=False)
_LABELS = contextvars.ContextVar[Labels | None]("labels", default=None)
_AX = contextvars.ContextVar[Any]("ax", default=None)
_SHARED = """
    labels: Words for columns, terms and groups.
    ax: The matplotlib Axes to draw in, if the plot has one panel."""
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


def labels() -> Labels:
    """Return the labels of the plot that is being drawn."""
    return _LABELS.get() or _AS_WRITTEN


@contextlib.contextmanager
def _holding(variable: contextvars.ContextVar, value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def labelled(chosen: Labels) -> contextlib.AbstractContextManager[None]:
    """Give these labels to the plots that are drawn meanwhile, as those of a report are."""
    return _holding(_LABELS, chosen)


def styled[**P](plot: Callable[P, Figure]) -> Callable[P, Figure]:
    """Give a plot the shared look, and the arguments `labels` and `ax`."""
    checking = checked(plot)

    @functools.wraps(plot)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> Figure:
        given: Any = kwargs.pop("labels", None)
        ax = kwargs.pop("ax", _AX.get())
        if not isinstance(ax, Axes | None):
            raise InputError(f"`ax` must be one matplotlib Axes, not a {type(ax).__name__}.")
        chosen = labels() if given is None else Labels.from_words(given)
        by_the_user = _LABELS.get() is None
        for fit in (first for first in args[:1] if given is not None and isinstance(first, Fit)):
            chosen = Labels.from_words(
                given, inference_of(fit).rows.groups, group_column(fit.model)
            )
        with DRAWING, mpl.rc_context(_STYLE), labelled(chosen), _holding(_AX, ax):
            usual_fonts = list(mpl.rcParams["font.family"])
            figure = checking(*args, **kwargs)
            if mpl.rcParams["font.family"] != usual_fonts:  # some name has needed another
                for words in figure.findobj(Text):
                    words.set_fontfamily(mpl.rcParams["font.family"])
        if by_the_user:
            (give_to_pyplot if ax is None else show_only_once)(figure)
        return figure

    wrapped.__doc__ = (inspect.getdoc(plot) or "").replace("\n\nReturns:", f"{_SHARED}\n\nReturns:")
    signature = inspect.signature(plot)
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None)
        for name in ("labels", "ax")
    ]
    wrapped.__signature__ = signature.replace(parameters=[*signature.parameters.values(), *added])  # type: ignore[attr-defined]
    return wrapped


def look_of(place: int) -> tuple[str, str]:
    """Return a colour and a marker. No two of the first 56 series have both the same."""
    return (*COLOURS, INK)[place % 7], "osD^vPX*"[place % 8]


def text(words: object, most: int = 90) -> str:
    """Return a user's words fit for a plot: cut if long, and with no `$` taken for mathematics."""
    return texts([words], most)[0]


def texts(names: Sequence[object], most: int) -> list[str]:
    """Return names as `text` does, cut in such places that those which differ still do."""
    return [drawable(name).replace("$", r"\$") for name in shortened(list(map(str, names)), most)]


def wrapped(words: object, width: int, lines: int = 2) -> str:
    return text("\n".join(textwrap.wrap(str(words), width, max_lines=lines, placeholder="…")), 999)


def title(key: object, width: int = 90) -> str:
    """Return a column or a term, with its unit, for an axis."""
    return wrapped(labels().title(key), width, 3)


def name(key: object) -> str:
    """Return the words for a column or a term without its unit, for use within a phrase."""
    return text(labels().name(key), 50)


def groups(keys: Sequence[object]) -> list[str]:
    return [labels().group(key) for key in keys]


def is_focus(words: object) -> bool:
    """Return whether a row's or a point's name is that of the group in focus."""
    focus = labels().focus
    return focus is not None and bool(
        re.fullmatch(rf"{re.escape(labels().group(focus))}(, [^,]*\d| ?\*)*", str(words))
    )


def canvas(
    rows: int = 1, columns: int = 1, height: float = 3.6, **options: Any
) -> tuple[Figure, list[Axes]]:
    if (given := _AX.get()) is not None:
        _refuse_several(rows * columns)
        return given.get_figure(root=True), [given]
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def has_one_ax() -> bool:
    """Return whether the user gave the Axes to draw in."""
    return _AX.get() is not None


def _refuse_several(count: int) -> None:
    if count > 1 and has_one_ax():
        raise InputError(
            f"This plot has {count} panels, so it does not fit in one `ax`. Leave `ax` out; or if "
            "the panels are groups, choose one with `group`."
        )


def panels(names: Sequence[str], of_groups: bool) -> tuple[Figure, dict[str, Axes]]:
    """Return a figure of small multiples, with one panel for each name."""
    if len(names) == 1:
        figure, axes = canvas()
        axes[0].set_title(text(labels().group(names[0])) if of_groups else "")
        return figure, {names[0]: axes[0]}
    _refuse_several(len(names))
    shown = list(names[:MOST_PANELS])
    if labels().focus in names[MOST_PANELS:]:
        shown[-1] = str(labels().focus)
    columns = 1 if len(shown) == 2 else 3 if len(shown) <= 9 else 4 if len(shown) <= 24 else 5
    rows = math.ceil(len(shown) / columns)
    height = 0.9 + rows * {1: 2.4, 3: 1.9, 4: 1.5, 5: 1.1}[columns]
    # Fixed margins: fitting them to dozens of axes takes longer than drawing them.
    figure = Figure(figsize=(WIDTH, height))
    margins = {"left": 0.1, "right": 0.98, "top": 1 - 0.6 / height, "bottom": 0.35 / height}
    grid = figure.add_gridspec(
        rows, columns, hspace=0.6 if columns > 1 else 0.3, wspace=0.42, **margins
    )
    by_name = {key: figure.add_subplot(grid[i]) for i, key in enumerate(shown)}
    titles = [labels().group(key) if of_groups else labels().title(key) for key in shown]
    cut = texts(titles, {1: 90, 3: 30, 4: 22, 5: 17}[columns])
    for ax, words, short in zip(by_name.values(), titles, cut, strict=True):
        look: Any = {"weight": "bold", "color": ORANGE} if is_focus(words) else {}
        ax.set_title(short, fontsize=8.5, y=1, pad=2, **look)
        ax.tick_params(labelsize=7, length=2, pad=1.5)
    if len(shown) < len(names):
        figure.text(0.98, 0.002, f"{len(shown)} of {len(names)}", ha="right", size=8)
    return figure, by_name


def chosen_series(rows: Rows, group: object) -> dict[str, np.ndarray]:
    """Return the row numbers of every series, or of one group's."""
    series = rows.series()
    if group is None:
        return series
    if not rows.groups:
        raise InputError("`group` needs a model that has groups.")
    name = str(find_name(str(group), rows.groups, "group"))
    return {name: series[name]}


def shared_title(figure: Figure, axes: Collection[Axes], key: object) -> None:
    """Name the vertical axis of all the panels."""
    if len(axes) == 1:
        next(iter(axes)).set_ylabel(title(key, 50))
    else:
        figure.supylabel(title(key, 50), fontsize=9.5)


def legend(figure: Figure, ax: Axes) -> None:
    handles, words = ax.get_legend_handles_labels()
    if has_one_ax():
        ax.legend(handles, words)
        return
    place: Any = "outside upper left" if figure.get_layout_engine() else "upper left"
    across = min(len(words), 4, max(130 // (max(map(len, words), default=0) + 8), 1))
    figure.legend(handles, words, loc=place, ncols=max(across, 1))


def band(
    ax: Axes, x: np.ndarray, draws: np.ndarray, colour: str = BLUE, label: str | None = None
) -> None:
    """Draw the median and 95% interval of draws by x."""
    series = f"{label}, with 95% interval" if label else ""
    draw(ax, "line", {"X": x, **estimates(interval(draws))}, series, colour)


def observed(ax: Axes, x: np.ndarray, y: np.ndarray, small: bool = False) -> None:
    size = 1.8 if small or len(x) > 400 else 2.8
    draw(ax, "points", {"X": x, "Y": y}, "Observed", INK, markersize=size, markeredgewidth=0)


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
    """Make an axis logarithmic, with plain numbers on it."""
    ax.set(**{f"{which}scale": "log"})
    axis, (low, high) = (ax.yaxis, ax.get_ylim()) if which == "y" else (ax.xaxis, ax.get_xlim())
    if high / low < 6:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(
            LogLocator(
                subs=(1, 2, 5) if high / low < 60 else (1, 3) if high / low < 500 else (1,),
                numticks=20 if high / low < 500 else 5,
            )
        )
    axis.set_major_formatter(FuncFormatter(tick))
    axis.set_minor_formatter(NullFormatter())


def dot_rows(
    ax: Axes,
    names: Sequence[object],
    bounds: Any,
    colour: str = BLUE,
    label: str | None = None,
    shift: float = 0.0,
    marker: str = "o",
) -> None:
    """Draw a row for each name, first on top, from a table of median, lower and upper."""
    columns = {"Name": names, **estimates(bounds, "X")}
    draw(ax, "rows", columns, label or "", colour, shift=shift, marker=marker)
    name_rows(ax, names)


def crosses(ax: Axes, names: Sequence[str], x: Any, y: Any, label: str = "") -> None:
    """Draw a point for each name, from two tables of median, lower and upper."""
    columns = {"Name": names, "X": x["median"], "Left": x["lower"], "Right": x["upper"]}
    thin = {"color": SKY, "linewidth": 0.75}
    draw(ax, "points", columns | estimates(y), label, BLUE, interval_look=thin)


def name_rows(ax: Axes, names: Sequence[object]) -> None:
    longest = 56 if len(ax.figure.axes) == 1 else 32
    ax.set_yticks(range(len(names)), texts(names, longest))
    ax.set_ylim(len(names) - 0.4, -0.6)
    for i in (i for i, words in enumerate(names) if is_focus(words)):
        ax.axhspan(i - 0.5, i + 0.5, color=YELLOW, alpha=0.25, linewidth=0, zorder=0)
        for label in ax.get_yticklabels()[i : i + 1]:
            label.set_fontweight("bold")


def rows_canvas(count: int, columns: int = 1) -> tuple[Figure, list[Axes]]:
    return canvas(1, columns, 1.2 + count * (0.22 if count < 25 else 0.16), sharey=True)


def cut_at_outliers(
    ax: Axes, names: Sequence[str], points: np.ndarray, bounds: Any, along: Literal["x", "y"]
) -> None:
    """End an axis short of the few points that would squeeze all the others into a corner.

    Each of those is marked at the edge, with its figure. `bounds` has their median, lower and
    upper, and `points` their places.
    """
    middle = np.asarray(bounds["median"], float)
    if np.count_nonzero(~np.isnan(middle)) < 5:
        return
    low, high = np.nanquantile(middle, [0.2, 0.8], method="nearest")
    reach = max(high - low, np.nanmedian(bounds["upper"] - bounds["lower"]))
    is_far = (middle > high + _FAR * reach) | (middle < low - _FAR * reach)
    if not (reach and is_far.any()):
        return
    others = np.array([bounds["lower"], bounds["upper"]], float)[:, ~is_far]
    ends = np.clip([np.nanmin(others), np.nanmax(others)], low - _FAR * reach, high + _FAR * reach)
    ends += np.ptp(ends) * np.array([-0.08, 0.08])
    ax.set(**{f"{along}lim": tuple(ends)})
    for i in np.flatnonzero(is_far).tolist():
        is_high, place = int(middle[i] > high), points[i].astype(float)
        place["xy".index(along)] = ends[is_high]
        ax.plot(*place, {"x": "<>", "y": "v^"}[along][is_high], color=ORANGE, clip_on=False)
        on_left = place[0] > np.mean(ax.get_xlim())
        ax.annotate(
            f"{text(names[i], 24)} {number(middle[i])}".strip(), tuple(place),
            (-7 if on_left else 7, 0), textcoords="offset points", size=7.5, color=ORANGE,
            ha="right" if on_left else "left", va="center", backgroundcolor="white",
        )  # fmt: skip


def rank_rows(ax: Axes, names: Sequence[object], table: Any) -> None:
    """Draw the rank intervals of a table that has them."""
    columns = {"median": "rank", "lower": "rank_lower", "upper": "rank_upper"}
    dot_rows(ax, names, {name: table[column] for name, column in columns.items()})
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def label_points(ax: Axes, names: Sequence[str], points: np.ndarray) -> None:
    """Put each name in the nearest free place. One that has none near is left out."""
    figure: Any = ax.figure
    figure.draw_without_rendering()
    if not has_one_ax():
        figure.set_layout_engine("none")  # so that the places stay as they were measured
    spots = ax.transData.transform(points) * 72 / figure.dpi
    left, bottom, right, top = ax.bbox.extents * 72 / figure.dpi
    taken = [(x - 2.5, x + 2.5, y, 2.5) for x, y in spots]
    cut = texts(names, 24)
    for i in sorted(range(len(names)), key=lambda i: not is_focus(names[i])):
        (x, y), focus = spots[i], is_focus(names[i])
        look: Any = {"weight": "bold", "color": ORANGE} if focus else {}
        note = ax.annotate(
            cut[i], points[i], (0, 0), textcoords="offset points", size=7.5,
            va="center", **look,
        )  # fmt: skip
        width = note.get_window_extent().width * 72 / figure.dpi
        places = [
            (dx, dy)
            for dy in range(-54, 55, 3)
            for gap in (5, 16, 30)
            for dx in (gap, -gap - width)
        ]
        for dx, dy in sorted(
            places, key=lambda at: math.hypot(min(abs(at[0]), abs(at[0] + width)), at[1])
        ):
            inside = left < x + dx < right - width and bottom + 5 < y + dy < top - 5
            if inside and not any(
                a - 2 < x + dx + width and x + dx < b + 2 and abs(y + dy - c) < half + 4.3
                for a, b, c, half in taken
            ):
                break
        else:
            note.set_visible(False)
            continue
        taken.append((x + dx, x + dx + width, y + dy, 4.3))
        note.set_position((dx, dy))
        near = dx if dx > 0 else dx + width
        if math.hypot(near, dy) > 9:
            line = {"arrowstyle": "-", "color": GREY, "linewidth": 0.4, "shrinkA": 0}
            ax.annotate("", points[i], (near, dy), textcoords="offset points", arrowprops=line)


def one_equation(fit: Fit) -> Fit:
    if fit.parts:
        first = next(iter(fit.parts))
        raise InputError(f"This model has several equations. Plot one, as in fit.parts[{first!r}].")
    return fit
