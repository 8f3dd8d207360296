"""All that is said of one fit, and the order in which a report says it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from bayes_rs.core.model import description_of
from bayes_rs.reporting import methods
from bayes_rs.reporting.cells import laid_out
from bayes_rs.reporting.checks import EVERYTHING, checks_of, trust
from bayes_rs.reporting.document import Block, Bullets, Check, Checks, Document, Heading, Paragraph
from bayes_rs.reporting.evidence import evidence
from bayes_rs.reporting.results import Results
from bayes_rs.reporting.tables import lay_out
from bayes_rs.reporting.topics import Topic, topics_of
from bayes_rs.wording import capitalised

READING = Paragraph(
    "A 95% interval holds the true value with probability 95%, if the model is right. An effect is "
    "an association: it is a cause only if nothing else that matters changed with it.",
    "quiet",
)


@dataclass(frozen=True, eq=False)
class Account:
    results: Results

    @cached_property
    def topics(self) -> list[Topic]:
        return topics_of(self.results)

    @property
    def findings(self) -> list[str]:
        """The headline first."""
        return [sentence for topic in self.topics for sentence in topic.sentences]

    @cached_property
    def checks(self) -> list[Check]:
        return checks_of(self.results, self.topics)

    def document(self, title: str | None) -> Document:
        results = self.results
        subject = capitalised(results.labels.name(results.inference.rows.name))
        kind = "Before and after" if results.before_after is not None else results.fit.model.title
        return Document(title or f"{subject}: {kind[0].lower()}{kind[1:]}", list(self._blocks()))

    def _blocks(self) -> Iterator[Block]:
        results, (headline, *others) = self.results, self.findings
        leading = next(topic for topic in self.topics if topic.sentences)
        pictures = [own for topic in (leading, *self.topics) for own in topic.pictures]
        yield Paragraph(f"{capitalised(methods.extent(results))}.", "quiet")
        yield from self.alerts()
        yield Heading("Findings")
        yield Paragraph(headline, "headline")
        yield trust(self.checks)
        yield from pictures[:1]
        if others:
            yield Bullets(others)
        yield READING
        yield Heading("The checks")
        yield Checks(self.checks)

        yield Heading("In more detail")
        left = list(results.tables)
        for topic in self.topics:
            yield from (own for own in topic.pictures if own is not pictures[0])
            for name in (name for name in topic.tables if name in left):
                left.remove(name)
                yield lay_out(name, results)

        text = methods.methods(results)
        yield Heading("Methods")
        yield Paragraph(text)
        yield from methods.references(text)
        yield Heading("Technical annex")
        yield from evidence(results)
        yield from (lay_out(name, results) for name in left)
        yield Heading("Model, priors and data")
        yield from self.provenance()

    def alerts(self) -> Iterator[Paragraph]:
        for check in (check for check in self.checks if check.affects == EVERYTHING):
            yield Paragraph(
                f"{check.text} {check.advice}".strip(), "alert", "Do not rely on these results."
            )
        if self.results.inference.extended:
            text = (
                "The draws include additions that the equations and priors below do not show. The "
                "check of the priors' influence, AIC, BIC and Bayes factors no longer hold, and "
                "are left out."
            )
            yield Paragraph(text, "alert", "This model was extended in PyMC.")
        if self.results.fit.data.attrs.get("simulated"):
            text = "They show the method, and say nothing of any real place."
            yield Paragraph(text, "alert", "The data are simulated.")

    def provenance(self) -> Iterator[Block]:
        fit, inference, labels = self.results.fit, self.results.inference, self.results.labels
        yield Paragraph(f"{fit.model!r}\n\n{description_of(inference)}", "code")
        if named := {
            key: words for key, words in labels.given.items() if key not in inference.rows.groups
        }:
            table = pd.DataFrame(
                {"In the data and the model": list(named), "In this report": list(named.values())}
            )
            yield laid_out("Names", "", table)
        if source := fit.data.attrs.get("source"):
            yield Paragraph(f"Source: {source}.", "quiet")
        yield from (Paragraph(note, "quiet") for note in fit.data.attrs.get("notes", []))
        attempts = fit.sample_stats.attrs.get("attempts", 1)
        runs = (
            f" The sampler ran {attempts} times, as its first run did not converge."
            if attempts > 1
            else ""
        )
        versions = ", ".join(f"{name} {version}" for name, version in fit.versions.items())
        seed = "" if inference.extended else f"Seed: {fit.seed}."
        yield Paragraph(f"{seed}{runs} Versions: {versions}.".strip(), "quiet")
