"""What a plan would avoid, and whether it would reach the target; or several, side by side."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_rs import plots
from bayes_rs.analysis.plans import WITH, WITHOUT, Plan, PlanRequest
from bayes_rs.analysis.targets import Target
from bayes_rs.core.checks import Topic
from bayes_rs.plots.changes import in_all
from bayes_rs.reporting import caveats
from bayes_rs.reporting.amounts import amount, figure
from bayes_rs.reporting.context import Context
from bayes_rs.reporting.document import Table
from bayes_rs.reporting.registry import register
from bayes_rs.reporting.section import Priority, Section, Statement
from bayes_rs.reporting.sections.forecasts import scenario_words
from bayes_rs.sampling.summaries import interval
from bayes_rs.wording import (
    INTERVALS,
    Change,
    capitalised,
    chance,
    in_words,
    number,
)

_COMBINED = (
    "The measures' effects are those that were given, and are multiplied, so that overlap counts "
    "once. The trend already holds the usual pace of new measures: any that are only business as "
    "usual are counted twice."
)
_HEADINGS = {
    "probability": "Chance of meeting it",
    "avoided": "Avoided by its measures, in all",
    "cut_for_even": "Further cut for an even chance, %",
    "cut_for_80": "Further cut for an 80% chance, %",
}


@register(Plan, "plan", PlanRequest)
def section(result: Plan, context: Context) -> list[Section]:
    """The first plan's section has them all."""
    if result is not (given := context.of_kind(Plan))[0]:
        return []
    plans = [_ready(own, place, len(given), context) for place, own in enumerate(given, 1)]
    findings = [_of_plan(plan, len(plans) > 1, context) for plan in plans]
    with_measures = [plan for plan in plans if plan.measures]
    if with_measures:
        findings.append(Statement(_COMBINED, stays_in_brief=True))
    if len(plans) == 1 and len(result.measures) > 1:
        findings.insert(1, _of_measures(plans[0], context))
    caption = "The wedges lie between the likeliest futures without and with the measures."
    pictures = [
        context.picture(
            f"What {_named(plan, len(plans) > 1)} would avoid", caption, plots.wedges, plan
        )
        for plan in sorted(with_measures, key=lambda plan: -len(plan.measures))
    ]
    tables = [_side_by_side(plans, context), *(_avoided(plan, context) for plan in with_measures)]
    if len(plans) == 1:
        tables.reverse()
    method = (
        "Each measure multiplied the forecast by 1 - share x (1 - factor), draw by draw, with its "
        "factor drawn from a lognormal distribution with the interval that was given. Where "
        "measures overlap, the fall was shared in proportion to the logarithms of those "
        "multipliers."
    )
    methods = [method] if with_measures else []
    return [
        Section(
            "the plan",
            Priority.ASKED,
            findings,
            pictures,
            tables,
            methods=methods,
            topic=Topic.FORECAST,
        )
    ]


def _ready(plan: Plan, place: int, count: int, context: Context) -> Plan:
    """With a name if there are several, and the report's target if it has none of its own."""
    plan = plan if plan.name or count == 1 else replace(plan, name=f"Plan {place}")
    goal = next(iter(context.of_kind(Target)), None)
    return plan if plan.target or goal is None else plan.with_target(goal)


def _named(plan: Plan, one_of_several: bool) -> str:
    return f"the plan \u201c{plan.name}\u201d" if one_of_several else "the plan"


def _span(plan: Plan, context: Context) -> str:
    axis, times = plan.baseline.axis, plan.baseline.times
    active = times[
        np.any([own.reshape(len(times), -1).any(axis=1) for own in plan.reaches], axis=0)
    ]
    first, last = (
        context.labels.period(axis, time) for time in (active if len(active) else times)[[0, -1]]
    )
    return f"in {first}" if first == last else f"from {first} to {last}"


