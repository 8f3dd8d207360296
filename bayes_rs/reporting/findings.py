"""Trends, forecasts, screenings and treatments in words."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_rs.analysis.counts import overdispersion
from bayes_rs.analysis.outlook import peak, uncertainty_shares
from bayes_rs.analysis.targets import estimated_part
from bayes_rs.analysis.treatments import BeforeAfter
from bayes_rs.core.family import group_column
from bayes_rs.core.findings import Finding
from bayes_rs.core.forecast import Forecast
from bayes_rs.plots.labels import Labels
from bayes_rs.reporting.effects import compared
from bayes_rs.reporting.results import Results
from bayes_rs.wording import Change, capitalised, chance, estimate, in_words, number, rounded


def amount(draws: np.ndarray, key: str, labels: Labels) -> str:
    """An estimate of a column, in its own unit."""
    unit = labels.unit(key)
    noun = "" if re.match(r"in \d|an? |per ", unit.noun) else unit.noun
    return estimate(unit.size * np.ravel(draws), "%" if noun == "%" else "", of=noun.strip("%"))


def of_finding(finding: Finding, results: Results) -> str:
    labels, name = results.labels, results.labels.name(finding.subject)
    match finding.measure:
        case "saturation":
            return (
                f"The growth of {name} levels off at "
                f"{amount(finding.draws, finding.subject, labels)}."
            )
        case "inflection":
            return f"The growth of {name} is fastest around {estimate(finding.draws, years=True)}."
    change, rows = Change(finding.draws, finding.unit), results.inference.rows
    if finding.subject == "exposure" and finding.subject not in rows.measures:
        name = labels.name(rows.measures[-1])
    when = {
        "mean_trend": "Other things being equal",
        "latest_trend": f"In {labels.period(rows.calendar, rows.time.max())}",
        "typical_trend": f"In the long run, in a typical {results.group_word}",
        "risk_trend": f"With {labels.name(finding.holding or 'traffic')} held constant",
    }[finding.measure]
    figure = f"{change.noun} a year {change.interval()}"
    if change.clear:
        return f"{when}, the trend in {name} is {figure}."
    return f"{when}, there is no clear trend in {name}: the estimate is {figure}."


def of_forecast(forecast: Forecast, results: Results) -> str:
    labels, total, span = results.labels, results.headline_forecast, ""
    if total is None:
        return (
            f"The forecast of {labels.name(forecast.name)} is for each {results.group_word} "
            f"alone, as it cannot be added up over them.{_scenario(results)}"
        )
    if labels.focus in forecast.groups and not forecast.kind.has_a_total:
        span = f" in {labels.group(labels.focus)}"
    elif forecast.groups:
        count = len(set(forecast.groups) - set(forecast.sums.get(None, ())))
        span = f", in all {count} {results.groups_word} together,"
    text = (
        f"The forecast of {labels.name(forecast.name)}{total.in_an_average_period} for "
        f"{labels.period(total.axis, total.times[-1])}{span} is "
        f"{amount(total.at(None).to_numpy(), forecast.name, labels)}"
    )
    past = pd.Series(total.history.to_numpy(), total.past_times).dropna()
    past = past[(total.times[-1] - past.index) % round(total.axis.season) == 0]
    if len(past):
        latest = labels.unit(forecast.name).size * past.iloc[-1]
        figure = f"{latest:,.0f}" if latest % 1 == 0 and latest < 1e6 else large(latest)
        text += f", against {figure} in {labels.period(total.axis, past.index[-1])}"
    return f"{text}.{estimated_part(total, None)}{_scenario(results)}"


def large(value: float) -> str:
    """
    >>> large(7_517_000), large(0.1234)
    ('7.52 million', '0.123')
    """
    for size, word in ((1e9, "billion"), (1e6, "million")):
        if abs(value) >= size:
            return f"{number(value / size)} {word}"
    return number(value)


def _scenario(results: Results) -> str:
    labels, inputs, parts = results.labels, results.fit.model.inputs, []
    if not inputs:
        return ""
    for name, value in results.scenario.items() if isinstance(results.scenario, Mapping) else ():
        values = results.inference.rows.columns.get(name, np.zeros(1))
        if isinstance(value, Mapping) and set(value) == {"growth"}:
            rate = value["growth"]
            parts.append(
                f"{labels.name(name)} {'growing' if rate >= 0 else 'falling'} by "
                f"{100 * abs(rate):g}% a year"
            )
        elif isinstance(value, str) and value == "last":
            parts.append(f"{labels.name(name)} unchanged")
        elif isinstance(value, int | float) and np.isin(values, (0, 1)).all() and value in (0, 1):
            parts.append(f"{labels.the(name)} {'in place' if value else 'not in place'}")
        elif isinstance(value, int | float):
            parts.append(f"{labels.name(name)} at {value:,g}")
    if len(parts) < len(inputs):
        return f" That rests on the scenario given for {in_words(map(labels.name, inputs))}."
    return f" That is with {in_words(parts)}."


def worst_of(table: pd.DataFrame, labels: Labels) -> str:
    """What a table of `screen` gives the probability of being among."""
    top, per = table.attrs["top"], table.attrs["per"]
    if top >= 1:
        return f"the worst {top:g}"
    return f"the worst {100 * top:g}% of {labels.name(per or 'sites')}"


def of_screening(table: pd.DataFrame, results: Results) -> list[str]:
    labels, sites, per = results.labels, results.groups_word, table.attrs["per"]
    sure, worst = int((table["p_worst"] >= 0.8).sum()), worst_of(table, labels)
    size = f" for its {labels.name(per).removeprefix('the ')}" if per else ""
    found = [
        f"{_of_site(table, table.index[0], results)} It is the worst{size} of the {len(table):,} "
        f"{sites}, and the probability that it is among {worst} is "
        f"{chance(table['p_worst'].iloc[0])}.",
        f"The probability of being among {worst} is 80% or more for {sure or 'none'} of the "
        f"{sites}.",
    ]
    if labels.focus in table.index[1:]:
        low, high = table.loc[labels.focus, ["rank_lower", "rank_upper"]]
        place = f"Its rank is between {low:,.0f} and {high:,.0f}, where 1 is the worst."
        found.insert(0, f"{_of_site(table, labels.focus, results)} {place}")
    return found


def _of_site(table: pd.DataFrame, site: object, results: Results) -> str:
    labels, rows, facts = results.labels, results.inference.rows, table.attrs
    place, subject = labels.group(site), facts["subject"]
    if not (labels.has(str(site)) or re.match(r"[^\W\d_]{3}.* ", place)):  # a code, or one word
        place = f"{labels.name(group_column(results.fit.model) or table.index.names[0])} {place}"
    if is_numbered(results):
        place += " (counted from 0)"
    if facts["keep"]:
        kept = (_kept(name, table.loc[[site], name].iloc[0], labels) for name in facts["keep"])
        place += f" ({', '.join(kept)})"
    years, span = 1.0, " over the whole period"
    if rows.axis and rows.groups:
        periods = np.count_nonzero(rows.group == rows.groups.index(str(site)))
        years, span = periods / rows.axis.per_year, " a year"
        if years < 0.99:  # the rest of the year may be another season
            years, span = float(periods), f" a {rows.axis.unit}"
    elif stated := re.fullmatch(r"in (\d+) years", labels.unit_text(subject)):
        years, span = int(stated[1]), " a year"
    excess = (
        table.loc[[site], ["excess", "excess_lower", "excess_upper"]].to_numpy(float)[0] / years
    )
    name, sites, prob = labels.name(subject), results.groups_word, f"{facts['prob']:.0%} interval"
    if excess[1] < 0 < excess[2]:
        middle, low, high = rounded(excess)
        return (
            f"{capitalised(place)} does not clearly differ from similar {sites}: its excess of "
            f"{name}{span} is {middle} ({prob} {low} to {high})."
        )
    word = "more"
    if excess[0] < 0:
        excess, word = -excess[[0, 2, 1]], "fewer" if labels.is_plural(subject) else "less"
    middle, low, high = rounded(excess)
    return (
        f"{capitalised(place)} has about {middle} {word} {name}{span} than similar {sites} "
        f"({prob} {low} to {high})."
    )


def is_numbered(results: Results) -> bool:
    """Whether the sites have no names but pandas' own numbers of their rows."""
    index = results.fit.data.index
    return not results.inference.rows.groups and index.equals(pd.RangeIndex(len(index)))


