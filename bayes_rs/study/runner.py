"""Run a study."""

import dataclasses
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from pathlib import Path

from bayes_rs.arguments import checked
from bayes_rs.errors import InputError, listing
from bayes_rs.questions.requests import run_all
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
    overwrite: bool = False,
) -> dict[str, Outcome | Exception]:
    r"""Run study files, each into a folder of its own name under `out`.

    A study that fails gives its exception, and does not stop the others.

    Args:
        studies: The paths of TOML files, as `bayes-rs init` prints them.
        out: The folder for the results.
        executor: Runs the studies. Its workers must see the same files.
        download: Whether a source that has a `url` may be fetched.
        overwrite: Whether to replace files that we did not write. An input is never replaced.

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
        path.stem: (
            path,
            Path(out, path.stem).expanduser().resolve(),
            None,
            False,
            None,
            download,
            overwrite,
        )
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
    overwrite: bool = False,
) -> Outcome:
    study = read_study(path)

    # Imports come in stages, so that each mistake is named before the next slow one.
    from bayes_rs.models import from_dict

    model = from_dict(study.model)

    from bayes_rs.io.writing import fingerprint, sole_use_of
    from bayes_rs.reporting.contents import SIMULATED
    from bayes_rs.reporting.writing import document_of
    from bayes_rs.study.folder import ResultsFolder, possible_tables
    from bayes_rs.study.plan import CheckedStudy
    from bayes_rs.wording import chances_from

    named = (path.parent / text for text in _texts(study.model_dump()))
    inputs = {fingerprint(file) for file in (path, data, *named) if file and os.path.isfile(file)}
    folder = ResultsFolder(out.expanduser(), study.formats, inputs, overwrite)
    folder.check()
    plan = CheckedStudy.checked(study, model, path.parent, data, download, progress, executor)
    with sole_use_of(folder.path):
        folder.check(possible_tables(plan.setup))
        contents = plan.run(folder)
        with chances_from(contents.context.fit.diagnose().min_ess):
            findings = tuple(contents.findings)
            left = folder.write(contents, document_of(contents, study.title, study.length))
    concerns = [f"{check.name}: {check.in_full}" for check in contents.checks if not check.passed]
    if contents.context.provenance.simulated:
        concerns.insert(0, f"{SIMULATED.lead} {SIMULATED.text}")
    if left:
        concerns.append(f"Other files: {listing(left, 30)} in {out} did not come from this run.")
    ok = contents.convergence.passed and all(result.converged for result in contents.context.given)
    return Outcome(out, ok, findings, tuple(concerns), folder.reports)


def check_study(path: Path, data: Path | None = None, download: bool = False) -> str:
    """Do all that `run_study` does before it samples, and return what it would fit, in words."""
    study = read_study(path)

    from bayes_rs.models import from_dict

    model = from_dict(study.model)

    from bayes_rs.study.plan import CheckedStudy

    plan = CheckedStudy.checked(study, model, path.parent, data, download)
    described = [model.describe(plan.setup.table)] if plan.needs_a_fit else []
    asked = f" It asks for: {listing(study.requests, 20)}." if study.requests else ""
    return "\n\n".join([*described, f"{path.name} is ready to run.{asked}"])


def _texts(value: object) -> Iterator[str]:
    """Yield every text in a study's tables, as any may name a file that it reads."""
    if isinstance(value, str):
        yield value
    for inner in value.values() if isinstance(value, dict) else ():
        yield from _texts(inner)
