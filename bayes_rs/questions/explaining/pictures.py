"""What moved the outcome, and what a plan would take off its forecast."""

from dataclasses import replace

import numpy as np

from bayes_rs.core.forecast import Forecast
from bayes_rs.engine.sampling.trace import interval
from bayes_rs.presentation import style
from bayes_rs.presentation.figures import Figure, draw, estimates
from bayes_rs.presentation.labels import Labels
from bayes_rs.presentation.style import styled, text
from bayes_rs.questions.explaining.explanations import TOTAL, Explanation
from bayes_rs.questions.explaining.plans import Plan
from bayes_rs.questions.forecasts.outlook import yearly_if_possible
from bayes_rs.wording import capitalised

_OWN_WORDS = {
    "trend": "an unexplained trend",
    "chance": "chance",
    "season": "the time of year",
    "breaks": "breaks in the figures",
    "pandemic": "the pandemic",
    "mix": "shifts between groups and periods",
    TOTAL: "all together",
}


def part_words(explanation: Explanation, name: str, labels: Labels) -> str:
    """Return the words for one part of an explanation, as a sentence has them."""
    if name in explanation.variables:
        return labels.the(name) if name in explanation.switches else labels.name(name)
    if name == "trend" and ("risk" in explanation.routes or explanation.exposure):
        return "an unexplained trend in risk"
    if name == "mix" and explanation.exposure:
        return f"the mix of {labels.name(explanation.exposure)}"
    if name == "trend" and not explanation.variables:
        return "the trend"
    return _OWN_WORDS[name]


@styled
def waterfall(explanation: Explanation) -> Figure:
    """Plot the way from the earlier figure to the later one, with each part's 95% interval.

    Args:
        explanation: What `explain` returned.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("uk_seatbelts")
        >>> model = brs.StateSpace("drivers ~ log(kms) + law", "date")
        >>> fit = model.fit(data, seed=1)
        >>> why = brs.explain(fit, 1982, 1984)
        >>> figure = brs.plots.waterfall(why)
    """
    labels, (first, last) = style.labels(), explanation.levels.sum(axis=1)
    table = explanation.table().drop(TOTAL)
    order = table.loc[explanation.variables, "mean"].abs().sort_values(ascending=False).index
    table = table.loc[[*order, *table.index.drop(order)]]
    start, end = map(labels.period_text, explanation.periods)
    words = [capitalised(part_words(explanation, name, labels)) for name in table.index]
    names, ends = [start, *words, end], first + table["mean"].cumsum().to_numpy()
    begins = np.append(first, ends[:-1])
    figure, (ax,) = style.canvas(height=1.3 + 0.3 * len(names))
    ax.use_sticky_edges = False
    known, rises = table.index.isin(explanation.variables), (table["mean"] > 0).to_numpy()
    kinds = {
        "Rise": (known & rises, style.ORANGE),
        "Fall": (known & ~rises, style.BLUE),
        "No variable": (~known, style.GREY),
    }
    thin = {"color": style.INK, "linewidth": 1}
    for label, (chosen, colour) in (item for item in kinds.items() if item[1][0].any()):
        values = {"From": begins, "X": ends} | {
            end.capitalize(): begins + table[end] for end in ("lower", "upper")
        }
        columns = {
            key: np.r_[np.nan, np.where(chosen, x, np.nan), np.nan] for key, x in values.items()
        }
        draw(
            ax,
            "row_bars",
            {"Name": names, **columns},
            label,
            colour,
            interval_look=thin,
            height=0.62,
        )
    levels = {"Name": names, "X": np.r_[first, np.full(len(table), np.nan), last]}
    draw(ax, "rows", levels, "Observed", style.INK, marker="D", markersize=6)
    ax.vlines(
        np.append(first, ends),
        np.arange(len(names) - 1),
        np.arange(1, len(names)),
        style.GREY,
        lw=0.6,
    )
    style.name_rows(ax, names)
    ax.set_xlabel(f"{style.title(explanation.rows.name)}. The lines are each part's 95% interval")
    ax.xaxis.set_major_formatter(style.tick)
    style.legend(figure, ax)
    return figure


def in_all(forecast: Forecast, group: str | None = None) -> Forecast:
    """Return the forecast of a group or of the total, by year where it reaches a year's end."""
    series = forecast.select(group) if group else forecast.over_groups()
    return yearly_if_possible(series)


@styled
def wedges(plan: Plan) -> Figure:
    """Plot the forecast without the measures, each one's wedge, and what is left to any target.

    Args:
        plan: What `plan` returned.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
        >>> model = brs.StateSpace("fatalities ~ 1", "year")
        >>> forecast = model.fit(data, seed=1).forecast(10)
        >>> plan = brs.plan(forecast, [brs.Measure("Cameras", (0.8, 0.9), start=2006)])
        >>> figure = brs.plots.wedges(plan)
    """
    group = plan.target.group if plan.target else None
    baseline, planned = in_all(plan.baseline, group), in_all(plan.forecast, group)
    axis, (figure, (ax,)) = baseline.axis, style.canvas(height=4.2)
    x, recent = axis.positions(baseline.times), slice(-max(2 * len(baseline.times), 10), None)
    style.observed(
        ax, axis.positions(baseline.past_times[recent]), baseline.history[recent].to_numpy()
    )

    def paths(forecast: Forecast) -> np.ndarray:
        return forecast.paths

    # Each wedge is its share of the mean avoided, laid between the two medians.
    top, bounds = np.median(paths(baseline), axis=0), interval(paths(planned))
    draw(ax, "line", {"X": x, "Y": top}, "Without the measures", style.INK, linestyle="--")
    less = (
        replace(plan.baseline, draws=plan.baseline.draws - avoided.draws)
        for _, avoided in plan.wedges()
    )
    sizes = np.array(
        [(paths(baseline) - paths(in_all(other, group))).mean(axis=0) for other in less]
    )
    whole = sizes.sum(axis=0)
    stretch = np.divide(
        top - bounds["median"], whole, out=np.ones(len(x)), where=abs(whole) > 1e-9
    ).clip(0.5, 1.5)
    for i, (measure, size) in enumerate(zip(plan.measures, sizes * stretch, strict=False)):
        wedge, colour = {"X": x, "Lower": top - size, "Upper": top}, style.COLOURS[i % 6]
        draw(
            ax,
            "line",
            wedge,
            text(measure.name, 32),
            colour,
            interval_look={"alpha": 0.75 if i < 6 else 0.4},
        )
        top = top - size
    label, faint = "With them, and 95% interval", {"color": style.GREY, "alpha": 0.15, "zorder": 0}
    draw(ax, "line", {"X": x, **estimates(bounds)}, label, style.INK, interval_look=faint)
    if plan.target and plan.target.forecast.axis == axis and plan.target.arguments["rolling"] == 1:
        row, end = plan.against().iloc[1], axis.positions(np.array([axis.locate(plan.target.by)]))
        draw(
            ax,
            "points",
            {"X": end, "Y": [row["target"]]},
            "Target",
            style.INK,
            marker="D",
            markersize=6,
        )
        if row["median"] > row["target"]:
            gap = {"X": end, "Lower": [row["target"]], "Upper": [row["median"]]}
            draw(ax, "points", gap, "Gap that remains", "#B3261E", interval_look={"linewidth": 3})
    ax.set_ylabel(style.title(baseline.name, 45))
    style.time_axis(ax, axis)
    style.legend(figure, ax)
    return figure
