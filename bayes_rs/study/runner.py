"""Run a study."""

import dataclasses
import os
import re
import warnings
from concurrent.futures import Executor
from pathlib import Path

from bayes_rs.errors import DataWarning, InputError
from bayes_rs.study.schema import read_study

type Location = str | os.PathLike[str]


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What a study gave."""

    folder: Path
    ok: bool
    """Whether every fit converged."""
    findings: tuple[str, ...]
    concerns: tuple[str, ...]
    """The checks that did not pass."""


def run_study(
    path: Path,
    out: Path,
    data: Path | None = None,
    progress: bool = True,
    executor: Executor | None = None,
) -> Outcome:
    study = read_study(path)

    # Imports come in stages, so that each mistake is named before the next slow one.
    from bayes_rs.models import from_dict

    model = from_dict(study.model)

    from bayes_rs.core.scenario import future_rows
    from bayes_rs.study.data import study_table
    from bayes_rs.tables.reading import read_table

    table = study_table(study.data, path.parent, model.time_column, data)
    description = model.describe(table)
    scenario = study.forecast.scenario if study.forecast else None
    if isinstance(scenario, str):
        scenario = read_table(path.parent / scenario)
    if study.forecast:
        future_rows(model, model.rows(table), study.forecast.horizon, scenario)
    _require_writable(out)

    from bayes_rs.analysis.backtesting import backtest, origin_counts
    from bayes_rs.analysis.effects import categorise
    from bayes_rs.analysis.results import Results
    from bayes_rs.core.sampling import Settings
    from bayes_rs.reporting.folder import write_folder

    if study.categories:
        categorise(re.findall(r"beta\[(.+?)\] \*", description), study.categories)
    if study.backtest:
        origin_counts(model, model.rows(table), study.backtest.origins, study.backtest.horizon)
    settings = Settings.checked(**dict(study.sampling), progress=progress)
    fit = model.sample(table, settings)
    fit.save(out / "fit.nc")
    for note in fit.notes:
        warnings.warn(note, DataWarning, stacklevel=1)
    forecast = fit.forecast(study.forecast.horizon, scenario) if study.forecast else None
    tested = None
    if study.backtest:
        options = dict(study.backtest) | dict(study.sampling) | {"seed": fit.seed}
        tested = backtest(model, table, **options, progress=progress, executor=executor)
    results = Results(fit, forecast, tested, study.categories)
    write_folder(results, out, study.title)
    concerns = tuple(f"{c.name}: {c.text}" for c in results.checks if not c.passed)
    return Outcome(out, fit.diagnose().ok, tuple(results.findings), concerns)


def _require_writable(folder: Path) -> None:
    existing = next(place for place in (folder, *folder.resolve().parents) if place.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"Cannot write results in {folder}: {existing} is not a writable folder.")
