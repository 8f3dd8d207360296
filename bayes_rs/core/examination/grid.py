"""A series' outcome as periods by groups, while it is examined."""

from __future__ import annotations

import contextlib
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.core.examination.settlement import Cell
from bayes_rs.core.family import Family, formulas_of
from bayes_rs.errors import InputError
from bayes_rs.tables.columns import find_column
from bayes_rs.tables.records import refuse_stray_dates
from bayes_rs.tables.rows import Rows


class OutcomeGrid:
    """The outcome as periods by groups, from which each finding is taken out in turn."""

    def __init__(self, model: Family, table: pd.DataFrame, rows: Rows, notes: list[str]) -> None:
        self.model, self.table, self.rows, self.notes = model, table, rows, notes
        self.axis, self.gaps = rows.calendar, list[Cell]()
        if not rows.earlier_rules:
            refuse_stray_dates(self.axis.years(rows.time), rows.locate, model.accept)
        self.figures = self.by_period(rows.outcome)

    def by_period(self, values: np.ndarray) -> pd.DataFrame:
        rows = self.rows
        times = np.arange(rows.time.min(), rows.time.max() + 1)
        cells = np.full((len(times), max(len(rows.groups), 1)), np.nan)
        cells[rows.time - times[0], rows.group] = values
        table = pd.DataFrame(cells, times, list(rows.groups) or [""])
        return table.iloc[:, np.unique(rows.group)]

    def take_out(self, cells: np.ndarray) -> None:
        periods, groups = np.nonzero(cells & self.figures.notna().to_numpy())
        self.gaps += zip(
            self.figures.columns[groups], self.figures.index[periods].tolist(), strict=True
        )
        self.figures = self.figures.mask(cells)

    def span(self, times: Any) -> str:
        return " to ".join(dict.fromkeys(map(self.axis.text, (min(times), max(times)))))

    def declared(self) -> pd.DataFrame:
        """Return 1 in the cells whose share `complete` gives, even if that is the whole."""
        rows, complete = self.rows, self.model.complete
        if isinstance(complete, str):
            return self.by_period(find_column(self.table, complete).notna().iloc[rows.position])
        return self.by_period(np.isin(rows.time, [self.axis.locate(key) for key in complete]))

    @cached_property
    def regressors(self) -> list[np.ndarray]:
        """The values of the model's other columns, such as traffic, and of its steps."""
        rows, model = self.rows, self.model
        columns = [rows.columns[name] for name in (*model.inputs, *model.outcomes[1:])]
        factors = (factor for formula in formulas_of(model) for factor in formula.factors)
        for source in (source for factor in factors for source in factor.sources):
            if source.function in ("step", "window", "pulse"):
                with contextlib.suppress(InputError):  # which is raised later, with its context
                    columns.append(source.values(rows))
        return columns

    @cached_property
    def jumps(self) -> pd.DataFrame:
        return self.jumps_in(self.regressors)

    def jumps_in(self, columns: list[np.ndarray]) -> pd.DataFrame:
        """Return 1 where any of them jumps as it seldom does, as at a law's beginning."""
        changes = self.by_period(np.zeros(len(self.rows)))
        for values in columns:
            numbers = pd.factorize(values)[0] if values.dtype == object else values
            levels = self.by_period(numbers).ffill()
            steps = levels.diff().abs()
            jumps = (steps > 4 * steps.quantile(0.75)) & (steps > 0.15 * levels.shift().abs())
            changes = changes.mask(jumps & (jumps.sum() <= 4), 1.0)
        return changes.fillna(0)
