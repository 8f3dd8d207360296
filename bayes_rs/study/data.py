"""The table that a study's `[data]` describes."""

from pathlib import Path

import pandas as pd

from bayes_rs.errors import InputError
from bayes_rs.study.schema import Data, File
from bayes_rs.tables.crashes import count_crashes
from bayes_rs.tables.datasets import load_dataset
from bayes_rs.tables.panel import read_panel
from bayes_rs.tables.reading import read_table
from bayes_rs.tables.reading.table import chosen_rows
from bayes_rs.tables.validation import read_rows


def study_table(data: Data, folder: Path, time: str | None, override: Path | None) -> pd.DataFrame:
    """Files are relative to the study's folder. `override` takes the place of its source."""
    if (
        override is None
        and sum(x is not None for x in (data.dataset, data.file, data.sources)) != 1
    ):
        raise InputError(
            "[data] needs one of `dataset`, `file` and `sources`; or give --data FILE."
        )
    if override is None and data.sources is not None:
        sources = {name: dict(s) | {"file": folder / s.file} for name, s in data.sources.items()}
        table = read_panel(sources, countries=data.countries)
    elif override is None and data.dataset is not None:
        table = load_dataset(data.dataset)
        table = table[chosen_rows(table, data.filter or {}, [])]
    else:
        options = {name: getattr(data, name) for name in File.model_fields if name != "file"}
        table = read_table(override or folder / str(data.file), **options)
    if data.count:
        return count_crashes(table, **dict(data.count), start=data.start, end=data.end)
    if data.start is None and data.end is None:
        return table
    if time is None:
        raise InputError("`start` and `end` in [data] need a model with a time column.")
    rows = read_rows(table, time=time)
    first = rows.time.min() if data.start is None else rows.calendar.locate(data.start)
    last = rows.time.max() if data.end is None else rows.calendar.locate(data.end, end=True)
    return table[(rows.time >= first) & (rows.time <= last)]
