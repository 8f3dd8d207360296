"""The evidence on whether a model fits, and its parameters."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_rs import plots
from bayes_rs.analysis.counts import has_sites, heterogeneity
from bayes_rs.analysis.goodness import goodness_of_fit
from bayes_rs.analysis.residuals import residual_tests
from bayes_rs.analysis.roles import Role, roles
from bayes_rs.analysis.screening import Screening
from bayes_rs.analysis.sensitivity import THRESHOLD, has_known_priors, sensitivity
from bayes_rs.analysis.site_totals import offset_question
from bayes_rs.core.checks import worth_knowing
from bayes_rs.core.fit import inference_of
from bayes_rs.reporting.context import Context
from bayes_rs.reporting.document import Picture, Table
from bayes_rs.reporting.fit_checks import checks_of_fit, of_priors
from bayes_rs.reporting.section import Priority, Section
from bayes_rs.wording import (
    INTERVALS,
)

_FEW = 25


def section(context: Context, findings: str) -> Section:
    """`findings` are those of the other sections, as a check names them."""
    fit, tests = context.fit, residual_tests(context.fit)
    checks, tables = checks_of_fit(context, tests, findings), []
    if has_sites(fit) and not any(result.own_fit for result in context.given):
        caption = f"The probability is that of a value above the negligible one. {INTERVALS}"
        title = "How much the sites differ"
        tables.append(context.table("heterogeneity", heterogeneity(fit), title, caption))
        if not context.of_kind(Screening) and (
            question := offset_question(fit.model, context.rows)
        ):
            text = f"The worst sites are not listed. {question.text}"
            checks.append(worth_knowing("Screening", text, "the list of the worst sites", ""))
        title, caption = "Goodness of fit", "For comparison with other software."
        tables.append(context.table("goodness_of_fit", goodness_of_fit(fit), title, caption))
    tables.append(_parameters(context))
    tables.append(
        context.table(
            "residual_tests",
            tests,
            "Residual tests",
            "A p-value under 0.05 is a failure. RMSPE and MAPE are fractions.",
            rows=_lowest(tests["p_value"]),
            which="the smallest p-values",
        )
    )
    if has_known_priors(fit):
        moves = sensitivity(fit)
        checks.append(of_priors(moves["prior"], context))
        tables.append(
            context.table(
                "prior_sensitivity",
                moves,
                "Prior sensitivity",
                f"A prior figure above {THRESHOLD} means that the prior matters there.",
                rows=_lowest(-moves["prior"]),
                which="where the prior matters most",
            )
        )
    return Section("the fit", Priority.ANNEX, checks=checks, annex=[*_pictures(context), *tables])


def _lowest(values: pd.Series) -> np.ndarray | None:
    """Those rows of a long table."""
    if len(values) <= 1.5 * _FEW:
        return None
    return values.reset_index(drop=True).nsmallest(_FEW).index.to_numpy()


def _parameters(context: Context) -> Table:
    table, rows = context.fit.summary(), None
    if len(table) > 1.5 * _FEW:
        waves = table.index.map(roles(context.inference)) == Role.WAVE
        vectors = table.index.str.replace(r"\[.*", "", regex=True)
        long = vectors.map(vectors[~waves].value_counts()) > _FEW / 2
        rows = np.flatnonzero(~(waves | long))
    return context.table(
        "summary",
        table,
        "Parameters",
        "R-hat should be 1.01 or less, and each effective sample size (ESS) 400 or more. "
        f"{INTERVALS}",
        rows=rows,
        which="without the seasonal waves and any long vectors",
    )


def _pictures(context: Context) -> Iterator[Picture]:
    fit, labels, draw = context.fit, context.labels, context.picture
    for part in fit.parts.values() or [fit]:
        of = f": {labels.name(inference_of(part).rows.name)}" if fit.parts else ""
        caption = "Look for dots with no pattern, along the line, and inside the grey bounds."
        yield draw(f"Residuals{of}", caption, plots.residuals, part)
        caption = (
            "The observed data should look like the simulated data, mostly fall inside their "
            "intervals, and keep within the grey band."
        )
        yield draw(f"Predictive checks{of}", caption, plots.posterior_predictive, part)
    if has_sites(fit):
        caption = "Where the line leaves the band, the model's shape is wrong for that range."
        yield draw("Cumulative residuals (CURE)", caption, plots.cure, fit)
        caption = "Each bar should end inside its interval, the bar for 0 above all."
        yield draw("Rootogram", caption, plots.rootogram, fit)
    if context.rows.groups and fit.model.is_series:
        caption = "About one in twenty falls left of the line by chance."
        yield draw("Correlation left in each series", caption, plots.ljung_box, fit)
