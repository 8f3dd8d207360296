"""A table as text: CSV that a spreadsheet never runs as formulas, and a short preview."""

import pandas as pd


def _inert(value: object) -> object:
    risky = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r\n"))
    return f"'{value}" if risky else value


def to_csv(table: pd.DataFrame) -> bytes:
    """Return a table as UTF-8, with the byte-order mark by which Excel knows that encoding.

    >>> table = pd.DataFrame({"site": ["=1+1"], "change": [-2.5]})
    >>> print(to_csv(table).decode("utf-8-sig"), end="")
    site,change
    '=1+1,-2.5
    """
    safe = table.apply(
        lambda column: column if column.dtype.kind in "iufbM" else column.map(_inert)
    )
    text = safe.rename(columns=_inert).to_csv(
        index=False, lineterminator="\n", float_format="%.15g"
    )
    return text.encode("utf-8-sig", errors="replace")


def preview(table: pd.DataFrame) -> str:
    """Return a table's first and last rows, its size, and each column's type."""
    kinds = {
        "i": "whole numbers",
        "u": "whole numbers",
        "f": "numbers",
        "M": "dates",
        "b": "true or false",
    }
    columns = pd.DataFrame(
        {
            "type": [kinds.get(kind.kind, "text") for kind in table.dtypes],
            "missing": table.isna().sum(),
        }
    )
    rows = table.to_string(
        index=False,
        max_rows=12,
        min_rows=10,
        max_colwidth=40,
        na_rep="",
        float_format="{:.10g}".format,
    )
    size = f"{len(table):,} rows and {table.shape[1]:,} columns."
    return "\n\n".join([rows, size, columns.to_string()])
