"""The folder of results that a study writes."""

import contextlib
import datetime as dt
import hashlib
import json
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bayes_rs.core import storage
from bayes_rs.core.family import columns_of, group_column
from bayes_rs.core.findings import Topic
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.errors import DataWarning, InputError, warn
from bayes_rs.io.writing import Destination, fingerprint, is_our_report, is_sealed, to_csv
from bayes_rs.presentation.context import flat
from bayes_rs.presentation.document import Document
from bayes_rs.questions.areas.words import as_geojson
from bayes_rs.questions.requests import Setup
from bayes_rs.questions.roads.screening import Screening
from bayes_rs.reporting.contents import Contents
from bayes_rs.reporting.writing import rendered
from bayes_rs.tables.names import slug

_RECORD = "diagnostics.json"
_REPORT_ENDINGS = (".html", ".docx", ".xlsx")

# The tables that each analysis may write. {} stands for a column or an outcome of the model.
_TABLES = {
    "any model": "summary residual_tests prior_sensitivity effects effects_by_outcome",
    "series": "current_trend breaks latest_figures",
    "panel": "effects_by_group ranking standing progress standing_by_{} progress_by_{} "
    "subtotals_by_{} latest_figures_by_group hierarchy shrinkage",
    "sites": "heterogeneity goodness_of_fit screening effects_by_group",
    "forecast": "forecast forecast_{} forecast_by_{} peak uncertainty_shares",
    "target": "target target_by_{} forecast forecast_{} forecast_by_{} peak uncertainty_shares",
    "backtest": "backtest backtest_by_horizon site_backtest",
    "appraise": "appraisal",
    "before_after": "modification_factors sites",
    "monitor": "monitor year_end year_end_by_group",
    "explain": "explanation explanation_by_group explanation_by_route explanation_by_{}",
    "plan": "plan plans",
}


def _file_name(name: str, chapter: str, ending: str) -> str:
    """Return such as target.csv, or in a study of several outcomes deaths_target.csv."""
    return f"{slug(f'{chapter} {name}'.strip())}.{ending}"


def possible_files(setup: Setup, chapter: str) -> set[str]:
    """Return the names of a chapter's fit, and of the CSV files that it may turn out to have."""
    model = setup.model
    analyses = ["any model", "series" if model.is_series else "sites", *setup.requests]
    if model.is_series and group_column(model):
        analyses.append("panel")
    subjects = ["risk", *columns_of(model)]
    subjects += [part.rows(setup.table).name for part in model.parts.values()]
    others = {_file_name("fit", chapter, "nc")}
    if model.shapes_in(setup.table) is not None:
        others.add(_file_name("screening", chapter, "geojson"))
    return others | {
        _file_name(name.replace("{}", subject), chapter, "csv")
        for analysis in analyses
        for name in _TABLES.get(analysis, analysis).split()
        for subject in subjects
    }


