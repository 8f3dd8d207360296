"""Effects in words: what each intervention did, the other terms, and any contrast."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from bayes_rs.core.findings import Cause, Effect
from bayes_rs.core.inference import Inference, effects_of
from bayes_rs.core.results import Result, Source
from bayes_rs.formulas.regressors import root
from bayes_rs.presentation.cells import MEASURES
from bayes_rs.presentation.context import Context, flat
from bayes_rs.presentation.document import Table
from bayes_rs.presentation.labels import Labels
from bayes_rs.presentation.section import Caveat, Priority, Section, Statement, in_pandemic
from bayes_rs.questions.checks.counts import has_sites, overdispersion
from bayes_rs.questions.effects import pictures as plots
from bayes_rs.questions.effects.contrasts import Contrasts
from bayes_rs.questions.effects.effects import (
    MAIN_MEASURES,
    CategoriesRequest,
    Effects,
    effects_by_group,
    effects_table,
    is_term_alone,
    outcomes_across,
)
from bayes_rs.questions.laws.interventions import LawTest
from bayes_rs.questions.registry import register
from bayes_rs.wording import (
    INTERVALS,
    Change,
    capitalised,
    chance,
    counted,
    estimate,
    in_words,
    rounded,
)

_MOST_SENTENCES = 6
_LIKELY = 0.9
_INTERVENTIONS = ("in_place", "event")


def headline_effects(inference: Inference) -> list[Effect]:
    """Return the effects that are put into words: interventions first, and then the clearest."""
    worded = [e for e in effects_of(inference) if e.subject and e.cause and e.without is None]
    worded = [effect for effect in worded if np.isfinite(effect.draws).all()]
    main = [effect for effect in worded if effect.subject == worded[0].subject]

    def place(effect: Effect) -> tuple[bool, bool, float]:
        clarity = abs(np.median(effect.draws)) / (effect.draws.std() or 1)
        changes = is_intervention(effect, inference) or is_at_sites(effect, inference)
        return effect not in main, not changes, -clarity

    return sorted(worded, key=place)


def is_intervention(effect: Effect, inference: Inference) -> bool:
    """Return True for an effect that avoided something, which one such as snow's did not."""
    if effect.cause is None or effect.cause.kind not in _INTERVENTIONS:
        return False
    return any(other.term == effect.term and other.without for other in effects_of(inference))


def is_about(effect: Effect, term: str) -> bool:
    column = effect.cause and effect.cause.regressor
    return term in (
        effect.term,
        effect.cause and effect.cause.name,
        column and root(column.factors[0]).text,
    )


def cause_words(cause: Cause, labels: Labels) -> str:
    """Return the change that an effect is quoted for."""
    name, unit = labels.name(cause.name), labels.unit_text(cause.name)
    match cause.kind:
        case "rise":
            return f"a 10% rise in {name}"
        case "rise_per_person":
            return f"a 10% rise in {name} per person"
        case "year":
            return f"each year of {name}"
        case "level" if cause.regressor:
            return f"{name}, against {labels.name(cause.regressor.baseline)},"
        case "presence":
            return f"a typical amount of {name}, against none,"
        case "unit" if unit == "%" and cause.size == 1:
            return f"a rise of one percentage point in {name}"
        case "unit":
            return f"a rise of {cause.size:g} in {name}{f' ({unit})' if unit else ''}"
        case "threshold" | "dummy":
            return name if labels.has(cause.name) or cause.kind == "threshold" else f"having {name}"
    return labels.the(cause.name)


def is_counted(change: Change, subject: str, labels: Labels) -> bool:
    """Return whether there can be so many fewer or more of it, and not only a fall or a rise."""
    return labels.is_plural(subject) and bool(change.unit or labels.unit(subject).size == 1)


def compared(change: Change, subject: str, labels: Labels) -> tuple[str, str]:
    """Return a change in words, such as "21% fewer deaths", and its interval."""
    name = labels.name(subject)
    if is_counted(change, subject, labels):
        amount = f"{change.size} {'fewer' if change.falls else 'more'} {name}"
        return amount, change.interval("fewer", "more")
    unit = "" if change.unit else f" {labels.unit_text(subject)}".rstrip()
    return f"{change.noun}{unit} in {name}", change.interval()