def _kept(name: str, value: object, labels: Labels) -> str:
    text = f"{value:,.6g}" if isinstance(value, float | np.number) else str(value)
    return f"{labels.name(name)} {text} {labels.unit_text(name)}".strip()


def of_heterogeneity(results: Results) -> list[str]:
    if not {"dispersion", "sd"} & set(results.inference.reported):
        return []
    probability = overdispersion(results.fit)
    what = "Counts vary" if results.fit.model.is_series else f"The {results.groups_word} differ"
    more = f"the probability of more is {chance(probability)}"
    if probability < 0.5:
        return [f"{what} by little more than chance and the regressors explain, if at all: {more}."]
    if probability < 0.95:
        return [
            f"The data do not settle whether {what[0].lower()}{what[1:]} by more than chance and "
            f"the regressors explain: {more}."
        ]
    return [
        f"{what} by more than chance and the regressors explain (probability "
        f"{chance(probability)})."
    ]


def of_outlook(forecast: Forecast, labels: Labels) -> list[str]:
    table, shares, axis = peak(forecast), uncertainty_shares(forecast).iloc[-1], forecast.axis
    record = labels.period(axis, axis.locate(table.index[0]))
    last = labels.period(axis, forecast.times[-1])
    past, name = table["probability"].iloc[0], labels.name(forecast.name)
    verdict = "is probably" if past > 0.75 else "may be" if past > 0.25 else "is probably not"
    text = (
        f"The peak in {name} {verdict} past: the probability that no {axis.unit} up to {last} will "
        f"be worse than {record} is {chance(past)}."
    )
    if past < 0.95:
        later = axis.locate(table["probability"].iloc[1:].idxmax())
        text += f" If one is, the likeliest date of the peak is {labels.period(axis, later)}"
        text += " or later." if later == forecast.times[-1] else "."
    return [
        text,
        f"Of the uncertainty about {last}, {shares['growth']:.0%} comes from "
        f"{labels.name(forecast.exposure)} and {shares['risk']:.0%} from risk.",
    ]


