"""`report`: what was asked for, checked, and written in the format that the file's name says."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_rs.analysis.backtesting import Backtest
from bayes_rs.analysis.comparison import require_named_fits
from bayes_rs.analysis.effects import Categories
from bayes_rs.analysis.site_backtesting import SiteBacktest
from bayes_rs.analysis.targets import Target
from bayes_rs.analysis.treatments import BeforeAfter
from bayes_rs.arguments import checked
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.forecast import Forecast
from bayes_rs.core.storage import replacing
from bayes_rs.errors import InputError, listing
from bayes_rs.plots.labels import Labels
from bayes_rs.reporting.account import Account
from bayes_rs.reporting.document import Document
from bayes_rs.reporting.naming import labels_for, warn_of_unused
from bayes_rs.reporting.page import write_page
from bayes_rs.reporting.results import Results
from bayes_rs.reporting.side_by_side import SideBySide

_NOT_WRITTEN = (".pdf", ".doc", ".xls", ".odt", ".ods", ".pptx", ".rtf")
# The key in its `attrs` that shows a table to be that function's.
_CHALLENGES = {"robustness": "fits", "event_study": "p_diverging", "placebo": "real"}


@checked
def report(
    fit: Fit | BeforeAfter | Mapping[str, Fit],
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
) -> Path:
    """Write the findings, whether to trust them, and the detail, as one file. Returns its path.

    Args:
        fit: A fit, the result of `before_after`, or several fits by name to set side by side.
        path: Its ending chooses the format: .html, .docx or .xlsx.
        forecast: For several fits, a forecast by each one's name.
        rank: The `at`, `per` and `since` that a panel's groups are compared on.
        screen: Any arguments of `brs.screen`.
        robustness, event_study, placebo: The tables of those functions.
        labels: Words for columns, terms and groups, with any unit in brackets at the end.
        focus: The group to lead with, and to highlight.
    """
    check_format(path)
    given = {"robustness": robustness, "event_study": event_study, "placebo": placebo}
    challenges = {name: table for name, table in given.items() if table is not None}
    for name, table in challenges.items():
        if _CHALLENGES[name] not in table.attrs:
            raise InputError(f"`{name}` must be the table that brs.{name} returns.")
    if isinstance(fit, Mapping):
        alone = {"target": target, "rank": rank, "screen": screen, "categories": categories} | given
        if extra := [name for name, value in alone.items() if value is not None]:
            raise InputError(f"A report of several fits does not take {listing(extra)}.")
        return write(_several(fit, forecast, backtest, labels, focus).document(title), path)
    study, fit = (fit, fit.evaluation.fit) if isinstance(fit, BeforeAfter) else (None, fit)
    if isinstance(forecast, Mapping):
        raise InputError("`forecast` by name goes with several fits. Give this fit's own.")
    if backtest and inference_of(fit).extended:
        raise InputError("A backtest refits the model without your additions. Leave it out.")
    warn_of_unused(labels or (), [fit.model], inference_of(fit).table)
    results = Results(
        fit,
        _labels(fit, labels, focus),
        forecast,
        backtest=backtest,
        categories=categories,
        target=target,
        rank=rank,
        screen=screen,
        challenges=challenges,
        before_after=study,
    )
    return write(Account(results).document(title), path)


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
    named = isinstance(forecasts, Mapping) and set(forecasts) <= set(fits)
    if forecasts is not None and not (
        named and all(isinstance(own, Forecast) for own in forecasts.values())
    ):
        raise InputError(
            f"`forecast` must map some of {listing(map(repr, fits))} to their forecasts."
        )
    if isinstance(backtest, SiteBacktest):
        raise InputError("A backtest of sites goes in the report of one fit.")
    each = {str(name): Results(fit, _labels(fit, labels, focus)) for name, fit in fits.items()}
    return SideBySide(each, forecasts, backtest)


def check_format(path: str | os.PathLike[str]) -> None:
    if (suffix := Path(path).suffix.lower()) in _NOT_WRITTEN:
        raise InputError(
            f"A report is written as .html, .docx or .xlsx, and not as {suffix}. Word or a browser "
            "can convert it."
        )


def write(document: Document, path: str | os.PathLike[str]) -> Path:
    """If that fails, an earlier file at the path is left whole."""
    suffix = Path(path).suffix.lower()
    with replacing(path) as temporary:
        if suffix == ".docx":
            from bayes_rs.reporting.word import write_word

            write_word(document, temporary)
        elif suffix == ".xlsx":
            from bayes_rs.reporting.workbook import write_workbook

            write_workbook(document, temporary)
        else:
            write_page(document, temporary)
    return Path(path)
