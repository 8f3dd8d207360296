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
from bayes_rs.presentation.figures import Figure
from bayes_rs.presentation.labels import Labels
from bayes_rs.presentation.style import labelled
from bayes_rs.tables.columns import is_text
from bayes_rs.tables.countries import are_countries
from bayes_rs.tables.coverage import shares_of
from bayes_rs.tables.provenance import Provenance
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import capitalised, counted, in_words, singular

# With more groups than this, a panel for each belongs in the annex.
MANY_GROUPS = 12
# A page can be searched, so it shows far more rows of a table of groups than a reader would read.
_MOST_ROWS, _MOST_ROWS_OF_GROUPS = 120, 1000


@dataclass(frozen=True, eq=False)
class Context:
    fit: Fit
    labels: Labels = field(default_factory=Labels)
    given: tuple[Result, ...] = ()
    """The results that the user asked for."""
    is_chapter: bool = False
    """Whether the report has other outcomes too."""
    shapes: pd.DataFrame | None = None
    """Those that the user gave for its maps, in place of the table's own."""

    @property
    def inference(self) -> Inference:
        return inference_of(self.fit)

    @property
    def rows(self) -> Rows:
        return self.inference.rows

    @property
    def provenance(self) -> Provenance:
        return Provenance.from_table(self.inference.data)

    def of_kind[R](self, kind: type[R]) -> list[R]:
        return [result for result in self.given if isinstance(result, kind)]

    @property
    def groups_word(self) -> str:
        """Return what the groups are, such as "countries"."""
        return self.plural(None)

    @property
    def names_of_rows(self) -> pd.Series | None:
        """Return the first column of text that names each row, in a model with no `group`."""
        table = self.inference.table.iloc[self.rows.position]
        columns = (column for _, column in table.items() if not self.rows.groups)
        return next((x for x in columns if is_text(x) and x.is_unique and x.notna().all()), None)

    @property
    def is_of_countries(self) -> bool:
        """Return whether each group, or without `group` each row, is of a country."""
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
        """Return the plural noun for one column's values, or with None for the groups."""
        otherwise = "groups" if self.fit.model.is_series else "sites"
        otherwise = "countries" if not by and self.is_of_countries else otherwise
        return self.labels.plural(
            by or self.rows.naming_column or group_column(self.fit.model), otherwise
        )

    def column_of(self, name: str | None) -> str | None:
        """Return the column of groups that has that value, or None for a whole group's name."""
        parts = {} if name in self.rows.groups else self.rows.group_parts
        return next((column for column, values in parts.items() if name in values.values()), None)

    def members(self, name: str | None) -> np.ndarray:
        """Return the numbers of a group, of the groups that share a value, or with None of all."""
        groups, column = self.rows.groups or ("",), self.column_of(name)
        names = [self.rows.group_parts[column][group] for group in groups] if column else groups
        return np.flatnonzero([not name or value == name for value in names])

    def is_a_sum(self, name: str) -> bool:
        """Return whether a group or a subtotal only repeats others, as a nation does its states."""
        return all(self.rows.groups[code] in self.rows.sums for code in self.members(name))

    def in_focus(self, forecast: Forecast) -> Forecast | None:
        """Return the forecast of the group in focus, if it has that group."""
        focus = self.labels.focus
        if (column := self.column_of(focus)) in forecast.group_parts and forecast.kind.has_a_total:
            forecast = forecast.over_groups(column)
        return forecast.select(str(focus)) if focus in forecast.groups else None

    def picture(
        self, title: str, caption: str, plot: Callable[..., Figure], *arguments: Any
    ) -> Picture:
        """Return a picture that is drawn only when a format first needs it."""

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
        """Return an analysis's table, with words for the names in it.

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
        index, table = [str(level) for level in table.index.names if level], flat(table)
        keys = [key for key in ("group", "site", "series") if key in table and key not in users]
        column = self.rows.naming_column or group_column(self.fit.model)
        word = labels.title(column) if isinstance(column, str) else "Group"
        most = _MOST_ROWS_OF_GROUPS if {"group", "series"} & set(keys) else _MOST_ROWS
        laid = laid_out(
            title,
            caption,
            with_words(table, labels, users),
            dict.fromkeys(keys if column else (), word) | dict(headings or {}),
            (np.arange(len(table)) if rows is None else rows)[:most],
            hidden=(*hidden, "mean") if "median" in table and "median" not in users else hidden,
            which=which,
            focus=(table[keys[0]] == labels.focus).to_numpy() if keys and labels.focus else None,
            exact=list(dict.fromkeys([*index, *users])),
            essential=[*index, *essential] if essential else (),
            against=against,
        )
        return replace(laid, name=name, data=data, gist=caption if gist is None else gist)


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with each named level of its index as a column."""
    levels = [name for name in table.index.names if name and name not in table]
    return (table.reset_index(levels) if levels else table).reset_index(drop=True)


def extent(context: Context, rows: Rows | None = None) -> str:
    """Describe the data, as in "192 observations of deaths, by month from January 1969 to ..."."""
    rows, labels = rows or context.rows, context.labels
    counts, names = np.bincount(rows.measure), [labels.name(measure) for measure in rows.measures]
    text = f"{counted(int(counts[0]), 'observation')} of {in_words(names)}"
    if np.ptp(counts):
        text = (
            f"{counted(int(counts[0]), 'observation')} of {names[0]} and {counts[1]:,} of "
            f"{names[1]}"
        )
    if rows.groups:
        text += f" in {len(rows.groups):,} {context.groups_word}"
    if rows.axis:
        first, last = (
            labels.period(rows.axis, time) for time in (rows.time.min(), rows.time.max())
        )
        text += f", by {rows.axis.unit} from {first} to {last}"
    if len(provisional := np.unique(rows.time[shares_of(rows).provisional])):
        periods = in_words((labels.period(rows.calendar, time) for time in provisional), 4)
        text += f", with provisional figures for {periods}"
    if rows.excluded:
        text += (
            ", leaving out "
            f"{in_words(labels.period(rows.calendar, time) for time in sorted(rows.excluded))}"
        )
    return text
