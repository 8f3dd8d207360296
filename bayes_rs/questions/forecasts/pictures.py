"""Series over time: their fit, components, forecast and target, and backtests."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from bayes_rs.core.findings import WITHOUT_CYCLES
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.forecast import Forecast
from bayes_rs.core.inference import components_of
from bayes_rs.core.pointwise import residual_draws
from bayes_rs.engine.sampling.trace import interval
from bayes_rs.errors import InputError
from bayes_rs.presentation import style
from bayes_rs.presentation.figures import Figure, draw, estimates
from bayes_rs.presentation.style import Group, one_equation, styled, text
from bayes_rs.questions.forecasts import outlook
from bayes_rs.questions.forecasts.backtesting import BASELINES, Backtest
from bayes_rs.questions.forecasts.targets import Target
from bayes_rs.questions.roads.site_backtesting import SiteBacktest, shares_caught
from bayes_rs.tables.names import find_name
from bayes_rs.wording import capitalised, chance


@styled
def fitted(fit: Fit, forecast: Forecast | None = None, *, group: Group = None) -> Figure:
    """Plot each series with its expected path, and with a forecast if one is given.

    Args:
        fit: What `model.fit` returned.
        forecast: What `fit.forecast` returned.
        group: One group, in place of all.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
        >>> model = brs.StateSpace("fatalities ~ 1", "year")
        >>> fit = model.fit(data, seed=1)
        >>> figure = brs.plots.fitted(fit, fit.forecast(5))
    """
    inference = inference_of(fit)
    if not fit.model.is_series:
        raise InputError("This plot needs series. For sites, see plots.cure and plots.rootogram.")
    each = {
        name: (part, numbers)
        for part in inference.equations.values()
        for name, numbers in style.chosen_series(part.rows, group).items()
    }
    figure, axes = style.panels(list(each), bool(inference.rows.groups))
    small = len(axes) > 2
    for name, ax in axes.items():
        part, numbers = each[name]
        rows, trend = part.rows, components_of(part).get("trend")
        trend = residual_draws(part)[0] if trend is None else trend
        x = rows.calendar.positions(rows.time[numbers])
        style.observed(ax, x, rows.outcome[numbers], small)
        style.band(ax, x, trend[:, numbers], label="Expected")
        if forecast and name in forecast.groups:
            _future(ax, forecast.select(name))
        elif forecast and not rows.groups and name in forecast.outcomes:
            _future(ax, forecast[name])
        style.time_axis(ax, rows.calendar, small)
    if len(rows.measures) == 1 and not inference.parts:
        style.shared_title(figure, axes.values(), rows.name)
    style.legend(figure, next(iter(axes.values())))
    return figure


@styled
def components(fit: Fit, *, group: Group = None) -> Figure:
    """Plot the series taken apart: its trend, then each other part on the model's own scale.

    Args:
        fit: What `model.fit` returned.
        group: One group, in place of all.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("uk_seatbelts")
        >>> model = brs.StateSpace("drivers ~ log(kms) + law", "date")
        >>> fit = model.fit(data, seed=1)
        >>> figure = brs.plots.components(fit)
    """
    rows, parts = inference_of(one_equation(fit)).rows, dict(components_of(inference_of(fit)))
    if not parts:
        raise InputError("This model has no components to draw. See plots.fitted.")
    if rows.groups and group is None:
        return fitted(fit)
    (title, main), *_ = style.chosen_series(rows, group).items()
    x, plain = rows.calendar.positions(rows.time[main]), parts.pop(WITHOUT_CYCLES, None)
    heights = [2 if name == "trend" else 1 for name in parts]
    figure, axes = style.canvas(
        len(parts), 1, 0.8 + 1.15 * sum(heights), sharex=True, height_ratios=heights
    )
    label = "Trend, regressors included" if plain is None else "With cycles"
    for ax, (name, draws) in zip(axes, parts.items(), strict=True):
        if name == "trend":
            style.observed(ax, x, rows.outcome[main])
        if name == "irregular":
            means = {"X": x, "Y": draws[:, main].mean(axis=0)}
            draw(ax, "stems", means, colour=style.BLUE, linewidth=1)
        else:
            style.band(ax, x, draws[:, main], label=label if name == "trend" else None)
        ax.set_ylabel(style.title(rows.name, 30) if name == "trend" else _component(name))
        style.time_axis(ax, rows.calendar)
    if plain is not None:
        style.band(axes[0], x, plain[:, main], style.ORANGE, "Trend without cycles")
    axes[0].set_title(text(style.labels().group(title)) if rows.groups else "")
    style.legend(figure, axes[0])
    return figure


def _component(name: str) -> str:
    if not style.labels().readable:
        return text(name, 24)
    if name.startswith("beta["):
        name = f"effect of {style.labels().name(name.removeprefix('beta[')[:-1])}"
    return style.wrapped(capitalised(name), 16, 3)


@styled
def forecast(forecast: Forecast, *, group: Group = None) -> Figure:
    """Plot the recent past and the forecast, for each group if there are groups.

    Args:
        forecast: What `fit.forecast` returned.
        group: One group, in place of all.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
        >>> model = brs.StateSpace("fatalities ~ 1", "year")
        >>> forecast = model.fit(data, seed=1).forecast(10)
        >>> figure = brs.plots.forecast(forecast)
    """
    names = forecast.groups if group is None else [forecast.select(group).selected]
    figure, axes = style.panels(names or [forecast.name], bool(names))
    for name, ax in axes.items():
        draw_forecast(ax, forecast.select(name) if forecast.groups else forecast, len(axes) > 2)
        low, high = ax.dataLim.intervaly
        if low > 0 and high > 200 * low and not forecast.groups:
            ax.set_title("On a log scale")
            style.log_scale(ax)
    style.shared_title(figure, axes.values(), forecast.name)
    style.legend(figure, next(iter(axes.values())))
    return figure


def draw_forecast(ax: Axes, forecast: Forecast, small: bool = False) -> None:
    recent = slice(-max(5 * len(forecast.times), 60), None)
    past, x = forecast.history[recent], forecast.axis.positions(forecast.past_times[recent])
    ax.plot(x, past, color=style.GREY, linewidth=0.7)  # it only joins the points
    style.observed(ax, x, past.to_numpy(), small)
    if len(drawn := np.flatnonzero(forecast.past.columns[recent] >= 0)):
        bounds = interval(forecast.past.take(recent).values(drawn))
        columns, faint = {"X": x[drawn], **estimates(bounds)}, {"alpha": 0.3}
        draw(ax, "points", columns, "Estimated", style.ORANGE, interval_look=faint, marker=".")
    _future(ax, forecast)
    style.time_axis(ax, forecast.axis, small)


def _future(ax: Axes, forecast: Forecast) -> None:
    paths = forecast.paths
    style.band(ax, forecast.axis.positions(forecast.times), paths, style.ORANGE, "Forecast")


# A forecast against its target.


@styled
def target(result: Target, *, group: Group = None) -> Figure:
    """Plot the forecast, beside the steady fall from the latest value that just meets the target.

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
    """Plot each group's forecast change from its baseline, and its chance of the target."""
    table = result.table().iloc[1:].sort_values("probability", ascending=False)
    # There is no % change from 0, and no target on a fraction of a death.
    table = table[(table["baseline"] > 0) & (table["target"] >= result.given.kind.is_count)]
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
        xlabel=style.wrapped(f"Change from the baseline by {result.by} (%){cut}", 34),
    )
    chances = {"Name": names, "X": 100 * table["probability"]}
    draw(right, "row_bars", chances, colour=style.BLUE, height=0.6)
    note = "\n(* estimated baseline)" if table["baseline_estimated"].any() else ""
    right.set(xlim=(0, 100), xlabel=f"Chance of meeting it (%){note}")
    style.legend(figure, left)
    return figure


