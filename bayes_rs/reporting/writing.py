"""`report`: what was asked for, checked, and written in the format that the file's name says."""

import base64
import hashlib
import html
import importlib.resources
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal
from urllib.parse import quote

import jinja2
import pandas as pd

from bayes_rs.arguments import checked
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.forecast import Forecast
from bayes_rs.core.results import Result
from bayes_rs.errors import InputError, listing
from bayes_rs.io.writing import Destination, is_our_report, sealed
from bayes_rs.presentation.document import Document, Table, without_directions
from bayes_rs.presentation.labels import Labels, labels_for, warn_of_unused
from bayes_rs.questions.areas.places import require_shapes_of_groups
from bayes_rs.questions.checks.goodness import require_named_fits
from bayes_rs.questions.countries.ranking import standing_and_progress
from bayes_rs.questions.forecasts.backtesting import Backtest
from bayes_rs.questions.forecasts.targets import Target
from bayes_rs.questions.registry import as_result
from bayes_rs.questions.requests import TableResult
from bayes_rs.questions.roads.site_backtesting import SiteBacktest
from bayes_rs.questions.roads.treatments import BeforeAfter
from bayes_rs.reporting.contents import Contents, least_effective_draws
from bayes_rs.reporting.layouts import document_of
from bayes_rs.reporting.side_by_side import SideBySide
from bayes_rs.tables.provenance import Provenance
from bayes_rs.wording import chances_from

# A longer table than this can be searched, and sorted by its columns.
LONG_TABLE = 15


