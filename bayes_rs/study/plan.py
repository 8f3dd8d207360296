"""A study with its model and its table, checked in full before anything is sampled."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from bayes_rs.core.family import group_column, read, time_column
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.inference import Inference
from bayes_rs.core.model import Model
from bayes_rs.engine.sampling.settings import Settings
from bayes_rs.errors import DataWarning, InputError, suggest, warn
from bayes_rs.io.download import Download, is_address, without_secrets
from bayes_rs.io.panel import read_panel
from bayes_rs.io.read_table import load_dataset, read_table
from bayes_rs.io.totals import chosen_rows
from bayes_rs.presentation.labels import labels_for, warn_of_unused
from bayes_rs.questions.forecasts.outlook import horizon_of
from bayes_rs.questions.requests import Setup
from bayes_rs.reporting.contents import Contents
from bayes_rs.study.folder import ResultsFolder
from bayes_rs.study.schema import Data, File, Inventory, Shapes, SourceKeys, Study
from bayes_rs.tables.columns import as_names, column_names, find_column, row_locator, unified
from bayes_rs.tables.names import COLUMN_LIKENESSES, match_names
from bayes_rs.tables.placing import lacks_traffic, place_crashes
from bayes_rs.tables.provenance import LABELS, LEFT_OUT
from bayes_rs.tables.records import count_crashes
from bayes_rs.tables.shapes import geometry_columns, shapes_named
from bayes_rs.tables.validation import read_rows

# The table that a study's `[data]` describes.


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
    """Read the table of a study's `[data]`. `override` takes the place of its source."""
    table = _whole_table(data, folder, time, override, download)
    group = group or ("country" if data.sources else None)
    if data.shapes and not _are_for_placing(data.shapes, table):
        table = _with_shapes(table, _source(data.shapes, folder, download), data.shapes.on or group)
    return _without(table, data.leave_out, group) if data.leave_out else table


def _source(source: Inventory | Shapes, folder: Path, download: bool) -> pd.DataFrame:
    if source.dataset is not None:
        return load_dataset(source.dataset)
    return read_table(_location(source, folder, download), **_options(source, File))


def _are_for_placing(shapes: Shapes, table: pd.DataFrame) -> bool:
    """Return True if the table's rows are, or were, crashes with coordinates."""
    return bool(shapes.at or (geometry_columns(table) and not shapes.on))


def _with_shapes(
    table: pd.DataFrame, shapes: pd.DataFrame, on: str | Sequence[str] | None
) -> pd.DataFrame:
    """Return the table with each row's shape, by the column that names most of the shapes."""
    if not on:
        raise InputError("[data.shapes] needs the crashes' `at`, or the column to join `on`.")
    each, errors = [], []
    for name in np.atleast_1d(on).tolist():
        try:
            each.append(shapes_named(find_column(table, name), shapes))
        except InputError as error:
            errors.append(error)
    if not each:
        raise errors[0]
    geometry = max(each, key=lambda x: x.to_wkb().nunique())
    if (lacking := geometry.isna().to_numpy()).any():
        warn(f"[data.shapes] has no shape for {row_locator(table)(lacking)}.", DataWarning)
    return table.assign(geometry=geometry.array)


def _without(
    table: pd.DataFrame, reasons: Mapping[str, str], group: str | Sequence[str] | None
) -> pd.DataFrame:
    """Return the table without the groups, or values of a column of groups, that are named."""
    if not group:
        raise InputError("`leave_out` in [data] names groups, and this model has no `group`.")
    columns = [
        unified(as_names(find_column(table, name))) for name in np.atleast_1d(group).tolist()
    ]
    columns += [np.array([" / ".join(map(str, parts)) for parts in zip(*columns, strict=True)])]
    names = list(dict.fromkeys(str(name) for column in columns for name in column))
    matches = match_names(list(reasons), names, "group")
    for name in (name for name in reasons if name not in matches):
        warn(
            f"`leave_out` names {name!r}, which is not a group. {suggest(name, names)}", DataWarning
        )
    gone = np.any([np.isin(column, list(matches.values())) for column in columns], axis=0)
    table = table[~gone]
    table.attrs[LEFT_OUT] = {group_name: reasons[name] for name, group_name in matches.items()}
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
            name: _options(source, SourceKeys) | {"file": _location(source, folder, download)}
            for name, source in data.sources.items()
        }
        table = read_panel(sources, countries=data.countries)
    elif override is None and data.dataset is not None:
        table = load_dataset(data.dataset)
        table = table[chosen_rows(table, data.filter or {}, [])]
    else:
        table = read_table(override or _location(data, folder, download), **_options(data, File))
    if data.shapes and _are_for_placing(data.shapes, table):
        if data.count or data.inventory:
            raise InputError("Crashes that are placed on shapes need no `count` or `inventory`.")
        arguments = data.shapes.model_dump(exclude={*File.model_fields, "dataset", "on"})
        table = place_crashes(table, _source(data.shapes, folder, download), **arguments)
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
    """Place the crashes, and drop the rows with no traffic count, which no model could use."""
    inventory = _source(roads, folder, download)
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


