"""Countries side by side: their curves, standing and progress, and their hierarchy."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes_rs.core.findings import Hierarchy
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.predictive import fitted_curve
from bayes_rs.deferred import stats
from bayes_rs.engine.sampling.trace import interval
from bayes_rs.errors import InputError, suggest
from bayes_rs.presentation import style
from bayes_rs.presentation.figures import Figure, draw, estimates
from bayes_rs.presentation.labels import Labels
from bayes_rs.presentation.style import styled, text
from bayes_rs.questions.countries.ranking import Ranking, hierarchy_of, rank, ranked
from bayes_rs.questions.countries.rates import common_periods
from bayes_rs.questions.countries.standings import curves
from bayes_rs.wording import capitalised, number


def risk_words(fit: Fit, typical: float, labels: Labels) -> tuple[float, str]:
    """Return what to multiply a curve's risks by, and what they then are."""
    model = curves(fit)
    factor, words = labels.rate(typical / model.per, model.fatalities, model.vehicles)
    return factor / model.per, words


def level_words(fit: Fit, motorisation: float, labels: Labels) -> str:
    model = curves(fit)
    vehicles, people = labels.unit(model.vehicles), labels.unit(model.population)
    amount = number(motorisation * vehicles.size / people.size, 2)
    return f"{amount} {vehicles.noun or labels.name(model.vehicles)} per person"


@styled
def ranking(fit: Fit, motorisation: float | None = None) -> Figure:
    """Plot each group's risk at one motorisation, and the ranks that it could have.

    Args:
        fit: Of a `Smeed` model with groups.
        motorisation: Vehicles per person. By default, the level that most groups have passed
            through.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("europe_simulated").query("country < 'FI'")
        >>> model = brs.Smeed("fatalities", "cars", "population", "year", "country")
        >>> fit = model.fit(data, seed=1)
        >>> figure = brs.plots.ranking(fit)
    """
    curves(fit)  # which refuses any other fit
    table, labels = ranked(fit, motorisation).frame, style.labels()
    factor, unit = risk_words(fit, table["median"].median(), labels)
    figure, (left, right) = style.rows_canvas(len(table), 2)
    axis = inference_of(fit).rows.calendar
    names = [
        f"{labels.group(name)}, {axis.text(axis.locate(period))}{' *' if outside else ''}"
        for name, period, outside in table[["period", "extrapolated"]].itertuples()
    ]
    style.dot_rows(left, names, factor * table[["median", "lower", "upper"]])
    style.rank_rows(right, names, table)
    style.log_scale(left, "x")
    left.set_xlabel(style.wrapped(capitalised(unit), 52))
    right.set_xlabel("Rank (1 is the safest)")
    note = " (* outside the group's own data)" if table["extrapolated"].any() else ""
    level = text(level_words(fit, table["motorisation"].iloc[0], labels))
    figure.suptitle(f"At {level}, with 95% intervals{note}", fontsize=10)
    return figure


@styled
def alpha_beta(fit: Fit) -> Figure:
    """Plot each group's alpha against its beta, as Figure 6 of Yannis et al. (2011) does.

    Args:
        fit: Of a `Smeed` model with groups.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("europe_simulated").query("country < 'FI'")
        >>> model = brs.Smeed("fatalities", "cars", "population", "year", "country")
        >>> fit = model.fit(data, seed=1)
        >>> figure = brs.plots.alpha_beta(fit)
    """
    inference = inference_of(fit)
    model, beta = curves(fit), inference.draws()["beta"]
    if model.has_one_curve:
        raise InputError("This fit has one curve for all its groups. See plots.curve.")
    alpha, labels = model.risk_at(inference, 1.0), style.labels()
    factor, unit = risk_words(fit, float(np.median(alpha)), labels)
    x, y = interval(factor * alpha, 0.5), interval(beta, 0.5)
    figure, (ax,) = style.canvas(height=5 if beta.shape[1] < 25 else 7.5)
    style.crosses(ax, style.groups(inference.rows.groups), x, y)
    style.log_scale(ax, "x")
    ax.set_xlabel(f"Alpha: {text(unit)}, at {text(level_words(fit, 1, labels))} (50% intervals)")
    ax.set_ylabel("Beta: the lower, the faster risk falls with motorisation")
    style.label_points(ax, style.groups(inference.rows.groups), np.c_[x["median"], y["median"]])
    return figure


