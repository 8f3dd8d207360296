"""Where a panel's groups stand, how far they have come, and how their curves compare."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from bayes_rs.core.findings import Check, Topic, worth_knowing
from bayes_rs.core.results import Result
from bayes_rs.formulas.outcomes import is_named_deaths
from bayes_rs.presentation.context import Context
from bayes_rs.presentation.document import Picture, Table
from bayes_rs.presentation.section import (
    FEW,
    Caveat,
    Priority,
    Section,
    Statement,
    ended_caveats,
    period_caveats,
)
from bayes_rs.questions.countries import pictures as plots
from bayes_rs.questions.countries import rates
from bayes_rs.questions.countries.pictures import (
    changing,
    level_against_change,
    level_words,
    ranking_funnel,
    ranking_rows,
    rate_words,
    risk_words,
)
from bayes_rs.questions.countries.ranking import (
    ONLY_DEATHS_COMPARE,
    Ranking,
    RankRequest,
    compares_countries,
    ranked,
    ranks,
    standing_and_progress,
)
from bayes_rs.questions.countries.rates import steps_between
from bayes_rs.questions.countries.standings import curves, has_curves, risks_at, times_at
from bayes_rs.questions.effects.words import compared
from bayes_rs.questions.laws.interventions import LawTest
from bayes_rs.questions.registry import register
from bayes_rs.tables.rows import spanned
from bayes_rs.wording import (
    INTERVALS,
    Change,
    bounds,
    capitalised,
    chance,
    estimate,
    how_many,
    in_words,
    number,
    ordinal,
)

_MOST_BREAKS = 4
# A break that moves a change by fewer points than this leaves the group fit to be judged.
_LARGE_BREAK = 5


def is_not_comparable(ranking: Ranking, context: Context) -> bool:
    """Return whether it sets the levels of countries side by side, on a count other than deaths."""
    names = (ranking.outcome, context.labels.name(ranking.outcome))
    if ranking.kind == "progress" or any(map(is_named_deaths, names)):
        return False
    return compares_countries(context.inference, ranking.by)


def _draws(ranking: Ranking, context: Context) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the ranked groups' draws: as they are, and without any marked steps."""
    compared = ranking.comparison(context.fit)
    steady = compared.draws if compared.without_steps is None else compared.without_steps
    names, ranked = compared.grouping.names, ranking.frame.index
    return pd.DataFrame(compared.draws, columns=names)[ranked], pd.DataFrame(steady, columns=names)[
        ranked
    ]


def _place(draws: pd.DataFrame, group: str, word: str) -> str:
    places = ranks(draws.to_numpy())[:, draws.columns.get_loc(group)]
    middle, low, high = (ordinal(int(place)) for place in bounds(places))
    reach = f", and anywhere from {low} to {high} is possible" if low != high else ""
    return f"That is {middle} of the {draws.shape[1]} {word}{reach}."


def _are_alike(draws: pd.DataFrame) -> bool:
    """Return whether not even the lowest is clearly below the highest."""
    medians = draws.median()
    return (draws[medians.idxmin()] < draws[medians.idxmax()]).mean() < 0.95


def standing_findings(ranking: Ranking, context: Context) -> Iterator[Statement]:
    labels, table, word = context.labels, ranking.frame, context.plural(ranking.by)
    factor, unit = rate_words(ranking, labels)
    draws, best, worst = factor * _draws(ranking, context)[0], table.index[0], table.index[-1]
    at, lowest = labels.period_text(ranking.at), float(draws[best].median())

    def caveats_of(group: str) -> list[Caveat]:
        caveats = period_caveats(context, group, [str(ranking.at)])
        if table.at[group, "extrapolated"] and not any(caveat.aside(context) for caveat in caveats):
            caveats = [Caveat("no_figure", [str(ranking.at)])]  # it is excluded, or provisional
        return caveats + [Caveat("not_deaths")] * is_not_comparable(ranking, context)

    if (focus := labels.focus) in table.index[1:]:
        rate = estimate(draws[focus], of=unit, against=lowest)
        sentence = f"In {at}, {labels.place(focus)} had an underlying rate of {rate}."
        yield Statement(sentence, caveats_of(str(focus)), _place(draws, str(focus), word))
    if has_curves(context.fit):
        yield from _against_peers(ranking, context, caveats_of)
    if _are_alike(draws):
        reach = f"{number(lowest, 2)} to {number(float(draws[worst].median()), 2)} {unit}"
        yield Statement(
            f"In {at}, the {len(table)} {word} cannot be told apart: their underlying rates, of "
            f"{reach}, differ by no more than chance.",
            [Caveat("not_deaths")] * is_not_comparable(ranking, context),
        )
        return
    second, last_but_one = (float(draws[table.index[i]].median()) for i in (1, -2))
    safest = chance((draws.idxmin(axis=1) == best).mean())
    yield Statement(
        f"In {at}, {labels.place(best)} had the lowest underlying rate of the {len(table)} "
        f"{word}: {estimate(draws[best], of=unit, against=second)}.",
        caveats_of(best),
        f"The probability that it was the safest is {safest}.",
    )
    least_safe = chance((draws.idxmax(axis=1) == worst).mean())
    yield Statement(
        f"{capitalised(labels.place(worst))} had the highest rate, "
        f"{estimate(draws[worst], against=last_but_one)}.",
        caveats_of(worst),
        f"The probability that it was the least safe is {least_safe}.",
    )
    if table["extrapolated"].all():
        yield Statement(f"The fit leaves out {at}, so these are estimates from other periods.")
    elif (absent := table[table["extrapolated"]]).size:
        axis, names = context.rows.calendar, []
        for name, period in absent["last_period"].items():
            early = axis.locate(period) < axis.locate(ranking.at, end=True)
            end = f" (data end in {labels.period(axis, axis.locate(period))})" if early else ""
            names.append(labels.place(name) + end)
        yield Statement(
            f"For lack of a usable figure for {at}, the rate is estimated for "
            f"{in_words(names, 12)}."
        )