# The long run: support for each period of the cycles, and the four alternatives.


def searched(fit: Fit) -> dict[str, Fit]:
    return {
        name: part for name, part in (fit.parts or {"": fit}).items() if "period" in part.posterior
    }


@styled
def periods(fit: Fit) -> Figure:
    """Plot the posterior probability of each length of the longest cycle.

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
    """Plot high and low futures, as in Figures 1 to 3 of Koornstra (1996).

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
    low, high = np.quantile(forecast.paths, [0.025, 0.975], axis=0)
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


# How well each forecaster did on periods that it had not seen.


@styled
def backtest(
    result: Backtest | SiteBacktest,
    by: Literal["horizon", "group", "time"] = "horizon",
    *,
    group: Group = None,
) -> Figure:
    """Plot how each forecaster did on the periods that were held out.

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
        return _sites_caught(result)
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
    for i, (name, error) in enumerate(errors.items()):
        look: dict = _look(i, name) | {"markersize": 4.5, "linestyle": "none", "alpha": 0.85}
        draw(ax, "rows", {"Name": names, "X": 100 * error}, text(name), **look)
    style.name_rows(ax, names)
    ax.set(xlabel="RMSPE in the held-out periods (%), lower is better", xlim=(0, None))
    style.legend(figure, ax)
    return figure


def _held_out(result: Backtest) -> Figure:
    """Draw the held-out periods. Where several origins forecast one, the latest is shown."""
    table, axis = result.forecasts, result.axis
    if axis is None or result.source is None:
        raise InputError("This plot needs the result of brs.backtest.")
    series = table.groupby("group" if "group" in table else lambda _: "", sort=False)
    figure, axes = style.panels(list(series.groups), "group" in table)
    for group, ax in axes.items():
        forecasts = series.get_group(group)
        for i, name in enumerate(forecasts["forecaster"].unique()):
            latest = _latest(forecasts[forecasts["forecaster"] == name])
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


def _sites_caught(result: SiteBacktest) -> Figure:
    """Draw the later crashes that each ranking from the last origin catches."""
    table, (figure, (ax,)) = result.forecasts, style.canvas(height=4)
    table = table[table["origin"] == table["origin"].max()]
    for i, (name, sites) in enumerate(table.groupby("forecaster", sort=False)):
        picked, caught = 100 * shares_caught(sites).T
        draw(ax, "line", {"X": picked, "Y": caught}, text(name), style.look_of(i)[0])
    ax.axline((0, 0), slope=1, color=style.GREY, linestyle=":", label="Picked at random")
    ax.set(xlim=(0, min(100, 600 * result.top)), ylim=(0, 100))
    ax.set(xlabel="Share of the network picked, worst first (%)", ylabel="Later crashes on it (%)")
    style.legend(figure, ax)
    return figure