@styled
def curve(fit: Fit) -> Figure:
    """Plot risk against motorisation, with the one curve of a cross-section of countries.

    Args:
        fit: Of a `Smeed` model with one row for each group, or with pooling="complete".

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("europe_simulated").query("year == 1990")
        >>> model = brs.Smeed("fatalities", "cars", "population", "year", "country")
        >>> figure = brs.plots.curve(model.fit(data, seed=1))
    """
    model, inference, labels = curves(fit), inference_of(fit), style.labels()
    if not model.has_one_curve:
        raise InputError("This fit has a curve for each group. See plots.fitted.")
    rows, (figure, (ax,)) = inference.rows, style.canvas(height=5.5)
    scale = labels.unit(model.vehicles).size / labels.unit(model.population).size
    x, per_vehicle = scale * model.motorisation(rows), model.per / rows.columns[model.vehicles]
    factor, unit = risk_words(fit, float(np.median(rows.outcome * per_vehicle)), labels)
    y, order = factor * per_vehicle * rows.outcome, np.argsort(x)
    line = interval((factor * per_vehicle * fitted_curve(inference))[:, order])
    draw(ax, "line", {"X": x[order], **estimates(line)}, "The curve, with 95% interval", style.BLUE)
    names = np.array(style.groups(rows.groups))[rows.group]
    draw(ax, "points", {"Name": names, "X": x, "Y": y}, "Observed", style.INK, markersize=3)
    for which in "xy":
        style.log_scale(ax, which)
    ax.set(
        xlabel=f"{style.title(model.vehicles)} per person",
        ylabel=style.wrapped(capitalised(unit), 52),
    )
    style.legend(figure, ax)
    style.label_points(ax, list(names), np.c_[x, y])
    return figure


@styled
def pooling(pooled: Fit, unpooled: Fit, parameter: str = "beta") -> Figure:
    """Plot how far pooling moves each group's estimate.

    Args:
        pooled: The fit in which groups learn from each other.
        unpooled: The one in which they do not.
        parameter: One that differs by group.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("europe_simulated").query("country < 'FI'")
        >>> model = brs.Smeed("fatalities", "cars", "population", "year", "country")
        >>> fit = model.fit(data, seed=1)
        >>> alone = brs.Smeed("fatalities", "cars", "population", "year", "country", pooling="none")
        >>> figure = brs.plots.pooling(fit, alone.fit(data, seed=1))
    """
    tables = []
    for inference in map(inference_of, (unpooled, pooled)):
        choices = [name for name in inference.reported if "group" in inference.posterior[name].dims]
        if parameter not in choices:
            raise InputError(f"{parameter!r} does not vary by group. {suggest(parameter, choices)}")
        tables.append(
            pd.DataFrame(interval(inference.draws()[parameter]), list(inference.rows.groups))
        )
    names = tables[1].sort_values("median").index
    figure, (ax,) = style.canvas(height=1.2 + 0.2 * len(names))
    style.dot_rows(
        ax, style.groups(names), tables[0].reindex(names), style.ORANGE, "Unpooled", -0.17
    )
    style.dot_rows(ax, style.groups(names), tables[1].reindex(names), style.BLUE, "Pooled", 0.17)
    ax.set_xlabel(f"{parameter}, with 95% interval")
    style.legend(figure, ax)
    return figure


# Where a panel's groups stand in a period, and how far they have come.

_NO_DATA = "\n(* estimated, for lack of data)"


def _ranked(fit: Fit, at: Any, per: str | None, since: Any, by: str | None) -> Ranking:
    """Return the ranking in a period, even where `rank` would by default compare curves."""
    if at is None and inference_of(fit).rows.axis:
        at = common_periods(inference_of(fit).rows)[-1]
    return Ranking.from_table(rank(fit, at=at, per=per, since=since, by=by))


@styled
def standing(
    fit: Fit, at: Any = None, per: str | None = None, since: Any = None, *, by: str | None = None
) -> Figure:
    """Plot each group's underlying rate, or its change `since`, and the ranks that it could have.

    Args:
        fit: What `model.fit` returned.
        at: The period. By default, the last year that most groups have.
        per: The column that the rates are of, such as population or distance.
        since: The earlier period of a % change.
        by: Where several columns name the groups, the one to add up by.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state < 'D'")
        >>> model = brs.StateSpace("fatalities ~ 1", "year", group="state")
        >>> fit = model.fit(data, seed=1)
        >>> figure = brs.plots.standing(fit, 2004, "vehicle_miles")
    """
    return ranking_rows(_ranked(fit, at, per, since, by))


@styled
def funnel(fit: Fit, at: Any = None, per: str | None = None, *, by: str | None = None) -> Figure:
    """Plot observed rates against size, with the limits that chance alone would keep them within.

    Args:
        fit: What `model.fit` returned.
        at: The period. By default, the last year that most groups have.
        per: The column that the rates are of, such as population or distance.
        by: Where several columns name the groups, the one to add up by.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state < 'D'")
        >>> model = brs.StateSpace("fatalities ~ 1", "year", group="state")
        >>> fit = model.fit(data, seed=1)
        >>> figure = brs.plots.funnel(fit, 2004, "vehicle_miles")
    """
    return ranking_funnel(_ranked(fit, at, per, None, by))


