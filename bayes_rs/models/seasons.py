"""The season that a regression over time gets by default, where its terms have none."""

import numpy as np
import pandas as pd

from bayes_rs.deferred import special
from bayes_rs.formulas.formula import Formula, harmonics
from bayes_rs.tables.rows import Rows

_MOST_HARMONICS, _CHANCE = 6, 0.05


def has_seasonal_terms(formula: Formula, rows: Rows) -> bool:
    """Return True if a regressor repeats exactly with the calendar, as a dummy for summer does."""
    X, season = formula.regressors(rows), round(rows.calendar.season)
    by_phase = pd.DataFrame(X.fitted).groupby(rows.time[rows.known] % season)
    return "harmonic" in X.kinds or bool((by_phase.std().max() <= 1e-9 * X.spreads).any())


def harmonics_term(formula: Formula, rows: Rows) -> str:
    """Return what to add to the formula, such as " + harmonics(6)", if the rows show a season.

    That is by an F test of the waves on the logs, less their moving average over a year.
    """
    per_year, time = rows.calendar.per_year, rows.time
    if per_year == 1 or np.ptp(time) + 1 < 1.25 * per_year or has_seasonal_terms(formula, rows):
        return ""
    sizes = np.exp(np.clip(formula.offset(rows), -300, 300))
    totals = pd.DataFrame({"y": rows.outcome, "size": sizes}).groupby(time).sum()
    response = totals["y"] / totals["size"]
    response = np.log(response + response.mean() / 10) if response.min() >= 0 else response
    trend = response.reindex(range(time.min(), time.max() + 1)).rolling(round(per_year), 1, True)
    left = (response - trend.mean()).dropna()
    count = min(int(per_year // 2), _MOST_HARMONICS, max(len(left) // 8, 1))
    waves = np.column_stack([*harmonics(left.index.to_numpy(), per_year, count).values()])
    waves, left = waves - waves.mean(axis=0), left - left.mean()
    weights, _, rank, _ = np.linalg.lstsq(waves, left)
    explained, degrees = ((waves @ weights) ** 2).sum(), len(left) - rank - 1
    if rank < waves.shape[1] or degrees < 4 or not explained:
        return ""
    ratio = explained / rank / max(((left**2).sum() - explained) / degrees, 1e-300)
    return f" + harmonics({count})" if special.fdtrc(rank, degrees, ratio) < _CHANCE else ""
