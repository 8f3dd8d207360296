"""In words: the worst sites, the projects worth funding, and a before-after study."""

import functools
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_rs.core.family import group_column
from bayes_rs.core.findings import Check, worth_knowing
from bayes_rs.core.results import Result
from bayes_rs.presentation.context import Context
from bayes_rs.presentation.document import Table
from bayes_rs.presentation.labels import Labels
from bayes_rs.presentation.section import Priority, Section, Statement
from bayes_rs.questions.checks.counts import has_sites
from bayes_rs.questions.effects.effects import effects_table
from bayes_rs.questions.effects.words import compared, effects_layout, is_counted
from bayes_rs.questions.registry import register
from bayes_rs.questions.roads import pictures as plots
from bayes_rs.questions.roads.appraisals import Appraisal, AppraiseRequest
from bayes_rs.questions.roads.pictures import factors, place_names
from bayes_rs.questions.roads.screening import (
    Screening,
    ScreenRequest,
    can_screen,
    screening_for_report,
)
from bayes_rs.questions.roads.sites import ALONG, duration_column, offset_question
from bayes_rs.questions.roads.treatments import BeforeAfterRequest, Evaluation
from bayes_rs.wording import (
    INTERVALS,
    Change,
    beside,
    capitalised,
    chance,
    counted,
    estimate,
    exactly,
    in_words,
    number,
    rounded,
    singular,
)

# The sites that have more crashes than sites like them.

_SITES_SHOWN = 25
# Of stretches, these columns are only in the workbook.
_DETAIL = ("length", "periods", "busiest_point", "rank")


def _unasked_screening(context: Context) -> list[Result]:
    """Screen sites unasked, but not countries, of which the largest would have most excess."""
    wanted = can_screen(context.fit) and not (context.of_kind(Screening) or context.is_of_countries)
    wanted = wanted and not offset_question(context.fit.model, context.rows)
    return [screening_for_report(context.fit, {})] if wanted else []


def unlisted_site_checks(context: Context) -> Iterator[Check]:
    """Say why the worst sites are not listed, if an offset leaves their order in doubt."""
    is_unasked = has_sites(context.fit) and not context.of_kind(Screening)
    if is_unasked and (question := offset_question(context.fit.model, context.rows)):
        text = f"The worst sites are not listed. {question.text}"
        yield worth_knowing("Screening", text, "the list of the worst sites", "")


@register(Screening, "screen", ScreenRequest, _unasked_screening)
def screening_section(result: Screening, context: Context) -> Section:
    caption = "A site's count is partly chance, so its estimate is drawn towards its peers'."
    title = f"The worst {_kind(result, context)}"
    measure = "excess over the count predicted for similar ones"
    measure = "expected count" if result.by == "expected" else measure
    size = f", for each unit of {context.labels.name(result.per)}" if result.per else ""
    pictures = [context.picture(title, caption, plots.screening, result.as_table())]
    methods = [f"The {_kind(result, context)} were ranked on their posterior {measure}{size}."]
    if result.window:
        methods.append(
            f"A stretch is the shortest run of adjoining sites that is at least {result.window:g} "
            "long. The worst was taken first, then the worst that did not overlap it, and so on."
        )
        name = result.frame["route"].iloc[0]
        of = None if result.subject == "cost" else result.subject
        strip = functools.partial(plots.route, of=of, along=result.along)
        caption = "The route that has the worst stretch. Dots are what was observed."
        pictures.append(context.picture(f"Along route {name}", caption, strip, context.fit, name))
    stands_out = result.frame["excess_lower"].iloc[0] > 0
    unasked = Priority.SCREENING if stands_out else Priority.UNCLEAR_SCREENING
    return Section(
        "the list of the worst sites",
        Priority.ASKED_SCREENING if result in context.given else unasked,
        list(_screening_findings(result, context)),
        pictures,
        [_sites_table(result, title, context)],
        methods=methods,
    )


def _kind(result: Screening, context: Context) -> str:
    return "stretches" if result.window else context.groups_word


def _worst(result: Screening, labels: Labels) -> str:
    """Return what it gives the probability of being among."""
    if result.top >= 1:
        return f"the worst {result.top:g}"
    return f"the worst {100 * result.top:g}% of {labels.name(result.per or 'sites')}"


def _screening_findings(result: Screening, context: Context) -> Iterator[Statement]:
    labels, table, sites = context.labels, result.frame, _kind(result, context)
    sure, worst = int((table["p_worst"].round(2) >= 0.8).sum()), _worst(result, labels)
    if not result.window and labels.focus in table.index[1:]:
        low, high = table.loc[labels.focus, ["rank_lower", "rank_upper"]]
        place = f"Its rank is between {low:,.0f} and {high:,.0f}, where 1 is the worst."
        yield Statement(
            _site_sentence(result, table.index.get_loc(labels.focus), context), more=place
        )
    size = f" for its {labels.name(result.per).removeprefix('the ')}" if result.per else ""
    yield Statement(
        _site_sentence(result, 0, context),
        more=f"It is the worst{size} of the {len(table):,} {sites}, and the probability that it is "
        f"among {worst} is {chance(table['p_worst'].iloc[0])}.",
    )
    yield Statement(
        f"The probability of being among {worst} is 80% or more for {sure or 'none'} of the "
        f"{sites}."
    )
    if "share_at_point" in table:
        yield from _junction_findings(table.head(min(len(table), 10)), context)