def _against_peers(
    ranking: Ranking, context: Context, caveats_of: Callable[[str], list[Caveat]]
) -> Iterator[Statement]:
    """Say who does better, and who worse, than their motorisation predicts."""
    labels, basis = context.labels, ranking.comparison(context.fit)
    draws = pd.DataFrame(100 * np.expm1(basis.above_peers), columns=basis.grouping.names)
    draws = draws[ranking.frame.index].dropna(axis=1)
    changes = {
        group: Change(draws[group].to_numpy(), "%") for group in draws.median().sort_values().index
    }
    clear, word = [group for group in changes if changes[group].clear], context.plural(ranking.by)
    start = f"In {labels.period_text(ranking.at)}, for"
    if changes and not clear:
        yield Statement(
            f"{start} their motorisation, none of the {word} clearly differed from the others."
        )
    better = [group for group in clear if changes[group].falls]
    worse = [group for group in reversed(clear) if group not in better]
    for groups, how in ((better, "better"), (worse, "worse")):
        if groups:
            amount, interval = compared(changes[groups[0]], ranking.outcome, labels)
            rest = in_words(map(labels.place, groups[1:]), 6)
            yield Statement(
                f"{start} its motorisation, {labels.place(groups[0])} did {how} than the other "
                f"{word} lead one to expect, with {amount} {interval}.",
                caveats_of(groups[0]),
                rest and f"So, by less, did {rest}.",
            )


def progress_findings(ranking: Ranking, context: Context) -> Iterator[Statement]:
    """Word a ranking of progress. Its best and worst have no break, and enough to judge by."""
    labels = context.labels
    word = context.plural(ranking.by)
    draws, steady = _draws(ranking, context)
    periods, subject = [str(ranking.since), str(ranking.at)], f" in {changing(ranking, labels)}"
    span = "From {} to {}".format(*map(labels.period_text, periods))
    order = steady.median().sort_values().index
    gaps = (draws - steady).median().abs()
    broken = list(gaps[gaps > 1].sort_values(ascending=False).index)
    few = [name for name in order if _is_few(name, str(ranking.since), context)]
    far_out = [group for group in broken if gaps[group] > _LARGE_BREAK]
    rivals = order.difference([*far_out, *few], sort=False)
    rivals = rivals if len(rivals) > 1 else order

    def moved(group: str, of: str = "", values: pd.DataFrame = steady) -> str:
        change = Change(values[group].to_numpy(), "%")
        return f"{change.noun}{of} {change.interval()}"

    def statement(group: str, sentence: str, more: str) -> Statement:
        caveats = [
            caveat for caveat in period_caveats(context, group, periods) if caveat.kind != "break"
        ]
        caveats += [] if ranking.per else ended_caveats(context, group, *periods)
        return Statement(sentence, caveats + [Caveat("few")] * (group in few), more)

    def did(group: str, how: str, of: str = "") -> str:
        apart = ", apart from a break in its figures" if group in broken else ""
        return f"{labels.place(group)} did {how}, with {moved(group, of)}{apart}."

    def across_a_break(group: str, more: str = "") -> Statement:
        sentence = (
            f"{span}, {labels.place(group)} had {moved(group, subject, draws)}, or "
            f"{moved(group)} without {_steps(ranking, group, context)}, which may be a change of "
            "definition."
        )
        return statement(group, sentence, more)

    if (focus := labels.focus) in broken:
        yield across_a_break(str(focus), _place(steady, str(focus), f"{word} without it"))
    elif focus in order and (focus != rivals[0] or _are_alike(steady[rivals])):
        sentence = f"{span}, {labels.place(focus)} had {moved(str(focus), subject)}."
        yield statement(str(focus), sentence, _place(steady, str(focus), word))
    clear = _clear_falls(
        steady, few if len(rivals) < len(order) else [], ranking, word, bool(broken)
    )
    among = "" if len(rivals) == len(order) else f", of the {len(rivals)} that can be judged"
    if _are_alike(steady[rivals]):
        yield Statement(
            f"{span}, the {word} cannot be told apart on their change{subject}{among}.", more=clear
        )
    else:
        first = chance((steady[rivals].idxmin(axis=1) == rivals[0]).mean())
        more = f"The probability that no other did better{among}{',' * bool(among)} is {first}."
        yield statement(rivals[0], f"{span}, {did(rivals[0], 'best', subject)}", more)
        yield statement(rivals[-1], capitalised(did(rivals[-1], "worst")), clear)
    others = [group for group in far_out if group != focus]
    for place, group in enumerate(others[:_MOST_BREAKS], 1):
        rest = in_words(map(labels.place, others[_MOST_BREAKS:])) if place == _MOST_BREAKS else ""
        yield across_a_break(group, rest and f"The table of progress has the same for {rest}.")


