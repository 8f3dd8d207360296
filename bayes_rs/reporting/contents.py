"""All that is said of one fit: its sections in order, their findings, and their checks."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd

from bayes_rs.core.findings import Check, Topic, Verdict
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.results import Result
from bayes_rs.presentation.context import Context, extent
from bayes_rs.presentation.document import Paragraph, Picture, Table, without_directions
from bayes_rs.presentation.labels import Labels
from bayes_rs.presentation.section import Priority, Section, Statement
from bayes_rs.questions.areas.words import neighbours_sections, with_map
from bayes_rs.questions.checks.words import annex_section, convergence_check, disagreement_section
from bayes_rs.questions.forecasts.words import trend_sections
from bayes_rs.questions.monitoring.plain_words import latest_year_sections
from bayes_rs.questions.registry import as_result, sections_of, unasked_results
from bayes_rs.questions.roads.words import unlisted_site_checks
from bayes_rs.wording import capitalised, in_words


@dataclass(frozen=True, eq=False)
class Contents:
    context: Context

    @classmethod
    def from_fit(
        cls,
        fit: Fit,
        results: Iterable[object] = (),
        labels: Labels | None = None,
        is_chapter: bool = False,
        shapes: pd.DataFrame | None = None,
    ) -> Contents:
        """Gather a fit's results, and refuse any that is about other data."""
        given = [as_result(entry).for_report(inference_of(fit)) for entry in results]
        for brought in [related for result in given for related in result.related_results()]:
            given += [] if any(type(result) is type(brought) for result in given) else [brought]
        return cls(Context(fit, labels or Labels(), tuple(given), is_chapter, shapes))

    @property
    def is_of_one_result(self) -> bool:
        """Return whether the fit is only the one that a result made for itself."""
        return any(result.internal_fit is self.context.inference for result in self.context.given)

    @cached_property
    def results(self) -> list[Result]:
        """Return those that were asked for and those that a report has unasked, if usable."""
        if self.context.inference.diagnose().chains_disagree:
            return []
        unasked = [] if self.is_of_one_result else unasked_results(self.context)
        return [*self.context.given, *unasked]

    @cached_property
    def sections(self) -> list[Section]:
        """Return the sections, with the most important first."""
        context, alone = self.context, self.is_of_one_result
        if context.inference.diagnose().chains_disagree:
            return [disagreement_section(context.inference, context)]
        written = [section for result in self.results for section in _sections_of(result, context)]
        if not any(section.plain_table for section in written):
            written += [] if alone else latest_year_sections(context)
        written += [] if alone else [*trend_sections(context), *neighbours_sections(context)]
        written.sort(key=lambda section: section.priority)
        if context.is_chapter:  # the plain figures, then the outlook, and then the rest
            written.sort(key=lambda x: (not x.plain_table, x.topic is not Topic.FORECAST))
        if not any(section.findings for section in written):
            name = context.labels.name(context.rows.name)
            nothing = f"The model describes {name}, and has no effect or trend to report."
            written.insert(0, Section("the findings", Priority.TREND, [Statement(nothing)]))
        # The plain figures owe nothing to the model, so no check bears on them.
        modelled = [x for x in written if x.findings and x.about != "the latest figures"]
        about = list(dict.fromkeys(section.about for section in modelled)) or ["the model"]
        findings = in_words(about) if len(about) < 3 else f"{about[0]} and the other findings"
        return [*written, annex_section(context, findings, unlisted_site_checks(context))]

    @property
    def statements(self) -> list[Statement]:
        """Return the findings as data, with the headline first."""
        return [statement for section in self.sections for statement in section.findings]

    @property
    def findings(self) -> list[str]:
        return [without_directions(x.worded(self.context)) for x in self.statements]

    @cached_property
    def convergence(self) -> Check:
        return convergence_check(self.context.fit)

    @cached_property
    def checks(self) -> list[Check]:
        """Return the checks, gravest first. One that affects no section gets the topic NONE."""
        topics = {Topic.EVERYTHING, *(section.topic for section in self.sections)}
        if self.leading[0].about == "the trend":  # what would move a forecast moves that too
            topics.add(Topic.FORECAST)
        checks = [
            self.convergence,
            *(check for section in self.sections for check in section.checks),
        ]
        checks = [
            check if check.topic in topics else replace(check, topic=Topic.NONE) for check in checks
        ]
        return sorted(dict.fromkeys(checks), key=lambda check: list(Verdict).index(check.level))

    @cached_property
    def tables(self) -> dict[str, Table]:
        """Return the tables by the name of each one's file. A name that repeats is numbered."""
        by_name: dict[str, Table] = {}
        for block in (
            shown
            for section in self.sections
            for shown in (section.plain_table, *section.tables, *section.annex)
        ):
            if isinstance(block, Table) and len(block.worded):
                copies = sum(table.name == block.name for table in by_name.values())
                by_name[f"{block.name}_{copies + 1}" if copies else block.name] = block
        return by_name

    @property
    def leading(self) -> Sequence[Section]:
        """Return the sections, with those that are about the headline first."""
        about = next(section.about for section in self.sections if section.findings)
        return sorted(self.sections, key=lambda section: section.about != about)

    @property
    def plain_tables(self) -> list[Table]:
        return [section.plain_table for section in self.sections if section.plain_table]

    @property
    def picture(self) -> Picture | None:
        """Return the picture that goes with the headline."""
        return next((picture for section in self.leading for picture in section.pictures), None)

    @property
    def outcome(self) -> str:
        """Return the user's words for the outcome."""
        return self.context.labels.name(self.context.rows.name)

    @property
    def subject(self) -> str:
        """Return what the headline is about, for a title."""
        first = next(section for section in self.sections if section.findings)
        return first.title or first.about

    @property
    def extent(self) -> str:
        """Return what the data are."""
        extents = (section.extent for section in self.sections if self.is_of_one_result)
        return next(filter(None, extents), "") or extent(self.context)

    def opening(self) -> Iterator[Paragraph]:
        """Yield what the data are, and what they leave out."""
        yield Paragraph(f"{capitalised(self.extent)}.", "quiet")
        for note in self.context.rows.decisions:  # without its advice to the analyst
            yield Paragraph(self.context.labels.within(note.partition(" If ")[0]), "quiet")
        for group, reason in self.context.provenance.left_out.items():
            name = capitalised(self.context.labels.place(group))
            yield Paragraph(f"{name} is left out: {reason.strip().removesuffix('.')}.", "quiet")

    def alerts(self, brief: bool = False) -> Iterator[Paragraph]:
        for check in (check for check in self.checks if check.topic is Topic.EVERYTHING):
            text = check.gist or check.text if brief else check.warning
            yield Paragraph(text, "alert", "Do not rely on these results.")
        if self.context.inference.extended and not brief:
            text = (
                "The draws include additions that the equations and priors below do not show. The "
                "check of the priors' influence, AIC, BIC and Bayes factors no longer hold, and "
                "are left out."
            )
            yield Paragraph(text, "alert", "This model was extended in PyMC.")
        if self.context.provenance.simulated:
            yield SIMULATED


def least_effective_draws(chapters: Mapping[str, Contents]) -> float:
    return min(contents.context.fit.diagnose().min_ess for contents in chapters.values())


def _sections_of(result: Result, context: Context) -> Iterable[Section]:
    if result.internal_fit and result.internal_fit.diagnose().chains_disagree:
        return [disagreement_section(result.internal_fit, context)]
    sections = sections_of(result, context)
    return [with_map(first, result, context) for first in sections[:1]] + sections[1:]


SIMULATED = Paragraph(
    "They show the method, and say nothing of any real place.", "alert", "The data are simulated."
)
