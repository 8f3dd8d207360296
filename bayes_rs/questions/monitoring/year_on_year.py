"""The plain figures: each group's count beside last year's, and whether that is more than chance.

No model is used, so that a reader can check every figure against the table.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayes_rs.questions.forecasts.targets import total_name
from bayes_rs.questions.monitoring.inputs import periods_of_year
from bayes_rs.tables.coverage import final_figures, is_nothing
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import add_up, classes_of, sums_into

LEVEL = 0.05
# No verdict is given where more than this share of a figure is an estimate.
_MOST_ESTIMATED = 0.05
# The belief that a group scatters as the typical one does weighs as much as so many periods.
_PRIOR_PERIODS = 12


class Span(NamedTuple):
    """Some periods, and those of a year before."""

    times: np.ndarray
    year_before: np.ndarray


def latest_period(rows: Rows, at: int) -> Span:
    return Span(np.array([at]), np.array([at - round(rows.calendar.per_year)]))


def year_to_date(rows: Rows, at: int) -> Span:
    year = periods_of_year(rows.calendar, at)
    last_year = periods_of_year(rows.calendar, year[0] - 1)
    return Span(year[year <= at], last_year if at == year[-1] else last_year[: at - year[0] + 1])


def last_usual_period(rows: Rows) -> int:
    """Return the last period that half of the groups then existing have, or else that most do."""
    has_figure = _by_period(rows).notna()
    names = np.array(rows.groups or [""])
    existed = ~is_nothing(rows, names, has_figure.index.to_numpy()[:, None])
    shares = (has_figure & existed).sum(axis=1) / np.maximum(existed.sum(axis=1), 1)
    return int(shares.index[shares >= min(0.5, shares.max())][-1])


def lacking_groups(rows: Rows, span: Span) -> list[str]:
    """Return the groups that lack a figure in either year, and so are left out of both."""
    return _by_period(rows).reindex(np.append(*span)).isna().any().loc[lambda x: x].index.tolist()


def year_on_year(rows: Rows, span: Span, by: str | None = None) -> pd.DataFrame:
    """Set a span's figures beside last year's: the total first, and then each group.

    `by` adds the groups up by one of their columns. `change` is "rise" or "fall" where a count has
    moved by more than chance, allowing for the number of groups.
    """
    figures, axis = _by_period(rows), rows.calendar
    classes, names = np.arange(len(rows.groups)), list(rows.groups)
    if by:
        classes, names = classes_of(rows.groups, rows.group_parts[by])
    used = ~figures.columns.isin([*lacking_groups(rows, span), *rows.sums])
    into = [sums_into(np.where(used, 0, -1), 1)]
    into += [sums_into(np.where(used, classes, -1), len(names))] if names else []

    def added(table: pd.DataFrame) -> pd.DataFrame:
        sums = np.hstack([add_up(table.to_numpy(float), matrix) for matrix in into])
        return pd.DataFrame(sums, table.index, [total_name(names), *names])

    final, reported = added(figures), added(_by_period(rows, as_reported=True))
    existed = added(figures.mask(_did_not_exist(rows, figures)).notna()) > 0
    has_groups = added(figures.notna()).any()
    now, before = (final.reindex(times).sum().where(has_groups) for times in span)
    # A 53rd week is no rise.
    length = len(span.times) / len(span.year_before) if axis.unit == "week" else 1.0
    is_comparable = existed.reindex(np.append(*span), fill_value=False).all()
    percent = (100 * (now / (length * before) - 1)).where(is_comparable & (before > 0))
    table = pd.DataFrame({"observed": now, "last_year": before, "percent": percent})
    if rows.kind.is_count:
        estimated = (final - reported).reindex(np.append(*span)).sum() > _MOST_ESTIMATED * now
        earlier = final[(final.index < span.times[0]) & ~axis.in_pandemic(final.index.to_numpy())]
        scatter = _scatter(earlier.reindex(final.index), round(axis.per_year))
        p = _p_of_no_change(now / scatter, before / scatter, length / (1 + length))
        p = p.where(is_comparable & ~estimated).to_numpy()
        stands = np.append(p[0] <= LEVEL, holm(p[1:]))
        direction = np.where(now > length * before, "rise", "fall")
        # The groups that took in one that ended cannot be told from those that truly rose.
        has_ended = existed.reindex(span.year_before).any() & ~existed.reindex(span.times).all()
        may_have_merged = stands & (direction == "rise") & has_ended.any() & (np.arange(len(p)) > 0)
        cases = [has_ended.to_numpy(), may_have_merged, estimated.to_numpy(), np.isnan(p), stands]
        table = table.round({"observed": 0, "last_year": 0})
        table["change"] = np.select(
            cases, ["ended", "merger", "provisional", "", direction], "chance"
        )
    return table.rename_axis("group")


def holm(p: np.ndarray) -> np.ndarray:
    """Return which stand, if the chance that any stands falsely is to be the level (Holm 1979)."""
    order, count = np.argsort(p), np.count_nonzero(~np.isnan(p))
    stands = np.zeros(len(p), bool)
    stands[order[:count]] = np.cumprod(p[order[:count]] <= LEVEL / np.arange(count, 0, -1))
    return stands


def _by_period(rows: Rows, as_reported: bool = False) -> pd.DataFrame:
    """Return periods by groups, with NaN for a gap and 0 where a group did not exist."""
    history = rows.with_set_aside()
    history = history.take(history.measure == 0)
    values = history.outcome if as_reported else final_figures(history)
    names = np.array(history.groups or [""])[history.group]
    table = pd.Series(values, [history.time, names]).unstack()
    table = table.reindex(range(table.index[0], table.index[-1] + 1), columns=rows.groups or [""])
    return table.mask(_did_not_exist(rows, table), 0.0)


def _did_not_exist(rows: Rows, table: pd.DataFrame) -> np.ndarray:
    return is_nothing(rows, table.columns.to_numpy(), table.index.to_numpy()[:, None])


def _scatter(counts: pd.DataFrame, per_year: int) -> pd.Series:
    """Return each column's variance over a Poisson count's, as where one crash hurts several.

    Twice a Poisson count's root has a variance of 1. Two differences take out the trend and the
    season, and the largest are cut down so that a break does not pass for scatter.
    """
    changes = (2 * np.sqrt(counts + 0.375)).diff(per_year).diff()
    squares = changes**2 / (6 if per_year == 1 else 4)
    squares = squares.clip(upper=np.fmax(20 * squares.median(), 9), axis=1)
    typical = np.fmax(squares.mean().median(), 1)
    scatter = (squares.sum() + _PRIOR_PERIODS * typical) / (squares.count() + _PRIOR_PERIODS)
    return scatter.clip(lower=1)


def _p_of_no_change(now: pd.Series, before: pd.Series, share: float) -> pd.Series:
    """Return the binomial test's two-sided p-value, that `now` has that share of the two counts."""
    so_many = special.betainc(now, before + 1, share).where(now > 0, 1)
    so_few = special.betainc(before, now + 1, 1 - share).where(before > 0, 1)
    return (2 * np.minimum(so_many, so_few)).clip(upper=1)
