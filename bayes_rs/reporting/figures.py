"""Which plots a report shows, and what it says under each."""

from collections.abc import Iterator
from typing import NamedTuple

from bayes_rs import plots
from bayes_rs.analysis.backtesting import Backtest
from bayes_rs.analysis.counts import has_sites
from bayes_rs.analysis.curves import has_curves
from bayes_rs.core.abilities import components_of, effects_of
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.plots.estimates import MEASURES
from bayes_rs.plots.prognosis import searched
from bayes_rs.plots.sites import factors
from bayes_rs.plots.style import Figure
from bayes_rs.plots.targets import targets_by_group
from bayes_rs.reporting.results import Results


class Exhibit(NamedTuple):
    title: str
    caption: str
    figure: Figure


def answers(results: Results) -> Iterator[Exhibit]:
    """The plots that show the findings."""
    fit = results.fit
    if "modification_factors" in results.tables:
        caption = "The naive figure credits the treatment with any regression to the mean."
        yield Exhibit(
            "Modification factors", caption, factors(results.tables["modification_factors"])
        )
        return
    yield from _rankings(results)
    if results.target:
        caption = (
            "The dashed line is the steady fall from the latest value that just meets the target."
        )
        yield Exhibit("The target", caption, plots.target(results.target))
    if results.target and len(results.target.limits) > 2:
        caption = "The forecasts include chance, which is most of the width for a small group."
        yield Exhibit("Each group's target", caption, targets_by_group(results.target))
    if has_curves(fit):
        caption = "Each group is shown with the period in which it was nearest to that level."
        yield Exhibit("Ranking at one motorisation", caption, plots.ranking(fit))
        caption = (
            "Safer groups lie to the left. Alpha and beta trade off, so rank on the plot above."
        )
        yield Exhibit("Alpha and beta", caption, plots.alpha_beta(fit))
    if "screening" in results.tables:
        caption = "A site's count is partly chance, so its estimate is drawn towards its peers'."
        yield Exhibit("The worst sites", caption, plots.screening(results.tables["screening"]))
    for name, part in (fit.parts or {"": fit}).items():
        for exhibit in _equation(part):
            yield _named(exhibit, name)
    if sum(effect.measure in MEASURES for effect in effects_of(inference_of(fit))) > 2:
        caption = "An interval that crosses the line at 0 leaves the direction of an effect open."
        yield Exhibit("Effects", caption, plots.effects(fit, categories=results.categories))
    if searched(fit):
        caption = "Several humps mean that rival periods fit the data. Forecasts weigh them all."
        yield Exhibit("Support for each period", caption, plots.periods(fit))
    if results.long_range:
        caption = "Each line is the median of the draws in the top or bottom quarter of both."
        yield Exhibit("Four alternatives", caption, plots.alternatives(results.long_range))
    if results.forecast:
        caption = "The band includes chance variation as well as uncertainty about the trend."
        for name in results.forecast.outcomes[: 1 if results.forecast.groups else None]:
            yield Exhibit(f"Forecast of {name}", caption, plots.forecast(results.forecast[name]))


def _rankings(results: Results) -> Iterator[Exhibit]:
    fit, now, change = results.fit, *map(results.rankings.get, ("standing", "progress"))
    overlap = "Groups whose rank intervals overlap cannot be put in order with confidence."
    if now is not None:
        at, per = now.attrs["at"], now.attrs["per"]
        yield Exhibit(f"Standing in {at}", overlap, plots.standing(fit, at, per))
        if per and not now["extrapolated"].all():
            caption = "A group inside the funnel differs from the whole by no more than chance."
            yield Exhibit("Funnel", caption, plots.funnel(fit, at, per))
    if change is not None:
        at, per, since = (change.attrs[key] for key in ("at", "per", "since"))
        yield Exhibit(f"Progress since {since}", overlap, plots.standing(fit, at, per, since))
        if now is not None:
            caption = "The safest are on the left, and those that improved most are at the bottom."
            yield Exhibit("Level and progress", caption, plots.progress(fit, since, at, per))


def _equation(fit: Fit) -> Iterator[Exhibit]:
    inference = inference_of(fit)
    if len(components_of(inference)) > 1 and not inference.rows.groups:
        caption = "The panels below the first are on the model's scale: logs, for a logged outcome."
        yield Exhibit("The series and its parts", caption, plots.components(fit))
    elif fit.model.is_series:
        caption = "The band is for the expected value. Single observations scatter more widely."
        yield Exhibit("Observed and expected", caption, plots.fitted(fit))
    for term in [
        effect.term for effect in effects_of(inference) if effect.counterfactual is not None
    ][:3]:
        caption = (
            "This credits the term with all of the shift that nothing else in the model explains."
        )
        yield Exhibit(f"With and without {term}", caption, plots.counterfactual(fit, term))


def evidence(results: Results) -> Iterator[Exhibit]:
    """The plots that show whether to trust them."""
    for name, table in results.challenges.items():
        yield Exhibit(name, "", getattr(plots, name)(table))
    for name, part in (results.fit.parts or {"": results.fit}).items():
        caption = "Look for dots with no pattern, along the line, and inside the grey bounds."
        yield _named(Exhibit("Residuals", caption, plots.residuals(part)), name)
        caption = (
            "The observed data should look like the simulated data, mostly fall inside their "
            "intervals, and keep within the grey band."
        )
        yield _named(Exhibit("Predictive checks", caption, plots.posterior_predictive(part)), name)
    if has_sites(results.fit):
        caption = "Where the line leaves the band, the model's shape is wrong for that range."
        yield Exhibit("Cumulative residuals (CURE)", caption, plots.cure(results.fit))
        caption = "Each bar should end inside its interval, the bar for 0 above all."
        yield Exhibit("Rootogram", caption, plots.rootogram(results.fit))
    if inference_of(results.fit).rows.groups and results.fit.model.is_series:
        caption = "About one group in twenty falls left of the line by chance."
        yield Exhibit("Correlation left in each group", caption, plots.ljung_box(results.fit))
    if isinstance(results.backtest, Backtest):
        caption = "Forecasts made from earlier data only, beside two simple baselines."
        yield Exhibit("Backtest", caption, plots.backtest(results.backtest))


def _named(exhibit: Exhibit, equation: str) -> Exhibit:
    return exhibit._replace(title=f"{exhibit.title}: {equation}") if equation else exhibit
