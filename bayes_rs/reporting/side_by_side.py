"""A report of several fits, as the papers' own tables set them side by side."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_rs import plots
from bayes_rs.analysis.backtesting import Backtest
from bayes_rs.analysis.comparison import leave_one_out_columns
from bayes_rs.analysis.residuals import p_values
from bayes_rs.analysis.robustness import is_usable, robustness
from bayes_rs.core.forecast import Forecast
from bayes_rs.errors import InputError
from bayes_rs.formulas.interventions import root
from bayes_rs.plots.comparisons import forecasts_together, scores_together
from bayes_rs.plots.labels import Labels
from bayes_rs.reporting import effects, methods
from bayes_rs.reporting.account import READING, Account
from bayes_rs.reporting.cells import laid_out
from bayes_rs.reporting.checks import EVERYTHING
from bayes_rs.reporting.document import (
    Block,
    Bullets,
    Checks,
    Document,
    Heading,
    Level,
    Paragraph,
    Picture,
    Table,
)
from bayes_rs.reporting.findings import amount
from bayes_rs.reporting.interventions import of_rivals
from bayes_rs.reporting.results import Results
from bayes_rs.reporting.tables import lay_out
from bayes_rs.reporting.topics import picture
from bayes_rs.wording import capitalised, in_words

_ACROSS = 4
_ENDS = ("lower", "upper")


@dataclass(frozen=True, eq=False)
class SideBySide:
    each: dict[str, Results]
    forecasts: Mapping[str, Forecast] | None
    """By default ten years or one, with any regressors held at their last values."""
    backtest: Backtest | None = None

    @property
    def first(self) -> Results:
        return next(iter(self.each.values()))

    @property
    def labels(self) -> Labels:
        return self.first.labels

    @property
    def in_time(self) -> bool:
        return any(own.fit.model.is_series for own in self.each.values())

    @cached_property
    def accounts(self) -> dict[str, Account]:
        return {name: Account(results) for name, results in self.each.items()}

    @cached_property
    def scores(self) -> pd.DataFrame:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Estimated shape parameter")  # a column counts them
            table = leave_one_out_columns({name: own.fit for name, own in self.each.items()})
        for name, results in self.each.items():
            tests = results.tables["residual_tests"]
            p = p_values(tests, "ljung_box")
            if len(p) == 1:
                table.loc[name, "p_value"] = p.iloc[0]
            elif len(p):
                table.loc[name, "failing"] = (p < 0.05).sum()
            errors = tests["statistic"][tests.index.get_level_values("test") == "rmspe"]
            table.loc[name, "rmspe"] = errors.mean()
        return table.assign(ok=[own.fit.diagnose().ok for own in self.each.values()])

    @cached_property
    def ahead(self) -> dict[str, Forecast]:
        found = dict(self.forecasts or {})
        for name, results in self.each.items() if self.forecasts is None else ():
            if results.fit.model.is_series:
                per_year = results.inference.rows.calendar.per_year
                scenario = dict.fromkeys(results.fit.model.inputs, "last")
                found[name] = results.fit.forecast(
                    10 if per_year == 1 else round(per_year), scenario
                )
        focus = self.labels.focus
        return {
            name: own.select(focus) if focus in own.groups else own.total()
            for name, own in found.items()
            if focus in own.groups or not own.groups or own.kind.has_a_total
        }

    @cached_property
    def intervention(self) -> pd.DataFrame | None:
        """The effect of the first that all the fits have, if they are of one outcome."""
        fits, inference = {name: own.fit for name, own in self.each.items()}, self.first.inference
        for effect in effects.spoken(inference):
            if effect.cause and effects.is_intervention(effect, inference):
                column = effect.cause.regressor
                try:
                    return robustness(
                        fits, root(column.factors[0]).text if column else effect.cause.name
                    )
                except InputError:
                    continue
        return None

    def document(self, title: str | None) -> Document:
        subject = capitalised(self.labels.name(self.first.inference.rows.name))
        return Document(
            title or f"{subject}: {len(self.each)} models side by side", list(self._blocks())
        )

    def _blocks(self) -> Iterator[Block]:
        (headline, *others), (leading, *pictures) = self._findings(), self._pictures()
        yield Paragraph(f"{capitalised(methods.extent(self.first))}.", "quiet")
        alerts = [(name, alert) for name, own in self.accounts.items() for alert in own.alerts()]
        yield from dict.fromkeys(
            alert if "simulated" in alert.lead else alert._replace(lead=f"{name}: {alert.lead}")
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
        if self.intervention is not None:
            yield lay_out(
                "robustness", replace(self.first, challenges={"robustness": self.intervention})
            )
        yield from self._across("Effects", "effects")
        yield from pictures
        yield from self._forecast_tables()
        if self.backtest:
            yield lay_out("backtest", replace(self.first, backtest=self.backtest))
        yield from self._across("Parameters", "summary")
        yield Heading("The checks")
        checks = [(name, check) for name, own in self.accounts.items() for check in own.checks]
        yield Checks(
            [
                replace(own, name=f"{name}: {own.name}")
                for name, own in checks
                if not own.passed or own.name == "Convergence"
            ]
        )
        yield Paragraph("The other checks were passed.", "quiet")
        yield from self._methods()
        for name, account in self.accounts.items():
            yield Heading(f"Model and priors: {name}")
            yield from (
                own
                for own in account.provenance()
                if name == next(iter(self.each)) or not isinstance(own, Table)
            )

    def _findings(self) -> list[str]:
        usable = [name for name, own in self.each.items() if is_usable(own.fit)]
        found, scores = [], self.scores.loc[usable].dropna(subset="elpd_diff")
        if self.intervention is not None:
            name = self.labels.the(self.intervention.attrs["term"])
            text = of_rivals(self.intervention, self.labels).text
            found.append(f"On the effect of {name}, {text[0].lower()}{text[1:]}")
        if len(scores) > 1:
            best = scores["elpd_diff"].idxmax()
            close = [
                own
                for own in scores.index[
                    scores["elpd_diff"] >= scores.at[best, "elpd_diff"] - 2 * scores["dse"]
                ]
                if own != best
            ]
            verdict = (
                f"but the data cannot tell it from {in_words(close, last='or')}"
                if close
                else "and clearly so"
            )
            found.append(f"{best} predicts left-out observations best, {verdict}.")
        if others := [name for name in usable if name not in scores.index]:
            found.append(
                f"The leave-one-out score of {in_words(others)} is of other observations, and "
                "cannot be compared."
            )
        tested = self.scores.get("p_value", pd.Series(dtype=float)).dropna()
        if len(tested):
            failed = tested.index[tested < 0.05]
            found.append(
                "The Ljung-Box test finds a pattern left over time in "
                f"{in_words(failed) if len(failed) else 'none of them'}."
            )
        return (found + list(self._of_forecasts(usable))) or ["These fits have no score in common."]

    def _of_forecasts(self, usable: list[str]) -> Iterator[str]:
        labels, where = self.labels, ""
        if self.first.inference.rows.groups:
            where = f" in {labels.place(labels.focus)}" if labels.focus else ", in total,"
        for name in (name for name in usable if name in self.ahead):
            own = self.ahead[name]
            yield (
                f"Under {name}, the forecast of {labels.name(own.name)}{where} for "
                f"{labels.period(own.axis, own.times[-1])} is "
                f"{amount(own.at(None).to_numpy(), own.name, labels)}."
            )
        if self.ahead and (lacking := [name for name in usable if name not in self.ahead]):
            reason = "was given" if self.forecasts else "can be made by a model of sites"
            yield f"No forecast {reason}, so there is none under {in_words(lacking, last='or')}."

    def _trust(self) -> Paragraph:
        lead = "Can it be trusted?"
        levels = {
            name: [(own.level, own.affects) for own in account.checks]
            for name, account in self.accounts.items()
        }
        if unusable := [
            name for name, own in levels.items() if (Level.DO_NOT_USE, EVERYTHING) in own
        ]:
            return Paragraph(
                f"Do not use {in_words(unusable, last='or')}: see the checks below.", "alert", lead
            )
        noted = [
            name
            for name, account in self.accounts.items()
            if not all(own.passed for own in account.checks)
        ]
        notes = (
            f", but see the checks below on {in_words(noted)}"
            if noted
            else " and passed all its checks"
        )
        return Paragraph(f"Every model converged{notes}.", "trust", lead)

    def _pictures(self) -> list[Picture]:
        found, labels = [], self.labels
        if self.intervention is not None:
            caption = "Each effect is the average while it was in force."
            found.append(
                picture(
                    labels,
                    "The effect under each model",
                    caption,
                    plots.robustness,
                    self.intervention,
                )
            )
        if self.scores["elpd_diff"].count() > 1 or not (found or self.ahead):
            caption = (
                "An interval that reaches 0 means that the data cannot tell that model from the "
                "best."
            )
            found.append(
                picture(labels, "Leave-one-out scores", caption, scores_together, self.scores)
            )
        if len({(own.name, own.axis) for own in self.ahead.values()}) == 1:
            found.append(
                picture(labels, "Forecasts", self._scenario(), forecasts_together, self.ahead)
            )
        if self.backtest:
            caption = "Forecasts made from earlier data only, beside two simple baselines."
            found.append(picture(labels, "Backtest", caption, plots.backtest, self.backtest))
        return found or [picture(labels, "Leave-one-out scores", "", scores_together, self.scores)]

    def _scenario(self) -> str:
        held = self.forecasts is None and any(own.fit.model.inputs for own in self.each.values())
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
        }
        return laid_out("Fit", caption, self.scores.reset_index(), headings)

    def _across(self, title: str, name: str) -> Iterator[Table]:
        """A row for each of the table's, and a column for each fit."""
        columns = {}
        for fit, results in self.each.items():
            if name in results.tables:
                whole = lay_out(name, results).whole
                centre = "Estimate" if name == "effects" else "Mean"
                keys = list(whole)[: list(whole).index("Mean")]
                names = whole[keys].astype(str).agg(": ".join, axis=1)
                wanted = whole[[centre, *(f"{centre}: {end} bound" for end in _ENDS)]].set_axis(
                    names
                )
                columns[fit] = wanted[
                    ~wanted.index.duplicated() & ~wanted.index.str.contains(r"\[(?:cos|sin)\d+\]$")
                ]
        yield from _tables(
            title, "In brackets are 95% intervals.", title.removesuffix("s"), columns
        )

    def _forecast_tables(self) -> Iterator[Table]:
        columns = {}
        for name, own in self.ahead.items():
            periods = [self.labels.period(own.axis, time) for time in own.times]
            columns[name] = own.table()[["median", *_ENDS]].set_axis(periods)
        yield from _tables("Forecasts", self._scenario(), "Period", columns)

    def _methods(self) -> Iterator[Block]:
        texts = {
            name: " ".join(
                [
                    f"The data were {methods.extent(own)}.",
                    *methods.of_model(own),
                    *methods.of_fitting(own),
                ]
            )
            for name, own in self.each.items()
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
    """From each fit's estimate, lower and upper. A page holds a few fits across."""
    names = list(columns)
    for first in range(0, len(names), _ACROSS):
        chosen = {f"fit{i}": name for i, name in enumerate(names[first : first + _ACROSS])}
        parts = [
            columns[name].set_axis([own, *(f"{own}_{end}" for end in _ENDS)], axis=1)
            for own, name in chosen.items()
        ]
        table = pd.concat(parts, axis=1, sort=False).rename_axis("row").reset_index()
        more = ", continued" if first else ""
        yield laid_out(
            title + more,
            caption,
            table,
            chosen | {"row": key},
            np.arange(min(len(table), 80)),
            which="the first",
        )