def intervention_finding(effect: Effect, context: Context) -> Statement:
    labels, change, inference = context.labels, Change(effect.draws, effect.unit), context.inference
    related = {
        other.measure: other
        for other in effects_of(inference)
        if (other.term, other.outcome) == (effect.term, effect.outcome)
    }
    avoided = next(other for other in related.values() if other.without)
    subject = labels.name(effect.subject)
    when, scope = _when(effect, avoided, context), _scope(effect, context)
    amount, interval = compared(change, effect.subject, labels)
    countable, figures = is_counted(change, effect.subject, labels), ""
    if countable and not change.unit:
        amount += f" a {inference.rows.calendar.unit}"
    if change.clear and countable:
        text = f"{when}, there were {amount} than would have been expected{scope} {interval}."
    elif change.clear:
        text = f"{when}, there was {amount}, compared with what was expected{scope} {interval}."
    else:
        verdict = f"there was no clear change in {subject}"
        if change.probability >= _LIKELY:
            verdict = f"a {change.direction} in {subject} is likely, but not established"
        text = f"{when}, {verdict}."
        figures = (
            f"The estimate is {amount}{scope} {interval}, and the probability of a "
            f"{change.direction} is {chance(change.probability)}."
        )
    more = [figures, _total(avoided, change, context), _difference(effect, context)]
    more += [_shape(related, context), _both_ways(effect, context), _indirect(effect, labels)]
    caveats = [Caveat("pandemic")] if _with_the_pandemic(effect, context) else []
    return Statement(_introduced(effect, text), caveats, " ".join(filter(None, more)))


def _with_the_pandemic(effect: Effect, context: Context) -> bool:
    """Return whether it was in force much of the time then, and nothing else can stand for that."""
    shares = {
        other.term: in_pandemic(context, np.array(other.times)).mean()
        for other in effects_of(context.inference)
        if other.without and other.times
    }
    share = shares.pop(effect.term, 0)
    is_allowed_for = (
        len(context.rows.groups) > 1 or Source.from_fit(context.inference).pandemic_passes
    )
    return not is_allowed_for and share >= max(0.25, *shares.values(), 0)


def _when(effect: Effect, avoided: Effect, context: Context) -> str:
    assert effect.cause
    name, column = context.labels.the(effect.cause.name), effect.cause.regressor
    rows = context.inference.rows
    if effect.cause.both:
        return f"with both {in_words(map(context.labels.the, effect.cause.both))}"
    if column and column.function == "pulse":
        return f"with {name}"
    if not name.startswith("the "):
        return f"with {name} in place"
    ended = avoided.times[-1] < rows.time.max()
    return f"during {name}" if ended and not rows.groups else f"after {name}"


def adds_up(context: Context) -> bool:
    """Return True if the outcome has a total over time, which a rate has not."""
    rows, labels = context.inference.rows, context.labels
    if " per " in f" {labels.title(rows.name).replace('(', ' ')}":
        return False
    return rows.kind.has_a_total and not rows.kind.column  # a column of rates only pools


def _total(avoided: Effect, change: Change, context: Context) -> str:
    if avoided.measure != "avoided" or not change.clear or not adds_up(context):
        return ""
    size = context.labels.unit(avoided.subject).size
    total = Change(-size * avoided.draws)
    span = counted(len(avoided.times), context.inference.rows.calendar.unit)
    words = ("fewer", "more") if context.labels.is_plural(avoided.subject) else ("less", "more")
    return (
        f"In all, that is about {total.size} {words[not total.falls]} over {span} "
        f"{total.interval(*words)}."
    )


