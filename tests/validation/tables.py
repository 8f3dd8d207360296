"""The tests that check the figures of docs/ also write them there, a row at a time."""

import re
import tempfile
from pathlib import Path

import numpy as np
from filelock import FileLock

from tests.helpers import ROOT, outside_table

DOCS = ROOT / "docs"
QUICK = {"seed": 1, "progress": False}
RANKINGS = {"model": "the model", "empirical_bayes": "empirical Bayes", "counts": "raw counts"}


def add_row(table, key, *cells, folder=DOCS):
    """In the table that follows `<!-- table -->`, replace the row that begins with the key.

    The key is one cell, or a tuple of them. A new key's row goes last. Other rows are left as they
    are, so one family's validation rewrites only its own.
    """
    keys = list(key) if isinstance(key, tuple) else [key]
    place = re.compile(rf"(?m)^<!-- {table} -->\n\n((?:\|.*\n)+)")
    with FileLock(Path(tempfile.gettempdir(), "bayes_rs_docs.lock")):  # the workers share pages
        (page,) = (own for own in folder.glob("*.md") if place.search(own.read_text("utf-8")))
        text = page.read_text("utf-8")
        found = place.search(text)
        header, rule, *rows = found[1].splitlines()
        if len(keys) + len(cells) != rule.count("|") - 1:
            raise ValueError(f"This row does not have the columns of {header}")
        same = (i for i, row in enumerate(rows) if row.startswith(_row(keys)))
        i = next(same, len(rows))
        rows[i : i + 1] = [_row([*keys, *cells])]
        lines = "\n".join([header, rule, *rows, ""])
        page.write_text(text[: found.start(1)] + lines + text[found.end(1) :], "utf-8")


def _row(cells):
    texts = (f"{x:.3g}" if isinstance(x, float | np.floating) else str(x) for x in cells)
    return f"| {' | '.join(texts)} |"


def europe(query="year > 0"):
    return outside_table("europe_annual.csv").query(query)


def fourteen(last=1994):
    """The countries of Yannis et al. (2011) that the table covers, and Poland."""
    return europe(f"year <= {last} and country not in ['DEU', 'LUX', 'NOR']")
