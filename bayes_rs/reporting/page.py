"""A report as one HTML page, which needs no network."""

import base64
import hashlib
import importlib.resources

import jinja2

from bayes_rs.presentation.document import Document, Table

# A longer table than this can be sorted by its columns.
LONG_TABLE = 15


def as_page(document: Document) -> bytes:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("bayes_rs.reporting", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["base64"] = lambda contents: base64.b64encode(contents).decode()
    templates.filters["kind"] = lambda block: type(block).__name__
    script = ""
    if any(isinstance(block, Table) and len(block.rows) > LONG_TABLE for block in document.blocks):
        script = (
            importlib.resources.files("bayes_rs.reporting")
            .joinpath("sorting.js")
            .read_text("utf-8")
        )
    page = templates.get_template("report.html").render(
        document=document,
        long_table=LONG_TABLE,
        script=script,
        script_hash=hashlib.sha256(script.encode()).digest(),
    )
    return page.encode(errors="replace")
