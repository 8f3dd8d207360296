"""Pictures of the data, and of how well a model fits them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import (
    FuncFormatter,
    LogLocator,
    MaxNLocator,
    NullFormatter,
)

from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.forecast import Forecast
from bayes_rs.core.model import Model
from bayes_rs.deferred import stats
from bayes_rs.engine.sampling.trace import interval
from bayes_rs.errors import InputError, listing
from bayes_rs.presentation import style
from bayes_rs.presentation.figures import Figure, draw, estimates
from bayes_rs.presentation.style import Group, one_equation, styled, text
from bayes_rs.questions.checks.counts import cumulative_residuals, frequencies
from bayes_rs.questions.checks.residuals import autocorrelations, predictive_check, residual_tests
from bayes_rs.tables.columns import Table
from bayes_rs.tables.rows import Rows


@styled
def residuals(fit: Fit, *, group: Group = None) -> Figure:
    """Plot standardised residuals and their normal quantile plot; for a series, ACF and PACF too.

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
        table_by_lag = autocorrelations(fit)
        if group is not None and table_by_lag.index.nlevels > 1:
            table_by_lag = table_by_lag[table_by_lag.index.isin(list(chosen), level=0)].droplevel(0)
        lags, bound = table_by_lag.index.get_level_values("lag"), table_by_lag["bound"].median()
        columns = {"X": lags, "Y": table_by_lag[column]}
        if table_by_lag.index.nlevels == 1:
            draw(ax, "stems", columns, colour=style.BLUE, linewidth=2)
        else:
            draw(ax, "points", columns, alpha=1 if len(table_by_lag) < 80 else 0.5, **dots)
        ax.axhspan(-bound, bound, color=style.GREY, alpha=0.15, linewidth=0)
        name = "Autocorrelation" if column == "acf" else "Partial autocorrelation"
        ax.set(title=f"{name}, with 95% bounds", xlabel=f"Lag in {inference.rows.calendar.unit}s")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


@styled
def posterior_predictive(fit: Fit) -> Figure:
    """Plot the data beside data simulated from the fit: distribution, intervals and LOO-PIT.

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
    """Plot the data beside data simulated from the priors alone, for each equation.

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
    models = {f"{name}.y": part for name, part in model.parts.items()} or {"y": model}
    figure, axes = style.canvas(1, len(models), 3.2)
    for ax, (name, part) in zip(axes, models.items(), strict=True):
        rows = part.rows(data)
        simulated = tree["prior_predictive"][name].to_numpy()[0][:, rows.measure == 0]
        _distributions(ax, rows.outcome[rows.measure == 0], simulated, style.title(rows.name, 32))
    return figure