def _clear_falls(
    changes: pd.DataFrame, few: list[str], ranking: Ranking, word: str, any_broken: bool
) -> str:
    """Say how many groups clearly fell, of those that have a figure at both ends."""
    estimated, which = ranking.frame["extrapolated"].drop(few), ""
    changes, word = changes.drop(columns=few), f"larger {word}" if few else word
    if estimated.any() and (~estimated).sum() > 1:
        changes, which = changes[estimated.index[~estimated]], " with figures at both ends"
    falls = how_many(int((changes.quantile(0.975) < 0).sum()), changes.shape[1])
    return f"There was a clear fall in {falls} {word}{which}{', breaks apart' * any_broken}."


def _is_few(group: str, period: str, context: Context) -> bool:
    """Return whether it is a count under 20 in that period, or in the nearest that it has."""
    rows, times, total = context.rows, spanned(context.rows, period), 0.0
    for code in context.members(group):
        series = rows.take(rows.group == code)
        total += series.outcome[np.argsort(abs(series.time - times.mean()))[: len(times)]].sum()
    return rows.kind.of == "amount" and (rows.outcome % 1 == 0).mean() > 0.5 and total < FEW


def _steps(ranking: Ranking, group: str, context: Context) -> str:
    """Return a group's breaks in words, such as "a sudden rise of 110% in 2015"."""
    rows, labels, members, texts = context.rows, context.labels, context.members(group), []
    first, last = spanned(rows, ranking.since)[0], spanned(rows, ranking.at)[-1]
    for step in steps_between(context.inference, first, last, ranking.per):
        if step.group in members:
            size = np.asarray(step.size)
            change = Change(100 * np.expm1(size), "%") if step.logged else Change(size)
            where = f" for {labels.place(rows.groups[step.group])}" if len(members) > 1 else ""
            when = labels.period(rows.calendar, step.time)
            texts.append(f"a sudden {change.direction} of {change.size}{where} in {when}")
    return f"the break in its figures, {in_words(texts, 3)}"


def curve_findings(ranking: Ranking, context: Context) -> list[Statement]:
    fit, labels, rows = context.fit, context.labels, context.rows
    level, risk, outside = risks_at(fit, ranking.motorisation)
    factor, unit = risk_words(fit, float(np.median(risk)), labels)
    order, times = np.argsort(np.median(risk, axis=0)), times_at(fit, level)
    names = np.array([labels.place(group) for group in rows.groups])
    best, worst = (f"{names[i]} ({labels.period(rows.calendar, times[i])})" for i in order[[0, -1]])
    first, last = (labels.period(rows.calendar, time) for time in (min(times), max(times)))
    start = f"At the same motorisation, {level_words(fit, level, labels)},"
    if _are_alike(pd.DataFrame(risk)):
        text = f"{start} the fitted curves of the {context.groups_word} cannot be told apart."
        return [Statement(text)]
    text = (
        f"{start} {best} had the lowest risk: {estimate(factor * risk[:, order[0]], of=unit)}; "
        f"and {worst} had the highest, {estimate(factor * risk[:, order[-1]])}."
    )
    more = f"The {context.groups_word} were nearest to that level in {first}."
    if len(rows) == len(rows.groups):  # a cross-section
        more = ""
    elif first != last:
        more = (
            f"The {context.groups_word} were nearest to that level between {first} and {last}, so "
            "this is history, and not where they stand today."
        )
    if outside.any():
        more += f" The level is outside the data of {in_words(names[outside])}."
    steps = [
        step
        for step in context.inference.model.marked_steps(context.inference)
        if step.group in order[[0, -1]]
    ]
    periods = [rows.calendar.text(x.time) for x in steps]
    groups = [rows.groups[x.group] for x in steps]
    return [Statement(text, [Caveat("break", periods, groups)] * bool(steps), more)]


