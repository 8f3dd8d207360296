"""A fit with all that was asked of it, and the tables that follow."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from bayes_rs.analysis import counts, outlook, rates, screening
from bayes_rs.analysis.backtesting import Backtest
from bayes_rs.analysis.curves import has_curves
from bayes_rs.analysis.effects import Categories, effects, of_each_group
from bayes_rs.analysis.goodness import goodness_of_fit
from bayes_rs.analysis.ranking import rank
from bayes_rs.analysis.residuals import residual_tests
from bayes_rs.analysis.sensitivity import has_known_priors, sensitivity
from bayes_rs.analysis.site_backtesting import SiteBacktest
from bayes_rs.analysis.targets import Target
from bayes_rs.analysis.treatments import BeforeAfter
from bayes_rs.core.abilities import HasTables
from bayes_rs.core.family import group_column
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.forecast import Forecast
from bayes_rs.core.inference import Inference
from bayes_rs.errors import InputError, listing
from bayes_rs.plots.labels import Labels
from bayes_rs.wording import singular


@dataclass(frozen=True, eq=False)
class Results:
    fit: Fit
    labels: Labels = field(default_factory=Labels)
    forecast: Forecast | None = None
    scenario: Any = None
    """That of the forecast, if it is known."""
    backtest: Backtest | SiteBacktest | None = None
    categories: Categories | None = None
    target: Target | None = None
    rank: Mapping[str, Any] | None = None
    """The arguments `at`, `per` and `since` of `rank`."""
    screen: Mapping[str, Any] | None = None
    """Arguments of `screen`."""
    challenges: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """The tables of any of `robustness`, `event_study` and `placebo`, by those names."""
    before_after: BeforeAfter | None = None
    """If it is given, the fit is that of its reference sites."""

    @property
    def inference(self) -> Inference:
        return inference_of(self.fit)

    @property
    def groups_word(self) -> str:
        """What the groups are, such as "countries"."""
        otherwise = "groups" if self.fit.model.is_series else "sites"
        return self.labels.plural(group_column(self.fit.model), otherwise)

    @property
    def group_word(self) -> str:
        """What one of them is."""
        return singular(self.groups_word)

    @cached_property
    def rankings(self) -> dict[str, pd.DataFrame]:
        """Standing and progress: as asked, or else for the last year and the decade before."""
        inference, asked = self.inference, dict(self.rank or {})
        if unknown := set(asked) - {"at", "per", "since"}:
            raise InputError(f"`rank` takes at, per and since, not {listing(unknown)}.")
        if not (rates.is_panel(inference) and self.fit.model.is_series):
            return {"standing": rank(self.fit, **asked)} if self.rank is not None else {}
        if self.challenges and self.rank is None:  # the question is about a law
            return {}
        periods = rates.common_periods(inference.rows)
        at, since = asked.get("at") or periods[-1], asked.get("since")
        per, found = asked.get("per") or rates.usual_denominator(inference), {}
        if since is None and str(at) in periods[1:]:
            since = periods[max(periods.index(str(at)) - 10, 0)]
        if per or (rates.is_rate(inference.rows) if asked else inference.rows.kind.of != "amount"):
            found["standing"] = rank(self.fit, at=at, per=per)
        if since is not None and (found or self.rank is not None):
            found["progress"] = rank(self.fit, at=at, per=per, since=since)
        return found

    @cached_property
    def headline_forecast(self) -> Forecast | None:
        """In total and by year, as far as the outcome adds up; or of the group in focus."""
        found, focus = self.forecast, self.labels.focus
        if found is None or not found.kind.has_a_total:
            if found and found.groups:
                return found.select(str(focus)) if focus in found.groups else None
            return found
        found = found.over_groups()
        try:
            return found.by_year()
        except InputError:  # it does not reach the end of a year
            return found

    @property
    def long_range(self) -> Forecast | None:
        """The forecast, if it is of traffic too and runs for ten years or more."""
        found = self.forecast
        if found and found.exposure and len(found.times) >= 10 * found.axis.per_year:
            return found
        return None

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """By the name of the CSV file that each is written to."""
        fit = self.fit
        if self.before_after is None:
            tables = self._answers()
        else:
            tables = {
                "modification_factors": pd.DataFrame(self.before_after),
                "sites": self.before_after.evaluation.sites.summary(),
                "effects": effects(fit),
            }
        tables["summary"] = fit.summary()
        tables["residual_tests"] = residual_tests(fit)
        if has_known_priors(fit):
            tables["prior_sensitivity"] = sensitivity(fit)
        return {name: table for name, table in tables.items() if len(table)}

    def _answers(self) -> dict[str, pd.DataFrame]:
        fit, tables = self.fit, dict(self.rankings)
        if self.target:
            tables["target"] = self.target.table()
        tables["effects"] = effects(fit, categories=self.categories)
        if of_each_group(self.inference):
            tables["effects_by_group"] = effects(fit, by="group")
        tables |= self.challenges
        if isinstance(fit.model, HasTables):
            tables |= fit.model.tables(self.inference)
        if has_curves(fit):
            tables["ranking"] = rank(fit)
        if self.screen is not None or screening.can_screen(fit):
            sites = len(screening.site_starts(self.inference.rows))
            few: dict[str, Any] = {"top": max(sites // 4, 1)} if sites < 40 else {}
            tables["screening"] = screening.screen(fit, **(few | dict(self.screen or {})))
        if counts.has_sites(fit):
            tables["heterogeneity"] = counts.heterogeneity(fit)
            tables["goodness_of_fit"] = goodness_of_fit(fit)
        if self.forecast:
            keys = list(self.forecast.draws.dims[2:])
            tables["forecast"] = self.forecast.table().set_index(keys)
            for name, other in self.forecast.others.items():
                tables[f"forecast_{name}"] = other.table().set_index(keys)
        if self.long_range:
            tables["peak"] = outlook.peak(self.long_range).query("probability >= 0.005 or past")
            tables["uncertainty_shares"] = outlook.uncertainty_shares(self.long_range)
        if self.backtest:
            of_sites = isinstance(self.backtest, SiteBacktest)
            tables["site_backtest" if of_sites else "backtest"] = self.backtest.scores()
            if not of_sites:
                tables["backtest_by_horizon"] = self.backtest.scores("horizon")
        return tables
