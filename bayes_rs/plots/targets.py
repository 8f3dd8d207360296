"""A forecast against its target."""

import numpy as np

from bayes_rs.analysis.targets import Target
from bayes_rs.plots import style
from bayes_rs.plots.series import draw_forecast
from bayes_rs.plots.style import Figure, styled, text
from bayes_rs.wording import chance


@styled
def target(result: Target) -> Figure:
    """The forecast, beside the steady fall from the latest value that just meets the target."""
    name, limit = next(iter(result.limits.items()))
    series, (figure, (ax,)) = result.series(name), style.canvas(height=3.8)
    draw_forecast(ax, series)
    axis, (start, latest) = series.axis, result.latest(name)
    end = axis.locate(result.by)
    if latest > 0 and limit > 0:
        times = np.arange(int(start), end + 1)
        path = np.geomspace(latest, limit, len(times))
        ax.plot(axis.positions(times), path, "--", color=style.BLUE, label="Path to the target")
    ax.plot(axis.positions(np.array([end])), [limit], "D", color=style.BLUE, label="Target")
    ax.set(
        ylabel=text(series.name),
        title=f"Probability of meeting the target: {chance(result.probability)}",
    )
    ax.set_ylim(min(0, limit), None)
    style.legend(figure, ax)
    return figure
