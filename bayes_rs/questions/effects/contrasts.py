"""The expected outcome had the regressors been otherwise."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.arguments import checked
from bayes_rs.core import predictive
from bayes_rs.core.expectation import Contrast, Setting, set_to, totals_of_rows
from bayes_rs.core.family import read
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.inference import Inference, expectation_of
from bayes_rs.core.results import Result, Source
from bayes_rs.engine.sampling.trace import interval, tails
from bayes_rs.errors import DataWarning, InputError, listing, warn
from bayes_rs.formulas.expressions import Expression
from bayes_rs.questions.requests import TableResult
from bayes_rs.tables.columns import Table, as_names, as_table, column_names, find_column
from bayes_rs.tables.names import COLUMN_LIKENESSES, find_name, match_names, natural_order
from bayes_rs.tables.rows import Edit, Rows
from bayes_rs.tables.totals import Kind, add_up
from bayes_rs.tables.validation import read_rows

# A response curve has this many points, each an average over at most so many rows.
_POINTS, _MOST_ROWS = 33, 400


@checked
def contrast(
    fit: Fit,
    table: Table,
    versus: Table | None = None,
    by: str | Sequence[str] | None = None,
    *,
    prob: float = 0.95,
) -> pd.DataFrame:
    """Return the expected outcome had the regressors been as in `table`, against `versus`.

    A variable acts through every term, offset, lag and equation that holds it. The fitted trend,
    season and site effects stay as they are.

    Args:
        fit: What `model.fit` returned.
        table: Some or all rows of the data, with other values. For periods or sites that the fit
            has not seen, give `versus` too.
        versus: The same rows, with the values to compare with. By default, the fitted data.
        by: Columns to split the result by, as they are in `versus` or the fitted data.
        prob: The probability that each interval holds.

    Returns:
        The rows `change` and `percent_change`, of the total; or of the pooled ratio, or a rate's
        average. The % is NaN where the total that it would be of may be 0 or less.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("uk_seatbelts")
        >>> model = brs.StateSpace("drivers ~ log(kms) + law", "date")
        >>> fit = model.fit(data, seed=1)
        >>> without = data.query("law == 1").assign(law=0)
        >>> bool(brs.contrast(fit, without).at["change", "lower"] > 0)
        True
    """
    tails(prob)
    inference, table = inference_of(fit), as_table(table)
    if not _variables(inference):
        raise InputError("This model has no regressors, so there is nothing to change.")
    inference.rows.kind.refuse_a_guessed_rate()
    pair = _Pair.matched(inference, table, None if versus is None else as_table(versus))
    names = [by] if isinstance(by, str) else [] if by is None else list(by)
    if not all(isinstance(name, str) for name in names):
        raise InputError("`by` takes the names of columns. Add the values to the table as one.")
    codes, keys = _classes(pair, names)
    totals = pair.totals(codes)
    if not totals.change.any():
        used = listing(_variables(inference), 12)
        warn(f"The contrast is 0: the tables do not differ in any of {used}.", DataWarning)
    draws = np.stack([totals.change, totals.percent], axis=-1).reshape(len(totals.change), -1)
    keys = keys.merge(pd.DataFrame({"measure": ["change", "percent_change"]}), how="cross")
    result = pd.concat([keys, pd.DataFrame(interval(draws, prob))], axis=1).set_index(list(keys))
    return Contrasts(result, Source.from_fit(inference), prob).as_table()


@dataclass(frozen=True, eq=False)
class Contrasts(TableResult):
    prob: float

    function = "contrast"

    def for_report(self, inference: Inference) -> Result:
        self.require_made_from(inference)
        return self


def _variables(inference: Inference) -> list[str]:
    """Return its regressors, and any traffic that the model explains but that can be given too."""
    if inference.model.has("expectation"):
        return expectation_of(inference).variables
    return inference.model.inputs


@dataclass(frozen=True, eq=False)
class _Pair:
    """Two tables of the same rows."""

    inference: Inference
    changed: pd.DataFrame
    versus: pd.DataFrame
    fitted: np.ndarray | None
    """The fitted row that each is, or -1 at a gap. None if they are to be predicted."""

    @classmethod
    def matched(
        cls, inference: Inference, table: pd.DataFrame, versus: pd.DataFrame | None
    ) -> _Pair:
        places = _places(inference, table)
        if versus is None:
            if (unknown := (places < 0) | pd.Index(places).duplicated()).any():
                keys = "period" if inference.rows.axis else "index and outcome"
                raise InputError(
                    f"By their {keys}, these are not each one row of the fitted data: "
                    f"{_read(inference, table).locate(unknown)}. Give `versus`: the same rows, "
                    "with the values to compare with."
                )
            versus = inference.table.iloc[places]
        else:
            versus = _in_order_of(inference, table, versus)
        if not inference.model.has("expectation"):
            return cls(inference, table, versus, None)
        rows = expectation_of(inference).rows
        if not (rows.axis or rows.groups):  # a row's regressors are all that sets it apart
            return cls(inference, table, versus, np.arange(len(table)) % len(rows))
        if (places < 0).any() or pd.Index(places).has_duplicates:
            return cls(inference, table, versus, None)
        fitted = pd.Index(rows.position).get_indexer(places)
        if (fitted < 0).all():
            return cls(inference, table, versus, None)
        if (fitted < 0).any():
            where = _read(inference, table).locate(fitted < 0)
            warn(f"The contrast leaves out the rows that were not fitted: {where}.", DataWarning)
        return cls(inference, table, versus, fitted)

    @property
    def used(self) -> np.ndarray:
        return np.ones(len(self.changed), bool) if self.fitted is None else self.fitted >= 0

    def totals(self, codes: np.ndarray) -> Contrast:
        """Return both tables' totals, by the class of each row that is used."""
        return Contrast(*(self._totals(table, codes) for table in (self.changed, self.versus)))

    def _totals(self, table: pd.DataFrame, codes: np.ndarray) -> np.ndarray:
        if self.fitted is None:  # both tables meet the same random numbers
            means = predictive.predict(self.inference, table).means
            rows = _with_denominators(self.inference, table)
            return add_up(means, totals_of_rows(rows, np.arange(len(rows)), codes))
        expectation, classes = expectation_of(self.inference), np.full(len(table), -1)
        classes[self.used], total = codes, np.zeros((expectation.draws, codes.max() + 1))
        for part in self._parts():
            which, used = self.fitted[part], self.used[part]
            setting = _setting(self.inference, table.iloc[part], which)
            part_total = expectation.totals(setting, which[used], classes[part][used])
            total[:, : part_total.shape[1]] += part_total
        return total

    def _parts(self) -> Iterator[slice]:
        """Split the rows into parts, as unnamed sites may outnumber the fitted ones."""
        size = len(self.inference.table if self.inference.rows.axis else self.inference.rows)
        size = len(self.changed) if self.inference.rows.groups else size
        return (slice(first, first + size) for first in range(0, len(self.changed), size))


