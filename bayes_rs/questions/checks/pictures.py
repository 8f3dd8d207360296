"""A table as a model reads it, before any fit."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import (
    FuncFormatter,
    LogLocator,
    MaxNLocator,
    NullFormatter,
)
from scipy import stats

from bayes_rs.core.family import parts_of
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.forecast import Forecast
from bayes_rs.core.model import Model
from bayes_rs.engine.sampling.trace import interval
from bayes_rs.presentation import style
from bayes_rs.presentation.marks import draw, estimates
from bayes_rs.presentation.style import Figure, Group, styled, text
from bayes_rs.questions.checks.residuals import autocorrelations, predictive_check
from bayes_rs.questions.forecasts.pictures import one_equation
from bayes_rs.tables.columns import Table
from bayes_rs.tables.rows import Rows

# Does the model fit? Residuals, predictive checks and backtests.


@styled
def residuals(fit: Fit, *, group: Group = None) -> Figure:
    """Standardised residuals and their normal quantile plot; for a series, ACF and PACF too.

    Args:
        fit: What `model.fit` returned.
        group: One group, in place of all.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
        >>> model = brs.StateSpace("fatalities ~ 1", "year")
        >>> fit = model.fit(data, seed=1)
        >>> figure = brs.plots.residuals(fit)
    """
    inference = inference_of(fit)
    table, in_time = one_equation(fit).residuals(), fit.model.is_series
    if in_time:
        table["time"] = inference.rows.calendar.positions(inference.rows.time)
    chosen = style.chosen_series(inference.rows, group)
    table = table.iloc[np.sort(np.concatenate(list(chosen.values())))].dropna()
    figure, axes = style.canvas(1 + in_time, 2, 4.8 if in_time else 3)
    values = table["residual"].to_numpy()
    dots: dict = {"colour": style.BLUE, "markersize": 2.5, "markeredgewidth": 0}
    x = table["time" if in_time else "fitted"].to_numpy()
    draw(axes[0], "points", {"X": x, "Y": values}, alpha=1 if len(x) < 2000 else 0.2, **dots)
    for level in (-1.96, 1.96):
        axes[0].axhline(level, color=style.GREY, linestyle="--", linewidth=0.8)
    axes[0].set_title("Standardised residuals, with 95% bounds")
    if group is not None:
        figure.suptitle(text(style.groups(list(chosen))[0]), fontsize=10)
    if in_time:
        style.time_axis(axes[0], inference.rows.calendar, small=True)
    else:
        axes[0].set_xlabel(f"Expected {style.name(inference.rows.name)}")
        style.log_scale(axes[0], "x")
    expected = stats.norm.ppf((np.arange(len(values)) + 0.5) / len(values))
    axes[1].axline((0, 0), slope=1, color=style.GREY, linewidth=0.8)
    draw(axes[1], "points", {"X": expected, "Y": np.sort(values)}, **dots)
    axes[1].set(title="Against normal quantiles", xlabel="Expected", ylabel="Residual")
    for ax, column in zip(axes[2:], ("acf", "pacf"), strict=False):
        found = autocorrelations(fit)
        if group is not None and found.index.nlevels > 1:
            found = found[found.index.isin(list(chosen), level=0)].droplevel(0)
        lags, bound = found.index.get_level_values("lag"), found["bound"].median()
        columns = {"X": lags, "Y": found[column]}
        if found.index.nlevels == 1:
            draw(ax, "stems", columns, colour=style.BLUE, linewidth=2)
        else:
            draw(ax, "points", columns, alpha=1 if len(found) < 80 else 0.5, **dots)
        ax.axhspan(-bound, bound, color=style.GREY, alpha=0.15, linewidth=0)
        name = "Autocorrelation" if column == "acf" else "Partial autocorrelation"
        ax.set(title=f"{name}, with 95% bounds", xlabel=f"Lag in {inference.rows.calendar.unit}s")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


@styled
def posterior_predictive(fit: Fit) -> Figure:
    """The data beside data simulated from the fit: distribution, intervals and LOO-PIT.

    Args:
        fit: What `model.fit` returned.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
        >>> model = brs.StateSpace("fatalities ~ 1", "year")
        >>> fit = model.fit(data, seed=1)
        >>> figure = brs.plots.posterior_predictive(fit)
    """
    inference = inference_of(fit)
    check, name = predictive_check(one_equation(fit)), style.title(inference.rows.name, 32)
    figure, (left, middle, right) = style.canvas(1, 3, 3)
    main = inference.rows.measure == 0
    observed, replicated = check.observed[main], check.replicated[:, main]
    _distributions(left, observed, replicated, name)

    shown = slice(None, None, -(-len(observed) // 400))
    bounds, seen = interval(replicated[:1000, shown], 0.9), observed[shown]
    order = np.argsort(bounds["mean"])
    x = bounds["mean"][order]
    reach = {"X": x, "Lower": bounds["lower"][order], "Upper": bounds["upper"][order]}
    draw(middle, "points", reach, "Simulated", style.SKY, interval_look={"alpha": 0.5})
    style.observed(middle, x, seen[order], small=True)
    middle.set(title="90% intervals", xlabel="Predicted", ylabel="Observed")
    if seen.min() > 0 and x.min() > 0 and seen.max() > 30 * seen.min():
        middle.set(xscale="log", yscale="log")
        for axis in (middle.xaxis, middle.yaxis) if seen.max() < 100 * seen.min() else ():
            axis.set_major_locator(LogLocator(subs=(1, 3)))
    elif seen.min() == 0 and x.max() > 30 * max(np.median(x), 1):
        middle.set(xscale="symlog", yscale="symlog", xlim=(0, None), ylim=(-0.3, None))
        for axis in (middle.xaxis, middle.yaxis):
            axis.get_major_locator().set_params(numticks=4)  # type: ignore[call-arg]
    else:
        middle.xaxis.set_major_locator(MaxNLocator(3))
    for axis in (middle.xaxis, middle.yaxis):
        axis.set_major_formatter(FuncFormatter(style.tick))
        axis.set_minor_formatter(NullFormatter())

    grid, count = np.linspace(0, 1, 101), len(check.pit)
    low, high = np.array(stats.binom.interval(0.99, count, grid)) / count - grid
    draw(right, "line", {"X": grid, "Lower": low, "Upper": high}, "Chance", style.GREY)
    gaps = np.searchsorted(np.sort(check.pit), grid) / count - grid
    draw(right, "line", {"X": grid, "Y": gaps}, "Observed", style.INK)
    right.set(
        title="LOO-PIT, 99% band", xlabel="Predicted probability", ylabel="Observed less predicted"
    )
    return figure


@styled
def prior_predictive(model: Model, data: Table, *, seed: int | None = None) -> Figure:
    """The data beside data simulated from the priors alone, for each equation.

    Args:
        model: The model, which is not changed.
        data: The table: a pandas or Polars DataFrame.
        seed: One seed always gives the same result.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
        >>> model = brs.StateSpace("fatalities ~ 1", "year")
        >>> figure = brs.plots.prior_predictive(model, data, seed=1)
    """
    tree = model.prior_predictive(data, draws=60, seed=seed)
    models = {f"{name}.y": part for name, part in parts_of(model).items()} or {"y": model}
    figure, axes = style.canvas(1, len(models), 3.2)
    for ax, (name, part) in zip(axes, models.items(), strict=True):
        rows = part.rows(data)
        simulated = tree["prior_predictive"][name].to_numpy()[0][:, rows.measure == 0]
        _distributions(ax, rows.outcome[rows.measure == 0], simulated, style.title(rows.name, 32))
    return figure


def _distributions(ax: Axes, observed: np.ndarray, simulated: np.ndarray, name: str) -> None:
    shares = np.linspace(0, 1, 201)
    quantiles = np.quantile(
        simulated[:: -(-len(simulated) // 40)], shares, axis=1, method="nearest"
    )
    for i, own in enumerate(quantiles.T):
        columns = {"Name": f"Data set {i + 1}", "X": own, "Y": shares}
        draw(ax, "line", columns, "Simulated", style.SKY, in_legend=not i, linewidth=0.6, alpha=0.6)
    seen = {"X": np.quantile(observed, shares, method="nearest"), "Y": shares}
    draw(ax, "line", seen, "Observed", style.INK)
    ax.set(title="Distribution", xlabel=name, ylabel="Share of rows below")
    low, high = np.quantile(quantiles[[0, -1]], [0.05, 0.95], method="nearest")
    low, high = min(low, observed.min()), max(high, observed.max())
    if observed.min() >= 0 and observed.any() and high > 20 * np.median(observed):
        least = observed[observed > 0].min()
        low, high = max(low, observed.min() / 100), min(high, 100 * observed.max())
        ax.set_xscale("log") if low > 0 else ax.set_xscale("symlog", linthresh=least)
        decades = np.arange(np.ceil(np.log10(low or least)), np.log10(high))
        ticks = list(10 ** decades[:: len(decades) // 4 + 1])
        ax.set_xticks([0, *ticks] if low == 0 else ticks)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(3))
    ax.set_xlim(low, high)
    ax.xaxis.set_major_formatter(FuncFormatter(style.tick))
    ax.legend(loc="lower right")


# Several fits on one plot.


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


# A table as a model reads it, before any fit.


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