@styled
def progress(
    fit: Fit, since: Any, at: Any = None, per: str | None = None, *, by: str | None = None
) -> Figure:
    """Plot each group's rate in a period, against its change `since` an earlier one.

    Args:
        fit: What `model.fit` returned.
        since: The earlier period of a % change.
        at: The period. By default, the last year that most groups have.
        per: The column that the rates are of, such as population or distance.
        by: Where several columns name the groups, the one to add up by.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state < 'D'")
        >>> model = brs.StateSpace("fatalities ~ 1", "year", group="state")
        >>> fit = model.fit(data, seed=1)
        >>> figure = brs.plots.progress(fit, 1994, 2004, "vehicle_miles")
    """
    now = _ranked(fit, at, per, None, by)
    return level_against_change(now, _ranked(fit, at, now.per, since, by))


def rate_words(ranking: Ranking, labels: Labels) -> tuple[float, str]:
    """Return what to multiply a ranking's rates by, and what they then are."""
    factor, unit = labels.rate(ranking.frame["median"].median(), ranking.outcome, ranking.per)
    # A month's deaths per person are a twelfth of a year's.
    return factor, unit + (
        f", in a {ranking.each}" if ranking.per and ranking.each != "year" else ""
    )


def changing(ranking: Ranking, labels: Labels) -> str:
    """Return what a ranking of progress is of."""
    name = labels.name(ranking.outcome)
    return f"the rate of {name}" if ranking.per else name


def _scaled(ranking: Ranking) -> tuple[pd.DataFrame, str]:
    """Return its estimates in units that a reader can hold, and the name of those."""
    values = ranking.frame[["median", "lower", "upper", "observed"]]
    if ranking.kind == "progress":
        span = f"{ranking.since} to {ranking.at}"
        return values, style.wrapped(
            f"Change in {changing(ranking, style.labels())}, {span} (%)", 52
        )
    factor, unit = rate_words(ranking, style.labels())
    return factor * values, style.wrapped(capitalised(f"{unit}, {ranking.at}"), 52)


def _names(table: pd.DataFrame) -> list[str]:
    marks = table["extrapolated"].map({True: " *", False: ""})
    return [name + mark for name, mark in zip(style.groups(table.index), marks, strict=True)]


@styled
def ranking_rows(ranking: Ranking) -> Figure:
    table, names = ranking.frame, _names(ranking.frame)
    (values, label), (figure, (left, right)) = _scaled(ranking), style.rows_canvas(len(table), 2)
    style.dot_rows(left, names, values, label="Underlying, with 95% interval")
    seen = {"Name": names, "X": values["observed"]}
    draw(left, "rows", seen, "Observed", style.ORANGE, marker="|", markersize=6)
    if "without_breaks" in table:
        steady = table["without_breaks"].where(table["without_breaks"] != table["median"])
        draw(left, "rows", {"Name": names, "X": steady}, "Without breaks", style.GREEN, marker="D")
    places = np.c_[values["median"], np.arange(len(names))]
    style.cut_at_outliers(left, [""] * len(names), places, values, "x")
    style.rank_rows(right, names, table)
    if ranking.kind == "progress":
        left.axvline(0, color=style.INK, linewidth=0.8)
    left.set_xlabel(label)
    right.set_xlabel(f"Rank (1 is the best){_NO_DATA if table['extrapolated'].any() else ''}")
    style.legend(figure, left)
    return figure


