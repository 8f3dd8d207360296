"""A forecast: its last year in words, and what the long run holds."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from bayes_rs import plots
from bayes_rs.analysis.forecasts import ForecastRequest
from bayes_rs.analysis.outlook import peak, uncertainty_shares
from bayes_rs.analysis.targets import Target, estimated_part
from bayes_rs.core.checks import FORECASTS, Check, Topic, worth_knowing
from bayes_rs.core.forecast import Forecast
from bayes_rs.errors import InputError
from bayes_rs.reporting import caveats
from bayes_rs.reporting.amounts import amount, figure
from bayes_rs.reporting.context import MANY_GROUPS, Context
from bayes_rs.reporting.document import Picture, Table
from bayes_rs.reporting.registry import register
from bayes_rs.reporting.section import Priority, Section, Statement
from bayes_rs.wording import (
    INTERVALS,
    chance,
    in_words,
)

_BAND = "The band includes chance variation as well as uncertainty about the trend."
_FEW = 25
_PROBABLE = 0.75


@register(Forecast, "forecast", ForecastRequest)
def section(forecast: Forecast, context: Context) -> Section:
    """Beside a target, which says the same, its figures go to the annex."""
    has_target, findings = bool(context.of_kind(Target)), list[Statement]()
    pictures = list(_pictures(forecast, context, has_target))
    tables = [_table("forecast", forecast, context), *_subtotals(forecast, context)]
    annex: list[Picture | Table] = [*tables] if has_target else []
    annex += [_table(f"forecast_{key}", own, context) for key, own in forecast.others.items()]
    if len(forecast.groups) > MANY_GROUPS:
        title = f"Forecast for each of the {context.groups_word}"
        annex.append(context.picture(title, _BAND, plots.forecast, forecast))
    if not has_target:
        findings += _findings(forecast, context)
    if forecast.exposure and len(forecast.times) >= 10 * forecast.axis.per_year:
        of_peak, of_sources = _of_outlook(forecast, context)
        to_come = peak(forecast)["probability"].iloc[0] <= 1 - _PROBABLE  # and so the news
        findings.insert(0 if to_come else len(findings), of_peak)
        findings.append(of_sources)
        caption = "Each line is the median of the futures in the top or bottom quarter of both."
        pictures.append(context.picture("Four alternatives", caption, plots.alternatives, forecast))
        annex += _outlook_tables(forecast, context)
    whose = ""
    if forecast.source and caveats.is_of_another_fit(context, forecast):
        whose = f" of another fit, which the checks do not cover: {forecast.source.model}"
    notes = () if has_target or not (total := headline(forecast)) else total.notes
    return Section(
        "the forecast",
        Priority.FORECAST,
        findings,
        pictures,
        [] if has_target else tables,
        [*of_adding_up(notes, context)],
        [f"Forecasts were simulated from the posterior predictive distribution{whose}."],
        annex,
        Topic.FORECAST,
    )


def headline(forecast: Forecast) -> Forecast | None:
    """In total and by year, as far as the outcome adds up."""
    if not forecast.kind.has_a_total:
        return None if forecast.groups else forecast
    return _by_year(forecast.over_groups())


def _by_year(forecast: Forecast) -> Forecast:
    try:
        return forecast.by_year()
    except InputError:  # it does not reach the end of a year
        return forecast


def _findings(forecast: Forecast, context: Context) -> Iterator[Statement]:
    labels, total = context.labels, headline(forecast)
    if (own := context.in_focus(forecast)) and (own := headline(own)):
        yield _of_last_period(own, f" in {labels.place(labels.focus)}", labels.focus, context)
    if total and forecast.groups:
        count = len(set(forecast.groups) - set(forecast.sums))
        span = f", in {'both' if count == 2 else f'all {count}'} {context.groups_word} together,"
        yield _of_last_period(total, span, None, context)
    elif total:
        span = f" in {labels.place(total.selected)}" if total.selected else ""
        yield _of_last_period(total, span, total.selected or None, context)
    elif not own:
        yield Statement(
            f"The forecast of {labels.name(forecast.name)} is for each {context.group_word} alone, "
            "as it cannot be added up over them.",
            more=scenario_words(forecast, context),
        )


def _of_last_period(series: Forecast, span: str, about: str | None, context: Context) -> Statement:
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
    return Statement(f"{text}.", caveats.ahead(context, series, about), more)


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
    if own := context.in_focus(forecast):
        shown[f"{title} in {labels.group(labels.focus)}"] = own
    if forecast.groups and forecast.kind.has_a_total and not has_target:
        shown[f"{title}, in total"] = forecast.over_groups()
    if 0 < len(forecast.groups) <= MANY_GROUPS:
        shown[title] = forecast
    for title, series in shown.items():
        yield context.picture(title, _BAND, plots.forecast, series)


def _subtotals(forecast: Forecast, context: Context) -> Iterator[Table]:
    for column in forecast.group_parts if forecast.kind.has_a_total else ():
        subtotals = _by_year(forecast.over_groups(column))
        yield _table(f"forecast_by_{column}", subtotals, context, column)


def _table(name: str, forecast: Forecast, context: Context, by: str | None = None) -> Table:
    labels, table, rows, which = context.labels, forecast.table(), None, "the first"
    if forecast.groups and len(table) > 2 * _FEW:
        rows, which = np.flatnonzero(table["time"] == table["time"].max()), "the last period"
    elif len(table) > _FEW and forecast.axis.unit == "year":
        rows, which = np.arange(len(table) - 1, -1, -5)[::-1], "every fifth year"
    title, headings = f"Forecast of {labels.name(forecast.name)}", {}
    if by:
        title, headings = f"{title}, by {labels.name(by)}", {"group": labels.title(by)}
    return context.table(
        name,
        table.set_index(list(forecast.draws.dims[2:])),
        title,
        INTERVALS,
        headings | {"median": labels.title(forecast.name)},
        rows=rows,
        which=which,
        essential=("median",),
    )


def _of_outlook(forecast: Forecast, context: Context) -> list[Statement]:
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


def of_adding_up(notes: Iterable[str], context: Context) -> Iterator[Check]:
    """A note's first sentence says what was done, and any others are for the analyst."""
    for note in map(context.labels.within, notes):
        gist = note.split(". ")[0].removesuffix(".") + "."
        yield worth_knowing("Totals", note, FORECASTS, "", gist=gist)
