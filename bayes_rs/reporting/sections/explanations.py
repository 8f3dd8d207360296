"""Why the outcome changed, in words."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs import plots
from bayes_rs.analysis.explanations import TOTAL, ExplainRequest, Explanation
from bayes_rs.analysis.rates import spanned
from bayes_rs.core.checks import worth_knowing
from bayes_rs.plots.changes import part_words
from bayes_rs.reporting import caveats
from bayes_rs.reporting.amounts import figure
from bayes_rs.reporting.caveats import Caveat
from bayes_rs.reporting.context import Context
from bayes_rs.reporting.document import Table
from bayes_rs.reporting.registry import register
from bayes_rs.reporting.section import Priority, Section, Statement
from bayes_rs.tables.coverage import shares_of
from bayes_rs.wording import (
    INTERVALS,
    Change,
    capitalised,
    in_words,
)

_MOST_NAMED = 4


@register(Explanation, "explain", ExplainRequest)
def section(explanation: Explanation, context: Context) -> Section:
    labels = context.labels
    span = "from {} to {}".format(*map(labels.period_text, explanation.periods))
    caption = "Each bar begins where the one above ends. Grey ones are what no variable explains."
    method = (
        f"The change {span} was split among the variables by the logarithmic-mean method (Ang "
        "2005), in each posterior draw."
    )
    title = f"What changed {labels.name(explanation.rows.name)} {span}"
    return Section(
        "the explanation of the change",
        Priority.ASKED - 1,
        list(_findings(explanation, context)),
        [context.picture(title, caption, plots.waterfall, explanation)],
        list(_tables(explanation, f"The parts of the change {span}", context)),
        [
            worth_knowing("Groups left out", labels.within(own), "the change", "")
            for own in explanation.notes
        ],
        [method],
    )


def _findings(explanation: Explanation, context: Context) -> Iterator[Statement]:
    labels, draws, name = context.labels, explanation.draws, explanation.rows.name
    (first, last), (start, end) = (
        explanation.levels.sum(axis=1),
        map(labels.period_text, explanation.periods),
    )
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
    direction = "rise" if total > 0 else "fall"
    unexplained, shares = draws["trend"] + draws["chance"], draws.mean() / (total or np.nan)
    ranked = draws[explanation.variables].mean().abs().sort_values(ascending=False).index
    clear = [
        own
        for own in ranked
        if Change(draws[own].to_numpy()).clear and own not in explanation.entangled
    ]
    others = [
        own
        for own in draws.columns.drop([*ranked, "trend", "chance", TOTAL])
        if abs(shares[own]) > 0.05
    ]
    told = [
        f"{moved(draws[own])} goes with {words(own)}" for own in [*clear[:_MOST_NAMED], *others]
    ]
    rest = (own for own in ("trend", "chance") if draws[own].any())
    left = ", and ".join(f"{words(own)} gives {moved(draws[own])}" for own in rest)
    tangle = ""
    if pair := explanation.entangled:
        tangle = (
            f"{words(pair[0])} and {words(pair[1])} moved together, so that their parts cannot be "
            f"told apart: the two go with {moved(draws[pair].sum(axis=1))}"
        )
    if not total:
        lead, sentences = "which is no change", [tangle, *told, left]
    elif shares["chance"] > 0.5:
        lead, sentences = f"and most of that {direction} is chance", [left, tangle, *told]
    elif unexplained.mean() / total > 0.5:
        lead, sentences = f"and most of that {direction} is unexplained", [left, tangle, *told]
    elif tangle:
        lead, sentences = f"but {tangle}", [*told, left]
    elif told:
        lead, sentences = f"and {told[0]}", [*told[1:], left]
    else:
        lead, sentences = "and no one variable has a clear part in that", [left]
    more = " ".join(f"{capitalised(own)}." for own in sentences if own)
    yield Statement(f"{opening}, {lead}.", _caveats(explanation, context), more)
    if unclear := [words(own) for own in ranked if own not in (*clear, *pair) and draws[own].any()]:
        yield Statement(f"The data show no clear part for {in_words(unclear, 6, 'or')}.")
    if explanation.routes:
        ways = [
            f"{moved(explanation.through(own))} came through {own}" for own in explanation.routes
        ]
        yield Statement(f"Of that change, {in_words(ways)}.")
    if len(changes := _by_group(explanation)) > 1:
        parts = [
            f"{labels.place(group)} ({'+' if x > 0 else '-'}{figure(abs(x), name, labels)})"
            for group, x in changes.head(3).items()
        ]
        yield Statement(
            f"The {context.groups_word} that added or took away the most were {in_words(parts)}."
        )


def _by_group(explanation: Explanation) -> pd.Series:
    changes = pd.Series(np.diff(explanation.levels, axis=0)[0], explanation.rows.groups or [""])
    return changes[changes != 0].sort_values(key=abs, ascending=False)


def _caveats(explanation: Explanation, context: Context) -> list[Caveat]:
    """The groups that lack a figure are not in it, and marked breaks are a part of their own."""
    rows, found = explanation.rows, caveats.in_periods(context, None, explanation.periods)
    found = [own for own in found if own.kind in ("break", "pandemic")]
    times = np.concatenate([spanned(rows, period) for period in explanation.periods])
    if len(provisional := np.intersect1d(rows.time[shares_of(rows).provisional], times)):
        found.append(Caveat("provisional", [rows.calendar.text(time) for time in provisional]))
    if absent := [
        own
        for own, x in zip(rows.groups, explanation.levels.T, strict=False)
        if not x.any() and not context.is_a_sum(own)
    ]:
        found.append(Caveat("left_out", (), absent))
    return found


def _tables(explanation: Explanation, title: str, context: Context) -> Iterator[Table]:
    labels = context.labels
    words = {own: capitalised(part_words(explanation, own, labels)) for own in explanation.draws}
    kinds: dict[str, Any] = {"": None} | ({"_by_route": "route"} if explanation.routes else {})
    kinds |= {"_by_group": "group"} if explanation.rows.groups else {}
    for ending, by in kinds.items():
        table = explanation.table(by=by)
        shown = table.rename(index=words, level="part").drop(columns="median")
        rows, of = (
            None,
            {
                None: "",
                "route": ", by their way to it",
                "group": f", in each of the {context.groups_word}",
            },
        )
        if by == "route":
            shown = shown.rename(index=capitalised, level="route")
        if by == "group":
            largest = _by_group(explanation).index[:8]
            rows = np.flatnonzero(table.index.get_level_values("group").isin(largest))
        yield context.table(
            f"explanation{ending}",
            table,
            title + of[by],
            f"{labels.title(explanation.rows.name)}. The parts add up to the whole. {INTERVALS}",
            {"mean": "Change", "percent": "As a % of the earlier figure", "route": "Through"},
            shown_as=shown,
            rows=rows,
            which="those that changed most",
        )
