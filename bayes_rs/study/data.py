"""The table that a study's `[data]` describes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.errors import DataWarning, InputError, suggest, warn
from bayes_rs.study.schema import Data, File, Inventory, Source
from bayes_rs.tables.columns import as_names, find_column, unified
from bayes_rs.tables.crashes import count_crashes
from bayes_rs.tables.datasets import load_dataset
from bayes_rs.tables.names import match_names
from bayes_rs.tables.panel import read_panel
from bayes_rs.tables.placing import lacks_traffic, place_crashes
from bayes_rs.tables.provenance import LEFT_OUT
from bayes_rs.tables.reading.download import Download, is_address, without_secrets
from bayes_rs.tables.reading.filters import chosen_rows
from bayes_rs.tables.reading.table import read_table
from bayes_rs.tables.validation import read_rows


def _location(source: File, folder: Path, download: bool) -> Path | Download:
    if (source.file is None) == (source.url is None):
        raise InputError("A source needs either `file` or `url`.")
    if is_address(source.file):
        raise InputError(
            f"{without_secrets(str(source.file))} is an address: give it as `url`, not `file`."
        )
    return folder / str(source.file) if source.url is None else Download(source.url, download)


def _options(source: File, section: type[File]) -> dict[str, Any]:
    return {key: getattr(source, key) for key in section.model_fields if key not in ("file", "url")}


def study_table(
    data: Data,
    folder: Path,
    time: str | None,
    override: Path | None,
    download: bool = False,
    group: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Files are relative to the study's folder. `override` takes the place of its source."""
    table = _whole_table(data, folder, time, override, download)
    group = group or ("country" if data.sources else None)
    return _without(table, data.leave_out, group) if data.leave_out else table


def _without(
    table: pd.DataFrame, reasons: Mapping[str, str], group: str | Sequence[str] | None
) -> pd.DataFrame:
    """Each name is a group's, or one value of a column of groups."""
    if not group:
        raise InputError("`leave_out` in [data] names groups, and this model has no `group`.")
    columns = [
        unified(as_names(find_column(table, name))) for name in np.atleast_1d(group).tolist()
    ]
    columns += [np.array([" / ".join(map(str, own)) for own in zip(*columns, strict=True)])]
    names = list(dict.fromkeys(str(name) for column in columns for name in column))
    found = match_names(list(reasons), names, "group")
    for name in (name for name in reasons if name not in found):
        warn(
            f"`leave_out` names {name!r}, which is not a group. {suggest(name, names)}", DataWarning
        )
    gone = np.any([np.isin(column, list(found.values())) for column in columns], axis=0)
    table = table[~gone]
    table.attrs[LEFT_OUT] = {own: reasons[name] for name, own in found.items()}
    return table


def _whole_table(
    data: Data, folder: Path, time: str | None, override: Path | None, download: bool
) -> pd.DataFrame:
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
    if data.inventory:
        if data.count:
            raise InputError("[data] takes `count` or `inventory`, not both.")
        table = _placed(table, data.inventory, folder, download)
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


def _placed(crashes: pd.DataFrame, roads: Inventory, folder: Path, download: bool) -> pd.DataFrame:
    """Without the rows that have no traffic count, which no model of traffic can use."""
    if roads.dataset is None:
        inventory = read_table(_location(roads, folder, download), **_options(roads, File))
    else:
        inventory = load_dataset(roads.dataset)
    arguments = roads.model_dump(exclude={*File.model_fields, "dataset"})
    table = place_crashes(crashes, inventory, **arguments)
    lacking = lacks_traffic(table)
    if lacking.empty or not (gone := lacking.all(axis=1)).any():
        return table
    note = (
        f"The study leaves out the {gone.sum():,} rows that have no traffic count, and their "
        f"{table['crashes'][gone].sum():,} crashes."
    )
    warn(note, DataWarning)
    table.attrs["notes"].append(note)
    return table[~gone]
