"""The `bayes-rs` command. Exit status: 0 done, 2 bad input, 3 written but not converged."""

import contextlib
import io
import sys
import textwrap
import tomllib
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import cyclopts

from bayes_rs.errors import DataWarning, InputError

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
    download: bool = False,
    overwrite: bool = False,
    show: Annotated[bool, cyclopts.Parameter(name="--list")] = False,
) -> int:
    """Run a bundled study.

    Args:
        name: Which one.
        out: The folder for the results. By default, results/NAME.
        data: A table of your own with the same columns, in place of the bundled one.
        download: Let a study fetch the sources that have a `url`.
        overwrite: Replace files that bayes-rs did not write. An input is never replaced.
        show: Name the bundled studies.
    """
    from bayes_rs.study.templates import demos, find_demo

    if not show:
        return run([find_demo(name)], data=data, out=out, download=download, overwrite=overwrite)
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
def run(
    studies: list[Path],
    /,
    *,
    data: Path | None = None,
    out: Path | None = None,
    scheduler: str | None = None,
    download: bool = False,
    overwrite: bool = False,
) -> int:
    """Run a study, and write its report, fit and tables.

    Args:
        studies: A TOML file, as `init` prints; or several, each into a folder of its own.
        data: A table to use in place of the one that the study names.
        out: The folder for the results. By default, results/STUDY.
        scheduler: The address of a Dask scheduler, to spread the studies or a backtest over.
        download: Let a study fetch the sources that have a `url`.
        overwrite: Replace files that bayes-rs did not write. An input is never replaced.
    """
    from bayes_rs.study.runner import run_studies, run_study

    if len(studies) > 1 and data is not None:
        raise InputError("--data goes with one study at a time.")
    with _executor(scheduler) as executor:
        options: dict[str, Any] = {
            "executor": executor,
            "download": download,
            "overwrite": overwrite,
        }
        if len(studies) == 1:
            folder = out or Path("results", studies[0].stem)
            return _tell(run_study(studies[0], folder, data, **options))
        outcomes = run_studies(studies, out or "results", **options)
    statuses = []
    for name, outcome in outcomes.items():
        if isinstance(outcome, Exception):
            print(f"Error in {name}: {outcome}", file=sys.stderr)
        statuses.append(BAD_INPUT if isinstance(outcome, Exception) else _tell(outcome))
    return BAD_INPUT if BAD_INPUT in statuses else max(statuses)


@app.command
def check(study: Path, /, *, data: Path | None = None, download: bool = False) -> int:
    """Check a study and its data, and show the model as it would be fitted. Nothing is sampled.

    Args:
        study: A TOML file, as `init` prints.
        data: A table to use in place of the one that the study names.
        download: Let the study fetch the sources that have a `url`.
    """
    from bayes_rs.study.runner import check_study

    print(check_study(study, data, download))
    return DONE


@contextlib.contextmanager
def _executor(scheduler: str | None) -> Iterator[Executor | None]:
    if scheduler is None:
        yield None
        return
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--scheduler needs Dask: install bayes_rs with its [dask] extra."
        ) from None
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from None
    with client:
        yield client.get_executor()


@app.command
def report(
    fit: Path,
    /,
    *,
    out: Path | None = None,
    format: list[Literal["html", "docx", "xlsx"]] | None = None,
    focus: str | None = None,
    length: Literal["full", "brief"] = "full",
    overwrite: bool = False,
) -> int:
    """Write the report of a saved fit, with the labels of the study that made it.

    Args:
        fit: A file that `run` or `fit.save` wrote.
        out: The file to write, whose ending chooses the format. By default, beside the fit.
        format: In place of that ending. Repeat it for several.
        focus: The group to lead with, and to highlight.
        length: A brief is two pages, for someone who decides.
        overwrite: Replace files that bayes-rs did not write. An input is never replaced.
    """
    from bayes_rs.models import load

    loaded, first = load(fit), out or fit.with_suffix(".html")
    paths = [first.with_suffix(f".{ending}") for ending in format or ()] or [first]

    from bayes_rs import reporting

    for path in paths:
        written = reporting.report(loaded, path, focus=focus, length=length, overwrite=overwrite)
        print(f"Report: {written}")
    loaded.diagnose().warn()
    return DONE if loaded.diagnose().ok else NOT_CONVERGED


@app.command
def read(
    file: str,
    /,
    *,
    filter: list[str] | None = None,
    sheet: str | None = None,
    header: list[int] | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    day_first: Annotated[bool | None, cyclopts.Parameter(negative="--month-first")] = None,
    date_format: str | None = None,
    missing: Annotated[list[str] | None, cyclopts.Parameter(allow_leading_hyphen=True)] = None,
    text: list[str] | None = None,
    wide: Annotated[bool | None, cyclopts.Parameter(negative="--no-wide")] = None,
    date: list[str] | None = None,
    keep_totals: bool = False,
    csv: bool = False,
) -> int:
    """Show how a file is understood: its first and last rows, and each column's type.

    The choices that were made go to stderr.

    Args:
        file: Delimited text, a workbook, or a Parquet, Stata, SPSS, SAS or R file; or its address.
        filter: COLUMN=VALUE, to keep only those rows. Repeat it for more.
        sheet: The sheet of a workbook, or the file in a zip.
        header: The row of column names, counted from 1; 0 if there is none. Repeat it for several.
        delimiter: One character, "tab" or "whitespace".
        encoding: Such as cp1250.
        decimal: "." or ",".
        day_first: Whether 03/04/2020 is the 3rd of April.
        date_format: Such as %b-%y.
        missing: Another mark that means no value.
        text: A column to leave as it is written.
        wide: Whether columns named by periods are turned into rows.
        date: The column of dates. Or repeat it, for those of the year, the month and any day.
        keep_totals: Keep the rows that are totals of others.
        csv: Print the whole table, as CSV.
    """
    from bayes_rs.io.read_table import read_table
    from bayes_rs.io.writing import preview, to_csv

    wanted: dict[str, list[str]] = {}
    for rule in filter or ():
        column, equals, value = rule.partition("=")
        if not equals:
            raise InputError(f"Write --filter as COLUMN=VALUE, not {rule!r}.")
        wanted.setdefault(column.strip(), []).append(value)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # each is a note too
        table = read_table(
            file, filter=wanted, sheet=sheet, header=header, delimiter=delimiter, encoding=encoding,
            decimal=decimal, day_first=day_first, date_format=date_format, missing=missing or (),
            text=text or (), wide=wide, date=date or (), keep_totals=keep_totals,
        )  # fmt: skip
    print(*table.attrs["notes"], sep="\n", file=sys.stderr)
    if csv:
        sys.stdout.flush()
        sys.stdout.buffer.write(to_csv(table))
    else:
        print(preview(table))
    return DONE


def _tell(outcome: "Outcome") -> int:
    for lines, stream in ((outcome.findings, sys.stdout), (outcome.concerns, sys.stderr)):
        mark = "- " if stream is sys.stdout else "! "
        for line in lines:
            print(
                textwrap.fill(line, 100, initial_indent=mark, subsequent_indent="  "), file=stream
            )
    for path in outcome.reports:
        print(f"Report: {path}")
    return DONE if outcome.ok else NOT_CONVERGED


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):  # a legacy code page lacks most letters
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")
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
