"""A forecast against its target."""

import numpy as np

from bayes_rs.analysis.targets import Target
from bayes_rs.plots import style
from bayes_rs.plots.marks import draw
from bayes_rs.plots.series import draw_forecast
from bayes_rs.plots.style import Figure, Group, styled
from bayes_rs.tables.names import find_name
from bayes_rs.wording import chance


@styled
def target(result: Target, *, group: Group = None) -> Figure:
    """The forecast, beside the steady fall from the latest value that just meets the target.

    Args:
        result: What `target` returned.
        group: One group, in place of the total.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
        >>> model = brs.StateSpace("fatalities ~ 1", "year")
        >>> forecast = model.fit(data, seed=1).forecast(10)
        >>> goal = brs.target(forecast, by=2014, percent_below=50, baseline=2004)
        >>> figure = brs.plots.target(goal)
    """
    names = list(result.limits)
    name = names[0] if group is None else str(find_name(str(group), names, "group"))
    limit, probability = result.limits[name], result.table().at[name, "probability"]
    series, (figure, (ax,)) = result.series(name), style.canvas(height=3.8)
    draw_forecast(ax, series)
    axis, (start, latest) = series.axis, result.latest(name)
    end = axis.locate(result.by)
    if latest > 0 and limit > 0:
        times = np.arange(int(start), end + 1)
        path = {"X": axis.positions(times), "Y": np.geomspace(latest, limit, len(times))}
        draw(ax, "line", path, "Path to the target", style.BLUE, linestyle="--")
    goal = {"X": axis.positions(np.array([end])), "Y": [limit]}
    draw(ax, "points", goal, "Target", style.BLUE, marker="D", markersize=6)
    where = "" if group is None else f" in {style.text(style.labels().place(name))}"
    ax.set(
        ylabel=style.title(series.name, 45),
        title=f"Probability of meeting the target{where}: {chance(probability)}",
    )
    ax.set_ylim(min(0, limit), None)
    style.legend(figure, ax)
    return figure


@styled
def targets_by_group(result: Target) -> Figure:
    """Each group's forecast as a % change from its baseline, and its probability of the target."""
    table = result.table().iloc[1:].sort_values("probability", ascending=False)
    table = table[table["baseline"] > 0]  # there is no % change from 0
    names = [
        style.labels().group(name) + (" *" if guessed else "")
        for name, guessed in table["baseline_estimated"].items()
    ]
    baseline = table["baseline"]
    change = 100 * (table[["median", "lower", "upper", "target"]].div(baseline, axis=0) - 1)
    figure, (left, right) = style.rows_canvas(len(table), 2)
    style.dot_rows(left, names, change, label="Forecast, with 95% interval")
    left.axvline(change["target"].median(), color=style.ORANGE, label="Target")
    cut = ", cut at 100" if change["upper"].max() > 100 else ""
    left.set(
        xlim=(None, 100 if cut else None),
        xlabel=f"Change from the baseline by {result.by} (%){cut}",
    )
    chances = {"Name": names, "X": 100 * table["probability"]}
    draw(right, "row_bars", chances, colour=style.BLUE, height=0.6)
    note = "\n(* estimated baseline)" if table["baseline_estimated"].any() else ""
    right.set(xlim=(0, 100), xlabel=f"Probability of meeting the target (%){note}")
    style.legend(figure, left)
    return figure
