"""In words: a fit's trends and subtotals, its forecast, and the chance of a target."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from bayes_rs.core.findings import FORECASTS, Check, Finding, Topic, worth_knowing
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.forecast import Forecast
from bayes_rs.core.inference import components_of, tables_of
from bayes_rs.core.results import Source
from bayes_rs.engine.sampling.trace import interval
from bayes_rs.models.change import exposure_of
from bayes_rs.presentation.cells import amount, figure
from bayes_rs.presentation.context import MANY_GROUPS, Context
from bayes_rs.presentation.document import Picture, Table
from bayes_rs.presentation.labels import Labels
from bayes_rs.presentation.section import (
    FEW,
    Caveat,
    Priority,
    Section,
    Statement,
    forecast_caveats,
    in_pandemic,
    is_of_another_fit,
    pandemic_caveats,
    period_caveats,
)
from bayes_rs.questions.countries import rates
from bayes_rs.questions.countries.pictures import hierarchy as hierarchy_plot
from bayes_rs.questions.forecasts import pictures as plots
from bayes_rs.questions.forecasts.outlook import (
    ForecastRequest,
    peak,
    uncertainty_shares,
    yearly_if_possible,
)
from bayes_rs.questions.forecasts.pictures import searched, targets_by_group
from bayes_rs.questions.forecasts.plausibility import implausibility_checks
from bayes_rs.questions.forecasts.targets import Target, TargetRequest, estimated_part, whole_target
from bayes_rs.questions.registry import register
from bayes_rs.wording import INTERVALS, Change, chance, estimate, in_words

# What a fit of series shows by itself: its trends, and its groups' subtotals.


def trend_sections(context: Context) -> Iterator[Section]:
    fit, findings, pictures = context.fit, [], []
    tables: list[Table] = []
    annex: list[Picture | Table] = []
    for part in fit.parts.values() or [fit]:
        of_part = part.model.main_findings(inference_of(part))
        changes = [finding for finding in of_part if finding.measure == "change"]
        findings += [_changes_statement(changes, context)] if changes else []
        findings += [_trend_statement(x, context) for x in of_part if x.measure != "change"]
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
    if fit.model.is_series and context.rows.kind.of == "ratio":  # a count has the plain table
        yield from (
            _subtotals_of_trends(column, context)
            for column, values in context.rows.group_parts.items()
            if len(set(values.values())) < len(context.rows.groups)
        )
    yield from _hierarchy(context)
    yield Section("the trend", Priority.TREND, findings, pictures, tables, annex=annex)


def _hierarchy(context: Context) -> Iterator[Section]:
    """Yield a section where there are several tiers, or some group was shrunk by a tenth."""
    model, labels = context.fit.model, context.labels
    tables = model.hierarchy(context.inference)
    if tables is None or (len(tables.tiers) == 1 and tables.groups["shrunk"].max() < 10):
        return
    caption = "A group off the diagonal has few events, and was drawn towards its peers."
    picture = context.picture("The hierarchy", caption, hierarchy_plot, context.fit)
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


def _trend_statement(finding: Finding, context: Context) -> Statement:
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
    if (exposure := exposure_of(context.fit.model)) and finding.measure != "risk_trend":
        name += f" per unit of {labels.name(exposure)}"
    size = f"{change.noun} a year {change.interval()}"
    text = f"{when}, there is no clear trend in {name}: the estimate is {size}."
    if change.clear:
        text = f"{when}, the trend in {name} is {size}."
    is_recent = finding.measure == "latest_trend" and in_pandemic(context, last)
    is_bent = is_recent and not Source.from_fit(context.inference).pandemic_passes
    return Statement(text, [Caveat("pandemic", [rows.calendar.text(last)])] if is_bent else [])


def _subject(finding: Finding, context: Context) -> str:
    measures = context.rows.measures
    is_exposure = finding.subject == "exposure" and finding.subject not in measures
    return context.labels.name(measures[-1] if is_exposure else finding.subject)


def _changes_statement(findings: list[Finding], context: Context) -> Statement:
    """Word the changes of traffic and of risk in one sentence, as each is half of the answer."""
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
    return Statement(text, pandemic_caveats(context, periods))


def _fitted_series(fit: Fit, context: Context) -> Picture:
    inference = inference_of(fit)
    name = context.labels.name(inference.rows.name)
    if len(components_of(inference)) > 1 and not inference.rows.groups:
        caption = "The lower panels are in % or on the model's scale: logs, for a logged outcome."
        return context.picture(f"{name}: the series and its parts", caption, plots.components, fit)
    caption = "The band is for the expected value. Single observations scatter more widely."
    return context.picture(f"{name}: observed and expected", caption, plots.fitted, fit)


def _subtotals_of_trends(column: str, context: Context) -> Section:
    """Return a section on one column's subtotals, in the last year that most groups have."""
    labels = context.labels
    rows = context.rows
    grouping = rates.Grouping.by_column(context.rows, column)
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
    findings = [Statement(text, period_caveats(context, None, [at]))] if parts else []
    return Section("the subtotals", Priority.TREND, findings, tables=[shown])


