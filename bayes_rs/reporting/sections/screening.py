"""The sites that have more crashes than sites like them."""

import functools
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_rs import plots
from bayes_rs.analysis.screening import Screening, ScreenRequest, can_screen, for_a_report
from bayes_rs.analysis.site_totals import duration_column, offset_question
from bayes_rs.analysis.stretches import ALONG
from bayes_rs.core.family import group_column
from bayes_rs.core.results import Result
from bayes_rs.plots.labels import Labels
from bayes_rs.plots.roads import place_names
from bayes_rs.reporting.context import Context
from bayes_rs.reporting.document import Table
from bayes_rs.reporting.registry import register
from bayes_rs.reporting.section import Priority, Section, Statement
from bayes_rs.wording import (
    capitalised,
    chance,
    exactly,
    in_words,
    rounded,
    singular,
)

_SHOWN = 25
# Of stretches, these columns are only in the workbook.
_DETAIL = ("length", "periods", "busiest_point", "rank")


def _unasked(context: Context) -> list[Result]:
    """A country is no site to treat, and the largest would have the most excess."""
    wanted = can_screen(context.fit) and not (context.of_kind(Screening) or context.is_of_countries)
    wanted = wanted and not offset_question(context.fit.model, context.rows)
    return [for_a_report(context.fit, {})] if wanted else []


@register(Screening, "screen", ScreenRequest, _unasked)
def section(result: Screening, context: Context) -> Section:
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
        list(_findings(result, context)),
        pictures,
        [_table(result, title, context)],
        methods=methods,
    )


def _kind(result: Screening, context: Context) -> str:
    return "stretches" if result.window else context.groups_word


def _worst(result: Screening, labels: Labels) -> str:
    """What it gives the probability of being among."""
    if result.top >= 1:
        return f"the worst {result.top:g}"
    return f"the worst {100 * result.top:g}% of {labels.name(result.per or 'sites')}"


def _findings(result: Screening, context: Context) -> Iterator[Statement]:
    labels, table, sites = context.labels, result.frame, _kind(result, context)
    sure, worst = int((table["p_worst"].round(2) >= 0.8).sum()), _worst(result, labels)
    if not result.window and labels.focus in table.index[1:]:
        low, high = table.loc[labels.focus, ["rank_lower", "rank_upper"]]
        place = f"Its rank is between {low:,.0f} and {high:,.0f}, where 1 is the worst."
        yield Statement(_of_site(result, table.index.get_loc(labels.focus), context), more=place)
    size = f" for its {labels.name(result.per).removeprefix('the ')}" if result.per else ""
    yield Statement(
        _of_site(result, 0, context),
        more=f"It is the worst{size} of the {len(table):,} {sites}, and the probability that it is "
        f"among {worst} is {chance(table['p_worst'].iloc[0])}.",
    )
    yield Statement(
        f"The probability of being among {worst} is 80% or more for {sure or 'none'} of the "
        f"{sites}."
    )
    if "share_at_point" in table:
        yield from _of_points(table.head(min(len(table), 10)), context)


def _of_points(worst: pd.DataFrame, context: Context) -> Iterator[Statement]:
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
    """A count's name, and whether it is a plural. A bare "serious" is of the outcome."""
    labels, whole = context.labels, context.rows.name
    is_part = subject in context.fit.model.severity
    if is_part and not (labels.has(subject) or labels.is_plural(subject)):
        return f"{labels.name(subject)} {labels.name(whole)}", labels.is_plural(whole)
    return labels.name(subject), labels.is_plural(subject)


def _of_site(result: Screening, row: int, context: Context) -> str:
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
    similar, interval = (
        f"similar {'roads' if result.window else context.groups_word}",
        f"{result.prob:.0%} interval",
    )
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
    """Whether the sites have no names but pandas' own numbers of their rows."""
    index = context.fit.data.index
    return not context.rows.groups and index.equals(pd.RangeIndex(len(index)))


def _table(result: Screening, title: str, context: Context) -> Table:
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
        rows=np.arange(min(len(result.frame), _SHOWN)),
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
