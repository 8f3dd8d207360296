"""`monitor`, and the bulletin that it returns."""

from __future__ import annotations

import html
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_rs.arguments import Period, checked
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.forecast import Forecast
from bayes_rs.core.inference import Inference
from bayes_rs.core.model import Model
from bayes_rs.core.results import Result, Source
from bayes_rs.core.scenario import Scenario
from bayes_rs.deferred import plots
from bayes_rs.engine.sampling.trace import interval
from bayes_rs.errors import DataWarning, InputError, warn
from bayes_rs.questions.countries.rates import subtotal_column
from bayes_rs.questions.forecasts.outlook import Given, read_scenario
from bayes_rs.questions.forecasts.targets import TargetRequest, total_name
from bayes_rs.questions.monitoring.inputs import Goal, Inputs, Milestone, periods_of_year
from bayes_rs.questions.monitoring.watch import Watch
from bayes_rs.questions.monitoring.year_on_year import holm
from bayes_rs.questions.requests import Request, Setup
from bayes_rs.tables.columns import Table, as_table
from bayes_rs.tables.totals import add_up, classes_of, sums_into
from bayes_rs.wording import bounds, cell, chance, estimate

# Set a span's figures against what was expected of them.


# Beyond this share of the draws, a tail is carried on as an exponential one.
_TAIL = 0.005


def judge_span(
    watch: Watch, times: np.ndarray, year_before: np.ndarray, by: str | None = None
) -> pd.DataFrame:
    """Set a span's figures against what was expected: the total first, and then each group."""
    figures, draws, estimated = watch.expected(times)
    so_far, before, names = watch.so_far(times), watch.so_far(year_before).sum(axis=0), watch.groups
    reported = ~np.isnan(so_far).all(axis=0)
    going_on = np.isin(names, watch.forecast.groups or [""]) & (draws.any(axis=0) | (figures != 0))
    if by:
        classes, names = classes_of(names, watch.forecast.group_parts[by])
        into = sums_into(classes)
        figures, draws, estimated, before = (
            add_up(values, into) for values in (figures, draws, estimated, before)
        )
        reported, going_on = (add_up(1 * flags, into) > 0 for flags in (reported, going_on))
    if is_panel := bool(watch.forecast.groups):
        figures, draws, estimated, before = (
            np.concatenate([values.sum(axis=-1, keepdims=True), values[..., going_on]], axis=-1)
            for values in (figures, draws, estimated, before)
        )
        reported = np.append(reported.any(), reported[going_on])
        names = [total_name(names), *np.array(names)[going_on].tolist()]
    median, lower, upper = np.transpose([bounds(column) for column in draws.T])
    margin = 1e-9 * abs(figures)
    high, low = reported & (figures > upper + margin), reported & (figures < lower - margin)
    if is_panel:
        both = [
            2 * min(_tail(column, y), _tail(-column, -y))
            for column, y in zip(draws.T, figures, strict=True)
        ]
        stands = np.append(True, holm(np.where(reported, both, np.nan)[1:]))
        high, low = high & stands, low & stands
    columns = {
        "observed": np.where(reported, figures, np.nan),
        "median": median,
        "lower": lower,
        "upper": upper,
        "last_year": before,
        "p_higher": np.where(reported, (draws >= figures - margin).mean(axis=0), np.nan),
        "signal": np.select([high, low], ["high", "low"], ""),
        "estimated": np.where(reported, estimated / np.where(figures == 0, 1, figures), 1),
    }
    table = pd.DataFrame(columns, pd.Index(names, name="group"))
    # With nothing reported, its draws were all put to their mean, and have no interval left.
    table.loc[~reported, ["lower", "upper"]] = np.nan
    return table


def _tail(draws: np.ndarray, figure: float) -> float:
    """Return the chance of that figure or more.

    Among many groups it must be known beyond the draws.
    """
    edge = np.quantile(draws, 1 - _TAIL, method="lower")
    beyond = draws[draws > edge] - edge
    if figure <= edge + beyond.min(initial=np.inf):
        return float((draws >= figure - 1e-9 * abs(figure)).mean())
    return float(len(beyond) / len(draws) * np.exp((edge + beyond.min() - figure) / beyond.mean()))


