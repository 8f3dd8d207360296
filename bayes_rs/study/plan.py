"""A study with its model and table, checked in full before anything is sampled."""

from __future__ import annotations

import re
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_rs.analysis.backtesting import backtest, origin_counts
from bayes_rs.analysis.counts import SiteCounts
from bayes_rs.analysis.effects import categorise
from bayes_rs.analysis.rates import check_question, common_periods
from bayes_rs.analysis.screening import check_top, site_sizes, worth
from bayes_rs.analysis.site_backtesting import check_site_question
from bayes_rs.analysis.targets import target
from bayes_rs.core.abilities import design_arrays_of
from bayes_rs.core.family import by_group_and_period, time_column
from bayes_rs.core.fit import Fit
from bayes_rs.core.fitting import infer
from bayes_rs.core.forecasting import flat_forecast
from bayes_rs.core.model import Model
from bayes_rs.core.scenario import Scenario, future_rows
from bayes_rs.errors import InputError
from bayes_rs.plots.labels import Labels
from bayes_rs.reporting.naming import LABELS, labels_for, warn_of_unused
from bayes_rs.reporting.results import Results
from bayes_rs.sampling.settings import Settings
from bayes_rs.study.data import study_table
from bayes_rs.study.interventions import Challenges
from bayes_rs.study.schema import Rank, Screen, Study
from bayes_rs.tables.names import find_name
from bayes_rs.tables.reading import read_table
from bayes_rs.tables.rows import Rows


@dataclass(frozen=True, eq=False)
class Plan:
    study: Study
    model: Model
    table: pd.DataFrame
    horizon: int | None
    scenario: Scenario | None
    settings: Settings
    challenges: Challenges
    labels: Labels

    @classmethod
    def checked(
        cls, study: Study, model: Model, folder: Path, data: Path | None, download: bool = False
    ) -> Plan:
        table = study_table(study.data, folder, time_column(model), data, download)
        description, rows = model.describe(table), model.rows(table)
        labels = labels_for(model, table, rows, study.labels, study.focus)
        warn_of_unused(study.labels, [model], table)
        if study.labels:
            table.attrs[LABELS] = study.labels
        horizon, scenario = (
            (study.forecast.horizon, study.forecast.scenario) if study.forecast else (None, None)
        )
        scenario = read_table(folder / scenario) if isinstance(scenario, str) else scenario
        past = rows.with_set_aside()
        if study.target and not horizon:
            horizon = rows.calendar.locate(study.target.by, end=True) - int(past.time.max())
            if horizon < 1:
                raise InputError(
                    f"The target's date, {study.target.by}, must be after the data end."
                )
        if study.forecast and not horizon:
            raise InputError("[forecast] needs a `horizon`, unless there is a [target].")
        if horizon:
            future = future_rows(model, rows, horizon, scenario)
            design_arrays_of(model, rows.join(future.only(model.inputs)))
            if study.target:  # tried on a flat forecast
                target(flat_forecast(model, table, rows, future), **dict(study.target))
        if study.rank:
            _check_ranking(study.rank, model, table, rows)
        if study.screen:
            _check_screening(study.screen, model, table, rows)
        if study.categories:
            categorise(re.findall(r"beta\w*\[(.+?)\] \*", description), study.categories)
        if study.backtest:
            origin_counts(model, rows, study.backtest.origins, study.backtest.horizon)
            if not model.is_series:
                asked = study.backtest
                check_site_question({"model": model}, table, asked.of, asked.per, asked.top)
        settings = Settings.checked(**dict(study.sampling), progress=False)
        challenges = Challenges.planned(study, model, table, settings.seed)
        return cls(study, model, table, horizon, scenario, settings, challenges, labels)

    def fit(self, progress: bool) -> Fit:
        return Fit(infer(self.model, self.table, replace(self.settings, progress=progress)))

    def results(self, fit: Fit, progress: bool, executor: Executor | None) -> Results:
        study, tested = self.study, None
        forecast = fit.forecast(self.horizon, self.scenario) if self.horizon else None
        goal = target(forecast, **dict(study.target)) if forecast and study.target else None
        if study.backtest:
            options: dict[str, Any] = (
                dict(study.backtest) | dict(study.sampling) | {"seed": fit.seed}
            )
            tested = backtest(
                self.model, self.table, **options, progress=progress, executor=executor
            )
        rank, screen = (dict(asked) if asked else None for asked in (study.rank, study.screen))
        tables = self.challenges.run(fit, replace(self.settings, progress=progress), executor)
        return Results(
            fit,
            self.labels,
            forecast,
            self.scenario,
            tested,
            study.categories,
            goal,
            rank,
            screen,
            tables,
        )


def _check_screening(asked: Screen, model: Model, table: pd.DataFrame, rows: Rows) -> None:
    if not isinstance(model, SiteCounts):
        raise InputError("[screen] needs a model of the kind count_regression.")
    shares = model.shares(rows)
    worth(list(shares.counts) if shares else [rows.name], asked.of, asked.costs)
    check_top(asked.top)
    site_sizes(table, rows, asked.per)
    for name in asked.keep:
        find_name(name, list(table))


def _check_ranking(asked: Rank, model: Model, table: pd.DataFrame, rows: Rows) -> None:
    if len(rows.groups) < 2 or rows.axis is None:
        raise InputError("[rank] needs a model with `time` and `group`, and two or more groups.")
    check_question(rows, asked.at or common_periods(rows)[-1], asked.per, asked.since)
    if asked.per:
        by_group_and_period(model, table, rows, str(find_name(asked.per, list(table))))
