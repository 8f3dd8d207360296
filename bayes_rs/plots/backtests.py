"""How well each forecaster did on periods that it had not seen."""

from dataclasses import replace
from typing import Literal

import pandas as pd
from matplotlib.ticker import MaxNLocator, PercentFormatter

from bayes_rs.analysis.backtesting import BASELINES, Backtest
from bayes_rs.analysis.site_backtesting import SiteBacktest, shares_caught
from bayes_rs.errors import InputError
from bayes_rs.plots import style
from bayes_rs.plots.marks import draw
from bayes_rs.plots.style import Figure, Group, styled, text
from bayes_rs.tables.names import find_name


@styled
def backtest(
    result: Backtest | SiteBacktest,
    by: Literal["horizon", "group", "time"] = "horizon",
    *,
    group: Group = None,
) -> Figure:
    """How each forecaster did on the periods that were held out.

    Of sites, it is the share of later crashes that each ranking catches.

    Args:
        result: What `backtest` returned.
        by: "horizon" for the error and the coverage by how far ahead it looked, "group" for each
            group's RMSPE, or "time" for the forecasts against what happened.
        group: One group, in place of all.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
        >>> model = brs.StateSpace("fatalities ~ 1", "year")
        >>> result = brs.backtest(model, data, origins=1999, horizon=5, seed=1)
        >>> figure = brs.plots.backtest(result, "time")
    """
    if isinstance(result, SiteBacktest):
        return _of_sites(result)
    table = result.forecasts
    if group is not None:
        name = find_name(
            str(group), list(table["group"].unique() if "group" in table else []), "group"
        )
        result = replace(result, forecasts=table[table["group"] == name])
    return {"horizon": _by_horizon, "group": _by_group, "time": _held_out}[by](result)


def _look(place: int, name: str) -> dict:
    colour, marker = style.look_of(place)
    if name not in BASELINES:
        return {"colour": colour, "marker": marker, "markersize": 3.5}
    dashes = ":" if name == "naive" else "--"
    return {"colour": style.GREY, "marker": marker, "markersize": 3.5, "linestyle": dashes}


def _by_horizon(result: Backtest) -> Figure:
    figure, (left, right) = style.canvas(1, 2, 3.3)
    for i, (name, table) in enumerate(result.scores("horizon").groupby("forecaster", sort=False)):
        table = table.droplevel("forecaster").sort_index()
        for ax, score in ((left, "crps_log"), (right, "coverage_90")):
            draw(ax, "line", {"X": table.index, "Y": table[score]}, text(name), **_look(i, name))
    right.axhline(0.9, color=style.INK, linewidth=0.8)
    left.set(title="Error: CRPS of the log, lower is better", ylim=(0, None))
    right.set(title="Outcomes inside the 90% interval", ylim=(0, 1.03))
    right.yaxis.set_major_formatter(PercentFormatter(1))
    known = ", regressors taken as known" if "taken as known" in result.regressors.values() else ""
    for ax in (left, right):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        ax.set_xlabel(f"Steps ahead{known}")
    style.legend(figure, left)
    return figure


def _by_group(result: Backtest) -> Figure:
    errors = result.scores("group")["rmspe"].unstack("forecaster", sort=False)
    names, (figure, (ax,)) = style.groups(errors.index), style.rows_canvas(len(errors) + 2)
    for i, (name, own) in enumerate(errors.items()):
        look: dict = _look(i, name) | {"markersize": 4.5, "linestyle": "none", "alpha": 0.85}
        draw(ax, "rows", {"Name": names, "X": 100 * own}, text(name), **look)
    style.name_rows(ax, names)
    ax.set(xlabel="RMSPE in the held-out periods (%), lower is better", xlim=(0, None))
    style.legend(figure, ax)
    return figure


def _held_out(result: Backtest) -> Figure:
    """Where several origins forecast a period, the latest one's forecast."""
    table, axis = result.forecasts, result.axis
    if axis is None or result.source is None:
        raise InputError("This plot needs the result of brs.backtest.")
    series = table.groupby("group" if "group" in table else lambda _: "", sort=False)
    figure, axes = style.panels(list(series.groups), "group" in table)
    for group, ax in axes.items():
        own = series.get_group(group)
        for i, name in enumerate(own["forecaster"].unique()):
            latest = _latest(own[own["forecaster"] == name])
            x = axis.positions(latest["time"].map(axis.locate).to_numpy())
            look: dict = _look(i, name) | {"markersize": 0 if len(x) > 1 else 3.5}
            draw(ax, "line", {"X": x, "Y": latest["median"]}, text(name), **look)
        style.observed(ax, x, latest["observed"].to_numpy())
        style.time_axis(ax, axis, len(axes) > 2)
    style.shared_title(figure, axes.values(), result.source.outcome)
    style.legend(figure, ax)
    return figure


def _latest(forecasts: pd.DataFrame) -> pd.DataFrame:
    return forecasts.sort_values(["time", "horizon"]).drop_duplicates("time")


def _of_sites(result: SiteBacktest) -> Figure:
    """From the last origin."""
    table, (figure, (ax,)) = result.forecasts, style.canvas(height=4)
    table = table[table["origin"] == table["origin"].max()]
    for i, (name, own) in enumerate(table.groupby("forecaster", sort=False)):
        picked, caught = 100 * shares_caught(own).T
        draw(ax, "line", {"X": picked, "Y": caught}, text(name), style.look_of(i)[0])
    ax.axline((0, 0), slope=1, color=style.GREY, linestyle=":", label="Picked at random")
    ax.set(xlim=(0, min(100, 600 * result.top)), ylim=(0, 100))
    ax.set(xlabel="Share of the network picked, worst first (%)", ylabel="Later crashes on it (%)")
    style.legend(figure, ax)
    return figure