def _with_denominators(inference: Inference, table: pd.DataFrame) -> Rows:
    """Return a table's rows, with any denominators of a ratio. Without them, all weigh alike."""
    rows, kind = _read(inference, table), inference.rows.kind
    try:
        sizes = read_rows(
            table, numbers=Expression.parse(kind.denominator or "1").variables
        ).columns
    except InputError:
        sizes, kind = {}, Kind("rate")
    return replace(rows, columns={**rows.columns, **sizes}, kind=kind, sums=inference.rows.sums)


def _read(inference: Inference, table: pd.DataFrame) -> Rows:
    return read(inference.model, table, like=inference.rows)


def _keys(rows: Rows, table: pd.DataFrame) -> pd.MultiIndex:
    """Return what tells a row from the others: its group and period, or else the table's index."""
    groups = np.array(rows.groups or [""])[rows.group]
    if rows.axis:
        return pd.MultiIndex.from_arrays([groups, rows.time])
    labels = pd.Series(table.index.to_flat_index()[rows.position]).astype(str)
    return pd.MultiIndex.from_arrays([groups, labels, labels.groupby([groups, labels]).cumcount()])


def _places(inference: Inference, table: pd.DataFrame) -> np.ndarray:
    """Return where each row stands in the fitted table, or -1."""
    whole, new = read(inference.model, inference.table), _read(inference, table)
    matches = _keys(whole, inference.table).get_indexer(_keys(new, table))
    places = np.full(len(table), -1)
    places[new.position] = np.where(matches >= 0, whole.position[matches], -1)
    if new.axis:
        return places
    # An index that was numbered afresh may match by accident, and the counts then show it.
    for name in (name for name in inference.model.outcomes if name in table):
        theirs = find_column(inference.table, name).iloc[places]
        if (as_names(table[name]) != as_names(theirs)).any():
            return np.full(len(table), -1)
    return places


def _in_order_of(inference: Inference, table: pd.DataFrame, versus: pd.DataFrame) -> pd.DataFrame:
    ours, theirs = (_keys(_read(inference, frame), frame) for frame in (table, versus))
    if len(ours) == len(theirs) and theirs.is_unique and set(ours) == set(theirs):
        return versus.iloc[theirs.get_indexer(ours)]
    levels = 2 if inference.rows.axis else 1
    if len(ours) == len(theirs) and [x[:levels] for x in ours] == [x[:levels] for x in theirs]:
        return versus
    raise InputError("`table` and `versus` must hold the same rows: the same groups and periods.")


