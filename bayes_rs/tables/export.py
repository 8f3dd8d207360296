"""CSV that a spreadsheet opens as text and numbers, and never as formulas."""

import pandas as pd


def _inert(value: object) -> object:
    risky = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r\n"))
    return f"'{value}" if risky else value


def to_csv(table: pd.DataFrame) -> str:
    """
    >>> print(to_csv(pd.DataFrame({"site": ["=1+1"], "change": [-2.5]})), end="")
    site,change
    '=1+1,-2.5
    """
    safe = table.apply(
        lambda column: column if column.dtype.kind in "iufbM" else column.map(_inert)
    )
    return safe.rename(columns=_inert).to_csv(
        index=False, lineterminator="\n", float_format="%.15g"
    )
