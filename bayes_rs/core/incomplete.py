"""Tell when a series' last periods are too low to be complete. No model is needed for that."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.core.checks import FORECASTS, Check, Level
from bayes_rs.core.family import Family, formulas_of
from bayes_rs.errors import listing
from bayes_rs.formulas.history import is_intervention
from bayes_rs.tables.coverage import shares_of
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import number

# A period is too low if it is so many sds below what was expected, and under this share of it.
_SDS, _SHARE = 3.5, 0.8
# Under this share, a forecast that takes it as final is of no use.
_GRAVE = 0.6
_FEWEST_PERIODS, _SEASONS, _YEARS = 5, 5, 15


class OddEnding(NamedTuple):
    ratio: float
    """The smaller of the figure and the usual one, over the larger."""
    period: str
    text: str
    provisional: bool
    groups: list[int]
    """One group, or all that have the last period."""
    time: int


def odd_endings(model: Family, rows: Rows) -> list[OddEnding]:
    """Last figures that are too low; and provisional ones that their shares do not explain."""
    if not model.is_series:
        return []
    changed, adds = _just_changed(model, rows), rows.kind.of == "amount"
    rows = rows.take(rows.measure == 0)
    low, high = shares = shares_of(rows)

    def by_period(values: np.ndarray) -> pd.DataFrame:
        table = pd.Series(values, [rows.time, rows.group]).unstack()
        return table.reindex(np.arange(rows.time.min(), rows.time.max() + 1)).drop(columns=changed)

    figures, known = by_period(rows.outcome / shares.middle), by_period(shares.middle)
    leeway = by_period((high - low) / (high + low))
    names = [f"{rows.groups[code]} " if rows.groups else "" for code in figures]
    members = [[code] for code in figures]
    if figures.shape[1] > 1:  # all may be a little low, and none by more than chance
        latest = figures.columns[figures.iloc[-1].notna()]
        figures[-1] = figures[latest].agg("sum" if adds else "mean", axis=1, skipna=False)
        known[-1], leeway[-1] = known[latest].min(axis=1), leeway[latest].max(axis=1)
        names.append("all groups in ")
        members.append(list(latest))
    if not names or (rows.outcome < 0).any():
        return []
    given = {} if isinstance(model.complete, str) else model.complete
    final = [rows.calendar.locate(period) for period, share in given.items() if share == 1]
    expected, scores = _against_expected(
        figures, rows, adds and (rows.outcome % 1 == 0).mean() > 0.5
    )
    limit, found = _SDS + 0.3 * np.log(len(names)), []
    for k, name in enumerate(names):
        last = np.flatnonzero(figures.iloc[:, k].notna()).max(initial=0)
        y, share, usual = figures.iat[last, k], known.iat[last, k], expected[last, k]
        margin = _SHARE * (1 - leeway.iat[last, k])
        odd = y < margin * usual or (share < 1 and margin * y > usual)
        time = int(figures.index[last])
        if odd and abs(scores[last, k]) * share**0.5 > limit and time not in final:
            period = rows.calendar.text(time)
            seen = number(round(y) if share < 1 else y, 6 if adds else 3)
            text = f"{name}{period} ({seen}, against a usual {number(usual, 2)})"
            ratio = min(y / usual, usual / max(y, 1e-300))
            found.append(OddEnding(ratio, period, text, share < 1, members[k], time))
    return found


def low_ending(model: Family, rows: Rows) -> Check | None:
    if not (found := odd_endings(model, rows)):
        return None
    worst, places = min(found), listing((own.text for own in found), 4)
    if worst.provisional:
        problem = (
            f"With the shares in `complete`, the final count of {rows.name} would be implausible, "
            f"so the figures are more or less incomplete than those say: {places}."
        )
        advice = "Check the shares."
    else:
        problem = f"The last figure of {rows.name} is so low that it may be incomplete: {places}."
        advice = _remedies(model, worst.period, of_all=len(found) > len(rows.groups) / 2)
    level = Level.DO_NOT_USE if worst.ratio < _GRAVE else Level.WORTH_KNOWING
    return Check("Incomplete data", level, problem, FORECASTS, advice)


def _remedies(model: Family, period: str, of_all: bool) -> str:
    where = "" if model.takes_shares else " to a StateSpace or Arima model"
    if of_all:
        return (
            "If so, remove the periods that are not all in, or leave them out of the fit with "
            f'exclude=["{period}"]. Or give the share that is known so far, as '
            f'complete={{"{period}": 0.5}}{where}.'
        )
    return (
        "If so, remove those rows, which are then estimated, or leave the period out for all "
        f'groups with exclude=["{period}"]. Or put the share that is known of each row in a '
        f"column, and give its name as complete={where}."
    )


def _just_changed(model: Family, rows: Rows) -> list[int]:
    """The groups in which a term that jumps, such as a lockdown, has just begun or ended."""
    ends = pd.Series(rows.time).groupby(rows.group).transform("max").to_numpy()
    recent, found = rows.time >= ends - 3, set[int]()
    for formula in formulas_of(model):
        for values in filter(is_intervention, formula.regressors(rows).values.T):
            distinct = pd.Series(values[recent]).groupby(rows.group[recent]).nunique()
            found |= set(distinct.index[distinct > 1])
    return sorted(found)


def _against_expected(
    figures: pd.DataFrame, rows: Rows, counts: bool
) -> tuple[np.ndarray, np.ndarray]:
    """What the periods before each would suggest, and how many sds it is from that.

    That is their mean, times the ratio that this part of the season had to it in earlier seasons.
    The sd is the Poisson's, plus as much in proportion as the series' own past misses show.
    """
    season = round(rows.calendar.season)
    span = max(season, 3)
    expected = figures.rolling(span, (span + 1) // 2).mean().shift(1)
    if season > 1:
        seen = figures.notna() & expected.notna()
        above, below = (
            sum(x.where(seen).shift(season * k).fillna(0) for k in range(1, _SEASONS + 1))
            for x in (figures, expected)
        )
        expected = expected * (above + 1) / (below + 1)
    misses, chance = 2 * (figures**0.5 - expected**0.5), 1.3 * counts
    # Four in five squares of a standard normal are under 1.64.
    beyond = (misses**2 / 1.64 - chance) / expected.where(expected > 0)
    window = round(_YEARS * rows.calendar.per_year)
    spread = beyond.rolling(window, _FEWEST_PERIODS - 2).quantile(0.8).shift(1).clip(lower=0.03**2)
    return expected.to_numpy(), (misses / (chance + spread * expected) ** 0.5).to_numpy()
