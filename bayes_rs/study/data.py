"""The table that a study's `[data]` describes."""

from pathlib import Path

import pandas as pd

from bayes_rs.errors import InputError
from bayes_rs.study.schema import Data
from bayes_rs.tables.datasets import load_dataset
from bayes_rs.tables.reading import read_table
from bayes_rs.tables.rows import read_rows


def study_table(data: Data, folder: Path, time: str | None, override: Path | None) -> pd.DataFrame:
    """Files are relative to the study's folder. `override` takes the place of its source."""
    if override is None and (data.dataset is None) == (data.file is None):
        raise InputError("[data] needs one of `dataset` and `file`, or run it with --data FILE.")
    if override is None and data.dataset is not None:
        table = load_dataset(data.dataset)
    else:
        table = read_table(override or folder / str(data.file))
    if data.start is None and data.end is None:
        return table
    if time is None:
        raise InputError("`start` and `end` in [data] need a model with a time column.")
    rows = read_rows(table, time=time)
    first = rows.time.min() if data.start is None else rows.calendar.locate(data.start)
    last = rows.time.max() if data.end is None else rows.calendar.locate(data.end, end=True)
    return table[(rows.time >= first) & (rows.time <= last)]
