"""Countries side by side."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes_rs.analysis.ranking import curves, rank
from bayes_rs.analysis.residuals import residual_tests
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.errors import InputError, suggest
from bayes_rs.plots import style
from bayes_rs.plots.style import Figure, styled, text
from bayes_rs.sampling.summaries import interval


def _rows_canvas(count: int, columns: int = 1) -> tuple[Figure, list[Axes]]:
    return style.canvas(1, columns, 1.2 + count * (0.22 if count < 25 else 0.16), sharey=True)


@styled
def ranking(fit: Fit, motorisation: float | None = None) -> Figure:
    """Each group's risk at one motorisation, and the ranks that it could have."""
    table, (risk_unit, level_unit) = rank(fit, motorisation), curves(fit).units
    figure, (left, right) = _rows_canvas(len(table), 2)
    names = [f"{name} *" if outside else name for name, outside in table["extrapolated"].items()]
    style.dot_rows(left, names, table)
    places = table[["rank", "rank_lower", "rank_upper"]].set_axis(
        ["median", "lower", "upper"], axis=1
    )
    style.dot_rows(right, names, places)
    style.log_scale(left, "x")
    left.set_xlabel(text(risk_unit))
    right.set_xlabel("Rank (1 is the safest)")
    right.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    note = " (* outside the group's own data)" if table["extrapolated"].any() else ""
    level = f"{table['motorisation'].iloc[0]:.3g} {text(level_unit)}"
    figure.suptitle(f"At {level}, with 95% intervals{note}", fontsize=10)
    return figure


@styled
def alpha_beta(fit: Fit) -> Figure:
    """Figure 6 of Yannis et al. (2011), with each group's 50% intervals."""
    inference = inference_of(fit)
    model, beta = curves(fit), inference.draws()["beta"]
    x, y = interval(model.risk_at(inference, 1.0), 0.5), interval(beta, 0.5)
    figure, (ax,) = style.canvas(height=5 if beta.shape[1] < 25 else 7.5)
    ax.hlines(y["median"], x["lower"], x["upper"], color=style.SKY, linewidth=0.8)
    ax.vlines(x["median"], y["lower"], y["upper"], color=style.SKY, linewidth=0.8)
    ax.plot(x["median"], y["median"], "o", color=style.BLUE, markersize=4)
    style.log_scale(ax, "x")
    ax.set_xlabel(f"Alpha: {text(model.units[0])}, at 1 {text(model.units[1])} (50% intervals)")
    ax.set_ylabel("Beta: the lower, the faster risk falls with motorisation")
    _label_points(ax, inference.rows.groups, np.c_[x["median"], y["median"]])
    return figure


def _label_points(ax: Axes, names: tuple[str, ...], points: np.ndarray) -> None:
    """Put each name in the nearest place that no other has taken."""
    spots = ax.transData.transform(points) * 72 / ax.figure.dpi
    taken = [(x - 3, x + 3, y) for x, y in spots]
    for name, point, (x, y) in zip(names, points, spots, strict=True):
        width = 4.2 * min(len(name), 20)
        rises = sorted(range(-64, 65, 8), key=abs)
        for dx, dy in ((dx, dy) for dy in rises for dx in (5, -5 - width)):
            if not any(
                a < x + dx + width and x + dx < b and abs(y + dy - c) < 7 for a, b, c in taken
            ):
                break
        taken.append((x + dx, x + dx + width, y + dy))
        line = {"arrowstyle": "-", "color": style.GREY, "linewidth": 0.4} if abs(dy) > 8 else None
        ax.annotate(
            text(name, 20), point, (dx, dy), textcoords="offset points", size=7.5, va="center",
            arrowprops=line,
        )  # fmt: skip


@styled
def pooling(pooled: Fit, unpooled: Fit, parameter: str = "beta") -> Figure:
    """How far pooling moves each group's estimate."""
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
    style.dot_rows(ax, names, tables[0].reindex(names), style.ORANGE, "Unpooled", -0.17)
    style.dot_rows(ax, names, tables[1].reindex(names), style.BLUE, "Pooled", 0.17)
    ax.set_xlabel(f"{parameter}, with 95% interval")
    style.legend(figure, ax)
    return figure


@styled
def ljung_box(fits: Fit | Mapping[str, Fit]) -> Figure:
    """Each group's Ljung-Box p-value, under one model or several."""
    found = {}
    for name, fit in (fits if isinstance(fits, Mapping) else {"Model": fits}).items():
        if not (inference_of(fit).rows.groups and fit.model.is_series):
            raise InputError("This plot needs series by group. See plots.residuals for one series.")
        found[name] = residual_tests(fit)["p_value"].xs("ljung_box", level="test")
    table = pd.DataFrame(found).clip(lower=1e-4)
    figure, (ax,) = _rows_canvas(len(table))
    for i, (name, p) in enumerate(table.items()):
        colour, marker = style.COLOURS[i % 6], "osD^vP"[i % 6]
        ax.plot(
            p, range(len(p)), marker, color=colour, markersize=4.5, alpha=0.85, label=text(name)
        )
    ax.axvline(0.05, color=style.INK, linewidth=0.8)
    ax.set_yticks(range(len(table)), [text(name, 30) for name in table.index])
    ax.set(ylim=(len(table) - 0.4, -0.6), xlim=(7e-5, 1.4))
    style.log_scale(ax, "x")
    ax.set_xlabel("Ljung-Box p-value, cut at 0.0001. Left of the line, residuals are correlated")
    if len(found) > 1:
        style.legend(figure, ax)
    return figure