def of_treatment(study: BeforeAfter, labels: Labels) -> list[str]:
    evaluation, found = study.evaluation, []
    count = evaluation.sites.summary().at[("treated", "after"), "sites"]
    for outcome, factor in evaluation.factors.items():
        change, total = Change(100 * (factor - 1), "%"), Change(-evaluation.avoided[outcome])
        figure, interval = compared(change, outcome, labels)
        verb = "was" if figure.startswith("a ") else "were"
        text = (
            f"At the {count} treated sites, there {verb} {figure} than would have been expected "
            f"without the treatment {interval}."
        )
        if not change.clear:
            text = (
                f"At the {count} treated sites, there was no clear change in "
                f"{labels.name(outcome)}. The estimate is {figure} {interval}, and the probability "
                f"of a {change.direction} is {chance(change.probability)}."
            )
        else:
            text += (
                f" In all, that is about {total.size} {'fewer' if total.falls else 'more'} "
                f"{total.interval('fewer', 'more')}."
            )
        found.append(
            f"{text} The mean crash modification factor is {factor.mean():.2f}, with a standard "
            f"error of {factor.std():.2f}."
        )
    if evaluation.sites.comparison.any():
        outcome = next(iter(evaluation.factors))
        ratio = evaluation.sites.comparison_ratio(outcome, 2000, np.random.default_rng(0))
        found.append(
            f"At the comparison sites, there was {Change(100 * (ratio - 1), '%').noun} in the rate "
            f"of {labels.name(outcome)}. The same change was expected at the treated sites, and "
            "the factor allows for it."
        )
    return found
