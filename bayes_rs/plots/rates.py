"""Where a panel's groups stand in a period, and how far they have come."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.analysis.ranking import Ranking, rank
from bayes_rs.analysis.rates import common_periods
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.deferred import stats
from bayes_rs.errors import InputError
from bayes_rs.plots import style
from bayes_rs.plots.labels import Labels
from bayes_rs.plots.marks import draw
from bayes_rs.plots.style import Figure, styled, text
from bayes_rs.wording import capitalised

_NO_DATA = "\n(* estimated, for lack of data)"


def _ranked(fit: Fit, at: Any, per: str | None, since: Any, by: str | None) -> Ranking:
    """In a period, even for a fit whose `rank` would by default compare curves."""
    if at is None and inference_of(fit).rows.axis:
        at = common_periods(inference_of(fit).rows)[-1]
    return Ranking.of(rank(fit, at=at, per=per, since=since, by=by))


@styled
def standing(
    fit: Fit, at: Any = None, per: str | None = None, since: Any = None, *, by: str | None = None
) -> Figure:
    """Each group's underlying rate, or its change `since`, and the ranks that it could have.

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
    return standing_of(_ranked(fit, at, per, since, by))


@styled
def funnel(fit: Fit, at: Any = None, per: str | None = None, *, by: str | None = None) -> Figure:
    """Observed rates against size, with the limits that chance alone would keep them within.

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
    return funnel_of(_ranked(fit, at, per, None, by))


@styled
def progress(
    fit: Fit, since: Any, at: Any = None, per: str | None = None, *, by: str | None = None
) -> Figure:
    """Each group's rate in a period, against its change `since` an earlier one.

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
    return progress_of(now, _ranked(fit, at, now.per, since, by))


def rate_words(ranking: Ranking, labels: Labels) -> tuple[float, str]:
    """What to multiply a ranking's rates by, and what they then are."""
    factor, unit = labels.rate(ranking.frame["median"].median(), ranking.outcome, ranking.per)
    # A month's deaths per person are a twelfth of a year's.
    return factor, unit + (
        f", in a {ranking.each}" if ranking.per and ranking.each != "year" else ""
    )


def changing(ranking: Ranking, labels: Labels) -> str:
    """What a ranking of progress is of."""
    name = labels.name(ranking.outcome)
    return f"the rate of {name}" if ranking.per else name


def _scaled(ranking: Ranking) -> tuple[pd.DataFrame, str]:
    """Its estimates in units that a reader can hold, and the name of those."""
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
def standing_of(ranking: Ranking) -> Figure:
    table, names = ranking.frame, _names(ranking.frame)
    (values, label), (figure, (left, right)) = _scaled(ranking), style.rows_canvas(len(table), 2)
    style.dot_rows(left, names, values, label="Underlying, with 95% interval")
    seen = {"Name": names, "X": values["observed"]}
    draw(left, "rows", seen, "Observed", style.ORANGE, marker="|", markersize=6)
    if "without_breaks" in table:
        steady = table["without_breaks"].where(table["without_breaks"] != table["median"])
        draw(left, "rows", {"Name": names, "X": steady}, "Without breaks", style.GREEN, marker="D")
    style.rank_rows(right, names, table)
    if ranking.kind == "progress":
        left.axvline(0, color=style.INK, linewidth=0.8)
    left.set_xlabel(label)
    right.set_xlabel(f"Rank (1 is the best){_NO_DATA if table['extrapolated'].any() else ''}")
    style.legend(figure, left)
    return figure


@styled
def funnel_of(ranking: Ranking) -> Figure:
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
    style.legend(figure, ax)
    style.label_points(ax, names, np.c_[x, y])
    return figure


@styled
def progress_of(now: Ranking, change: Ranking) -> Figure:
    (x, x_label), (y, y_label), names = _scaled(now), _scaled(change), _names(change.frame)
    x, (figure, (ax,)) = x.reindex(y.index), style.canvas(height=5.5)
    ax.axvline(x["median"].median(), color=style.GREY, linestyle=":", label="The median group")
    ax.axhline(y["median"].median(), color=style.GREY, linestyle=":")
    note = _NO_DATA.replace("\n", " ") if change.frame["extrapolated"].any() else ""
    style.crosses(ax, names, x, y, f"Underlying, with 95% intervals{note}")
    ax.set(xlabel=x_label, ylabel=y_label)
    style.legend(figure, ax)
    style.label_points(ax, names, np.c_[x["median"], y["median"]])
    return figure
