"""`report`: what was asked for, checked, and written in the format that the file's name says."""

import html
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal
from urllib.parse import quote

import pandas as pd

from bayes_rs.arguments import checked
from bayes_rs.core.family import Family, formulas_of, group_column, parts_of
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.forecast import Forecast
from bayes_rs.core.results import Result
from bayes_rs.errors import DataWarning, InputError, listing, suggest, warn
from bayes_rs.formulas.formula import label
from bayes_rs.formulas.regressors import root
from bayes_rs.io.writing import Destination, is_our_report, sealed
from bayes_rs.presentation.document import Document
from bayes_rs.presentation.labels import Labels
from bayes_rs.presentation.section import as_result
from bayes_rs.questions.checks.goodness import require_named_fits
from bayes_rs.questions.countries.ranking import standing_and_progress
from bayes_rs.questions.effects.effects import Categories, Effects
from bayes_rs.questions.forecasts.backtesting import Backtest
from bayes_rs.questions.forecasts.targets import Target
from bayes_rs.questions.laws.event_studies import EventStudy
from bayes_rs.questions.laws.placebos import Placebos
from bayes_rs.questions.laws.robustness import Robustness
from bayes_rs.questions.requests import TableResult
from bayes_rs.questions.roads.screening import for_a_report
from bayes_rs.questions.roads.site_backtesting import SiteBacktest
from bayes_rs.questions.roads.treatments import BeforeAfter
from bayes_rs.reporting.contents import Contents
from bayes_rs.reporting.layouts import brief_blocks, full_blocks
from bayes_rs.reporting.page import as_page
from bayes_rs.reporting.side_by_side import SideBySide
from bayes_rs.tables.names import match_names, same_name, same_term
from bayes_rs.tables.provenance import Provenance
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import chances_from

# A report's labels and its group in focus, checked against the model and its table.


def labels_for(
    model: Family,
    table: pd.DataFrame,
    rows: Rows,
    given: Mapping[Any, str] | None,
    focus: object = None,
) -> Labels:
    given = {**Provenance.of(table).labels, **(given or {})}
    annual = rows.axis is None or rows.axis.unit == "year"
    groups = [*rows.groups, *Provenance.of(table).left_out] if rows.groups else []
    parts = rows.group_parts or {str(group_column(model)): {own: own for own in rows.groups}}
    numbers = {column: set(filter(str.isdigit, part.values())) for column, part in parts.items()}
    uses = Counter(number for part in numbers.values() for number in part)
    nouns = {code: column for column in parts for code in numbers[column] if uses[code] == 1}
    labels = replace(Labels.of(given, groups, group_column(model)), annual=annual, nouns=nouns)
    if focus is None:
        return labels
    if not rows.groups:
        raise InputError("`focus` names one group, and this model has no `group`.")
    choices = [*(own for part in rows.group_parts.values() for own in part.values()), *rows.groups]
    names = {labels.group(own): own for own in choices} | {own: own for own in choices}
    found = match_names([str(focus)], list(names), "group")
    if not found:
        raise InputError(
            f"`focus` is {focus!r}, which is not a group. {suggest(focus, list(names))}"
        )
    return replace(labels, focus=names[found[str(focus)]])


def warn_of_unused(given: Iterable[Any], models: Iterable[Family], table: pd.DataFrame) -> None:
    """Of each label that names nothing, which is likely a slip."""
    known = [
        *map(str, table.columns),
        *map(str, filter(None, table.index.names)),
        "risk",
        "cost",
        "motorisation",
    ]
    for model in models:
        equations = [own.rows(table) for own in (model, *parts_of(model).values())]
        known += [name for rows in equations for name in (*rows.measures, *rows.groups)]
        known += [part for group in equations[0].groups for part in group.split(" / ")]
        known += [f"victims{name.removeprefix('severity')}" for name in parts_of(model)]
        for formula in formulas_of(model):
            known += [*map(label, formula.terms), *(root(own).text for own in formula.factors)]
        for name, values in equations[0].columns.items():
            levels = set(values) if values.dtype == object else ()
            known += [text for level in levels for text in (str(level), f"{name}[{level}]")]
    for key in map(str, given):
        if key not in known and not any(
            same_term(key, own) or same_name(key, own) for own in known
        ):
            hint = suggest(key, list(dict.fromkeys(known)))
            warn(f"The label for {key!r} names no column, term or group. {hint}", DataWarning)


