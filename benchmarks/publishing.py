"""Write a measured table into docs/benchmarks.md, between the comments that bear its name."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"


def publish(name: str, rows: Iterable[Mapping[str, str]]) -> None:
    rows = list(rows)
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    print(table)
    place = re.compile(rf"(?s)(<!-- {name} -->).*?(<!-- end -->)")
    text, count = place.subn(
        lambda own: f"{own[1]}\n\n{table}\n\n{own[2]}", PAGE.read_text("utf-8")
    )
    if count != 1:
        raise ValueError(f"{PAGE.name} has {count} places for the table {name!r}.")
    PAGE.write_text(text, "utf-8")
