"""Series over time: fit, components, counterfactual and forecast."""

import numpy as np
from matplotlib.axes import Axes

from bayes_rs.core.abilities import components_of, effects_of, expectation_of
from bayes_rs.core.expectation import AS_FITTED
from bayes_rs.core.findings import WITHOUT_CYCLES
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.forecast import Forecast
from bayes_rs.core.pointwise import residual_draws
from bayes_rs.errors import InputError, suggest
from bayes_rs.plots import style
from bayes_rs.plots.marks import draw, estimates
from bayes_rs.plots.style import Figure, Group, styled, text
from bayes_rs.sampling.summaries import interval
from bayes_rs.tables.names import find_term
from bayes_rs.wording import capitalised


def one_equation(fit: Fit) -> Fit:
    if fit.parts:
        first = next(iter(fit.parts))
        raise InputError(f"This model has several equations. Plot one, as in fit.parts[{first!r}].")
    return fit


@styled
def fitted(fit: Fit, forecast: Forecast | None = None, *, group: Group = None) -> Figure:
    """Each series with its expected path, and with a forecast if one is given.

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
    """The series taken apart: its trend, then each other part on the model's own scale.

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
def counterfactual(fit: Fit, term: str | None = None, *, group: Group = None) -> Figure:
    """What happened, beside what would have happened without an intervention.

    Args:
        fit: What `model.fit` returned.
        term: Which one. By default, the first.
        group: One group, in place of the total.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("uk_seatbelts")
        >>> model = brs.StateSpace("drivers ~ log(kms) + law", "date")
        >>> fit = model.fit(data, seed=1)
        >>> figure = brs.plots.counterfactual(fit)
    """
    inference = inference_of(one_equation(fit))
    effects = sorted(effects_of(inference), key=lambda effect: bool(effect.scope))
    avoided = {effect.term: effect for effect in effects if effect.without}
    if not avoided:
        raise InputError("The model has no intervention: no step(), window() or 0/1 regressor.")
    chosen = next(iter(avoided)) if term is None else find_term(term, list(avoided))
    if chosen is None:
        raise InputError(f"{term!r} is not an intervention. {suggest(term, list(avoided))}")
    effect, expectation = avoided[chosen], expectation_of(inference)
    rows, adds_up = expectation.rows, effect.measure == "avoided"
    assert effect.without and effect.affected is not None
    which = np.arange(len(rows))
    if group is not None:
        ((name, which),) = style.chosen_series(rows, group).items()
        if not np.isin(which, effect.affected).any():
            raise InputError(f"{chosen} was never in force in {name}.")
    times, period = np.unique(rows.time[which], return_inverse=True)
    totals = expectation.contrast(effect.without, AS_FITTED, which, period)
    actual = expectation.combined(lambda block: rows.outcome[None, block], 1, which, period)[0]
    without = totals.changed
    active = np.flatnonzero(np.isin(times, rows.time[np.intersect1d(which, effect.affected)]))
    start = max(active[0] - max(len(active), 3 * round(rows.calendar.season), 8), 0)
    x, after = rows.calendar.positions(times), slice(max(active[0] - 1, 0), None)
    figure, (top, bottom) = style.canvas(2, 1, 4.4, sharex=True, height_ratios=[2, 1])
    style.band(
        top,
        x[after],
        without[:, after],
        style.ORANGE,
        f"Without {text(style.labels().the(chosen), 60)}",
    )
    seen = {"X": x[start:], "Y": actual[start:]}
    draw(top, "line", seen, "Observed", style.INK, marker="o", markersize=2.5)
    gaps = np.cumsum(totals.change, axis=1) if adds_up else totals.change
    style.band(bottom, x[after], gaps[:, after])
    whole = ",\nin total" if adds_up else ",\non average"
    top.set_ylabel(style.title(rows.name, 36) + (whole if rows.groups and group is None else ""))
    top.set_title("" if group is None else text(style.labels().group(name)))
    bottom.set_ylabel("Avoided so far" if adds_up else "Avoided")
    for ax in (top, bottom):
        style.time_axis(ax, rows.calendar)
    style.legend(figure, top)
    return figure


@styled
def forecast(forecast: Forecast, *, group: Group = None) -> Figure:
    """The recent past and the forecast, for each group if there are groups.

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
    paths = forecast.draws.to_numpy().reshape(-1, len(forecast.times))
    style.band(ax, forecast.axis.positions(forecast.times), paths, style.ORANGE, "Forecast")