# `report`: what was asked for, checked, and written in the format that the file's name says.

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
    fit: Fit | BeforeAfter | Result | Mapping[str, Fit],
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    forecast: Forecast | Mapping[str, Forecast] | None = None,
    target: Target | None = None,
    backtest: Backtest | SiteBacktest | None = None,
    categories: Categories | None = None,
    rank: Mapping[str, Any] | None = None,
    screen: Mapping[str, Any] | None = None,
    robustness: pd.DataFrame | None = None,
    event_study: pd.DataFrame | None = None,
    placebo: pd.DataFrame | None = None,
    labels: Mapping[Any, str] | None = None,
    focus: str | int | None = None,
    results: Sequence[Any] | Result = (),
    length: Length = "full",
    overwrite: bool = False,
) -> Path:
    """Write the findings, whether to trust them, and the detail, as one file.

    Args:
        fit: A fit; the result of `before_after` or `monitor`; or several fits by name, to set side
            by side.
        path: Its ending chooses the format: .html, .docx or .xlsx.
        title: By default, one is made from the outcome and the question.
        forecast: The same as in `results`. For several fits, one by each fit's name.
        target: The same as in `results`.
        backtest: The same as in `results`.
        categories: Terms to show together, as in {"Weather": ["rain", "snow"]}.
        rank: The `at`, `per`, `since` and `by` that a panel's groups are compared on.
        screen: Any arguments of `brs.screen`.
        robustness: The same as in `results`.
        event_study: The same as in `results`.
        placebo: The same as in `results`.
        labels: Words for columns, terms and groups, with any unit in brackets at the end.
        focus: The group to lead with, and to highlight; or one value of a column of groups.
        results: What any analyses returned, such as a forecast, a target (which brings its
            forecast), a ranking or placebos. One that is of other data is refused.
        length: "brief" is two pages, for someone who decides.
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
    tests: dict[Any, Any] = {Robustness: robustness, EventStudy: event_study, Placebos: placebo}
    tests = {kind: table for kind, table in tests.items() if table is not None}
    if isinstance(fit, Mapping):
        alone: dict[str, Any] = {
            "target": target,
            "rank": rank,
            "screen": screen,
            "categories": categories,
        }
        alone |= {kind.function: table for kind, table in tests.items()} | {
            "results": given or None
        }
        alone["length='brief'"] = length == "brief" or None
        if extra := [name for name, value in alone.items() if value is not None]:
            raise InputError(f"A report of several fits does not take {listing(extra)}.")
        several = _several(fit, forecast, backtest, labels, focus)
        with chances_from(min(own.diagnose().min_ess for own in fit.values())):
            return _write(several.document(title), destination)
    if not isinstance(fit, Fit):
        given.insert(0, as_result(fit))
        if given[0].own_fit is None:
            raise InputError("Give the fit first, and then this as one of the `results`.")
        fit = Fit(given[0].own_fit)
    if isinstance(forecast, Mapping):
        raise InputError("`forecast` by name goes with several fits. Give this fit's own.")
    given += [kind.of(table, f"`{kind.function}`") for kind, table in tests.items()]
    given += [own for own in (forecast, target, backtest) if own is not None]
    inference = inference_of(fit)
    if inference.extended and any(isinstance(own, Backtest | SiteBacktest) for own in given):
        raise InputError("A backtest refits the model without your additions. Leave it out.")
    warn_of_unused(labels or (), [fit.model], inference.table)
    # The last report's contents are kept, so that another format of it costs only its writing.
    last = inference.remember("the last report", dict[str, Any])
    asked = [*map(_identity, given), repr([labels, focus, categories, rank, screen])]
    if last.get("asked") != asked:
        words, more = _labels(fit, labels, focus), list(given)
        more += [Effects.of_fit(inference, categories)] if categories else []
        more += standing_and_progress(fit, rank) if rank is not None else []
        more += [for_a_report(fit, screen)] if screen is not None else []
        last |= {"contents": Contents.of(fit, more, words), "asked": asked, "given": given}
    with chances_from(fit.diagnose().min_ess):
        return _write(document_of(last["contents"], title, length), destination)


def _identity(result: object) -> object:
    """A table can be changed in place, and so is known by what it holds."""
    table = result.as_table() if isinstance(result, TableResult) else result
    if isinstance(table, pd.DataFrame):
        return repr(table.attrs), table.to_csv()
    return id(result)


def document_of(contents: Contents, title: str | None = None, length: Length = "full") -> Document:
    blocks = brief_blocks(contents) if length == "brief" else full_blocks(contents)
    is_brief = length == "brief"
    return Document(title or contents.title(is_brief), list(blocks), is_brief)


def _labels(fit: Fit, labels: Mapping[Any, str] | None, focus: object) -> Labels:
    inference = inference_of(fit)
    return labels_for(fit.model, inference.table, inference.rows, labels, focus)


def _several(
    fits: Mapping[str, Fit],
    forecasts: Any,
    backtest: Any,
    labels: Mapping[Any, str] | None,
    focus: object,
) -> SideBySide:
    require_named_fits(fits, "report")
    for name, fit in fits.items():
        if (diagnosis := fit.diagnose()).chains_disagree:
            raise InputError(f"{name!r} did not converge, so it cannot be compared. {diagnosis!r}")
    named = isinstance(forecasts, Mapping) and set(forecasts) <= set(fits)
    if forecasts is not None and not (
        named and all(isinstance(own, Forecast) for own in forecasts.values())
    ):
        raise InputError(
            f"`forecast` must map some of {listing(map(repr, fits))} to their forecasts."
        )
    if isinstance(backtest, SiteBacktest):
        raise InputError("A backtest of sites goes in the report of one fit.")
    for name, own in (forecasts or {}).items():
        own.for_report(inference_of(fits[name]))
    if backtest:
        backtest.for_report(inference_of(next(iter(fits.values()))))
    each = {
        str(key): Contents.of(fit, (), _labels(fit, labels, focus)) for key, fit in fits.items()
    }
    return SideBySide(each, forecasts, backtest)


def check_format(path: str | os.PathLike[str]) -> None:
    """What follows the dot in a name such as v1.2 or 2026.11 is not an ending."""
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITTEN and re.fullmatch(r"\.[a-z][a-z\d]{0,7}", suffix):
        raise InputError(
            f"A report is written as .html, .docx or .xlsx, and not as {suffix}. Word or a browser "
            "can convert it."
        )


def _inputs(subject: object) -> list[str]:
    """Return the fingerprints of the files that a fit, several fits or a result came from."""
    if isinstance(subject, Mapping):
        fits = [fit for fit in subject.values() if isinstance(fit, Fit)]
        return [mark for fit in fits for mark in _inputs(fit)]
    inference = inference_of(subject) if isinstance(subject, Fit) else as_result(subject).own_fit
    if inference is None:
        return []
    return [*Provenance.of(inference.data).inputs, inference.opened_from]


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