_PEERS = "Against its peers is its ratio to what the others lead one to expect."


def _unasked_rankings(context: Context) -> Iterator[Result]:
    fit = context.fit
    given = [ranking for ranking in context.of_kind(Ranking) if ranking.kind != "curve"]
    if not given and not context.of_kind(LawTest):  # with those, the question is about a law
        of_groups, of_totals = standing_and_progress(fit, None), list[Ranking]()
        for column in _subtotal_columns(context):
            of_totals += filter(_tells_apart, standing_and_progress(fit, {"by": column}))
        # Countries come before their regions, but road users before each state's road users.
        yield from (
            [*of_groups, *of_totals] if context.rows.naming_column else [*of_totals, *of_groups]
        )
    by = context.column_of(context.labels.focus)
    if by in _subtotal_columns(context) and all(ranking.by != by for ranking in given):
        yield from (
            ranked(fit, None, ranking.at, ranking.per, ranking.since, by) for ranking in given
        )
    if has_curves(fit) and len(given) == len(context.of_kind(Ranking)):
        yield ranked(fit)


def _subtotal_columns(context: Context) -> list[str]:
    """Return those whose totals can be ranked, and first any that has the value in focus."""
    rows, focus = context.rows, context.column_of(context.labels.focus)
    if not (rates.is_panel(context.inference) and context.fit.model.is_series):
        return []
    columns = [
        key
        for key, values in rows.group_parts.items()
        if 1 < len(set(values.values())) < len(rows.groups)
    ]
    return sorted(columns, key=lambda key: key != focus) if rows.kind.has_a_total else []


def _tells_apart(ranking: Ranking) -> bool:
    """Return False for groups that share one population, such as road users: none is the safest."""
    return not (ranking.kind == "standing" and ranking.per and np.ptp(ranking.frame["size"]) == 0)


@register(Ranking, "rank", RankRequest, _unasked_rankings)
def ranking_section(ranking: Ranking, context: Context) -> Section:
    if ranking.kind == "curve":
        return _curves_section(ranking, context)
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
    findings = list((progress_findings if is_progress else standing_findings)(ranking, context))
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
    by = _by(ranking, context)
    overlap = (
        f"{capitalised(context.plural(ranking.by))} whose rank intervals overlap cannot be put "
        "in order with confidence."
    )
    if ranking.kind == "progress":
        yield context.picture(f"Progress since {ranking.since}{by}", overlap, ranking_rows, ranking)
        if ranking.per or rates.is_rate(context.rows):
            now = ranked(context.fit, at=ranking.at, per=ranking.per, by=ranking.by)
            caption = "The safest are on the left, and those that improved most are at the bottom."
            if _tells_apart(now):
                yield context.picture(
                    f"Level and progress{by}", caption, level_against_change, now, ranking
                )
        return
    caption = (
        f"The underlying rate leaves out chance, which matters most for small counts. {overlap}"
    )
    yield context.picture(f"Standing in {ranking.at}{by}", caption, ranking_rows, ranking)
    if ranking.per and not ranking.frame["extrapolated"].all():
        caption = "A point inside the funnel differs from the overall rate by no more than chance."
        yield context.picture(f"Funnel plot{by}", caption, ranking_funnel, ranking)


def _checks(ranking: Ranking, context: Context) -> Iterator[Check]:
    if is_not_comparable(ranking, context):
        name = context.labels.name(ranking.outcome)
        yield worth_knowing(
            "Definitions",
            f"The countries are ranked on {name}, and not on deaths. {ONLY_DEATHS_COMPARE}",
            "the standing",
            "Rank them on deaths, or compare each with its own past.",
        )


def _curves_section(ranking: Ranking, context: Context) -> Section:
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
        curve_findings(ranking, context),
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