# A forecast: its last year in words, and what the long run holds.

_BAND = "The band includes chance variation as well as uncertainty about the trend."
_ADDS_UP = "The forecasts' averages add up to the total's, as their middle values need not."
_FEW = 25
_PROBABLE = 0.75


@register(Forecast, "forecast", ForecastRequest)
def forecast_section(forecast: Forecast, context: Context) -> Section:
    """Word a forecast. Beside a target, which says the same, its figures go to the annex."""
    has_target, findings = bool(context.of_kind(Target)), list[Statement]()
    pictures = list(_pictures(forecast, context, has_target))
    whole, tables = _table("forecast", forecast, context), list(_subtotals(forecast, context))
    annex: list[Picture | Table] = []
    (annex if has_target or tables else tables).append(whole)
    if any(target.baselines for target in context.of_kind(Target)):  # which has those subtotals
        annex, tables = [*annex, *tables], []
    annex += [_table(f"forecast_{key}", other, context) for key, other in forecast.others.items()]
    if len(forecast.groups) > MANY_GROUPS and not _is_crossed(context):
        title = f"Forecast for each of the {context.groups_word}"
        annex.append(context.picture(title, _BAND, plots.forecast, forecast))
    if not has_target:
        findings += _findings(forecast, context)
    if forecast.exposure and len(forecast.times) >= 10 * forecast.axis.per_year:
        of_peak, of_sources = _outlook_statements(forecast, context)
        to_come = peak(forecast)["probability"].iloc[0] <= 1 - _PROBABLE  # and so the news
        findings.insert(0 if to_come else len(findings), of_peak)
        findings.append(of_sources)
        caption = "Each line is the median of the futures in the top or bottom quarter of both."
        pictures.append(context.picture("Four alternatives", caption, plots.alternatives, forecast))
        annex += _outlook_tables(forecast, context)
    whose = ""
    if forecast.source and is_of_another_fit(context, forecast):
        whose = f" of another fit, which the checks do not cover: {forecast.source.model}"
    notes = () if has_target or not (total := headline(forecast)) else total.notes
    return Section(
        "the forecast",
        Priority.FORECAST,
        findings,
        pictures,
        tables,
        [
            *adding_up_checks(notes, context),
            *implausibility_checks(forecast, context.labels, FORECASTS),
        ],
        [f"Forecasts were simulated from the posterior predictive distribution{whose}."],
        annex,
        Topic.FORECAST,
    )


def _is_crossed(context: Context) -> bool:
    """Return True if the groups are combinations, such as of age and road user."""
    return bool(context.rows.group_parts) and not context.rows.naming_column


def headline(forecast: Forecast) -> Forecast | None:
    """Return the forecast in total and by year, as far as the outcome adds up."""
    if not forecast.kind.has_a_total:
        return None if forecast.groups else forecast
    return yearly_if_possible(forecast.over_groups())


def _findings(forecast: Forecast, context: Context) -> Iterator[Statement]:
    labels, total = context.labels, headline(forecast)
    if (in_focus := context.in_focus(forecast)) and (in_focus := headline(in_focus)):
        yield _last_period_statement(
            in_focus, f" in {labels.place(labels.focus)}", labels.focus, context
        )
    if total and forecast.groups:
        count = len(set(forecast.groups) - set(forecast.sums))
        span = f", in {'both' if count == 2 else f'all {count}'} {context.groups_word} together,"
        yield _last_period_statement(total, span, None, context)
    elif total:
        span = f" in {labels.place(total.selected)}" if total.selected else ""
        yield _last_period_statement(total, span, total.selected or None, context)
    elif not in_focus:
        yield Statement(
            f"The forecast of {labels.name(forecast.name)} is for each {context.group_word} alone, "
            "as it cannot be added up over them.",
            more=scenario_words(forecast, context),
        )


def _last_period_statement(
    series: Forecast, span: str, about: str | None, context: Context
) -> Statement:
    labels, axis = context.labels, series.axis
    past = pd.Series(series.history.to_numpy(), series.past_times).dropna()
    past = past[(series.times[-1] - past.index) % round(axis.season) == 0].tail(1)
    middle = amount(series.at(None).to_numpy(), series.name, labels, *past)
    text = (
        f"The forecast of {labels.name(series.name)}{series.in_an_average_period} for "
        f"{labels.period(axis, series.times[-1])}{span} is {middle}"
    )
    for time, latest in past.items():
        text += f", against {figure(latest, series.name, labels)} in {labels.period(axis, time)}"
    more = f"{estimated_part(series, None)} {scenario_words(series, context)}".strip()
    return Statement(f"{text}.", forecast_caveats(context, series, about), more)


