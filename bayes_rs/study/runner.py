"""Run a study."""

import dataclasses
import os
import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from pathlib import Path

from bayes_rs.analysis.jobs import run_all
from bayes_rs.arguments import checked
from bayes_rs.errors import InputError, InUse, listing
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
    """That the data are simulated, the checks that did not pass, and what was left out."""
    reports: tuple[Path, ...] = ()


@checked
def run_studies(
    studies: Iterable[Location],
    out: Location,
    *,
    executor: Executor | None = None,
    download: bool = False,
) -> dict[str, Outcome | Exception]:
    r"""Run study files, each into a folder of its own name under `out`.

    A study that fails gives its exception, and does not stop the others.

    Args:
        studies: The paths of TOML files, as `bayes-rs init` prints them.
        out: The folder for the results.
        executor: Runs the studies. Its workers must see the same files.
        download: Whether a source that has a `url` may be fetched.

    Returns:
        For each study its exception; or its `folder`, `reports`, `ok`, `findings` and `concerns`.

    Examples:
        >>> import bayes_rs as brs
        >>> from pathlib import Path
        >>> model = 'kind = "arima", formula = "log(cars) ~ 1", time = "year"'
        >>> study = f'data.dataset = "poland_simulated"\nmodel = {{{model}}}'
        >>> _ = Path("cars.toml").write_text(study)
        >>> brs.run_studies(["cars.toml"], "results")["cars"].reports[0].name
        'report.html'
    """
    several = [studies] if isinstance(studies, str) else studies
    paths = [Path(str(study)).resolve() for study in several]
    jobs = {
        path.stem: (path, Path(out, path.stem).resolve(), None, False, None, download)
        for path in paths
    }
    if len(jobs) < len(paths):
        raise InputError("Two studies have the same file name, so their results would collide.")
    return dict(run_all(run_study, jobs, executor))


def run_study(
    path: Path,
    out: Path,
    data: Path | None = None,
    progress: bool = True,
    executor: Executor | None = None,
    download: bool = False,
) -> Outcome:
    study = read_study(path)

    # Imports come in stages, so that each mistake is named before the next slow one.
    from bayes_rs.models import from_dict

    model = from_dict(study.model)
    _require_writable(out)
    reports = tuple(out / f"report.{ending}" for ending in study.formats)
    _require_closed([out / "fit.nc", *reports])

    from bayes_rs.reporting.contents import SIMULATED
    from bayes_rs.reporting.folder import write_folder
    from bayes_rs.reporting.writing import document_of
    from bayes_rs.study.plan import Plan
    from bayes_rs.wording import chances_from

    plan = Plan.checked(study, model, path.parent, data, download, progress, executor)
    contents = plan.run(out / "fit.nc")
    inputs = [*(path.parent / text for text in _texts(study.model_dump())), *filter(None, [data])]
    with chances_from(contents.context.fit.diagnose().min_ess):
        document = document_of(contents, study.title, study.length)
        findings = tuple(contents.findings)
        try:
            left = write_folder(contents, document, out, study.formats, inputs)
        except PermissionError as error:
            raise InUse(f"{error} The fit is saved, in {out}.") from None
    concerns = [f"{check.name}: {check.in_full}" for check in contents.checks if not check.passed]
    if contents.context.provenance.simulated:
        concerns.insert(0, f"{SIMULATED.lead} {SIMULATED.text}")
    if left:
        concerns.append(f"Other files: {listing(left, 30)} in {out} did not come from this run.")
    ok = contents.convergence.passed and all(own.converged for own in contents.context.given)
    return Outcome(out, ok, findings, tuple(concerns), reports)


def check_study(path: Path, data: Path | None = None, download: bool = False) -> str:
    """All that `run_study` does before it samples. Returns what it would fit, in words."""
    study = read_study(path)

    from bayes_rs.models import from_dict

    model = from_dict(study.model)

    from bayes_rs.study.plan import Plan

    plan = Plan.checked(study, model, path.parent, data, download)
    described = [model.describe(plan.setup.table)] if plan.needs_a_fit else []
    asked = f" It asks for: {listing(study.requests, 20)}." if study.requests else ""
    return "\n\n".join([*described, f"{path.name} is ready to run.{asked}"])


def _texts(value: object) -> Iterator[str]:
    """All those of a study that end as the name of a table's file does."""
    if isinstance(value, str) and value.endswith((".csv", ".xlsx", ".html")):
        yield value
    for own in value.values() if isinstance(value, dict) else ():
        yield from _texts(own)


def _require_writable(folder: Path) -> None:
    existing = next(place for place in (folder, *folder.resolve().parents) if place.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"Cannot write results in {folder}: {existing} is not a writable folder.")


def _require_closed(paths: Iterable[Path]) -> None:
    """Windows lets no file be replaced while a program has it open."""
    for path in paths if sys.platform == "win32" else ():
        try:
            path.open("r+b").close()
        except FileNotFoundError:
            continue
        except PermissionError:
            raise InUse.of(path) from None
