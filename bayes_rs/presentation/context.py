"""What every section of one report is written from: the fit, the words, and the results."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.core.family import group_column
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.forecast import Forecast
from bayes_rs.core.inference import Inference
from bayes_rs.core.results import Result
from bayes_rs.presentation.cells import laid_out, with_words
from bayes_rs.presentation.document import Picture, Table
from bayes_rs.presentation.labels import Labels
from bayes_rs.presentation.style import Figure, labelled
from bayes_rs.tables.columns import is_text
from bayes_rs.tables.countries import are_countries
from bayes_rs.tables.provenance import Provenance
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import capitalised, singular

# With more groups than this, a panel for each belongs in the annex.
MANY_GROUPS = 12
_MOST_ROWS = 120


@dataclass(frozen=True, eq=False)
class Context:
    fit: Fit
    labels: Labels = field(default_factory=Labels)
    given: tuple[Result, ...] = ()
    """The results that the user asked for."""

    @property
    def inference(self) -> Inference:
        return inference_of(self.fit)

    @property
    def rows(self) -> Rows:
        return self.inference.rows

    @property
    def provenance(self) -> Provenance:
        return Provenance.of(self.inference.data)

    def of_kind[R](self, kind: type[R]) -> list[R]:
        return [result for result in self.given if isinstance(result, kind)]

    @property
    def groups_word(self) -> str:
        """What the groups are, such as "countries"."""
        return self.plural(None)

    @property
    def names_of_rows(self) -> pd.Series | None:
        """Without `group`: the first column of text that has another value in each fitted row."""
        table = self.inference.table.iloc[self.rows.position]
        columns = (column for _, column in table.items() if not self.rows.groups)
        return next((x for x in columns if is_text(x) and x.is_unique and x.notna().all()), None)

    @property
    def is_of_countries(self) -> bool:
        """Whether each group, or without `group` each row, is of a country."""
        rows, table = self.rows, self.inference.table
        if rows.naming_column:
            columns = {rows.naming_column: set(rows.group_parts[rows.naming_column].values())}
        elif rows.groups:
            columns = {str(group_column(self.fit.model)): set(rows.groups)}
        else:
            texts = ((key, x) for key, x in flat(table).items() if is_text(x))
            columns = {str(key): set(x.dropna().astype(str)) for key, x in texts}
        return self.inference.remember(
            "is of countries",
            lambda: any(len(x) > 2 and are_countries(x, key) for key, x in columns.items()),
        )

    @property
    def group_word(self) -> str:
        return singular(self.groups_word)

    def plural(self, by: str | None) -> str:
        """What the values of one of several columns of groups are; or with None, the groups."""
        otherwise = "groups" if self.fit.model.is_series else "sites"
        otherwise = "countries" if not by and self.is_of_countries else otherwise
        return self.labels.plural(
            by or self.rows.naming_column or group_column(self.fit.model), otherwise
        )

    def column_of(self, name: str | None) -> str | None:
        """Which of several columns of groups has that value. None for a whole group's name."""
        parts = {} if name in self.rows.groups else self.rows.group_parts
        return next((column for column, own in parts.items() if name in own.values()), None)

    def members(self, name: str | None) -> np.ndarray:
        """The numbers of a group, or of those that share one value; or with None, of all."""
        groups, column = self.rows.groups or ("",), self.column_of(name)
        names = [self.rows.group_parts[column][own] for own in groups] if column else groups
        return np.flatnonzero([not name or own == name for own in names])

    def is_a_sum(self, name: str) -> bool:
        """Whether a group or a subtotal only repeats others, as a nation does its states."""
        return all(self.rows.groups[code] in self.rows.sums for code in self.members(name))

    def in_focus(self, forecast: Forecast) -> Forecast | None:
        focus = self.labels.focus
        if (column := self.column_of(focus)) in forecast.group_parts and forecast.kind.has_a_total:
            forecast = forecast.over_groups(column)
        return forecast.select(str(focus)) if focus in forecast.groups else None

    def picture(
        self, title: str, caption: str, plot: Callable[..., Figure], *arguments: Any
    ) -> Picture:
        """It is drawn when a format first needs it."""

        def draw() -> Figure:
            with labelled(self.labels):
                return plot(*arguments)

        return Picture(capitalised(title), caption, draw)

    def table(
        self,
        name: str,
        data: pd.DataFrame,
        title: str,
        caption: str = "",
        headings: Mapping[str, str] | None = None,
        *,
        shown_as: pd.DataFrame | None = None,
        rows: np.ndarray | None = None,
        which: str = "the first",
        hidden: tuple[str, ...] = (),
        users: Collection[str] = (),
        essential: Collection[str] = (),
        against: Mapping[str, Any] | None = None,
        gist: str | None = None,
    ) -> Table:
        """An analysis's table, with words for the names in it.

        Args:
            name: Of the file that a study writes `data` to.
            data: As the analysis gave it.
            title: Above it.
            caption: Below it.
            headings: For the columns whose names will not do.
            shown_as: The table for readers, if its units, words or order differ.
            rows: The numbers of those that a reader needs.
            which: Those rows, in words.
            hidden: Columns that only the workbook has.
            users: Columns of the user's own, which are shown as they are.
            essential: The columns that a brief has, beside the index.
            gist: The caption that a brief has.
            against: What any estimate is compared with, which rounding must not take it across.
        """
        labels, table = self.labels, data if shown_as is None else shown_as
        index, table = [str(own) for own in table.index.names if own], flat(table)
        keys = [key for key in ("group", "site", "series") if key in table and key not in users]
        column = self.rows.naming_column or group_column(self.fit.model)
        word = labels.title(column) if isinstance(column, str) else "Group"
        found = laid_out(
            title,
            caption,
            with_words(table, labels, users),
            dict.fromkeys(keys if column else (), word) | dict(headings or {}),
            (np.arange(len(table)) if rows is None else rows)[:_MOST_ROWS],
            hidden=(*hidden, "mean") if "median" in table and "median" not in users else hidden,
            which=which,
            focus=(table[keys[0]] == labels.focus).to_numpy() if keys and labels.focus else None,
            exact=list(dict.fromkeys([*index, *users])),
            essential=[*index, *essential] if essential else (),
            against=against,
        )
        return replace(found, name=name, data=data, gist=caption if gist is None else gist)


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """With each named level of its index as a column, unless it has that column already."""
    levels = [name for name in table.index.names if name and name not in table]
    return (table.reset_index(levels) if levels else table).reset_index(drop=True)
