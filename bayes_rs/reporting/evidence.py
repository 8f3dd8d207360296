"""The plots of a report's annex: whether the model fits, and each of many groups."""

from collections.abc import Iterator
from functools import partial

from bayes_rs import plots
from bayes_rs.analysis.backtesting import Backtest
from bayes_rs.analysis.counts import has_sites
from bayes_rs.analysis.curves import has_curves
from bayes_rs.core.fit import inference_of
from bayes_rs.reporting.document import Picture
from bayes_rs.reporting.results import Results
from bayes_rs.reporting.topics import MANY_GROUPS, fitted_series, picture


def evidence(results: Results) -> Iterator[Picture]:
    fit, labels, groups = results.fit, results.labels, results.inference.rows.groups
    draw = partial(picture, labels)
    if fit.model.is_series and len(groups) > MANY_GROUPS:
        yield fitted_series(fit, labels)
    if results.forecast and len(results.forecast.groups) > MANY_GROUPS:
        caption = "The band includes chance variation as well as uncertainty about the trend."
        yield draw(
            f"Forecast for each of the {results.groups_word}",
            caption,
            plots.forecast,
            results.forecast,
        )
    if has_curves(fit):
        caption = (
            "The safer lie to the left. Alpha and beta trade off, so do not rank on this plot."
        )
        yield draw("Alpha and beta", caption, plots.alpha_beta, fit)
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
    if groups and fit.model.is_series:
        caption = "About one in twenty falls left of the line by chance."
        yield draw("Correlation left in each series", caption, plots.ljung_box, fit)
    if isinstance(results.backtest, Backtest):
        caption = "Forecasts made from earlier data only, beside two simple baselines."
        yield draw("Backtest", caption, plots.backtest, results.backtest)
