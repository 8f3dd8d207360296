"""Estimates with their intervals."""

from bayes_rs.analysis import effects as analysis
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.errors import InputError
from bayes_rs.plots import style
from bayes_rs.plots.style import Figure, styled, text

MEASURES = ("percent_change", "percent_if_present", "change")


@styled
def effects(fit: Fit, *, categories: analysis.Categories | None = None) -> Figure:
    """Each term's effect on the outcome, by category if they are given."""
    table = analysis.effects(fit, categories=categories).reset_index()
    table = table[table["measure"].isin(MEASURES)]
    if table.empty:
        raise InputError("The model has no regressors, so there are no effects to draw.")
    table["name"] = table["term"] + (table["measure"] == "percent_if_present").map(
        {True: " (present)", False: ""}
    )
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
        style.dot_rows(ax, names, bounds, style.COLOURS[i % 6], text(outcome), shift)
    ax.axvline(0, color=style.INK, linewidth=0.8)
    subject = "the outcome" if len(outcomes) > 1 else text(inference_of(fit).rows.name)
    unit = "Change" if (table["measure"] == "change").all() else "% change"
    ax.set_xlabel(
        f"{unit} in {subject}, with 95% interval\n"
        "(a dummy switched on, 10% more inside log() or bc(), otherwise one unit more)"
    )
    if len(outcomes) > 1:
        style.legend(figure, ax)
    return figure