def scenario_words(forecast: Forecast, context: Context) -> str:
    labels, inputs, parts = context.labels, context.fit.model.inputs, []
    if not inputs:
        return ""
    for name, value in forecast.scenario.items():
        values = context.rows.columns.get(name, np.zeros(1))
        if isinstance(value, Mapping) and set(value) == {"growth"}:
            rate = value["growth"]
            parts.append(
                f"{labels.name(name)} {'growing' if rate >= 0 else 'falling'} by "
                f"{100 * abs(rate):g}% a year"
            )
        elif isinstance(value, str) and value == "last":
            parts.append(f"{labels.name(name)} unchanged")
        elif isinstance(value, str) and value.replace(" ", "_").endswith("last_year"):
            parts.append(f"{labels.name(name)} as in the last year of the data")
        elif isinstance(value, int | float) and np.isin(values, (0, 1)).all() and value in (0, 1):
            parts.append(f"{labels.the(name)} {'in place' if value else 'not in place'}")
        elif isinstance(value, int | float):
            parts.append(f"{labels.name(name)} at {value:,g}")
    if len(parts) < len(inputs):
        return f"That rests on the scenario given for {in_words(map(labels.name, inputs))}."
    return f"That is with {in_words(parts)}."


def _pictures(forecast: Forecast, context: Context, has_target: bool) -> Iterator[Picture]:
    labels, shown = context.labels, {}
    title = f"Forecast of {labels.name(forecast.name)}"
    if not forecast.groups:
        shown = {f"Forecast of {labels.name(name)}": forecast[name] for name in forecast.outcomes}
    if in_focus := context.in_focus(forecast):
        shown[f"{title} in {labels.group(labels.focus)}"] = in_focus
    if forecast.groups and forecast.kind.has_a_total and not has_target:
        shown[f"{title}, in total"] = forecast.over_groups()
    if 0 < len(forecast.groups) <= MANY_GROUPS:
        shown[title] = forecast
    for column in forecast.group_parts if forecast.kind.has_a_total and not has_target else ():
        if len((subtotals := forecast.over_groups(column)).groups) <= MANY_GROUPS:
            shown[f"Forecast of {labels.name(forecast.name)}, by {labels.name(column)}"] = subtotals
    for title, series in shown.items():
        yield context.picture(title, _BAND, plots.forecast, series)


def _subtotals(forecast: Forecast, context: Context) -> Iterator[Table]:
    for column in forecast.group_parts if forecast.kind.has_a_total else ():
        subtotals = yearly_if_possible(forecast.over_groups(column))
        yield _table(f"forecast_by_{column}", subtotals, context, column)


def _table(name: str, forecast: Forecast, context: Context, by: str | None = None) -> Table:
    labels, table, rows, which = context.labels, forecast.table(), None, "the first"
    if forecast.groups and len(table) > 2 * _FEW:
        rows, which = np.flatnonzero(table["time"] == table["time"].max()), "the last period"
    elif len(table) > _FEW and forecast.axis.unit == "year":
        rows, which = np.arange(len(table) - 1, -1, -5)[::-1], "every fifth year"
    title, headings = f"Forecast of {labels.name(forecast.name)}", {}
    table, caption = table.set_index(list(forecast.draws.dims[2:])), INTERVALS
    shown = table
    if by:
        title, headings = f"{title}, by {labels.name(by)}", {"group": labels.title(by)}
    if by and forecast.kind.of == "amount":
        shown, caption = table.assign(average=table["mean"]), f"{_ADDS_UP} {INTERVALS}"
    return context.table(
        name,
        table,
        title,
        caption,
        headings | {"median": labels.title(forecast.name)},
        shown_as=shown,
        rows=rows,
        which=which,
        essential=("median",),
    )


def _outlook_statements(forecast: Forecast, context: Context) -> list[Statement]:
    labels = context.labels
    table, shares, axis = peak(forecast), uncertainty_shares(forecast).iloc[-1], forecast.axis
    record = labels.period(axis, axis.locate(table.index[0]))
    last = labels.period(axis, forecast.times[-1])
    past, name = table["probability"].iloc[0], labels.name(forecast.name)
    worse = f"{axis.unit} up to {last} will be worse than {record}"
    if past > 1 - _PROBABLE:
        verdict = "is probably" if past > _PROBABLE else "may be"
        text = f"The peak in {name} {verdict} past: the probability that no {worse} is "
        text += f"{chance(past)}."
    else:
        text = f"The peak in {name} is probably still to come: the probability that some {worse} "
        text += f"is {chance(1 - past)}."
    if past < 0.95:
        shares_by_then = table["probability"].iloc[1:].cumsum().to_numpy() / (1 - past)
        middle, first, latest = (
            labels.period(axis, time) + " or later" * bool(time == forecast.times[-1])
            for time in forecast.times[np.searchsorted(shares_by_then, [0.5, 0.025, 0.975])]
        )
        text += f" If one is, the peak comes around {middle} (95% interval {first} to {latest})."
    sources = (
        f"Of the uncertainty about {last}, {shares['growth']:.0%} comes from "
        f"{labels.name(forecast.exposure)} and {shares['risk']:.0%} from risk."
    )
    return [Statement(text), Statement(sources)]


