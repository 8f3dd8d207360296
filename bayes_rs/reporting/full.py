"""The full report: the findings, whether to trust them, and then the detail."""

from collections.abc import Iterator, Sequence

from bayes_rs.core.checks import Check, Level, Topic
from bayes_rs.reporting import methods
from bayes_rs.reporting.contents import Contents
from bayes_rs.reporting.document import Block, Bullets, Checks, Heading, Paragraph, Picture, Table
from bayes_rs.wording import counted, in_words

READING = Paragraph(
    "A 95% interval holds the true value with probability 95%, if the model is right. An effect is "
    "an association: it is a cause only if nothing else that matters changed with it.",
    "quiet",
)


def blocks(contents: Contents) -> Iterator[Block]:
    (headline, *others), sections, leading = contents.findings, contents.sections, contents.picture
    yield from contents.opening()
    yield from contents.alerts()
    yield Heading("Findings")
    yield Paragraph(headline, "headline")
    yield trust(contents.checks)
    if leading:
        yield leading
    if others:
        yield Bullets(others)
    yield READING
    yield Heading("The checks")
    yield Checks(contents.checks)

    yield Heading("In more detail")
    for section in sections:
        yield from (picture for picture in section.pictures if picture is not leading)
        yield from (table for table in section.tables if len(table.worded))

    sentences = (sentence for section in sections for sentence in section.methods)
    text = methods.methods(contents.context, contents.extent, sentences)
    yield Heading("Methods")
    yield Paragraph(text)
    yield from methods.references(text)
    yield Heading("Technical annex")
    annex = [block for section in sections for block in section.annex]
    yield from (own for own in annex if isinstance(own, Picture))
    yield from (own for own in annex if isinstance(own, Table) and len(own.worded))
    yield Heading("Model, priors and data")
    yield from methods.provenance(contents.context)


def trust(checks: Sequence[Check]) -> Paragraph:
    """One line on how far the headline can be trusted."""
    lead = "Can it be trusted?"
    notes = bearing(checks)
    if grave := [check for check in notes if check.level is Level.DO_NOT_USE]:
        return Paragraph(f"{grave_verdict(grave)} {grave[0].text}", "alert", lead)
    passed = sum(check.passed for check in checks)
    if not notes:
        minor = " What else is worth knowing does not change it." if passed < len(checks) else ""
        every = "" if minor else "all "
        return Paragraph(
            "Yes, as far as the checks can tell: the model converged, and passed "
            f"{every}{counted(passed, 'check')}.{minor}",
            "trust",
            lead,
        )
    names = in_words(dict.fromkeys(check.name.split(" (")[0].lower() for check in notes), 4)
    doubts = "".join(f" {check.gist}" for check in notes if check.quoted)
    text = (
        f"With care.{doubts} The model converged and passed {counted(passed, 'check')}, but before "
        f"quoting it, read what the checks below say on {names}."
    )
    return Paragraph(text, "trust", lead)


def bearing(checks: Sequence[Check]) -> list[Check]:
    """The failed ones that affect a finding of the report."""
    return [check for check in checks if not check.passed and check.topic is not Topic.NONE]


def grave_verdict(grave: Sequence[Check]) -> str:
    if any(check.topic is Topic.EVERYTHING for check in grave):
        return "No."
    affected = dict.fromkeys(check.affects for check in grave)
    return f"Only in part: do not use {in_words(affected, last='or')}."
