"""One self-contained HTML page."""

import base64
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from bayes_rs.analysis.backtesting import Backtest
from bayes_rs.analysis.effects import Categories
from bayes_rs.analysis.equations import require_fit
from bayes_rs.analysis.results import Results
from bayes_rs.analysis.targets import Target
from bayes_rs.core.fit import Fit
from bayes_rs.core.forecast import Forecast
from bayes_rs.core.storage import replacing
from bayes_rs.core.wording import number
from bayes_rs.plots.style import png
from bayes_rs.reporting import figures

_MOST_ROWS = 60
_CAPTIONS = {
    "target": "With 95% intervals. Falls are in % a year, from the latest value.",
    "effects": "With 95% intervals, and the probability of each direction.",
    "forecast": "With 95% intervals.",
    "backtest": "Errors are fractions; lower is better. Coverage should be near 0.9.",
    "summary": "With 95% intervals. R-hat should be 1.01 or less, and each ESS 400 or more.",
    "residual_tests": "A p-value under 0.05 is a failure. RMSPE and MAPE are fractions.",
    "prior_sensitivity": "A prior figure above 0.1 means that the prior matters.",
}
_TITLES = {"summary": "Parameters"}


def report(
    fit: Fit,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    forecast: Forecast | None = None,
    target: Target | None = None,
    backtest: Backtest | None = None,
    categories: Categories | None = None,
) -> Path:
    """Write the findings, whether to trust them, and the detail, as one file. Returns its path."""
    require_fit(fit)
    return write_page(Results(fit, forecast, backtest, categories, target), path, title)


def write_page(results: Results, path: str | os.PathLike[str], title: str | None) -> Path:
    fit = results.fit
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("bayes_rs.reporting", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = templates.get_template("report.html").render(
        title=title or f"{fit.model.title}: {fit.rows.name}",
        fit=fit,
        diagnosis=fit.diagnose(),
        source=fit.data.attrs,
        results=results,
        description=str(fit.model.describe(fit.data)),
        answers=_images(figures.answers(results)),
        evidence=_images(figures.evidence(results)),
        tables=[_table(name, table) for name, table in results.tables.items()],
    )
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8")
    return Path(path)


def _images(exhibits: Iterable[figures.Exhibit]) -> list[tuple[str, str, str]]:
    return [
        (title, caption, base64.b64encode(png(figure, dpi=140)).decode())
        for title, caption, figure in exhibits
    ]


def _table(name: str, table: pd.DataFrame) -> dict[str, Any]:
    shown = table.head(_MOST_ROWS).reset_index()
    caption = _CAPTIONS.get(name, table.attrs.get("caption", ""))
    if len(shown) < len(table):
        caption += f" The first {len(shown)} of {len(table):,} rows."
    return {
        "title": _TITLES.get(name, name.replace("_", " ").capitalize()),
        "caption": caption,
        "header": [str(column).replace("_", " ") for column in shown],
        "numeric": [dtype.kind in "iuf" for dtype in shown.dtypes],
        "rows": list(zip(*(_cells(values) for _, values in shown.items()), strict=True)),
    }


def _cells(values: pd.Series) -> list[str]:
    if values.dtype.kind == "M":
        return list(values.dt.strftime("%Y-%m" if (values.dt.day == 1).all() else "%Y-%m-%d"))
    if values.dtype.kind != "f":
        return [str(value) for value in values]
    name = str(values.name)
    if name == "r_hat" or name.startswith("p_") or name in ("posterior_p", "prior", "likelihood"):
        return ["" if np.isnan(value) else f"{value:.3f}" for value in values]
    whole = name.startswith("ess") or (values.dropna() % 1 == 0).all()

    def cell(value: float) -> str:
        if whole or 1000 <= abs(value) < 1e12:
            return f"{value:,.0f}"
        return number(value)

    return ["" if np.isnan(value) else cell(value) for value in values]
