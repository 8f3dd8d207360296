"""Write a measured table into docs/benchmarks.md, between the comments that bear its name."""

import re
from collections.abc import Iterable
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"

type Row = dict[str, str]


def markdown(rows: list[Row]) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def publish(name: str, measured: Iterable[Row]) -> None:
    """A table with no rows, as for want of the outside data, leaves the page as it is."""
    if not (rows := list(measured)):
        print(f"The table {name!r} was not measured.")
        return
    table = markdown(rows)
    print(table, end="\n\n", flush=True)
    place = re.compile(rf"(?s)(<!-- {name} -->).*?(<!-- end -->)")
    text, count = place.subn(
        lambda own: f"{own[1]}\n\n{table}\n\n{own[2]}", PAGE.read_text("utf-8")
    )
    if count != 1:
        raise ValueError(f"{PAGE.name} has {count} places for the table {name!r}.")
    PAGE.write_text(text, "utf-8")
