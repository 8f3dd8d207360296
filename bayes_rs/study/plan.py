"""A study with its model and table, checked in full before anything is sampled."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path

from bayes_rs.analysis.contract import Setup
from bayes_rs.analysis.forecasts import horizon_of
from bayes_rs.core.family import group_column, read, time_column
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.model import Model
from bayes_rs.reporting.contents import Contents
from bayes_rs.reporting.naming import labels_for, warn_of_unused
from bayes_rs.sampling.settings import Settings
from bayes_rs.study.data import study_table
from bayes_rs.study.folder import ResultsFolder
from bayes_rs.study.schema import Study
from bayes_rs.tables.columns import column_names
from bayes_rs.tables.names import COLUMN_LIKENESSES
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

    def run(self, folder: ResultsFolder) -> Contents:
        """The fit is saved as soon as there is one, so that no later failure can lose it."""
        study, setup = self.study, self.setup
        if self.needs_a_fit:
            self._save(setup.fit, folder)
        results = [result for request in study.requests.values() for result in request.run(setup)]
        fit = setup.fit if self.needs_a_fit else Fit(results[0].own_fit)
        if not self.needs_a_fit:
            self._save(fit, folder)
        labels = labels_for(
            fit.model, setup.table, inference_of(fit).rows, study.labels, study.focus
        )
        return Contents.of(fit, results, labels)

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
        folder.save(fit, keep)
