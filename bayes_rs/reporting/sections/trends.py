"""What a fit of series shows by itself: its trends, and its groups' subtotals."""

from collections.abc import Iterator

import pandas as pd

from bayes_rs import plots
from bayes_rs.analysis import rates
from bayes_rs.core.abilities import HasFindings, Pools, components_of, tables_of
from bayes_rs.core.findings import Finding
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.results import Source
from bayes_rs.plots.prognosis import searched
from bayes_rs.reporting import caveats
from bayes_rs.reporting.amounts import amount, figure
from bayes_rs.reporting.caveats import Caveat
from bayes_rs.reporting.context import MANY_GROUPS, Context
from bayes_rs.reporting.document import Picture, Table
from bayes_rs.reporting.section import Priority, Section, Statement
from bayes_rs.sampling.summaries import interval
from bayes_rs.wording import (
    INTERVALS,
    Change,
    estimate,
    in_words,
)


def sections(context: Context) -> Iterator[Section]:
    fit, findings, pictures = context.fit, [], []
    tables: list[Table] = []
    annex: list[Picture | Table] = []
    for part in fit.parts.values() or [fit]:
        if isinstance(part.model, HasFindings):
            own = part.model.main_findings(inference_of(part))
            changes = [finding for finding in own if finding.measure == "change"]
            findings += [_of_changes(changes, context)] if changes else []
            findings += [_of_finding(x, context) for x in own if x.measure != "change"]
        has_a_course = part.model.is_series and len(context.rows) > len(context.rows.groups)
        if has_a_course and len(context.rows.groups) <= MANY_GROUPS:
            pictures.append(_fitted_series(part, context))
        elif has_a_course:
            annex.append(_fitted_series(part, context))
    if searched(fit):
        caption = "Several humps mean that rival periods fit the data. Forecasts weigh them all."
        pictures.append(context.picture("Support for each period", caption, plots.periods, fit))
    for name, (data, title, caption, headings, leads) in tables_of(context.inference).items():
        (tables if leads else annex).append(context.table(name, data, title, caption, headings))
    if fit.model.is_series and context.rows.kind.has_a_total:
        yield from (
            _subtotals(column, context)
            for column, values in context.rows.group_parts.items()
            if len(set(values.values())) < len(context.rows.groups)
        )
    yield from _hierarchy(context)
    yield Section("the trend", Priority.TREND, findings, pictures, tables, annex=annex)


def _hierarchy(context: Context) -> Iterator[Section]:
    """Only where there are several tiers, or some group was shrunk by a tenth."""
    model, labels = context.fit.model, context.labels
    tables = model.hierarchy(context.inference) if isinstance(model, Pools) else None
    if tables is None or (len(tables.tiers) == 1 and tables.groups["shrunk"].max() < 10):
        return
    caption = "A group off the diagonal has few events, and was drawn towards its peers."
    picture = context.picture("The hierarchy", caption, plots.hierarchy, context.fit)
    tiers = context.table(
        "hierarchy",
        tables.tiers,
        "What each tier explains",
        f"Its share of how the series differ, in their first level and in their trend. {INTERVALS}",
        {"level_share": "Of levels, %", "trend_share": "Of trends, %"},
        shown_as=tables.tiers.rename(index=labels.title),
        hidden=("level_sd", "trend_sd"),
    )
    factor, unit = labels.rate(tables.groups["median"].median(), context.rows.name, tables.per)
    shrinkage = context.table(
        "shrinkage",
        tables.groups,
        "How far each series was drawn towards its peers",
        f"Figures are {unit}, in an average {context.rows.calendar.unit}. {INTERVALS}",
        {"peers": "Its peers", "median": "Underlying", "shrunk": "Shrunk, %"},
        shown_as=(factor * tables.groups).assign(shrunk=tables.groups["shrunk"]),
    )
    shown = [tiers] * (len(tables.tiers) > 1)
    yield Section("the hierarchy", Priority.TREND, [], [picture], shown, annex=[shrinkage])


