"""What each tier of a hierarchy explains, beside how far each group was shrunk."""

import numpy as np
from matplotlib.axes import Axes

from bayes_rs.analysis.hierarchies import hierarchy_of
from bayes_rs.core.findings import Hierarchy
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.plots import style
from bayes_rs.plots.marks import draw
from bayes_rs.plots.style import Figure, styled
from bayes_rs.wording import capitalised


@styled
def hierarchy(fit: Fit) -> Figure:
    """The share of the groups' differences that each tier explains, and how far each was shrunk.

    Args:
        fit: Of a `StateSpace` with `group`.

    Returns:
        The figure. A group on the diagonal was not shrunk.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state < 'D'")
        >>> fit = brs.StateSpace("fatalities ~ 1", "year", group="state").fit(data, seed=1)
        >>> figure = brs.plots.hierarchy(fit)
    """
    tables = hierarchy_of(fit)
    figure, axes = style.canvas(1, 1 + (len(tables.tiers) > 1), height=4.2)
    if len(axes) > 1:
        _shares(axes[0], tables)
    _shrinkage(axes[-1], tables, inference_of(fit).rows.name)
    return figure


def _shares(ax: Axes, tables: Hierarchy) -> None:
    names = [style.text(capitalised(style.name(tier)), 24) for tier in tables.tiers.index]
    for kind, colour, shift in (("level", style.BLUE, -0.12), ("trend", style.ORANGE, 0.12)):
        shares = tables.tiers.filter(like=f"{kind}_share").set_axis(["X", "Lower", "Upper"], axis=1)
        draw(ax, "rows", {"Name": names, **shares}, f"In {kind}", colour, shift=shift)
    style.name_rows(ax, names)
    ax.set(xlim=(-2, 102), xlabel="Share of the differences (%),\nwith 95% interval")
    ax.legend(loc="best")


def _shrinkage(ax: Axes, tables: Hierarchy, outcome: str) -> None:
    groups, labels = tables.groups, style.labels()
    factor, unit = labels.rate(groups["median"].median(), outcome, tables.per)
    x, y = factor * groups["observed"], factor * groups["median"]
    ends = np.array([min(x.min(), y.min()), max(x.max(), y.max())])
    draw(ax, "line", {"X": ends, "Y": ends}, "Not shrunk", style.GREY, linewidth=1)
    bounds = {"Lower": factor * groups["lower"], "Upper": factor * groups["upper"]}
    points = {"Name": style.groups(groups.index), "X": x, "Y": y, **bounds}
    draw(ax, "points", points, "A group", style.BLUE, markersize=3, interval_look={"alpha": 0.3})
    if ends[0] > 0 and ends[1] > 30 * ends[0]:
        style.log_scale(ax, "x")
        style.log_scale(ax, "y")
    ax.set(xlabel=style.wrapped(capitalised(f"observed {unit}"), 40))
    ax.set(ylabel="Underlying, with 95% interval")
    ax.legend(loc="best")
