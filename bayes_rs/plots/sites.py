"""Counts at sites: CURE plots, the rootogram, and the worst sites."""

import numpy as np
import pandas as pd
from matplotlib.ticker import FuncFormatter, MaxNLocator

from bayes_rs.analysis.counts import cumulative_residuals, frequencies
from bayes_rs.analysis.screening import Screening
from bayes_rs.analysis.stretches import ALONG
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.errors import InputError
from bayes_rs.plots import style
from bayes_rs.plots.marks import draw, estimates
from bayes_rs.plots.roads import place_names
from bayes_rs.plots.style import Figure, styled
from bayes_rs.sampling.summaries import interval
from bayes_rs.wording import capitalised

METHODS = {"bayes": "Full Bayes", "empirical_bayes": "Empirical Bayes", "naive": "Naive"}


@styled
def cure(fit: Fit, *variables: str) -> Figure:
    """Cumulative residuals (a CURE plot) along each variable.

    Args:
        fit: What `model.fit` returned.
        *variables: Columns. By default, the prediction and the regressors.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("washington_segments")
        >>> model = brs.CountRegression("freq ~ log(aadt) + log(length)", group="segment")
        >>> fit = model.fit(data, seed=1)
        >>> figure = brs.plots.cure(fit, "aadt")
    """
    inference = inference_of(fit)
    columns = inference.rows.columns
    smooth = [
        n
        for n in fit.model.inputs
        if columns[n].dtype != object and len(np.unique(columns[n])) > 10
    ]
    names: list = list(variables) or [None, *smooth[:5]]
    across = min(len(names), 2)
    down = -(-len(names) // across)
    figure, axes = style.canvas(down, across, 0.7 + 2.2 * down)
    for ax, name in zip(axes, names, strict=False):
        x, observed, replicated = cumulative_residuals(fit, name)
        bounds = interval(replicated)
        band, shade = {"X": x, "Lower": bounds["lower"], "Upper": bounds["upper"]}, {"alpha": 0.35}
        draw(ax, "steps", band, "95% of simulated data", style.SKY, interval_look=shade)
        draw(ax, "steps", {"X": x, "Y": observed}, "Observed", style.INK, linewidth=1)
        ax.set_xlabel(
            style.title(name, 50) if name else f"Predicted {style.name(inference.rows.name)}"
        )
        if x[0] > 0 and x[-1] > 30 * x[0]:
            style.log_scale(ax, "x")
        ax.yaxis.set_major_formatter(FuncFormatter(style.tick))
    for ax in axes[len(names) :]:
        ax.remove()
    figure.supylabel("Running sum of residuals", fontsize=9.5)
    style.legend(figure, axes[0])
    return figure


@styled
def rootogram(fit: Fit) -> Figure:
    """How often each count occurs and how often the model expects it, on a square-root scale.

    Args:
        fit: What `model.fit` returned.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("washington_segments")
        >>> model = brs.CountRegression("freq ~ log(aadt) + log(length)", group="segment")
        >>> fit = model.fit(data, seed=1)
        >>> figure = brs.plots.rootogram(fit)
    """
    first, observed, replicated = frequencies(fit)
    width, bounds = first[1] - first[0], interval(replicated)
    x = first + (width - 1) / 2
    figure, (ax,) = style.canvas(height=3.2)
    draw(ax, "bars", {"X": x, "Y": observed}, "Observed", "#cccccc", width=0.85 * width)
    expected = {"X": x, **estimates(bounds), "Y": bounds["mean"]}
    draw(ax, "points", expected, "Expected, with 95% interval", style.BLUE, markersize=3)
    ax.set_yscale("function", functions=(lambda y: np.sqrt(np.maximum(y, 0)), np.square))
    ax.set(
        xlabel=f"{style.title(inference_of(fit).rows.name)} (the last bar holds all higher counts)",
        ylabel="Rows",
        ylim=(0, None),
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.legend(figure, ax)
    return figure


@styled
def screening(table: pd.DataFrame, top: int = 20) -> Figure:
    """The first sites of the table that `screen` returns.

    Args:
        table: What `screen` returned.
        top: How many are shown.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("washington_segments")
        >>> model = brs.CountRegression("freq ~ log(aadt) + log(length)", group="segment")
        >>> fit = model.fit(data, seed=1)
        >>> figure = brs.plots.screening(brs.screen(fit))
    """
    if "excess" not in table:
        raise InputError("This plot needs the table that screen(fit) gives.")
    shown, result = table.head(top), Screening.of(table) if Screening.made(table) else None
    subject, by = (result.subject, result.by) if result else ("count", "excess")
    words = "expected" if by == "expected" else "expected, less that of similar sites"
    figures = shown[[by, f"{by}_lower", f"{by}_upper", f"eb_{by}"]]
    if f"{by}_rate" in shown:
        figures = figures.mul(shown[f"{by}_rate"] / shown[by], axis=0)
        words += (
            f", for one unit of {style.name(result.per if result else 'length')} and one period"
        )
    elif "periods" in shown:
        figures, words = figures.div(shown["periods"], axis=0), f"{words}, for one period"
    figures = figures.set_axis(["median", "lower", "upper", "bayes"], axis=1)
    figure, (ax,) = style.canvas(height=1.4 + 0.2 * len(shown))
    names, kind = style.groups(shown.index), style.title(table.index.names[0]).capitalize()
    if set(ALONG) <= set(shown):
        names, kind = list(map(capitalised, place_names(shown, style.labels()))), ""
    style.dot_rows(ax, names, figures, label=f"{by.capitalize()}, with interval")
    bayes = {"Name": names, "X": figures["bayes"]}
    draw(ax, "rows", bayes, "Empirical Bayes", style.ORANGE, marker="x", markersize=6)
    ax.axvline(0, color=style.INK, linewidth=0.8)
    ax.set(xlabel=style.wrapped(f"{style.title(subject)}: {words}", 60), ylabel=kind)
    style.legend(figure, ax)
    return figure


@styled
def factors(table: pd.DataFrame) -> Figure:
    """The table of `before_after`."""
    keys = [np.atleast_1d(key) for key in table.index]
    names = [": ".join([*map(style.labels().title, key[:-1]), METHODS[key[-1]]]) for key in keys]
    figure, (ax,) = style.canvas(height=1.2 + 0.3 * len(table))
    style.dot_rows(ax, names, table.rename(columns={"cmf": "median"}))
    ax.axvline(1, color=style.INK, linewidth=0.8)
    ax.set_xlabel("Crash modification factor, with its interval. Below 1, there were fewer")
    return figure