def _of_finding(finding: Finding, context: Context) -> Statement:
    labels, rows, name = context.labels, context.rows, _subject(finding, context)
    if finding.measure == "saturation":
        level = amount(finding.draws, finding.subject, labels)
        return Statement(f"The growth of {name} levels off at {level}.")
    if finding.measure == "inflection":
        date = estimate(finding.draws, years=True)
        return Statement(f"The growth of {name} is fastest around {date}.")
    change, last = Change(finding.draws, finding.unit), rows.time.max()
    when = {
        "mean_trend": "Other things being equal",
        "latest_trend": f"In {labels.period(rows.calendar, last)}",
        "typical_trend": f"In the long run, for a typical {context.group_word}",
        "risk_trend": f"With {labels.name(finding.holding or 'traffic')} held constant",
    }[finding.measure]
    size = f"{change.noun} a year {change.interval()}"
    text = f"{when}, there is no clear trend in {name}: the estimate is {size}."
    if change.clear:
        text = f"{when}, the trend in {name} is {size}."
    in_pandemic = finding.measure == "latest_trend" and caveats.in_pandemic(context, last)
    is_bent = in_pandemic and not Source.of(context.inference).pandemic_passes
    return Statement(text, [Caveat("pandemic", [rows.calendar.text(last)])] if is_bent else [])


def _subject(finding: Finding, context: Context) -> str:
    measures = context.rows.measures
    is_exposure = finding.subject == "exposure" and finding.subject not in measures
    return context.labels.name(measures[-1] if is_exposure else finding.subject)


def _of_changes(findings: list[Finding], context: Context) -> Statement:
    """Those of traffic and of risk share a sentence, as either alone is half of the answer."""
    rows, clauses = context.rows, []
    for finding in findings:
        change, name = Change(finding.draws, finding.unit), _subject(finding, context)
        text = f"no clear change in {name}: the estimate is {change.noun}"
        clauses.append(
            f"{f'{change.noun} in {name}' if change.clear else text} {change.interval()}"
        )
    periods = [rows.calendar.text(time) for time in (findings[0].since, rows.time.max())]
    span = "From {} to {}".format(*map(context.labels.period_text, periods))
    text = f"{span}, there was {'; and '.join(clauses)}."
    return Statement(text, caveats.of_pandemic(context, periods))


def _fitted_series(fit: Fit, context: Context) -> Picture:
    inference = inference_of(fit)
    name = context.labels.name(inference.rows.name)
    if len(components_of(inference)) > 1 and not inference.rows.groups:
        caption = "The lower panels are in % or on the model's scale: logs, for a logged outcome."
        return context.picture(f"{name}: the series and its parts", caption, plots.components, fit)
    caption = "The band is for the expected value. Single observations scatter more widely."
    return context.picture(f"{name}: observed and expected", caption, plots.fitted, fit)


def _subtotals(column: str, context: Context) -> Section:
    """In the last year that most groups have."""
    labels, rows, grouping = context.labels, context.rows, rates.Grouping.of(context.rows, column)
    at, name = rates.common_periods(rows)[-1], labels.name(rows.name)
    (year,) = rates.standings(context.inference, {"at": at}, None, grouping)
    table = pd.DataFrame(
        {"observed": year.actual / year.size, **interval(year.rates)},
        pd.Index(grouping.names, name="group"),
    )
    table = table[year.exists].sort_values("median", ascending=False)
    parts = [
        f"{figure(value, rows.name, labels)} for {labels.place(group)}"
        for group, value in table["observed"].dropna().sort_values(ascending=False).items()
    ]
    by, when = labels.name(column), labels.period_text(at)
    text = f"By {by}, the figures of {name} in {when} were {in_words(parts, 6)}."
    shown = context.table(
        f"subtotals_by_{column}",
        table,
        f"{labels.title(rows.name)} in {when}, by {by}",
        f"The underlying figure leaves out chance. {INTERVALS}",
        {"group": labels.title(column), "median": "Underlying"},
    )
    findings = [Statement(text, caveats.in_periods(context, None, [at]))] if parts else []
    return Section("the subtotals", Priority.TREND, findings, tables=[shown])
