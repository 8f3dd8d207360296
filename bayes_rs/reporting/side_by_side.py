"""A report of several fits, as the papers' own tables set them side by side."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_rs.core.forecast import Forecast
from bayes_rs.errors import InputError
from bayes_rs.formulas.regressors import root
from bayes_rs.presentation.cells import amount, laid_out
from bayes_rs.presentation.context import Context, extent
from bayes_rs.presentation.document import (
    Block,
    Bullets,
    Checks,
    Document,
    Heading,
    Paragraph,
    Picture,
    Table,
)
from bayes_rs.presentation.labels import Labels
from bayes_rs.presentation.section import Section, Statement, forecast_caveats
from bayes_rs.questions.checks.counts import has_sites
from bayes_rs.questions.checks.goodness import goodness_of_fit, leave_one_out_columns
from bayes_rs.questions.checks.parameters import Role, roles
from bayes_rs.questions.checks.pictures import forecasts_together, scores_together
from bayes_rs.questions.checks.residuals import p_values, residual_tests
from bayes_rs.questions.effects.words import headline_effects, is_intervention
from bayes_rs.questions.forecasts.backtest_words import backtest_section
from bayes_rs.questions.forecasts.backtesting import Backtest
from bayes_rs.questions.laws.robustness import compared, is_usable
from bayes_rs.questions.laws.words import robustness_section
from bayes_rs.reporting import methods
from bayes_rs.reporting.contents import SIMULATED, Contents
from bayes_rs.reporting.layouts import READING
from bayes_rs.wording import INTERVALS, capitalised, in_words

_ACROSS = 4
_ENDS = ("lower", "upper")
_CLASSICAL = {"log_likelihood": "Log-likelihood", "aic": "AIC", "bic": "BIC"}


@dataclass(frozen=True, eq=False)
class SideBySide:
    contents: dict[str, Contents]
    forecasts: Mapping[str, Forecast] | None
    """By default ten years or one, with any regressors held at their last values."""
    backtest: Backtest | None = None

    @property
    def contexts(self) -> dict[str, Context]:
        return {name: contents.context for name, contents in self.contents.items()}

    @property
    def first(self) -> Context:
        return next(iter(self.contexts.values()))

    @property
    def labels(self) -> Labels:
        return self.first.labels

    @property
    def in_time(self) -> bool:
        return any(context.fit.model.is_series for context in self.contexts.values())

    @cached_property
    def scores(self) -> pd.DataFrame:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Estimated shape parameter")  # a column counts them
            table = leave_one_out_columns(
                {name: other.fit for name, other in self.contexts.items()}
            )
        for name, context in self.contexts.items():
            tests = residual_tests(context.fit)
            p = p_values(tests, "ljung_box")
            if len(p) == 1:
                table.loc[name, "p_value"] = p.iloc[0]
            elif len(p):
                table.loc[name, "failing"] = (p < 0.05).sum()
            errors = tests["statistic"][tests.index.get_level_values("test") == "rmspe"]
            table.loc[name, "rmspe"] = errors.mean()
            if has_sites(context.fit):
                for key, value in goodness_of_fit(context.fit)["value"].items():
                    if key in _CLASSICAL:
                        table.loc[name, key] = value
        return table.assign(ok=[other.fit.diagnose().ok for other in self.contexts.values()])

    @cached_property
    def totals_ahead(self) -> dict[str, Forecast]:
        forecasts = dict(self.forecasts or {})
        for name, context in self.contexts.items() if self.forecasts is None else ():
            if context.fit.model.is_series:
                per_year = context.rows.calendar.per_year
                scenario = dict.fromkeys(context.fit.model.inputs, "last")
                forecasts[name] = context.fit.forecast(
                    10 if per_year == 1 else round(per_year), scenario
                )
        return {
            name: self.first.in_focus(forecast) or forecast.total()
            for name, forecast in forecasts.items()
            if self.labels.focus in forecast.groups
            or not forecast.groups
            or forecast.kind.has_a_total
        }

    @cached_property
    def intervention(self) -> Section | None:
        """Return a section on the first intervention that all the fits have, if any."""
        fits = {name: context.fit for name, context in self.contexts.items()}
        inference = self.first.inference
        for effect in headline_effects(inference):
            if effect.cause and is_intervention(effect, inference):
                column = effect.cause.regressor
                term = root(column.factors[0]).text if column else effect.cause.name
                try:
                    return robustness_section(compared(fits, term), self.first)
                except InputError:
                    continue
        return None

    @cached_property
    def tested(self) -> list[Picture | Table]:
        """Return the backtest's picture and its scores."""
        if self.backtest is None:
            return []
        return list(backtest_section(self.backtest, self.first).annex[:2])

    def document(self, title: str | None) -> Document:
        subject = capitalised(self.labels.name(self.first.inference.rows.name))
        return Document(
            title or f"{subject}: {len(self.contexts)} models side by side", list(self._blocks())
        )

    def _blocks(self) -> Iterator[Block]:
        (headline, *others), (leading, *pictures) = self._findings(), self._pictures()
        yield from next(iter(self.contents.values())).opening()
        alerts = [
            (name, alert) for name, contents in self.contents.items() for alert in contents.alerts()
        ]
        yield from dict.fromkeys(
            alert if alert is SIMULATED else alert._replace(lead=f"{name}: {alert.lead}")
            for name, alert in alerts
        )
        yield Heading("Findings")
        yield Paragraph(headline, "headline")
        yield self._trust()
        yield leading
        if others:
            yield Bullets(others)
        yield READING
        yield Heading("Side by side")
        yield self._scores_table()
        yield from self.intervention.tables if self.intervention else ()
        yield from self._across("Effects", "effects")
        yield from pictures
        yield from self._forecast_tables()
        yield from self.tested[1:]
        yield from self._across("Parameters", "summary")
        yield Heading("The checks")
        yield Checks(
            [
                replace(check, name=f"{name}: {check.name}")
                for name, contents in self.contents.items()
                for check in contents.checks
                if not check.passed or check == contents.convergence
            ]
        )
        yield Paragraph("The other checks were passed.", "quiet")
        yield from self._methods()
        for place, (name, context) in enumerate(self.contexts.items()):
            yield Heading(f"Model and priors: {name}")
            yield from methods.provenance(context, with_names=not place)

    def _findings(self) -> list[str]:
        usable = [name for name, context in self.contexts.items() if is_usable(context.fit)]
        findings, scores = [], self.scores.loc[usable].dropna(subset="elpd_diff")
        if self.intervention:
            text = self.intervention.checks[0].text
            findings.append(f"On {self.intervention.about}, {text[0].lower()}{text[1:]}")
        if len(scores) > 1:
            best = scores["elpd_diff"].idxmax()
            close = [
                rival
                for rival in scores.index[
                    scores["elpd_diff"] >= scores.at[best, "elpd_diff"] - 2 * scores["dse"]
                ]
                if rival != best
            ]
            verdict = (
                f"but the data cannot tell it from {in_words(close, last='or')}"
                if close
                else "and clearly so"
            )
            findings.append(f"{best} predicts left-out observations best, {verdict}.")
        if others := [name for name in usable if name not in scores.index]:
            findings.append(
                f"The leave-one-out score of {in_words(others)} is of other observations, and "
                "cannot be compared."
            )
        tested = self.scores.get("p_value", pd.Series(dtype=float)).dropna()
        if len(tested):
            failed = tested.index[tested < 0.05]
            findings.append(
                "The Ljung-Box test finds a pattern left over time in "
                f"{in_words(failed) if len(failed) else 'none of them'}."
            )
        return (findings + list(self._of_forecasts(usable))) or [
            "These fits have no score in common."
        ]

    def _of_forecasts(self, usable: list[str]) -> Iterator[str]:
        labels, where = self.labels, ""
        if self.first.inference.rows.groups:
            where = f" in {labels.place(labels.focus)}" if labels.focus else ", in total,"
        for name in (name for name in usable if name in self.totals_ahead):
            forecast = self.totals_ahead[name]
            sentence = (
                f"Under {name}, the forecast of {labels.name(forecast.name)}{where} for "
                f"{labels.period(forecast.axis, forecast.times[-1])} is "
                f"{amount(forecast.at(None).to_numpy(), forecast.name, labels)}."
            )
            context = self.contexts[name]
            yield Statement(sentence, forecast_caveats(context, forecast, labels.focus)).worded(
                context
            )
        if self.totals_ahead and (
            lacking := [name for name in usable if name not in self.totals_ahead]
        ):
            reason = "was given" if self.forecasts else "can be made by a model of sites"
            yield f"No forecast {reason}, so there is none under {in_words(lacking, last='or')}."

    def _trust(self) -> Paragraph:
        lead = "Can it be trusted?"
        if unusable := [
            name for name, context in self.contexts.items() if not is_usable(context.fit)
        ]:
            return Paragraph(
                f"Do not use {in_words(unusable, last='or')}: see the checks below.", "alert", lead
            )
        noted = [
            name
            for name, contents in self.contents.items()
            if not all(check.passed for check in contents.checks)
        ]
        notes = (
            f", but see the checks below on {in_words(noted)}"
            if noted
            else " and passed all its checks"
        )
        return Paragraph(f"Every model converged{notes}.", "trust", lead)

    def _pictures(self) -> list[Picture]:
        pictures = list(self.intervention.pictures if self.intervention else ())
        draw = self.first.picture
        caption = (
            "An interval that reaches 0 means that the data cannot tell that model from the best."
        )
        scores = draw("Leave-one-out scores", caption, scores_together, self.scores)
        if self.scores["elpd_diff"].count() > 1:
            pictures.append(scores)
        if len({(forecast.name, forecast.axis) for forecast in self.totals_ahead.values()}) == 1:
            pictures.append(
                draw("Forecasts", self._scenario(), forecasts_together, self.totals_ahead)
            )
        return pictures + [block for block in self.tested if isinstance(block, Picture)] or [scores]

    def _scenario(self) -> str:
        held = self.forecasts is None and any(
            context.fit.model.inputs for context in self.contexts.values()
        )
        focus, groups = self.labels.focus, self.first.inference.rows.groups
        of = f"Of {self.labels.group(focus)}. " if focus else "Of all together. " if groups else ""
        return (
            f"{of}With 95% intervals.{' Regressors are held at their last values.' if held else ''}"
        )

    def _scores_table(self) -> Table:
        caption = (
            "A higher leave-one-out (LOO) score is better, and a gap of under twice its standard "
            "error decides nothing. RMSPE is the typical error"
        )
        caption += " one step ahead. A Ljung-Box p-value under 0.05 fails." if self.in_time else "."
        headings = {
            "index": "Model",
            "p_value": "Ljung-Box p-value",
            "failing": "Series that fail Ljung-Box",
        } | _CLASSICAL
        if "log_likelihood" in self.scores:
            caption += " The log-likelihood, AIC and BIC are at the posterior mean."
        return laid_out("Fit", caption, self.scores.reset_index(), headings)

    def _across(self, title: str, name: str) -> Iterator[Table]:
        """Yield one of each fit's tables side by side, with a column for each fit."""
        columns = {}
        for fit, contents in self.contents.items():
            if (table := contents.tables.get(name)) and table.data is not None:
                waves = table.data.index.map(roles(contents.context.inference).get) == Role.WAVE
                names = table.worded[table.data.index.names].astype(str).agg(": ".join, axis=1)
                centre = "median" if "median" in table.worded else "mean"
                wanted = table.worded.filter([centre, *_ENDS, "sd"]).set_axis(names)[~waves]
                columns[fit] = wanted[~wanted.index.duplicated()]
        yield from _tables(title, INTERVALS, title.removesuffix("s"), columns)

    def _forecast_tables(self) -> Iterator[Table]:
        columns = {}
        for name, forecast in self.totals_ahead.items():
            periods = [self.labels.period(forecast.axis, time) for time in forecast.times]
            columns[name] = forecast.table()[["median", *_ENDS]].set_axis(periods)
        yield from _tables("Forecasts", self._scenario(), "Period", columns)

    def _methods(self) -> Iterator[Block]:
        texts = {
            name: " ".join(
                [
                    f"The data were {extent(context)}.",
                    *methods.of_model(context),
                    *methods.of_fitting(context),
                ]
            )
            for name, context in self.contexts.items()
        }
        test = ", the Ljung-Box test (Ljung and Box 1978)" if self.in_time else ""
        closing = (
            f"We compared the models by leave-one-out prediction (Vehtari et al. 2017){test} and "
            "the root mean square percentage error."
        )
        yield Heading("Methods")
        yield from (Paragraph(text, lead=f"{name}.") for name, text in texts.items())
        yield Paragraph(closing)
        yield from methods.references(" ".join([*texts.values(), closing]))


def _tables(
    title: str, caption: str, key: str, columns: dict[str, pd.DataFrame]
) -> Iterator[Table]:
    """Yield tables of each fit's estimate, bounds and any sd, with a few fits across a page."""
    names = list(columns)
    for first in range(0, len(names), _ACROSS):
        chosen = {f"fit{i}": name for i, name in enumerate(names[first : first + _ACROSS])}
        parts = [
            columns[name]
            .add_prefix(f"{column}_")
            .rename(columns={f"{column}_{columns[name].columns[0]}": column})
            for column, name in chosen.items()
        ]
        headings = chosen | {f"{column}_sd": f"{name}: sd" for column, name in chosen.items()}
        table = pd.concat(parts, axis=1, sort=False).rename_axis("row").reset_index()
        more = ", continued" if first else ""
        yield laid_out(
            title + more,
            caption,
            table,
            headings | {"row": key},
            np.arange(min(len(table), 80)),
            which="the first",
        )