def _setting(inference: Inference, table: pd.DataFrame, fitted: np.ndarray) -> Setting:
    """Return the values in which a table differs from the fitted rows that it stands for."""
    model, rows, new = inference.model, expectation_of(inference).rows, _read(inference, table)
    for name in model.inputs:
        lacking = new.missing(name) & (fitted >= 0)
        new.refuse(lacking, f"Column {name!r} is missing", "A contrast needs it.")
    further = [name for name in _variables(inference) if name not in model.inputs]
    given = match_names(further, column_names(table), "column", COLUMN_LIKENESSES, rows.unused)
    columns = {**new.columns, **read_rows(table, numbers=list(given)).columns}
    if rows.axis:  # by period, so that a lag sees the table's earlier rows
        whole = read(model, inference.table)
        at = _keys(whole, inference.table).get_indexer(_keys(new, table))
        before = {name: whole.columns[name][at] for name in columns}
        group = pd.Index(rows.groups or [""]).get_indexer(new.groups or [""])[new.group]
        group = np.where(group >= 0, group, -1 - new.group)  # such as a nation, which is not fitted
        keys = pd.MultiIndex.from_arrays([group, new.time])
    else:
        before = {name: rows.columns[name][fitted] for name in columns}
        keys = pd.Index(np.where(fitted >= 0, rows.position[fitted], -1 - np.arange(len(fitted))))
    differs = {name: pd.notna(x) & (x != before[name]) for name, x in columns.items()}
    return Setting(
        {
            name: _at(keys[is_changed], columns[name][is_changed])
            for name, is_changed in differs.items()
            if is_changed.any()
        }
    )


def _at(keys: pd.Index, others: np.ndarray) -> Edit:
    def edit(values: np.ndarray, rows: Rows) -> np.ndarray:
        wanted = pd.MultiIndex.from_arrays([rows.group, rows.time]) if rows.axis else rows.position
        matches = keys.get_indexer(wanted)
        return np.where(matches >= 0, others[matches], values)

    return edit


def _classes(pair: _Pair, names: list[str]) -> tuple[np.ndarray, pd.DataFrame]:
    """Return the class of each row that is used, and each class's values of these columns."""
    if not names:
        return np.zeros(pair.used.sum(), int), pd.DataFrame(index=[0])
    columns = {}
    for name in names:
        has = match_names([name], column_names(pair.versus), "column", COLUMN_LIKENESSES)
        columns[name] = find_column(pair.versus if has else pair.changed, name).array[pair.used]
    groups = pd.DataFrame(columns).groupby(names, dropna=False, observed=True)
    return groups.ngroup().to_numpy(), groups.size().index.to_frame(index=False)


def response_curve(fit: Fit, variable: str) -> tuple[str, np.ndarray, np.ndarray, np.ndarray]:
    """Return a variable's name, its fitted values, a grid across their range, and draws by that.

    Each draw is the average expected outcome of a row, had every row had that value.
    """
    inference = inference_of(fit)
    if not (variables := _variables(inference)):
        raise InputError("This model has no regressors, so there is no response to draw.")
    name = str(find_name(variable, variables, "regressor"))
    expects = inference.model.has("expectation")
    rows = expectation_of(inference).rows if expects else inference.rows
    seen = rows.columns[name][~rows.missing(name)]
    categories = {category for formula in fit.model.formulas for category in formula.categories}
    grid: Any = np.unique(seen)
    if seen.dtype == object:
        grid = np.array(
            [x for x in rows.levels.get(name, natural_order(grid)) if x in grid], object
        )
    elif len(grid) > _POINTS and name not in categories:
        quantiles = np.quantile(seen, np.linspace(0, 1, _POINTS // 2))
        grid = np.unique([*quantiles, *np.linspace(grid[0], grid[-1], _POINTS // 2 + 1)])
    which = np.sort(inference.rng("response").permutation(len(rows))[:_MOST_ROWS])

    def total(value: object) -> np.ndarray:
        edit = set_to(np.array(value, seen.dtype))
        if expects:
            return expectation_of(inference).totals(Setting({name: edit}), which)
        table = inference.table.iloc[rows.position[which]].copy()
        table[find_column(table, name).name] = value
        return predictive.predict(inference, table).means.sum(axis=1)

    draws = np.transpose([total(value) for value in grid]) / len(which)
    return name, seen, as_names(pd.Series(grid)) if name in categories else grid, draws
