"""The layouts of a report: in full or as a brief of two pages, and in chapters for outcomes."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import pandas as pd

from bayes_rs.core.findings import Check, Topic, Verdict
from bayes_rs.presentation.document import (
    Block,
    Bullets,
    Checks,
    Document,
    Heading,
    Paragraph,
    Picture,
    Table,
)
from bayes_rs.presentation.section import Priority, Statement
from bayes_rs.reporting import methods
from bayes_rs.reporting.contents import SIMULATED, Contents
from bayes_rs.wording import capitalised, counted, in_words

# The full report: the findings, whether to trust them, and then the detail.

READING = Paragraph(
    "A 95% interval holds the true value with probability 95%, if the model is right. An effect is "
    "an association: it is a cause only if nothing else that matters changed with it.",
    "quiet",
)


def document_of(chapters: Mapping[str, Contents], title: str | None, brief: bool) -> Document:
    """Lay out the report of one fit, or of one for each outcome under its chapter's name."""
    first, *others = chapters.values()
    outcomes = in_words(dict.fromkeys(contents.outcome for contents in chapters.values()))
    title = title or f"{capitalised(outcomes)}: {first.subject}"
    if others:
        return Document(title, list(_chapter_blocks(chapters, brief)), brief)
    blocks = brief_blocks(first) if brief else [*_findings(first), *_annex(first)]
    return Document(title, list(blocks), brief)


def _chapter_blocks(chapters: Mapping[str, Contents], brief: bool) -> Iterator[Block]:
    """Yield every chapter's headline, then the chapters, and then all their annexes."""

    def chapter(name: str, blocks: Iterable[Block]) -> Iterator[Block]:
        yield Heading(capitalised(name))
        yield from (x._replace(level=2) if isinstance(x, Heading) else x for x in blocks)

    if not brief:
        yield from dict.fromkeys(
            alert for x in chapters.values() for alert in x.alerts() if alert is SIMULATED
        )
        yield Heading("In short")
        for contents in chapters.values():
            yield Bullets(list(_in_short(contents)))
    for name, contents in chapters.items():
        yield from chapter(name, brief_blocks(contents) if brief else _findings(contents))
    for name, contents in () if brief else chapters.items():
        yield from chapter(f"Annex: {name}", _annex(contents))


def _in_short(contents: Contents) -> Iterator[str]:
    """Yield a chapter's headline and that of its outlook, with any doubt about them."""
    with_findings = [section for section in contents.sections if section.findings]
    ahead = [section for section in with_findings[1:] if section.topic is Topic.FORECAST]
    texts = [x.findings[0].as_headline(contents.context)[0] for x in (with_findings[0], *ahead[:1])]
    if bearing(contents.checks):
        texts[-1] += " Read this chapter's checks before quoting that."
    yield from texts


def _headline(statement: Statement, contents: Contents, brief: bool = False) -> Iterator[Paragraph]:
    headline, rest = statement.as_headline(contents.context, brief)
    yield Paragraph(headline, "headline")
    if rest:
        yield Paragraph(rest)


def _findings(contents: Contents) -> Iterator[Block]:
    (_, *others), sections, leading = contents.findings, contents.sections, contents.picture
    yield from contents.opening()
    yield from contents.alerts()
    yield Heading("Findings")
    yield from _headline(contents.statements[0], contents)
    yield trust(contents.checks)
    yield from contents.plain_tables
    if leading:
        yield leading
    if others:
        yield Bullets(others)
    yield READING
    if failed := bearing(contents.checks):
        yield Heading("The checks that bear on the findings")
        yield Checks(failed)

    yield Heading("In more detail")
    for section in sections:
        yield from (picture for picture in section.pictures if picture is not leading)
        yield from (table for table in section.tables if len(table.worded))


def _annex(contents: Contents) -> Iterator[Block]:
    sections, failed = contents.sections, bearing(contents.checks)
    sentences = (sentence for section in sections for sentence in section.methods)
    text = methods.methods(contents.context, contents.extent, sentences)
    yield Heading("Methods")
    yield Paragraph(text)
    yield from methods.references(text)
    yield Heading("Technical annex")
    yield Paragraph("These checks passed, or change none of the findings.", "quiet")
    yield Checks([check for check in contents.checks if check not in failed])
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
        minor = " The notes in the annex change no finding." if passed < len(checks) else ""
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
    context, plain_tables = contents.context, contents.plain_tables
    told = [x for x in contents.statements if x.worded(context, brief=True)]
    is_technical, (first, *rest) = not told, told or contents.statements
    others = [statement.worded(context, not is_technical) for statement in rest]
    start: list[Block] = [*contents.opening(), *contents.alerts(brief=True)]
    start += [Heading("Findings"), *_headline(first, contents, not is_technical)]
    # A plain table of groups is given whole, and takes the place of the second picture.
    has_groups = any(len(table.rows) > 1 for table in plain_tables)
    shown = contents.picture, _table(contents), None if has_groups else _second_picture(contents)
    end: list[Block] = [block for block in shown if block]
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
    yield from (*start, *plain_tables)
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