def as_page(document: Document) -> bytes:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("bayes_rs.reporting", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["base64"] = lambda contents: base64.b64encode(contents).decode()
    templates.filters["kind"] = lambda block: type(block).__name__
    script = ""
    if any(isinstance(block, Table) and len(block.rows) > LONG_TABLE for block in document.blocks):
        script = (
            importlib.resources.files("bayes_rs.reporting")
            .joinpath("sorting.js")
            .read_text("utf-8")
        )
    page = templates.get_template("report.html").render(
        document=document,
        long_table=LONG_TABLE,
        script=script,
        script_hash=hashlib.sha256(script.encode()).digest(),
    )
    return without_directions(page).encode(errors="replace")


# A report's labels and its group in focus, checked against the model and its table.


type Length = Literal["full", "brief"]

_WRITTEN = ("", ".html", ".htm", ".xhtml", ".docx", ".xlsx")


class Written(Path):
    """The path of a report, which a notebook shows as a link."""

    def with_segments(self, *segments: Any) -> Any:
        return Path(*segments)

    def __repr__(self) -> str:
        return repr(Path(self))

    def _repr_html_(self) -> str:
        """Jupyter serves files by their path from the notebook's folder."""
        try:
            address = quote(Path(os.path.relpath(self)).as_posix())
        except ValueError:  # it is on another drive
            address = self.resolve().as_uri()
        return f'<a href="{address}" target="_blank">{html.escape(str(self))}</a>'


@checked
def report(
    fit: Fit | BeforeAfter | Result | Mapping[str, Fit | Result],
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    forecast: Forecast | Mapping[str, Forecast] | None = None,
    target: Target | None = None,
    rank: Mapping[str, Any] | None = None,
    robustness: pd.DataFrame | None = None,
    event_study: pd.DataFrame | None = None,
    placebo: pd.DataFrame | None = None,
    labels: Mapping[Any, str] | None = None,
    focus: str | int | None = None,
    results: Sequence[Any] | Result = (),
    length: Length = "full",
    shapes: pd.DataFrame | None = None,
    overwrite: bool = False,
) -> Path:
    """Write the findings, whether to trust them, and the detail, as one file.

    Args:
        fit: A fit; the result of `before_after` or `monitor`; or several by name. Those of
            different outcomes are chapters, and fits of one outcome are set side by side.
        path: Its ending chooses the format: .html, .docx or .xlsx.
        title: By default, one is made from the outcome and the question.
        forecast: The same as in `results`. For several fits, one by each fit's name.
        target: The same as in `results`.
        rank: The `at`, `per`, `since` and `by` that a panel's groups are compared on.
        robustness: The same as in `results`.
        event_study: The same as in `results`.
        placebo: The same as in `results`.
        labels: Words for columns, terms and groups, with any unit in brackets at the end.
        focus: The group to lead with, and to highlight; or one value of a column of groups.
        results: What any analyses returned, such as a forecast, a target (which brings its
            forecast), a ranking or placebos. One that is of other data is refused.
        length: "brief" is two pages, for someone who decides.
        shapes: A GeoDataFrame with a column of the groups' names, for maps of a ranking or a
            screening. By default, the table's own geometry.
        overwrite: Whether to replace a file that is not one of our reports, or has been edited. A
            file that the data were read from is never replaced.

    Returns:
        The file's path, which a notebook shows as a link.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
        >>> model = brs.StateSpace("fatalities ~ 1", "year")
        >>> fit = model.fit(data, seed=1)
        >>> brs.report(fit, "ohio.html", results=[fit.forecast(5)]).name
        'ohio.html'
    """
    check_format(path)
    destination = Destination(Path(path).expanduser(), is_our_report, _inputs(fit), overwrite)
    destination.check()
    given = [results] if isinstance(results, Result | pd.DataFrame) else list(results)
    given += [x for x in (robustness, event_study, placebo) if x is not None]
    if isinstance(fit, Mapping) and _are_chapters(fit):
        if isinstance(forecast, Mapping):
            given += forecast.values()
        given += [x for x in (forecast, target) if isinstance(x, Result)]
        fits = {str(name): _with_its_fit(entry) for name, entry in fit.items()}
        inferences = [inference_of(one) for one, _ in fits.values()]
        warn_of_unused(labels or (), *((x.model, x.table) for x in inferences))
        for result in given:
            fits[_chapter_of(as_result(result), fits)][1].append(result)
        chapters = {
            name: _contents(*x, labels, focus, rank, shapes, True) for name, x in fits.items()
        }
        return _write_chapters(chapters, title, length, destination)
    if isinstance(fit, Mapping):
        if target or rank is not None or length == "brief":
            raise InputError(
                "A report of fits side by side does not take `target` or `rank`, and is not brief."
            )
        several = _several(fit, forecast, given, labels, focus)
        with chances_from(least_effective_draws(several.contents)):
            return _write(several.document(title), destination)

    fit, brought = _with_its_fit(fit)
    if isinstance(forecast, Mapping):
        raise InputError("`forecast` by name goes with several fits. Give this fit's own.")
    given = [*brought, *given, *(x for x in (forecast, target) if x is not None)]
    warn_of_unused(labels or (), (fit.model, inference_of(fit).table))
    contents = _contents(fit, given, labels, focus, rank, shapes)
    return _write_chapters({"": contents}, title, length, destination)


def _with_its_fit(subject: object) -> tuple[Fit, list[Any]]:
    """Return a fit; or the fit that a result made for itself, with that result."""
    if isinstance(subject, Fit):
        return subject, []
    if (inference := as_result(subject).internal_fit) is None:
        raise InputError("Give the fit first, and then this as one of the `results`.")
    return Fit(inference), [as_result(subject)]


def _are_chapters(subjects: Mapping[str, object]) -> bool:
    """Return True for fits of different outcomes, or for results that have fits of their own."""
    fits = [_with_its_fit(subject)[0] for subject in subjects.values()]
    has_results = any(not isinstance(subject, Fit) for subject in subjects.values())
    return has_results or len({inference_of(fit).rows.name for fit in fits}) > 1


def _chapter_of(result: Result, fits: Mapping[str, tuple[Fit, list[Any]]]) -> str:
    """Return the name of the chapter whose data a result is of, and at best whose model too."""
    source, scores = result.source, {}
    for name, (fit, _) in fits.items():
        rows = inference_of(fit).rows
        scores[name] = source and (
            source.agrees_with(rows),
            source.outcome == rows.name,
            source.model == repr(fit.model),
        )
    return max(scores, key=lambda name: scores[name] or ())


def _contents(
    fit: Fit,
    given: Sequence[Any],
    labels: Mapping[Any, str] | None,
    focus: object,
    rank: Mapping[str, Any] | None,
    shapes: pd.DataFrame | None,
    is_chapter: bool = False,
) -> Contents:
    inference = inference_of(fit)
    if shapes is not None:
        require_shapes_of_groups(fit, shapes)
    if inference.extended and any(isinstance(x, Backtest | SiteBacktest) for x in given):
        raise InputError("A backtest refits the model without your additions. Leave it out.")

    # The last report's contents are kept, so that another format of it costs only its writing.
    last = inference.remember("the last report", dict[str, Any])
    asked = [*map(_identity, given), repr([labels, focus, rank, is_chapter]), id(shapes)]
    if last.get("asked") != asked:
        rankings = standing_and_progress(fit, rank) if rank is not None else []
        contents = Contents.from_fit(
            fit, [*given, *rankings], _labels(fit, labels, focus), is_chapter, shapes
        )
        last |= {"contents": contents, "asked": asked, "given": given}
    return last["contents"]


def _write_chapters(
    chapters: Mapping[str, Contents], title: str | None, length: Length, destination: Destination
) -> Path:
    with chances_from(least_effective_draws(chapters)):
        return _write(document_of(chapters, title, length == "brief"), destination)


def _identity(result: object) -> object:
    """Return what a result is known by.

    A table can be changed in place, so that is its contents.
    """
    table = result.as_table() if isinstance(result, TableResult) else result
    if isinstance(table, pd.DataFrame):
        return repr(table.attrs), table.to_csv()
    return id(result)


def _labels(fit: Fit, labels: Mapping[Any, str] | None, focus: object) -> Labels:
    inference = inference_of(fit)
    return labels_for(fit.model, inference.table, inference.rows, labels, focus)


def _several(
    fits: Mapping[str, Any],
    forecasts: Any,
    results: Sequence[Any],
    labels: Mapping[Any, str] | None,
    focus: object,
) -> SideBySide:
    require_named_fits(fits, "report")
    for name, fit in fits.items():
        if (diagnosis := fit.diagnose()).chains_disagree:
            raise InputError(f"{name!r} did not converge, so it cannot be compared. {diagnosis!r}")
    named = isinstance(forecasts, Mapping) and set(forecasts) <= set(fits)
    if forecasts is not None and not (
        named and all(isinstance(forecast, Forecast) for forecast in forecasts.values())
    ):
        raise InputError(
            f"`forecast` must map some of {listing(map(repr, fits))} to their forecasts."
        )
    if len(results) > 1 or not all(isinstance(result, Backtest) for result in results):
        raise InputError(
            "The only `results` of a report of several fits is one backtest of series."
        )
    backtest = results[0] if results else None
    for name, forecast in (forecasts or {}).items():
        forecast.for_report(inference_of(fits[name]))
    if backtest:
        backtest.for_report(inference_of(next(iter(fits.values()))))
    each = {
        str(key): Contents.from_fit(fit, (), _labels(fit, labels, focus))
        for key, fit in fits.items()
    }
    return SideBySide(each, forecasts, backtest)


def check_format(path: str | os.PathLike[str]) -> None:
    """Refuse an ending that names no format. What follows the dot in v1.2 is not an ending."""
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITTEN and re.fullmatch(r"\.[a-z][a-z\d]{0,7}", suffix):
        raise InputError(
            f"A report is written as .html, .docx or .xlsx, and not as {suffix}. Word or a browser "
            "can convert it."
        )


def _inputs(subject: object) -> list[str]:
    """Return the fingerprints of the files that a fit, several fits or a result came from."""
    if isinstance(subject, Mapping):
        return [mark for entry in subject.values() for mark in _inputs(entry)]
    inference = (
        inference_of(subject) if isinstance(subject, Fit) else as_result(subject).internal_fit
    )
    if inference is None:
        return []
    return [*Provenance.from_table(inference.data).inputs, inference.opened_from]


def _write(document: Document, destination: Destination) -> Path:
    destination.write(rendered(document, destination.path))
    return Written(destination.path)


def rendered(document: Document, path: Path) -> bytes:
    """Return the report's file, in the format that the path's ending names."""
    if path.suffix.lower() == ".docx":
        from bayes_rs.reporting.word import as_word

        return sealed(as_word(document))
    if path.suffix.lower() == ".xlsx":
        from bayes_rs.reporting.workbook import as_workbook

        return sealed(as_workbook(document))
    return sealed(as_page(document))
