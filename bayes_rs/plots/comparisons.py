"""Several fits on one plot."""

from collections.abc import Mapping

import pandas as pd

from bayes_rs.core.forecast import Forecast
from bayes_rs.plots import style
from bayes_rs.plots.marks import draw, estimates
from bayes_rs.plots.style import Figure, styled, text
from bayes_rs.sampling.summaries import interval


@styled
def scores_together(scores: pd.DataFrame) -> Figure:
    """How far each fit's leave-one-out score is below the best, with two standard errors."""
    gap, reach = scores["elpd_diff"], 2 * scores["dse"]
    figure, (ax,) = style.rows_canvas(len(scores) + 1)
    style.dot_rows(
        ax, list(scores.index), {"median": gap, "lower": gap - reach, "upper": gap + reach}
    )
    ax.axvline(0, color=style.INK, linewidth=0.8)
    ax.set_xlabel("Leave-one-out score against the best, with two standard errors")
    return figure


@styled
def forecasts_together(forecasts: Mapping[str, Forecast]) -> Figure:
    """Of one outcome, after the recent past."""
    first, (figure, (ax,)) = next(iter(forecasts.values())), style.canvas(height=3.8)
    recent = slice(-max(3 * len(first.times), 30), None)
    style.observed(
        ax, first.axis.positions(first.past_times[recent]), first.history[recent].to_numpy()
    )
    for i, (name, own) in enumerate(forecasts.items()):
        paths = own.draws.to_numpy().reshape(-1, len(own.times))
        columns = {"X": own.axis.positions(own.times), **estimates(interval(paths))}
        dashes = ["-", "--", "-.", ":"][i % 4]
        draw(ax, "line", columns, text(name, 40), style.COLOURS[i % 6], linestyle=dashes)
    ax.set_ylabel(style.title(first.name, 45))
    style.time_axis(ax, first.axis)
    style.legend(figure, ax)
    return figure