@checked
def monitor(
    model: Model,
    data: Table,
    at: Any = None,
    *,
    scenario: Scenario | None = None,
    target: Goal | None = None,
    **sampling: Any,
) -> Bulletin:
    """Say whether the latest period is unusual, and where the year will end.

    The latest period, the last three months, the year to date and the last twelve months are each
    set against what was expected from the data before them. The model is fitted once, to the data
    before the last twelve months. Give it `complete=` for figures that are still coming in.

    Args:
        model: The model, which is not changed.
        data: The table: a pandas or Polars DataFrame.
        at: The period that the bulletin is for. Later rows are not used. By default it is the last,
            unless that is plainly unfinished.
        scenario: The regressors for the rest of the year, as for a forecast. By default they are
            held at their last values.
        target: A number for this year's total; or the `by` and `below`, or `percent_below` and
            `baseline`, of a later year's, as a mapping or as the result of `brs.target`.
        **sampling: As for `fit`.

    Returns:
        A `Bulletin`, with `table()`, `year_end`, `revisions()` and `plot()`.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("uk_seatbelts")
        >>> model = brs.StateSpace("drivers ~ 1", "date")
        >>> bulletin = brs.monitor(model, data, at="1983-06", seed=1)
        >>> bulletin.table().at["year_to_date", "signal"]
        'low'
    """
    inputs = Inputs.checked(model, as_table(data), at, scenario)
    milestone = None if target is None else Milestone.from_goal(target, inputs)
    for check in inputs.checks:
        warn(check.warning, DataWarning)
    earlier_model, earlier_table = inputs.earlier()
    fit = earlier_model.fit(earlier_table, **sampling)
    return Bulletin(fit, inputs, Watch.from_fit(inference_of(fit), inputs), milestone)


