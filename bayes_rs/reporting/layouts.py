"""The two layouts of one fit's report: in full, and as a brief of two pages."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import pandas as pd

from bayes_rs.core.findings import Check, Topic, Verdict
from bayes_rs.presentation.document import (
    Block,
    Bullets,
    Checks,
    Heading,
    Paragraph,
    Picture,
    Table,
)
from bayes_rs.presentation.section import Priority
from bayes_rs.reporting import methods
from bayes_rs.reporting.contents import Contents
from bayes_rs.wording import counted, in_words

# The full report: the findings, whether to trust them, and then the detail.

READING = Paragraph(
    "A 95% interval holds the true value with probability 95%, if the model is right. An effect is "
    "an association: it is a cause only if nothing else that matters changed with it.",
    "quiet",
)


def full_blocks(contents: Contents) -> Iterator[Block]:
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
    yield from (block for block in annex if isinstance(block, Picture))
    yield from (block for block in annex if isinstance(block, Table) and len(block.worded))
    yield Heading("Model, priors and data")
    yield from methods.provenance(contents.context)


def trust(checks: Sequence[Check]) -> Paragraph:
    """Return one line on how far the headline can be trusted."""
    lead = "Can it be trusted?"
    notes = bearing(checks)
    if grave := [check for check in notes if check.level is Verdict.DO_NOT_USE]:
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
    """Return the failed checks that affect a finding of the report."""
    return [check for check in checks if not check.passed and check.topic is not Topic.NONE]


def grave_verdict(grave: Sequence[Check]) -> str:
    if any(check.topic is Topic.EVERYTHING for check in grave):
        return "No."
    affected = dict.fromkeys(check.affects for check in grave)
    return f"Only in part: do not use {in_words(affected, last='or')}."


# Two pages for someone who decides: the findings, a picture, a table, and how far to trust it.

_WORDS, _MOST_FINDINGS, _MOST_WARNINGS, _MOST_ROWS = 600, 6, 4, 9
_READING = (
    "The true figure is very likely to lie within its 95% interval. Where two things changed "
    "together, the figures alone cannot prove which was the cause."
)


def brief_blocks(contents: Contents) -> Iterator[Block]:
    plain = (statement.worded(contents.context, brief=True) for statement in contents.statements)
    headline, *others = list(filter(None, plain)) or contents.findings
    start: list[Block] = [*contents.opening(), *contents.alerts(brief=True)]
    start += [Heading("Findings"), Paragraph(headline, "headline")]
    end: list[Block] = [
        block for block in (contents.picture, _table(contents), _second_picture(contents)) if block
    ]
    end += [Heading("How far to trust this"), *_trust(contents)]
    needed = [
        statement.worded(contents.context, True)
        for statement in contents.statements
        if statement.stays_in_brief
    ]
    room, chosen = _WORDS - sum(map(_words, [*start, Bullets(needed), *end])), list[str]()
    for finding in others:
        room -= 0 if finding in needed else len(finding.split())
        if finding in needed or (room >= 0 and len(chosen) < _MOST_FINDINGS - 1):
            chosen.append(finding)
    yield from start
    if chosen:
        yield Bullets(chosen)
    yield from end


def _words(block: Block) -> int:
    match block:
        case Table():
            cells = (f"{cell.text} {cell.interval}" for row in block.rows for cell in row)
            texts = [block.title, block.caption, block.left_out, *block.header, *cells]
        case Bullets(items):
            texts = list(items)
        case _:
            texts = [getattr(block, key, "") for key in ("lead", "text", "title", "caption")]
    return len(" ".join(texts).split())


def _second_picture(contents: Contents) -> Picture | None:
    """Return a picture of a second question that was asked, such as a plan."""
    about = contents.leading[0].about
    asked = (section for section in contents.sections if section.priority <= Priority.ASKED)
    others = (section for section in asked if section.about != about and section.findings)
    return next(
        (x for section in others for x in section.pictures if x is not contents.picture), None
    )


def _table(contents: Contents) -> Table | None:
    """Return the headline's table, cut down to what is essential."""
    sections = sorted(contents.leading, key=lambda section: not section.findings)
    tables = (table for section in sections for table in section.tables if table.rows)
    if (table := next(tables, None) or _latest(contents)) is None:
        return None
    rows, left_out = list(range(len(table.rows))), table.left_out and "The full report has more."
    if len(rows) > _MOST_ROWS + 2:
        rows = sorted({*rows[:_MOST_ROWS], *sorted(table.focus)[:2]})
        left_out = f"Shown are the first {_MOST_ROWS} rows. The full report has all."
    return replace(table.part(rows, table.essential), caption=table.gist, left_out=left_out)


def _latest(contents: Contents) -> Table | None:
    """Return a table of the latest figures, for a model that has only a trend to tell of."""
    context, rows = contents.context, contents.context.rows
    if rows.groups or rows.axis is None:
        return None
    rows = rows.take(rows.measure == 0)
    table = pd.DataFrame({"observed": rows.outcome}, pd.Index(rows.keys()["time"])).tail(6)
    headings = {"observed": context.labels.title(rows.name)}
    return context.table("latest", table, "The latest figures", "", headings)


def _trust(contents: Contents) -> Iterator[Block]:
    failed = bearing(contents.checks)
    if grave := [check for check in failed if check.level is Verdict.DO_NOT_USE]:
        yield Paragraph(grave_verdict(grave), "alert", "Can it be trusted?")
    elif failed:
        yield Paragraph("With care, for these reasons.", "trust", "Can it be trusted?")
    else:
        text = (
            "Yes, as far as the checks can tell: none found a fault that bears on these findings."
        )
        yield Paragraph(text, "trust", "Can it be trusted?")
    reasons = list(dict.fromkeys(check.gist or check.text for check in failed))
    if len(reasons) > _MOST_WARNINGS:
        reasons[_MOST_WARNINGS:] = ["The full report has further reasons for care."]
    if reasons:
        yield Bullets(reasons)
    if not grave:
        yield Paragraph(_READING, "quiet")