@styled
def ranking_funnel(ranking: Ranking) -> Figure:
    if ranking.per is None:
        raise InputError("A funnel plot needs a count as the outcome, and `per`.")
    table, periods = ranking.frame[~ranking.frame["extrapolated"]], ranking.periods
    if table.empty:
        raise InputError(f"No group has data for {ranking.at}. Choose another period.")
    (factor, unit), size = rate_words(ranking, style.labels()), table["size"]
    overall = table["actual"].sum() / size.sum()
    figure, (ax,) = style.canvas(height=5)
    grid = np.geomspace(size.min() / 1.5, size.max() * 2, 200)
    for share, shade in ((0.998, 0.12), (0.95, 0.22)):
        # The gamma's quantiles are the Poisson's, without their steps.
        low, high = (factor * x / grid for x in stats.gamma(overall * grid + 0.25).interval(share))
        label = f"{share:.1%} of chance variation".replace(".0%", "%")
        limits = {"X": grid / periods, "Lower": low, "Upper": high}
        draw(ax, "line", limits, label, style.SKY, interval_look={"alpha": shade})
    together = {"X": grid[[0, -1]] / periods, "Y": factor * overall}
    draw(ax, "line", together, "All groups together", style.BLUE, linewidth=1)
    names, x, y = style.groups(table.index), size / periods, factor * table["observed"]
    draw(ax, "points", {"Name": names, "X": x, "Y": y}, "Observed", style.INK)
    top = 1.15 * max(y.max(), factor * overall)
    ax.set(xlabel=style.title(ranking.per), ylabel=text(capitalised(f"{unit}, {ranking.at}")))
    ax.set(xlim=(grid[0] / periods, grid[-1] / periods), ylim=(-0.03 * top, top))
    style.log_scale(ax, "x")
    # However it is cut, the axis keeps 0 and the rate of all the groups together.
    shown = {"median": y, "lower": 0 * y, "upper": np.maximum(y, factor * overall)}
    style.cut_at_outliers(ax, names, np.c_[x, y], shown, "y")
    style.legend(figure, ax)
    style.label_points(ax, names, np.c_[x, y])
    return figure


@styled
def level_against_change(now: Ranking, change: Ranking) -> Figure:
    (x, x_label), (y, y_label), names = _scaled(now), _scaled(change), _names(change.frame)
    x, (figure, (ax,)) = x.reindex(y.index), style.canvas(height=5.5)
    ax.axvline(x["median"].median(), color=style.GREY, linestyle=":", label="The median group")
    ax.axhline(y["median"].median(), color=style.GREY, linestyle=":")
    note = _NO_DATA.replace("\n", " ") if change.frame["extrapolated"].any() else ""
    style.crosses(ax, names, x, y, f"Underlying, with 95% intervals{note}")
    ax.set(xlabel=x_label, ylabel=y_label)
    places = np.c_[x["median"], y["median"]]
    style.cut_at_outliers(ax, names, places, x, "x")
    style.cut_at_outliers(ax, names, places, y, "y")
    style.legend(figure, ax)
    style.label_points(ax, names, places)
    return figure


# What each tier of a hierarchy explains, beside how far each group was shrunk.


@styled
def hierarchy(fit: Fit) -> Figure:
    """Plot each tier's share of the groups' differences, and how far each group was shrunk.

    Args:
        fit: Of a `StateSpace` with `group`.

    Returns:
        The figure. A group on the diagonal was not shrunk.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state < 'D'")
        >>> fit = brs.StateSpace("fatalities ~ 1", "year", group="state").fit(data, seed=1)
        >>> figure = brs.plots.hierarchy(fit)
    """
    tables = hierarchy_of(fit)
    figure, axes = style.canvas(1, 1 + (len(tables.tiers) > 1), height=4.2)
    if len(axes) > 1:
        _shares(axes[0], tables)
    _shrinkage(axes[-1], tables, inference_of(fit).rows.name)
    return figure


def _shares(ax: Axes, tables: Hierarchy) -> None:
    names = [style.text(capitalised(style.name(tier)), 24) for tier in tables.tiers.index]
    for kind, colour, shift in (("level", style.BLUE, -0.12), ("trend", style.ORANGE, 0.12)):
        shares = tables.tiers.filter(like=f"{kind}_share").set_axis(["X", "Lower", "Upper"], axis=1)
        draw(ax, "rows", {"Name": names, **shares}, f"In {kind}", colour, shift=shift)
    style.name_rows(ax, names)
    ax.set(xlim=(-2, 102), xlabel="Share of the differences (%),\nwith 95% interval")
    ax.legend(loc="best")


def _shrinkage(ax: Axes, tables: Hierarchy, outcome: str) -> None:
    groups, labels = tables.groups, style.labels()
    factor, unit = labels.rate(groups["median"].median(), outcome, tables.per)
    x, y = factor * groups["observed"], factor * groups["median"]
    ends = np.array([min(x.min(), y.min()), max(x.max(), y.max())])
    draw(ax, "line", {"X": ends, "Y": ends}, "Not shrunk", style.GREY, linewidth=1)
    bounds = {"Lower": factor * groups["lower"], "Upper": factor * groups["upper"]}
    points = {"Name": style.groups(groups.index), "X": x, "Y": y, **bounds}
    draw(ax, "points", points, "A group", style.BLUE, markersize=3, interval_look={"alpha": 0.3})
    if ends[0] > 0 and ends[1] > 30 * ends[0]:
        style.log_scale(ax, "x")
        style.log_scale(ax, "y")
    ax.set(xlabel=style.wrapped(capitalised(f"observed {unit}"), 40))
    ax.set(ylabel="Underlying, with 95% interval")
    ax.legend(loc="best")
