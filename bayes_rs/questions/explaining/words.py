"""In words: why the outcome changed, and what a plan would avoid."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.core.findings import Topic, worth_knowing
from bayes_rs.engine.sampling.trace import interval
from bayes_rs.presentation.cells import amount, figure
from bayes_rs.presentation.context import Context
from bayes_rs.presentation.document import Table
from bayes_rs.presentation.section import (
    Caveat,
    Priority,
    Section,
    Statement,
    forecast_caveats,
    period_caveats,
)
from bayes_rs.questions.countries.rates import absorbed_at
from bayes_rs.questions.explaining import pictures as plots
from bayes_rs.questions.explaining.explanations import TOTAL, ExplainRequest, Explanation
from bayes_rs.questions.explaining.pictures import in_all, part_words
from bayes_rs.questions.explaining.plans import WITH, WITHOUT, Plan, PlanRequest
from bayes_rs.questions.forecasts.targets import Target, whole_target
from bayes_rs.questions.forecasts.words import scenario_words
from bayes_rs.questions.registry import register
from bayes_rs.tables.coverage import shares_of
from bayes_rs.tables.rows import spanned
from bayes_rs.wording import INTERVALS, Change, capitalised, chance, in_words, number

# Why the outcome changed, in words.

_MOST_NAMED = 4


@register(Explanation, "explain", ExplainRequest)
def explanation_section(explanation: Explanation, context: Context) -> Section:
    labels = context.labels
    span = "from {} to {}".format(*map(labels.period_text, explanation.periods))
    span += ", on average" * explanation.is_of_averages
    caption = "Each bar begins where the one above ends. Grey ones are what no variable explains."
    method = (
        f"The change {span} was split among the variables by the logarithmic-mean method (Ang "
        "2005), in each posterior draw."
    )
    title = f"What changed {labels.name(explanation.rows.name)} {span}"
    tables = list(_tables(explanation, f"The parts of the change {span}", context))
    shown = len(tables) - len(explanation.rows.group_parts)  # the findings tell of each column
    return Section(
        "the explanation of the change",
        Priority.ASKED - 1,
        list(_findings(explanation, context)),
        [context.picture(title, caption, plots.waterfall, explanation)],
        tables[:shown],
        [
            worth_knowing("Groups left out", labels.within(note), "the change", "")
            for note in explanation.notes
        ],
        [method],
        tables[shown:],
        title=f"what changed {span}",
    )


def _findings(explanation: Explanation, context: Context) -> Iterator[Statement]:
    labels, draws, name = context.labels, explanation.draws, explanation.rows.name
    first, last = explanation.levels.sum(axis=1)
    start, end = map(labels.period_text, explanation.periods)
    total, size = last - first, labels.unit(name).size

    def moved(values: Any) -> str:
        change = Change(size * np.asarray(values), of_mean=True)
        return f"{change.noun} {change.interval()}" if np.ptp(change.draws) > 1e-6 else change.noun

    def words(part: str) -> str:
        return part_words(explanation, part, labels)

    verb = "rose" if total > 0 else "fell" if total < 0 else "went"
    opening = (
        f"{capitalised(labels.name(name))} {verb} from {figure(first, name, labels)} in {start} to "
        f"{'about ' * bool(explanation.unsure.any())}{figure(last, name, labels)} in {end}"
    )
    opening += ", on average" * explanation.is_of_averages
    direction = "rise" if total > 0 else "fall"
    unexplained, shares = draws["trend"] + draws["chance"], draws.mean() / (total or np.nan)
    ranked = draws[explanation.variables].mean().abs().sort_values(ascending=False).index
    clear = [
        part
        for part in ranked
        if Change(draws[part].to_numpy()).clear and part not in explanation.entangled
    ]
    others = [
        part
        for part in draws.columns.drop([*ranked, "trend", "chance", TOTAL])
        if abs(shares[part]) > 0.05
    ]
    told = [
        f"{moved(draws[part])} goes with {words(part)}" for part in [*clear[:_MOST_NAMED], *others]
    ]
    rest = (part for part in ("trend", "chance") if draws[part].any())
    left = ", and ".join(f"{words(part)} gives {moved(draws[part])}" for part in rest)
    tangle = ""
    if pair := explanation.entangled:
        tangle = (
            f"{words(pair[0])} and {words(pair[1])} moved together, so that their parts cannot be "
            f"told apart: the two go with {moved(draws[pair].sum(axis=1))}"
        )
    of_groups = list(_groups_statements(explanation, context))
    has_regressors = bool(set(explanation.variables) - {explanation.exposure})
    if not total:
        sentences = [tangle, *told, left]
    elif shares["chance"] > 0.5:
        sentences = [f"most of that {direction} is chance", left, tangle, *told]
    elif explanation.exposure and not has_regressors:
        sentences = [_exposure_mix_and_risk(explanation, context), *told[len(clear) :], left]
    elif not has_regressors and of_groups:
        sentences = [of_groups.pop(0).sentence.removesuffix("."), *told, left]
    elif unexplained.mean() / total > 0.5:
        cause = "unexplained" if has_regressors else "a lasting change, and not chance"
        sentences = [f"most of that {direction} is {cause}", left, tangle, *told]
    else:
        sentences = [tangle, *(told or ["no one variable has a clear part in that"]), left]
    more = " ".join(f"{capitalised(part)}." for part in sentences if part)
    yield Statement(f"{opening}.", _caveats(explanation, context), more)
    if (
        explanation.exposure
        and (split := _exposure_mix_and_risk(explanation, context)) not in sentences
    ):
        yield Statement(f"{capitalised(split)}.")
    if has_regressors and (
        unclear := [
            words(part) for part in ranked if part not in (*clear, *pair) and draws[part].any()
        ]
    ):
        yield Statement(f"The data show no clear part for {in_words(unclear, 6, 'or')}.")
    if explanation.routes:
        ways = [
            f"{moved(explanation.through(part))} came through {part}" for part in explanation.routes
        ]
        yield Statement(f"Of that change, {in_words(ways)}.")
    yield from of_groups


def _exposure_mix_and_risk(explanation: Explanation, context: Context) -> str:
    """Return a sentence on the three parts of the change, with no capital or full stop."""
    labels, draws = context.labels, explanation.draws
    exposure, mix = draws[explanation.exposure], draws.get("mix", 0 * draws[TOTAL])
    parts = {
        labels.name(explanation.exposure): exposure,
        f"its mix among the {context.groups_word}": mix,
        "risk": draws[TOTAL] - exposure - mix,
    }
    sizes = (
        f"{_signed(values.mean(), explanation, context)} from {cause}"
        for cause, values in parts.items()
        if values.any() or cause == "risk"
    )
    return f"of that change, {in_words(sizes).replace(' from ', ' came from ', 1)}"


def _signed(change: float, explanation: Explanation, context: Context) -> str:
    rounded = round(change, int(abs(change) < 3)) if explanation.rows.kind.is_count else change
    size = figure(abs(rounded), explanation.rows.name, context.labels)
    return f"{'-' if change < 0 else '+'}{size}"


def _groups_statements(explanation: Explanation, context: Context) -> Iterator[Statement]:
    """Word which groups the change came from, by each column of groups."""
    for column in list(explanation.rows.group_parts) or [""]:
        changes = _changes(explanation, column).drop(
            _merging(explanation, column, context), errors="ignore"
        )
        if len(changes) > 1:
            parts = [
                f"{context.labels.place(group)} ({_signed(change, explanation, context)})"
                for group, change in changes.head(3).items()
            ]
            by = context.labels.name(column) if column else context.group_word
            yield Statement(f"By {by}, the largest changes were for {in_words(parts)}.")


def _merging(explanation: Explanation, column: str, context: Context) -> list[str]:
    """Return the groups, or a column's values, whose change is partly that of their borders."""
    rows, steps = explanation.rows, context.fit.model.marked_steps(context.inference)
    first, last = (
        spanned(rows, explanation.ends[0][0])[0],
        spanned(rows, explanation.ends[1][-1])[-1],
    )
    groups = [name for name, end in rows.ends.items() if first <= end < last]
    groups += [name for name, start in rows.starts.items() if first < start <= last]
    groups += [
        rows.groups[x.group] for x in steps if first < x.time <= last and absorbed_at(x, rows)
    ]
    if not column:
        return groups
    # A merger within one value of the column leaves that value whole.
    values = {rows.group_parts[column][name] for name in groups}
    return [
        x
        for x in values
        if len(values) > 1
        and all(name in groups for name, value in rows.group_parts[column].items() if value == x)
    ]


