"""A table as a model reads it, before any fit."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from bayes_rs.core.model import Model
from bayes_rs.plots import style
from bayes_rs.plots.marks import draw
from bayes_rs.plots.style import Figure, Group, styled
from bayes_rs.tables.columns import Table
from bayes_rs.tables.rows import Rows


@styled
def data(model: Model, table: Table, *, group: Group = None) -> Figure:
    """The data as a model reads them, before any fit.

    A series is drawn with each of its regressors, a panel by group, and the counts of sites against
    each regressor.

    Args:
        model: The model, which is not changed.
        table: The data.
        group: One group, in place of all.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("uk_seatbelts")
        >>> model = brs.StateSpace("drivers ~ log(kms) + law", "date")
        >>> figure = brs.plots.data(model, data)
    """
    rows = model.rows(table)
    if not model.is_series:
        return _of_sites(rows, model.inputs)
    rows = rows.with_set_aside()
    series = style.chosen_series(rows, group)
    of_groups, (first, *_) = bool(rows.groups) and group is None, series.values()
    columns = {name: (own, rows.outcome[own]) for name, own in series.items()}
    if not (of_groups or style.has_one_ax()):
        columns = {rows.name: columns[next(iter(columns))]} if rows.groups else columns
        for name in (name for name in [*model.outcomes, *model.inputs] if name not in columns):
            if rows.columns[name].dtype != object:
                columns[name] = first, rows.columns[name][first]
    figure, axes = style.panels(list(columns), of_groups)
    for name, ax in axes.items():
        _over_time(ax, rows, *columns[name], small=len(axes) > 2)
    if of_groups or len(axes) == 1:
        style.shared_title(figure, axes.values(), rows.name)
    return figure


def _over_time(ax: Axes, rows: Rows, which: np.ndarray, values: np.ndarray, small: bool) -> None:
    """The line that joins the points breaks at a gap."""
    times = np.arange(rows.time[which].min(), rows.time[which].max() + 1)
    y, x = np.full(len(times), np.nan), rows.calendar.positions(times)
    y[rows.time[which] - times[0]] = values
    ax.plot(x, y, color=style.GREY, linewidth=0.7)
    style.observed(ax, x, y, small)
    style.time_axis(ax, rows.calendar, small)


def _of_sites(rows: Rows, inputs: list[str]) -> Figure:
    figure, axes = style.panels(inputs or ["row"], False)
    for name, ax in axes.items():
        x = rows.columns.get(name, np.arange(len(rows)))
        if x.dtype == object:
            names, x = np.unique(x.astype(str), return_inverse=True)
            ax.set_xticks(range(len(names)), [style.text(own, 12) for own in names])
        look: dict = {
            "markersize": 2.5,
            "markeredgewidth": 0,
            "alpha": 0.6 if len(x) < 2000 else 0.2,
        }
        draw(ax, "points", {"X": x, "Y": rows.outcome}, "Observed", style.INK, **look)
        if x.min() > 0 and x.max() > 30 * x.min():
            style.log_scale(ax, "x")
            ax.xaxis.set_major_locator(LogLocator(numticks=4))
        if len(axes) == 1:
            ax.set_xlabel(style.title(name))
    style.shared_title(figure, axes.values(), rows.name)
    return figure