def _shape(related: dict[str, Effect], context: Context) -> str:
    ends = {
        name.rpartition("_")[2]: Change(effect.draws, effect.unit)
        for name, effect in related.items()
    }
    if "first" not in ends:
        return ""
    parts = [f"at first was {ends['first'].noun} {ends['first'].interval()}"]
    if "lasting" in ends:
        parts.append(f"in the long run is {ends['lasting'].noun} {ends['lasting'].interval()}")
    life = estimate(related["half_life"].draws, of=f"{context.inference.rows.calendar.unit}s")
    return f"The effect {in_words(parts)}. Half of the change took {life}."


def _indirect(effect: Effect, labels: Labels) -> str:
    if effect.indirect is None:
        return ""
    through, name = Change(effect.indirect, "%"), labels.name(effect.through)
    if not through.clear:
        return f"No clear part of it comes through {name}."
    return f"The part that comes through {name} is {through.noun} {through.interval()}."


def _scope(effect: Effect, context: Context) -> str:
    words = {
        "on_average": ", on average",
        "both_ways": ", on average",
        "at_end": ", at the end of the series",
        "typical_group": f" in a typical {context.group_word}",
    }
    return "".join(dict.fromkeys(words[scope] for scope in effect.scope))


def is_a_change(effect: Effect, inference: Inference) -> bool:
    """Return True for a dummy that comes on within a site or a series, as a treatment does."""
    rows, cause = inference.rows, effect.cause
    if cause is None or cause.kind not in ("dummy", *_INTERVENTIONS):
        return False
    if cause.name not in rows.columns or rows.columns[cause.name].dtype == object:
        return cause.kind != "dummy"
    repeated = bool(rows.groups) or inference.model.is_series
    return repeated and bool((rows.group_means(rows.columns[cause.name]) % 1).any())


def is_at_sites(effect: Effect, inference: Inference) -> bool:
    """Return True for a dummy that comes on within the sites of a table, as a treatment does."""
    return not inference.model.is_series and is_a_change(effect, inference)


def _difference(effect: Effect, context: Context) -> str:
    """Return how a change differs where another dummy is on: the difference in differences."""
    labels, sentences = context.labels, []
    for other_effect in (
        effects_of(context.inference) if is_a_change(effect, context.inference) else ()
    ):
        both = (
            other_effect.cause.both if other_effect.cause and other_effect.without is None else ()
        )
        if effect.term not in both or (other_effect.measure, other_effect.outcome) != (
            effect.measure,
            effect.outcome,
        ):
            continue
        other = labels.name(both[both[0] == effect.term])
        change = Change(other_effect.draws, other_effect.unit)
        amount, interval = compared(change, effect.subject, labels)
        were = (
            f"were {amount} than"
            if is_counted(change, effect.subject, labels)
            else f"was {amount} beyond what"
        )
        sentences.append(
            f"That is an average. With {other}, there {were} the same change as in the rest "
            f"would give {interval}."
        )
    if len(sentences) != 1:  # a category of many levels has its table
        return ""
    return f"{sentences[0]} If the rest are a comparison group, quote this last figure."


def _both_ways(effect: Effect, context: Context) -> str:
    if "both_ways" not in effect.scope or not effect.cause:
        return ""
    where = context.groups_word
    if context.fit.model.is_series:
        where = f"{where} or periods" if context.rows.groups else "periods"
    return (
        f"The effect of {context.labels.the(effect.cause.name)} is a rise for some {where} and a "
        "fall for others, so no one figure describes it."
    )


def _introduced(effect: Effect, text: str) -> str:
    if effect.through and effect.indirect is None:
        return f"Through {effect.through}, {text}"
    return capitalised(text)