def _changes(explanation: Explanation, column: str | None = None) -> pd.Series:
    """Return the change of each group, or of each value of a column, with the largest first."""
    rows = explanation.rows
    changes = pd.Series(np.diff(explanation.levels, axis=0)[0], rows.groups or [""])
    changes = changes.groupby(dict(rows.group_parts[column])).sum() if column else changes
    return changes[changes.abs() > 1e-9].sort_values(key=abs, ascending=False, kind="stable")


def _caveats(explanation: Explanation, context: Context) -> list[Caveat]:
    """Return the caveats on a change. Groups that lack a figure are not in it at all."""
    rows, periods = explanation.rows, [*explanation.ends[0], *explanation.ends[1]]
    caveats = period_caveats(context, None, periods)
    caveats = [caveat for caveat in caveats if caveat.kind in ("break", "pandemic")]
    times = np.concatenate([spanned(rows, period) for period in periods])
    if len(provisional := np.intersect1d(rows.time[shares_of(rows).provisional], times)):
        caveats.append(Caveat("provisional", [rows.calendar.text(time) for time in provisional]))
    if explanation.left_out:
        caveats.append(Caveat("left_out", (), explanation.left_out))
    return caveats


def _tables(explanation: Explanation, title: str, context: Context) -> Iterator[Table]:
    labels = context.labels
    words = {part: capitalised(part_words(explanation, part, labels)) for part in explanation.draws}
    kinds: dict[str, Any] = {"": None} | ({"_by_route": "route"} if explanation.routes else {})
    columns = list(explanation.rows.group_parts)
    kinds |= {f"_by_{column}": column for column in columns}
    kinds |= {"_by_group": "group"} if explanation.rows.groups and not columns else {}
    for ending, by in kinds.items():
        table = explanation.table(by=by)
        shown = table.rename(index=words, level="part").drop(columns="median")
        if explanation.exposure and by:  # a group's own exposure is in these two rows together
            in_total = f"{words[explanation.exposure]}, as it grew in total"
            shown = shown.rename(index={words[explanation.exposure]: in_total}, level="part")
        rows = None
        column = by if by in columns else None
        of = f", in each of the {context.plural(column)}" if by else ""
        if by == "route" and not column:
            of = ", by their way to it"
            shown = shown.rename(index=capitalised, level="route")
        elif by:
            largest = _changes(explanation, column).index[:8]
            rows = np.flatnonzero(table.index.get_level_values("group").isin(largest))
        yield context.table(
            f"explanation{ending}",
            table,
            title + of,
            f"{labels.title(explanation.rows.name)}. The parts add up to the whole. {INTERVALS}",
            {"mean": "Change", "percent": "As a % of the earlier figure", "route": "Through"}
            | ({"group": labels.title(column)} if column else {}),
            shown_as=shown,
            rows=rows,
            which="those that changed most",
        )


