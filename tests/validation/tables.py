"""The tests that check the figures of docs/ also write them to results/validation/."""

import numpy as np

from tests.helpers import ROOT, outside_table

FOLDER = ROOT / "results" / "validation"
QUICK = {"seed": 1, "progress": False}


def add_row(table, *cells):
    FOLDER.mkdir(parents=True, exist_ok=True)
    texts = (
        f"{cell:.3g}" if isinstance(cell, float | np.floating) else str(cell) for cell in cells
    )
    with (FOLDER / f"{table}.md").open("a", encoding="utf-8") as file:
        print(f"| {' | '.join(texts)} |", file=file)


def europe(query="year > 0"):
    return outside_table("europe_annual.csv").query(query)


def fourteen(last=1994):
    """The countries of Yannis et al. (2011) that the table covers, and Poland."""
    return europe(f"year <= {last} and country not in ['DEU', 'LUX', 'NOR']")
