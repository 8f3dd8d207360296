"""A forecast against its target."""

import numpy as np

from bayes_rs.analysis.targets import Target
from bayes_rs.core.wording import chance
from bayes_rs.plots import style
from bayes_rs.plots.series import draw_forecast
from bayes_rs.plots.style import Figure, styled, text


@styled
def target(result: Target) -> Figure:
    """The forecast, beside the steady fall from the latest value that just meets the target."""
    name, limit = next(iter(result.limits.items()))
    series, (figure, (ax,)) = result.series(name), style.canvas(height=3.8)
    draw_forecast(ax, series)
    axis, seen = series.axis, series.history.dropna("time")
    end = axis.locate(result.by)
    if len(seen) and min(float(seen[-1]), limit) > 0:
        times = np.arange(axis.locate(seen["time"].to_numpy()[-1]), end + 1)
        path = np.geomspace(float(seen[-1]), limit, len(times))
        ax.plot(axis.labels(times), path, "--", color=style.BLUE, label="Path to the target")
    ax.plot(axis.labels(np.array([end])), [limit], "D", color=style.BLUE, label="Target")
    ax.set(
        ylabel=text(series.name),
        title=f"Probability of meeting the target: {chance(result.probability)}",
    )
    ax.set_ylim(min(0, limit), None)
    style.legend(figure, ax)
    return figure
