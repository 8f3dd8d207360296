"""Run a study."""

import dataclasses
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING

from bayes_rs.arguments import checked
from bayes_rs.errors import InputError, listing
from bayes_rs.study.schema import Study, read_study

if TYPE_CHECKING:
    from bayes_rs.core.model import Model

type Location = str | os.PathLike[str]


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What a study gave."""

    folder: Path
    ok: bool
    """Whether every fit converged."""
    findings: tuple[str, ...]
    concerns: tuple[str, ...]
    """That the data are simulated, the checks that bear on a finding, and what was left out."""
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
    from bayes_rs.questions.requests import run_all  # which is slow to import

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
    models = _models(study)

    from bayes_rs.core.findings import Topic
    from bayes_rs.io.writing import fingerprint, sole_use_of
    from bayes_rs.reporting.contents import SIMULATED, least_effective_draws
    from bayes_rs.reporting.layouts import document_of
    from bayes_rs.study.folder import ResultsFolder, possible_files
    from bayes_rs.study.plan import checked_chapters
    from bayes_rs.wording import chances_from

    named = (path.parent / text for text in _texts(study.model_dump()))
    inputs = {fingerprint(file) for file in (path, data, *named) if file and os.path.isfile(file)}
    folder = ResultsFolder(out.expanduser(), study.formats, inputs, overwrite)
    folder.check()
    plans = checked_chapters(study, models, path.parent, data, download, progress, executor)
    with sole_use_of(folder.path):
        folder.check(name for plan in plans for name in possible_files(plan.setup, plan.chapter))
        chapters = {plan.chapter: plan.run(folder) for plan in plans}
        with chances_from(least_effective_draws(chapters)):
            findings = tuple(text for contents in chapters.values() for text in contents.findings)
            titled = {x.context.labels.name(name): x for name, x in chapters.items()}
            titled = titled if len(titled) == len(chapters) else chapters
            left = folder.write(chapters, document_of(titled, study.title, study.length == "brief"))
    concerns = [
        f"{check.name}{name and f' ({name})'}: {check.in_full}"
        for name, contents in chapters.items()
        for check in contents.checks
        if not check.passed and (check.topic is not Topic.NONE or check.name == "Data")
    ]
    if any(contents.context.provenance.simulated for contents in chapters.values()):
        concerns.insert(0, f"{SIMULATED.lead} {SIMULATED.text}")
    if left:
        concerns.append(f"Other files: {listing(left, 30)} in {out} did not come from this run.")
    ok = all(
        contents.convergence.passed and all(result.converged for result in contents.context.given)
        for contents in chapters.values()
    )
    return Outcome(out, ok, findings, tuple(concerns), folder.reports)


def check_study(path: Path, data: Path | None = None, download: bool = False) -> str:
    """Do all that `run_study` does before it samples, and return what it would fit, in words."""
    study = read_study(path)
    models = _models(study)

    from bayes_rs.study.plan import checked_chapters

    plans = checked_chapters(study, models, path.parent, data, download)
    described = [x.setup.model.describe(x.setup.table) for x in plans if x.needs_a_fit]
    asked = f" It asks for: {listing(study.requests, 20)}." if study.requests else ""
    return "\n\n".join([*described, f"{path.name} is ready to run.{asked}"])


def _models(study: Study) -> dict[str, "Model"]:
    """Return the study's models by their outcomes, or its only one under an empty name."""
    from bayes_rs.models import from_dict
    from bayes_rs.tables.names import slug

    models = [from_dict(keys) for keys in study.models]
    if len(models) == 1:
        return {"": models[0]}
    if len({slug(model.outcomes[0]) for model in models}) < len(models):
        raise InputError(
            "Each formula of a study must have an outcome of its own. To compare models of one "
            "outcome, see [robustness]."
        )
    return {model.outcomes[0]: model for model in models}


def _texts(value: object) -> Iterator[str]:
    """Yield every text in a study's tables, as any may name a file that it reads."""
    if isinstance(value, str):
        yield value
    for inner in value.values() if isinstance(value, dict) else ():
        yield from _texts(inner)
