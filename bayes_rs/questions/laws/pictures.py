"""The evidence on whether an intervention worked."""

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from bayes_rs.presentation import style
from bayes_rs.presentation.figures import Figure, draw, estimates
from bayes_rs.presentation.style import styled, text
from bayes_rs.questions.laws.event_studies import EventStudy
from bayes_rs.questions.laws.placebos import Placebos
from bayes_rs.questions.laws.robustness import Robustness


@styled
def placebo(table: pd.DataFrame) -> Figure:
    """Plot the real estimate, under those of the false interventions.

    Args:
        table: What `placebo` returned.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("uk_seatbelts")
        >>> model = brs.StateSpace("drivers ~ law", "date")
        >>> placebos = brs.placebo(model, data, "law", count=3, seed=1)
        >>> figure = brs.plots.placebo(placebos)
    """
    result = Placebos.from_table(table, "This plot")
    names = [style.labels().group(name) for name in table.index]
    if result.by == "group" and max(map(len, names)) > 40:
        names = [
            f"False set {i + 1} ({name.count(', ') + 1} groups)" for i, name in enumerate(names)
        ]
    names.append("The real one" if result.by == "group" else f"The real one, {result.start}")
    bounds, unit = pd.concat([table, pd.DataFrame([result.real])]), "%"
    if bounds["median"].isna().sum() > bounds["z"].isna().sum():  # it may be 0 or less: no %
        z, unit = bounds["z"], "standard deviations"
        bounds = pd.DataFrame({"median": z, "lower": z - 1.96, "upper": z + 1.96})
    figure, (ax,) = style.rows_canvas(len(names) + 1)
    real = np.arange(len(names)) == len(table)
    for chosen, colour, label in ((~real, style.GREY, "Placebo"), (real, style.BLUE, "Real")):
        shown = bounds.reset_index(drop=True)[chosen].reindex(range(len(names)))
        style.dot_rows(ax, names, shown, colour, f"{label}, with 95% interval")
    ax.axvline(0, color=style.INK, linewidth=0.8)
    ax.set_xlabel(f"Change in {style.name(result.outcome)} while in force ({unit})")
    style.legend(figure, ax)
    return figure


@styled
def event_study(table: pd.DataFrame) -> Figure:
    """Plot the effect in each period. Before the start it should be near 0.

    Args:
        table: What `event_study` returned.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("uk_seatbelts")
        >>> model = brs.StateSpace("drivers ~ law", "date")
        >>> events = brs.event_study(model.fit(data, seed=1), "law", before=3, after=3)
        >>> figure = brs.plots.event_study(events)
    """
    result = EventStudy.from_table(table, "This plot")
    figure, (ax,) = style.canvas(height=3.8)
    for part, colour, name in (
        (table[table.index < 0], style.GREY, "Before"),
        (table[table.index >= 0], style.BLUE, "After"),
    ):
        label = f"{name}, with {result.prob:.0%} interval"
        draw(ax, "points", {"X": part.index, **estimates(part)}, label, colour, markersize=4.5)
    ax.axhline(0, color=style.INK, linewidth=0.8)
    ax.axvline(-0.5, color=style.INK, linewidth=0.8, linestyle=":")
    ax.xaxis.set_major_locator(MaxNLocator(13, integer=True))
    ax.set_xlabel(
        f"{result.each.capitalize()}s since the start of "
        f"{text(style.labels().the(result.term), 60)}\n(the first includes all earlier ones)"
    )
    unit = " (%)" if result.unit else ""
    ax.set_ylabel(f"Change from the {result.each} before{unit}")
    ax.set_title(style.title(result.outcome))
    style.legend(figure, ax)
    return figure


@styled
def robustness(table: pd.DataFrame) -> Figure:
    """Plot a forest plot of one effect, and of what it avoided, under each fit.

    Args:
        table: What `robustness` returned.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("uk_seatbelts")
        >>> model = brs.StateSpace("drivers ~ log(kms) + law", "date")
        >>> fit = model.fit(data, seed=1)
        >>> other = brs.StateSpace("drivers ~ law", "date")
        >>> table = brs.robustness({"Traffic": fit, "None": other.fit(data, seed=1)}, "law")
        >>> figure = brs.plots.robustness(table)
    """
    result = Robustness.from_table(table, "This plot")
    names = [f"{name}" + ("" if ok else " (did not converge)") for name, ok in table["ok"].items()]
    figure, (left, right) = style.rows_canvas(len(names) + 1, 2)
    style.dot_rows(left, names, table, label=f"Estimate, with {result.prob:.0%} interval")
    columns = {"median": "avoided", "lower": "avoided_lower", "upper": "avoided_upper"}
    style.dot_rows(right, names, {key: table[name] for key, name in columns.items()})
    for ax in (left, right):
        ax.axvline(0, color=style.INK, linewidth=0.8)
    left.set_xlabel("Change while in force (%)")
    if table["median"].isna().all():
        words = "No %: the outcome\nmay be 0 or less"
        left.text(0.5, 0.5, words, transform=left.transAxes, ha="center", va="center")
    right.set_xlabel("Avoided")
    right.xaxis.set_major_formatter(style.tick)
    right.xaxis.set_major_locator(MaxNLocator(5))
    left.set_title(style.title(result.outcome))
    style.legend(figure, left)
    return figure
