"""Effects in words."""

from __future__ import annotations

import numpy as np

from bayes_rs.core.abilities import effects_of
from bayes_rs.core.findings import Cause, Effect
from bayes_rs.core.inference import Inference
from bayes_rs.core.results import Source
from bayes_rs.formulas.interventions import root
from bayes_rs.plots.labels import Labels
from bayes_rs.reporting.caveats import Caveat, in_pandemic
from bayes_rs.reporting.context import Context
from bayes_rs.reporting.section import Statement
from bayes_rs.wording import Change, capitalised, chance, counted, estimate, in_words

_MOST_SENTENCES = 6
_LIKELY = 0.9
_INTERVENTIONS = ("in_place", "event")


def spoken(inference: Inference) -> list[Effect]:
    """Those that are put into words: interventions first, and then the clearest."""
    found = [e for e in effects_of(inference) if e.subject and e.cause and e.without is None]
    found = [effect for effect in found if np.isfinite(effect.draws).all()]
    main = [effect for effect in found if effect.subject == found[0].subject]

    def place(effect: Effect) -> tuple[bool, bool, float]:
        clarity = abs(np.median(effect.draws)) / (effect.draws.std() or 1)
        changes = is_intervention(effect, inference) or is_at_sites(effect, inference)
        return effect not in main, not changes, -clarity

    return sorted(found, key=place)


def is_intervention(effect: Effect, inference: Inference) -> bool:
    """A dummy that comes and goes, such as snow, has nothing that it avoided."""
    if effect.cause is None or effect.cause.kind not in _INTERVENTIONS:
        return False
    return any(own.term == effect.term and own.without for own in effects_of(inference))


def is_about(effect: Effect, term: str) -> bool:
    column = effect.cause and effect.cause.regressor
    return term in (
        effect.term,
        effect.cause and effect.cause.name,
        column and root(column.factors[0]).text,
    )


def cause_words(cause: Cause, labels: Labels) -> str:
    """The change that an effect is quoted for."""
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
    """Whether there can be so many fewer or more of it, and not only a fall or a rise."""
    return labels.is_plural(subject) and bool(change.unit or labels.unit(subject).size == 1)


def compared(change: Change, subject: str, labels: Labels) -> tuple[str, str]:
    """Such as "21% fewer deaths", and its interval."""
    name = labels.name(subject)
    if is_counted(change, subject, labels):
        amount = f"{change.size} {'fewer' if change.falls else 'more'} {name}"
        return amount, change.interval("fewer", "more")
    unit = "" if change.unit else f" {labels.unit_text(subject)}".rstrip()
    return f"{change.noun}{unit} in {name}", change.interval()


def of_intervention(effect: Effect, context: Context) -> Statement:
    labels, change, inference = context.labels, Change(effect.draws, effect.unit), context.inference
    related = {
        own.measure: own
        for own in effects_of(inference)
        if (own.term, own.outcome) == (effect.term, effect.outcome)
    }
    avoided, subject = (
        next(own for own in related.values() if own.without),
        labels.name(effect.subject),
    )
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
    """Whether it was in force much of the time then, and nothing else can stand for that."""
    shares = {
        own.term: in_pandemic(context, np.array(own.times)).mean()
        for own in effects_of(context.inference)
        if own.without and own.times
    }
    own = shares.pop(effect.term, 0)
    is_allowed_for = len(context.rows.groups) > 1 or Source.of(context.inference).pandemic_passes
    return not is_allowed_for and own >= max(0.25, *shares.values(), 0)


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
    """Whether a total of the outcome over time means something, which that of a rate does not."""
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
    ends = {name.rpartition("_")[2]: Change(own.draws, own.unit) for name, own in related.items()}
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
    """Whether it is of a dummy that comes on within a site or a series, as a treatment does."""
    rows, cause = inference.rows, effect.cause
    if cause is None or cause.kind not in ("dummy", *_INTERVENTIONS):
        return False
    if cause.name not in rows.columns or rows.columns[cause.name].dtype == object:
        return cause.kind != "dummy"
    repeated = bool(rows.groups) or inference.model.is_series
    return repeated and bool((rows.group_means(rows.columns[cause.name]) % 1).any())


def is_at_sites(effect: Effect, inference: Inference) -> bool:
    """Such a change, in a table of sites."""
    return not inference.model.is_series and is_a_change(effect, inference)


def _difference(effect: Effect, context: Context) -> str:
    """How a change differs where another dummy is on: the difference in differences."""
    labels, found = context.labels, []
    for own in effects_of(context.inference) if is_a_change(effect, context.inference) else ():
        both = own.cause.both if own.cause and own.without is None else ()
        if effect.term not in both or (own.measure, own.outcome) != (
            effect.measure,
            effect.outcome,
        ):
            continue
        other = labels.name(both[both[0] == effect.term])
        change = Change(own.draws, own.unit)
        amount, interval = compared(change, effect.subject, labels)
        were = (
            f"were {amount} than"
            if is_counted(change, effect.subject, labels)
            else f"was {amount} beyond what"
        )
        found.append(
            f"That is an average. With {other}, there {were} the same change as in the rest "
            f"would give {interval}."
        )
    if len(found) != 1:  # a category of many levels has its table
        return ""
    return f"{found[0]} If the rest are a comparison group, quote this last figure."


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


def of_other_effects(effects: list[Effect], context: Context) -> list[str]:
    """A sentence for each of the clearest, and one for all that are unclear."""
    labels, found, unclear = context.labels, list[str](), []
    for effect in effects:
        change = Change(effect.draws, effect.unit)
        assert effect.cause
        difference = _difference(effect, context)
        if not (change.clear or difference) and (text := _both_ways(effect, context)):
            found.append(text)
        elif not (change.clear or difference):
            unclear.append(labels.name(effect.cause.name))
        elif len(found) < _MOST_SENTENCES:
            amount, interval = compared(change, effect.subject, labels)
            cause = cause_words(effect.cause, labels)
            several = cause == labels.name(effect.cause.name) and labels.is_plural(
                effect.cause.name
            )
            verb = "go" if several else "goes"
            text = f"{cause} {verb} with {amount}{_scope(effect, context)} {interval}."
            more_words = (difference, _both_ways(effect, context), _indirect(effect, labels))
            found.append(" ".join(filter(None, [_introduced(effect, text), *more_words])))
    if more := len(effects) - len(found) - len(unclear):
        found.append(f"The table of effects has {counted(more, 'more clear one')}.")
    clear = {labels.name(e.cause.name) for e in effects if e.cause and Change(e.draws).clear}
    if names := [name for name in dict.fromkeys(unclear) if name not in clear]:
        found.append(f"The data show no clear effect of {in_words(names, last='or')}.")
    return found