@dataclass(frozen=True)
class ResultsFolder:
    """A run's folder. A CSV has no room for a seal, so diagnostics.json holds their checksums."""

    path: Path
    formats: Sequence[str]
    inputs: Collection[str]
    """The fingerprints of the files that the study reads."""
    overwrite: bool

    @property
    def reports(self) -> tuple[Path, ...]:
        return tuple(self.path / f"report.{ending}" for ending in self.formats)

    def check(self, files: Iterable[str] = ()) -> None:
        """Refuse a run that could not write its reports or those files."""
        for name in (_RECORD, *(path.name for path in self.reports), *sorted(files)):
            self._destination(name).check()

    def save(self, fit: Fit, keep: Collection[str], chapter: str) -> None:
        """Save the fit: under another name, if its own was taken while it was being sampled."""
        destination = self._destination(_file_name("fit", chapter, "nc"))
        try:
            storage.save(inference_of(fit), destination, keep)
        except InputError as error:
            other = self.path / f"{destination.path.stem}-{dt.datetime.now():%Y%m%d-%H%M%S}.nc"
            storage.save(inference_of(fit), replace(destination, path=other), keep)
            warn(f"{error} This fit is saved as {other.name}.", DataWarning)

    def write(self, chapters: Mapping[str, Contents], document: Document) -> list[str]:
        """Write the tables and reports, and remove those of an earlier run that are out of date.

        Returns the names of any other tables, reports and fits that are in the folder.
        """
        files = {
            _file_name(name, chapter, "csv"): to_csv(flat(table.data))
            for chapter, contents in chapters.items()
            for name, table in contents.tables.items()
        }
        for chapter, contents in chapters.items():
            for result in (x for x in contents.results if isinstance(x, Screening)):
                if geojson := as_geojson(result, contents.context):
                    files[_file_name("screening", chapter, "geojson")] = geojson
        files |= {path.name: rendered(document, path) for path in self.reports}
        others = self._remove_earlier_results(but=files)
        fits = {_file_name("fit", chapter, "nc") for chapter in chapters}
        others += sorted({path.name for path in self.path.glob("*fit.nc")} - fits)
        record = _diagnostics(chapters)
        record["files"] = {name: _checksum(text) for name, text in files.items()}
        # If this run is killed halfway, the next must know both its files and the earlier ones.
        earlier = {
            name: _checksum((self.path / name).read_bytes())
            for name in files
            if (self.path / name).is_file() and self._is_recorded(self.path / name)
        }
        self._write_record(record | {"earlier_files": earlier})
        refusals = []
        for name, text in files.items():
            try:
                self._destination(name).write(text)
            except InputError as error:  # one that is open in Word does not stop the others
                refusals.append(str(error))
        if refusals:
            raise InputError(f"{' '.join(refusals)} The fit is saved, in {self.path}.")
        self._write_record(record)
        return others

    def _destination(self, name: str) -> Destination:
        tests = {".nc": storage.is_saved_fit, ".json": _is_record, ".csv": self._is_recorded}
        tests[".geojson"] = self._is_recorded
        is_ours = tests.get(Path(name).suffix, self._is_our_report)
        return Destination(self.path / name, is_ours, self.inputs, self.overwrite)

    def _is_our_report(self, path: Path) -> bool:
        """Return True for an unedited report. The record shows edits to one that has no seal."""
        if path.name in _read_record(self.path / _RECORD).get("files", {}):
            return self._is_recorded(path) or is_sealed(path)
        return is_our_report(path)

    def _is_recorded(self, path: Path) -> bool:
        record = _read_record(self.path / _RECORD)
        recorded = {record.get(key, {}).get(path.name) for key in ("files", "earlier_files")}
        return recorded != {None} and _checksum(path.read_bytes()) in recorded

    def _remove_earlier_results(self, but: Collection[str]) -> list[str]:
        left = []
        for path in sorted(self.path.iterdir()):
            is_result = path.suffix in (".csv", ".geojson", *_REPORT_ENDINGS) and path.is_file()
            if not is_result or path.name in but or fingerprint(path) in self.inputs:
                continue
            with contextlib.suppress(PermissionError):  # it is open in another program
                if self._is_recorded(path):
                    path.unlink()
                    continue
            left.append(path.name)
        return left

    def _write_record(self, record: dict[str, Any]) -> None:
        self._destination(_RECORD).write(json.dumps(record, indent=2).encode())


def _read_record(path: Path) -> dict[str, Any]:
    """Return what an earlier run recorded: nothing, if there is no file or it is someone else's."""
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    is_ours = isinstance(record, dict) and {"ok", "max_r_hat", "min_ess", "checks"} <= set(record)
    return record if is_ours else {}


def _is_record(path: Path) -> bool:
    return bool(_read_record(path))


def _checksum(contents: bytes) -> str:
    return hashlib.sha256(contents).hexdigest()


def _diagnostics(chapters: Mapping[str, Contents]) -> dict[str, Any]:
    """Return the diagnosis of the least converged fit, and every chapter's checks."""
    fits = (contents.context.fit for contents in chapters.values())
    fit = min(fits, key=lambda fit: (fit.diagnose().ok, fit.diagnose().min_ess))
    diagnosis = fit.diagnose()
    checks = [
        {key: getattr(check, key) for key in ("name", "level", "text", "affects", "advice")}
        | {"aside": check.topic is Topic.NONE, "passed": check.passed}
        | ({"outcome": chapter} if chapter else {})
        for chapter, contents in chapters.items()
        for check in contents.checks
    ]
    return {
        "ok": diagnosis.ok,
        "max_r_hat": diagnosis.max_r_hat if math.isfinite(diagnosis.max_r_hat) else None,
        "min_ess": diagnosis.min_ess,
        "divergences": diagnosis.divergences,
        "advice": diagnosis.advice,
        "seed": fit.seed,
        "checks": checks,
    }
