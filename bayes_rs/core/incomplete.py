"""Tell when a series' last periods are too low to be complete. No model is needed for that."""

import numpy as np
import pandas as pd

from bayes_rs.core.family import Family, formulas_of
from bayes_rs.core.findings import Alarm
from bayes_rs.errors import listing
from bayes_rs.formulas.history import is_intervention
from bayes_rs.tables.coverage import shares_of
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import number

# A period is too low if it is so many sds below what was expected, and under this share of it.
_SDS, _SHARE = 3.5, 0.8
# Under this share, a forecast that takes it as final is of no use.
GRAVE = 0.6
_FEWEST_PERIODS, _SEASONS, _YEARS = 5, 5, 15


def low_ending(model: Family, rows: Rows) -> tuple[Alarm, float] | None:
    """With the share of the expected figure that the lowest has."""
    if not model.is_series:
        return None
    changed, adds = _just_changed(model, rows), rows.kind.of == "amount"
    rows = rows.take((rows.measure == 0) & ~shares_of(rows).provisional)
    figures = pd.Series(rows.outcome, [rows.time, rows.group]).unstack()
    figures = figures.reindex(np.arange(rows.time.min(), rows.time.max() + 1))
    figures = figures.drop(columns=changed, errors="ignore")
    names = [f"{rows.groups[code]} " if rows.groups else "" for code in figures]
    if figures.shape[1] > 1:  # all may be a little low, and none by more than chance
        latest = figures.loc[:, figures.iloc[-1].notna()]
        figures["all"] = latest.agg("sum" if adds else "mean", axis=1, skipna=False)
        names.append("all groups in ")
    if not names or (rows.outcome < 0).any():
        return None
    expected, scores = _against_expected(
        figures, rows, adds and (rows.outcome % 1 == 0).mean() > 0.5
    )
    limit, found = _SDS + 0.3 * np.log(len(names)), {}
    for name, y, mean, z in zip(names, figures.to_numpy().T, expected.T, scores.T, strict=True):
        last = np.flatnonzero(~np.isnan(y)).max(initial=0)
        if z[last] < -limit and y[last] < _SHARE * mean[last]:
            period = rows.calendar.text(int(figures.index[last]))
            seen, usual = number(y[last], 6 if adds else 3), number(mean[last], 2)
            found[f"{name}{period} ({seen}, against a usual {usual})"] = (
                y[last] / mean[last],
                period,
            )
    if not found:
        return None
    share, period = min(found.values())
    problem = (
        f"The last figure of {rows.name} is so low that it may be incomplete: {listing(found, 4)}."
    )
    advice = (
        "If so, remove the periods that are not all in, or leave them out of the fit with "
        f'exclude=["{period}"]. Or give the share that is known so far, as complete={{"{period}": '
        f"0.5}}{'' if model.takes_shares else ' to a StateSpace or Arima model'}."
    )
    return Alarm("Incomplete data", problem, advice, "the forecast and any target"), share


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