@dataclass(frozen=True, eq=False, repr=False)
class Bulletin(Result):
    """What `monitor` returns. `report` takes it alone, or among a fit's `results`.

    Attributes:
        year_end: The forecast of this year's total, by group in a panel.
        fit: To the data before the last twelve months.
    """

    fit: Fit
    """To the data before the last twelve months."""
    inputs: Inputs
    watch: Watch
    milestone: Milestone | None

    _listed = ("table", "year_end", "revisions", "plot", "fit")

    def table(self, by: str | None = None) -> pd.DataFrame:
        """Return each window's figure beside what was expected.

        `p_higher` is the chance of a figure as high or higher. `signal` is "high" or "low" if it is
        outside its 95% interval; and for a group, if it also stands out among so many groups.
        `estimated` is the share of `observed` that stands for provisional or late figures.

        Args:
            by: Where several columns name the groups, judge the totals for each value of this one.

        Returns:
            A row for each window, and in a panel for each group.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("uk_seatbelts")
            >>> model = brs.StateSpace("drivers ~ 1", "date")
            >>> bulletin = brs.monitor(model, data, at="1983-06", seed=1)
            >>> bulletin.table().index.tolist()
            ['period', 'quarter', 'year_to_date', '12_months']
        """
        if by is None:
            return self._table.copy()
        return self._judged(subtotal_column(self.inputs.rows, by))

    @cached_property
    def year_end(self) -> Forecast:
        """Return the forecast of this year's total, by group in a panel."""
        years = self.watch.updated(self.inputs.at).by_year()
        times = np.append(years.past_times, years.times)  # last year may not be final either
        return years.holding(years.cells, years.axis, times, len(times) - 1)

    def revisions(self) -> pd.DataFrame:
        """Return the year's total as expected at the end of last year, and of each month since.

        Returns:
            A row for each of those dates.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("uk_seatbelts")
            >>> model = brs.StateSpace("drivers ~ 1", "date")
            >>> bulletin = brs.monitor(model, data, at="1983-06", seed=1)
            >>> len(bulletin.revisions())
            7
        """
        return self._revisions.copy()

    def plot(self, kind: Literal["year", "signals"] = "year", **options: Any) -> Any:
        """Plot the year's running total; or every group's signals.

        Args:
            kind: "year" for `plots.year_so_far`, or "signals" for `plots.signals`.
            **options: Any arguments of that function, such as `labels`.

        Returns:
            A matplotlib Figure.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("uk_seatbelts")
            >>> model = brs.StateSpace("drivers ~ 1", "date")
            >>> bulletin = brs.monitor(model, data, at="1983-06", seed=1)
            >>> figure = bulletin.plot()
        """
        return (plots.signals if kind == "signals" else plots.year_so_far)(self, **options)

    def __repr__(self) -> str:
        table = self._table.to_string(float_format=cell, max_rows=60)
        return f"{self._heading}\n{table}\n{self._outlook}"

    def _repr_html_(self) -> str:
        table = self._table.to_html(float_format=cell, max_rows=40)
        return f"<p>{html.escape(self._heading)}</p>{table}<p>{html.escape(self._outlook)}</p>"

    # The rest serves reports and plots.

    @property
    def source(self) -> Source:  # type: ignore[override]
        return Source.from_rows(self.inputs.rows)

    @property
    def internal_fit(self) -> Inference:
        return inference_of(self.fit)

    @property
    def converged(self) -> bool:
        return self.fit.diagnose().ok

    @cached_property
    def windows(self) -> pd.DataFrame:
        """Return the table, by group and window even for one series."""
        return self._judged(None)

    def _judged(self, by: str | None) -> pd.DataFrame:
        inputs, tables = self.inputs, {}
        for name, times in inputs.windows.items():
            before = times - round(inputs.axis.per_year)
            if name == "year_to_date":
                before = self.last_year[: len(times)]
            tables[name] = judge_span(self.watch, times, before, by)
        table = pd.concat(tables, names=["window"]).swaplevel()
        return table.loc[list(dict.fromkeys(tables["12_months"].index))]

    @property
    def last_year(self) -> np.ndarray:
        return periods_of_year(self.inputs.axis, self.inputs.year[0] - 1)

    @cached_property
    def year_total(self) -> tuple[np.ndarray, np.ndarray]:
        """Return draws of this year's total, and of last year's if it is all there."""
        total = self.year_end.over_groups()
        before = total.past.values([-1]).ravel() if len(total.history) else np.full(1, np.nan)
        if self.inputs.axis.unit == "week":  # a 53rd week is no rise
            before = before * len(self.inputs.year) / len(self.last_year)
        return total.draws.to_numpy().ravel(), before

    @property
    def on_path(self) -> float:
        """Return the probability that the year ends at or under its milestone."""
        assert self.milestone
        group = self.milestone.group
        draws = self.year_end.select(group).draws.to_numpy() if group else self.year_total[0]
        return float((draws <= self.milestone.limit).mean())

    @cached_property
    def _table(self) -> pd.DataFrame:
        return self.windows if self.watch.forecast.groups else self.windows.droplevel("group")

    @cached_property
    def _revisions(self) -> pd.DataFrame:
        inputs, (now, before) = self.inputs, self.year_total
        times = np.arange(inputs.year[0] - 1, inputs.at + 1)
        months = inputs.axis.labels(times).astype("datetime64[M]")
        times = times[np.append(months[1:] != months[:-1], True)]
        totals = [*(self.watch.year_total(inputs.year, time) for time in times[:-1]), now]
        table = pd.DataFrame(
            map(interval, totals), pd.Index(inputs.axis.labels(times), name="time")
        )
        above = [np.nan if np.isnan(before).any() else (total > before).mean() for total in totals]
        table["p_above_last_year"] = above
        if self.milestone and not self.milestone.group:
            table["p_on_path"] = [(total <= self.milestone.limit).mean() for total in totals]
        return table

    @property
    def _heading(self) -> str:
        rows = self.inputs.rows
        return f"{rows.name} up to {rows.calendar.text(self.inputs.at)}, with 95% intervals"

    @property
    def _outlook(self) -> str:
        total, before = self.year_total
        if not np.ptp(total):
            return f"The year's total is {total[0]:,.10g}."
        text = f"The year's total is forecast at {estimate(total)}."
        if not np.isnan(before).any():
            text += (
                f" The chance that it is above last year's is {chance((total > before).mean())}."
            )
        if self.milestone:
            text += f" The chance that it is on the target's path is {chance(self.on_path)}."
        return text


class MonitorRequest(Request):
    at: Period = None
    scenario: Given = None
    target: dict[str, Any] | float | None = None
    """By default the study's own [target], if it has one."""

    fits_by_itself = True

    def for_outcome(self, outcome: str, outcomes: Sequence[str]) -> MonitorRequest:
        is_a_number = self.target is not None and not isinstance(self.target, dict)
        if len(outcomes) > 1 and (is_a_number or "below" in (self.target or {})):  # type: ignore[operator]
            raise InputError("With several outcomes, give each one's number in [target].")
        return self

    def check(self, setup: Setup) -> None:
        arguments = self._arguments(setup)
        inputs = Inputs.checked(setup.model, setup.table, self.at, arguments["scenario"])
        if arguments["target"] is not None:
            Milestone.from_goal(arguments["target"], inputs)

    def run(self, setup: Setup) -> list[Result]:
        arguments = self._arguments(setup) | setup.settings.arguments
        return [monitor(setup.model, setup.table, self.at, **arguments)]

    def _arguments(self, setup: Setup) -> dict[str, Any]:
        goal = setup.request(TargetRequest)
        of_study = dict(goal) if goal and goal.rolling == 1 else None
        return {
            "scenario": read_scenario(setup, self.scenario),
            "target": of_study if self.target is None else self.target,
        }