def _outlook_tables(forecast: Forecast, context: Context) -> Iterator[Table]:
    yield context.table(
        "peak",
        peak(forecast).query("probability >= 0.005 or past"),
        "The date of the peak",
        "The probability that each period has the highest value of all.",
        {"past": "In the past"},
    )
    shares = uncertainty_shares(forecast)
    yield context.table(
        "uncertainty_shares",
        shares,
        "Sources of uncertainty",
        "How much of the forecast's variance comes from each part.",
        {"growth": "Traffic"},
        rows=np.arange(len(shares) - 1, -1, -5)[::-1] if len(shares) > 1.5 * _FEW else None,
        which="every fifth period",
    )


def adding_up_checks(notes: Iterable[str], context: Context) -> Iterator[Check]:
    """Yield a check for each note on a total. Its first sentence says what was done."""
    for note in map(context.labels.within, notes):
        gist = note.split(". ")[0].removesuffix(".") + "."
        yield worth_knowing("Totals", note, FORECASTS, "", gist=gist)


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
    findings, whole = [_total_finding(target, context)], _target_table(target, None, context)
    annex = [whole] if len(each) > 1 and _is_crossed(context) else []
    tables = [] if annex else [whole]
    for by, by_group in each.items():
        caption = "The forecasts include chance, which is most of the width for small counts."
        title = f"The target in each of the {context.plural(by)}"
        picture, leads = context.picture(title, caption, targets_by_group, by_group), False
        if focus in by_group.limits and context.column_of(focus) == by:
            leads = not _is_few(by_group, str(focus))
            findings.insert(0 if leads else 1, _group_finding(by_group, str(focus), context))
        has_targets = (
            max(list(by_group.limits.values())[1:], default=0) >= target.given.kind.is_count
        )
        if has_targets and (by or leads or not annex):
            pictures.insert(0 if leads else len(pictures), picture)
        findings += _groups_findings(by_group, by, context) if by or len(each) == 1 else []
        if by:
            tables.insert(0 if leads else len(tables), _target_table(by_group, by, context))
    checks = list(adding_up_checks(target.notes, context))
    return Section(
        "the target",
        Priority.TARGET,
        findings,
        pictures,
        tables,
        checks,
        annex=annex,
        topic=Topic.FORECAST,
        title=f"the target for {context.labels.period_text(target.by)}",
    )


_OF_A_TARGET = ["target", "probability", "fall_needed"]


def _target_subject(target: Target, labels: Labels) -> str:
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
    claim = target.claim(_target_subject(target, labels), labels.place(target.group))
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
        f"{_target_subject(target, context.labels)} will be {target.goal} by {target.by} is "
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

    likely, every = (
        (table["probability"].round(2) > 0.5).sum(),
        f"{len(table)} {'larger ' * bool(few)}{word}",
    )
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


def _target_table(target: Target, by: str | None, context: Context) -> Table:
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
    hidden = ["baseline"] * (by is None) + ["latest_period"] * (
        table["latest_period"].nunique() == 1
    )
    if "baseline_estimated" in table and not table["baseline_estimated"].any():
        hidden.append("baseline_estimated")
    groups = table.iloc[1:].sort_values("probability", ascending=False, kind="stable").index
    order = sorted(groups, key=lambda name: _is_few(target, name))
    shown = table.loc[[table.index[0], *order]]
    if target.given.kind.is_count:
        exact = shown["target"]
        shown["target"] = [whole_target(x, target.draws(name)) for name, x in exact.items()]
        with np.errstate(divide="ignore", invalid="ignore"):  # the same years, to the whole number
            power = np.log(shown["target"] / shown["latest"]) / np.log(exact / shown["latest"])
        needed = 100 * (1 - (1 - shown["fall_needed"] / 100) ** power)
        shown["fall_needed"] = needed.where(np.isfinite(power), shown["fall_needed"])
        shown.loc[[name for name in order if exact[name] < 1], _OF_A_TARGET] = np.nan
        if not shown["target"].equals(exact):
            caption += " Targets are rounded down to whole numbers, and none is set under 1."
    if by and target.given.kind.of == "amount":
        averages = [target.draws(name).mean() for name in shown.index]
        shown.insert(shown.columns.get_loc("upper") + 1, "average", averages)
        caption += f" {_ADDS_UP}"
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