# What a plan would avoid, and whether it would reach the target; or several, side by side.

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
def plan_section(result: Plan, context: Context) -> list[Section]:
    """Return one section for all the plans, when given the first of them."""
    if result is not (given := context.of_kind(Plan))[0]:
        return []
    plans = [_ready(plan, place, len(given), context) for place, plan in enumerate(given, 1)]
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
    """Return the plan with a name if there are several, and the report's target if it has none."""
    plan = plan if plan.name or count == 1 else replace(plan, name=f"Plan {place}")
    goal = next(iter(context.of_kind(Target)), None)
    return plan if plan.target or goal is None else plan.with_target(goal)


def _named(plan: Plan, one_of_several: bool) -> str:
    return f"the plan \u201c{plan.name}\u201d" if one_of_several else "the plan"


def _span(plan: Plan, context: Context) -> str:
    axis, times = plan.baseline.axis, plan.baseline.times
    active = times[
        np.any([reach.reshape(len(times), -1).any(axis=1) for reach in plan.reaches], axis=0)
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
            first, forecast_caveats(context, plan.baseline, None), f"{rest} {scenario}".strip()
        )
    target, table = plan.target, plan.against()
    without, row = table.at[WITHOUT, "probability"], table.loc[WITH]
    limit = whole_target(row["target"], target.draws(next(iter(target.limits))))
    goal = (
        f"the target of {figure(limit, name, labels)} {labels.name(name)} in "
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
        forecast_caveats(context, plan.baseline, target.group, baseline),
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


def _where(where: Any, context: Context) -> str:
    """Return the groups that a measure reaches, in words."""
    if isinstance(where, Mapping | tuple):
        conditions = where.values() if isinstance(where, Mapping) else where
        return " / ".join(_where(condition, context) for condition in conditions)
    if isinstance(where, list) or np.ndim(where):
        return in_words((_where(entry, context) for entry in where), 3)
    return context.labels.place(where)


def _avoided(plan: Plan, context: Context) -> Table:
    table, axis = plan.table(), plan.baseline.axis
    given = {
        "factor": [
            " to ".join(f"{end:g}" for end in np.atleast_1d(measure.factor))
            for measure in plan.measures
        ],
        "reach": [
            f"{measure.share:.0%}"
            + ("" if measure.where is None else f" of {_where(measure.where, context)}")
            for measure in plan.measures
        ],
        "from": [
            context.labels.period(
                axis, plan.baseline.times[reach.reshape(len(reach), -1).any(axis=1).argmax()]
            )
            for reach in plan.reaches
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
    """Return a table of the plans in the target's period, or else in the forecast's last."""
    records = {}
    for place, plan in enumerate(plans):
        if plan.target:
            both = plan.against()
        else:
            each = (
                in_all(forecast) if forecast.kind.has_a_total else forecast
                for forecast in (plan.baseline, plan.forecast)
            )
            both = pd.DataFrame(
                [interval(forecast.at(None).to_numpy().ravel()) for forecast in each],
                [WITHOUT, WITH],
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