def other_effect_sentences(effects: list[Effect], context: Context) -> list[str]:
    """Return a sentence for each of the clearest, and one for all that are unclear."""
    labels, sentences, unclear = context.labels, list[str](), []
    for effect in effects:
        change = Change(effect.draws, effect.unit)
        assert effect.cause
        difference = _difference(effect, context)
        if not (change.clear or difference) and (text := _both_ways(effect, context)):
            sentences.append(text)
        elif not (change.clear or difference):
            unclear.append(labels.name(effect.cause.name))
        elif len(sentences) < _MOST_SENTENCES:
            amount, interval = compared(change, effect.subject, labels)
            cause = cause_words(effect.cause, labels)
            several = cause == labels.name(effect.cause.name) and labels.is_plural(
                effect.cause.name
            )
            verb = "go" if several else "goes"
            text = f"{cause} {verb} with {amount}{_scope(effect, context)} {interval}."
            more_words = (difference, _both_ways(effect, context), _indirect(effect, labels))
            sentences.append(" ".join(filter(None, [_introduced(effect, text), *more_words])))
    if more := len(effects) - len(sentences) - len(unclear):
        sentences.append(f"The table of effects has {counted(more, 'more clear one')}.")
    clear = {labels.name(e.cause.name) for e in effects if e.cause and Change(e.draws).clear}
    if names := [name for name in dict.fromkeys(unclear) if name not in clear]:
        sentences.append(f"The data show no clear effect of {in_words(names, last='or')}.")
    return sentences


def _unasked_effects(context: Context) -> list[Result]:
    return [] if context.of_kind(Effects) else [Effects.from_fit(context.inference)]


@register(Effects, "categories", CategoriesRequest, _unasked_effects)
def effect_sections(result: Effects, context: Context) -> Iterator[Section]:
    """Yield a section for each intervention, and one for all the other terms."""
    fit, labels, inference = context.fit, context.labels, context.inference
    tested = [test.term for test in context.of_kind(LawTest)]
    headlines = headline_effects(inference)
    headlines.sort(key=lambda effect: not any(is_about(effect, term) for term in tested))
    laws = [effect for effect in headlines if is_intervention(effect, inference)]
    tables, together = [effects_layout("effects", result.frame, context)], []
    if effects_by_group(inference):
        tables.append(
            effects_layout("effects_by_group", effects_table(inference, by="group"), context)
        )
    if len({effect.outcome for effect in effects_of(inference)}) > 1:
        tables.append(_across(result, context))
    if sum(effect.measure in MAIN_MEASURES for effect in effects_of(inference)) > 2:
        caption = "An interval that crosses the line at 0 leaves the direction of an effect open."
        plot = partial(plots.effects, categories=result.categories)
        together = [context.picture("The effects side by side", caption, plot, fit)]
    for place, effect in enumerate(laws):
        name, pictures = labels.the(effect.cause.name if effect.cause else ""), []
        if not fit.parts and place < 3:
            caption = (
                "The gap between the lines is the shift that nothing else in the model explains."
            )
            title = f"With and without {name}"
            pictures = [context.picture(title, caption, plots.counterfactual, fit, effect.term)]
        elif not tested:
            pictures, together = together, []
        yield Section(
            f"the effect of {name}",
            Priority.TESTED_LAW if tested and not place else Priority.LAW,
            [intervention_finding(effect, context)],
            pictures,
            [] if place else tables,
        )
    sentences = other_effect_sentences(
        [effect for effect in headlines if effect not in laws], context
    )
    treats = any(is_at_sites(effect, inference) for effect in headlines)
    findings = [Statement(sentence) for sentence in sentences]
    findings += [
        Statement("", technical=sentence) for sentence in _heterogeneity_sentences(context)
    ]
    yield Section(
        "the other effects" if laws else "the effects",
        Priority.LAW if treats else Priority.EFFECTS,
        findings,
        together,
        [] if laws else tables[:1],
        annex=[] if laws else tables[1:],
    )


def _across(result: Effects, context: Context) -> Table:
    """Return the medians, with a column for each outcome."""
    labels = context.labels
    table = outcomes_across(context.inference, categories=result.categories)
    table = table.xs("median", axis=1, level=1).rename_axis(columns=None)
    headings = {outcome: labels.title(outcome) for outcome in table}
    keys = {outcome: f"{outcome}, %" for outcome in table}
    return context.table(
        "effects_by_outcome",
        table.rename(columns=keys),
        "Effects, with the outcomes across",
        "Each is the median % change: for a dummy switched on, for 10% more of a variable that is "
        "logged or transformed, and otherwise for one unit more. An equation's own column holds "
        "its other variables, such as traffic, as they are.",
        {keys[outcome]: words for outcome, words in headings.items()},
        shown_as=table.rename(columns=keys).rename(labels.title, level="term"),
    )


