"""What each intervention did, and the effects of the other terms."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from bayes_rs import plots
from bayes_rs.analysis.counts import has_sites, overdispersion
from bayes_rs.analysis.effects import (
    MAIN_MEASURES,
    CategoriesRequest,
    Effects,
    effects_table,
    of_a_term_alone,
    of_each_group,
    outcomes_across,
)
from bayes_rs.analysis.interventions import LawTest
from bayes_rs.core.abilities import effects_of
from bayes_rs.core.results import Result
from bayes_rs.reporting import effect_words as words
from bayes_rs.reporting.context import Context, flat
from bayes_rs.reporting.document import Table
from bayes_rs.reporting.registry import register
from bayes_rs.reporting.section import Priority, Section, Statement
from bayes_rs.reporting.vocabulary import MEASURES
from bayes_rs.wording import (
    INTERVALS,
    capitalised,
    chance,
)


def _unasked(context: Context) -> list[Result]:
    return [] if context.of_kind(Effects) else [Effects.of_fit(context.inference)]


@register(Effects, "categories", CategoriesRequest, _unasked)
def sections(result: Effects, context: Context) -> Iterator[Section]:
    """One for each intervention, and one for all the other terms."""
    fit, labels, inference = context.fit, context.labels, context.inference
    tested = [test.term for test in context.of_kind(LawTest)]
    spoken = words.spoken(inference)
    spoken.sort(key=lambda effect: not any(words.is_about(effect, term) for term in tested))
    laws = [effect for effect in spoken if words.is_intervention(effect, inference)]
    tables, together = [table_of("effects", result.frame, context)], []
    if of_each_group(inference):
        tables.append(table_of("effects_by_group", effects_table(inference, by="group"), context))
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
            [words.of_intervention(effect, context)],
            pictures,
            [] if place else tables,
        )
    sentences = words.of_other_effects([own for own in spoken if own not in laws], context)
    treats = any(words.is_at_sites(effect, inference) for effect in spoken)
    findings = [Statement(sentence) for sentence in sentences]
    findings += [Statement("", technical=own) for own in _of_heterogeneity(context)]
    yield Section(
        "the other effects" if laws else "the effects",
        Priority.LAW if treats else Priority.EFFECTS,
        findings,
        together,
        [] if laws else tables[:1],
        annex=[] if laws else tables[1:],
    )


def _across(result: Effects, context: Context) -> Table:
    """The medians, with a column for each outcome."""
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


def _of_heterogeneity(context: Context) -> list[str]:
    if not (has_sites(context.fit) and {"dispersion", "sd"} & set(context.inference.reported)):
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


def table_of(name: str, table: pd.DataFrame, context: Context) -> Table:
    """Of all the groups together, or of each."""
    labels, shown, by_group = context.labels, flat(table), "group" in table.index.names
    effects = {(e.term, e.measure): e for e in reversed(effects_of(context.inference)) if e.cause}

    def term(name: str, measure: str) -> str:
        effect = effects.get((name, measure))
        if not (effect and effect.cause and measure.startswith(("percent_", "change"))):
            return capitalised(labels.the(name))
        if "interaction" in effect.scope:
            return f"{capitalised(labels.name(name))}, beyond their own terms"
        text = capitalised(words.cause_words(effect.cause, labels).rstrip(","))
        own = effect.outcome or effect.subject in ("", context.rows.name)
        return text if own else f"{text}, on {labels.name(effect.subject)}"

    alone = of_a_term_alone(context.inference, shown)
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
    if not words.adds_up(context):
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
