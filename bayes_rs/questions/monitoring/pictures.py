"""The bulletin: the year's running total, and every group's signals."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.deferred import special
from bayes_rs.engine.sampling.trace import interval
from bayes_rs.presentation import style
from bayes_rs.presentation.figures import Figure, draw, estimates
from bayes_rs.presentation.style import styled
from bayes_rs.questions.monitoring.bulletin import Bulletin
from bayes_rs.tables.axis import TimeAxis
from bayes_rs.wording import capitalised

_FARTHEST, _MOST_ROWS = 3.7, 60


def window_words(axis: TimeAxis) -> dict[str, str]:
    return {
        "period": f"the latest {axis.unit}",
        "quarter": "the last three months",
        "year_to_date": "the year to date",
        "12_months": "the last twelve months",
    }


@styled
def year_so_far(bulletin: Bulletin) -> Figure:
    """Plot the year's running total, against last year's and the band expected when the year began.

    The lower panel has the same less last year's, in which a few per cent can be seen.

    Args:
        bulletin: What `monitor` returned.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("uk_seatbelts")
        >>> model = brs.StateSpace("drivers ~ 1", "date")
        >>> bulletin = brs.monitor(model, data, at="1983-06", seed=1)
        >>> figure = brs.plots.year_so_far(bulletin)
    """
    inputs, watch, last_year = bulletin.inputs, bulletin.watch, bulletin.last_year
    year, axis, known = inputs.year, inputs.axis, inputs.at - inputs.year[0] + 1
    span, x, expected = year - watch.times[0], axis.positions(year), watch.running_total(year)
    so_far, share = watch.so_far(year)[:known], watch.share[span][:known]
    figures = np.where(np.isnan(so_far), watch.paths[:, span[:known]].mean(axis=0), so_far / share)
    seen, guessed = np.cumsum(watch.total(figures)), (np.isnan(so_far) | (share < 1)).any(axis=1)
    before = np.cumsum(watch.total(watch.so_far(last_year)))
    before = before[np.minimum(np.arange(len(year)), len(before) - 1)]
    this, last = (axis.yearly.text(axis.year_shares(times)[0][0]) for times in (year, last_year))
    compared = not np.isnan(before).any()
    figure, axes = style.canvas(1 + compared, 1, 4.6 if compared else 3.4, sharex=True)
    dots: Any = {"marker": "o", "markersize": 3.5} if len(year) < 60 else {}
    for ax, base in zip(axes, (np.zeros(len(year)), before), strict=False):
        style.band(ax, x, expected - base, label="Expected when the year began")
        draw(ax, "line", {"X": x, "Y": before - base}, last, style.GREY, linestyle="--")
        draw(ax, "line", {"X": x[:known], "Y": seen - base[:known]}, this, style.INK, **dots)
        if guessed.any():
            columns = {"X": x[:known][guessed], "Y": (seen - base[:known])[guessed]}
            draw(
                ax,
                "points",
                columns,
                "Partly estimated",
                style.INK,
                markerfacecolor="white",
                markersize=5,
            )
        if inputs.at < year[-1]:
            end = interval(bulletin.year_total[0][:, None] - base[-1])
            label = "Year's end as now expected"
            draw(ax, "points", {"X": x[-1:], **estimates(end)}, label, style.ORANGE, marker="D")
        if bulletin.milestone and not bulletin.milestone.group:
            limit = {"X": x[-1:], "Y": [bulletin.milestone.limit - base[-1]]}
            draw(ax, "points", limit, "On the target's path", style.GREEN, marker="<", markersize=7)
        style.time_axis(ax, axis)
    axes[0].set_ylabel(f"{style.title(inputs.rows.name, 24)},\nrunning total")
    for ax in axes[1:]:
        ax.set_ylabel(f"Less that of {last}")
    style.legend(figure, axes[0])
    return figure


@styled
def signals(bulletin: Bulletin) -> Figure:
    """Plot how unusual each group's figure is in each window. Those that signal are coloured.

    Args:
        bulletin: What `monitor` returned.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("uk_seatbelts")
        >>> model = brs.StateSpace("drivers ~ 1", "date")
        >>> bulletin = brs.monitor(model, data, at="1983-06", seed=1)
        >>> figure = brs.plots.signals(bulletin)
    """
    table, words = bulletin.windows, window_words(bulletin.inputs.axis)
    scores = _scores(table)
    total, *groups = dict.fromkeys(table.index.get_level_values("group"))
    odd = scores.abs().groupby(level="group").max()[groups].nlargest(_MOST_ROWS).index
    order = [total, *scores.groupby(level="group").mean()[odd].sort_values(ascending=False).index]
    names = [
        score or style.labels().title(bulletin.inputs.rows.name) for score in style.groups(order)
    ]
    figure, axes = style.canvas(1, len(words), 1.7 + 0.2 * len(names), sharey=True)
    looks = {
        "": ("No more than chance", style.GREY, "o"),
        "high": ("High", style.ORANGE, ">"),
        "low": ("Low", style.BLUE, "<"),
    }
    for ax, (window, title) in zip(axes, words.items(), strict=True):
        name, signal = (
            x.xs(window, level="window").reindex(order) for x in (scores, table["signal"])
        )
        for kind, (label, colour, marker) in looks.items():
            columns = {"Name": names, "X": name.where(signal == kind)}
            draw(ax, "rows", columns, label, colour, marker=marker, markersize=7 if kind else 4.5)
        ax.axvspan(-1.96, 1.96, color=style.SKY, alpha=0.15, linewidth=0, label="95% interval")
        ax.set(
            title=capitalised(title.removeprefix("the ")), xlim=(-_FARTHEST - 0.4, _FARTHEST + 0.4)
        )
        ax.set_xticks([-3, 0, 3], ["Lower", "Expected", "Higher"])
        style.name_rows(ax, names)
    style.legend(figure, axes[0])
    return figure


def _scores(table: pd.DataFrame) -> pd.Series:
    """Return each figure's distance from the median, where that end of its interval is 1.96."""
    gap = table["observed"] - table["median"]
    reach = (table["upper"] - table["median"]).where(gap > 0, table["median"] - table["lower"])
    return (special.ndtri(0.975) * gap / reach.clip(lower=1e-9)).clip(-_FARTHEST, _FARTHEST)