def _heterogeneity_sentences(context: Context) -> list[str]:
    if not (has_sites(context.fit) and {"dispersion", "sd"} & set(context.inference.reported)):
        return []
    if "spatial_sd" in context.inference.reported:  # the section on neighbours says how they differ
        return []
    probability = overdispersion(context.fit)
    what = "Counts vary" if context.fit.model.is_series else f"The {context.groups_word} differ"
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


def effects_layout(name: str, table: pd.DataFrame, context: Context) -> Table:
    """Lay out a table of effects, of all the groups together or of each."""
    labels, shown, by_group = context.labels, flat(table), "group" in table.index.names
    effects = {(e.term, e.measure): e for e in reversed(effects_of(context.inference)) if e.cause}

    def term(name: str, measure: str) -> str:
        effect = effects.get((name, measure))
        if not (effect and effect.cause and measure.startswith(("percent_", "change"))):
            return capitalised(labels.the(name))
        if "interaction" in effect.scope:
            return f"{capitalised(labels.name(name))}, beyond their own terms"
        text = capitalised(cause_words(effect.cause, labels).rstrip(","))
        is_of_outcome = effect.outcome or effect.subject in ("", context.rows.name)
        return text if is_of_outcome else f"{text}, on {labels.name(effect.subject)}"

    alone = is_term_alone(context.inference, shown)
    pairs = shown[["term", "measure"]].to_numpy()
    shown["term"] = [
        term(*pair) + (", through this term alone" if partly else "")
        for pair, partly in zip(pairs, alone, strict=True)
    ]
    signed = (
        shown["measure"]
        .astype(str)
        .str.match("percent_(?!other)|change|elasticity|marginal|.*_ratio")
    )
    shown[["p_negative", "p_positive"]] = shown[["p_negative", "p_positive"]].where(signed)
    wanted = shown["measure"].isin(MEASURES) & ~alone
    if not adds_up(context):
        wanted &= shown["measure"] != "avoided"
    title = "Effects" if "outcome" in shown else f"Effects on {labels.name(context.rows.name)}"
    caption, which = INTERVALS, "the changes and totals, without elasticities and other measures"
    if by_group and signed.any():
        caption = f"Each one's effect is drawn towards the others'. {caption}"
        wanted &= shown["term"].isin(shown["term"][signed])
        which = "the changes and totals of the terms whose effects differ"
    rows = shown[wanted]
    if by_group:
        title = f"Effects in each of the {context.groups_word}"
        rows = rows.sort_values(["term", "measure"], ascending=False, kind="stable")
    return context.table(
        name,
        table,
        title,
        caption,
        shown_as=shown.set_index(table.index.names),
        rows=rows.index.to_numpy(),
        which=which,
        hidden=("p_positive",),
        essential=("median", "p_negative"),
        against={"median": np.where(shown["measure"] == "odds_ratio", 1, np.nan)},
    )


@register(Contrasts)
def contrast_section(result: Contrasts, context: Context) -> Section:
    labels, table = context.labels, result.frame
    interval, findings = f"{result.prob:.0%} interval", []
    if table.index.names == ["measure"] and "change" in table.index:
        change = table.loc["change", ["median", "lower", "upper"]]
        middle, low, high = rounded(labels.unit(result.outcome).size * change, against=0)
        findings.append(
            Statement(
                f"With the other values that were given, the expected "
                f"{labels.name(result.outcome)} would differ by {middle} in all "
                f"({interval} {low} to {high})."
            )
        )
    caption = f"The trend and any site effects stay as fitted. In brackets are {interval}s."
    shown = context.table("contrast", table, "Had the regressors been otherwise", caption)
    return Section("the contrast", findings=findings, tables=[shown])
