"""Where a panel's groups stand in a period, and how far they have come."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.analysis.ranking import rank
from bayes_rs.analysis.rates import common_periods
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.deferred import stats
from bayes_rs.errors import InputError
from bayes_rs.plots import style
from bayes_rs.plots.labels import Labels
from bayes_rs.plots.style import Figure, styled, text
from bayes_rs.wording import capitalised

_NO_DATA = "\n(* estimated, for lack of data)"


def _ranked(fit: Fit, at: Any, per: str | None, since: Any = None) -> pd.DataFrame:
    """In a period, even for a fit whose `rank` would by default compare curves."""
    if at is None and inference_of(fit).rows.axis:
        at = common_periods(inference_of(fit).rows)[-1]
    return rank(fit, at=at, per=per, since=since)


def rate_words(table: pd.DataFrame, labels: Labels) -> tuple[float, str]:
    """What to multiply a ranking's rates by, and what they then are."""
    facts = table.attrs
    factor, unit = labels.rate(table["median"].median(), facts["outcome"], facts["per"])
    # A month's deaths per person are a twelfth of a year's.
    return factor, unit + (
        f", in a {facts['each']}" if facts["per"] and facts["each"] != "year" else ""
    )


def changing(table: pd.DataFrame, labels: Labels) -> str:
    """What a ranking of progress is of."""
    facts = table.attrs
    return (
        f"the rate of {labels.name(facts['outcome'])}"
        if facts["per"]
        else labels.name(facts["outcome"])
    )


def _scaled(table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """Its estimates in units that a reader can hold, and the name of those."""
    facts, values = table.attrs, table[["median", "lower", "upper", "observed"]]
    if facts["kind"] == "progress":
        words = (
            f"Change in {changing(table, style.labels())}, {facts['since']} to {facts['at']} (%)"
        )
        return values, style.wrapped(words, 52)
    factor, unit = rate_words(table, style.labels())
    return factor * values, style.wrapped(capitalised(f"{unit}, {facts['at']}"), 52)


def _names(table: pd.DataFrame) -> list[str]:
    marks = table["extrapolated"].map({True: " *", False: ""})
    return [name + mark for name, mark in zip(style.groups(table.index), marks, strict=True)]


@styled
def standing(fit: Fit, at: Any = None, per: str | None = None, since: Any = None) -> Figure:
    """Each group's underlying rate, or its change `since`, and the ranks that it could have."""
    table = _ranked(fit, at, per, since)
    (values, label), (figure, (left, right)) = _scaled(table), style.rows_canvas(len(table), 2)
    style.dot_rows(left, _names(table), values, label="Underlying, with 95% interval")
    left.plot(values["observed"], range(len(table)), "|", color=style.ORANGE, label="Observed")
    style.rank_rows(right, _names(table), table)
    if since is not None:
        left.axvline(0, color=style.INK, linewidth=0.8)
    left.set_xlabel(label)
    right.set_xlabel(f"Rank (1 is the best){_NO_DATA if table['extrapolated'].any() else ''}")
    style.legend(figure, left)
    return figure


@styled
def funnel(fit: Fit, at: Any = None, per: str | None = None) -> Figure:
    """Observed rates against size, with the limits that chance alone would keep them within."""
    table = _ranked(fit, at, per)
    if table.attrs["per"] is None:
        raise InputError("A funnel plot needs a count as the outcome, and `per`.")
    table, size = table[~table["extrapolated"]], table["size"].dropna()
    if table.empty:
        raise InputError(f"No group has data for {table.attrs['at']}. Choose another period.")
    factor, unit = rate_words(table, style.labels())
    size, periods = size[table.index], table.attrs["periods"]
    overall = table["actual"].sum() / size.sum()
    figure, (ax,) = style.canvas(height=5)
    grid = np.geomspace(size.min() / 1.5, size.max() * 2, 200)
    for share, shade in ((0.998, 0.12), (0.95, 0.22)):
        # The gamma's quantiles are the Poisson's, without their steps.
        low, high = (factor * x / grid for x in stats.gamma(overall * grid + 0.25).interval(share))
        label = f"{share:.1%} of chance variation".replace(".0%", "%")
        ax.fill_between(grid / periods, low, high, color=style.SKY, alpha=shade, lw=0, label=label)
    ax.axhline(factor * overall, color=style.BLUE, linewidth=1, label="All groups together")
    points = np.c_[size / periods, factor * table["observed"]]
    ax.plot(*points.T, "o", color=style.INK, markersize=4, label="Observed")
    top = 1.15 * max(points[:, 1].max(), factor * overall)
    ax.set(
        xlabel=style.title(table.attrs["per"]),
        ylabel=text(capitalised(f"{unit}, {table.attrs['at']}")),
    )
    ax.set(xlim=(grid[0] / periods, grid[-1] / periods), ylim=(-0.03 * top, top))
    style.log_scale(ax, "x")
    style.legend(figure, ax)
    style.label_points(ax, style.groups(table.index), points)
    return figure


@styled
def progress(fit: Fit, since: Any, at: Any = None, per: str | None = None) -> Figure:
    """Each group's rate in a period, against its change `since` an earlier one."""
    now = _ranked(fit, at, per)
    change = _ranked(fit, at, now.attrs["per"], since).reindex(now.index)
    (x, x_label), (y, y_label) = _scaled(now), _scaled(change)
    figure, (ax,) = style.canvas(height=5.5)
    ax.hlines(y["median"], x["lower"], x["upper"], color=style.SKY, linewidth=0.7)
    ax.vlines(x["median"], y["lower"], y["upper"], color=style.SKY, linewidth=0.7)
    ax.axvline(x["median"].median(), color=style.GREY, linestyle=":", label="The median group")
    ax.axhline(y["median"].median(), color=style.GREY, linestyle=":")
    label = "Underlying, with 95% intervals" + (
        _NO_DATA.replace("\n", " ") if change["extrapolated"].any() else ""
    )
    ax.plot(x["median"], y["median"], "o", color=style.BLUE, markersize=4, label=label)
    ax.set(xlabel=x_label, ylabel=y_label)
    style.legend(figure, ax)
    style.label_points(ax, _names(change), np.c_[x["median"], y["median"]])
    return figure
