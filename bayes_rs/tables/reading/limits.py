"""How large a file may be. Each is far above real use, and is checked before the work is done."""

from bayes_rs.errors import InputError

LIMITS = {
    "bytes": 250_000_000,
    "bytes when unpacked": 1_000_000_000,
    "rows": 5_000_000,
    "columns": 5_000,
    "cells": 50_000_000,
}


def check(what: str, size: int) -> None:
    if size > LIMITS[what]:
        raise InputError(
            f"it has more than the limit of {LIMITS[what]:,} {what}. Save only the part you need."
        )


def check_shape(rows: int, columns: int) -> None:
    check("rows", rows)
    check("columns", columns)
    check("cells", rows * columns)