@dataclass(frozen=True, eq=False)
class CheckedStudy:
    """A study of one outcome, or one chapter of a study of several."""

    study: Study
    setup: Setup
    chapter: str = ""
    """The outcome's name, where the study has others."""

    @classmethod
    def checked(cls, study: Study, setup: Setup, chapter: str) -> CheckedStudy:
        plan, model, table = cls(study, setup, chapter), setup.model, setup.table
        if plan.needs_a_fit:
            model.describe(table)
        rows = setup.rows if plan.needs_a_fit else read(model, table)
        labels_for(model, table, rows, study.labels, study.focus)
        if study.labels:
            table.attrs[LABELS] = study.labels
        for request in setup.requests.values():
            request.check(setup)
        return plan

    @property
    def needs_a_fit(self) -> bool:
        """Return True unless every request makes a fit of its own."""
        requests = self.study.requests.values()
        return not (requests and all(request.fits_by_itself for request in requests))

    @property
    def horizon(self) -> int:
        return horizon_of(self.setup)

    def run(self, folder: ResultsFolder) -> Contents:
        """Run the study. Its fit is saved at once, so that no later failure can lose it."""
        study, setup = self.study, self.setup
        if self.needs_a_fit:
            self._save(setup.fit, folder)
        results = [result for request in setup.requests.values() for result in request.run(setup)]
        fit = setup.fit if self.needs_a_fit else Fit(cast(Inference, results[0].internal_fit))
        if not self.needs_a_fit:
            self._save(fit, folder)
        labels = labels_for(
            fit.model, setup.table, inference_of(fit).rows, study.labels, study.focus
        )
        return Contents.from_fit(fit, results, labels, bool(self.chapter))

    def _save(self, fit: Fit, folder: ResultsFolder) -> None:
        """Save it with the columns that the study's analyses and labels name."""
        requests = self.study.requests.values()
        texts = [text for request in requests for text in request.columns(self.setup)]
        names = column_names(fit.data)
        keep = [
            name
            for name in names
            for text in (*texts, *self.study.labels)
            if text == name
            or (text not in names and any(alike(text, name) for alike in COLUMN_LIKENESSES))
        ]
        folder.save(fit, keep, self.chapter)


def checked_chapters(
    study: Study,
    models: Mapping[str, Model],
    folder: Path,
    data: Path | None,
    download: bool = False,
    progress: bool = False,
    executor: Executor | None = None,
) -> list[CheckedStudy]:
    """Read the study's table, and check all that is asked of each model, by its chapter's name."""
    first = next(iter(models.values()))
    table = study_table(study.data, folder, time_column(first), data, download, group_column(first))
    settings = Settings.checked(**dict(study.sampling), progress=progress)
    outcomes, chapters = [model.outcomes[0] for model in models.values()], []
    for (name, model), keys in zip(models.items(), study.models, strict=True):
        requests = {
            key: request.for_outcome(model.outcomes[0], outcomes)
            for key, request in study.requests.items()
        }
        setup = Setup(model, table, settings, requests, keys, folder, executor)
        chapters.append(CheckedStudy.checked(study, setup, name))
    if chapters[0].needs_a_fit:
        warn_of_unused(study.labels, *((model, table) for model in models.values()))
    return chapters