def _junction_findings(worst: pd.DataFrame, context: Context) -> Iterator[Statement]:
    crowded = worst[worst["share_at_point"] > 0.5]
    places = [
        f"{row.busiest_point:.10g} on route {row.route} ({row.share_at_point:.0%})"
        for row in crowded.itertuples()
    ]
    if places:
        yield Statement(
            f"In {len(places)} of the worst {len(worst)} stretches, most of the "
            f"{context.labels.name(context.rows.name)} are at one milepost, which is usually a "
            f"junction: {in_words(places, 3)}."
        )


def _name(result: Screening, row: int, context: Context) -> str:
    labels, table = context.labels, result.frame
    if result.window:
        return f"{capitalised(place_names(table.iloc[[row]], labels)[0])},"
    site = exactly(table.index[row])
    place, names = labels.group(site), context.names_of_rows
    column = context.rows.naming_column or group_column(context.fit.model) or table.index.names[0]
    if names is not None and not any(names.index.names):
        by_row = dict(zip(map(exactly, names.index), names.astype(str), strict=True))
        place, column = by_row.get(site, place), names.name if site in by_row else column
    is_a_name = re.match(r"[^\W\d_]{3}.* ", place) or context.is_of_countries
    if isinstance(column, str) and not (labels.has(site) or is_a_name):  # a code, or one word
        place = f"{labels.name(column)} {place}"
    if _is_numbered(context) and names is None:
        place += " (counted from 0)"
    kept = [
        f"{labels.name(key)} {exactly(table[key].iloc[row])} {labels.unit_text(key)}".strip()
        for key in result.keep
    ]
    return capitalised(f"{place} ({', '.join(kept)})" if kept else place)


def count_words(subject: str, context: Context) -> tuple[str, bool]:
    """Return a count's name, and whether it is a plural. A bare "serious" is of the outcome."""
    labels, whole = context.labels, context.rows.name
    is_part = subject in context.fit.model.severity
    if is_part and not (labels.has(subject) or labels.is_plural(subject)):
        return f"{labels.name(subject)} {labels.name(whole)}", labels.is_plural(whole)
    return labels.name(subject), labels.is_plural(subject)


def _site_sentence(result: Screening, row: int, context: Context) -> str:
    rows, table = context.rows, result.frame
    periods, unit = 1.0, ""
    if rows.axis and rows.groups:
        count = table["periods"].iloc[row] if "periods" in table else len(rows) / len(rows.groups)
        periods, unit = count / rows.axis.per_year, "year"
        if periods < 0.99:  # the rest of the year may be another season
            periods, unit = float(count), rows.axis.unit
    elif "periods" in table and duration_column(context.fit.model.parsed):
        periods, unit = table["periods"].iloc[row], "year"
    elif stated := re.fullmatch(r"in (\d+) years", context.labels.unit_text(result.subject)):
        periods, unit = int(stated[1]), "year"
    excess = table[["excess", "excess_lower", "excess_upper"]].iloc[row].to_numpy(float) / periods
    place, (name, countable) = _name(result, row, context), count_words(result.subject, context)
    span = f" a {unit}" if unit else " over the whole period"
    similar = f"similar {'roads' if result.window else context.groups_word}"
    interval = f"{result.prob:.0%} interval"
    if excess[1] < 0 < excess[2]:
        middle, low, high = rounded(excess)
        return (
            f"{place} does not clearly differ from {similar}: its excess of {name}{span} is "
            f"{middle} ({interval} {low} to {high})."
        )
    word = "more"
    if excess[0] < 0:
        excess, word = -excess[[0, 2, 1]], "fewer" if countable else "less"
    middle, low, high = rounded(excess)
    if unit and countable and 0 < excess[0] < 0.6 and singular(name) != name:
        return (
            f"{place} has about one {word} {singular(name)} every {1 / excess[0]:.0f} {unit}s than "
            f"{similar} ({interval} {low} to {high}{span})."
        )
    return (
        f"{place} has about {middle} {word} {name}{span} than {similar} ({interval} {low} to "
        f"{high})."
    )


def _is_numbered(context: Context) -> bool:
    """Return whether the sites have no names but pandas' own numbers of their rows."""
    index = context.fit.data.index
    return not context.rows.groups and index.equals(pd.RangeIndex(len(index)))


