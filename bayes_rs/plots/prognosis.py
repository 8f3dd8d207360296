"""The long run: support for each period of the cycles, and the four alternatives."""

import numpy as np

from bayes_rs.analysis import outlook
from bayes_rs.core.fit import Fit
from bayes_rs.core.forecast import Forecast
from bayes_rs.errors import InputError
from bayes_rs.plots import style
from bayes_rs.plots.marks import draw
from bayes_rs.plots.style import Figure, styled


def searched(fit: Fit) -> dict[str, Fit]:
    return {
        name: part for name, part in (fit.parts or {"": fit}).items() if "period" in part.posterior
    }


@styled
def periods(fit: Fit) -> Figure:
    """The posterior probability of each length of the longest cycle.

    Args:
        fit: What `model.fit` returned.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("poland_simulated")
        >>> fit = brs.Growth("cars", "year", cycles=1, period=(25, 40)).fit(data, seed=1)
        >>> figure = brs.plots.periods(fit)
    """
    parts = searched(fit)
    if not parts:
        raise InputError("This fit has no period to estimate. Give a range, as in period=(20, 60).")
    figure, axes = style.canvas(1, len(parts), 2.8)
    for ax, (name, part) in zip(axes, parts.items(), strict=True):
        draws, span = part.posterior["period"].to_numpy().ravel(), part.model.period
        counts, edges = np.histogram(draws, 40, span)
        shares = {"X": (edges[1:] + edges[:-1]) / 2, "Y": counts / len(draws)}
        draw(ax, "bars", shares, colour=style.BLUE, width=edges[1] - edges[0])
        ax.axhline(1 / 40, color=style.INK, linestyle="--", linewidth=0.8, label="Prior")
        ax.set(
            title=name.capitalize(),
            xlabel="Period of the longest cycle, in years",
            ylabel="Probability",
        )
    style.legend(figure, axes[0])
    return figure


@styled
def alternatives(forecast: Forecast) -> Figure:
    """High and low futures, as in Figures 1 to 3 of Koornstra (1996).

    Each is the median of the draws that end in the top or the bottom quarter.

    Args:
        forecast: One that has traffic too gives four: high and low growth, with high and low risk.
            Any other gives two, as do `forecast["risk"]` and that of the traffic.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("poland_simulated")
        >>> model = brs.Prognosis(
        ...     brs.Growth("cars", "year"), brs.RiskDecay("fatalities", "cars", "year")
        ... )
        >>> forecast = model.fit(data, seed=1).forecast(30)
        >>> figure = brs.plots.alternatives(forecast["cars"])
    """
    forecast = forecast.total()
    table = (outlook.alternatives if forecast.exposure else outlook.high_and_low)(forecast)
    figure, (ax,) = style.canvas(height=4)
    x = forecast.axis.positions(forecast.times)
    low, high = np.quantile(forecast.draws.to_numpy().reshape(-1, len(x)), [0.025, 0.975], axis=0)
    style.observed(ax, forecast.axis.positions(forecast.past_times), forecast.history.to_numpy())
    draw(ax, "line", {"X": x, "Lower": low, "Upper": high}, "95% interval", style.GREY)
    for name, path in table.items():
        colour = style.ORANGE if name.endswith(("high risk", "high")) else style.BLUE
        dashes = "-" if name.startswith("high") else "--"
        draw(ax, "line", {"X": x, "Y": path}, name.capitalize(), colour, linestyle=dashes)
    top = 2 * max(table.max(axis=None), float(forecast.history.max()))
    ax.set(ylabel=style.title(forecast.name, 45), ylim=(0, min(top, ax.get_ylim()[1])))
    style.time_axis(ax, forecast.axis)
    if 0 < 30 * table.min(axis=None) < forecast.history.max():  # as a risk that decays
        ax.set_ylim(table.min(axis=None) / 2, top)
        style.log_scale(ax)
    style.legend(figure, ax)
    return figure
