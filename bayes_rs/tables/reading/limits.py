"""How large a file may be. Each limit is checked before the work is done."""

from bayes_rs.errors import InputError

LIMITS = {
    "bytes": 2_000_000_000,
    "bytes when unpacked": 2_000_000_000,
    "rows": 50_000_000,
    "columns": 5_000,
    "cells": 50_000_000,
}
# Reading takes about this many times a table's own size in memory.
_EXPANSION = 5
_ALWAYS_FREE = 250_000_000


def check(what: str, size: int) -> None:
    if size > LIMITS[what]:
        raise InputError(
            f"it has more than the limit of {LIMITS[what]:,} {what}. Save only the part you need."
        )


def check_size(what: str, size: int) -> None:
    """Against the limit on bytes, and against the memory that is free."""
    check(what, size)
    if _EXPANSION * size < _ALWAYS_FREE:
        return

    import psutil

    if _EXPANSION * size > (free := psutil.virtual_memory().available):
        raise InputError(
            f"its {size:,} {what} need about {_EXPANSION * size / 1e9:.1f} GB of memory, and "
            f"{free / 1e9:.1f} GB are free. Close other programs, or save only the part you need."
        )


def check_shape(rows: int, columns: int, size: int = 0) -> None:
    """A file of that `size` in bytes may hold as many cells, as each has its delimiter."""
    check("rows", rows)
    check("columns", columns)
    if rows * columns > size:
        check("cells", rows * columns)
