"""One self-contained HTML page."""

import base64
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from bayes_rs.analysis.backtesting import Backtest
from bayes_rs.analysis.effects import Categories
from bayes_rs.analysis.site_backtesting import SiteBacktest
from bayes_rs.analysis.targets import Target
from bayes_rs.analysis.treatments import BeforeAfter
from bayes_rs.arguments import checked
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.forecast import Forecast
from bayes_rs.core.storage import replacing
from bayes_rs.errors import InputError
from bayes_rs.plots.style import png
from bayes_rs.reporting import figures, tables
from bayes_rs.reporting.results import Results
from bayes_rs.reporting.treatments import TreatmentResults


@checked
def report(
    fit: Fit | BeforeAfter,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    forecast: Forecast | None = None,
    target: Target | None = None,
    backtest: Backtest | SiteBacktest | None = None,
    categories: Categories | None = None,
    rank: Mapping[str, Any] | None = None,
    screen: Mapping[str, Any] | None = None,
    robustness: pd.DataFrame | None = None,
    event_study: pd.DataFrame | None = None,
    placebo: pd.DataFrame | None = None,
) -> Path:
    """Write the findings, whether to trust them, and the detail, as one file. Returns its path.

    `fit` may be the result of `before_after`.
    `rank` holds the `at`, `per` and `since` that a panel's groups are compared on, and `screen`
    any arguments of `brs.screen`.
    """
    if isinstance(fit, BeforeAfter):
        return write_page(
            TreatmentResults(fit.evaluation.fit, study=fit), path, title or "Before and after"
        )
    if backtest and inference_of(fit).extended:
        raise InputError("A backtest refits the model without your additions. Leave it out.")
    given = {"robustness": robustness, "event_study": event_study, "placebo": placebo}
    challenges = {name: table for name, table in given.items() if table is not None}
    return write_page(
        Results(fit, forecast, backtest, categories, target, rank, screen, challenges), path, title
    )


def write_page(results: Results, path: str | os.PathLike[str], title: str | None) -> Path:
    fit = results.fit
    inference = inference_of(fit)
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("bayes_rs.reporting", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = templates.get_template("report.html").render(
        title=title or f"{fit.model.title}: {inference.rows.name}",
        fit=inference,
        sampler=fit.sample_stats.attrs,
        diagnosis=fit.diagnose(),
        source=fit.data.attrs,
        results=results,
        description=str(fit.model.describe(inference.table)),
        answers=_images(figures.answers(results)),
        evidence=_images(figures.evidence(results)),
        tables=[tables.lay_out(name, table) for name, table in results.tables.items()],
    )
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8")
    return Path(path)


def _images(exhibits: Iterable[figures.Exhibit]) -> list[tuple[str, str, str]]:
    return [
        (title, caption, base64.b64encode(png(figure, dpi=140)).decode())
        for title, caption, figure in exhibits
    ]
