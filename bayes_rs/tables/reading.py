"""Read a table from a file."""

import os

import pandas as pd

from bayes_rs.errors import InputError


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    try:
        return pd.read_csv(path)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}") from None
