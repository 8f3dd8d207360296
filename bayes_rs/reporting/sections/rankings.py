"""Where a panel's groups stand, how far they have come, and how their curves compare."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_rs import plots
from bayes_rs.analysis import rates
from bayes_rs.analysis.curves import curves, has_curves
from bayes_rs.analysis.interventions import LawTest
from bayes_rs.analysis.ranking import (
    ONLY_DEATHS_COMPARE,
    Ranking,
    RankRequest,
    ranked,
    standing_and_progress,
)
from bayes_rs.core.checks import Check, Topic, worth_knowing
from bayes_rs.core.results import Result
from bayes_rs.plots.countries import level_words, risk_words
from bayes_rs.plots.rates import changing, funnel_of, progress_of, rate_words, standing_of
from bayes_rs.reporting import ranking_words as words
from bayes_rs.reporting.context import Context
from bayes_rs.reporting.document import Picture, Table
from bayes_rs.reporting.registry import register
from bayes_rs.reporting.section import Priority, Section, Statement
from bayes_rs.wording import (
    INTERVALS,
    capitalised,
    in_words,
)

_PEERS = "Against its peers is its ratio to what the others lead one to expect."


def _unasked(context: Context) -> Iterator[Result]:
    fit, given = context.fit, [own for own in context.of_kind(Ranking) if own.kind != "curve"]
    if not given and not context.of_kind(LawTest):  # with those, the question is about a law
        of_groups, of_totals = standing_and_progress(fit, None), list[Ranking]()
        for column in _subtotal_columns(context):
            of_totals += filter(_tells_apart, standing_and_progress(fit, {"by": column}))
        # Countries come before their regions, but road users before each state's road users.
        yield from (
            [*of_groups, *of_totals] if context.rows.naming_column else [*of_totals, *of_groups]
        )
    by = context.column_of(context.labels.focus)
    if by in _subtotal_columns(context) and all(own.by != by for own in given):
        yield from (ranked(fit, None, own.at, own.per, own.since, by) for own in given)
    if has_curves(fit) and len(given) == len(context.of_kind(Ranking)):
        yield ranked(fit)


def _subtotal_columns(context: Context) -> list[str]:
    """Those whose totals can be ranked, and first any that has the value in focus."""
    rows, focus = context.rows, context.column_of(context.labels.focus)
    if not (rates.is_panel(context.inference) and context.fit.model.is_series):
        return []
    columns = [
        key
        for key, own in rows.group_parts.items()
        if 1 < len(set(own.values())) < len(rows.groups)
    ]
    return sorted(columns, key=lambda key: key != focus) if rows.kind.has_a_total else []


def _tells_apart(ranking: Ranking) -> bool:
    """Road users who share one population have no rates of their own, and none is the safest."""
    return not (ranking.kind == "standing" and ranking.per and np.ptp(ranking.frame["size"]) == 0)


@register(Ranking, "rank", RankRequest, _unasked)
def section(ranking: Ranking, context: Context) -> Section:
    if ranking.kind == "curve":
        return _of_curves(ranking, context)
    focus, is_progress = context.labels.focus, ranking.kind == "progress"
    priority: int = Priority.ASKED if context.of_kind(Ranking) else Priority.RANKING
    priority -= bool(ranking.by and ranking.by == context.column_of(focus))
    table, checks = _table(ranking, context), list(_checks(ranking, context))
    method = (
        f"The {context.groups_word} were ranked in each posterior draw, on their rates without "
        "chance variation."
    )
    has_subtotals = _subtotal_columns(context) and not (ranking.by or context.rows.naming_column)
    if has_subtotals and ranking not in context.given and focus not in ranking.frame.index:
        return Section("the ranking", Priority.RANKING, annex=[table])  # the subtotals say more
    findings = list((words.of_progress if is_progress else words.of_standing)(ranking, context))
    if ranking.per and ranking.left_out and not is_progress:
        names = in_words(map(context.labels.place, ranking.left_out), 12)
        size = context.labels.name(ranking.per)
        findings.append(Statement(f"The ranking leaves out {names}, for lack of {size}."))
    return Section(
        "the ranking",
        priority,
        findings,
        list(_pictures(ranking, context)),
        [table],
        checks,
        [method],
        topic=Topic.PROGRESS if is_progress else Topic.SOME,
    )


def _by(ranking: Ranking, context: Context) -> str:
    return f", by {context.labels.name(ranking.by)}" if ranking.by else ""


def _pictures(ranking: Ranking, context: Context) -> Iterator[Picture]:
    by, overlap = (
        _by(ranking, context),
        (
            f"{capitalised(context.plural(ranking.by))} whose rank intervals overlap cannot be put "
            "in order with confidence."
        ),
    )
    if ranking.kind == "progress":
        yield context.picture(f"Progress since {ranking.since}{by}", overlap, standing_of, ranking)
        if ranking.per or rates.is_rate(context.rows):
            now = ranked(context.fit, at=ranking.at, per=ranking.per, by=ranking.by)
            caption = "The safest are on the left, and those that improved most are at the bottom."
            if _tells_apart(now):
                yield context.picture(f"Level and progress{by}", caption, progress_of, now, ranking)
        return
    caption = (
        f"The underlying rate leaves out chance, which matters most for small counts. {overlap}"
    )
    yield context.picture(f"Standing in {ranking.at}{by}", caption, standing_of, ranking)
    if ranking.per and not ranking.frame["extrapolated"].all():
        caption = "A point inside the funnel differs from the overall rate by no more than chance."
        yield context.picture(f"Funnel plot{by}", caption, funnel_of, ranking)


def _checks(ranking: Ranking, context: Context) -> Iterator[Check]:
    if words.is_not_comparable(ranking, context):
        name = context.labels.name(ranking.outcome)
        yield worth_knowing(
            "Definitions",
            f"The countries are ranked on {name}, and not on deaths. {ONLY_DEATHS_COMPARE}",
            "the standing",
            "Rank them on deaths, or compare each with its own past.",
        )


def _of_curves(ranking: Ranking, context: Context) -> Section:
    fit, labels = context.fit, context.labels
    caption = "Each is shown with the period in which it was nearest to that level."
    title = "Ranking at one motorisation"
    picture = context.picture(title, caption, plots.ranking, fit, ranking.motorisation)
    caption = "The safer lie to the left. Alpha and beta trade off, so do not rank on this plot."
    pictures, annex = [picture], [context.picture("Alpha and beta", caption, plots.alpha_beta, fit)]
    if curves(fit).has_one_curve:
        caption = "Those below the curve do better than their motorisation leads one to expect."
        pictures, annex = [context.picture("Smeed's curve", caption, plots.curve, fit)], pictures
    factor, unit = risk_words(fit, ranking.frame["median"].median(), labels)
    table = _laid_out(
        "ranking",
        ranking,
        context,
        title,
        f"Risk is {unit}, at {level_words(fit, float(ranking.motorisation or 0), labels)}.",
        f"Against its peers is its ratio, in its last {ranking.recent} periods, to what the others "
        "had in its circumstances.",
        {"median": "Risk", "period": "Nearest in", "extrapolated": "Beyond its data"},
        factor,
    )
    return Section(
        "the ranking",
        Priority.ASKED if ranking in context.given else Priority.RANKING,
        words.of_curves(ranking, context),
        pictures,
        [table],
        annex=[*annex],
    )


def _table(ranking: Ranking, context: Context) -> Table:
    name, factor = ranking.kind + (f"_by_{ranking.by}" if ranking.by else ""), 1.0
    if ranking.kind == "progress":
        title = f"Progress from {ranking.since} to {ranking.at}"
        gist = f"The underlying change in {changing(ranking, context.labels)}."
        headings = {"median": "Change, %", "observed": "Observed, %"}
        headings["without_breaks"] = "Without breaks, %"
        gist += " Ranks are without the breaks." * ("without_breaks" in ranking.frame)
    else:
        factor, unit = rate_words(ranking, context.labels)
        title, gist = f"Standing in {ranking.at}", f"Rates are {unit}."
        headings = {"median": "Underlying rate", "observed": "Observed rate"}
    title += _by(ranking, context)
    return _laid_out(name, ranking, context, title, gist, _PEERS, headings, factor)


def _laid_out(
    name: str,
    ranking: Ranking,
    context: Context,
    title: str,
    gist: str,
    peers: str,
    headings: dict[str, str],
    factor: float,
) -> Table:
    table = ranking.frame
    usual = {
        "p_safest": f"Among the best {ranking.top}",
        "p_least_safe": f"Among the worst {ranking.top}",
        "extrapolated": "Estimated",
        "ratio": "Against its peers",
    } | ({"group": context.labels.title(ranking.by)} if ranking.by else {})
    scaled = [key for key in ("mean", "median", "lower", "upper", "observed") if key in table]
    shown = table.assign(**{key: factor * table[key] for key in scaled}).dropna(axis=1, how="all")
    if "without_breaks" in shown:  # beside the change, and only where it is another figure
        steady = shown.filter(like="without_breaks").where(
            shown["without_breaks"] != shown["median"]
        )
        first, rest = shown.loc[:, :"upper"], shown.loc[:, "rank":].drop(columns=steady.columns)
        shown = pd.concat([first, steady, rest], axis=1)
    hidden: tuple[str, ...] = ("size", "actual", "expected", "motorisation", "last_period")
    hidden += ("ratio", "p_safest", "p_least_safe") if len(table) < 3 else ()
    return context.table(
        name,
        table,
        title,
        f"{gist} {peers} {INTERVALS}",
        usual | headings,
        shown_as=shown,
        hidden=hidden if table["extrapolated"].any() else (*hidden, "extrapolated"),
        essential=("median", "without_breaks", "rank", "extrapolated", "period"),
        against={"ratio": 1},
        gist=f"{gist} {INTERVALS}",
    )
