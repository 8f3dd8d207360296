"""All that is said of one fit: its sections in order, their findings, and their checks."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from bayes_rs.core.findings import Check, Level, Topic
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.results import Result
from bayes_rs.presentation.context import Context
from bayes_rs.presentation.document import Paragraph, Picture, Table
from bayes_rs.presentation.labels import Labels
from bayes_rs.presentation.section import (
    Priority,
    Section,
    Statement,
    as_result,
    sections_of,
    unasked_results,
)
from bayes_rs.questions.checks.words import annex_section, disagreement_section, of_convergence
from bayes_rs.questions.forecasts.words import sections
from bayes_rs.reporting import methods
from bayes_rs.wording import capitalised, in_words


@dataclass(frozen=True, eq=False)
class Contents:
    context: Context

    @classmethod
    def of(cls, fit: Fit, results: Iterable[object] = (), labels: Labels | None = None) -> Contents:
        """Refuses a result that is about other data."""
        given = [as_result(own).for_report(inference_of(fit)) for own in results]
        for brought in [own for result in given for own in result.brings()]:
            given += [] if any(type(own) is type(brought) for own in given) else [brought]
        return cls(Context(fit, labels or Labels(), tuple(given)))

    @property
    def is_of_one_result(self) -> bool:
        """Whether the fit is only the one that a result made for itself."""
        return any(result.own_fit is self.context.inference for result in self.context.given)

    @cached_property
    def sections(self) -> list[Section]:
        """The most important first."""
        context, alone = self.context, self.is_of_one_result
        if context.inference.diagnose().chains_disagree:
            return [disagreement_section(context.inference, context)]
        results = [*context.given, *([] if alone else unasked_results(context))]
        found = [section for result in results for section in _sections_of(result, context)]
        found += [] if alone else sections(context)
        found.sort(key=lambda section: section.priority)
        if not any(section.findings for section in found):
            name = context.labels.name(context.rows.name)
            nothing = f"The model describes {name}, and has no effect or trend to report."
            found.insert(0, Section("the findings", Priority.TREND, [Statement(nothing)]))
        about = list(dict.fromkeys(section.about for section in found if section.findings))
        findings = in_words(about) if len(about) < 3 else f"{about[0]} and the other findings"
        return [*found, annex_section(context, findings)]

    @property
    def statements(self) -> list[Statement]:
        """The headline first."""
        return [statement for section in self.sections for statement in section.findings]

    @property
    def findings(self) -> list[str]:
        return [statement.worded(self.context) for statement in self.statements]

    @cached_property
    def convergence(self) -> Check:
        return of_convergence(self.context.fit)

    @cached_property
    def checks(self) -> list[Check]:
        """The gravest first. One that affects only what no section has is of the topic NONE."""
        topics = {Topic.EVERYTHING, *(section.topic for section in self.sections)}
        found = [self.convergence, *(check for own in self.sections for check in own.checks)]
        found = [own if own.topic in topics else replace(own, topic=Topic.NONE) for own in found]
        return sorted(dict.fromkeys(found), key=lambda check: list(Level).index(check.level))

    @cached_property
    def tables(self) -> dict[str, Table]:
        """By the name of each one's file. A name that repeats is numbered."""
        found: dict[str, Table] = {}
        for block in (
            own for section in self.sections for own in (*section.tables, *section.annex)
        ):
            if isinstance(block, Table) and len(block.worded):
                copies = sum(own.name == block.name for own in found.values())
                found[f"{block.name}_{copies + 1}" if copies else block.name] = block
        return found

    @property
    def leading(self) -> Sequence[Section]:
        """The sections, with those that are about the headline first."""
        about = next(section.about for section in self.sections if section.findings)
        return sorted(self.sections, key=lambda section: section.about != about)

    @property
    def picture(self) -> Picture | None:
        """The one that goes with the headline."""
        return next((picture for section in self.leading for picture in section.pictures), None)

    def title(self, brief: bool) -> str:
        context = self.context
        own = (section.title for section in self.sections if self.is_of_one_result)
        title = next(filter(None, own), "The main findings" if brief else context.fit.model.title)
        return f"{capitalised(context.labels.name(context.rows.name))}: {title}"

    @property
    def extent(self) -> str:
        """What the data are."""
        own = (section.extent for section in self.sections if self.is_of_one_result)
        return next(filter(None, own), "") or methods.extent(self.context)

    def opening(self) -> Iterator[Paragraph]:
        """What the data are, and what they leave out."""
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


def _sections_of(result: Result, context: Context) -> Iterable[Section]:
    if result.own_fit and result.own_fit.diagnose().chains_disagree:
        return [disagreement_section(result.own_fit, context)]
    return sections_of(result, context)


SIMULATED = Paragraph(
    "They show the method, and say nothing of any real place.", "alert", "The data are simulated."
)
