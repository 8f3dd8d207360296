"""Find a seasonal pattern that a model has left in its residuals."""

import numpy as np

from bayes_rs.core.deferred import special
from bayes_rs.core.formula import harmonics
from bayes_rs.tables.rows import Rows

# A pattern is strong if it is this share of the residuals' variance, and is beyond chance.
_STRONG, _CHANCE = 0.15, 1e-4
_MOST_HARMONICS = 6


def pattern_left(rows: Rows, residuals: np.ndarray) -> tuple[str, float] | None:
    """Whether it is over the "year" or the "week", and its share of the variance."""
    axis = rows.calendar
    for name, season in {"week": axis.season, "year": axis.per_year}.items():
        if season < 2 or (name == "week" and season == axis.per_year):
            continue
        explained = total = 0.0
        terms = count = 0
        for series in rows.series().values():
            used = series[np.isfinite(residuals[series])]
            waves = harmonics(rows.time[used], season, min(int(season // 2), _MOST_HARMONICS))
            if len(used) < len(waves) + 4 or np.ptp(rows.time[used]) < 1.9 * season:
                continue
            X, y = np.column_stack(list(waves.values())), residuals[used] - residuals[used].mean()
            X = X - X.mean(axis=0)
            weights, _, rank, _ = np.linalg.lstsq(X, y)
            explained, total = explained + ((X @ weights) ** 2).sum(), total + (y**2).sum()
            terms, count = terms + int(rank), count + len(used) - 1
        if not terms or not total:
            continue
        share = explained / total
        beyond_chance = special.betaincc(terms / 2, (count - terms) / 2, share) < _CHANCE  # F test
        adjusted = 1 - (1 - share) * count / (count - terms)
        if beyond_chance and adjusted > _STRONG:
            return name, float(adjusted)
    return None
