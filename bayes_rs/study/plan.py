"""A study with its model and table, checked in full before anything is sampled."""

from __future__ import annotations

import datetime as dt
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path

from bayes_rs.analysis.contract import Setup
from bayes_rs.analysis.forecasts import horizon_of
from bayes_rs.core.family import group_column, read, time_column
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.model import Model
from bayes_rs.errors import DataWarning, InUse, warn
from bayes_rs.reporting.contents import Contents
from bayes_rs.reporting.naming import labels_for, warn_of_unused
from bayes_rs.sampling.settings import Settings
from bayes_rs.study.data import study_table
from bayes_rs.study.schema import Study
from bayes_rs.tables.provenance import LABELS


@dataclass(frozen=True, eq=False)
class Plan:
    study: Study
    setup: Setup

    @classmethod
    def checked(
        cls,
        study: Study,
        model: Model,
        folder: Path,
        data: Path | None,
        download: bool = False,
        progress: bool = False,
        executor: Executor | None = None,
    ) -> Plan:
        time, group = time_column(model), group_column(model)
        table = study_table(study.data, folder, time, data, download, group)
        settings = Settings.checked(**dict(study.sampling), progress=progress)
        setup = Setup(model, table, settings, study.requests, study.model, folder, executor)
        plan = cls(study, setup)
        if plan.needs_a_fit:
            model.describe(table)
            warn_of_unused(study.labels, [model], table)
        rows = setup.rows if plan.needs_a_fit else read(model, table)
        labels_for(model, table, rows, study.labels, study.focus)
        if study.labels:
            table.attrs[LABELS] = study.labels
        for request in study.requests.values():
            request.check(setup)
        return plan

    @property
    def needs_a_fit(self) -> bool:
        """Of the model to the whole table, which it does unless every request makes its own."""
        requests = self.study.requests.values()
        return not (requests and all(request.fits_by_itself for request in requests))

    @property
    def horizon(self) -> int:
        return horizon_of(self.setup)

    def run(self, saved: Path) -> Contents:
        """The fit is saved as soon as there is one, so that no later failure can lose it."""
        study, setup = self.study, self.setup
        if self.needs_a_fit:
            _save(setup.fit, saved)
        results = [result for request in study.requests.values() for result in request.run(setup)]
        fit = setup.fit if self.needs_a_fit else Fit(results[0].own_fit)
        if not self.needs_a_fit:
            _save(fit, saved)
        labels = labels_for(
            fit.model, setup.table, inference_of(fit).rows, study.labels, study.focus
        )
        return Contents.of(fit, results, labels)


def _save(fit: Fit, path: Path) -> None:
    try:
        fit.save(path)
    except InUse as error:
        other = path.with_stem(f"{path.stem}-{dt.datetime.now():%Y%m%d-%H%M%S}")
        fit.save(other)
        warn(f"{error} This fit is saved as {other.name}.", DataWarning)
