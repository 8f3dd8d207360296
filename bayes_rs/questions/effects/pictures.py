"""Estimates with their intervals."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from bayes_rs.core.expectation import AS_FITTED
from bayes_rs.core.findings import Cause
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.inference import effects_of, expectation_of
from bayes_rs.engine.sampling.trace import interval
from bayes_rs.errors import InputError, suggest
from bayes_rs.presentation import style
from bayes_rs.presentation.figures import Figure, draw
from bayes_rs.presentation.style import Group, one_equation, styled, text
from bayes_rs.questions.effects import effects as analysis
from bayes_rs.questions.effects.contrasts import response_curve
from bayes_rs.tables.columns import as_names
from bayes_rs.tables.names import find_term
from bayes_rs.wording import capitalised


@styled
def effects(fit: Fit, *, categories: analysis.Categories | None = None) -> Figure:
    """Plot each term's effect on the outcome, by category if they are given.

    Args:
        fit: What `model.fit` returned.
        categories: Terms to show together, as in {"Weather": ["rain", "snow"]}.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("uk_seatbelts")
        >>> model = brs.StateSpace("drivers ~ log(kms) + law", "date")
        >>> fit = model.fit(data, seed=1)
        >>> figure = brs.plots.effects(fit)
    """
    table = analysis.main_effects(inference_of(fit), categories=categories)
    labels = style.labels()
    causes = {e.term: e.cause for e in effects_of(inference_of(fit)) if e.cause and e.subject}
    table["name"] = [_row_name(term, causes.get(term)) for term in table["term"]]
    if "category" in table:
        table["name"] = table["category"] + ": " + table["name"]
    names = list(dict.fromkeys(table["name"]))
    outcomes = (
        dict(list(table.groupby("outcome", sort=False))) if "outcome" in table else {"": table}
    )
    figure, (ax,) = style.canvas(height=1.3 + len(names) * (0.17 + 0.09 * len(outcomes)))
    for i, (outcome, part) in enumerate(outcomes.items()):
        shift = 0.7 * ((i + 0.5) / len(outcomes) - 0.5)
        bounds = part.set_index("name").reindex(names)
        colour, marker = style.look_of(i)
        style.dot_rows(ax, names, bounds, colour, text(labels.title(outcome), 50), shift, marker)
    ax.axvline(0, color=style.INK, linewidth=0.8)
    subject = "the outcome" if len(outcomes) > 1 else style.name(inference_of(fit).rows.name)
    unit = "Change" if (table["measure"] == "change").all() else "% change"
    key = "\n(a dummy switched on, 10% more inside log() or bc(), otherwise one unit more)"
    ax.set_xlabel(f"{unit} in {subject}, with 95% interval{'' if labels.readable else key}")
    if len(outcomes) > 1:
        style.legend(figure, ax)
    return figure


def _row_name(term: str, cause: Cause | None) -> str:
    labels, present = style.labels(), term.endswith(" > 0")
    if not labels.readable:
        return term
    term = term.removesuffix(" > 0")
    steps = {
        "rise": ", 10% more",
        "rise_per_person": ", 10% more (on risk)",
        "unit": ", 1 more" if cause and cause.size == 1 else "",
        "year": ", a year",
    }
    step = ", any against none" if present else steps.get(cause.kind if cause else "", "")
    return capitalised(labels.name(term).removeprefix("the ")) + step


@styled
def response(fit: Fit, variable: str) -> Figure:
    """Plot the expected outcome against one variable, over the range of the data.

    It is the average of the rows, had all of them had that value and kept their other regressors.

    Args:
        fit: What `model.fit` returned.
        variable: A column that the model uses.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("uk_seatbelts")
        >>> model = brs.StateSpace("drivers ~ log(kms) + law", "date")
        >>> fit = model.fit(data, seed=1)
        >>> figure = brs.plots.response(fit, "kms")
    """
    name, seen, values, draws = response_curve(fit, variable)
    outcome, label = inference_of(fit).rows.name, "Expected, with 95% interval"
    words = f"{style.title(outcome, 50)},\nin an average row"
    if values.dtype == object or len(values) == 2:
        figure, (ax,) = style.rows_canvas(len(values) + 2)
        names = style.groups(list(as_names(pd.Series(values))))
        style.dot_rows(ax, names, interval(draws), label=label)
        ax.set(xlabel=words.replace("\n", " "), ylabel=style.title(name, 30))
        ax.xaxis.set_major_formatter(style.tick)
    else:
        figure, (ax,) = style.canvas()
        style.band(ax, values, draws, label="Expected")
        ticks = np.quantile(seen, np.linspace(0, 1, min(len(seen), 500)), method="lower")
        look: Any = {"color": style.INK, "alpha": 0.4, "transform": ax.get_xaxis_transform()}
        ax.plot(ticks, np.full(len(ticks), 0.02), "|", label="Values in the data", **look)
        ax.set(xlabel=style.title(name), ylabel=words)
        ax.yaxis.set_major_formatter(style.tick)
        if (seen % 1 == 0).all():
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        if np.ptp(seen) > 2000:  # and so they are not years
            ax.xaxis.set_major_formatter(style.tick)
    style.legend(figure, ax)
    return figure


@styled
def counterfactual(fit: Fit, term: str | None = None, *, group: Group = None) -> Figure:
    """Plot what happened, beside what would have happened without an intervention.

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