def _of_plan(plan: Plan, one_of_several: bool, context: Context) -> Statement:
    labels, name, subject = context.labels, plan.baseline.name, _named(plan, one_of_several)
    more, avoids = [], ""
    if plan.measures:
        change = Change(-labels.unit(name).size * plan.avoided["total"])
        verb = "avoid" if change.falls else "add"
        what = f"{verb} about {change.size} {labels.name(name)}"
        if plan.baseline.kind.of != "amount" or not labels.is_plural(name):
            average = ", on average," * (plan.baseline.kind.of != "amount")
            verb = "lower" if change.falls else "raise"
            what = f"{verb} {labels.name(name)} by about {change.size}{average}"
        avoids = f"would {what} {_span(plan, context)} {change.interval('fewer', 'more')}"
    scenario = scenario_words(plan.baseline, context) if one_of_several else ""
    if not plan.target:
        series = (
            in_all(plan.forecast)
            if plan.baseline.kind.has_a_total or not plan.baseline.groups
            else None
        )
        if series:
            figures = amount(series.at(None).to_numpy(), name, labels)
            more.append(
                f"the forecast for {labels.period(series.axis, series.times[-1])} is {figures}"
            )
        first = (
            f"{capitalised(subject)} {avoids}."
            if avoids
            else f"Under {subject}, {in_words(more) or 'there is no measure'}."
        )
        rest = f"With it, {more[0]}." if avoids and more else ""
        return Statement(
            first, caveats.ahead(context, plan.baseline, None), f"{rest} {scenario}".strip()
        )
    target, table = plan.target, plan.against()
    without, row = table.at[WITHOUT, "probability"], table.loc[WITH]
    goal = (
        f"the target of {figure(row['target'], name, labels)} {labels.name(name)} in "
        f"{labels.period_text(target.by)}"
    )
    goal += f" for {labels.place(target.group)}" if target.group else ""
    first = (
        f"{'With' if plan.measures else 'Under'} {subject}, the probability of meeting {goal} is "
        f"{chance(row['probability'])}"
    )
    first += f", against {chance(without)} without it." if plan.measures else "."
    more += (
        [f"{f'In all the {context.groups_word}, it' if target.group else 'It'} {avoids}."]
        if avoids
        else []
    )
    cuts = [
        f"{row[key]:.0f}% for {words}" if row[key] >= 1 else f"under 1% for {words}"
        for key, words in (("cut_for_even", "an even chance"), ("cut_for_80", "an 80% chance"))
        if 0 < row[key] <= 100
    ]
    more += [f"From now on it would take a further cut of {in_words(cuts)}."] if cuts else []
    more += ["What has happened already is over the target."] * bool(row["cut_for_even"] > 100)
    baseline = [target.forecast.axis.text(time) for time in target.baseline_times]
    return Statement(
        first,
        caveats.ahead(context, plan.baseline, target.group, baseline),
        " ".join([*more, scenario]).strip(),
    )


def _of_measures(plan: Plan, context: Context) -> Statement:
    size = context.labels.unit(plan.baseline.name).size
    parts = size * plan.table()["median"].drop("total").sort_values(ascending=False)
    avoid = [f"{number(x, 2)} by {name}" for name, x in parts.items() if x >= 0]
    adds = [f"{name} adds about {number(-x, 2)}." for name, x in parts.items() if x < 0]
    if not avoid:
        return Statement(" ".join(adds))
    sentence = f"Of what the plan avoids, that is about {in_words(avoid, 5)}."
    return Statement(sentence, more=" ".join(adds))


def _avoided(plan: Plan, context: Context) -> Table:
    table, axis = plan.table(), plan.baseline.axis
    given = {
        "factor": [
            " to ".join(f"{end:g}" for end in np.atleast_1d(own.factor)) for own in plan.measures
        ],
        "reach": [
            f"{own.share:.0%}"
            + (
                ""
                if own.where is None
                else f" of {in_words(map(context.labels.place, np.atleast_1d(own.where)), 3)}"
            )
            for own in plan.measures
        ],
        "from": [
            context.labels.period(
                axis, plan.baseline.times[own.reshape(len(own), -1).any(axis=1).argmax()]
            )
            for own in plan.reaches
        ],
    }
    shown = pd.concat([pd.DataFrame(given, table.index[:-1]), table], axis=1).rename(
        index={"total": "All together"}
    )
    return context.table(
        "plan",
        table,
        f"{context.labels.title(plan.baseline.name)} avoided "
        f"{_span(plan, context)}{plan.name and f': {plan.name}'}",
        f"Overlap is shared out, so that the measures add up. {INTERVALS}",
        {
            "measure": "Measure",
            "factor": "Factor given",
            "reach": "Reaches",
            "median": "Avoided",
            "alone": "Avoided with no other",
        },
        shown_as=shown,
        users=("measure",),
        essential=("factor", "reach", "from", "median"),
    )


def _side_by_side(plans: list[Plan], context: Context) -> Table:
    """Each in the target's period, or else in the forecast's last."""
    records = {}
    for place, plan in enumerate(plans):
        if plan.target:
            both = plan.against()
        else:
            each = (
                in_all(own) if own.kind.has_a_total else own
                for own in (plan.baseline, plan.forecast)
            )
            both = pd.DataFrame(
                [interval(own.at(None).to_numpy().ravel()) for own in each], [WITHOUT, WITH]
            )
        if len(plans) > 1:
            both["avoided"] = [np.nan, np.median(plan.avoided["total"])]
        if not place and plan.measures:
            records["No new measures"] = both.loc[WITHOUT]
        records[plan.name or "With the measures"] = both.loc[WITH]
    table = pd.DataFrame.from_dict(records, orient="index").rename_axis("plan")
    first = plans[0]
    series = in_all(first.baseline) if first.baseline.kind.has_a_total else first.baseline
    when = context.labels.period_text(
        first.target.by if first.target else series.axis.text(series.times[-1])
    )
    return context.table(
        "plans",
        table,
        "The plans side by side" if len(plans) > 1 else "With and without the measures",
        f"{context.labels.title(first.baseline.name)}. {INTERVALS}",
        _HEADINGS | {"median": f"Forecast for {when}"},
        essential=("target", "probability", "median", "avoided", "cut_for_even"),
        against={"median": table["target"].to_numpy()} if "target" in table else None,
    )
