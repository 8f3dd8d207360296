"""The table that a study's `[data]` describes."""

from pathlib import Path
from typing import Any

import pandas as pd

from bayes_rs.errors import InputError
from bayes_rs.study.schema import Data, File, Source
from bayes_rs.tables.crashes import count_crashes
from bayes_rs.tables.datasets import load_dataset
from bayes_rs.tables.panel import read_panel
from bayes_rs.tables.reading import read_table
from bayes_rs.tables.reading.download import Download, fetch, is_address
from bayes_rs.tables.reading.filters import chosen_rows
from bayes_rs.tables.validation import read_rows


def _location(source: File, folder: Path, download: bool) -> Path | Download:
    if (source.file is None) == (source.url is None):
        raise InputError("A source needs either `file` or `url`.")
    if is_address(source.file):
        raise InputError(f"{source.file} is an address: give it as `url`, not `file`.")
    return folder / str(source.file) if source.url is None else fetch(source.url, online=download)


def _options(source: File, section: type[File]) -> dict[str, Any]:
    return {key: getattr(source, key) for key in section.model_fields if key not in ("file", "url")}


def study_table(
    data: Data, folder: Path, time: str | None, override: Path | None, download: bool = False
) -> pd.DataFrame:
    """Files are relative to the study's folder. `override` takes the place of its source."""
    given = (data.dataset, data.file, data.url, data.sources)
    if override is None and sum(source is not None for source in given) != 1:
        raise InputError(
            "[data] needs one of `dataset`, `file`, `url` and `sources`; or give --data FILE."
        )
    if override is None and data.sources is not None:
        sources = {
            name: _options(source, Source) | {"file": _location(source, folder, download)}
            for name, source in data.sources.items()
        }
        table = read_panel(sources, countries=data.countries)
    elif override is None and data.dataset is not None:
        table = load_dataset(data.dataset)
        table = table[chosen_rows(table, data.filter or {}, [])]
    else:
        table = read_table(override or _location(data, folder, download), **_options(data, File))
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
