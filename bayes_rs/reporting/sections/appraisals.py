"""The projects that are worth their cost, and fit the budget."""

from collections.abc import Iterator

import numpy as np

from bayes_rs import plots
from bayes_rs.analysis.appraisals import Appraisal, AppraiseRequest
from bayes_rs.core.checks import worth_knowing
from bayes_rs.plots.roads import place_names
from bayes_rs.reporting.context import Context
from bayes_rs.reporting.document import Table
from bayes_rs.reporting.registry import register
from bayes_rs.reporting.section import Priority, Section, Statement
from bayes_rs.reporting.sections.screening import count_words
from bayes_rs.wording import chance, counted, estimate, in_words, number, rounded

_SHOWN = 25


@register(Appraisal, "appraise", AppraiseRequest)
def section(appraisal: Appraisal, context: Context) -> Section:
    costs = in_words(
        f"{_money(cost)} for {count_words(name, context)[0]}"
        for name, cost in appraisal.costs.items()
    )
    method = (
        "Each measure's factor was drawn from a lognormal distribution with the interval that was "
        "given, and one draw served all sites. Each site's crashes were taken to go on at its own "
        f"long-run rate. A crash was valued at {costs}, and benefits were discounted at "
        f"{100 * appraisal.discount:g}% a year. The list has the greatest expected net benefit, "
        "with at most one measure on any piece of road."
        + f" Measures were renewed as they wore out, for {_period(appraisal)}."
        * ("renewals" in appraisal.frame)
    )
    caption = "To the right of the line, a project's benefit is more than its cost."
    return Section(
        "the list of projects",
        Priority.ASKED,
        list(_findings(appraisal, context)),
        [context.picture("Benefit over cost", caption, plots.projects, appraisal)],
        [_table(appraisal, context)],
        [worth_knowing("Years", own, "the benefits", "") for own in appraisal.notes],
        [method],
    )


def _period(appraisal: Appraisal) -> str:
    years = max(float(measure.life or 0) for measure in appraisal.measures)
    return f"{years:g} year{'s' * (years != 1)}"


def _money(value: float) -> str:
    return f"{number(value / 1e6)} million" if value >= 1e6 else f"{value:,.0f}"


def _findings(appraisal: Appraisal, context: Context) -> Iterator[Statement]:
    table, projects, budget = appraisal.frame, appraisal.projects, appraisal.budget
    within = "" if budget is None else f" within the budget of {_money(budget)}"
    if projects.empty:
        yield Statement(
            f"No project{within} is expected to repay its cost.",
            more=f"The best ratio of benefit to cost is {number(table['ratio'].max(), 2)}.",
        )
        return
    cost, whole = projects["cost"].sum(), context.rows.name
    returns = appraisal.benefit / (cost + appraisal.renewals)
    avoided = {
        key.removeprefix("avoided_") if key != "avoided" else whole: projects[key].sum()
        for key in projects
        if key.startswith("avoided")
    }
    first, *parts = (
        f"{number(x, 2)} {count_words(name, context)[0]}" for name, x in avoided.items()
    )
    yield Statement(
        f"The best list{within} has {counted(len(projects), 'project')}, costs {_money(cost)}"
        + f" now and {_money(appraisal.renewals)} in renewals" * bool(appraisal.renewals)
        + f", and is expected to return {estimate(returns, of='times that', against=1)}.",
        more=f"Over {_period(appraisal)} they would avoid about {first}"
        f"{f', among them {in_words(parts)}' if parts else ''}. That rests on the effects and "
        "costs that were given.",
    )
    best, place = projects.iloc[0], place_names(projects.head(1), context.labels)[0]
    ratio, low, high = rounded(best[["ratio", "lower", "upper"]], against=1)
    doubtful = int((projects["p_worthwhile"] < 0.8).sum())
    sure = "For every project on the list it is 80% or more."
    if doubtful:
        sure = f"For {counted(doubtful, 'project')} on the list it is under 80%."
    yield Statement(
        f"The best return is from {projects.index[0][-1]} at {place}: {ratio} times its cost "
        f"({appraisal.prob:.0%} interval {low} to {high}).",
        more=f"The probability that it repays its cost is {chance(best['p_worthwhile'])}. {sure}",
    )
    left = (
        table[table["ratio"] > 1]
        .index.droplevel("measure")
        .difference(projects.index.droplevel("measure"))
    )
    if len(left):
        yield Statement(
            f"The budget leaves out {counted(len(left), 'other place')} where a measure is "
            "expected to repay its cost."
        )


def _table(appraisal: Appraisal, context: Context) -> Table:
    table, count = appraisal.frame, len(appraisal.projects)
    parts = {
        key: f"Of them, {context.labels.name(key.removeprefix('avoided_'))}"
        for key in table
        if key.startswith("avoided_")
    }
    return context.table(
        "appraisal",
        table,
        "The projects",
        f"What is avoided is over {_period(appraisal)}, and is discounted. In brackets are "
        f"{appraisal.prob:.0%} intervals.",
        {"ratio": "Benefit over cost", "p_worthwhile": "Chance that it pays", **parts},
        shown_as=table.rename(columns={"lower": "ratio_lower", "upper": "ratio_upper"}),
        rows=np.arange(min(count or len(table), _SHOWN)),
        which="the best that are funded" if count else "the best",
        hidden=("length", "funded", *list(parts)[1:]),
        users=[key for key in ("measure", "route", "begin", "end") if key in (*table, "measure")],
        essential=("route", "begin", "end", "cost", "ratio"),
        against={"ratio": 1},
    )
