"""Whether a target will be met: in all, and in each group."""

from collections.abc import Iterator

import numpy as np

from bayes_rs.core.findings import Topic
from bayes_rs.presentation.context import Context
from bayes_rs.presentation.document import Table
from bayes_rs.presentation.labels import Labels
from bayes_rs.presentation.section import (
    FEW,
    Caveat,
    Priority,
    Section,
    Statement,
    forecast_caveats,
)
from bayes_rs.questions.forecasts import pictures as plots
from bayes_rs.questions.forecasts.pictures import targets_by_group
from bayes_rs.questions.forecasts.targets import Target, TargetRequest
from bayes_rs.questions.forecasts.words import adding_up_checks
from bayes_rs.questions.registry import register
from bayes_rs.wording import INTERVALS, chance, in_words


@register(Target, "target", TargetRequest)
def target_section(target: Target, context: Context) -> Section:
    focus = context.labels.focus
    each: dict[str | None, Target] = {None: target} if len(target.limits) > 2 else {}
    if each and target.given.kind.has_a_total:
        each |= {column: target.for_subtotals(column) for column in target.given.group_parts}
    caption = (
        "The dashed line is the steady change from the latest value that just meets the target."
    )
    pictures = [context.picture("The forecast against the target", caption, plots.target, target)]
    findings, tables = [_total_finding(target, context)], [_table(target, None, context)]
    for by, by_group in each.items():
        caption = "The forecasts include chance, which is most of the width for small counts."
        title = f"The target in each of the {context.plural(by)}"
        picture, leads = context.picture(title, caption, targets_by_group, by_group), False
        if focus in by_group.limits and context.column_of(focus) == by:
            leads = not _is_few(by_group, str(focus))
            findings.insert(0 if leads else 1, _group_finding(by_group, str(focus), context))
        pictures.insert(0 if leads else len(pictures), picture)
        findings += _groups_findings(by_group, by, context) if by or len(each) == 1 else []
        if by:
            tables.insert(0 if leads else len(tables), _table(by_group, by, context))
    checks = list(adding_up_checks(target.notes, context))
    return Section(
        "the target", Priority.TARGET, findings, pictures, tables, checks, topic=Topic.FORECAST
    )


def _subject(target: Target, labels: Labels) -> str:
    name = labels.name(target.forecast.name)
    return f"the number of {name}" if labels.is_plural(target.forecast.name) else name


def _is_few(target: Target, name: str) -> bool:
    past = target.given.history.to_numpy()
    counts = target.given.kind.of == "amount" and (past[~np.isnan(past)] % 1 == 0).mean() > 0.5
    return counts and target.baselines.get(name, np.inf) < FEW


def _caveats(target: Target, name: str, about: str | None, context: Context) -> list[Caveat]:
    baseline = [target.forecast.axis.text(time) for time in target.baseline_times]
    return [
        *forecast_caveats(context, target.given, about, baseline),
        *[Caveat("few")] * _is_few(target, name),
    ]


def _total_finding(target: Target, context: Context) -> Statement:
    labels, about = context.labels, target.group or target.given.selected or None
    claim = target.claim(_subject(target, labels), labels.place(target.group))
    if about and not target.group:
        claim = f"For {labels.place(about)}, {claim[0].lower()}{claim[1:]}"
    if not target.given.measures and any(result.adds_measures for result in context.given):
        claim = f"With no new measures, {claim[0].lower()}{claim[1:]}"
    return Statement(
        f"{claim}.",
        _caveats(target, next(iter(target.limits)), about, context),
        target.detail(labels.unit(target.forecast.name).size),
    )


def _group_finding(target: Target, name: str, context: Context) -> Statement:
    return Statement(
        f"For {context.labels.place(name)}, the probability that "
        f"{_subject(target, context.labels)} will be {target.goal} by {target.by} is "
        f"{chance(target.table().at[name, 'probability'])}.",
        _caveats(target, name, name, context),
        target.figures(name, context.labels.unit(target.forecast.name).size),
    )


def _groups_findings(target: Target, by: str | None, context: Context) -> Iterator[Statement]:
    labels, word = context.labels, context.plural(by)
    table = target.table().iloc[1:].sort_values("probability", ascending=False, kind="stable")
    table = table.drop([name for name in table.index if context.is_a_sum(name)])
    few = [name for name, base in table["baseline"].items() if base == 0 or _is_few(target, name)]
    table = table.drop(few)
    if len(table) < 2:
        return

    def with_chance(name: str) -> str:
        asides = (caveat.aside(context) for caveat in _caveats(target, name, name, context))
        figures = [chance(table.at[name, "probability"]), *filter(None, asides)]
        return f"{labels.place(name)} ({', '.join(figures)})"

    likely, every = (table["probability"].round(2) > 0.5).sum(), f"{len(table)} {word}"
    verdict = f"{'Neither' if len(table) == 2 else 'None'} of the {every} has"
    if likely:
        verdict = f"Of the {every}, {likely} {'has' if likely == 1 else 'have'}"
    more = []
    if len(best := table.index[table["probability"] >= 0.01][: min(3, len(table) - 1)]):
        verb = "are" if len(best) > 1 else "is"
        more.append(f"The likeliest {verb} {in_words(map(with_chance, best))}.")
    if few:
        names = in_words(map(labels.place, few), 6)
        more.append(f"That leaves out {names}, with too few for a chance to mean anything.")
    if (estimated := table.index[table["baseline_estimated"]]).size:
        more.append(f"The baseline is estimated for {in_words(map(labels.place, estimated), 12)}.")
    sentence = f"{verdict} a better than even chance of meeting the target."
    yield Statement(sentence, more=" ".join(more))


def _table(target: Target, by: str | None, context: Context) -> Table:
    labels, table = context.labels, target.table()
    headings = {
        "probability": "Chance of meeting it",
        "median": f"Forecast for {target.by}",
        "fall_needed": "Fall needed, % a year",
        "fall_expected": "Fall expected, % a year",
    }
    if table["latest_period"].nunique() == 1:
        headings["latest"] = f"In {labels.period_text(table['latest_period'].iloc[0])}"
    subject = labels.title(target.forecast.name)
    caption = (
        f"{subject}. The fall needed is from the latest value, and a negative fall is a rise. For "
        f"counts under 50, the fall expected is that of the mean. {INTERVALS}"
    )
    hidden = ["baseline"] + ["latest_period"] * (table["latest_period"].nunique() == 1)
    if "baseline_estimated" in table and not table["baseline_estimated"].any():
        hidden.append("baseline_estimated")
    groups = table.iloc[1:].sort_values("probability", ascending=False, kind="stable").index
    order = sorted(groups, key=lambda name: _is_few(target, name))
    shown = table.loc[[table.index[0], *order]]
    return context.table(
        f"target_by_{by}" if by else "target",
        table,
        f"The target, by {labels.name(by)}" if by else "The target",
        caption,
        headings | ({"series": labels.title(by)} if by else {}),
        shown_as=shown,
        hidden=tuple(hidden),
        essential=("target", "probability", "latest", "latest_period", "median"),
        against={"median": shown["target"].to_numpy()},
        gist=f"{subject}. {INTERVALS}",
    )