@styled
def cure(fit: Fit, *variables: str) -> Figure:
    """Plot cumulative residuals (a CURE plot) along each variable.

    Args:
        fit: What `model.fit` returned.
        *variables: Columns. By default, the prediction and the regressors.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("washington_segments")
        >>> model = brs.CountRegression("freq ~ log(aadt) + log(length)", group="segment")
        >>> fit = model.fit(data, seed=1)
        >>> figure = brs.plots.cure(fit, "aadt")
    """
    inference = inference_of(fit)
    columns = inference.rows.columns
    smooth = [
        n
        for n in fit.model.inputs
        if columns[n].dtype != object and len(np.unique(columns[n])) > 10
    ]
    names: list = list(variables) or [None, *smooth[:5]]
    across = min(len(names), 2)
    down = -(-len(names) // across)
    figure, axes = style.canvas(down, across, 0.7 + 2.2 * down)
    for ax, name in zip(axes, names, strict=False):
        x, observed, replicated = cumulative_residuals(fit, name)
        bounds = interval(replicated)
        band, shade = {"X": x, "Lower": bounds["lower"], "Upper": bounds["upper"]}, {"alpha": 0.35}
        draw(ax, "steps", band, "95% of simulated data", style.SKY, interval_look=shade)
        draw(ax, "steps", {"X": x, "Y": observed}, "Observed", style.INK, linewidth=1)
        ax.set_xlabel(
            style.title(name, 50) if name else f"Predicted {style.name(inference.rows.name)}"
        )
        if x[0] > 0 and x[-1] > 30 * x[0]:
            style.log_scale(ax, "x")
        ax.yaxis.set_major_formatter(FuncFormatter(style.tick))
    for ax in axes[len(names) :]:
        ax.remove()
    figure.supylabel("Running sum of residuals", fontsize=9.5)
    style.legend(figure, axes[0])
    return figure


@styled
def rootogram(fit: Fit) -> Figure:
    """Plot how often each count occurs and how often the model expects it, on a square-root scale.

    Args:
        fit: What `model.fit` returned.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("washington_segments")
        >>> model = brs.CountRegression("freq ~ log(aadt) + log(length)", group="segment")
        >>> fit = model.fit(data, seed=1)
        >>> figure = brs.plots.rootogram(fit)
    """
    first, observed, replicated = frequencies(fit)
    width, bounds = first[1] - first[0], interval(replicated)
    x = first + (width - 1) / 2
    figure, (ax,) = style.canvas(height=3.2)
    draw(ax, "bars", {"X": x, "Y": observed}, "Observed", "#cccccc", width=0.85 * width)
    expected = {"X": x, **estimates(bounds), "Y": bounds["mean"]}
    draw(ax, "points", expected, "Expected, with 95% interval", style.BLUE, markersize=3)
    ax.set_yscale("function", functions=(lambda y: np.sqrt(np.maximum(y, 0)), np.square))
    ax.set(
        xlabel=f"{style.title(inference_of(fit).rows.name)} (the last bar holds all higher counts)",
        ylabel="Rows",
        ylim=(0, None),
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.legend(figure, ax)
    return figure


@styled
def ljung_box(fits: Fit | Mapping[str, Fit], lags: int | Sequence[int] | None = None) -> Figure:
    """Plot each group's Ljung-Box p-value, under one model or several.

    Args:
        fits: A fit of series by group, or several by name.
        lags: How many lags the test takes. A list draws the p-values against those.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("europe_simulated").query("country < 'FI'")
        >>> model = brs.Smeed("fatalities", "cars", "population", "year", "country")
        >>> fit = model.fit(data, seed=1)
        >>> figure = brs.plots.ljung_box(fit, lags=[4, 8])
    """
    named = dict(fits) if isinstance(fits, Mapping) else {"Model": fits}
    if not all(inference_of(fit).rows.groups and fit.model.is_series for fit in named.values()):
        raise InputError("This plot needs series by group. See plots.residuals for one series.")
    if isinstance(lags, Iterable):
        return _ljung_box_by_lag(named, lags)
    table = pd.DataFrame({name: _ljung_box(fit, lags) for name, fit in named.items()})
    figure, (ax,) = style.rows_canvas(len(table))
    for i, (name, p) in enumerate(table.items()):
        colour, marker = style.look_of(i)
        columns = {"Name": style.groups(table.index), "X": p}
        draw(ax, "rows", columns, text(name), colour, marker=marker, markersize=4.5, alpha=0.85)
    ax.axvline(0.05, color=style.INK, linewidth=0.8)
    style.name_rows(ax, style.groups(table.index))
    ax.set_xlim(7e-5, 1.4)
    style.log_scale(ax, "x")
    ax.set_xlabel("Ljung-Box p-value, cut at 0.0001. Left of the line, residuals are correlated")
    if len(named) > 1:
        style.legend(figure, ax)
    return figure


def _ljung_box(fit: Fit, lags: Any) -> pd.Series:
    return residual_tests(fit, lags)["p_value"].xs("ljung_box", level="test").clip(lower=1e-4)


def _ljung_box_by_lag(fits: Mapping[str, Fit], lags: Any) -> Figure:
    """Draw a panel for each model and a line for each group, and name those that fail."""
    figure, axes = style.canvas(len(fits), 1, 0.6 + 2 * len(fits), sharex=True)
    for ax, (name, fit) in zip(axes, fits.items(), strict=True):
        table = pd.DataFrame({lag: _ljung_box(fit, lag) for lag in sorted(lags)})
        failing = table.index[(table < 0.05).any(axis=1)]
        for group, p in table.iterrows():
            colour = style.ORANGE if group in failing else style.GREY
            columns = {"Name": style.labels().group(group), "X": p.index, "Y": p}
            draw(ax, "line", columns, "", colour, linewidth=0.9)
        ax.axhline(0.05, color=style.INK, linewidth=0.8, linestyle="--")
        ax.set(ylim=(7e-5, 1.4), ylabel="p-value")
        failed = listing(style.groups(failing), 16) or "none"
        ax.set_title(style.wrapped(f"{name}. Under 0.05 at some lag: {failed}", 90))
        style.log_scale(ax)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_xlabel("Lags in the Ljung-Box test")
    return figure


def _distributions(ax: Axes, observed: np.ndarray, simulated: np.ndarray, name: str) -> None:
    shares = np.linspace(0, 1, 201)
    quantiles = np.quantile(
        simulated[:: -(-len(simulated) // 40)], shares, axis=1, method="nearest"
    )
    for i, values in enumerate(quantiles.T):
        columns = {"Name": f"Data set {i + 1}", "X": values, "Y": shares}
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
    """Plot how far each fit's leave-one-out score is below the best, with two standard errors."""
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
    """Plot several forecasts of one outcome, after the recent past."""
    first, (figure, (ax,)) = next(iter(forecasts.values())), style.canvas(height=3.8)
    recent = slice(-max(3 * len(first.times), 30), None)
    style.observed(
        ax, first.axis.positions(first.past_times[recent]), first.history[recent].to_numpy()
    )
    for i, (name, forecast) in enumerate(forecasts.items()):
        paths = forecast.paths
        columns = {"X": forecast.axis.positions(forecast.times), **estimates(interval(paths))}
        dashes = ["-", "--", "-.", ":"][i % 4]
        draw(ax, "line", columns, text(name, 40), style.COLOURS[i % 6], linestyle=dashes)
    ax.set_ylabel(style.title(first.name, 45))
    style.time_axis(ax, first.axis)
    style.legend(figure, ax)
    return figure


@styled
def data(model: Model, table: Table, *, group: Group = None) -> Figure:
    """Plot the data as a model reads them, before any fit.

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
        return _site_data(rows, model.inputs)
    rows = rows.with_set_aside()
    series = style.chosen_series(rows, group)
    of_groups, (first, *_) = bool(rows.groups) and group is None, series.values()
    columns = {name: (numbers, rows.outcome[numbers]) for name, numbers in series.items()}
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
    """Draw a series, with a line that joins its points and breaks at a gap."""
    times = np.arange(rows.time[which].min(), rows.time[which].max() + 1)
    y, x = np.full(len(times), np.nan), rows.calendar.positions(times)
    y[rows.time[which] - times[0]] = values
    ax.plot(x, y, color=style.GREY, linewidth=0.7)
    style.observed(ax, x, y, small)
    style.time_axis(ax, rows.calendar, small)


def _site_data(rows: Rows, inputs: list[str]) -> Figure:
    figure, axes = style.panels(inputs or ["row"], False)
    for name, ax in axes.items():
        x = rows.columns.get(name, np.arange(len(rows)))
        if x.dtype == object:
            names, x = np.unique(x.astype(str), return_inverse=True)
            ax.set_xticks(range(len(names)), [style.text(level, 12) for level in names])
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
