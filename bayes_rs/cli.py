"""The `bayes-rs` command. Exit status: 0 done, 2 bad input, 3 written but not converged."""

import sys
import textwrap
import tomllib
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import cyclopts

from bayes_rs.errors import InputError

if TYPE_CHECKING:
    from bayes_rs.study.runner import Outcome

DONE, BAD_INPUT, NOT_CONVERGED = 0, 2, 3

app = cyclopts.App(
    name="bayes-rs",
    help="Bayesian road-safety models: a table in, a report out.",
    default_parameter=cyclopts.Parameter(negative=()),
    result_action="return_value",
)


@app.command
def demo(
    name: str = "seatbelts",
    /,
    *,
    out: Path | None = None,
    data: Path | None = None,
    show: Annotated[bool, cyclopts.Parameter(name="--list")] = False,
) -> int:
    """Run a bundled study.

    Args:
        name: Which one.
        out: The folder for the results. By default, results/NAME.
        data: A table of your own with the same columns, in place of the bundled one.
        show: Name the bundled studies.
    """
    from bayes_rs.study.templates import demos, find_demo

    if not show:
        return run(find_demo(name), data=data, out=out)
    for known, path in demos().items():
        print(f"{known:<22}{tomllib.loads(path.read_text(encoding='utf-8'))['title']}")
    return DONE


@app.command
def init(kind: str, /) -> int:
    """Print a commented study file.

    Args:
        kind: A kind of model, such as state_space, or the name of a demo.
    """
    from bayes_rs.study.templates import template

    print(template(kind), end="")
    return DONE


@app.command
def run(study: Path, /, *, data: Path | None = None, out: Path | None = None) -> int:
    """Run a study, and write its report, fit and tables.

    Args:
        study: A TOML file, as `init` prints.
        data: A table to use in place of the one that the study names.
        out: The folder for the results. By default, results/STUDY.
    """
    from bayes_rs.study.runner import run_study

    return _tell(run_study(study, out or Path("results", study.stem), data))


@app.command
def report(fit: Path, /, *, out: Path | None = None) -> int:
    """Write the report of a saved fit.

    Args:
        fit: A file that `run` or `fit.save` wrote.
        out: The page to write. By default, the fit's name with .html.
    """
    from bayes_rs.models import load

    loaded, page = load(fit), out or fit.with_suffix(".html")
    if page.resolve() == fit.resolve():
        raise InputError("The report would overwrite the fit. Give --out another name.")

    from bayes_rs import reporting

    print(f"Report: {reporting.report(loaded, page)}")
    loaded.diagnose().warn()
    return DONE if loaded.diagnose().ok else NOT_CONVERGED


def _tell(outcome: "Outcome") -> int:
    for lines, stream in ((outcome.findings, sys.stdout), (outcome.concerns, sys.stderr)):
        mark = "- " if stream is sys.stdout else "! "
        for line in lines:
            print(
                textwrap.fill(line, 100, initial_indent=mark, subsequent_indent="  "), file=stream
            )
    print(f"Report: {outcome.folder / 'report.html'}")
    return DONE if outcome.ok else NOT_CONVERGED


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            return app(arguments, exit_on_error=False) or DONE
        except cyclopts.CycloptsError:  # it has printed what is wrong
            return BAD_INPUT
        except BrokenPipeError:  # as under `| head`
            return DONE
        except (InputError, OSError) as error:
            print(f"Error: {error}", file=sys.stderr)
            return BAD_INPUT
