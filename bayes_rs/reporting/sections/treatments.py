"""A before-after study."""

from collections.abc import Iterator

import numpy as np

from bayes_rs.analysis.effects import effects_table
from bayes_rs.analysis.treatments import BeforeAfterRequest, Evaluation
from bayes_rs.plots.labels import Labels
from bayes_rs.plots.sites import factors
from bayes_rs.reporting.context import Context
from bayes_rs.reporting.effect_words import compared, is_counted
from bayes_rs.reporting.registry import register
from bayes_rs.reporting.section import Priority, Section, Statement
from bayes_rs.reporting.sections.effects import table_of
from bayes_rs.wording import (
    INTERVALS,
    Change,
    beside,
    chance,
    in_words,
)


@register(Evaluation, "before_after", BeforeAfterRequest)
def section(evaluation: Evaluation, context: Context) -> Section:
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
        list(_findings(evaluation, labels)),
        [context.picture(title, caption, factors, evaluation.frame)],
        tables,
        evaluation.checks,
        [method, *evaluation.notes],
        [table_of("effects", effects_table(context.inference), context)],
        title="Before and after",
        extent=f"counts of {labels.name(context.rows.name)} at {kinds} sites",
    )


def _findings(evaluation: Evaluation, labels: Labels) -> Iterator[Statement]:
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