def _sites_table(result: Screening, title: str, context: Context) -> Table:
    labels, per = context.labels, result.per
    caption = (
        f"{labels.title(result.subject)}, over the whole period. Expected is a site's own long-run "
        f"count, and the excess is that less the count of similar sites. In brackets are "
        f"{result.prob:.0%} intervals."
    )
    if per:
        unit = singular(labels.unit_text(per)) or f"unit of {labels.name(per)}"
        caption += f" Rates are for one {unit} and one period."
    place = [*ALONG, "busiest_point"] if result.window else []
    if _is_numbered(context) and not result.window:
        caption += " Rows are counted from 0."
    headings = {key: labels.title(key) for key in result.keep} | {
        "predicted": f"Similar {'sites' if result.window else context.groups_word}",
        "share_at_point": "Share at one milepost",
        "p_worst": f"Among {_worst(result, labels)}",
        "eb_expected": "Expected, by empirical Bayes",
        "eb_excess": "Excess, by empirical Bayes",
    }
    return context.table(
        "screening",
        result.frame,
        title,
        caption,
        headings,
        rows=np.arange(min(len(result.frame), _SITES_SHOWN)),
        which="the worst",
        hidden=(
            "eb_expected",
            "eb_excess",
            "expected_rate",
            *result.keep[3:],
            *_DETAIL * bool(place),
        ),
        users=[*(key for key in place if key in result.frame), *result.keep],
        essential=(*(place or result.keep)[:3], "observed", "excess", "excess_rate", "p_worst"),
    )


# The projects that are worth their cost, and fit the budget.

_PROJECTS_SHOWN = 25


@register(Appraisal, "appraise", AppraiseRequest)
def appraisal_section(appraisal: Appraisal, context: Context) -> Section:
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
        list(_appraisal_findings(appraisal, context)),
        [context.picture("Benefit over cost", caption, plots.projects, appraisal)],
        [_projects_table(appraisal, context)],
        [worth_knowing("Years", note, "the benefits", "") for note in appraisal.notes],
        [f"{method} {appraisal.optimality}".strip()],
    )


def _period(appraisal: Appraisal) -> str:
    years = max(float(measure.life or 0) for measure in appraisal.measures)
    return f"{years:g} year{'s' * (years != 1)}"


def _money(value: float) -> str:
    return f"{number(value / 1e6)} million" if value >= 1e6 else f"{value:,.0f}"


def _appraisal_findings(appraisal: Appraisal, context: Context) -> Iterator[Statement]:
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


def _projects_table(appraisal: Appraisal, context: Context) -> Table:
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
        rows=np.arange(min(count or len(table), _PROJECTS_SHOWN)),
        which="the best that are funded" if count else "the best",
        hidden=("length", "funded", *list(parts)[1:]),
        users=[key for key in ("measure", "route", "begin", "end") if key in (*table, "measure")],
        essential=("route", "begin", "end", "cost", "ratio"),
        against={"ratio": 1},
    )


# A before-after study.


@register(Evaluation, "before_after", BeforeAfterRequest)
def treatment_section(evaluation: Evaluation, context: Context) -> Section:
    labels, sites, title = context.labels, evaluation.sites.summary(), "Crash modification factors"
    caption = "The naive figure credits the treatment with any regression to the mean."
    tables = [
        context.table(
            "modification_factors",
            evaluation.frame,
            title,
            f"Below 1, there were fewer crashes. {INTERVALS}",
            {"cmf": "Factor", "sd": "Standard error", "p_below_1": "Chance of a fall"},
            essential=("cmf", "p_below_1"),
            against={"cmf": 1},
        ),
        context.table(
            "sites",
            sites,
            "The sites",
            "Exposure is the sum of what the formula's offset is the log of, such as years.",
            {key: labels.title(key) for key in list(sites)[3:]},  # the user's own counts
        ),
    ]
    method = (
        "That model, of the reference sites, was combined with each treated site's own record "
        "before the treatment, to give what was to be expected afterwards. This corrects for "
        "regression to the mean (Hauer 1997)."
    )
    counts = sites["sites"].groupby(level=0).max()
    kinds = in_words(f"{count:,} {kind}" for kind, count in counts.items())
    return Section(
        "the modification factors",
        Priority.ASKED,
        list(_treatment_findings(evaluation, labels)),
        [context.picture(title, caption, factors, evaluation.frame)],
        tables,
        evaluation.checks,
        [method, *evaluation.notes],
        [effects_layout("effects", effects_table(context.inference), context)],
        title="Before and after",
        extent=f"counts of {labels.name(context.rows.name)} at {kinds} sites",
    )


def _treatment_findings(evaluation: Evaluation, labels: Labels) -> Iterator[Statement]:
    count = evaluation.sites.summary().at[("treated", "after"), "sites"]
    for outcome, factor in evaluation.factors.items():
        change, total = Change(100 * (factor - 1), "%"), Change(-evaluation.avoided[outcome])
        figure, interval = compared(change, outcome, labels)
        verb = "were" if is_counted(change, outcome, labels) else "was"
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
        technical = (
            f"The mean crash modification factor is {beside(factor.mean(), 1, 2)}, with a standard "
            f"error of {factor.std():.2f}."
        )
        yield Statement(text, technical=technical)
    if evaluation.sites.comparison.any():
        outcome = next(iter(evaluation.factors))
        ratio = evaluation.sites.comparison_ratio(outcome, 2000, np.random.default_rng(0))
        yield Statement(
            f"At the comparison sites, there was {Change(100 * (ratio - 1), '%').noun} in the rate "
            f"of {labels.name(outcome)}. The same change was expected at the treated sites, and "
            "the factor allows for it."
        )
